"""`kawipiko pack --optimize` on real sites, which must look and behave in Chromium as they do without it."""

import contextlib
import random
import re
import time

from ..harness import sites
from ..harness.chromium import Chromium
from ..harness.real_sites import TOURS
from ..harness.server import Kawipiko
from ..harness.system import expect, programs, run, wait_until

SETTLE = """(async () => {
    await document.fonts.ready;
    await Promise.allSettled([...document.images].map(image => image.decode()));
    await new Promise(done => setTimeout(done, 400));
    document.getAnimations().forEach(animation => animation.cancel());
})()"""

# For each site that has them: where to start, what to do, and what is then true.
FEATURES = {
    "python": [("/search.html?q=zipapp", "", "document.querySelector('.search li a')")],
    "mkdocs": [
        ("/?q=plugin", "", "document.querySelector('.md-search-result__item')"),
        ("/", "document.querySelector('label[title=Dark]').click()", "isDark()"),
    ],
    "vitepress": [
        (
            "/",
            "sessionStorage['vitepress:local-search-filter'] = 'plugin';"
            "document.querySelector('.DocSearch-Button').click()",
            "document.querySelector('.results .result')",
        ),
        ("/", "document.querySelector('.VPSwitchAppearance').click()", "isDark()"),
    ],
}
IS_DARK = "var isDark = () => /^rgb\\(\\d\\d?,/.test(getComputedStyle(document.body).backgroundColor);"


def real_sites_look_and_behave_the_same_when_optimized(docs, folder):
    for name, tour in TOURS.items():
        compare(
            docs.certificate,
            folder,
            tour.folder(),
            [*filter(None, (tour.first, tour.second))],
            FEATURES.get(name, []),
        )


def compare(certificate, folder, site, first_pages, features):
    others = [path for path in sites.files(site) if path.endswith(".html") and path not in first_pages]
    pages = [*first_pages, *random.Random(0).sample(others, min(8, len(others)))]
    with contextlib.ExitStack() as running:
        endpoints = []
        for flag in ("--optimize=false", "--optimize"):
            archive = folder / f"{site.name}{flag}.cdb"
            run(programs() / "kawipiko", "pack", site, archive, flag, "--effort=quick")
            endpoints.append(running.enter_context(Kawipiko(archive, certificate))["h2"])
        # Whether a scrollbar appears, and shifts text by half a pixel, depends on when layout first ran.
        browser = running.enter_context(Chromium(folder, certificate, endpoints, "--hide-scrollbars"))
        plain, optimized = (_look(browser, endpoint, pages, features) for endpoint in endpoints)
    for page in pages:
        expect(plain[0][page] == optimized[0][page], f"{site.name}: {page} looks different")
    expect(optimized[1] <= plain[1], f"{site.name}: new errors: {optimized[1] - plain[1]}")


def _look(browser, endpoint, pages, features):
    """Gives the screenshots and the console's complaints."""
    browser.events.clear()
    with browser.tab() as tab:
        tab.call(
            "Emulation.setDeviceMetricsOverride", width=1280, height=3000, deviceScaleFactor=1, mobile=False
        )
        tab.call("Log.enable"), tab.call("Runtime.enable")
        shots = {}
        for page in pages:
            tab.open(endpoint.url(page))
            tab.evaluate(SETTLE)
            shots[page] = tab.call("Page.captureScreenshot")["data"]
        for page, action, outcome in features:
            tab.open(endpoint.url(page))
            tab.evaluate(SETTLE)
            tab.evaluate(IS_DARK + action)
            wait_until(lambda it=outcome: tab.evaluate(f"!!{it}"), f"{outcome} at {endpoint.url(page)}")
            # A search goes on to fetch its results.
            time.sleep(2)
        logged = [f"{it['entry']['text']} {it['entry'].get('url')}" for it in browser.seen("Log.entryAdded")]
        thrown = [
            it["exceptionDetails"].get("exception", {}) for it in browser.seen("Runtime.exceptionThrown")
        ]
        printed = [it["args"][0] for it in browser.seen("Runtime.consoleAPICalled") if it["type"] == "error"]
    said = [
        *logged,
        *(str(it.get("description") or it.get("value")).split("\n")[0] for it in thrown + printed),
    ]
    return shots, {re.sub(r"[?&]kh=\w+", "", line).replace(endpoint.address, "") for line in said}


CHECKS = ()
SLOW_CHECKS = (real_sites_look_and_behave_the_same_when_optimized,)
PACKAGES = ("chromium",)
