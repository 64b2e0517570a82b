"""What a visitor with Chromium waits for, in milliseconds. Each visit is a first one."""

from ...harness.chromium import Chromium
from ...harness.server import Endpoint
from ...harness.system import expect
from .content import IMAGES

STYLESHEET = """(async (downloads, delay) => {
    for (let number = 0; number < downloads; number++)
        fetch(`/${number}.bin`, {priority: 'low'}).then(response => response.arrayBuffer());
    await new Promise(done => setTimeout(done, delay));
    const link = Object.assign(document.createElement('link'), {rel: 'stylesheet', fetchPriority: 'high'});
    link.href = '/site.css';
    await new Promise((onload, onerror) => document.head.append(Object.assign(link, {onload, onerror})));
    return performance.getEntriesByName(link.href)[0].toJSON();
})"""

PAGE = """(async () => {
    await document.fonts.ready;
    await new Promise(done => requestAnimationFrame(() => setTimeout(done)));
    return performance.getEntries().map(entry => entry.toJSON());
})()"""


def stylesheet(browser: Chromium, endpoint: Endpoint, downloads: int, delay_ms: float) -> float:
    """A stylesheet that is asked for on an open connection, `delay_ms` into so many downloads of 1 MiB."""
    with browser.tab() as tab:
        tab.open(endpoint.url("/blank.html"))
        entry = tab.evaluate(f"{STYLESHEET}({downloads}, {delay_ms})")
    _check([entry], endpoint)
    return entry["responseEnd"] - entry["fetchStart"]


def page(browser: Chromium, endpoint: Endpoint) -> dict[str, float]:
    with browser.tab() as tab:
        tab.open(endpoint.url("/page.html"))
        entries = {entry["name"].rpartition("/")[2]: entry for entry in tab.evaluate(PAGE)}
    parts = [entry for entry in entries.values() if "responseEnd" in entry]
    expect(len(parts) == IMAGES + 6, f"{endpoint.url()}: the page had these parts: {list(entries)}")
    _check(parts, endpoint)
    start = entries["page.html"]["connectStart"]
    return {
        "first paint": entries["first-contentful-paint"]["startTime"] - start,
        "font": entries["site.woff2"]["responseEnd"] - start,
        "whole page": max(part["responseEnd"] for part in parts) - start,
    }


def _check(entries: list[dict], endpoint: Endpoint) -> None:
    for entry in entries:
        got = entry["nextHopProtocol"], entry["responseStatus"]
        expect(got == (endpoint.protocol, 200), f"{entry['name']}: the protocol and status were {got}")
