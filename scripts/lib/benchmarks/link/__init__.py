"""What a visitor waits for over a real link, from every server on its defaults."""

import argparse
import contextlib
import dataclasses
import random
import statistics
import sys
from collections.abc import Callable, Iterator

from ...harness.chromium import Chromium
from ...harness.server import Endpoint
from ..contenders import OURS, Stage
from ..inputs import Site
from ..report import Table, figure, lead_over
from ..workloads import Workload
from . import content, network, transfers, visits
from .network import Link

PACKAGES = ("chromium", "fonts-font-awesome", "iproute2", "brotli")
PEERS = {"h2": ("nginx", "h2o", "caddy"), "h3": ("caddy", "gtlsserver")}

SLOW, FAST, LOSSY = Link(10), Link(100), Link(100, loss=0.01)
# So far that the start of a client's process is no large part of a round trip.
DISTANT = Link(10, round_trip_ms=300)

# A figure for each server, by the name of the row.
Rows = dict[str, dict[str, float]]

# The rows in milliseconds, for the chart.
waits: Rows = {}


@dataclasses.dataclass
class Scene:
    """The servers of one protocol, behind a link."""

    endpoints: dict[str, Endpoint]
    start: Callable[[str, str], Endpoint]

    def medians(self, label: str, rounds: int, measure: Callable[[Endpoint, int], dict[str, float]]) -> Rows:
        """Servers take their rounds in turn. `measure` gives a figure for each of its rows."""
        samples: dict[str, dict[str, list[float]]] = {}
        for number in range(rounds):
            for name in random.sample(list(self.endpoints), len(self.endpoints)):
                for row, value in measure(self.endpoints[name], number).items():
                    samples.setdefault(row, {}).setdefault(name, []).append(value)
        for row, servers in samples.items():
            for name, values in servers.items():
                print(f"{label} {row:22} {name:10}", *(f"{figure(v):>6}" for v in values), file=sys.stderr)
        return {
            row: {name: statistics.median(servers[name]) for name in servers}
            for row, servers in samples.items()
        }


@contextlib.contextmanager
def scene(
    stage: Stage,
    options: argparse.Namespace,
    link: Link,
    protocol: str,
    *variants: str,
    site: Callable[[], Site] = content.site,
    peers: dict[str, tuple[str, ...]] = PEERS,
) -> Iterator[Scene]:
    """Leaves the script on the visitor's host. `variants` are ours with other settings."""
    with network.joined(link, stage.folder) as (server, visitor), contextlib.ExitStack() as running:

        def start(name: str, protocol: str) -> Endpoint:
            workload = Workload("link", "", protocol, site, None, (), tuned=False)
            with server.entered():
                return running.enter_context(stage.start(name, workload, network.SERVER)).endpoint

        names = [name for name in (OURS, *variants, "baseline", *peers[protocol]) if name in options.servers]
        endpoints = {name: start(name, protocol) for name in names}
        with visitor.entered():
            yield Scene(endpoints, start)


class Comparison(Table):
    """A row for each protocol and measure, and a column for each server."""

    def __init__(self, title: str, options: argparse.Namespace, *variants: str, best: Callable = min) -> None:
        everyone = (OURS, *variants, "baseline", "nginx", "h2o", "caddy", "gtlsserver")
        self.servers, self.best = [name for name in everyone if name in options.servers], best
        has_peer = any(name in peers for peers in PEERS.values() for name in self.servers)
        super().__init__(title, "", *self.servers, *["lead"] * has_peer)

    def compare(self, protocol: str, row: str, figures: dict[str, float], lead: float | None = None) -> None:
        cells = [f"{protocol}: {row}", *(figure(figures.get(name)) for name in self.servers)]
        found = lead_over(PEERS[protocol], figures, self.best)
        if found is None:
            return self.add(*cells)
        ratio, rival = found
        self.add(*cells, f"{ratio:.2f} over {rival}")
        if lead is not None:
            self.expect(ratio >= lead, f"{cells[0]}: a lead of {lead:.3g}")


def stylesheet(stage: Stage, options: argparse.Namespace) -> Table:
    table = Comparison("A 50 KB stylesheet over 10 Mbit/s and 60 ms, in milliseconds", options, "portable")
    idle, busy = "on an idle link", "behind four downloads"
    signalled = "the same from Chromium, with priorities"
    # Nothing can be installed from behind the link.
    transfers.python()
    for protocol in PEERS:
        with (
            scene(stage, options, SLOW, protocol, "portable") as servers,
            Chromium(stage.folder, stage.certificate, list(servers.endpoints.values())) as browser,
        ):

            def measure(endpoint: Endpoint, number: int) -> dict[str, float]:
                # From within slow start to well after it.
                delay = 300 + 1200 * number / max(1, options.visits - 1)
                return {
                    idle: transfers.stylesheet(endpoint, 0, 200),
                    busy: transfers.stylesheet(endpoint, 4, delay),
                    signalled: visits.stylesheet(browser, endpoint, 4, delay),
                }

            rows = servers.medians(protocol, options.visits, measure)
        table.compare(protocol, idle, rows[idle])
        table.compare(protocol, busy, rows[busy], 1.5)
        table.compare(protocol, signalled, rows[signalled])
        waits[f"{protocol}: a stylesheet {busy}"] = figures = rows[busy]
        if OURS in figures:
            table.expect(figures[OURS] <= 1.25 * rows[idle][OURS], f"{protocol}: 1.25 times the idle link")
        if "portable" in figures:
            is_met = all(figures["portable"] <= figures[name] for name in PEERS[protocol] if name in figures)
            table.expect(is_met, f"{protocol}: the portable path no slower than any peer")
    return table


def page(stage: Stage, options: argparse.Namespace) -> Table:
    table = Comparison("A page of 2.5 MB over 10 Mbit/s and 60 ms, in milliseconds", options)
    for protocol in PEERS:
        with (
            scene(stage, options, SLOW, protocol) as servers,
            Chromium(stage.folder, stage.certificate, list(servers.endpoints.values())) as browser,
        ):
            rows = servers.medians(
                protocol, options.visits, lambda endpoint, _: visits.page(browser, endpoint)
            )
        for row, figures in rows.items():
            table.compare(protocol, row, figures, 1 / 1.05 if row == "whole page" else 1)
            waits[f"{protocol}: {row}"] = figures
    return table


def first_byte(stage: Stage, options: argparse.Namespace) -> Table:
    table = Comparison("Round trips to the first byte of 100 KB", options)
    targets = {"h2": {"new": 3}, "h3": {"new": 2, "resumed": 1}}
    for protocol in PEERS:

        def measure(endpoint: Endpoint, number: int) -> dict[str, float]:
            session = stage.folder / f"session-{endpoint.port}-{number}"
            times = {row: transfers.first_byte(endpoint, session) for row in targets[endpoint.protocol]}
            return {row: time / DISTANT.round_trip_ms for row, time in times.items()}

        with scene(stage, options, DISTANT, protocol) as servers:
            rows = servers.medians(protocol, 3, measure)
        for row, figures in rows.items():
            table.compare(protocol, f"a {row} connection", figures)
            most = targets[protocol][row]
            table.expect(round(figures.get(OURS, 0)) <= most, f"{protocol}, {row}: {most} round trips")
    return table


def throughput(stage: Stage, options: argparse.Namespace) -> Table:
    variants = ("cubic",)
    table = Comparison("One download over 100 Mbit/s and 60 ms, in Mbit/s", options, *variants, best=max)
    for protocol in PEERS:
        for row, link in (("no loss", FAST), ("1% loss", LOSSY)):
            with scene(stage, options, link, protocol, *variants) as servers:
                measure = lambda endpoint, _: {"rate": transfers.megabits([endpoint], 2, 6)[0]}  # noqa: E731
                figures = servers.medians(f"{protocol} {row}", 1, measure)["rate"]
            table.compare(protocol, row, figures, 3 if link.loss else None)
            if OURS in figures and not link.loss:
                table.expect(figures[OURS] >= 0.85 * link.megabits, f"{protocol}: the link is filled")
    return table


def fairness(stage: Stage, options: argparse.Namespace) -> Table:
    variants = ("bbr",)
    ours = argparse.Namespace(servers=[name for name in options.servers if name in (OURS, *variants)])
    table = Comparison("The percentage of 100 Mbit/s that is left to a CUBIC flow", ours, *variants)
    for protocol in PEERS:
        with scene(stage, ours, FAST, protocol, *variants) as servers:
            neighbour = servers.start("nginx", "h1")

            def measure(endpoint: Endpoint, _: int, neighbour: Endpoint = neighbour) -> dict[str, float]:
                theirs, own = transfers.megabits([neighbour, endpoint], 4, 16)
                return {"share": 100 * theirs / (theirs + own)}

            figures = servers.medians(protocol, 3, measure)["share"]
        table.compare(protocol, "beside one download", figures)
        table.expect(figures.get(OURS, 100) >= 100 / 3, f"{protocol}: CUBIC keeps a third")
    return table


STUDIES = {
    study.__name__.replace("_", ""): study for study in (stylesheet, page, first_byte, throughput, fairness)
}
