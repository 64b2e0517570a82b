"""zsync, which asks for several ranges at a time and gives up on a server that ignores them."""

import random
import re
from pathlib import Path

from ..harness import sites
from ..harness.server import Kawipiko, pack
from ..harness.system import expect, output, run
from .docs import Docs


def zsync_updates_a_file(docs: Docs, folder: Path) -> str:
    new = random.Random(1).randbytes(4 << 20)
    old = bytearray(new)
    for offset in range(50_000, len(old), 100_000):
        old[offset] ^= 0xFF
    site = sites.write(folder / "site", {"image.bin": new})
    run("zsyncmake", "-u", "image.bin", "image.bin", cwd=site)
    (folder / "image.bin").write_bytes(old)

    with Kawipiko(pack(site, folder / "site.cdb"), docs.certificate) as server:
        said = output("zsync", server["h1"].url("/image.bin.zsync"), cwd=folder, env={}, timeout=60)
    expect((folder / "image.bin").read_bytes() == new, f"the file is wrong:\n{said}")
    fetched = re.search(r"fetched (\d+)", said)
    expect(fetched and 0 < int(fetched[1]) < len(new) / 10, f"zsync fetched too much:\n{said}")
    return f"fetched {fetched[1]} of {len(new)} bytes"


CHECKS = (zsync_updates_a_file,)
PACKAGES = ("zsync",)
