"""The Python documentation, packed once and served by four workers for all the checks that read it."""

import contextlib
import functools
import re
import urllib.parse
from pathlib import Path

from ..harness import sites
from ..harness.server import Certificate, Endpoint, Kawipiko, pack
from ..harness.system import free_port

# Middling levels, since the extreme ones would take minutes and decode no differently.
PACKING = ("--compress", "brotli,gzip", "--compress-level", "brotli=4,gzip=6", "--include-etag")
IGNORED = re.compile(r"/\.|#|(~|\.log|\.tmp|\.temp|\.lock|/Thumbs\.db)$")


class Docs(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.certificate = Certificate(folder)
        self.metrics = Endpoint("h1", free_port())

        self.site = folder / "site"
        self.site.mkdir()
        for entry in (*sites.python_docs().iterdir(), Path(__file__).with_name("probe.html")):
            (self.site / entry.name).symlink_to(entry)
        files = sites.files(self.site)
        self.ignored = [path for path in files if IGNORED.search(urllib.parse.unquote(path))]
        self.bodies = {path: file.read_bytes() for path, file in files.items() if path not in self.ignored}

    @functools.cached_property
    def archive(self):
        return pack(self.site, self.folder / "docs.cdb", *PACKING)

    @functools.cached_property
    def server(self):
        flags = ("--processes", 4, "--threads", 1, "--sandbox", "--bind-metrics", self.metrics.address)
        return self.enter_context(Kawipiko(self.archive, self.certificate, *flags))
