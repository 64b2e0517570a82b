"""SIGUSR2 between two different builds of the server, under other people's clients."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
from pathlib import Path

from ..harness import sites
from ..harness.process import Process, proc
from ..harness.server import Kawipiko, pack
from ..harness.system import LOOPBACK, SCRIPTS, expect, programs, run, wait_until
from ..harness.traffic import Traffic
from ..soaking.visitors import RELEASES, Visitors

UPGRADES = 20
# More than the buffers on its way hold, by more than is read during the upgrades.
LARGE = random.Random(0).randbytes(48 << 20)
SIP = 256 << 10


def twenty_upgrades_between_two_builds_lose_nothing(docs, folder):
    builds = (_other_build() / "kawipiko-server", programs() / "kawipiko-server")
    expect(builds[0].read_bytes() != builds[1].read_bytes(), "KAWIPIKO_OTHER_BIN names the same build")
    archive = pack(sites.write(folder / "site", RELEASES[0] | {"large": LARGE}), folder / "site.cdb")
    installed = folder / "kawipiko-server"

    def install(build):
        os.replace(shutil.copy(build, folder / "new"), installed)

    def upgrade(words, count):
        server.signal(signal.SIGUSR2)
        server.wait_until(lambda: server.said().count(words) == count, f"{words} {count}")

    def let_traffic_flow():
        before = traffic.requests.copy()
        wait_until(lambda: traffic.failures or len(traffic.requests - before) == len(before), "traffic")

    install(builds[1])
    flags = ["--processes", 2, "--sandbox", *["--user", "nobody"] * (os.geteuid() == 0)]
    with contextlib.ExitStack() as running:
        server = running.enter_context(Kawipiko(archive, docs.certificate, *flags, program=installed))
        downloads = {
            running.enter_context(each): b"" for each in _downloads(server, docs.certificate, folder)
        }
        traffic = running.enter_context(Traffic(Visitors(server, docs.certificate).clients()))
        for number in range(UPGRADES):
            for download in downloads:
                downloads[download] += download.child.stdout.read(SIP)
            let_traffic_flow()
            install(builds[number % 2])
            upgrade("upgraded", number + 1)
            expect(Path(f"/proc/{server.pid}/exe").samefile(installed), "the old program is still running")

        (folder / "broken").write_bytes(builds[1].read_bytes()[: 1 << 20])
        (folder / "broken").chmod(0o755)
        install(folder / "broken")
        upgrade("upgrade failed", 1)
        let_traffic_flow()

        titles = [proc(pid, "cmdline").rstrip("\0") for pid in server.pids()]
        expect(any(title.endswith("generation 1") for title in titles), "no download was still under way")
        for download, received in downloads.items():
            expect(
                received + download.child.stdout.read() == LARGE, f"{download.log.name}: {download.said()}"
            )
    expect(not traffic.failures, f"{len(traffic.failures)} failures, such as {traffic.failures[:3]}")
    return f"{traffic.requests.total():,} requests"


def _downloads(server, certificate, folder):
    """On every protocol, a client that is held back by the pipe to which it writes the body."""
    curl = ["curl", "--disable", "-sS", "--cacert", certificate.public]
    (folder / "large").symlink_to("/dev/stdout")
    gtlsclient = ["gtlsclient", "--quiet", "--exit-on-all-streams-close", f"--download={folder}"]
    commands = {"h1": curl, "tls": [*curl, "--http1.1"], "h2": [*curl, "--http2"]}
    commands["h3"] = [*gtlsclient, LOOPBACK, server["h3"].port]
    for protocol, command in commands.items():
        yield Process([*command, server[protocol].url("/large")], folder / protocol, stdout=subprocess.PIPE)


def _other_build():
    """KAWIPIKO_OTHER_BIN, such as an earlier release, or else the unoptimised build that the tests use."""
    if folder := os.environ.get("KAWIPIKO_OTHER_BIN"):
        return Path(folder)
    run("cargo", "test", "--workspace", "--test", "server", "--no-run", cwd=SCRIPTS.parent, timeout=1800)
    return SCRIPTS.parent / os.environ.get("CARGO_TARGET_DIR", "target") / "debug"


CHECKS = (twenty_upgrades_between_two_builds_lose_nothing,)
PACKAGES = ("curl", "ngtcp2-client")
