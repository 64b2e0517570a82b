"""An archive on a disk that is slow in one place and fails in another, under the sandbox."""

import concurrent.futures
import contextlib
import random
import signal

from ..harness import clients, sites, slow_disk
from ..harness.server import PROTOCOLS, Kawipiko, pack
from ..harness.system import expect, run

NOISE = random.Random(0).randbytes


def a_slow_read_delays_no_other_response(docs, folder):
    files = {f"{protocol}.bin": NOISE(300_000) + b"=stall=" * 2 + NOISE(300_000) for protocol in PROTOCOLS}
    for flags in ([], ["--user", "nobody"]):
        with _served(docs, folder, files, flags, STALL="=stall=") as server:
            if not server:
                return "skipped: it needs root and /dev/fuse"
            with concurrent.futures.ThreadPoolExecutor() as pool:
                slow = {name: pool.submit(_get, docs, server[name], f"/{name}.bin") for name in PROTOCOLS}
                quick = 0
                while not any(download.done() for download in slow.values()):
                    expect(clients.get(server["h1"], "/hot.txt") == (200, b"hot"), "the cached file failed")
                    quick += 1
                    if quick == 20:
                        server.signal(signal.SIGHUP)
            expect(quick > 20, f"only {quick} requests were answered during a slow read")
            for name, download in slow.items():
                expect(download.result() == files[f"{name}.bin"], f"{name}: the slow file is wrong")
    return None


def a_read_error_fails_its_response_alone(docs, folder):
    middle = b"=fail=" * 2
    files = {
        "a.bin": NOISE(9000) + middle + NOISE(9000),
        "b.bin": NOISE(9000),
        "c.bin": NOISE(3 << 20) + middle + NOISE(9000),
    }
    with _served(docs, folder, files, [], FAIL="=fail=") as server:
        if not server:
            return "skipped: it needs root and /dev/fuse"
        workers = server.children()
        for name in PROTOCOLS:
            for path in ("a.bin", "c.bin"):
                received = _get(docs, server[name], f"/{path}") or b""
                expect(
                    len(received) < len(files[path]) and files[path].startswith(received), f"{name}: {path}"
                )
            expect(_get(docs, server[name], "/b.bin") == files["b.bin"], f"{name}: a neighbour failed")
        expect("cannot read the archive" in server.said(), f"nothing was logged:\n{server.said()}")
        expect(server.children() == workers, "a worker was replaced")
    return None


@contextlib.contextmanager
def _served(docs, folder, files, flags, **triggers):
    if not slow_disk.is_possible():
        yield None
        return
    (folder / "disk").mkdir(exist_ok=True)
    pack(
        sites.write(folder / "site", {**files, "hot.txt": b"hot", "z.bin": NOISE(1 << 20)}),
        folder / "disk/site.cdb",
    )
    (folder / "site.cdb").unlink(missing_ok=True)
    with slow_disk.mounted(folder / "disk", folder, **triggers) as mount:
        (folder / "site.cdb").symlink_to(mount / "site.cdb")
        docs.certificate.private.chmod(0o644)
        with Kawipiko(folder / "site.cdb", docs.certificate, "--sandbox", *flags) as server:
            yield server


def _get(docs, endpoint, path):
    """Whatever arrives."""
    if endpoint.protocol == "h3":
        return clients.gtlsclient_download(endpoint, [path])[0][0]
    version = "--http2" if endpoint.protocol == "h2" else "--http1.1"
    command = ["curl", "--disable", "--silent", "--fail", version, "--cacert", docs.certificate.public]
    return run(*command, endpoint.url(path), status=None).stdout


CHECKS = (a_slow_read_delays_no_other_response, a_read_error_fails_its_response_alone)
PACKAGES = ("curl", "ngtcp2-client")
