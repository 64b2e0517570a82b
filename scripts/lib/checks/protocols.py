"""The documentation, fetched with command-line clients over every protocol."""

import re

from ..harness import clients
from ..harness.system import expect, output, run

LARGE_PAGE = "/library/stdtypes.html"


def curl_gets_every_file(docs, _folder):
    for protocol in ("h1", "tls", "h2"):
        clients.curl(docs.server[protocol], docs.bodies, docs.certificate)
    clients.curl(docs.server["h2"], docs.bodies, docs.certificate, "--compressed", "--tls-max", "1.2")


def ignored_files_are_not_served(docs, _folder):
    expect(docs.ignored, "the documentation has no ignored file to ask for")
    for path in docs.ignored:
        expect(clients.get(docs.server["h1"], path)[0] == 404, f"{path} is served")


def nghttp_gets_a_page_and_its_assets(docs, _folder):
    said = output("nghttp", "--null-out", "--get-assets", "--stat", docs.server["h2"].url(LARGE_PAGE))
    statuses = re.findall(r"^ *\d+ +\+.* (\d{3}) +\w+ /", said, re.MULTILINE)
    expect(len(statuses) > 5 and set(statuses) == {"200"}, f"nghttp said:\n{said}")


def nghttp_gets_a_page_through_small_windows(docs, _folder):
    awkward = ("--window-bits=10", "--connection-window-bits=12", "--header-table-size=0", "--padding=99")
    url = docs.server["h2"].url(LARGE_PAGE)
    body = run("nghttp", *awkward, "--continuation", "-H", "accept-encoding: identity", url).stdout
    expect(body == docs.bodies[LARGE_PAGE], "the body is wrong")


def h2load_gets_every_file_on_many_streams(docs, _folder):
    sizes = list(map(len, docs.bodies.values()))
    for protocol in ("h2", "tls", "h1"):
        clients.h2load(docs.server[protocol], docs.bodies, sizes, 4 * len(sizes), 4, 32)


def gtlsclient_gets_every_file(docs, _folder):
    clients.gtlsclient(docs.server["h3"], docs.bodies.items())


def gtlsclient_survives_loss(docs, _folder):
    _download(docs, "--rx-loss=0.02")


def gtlsclient_changes_its_keys_and_its_port(docs, _folder):
    # The keys come first. A few packets into a download the server changes them itself, and gtlsclient gives
    # up if its own turn comes while that change is fresh.
    _download(docs, "--key-update=1us", "--delay-stream=20ms", "--change-local-addr=22ms")


def _download(docs, *flags):
    clients.gtlsclient(docs.server["h3"], [(LARGE_PAGE, docs.bodies[LARGE_PAGE])] * 8, *flags)


def promtool_accepts_the_metrics(docs, _folder):
    clients.get(docs.server["h1"], "/")
    status, metrics = clients.get(docs.metrics, "/metrics")
    expect(status == 200 and b"# TYPE kawipiko_" in metrics, f"/metrics answered {status}: {metrics}")
    run("promtool", "check", "metrics", input=metrics)


CHECKS = (
    curl_gets_every_file,
    ignored_files_are_not_served,
    nghttp_gets_a_page_and_its_assets,
    nghttp_gets_a_page_through_small_windows,
    h2load_gets_every_file_on_many_streams,
    gtlsclient_gets_every_file,
    gtlsclient_survives_loss,
    gtlsclient_changes_its_keys_and_its_port,
    promtool_accepts_the_metrics,
)
PACKAGES = ("curl", "nghttp2-client", "ngtcp2-client", "prometheus")
