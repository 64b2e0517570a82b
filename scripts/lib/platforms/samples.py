"""Sites to compare on, and the requests that exercise their rules."""

import contextlib
import json
import re
import shutil
import urllib.parse
from pathlib import Path
from random import Random

from ..harness import sites

HOST = "site.test"

# For each site, so that one with thousands of rules does not outweigh the others.
MAX_REQUESTS = 400

PAGES = ("a.html", "b.html", "a/b.html", "c/index.html", "c/a.js", "c/404.html", "a.txt", "404.html")
SEGMENTS = ("a", "a", "b", "c", "c", "a.js", "b.html", "x")
STATUSES = ("", "301", "302", "200", "200", "404", "301!", "200!")
FIELDS = ("Cache-Control: max-age=1", "Cache-Control: immutable", "X-A: 1", "X-A: 2,3", "X-B: :p0", "! X-A")


def generate(folder: Path, platform: str, chance: Random) -> Path:
    """A small site over few names, so that its rules overlap each other and its files."""
    files = {name: name for name in PAGES if chance.random() < 0.6} | {"index.html": "index.html"}
    files["_redirects"] = "\n".join(" ".join(_rule(chance)) for _ in range(chance.randint(0, 6)))
    blocks = (
        [_source(chance), *chance.sample(FIELDS, chance.randint(1, 3))] for _ in range(chance.randint(0, 4))
    )
    files["_headers"] = "\n".join("\n  ".join(block) for block in blocks)
    if platform == "netlify" and chance.random() < 0.5:
        source, target, status = _rule(chance)
        files["netlify.toml"] = (
            f'[[redirects]]\nfrom = "{source}"\nto = "{target}"\nstatus = {status.rstrip("!") or 301}\n'
            f"force = {json.dumps(status.endswith('!'))}\n"
            f'[[headers]]\nfor = "{_source(chance)}"\n[headers.values]\nX-A = "toml"\n'
        )
    return sites.write(folder, {name: text.encode() for name, text in files.items()})


def _source(chance: Random) -> str:
    segments = [chance.choice((*SEGMENTS, f":p{depth}")) for depth in range(chance.choice((0, 1, 1, 1, 2)))]
    endings = ("/", "/*", "/*", "*", "", "", "") if segments else ("/", "/*")
    return "".join(f"/{segment}" for segment in segments) + chance.choice(endings)


def _rule(chance: Random) -> tuple[str, str, str]:
    source = chance.choice(("",) * 8 + (f"https://{HOST}", "https://other.test")) + _source(chance)
    captures = re.findall(r":p\d", source) + [":splat"] * source.endswith("*")
    targets = [f"/{page}" for page in PAGES] + ["/", "/a", "/c/", "/x?y=1", "https://other.test/x#y"]
    targets += [start + capture for start in ("/", "/c/", "/a/") for capture in captures] * 2
    return source, chance.choice(targets), chance.choice(STATUSES)


def copy(folder: Path, site: Path, config: Path, chance: Random) -> None:
    """Copies a site. One that is only rules gets files for most targets and for some sources."""
    shutil.copytree(folder, site, ignore=shutil.ignore_patterns(".git", "node_modules", "netlify.toml"))
    found = next(
        filter(Path.is_file, (folder / "netlify.toml", folder.resolve().parent / "netlify.toml")), None
    )
    config.write_bytes(found.read_bytes() if found else b"")
    if any(site.rglob("*.html")):
        return
    sources, targets = _paths(site, config)
    paths = ["/", *["/404"] * chance.randint(0, 1)]
    paths += [path for path in targets if chance.random() < 0.9]
    paths += [path for path in sources if chance.random() < 0.3]
    for path in paths:
        name = urllib.parse.unquote(_fill(path, "x"))
        name += "index.html" if name.endswith("/") else "" if Path(name).suffix else ".html"
        if name.startswith("/") and "/." not in name:
            # One path may want a file where another has made a folder.
            with contextlib.suppress(OSError):
                sites.write(site, {name.lstrip("/"): name.encode()})


def requests(site: Path, config: Path, chance: Random) -> list[str]:
    """URLs that the rules and the files match, and URLs that they nearly match."""
    files = [path for path in sites.files(site) if not re.search(r"/\.|/_(redirects|headers)", path)]
    seeds = [_fill(path, text) for path in _paths(site, config)[0] for text in ("x", "a", "c/a.js", "")]
    urls = set()
    for seed in ["/", "/none", "/none/deeper.js", *seeds, *files]:
        url = urllib.parse.urlsplit(urllib.parse.urljoin(f"https://{HOST}/", re.sub("^/+", "/", seed)))
        path = urllib.parse.quote(urllib.parse.unquote(re.sub("/+", "/", url.path)), safe="/:@!$&'()*+,;=")
        bare = path.removesuffix(".html").removesuffix("/index").rstrip("/")
        paths = [path, bare or "/", f"{bare}/", chance.choice((f"{path}?q=1", path.upper(), f"{bare}/x"))]
        urls |= {f"https://{url.hostname}{path}" for path in paths}
    return sorted(chance.sample(sorted(urls), min(len(urls), MAX_REQUESTS)))


def text_of(file: Path) -> str:
    return file.read_text(encoding="utf-8-sig", errors="replace") if file.is_file() else ""


def _paths(site: Path, config: Path) -> tuple[list[str], list[str]]:
    """The patterns of all rules, and their targets."""
    redirects, headers, toml = map(text_of, (site / "_redirects", site / "_headers", config))
    path = r"((?:/|https://(?=[\w.-]+/))[^\s?#\"']*)"
    sources = re.findall(rf"^\s*{path}", f"{redirects}\n{headers}", re.MULTILINE)
    sources += re.findall(rf"^\s*(?:from|for)\s*=\s*[\"']{path}", toml, re.MULTILINE)
    targets = re.findall(rf"^\s*[^#\s]\S*[ \t]+{path}", redirects, re.MULTILINE)
    return sources, targets + re.findall(rf"^\s*to\s*=\s*[\"']{path}", toml, re.MULTILINE)


def _fill(pattern: str, splat: str) -> str:
    return re.sub(r"(?<=[/-]):\w+", "a", re.sub(r"\*|:splat", splat, pattern))
