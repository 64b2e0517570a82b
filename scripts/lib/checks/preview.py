"""`kawipiko serve --live` under a real generator, which empties its folder for each build."""

import contextlib

from ..harness import real_sites
from ..harness.chromium import Chromium
from ..harness.server import Endpoint, Server
from ..harness.system import Failure, expect, free_port, programs, run, wait_until


def an_open_tab_follows_ten_mkdocs_builds_and_a_broken_one(docs, folder):
    build, endpoint = real_sites.mkdocs_project(folder), Endpoint("h1", free_port())
    for page in (folder / "docs").rglob("*/*.md"):
        page.unlink()

    def publish(title, status=0):
        (folder / "docs/page.md").write_text(f"# {title}")
        run(*build, status=status)

    def shows(title):
        # A script fails while the page is being replaced.
        with contextlib.suppress(Failure):
            return tab.evaluate("document.title").startswith(title)

    publish("First")
    command = [programs() / "kawipiko", "serve", folder / "site", "--live", "--bind", endpoint.address]
    with (
        Server(command, folder / "serve.log", [endpoint]),
        Chromium(folder, docs.certificate, [endpoint]) as browser,
        browser.tab() as tab,
    ):
        tab.call("Page.enable")
        tab.open(endpoint.url("/page/"))
        for number in range(10):
            publish(f"Build {number}")
            wait_until(lambda: shows(f"Build {number}"), f"build {number}")  # noqa: B023
        reloads = len(browser.seen("Page.frameNavigated")) - 1
        expect(reloads <= 12, f"ten builds caused {reloads} reloads")

        # It fails after it has emptied the folder and copied the theme.
        (folder / "docs/broken.md").write_text("---\ntemplate: none.html\n---\n")
        publish("Broken", status=1)
        wait_until(lambda: len(browser.seen("Page.frameNavigated")) > reloads + 1, "the broken build")
        (folder / "docs/broken.md").unlink()
        publish("Mended")
        wait_until(lambda: shows("Mended"), "the mended build")
    return f"{reloads} reloads"


CHECKS = ()
SLOW_CHECKS = (an_open_tab_follows_ten_mkdocs_builds_and_a_broken_one,)
PACKAGES = ("chromium",)
