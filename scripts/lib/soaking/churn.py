"""Sites beside the one that is visited, which are added, replaced, removed and truncated all the time."""

import contextlib
import os
import random
import shutil
import time
from pathlib import Path

from ..harness import clients, sites
from ..harness.server import Endpoint, pack
from ..harness.system import expect

SITES = 50


class Churn:
    """The sites are wildcards, for which no certificate is ordered."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "sites"
        self.folder.mkdir()
        pages = [b"churn %d" % number * 4000 for number in range(3)]
        self.archives = {
            page: pack(sites.write(folder / "churn", {"index.html": page}), folder / f"churn{number}.cdb")
            for number, page in enumerate(pages)
        }

    def change(self, endpoints: list[Endpoint]) -> int:
        """Makes one change, and asks each server for one of the sites."""
        file, chance = self.folder / f"*.{random.randrange(SITES)}.test.cdb", random.random()
        if chance < 0.2:
            file.unlink(missing_ok=True)
        elif chance < 0.4:
            file.write_bytes(b"")
        else:
            os.replace(shutil.copy(random.choice(list(self.archives.values())), self.folder / ".next"), file)
        for endpoint in endpoints:
            self._visit(endpoint)
        time.sleep(0.05)
        return 1

    def clear(self) -> None:
        for file in self.folder.iterdir():
            file.unlink()

    def _visit(self, endpoint: Endpoint) -> None:
        # The response of a site that has just been truncated may end early, but must not be wrong.
        with contextlib.closing(clients.connect(endpoint)) as link, contextlib.suppress(*clients.BROKEN):
            link.request("GET", "/", headers={"Host": f"www.{random.randrange(SITES)}.test"})
            response = link.getresponse()
            expect(
                response.status != 200 or response.read() in self.archives, "a changing site gave wrong bytes"
            )
