"""Waiting for conditions, and child processes that cannot outlive us."""

import contextlib
import os
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self, TypeVar

T = TypeVar("T")
Command = Sequence[str | Path]

# Long enough for a sanitized build on a busy machine. Only a failure ever waits for it.
PATIENCE = 60.0

# The kernel sends spawn()'s signal when the parent *thread* ends, so daemons get one that lasts.
_parent = ThreadPoolExecutor(1)


class Resource(ABC):
    """Something that a `with` block closes."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def wait_until(condition: Callable[[], T], what: str = "", timeout: float = PATIENCE) -> T:
    """Calls `condition` until it gives something true, and returns that."""
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        if waited > timeout:
            raise TimeoutError(f"waited {timeout:g} s for {what or condition}")
        time.sleep(min(0.001 + waited / 50, 0.1))
    return result


def spawn(command: Command, log: Path, env: Mapping[str, str]) -> subprocess.Popen[bytes]:
    """Starts a daemon with no terminal. It gets SIGTERM when this process ends, however it does."""

    def start() -> subprocess.Popen[bytes]:
        with log.open("ab") as output:
            return subprocess.Popen(
                ["setpriv", "--pdeathsig=TERM", "--", *command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=env,
                start_new_session=True,
            )

    return _parent.submit(start).result()


def in_mount_namespace(script: str, *arguments: str | Path) -> list[str | Path]:
    """The command that runs a shell script, as root, with mounts that nobody else sees.

    It first drops its copies of FUSE mounts, which would keep their daemons from ending.
    """
    drop = "umount -anlcq -t fuse,fuse.landlordfs,fuse.sshfs,fuse.rclone 2>/dev/null"
    unshare = ["unshare", "--mount", "--propagation=private"]
    return [*unshare, "sh", "-c", f"{drop}\n{script}", "sh", *arguments]


def descendants(pid: int) -> list[int]:
    children: list[int] = []
    with contextlib.suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with contextlib.suppress(OSError):
                listed = Path(f"/proc/{pid}/task/{thread}/children").read_text()
                children += map(int, listed.split())
    return [each for child in children for each in (child, *descendants(child))]


def kill_tree(process: subprocess.Popen[bytes]) -> None:
    """Kills a child of ours and all that it has started."""
    if process.poll() is None:
        for pid in [process.pid, *descendants(process.pid)]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    process.wait()
