"""Servers on loopback, ours among them, with the archives and certificates that they need."""

import os
import re
import shutil
import signal
import ssl
from collections.abc import Sequence
from pathlib import Path

from .process import Process, proc
from .system import LOOPBACK, free_port, programs, run

# Plain HTTP/1.1, HTTP/1.1 over TLS, HTTP/2 over TLS, and HTTP/3.
PROTOCOLS = ("h1", "tls", "h2", "h3")


class Endpoint:
    """Where to ask, and in which protocol."""

    def __init__(self, protocol, port, host=LOOPBACK):
        self.protocol, self.host, self.port = protocol, host, port
        self.address = f"{host}:{port}"

    def url(self, path="/"):
        return f"{'http' if self.protocol == 'h1' else 'https'}://{self.address}{path}"

    def is_bound(self):
        return self.waiting() is not None

    def waiting(self):
        """How many connections (for UDP, bytes) the server has yet to take, or None if nothing listens.

        It asks the kernel's socket table, since a UDP port cannot be probed by connecting.
        """
        table, state = ("udp", "07") if self.protocol == "h3" else ("tcp", "0A")
        listener = re.compile(rf":{self.port:04X} 00000000:0000 {state} \w+:(\w+)")
        with open(f"/proc/net/{table}") as sockets:
            return next((int(found[1], 16) for found in map(listener.search, sockets) if found), None)


class Server(Process):
    """A process that is listening on all its endpoints by the time it has been made."""

    def __init__(self, command, log, endpoints, **options):
        super().__init__(command, log, **options)
        try:
            for endpoint in endpoints:
                self.wait_until(endpoint.is_bound, f"listening on {endpoint.address}")
            self.wait_until(self.is_ready, "being ready")
        except BaseException:
            self.__exit__()
            raise

    def is_ready(self):
        return True


class Kawipiko(Server):
    """Our server on every protocol. `server["h2"]` is an endpoint."""

    def __init__(self, archive, certificate, *flags, program=None, content="--archive", **options):
        plain, secure = free_port(), free_port()
        self.archive = archive
        self.endpoints = {name: Endpoint(name, plain if name == "h1" else secure) for name in PROTOCOLS}
        command = [program or programs() / "kawipiko-server", content, archive, *flags]
        for protocol in ("h1", "tls", "h3"):
            command += listen_flags(self[protocol])
        log = archive.with_name(f"server-{plain}.log")
        super().__init__(command + certificate.flags(), log, self.endpoints.values(), **options)

    def __getitem__(self, protocol):
        return self.endpoints[protocol]

    def is_ready(self):
        return "ready" in self.said()

    def workers(self):
        return [pid for pid in self.pids() if proc(pid, "cmdline").startswith("kawipiko: worker")]

    def deploy(self, archive):
        """Replaces the archive being served by rename, and asks for a reload."""
        arriving = self.archive.with_suffix(".new")
        shutil.copyfile(archive, arriving)
        os.replace(arriving, self.archive)
        self.signal(signal.SIGHUP)


class Certificate:
    """A self-signed P-256 certificate for the loopback address."""

    def __init__(self, folder: Path, *extensions: str, names: Sequence[str] = ()):
        self.public = folder / "certificate.pem"
        self.private = folder / "key.pem"
        hosts = ",".join(f"DNS:{name}" for name in ("localhost", *names))
        run(
            *("openssl", "req", "-x509", "-nodes", "-days", "7"),
            *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
            *("-subj", "/CN=localhost", "-addext", f"subjectAltName={hosts},IP:{LOOPBACK}"),
            *(word for extension in extensions for word in ("-addext", extension)),
            *("-out", self.public, "-keyout", self.private),
        )
        self.trust = ssl.create_default_context(cafile=self.public)

    def flags(self):
        return ["--tls-public", self.public, "--tls-private", self.private]


def listen_flags(endpoint):
    flag = {"h1": "--bind", "tls": "--bind-tls", "h2": "--bind-tls", "h3": "--bind-quic"}
    return [flag[endpoint.protocol], endpoint.address]


def pack_command(sources, archive, *flags):
    return [programs() / "kawipiko-archiver", "--sources", sources, "--archive", archive, *flags]


def pack(sources, archive, *flags):
    run(*pack_command(sources, archive, *flags))
    return archive
