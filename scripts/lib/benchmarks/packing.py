"""Measures the archiver on the Rust documentation, and how packing and starting scale with files."""

import dataclasses
import os
import signal
import statistics
import sys
import threading
import time
from pathlib import Path

from ..harness import clients
from ..harness.process import Process, mebibytes, proc
from ..harness.server import Endpoint, Server, listen_flags, pack_command
from ..harness.system import expect, free_port, programs, run
from . import inputs
from .report import Table, figure
from .theft import quietest

MEMORY_TARGET_MIB = 150
# Runs that are compared take turns, since the machine's speed drifts. Those that compress are long.
ROUNDS, LONG_ROUNDS = 7, 3


@dataclasses.dataclass
class Cost:
    seconds: float
    # The peak of anonymous memory, which leaves out mapped files.
    mib: float

    def cells(self):
        return figure(self.seconds), figure(self.mib)


def rust_docs(stage, _options):
    docs, archive = inputs.rust_docs(), stage.folder / "rust.cdb"
    cache = stage.folder / "rust.cache"
    gzip = ("--compress", "gzip")
    cached = (*gzip, "--compress-cache", cache, "--sources-cache", cache)

    def packing(*flags):
        return timed(stage, pack_command(docs, archive, *flags), archive)

    def taring():
        return timed(stage, tar_command(docs, archive), archive)

    taring()  # Warms the page cache.
    rounds = quietest(LONG_ROUNDS, lambda: [packing(*gzip, "--threads", threads) for threads in (1, 2)])
    one, two = map(median, zip(*rounds))
    cold = packing(*cached)
    flag_sets = ((), cached, (*cached, "--exclude-identity"))
    rounds = quietest(ROUNDS, lambda: [taring(), *(packing(*flags) for flags in flag_sets)])
    tar, plain, warm, lean = map(median, zip(*rounds))
    cache.unlink()

    sizes = [os.path.getsize(f"{folder}/{name}") for folder, _, names in os.walk(docs) for name in names]
    title = (
        f"Packing the Rust documentation ({len(sizes):,} files, {sum(sizes) / 1e6:.0f} MB), synced to disk"
    )
    table = Table(title, "", "seconds", "peak MiB outside mapped files", "ratio")
    to_tar, speedup, to_plain = (
        plain.seconds / tar.seconds,
        one.seconds / two.seconds,
        warm.seconds / plain.seconds,
    )
    peak = max(cost.mib for cost in (plain, one, two, cold, warm, lean))
    table.add("`tar`", figure(tar.seconds))
    table.judge(
        to_tar <= 1.5,
        "uncompressed",
        *plain.cells(),
        f"{to_tar:.2f} of `tar`'s time",
        target="packing: at most 1.5 of tar's time",
    )
    table.add("gzip, one thread", *one.cells())
    table.judge(
        speedup >= 1.8,
        "gzip, two threads",
        *two.cells(),
        f"{speedup:.2f} times as fast",
        target="packing: two threads 1.8 times as fast",
    )
    table.add("gzip, cold caches", *cold.cells())
    table.judge(
        to_plain <= 1,
        "gzip, warm caches",
        *warm.cells(),
        f"{to_plain:.2f} of uncompressed",
        target="packing: warm caches as fast as no compression",
    )
    lean_to_plain = f"{lean.seconds / plain.seconds:.2f} of uncompressed"
    table.add("the same with `--exclude-identity`", *lean.cells(), lean_to_plain)
    table.judge(
        peak < MEMORY_TARGET_MIB,
        "the most memory",
        "",
        figure(peak),
        target=f"packing: under {MEMORY_TARGET_MIB} MiB",
    )
    return table


def scale(stage, _options):
    archive = stage.folder / "numbered.cdb"
    commands = [pack_command(inputs.numbered(count), archive) for count in (100_000, 1_000_000)]
    waits = []
    for command in commands:
        run(*command)  # Also warms the page cache.
        waits.append(
            [
                statistics.median(each)
                for each in zip(
                    *(start_and_reload(archive, f"/{inputs.numbered_name(0)}") for _ in range(ROUNDS))
                )
            ]
        )
        archive.unlink()
    rounds = quietest(ROUNDS, lambda: [timed(stage, command, archive) for command in commands])
    costs = list(map(median, zip(*rounds)))

    table = Table("From 100,000 to 1,000,000 files of 1 KiB", "", "100,000", "1,000,000", "growth")
    for what, (small, large) in (
        ("packing, seconds", [cost.seconds for cost in costs]),
        ("packing, peak MiB outside mapped files", [cost.mib for cost in costs]),
    ):
        table.judge(
            large / small <= 12,
            what,
            figure(small),
            figure(large),
            f"{large / small:.1f}",
            target=f"{what}: growth of at most 12",
        )
    for what, small, large in zip(("start, milliseconds", "reload, milliseconds"), *waits):
        table.judge(large < 1, what, figure(small * 1e3), figure(large * 1e3), target=f"{what}: under 1,000")
    return table


def tar_command(folder: Path, tarball: Path) -> list[object]:
    return ["sh", "-c", 'tar -chf "$1" -C "$0" . && sync "$1"', folder, tarball]


def start_and_reload(archive, path):
    """The seconds until a first answer, and from SIGHUP until new workers have replaced the old."""
    endpoint = Endpoint("h1", free_port())
    command = [programs() / "kawipiko-server", "--archive", archive, *listen_flags(endpoint)]
    started = time.monotonic()
    with Server(command, archive.with_suffix(".log"), []) as server:
        server.wait_until(lambda: clients.get(endpoint, path)[0] == 200, "a first answer")
        serving, old = time.monotonic(), set(server.children())
        server.signal(signal.SIGHUP)
        server.wait_until(lambda: old.isdisjoint(server.children()), "the old workers to leave")
        expect(clients.get(endpoint, path)[0] == 200, "no answer after the reload")
        return serving - started, time.monotonic() - serving


def timed(stage, command, product=None, status=0):
    """Runs a command. Its `product`, if one is named, is removed so that the next run starts alike.

    With `status=None` it may fail.
    """
    os.sync()
    started, peak, ended = time.monotonic(), 0, threading.Event()
    with Process(command, stage.folder / "packing.log") as process:

        def watch_memory():
            nonlocal peak
            while not ended.wait(0.01):
                peak = max(peak, mebibytes(proc(process.pid, "status"), "RssAnon"))

        threading.Thread(target=watch_memory, daemon=True).start()
        process.child.wait()
        cost = Cost(time.monotonic() - started, peak)
        ended.set()
        if status is not None:
            process.finish()
    if product:
        product.unlink()
    print(f"{cost.seconds:7.2f} s {cost.mib:6.1f} MiB ", process.name, *command[5:], file=sys.stderr)
    return cost


def median(costs):
    return Cost(statistics.median(cost.seconds for cost in costs), max(cost.mib for cost in costs))
