"""scripts/install into a staging folder, and what it installs, run for real."""

import os
import shutil
import signal
from pathlib import Path

from ..harness import clients, sites
from ..harness.server import Endpoint, pack
from ..harness.system import SCRIPTS, expect, free_port, output, programs, run, wait_until

PREFIX = "opt/kawipiko"
INIT_SCRIPTS = {
    "openbsd": "etc/rc.d/kawipiko",
    "freebsd": f"{PREFIX}/etc/rc.d/kawipiko",
    "systemd": f"{PREFIX}/lib/systemd/system/kawipiko.service",
    "sysvinit": "etc/init.d/kawipiko",
}


def install_honours_prefix_and_destdir(_docs, folder):
    for init, script in INIT_SCRIPTS.items():
        prefix = _install(folder, init)
        expect(f"/{PREFIX}/bin/kawipiko-server" in (folder / script).read_text(), f"{script} ignores PREFIX")
    for program in ("kawipiko", "kawipiko-archiver", "kawipiko-server"):
        run(prefix / "bin" / program, "--version")
    for page in (SCRIPTS.parent / "man").iterdir():
        expect((prefix / f"share/man/man{page.suffix[1:]}" / page.name).exists(), f"{page.name} is missing")

    (folder / "etc/default/kawipiko").write_text("edited")
    _install(folder, "systemd")
    expect((folder / "etc/default/kawipiko").read_text() == "edited", "an upgrade overwrote the settings")


def shells_complete_commands_and_flags(_docs, folder):
    share = _install(folder, "none") / "share"
    for line, wanted in (
        ("kawipiko insp", "inspect"),
        ("kawipiko archiver --compress-l", "--compress-level"),
        ("kawipiko-server --bind-q", "--bind-quic"),
    ):
        program = line.split()[0]
        bash = f'. "$0"; COMP_WORDS=($1); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); _{program} - "${{1##* }}"'
        offered = output(
            "bash",
            "-c",
            bash + '; echo "${COMPREPLY[@]}"',
            share / "bash-completion/completions" / program,
            line,
        )
        expect(offered.split() == [wanted], f"bash completes {line!r} with {offered!r}")

        file = share / f"fish/vendor_completions.d/{program}.fish"
        home = {"HOME": str(folder), "PATH": f"{programs()}:{os.environ['PATH']}"}
        offered = output(
            "fish", "--no-config", "-c", "source $argv[1]; complete -C $argv[2]", file, line, env=home
        )
        expect(offered.startswith(f"{wanted}\t"), f"fish completes {line!r} with {offered!r}")

        # zsh completes only at a terminal.
        file = share / f"zsh/site-functions/_{program}"
        run("zsh", "--no-exec", file)
        expect(wanted in file.read_text(), f"zsh does not know {wanted}")


def sysvinit_script_follows_the_lsb(_docs, folder):
    server = _install(folder, "sysvinit") / "bin/kawipiko-server"
    archive, pidfile, settings = folder / "site.cdb", folder / "pid", folder / "settings"
    endpoint = Endpoint("h1", free_port())
    flags = f"--archive {archive} --bind {endpoint.address} --processes 2 --sandbox"
    flags += " --user nobody" * (os.geteuid() == 0)

    def configure(daemon):
        settings.write_text(f"DAEMON={daemon}\nPIDFILE={pidfile}\nKAWIPIKO_FLAGS='{flags}'\n")

    def service(action, status):
        run(folder / INIT_SCRIPTS["sysvinit"], action, status=status, env={"KAWIPIKO_SETTINGS": settings})

    def publish(text):
        pack(sites.write(folder / "site", {"index.html": text}), archive)

    def serves(text):
        return clients.get(endpoint, "/") == (200, text)

    try:
        configure(folder / "absent")
        service("start", 5)
        configure(server)
        for action, status in (("start", 6), ("status", 3), ("reload", 7), ("stop", 0), ("dance", 2)):
            service(action, status)

        publish(b"first")
        service("start", 0)
        expect(serves(b"first"), "start returned before the site was served")
        supervisor = pidfile.read_text()
        for action in ("start", "status", "configtest"):
            service(action, 0)

        publish(b"second")
        service("reload", 0)
        wait_until(lambda: serves(b"second"), "the reloaded site")
        server.unlink()
        shutil.copy(programs() / server.name, server)
        service("upgrade", 0)
        wait_until(lambda: Path("/proc", supervisor.strip(), "exe").samefile(server), "the new program")
        archive.unlink()
        for action in ("configtest", "reload", "upgrade", "restart"):
            service(action, 6)
        expect(serves(b"second") and pidfile.read_text() == supervisor, "a bad archive disturbed the server")

        publish(b"third")
        service("restart", 0)
        expect(serves(b"third") and pidfile.read_text() != supervisor, "restart did not start a new server")

        os.kill(int(pidfile.read_text()), signal.SIGKILL)
        wait_until(
            lambda: not endpoint.is_bound() and not Path("/proc", pidfile.read_text().strip()).exists(),
            "death",
        )
        service("status", 1)
        service("start", 0)

        service("stop", 0)
        expect(not endpoint.is_bound(), "stop returned while the port was still open")
        for action, status in (("status", 3), ("try-restart", 0), ("status", 3)):
            service(action, status)
    finally:
        service("stop", None)


def _install(folder, init):
    settings = {"DESTDIR": folder, "PREFIX": f"/{PREFIX}", "INIT": init, "KAWIPIKO_BIN": programs()}
    run(SCRIPTS / "install", env={**os.environ, **settings})
    return folder / PREFIX


CHECKS = (
    install_honours_prefix_and_destdir,
    shells_complete_commands_and_flags,
    sysvinit_script_follows_the_lsb,
)
PACKAGES = ("bash", "fish", "zsh")
