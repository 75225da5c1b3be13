"""The file systems that are compared, and how each is mounted."""

import os
import subprocess
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from rig import Remote, program, unpack
from rig.daemon import Daemon
from rig.mount import private_environment
from rig.process import Command


@dataclass(frozen=True)
class Setup:
    """What a row asks of a mount, beyond the contender's own options."""

    budget: int | None = None
    prefetch: bool = True
    writeback: bool = False


@dataclass(frozen=True)
class Contender(ABC):
    name: str
    options: tuple[str, ...] = ()

    @abstractmethod
    def executable(self) -> Path: ...

    @abstractmethod
    def arguments(self, remote: Remote, folder: Path, setup: Setup) -> Command: ...

    def environment(self) -> dict[str, str]:
        return {}

    def version(self) -> str:
        command: Command = [self.executable(), "--version"]
        printed = subprocess.check_output(
            command, env=self.environment(), text=True, stderr=subprocess.DEVNULL
        )
        name = self.executable().name
        return next(line for line in printed.splitlines() if line.lower().startswith(name))

    def mount(self, remote: Remote, folder: Path, setup: Setup) -> Daemon:
        """Mounts at folder/mnt. What it caches stays in `folder`, for the next mount."""
        (folder / "mnt").mkdir(parents=True, exist_ok=True)
        arguments = self.arguments(remote, folder, setup)
        command: Command = [self.executable(), *arguments, *self.options]
        env = private_environment(folder / "home") | self.environment()
        return Daemon(command, folder / "mnt", folder / "log", env)


class Landlordfs(Contender):
    def executable(self) -> Path:
        return program("landlordfs")

    def arguments(self, remote: Remote, folder: Path, setup: Setup) -> Command:
        return [
            *(remote.source, folder / "mnt", "-f", "-F", remote.ssh_config),
            *([] if setup.budget is None else ["-o", f"cache_size={setup.budget}"]),
            *([] if setup.prefetch else ["-o", "prefetch=off"]),
            *(["-o", "writeback"] if setup.writeback else []),
        ]


class Peer(Contender):
    package: str

    def executable(self) -> Path:
        return unpack(self.package).root / "usr/bin" / self.package

    def environment(self) -> dict[str, str]:
        return unpack(self.package).env

    def mount(self, remote: Remote, folder: Path, setup: Setup) -> Daemon:
        daemon = super().mount(remote, folder, setup)
        os.stat(daemon.path)  # sshfs appears before it has logged in, which is not to be timed
        return daemon


class Sshfs(Peer):
    package = "sshfs"

    def arguments(self, remote: Remote, folder: Path, setup: Setup) -> Command:
        return [remote.source, folder / "mnt", "-f", "-F", remote.ssh_config]


class Rclone(Peer):
    package = "rclone"

    def arguments(self, remote: Remote, folder: Path, setup: Setup) -> Command:
        config = folder / "rclone.conf"
        if not config.exists():  # rclone adds what it has learnt about the server
            config.write_text(
                f"[{remote.host}]\ntype = sftp\nhost = 127.0.0.1\nport = {remote.port}\n"
                f"user = {remote.server.user}\nkey_file = {remote.server.client_key}\n"
                f"known_hosts_file = {remote.known_hosts}\n"
            )
        # It enforces its budget only when it polls, which by default is after a row has ended.
        budget = [f"--vfs-cache-max-size={setup.budget}B", "--vfs-cache-poll-interval=1s"]
        return [
            *("mount", remote.source, folder / "mnt", "--config", config, "--vfs-cache-mode=full"),
            *([] if setup.budget is None else budget),
        ]


OURS = Landlordfs("landlordfs")
WITHOUT_PREFETCH = Landlordfs("no-prefetch", ("-oprefetch=off",))

# The tuned peers trust the kernel's caches for as long as landlordfs does by default.
SSHFS = (
    Sshfs(
        "sshfs-tuned",
        (
            "-okernel_cache,entry_timeout=20,attr_timeout=20,negative_timeout=20",
            "-odcache_max_size=1000000,Ciphers=aes128-gcm@openssh.com",
        ),
    ),
    Sshfs("sshfs"),
)
RCLONE = (
    Rclone(
        "rclone-tuned",
        (
            "--sftp-chunk-size=255Ki",
            "--sftp-concurrency=128",
            "--sftp-disable-hashcheck",
            "--vfs-fast-fingerprint",
            "--vfs-read-ahead=256Mi",
            "--vfs-read-chunk-size=off",
            "--vfs-write-back=100ms",
            "--transfers=8",
            "--attr-timeout=20s",
        ),
    ),
    Rclone("rclone"),
)
PEERS = (*reversed(SSHFS), *reversed(RCLONE))
CONTENDERS = (OURS, WITHOUT_PREFETCH, *PEERS)
