"""Sites to serve: Debian's Python documentation, and small ones written on the spot."""

import os
import shutil
import sys
import urllib.parse
from pathlib import Path

from .system import cache_folder, need


def python_docs():
    need("python3.11-doc")
    return Path("/usr/share/doc/python3.11/html")


def write(folder, files):
    """Makes a site from a mapping of relative names to contents."""
    for name, content in files.items():
        file = folder / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    return folder


def files(site):
    """Maps the URL path of each file to that file, following links as the archiver does."""
    found = {}
    for folder, _, names in os.walk(site, followlinks=True):
        for name in names:
            file = Path(folder, name)
            if file.is_file():
                found[urllib.parse.quote(f"/{file.relative_to(site)}")] = file
    return dict(sorted(found.items()))


def cached(name, fill):
    """A folder that `fill` has written, now or in an earlier run. It appears whole or not at all."""
    folder = cache_folder("bench") / name
    if not folder.exists():
        print(f"Generating {folder}", file=sys.stderr)
        partial = folder.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        fill(partial)
        partial.rename(folder)
    return folder
