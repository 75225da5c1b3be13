"""What every private SFTP server has. Another make of server is a subclass with one method."""

import os
import socket
import subprocess
from abc import abstractmethod
from pathlib import Path

from rig.process import Command, Resource, kill_tree, spawn, wait_until

NOBODY = 65534


def make_key(path: Path, kind: str = "ed25519", passphrase: str = "") -> Path:
    """Writes a private key at `path`, which it returns, and the public one beside it."""
    subprocess.run(
        ["ssh-keygen", "-q", "-t", kind, "-N", passphrase, "-C", "", "-f", path], check=True
    )
    return path


def public_key(private: Path) -> str:
    return Path(f"{private}.pub").read_text().strip()


class Server(Resource):
    """A server on 127.0.0.1 with a port, keys and an account of its own. start() runs it.

    The account, `user`, has our uid but exists only for the server. It logs in with `client_key`
    into `home`, and has a shell that reads no start-up file.
    """

    user = "guest"

    def __init__(self, folder: Path, *, shell: str = "/bin/sh", password_hash: str = "*") -> None:
        self.folder = folder
        self.home = folder / "home"
        self.root = self.home / "files"  # the tree to mount
        self.root.mkdir(parents=True)
        self.log = folder / "log"
        self.host_key = make_key(folder / "host_key")
        self.client_key = make_key(folder / "client_key")
        self.authorized_keys = folder / "authorized_keys"
        self.authorized_keys.write_text(public_key(self.client_key) + "\n")
        (folder / "passwd").write_text(
            f"{self.user}:{password_hash}:{os.getuid()}:{os.getgid()}::{self.home}:{shell}\n"
            f"sshd:*:{NOBODY}:{NOBODY}::/nonexistent:/bin/false\n"
        )
        (folder / "group").write_text(f"{self.user}:x:{os.getgid()}:\n")
        self.env = {
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
            "HOME": str(self.home),
            "LD_PRELOAD": "libnss_wrapper.so",
            "NSS_WRAPPER_PASSWD": str(folder / "passwd"),
            "NSS_WRAPPER_GROUP": str(folder / "group"),
        }
        self.process: subprocess.Popen[bytes] | None = None

        # A socket that is bound but never listens keeps other programs off the port, also while
        # the server is stopped. Servers set SO_REUSEADDR, and so can bind it as well.
        self._holder = socket.socket()
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._holder.bind(("127.0.0.1", 0))
        self.port: int = self._holder.getsockname()[1]

    @abstractmethod
    def prepare(self) -> Command:
        """Writes the configuration, may change `env`, and gives a command that stays in front."""

    @property
    def remote_root(self) -> str:
        """What the server calls `root`."""
        return str(self.root)

    def start(self) -> None:
        process = self.process = spawn(self.prepare(), self.log, self.env)
        wait_until(lambda: self._listens() or process.poll() is not None, "the server to listen")
        if process.poll() is not None:
            raise RuntimeError(f"the server did not start:\n{self.log.read_text()}")

    def stop(self) -> None:
        """Kills the server and its sessions. start() brings it back on the same port."""
        if self.process:
            kill_tree(self.process)
            self.process = None

    def close(self) -> None:
        self.stop()
        self._holder.close()

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
