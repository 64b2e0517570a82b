"""The soak run's clients. Every body must be whole and from one release; either of the two will do."""

import collections
import contextlib
import gzip
import http.client
import random
import time

from ..harness import clients
from ..harness.system import Failure, expect, run, scratch

# From nothing to many socket buffers, so that every way of sending a body is used.
SIZES = (0, 13, 700, 5_000, 20_000, 70_000, 300_000, 3_000_000)


def release(seed):
    """Maps names to contents. Releases have the same names and sizes, and no two bodies alike."""
    draw = random.Random(seed).randbytes
    binary = {f"{size}.bin": draw(size) for size in SIZES}
    return binary | {f"{size}.txt": draw(size // 2).hex().encode() for size in SIZES}


RELEASES = (release(1), release(2))


class Broken(Failure):
    """A connection that ended early, having carried no wrong byte. It has no port if it was HTTP/3."""

    def __init__(self, what, port, opened):
        super().__init__(f"{what} (from port {port})" if port else what)
        self.port, self.opened, self.ended = port, opened, time.monotonic()


class Visitors:
    def __init__(self, server, certificate):
        self.server, self.certificate = server, certificate
        self.retried = collections.Counter()

    def clients(self):
        return {
            "HTTP/1.1": lambda: self.http1("h1", 100),
            "HTTP/1.1, a connection a request": lambda: self.http1("h1", 1),
            "HTTP/1.1 over TLS": lambda: self.http1("tls", 50),
            "HTTP/2": self.http2,
            "HTTP/3": self.http3,
        }

    def http1(self, protocol, requests):
        opened, port = time.monotonic(), None
        with contextlib.closing(clients.connect(self.server[protocol], self.certificate)) as connection:
            try:
                for name in some_names(requests):
                    if connection.sock is None:
                        # The handshake is apart from connecting, so that the port is known if it fails.
                        http.client.HTTPConnection.connect(connection)
                        port = connection.sock.getsockname()[1]
                        if protocol == "tls":
                            connection.sock = self.certificate.trust.wrap_socket(
                                connection.sock, server_hostname="localhost"
                            )
                    random.choice((whole, whole, compressed, part, unchanged, missing))(connection, name)
            except (OSError, http.client.IncompleteRead) as error:
                raise Broken(repr(error), port, opened) from None
        return requests

    def http2(self):
        opened, names = time.monotonic(), some_names(40)
        with scratch() as folder:
            targets = [
                word
                for at, name in enumerate(names)
                for word in ("-o", at, self.server["h2"].url(f"/{name}"))
            ]
            done = run(
                *(
                    "curl",
                    "--disable",
                    "--silent",
                    "--http2",
                    "--parallel",
                    "--parallel-max",
                    8,
                    "--max-time",
                    60,
                ),
                *("--cacert", self.certificate.public, *targets, "--write-out"),
                "%{urlnum} %{exitcode} %{http_code} %{http_version} %{local_port} "
                "after %{time_total} s: %{errormsg}\n",
                status=None,
                cwd=folder,
            )
            reports, broken = done.stdout.decode().splitlines(), None
            expect(len(reports) == len(names), f"curl gave up with exit code {done.returncode}")
            for report in reports:
                at, code, status, version, port, message = report.split(" ", 5)
                body = (folder / at).read_bytes() if (folder / at).exists() else b""
                if code == "0":
                    expect(
                        (status, version) == ("200", "2") and body in bodies(names[int(at)]),
                        f"wrong: {report}",
                    )
                else:
                    expect_a_beginning(names[int(at)], body)
                    broken = Broken(f"curl: {message}", int(port), opened)
        if broken:
            raise broken
        return len(names)

    def http3(self):
        opened, names = time.monotonic(), some_names(20)
        left = names
        while True:
            received, said = clients.gtlsclient_download(
                self.server["h3"], [f"/{name}" for name in left], "--timeout=5s"
            )
            unfinished = [(name, body) for name, body in zip(left, received) if body not in bodies(name)]
            if not unfinished:
                return len(names)
            for name, body in unfinished:
                expect_a_beginning(name, body or b"")
            # A request that GOAWAY kept from being sent is not lost, but gtlsclient leaves the retry to us.
            if (
                "ERR_CONN_CLOSING" not in said
                or any(body for _, body in unfinished)
                or time.monotonic() > opened + 30
            ):
                raise Broken(
                    f"gtlsclient left {len(unfinished)} of {len(left)} unfinished: {said}", None, opened
                )
            left = [name for name, _ in unfinished]
            self.retried["HTTP/3"] += len(left)


def whole(connection, name):
    expect(ask(connection, 200, name)[1] in bodies(name), f"{name}: a wrong body")


def compressed(connection, name):
    response, body = ask(connection, 200, name, {"Accept-Encoding": "gzip"})
    decoded = gzip.decompress(body) if response.getheader("Content-Encoding") == "gzip" else body
    expect(decoded in bodies(name), f"{name}: a wrong body in gzip")


def part(connection, name):
    length = len(bodies(name)[0])
    first = random.randrange(length + 1)
    last = first + random.randrange(100_000)
    _, body = ask(connection, 206 if first < length else 416, name, {"Range": f"bytes={first}-{last}"})
    expect(
        first == length or body in [each[first : last + 1] for each in bodies(name)], f"{name}: a wrong range"
    )


def unchanged(connection, name):
    ask(connection, 304, name, {"If-None-Match": "*"})


def missing(connection, name):
    ask(connection, 404, f"no/{name}")


def ask(connection, status, name, headers=None):
    connection.request("GET", f"/{name}", headers={"X-Forwarded-For": "192.0.2.1"} | (headers or {}))
    response = connection.getresponse()
    expect(response.status == status, f"{name} with {headers}: status {response.status}, not {status}")
    return response, response.read()


def some_names(count):
    """Mostly small files, as on a real site."""
    return random.choices(
        list(RELEASES[0]), [1 / (len(body) + 50_000) for body in RELEASES[0].values()], k=count
    )


def bodies(name):
    return [files[name] for files in RELEASES]


def expect_a_beginning(name, received):
    expect(any(body.startswith(received) for body in bodies(name)), f"{name}: a wrong byte")
