"""A program running in the background, and what it and its children cost, as Linux reports it."""

import contextlib
import os
import re
import signal
import subprocess
import time
from pathlib import Path

from .system import Failure, wait_until


class Process:
    """Starts `command` in a session of its own. Leaving the `with` block ends the whole session."""

    def __init__(self, command, log, core=None, **options):
        self.name = Path(command[0]).name
        self.log = log
        with open(log, "wb") as file:
            options.setdefault("stdin", subprocess.DEVNULL)
            options.setdefault("stdout", file)
            self.child = subprocess.Popen(
                [str(word) for word in pinned(core, *command)],
                stderr=file,
                start_new_session=True,
                **options,
            )
        self.pid = self.child.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.child.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.child.wait(0.2)
        for pid in self.pids():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.child.wait()

    def signal(self, number):
        self.child.send_signal(number)

    def said(self):
        return self.log.read_text(errors="replace")

    def wait_until(self, condition, what, timeout=30):
        """Waits for something that this process should bring about, and quotes its log if it does not."""

        def met():
            ended = self.child.poll() is not None
            value = condition()
            if ended and not value:
                raise Failure(f"exit code {self.child.returncode} before {what}")
            return value

        try:
            return wait_until(met, what, timeout)
        except Failure as failure:
            raise Failure(f"{self.name}: {failure}\n{self.said()[-2000:]}") from None

    def finish(self, timeout=60):
        """Waits for a successful exit, and returns what the process said."""
        self.wait_until(lambda: self.child.poll() == 0, "a successful end", timeout)
        return self.said()

    def pids(self):
        """Every live process of the session."""
        found = []
        for pid in filter(str.isdigit, os.listdir("/proc")):
            # After the name come state, parent, group and session.
            fields = proc(pid, "stat").rpartition(")")[2].split()
            if fields and fields[0] != "Z" and int(fields[3]) == self.pid:
                found.append(int(pid))
        return found

    def children(self):
        return [pid for pid in self.pids() if pid != self.pid]

    def cpu_seconds(self):
        """User and system time of all processes and threads, counted in nanoseconds, not ticks."""
        # This is how clock_getcpuclockid(3) names a process's clock.
        return sum(time.clock_gettime_ns(~pid << 3 | 2) for pid in self.pids()) / 1e9

    def memory_mib(self, field="Pss"):
        """Proportional set size, in which a page that several processes share counts once."""
        return sum(mebibytes(proc(pid, "smaps_rollup"), field) for pid in self.pids())

    def descriptors(self):
        return sum(len(os.listdir(f"/proc/{pid}/fd")) for pid in self.pids())


def pinned(core, *command):
    return command if core is None else ("taskset", "--cpu-list", core, *command)


def proc(pid, name):
    """A file of /proc/PID, or nothing once the process has gone."""
    try:
        return Path(f"/proc/{pid}/{name}").read_text(errors="replace")
    except OSError:
        return ""


def mebibytes(report, field):
    match = re.search(rf"^{field}:\s+(\d+) kB", report, re.MULTILINE)
    return int(match[1]) / 1024 if match else 0
