"""Measures `kawipiko pack`: what a deploy costs, what a dictionary saves, and a site larger than 4 GiB."""

import argparse
import random
import shutil
import statistics
import time
from pathlib import Path

from ..harness import releases, sites
from ..harness.chromium import Chromium
from ..harness.releases import Deployment
from ..harness.server import pack
from ..harness.system import programs, run
from . import inputs
from .contenders import Stage
from .packing import LONG_ROUNDS, ROUNDS, Cost, median, start_and_reload, tar_command, timed
from .report import Table, figure
from .theft import quietest

DEPLOYS = 50
BROWSED_PAGES = 100


def deploys(stage: Stage, _options: argparse.Namespace) -> Table:
    site, archive, tarball = (stage.folder / name for name in ("deployed", "deployed.cdb", "deployed.tar"))
    shutil.copytree(sites.python_docs(), site)
    # By the clock, a pack that follows another at once would wait for the next second.
    command = ["env", "SOURCE_DATE_EPOCH=1700000000", *releases.pack_command(site, archive, stage.folder)]
    edits = iter(range(1 << 30))

    def edit_and_pack() -> Cost:
        with open(site / "about.html", "a") as page:
            page.write(f"<p>Edit {next(edits)}</p>\n")
        return timed(stage, command)

    cold = timed(stage, command)
    rounds = quietest(ROUNDS, lambda: [timed(stage, tar_command(site, tarball), tarball), edit_and_pack()])
    tar, repack = map(median, zip(*rounds))

    # Each deploy renames a bundle, so that there is something to keep.
    script, sizes, peak = (site / "_static/jquery.js").read_bytes(), [], max(cold.mib, repack.mib)
    for number in range(DEPLOYS):
        bundle = site / f"_static/app.3f9a8b{number:02x}.js"
        bundle.write_bytes(script + b"// %d\n" % number)
        peak = max(peak, edit_and_pack().mib)
        sizes.append(archive.stat().st_size)
        bundle.unlink()

    table = Table(
        "Deploying the Python documentation with `kawipiko pack`",
        "",
        "seconds",
        "peak MiB outside mapped files",
        "ratio",
    )
    to_tar, growth = repack.seconds / tar.seconds, sizes[-1] / sizes[5]
    table.add("`tar`", figure(tar.seconds))
    table.add("the first pack", *cold.cells())
    cells = ("again, after an edit to a small page", *repack.cells(), f"{to_tar:.2f} of `tar`'s time")
    table.judge(to_tar <= 3, *cells, target="deploys: a repack in at most 3 of tar's time")
    table.judge(peak < 300, "the most memory", "", figure(peak), target="deploys: under 300 MiB")
    cells = (f"the archive after {DEPLOYS} deploys", "", "", f"{growth:.3f} of its size after 6")
    table.judge(growth <= 1.05, *cells, target="deploys: growth of at most 5%")
    return table


def dictionary(stage: Stage, _options: argparse.Namespace) -> Table:
    site = stage.folder / "std"
    site.mkdir()
    for name in ("std", "static.files"):
        (site / name).symlink_to(inputs.rust_docs() / name)
    files = sites.files(site)
    # The small ones are redirects.
    pages = [path for path, file in files.items() if path.endswith(".html") and file.stat().st_size > 1024]
    pages = random.Random(0).sample(pages, BROWSED_PAGES)
    # Only these pages get the strongest brotli, which for the whole site would take many minutes.
    chosen = sites.write(stage.folder / "chosen", {page[1:]: files[page].read_bytes() for page in pages})
    stored = releases.bodies(pack(chosen, stage.folder / "chosen.cdb", "--compress", "brotli"))
    with (
        Deployment(stage.folder / "std-host", site, "--compress", "brotli", "--compress-level", "5") as host,
        Chromium(stage.folder, host.certificate, [host.server["h2"]]) as chromium,
        chromium.tab() as tab,
    ):

        def sent(prefix: str) -> int:
            return sum(line["bytes"] for line in host.requests() if line["target"].startswith(prefix))

        for page in pages:
            tab.open(host.server["h2"].url(page))
            # A reader takes longer over the first page than the browser takes to fetch the dictionary.
            host.server.wait_until(lambda: sent("/dictionary-"), "the dictionary to be fetched")
        host.server.wait_until(lambda: sent(pages[-1]), "the last request to be logged")
        received, overhead = list(map(sent, pages)), sent("/dictionary-")

    brotli = [stored[page].get("br", stored[page]["identity"]) for page in pages]
    total = (sum(received) + overhead) / sum(brotli)
    typical = statistics.median(size / alone for size, alone in zip(received, brotli))
    title = f"HTML bytes for {BROWSED_PAGES} random pages of Rust's `std` documentation, in Chromium"
    table = Table(title, "", "brotli alone", "with the dictionary", "ratio")
    table.add("the dictionary", "", f"{overhead:,}")
    cells = (
        "all pages and the dictionary",
        f"{sum(brotli):,}",
        f"{sum(received) + overhead:,}",
        f"{total:.2f}",
    )
    table.judge(total <= 0.7, *cells, target="dictionary: at most 0.7 in all")
    table.judge(
        typical <= 0.4,
        "the median page",
        "",
        "",
        f"{typical:.2f}",
        target="dictionary: a median of at most 0.4",
    )
    return table


def huge(stage: Stage, _options: argparse.Namespace) -> Table:
    site, archive, tarball = (stage.folder / name for name in ("huge", "huge.cdb", "huge.tar"))
    _write_huge_site(site)
    command = releases.pack_command(site, archive, stage.folder, "--sources-cache=false")
    rounds = quietest(
        LONG_ROUNDS,
        lambda: [timed(stage, tar_command(site, tarball), tarball), timed(stage, command, archive)],
    )
    tar, packing = map(median, zip(*rounds))
    run(*command)
    started = time.monotonic()
    run(programs() / "kawipiko", "inspect", "--verify", archive)
    verifying = time.monotonic() - started
    waits = [
        statistics.median(each) for each in zip(*(start_and_reload(archive, "/") for _ in range(ROUNDS)))
    ]
    shutil.rmtree(site)
    archive.unlink()

    table = Table(
        "A site of 6 GiB with one file of 5 GiB, synced to disk",
        "",
        "seconds",
        "peak MiB outside mapped files",
        "ratio",
    )
    to_tar = packing.seconds / tar.seconds
    table.add("`tar`", figure(tar.seconds))
    cells = ("`kawipiko pack`", *packing.cells(), f"{to_tar:.2f} of `tar`'s time")
    table.judge(
        to_tar <= 1.5 and packing.mib < 200, *cells, target="huge: at most 1.5 of tar's time, under 200 MiB"
    )
    table.add("`kawipiko inspect --verify`", figure(verifying))
    for what, seconds in zip(("start", "reload"), waits):
        table.judge(seconds < 1, what, figure(seconds), target=f"huge: {what} in under a second")
    return table


def _write_huge_site(site: Path) -> None:
    """A video of 5 GiB, and 1,024 photographs of 1 MiB that all differ."""
    noise = random.Random(0).randbytes((1 << 20) - 8)
    sites.write(site, {"index.html": inputs.HELLO})
    for number in range(1024):
        sites.write(site, {f"photos/{number}.jpg": number.to_bytes(8) + noise})
    with open(site / "film.mp4", "wb") as film:
        film.writelines(number.to_bytes(8) + noise for number in range(5 << 10))
