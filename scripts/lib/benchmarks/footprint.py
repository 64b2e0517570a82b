"""Measures the memory that idle connections take."""

import contextlib
import socket

from ..harness.system import LOOPBACK, expect
from . import inputs, workloads
from .contenders import OURS, PEERS
from .report import Table, figure

IDLE_CONNECTIONS = 10_000
IDLE_TARGET_MIB = 10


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
