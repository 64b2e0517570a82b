"""The load generators. Each is called with a `Session` and a duration, and returns a `Sample`."""

import dataclasses
import functools
import json
import math
import os
import signal
import sys
import time
from pathlib import Path

from ..harness import clients
from ..harness.process import Process, pinned
from ..harness.system import Failure, expect, output

HERE = Path(__file__).parent

# The same offer as in openssl.cnf, for the clients that do not read it.
H2LOAD_OFFER = ("--tls13-ciphers=TLS_AES_128_GCM_SHA256", "--groups=X25519")
GNUTLS_OFFER = (
    "--ciphers=NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+AES-128-GCM",
    "--groups=-GROUP-ALL:+GROUP-X25519",
)

# What Chromium sends when it follows a link.
BROWSER_HEADERS = (
    "Connection: keep-alive",
    'sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24"',
    "sec-ch-ua-mobile: ?0",
    'sec-ch-ua-platform: "Linux"',
    "Upgrade-Insecure-Requests: 1",
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Sec-Fetch-Site: same-origin",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-User: ?1",
    "Sec-Fetch-Dest: document",
    "Referer: https://example.com/library/index.html",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Accept-Language: en-GB,en;q=0.9",
)

# Enough for every page of the documentation. Larger sites have files of one size.
COMPARED_PATHS = 1000

MAX_PATIENCE = 16


@dataclasses.dataclass
class Sample:
    requests: int
    p99_seconds: float | None = None


class Session:
    """One workload against one running server."""

    def __init__(self, stage, workload, server):
        self.stage, self.workload, self.server = stage, workload, server
        self.site = workload.site()
        self.endpoint = server.endpoint
        # Requests a second, once a load has found out.
        self.rate = None
        # Rounds last this many times as long once one has ended before the load got going.
        self.patience = 1
        headers = ["Connection: close"] * workload.closes + ["Accept-Encoding: gzip"] * self.site.compressed
        headers = headers if workload.tuned else BROWSER_HEADERS
        self.header_flags = [word for header in headers for word in ("-H", header)]

    def load(self, seconds):
        try:
            return self.workload.load(self, seconds)
        except Failure as failure:
            raise Failure(f"{self.workload.name} against {self.server.name}: {failure}") from None

    @functools.cached_property
    def sizes(self):
        """What each path's response takes on the wire, from a pass that compares every byte."""
        expected = {path: self.site.body(path) for path in self.site.paths[:COMPARED_PATHS]}
        flags = self.header_flags + ["--compressed"] * self.site.compressed
        sizes = clients.curl(self.endpoint, expected, self.stage.certificate, *flags)
        if self.site.compressed:
            sent, whole = sum(size.body for size in sizes), sum(map(len, expected.values()))
            expect(sent < whole / 2, "the compressed bodies were not sent")
        return sizes


def wrk(connections=64, depth=1):
    """HTTP/1.1. wrk checks each response's framing and status, and the bytes must add up."""

    def load(session, seconds):
        sizes, requests = [size.head + size.body for size in session.sizes], 0
        while session.patience <= MAX_PATIENCE:
            # Opening many connections takes a while, and wrk does that first.
            totals = run_wrk(session, connections, depth, session.patience * (seconds + connections / 10_000))
            expect(not totals["errors"], f"{totals['errors']} of {totals['requests']} requests failed")
            surplus = totals["bytes"] - clients.cyclic_sum(sizes, totals["requests"])
            in_flight = connections * depth * max(sizes)
            expect(abs(surplus) <= in_flight, f"the responses are off by {surplus} bytes")

            requests += totals["requests"]
            # A connection that is never accepted adds no latency, and lightens the load on the others.
            if totals["requests"] >= 3 * connections and (
                session.workload.closes or not totals["unaccepted"]
            ):
                return Sample(requests, totals["p99_microseconds"] / 1e6)
            session.patience *= 2
        raise Failure(f"the load never got going: {requests} requests were answered, and last {totals}")

    return load


def run_wrk(session, connections, depth, seconds):
    stage = session.stage
    paths = stage.write("paths", "".join(f"{path}\n" for path in session.site.paths))
    command = ["wrk", "-t1", f"-c{connections}", f"-d{int(seconds) + 10}", "--timeout=30"]
    command += [*session.header_flags, "-s", HERE / "wrk.lua", session.endpoint.url(), "--", paths, depth]
    with Process(command, stage.folder / "wrk.log", stage.load_core, env=openssl_offer()) as client:
        # It is interrupted, since its own duration is in whole seconds.
        client.wait_until(client.said, "the load to start")
        time.sleep(seconds)
        unaccepted = session.endpoint.waiting()
        client.signal(signal.SIGINT)
        return {**json.loads(client.finish().splitlines()[-1]), "unaccepted": unaccepted}


def paced(first_rate):
    """Turns a load that makes so many requests into one that lasts so long, going by its last run."""

    def decorate(make_requests):
        def load(session, seconds):
            started = time.monotonic()
            requests = make_requests(session, math.ceil((session.rate or first_rate) * seconds))
            session.rate = requests / (time.monotonic() - started)
            return Sample(requests)

        return load

    return decorate


@paced(100_000)
def h2load(session, requests):
    """HTTP/2 on 16 connections of 16 streams. Each walks all the paths a whole number of times."""
    paths, bodies = session.site.paths, [size.body for size in session.sizes]
    walks = max(1, round(requests / 16 / len(paths)))
    flags, core = [*H2LOAD_OFFER, *session.header_flags], session.stage.load_core
    return clients.h2load(session.endpoint, paths, bodies, 16 * walks * len(paths), 16, 16, *flags, core=core)


@paced(30_000)
def h3_small(session, requests):
    (path,) = session.site.paths
    request = (session.endpoint, path, session.site.body(path), requests)
    return clients.gtlsclient_repeatedly(*request, *GNUTLS_OFFER, core=session.stage.load_core)


@paced(100)
def h3_large(session, requests):
    (path,) = session.site.paths
    expected = [(path, session.site.body(path))] * requests
    return clients.gtlsclient(session.endpoint, expected, *GNUTLS_OFFER, core=session.stage.load_core)


def handshakes(kind):
    def load(session, seconds):
        (path,) = session.site.paths
        arguments = (session.endpoint.port, path, session.site.body(path).decode(), seconds, kind)
        command = pinned(session.stage.load_core, sys.executable, HERE / "handshakes.py", *arguments)
        return Sample(int(output(*command, env=openssl_offer())))

    return load


def openssl_offer():
    return {**os.environ, "OPENSSL_CONF": str(HERE / "openssl.cnf")}
