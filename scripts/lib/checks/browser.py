"""The documentation in headless Chromium, which reports the protocol that it really used."""

import html
import json
import re

from ..harness import chromium
from ..harness.process import Process
from ..harness.system import expect


def chromium_loads_a_page_over_http1(docs, folder):
    _load(docs, folder, "h1", "http/1.1")


def chromium_loads_a_page_over_http2(docs, folder):
    _load(docs, folder, "h2", "h2")


def chromium_loads_a_page_over_http3(docs, folder):
    _load(docs, folder, "h3", "h3")


def _load(docs, folder, protocol, negotiated):
    endpoint = docs.server[protocol]
    command = [
        *chromium.command(folder, docs.certificate, [endpoint]),
        "--dump-dom",
        endpoint.url("/probe.html"),
    ]
    with open(folder / "dom", "wb") as dom, Process(command, folder / "log", stdout=dom) as browser:
        said = browser.finish(timeout=180)

    found = re.search(r"<pre>(\{.*)</pre>", (folder / "dom").read_text())
    expect(found, f"the probe did not run:\n{said[-2000:]}")
    report = json.loads(html.unescape(found[1]))
    expect(report["title"].startswith("Built-in Functions") and report["scripted"], f"a wrong page: {report}")
    expect(len(report["parts"]) > 5, f"the page's assets were not loaded: {report}")
    for part in report["parts"]:
        length = len(docs.bodies.get(part["path"], ""))
        wanted = {"path": part["path"], "protocol": negotiated, "status": 200, "length": length}
        expect(part == wanted, f"got {part}, not {wanted}")


CHECKS = (
    chromium_loads_a_page_over_http1,
    chromium_loads_a_page_over_http2,
    chromium_loads_a_page_over_http3,
)
PACKAGES = ("chromium",)
