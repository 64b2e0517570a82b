"""`kawipiko pack` as a visitor meets it: Chromium and wget, from one release to the next."""

import random
import shutil

from ..harness import npm, releases, sites
from ..harness.chromium import Chromium
from ..harness.releases import Deployment
from ..harness.server import Endpoint, Server
from ..harness.system import SCRIPTS, expect, free_port, output, programs, run

VITE = {"vite": "6.4.6", "vue": "3.5.48"}
TEXT = "document.body.innerText"


def a_vite_page_outlives_a_deploy_and_returns_for_the_difference(_docs, folder):
    built = build_vite(folder, 1)
    with (
        Deployment(folder / "host", built) as site,
        _chromium(folder, site) as chromium,
        chromium.tab() as tab,
    ):
        url = site.server["h2"].url()
        tab.open(url)
        _expect_equal(tab.evaluate(TEXT), "This is release 1")
        build_vite(folder, 2)
        site.deploy()
        _expect_equal(tab.evaluate("loadLazily()"), "the lazy part of release 1")

        tab.call("Network.enable")
        tab.open(url)
        _expect_equal(tab.evaluate(TEXT), "This is release 2")
        _expect_equal(tab.evaluate("loadLazily()"), "the lazy part of release 2")

        (bundle,) = built.glob("assets/index-*.js")
        path, content = f"/assets/{bundle.name}", bundle.read_bytes()
        on_the_wire, brotli = _received(chromium, path), releases.bodies(site.archive)[path]["br"]
        expect(len(content) >= 100_000, f"the bundle has only {len(content)} bytes")
        expect(on_the_wire <= 0.05 * brotli, f"the bundle took {on_the_wire} bytes, and {brotli} in brotli")

        without = "--disable-features=CompressionDictionaryTransport,CompressionDictionaryTransportBackend"
        with _chromium(folder / "host", site, without) as older, older.tab() as other:
            other.open(url)
            fetch = f"fetch('{path}').then(async it => [it.headers.get('content-encoding'), await it.text()])"
            expect(other.evaluate(fetch) == ["br", content.decode()], "the bundle is wrong in brotli")
        expect(tab.evaluate(fetch) == ["dcz", content.decode()], "the bundle is wrong as a delta")
    return f"{on_the_wire} bytes with the head, against {brotli} in brotli"


def wget_skips_an_unchanged_file_and_sees_a_rollback(_docs, folder):
    sources = sites.write(folder / "site", {"same.txt": b"same", "news.txt": b"first"})
    with Deployment(folder / "host", sources) as site:

        def mirror(*expected):
            for name, (status, content) in zip(("same.txt", "news.txt"), expected):
                url = site.server["h1"].url(f"/{name}")
                said = run("wget", "--no-config", "--no-proxy", "-N", "-S", url, cwd=folder).stderr.decode()
                expect(f"HTTP/1.1 {status} " in said, f"{name} did not get {status}:\n{said}")
                _expect_equal((folder / name).read_text(), content)

        def deploy(news):
            sites.write(sources, {"same.txt": b"same", "news.txt": news})
            site.deploy()

        mirror((200, "same"), (200, "first"))
        deploy(b"other")
        mirror((304, "same"), (200, "other"))
        deploy(b"first")
        mirror((304, "same"), (200, "first"))

        # Going back to an older file, wget also wants another size before it believes a 200.
        shutil.copy(site.archive, folder / "earlier.cdb")
        deploy(b"a mistake")
        mirror((304, "same"), (200, "a mistake"))
        site.roll_back_to(folder / "earlier.cdb")
        mirror((304, "same"), (200, "first"))


def minified_pages_show_the_same_text_and_no_new_error(docs, folder):
    pages = sorted(
        path for path in docs.bodies if path.endswith(".html") and len(docs.bodies[path]) < 200_000
    )
    paths = ["/index.html", "/library/functions.html", *random.Random(0).sample(pages, 6)]
    saved = _compare_minified(folder / "docs", docs.site, paths)
    _compare_minified(folder / "vite", build_vite(folder, 1), ["/"])
    return f"the documentation's pages are {saved:.1%} smaller"


def an_open_page_reloads_itself_under_serve_live(docs, folder):
    sources, endpoint = sites.write(folder / "site", {"index.html": b"<p>first"}), Endpoint("h1", free_port())
    command = [programs() / "kawipiko", "serve", "--live", "--bind", endpoint.address, sources]
    with (
        Server(command, folder / "log", [endpoint]) as server,
        Chromium(folder, docs.certificate, [endpoint]) as chromium,
        chromium.tab() as tab,
    ):
        tab.open(endpoint.url())
        tab.call("Page.enable")
        for text in ("second", "third"):
            chromium.events.clear()
            sites.write(sources, {"index.html": f"<p>{text}".encode()})
            server.wait_until(lambda: chromium.seen("Page.loadEventFired"), "the page to reload")
            _expect_equal(tab.evaluate(TEXT), text)


def _compare_minified(folder, sources, paths):
    """Gives by how much the pages have shrunk."""
    folder.mkdir()
    quick = ("--compress=false", "--dictionary=false")
    with (
        Deployment(folder / "plain", sources, *quick) as plain,
        Deployment(folder / "minified", sources, *quick, "--minify") as minified,
        Chromium(folder, plain.certificate, [plain.server["h1"]]) as chromium,
    ):
        before, after = (_visit(chromium, site.server["h1"], paths) for site in (plain, minified))
        sizes = [releases.bodies(site.archive) for site in (plain, minified)]
    for path, (text, errors), (minified_text, minified_errors) in zip(paths, before, after):
        expect(text and minified_text == text, f"{path} shows another text when minified")
        expect(minified_errors <= errors, f"{path} raises {minified_errors - errors} when minified")
    whole, smaller = (sum(each[path]["identity"] for path in paths) for each in sizes)
    expect(smaller < whole, "nothing was minified")
    return 1 - smaller / whole


def _visit(chromium, endpoint, paths):
    """The text and the console's errors for each page."""
    seen = []
    with chromium.tab() as tab:
        tab.call("Runtime.enable")
        tab.call("Log.enable")
        for path in paths:
            chromium.events.clear()
            tab.open(endpoint.url(path))
            text = tab.evaluate(f"new Promise(done => requestIdleCallback(() => done({TEXT})))")
            thrown = [event["exceptionDetails"] for event in chromium.seen("Runtime.exceptionThrown")]
            logged = [event["entry"] for event in chromium.seen("Log.entryAdded")]
            called = [
                event for event in chromium.seen("Runtime.consoleAPICalled") if event["type"] == "error"
            ]
            errors = {details["exception"].get("description", "").partition("\n")[0] for details in thrown}
            errors |= {entry["text"] for entry in logged if entry["level"] == "error"}
            seen.append((text, errors | {str(event["args"][0].get("value")) for event in called}))
    return seen


def build_vite(folder, release):
    """Builds the app in `folder`, in the place of any earlier build, and gives the folder to publish."""
    app = folder / "app"
    shutil.copytree(SCRIPTS / "lib/checks/vite", app, dirs_exist_ok=True)
    for script in (app / "main.js", app / "lazy.js"):
        script.write_text(script.read_text().replace("release 1", f"release {release}"))
    if not (app / "node_modules").exists():
        (app / "node_modules").symlink_to(npm.install("vite", VITE))
    output("node", "node_modules/vite/bin/vite.js", "build", cwd=app)
    return app / "dist"


def _chromium(folder, site, *flags):
    return Chromium(folder, site.certificate, [site.server["h2"]], *flags)


def _received(chromium, path):
    """The bytes that the browser read from the network for `path`, with the head."""
    responses = chromium.seen("Network.responseReceived")
    (request,) = (event["requestId"] for event in responses if event["response"]["url"].endswith(path))
    finished = chromium.seen("Network.loadingFinished")
    return next(event["encodedDataLength"] for event in finished if event["requestId"] == request)


def _expect_equal(found, wanted):
    expect(found == wanted, f"got {found!r}, not {wanted!r}")


CHECKS = (
    a_vite_page_outlives_a_deploy_and_returns_for_the_difference,
    wget_skips_an_unchanged_file_and_sees_a_rollback,
    minified_pages_show_the_same_text_and_no_new_error,
    an_open_page_reloads_itself_under_serve_live,
)
PACKAGES = ("chromium", "wget")
