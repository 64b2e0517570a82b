"""The site behind the link. Its bytes are random, so that every server sends the same amount."""

import random
import struct
import zlib
from pathlib import Path

from ...harness import sites
from ..inputs import Site, cached

FONT = Path("/usr/share/fonts-font-awesome/fonts/fontawesome-webfont.woff2")
IMAGES = 30


def site() -> Site:
    return Site(cached("link", _fill), ("/blank.html",))


def _fill(folder: Path) -> None:
    noise = random.Random(0)

    def padded(text: str, length: int) -> bytes:
        return f"{text}/*{noise.randbytes(length // 2).hex()}*/".encode()

    styles = {"site.css": 50_000, "theme.css": 25_000}
    scripts = {"vendor.js": 90_000, "app.js": 40_000}
    face = "@font-face{font-family:site;src:url(site.woff2);font-display:swap}body{font-family:site,serif}"
    page = [
        "<!doctype html><meta charset=utf-8><title>A page</title><link rel=icon href=data:,>",
        *(f"<link rel=stylesheet href={name}>" for name in styles),
        *(f"<script src={name}></script>" for name in scripts),
        "<h1>A page</h1>",
        *(
            f"<p>{noise.randbytes(150).hex(' ', 4)}<p><img src={number}.png width=155 height=155>"
            for number in range(IMAGES)
        ),
    ]
    files = {
        "blank.html": b"<!doctype html><title>Nothing yet</title><link rel=icon href=data:,>",
        "page.html": "\n".join(page).encode(),
        "site.woff2": FONT.read_bytes(),
        "100k.bin": noise.randbytes(100_000),
        "endless.bin": noise.randbytes(1 << 20) * 512,
        **{name: padded(face if name == "site.css" else "", length) for name, length in styles.items()},
        **{name: padded("", length) for name, length in scripts.items()},
        **{f"{number}.png": _png(noise, 155) for number in range(IMAGES)},
        **{f"{number}.bin": noise.randbytes(1 << 20) for number in range(4)},
    }
    sites.write(folder, files)


def _png(noise: random.Random, side: int) -> bytes:
    def chunk(kind: bytes, content: bytes) -> bytes:
        return (
            struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        )

    rows = b"".join(b"\0" + noise.randbytes(3 * side) for _ in range(side))
    header = struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0)
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )
