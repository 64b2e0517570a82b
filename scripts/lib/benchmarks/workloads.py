"""The serving workloads, and the lead over the peers that each aims for."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from . import inputs, loads
from .contenders import OURS, PEERS


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    description: str
    protocol: str
    site: Callable
    load: Callable
    # Each is (rivals, lead): the best rival's figure divided by ours is to be at least `lead`.
    targets: tuple
    # The servers that are measured beside ours.
    others: tuple = PEERS
    # The client asks for each connection to be closed after one response.
    closes: bool = False
    # A round lasts this many times as long, so that handshakes count for little, or every path is visited.
    stretch: int = 1
    # Otherwise we run with default flags, and the load sends the headers of a browser.
    tuned: bool = True
    # A slow disk, from which the site or its archive is served.
    mount: Path | None = None
    # The server has only so many descriptors.
    descriptors: int | None = None

    @property
    def servers(self):
        return (OURS, "baseline", *self.others)


def over(rivals, lead):
    return ((rivals if isinstance(rivals, tuple) else (rivals,), lead),)


WITH_LIMIT = (*PEERS, "bare")
QUIC_PEERS = ("gtlsserver", "caddy")

# Measured as server CPU time per request.
CPU = (
    Workload(
        "small", "13 bytes, 64 keep-alive connections", "h1", inputs.small, loads.wrk(),
        over(PEERS, 1.15), others=(*WITH_LIMIT, "dummy", "logging"),
    ),
    Workload(
        "pipelined", "small, 16 deep", "h1", inputs.small, loads.wrk(depth=16),
        over(PEERS, 6), others=WITH_LIMIT,
    ),
    Workload(
        "connect", "small, a connection per request", "h1", inputs.small, loads.wrk(),
        over(PEERS, 1), others=WITH_LIMIT, closes=True,
    ),
    Workload(
        "docs", "the Python documentation's pages, gzip, shuffled", "h1", inputs.docs, loads.wrk(),
        over(PEERS, 1.25),
    ),
    Workload(
        "browser", "docs, with default flags and a browser's headers", "h1", inputs.docs, loads.wrk(),
        over(PEERS, 1), tuned=False,
    ),
    Workload(
        "many", "100,000 files of 1 KiB, shuffled", "h1", inputs.many, loads.wrk(),
        over(PEERS, 1.7), stretch=4,
    ),
    # Few connections, since each ends a round with a response that costs time but is not counted.
    Workload(
        "large", "1 MiB, 8 connections", "h1", inputs.large, loads.wrk(8),
        over(PEERS, 1), stretch=2,
    ),
    Workload(
        "large64", "1 MiB, 64 connections", "h1", inputs.large, loads.wrk(),
        over(PEERS, 1), stretch=4,
    ),
    Workload(
        "tls", "small, HTTP/1.1 over TLS", "tls", inputs.small, loads.wrk(),
        over(PEERS, 1.3), stretch=3,
    ),
    Workload(
        "h2", "small, 16 connections of 16 streams", "h2", inputs.small, loads.h2load,
        over(PEERS, 2), stretch=2,
    ),
    Workload(
        "h2docs", "docs over HTTP/2", "h2", inputs.docs, loads.h2load,
        over(PEERS, 1.3), stretch=2,
    ),
    Workload(
        "h3", "small, one HTTP/3 connection", "h3", inputs.small, loads.h3_small,
        over("gtlsserver", 1) + over("caddy", 5), others=QUIC_PEERS,
    ),
    Workload(
        "handshake", "small, a full TLS handshake per request", "tls", inputs.small, loads.handshakes("full"),
        over("nginx", 1),
    ),
    Workload(
        "resumed", "small, a resumed handshake per request", "tls", inputs.small, loads.handshakes("resumed"),
        over("nginx", 1),
    ),
    Workload(
        "tlslarge", "large, HTTP/1.1 over TLS", "tls", inputs.large, loads.wrk(8),
        over("nginx", 1), stretch=2,
    ),
    Workload(
        "h3large", "large, one HTTP/3 connection", "h3", inputs.large, loads.h3_large,
        over("caddy", 1), others=QUIC_PEERS,
    ),
)  # fmt: skip

# Measured as the 99th percentile of the time to a response, with every connection always busy.
LATENCY = (
    Workload(
        "latency64", "small, 64 connections", "h1", inputs.small, loads.wrk(),
        over("nginx", 1),
    ),
    # Long, since a short round gives each connection so few requests that its first decides the figure.
    Workload(
        "latency10k", "small, 10,000 connections", "h1", inputs.small, loads.wrk(10_000),
        over("nginx", 1), others=WITH_LIMIT, stretch=10,
    ),
)  # fmt: skip

BY_NAME = {workload.name: workload for workload in CPU + LATENCY}
