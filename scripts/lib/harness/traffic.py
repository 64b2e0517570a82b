"""Clients that run in the background while something is done to their server."""

import collections
import threading


class Traffic:
    """Calls each named client over and over, in a thread of its own, until the `with` block ends.

    A client makes a few requests, and returns how many. What it raises is kept in `failures`.
    """

    # Stops a dead server from being asked without end.
    MAX_FAILURES = 1000

    def __init__(self, clients):
        self.requests = collections.Counter(dict.fromkeys(clients, 0))
        self.failures = []
        self._ending = threading.Event()
        self._threads = [
            threading.Thread(target=self._repeat, args=each, daemon=True) for each in clients.items()
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._ending.set()
        for thread in self._threads:
            thread.join()

    def _repeat(self, name, client):
        while not self._ending.is_set() and len(self.failures) < self.MAX_FAILURES:
            try:
                self.requests[name] += client()
            except Exception as failure:
                self.failures.append((name, failure))
