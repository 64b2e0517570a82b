"""How soon the pages of real sites appear in Chromium, with and without `--optimize`."""

import argparse
import functools
import os
import shutil
import statistics
import time
from pathlib import Path

from ...harness import sites
from ...harness.chromium import Chromium, Tab
from ...harness.real_sites import TOURS, Tour
from ...harness.server import Endpoint
from ...harness.system import expect, programs, run, wait_until
from ..contenders import OURS, Stage
from ..inputs import Site
from ..packing import median, timed
from ..report import Table, figure
from . import scene
from .network import Link

# Lighthouse's typical 4G.
MOBILE = Link(9, round_trip_ms=170, queue_ms=170)
PEERS = {"h2": ("nginx", "h2o", "caddy"), "h3": ("caddy",)}
OPTIMIZED = "optimized"
FIRST, SECOND, LOADED = "first paint", "second page", "loaded"

# Seconds of reading the first page, and of pointing at the link.
READING, HOVER = 1, 0.3

# A browser keeps a file for a tenth of its age, if it is told nothing else, as by the peers.
AGE = 30 * 24 * 3600

# Our own certificate does not lead to a public root.
DICTIONARIES = "--disable-features=CompressionDictionaryTransportRequireKnownRootCert"

TIMING = """new Promise(done => new PerformanceObserver(() => {
    const [paint] = performance.getEntriesByName('first-contentful-paint');
    if (paint) done({...performance.getEntriesByType('navigation')[0].toJSON(), paint: paint.startTime});
}).observe({type: 'paint', buffered: true}))"""

# A script's router leaves a link with a target to the browser.
POINT = """(async path => {
    for (const link of [...document.links].filter(link => link.pathname == path && !link.hash)) {
        link.scrollIntoView({block: 'center', behavior: 'instant'});
        await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
        const box = (link.firstElementChild ?? link).getClientRects()[0];
        const at = box && {x: box.x + box.width / 2, y: box.y + box.height / 2};
        if (at && link.contains(document.elementFromPoint(at.x, at.y))) return link.target = '_self', at;
    }
})"""

# By protocol, measure and site: the milliseconds of each server.
Figures = dict[tuple[str, str, str], dict[str, float]]


def real_sites(stage: Stage, options: argparse.Namespace) -> Table:
    figures: Figures = {}
    for name in options.sites.split(","):
        tour, site = TOURS[name], _with_siblings(TOURS[name])
        stage.release(site), stage.release(site, "--optimize")
        for protocol in PEERS:
            with (
                scene(
                    stage, options, MOBILE, protocol, OPTIMIZED, site=lambda it=site: it, peers=PEERS
                ) as servers,
                Chromium(
                    stage.folder, stage.certificate, [*servers.endpoints.values()], DICTIONARIES
                ) as browser,
            ):
                visit = functools.partial(_visit, browser, tour)
                # A new browser is slow at first.
                visit(servers.endpoints[OURS], 0)
                rows = servers.medians(f"{name} {protocol}", options.visits, visit)
            figures |= {(protocol, row, name): it for row, it in rows.items()}
    return _table(figures)


def repack(stage: Stage, _options: argparse.Namespace) -> Table:
    site = shutil.copytree(TOURS["python"].folder(), stage.folder / "edited")
    page, costs = site / "library/constants.html", {"": [], "--optimize": []}
    for number in range(8):
        page.write_bytes(page.read_bytes().replace(b"</h1>", b"%d</h1>" % number, 1))
        for flag, each in costs.items():
            # Otherwise a pack waits for a second of its own.
            time.sleep(1)
            each.append(
                timed(stage, [programs() / "kawipiko", "pack", site, f"{site}{flag}.cdb", *flag.split()])
            )
    plain, optimized = (median(each[1:]) for each in costs.values())
    table = Table(
        "Packing the Python documentation again, after an edit to one page",
        "",
        "seconds",
        "peak MiB",
        "ratio",
    )
    table.add("`kawipiko pack`", *plain.cells())
    ratio = optimized.seconds / plain.seconds
    table.judge(
        ratio <= 2, "with `--optimize`", *optimized.cells(), figure(ratio), target="repack: twice the time"
    )
    return table


def _table(figures: Figures) -> Table:
    columns = ("site", "", OURS, "with `--optimize`", "best peer", "lead", "with `--optimize`")
    table, leads = Table("Real sites over 9 Mbit/s and 170 ms, in milliseconds", *columns), {}
    for (protocol, row, name), it in sorted(figures.items(), key=lambda item: item[0][:2]):
        rival = min((peer for peer in PEERS[protocol] if peer in it), key=it.get, default=None)
        expect(rival and {OURS, OPTIMIZED} <= it.keys(), "`pages` needs kawipiko, optimized and a peer")
        plain, optimized = lead = it[rival] / it[OURS], it[rival] / it[OPTIMIZED]
        leads.setdefault((protocol, row), []).append(lead)
        cells = (figure(it[OURS]), figure(it[OPTIMIZED]), f"{figure(it[rival])} {rival}")
        table.add(TOURS[name].title, f"{protocol}: {row}", *cells, f"{plain:.2f}", f"{optimized:.2f}")
        least = {(FIRST, "python"): 1.25, (SECOND, "python"): 1 / 1.15}.get(
            (row, name), (row == FIRST) / 1.05
        )
        table.expect(plain >= least, f"{name}, {protocol}: {row}: a lead of {least:.3g}")
        least = 1.6 if row == LOADED else 1
        table.expect(optimized >= least, f"{name}, {protocol}: {row}, optimized: a lead of {least}")
    for (protocol, row), each in leads.items():
        if least := {FIRST: 1.3, SECOND: 1.5}.get(row):
            plain, optimized = map(statistics.median, zip(*each))
            cells = ("the median site", f"{protocol}: {row}", "", "", "", f"{plain:.2f}", f"{optimized:.2f}")
            table.judge(
                optimized >= least, *cells, target=f"{protocol}: {row}, optimized: a median lead of {least}"
            )
    return table


def _visit(browser: Chromium, tour: Tour, endpoint: Endpoint, _round: int) -> dict[str, float]:
    with browser.tab() as tab:
        tab.call(
            "Emulation.setDeviceMetricsOverride", width=1366, height=768, deviceScaleFactor=1, mobile=False
        )
        # The tab's process is still starting.
        time.sleep(0.5)
        tab.open(endpoint.url(tour.first))
        time.sleep(READING)
        first = _timing(tab, endpoint)
        if not tour.second:
            return {LOADED: first["loadEventStart"] - first["connectStart"]}
        point = tab.evaluate(f"{POINT}({tour.second!r})")
        expect(point, f"{tour.first} shows no link to {tour.second}")
        tab.call("Input.dispatchMouseEvent", type="mouseMoved", **point)
        time.sleep(HOVER)
        tab.call("Page.enable")
        browser.events.clear()
        for event in ("mousePressed", "mouseReleased"):
            tab.call("Input.dispatchMouseEvent", type=event, button="left", clickCount=1, **point)
        wait_until(lambda: time.sleep(0.1) or browser.seen("Page.loadEventFired"), tour.second)
        second = _timing(tab, endpoint)
    return {FIRST: first["paint"] - first["connectStart"], SECOND: second["paint"]}


def _timing(tab: Tab, endpoint: Endpoint) -> dict:
    timing = tab.evaluate(TIMING)
    is_right = timing["nextHopProtocol"] in (endpoint.protocol, "") and timing["responseStatus"] == 200
    expect(is_right, f"{endpoint.url()}: {timing}")
    return timing


def _with_siblings(tour: Tour) -> Site:
    """The peers get the strongest gzip and brotli of all that the visit may load."""

    def fill(folder: Path) -> None:
        shutil.copytree(tour.folder(), folder, dirs_exist_ok=True)
        pages = [
            folder / f"{path[1:]}{'index.html' * path.endswith('/')}"
            for path in (tour.first, tour.second)
            if path
        ]
        texts = [
            file for file in folder.rglob("*") if file.suffix in (".css", ".js", ".svg", ".json", ".ico")
        ]
        run("gzip", "-9k", *pages, *texts)
        run("brotli", "--best", *pages, *texts)
        for file in folder.rglob("*"):
            os.utime(file, (time.time() - AGE,) * 2)

    return Site(sites.cached(f"{tour.folder().name}-compressed", fill), (tour.first,), True, tour.folder())
