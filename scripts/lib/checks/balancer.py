"""Three servers behind the shipped HAProxy configuration, deployed to as docs/deployment.md describes."""

import contextlib
import os
import re
import signal

from ..harness import clients, sites
from ..harness.server import Endpoint, Kawipiko, Server, pack
from ..harness.system import LOOPBACK, SCRIPTS, expect, free_port, run, wait_until
from ..harness.traffic import Traffic

RELEASES = {"old": b"the old release\n" * 100, "new": b"the new release\n" * 100}


def haproxy_loses_nothing_to_a_deploy_a_rollback_or_a_stop(docs, folder):
    for release, page in RELEASES.items():
        pack(sites.write(folder / release, {"index.html": page}), folder / f"{release}.cdb")
    with contextlib.ExitStack() as running:
        hosts = []
        for name in "abc":
            archive = _switch(folder / name, folder / "old.cdb")
            hosts.append(running.enter_context(Kawipiko(archive, docs.certificate, "--processes", 2)))
        front = Endpoint("tls", free_port())
        running.enter_context(_haproxy(folder, front, hosts, docs.certificate))
        traffic = running.enter_context(Traffic(_visitors(front, docs.certificate)))

        def let_traffic_flow():
            before = traffic.requests.copy()
            wait_until(lambda: traffic.failures or len(traffic.requests - before) == len(before), "traffic")

        for release in ("new", "old"):
            for host in hosts:
                let_traffic_flow()
                _switch(host.archive.parent, folder / f"{release}.cdb")
                _reload(host, RELEASES[release])

        hosts[0].signal(signal.SIGTERM)
        hosts[0].finish()
        wait_until(lambda: "hosts/a is DOWN" in (folder / "haproxy.log").read_text(), "HAProxy to notice")
        let_traffic_flow()
        clients.curl(front, {f"/?{number}": RELEASES["old"] for number in range(6)}, docs.certificate)

    expect(not traffic.failures, f"{len(traffic.failures)} failures, such as {traffic.failures[:3]}")
    return f"{traffic.requests.total():,} requests"


def _reload(host, page):
    host.signal(signal.SIGHUP)
    host.wait_until(lambda: clients.get(host["h1"], "/")[1] == page, "the switch")


def _switch(host, release):
    (host / "releases").mkdir(parents=True, exist_ok=True)
    run("rsync", "--fuzzy", release, f"{host}/releases/")
    run("ln", "-sf", f"releases/{release.name}", host / "site.cdb")
    return host / "site.cdb"


def _haproxy(folder, front, hosts, certificate):
    bundle = folder / "site.pem"
    bundle.write_text(certificate.public.read_text() + certificate.private.read_text())
    backends = (host["h1"].address for host in hosts)
    text = re.sub(r"192\.0\.2\.\d:8080", lambda _: next(backends), (SCRIPTS / "haproxy.cfg").read_text())
    text = text.replace("bind :80", f"bind {LOOPBACK}:{free_port()}").replace(
        "bind :443", f"bind {front.address}"
    )
    text = text.replace("/etc/haproxy/site.pem", str(bundle))
    if os.geteuid() != 0:
        text = re.sub(r"\t(user|group) .*\n", "", text)
    addresses = re.findall(r"^\t(?:bind|server \w+) (\S*):", text, re.MULTILINE)
    expect(set(addresses) == {LOOPBACK}, f"haproxy.cfg names addresses that were not replaced: {addresses}")

    (folder / "haproxy.cfg").write_text(text)
    return Server(["haproxy", "-db", "-f", folder / "haproxy.cfg"], folder / "haproxy.log", [front])


def _visitors(front, certificate):
    def browse(requests):
        with contextlib.closing(clients.connect(front, certificate)) as connection:
            for _ in range(requests):
                connection.request("GET", "/")
                response = connection.getresponse()
                expect(response.read() in RELEASES.values(), f"a wrong page, with status {response.status}")
        return requests

    return {
        "keep-alive": lambda: browse(200),
        "a connection a request": lambda: browse(1),
        "HTTP/2": lambda: clients.h2load(
            Endpoint("h2", front.port), ["/"], [len(RELEASES["old"])], 2000, 4, 8
        ),
    }


CHECKS = (haproxy_loses_nothing_to_a_deploy_a_rollback_or_a_stop,)
PACKAGES = ("haproxy", "rsync", "curl", "nghttp2-client")
