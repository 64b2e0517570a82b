"""Chromium, on a request to another origin that it first asks leave for."""

import re
from pathlib import Path

from ..harness import chromium, sites
from ..harness.process import Process
from ..harness.server import Endpoint, Kawipiko, listen_flags, pack
from ..harness.system import expect, free_port
from .docs import Docs

# Both files may be read from any origin, but only one with the header that the page adds.
HEADERS = b"""
/*
  Access-Control-Allow-Origin: *
/open.bin
  Access-Control-Allow-Headers: X-Token
"""

PAGE = """<pre></pre><script>
for (const name of ["open.bin", "closed.bin"]) {
  const request = new XMLHttpRequest();
  request.open("GET", "ORIGIN" + name, false);
  request.setRequestHeader("X-Token", "1");
  try { request.send(); } catch {}
  document.querySelector("pre").append(`${request.status}:${request.responseText};`);
}
</script>"""


def chromium_completes_a_request_that_needs_a_preflight(docs: Docs, folder: Path) -> None:
    other = Endpoint("h1", free_port())
    page = PAGE.replace("ORIGIN", other.url()).encode()
    files = {"index.html": page, "open.bin": b"data", "closed.bin": b"data", "_headers": HEADERS}
    archive = pack(sites.write(folder / "site", files), folder / "site.cdb")
    command = [*chromium.command(folder, docs.certificate, [other]), "--dump-dom"]
    with (
        Kawipiko(archive, docs.certificate, *listen_flags(other)) as server,
        open(folder / "dom", "wb") as dom,
        Process([*command, server["h1"].url()], folder / "log", stdout=dom) as browser,
    ):
        browser.finish(timeout=180)
    found = re.search(r"<pre>(.*)</pre>", (folder / "dom").read_text())
    expect(found and found[1] == "200:data;0:;", f"the page shows {found and found[1]!r}")


CHECKS = (chromium_completes_a_request_that_needs_a_preflight,)
PACKAGES = ("chromium",)
