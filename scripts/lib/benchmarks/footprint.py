"""Measures the memory that idle connections take, and counts system calls per request."""

import contextlib
import signal
import socket

from ..harness.process import Process
from ..harness.system import LOOPBACK, expect
from . import inputs, workloads
from .contenders import OURS, PEERS
from .loads import Session
from .report import Table, figure

IDLE_CONNECTIONS = 10_000
IDLE_TARGET_MIB = 10
TRACED_WORKLOADS = ("small", "pipelined", "connect", "tls", "h2")


def idle_memory(stage, options):
    title = f"Memory with {IDLE_CONNECTIONS:,} idle keep-alive connections, in MiB (proportional set size)"
    table = Table(title, "server", "before", "with them")
    for name in (name for name in (OURS, *PEERS) if name in options.servers):
        with stage.start(name, workloads.BY_NAME["small"]) as server, contextlib.ExitStack() as held:
            held.enter_context(used_connection(server))
            before = server.memory_mib()
            for _ in range(IDLE_CONNECTIONS - 1):
                held.enter_context(used_connection(server))
            after = server.memory_mib()
            expect(server.descriptors() > IDLE_CONNECTIONS, f"{name} closed idle connections")
        if name == OURS:
            table.judge(
                after <= IDLE_TARGET_MIB,
                name,
                figure(before),
                figure(after),
                target=f"idle: at most {IDLE_TARGET_MIB} MiB",
            )
        else:
            table.add(name, figure(before), figure(after))
    return table


def used_connection(server):
    connection = socket.create_connection((LOOPBACK, server.endpoint.port), timeout=30)
    connection.sendall(b"GET /hello.txt HTTP/1.1\r\nHost: localhost\r\n\r\n")
    response = b""
    while not response.endswith(inputs.HELLO):
        chunk = connection.recv(4096)
        response += chunk
        expect(chunk and response.startswith(b"HTTP/1.1 200 "), f"{server.name} answered {response!r}")
    return connection


def system_calls(stage, options):
    names = [name for name in (OURS, *PEERS) if name in options.servers]
    table = Table("System calls per request (`strace -c`)", "workload", *names, f"{OURS}'s calls")
    for workload in map(workloads.BY_NAME.get, TRACED_WORKLOADS):
        # Long enough that the calls which open the connections count for little.
        seconds = 3 * options.seconds * workload.stretch
        counts = {name: traced(stage, workload, name, seconds) for name in names}
        frequent = [f"{call} {each:.2f}" for call, each in counts.get(OURS, {}).items() if each >= 0.005]
        table.add(
            workload.name, *(f"{sum(counts[name].values()):.2f}" for name in names), ", ".join(frequent)
        )
    return table


def traced(stage, workload, name, seconds):
    """Maps each system call to how often a request makes it."""
    with stage.start(name, workload) as server:
        session = Session(stage, workload, server)
        session.load(0.1)
        pids = server.pids()
        command = ["strace", "-f", "-c", "-S", "calls", "-U", "calls,name", *(f"-p{pid}" for pid in pids)]
        with Process(command, stage.folder / "strace.log", stage.server_core) as strace:
            strace.wait_until(lambda: strace.said().count("attached") >= len(pids), "attaching")
            # h2load goes by the pace of its last run, and a traced server is much slower.
            requests = session.load(seconds / 10 if workload.protocol == "h2" else seconds).requests
            strace.signal(signal.SIGINT)
            strace.child.wait()
            rows = [line.split() for line in strace.said().splitlines()]
    return {
        row[1]: int(row[0]) / requests
        for row in rows
        if len(row) == 2 and row[0].isdigit() and row[1] != "total"
    }
