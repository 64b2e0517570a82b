"""certbot, as docs/deployment.md describes, against Pebble."""

import os
import ssl

from ..harness import sites
from ..harness.pebble import Pebble
from ..harness.server import Endpoint, Server, listen_flags, pack
from ..harness.system import LOOPBACK, expect, free_port, programs, run, wait_until

NAME = "site.test"


def certbot_gets_and_renews_a_certificate(_docs, folder):
    (folder / "acme").mkdir(mode=0o755)
    (folder / "certbot/.well-known").mkdir(parents=True)
    (folder / "certbot/.well-known/acme-challenge").symlink_to(folder / "acme")
    archive = pack(sites.write(folder / "site", {"index.html": b"home"}), folder / "site.cdb")
    plain, secure = Endpoint("h1", free_port()), Endpoint("tls", free_port())
    live = folder / "letsencrypt/live" / NAME

    def serve(*flags):
        command = [
            programs() / "kawipiko-server",
            "--archive",
            archive,
            "--processes",
            2,
            "--sandbox",
            *flags,
        ]
        command += ["--redirect-https", "--acme-challenges", folder / "acme"]
        command += ["--user", "nobody", "--chroot", folder / "site"] * (os.geteuid() == 0)
        command += [*listen_flags(plain), *listen_flags(secure)]
        return Server(command, folder / "server.log", [plain, secure])

    def is_served(certificate):
        return ssl.get_server_certificate((LOOPBACK, secure.port)).split() == certificate.split()

    def certbot(*words):
        flags = ["--server", pebble.directory, "--non-interactive", "--agree-tos"]
        flags += [f"--{kind}-dir={folder}/letsencrypt" for kind in ("config", "work", "logs")]
        trust = {**os.environ, "REQUESTS_CA_BUNDLE": pebble.certificate.public}
        run("certbot", *words, *flags, "--register-unsafely-without-email", env=trust)

    with Pebble(folder, plain.port) as pebble:
        with serve() as server:
            certbot("certonly", "--webroot", "-w", folder / "certbot", "-d", NAME)
            server.child.terminate()
            server.finish()
        first = (live / "cert.pem").read_text()

        with serve("--tls-public", live / "fullchain.pem", "--tls-private", live / "privkey.pem") as server:
            expect(is_served(first), "the certificate that was issued is not served")
            hook = f"kill -HUP {server.pid}"
            certbot("renew", "--force-renewal", "--no-random-sleep-on-renew", "--deploy-hook", hook)
            second = (live / "cert.pem").read_text()
            expect(second != first, "certbot renewed nothing")
            wait_until(lambda: is_served(second), "the renewed certificate")


CHECKS = (certbot_gets_and_renews_a_certificate,)
PACKAGES = ("certbot", "pebble")
