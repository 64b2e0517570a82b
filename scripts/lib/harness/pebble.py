"""Pebble, a certificate authority for tests, on loopback. Its resolver gives loopback addresses alone."""

import contextlib
import http.client
import http.server
import json
import os
import ssl
import threading
import urllib.request

from .server import Certificate, Endpoint, Server
from .system import LOOPBACK, free_port

# Left to itself, it sleeps, refuses nonces and skips challenges at random.
PREDICTABLE = {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0", "PEBBLE_AUTHZREUSE": "0"}


class Pebble(contextlib.ExitStack):
    """It validates at `challenge_port`, and issues certificates for `seconds`, but none for `blocked`."""

    def __init__(self, folder, challenge_port, seconds=90 * 86400, blocked=()):
        super().__init__()
        self.folder = folder / "pebble"
        self.folder.mkdir()
        # That of its own HTTPS.
        self.certificate = Certificate(self.folder, "basicConstraints=critical,CA:FALSE")
        self.api, self.management = Endpoint("tls", free_port()), Endpoint("tls", free_port())
        self.directory = f"https://localhost:{self.api.port}/dir"
        # The harness knows a UDP port by the protocol h3.
        self.dns, self.zone = Endpoint("h3", free_port()), Endpoint("h1", free_port())

        settings = {"listenAddress": self.api.address, "managementListenAddress": self.management.address}
        settings |= {"certificate": str(self.certificate.public), "privateKey": str(self.certificate.private)}
        settings |= {
            "httpPort": challenge_port,
            "certificateValidityPeriod": seconds,
            "domainBlocklist": blocked,
        }
        (self.folder / "settings.json").write_text(json.dumps({"pebble": settings}))

    def __enter__(self):
        resolver = ["pebble-challtestsrv", "-dns01", self.dns.address, "-management", self.zone.address]
        resolver += [f"-defaultIPv4={LOOPBACK}", "-defaultIPv6=", "-http01=", "-https01=", "-tlsalpn01="]
        with contextlib.ExitStack() as failure:
            failure.push(self)
            self.enter_context(Server(resolver, self.folder / "resolver.log", [self.dns, self.zone]))
            self.start()
            failure.pop_all()
        return self

    def start(self):
        """Each start forgets all accounts and orders, and makes a new root."""
        command = ["pebble", "-config", self.folder / "settings.json", "-dnsserver", self.dns.address]
        endpoints, log = [self.api, self.management], self.folder / "pebble.log"
        self.process = self.enter_context(Server(command, log, endpoints, env=os.environ | PREDICTABLE))

    def root(self):
        """The file with which to verify what it issues."""
        with urllib.request.urlopen(self.management.url("/roots/0"), context=self.certificate.trust) as root:
            (self.folder / "root.pem").write_bytes(root.read())
        return self.folder / "root.pem"

    def resolve(self, name, last_byte):
        address = f"127.0.0.{last_byte}"
        record = json.dumps({"host": name, "addresses": [address]}).encode()
        urllib.request.urlopen(self.zone.url("/add-a"), record).close()
        return address

    def forget(self, name: str) -> None:
        """Undoes `resolve`."""
        urllib.request.urlopen(self.zone.url("/clear-a"), json.dumps({"host": name}).encode()).close()

    def count(self, text):
        return self.process.said().count(text)

    def relay(self, interfere):
        """Starts a relay in front of it, and gives the relay's directory.

        `interfere(path, request, forward)` gives the status, headers and body, as `forward()` does.
        """
        relay = self.enter_context(http.server.ThreadingHTTPServer((LOOPBACK, 0), _Relay))
        relay.pebble, relay.interfere = self, interfere
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self.certificate.public, self.certificate.private)
        relay.socket = tls.wrap_socket(relay.socket, server_side=True)
        threading.Thread(target=relay.serve_forever, args=[0.02], daemon=True).start()
        self.callback(relay.shutdown)
        return f"https://localhost:{relay.server_port}/dir"


class _Relay(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        pebble, request = self.server.pebble, self.rfile.read(int(self.headers.get("Content-Length", 0)))

        def forward():
            # Pebble makes its URLs from the Host header, so they all lead back here.
            link = http.client.HTTPSConnection(LOOPBACK, pebble.api.port, context=pebble.certificate.trust)
            with contextlib.closing(link):
                link.request(self.command, self.path, request, dict(self.headers))
                response = link.getresponse()
                return response.status, dict(response.headers), response.read()

        # Either side may have been killed.
        with contextlib.suppress(OSError):
            status, headers, body = self.server.interfere(self.path, request, forward)
            self.send_response_only(status)
            for name, value in (headers | {"Content-Length": len(body)}).items():
                if name != "Transfer-Encoding":
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_HEAD = do_POST

    def log_message(self, *_):
        pass
