"""Other people's HTTP clients, run so that no wrong answer goes unnoticed."""

import dataclasses
import http.client
from pathlib import Path

from .process import pinned
from .system import LOOPBACK, expect, output, run, scratch

# What a connection that ends early raises.
BROKEN = (OSError, http.client.HTTPException)


def connect(endpoint, certificate=None):
    """Python's own HTTP/1.1 client, which connects again whenever the server has asked it to close."""
    if endpoint.protocol == "h1":
        return http.client.HTTPConnection(LOOPBACK, endpoint.port, timeout=30)
    return http.client.HTTPSConnection(LOOPBACK, endpoint.port, timeout=30, context=certificate.trust)


def get(endpoint, path):
    """One plain request on a new connection: the status and the body, or (None, None) if it fails."""
    connection = connect(endpoint)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read()
    except BROKEN:
        return None, None
    finally:
        connection.close()


@dataclasses.dataclass
class Received:
    """What a response took on the wire, in bytes."""

    head: int
    body: int


def curl(endpoint, expected, certificate, *flags):
    """Fetches each path of `expected`, and checks the protocol, the status and every decoded byte."""
    version = "2" if endpoint.protocol == "h2" else "1.1"
    done = run(
        *("curl", "--disable", "--silent", "--show-error", "--globoff", f"--http{version}"),
        *("--cacert", certificate.public, *flags, "--config", "-", "--write-out"),
        "%{stderr}%{http_code} %{http_version} %{size_header} %{size_download}\n",
        input="".join(f"url = {endpoint.url(path)}\n" for path in expected).encode(),
    )
    reports = done.stderr.decode().splitlines()
    expect(len(reports) == len(expected), f"curl: {done.stderr[-500:]!r}")
    sizes, offset = [], 0
    for (path, body), report in zip(expected.items(), reports):
        expect(report.startswith(f"200 {version} "), f"{endpoint.url(path)}: status and version are {report}")
        expect(done.stdout.startswith(body, offset), f"{endpoint.url(path)}: the body is wrong")
        offset += len(body)
        sizes.append(Received(*map(int, report.split()[2:])))
    expect(offset == len(done.stdout), f"{endpoint.url()}: the last body is too long")
    return sizes


def h2load(endpoint, paths, body_bytes, requests, connections, streams, *flags, core=None):
    """Each connection walks `paths` in order. Every status must be 2xx, and the bodies must add up."""
    each = max(1, requests // connections)
    requests = each * connections
    protocol = "h2" if endpoint.protocol == "h2" else "http/1.1"
    said = output(
        *pinned(core, "h2load", "-i", "-", "-n", requests, "-c", connections, "-m", streams, *flags),
        *([] if protocol == "h2" else ["--h1"]),
        input="".join(f"{endpoint.url(path)}\n" for path in paths).encode(),
    )
    total = connections * cyclic_sum(body_bytes, each)
    # Not the count of 2xx: h2load counts a status line twice if two reads split it.
    wanted = (
        f"protocol: {protocol}",
        f" {requests} succeeded, 0 failed",
        " 0 3xx, 0 4xx, 0 5xx",
        f"({total}) data",
    )
    for words in wanted:
        expect(words in said, f"h2load did not report {words.strip()!r}:\n{said[-1000:]}")
    return requests


def gtlsclient(endpoint, expected, *flags, core=None):
    """Fetches each (path, body) of `expected` on one HTTP/3 connection, and compares every byte."""
    bodies, said = gtlsclient_download(endpoint, [path for path, _ in expected], *flags, core=core)
    for (path, body), received in zip(expected, bodies):
        expect(received == body, f"{endpoint.url(path)}: the body is wrong over HTTP/3\n{said}")
    return len(expected)


def gtlsclient_download(endpoint, paths, *flags, core=None):
    """Whatever arrived of each body, and gtlsclient's complaints."""
    with scratch() as folder:
        # A body is saved under the end of its URL, which a query makes unique.
        targets = [f"{path}?{number}" for number, path in enumerate(paths)]
        done = run(*pinned(core, *_gtlsclient_command(endpoint, targets, folder, flags)), status=None)
        files = [folder / Path(target).name for target in targets]
        return [file.read_bytes() if file.exists() else None for file in files], done.stderr.decode()[-500:]


def gtlsclient_repeatedly(endpoint, path, body, requests, *flags, core=None):
    """Fetches one body many times on one connection. Copies may interleave, so their bytes are tallied."""
    with scratch() as folder:
        (folder / Path(path).name).symlink_to("/dev/stdout")
        command = _gtlsclient_command(endpoint, [path], folder, [f"--nstreams={requests}", *flags])
        # A file that is opened anew for each body can only collect them all if it is a pipe.
        done = run(*pinned(core, *command))
    is_right = len(done.stdout) == len(body) * requests and all(
        done.stdout.count(byte) == body.count(byte) * requests for byte in body
    )
    expect(is_right, f"gtlsclient: {len(done.stdout)} bytes are not {requests} bodies {done.stderr}")
    return requests


def _gtlsclient_command(endpoint, paths, folder, flags):
    options = ["--quiet", "--exit-on-all-streams-close", f"--download={folder}", *flags]
    return ["gtlsclient", *options, LOOPBACK, endpoint.port, *map(endpoint.url, paths)]


def cyclic_sum(values, count):
    """The sum of the first `count` items of `values` repeated for ever."""
    rounds, rest = divmod(count, len(values))
    return rounds * sum(values) + sum(values[:rest])
