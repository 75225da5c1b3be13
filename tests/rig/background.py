"""Mounts that go into the background, and a terminal on which to answer their prompts."""

import contextlib
import os
import select
import signal
import subprocess
import termios
from collections.abc import Iterator, Mapping
from pathlib import Path

from rig.daemon import detach
from rig.process import PATIENCE, Command, Resource, kill_tree, wait_until

# Stands for the user's shell, which outlives the command and its Ctrl-C.
SHELL = 'trap : INT; "$@"; echo "status $?."; exec sleep 1000'


def processes_naming(path: Path) -> list[int]:
    """Those with `path`, or one below it, as an argument. A daemon is nobody's descendant."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            words = map(os.fsdecode, (entry / "cmdline").read_bytes().split(b"\0"))
            if any(Path(word).is_relative_to(path) for word in words):
                found.append(int(entry.name))
    return found


@contextlib.contextmanager
def ending_daemon(mountpoint: Path) -> Iterator[None]:
    """Unmounts at the end of the block, and fails unless the mount's daemon then ends."""
    try:
        yield
    finally:
        detach(mountpoint)
        try:
            wait_until(lambda: not processes_naming(mountpoint), "the daemon to end")
        finally:
            for pid in processes_naming(mountpoint):
                os.kill(pid, signal.SIGKILL)


class Terminal(Resource):
    """Runs a command as if it were typed at a terminal. close() hangs up."""

    def __init__(self, command: Command, env: Mapping[str, str]) -> None:
        self._master, self._slave = os.openpty()
        self.shown = ""
        self._position = 0
        self._shell = subprocess.Popen(
            ["setsid", "--ctty", "sh", "-c", SHELL, "sh", *command],
            stdin=self._slave,
            stdout=self._slave,
            stderr=self._slave,
            env=env,
        )

    def expect(self, text: str) -> str:
        """Waits for `text`, and gives what was shown between the last one and it."""
        while (found := self.shown.find(text, self._position)) < 0:
            if not select.select([self._master], [], [], PATIENCE)[0]:
                raise TimeoutError(f"waited for {text!r}, and saw {self.shown!r}")
            self.shown += os.read(self._master, 4096).decode(errors="replace")
        between = self.shown[self._position : found]
        self._position = found + len(text)
        return between

    def type(self, keys: str) -> None:
        os.write(self._master, keys.encode())

    def answer(self, prompt: str, line: str) -> None:
        self.expect(prompt)
        self.type(line + "\r")

    def status(self) -> int:
        """Waits for the command to end."""
        self.expect("status ")
        return int(self.expect("."))

    @property
    def is_sane(self) -> bool:
        wanted = termios.ECHO | termios.ICANON | termios.ISIG
        return bool(termios.tcgetattr(self._slave)[3] & wanted == wanted)

    def close(self) -> None:
        if self._master >= 0:
            os.close(self._slave)
            os.close(self._master)
            self._master = -1
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._shell.wait(PATIENCE)
            kill_tree(self._shell)
