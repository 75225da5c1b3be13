"""OpenSSH's server, run from its unpacked package as root or as an ordinary user."""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from rig.process import Command
from rig.server import Server
from rig.tools import program, unpack

# Root without capabilities is bound by the modes of its files, as any other owner is.
WITHOUT_PRIVILEGES = ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--"]


class Sshd(Server):
    """`config` adds to sshd_config, replaces a line or, with None, removes it. start() reads it.

    A `restricted` server obeys file modes even where the tests run as root.
    """

    def __init__(
        self,
        folder: Path,
        *,
        config: Mapping[str, str | Sequence[str] | None] | None = None,
        sftp_flags: Sequence[str] = (),
        restricted: bool = False,
        shell: str = "/bin/sh",
        password_hash: str = "*",
    ) -> None:
        self._package = unpack("openssh-server", "openssh-sftp-server")
        super().__init__(folder, shell=shell, password_hash=password_hash)
        self.env |= self._package.env
        (folder / "jail").mkdir(mode=0o755)
        self.env["SSHD_JAIL"] = str(folder / "jail")
        # LD_PRELOAD cannot hold a path with a space, which the build folder's may have.
        self.env["LD_LIBRARY_PATH"] += f":{program('sshd-jail').parent}"
        self.env["LD_PRELOAD"] += f" {program('sshd-jail').name}"
        self.sftp_server = [
            *(WITHOUT_PRIVILEGES if restricted and os.getuid() == 0 else []),
            str(self._package.root / "usr/lib/openssh/sftp-server"),
            *sftp_flags,
        ]
        self._subsystem = folder / "subsystem"
        self.set_subsystem(self.sftp_server)
        self.config: dict[str, str | Sequence[str] | None] = {
            "ListenAddress": f"127.0.0.1:{self.port}",
            "HostKey": f'"{self.host_key}"',
            "AuthorizedKeysFile": f'"{self.authorized_keys}"',
            "AllowUsers": self.user,
            "PidFile": "none",
            "StrictModes": "no",
            "UsePAM": "no",
            "PermitRootLogin": "yes",
            "PermitUserRC": "no",
            "PasswordAuthentication": "no",
            "KbdInteractiveAuthentication": "no",
            "Subsystem": f"sftp . {shlex.quote(str(self._subsystem))}",
            **(config or {}),
        }

    def set_subsystem(self, command: Command) -> None:
        """What serves SFTP in each session from now on. A filter runs `sftp_server` behind it."""
        draft = self._subsystem.with_suffix(".new")
        draft.write_text(f"exec {shlex.join(map(str, command))}\n")
        draft.replace(self._subsystem)

    def logins(self) -> int:
        return self.log.read_text(errors="replace").count("Accepted ")

    def prepare(self) -> Command:
        path = self.folder / "sshd_config"
        with path.open("w") as file:
            for keyword, values in self.config.items():
                for value in [values] if isinstance(values, str) else values or []:
                    print(keyword, value, file=file)
        return [self._package.root / "usr/sbin/sshd", "-D", "-e", "-f", path]
