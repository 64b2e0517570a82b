"""The server's own ACME client, against Pebble."""

import base64
import contextlib
import json
import os
import re
import signal
import ssl
import threading
import types

from ..harness import clients, sites
from ..harness.pebble import Pebble
from ..harness.process import proc
from ..harness.server import Endpoint, Server, listen_flags, pack
from ..harness.system import LOOPBACK, expect, free_port, output, programs, run
from ..harness.traffic import Traffic

NAMES = ("site.test", "www.site.test")
PAGE = b"home\n"
OBTAINED = "acme: obtained a certificate"
ORDERED = "Added order"


def one_command_gets_a_certificate_and_renews_it_under_load(_docs, folder):
    site = Site(folder)
    with Pebble(folder, site.plain.port, seconds=12) as pebble:
        with site.serve(pebble, "--acme-contact", "admin@site.test") as server, site.visitors() as traffic:
            first = site.await_certificate(server, 1)
            for name in NAMES:
                site.expect_trusted(name, pebble)
            clients.gtlsclient(site.quic, [("/index.html", PAGE)])
            expect(pebble.count("Attempting to validate w/ HTTP") >= len(NAMES), "a challenge was skipped")
            second = site.await_certificate(server, 2)
            expect(second != first, "the renewed certificate is not served")
            site.expect_trusted(NAMES[0], pebble)
            expiry = site.expiry()
        expect(not traffic.failures, f"{len(traffic.failures)} failures, such as {traffic.failures[:3]}")
        ends = output("openssl", "x509", "-noout", "-enddate", input=second.encode()).strip().split("=")[1]
        expect(expiry == ssl.cert_time_to_seconds(ends), f"the metrics give {expiry} for {ends}")
        modes = {path.name: path.stat().st_mode & 0o77 for path in site.state.rglob("*")}
        expect(len(modes) == 4 and not any(modes.values()), f"the state is {modes}")
        expect(pebble.count(ORDERED) == 2, f"{pebble.count(ORDERED)} orders for two certificates")
    return f"{traffic.requests.total():,} requests"


def without_bind_flags_it_takes_the_standard_ports(docs, folder):
    """In a network namespace of its own, which has those ports free and no authority."""
    if os.geteuid() != 0:
        return "skipped: only root can make a network namespace"
    command = [programs() / "kawipiko-server", "--archive", Site(folder).archive, "--domain", NAMES[0]]
    command += [
        "--acme",
        f"https://{LOOPBACK}:1/",
        "--acme-root",
        docs.certificate.public,
        "--acme-state",
        folder,
    ]
    with _Kawipiko(["unshare", "--net", *command], folder / "server.log", []) as server:
        inside = ("nsenter", "--net", "--target", server.pid)
        run(*inside, "ip", "link", "set", "lo", "up")
        curl = ("curl", "--disable", "-sS", "--location", "--insecure", "--connect-to", f"::{LOOPBACK}:")
        said = output(
            *inside, *curl, "--write-out", "%{url_effective} %header{alt-svc}", f"http://{NAMES[0]}/"
        )
        expect(said == f'{PAGE.decode()}https://{NAMES[0]}/ h3=":443"', f"curl got {said!r}")
    return None


def a_restart_or_an_upgrade_orders_nothing(_docs, folder):
    site = Site(folder)
    with Pebble(folder, site.plain.port) as pebble:
        with site.serve(pebble) as server:
            issued = site.await_certificate(server, 1)
            server.wait_until(lambda: site.schedule()["advice"]["serial"], "the request for advice")
            server.signal(signal.SIGUSR2)
            server.wait_until(lambda: "upgraded" in server.said(), "the upgrade")
            expect(site.presented() == issued, "the upgrade changed the certificate")
        before = site.schedule()
        with site.serve(pebble, names=reversed(NAMES)) as server:
            expect(site.presented() == issued, "the restart changed the certificate")
            # Every attempt is recorded before it begins, and the first would begin before this reload.
            server.signal(signal.SIGHUP)
            server.wait_until(lambda: "reloaded" in server.said(), "the reload")
        expect(site.schedule() == before and pebble.count(ORDERED) == 1, "there was another attempt")

        with site.serve(pebble, names=(*NAMES, "new.test")) as server:
            site.await_certificate(server, 1)
            site.expect_trusted("new.test", pebble)


def killing_the_client_at_any_step_loses_nothing(_docs, folder):
    """Each server's client is killed at another request, which Pebble has by then carried out."""
    port, steps, is_loaded = free_port(), range(1, 13), threading.Event()
    with Pebble(folder, port) as pebble, contextlib.ExitStack() as running:
        cases = [
            running.enter_context(_killed_at(step, folder / str(step), pebble, port, is_loaded))
            for step in steps
        ]
        loads = [running.enter_context(case.site.visitors()) for case in cases[2::4]]
        is_loaded.set()
        for case in cases:
            case.server.wait_until(lambda case=case: OBTAINED in case.server.said(), "a certificate", 60)
            expect(case.keys <= {case.site.file("account.key").read_text()}, "an account key was replaced")
            expect(not case.faults, f"the client is not confined: {case.faults}")
            expect(case.paths.count("finalize-order") == 1, f"not one certificate was issued: {case.paths}")
        killed = {case.paths[case.step - 1] for case in cases if "killed by SIGKILL" in case.server.said()}
        wanted = {"dir", "sign-me-up", "order-plz", "chalZ", "finalize-order", "certZ"}
        expect(wanted <= killed, f"it was never killed at {wanted - killed}")
    failures = [failure for load in loads for failure in load.failures]
    expect(not failures, f"{len(failures)} failures, such as {failures[:3]}")
    return f"killed at {len(killed)} steps, {sum(load.requests.total() for load in loads):,} requests"


def the_site_outlives_pebble_and_gets_its_certificate_from_the_next(_docs, folder):
    site = Site(folder)
    with Pebble(folder, site.plain.port) as pebble:
        doomed = pebble.process

        def die_before_issuing(path, _request, forward):
            if "finalize" in path and pebble.process is doomed:
                doomed.signal(signal.SIGKILL)
                doomed.child.wait()
            return forward()

        directory = pebble.relay(die_before_issuing)
        with site.serve(pebble, directory=directory) as server, site.visitors() as traffic:
            server.wait_until(lambda: "acme: cannot get a certificate" in server.said(), "the failure")
            key = site.file("account.key").read_text()
            expect(site.expiry() == 0, "the metrics claim a certificate")
            pebble.start()
            site.await_certificate(server, 1)
            site.expect_trusted(NAMES[0], pebble)
        expect(site.file("account.key").read_text() == key, "the account key was replaced")
        expect(not traffic.failures, f"{len(traffic.failures)} failures, such as {traffic.failures[:3]}")
    return f"{traffic.requests.total():,} requests"


def a_refusal_is_explained_and_retry_after_outlasts_restarts(_docs, folder):
    site, paths = Site(folder), []
    # Nothing listens where it validates.
    with Pebble(folder, free_port()) as pebble:

        def refuse_a_second_order(path, _request, forward):
            paths.append(path)
            if paths.count("/order-plz") < 2:
                return forward()
            problem = {"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too\nmany", "status": 429}
            headers = {"Content-Type": "application/problem+json", "Retry-After": "10000"}
            return 429, headers, json.dumps(problem).encode()

        directory = pebble.relay(refuse_a_second_order)
        with site.serve(pebble, directory=directory) as server:
            for words in (
                r"connection refused.*check that port 80 of \S*site.test",
                r"too\\nmany.*again in 3h",
            ):
                server.wait_until(lambda words=words: re.search(words, server.said()), words)
        asked = len(paths)
        for _ in range(3):
            with site.serve(pebble, directory=directory) as server:
                server.signal(signal.SIGHUP)
                server.wait_until(lambda server=server: "reloaded" in server.said(), "the reload")
                expect("trying again in 3h" in server.said(), f"the wait is forgotten:\n{server.said()}")
        expect(len(paths) == asked, f"the authority was asked again: {paths[asked:]}")


def renewal_information_brings_a_renewal_forward(_docs, folder):
    """Debian's Pebble has none, so a relay adds it: the first certificate is due, and the second is not."""
    site, asked, replaced = Site(folder), [], []
    with Pebble(folder, site.plain.port) as pebble:

        def advise(path, request, forward):
            if path.startswith("/advice/"):
                asked.append(path.removeprefix("/advice/"))
                year = 2000 if len(asked) == 1 else 2999
                window = {"start": f"{year}-01-01T00:00:00Z", "end": f"{year}-01-02T00:00:00Z"}
                return 200, {"Retry-After": "21600"}, json.dumps({"suggestedWindow": window}).encode()
            status, headers, body = forward()
            if path == "/dir":
                body = json.dumps(
                    json.loads(body) | {"renewalInfo": directory.replace("dir", "advice")}
                ).encode()
            elif path == "/order-plz" and (old := _payload(request).get("replaces")):
                replaced.append(old)
                body = json.dumps(json.loads(body) | {"replaces": old}).encode()
            return status, headers, body

        directory = pebble.relay(advise)
        with site.serve(pebble, directory=directory) as server:
            first = site.await_certificate(server, 1)
            site.await_certificate(server, 2)
            server.wait_until(lambda: len(asked) == 2, "a request for advice on the second certificate")
        expect(
            asked[0] == _identifier(first) and replaced == asked[:1], f"asked {asked}, replaced {replaced}"
        )
        expect(pebble.count(ORDERED) == 2, f"{pebble.count(ORDERED)} orders for two certificates")


class Site:
    """A page, the state of its certificate, and the ports on which it is served."""

    def __init__(self, folder):
        self.folder, self.state = folder, folder / "state"
        self.archive = pack(sites.write(folder / "site", {"index.html": PAGE}), folder / "site.cdb")
        self.plain, self.metrics = Endpoint("h1", free_port()), Endpoint("h1", free_port())
        self.secure = Endpoint("h2", free_port())
        self.quic = Endpoint("h3", self.secure.port)
        (folder / "empty").mkdir()

    def serve(self, pebble, *flags, names=NAMES, directory=None, plain=None):
        command = [programs() / "kawipiko-server", "--archive", self.archive, "--redirect-https", *flags]
        command += [word for name in names for word in ("--domain", name)]
        command += ["--acme", directory or pebble.directory, "--acme-state", self.state]
        command += ["--acme-root", pebble.certificate.public, "--sandbox"]
        command += ["--user", "nobody", "--chroot", self.folder / "empty"] * (os.geteuid() == 0)
        command += ["--bind", plain or self.plain.address, "--bind-metrics", self.metrics.address]
        command += [*listen_flags(self.secure), *listen_flags(self.quic)]
        return _Kawipiko(command, self.folder / "server.log", [self.secure])

    def visitors(self):
        anyone = types.SimpleNamespace(trust=ssl._create_unverified_context())

        def http1():
            with contextlib.closing(clients.connect(self.secure, anyone)) as connection:
                for _ in range(20):
                    connection.request("GET", "/")
                    expect(connection.getresponse().read() == PAGE, "a wrong page")
            return 20

        # h2load gives up at a GOAWAY where curl connects again.
        def http2():
            pages = output("curl", "--disable", "-sS", "--http2", "--insecure", self.secure.url("/?[1-20]"))
            expect(pages.encode() == PAGE * 20, f"wrong pages: {pages}")
            return 20

        return Traffic({"HTTP/1.1": http1, "HTTP/2": http2})

    def await_certificate(self, server, number):
        """Waits until the server has obtained so many and presents the last, and gives that."""
        server.wait_until(lambda: server.said().count(OBTAINED) >= number, f"certificate {number}")
        stored = self.file("certificate.pem").read_text().split()
        server.wait_until(
            lambda: (words := self.presented().split()) == stored[: len(words)], "its installation"
        )
        server.wait_until(
            lambda: sum("worker" in proc(pid, "cmdline") for pid in server.pids()) == 1, "a drain"
        )
        return self.presented()

    def presented(self):
        return ssl.get_server_certificate((LOOPBACK, self.secure.port))

    def expect_trusted(self, name, pebble):
        """Follows the redirect from plain HTTP, as a visitor would."""
        flags = [
            "--disable",
            "-sS",
            "--location",
            "--cacert",
            pebble.root(),
            "--write-out",
            "%{http_version}",
        ]
        said = output("curl", *flags, "--connect-to", f"::{LOOPBACK}:", f"http://{name}:{self.plain.port}/")
        expect(said.encode() == PAGE + b"2", f"curl got {said!r} from {name}")

    def expiry(self):
        metrics = clients.get(self.metrics, "/metrics")[1].decode()
        return int(re.search(r'expiry_time_seconds\{name="site.test",source="acme"\} (\d+)', metrics)[1])

    def file(self, name):
        return next(self.state.glob(f"*/{name}"))

    def schedule(self):
        return json.loads(self.file("schedule.json").read_text())


class _Kawipiko(Server):
    def is_ready(self):
        return "ready" in self.said()


@contextlib.contextmanager
def _killed_at(step, folder, pebble, port, is_loaded):
    case = types.SimpleNamespace(step=step, site=Site(folder), paths=[], keys=set(), faults=[], server=None)

    def kill(path, _request, forward):
        answer = forward()
        case.paths.append(path.split("/")[1])
        if len(case.paths) == step:
            is_loaded.wait(30)
            pids = case.server.pids()
            (client,) = (pid for pid in pids if proc(pid, "cmdline").startswith("kawipiko: acme client"))
            case.keys.add(case.site.file("account.key").read_text())
            case.faults += _freedoms(client, folder / "empty")
            os.kill(client, signal.SIGKILL)
        return answer

    name, directory = f"step{step}.test", pebble.relay(kill)
    plain = f"{pebble.resolve(name, step)}:{port}"
    with case.site.serve(pebble, names=[name], directory=directory, plain=plain) as case.server:
        yield case


def _freedoms(pid, root):
    status = proc(pid, "status")
    freedoms = {"no seccomp": "Seccomp:\t2" not in status, "root": "Uid:\t0" in status}
    freedoms["no chroot"] = os.geteuid() == 0 and os.readlink(f"/proc/{pid}/root") != str(root)
    return [name for name, is_free in freedoms.items() if is_free]


def _payload(request):
    return json.loads(base64.urlsafe_b64decode(json.loads(request)["payload"] + "=="))


def _identifier(certificate):
    """As RFC 9773 makes it, from what OpenSSL reads in the certificate."""
    said = output(
        "openssl", "x509", "-noout", "-serial", "-ext", "authorityKeyIdentifier", input=certificate.encode()
    )
    serial = int(re.search(r"serial=(\w+)", said)[1], 16)
    key = bytes.fromhex(re.search(r"(\w\w:){19}\w\w", said)[0].replace(":", ""))
    parts = (key, serial.to_bytes(serial.bit_length() // 8 + 1))
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)


CHECKS = (
    one_command_gets_a_certificate_and_renews_it_under_load,
    without_bind_flags_it_takes_the_standard_ports,
    a_restart_or_an_upgrade_orders_nothing,
    killing_the_client_at_any_step_loses_nothing,
    the_site_outlives_pebble_and_gets_its_certificate_from_the_next,
    a_refusal_is_explained_and_retry_after_outlasts_restarts,
    renewal_information_brings_a_renewal_forward,
)
PACKAGES = ("pebble", "curl", "ngtcp2-client", "iproute2")
