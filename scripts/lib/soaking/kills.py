"""Kills workers, noting which connections were theirs, so that no other failure is excused."""

import contextlib
import os
import random
import re
import signal
import time

from ..harness.process import proc
from ..harness.system import output, wait_until
from .visitors import Broken


class Kills:
    def __init__(self, server):
        self.server = server
        # For each: when it began and ended, and the ports of the victim's TCP clients.
        self.log = []

    def kill_a_worker(self):
        began = time.monotonic()
        with contextlib.suppress(ProcessLookupError, IndexError):
            victim = random.choice(self.server.workers())
            # Stopped first, so that it accepts nothing after its connections have been listed.
            os.kill(victim, signal.SIGSTOP)
            wait_until(lambda: not re.search(r"\) [RSD] ", proc(victim, "stat")), "the worker to stop")
            sockets = output(
                "ss", "--tcp", "--numeric", "--processes", "state", "connected", "exclude", "time-wait"
            )
            ports = {int(port) for port in re.findall(rf":(\d+) +users:.*pid={victim},", sockets)}
            os.kill(victim, signal.SIGKILL)
            self.log.append((began, time.monotonic(), ports))

    def explain(self, failure):
        """The kernel does not know who owns a QUIC connection, so one need only have been open at a kill."""
        return isinstance(failure, Broken) and any(
            failure.opened < ended
            and began < failure.ended
            and (failure.port is None or failure.port in ports)
            for began, ended, ports in self.log
        )
