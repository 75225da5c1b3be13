"""A landlordfs mount with a cache, a home and XDG folders of its own."""

import json
import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rig import sanitizers
from rig.daemon import Daemon, MountError, detach, mount_points
from rig.process import PATIENCE, Command, Resource
from rig.remote import Remote
from rig.tools import program

__all__ = ["Mount", "MountError", "Option", "private_environment"]

# True gives a bare name, and None leaves the option out.
Option = str | int | float | bool | Path | None

XDG_FOLDERS = {
    "XDG_CACHE_HOME": ".cache",
    "XDG_CONFIG_HOME": ".config",
    "XDG_STATE_HOME": ".local/state",
    "XDG_RUNTIME_DIR": "run",
}


def private_environment(home: Path) -> dict[str, str]:
    """An environment with nothing of the user's: no agent, no configuration, no cache."""
    folders = {name: home / below for name, below in XDG_FOLDERS.items()}
    for folder in folders.values():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return {
        "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
        "LANG": "C.UTF-8",
        "HOME": str(home),
        **{name: str(folder) for name, folder in folders.items()},
    }


class Mount(Resource):
    """Mounts `source` at `path` once start() is called. `mount / "name"` is a path in it.

    `source` is a Remote, a local folder, or an operand as it would be typed. `options` go to -o,
    and `flags` onto the command line. `wrapper` is a command that runs the daemon.
    """

    def __init__(
        self,
        folder: Path,
        source: Remote | Path | str,
        options: Mapping[str, Option] | None = None,
        *,
        flags: Sequence[str | Path] = (),
        env: Mapping[str, str] | None = None,
        wrapper: Command = (),
    ) -> None:
        self.folder = folder = folder.resolve()
        self.path = folder / "mnt"
        self.path.mkdir(parents=True)
        self.home = folder / "home"
        self.cache = folder / "cache"
        self.source = source
        self.options: dict[str, Option] = {"cache_dir": self.cache, **(options or {})}
        self.flags = list(flags)
        self.wrapper = list(wrapper)
        self.env = private_environment(self.home) | sanitizers.environment(folder) | dict(env or {})
        self._log = folder / "log"
        self._log.touch()
        self._daemon: Daemon | None = None

    def __truediv__(self, name: str | Path) -> Path:
        return self.path / name

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    @property
    def daemon(self) -> Daemon:
        assert self._daemon, "the mount is not running"
        return self._daemon

    @property
    def pid(self) -> int:
        return self.daemon.process.pid

    @property
    def mounted(self) -> bool:
        return self.path in mount_points()

    def log(self) -> str:
        """All that its daemons have printed."""
        return self._log.read_text(errors="replace")

    def command(self) -> list[str | Path]:
        """The command line that mounts it in the background."""
        source = self.source
        command: list[str | Path] = [*self.wrapper, program("landlordfs")]
        if isinstance(source, Remote):
            command += [source.source, self.path, "-F", source.ssh_config]
        else:
            command += [source, self.path]
        for name, value in self.options.items():
            if value is not None and value is not False:
                command += ["-o", name if value is True else f"{name}={value}"]
        return command + self.flags

    def start(self, **options: Option) -> None:
        """Mounts, with these options changed. Raises MountError if the daemon refuses."""
        assert not self._daemon, "the mount is running already"
        self.options |= options
        self._daemon = Daemon([*self.command(), "-f"], self.path, self._log, self.env)

    def unmount(self, lazily: bool = False) -> None:
        """Raises MountError unless the daemon ends with status 0 and no sanitizer has objected."""
        try:
            self.daemon.unmount(lazily)
        finally:
            self._daemon = None
            self._check_reports()

    def remount(self, **options: Option) -> None:
        """Mounts again with the same cache, after an unmount if need be."""
        if self._daemon:
            self.unmount()
        self.start(**options)

    def kill(self) -> None:
        """kill -9, and the dead mount is removed. It is a failure if the daemon had died before."""
        daemon, self._daemon = self.daemon, None
        was_alive = daemon.alive
        daemon.kill()
        self._check_reports()
        if not was_alive:
            raise daemon.error(f"had ended with status {daemon.process.returncode}")

    def abort(self) -> None:
        """Frees whatever hangs on the mount. Any thread may call it."""
        if daemon := self._daemon:
            daemon.kill()

    def run(
        self, *command: str | os.PathLike[str], check: bool = True, timeout: float = PATIENCE
    ) -> subprocess.CompletedProcess[str]:
        """Runs a program in the mount's environment, and captures its output as text."""
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=self.env,
            errors="surrogateescape",
            timeout=timeout,
            start_new_session=True,
        )
        self._check_reports()
        if sanitizers.REPORT.search(result.stderr) or (check and result.returncode != 0):
            raise MountError(f"{command} ended with status {result.returncode}:\n{result.stderr}")
        return result

    def ctl(
        self, *arguments: str | os.PathLike[str], check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        return self.run(program("landlordctl"), *arguments, check=check)

    def ctl_json(self, *arguments: str | os.PathLike[str]) -> Any:
        return json.loads(self.ctl(*arguments, "--json").stdout)

    def status(self) -> dict[str, Any]:
        return dict(self.ctl_json("status", self.path))

    def close(self) -> None:
        if self._daemon:
            self.unmount(lazily=True)
        detach(self.path)
        self._check_reports()

    def _check_reports(self) -> None:
        if reports := sanitizers.take_reports(self.folder):
            raise MountError("a sanitizer reports:\n" + "\n".join(reports))
