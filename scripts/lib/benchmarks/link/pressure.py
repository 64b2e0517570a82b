"""Whether one address can shut out a visitor from another, with each way of holding on to a server."""

import argparse
import concurrent.futures
import sys
import time
from pathlib import Path

from ...harness.process import Process
from ...harness.server import Endpoint
from ...harness.system import run, scratch
from ..contenders import OURS, SCARCE_MIB, Stage
from ..report import Table
from ..workloads import Workload
from . import content, network, transfers
from .network import Link

FAR = Link(10, round_trip_ms=200, queue_ms=200)
DESCRIPTORS = 1024
VISITS = 8
PATIENCE = 5

EVERY = ("h1", "tls", "h2", "h3")
TACTICS = {
    "idle": EVERY,
    "slow heads": EVERY,
    "half handshakes": ("tls", "h3"),
    "unread responses": EVERY,
    "slowly read responses": EVERY,
    "paused streams": ("h2", "h3"),
    "paused streams with pings": ("h2", "h3"),
    "unfinished heads": EVERY,
}


def hoarding(stage: Stage, options: argparse.Namespace) -> Table:
    names = [name for name in (OURS, "baseline", "nginx", "caddy") if name in options.servers]
    title = (
        f"Visits that succeed, of {VISITS}, while one address holds on to the server, and the server's MiB"
    )
    table, python = Table(title, "", "over", *names), transfers.python()
    with network.joined(FAR, stage.folder) as hosts:
        for tactic, protocol in ((tactic, it) for tactic, protocols in TACTICS.items() for it in protocols):
            outcomes = {
                name: _try(
                    stage,
                    name,
                    protocol,
                    [python, "-B", Path(__file__).with_name("hoarder.py"), tactic],
                    hosts,
                )
                for name in names
                if (name, protocol) != ("nginx", "h3")
            }
            print(tactic, protocol, outcomes, file=sys.stderr)
            is_met = outcomes.get(OURS, f"{VISITS} (").startswith(f"{VISITS} (")
            target = f"{tactic}, {protocol}: every visit, within {SCARCE_MIB} MiB"
            table.judge(is_met, tactic, protocol, *(outcomes.get(name, "") for name in names), target=target)
    return table


def _try(
    stage: Stage, name: str, protocol: str, hoarder: list[object], hosts: tuple[network.Host, ...]
) -> str:
    """The hoarder is on the server's own host, where no link slows it."""
    workload = Workload(
        "pressure", "", protocol, content.site, None, (), tuned=False, descriptors=DESCRIPTORS
    )
    with hosts[0].entered(), stage.start(name, workload, network.SERVER) as server:
        endpoint = server.endpoint
        with Process(
            [*hoarder, protocol, endpoint.host, endpoint.port], stage.folder / "hoarder.log"
        ) as hoard:
            hoard.wait_until(lambda: "ready" in hoard.said(), "its connections", 120)
            with hosts[1].entered(), concurrent.futures.ThreadPoolExecutor(VISITS) as visitors:
                served = sum(visitors.map(lambda number: _visit(endpoint, number / 4), range(VISITS)))
            has_died = server.child.poll() is not None or "signal" in server.said().lower()
            return f"{served}{', died' * has_died} ({server.memory_mib('Anonymous'):.0f})"


def _visit(endpoint: Endpoint, delay: float) -> bool:
    time.sleep(delay)
    with scratch() as folder:
        file = folder / "site.css"
        if endpoint.protocol == "h3":
            command = ["gtlsclient", "--quiet", "--exit-on-all-streams-close", f"--download={folder}"]
            command += [endpoint.host, endpoint.port]
        else:
            command = ["curl", "--disable", "--silent", "--insecure", "--curves", "X25519", "--output", file]
            command += ["--http2" if endpoint.protocol == "h2" else "--http1.1"]
        run("timeout", PATIENCE, *command, endpoint.url(f"/{file.name}"), status=None)
        return file.exists() and file.read_bytes() == content.site().body(f"/{file.name}")
