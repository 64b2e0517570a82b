"""Packages from npm, installed once into the user's cache folder."""

import json
import shutil
from pathlib import Path

from .system import cache_folder, need, run


def install(name: str, packages: dict[str, str]) -> Path:
    """Gives the `node_modules` of the folder `name`, which has these versions. No install script is run."""
    folder = cache_folder(name)
    manifest, installed = json.dumps({"dependencies": packages}), folder / "installed"
    if not shutil.which("npm"):
        need("npm")
    if not installed.exists() or installed.read_text() != manifest:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "package.json").write_text(manifest)
        run(
            "npm",
            "install",
            "--ignore-scripts",
            "--no-audit",
            "--no-fund",
            "--no-update-notifier",
            cwd=folder,
        )
        installed.write_text(manifest)
    return folder / "node_modules"
