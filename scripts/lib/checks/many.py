"""A folder of sites, with their certificates from Pebble and their log read by GoAccess."""

import json
import os
import shutil
import signal
import socket
import ssl

from ..harness import clients, sites
from ..harness.pebble import Pebble
from ..harness.process import proc
from ..harness.server import Certificate, Endpoint, Server, listen_flags, pack
from ..harness.system import LOOPBACK, expect, free_port, output, programs, run
from .acme import OBTAINED, ORDERED

SITES = 200
FAILED = "acme: cannot get a certificate for"


def two_hundred_sites_get_their_certificates_while_five_names_fail(_docs, folder):
    host, names = Host(folder), [f"site{number}.test" for number in range(SITES)]
    # The last is one that the authority will not even consider.
    failing = ["www.site0.test", "www.site1.test", "lapsed1.test", "lapsed2.test", "xn--a.blocked.test"]
    with Pebble(folder, host.plain.port, blocked=failing[-1:]) as pebble:
        for name in failing[:-1]:
            pebble.resolve(name, 2)
        host.add(*names[: SITES // 2], *failing[2:4], "*.wild.test")
        with host.serve(pebble) as server:
            workers = host.workers(server)
            host.add(*names[SITES // 2 :])
            links = {failing[0]: names[0], failing[1]: names[1], failing[4]: names[2], "www.test": names[3]}
            host.link(links)
            server.wait_until(lambda: host.ready() == SITES - 3, "the certificates", 300)
            server.wait_until(
                lambda: all(f"{FAILED} {it}" in server.said() for it in failing), "the failures"
            )
            root = pebble.root()
            server.wait_until(lambda: all(host.names(it, root) for it in names), "all to be presented", 60)
            expect(host.names("www.test", root) == {names[3], "www.test"}, "a link has another certificate")
            expect(host.names(names[0], root) == {names[0]}, "a failing name was not left out")
            expect(not host.names("stranger.test", root), "a client's request has brought a certificate")
            expect(host.workers(server) == workers, "there was a reload")
            expect("wild.test" not in pebble.process.said(), "a wildcard was ordered")

        issued = pebble.count("Issued certificate")
        with host.serve(pebble) as server:
            expect(all(host.names(name, root) for name in names), "the restart has lost a certificate")
            # Once its name leads here, a reload gets it at once.
            pebble.forget("lapsed1.test")
            server.signal(signal.SIGHUP)
            server.wait_until(lambda: host.names("lapsed1.test", root), "the mended name's certificate")
            expect(pebble.count("Issued certificate") == issued + 1, "the restart has ordered a certificate")
    return f"{pebble.count(ORDERED)} orders"


def a_lapsed_name_delays_no_renewal_and_keeps_its_last_certificate(_docs, folder):
    host = Host(folder)
    host.add("a.test", "b.test")
    host.link({"www.a.test": "a.test"})
    domains = ("--domain", "c.test", "--domain", "old.test")
    with Pebble(folder, host.plain.port, seconds=24) as pebble, host.serve(pebble, *domains) as server:
        server.wait_until(lambda: server.said().count(OBTAINED) == 3, "the first certificates")
        root, before = pebble.root(), len(server.said())
        for name in ("www.a.test", "old.test"):
            pebble.resolve(name, 2)

        def are_renewed():
            names = ("a.test", "b.test", "c.test")
            expect(all(host.names(name, root) for name in names), "a certificate has expired")
            return all(f"{OBTAINED} for {name}, valid" in server.said()[before:] for name in names)

        server.wait_until(are_renewed, "the renewals")
        expect(host.names("www.a.test", root), "the lapsed name has lost a certificate that is still good")


def names_that_a_file_covers_order_nothing(_docs, folder):
    host = Host(folder)
    (folder / "files").mkdir()
    wildcard = Certificate(folder / "files", names=["*.preview.test"])
    host.add("pr1.preview.test", "a.test")
    with Pebble(folder, host.plain.port) as pebble, host.serve(pebble, *wildcard.flags()) as server:
        server.wait_until(lambda: OBTAINED in server.said(), "the certificate")
        expect("*.preview.test" in host.names("pr1.preview.test", wildcard.public), "the file does not serve")
        expect(host.names("a.test", pebble.root()) == {"a.test"}, "the other site has no certificate")
        expect(pebble.count(ORDERED) == 1, f"{pebble.count(ORDERED)} orders")


def a_name_that_moves_from_domain_to_a_site_keeps_its_certificate(_docs, folder):
    host = Host(folder)
    with Pebble(folder, host.plain.port) as pebble:
        with host.serve(pebble, "--domain", "a.test") as server:
            server.wait_until(lambda: OBTAINED in server.said(), "the certificate")
        pebble.resolve("a.test", 2)
        host.add("a.test", "a_b.test")
        with host.serve(pebble) as server:
            expect(host.names("a.test", pebble.root()) == {"a.test"}, "the certificate was dropped")
            server.wait_until(lambda: "a_b.test gets no certificate" in server.said(), "a warning")


def one_404_for_an_order_or_its_certificate_costs_no_second_order(_docs, folder):
    host, missed = Host(folder), set()
    host.add("a.test")

    def miss_once(path, _request, forward):
        kind = path.split("/")[1]
        if kind in ("my-order", "certZ") and kind not in missed:
            missed.add(kind)
            problem = {"type": "urn:ietf:params:acme:error:malformed", "detail": "not found", "status": 404}
            return 404, {"Content-Type": "application/problem+json"}, json.dumps(problem).encode()
        return forward()

    with Pebble(folder, host.plain.port) as pebble:
        # The root lies in a folder of its own, beside the system's bundle.
        (folder / "roots").mkdir()
        shutil.copy(pebble.certificate.public, folder / "roots")
        variables = os.environ | {"SSL_CERT_DIR": str(folder / "roots")}
        with host.serve(None, "--acme", pebble.relay(miss_once), env=variables) as server:
            server.wait_until(lambda: OBTAINED in server.said(), "the certificate")
        expect(len(missed) == 2 and pebble.count(ORDERED) == 1, f"{pebble.count(ORDERED)} orders, {missed}")


def goaccess_and_promtool_read_what_is_said_of_each_site(_docs, folder):
    host, log, asked = Host(folder), folder / "access.log", {"a.test": 3, "b.test": 5}
    host.add(*asked)
    with host.serve(None, "--access-log", log, "--access-log-format", "vhost") as server:
        for name, count in asked.items():
            output("curl", "--disable", "-sS", "-H", f"Host: {name}", host.plain.url(f"/?[1-{count}]"))
        server.wait_until(lambda: log.read_text().count("\n") == 8, "the log")
        run("promtool", "check", "metrics", input=clients.get(host.metrics, "/metrics")[1])
    report = json.loads(output("goaccess", log, "--no-global-config", "--log-format=VCOMBINED", "-o", "json"))
    counted = {row["data"]: row["hits"]["count"] for row in report["vhosts"]["data"]}
    expect(counted == asked and report["general"]["failed_requests"] == 0, f"GoAccess counts {counted}")


class Host:
    """A folder of sites, and the ports on which they are served."""

    def __init__(self, folder):
        self.folder, self.sites = folder, folder / "sites"
        self.archive = pack(sites.write(folder / "site", {"index.html": b"home"}), folder / "site.cdb")
        self.plain, self.secure, self.metrics = (Endpoint(it, free_port()) for it in ("h1", "h2", "h1"))
        self.sites.mkdir()
        (folder / "empty").mkdir()

    def add(self, *names):
        for name in names:
            os.replace(shutil.copy(self.archive, self.sites / ".next"), self.sites / f"{name}.cdb")

    def link(self, links):
        for name, site in links.items():
            (self.sites / f"{name}.cdb").symlink_to(f"{site}.cdb")

    def serve(self, pebble, *flags, **options):
        command = [
            programs() / "kawipiko-server",
            "--sites",
            self.sites,
            "--processes",
            2,
            "--sandbox",
            *flags,
        ]
        command += ["--acme", pebble.directory, "--acme-root", pebble.certificate.public] if pebble else []
        command += ["--acme-state", self.folder / "state"] * ("--acme" in command)
        command += ["--user", "nobody", "--chroot", self.folder / "empty"] * (os.geteuid() == 0)
        command += [
            *listen_flags(self.plain),
            *listen_flags(self.secure),
            "--bind-metrics",
            self.metrics.address,
        ]
        server = Server(command, self.folder / "server.log", [self.secure], **options)
        server.wait_until(lambda: "ready" in server.said(), "being ready")
        return server

    def workers(self, server):
        return {pid for pid in server.children() if ": worker" in proc(pid, "cmdline")}

    def ready(self):
        """How many sites have a certificate for all their names."""
        lines = clients.get(self.metrics, "/metrics")[1].decode().splitlines()
        return sum('source="acme"' in line and not line.endswith(" 0") for line in lines)

    def names(self, name, root):
        """Those in the certificate for `name`, or none if that does not verify."""
        with socket.create_connection((LOOPBACK, self.secure.port), timeout=30) as link:
            try:
                with ssl.create_default_context(cafile=root).wrap_socket(link, server_hostname=name) as tls:
                    return {value for _, value in tls.getpeercert()["subjectAltName"]}
            except ssl.SSLCertVerificationError:
                return set()


CHECKS = (
    names_that_a_file_covers_order_nothing,
    a_name_that_moves_from_domain_to_a_site_keeps_its_certificate,
    one_404_for_an_order_or_its_certificate_costs_no_second_order,
    goaccess_and_promtool_read_what_is_said_of_each_site,
)
SLOW_CHECKS = (
    a_lapsed_name_delays_no_renewal_and_keeps_its_last_certificate,
    two_hundred_sites_get_their_certificates_while_five_names_fail,
)
PACKAGES = ("pebble", "curl", "goaccess", "prometheus")
