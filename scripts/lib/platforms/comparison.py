"""Asks us and a platform the same requests for one site, and judges each pair of answers."""

import hashlib
import http.client
import re
import shutil
import tempfile
import urllib.parse
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from random import Random

from ..harness.server import Endpoint, Server, listen_flags, pack_command
from ..harness.system import LOOPBACK, expect, free_port, programs, run
from . import samples
from .emulators import Emulator

REVALIDATE = "public, max-age=0, must-revalidate"

# Cloudflare reads this many rules from the first that has a wildcard, and drops the rest. We have no limit.
DYNAMIC_RULES = 100

# How the line starts that begins a rule or a block, in each file.
BLOCK_STARTS = {
    "_redirects": "",
    "_headers": r"\s*(/|[^\s:]+://)",
    "netlify.toml": r"\s*\[(?!(redirects|headers)\.)",
}


class Verdict(StrEnum):
    SAME = "same"
    # The emulator departs from what is documented of the platform, and we do not.
    DOCUMENTED = "as documented"
    # The platform would redirect for ever, let a browser cache an error or a page in place of an asset,
    # or overlook 404/index.html.
    DELIBERATE = "on purpose"
    DIFFERENT = "different"


@dataclass(frozen=True)
class Answer:
    status: int
    location: str | None
    # The name of the file that was sent, if it was one.
    file: str | None
    headers: dict[str, str]


@dataclass(frozen=True)
class Result:
    url: str
    ours: Answer
    theirs: Answer
    verdict: Verdict

    def __str__(self) -> str:
        return f"{self.url}: {self.verdict}\n    ours:   {self.ours}\n    theirs: {self.theirs}"


def compare(folder: Path, emulator: Emulator, seed: int) -> list[Result] | None:
    """Gives None for a site that protects content, which we refuse to pack."""
    work, chance = Path(tempfile.mkdtemp(dir=emulator.scratch)), Random(f"{seed} {folder.name}")
    site, config, archive = work / "site", work / "netlify.toml", work / "site.cdb"
    samples.copy(folder, site, config, chance)
    if emulator.platform == "cloudflare":
        config.write_text("")
        _cut_at_cloudflares_limit(site / "_redirects")
    _drop_repeated_lines(site / "_redirects")
    packed = run(*pack_command(site, archive, "--platform", emulator.platform), status=None)
    log = packed.stderr.decode(errors="replace")
    if "for protected content" in log:
        return None
    expect(packed.returncode == 0, f"{folder} does not pack:\n{log}")

    urls = samples.requests(site, config, chance)
    skipped_headers = _remove_what_we_skip(log)
    header_rules = samples.text_of(site / "_headers") + "\n" + samples.text_of(config)
    written = re.findall(r"^[ \t!]*\"?([\w-]+)\"?[ \t]*(?:[:=](.*))?$", header_rules, re.MULTILINE)
    names = {name.lower() for name, _ in written} | {"cache-control", "access-control-allow-origin"}
    names -= skipped_headers | {"location"}
    values = {value.strip("\"' \t") for _, value in written}
    files = {
        _digest(file.read_bytes()): str(file.relative_to(site)) for file in site.rglob("*") if file.is_file()
    }

    def essence(url: str, status: int, headers: dict[str, str], body: str) -> Answer:
        kept = {name: re.sub(r"\s+", " ", value) for name, value in headers.items() if name in names}
        # The emulators do not send the default caching everywhere, and have other tables of types.
        if kept.get("cache-control") == REVALIDATE:
            del kept["cache-control"]
        if kept.get("content-type") not in values:
            kept.pop("content-type", None)
        if location := headers.get("location"):
            return Answer(status, _normalised(url, location), None, kept)
        return Answer(status, None, files.get(body), kept)

    ours = [essence(url, *answer) for url, answer in zip(urls, _ask_us(archive, urls), strict=True)]
    theirs = [essence(url, **it) for url, it in zip(urls, emulator.ask(site, config, urls), strict=True)]
    # Cloudflare's emulator fails on a path that goes on below a file, and so gives nothing to compare.
    cases = [case for case in zip(urls, ours, theirs, strict=True) if case[2].status != 502]
    return [Result(*case, _judge(emulator.platform, *case)) for case in cases]


def _judge(platform: str, url: str, ours: Answer, theirs: Answer) -> Verdict:
    path, target = _without_query(_normalised(url, url)), _without_query(ours.location or "")
    is_uncached = ours == replace(theirs, headers=theirs.headers | {"cache-control": "no-store"})
    # Neither the default caching nor no-store lets a browser use an error again.
    if ours == theirs or (is_uncached and ours.status >= 400 and "cache-control" not in theirs.headers):
        return Verdict.SAME
    is_fallback = (ours.file or "").endswith(".html") and re.search(r"\.(?!html$)\w+$", path.lower())
    if (is_uncached and (ours.status >= 400 or is_fallback)) or _without_query(theirs.location or "") == path:
        return Verdict.DELIBERATE
    if ours.status == 404 and ours.file == "404/index.html" and theirs.file in ("index.html", None):
        return Verdict.DELIBERATE
    if platform == "netlify":
        is_pretty_url = target == f"{path}/" and (theirs.file or "").endswith("/index.html")
        is_other_case = target != path and target.lower() == path.lower()
        # The emulator gives the 404 page the status of a forced rewrite.
        is_miss = (ours.status, theirs.status) == (404, 200) and ours.file == theirs.file in (
            "404.html",
            None,
        )
        if (ours.status == 301 and (is_pretty_url or is_other_case)) or is_miss:
            return Verdict.DOCUMENTED
    return Verdict.DIFFERENT


def _ask_us(archive: Path, urls: list[str]) -> list[tuple[int, dict[str, str], str]]:
    endpoint, answers = Endpoint("h1", free_port()), []
    command = [programs() / "kawipiko-server", "--archive", archive, *listen_flags(endpoint)]
    with Server(command, archive.with_suffix(".log"), [endpoint]):
        connection = http.client.HTTPConnection(LOOPBACK, endpoint.port, timeout=30)
        for url in urls:
            host, path = url.removeprefix("https://").split("/", 1)
            connection.request("GET", f"/{path}", headers={"Host": host})
            response = connection.getresponse()
            headers = {name.lower(): response.getheader(name) for name in response.headers}
            answers.append((response.status, headers, _digest(response.read())))
        connection.close()
    return answers


def _remove_what_we_skip(log: str) -> set[str]:
    """Blanks each rule and block that we warned that we cannot follow. Gives the names of such headers."""
    names = set()
    for location in re.findall(r"warning: (.*): not published:", log):
        (shutil.rmtree if Path(location).is_dir() else Path.unlink)(Path(location))
    for name, number in re.findall(r"warning: (.*):(\d+): skipped:", log):
        file, start = Path(name), int(number) - 1
        lines, block_start = samples.text_of(file).split("\n"), re.compile(BLOCK_STARTS[file.name])
        if not block_start.match(lines[start]):
            names.add(re.split("[:=]", lines[start])[0].strip('!" \t').lower())
            continue
        end = next((at for at in range(start + 1, len(lines)) if block_start.match(lines[at])), len(lines))
        lines[start:end] = [""] * (end - start)
        file.write_text("\n".join(lines))
    return names


def _drop_repeated_lines(file: Path) -> None:
    """The first of two equal rules counts, as documented. Netlify's emulator would keep the last."""
    lines = [" ".join(line.split()) for line in samples.text_of(file).split("\n") if line.strip()]
    if len(set(lines)) < len(lines):
        file.write_text("\n".join(dict.fromkeys(lines)))


def _cut_at_cloudflares_limit(file: Path) -> None:
    rules = [line for line in samples.text_of(file).split("\n") if re.match(r"\s*[^#\s]", line)]
    dynamic = (at for at, line in enumerate(rules) if re.search(r"\*|:[A-Za-z]", line.split()[0]))
    limit = next(dynamic, len(rules)) + DYNAMIC_RULES
    if len(rules) > limit:
        file.write_text("\n".join(rules[:limit]))


def _normalised(url: str, location: str) -> str:
    """Absolute and decoded, since either form leads a browser to the same place."""
    parts = urllib.parse.urlsplit(urllib.parse.urljoin(url, location))
    return urllib.parse.unquote(parts._replace(path=parts.path or "/").geturl())


def _without_query(url: str) -> str:
    return re.split("[?#]", url)[0]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
