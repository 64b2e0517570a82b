"""Measures `kawipiko check` beside lychee, and how it grows with a site."""

import argparse
import random
import shutil
from pathlib import Path

from ..harness import conda, sites
from ..harness.system import programs
from .contenders import Stage
from .packing import Cost, median, timed
from .report import Table, figure

ROUNDS = 5


def links(stage: Stage, _options: argparse.Namespace) -> Table:
    docs, cache = sites.python_docs(), stage.folder / "check.cache"
    lychee = [conda.install("lychee") / "lychee", "--offline", "--include-fragments", "--no-progress"]
    commands = {
        "`lychee --offline --include-fragments`": [*lychee, "--root-dir", docs, f"{docs}/**/*.html"],
        "`kawipiko check`, without its cache": _check(docs, "false"),
        "the same with its cache": _check(docs, cache),
    }
    rounds = [[timed(stage, it, status=None) for it in commands.values()] for _ in range(ROUNDS)]
    theirs, *_ = costs = [median(each) for each in zip(*rounds)]
    table = Table("Checking the links of the Python documentation", "", "seconds", "peak MiB", "ratio")
    for title, cost in zip(commands, costs):
        ratio = "" if cost is theirs else f"{cost.seconds / theirs.seconds:.2f} of lychee's time"
        table.judge(cost.seconds <= theirs.seconds, title, *cost.cells(), ratio, target=f"check: {title}")

    small, large = (_generated(stage, count) for count in (2_000, 20_000))
    time, memory = large.seconds / small.seconds, large.mib / small.mib
    table.add("2,000 generated pages", *small.cells())
    cells = ("20,000", *large.cells(), f"{figure(time)} times the time, {figure(memory)} times the memory")
    table.judge(max(time, memory) <= 12, *cells, target="check: ten times the pages cost twelve at most")
    return table


def _check(site: Path, cache: Path | str) -> list[object]:
    return [programs() / "kawipiko", "check", site, f"--compress-cache={cache}", f"--sources-cache={cache}"]


def _generated(stage: Stage, count: int) -> Cost:
    """Each page has fifty links, to fragments all over the site."""
    choose = random.Random(0).randrange

    def page() -> bytes:
        targets = (divmod(choose(count), 100) for _ in range(50))
        links = (
            f'<p id="p{at}"><a href="../{a}/{b}.html#p{choose(50)}">' for at, (a, b) in enumerate(targets)
        )
        return "\n".join(links).encode()

    site = sites.write(
        stage.folder / "linked", {f"{it // 100}/{it % 100}.html": page() for it in range(count)}
    )
    cost = median([timed(stage, _check(site, "false")) for _ in range(ROUNDS)])
    shutil.rmtree(site)
    return cost
