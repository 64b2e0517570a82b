"""Measures `kawipiko deploy` beside rsync, over the same sshd, from a fresh checkout each time."""

import argparse
import os
import shutil
import statistics
import time

from ..harness import sites, sshd
from ..harness.server import Certificate
from ..harness.sshd import Sshd
from ..harness.system import need, output, run
from .contenders import Stage
from .report import Table, figure

RELEASES = 10
PAGE = "library/functions.html"


def one_line(stage: Stage, _options: argparse.Namespace) -> Table:
    need("rsync", *sshd.PACKAGES)
    folder = stage.folder / "publishing"
    checkout, page = folder / "checkout", (sites.python_docs() / PAGE).read_bytes()
    with Sshd(folder, {"forced": "kawipiko receive sites", "plain": ""}) as ssh:
        served, copied = ssh.make_folder("sites"), ssh.make_folder("copy")
        deploy = ssh.command("forced", "deploy", checkout, "--to", ssh.target(served))
        routes = {
            "`rsync -rcz` of the folder": lambda _: [
                *("rsync", "-rcz", "-e", ssh.ssh("plain"), f"{checkout}/", ssh.target(copied))
            ],
            "`kawipiko deploy`, until it is confirmed live": lambda _: [*deploy, "example.com"],
            "the same as a new preview": lambda number: [*deploy, f"pr-{number}.example.com", "--preview"],
        }
        costs = {title: [] for title in routes}
        with sshd.serve(served, Certificate(folder), "--processes", 2):
            for release in range(RELEASES):
                for number, (title, command) in enumerate(routes.items()):
                    shutil.rmtree(checkout, ignore_errors=True)
                    shutil.copytree(sites.python_docs(), checkout, ignore_dangling_symlinks=True)
                    edit = b" %d</h1>" % (release + RELEASES * (number == 2))
                    sites.write(checkout, {PAGE: page.replace(b"</h1>", edit, 1)})
                    os.sync()
                    started = time.monotonic()
                    run(*command(release))
                    costs[title].append((time.monotonic() - started, *ssh.moved()))
        own = (served / "example.com.cdb", served / ".kawipiko/sites/example.com")
        disk = int(output("du", "-scB1", *own).split()[-2]) / own[0].stat().st_size

    table = Table(
        "A one-line change to the Python documentation, over ssh", "", "seconds", "KB up", "KB down", "ratio"
    )
    medians = {title: [statistics.median(it) for it in zip(*each[1:])] for title, each in costs.items()}
    rsync = next(iter(medians.values()))[0]
    for number, (title, (seconds, up, down)) in enumerate(medians.items()):
        ratio = f"{seconds / rsync:.2f} of rsync's time" if number else ""
        is_met = not number or (up < 100_000 and down < 10_000 and seconds <= 3 * rsync)
        cells = map(figure, (seconds, up / 1000, down / 1000))
        table.judge(is_met, title, *cells, ratio, target=f"ssh: {title}: 100 KB, 10 KB, thrice rsync's time")
    cells = (
        "the host's disk after ten releases, without the cache",
        "",
        "",
        "",
        f"{disk:.2f} of one archive",
    )
    table.judge(disk <= 2.5, *cells, target="ssh: ten releases in 2.5 archives")
    return table
