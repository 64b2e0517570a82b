"""Two network namespaces of our own, joined by nothing but a relay with a rate, a delay, a queue and loss."""

import contextlib
import ctypes
import dataclasses
import fcntl
import os
import struct
from collections.abc import Iterator
from pathlib import Path

from ...harness.process import Process
from ...harness.system import Failure, compiled, expect, run

# From the range that RFC 2544 sets aside for benchmarks. They exist only in the two namespaces.
SERVER, VISITOR = "198.18.0.1", "198.18.0.2"

CLONE_NEWNET = 0x4000_0000
TUNSETIFF, IFF_TUN_WITHOUT_HEADER = 0x4004_54CA, 0x1001

libc = ctypes.CDLL(None, use_errno=True)


@dataclasses.dataclass(frozen=True)
class Link:
    megabits: float
    round_trip_ms: float = 60
    queue_ms: float = 60
    loss: float = 0


class Host:
    """A namespace without a name, which ends with the last process in it."""

    def __init__(self, address: str, peer: str) -> None:
        with _returning():
            expect(libc.unshare(CLONE_NEWNET) == 0, "the link needs root, to make network namespaces")
            self.namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
            self.device = os.open("/dev/net/tun", os.O_RDWR)
            fcntl.ioctl(self.device, TUNSETIFF, struct.pack("16sH22x", b"link", IFF_TUN_WITHOUT_HEADER))
            run("ip", "address", "add", address, "peer", peer, "dev", "link")
            # The relay has the only queue that may overflow.
            run("ip", "link", "set", "dev", "link", "txqueuelen", 20_000, "up")
            run("ip", "link", "set", "dev", "lo", "up")

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """What is started meanwhile runs on this host."""
        with _returning():
            expect(libc.setns(self.namespace, CLONE_NEWNET) == 0, "cannot enter a network namespace")
            yield

    def close(self) -> None:
        os.close(self.device)
        os.close(self.namespace)


@contextlib.contextmanager
def joined(link: Link, folder: Path) -> Iterator[tuple[Host, Host]]:
    """The server's host and the visitor's."""
    relay = compiled(Path(__file__).with_name("relay.rs"), folder)
    with (
        contextlib.closing(Host(SERVER, VISITOR)) as server,
        contextlib.closing(Host(VISITOR, SERVER)) as visitor,
    ):
        with server.entered():
            _default_to_cubic()
        # A link should not be late because the machine is busy.
        command = ["nice", "-n", -20, relay, *dataclasses.astuple(link)]
        with Process(command, folder / "relay.log", stdin=server.device, stdout=visitor.device):
            yield server, visitor


def _default_to_cubic() -> None:
    """It is Linux's own default, so it is what the peers get on most hosts."""
    try:
        Path("/proc/sys/net/ipv4/tcp_congestion_control").write_text("cubic")
    except OSError as error:
        raise Failure(
            f"cannot make CUBIC the link's default ({error.strerror}); "
            "add it to net.ipv4.tcp_allowed_congestion_control"
        ) from None


@contextlib.contextmanager
def _returning() -> Iterator[None]:
    with open("/proc/thread-self/ns/net") as home:
        try:
            yield
        finally:
            libc.setns(home.fileno(), CLONE_NEWNET)
