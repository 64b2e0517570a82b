"""Counts the instructions and system calls that a request costs. Unlike time, these are steady."""

import argparse
import re
import signal
from collections.abc import Callable

from ..harness import clients
from ..harness.process import Process
from ..harness.system import expect, run
from . import workloads
from .contenders import OURS, PEERS, Stage
from .loads import H2LOAD_OFFER, Session
from .report import Table

PACKAGES = ("strace", "valgrind")
COUNTED_WORKLOADS = ("small", "tls", "h2", "h3")
TRACED_WORKLOADS = ("small", "pipelined", "connect", "tls", "h2")

# Enough that opening the connections counts for little.
REQUESTS = 100_000
MOST_GROWTH = 0.03
# How many requests share a system call depends on timing, which moves the count by this much.
BATCHING = 0.03


def against_baseline(stage: Stage, options: argparse.Namespace) -> Table:
    names = [name for name in (OURS, "baseline") if name in options.servers]
    columns = [f"{what}: {name}" for what in ("instructions", "system calls") for name in names]
    table = Table("Instructions in user space, and system calls, per request", "workload", *columns)
    for workload in map(workloads.BY_NAME.get, COUNTED_WORKLOADS):
        counted = [instructions(stage, workload, name) for name in names]
        calls = [
            sum(traced(stage, workload, name, lambda it: load(it, REQUESTS // 4)).values()) for name in names
        ]
        cells = [f"{each:,.0f}" for each in counted] + [f"{each:.2f}" for each in calls]
        if len(names) == 2:
            growth = counted[0] / counted[1] - 1
            cells[0] += f" ({growth:+.1%})"
            table.expect(growth <= MOST_GROWTH, f"{workload.name}: at most 3% more instructions")
            table.expect(calls[0] <= calls[1] + BATCHING, f"{workload.name}: no more system calls")
        table.add(workload.name, *cells)
    return table


def system_calls(stage: Stage, options: argparse.Namespace) -> Table:
    names = [name for name in (OURS, *PEERS) if name in options.servers]
    table = Table("System calls per request (`strace -c`)", "workload", *names, f"{OURS}'s calls")

    def timed_load(session: Session) -> int:
        # Long enough that the calls which open the connections count for little.
        seconds = 3 * options.seconds * session.workload.stretch
        # h2load goes by the pace of its last run, and a traced server is much slower.
        return session.load(seconds / 10 if session.workload.protocol == "h2" else seconds).requests

    for workload in map(workloads.BY_NAME.get, TRACED_WORKLOADS):
        counts = {name: traced(stage, workload, name, timed_load) for name in names}
        frequent = [f"{call} {each:.2f}" for call, each in counts.get(OURS, {}).items() if each >= 0.005]
        table.add(
            workload.name, *(f"{sum(counts[name].values()):.2f}" for name in names), ", ".join(frequent)
        )
    return table


def instructions(stage: Stage, workload: workloads.Workload, name: str) -> float:
    """Those of the worker, from callgrind."""
    profile = stage.folder / f"callgrind.{name}.{workload.name}"
    # Not on the command line, where a worker writes its title over them.
    settings = f"VALGRIND_OPTS=--trace-children=yes --callgrind-out-file={profile}.%p --vgdb-prefix={profile}"
    with stage.start(name, workload, wrapper=["env", settings, "valgrind", "--tool=callgrind"]) as server:
        server.wait_until(lambda: "ready" in server.said(), "being ready")
        (worker,) = server.children()

        def tell(order: str) -> None:
            run("vgdb", f"--vgdb-prefix={profile}", f"--pid={worker}", order)

        session = Session(stage, workload, server)
        load(session, REQUESTS // 20)
        tell("zero")
        requests = load(session, REQUESTS)
        tell("dump")
        dump = profile.with_name(f"{profile.name}.{worker}.1").read_text()
    total = re.search(r"^(?:summary|totals): (\d+)", dump, re.MULTILINE)
    expect(total, "callgrind counted nothing")
    return int(total[1]) / requests


def traced(
    stage: Stage, workload: workloads.Workload, name: str, run_load: Callable[[Session], int]
) -> dict[str, float]:
    """Maps each system call to how often a request makes it."""
    with stage.start(name, workload) as server:
        session = Session(stage, workload, server)
        session.load(0.1)
        pids = server.pids()
        command = ["strace", "-f", "-c", "-S", "calls", "-U", "calls,name", *(f"-p{pid}" for pid in pids)]
        with Process(command, stage.folder / "strace.log", stage.server_core) as strace:
            strace.wait_until(lambda: strace.said().count("attached") >= len(pids), "attaching")
            requests = run_load(session)
            strace.signal(signal.SIGINT)
            strace.child.wait()
            rows = [line.split() for line in strace.said().splitlines()]
    return {
        row[1]: int(row[0]) / requests
        for row in rows
        if len(row) == 2 and row[0].isdigit() and row[1] != "total"
    }


def load(session: Session, requests: int) -> int:
    """Makes so many requests, and gives their exact number. wrk can only run for a time."""
    if session.workload.protocol in ("h2", "h3"):
        session.rate = requests
        return session.load(1).requests
    bodies = [size.body for size in session.sizes]
    flags, core = H2LOAD_OFFER, session.stage.load_core
    return clients.h2load(session.endpoint, session.site.paths, bodies, requests, 64, 1, *flags, core=core)
