"""Programs from conda-forge, installed once into the user's cache folder."""

import shutil
from pathlib import Path

from .system import cache_folder, expect, run


def install(package: str) -> Path:
    """Gives the folder that holds its programs."""
    folder = cache_folder(f"conda-{package}")
    if not (folder / "complete").exists():
        expect(shutil.which("micromamba"), f"{package} comes from conda-forge; install micromamba first")
        run("micromamba", "create", "--yes", "--prefix", folder, "--channel", "conda-forge", package)
        (folder / "complete").touch()
    return folder / "bin"


def version(package: str) -> str:
    return next(install(package).with_name("conda-meta").glob(f"{package}-[0-9]*")).name.split("-")[-2]
