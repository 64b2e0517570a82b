"""Measures one server for ten thousand sites, with 1,024 descriptors."""

import argparse
import contextlib
import getpass
import json
import os
import random
import signal
import statistics
import time
from pathlib import Path

from ..harness import clients, conda, sites
from ..harness.process import Process
from ..harness.server import Endpoint, pack
from ..harness.system import expect, free_port, programs
from .contenders import OURS, Stage, run_nginx
from .report import Table, figure, lead_over
from .theft import quietest

SITES = 10_000
DESCRIPTORS = 1024
STARTS = 3
CHANGES = 11
IDLE_SECONDS = 10
ROUND_SECONDS = 2
ROUNDS = 5


def many_sites(stage: Stage, options: argparse.Namespace) -> Table:
    folder, hosts = stage.folder / "hosting", [f"site{number:05}.example" for number in range(SITES)]
    (folder / "sites").mkdir(parents=True)
    for host in hosts:
        pack(sites.write(folder / "roots" / host, {"index.html": _page(host)}), folder / f"sites/{host}.cdb")
    stage.write("hosts", "".join(f"{host}/index.html\n" for host in random.Random(0).sample(hosts, SITES)))
    os.sync()

    names = [name for name in COMMANDS if name in options.servers]
    starts, servers = {name: [] for name in names}, {}
    with contextlib.ExitStack() as running:
        for name in names * STARTS:
            if name in servers:
                servers[name].__exit__()
            servers[name] = _start(name, stage, hosts)
            starts[name].append(servers[name].seconds)
        for server in servers.values():
            running.enter_context(server)
            expect(all(_ask(server, host) == _page(host) for host in hosts[::97]), f"{server.name} is wrong")
            _cost(stage, server)
        rounds = quietest(ROUNDS, lambda: {name: _cost(stage, servers[name]) for name in names})
        before = {name: servers[name].cpu_seconds() for name in names}
        time.sleep(IDLE_SECONDS)
        idle = {name: (servers[name].cpu_seconds() - before[name]) / IDLE_SECONDS * 100 for name in names}
        memory = {name: servers[name].memory_mib("Pss_Anon") for name in names}
        changes = (
            {OURS: max(_change(servers[OURS], folder, it) for it in hosts[:CHANGES])} if OURS in names else {}
        )

    start = {name: statistics.median(starts[name]) for name in names}
    cost = {name: statistics.median(each[name] for each in rounds) for name in names}
    table = Table(f"{SITES:,} sites over plain HTTP, with {DESCRIPTORS:,} descriptors", "", *names)
    for title, figures in {
        "seconds to the first answer": start,
        f"seconds until a change is live, the worst of {CHANGES}": changes,
        "percent of a core while idle": idle,
        "MiB of private memory": memory,
        "microseconds of CPU per request, over all sites": cost,
    }.items():
        table.add(title, *(figure(figures.get(name)) for name in names))
    if len(names) == len(COMMANDS):
        table.expect(start[OURS] < start["nginx"], "sites: a start sooner than nginx's")
        table.expect(changes[OURS] < 1, "sites: a change is live within a second")
        table.expect(idle[OURS] < 1, "sites: under 1% of a core while idle")
        table.expect(memory[OURS] < memory["caddy"], "sites: less private memory than Caddy")
        table.expect(lead_over(("nginx", "caddy"), cost)[0] >= 1.5, "sites: a lead of 1.5 in CPU per request")
    return table


def kawipiko(stage: Stage, _hosts: list[str], endpoint: Endpoint) -> list[object]:
    return [
        programs() / "kawipiko-server",
        "--sites",
        stage.folder / "hosting/sites",
        "--bind",
        endpoint.address,
    ]


def nginx(stage: Stage, hosts: list[str], endpoint: Endpoint) -> list[object]:
    """A cache of open files could hold a tenth of them, and would only churn."""
    roots = stage.folder / "hosting/roots"
    blocks = (f"server {{ listen {endpoint.address}; server_name {it}; root {roots / it}; }}" for it in hosts)
    temporaries = ("client_body", "fastcgi", "proxy", "scgi", "uwsgi")
    configuration = f"""
        daemon off;
        user {getpass.getuser()};
        pid nginx.pid;
        events {{ worker_connections 512; multi_accept on; }}
        http {{
            {" ".join(f"{name}_temp_path nginx.tmp;" for name in temporaries)}
            access_log off;
            etag off;
            server_tokens off;
            keepalive_requests 1000000000;
            server_names_hash_max_size 65536;
            server_names_hash_bucket_size 256;
            {os.linesep.join(blocks)}
        }}
    """
    return run_nginx(stage, configuration)


def caddy(stage: Stage, _hosts: list[str], endpoint: Endpoint) -> list[object]:
    """One block finds each host's folder, which is far cheaper for it than a block for each."""
    configuration = f"""
        {{
            admin off
            auto_https off
        }}
        http://:{endpoint.port} {{
            bind {endpoint.host}
            root * {stage.folder}/hosting/roots/{{host}}
            file_server
        }}
    """
    homes = [f"{name}={stage.folder}" for name in ("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME")]
    return [
        "env",
        *homes,
        conda.install("caddy") / "caddy",
        "run",
        "--config",
        stage.write("Caddyfile", configuration),
    ]


COMMANDS = {command.__name__: command for command in (kawipiko, nginx, caddy)}


def _page(host: str) -> bytes:
    return f"<h1>{host}</h1>\n".encode()


def _start(name: str, stage: Stage, hosts: list[str]) -> Process:
    endpoint = Endpoint("h1", free_port())
    command = ["prlimit", f"--nofile={DESCRIPTORS}", *COMMANDS[name](stage, hosts, endpoint)]
    started = time.monotonic()
    server = Process(command, stage.folder / f"{name}.log", stage.server_core)
    server.name, server.endpoint = name, endpoint
    with contextlib.ExitStack() as failure:
        failure.push(server)
        server.wait_until(lambda: _ask(server, hosts[-1]) == _page(hosts[-1]), "its first answer", 120)
        failure.pop_all()
    server.seconds = time.monotonic() - started
    return server


def _ask(server: Process, host: str) -> bytes | None:
    with contextlib.closing(clients.connect(server.endpoint)) as link, contextlib.suppress(*clients.BROKEN):
        link.request("GET", "/index.html", headers={"Host": host})
        return link.getresponse().read()


def _cost(stage: Stage, server: Process) -> float:
    """Microseconds of CPU per request."""
    command = ["wrk", "-t1", "-c64", "-d60", "--timeout=30", "-s", Path(__file__).with_name("wrk.lua")]
    command += [server.endpoint.url(), "--", stage.folder / "hosts", 1]
    before = server.cpu_seconds()
    with Process(command, stage.folder / "wrk.log", stage.load_core) as client:
        client.wait_until(client.said, "the load to start")
        time.sleep(ROUND_SECONDS)
        client.signal(signal.SIGINT)
        totals = json.loads(client.finish().splitlines()[-1])
    expect(not totals["errors"], f"{totals['errors']} requests to {server.name} failed")
    return (server.cpu_seconds() - before) / totals["requests"] * 1e6


def _change(server: Process, folder: Path, host: str) -> float:
    """Seconds from the rename until the new page is served."""
    archive = pack(sites.write(folder / "next", {"index.html": b"new"}), folder / "next.cdb")
    time.sleep(random.random())
    os.replace(archive, folder / f"sites/{host}.cdb")
    started = time.monotonic()
    server.wait_until(lambda: _ask(server, host) == b"new", "the change")
    return time.monotonic() - started
