"""What the archiver writes, read by tools that we did not write."""

import contextlib
import filecmp

from ..harness import clients
from ..harness.server import pack
from ..harness.system import expect, run
from .docs import PACKING


def packing_is_reproducible(docs, folder):
    caches = ("--compress-cache", folder / "cache", "--sources-cache", folder / "cache")
    for how, flags in (("cold caches and one thread", (*caches, "--threads", 1)), ("warm caches", caches)):
        again = pack(docs.site, folder / "again.cdb", *PACKING, *flags)
        expect(filecmp.cmp(docs.archive, again, shallow=False), f"packing with {how} gave other bytes")


def tinycdb_reads_the_archive(docs, _folder):
    dump = run("cdb", "-d", docs.archive).stdout
    expect(b"+6,14:schema->kawipiko-2026a\n" in dump, "`cdb -d` shows no schema")
    expect(docs.bodies["/index.html"] in dump, "`cdb -d` shows no home page")
    expect(run("cdb", "-q", docs.archive, "schema").stdout == b"kawipiko-2026a", "`cdb -q` finds no schema")


def gzip_decodes_every_stored_body(docs, folder):
    _decode_all(docs, folder, "gzip", "gz", "gzip")


def brotli_decodes_every_stored_body(docs, folder):
    _decode_all(docs, folder, "br", "br", "brotli")


def _decode_all(docs, folder, encoding, suffix, tool):
    encoded = {}
    with contextlib.closing(clients.connect(docs.server["h1"])) as connection:
        for number, (path, body) in enumerate(docs.bodies.items()):
            connection.request("GET", path, headers={"Accept-Encoding": encoding})
            response = connection.getresponse()
            if response.getheader("Content-Encoding") == encoding:
                (folder / f"{number}.{suffix}").write_bytes(response.read())
                encoded[number] = path
            else:
                expect(response.read() == body, f"{path} is neither in {encoding} nor as it was")

    expect(len(encoded) > len(docs.bodies) / 2, f"only {len(encoded)} bodies are stored in {encoding}")
    run(tool, "-d", *(f"{number}.{suffix}" for number in encoded), cwd=folder)
    for number, path in encoded.items():
        expect((folder / str(number)).read_bytes() == docs.bodies[path], f"`{tool} -d` gave another {path}")


CHECKS = (
    packing_is_reproducible,
    tinycdb_reads_the_archive,
    gzip_decodes_every_stored_body,
    brotli_decodes_every_stored_body,
)
PACKAGES = ("tinycdb", "gzip", "brotli")
