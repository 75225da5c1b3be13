"""Servers other than OpenSSH, each run from its unpacked Debian package."""

import grp
import os
import pwd
import shlex
import subprocess
from pathlib import Path

from rig.process import Command
from rig.server import Server
from rig.tools import unpack


class Dropbear(Server):
    """Dropbear has no SFTP of its own, and runs OpenSSH's sftp-server, as it does on Debian."""

    def prepare(self) -> Command:
        package = unpack("dropbear-bin")
        openssh = unpack("openssh-server", "openssh-sftp-server")
        self.env |= package.env

        host_key = self.folder / "dropbear_host_key"
        convert = package.root / "usr/bin/dropbearconvert"
        subprocess.run(
            [convert, "openssh", "dropbear", self.host_key, host_key],
            env=package.env,
            check=True,
            capture_output=True,
        )
        self.home.chmod(0o755)
        (self.home / ".ssh").mkdir(mode=0o700, exist_ok=True)
        keys = self.home / ".ssh/authorized_keys"
        keys.write_text(self.authorized_keys.read_text())
        keys.chmod(0o600)

        sftp_server = shlex.quote(str(openssh.root / "usr/lib/openssh/sftp-server"))
        return [
            package.root / "usr/sbin/dropbear",
            *("-F", "-E", "-s", "-j", "-k"),
            *("-p", f"127.0.0.1:{self.port}"),
            *("-r", host_key),
            *("-P", self.folder / "pid"),
            *("-c", sftp_server),
        ]


class Proftpd(Server):
    """ProFTPD's mod_sftp. `config` adds lines, such as "HiddenStores on"."""

    def __init__(self, folder: Path, *, config: str = "") -> None:
        super().__init__(folder)
        self.config = config

    def prepare(self) -> Command:
        package = unpack("proftpd-core", "proftpd-mod-crypto")
        self.env |= package.env
        self.env.pop("LD_PRELOAD", None)  # it has a file of accounts of its own

        accounts = self.folder / "accounts"
        accounts.write_text(f"{self.user}:*:{os.getuid()}:{os.getgid()}::{self.home}:/bin/sh\n")
        accounts.chmod(0o600)
        keys = self.folder / "keys"
        keys.write_bytes(subprocess.check_output(["ssh-keygen", "-e", "-f", self.authorized_keys]))
        path = self.folder / "proftpd.conf"
        path.write_text(
            f"""
            ModulePath "{package.root}/usr/lib/proftpd"
            LoadModule mod_sftp.c
            DefaultAddress 127.0.0.1
            SocketBindTight on
            Port {self.port}
            UseIPv6 off
            UseReverseDNS off
            User {pwd.getpwuid(os.getuid()).pw_name}
            Group {grp.getgrgid(os.getgid()).gr_name}
            PidFile "{self.folder}/pid"
            ScoreboardFile "{self.folder}/scoreboard"
            DelayEngine off
            ControlsEngine off
            WtmpLog off
            TransferLog none
            AuthOrder mod_auth_file.c
            AuthUserFile "{accounts}"
            RootLogin on
            UseFtpUsers off
            AllowOverwrite on
            AllowStoreRestart on
            Umask 022 022
            SFTPEngine on
            SFTPLog "{self.folder}/sftp.log"
            SFTPHostKey "{self.host_key}"
            SFTPAuthMethods publickey
            SFTPAuthorizedUserKeys "file:{keys}"
            {self.config}\n"""
        )
        return [package.root / "usr/sbin/proftpd", "--nodaemon", "--config", path]


class Rclone(Server):
    """`rclone serve sftp` on a local folder, which it calls "/". `flags` are added."""

    def __init__(self, folder: Path, *, flags: Command = ()) -> None:
        super().__init__(folder)
        self.flags = flags

    @property
    def remote_root(self) -> str:
        return "/"

    def prepare(self) -> Command:
        return [
            unpack("rclone").root / "usr/bin/rclone",
            *("serve", "sftp", self.root),
            *("--addr", f"127.0.0.1:{self.port}"),
            *("--key", self.host_key),
            *("--authorized-keys", self.authorized_keys),
            *("--config", ""),
            *("--cache-dir", self.folder / "cache"),
            # Or it would not see, for five minutes, what a test changes in its folder.
            *("--dir-cache-time", "0"),
            *self.flags,
        ]
