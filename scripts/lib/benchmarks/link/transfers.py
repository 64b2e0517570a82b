"""Transfers by clients that are no browser: curl, gtlsclient, and Python's h2 and aioquic."""

import contextlib
import os
import select
import subprocess
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...harness.process import Process
from ...harness.server import Endpoint
from ...harness.system import expect, output, python_with, scratch

# So that flow control never holds a server back.
WINDOWS = ("--max-data=64M", "--max-stream-data-bidi-local=64M")


def python() -> Path:
    return python_with("aioquic==1.9.3", "h2==4.4.1")


def stylesheet(endpoint: Endpoint, downloads: int, delay_ms: float) -> float:
    """Like `visits.stylesheet`, but the server has only the content types to go by."""
    client = python(), "-B", Path(__file__).with_name("unsignalled.py")
    return float(output(*client, endpoint.protocol, endpoint.host, endpoint.port, downloads, delay_ms))


def first_byte(endpoint: Endpoint, session: Path | None = None) -> float:
    """Milliseconds from the client's start to the first byte of 100 KB. QUIC resumes `session` if it can."""
    flags = [f"--session-file={session}.tls", f"--tp-file={session}.quic"] if session else []
    with _download(endpoint, "/100k.bin", flags) as client:
        started = time.monotonic()
        first = os.read(client.child.stdout.fileno(), 1)
        waited = time.monotonic() - started
        length = len(first + client.child.stdout.read())
        expect(length == 100_000, f"{endpoint.url()}: got {length} bytes\n{client.said()}")
    return waited * 1e3


def megabits(endpoints: Sequence[Endpoint], warm_up: float, seconds: float) -> list[float]:
    """The rates of downloads that run side by side, over `seconds` that follow `warm_up`."""
    with contextlib.ExitStack() as running:
        clients = [running.enter_context(_download(endpoint, "/endless.bin")) for endpoint in endpoints]
        received = {client.child.stdout.fileno(): 0 for client in clients}
        start = time.monotonic() + warm_up
        while (left := start + seconds - time.monotonic()) > 0:
            for pipe in select.select(received, [], [], left)[0]:
                length = len(os.read(pipe, 1 << 20))
                expect(length, f"a download ended early: {[client.said() for client in clients]}")
                received[pipe] += length * (time.monotonic() >= start)
    return [length * 8 / 1e6 / seconds for length in received.values()]


@contextlib.contextmanager
def _download(endpoint: Endpoint, path: str, quic_flags: Sequence[str] = ()) -> Iterator[Process]:
    with scratch() as folder:
        if endpoint.protocol == "h3":
            (folder / path[1:]).symlink_to("/dev/stdout")
            command = [
                "gtlsclient",
                "--quiet",
                "--exit-on-all-streams-close",
                f"--download={folder}",
                *WINDOWS,
            ]
            command += [*quic_flags, endpoint.host, endpoint.port]
        else:
            command = ["curl", "--disable", "--silent", "--show-error", "--fail", "--insecure", "--no-buffer"]
            # As browsers do. A host's OpenSSL may be set to lead with a curve that costs a round trip.
            command += ["--curves", "X25519", "--http2" if endpoint.protocol == "h2" else "--http1.1"]
        with Process(
            [*command, endpoint.url(path)], folder / "log", stdout=subprocess.PIPE, pipesize=1 << 20
        ) as client:
            yield client
