"""Two servers under the same traffic, and the measurements taken between its legs."""

import collections
import contextlib
import random
import shutil
import time

from ..harness import sites
from ..harness.server import Certificate, Kawipiko, pack
from ..harness.system import expect
from ..harness.traffic import Traffic
from .kills import Kills
from .visitors import RELEASES, Visitors

WORKERS = 4


class Subject(Kawipiko):
    """A server, its visitors, and the descriptors that it should be back to whenever they have left."""

    def __init__(self, archive, certificate):
        super().__init__(archive, certificate, "--processes", WORKERS, "--sandbox")
        self.name = f"the {archive.stem} server"
        self.visitors = Visitors(self, certificate)
        self.resting_descriptors = None

    def await_one_generation(self):
        self.wait_until(lambda: len(self.children()) == WORKERS, "old workers to leave", 60)

    def measure(self):
        """Mebibytes outside mapped files, and descriptors, of which none may have leaked."""

        def is_at_rest():
            with contextlib.suppress(FileNotFoundError):
                return self.descriptors() == self.resting_descriptors

        self.resting_descriptors = self.resting_descriptors or self.descriptors()
        self.wait_until(is_at_rest, f"the descriptors to be {self.resting_descriptors} again", 60)
        return self.memory_mib("Pss_Anon"), self.resting_descriptors


class Soak:
    def __init__(self, folder, running, with_kills):
        certificate, flags = Certificate(folder), ("--compress", "gzip", "--include-etag")
        folders = [sites.write(folder / str(at), files) for at, files in enumerate(RELEASES)]
        self.archives = [pack(site, site.with_suffix(".cdb"), *flags) for site in folders]
        self.reloaded, self.steady = self.subjects = [
            running.enter_context(Subject(shutil.copy(self.archives[0], folder / name), certificate))
            for name in ("reloaded.cdb", "steady.cdb")
        ]
        self.with_kills, self.kills = with_kills, Kills(self.reloaded)
        self.requests, self.excused, self.reloads = collections.Counter(), collections.Counter(), 0
        self.measure()

    def leg(self, seconds):
        clients = {
            (subject, kind): client
            for subject in self.subjects
            for kind, client in subject.visitors.clients().items()
        }
        with Traffic(clients) as traffic:
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline:
                self.reload()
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

    def measure(self):
        # A generation holds descriptors for those that were alive when it began, so it is to follow just one.
        self.reloaded.await_one_generation()
        workers = set(self.reloaded.children())
        self.reload()
        self.reloaded.wait_until(lambda: workers.isdisjoint(self.reloaded.children()), "new workers", 60)
        self.reloaded.await_one_generation()
        return [subject.measure() for subject in self.subjects]

    def reload(self):
        self.reloads += 1
        self.reloaded.deploy(self.archives[self.reloads % 2])
