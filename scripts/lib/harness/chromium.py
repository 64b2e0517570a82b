"""Headless Chromium, which can reach our servers and nothing else, driven over its DevTools pipe."""

import base64
import contextlib
import hashlib
import itertools
import json
import os
import select
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .process import Process
from .server import Certificate, Endpoint
from .system import expect, run

ISOLATED = (
    *("--headless", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)

PATIENCE = 120


def command(folder: Path, certificate: Certificate, endpoints: Sequence[Endpoint]) -> list[str]:
    """Trusts the certificate's key, and speaks HTTP/3 to those of `endpoints` that are for it."""
    key = run("openssl", "pkey", "-in", certificate.private, "-pubout", "-outform", "DER").stdout
    quic = ",".join(endpoint.address for endpoint in endpoints if endpoint.protocol == "h3")
    return [
        *("env", "-i", f"HOME={folder}", f"PATH={os.environ['PATH']}", "chromium", *ISOLATED),
        f"--user-data-dir={folder}/profile",
        f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {endpoints[0].host}",
        f"--ignore-certificate-errors-spki-list={base64.b64encode(hashlib.sha256(key).digest()).decode()}",
        *(["--enable-quic", f"--origin-to-force-quic-on={quic}"] if quic else ["--disable-quic"]),
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]


class Chromium(Process):
    def __init__(
        self, folder: Path, certificate: Certificate, endpoints: Sequence[Endpoint], *flags: str
    ) -> None:
        (theirs_in, self.commands), (self.messages, theirs_out) = os.pipe(), os.pipe()
        # It expects the pipe at descriptors 3 and 4.
        shell = ["bash", "-c", f'exec "$@" 3<&{theirs_in} 4>&{theirs_out}', "bash"]
        words = [*shell, *command(folder, certificate, endpoints), *flags, "--remote-debugging-pipe"]
        super().__init__(words, folder / "chromium.log", pass_fds=(theirs_in, theirs_out))
        os.close(theirs_in)
        os.close(theirs_out)
        self.numbers, self.unread = itertools.count(1), b""
        self.events: list[dict[str, Any]] = []

    def __exit__(self, *details: object) -> None:
        super().__exit__(*details)
        os.close(self.commands)
        os.close(self.messages)

    @contextlib.contextmanager
    def tab(self) -> Iterator["Tab"]:
        """A new visitor: no cache, no connection and no session ticket."""
        context = self.call("Target.createBrowserContext")
        target = self.call("Target.createTarget", url="about:blank", **context)
        yield Tab(self, self.call("Target.attachToTarget", flatten=True, **target)["sessionId"])
        self.call("Target.disposeBrowserContext", **context)

    def call(self, method: str, session: str | None = None, **parameters: object) -> dict[str, Any]:
        request = {"id": next(self.numbers), "method": method, "params": parameters}
        os.write(
            self.commands, json.dumps(request | ({"sessionId": session} if session else {})).encode() + b"\0"
        )
        while (message := self.receive()).get("id") != request["id"]:
            self.events.append(message)
        expect("result" in message, f"Chromium refused {method}: {message}")
        return message["result"]

    def seen(self, method: str) -> list[dict[str, Any]]:
        """The parameters of each event of this kind that is in `events`, or has just come."""
        self.call("Browser.getVersion")
        return [event["params"] for event in self.events if event.get("method") == method]

    def receive(self) -> dict[str, Any]:
        while b"\0" not in self.unread:
            is_ready = select.select([self.messages], [], [], PATIENCE)[0]
            more = os.read(self.messages, 1 << 16) if is_ready else b""
            expect(more, f"Chromium stopped answering:\n{self.said()[-1000:]}")
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)


class Tab:
    def __init__(self, browser: Chromium, session: str) -> None:
        self.browser, self.session = browser, session

    def call(self, method: str, **parameters: object) -> dict[str, Any]:
        return self.browser.call(method, self.session, **parameters)

    def open(self, url: str) -> None:
        """Returns once the page has loaded."""
        outcome = self.browser.call("Page.navigate", self.session, url=url)
        expect("errorText" not in outcome, f"Chromium could not open {url}: {outcome}")
        self.evaluate("document.readyState == 'complete' || new Promise(done => onload = () => done())")

    def evaluate(self, script: str) -> Any:
        """The value of `script`, or of the promise that it gives."""
        options = {"expression": script, "awaitPromise": True, "returnByValue": True}
        outcome = self.browser.call("Runtime.evaluate", self.session, **options)
        expect("exceptionDetails" not in outcome, f"a script failed in Chromium: {outcome}")
        return outcome["result"].get("value")
