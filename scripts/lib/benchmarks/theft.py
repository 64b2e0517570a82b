"""Notices a hypervisor giving our cores to others. Wake-ups then cost so much that all servers look alike."""

import os
import time
from pathlib import Path

# The share of the cores' time that may be stolen from a round.
TOLERATED = 0.02

# At most this many times the rounds wanted are run.
PATIENCE = 3


class Theft:
    """Counts from when it is made."""

    def __init__(self):
        self.started, self.before = time.monotonic(), _stolen_seconds()

    def share(self):
        return (_stolen_seconds() - self.before) / (time.monotonic() - self.started) / os.cpu_count()


def quietest(count, run_round):
    """The results of `count` rounds. More are run while too few were left in peace; no result has a say."""
    rounds = []
    while sum(share <= TOLERATED for share, _ in rounds) < count and len(rounds) < PATIENCE * count:
        theft, result = Theft(), run_round()
        rounds.append((theft.share(), result))
    return [result for _, result in sorted(rounds, key=lambda each: each[0])[:count]]


def _stolen_seconds():
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")
