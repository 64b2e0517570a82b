"""Measures what `--effort auto` saves the packer and costs a visitor, and how packing grows with a site."""

import argparse
import random
import resource
import shutil
from collections.abc import Callable
from pathlib import Path

from ..harness import releases, sites
from ..harness.system import programs, run
from .contenders import Stage
from .report import Table, figure

VISITED_PAGES = 25
VISITS = 20
ROUNDS = 3


def first_pack(stage: Stage, options: argparse.Namespace) -> Table:
    packs = {"auto": (programs(), ()), "best": (programs(), ("--effort", "best"))}
    packs |= {"baseline": (options.baseline, ())} if options.baseline else {}
    seconds, visits = {}, {}
    for name, (folder, flags) in packs.items():
        archive = stage.folder / f"{name}.cdb"
        seconds[name] = _cpu_seconds(folder, sites.python_docs(), archive, *flags)
        visits[name] = _visit(archive)
    title = f"The first pack of the Python documentation, and a visit of {VISITED_PAGES} random pages"
    table = Table(title, "effort", "seconds of CPU", "KB with the dictionary", "KB in brotli alone")
    for name in packs:
        table.add(name, figure(seconds[name]), *(f"{size / 1000:,.0f}" for size in visits[name]))
    table.expect(
        seconds["auto"] <= seconds.get("baseline", seconds["best"]) / 8, "effort: an eighth of the time"
    )
    table.expect(visits["auto"][0] <= visits["best"][0] * 1.12, "effort: at most 12% more bytes")
    return table


def growth(stage: Stage, _options: argparse.Namespace) -> Table:
    table = Table("Ten times the site, in seconds of CPU", "", "2,000", "20,000", "growth")
    for name, files in {"pages, the first pack": _pages, "chunks, the second release": _chunks}.items():
        small, large = (
            min(_last_pack(stage, files, count) for _ in range(ROUNDS)) for count in (2_000, 20_000)
        )
        cells = (name, figure(small), figure(large), f"{large / small:.1f}")
        table.judge(large <= 12 * small, *cells, target=f"growth: {name} in at most 12 times as long")
    return table


def _visit(archive: Path) -> tuple[float, float]:
    """The mean bytes of pages: with the dictionary fetched after the first, and without it."""
    stored = releases.bodies(archive)
    pages = sorted(path for path in stored if path.endswith(".html"))
    dictionary = sum(min(sizes.values()) for path, sizes in stored.items() if path.startswith("/dictionary-"))
    shared = alone = 0
    for seed in range(VISITS):
        first, *rest = (stored[page] for page in random.Random(seed).sample(pages, VISITED_PAGES))
        shared += first["br"] + dictionary + sum(min(sizes.values()) for sizes in rest)
        alone += sum(sizes["br"] for sizes in (first, *rest))
    return shared / VISITS, alone / VISITS


def _last_pack(stage: Stage, releases_of: Callable[[int], list[dict[str, bytes]]], count: int) -> float:
    folder = stage.folder / "growing"
    for files in releases_of(count):
        shutil.rmtree(folder / "site", ignore_errors=True)
        # Otherwise the strongest levels, whose work is bounded, would hide how the rest grows.
        seconds = _cpu_seconds(
            programs(), sites.write(folder / "site", files), folder / "a.cdb", "--effort=quick"
        )
    shutil.rmtree(folder)
    return seconds


def _pages(count: int) -> list[dict[str, bytes]]:
    return [
        {f"{number}.html": b"<html>" + _words(0, 300) + _words(number + 1, 100) for number in range(count)}
    ]


def _chunks(count: int) -> list[dict[str, bytes]]:
    def name(number: int) -> str:
        return f"chunk.{random.Random(number).randbytes(8).hex()}.js"

    return [{name(it): _words(it, 100) for it in range(start, start + count)} for start in (0, count)]


def _words(seed: int, count: int) -> bytes:
    return random.Random(seed).randbytes(2 * count).hex(" ", 2).encode()


def _cpu_seconds(folder: Path, site: Path, archive: Path, *flags: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    cache = f"XDG_CACHE_HOME={archive}.cache"
    run(
        "env",
        cache,
        "SOURCE_DATE_EPOCH=1700000000",
        folder / "kawipiko",
        "pack",
        site,
        archive,
        *flags,
        timeout=900,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
