"""Files that are not in memory, on a slow disk, and what they do to one that is."""

import argparse
import concurrent.futures
import dataclasses
import random
import statistics
import sys
import time
import types

from ..harness import clients, sites, slow_disk
from ..harness.server import Endpoint
from ..harness.system import expect
from . import inputs, loads
from .contenders import OURS, Stage
from .report import Table, figure
from .workloads import Workload

FILES, SIZE = 65_536, 16 << 10

# Clients, and the seconds for which they ask. No round gets through an eighth of the site.
LOADS = {8: 3.0, 64: 1.0}
ROUNDS = 3


def site() -> inputs.Site:
    def fill(folder):
        sites.write(folder, {"hot.txt": inputs.HELLO})
        for number in range(FILES):
            sites.write(folder, {inputs.numbered_name(number): b"%015d\n" % number * (SIZE // 16)})

    paths = (f"/{inputs.numbered_name(number)}" for number in range(FILES))
    return inputs.Site(inputs.cached("cold", fill), inputs.shuffled(paths))


def cold_files(stage: Stage, options: argparse.Namespace) -> Table:
    title = f"Files of 16 KiB on a disk that takes {slow_disk.MILLISECONDS} ms a read"
    table = Table(title, "cold clients", "server", "cold files a second", "a cached file, in milliseconds")
    names = [name for name in (OURS, "portable", "baseline", "nginx") if name in options.servers]
    for connections in LOADS:
        samples = {name: [] for name in names}
        for _ in range(ROUNDS):
            for name in random.sample(names, len(names)):
                samples[name].append(_round(stage, name, connections))
        medians = {
            name: [statistics.median(each) for each in zip(*samples[name], strict=True)] for name in names
        }
        for name, (rate, latency) in medians.items():
            print(f"cold {connections} {name:10}", *(figure(it[0]) for it in samples[name]), file=sys.stderr)
            table.add(connections, name, figure(rate), figure(latency))
        if OURS in medians:
            table.expect(medians[OURS][1] < 2, f"{connections} cold clients: a cached file in 2 ms")
            is_met = medians[OURS][0] >= medians.get("nginx", [0])[0]
            table.expect(is_met, f"{connections} cold clients: as many files as nginx")
    return table


def _round(stage: Stage, name: str, connections: int) -> tuple[float, float]:
    """Cold files a second, and the median time for the cached one. The mount is new, so nothing is cached."""
    workload = Workload("cold", "", "h1", site, None, (), tuned=False)
    source = site().folder if name == "nginx" else stage.archive(workload).parent
    with slow_disk.mounted(source, stage.folder) as mount:
        workload = dataclasses.replace(workload, mount=mount)
        with stage.start(name, workload) as server, concurrent.futures.ThreadPoolExecutor() as pool:
            server.wait_until(lambda: clients.get(server.endpoint, "/hot.txt")[0] == 200, "the cached file")
            session = types.SimpleNamespace(
                stage=stage, site=site(), endpoint=server.endpoint, header_flags=[]
            )
            load = pool.submit(loads.run_wrk, session, connections, 1, LOADS[connections])
            latencies = _cached_file(server.endpoint, load)
    totals = load.result()
    expect(not totals["errors"] and totals["bytes"] >= totals["requests"] * SIZE, f"{name}: {totals}")
    # The load starts late, once it has read its paths, so only the last of these were beside it.
    beside = [took for ended, took in latencies if ended > latencies[-1][0] - totals["microseconds"] / 1e6]
    return totals["requests"] / totals["microseconds"] * 1e6, statistics.median(beside) * 1e3


def _cached_file(endpoint: Endpoint, load: concurrent.futures.Future) -> list[tuple[float, float]]:
    connection, latencies = clients.connect(endpoint), []
    while not load.done():
        started = time.monotonic()
        connection.request("GET", "/hot.txt")
        expect(connection.getresponse().read() == inputs.HELLO, "the cached file is wrong")
        latencies.append((time.monotonic(), time.monotonic() - started))
        time.sleep(0.005)
    connection.close()
    return latencies
