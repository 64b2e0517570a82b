"""OpenSSH's server on loopback, as an unprivileged user, and a kawipiko that serves that user's folder."""

import contextlib
import getpass
import os
import re
import shlex
import shutil
from pathlib import Path

from .process import proc
from .server import Certificate, Endpoint, Kawipiko, Server
from .system import LOOPBACK, free_port, programs, run

PACKAGES = ("openssh-client", "openssh-server")

# Under root, this user exists only in the mount namespace of the sshd.
USER, UID = "deployer", 64_123


class Sshd(contextlib.ExitStack):
    """It has a key for each of `commands`, which is forced unless it is empty."""

    def __init__(self, folder: Path, commands: dict[str, str]) -> None:
        super().__init__()
        self.folder, self.endpoint = folder, Endpoint("ssh", free_port())
        self.user = USER if os.geteuid() == 0 else getpass.getuser()
        self.home, self.log = folder / "home", folder / "ssh.log"
        self.home.mkdir(parents=True)
        shutil.copy(programs() / "kawipiko", self.home)
        for key in ("host", *commands):
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key)
        keys = (
            "restrict" + f',command="{command}"' * bool(command) + " " + (folder / f"{key}.pub").read_text()
            for key, command in commands.items()
        )
        (folder / "authorized_keys").write_text("".join(keys))
        (folder / "known_hosts").write_text("* " + (folder / "host.pub").read_text())
        (folder / "sshd_config").write_text(f"""
            ListenAddress {self.endpoint.address}
            HostKey {folder}/host
            AuthorizedKeysFile {folder}/authorized_keys
            AuthenticationMethods publickey
            PidFile none
            StrictModes no
            SetEnv PATH={self.home}:/usr/bin:/bin
        """)
        command = [shutil.which("sshd"), "-D", "-e", "-f", folder / "sshd_config"]
        if os.geteuid() == 0:
            users = Path("/etc/passwd").read_text() + f"{USER}:*:{UID}:{UID}::{self.home}:/bin/sh\n"
            (folder / "passwd").write_text(users)
            self.give(folder / "host")
            bind = [
                "unshare",
                "--mount",
                "sh",
                "-c",
                'mount --bind "$0" /etc/passwd && exec "$@"',
                folder / "passwd",
            ]
            command = [*bind, "setpriv", f"--reuid={UID}", f"--regid={UID}", "--clear-groups", *command]
        self.enter_context(Server(command, folder / "sshd.log", [self.endpoint]))

    def give(self, path: Path) -> Path:
        if os.geteuid() == 0:
            os.chown(path, UID, UID)
        return path

    def make_folder(self, name: str) -> Path:
        (self.home / name).mkdir()
        return self.give(self.home / name)

    def target(self, folder: Path) -> str:
        return f"{self.user}@{LOOPBACK}:{folder}"

    def ssh(self, key: str) -> str:
        """A command that reads none of this user's settings, and logs how much it has moved."""
        options = {
            "UserKnownHostsFile": self.folder / "known_hosts",
            "BatchMode": "yes",
            "IdentitiesOnly": "yes",
        }
        words = ["ssh", "-F", "none", "-p", self.endpoint.port, "-i", self.folder / key, "-E", self.log]
        words += [f"-o{name}={value}" for name, value in (options | {"LogLevel": "VERBOSE"}).items()]
        return shlex.join(map(str, words))

    def command(self, key: str, *words: object) -> list[object]:
        return ["env", f"KAWIPIKO_SSH={self.ssh(key)}", programs() / "kawipiko", *words]

    def moved(self) -> tuple[int, int]:
        """The bytes that the last connection sent and received, with those of ssh itself."""
        sent, received = re.findall(r"Transferred: sent (\d+), received (\d+)", self.log.read_text())[-1]
        return int(sent), int(received)

    def receivers(self) -> list[int]:
        """The processes that run this host's own copy of the program."""
        found = []
        for pid in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                if Path(f"/proc/{pid}/exe").readlink() == self.home / "kawipiko" and proc(pid, "cmdline"):
                    found.append(int(pid))
        return found


def serve(sites: Path, certificate: Certificate, *flags: object) -> Kawipiko:
    return Kawipiko(sites, certificate, *flags, content="--sites")
