"""`kawipiko deploy` over OpenSSH, to an unprivileged user whose key has a forced command."""

import contextlib
import os
import random
import shutil
import signal
import time

from ..harness import clients, sites, sshd
from ..harness.chromium import Chromium
from ..harness.process import Process
from ..harness.sshd import Sshd
from ..harness.system import LOOPBACK, expect, output, programs, run, wait_until
from .deploys import TEXT, build_vite

KILLS = 100


class Host(contextlib.ExitStack):
    """The key `ci` may deploy the site that a client of the loopback address gets, and its previews."""

    def __init__(self, docs, folder):
        super().__init__()
        forced = f"kawipiko receive sites --allow {LOOPBACK} --allow '*.preview.test'"
        self.sshd = self.enter_context(Sshd(folder / "host", {"ci": forced, "admin": ""}))
        self.sites = self.sshd.make_folder("sites")
        self.server = self.enter_context(sshd.serve(self.sites, docs.certificate, "--processes", 2))

    def command(self, *words, key="ci"):
        return self.sshd.command(key, *words, "--to", self.sshd.target(self.sites))

    def run(self, *words, key="ci", status=0):
        done = run(*self.command(*words, key=key), status=status)
        return (done.stderr + done.stdout).decode()

    def page(self, path="/"):
        return clients.get(self.server["h1"], path)[1]


def a_one_line_change_or_a_preview_sends_little_and_ten_releases_take_little_disk(docs, folder):
    with Host(docs, folder) as host:
        site, quick = folder / "checkout", "--effort=quick"
        shutil.copytree(docs.site, site, ignore_dangling_symlinks=True)
        host.run("deploy", site, LOOPBACK, quick)
        pages, costs = sorted(site.rglob("*.html"), key=lambda page: -page.stat().st_size), []
        for page in [*pages[:3], *pages[50::80]]:
            page.write_bytes(page.read_bytes().replace(b"</h1>", b" anew</h1>", 1))
            host.run("deploy", site, LOOPBACK, quick)
            costs.append(host.sshd.moved())
            expect(host.page(f"/{page.relative_to(site)}") == page.read_bytes(), f"{page} is not live")
        used = int(output("du", "-sB1", "--exclude=cache", host.sites).split()[0])
        ratio = used / (host.sites / f"{LOOPBACK}.cdb").stat().st_size
        expect(len(costs) >= 9 and ratio <= 2.5, f"{len(costs) + 1} releases take {ratio:.2f} archives")

        sites.write(site, {"index.html": b"a draft"})
        said = host.run("deploy", site, "pr-1.preview.test", "--preview", quick)
        expect(said.endswith(f"https://pr-1.preview.test:{host.server['tls'].port}/\n"), said)
        sent, received = map(max, zip(*costs, host.sshd.moved()))
        expect(sent < 100_000 and received < 10_000, f"a deploy sent {sent} bytes and received {received}")
    return f"at most {sent:,} bytes up and {received:,} down, {ratio:.2f} archives of disk"


def a_forced_command_holds_and_a_plain_key_reaches_any_folder(docs, folder):
    site = sites.write(folder / "site", {"index.html": b"home"})
    with Host(docs, folder) as host:
        host.run("deploy", site, "other.test", key="admin")
        for words in (("deploy", site), ("releases",), ("rollback",), ("remove",)):
            expect(
                "this key is for" in host.run(*words, "other.test", status=1), f"{words[0]} was not refused"
            )
        expect("other.test" not in host.run("releases"), "a key has listed another's site")

        odd = host.sshd.make_folder("it's $HOME; a folder")
        deploy = ("deploy", site, LOOPBACK, "--to", host.sshd.target(odd))
        run(*host.sshd.command("ci", *deploy), status=1)
        run(*host.sshd.command("admin", *deploy), status=3)
        expect((odd / f"{LOOPBACK}.cdb").exists(), "the folder's name was not kept as it is")


def a_vite_page_outlives_a_deploy_and_a_rollback_over_ssh(docs, folder):
    with (
        Host(docs, folder) as host,
        Chromium(folder, docs.certificate, [host.server["h2"]]) as chromium,
        chromium.tab() as first,
        chromium.tab() as second,
    ):
        for release, tab in ((1, first), (2, second)):
            host.run("deploy", build_vite(folder, release), LOOPBACK)
            tab.open(host.server["h2"].url())
        seen = [first.evaluate("loadLazily()")]
        host.run("rollback", LOOPBACK)
        seen.append(second.evaluate("loadLazily()"))
        second.open(host.server["h2"].url())
        seen.append(second.evaluate(TEXT))
    wanted = ["the lazy part of release 1", "the lazy part of release 2", "This is release 1"]
    expect(seen == wanted, f"the pages showed {seen}")


def kills_of_either_end_leave_the_old_site_or_the_new(docs, folder):
    chance, site, outcomes = random.Random(0), folder / "site", []
    with Host(docs, folder) as host:
        archive = host.sites / f"{LOOPBACK}.cdb"
        # Without dates, a pack never waits for the next second.
        command = host.command("deploy", site, LOOPBACK, "--effort=quick", "--include-last-modified=false")

        def write(release):
            files = {f"{number}.bin": chance.randbytes(200_000) for number in range(10)}
            sites.write(site, files | {"index.html": b"release %d" % release})

        def start():
            sender = Process(command, folder / "sender.log")
            sender.wait_until(host.sshd.receivers, "the receiver")
            return sender, time.monotonic()

        write(0)
        sender, started = start()
        sender.wait_until(archive.exists, "the switch")
        span = 1.5 * (time.monotonic() - started)
        sender.finish()
        for release in range(1, KILLS + 1):
            write(release)
            with start()[0] as sender:
                time.sleep(chance.uniform(0, span))
                for pid in chance.choice([[sender.pid], sender.pids(), host.sshd.receivers()]):
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
                sender.child.wait(30)
                wait_until(lambda: not host.sshd.receivers(), "the receiver to end")
            run(programs() / "kawipiko", "inspect", "--verify", archive)
            stored = output(programs() / "kawipiko", "inspect", "--cat", "/", archive)
            for text in (stored, host.page().decode()):
                expect(
                    text in (f"release {release - 1}", f"release {release}"), f"kill {release} left {text!r}"
                )
            outcomes.append(stored == f"release {release}")
            run(*command)
            expect(host.page() == b"release %d" % release, f"the deploy after kill {release} is not live")
        numbers = [int(line.split()[0]) for line in host.run("releases", LOOPBACK).splitlines()[1:]]
        expect(numbers == list(range(KILLS + 1, KILLS - 9, -1)), f"the last releases are {numbers}")
        files = [file for file in host.sites.rglob("*") if not file.is_dir()]
        expect(len(files) == 10 * 12 + 4, f"the host has {len(files)} files for ten releases")
    return f"{outcomes.count(False)} left the old site, and {outcomes.count(True)} the new"


CHECKS = (
    a_forced_command_holds_and_a_plain_key_reaches_any_folder,
    a_vite_page_outlives_a_deploy_and_a_rollback_over_ssh,
)
SLOW_CHECKS = (
    a_one_line_change_or_a_preview_sends_little_and_ten_releases_take_little_disk,
    kills_of_either_end_leave_the_old_site_or_the_new,
)
PACKAGES = (*sshd.PACKAGES, "chromium")
