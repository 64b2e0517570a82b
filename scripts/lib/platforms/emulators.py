"""Installs the platforms' serving code, and runs it where it can reach nothing but loopback."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any, NoReturn, Self

from ..harness import npm
from ..harness.system import expect, need

PLATFORMS = ("netlify", "cloudflare")

# Both need a newer Node.js than Debian has.
NODE = "node-linux-" + {"x86_64": "x64", "aarch64": "arm64"}.get(os.uname().machine, os.uname().machine)
PACKAGES = {"netlify-cli": "27.16.2", "wrangler": "4.173.1", NODE: "22"}

QUIET = {
    "CI": "1",
    "DO_NOT_TRACK": "1",
    "NETLIFY_TELEMETRY_DISABLED": "1",
    "WRANGLER_SEND_METRICS": "false",
    "WRANGLER_SEND_ERROR_REPORTS": "false",
}

# Holds the network namespace in which the script was started.
OUTER_NETWORK = "KAWIPIKO_OUTER_NETWORK"


def install() -> Path:
    need("iproute2", "util-linux")
    return npm.install("platforms", PACKAGES)


def is_isolated() -> bool:
    return os.environ.get(OUTER_NETWORK, _network()) != _network()


def isolate(command: list[str], **environment: str) -> NoReturn:
    """Replaces this process with `command`, in a new network namespace."""
    unshare = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    start = ["sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    os.execvpe("unshare", unshare + start + command, os.environ | environment | {OUTER_NETWORK: _network()})


def _network() -> str:
    return os.readlink("/proc/self/ns/net")


class Emulator:
    """A Node.js process that answers requests for any number of sites, as one platform does."""

    def __init__(self, platform: str, scratch: Path) -> None:
        expect(is_isolated(), "an emulator runs only in a network namespace of its own")
        self.platform = platform
        self.scratch = scratch
        self.log = scratch / "emulator.log"
        modules = install()
        command = [modules / NODE / "bin/node", Path(__file__).with_name("emulate.mjs")]
        with open(self.log, "wb") as log:
            self.child = subprocess.Popen(
                [*command, platform, modules],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=scratch,
                env=QUIET | {"HOME": str(scratch)},
                text=True,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.child.kill()
        self.child.wait()

    def ask(self, site: Path, config: Path, urls: list[str]) -> list[dict[str, Any]]:
        job = {"site": str(site), "config": str(config), "urls": urls}
        print(json.dumps(job), file=self.child.stdin, flush=True)
        answers = self.child.stdout.readline()
        expect(answers, f"the emulator has ended:\n{self.log.read_text()[-2000:]}")
        return json.loads(answers)
