"""Measures CPU time per request and latency, in interleaved rounds, and reports the medians."""

import contextlib
import random
import statistics
import sys

from . import workloads
from .contenders import OURS, PEERS, can_serve
from .loads import Session
from .report import Table, figure, lead_over
from .theft import quietest

# Each is (what, server, baseline, the most that it may cost over the baseline), on `small`.
OVERHEADS = (
    ("over the bare loop", OURS, "bare", 0.05),
    ("an archive over `--dummy`", OURS, "dummy", 0.05),
    ("`--access-log` over none", "logging", OURS, 0.10),
)


def measure(stage, workload, options):
    """Maps each server to its median: microseconds of CPU per request, or milliseconds of latency."""
    names = [name for name in workload.servers if name in options.servers and can_serve(name, workload)]
    seconds = options.seconds * workload.stretch
    with contextlib.ExitStack() as running:
        sessions = {
            name: Session(stage, workload, running.enter_context(stage.start(name, workload)))
            for name in names
        }
        for session in sessions.values():
            session.load(seconds)

        def take_turns():
            # In a new order each time, so that no server always follows the same one.
            return {name: one_round(sessions[name], seconds) for name in random.sample(names, len(names))}

        turns = quietest(options.rounds, take_turns)

    figures = {name: [each[name] for each in turns] for name in names}
    for name, rounds in figures.items():
        print(f"{workload.name:10} {name:10}", *(f"{figure(each):>7}" for each in rounds), file=sys.stderr)
    return {name: statistics.median(rounds) for name, rounds in figures.items()}


def one_round(session, seconds):
    before = session.server.cpu_seconds()
    sample = session.load(seconds)
    spent = session.server.cpu_seconds() - before
    return (
        sample.p99_seconds * 1e3 if session.workload in workloads.LATENCY else spent / sample.requests * 1e6
    )


def tables(results):
    """`results` maps the name of each workload that was run to what `measure` returned."""
    over_tcp = [workload for workload in workloads.CPU if workload.protocol != "h3"]
    over_quic = [workload for workload in workloads.CPU if workload.protocol == "h3"]
    yield comparison("CPU time per request, in microseconds", over_tcp, results)
    yield comparison("CPU time per request over HTTP/3, in microseconds", over_quic, results)
    yield comparison("99th-percentile latency, in milliseconds", workloads.LATENCY, results)
    yield overheads(results.get("small", {}))
    yield against_baseline(results)


def comparison(title, candidates, results):
    measured = [workload for workload in candidates if workload.name in results]
    servers = dict.fromkeys(name for workload in measured for name in results[workload.name])
    servers = [name for name in servers if name not in ("baseline", "dummy", "logging")]
    table = Table(title, "workload", "", *servers, "lead")
    for workload in measured:
        figures = results[workload.name]
        cells = [workload.name, workload.description, *(figure(figures.get(name)) for name in servers)]
        if best := lead_over((*PEERS, *workloads.QUIC_PEERS), figures):
            cells.append("{:.2f} over {}".format(*best))
        table.add(*cells)
        for rivals, target in workload.targets:
            if best := lead_over(rivals, figures):
                table.expect(best[0] >= target, f"{workload.name}: a lead of {target:g} over {best[1]}")
    return table


def overheads(small):
    table = Table("Overheads on `small`", "", "microseconds", "against", "overhead")
    for what, server, baseline, most in OVERHEADS:
        if server in small and baseline in small:
            overhead = small[server] / small[baseline] - 1
            cells = (what, figure(small[server]), figure(small[baseline]), f"{overhead:+.1%}")
            table.judge(overhead <= most, *cells, target=f"{what}: at most {most:.0%}")
    return table


def against_baseline(results):
    table = Table("CPU time per request against the baseline", "workload", OURS, "baseline", "change")
    for workload in workloads.CPU:
        figures = results.get(workload.name, {})
        if OURS in figures and "baseline" in figures:
            change = figures[OURS] / figures["baseline"] - 1
            cells = (workload.name, figure(figures[OURS]), figure(figures["baseline"]), f"{change:+.1%}")
            table.judge(change <= 0.05, *cells, target=f"{workload.name}: at most 5% over the baseline")
    return table
