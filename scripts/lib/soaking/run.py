"""Two servers under the same traffic, and the measurements taken between its legs."""

import collections
import contextlib
import os
import random
import shutil
import signal
import time

from ..harness import sites
from ..harness.pebble import Pebble
from ..harness.process import proc
from ..harness.server import Certificate, Endpoint, Kawipiko
from ..harness.system import LOOPBACK, expect, free_port, programs, run
from ..harness.traffic import Traffic
from .churn import Churn
from .kills import Kills
from .visitors import RELEASES, Visitors

WORKERS = 4
CERTIFICATE_SECONDS = 45
RELOADS_PER_UPGRADE = 20


class Subject(Kawipiko):
    """A server, its visitors, and the descriptors that it should be back to whenever they have left."""

    def __init__(self, archive, certificate, *flags, **variables):
        flags += (
            "--processes",
            WORKERS,
            "--sandbox",
            "--trusted-proxy",
            LOOPBACK,
            "--access-log",
            os.devnull,
        )
        super().__init__(archive, certificate, *flags, env=os.environ | variables)
        self.name = f"the {archive.stem} server"
        self.visitors = Visitors(self, certificate)
        self.resting_descriptors = None

    def await_one_generation(self):
        self.wait_until(lambda: len(self.workers()) == WORKERS, "old workers to leave", 60)

    def measure(self):
        """Mebibytes outside mapped files, and descriptors, of which none may have leaked."""

        def is_at_rest():
            with contextlib.suppress(FileNotFoundError):
                return self.descriptors() == self.resting_descriptors

        self.wait_until(lambda: not any("acme client" in proc(pid, "cmdline") for pid in self.pids()), "ACME")
        self.wait_until(
            lambda: not any("/sites/" in proc(pid, "maps") for pid in self.pids()),
            "other sites to be unmapped",
        )
        self.resting_descriptors = self.resting_descriptors or self.descriptors()
        self.wait_until(is_at_rest, f"the descriptors to be {self.resting_descriptors} again", 60)
        return self.memory_mib("Pss_Anon"), self.resting_descriptors


class Soak:
    def __init__(self, folder, running, with_kills):
        certificate, challenges = Certificate(folder), Endpoint("h1", free_port())
        # The second has its larger bodies after the CDB, as an archive of over 4 GiB does.
        self.archives = [_pack(folder, 0), _pack(folder, 1, KAWIPIKO_CDB_LIMIT="1000000")]
        pebble = running.enter_context(Pebble(folder, challenges.port, CERTIFICATE_SECONDS))
        acme = ["--domain", "site.test", "--acme", pebble.directory, "--acme-root", pebble.certificate.public]
        acme += ["--acme-state", folder / "state", "--bind", challenges.address]
        self.churn = Churn(folder)
        others = ("--sites", self.churn.folder)
        reloaded = shutil.copy(self.archives[0], folder / "reloaded.cdb")
        self.reloaded = running.enter_context(Subject(reloaded, certificate, *acme, *others))
        steady = shutil.copy(self.archives[1], folder / "steady.cdb")
        self.steady = running.enter_context(Subject(steady, certificate, *others, KAWIPIKO_PORTABLE="1"))
        self.subjects = [self.reloaded, self.steady]
        self.reloaded.wait_until(self.certificates, "the first certificate")
        self.with_kills, self.kills = with_kills, Kills(self.reloaded)
        self.requests, self.excused, self.reloads = collections.Counter(), collections.Counter(), 0
        self.measure()

    def leg(self, seconds, with_upgrades):
        clients = {
            (subject, kind): client
            for subject in self.subjects
            for kind, client in subject.visitors.clients().items()
        }
        endpoints = [subject["h1"] for subject in self.subjects]
        clients[self.steady, "changes to other sites"] = lambda: self.churn.change(endpoints)
        with Traffic(clients) as traffic:
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline:
                self.reload()
                if with_upgrades and self.reloads % RELOADS_PER_UPGRADE == 0:
                    self.reloaded.signal(signal.SIGUSR2)
                time.sleep(random.uniform(0.05, 0.45))
                if self.with_kills and random.random() < 0.25:
                    self.kills.kill_a_worker()

        for (subject, kind), failure in traffic.failures:
            excused = subject is self.reloaded and self.kills.explain(failure)
            expect(excused, f"{kind} to {subject.name}: {failure!r}\n{subject.said()[-1500:]}")
            self.excused[kind] += 1
        for (_, kind), count in traffic.requests.items():
            self.requests[kind] += count
        expect(self.with_kills or "failed" not in self.reloaded.said(), self.reloaded.said()[-1500:])
        expect(self.with_kills or "acme: cannot" not in self.reloaded.said(), self.reloaded.said()[-1500:])

    def upgrades(self):
        return self.reloaded.said().count("upgraded: ")

    def certificates(self):
        return self.reloaded.said().count("acme: obtained")

    def measure(self):
        self.churn.clear()
        # A generation holds descriptors for those that were alive when it began, so it is to follow just one.
        self.reloaded.await_one_generation()
        workers = set(self.reloaded.workers())
        self.reload()
        self.reloaded.wait_until(lambda: workers.isdisjoint(self.reloaded.workers()), "new workers", 60)
        self.reloaded.await_one_generation()
        return [subject.measure() for subject in self.subjects]

    def reload(self):
        self.reloads += 1
        self.reloaded.deploy(self.archives[self.reloads % 2])


def _pack(folder, release, **variables):
    site = sites.write(folder / str(release), RELEASES[release])
    archive, environment = site.with_suffix(".cdb"), os.environ | variables | {"XDG_CACHE_HOME": str(folder)}
    run(
        programs() / "kawipiko", "pack", site, archive, "--compress-level", "brotli=4,gzip=6", env=environment
    )
    return archive
