"""A folder seen through a FUSE mount on which each read takes 8 ms. It needs root."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

from .process import Process
from .system import compiled, expect

MILLISECONDS = 8
MS_RDONLY, MNT_DETACH = 1, 2

libc = ctypes.CDLL(None, use_errno=True)


def is_possible() -> bool:
    return os.geteuid() == 0 and os.access("/dev/fuse", os.W_OK)


@contextlib.contextmanager
def mounted(source: Path, folder: Path, **triggers: str) -> Iterator[Path]:
    """Nothing of `source` is in memory at first. slow_disk.rs describes the `triggers`."""
    expect(is_possible(), "a slow disk needs root and /dev/fuse")
    program, mount = compiled(Path(__file__).with_name("slow_disk.rs"), folder), folder / "slow"
    mount.mkdir(exist_ok=True)
    with open("/dev/fuse", "r+b", buffering=0) as device:
        options = f"fd={device.fileno()},rootmode=40000,user_id=0,group_id=0,allow_other".encode()
        failed = libc.mount(b"slow_disk", bytes(mount), b"fuse", MS_RDONLY, options)
        expect(not failed, f"cannot mount {mount}: {os.strerror(ctypes.get_errno())}")
        try:
            with Process(
                [program, source, MILLISECONDS], folder / "slow_disk.log", stdin=device, env=triggers
            ):
                yield mount
        finally:
            libc.umount2(bytes(mount), MNT_DETACH)
