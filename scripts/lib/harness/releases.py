"""A site that is deployed again and again with `kawipiko pack`, and the server that follows it."""

import contextlib
import json
import os
import signal
from pathlib import Path
from typing import Any

from .process import proc
from .server import Certificate, Kawipiko
from .system import output, programs, run


def pack_command(sources: Path, archive: Path, cache: Path, *flags: object) -> list[object]:
    """`cache` is a folder that stands in for the user's."""
    return ["env", f"XDG_CACHE_HOME={cache}", programs() / "kawipiko", "pack", sources, archive, *flags]


def bodies(archive: Path) -> dict[str, dict[str, int]]:
    """The size of each encoding of each path."""
    items = json.loads(output(programs() / "kawipiko", "inspect", "--list", "--json", archive))
    return {item["path"]: {body["encoding"]: body["size"] for body in item["bodies"]} for item in items}


class Deployment(contextlib.ExitStack):
    """Packs `sources` with `flags`, and serves them. All that it writes is in `folder`."""

    def __init__(self, folder: Path, sources: Path, *flags: object) -> None:
        super().__init__()
        folder.mkdir(exist_ok=True)
        self.archive, self.log = folder / "site.cdb", folder / "access.log"
        self.command = pack_command(sources, self.archive, folder, *flags)
        run(*self.command, timeout=3600)
        self.certificate = Certificate(folder)
        logging = ("--access-log", self.log, "--access-log-format", "json")
        self.server = self.enter_context(Kawipiko(self.archive, self.certificate, *logging))

    def deploy(self) -> None:
        """Packs the sources as they are now, and returns once only the new release is served."""
        run(*self.command)
        self.reload()

    def roll_back_to(self, archive: Path) -> None:
        os.replace(archive, self.archive)
        self.reload()

    def reload(self) -> None:
        old = {pid for pid in self.server.children() if ": worker" in proc(pid, "cmdline")}
        self.server.signal(signal.SIGHUP)
        self.server.wait_until(lambda: old.isdisjoint(self.server.children()), "the old workers to leave")

    def requests(self) -> list[dict[str, Any]]:
        """The access log so far."""
        return [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]
