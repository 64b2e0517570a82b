"""The machine that a script runs on: packages, folders, ports, and how a script starts and ends."""

import contextlib
import functools
import os
import random
import resource
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[2]
LOOPBACK = "127.0.0.1"


class Failure(Exception):
    """A check that did not hold, or a program that did not do its job."""


def main(function):
    """Runs a script so that a failure or a signal unwinds it, and everything gets cleaned up."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    os.environ["no_proxy"] = "*"
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptor_limit(),) * 2)
    sys.stdout.reconfigure(line_buffering=True)
    try:
        sys.exit(function())
    except Failure as failure:
        sys.exit(f"{Path(sys.argv[0]).name}: {failure}")


def expect(condition, message):
    if not condition:
        raise Failure(message)


def run(*command, status=0, timeout=600, **options):
    """Runs a command to its end, capturing its output. Any exit code but `status` is a failure."""
    command = [str(word) for word in command]
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    try:
        done = subprocess.run(command, capture_output=True, timeout=timeout, **options)
    except subprocess.TimeoutExpired:
        raise Failure(f"{abridge(command)}: still running after {timeout:.0f} s") from None
    if status is not None and done.returncode != status:
        said = (done.stderr or done.stdout)[-2000:].decode(errors="replace")
        raise Failure(f"{abridge(command)}: exit code {done.returncode}, not {status}\n{said}")
    return done


def output(*command, **options):
    return run(*command, **options).stdout.decode(errors="replace")


def abridge(command):
    return shlex.join(command)[:200]


def wait_until(condition, what, timeout=30):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        expect(time.monotonic() < deadline, f"waited {timeout} s for {what}")
        time.sleep(0.005)
    return value


def need(*packages):
    done = subprocess.run([SCRIPTS / "lib/need-packages", *packages])
    expect(done.returncode == 0, f"could not install {' '.join(packages)}")


def compiled(source: Path, folder: Path) -> Path:
    """A program of one Rust file, which is built in `folder` unless it is there."""
    program = folder / source.stem
    if not program.exists():
        run("rustc", "--edition=2024", "-Copt-level=3", "-Cpanic=abort", "-o", program, source)
    return program


def cache_folder(name: str) -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "kawipiko", name)


@functools.cache
def python_with(*requirements: str) -> Path:
    """An interpreter that has these packages from PyPI, which are installed once."""
    folder = cache_folder("+".join(requirements))
    if not (folder / "complete").exists():
        need("python3-venv")
        run("/usr/bin/python3", "-m", "venv", "--clear", folder)
        run(folder / "bin/pip", "install", "--quiet", *requirements)
        (folder / "complete").touch()
    return folder / "bin/python"


@functools.cache
def programs():
    """The folder that holds the programs under test, which are built if need be."""
    done = subprocess.run([SCRIPTS / "lib/find-programs"], stdout=subprocess.PIPE, text=True)
    expect(done.returncode == 0, "there are no programs to run")
    return Path(done.stdout.strip())


@contextlib.contextmanager
def scratch():
    """A temporary folder, which a server may enter after it has changed user."""
    with tempfile.TemporaryDirectory(prefix="kawipiko-") as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def descriptor_limit():
    return min(resource.getrlimit(resource.RLIMIT_NOFILE)[1], 1 << 20)


_ports = iter(random.sample(range(20000, 32000), 12000))


def free_port():
    """A port that is free for TCP and UDP, below the range that outgoing connections draw from."""
    for port in _ports:
        with (
            socket.socket() as tcp,
            socket.socket(type=socket.SOCK_DGRAM) as udp,
            contextlib.suppress(OSError),
        ):
            tcp.bind((LOOPBACK, port))
            udp.bind((LOOPBACK, port))
            return port
    raise Failure("no loopback port is free")
