"""The sites that are measured. They are generated once, and kept in ~/.cache/kawipiko/bench."""

import dataclasses
import functools
import gzip
import random
from pathlib import Path

from ..harness import sites
from ..harness.sites import cached
from ..harness.system import expect, output

HELLO = b"hello world!\n"


@dataclasses.dataclass(frozen=True)
class Site:
    """A folder, and the paths that the load asks for, in order."""

    folder: Path
    paths: tuple
    # Each file has a `.gz` sibling, and the load accepts gzip.
    compressed: bool = False
    # Of a real site: the same without those siblings, for `kawipiko pack`.
    original: Path | None = None

    def body(self, path):
        return (self.folder / path[1:]).read_bytes()


def small():
    return Site(cached("small", lambda folder: sites.write(folder, {"hello.txt": HELLO})), ("/hello.txt",))


def large():
    body = random.Random(0).randbytes(1 << 20)
    return Site(cached("large", lambda folder: sites.write(folder, {"large.bin": body})), ("/large.bin",))


@functools.cache
def docs():
    """The HTML pages of the Python documentation."""

    def fill(folder):
        for path, file in sites.files(sites.python_docs()).items():
            if file.suffix == ".html":
                page = file.read_bytes()
                sites.write(folder, {path[1:]: page, f"{path[1:]}.gz": gzip.compress(page, mtime=0)})

    folder = cached("docs", fill)
    return Site(folder, shuffled(path for path in sites.files(folder) if path.endswith(".html")), True)


@functools.cache
def many():
    return Site(numbered(100_000), shuffled(f"/{numbered_name(number)}" for number in range(100_000)))


def numbered(count):
    """A folder of `count` different files of 1 KiB, a thousand to a subfolder."""

    def fill(folder):
        for number in range(count):
            name = numbered_name(number)
            if number % 1000 == 0:
                (folder / name).parent.mkdir()
            with open(f"{folder}/{name}", "wb", buffering=0) as file:
                file.write(b"%015d\n" % number * 64)

    return cached(f"numbered-{count}", fill)


def numbered_name(number):
    return f"{number // 1000:03}/{number % 1000:03}.css"


def rust_docs():
    folder = Path(output("rustc", "--print", "sysroot").strip(), "share/doc/rust/html")
    expect(folder.is_dir(), f"{folder} is missing; run `rustup component add rust-docs`")
    return folder


def shuffled(paths):
    paths = list(paths)
    random.Random(0).shuffle(paths)
    return tuple(paths)
