"""Real sites from Debian, npm and PyPI. The generators get Fastify's manual as their text."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from . import npm, sites
from .system import need, python_with, run, scratch

MKDOCS = """
site_name: Fastify
theme:
  name: material
  font: false
  palette:
    - {scheme: default, toggle: {icon: material/brightness-7, name: Dark}}
    - {scheme: slate, toggle: {icon: material/brightness-4, name: Light}}
markdown_extensions: [pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
"""


class Tour(NamedTuple):
    """A site, the page at which a visitor arrives, and a page that this links to."""

    title: str
    build: Callable[[Path, Path], None]
    first: str
    second: str | None

    def folder(self) -> Path:
        def fill(site: Path) -> None:
            with scratch() as work:
                self.build(site, work)

        return sites.cached(f"real-{self.build.__name__}", fill)


def manual() -> Path:
    return npm.install("manual", {"fastify": "5.2.1"}) / "fastify/docs"


def mkdocs_project(folder: Path) -> list[str | Path]:
    """Gives the command that builds it into `folder`/site."""
    shutil.copytree(manual(), folder / "docs")
    (folder / "mkdocs.yml").write_text(MKDOCS)
    python = python_with("mkdocs==1.6.1", "mkdocs-material==9.6.14")
    return [python, "-m", "mkdocs", "build", "--quiet", "--config-file", folder / "mkdocs.yml"]


def mkdocs(site: Path, work: Path) -> None:
    run(*mkdocs_project(work), "--site-dir", site)


def vitepress(site: Path, work: Path) -> None:
    modules = npm.install("vitepress", {"vitepress": "1.6.3"})
    shutil.copytree(manual(), work, dirs_exist_ok=True)
    (work / "node_modules").symlink_to(modules)
    # It has one id twice, which VitePress refuses.
    (work / "Reference/TypeScript.md").unlink()
    pages = sorted(str(page.relative_to(work).with_suffix("")) for page in work.glob("[GR]*/*.md"))
    theme = {"search": {"provider": "local"}, "sidebar": [{"text": it, "link": f"/{it}"} for it in pages]}
    settings = {
        "title": "Fastify",
        "ignoreDeadLinks": True,
        "markdown": {"html": False},
        "themeConfig": theme,
    }
    sites.write(work, {".vitepress/config.mjs": f"export default {json.dumps(settings)}".encode()})
    run("node", modules / "vitepress/bin/vitepress.js", "build", work, "--outDir", site)


def hexo(site: Path, work: Path) -> None:
    packages = {"hexo": "7.3.0", "hexo-theme-landscape": "1.1.0", "hexo-renderer-marked": "6.3.0"}
    packages |= {"hexo-renderer-ejs": "2.0.0", "hexo-renderer-stylus": "3.0.1"}
    packages |= {"hexo-generator-index": "4.0.0", "hexo-generator-archive": "2.0.0"}
    modules = npm.install("hexo", packages)
    (work / "node_modules").symlink_to(modules)
    files = {
        "package.json": json.dumps({"hexo": {"version": packages["hexo"]}, "dependencies": packages}),
        "_config.yml": "title: Fastify\npermalink: :title/\nindex_generator: {per_page: 2}",
    }
    for day, page in enumerate(sorted(manual().glob("Guides/*.md")), 1):
        head = f"---\ntitle: {page.stem}\ndate: 2025-01-{day:02}\ndisableNunjucks: true\n---\n"
        files[f"source/_posts/{page.name}"] = head + page.read_text()
    sites.write(work, {name: text.encode() for name, text in files.items()})
    run("node", modules / "hexo/bin/hexo", "generate", cwd=work)
    _copy(work / "public", site)


def bootstrap(site: Path, _work: Path) -> None:
    package = "startbootstrap-clean-blog"
    _copy(npm.install("bootstrap", {package: "6.0.9"}) / package / "dist", site)


def python(site: Path, _work: Path) -> None:
    _copy(sites.python_docs(), site)


def handbook(site: Path, _work: Path) -> None:
    need("debian-handbook")
    _copy(Path("/usr/share/doc/debian-handbook/html/en-US"), site)


def screenshots(site: Path, _work: Path) -> None:
    need("debian-edu-doc-en")
    _copy(Path("/usr/share/doc/debian-edu-doc-en"), site)


def _copy(source: Path, site: Path) -> None:
    run("cp", "-RL", f"{source}/.", site, status=None)


TOURS = {
    tour.build.__name__: tour
    for tour in (
        Tour("Python's documentation", python, "/library/functions.html", "/library/constants.html"),
        Tour("MkDocs Material", mkdocs, "/Guides/Getting-Started/", "/Guides/Plugins-Guide/"),
        Tour("VitePress", vitepress, "/Guides/Getting-Started.html", "/Guides/Plugins-Guide.html"),
        Tour("a Hexo blog", hexo, "/Testing/", "/Serverless/"),
        Tour("a Bootstrap blog", bootstrap, "/index.html", "/post.html"),
        Tour("Debian's handbook", handbook, "/sect.installation-steps.html", "/sect.after-first-boot.html"),
        Tour("Debian Edu's manual", screenshots, "/debian-edu-bookworm-manual.html", None),
    )
}
