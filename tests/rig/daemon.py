"""Any FUSE daemon that stays in front: ours, or one that the benchmark compares it with."""

import contextlib
import os
import re
import subprocess
from collections.abc import Mapping
from pathlib import Path

from rig.process import PATIENCE, Command, kill_tree, spawn, wait_until


class MountError(Exception):
    """A daemon did not mount, or did not end well. The message holds its log."""


def mount_points() -> list[Path]:
    """From the kernel's table, so that no file system is asked anything."""
    lines = Path("/proc/self/mounts").read_bytes().splitlines()
    fields = (line.split(b" ")[1] for line in lines)
    plain = (re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), each) for each in fields)
    return [Path(os.fsdecode(each)) for each in plain]


def detach(path: Path) -> None:
    """Takes a mount out of the tree, even if it is busy or its daemon is dead."""
    if path in mount_points():
        subprocess.run(["fusermount3", "-uzq", path], timeout=PATIENCE)


def detach_below(folder: Path) -> None:
    for path in reversed(mount_points()):
        if path.is_relative_to(folder):
            detach(path)


class Daemon:
    """Runs `command`, and returns as soon as its mount has appeared at `path`."""

    def __init__(self, command: Command, path: Path, log: Path, env: Mapping[str, str]) -> None:
        self.path = path
        self._log = log
        self._log_start = log.stat().st_size if log.exists() else 0
        self.process = spawn(command, log, env)
        try:
            wait_until(lambda: path in mount_points() or not self.alive, "the mount to appear")
            if not self.alive:
                raise self.error(f"did not mount, and ended with status {self.process.returncode}")
        except BaseException:
            self.kill()
            raise

    @property
    def alive(self) -> bool:
        return self.process.poll() is None

    def error(self, what: str) -> MountError:
        log = self._log.read_bytes()[self._log_start :].decode(errors="replace")
        return MountError(f"the daemon {what}:\n{log[-20000:]}")

    def unmount(self, lazily: bool = False) -> None:
        """Unmounts as a user would, and fails unless the daemon then ends with status 0."""
        try:
            if lazily:
                detach(self.path)
            elif self.path in mount_points():
                # A program that has just ended may not have let go of its files yet.
                wait_until(self._try_unmount, "the mount to be no longer busy", timeout=10)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(PATIENCE)
            if self.alive:
                raise self.error("did not end after the unmount; is a file still open?")
            if self.process.returncode != 0:
                raise self.error(f"ended with status {self.process.returncode}")
        finally:
            self.kill()

    def kill(self) -> None:
        """Frees every program that waits for the mount, and removes it."""
        kill_tree(self.process)
        detach(self.path)

    def _try_unmount(self) -> bool:
        return subprocess.run(["fusermount3", "-uq", self.path], timeout=PATIENCE).returncode == 0
