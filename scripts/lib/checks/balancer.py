"""Three servers behind the shipped HAProxy configuration, deployed to as docs/deployment.md describes."""

import contextlib
import json
import os
import re
import signal

from ..harness import clients, sites, sshd
from ..harness.server import Endpoint, Kawipiko, Server, pack
from ..harness.sshd import Sshd
from ..harness.system import LOOPBACK, SCRIPTS, expect, free_port, output, run, wait_until
from ..harness.traffic import Traffic

DEPLOYS = 20
PAGES = [b"this is release %02d\n" % number * 100 for number in range(DEPLOYS + 2)]
RELEASE = "/__/kawipiko/release"
CLIENT = "127.0.0.9"


def haproxy_loses_nothing_to_deploys_a_rollback_or_a_stop(docs, folder):
    with contextlib.ExitStack() as running:
        ssh = running.enter_context(Sshd(folder / "ssh", {"key": ""}))
        folders = [ssh.make_folder(name) for name in "abc"]
        hosts = [running.enter_context(sshd.serve(it, docs.certificate, "--processes", 2)) for it in folders]

        def change(*words, serving, status=0):
            run(*ssh.command("key", *words, LOOPBACK, "--to", *map(ssh.target, folders)), status=status)
            pages = {clients.get(host["h1"], "/")[1] for host in hosts}
            digests = {json.loads(clients.get(host["h1"], RELEASE)[1])["digest"] for host in hosts}
            expect(pages == {PAGES[serving]} and len(digests) == 1, f"the hosts differ on release {serving}")

        def checkout(release):
            return sites.write(folder / f"checkout-{release}", {"index.html": PAGES[release]})

        change("deploy", checkout(0), serving=0)
        front = Endpoint("tls", free_port())
        running.enter_context(_haproxy(folder, front, hosts, docs.certificate))
        traffic = running.enter_context(Traffic(_visitors(front, docs.certificate)))

        def let_traffic_flow():
            before = traffic.requests.copy()
            wait_until(lambda: traffic.failures or len(traffic.requests - before) == len(before), "traffic")

        for release in range(1, DEPLOYS + 1):
            let_traffic_flow()
            change("deploy", checkout(release), serving=release)
        store = folders[2] / f".kawipiko/sites/{LOOPBACK}/sources"
        store.chmod(0o555)
        change("deploy", checkout(DEPLOYS + 1), serving=DEPLOYS, status=1)
        store.chmod(0o755)
        change("rollback", serving=DEPLOYS - 1)

        hosts[0].signal(signal.SIGTERM)
        hosts[0].finish()
        wait_until(lambda: "hosts/a is DOWN" in (folder / "haproxy.log").read_text(), "HAProxy to notice")
        let_traffic_flow()
        clients.curl(front, {f"/?{number}": PAGES[DEPLOYS - 1] for number in range(6)}, docs.certificate)

    expect(not traffic.failures, f"{len(traffic.failures)} failures, such as {traffic.failures[:3]}")
    return f"{traffic.requests.total():,} requests"


def behind_haproxy_the_log_has_the_client_and_nothing_loops(docs, folder):
    archive = pack(sites.write(folder / "site", {"index.html": b"home"}), folder / "site.cdb")
    # The server is to do the redirecting.
    redirect = {r"\thttp-request redirect .*\n": ""}
    no_headers = redirect | {r"\thttp-request (set|del)-header .*\n": ""}
    # Version 1 shows TLS by the client's port alone, which a check cannot count on being able to bind.
    as_443 = {r"\tdefault_backend": "\thttp-request set-dst-port int(443) if { ssl_fc }\n\tdefault_backend"}
    ways = {
        "headers": (redirect, []),
        "unix": (
            redirect | {r"(server \w) \S+": rf"\1 {folder}/socket"},
            ["--bind", f"unix:{folder}/socket"],
        ),
        "v1": (no_headers | as_443 | {"rise 2": "rise 2 send-proxy"}, ["--proxy-protocol"]),
        "v2": (no_headers | {"rise 2": "rise 2 send-proxy-v2-ssl"}, ["--proxy-protocol"]),
    }
    for way, (edits, flags) in ways.items():
        log, front, plain = folder / f"{way}.log", Endpoint("tls", free_port()), Endpoint("h1", free_port())
        flags += ["--trusted-proxy", LOOPBACK] * (way != "unix")
        flags += ["--redirect-https", "--access-log", log, "--access-log-format", "json"]
        with (
            Kawipiko(archive, docs.certificate, *flags) as host,
            _haproxy(folder, front, [host] * 3, docs.certificate, plain, edits),
        ):
            _expect_one_redirect(plain, front, docs.certificate, log)
            expect("DOWN" not in (folder / "haproxy.log").read_text(), f"{way}: a health check failed")


def haproxy_can_leave_tls_to_the_server(docs, folder):
    archive = pack(sites.write(folder / "site", {"index.html": b"home"}), folder / "site.cdb")
    for version in ("send-proxy", "send-proxy-v2"):
        log, front, plain = (
            folder / f"{version}.log",
            Endpoint("tls", free_port()),
            Endpoint("h1", free_port()),
        )
        flags = ["--trusted-proxy", LOOPBACK, "--proxy-protocol", "--redirect-https"]
        with Kawipiko(
            archive, docs.certificate, *flags, "--access-log", log, "--access-log-format=json"
        ) as host:
            lines = [
                "defaults",
                "mode tcp",
                *(f"timeout {kind} 30s" for kind in ("connect", "client", "server")),
            ]
            for endpoint in (plain, front):
                lines += [f"listen {endpoint.protocol}", f"bind {endpoint.address}"]
                lines += [f"server a {host[endpoint.protocol].address} {version}"]
            with _run_haproxy(folder, "\n".join(lines) + "\n", [plain, front]):
                _expect_one_redirect(plain, front, docs.certificate, log)


def _expect_one_redirect(plain, secure, certificate, log):
    """A client at another address, which lies about itself, goes from port 80 to port 443."""
    lies = ("X-Forwarded-For: 198.51.100.1", "Forwarded: for=198.51.100.1;proto=https")
    lies += ("X-Forwarded-Proto: https", "X-Forwarded-Prefix: /forged")
    said = output(
        *("curl", "--disable", "-sS", "--location", "--max-redirs", 3, "--cacert", certificate.public),
        *("--connect-to", f":80:{plain.address}", "--connect-to", f":443:{secure.address}"),
        *("--interface", CLIENT, *(word for lie in lies for word in ("--header", lie))),
        *("--write-out", " %{num_redirects} %{url_effective}", "http://localhost/?visit"),
    )
    expect(said == "home 1 https://localhost/?visit", f"{log.stem}: curl ended with {said!r}")
    wait_until(lambda: log.read_text().count("?visit") == 2, "the log")
    lines = [json.loads(line) for line in log.read_text().splitlines() if "?visit" in line]
    seen = [(line["client"], line["scheme"], line["status"]) for line in lines]
    expect(seen == [(CLIENT, "http", 301), (CLIENT, "https", 200)], f"{log.stem}: the log has {seen}")


def _haproxy(folder, front, hosts, certificate, plain=None, edits=None):
    bundle = folder / "site.pem"
    bundle.write_text(certificate.public.read_text() + certificate.private.read_text())
    backends = (host["h1"].address for host in hosts)
    text = re.sub(r"192\.0\.2\.\d:8080", lambda _: next(backends), (SCRIPTS / "haproxy.cfg").read_text())
    text = text.replace("bind :80", f"bind {LOOPBACK}:{plain.port if plain else free_port()}").replace(
        "bind :443", f"bind {front.address}"
    )
    text = text.replace("/etc/haproxy/site.pem", str(bundle))
    if os.geteuid() != 0:
        text = re.sub(r"\t(user|group) .*\n", "", text)
    addresses = re.findall(r"^\t(?:bind|server \w+) (\S*):", text, re.MULTILINE)
    expect(set(addresses) == {LOOPBACK}, f"haproxy.cfg names addresses that were not replaced: {addresses}")
    for pattern, replacement in (edits or {}).items():
        text, count = re.subn(pattern, replacement, text)
        expect(count, f"haproxy.cfg has nothing like {pattern}")
    return _run_haproxy(folder, text, [front])


def _run_haproxy(folder, text, endpoints):
    (folder / "haproxy.cfg").write_text(text)
    return Server(["haproxy", "-db", "-f", folder / "haproxy.cfg"], folder / "haproxy.log", endpoints)


def _visitors(front, certificate):
    def browse(requests):
        with contextlib.closing(clients.connect(front, certificate)) as connection:
            for _ in range(requests):
                connection.request("GET", "/")
                response = connection.getresponse()
                expect(response.read() in PAGES, f"a wrong page, with status {response.status}")
        return requests

    return {
        "keep-alive": lambda: browse(200),
        "a connection a request": lambda: browse(1),
        "HTTP/2": lambda: clients.h2load(Endpoint("h2", front.port), ["/"], [len(PAGES[0])], 2000, 4, 8),
    }


CHECKS = (
    behind_haproxy_the_log_has_the_client_and_nothing_loops,
    haproxy_can_leave_tls_to_the_server,
)
SLOW_CHECKS = (haproxy_loses_nothing_to_deploys_a_rollback_or_a_stop,)
PACKAGES = (*sshd.PACKAGES, "haproxy", "curl", "nghttp2-client")
