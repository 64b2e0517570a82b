"""The documentation in headless Chromium, which reports the protocol that it really used."""

import base64
import hashlib
import html
import json
import os
import re

from ..harness.process import Process
from ..harness.system import LOOPBACK, expect, run

# Chromium is to talk to our server and to nothing else.
ISOLATED = (
    *("--headless", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}",
)


def chromium_loads_a_page_over_http1(docs, folder):
    _load(docs, folder, "h1", "http/1.1", "--disable-quic")


def chromium_loads_a_page_over_http2(docs, folder):
    _load(docs, folder, "h2", "h2", "--disable-quic")


def chromium_loads_a_page_over_http3(docs, folder):
    _load(docs, folder, "h3", "h3", "--enable-quic", f"--origin-to-force-quic-on={docs.server['h3'].address}")


def _load(docs, folder, protocol, negotiated, *flags):
    command = ["chromium", *ISOLATED, *flags, f"--user-data-dir={folder}/profile"]
    command += [f"--ignore-certificate-errors-spki-list={_key_digest(docs.certificate)}"]
    if os.geteuid() == 0:
        command.append("--no-sandbox")
    command += ["--dump-dom", docs.server[protocol].url("/probe.html")]
    home = {"HOME": str(folder), "PATH": os.environ["PATH"]}
    with (
        open(folder / "dom", "wb") as dom,
        Process(command, folder / "log", stdout=dom, env=home) as chromium,
    ):
        said = chromium.finish(timeout=180)

    found = re.search(r"<pre>(\{.*)</pre>", (folder / "dom").read_text())
    expect(found, f"the probe did not run:\n{said[-2000:]}")
    report = json.loads(html.unescape(found[1]))
    expect(report["title"].startswith("Built-in Functions") and report["scripted"], f"a wrong page: {report}")
    expect(len(report["parts"]) > 5, f"the page's assets were not loaded: {report}")
    for part in report["parts"]:
        length = len(docs.bodies.get(part["path"], ""))
        wanted = {"path": part["path"], "protocol": negotiated, "status": 200, "length": length}
        expect(part == wanted, f"got {part}, not {wanted}")


def _key_digest(certificate):
    key = run("openssl", "pkey", "-in", certificate.private, "-pubout", "-outform", "DER").stdout
    return base64.b64encode(hashlib.sha256(key).digest()).decode()


CHECKS = (
    chromium_loads_a_page_over_http1,
    chromium_loads_a_page_over_http2,
    chromium_loads_a_page_over_http3,
)
PACKAGES = ("chromium",)
