"""Shows and disturbs the SFTP requests that reach a private sshd."""

import json
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from rig.sshd import Sshd


@dataclass(frozen=True)
class Request:
    name: str  # "open", "read", "readdir", or an extension's, such as "posix-rename"
    path: str  # below the server's root, "." for the root, "" for none; a handle gives its path
    offset: int  # of a read or a write
    length: int
    session: int


class Tap:
    """Stands before the SFTP server in each session that starts from now on.

    A rule holds for the requests whose name is among `names`, or for all, and whose path matches
    the shell pattern `path`. It lets `skip` of them pass, counted over all sessions, and then acts
    `times` times, or for ever. It is in force at once, in sessions that are open too.
    """

    def __init__(self, server: Sshd) -> None:
        self._folder = server.folder / "tap"
        self._folder.mkdir()
        self._log = self._folder / "requests"
        self._log.touch()
        self._seen = 0
        self._rules: list[dict[str, object]] = []
        self._rules_made = 0
        self.heal()
        script = Path(__file__).with_name("tap_filter.py")
        server.set_subsystem(
            [sys.executable, "-IS", script, self._folder, server.root, *server.sftp_server]
        )

    def requests(self, *names: str, path: str | None = None) -> list[Request]:
        """The requests since clear(). Each is here before the server has seen it."""
        lines = self._log.read_bytes().split(b"\n")[self._seen : -1]
        every = (Request(*json.loads(line)) for line in lines)
        return [r for r in every if (not names or r.name in names) and path in (None, r.path)]

    def count(self, *names: str, path: str | None = None) -> int:
        return len(self.requests(*names, path=path))

    def clear(self) -> None:
        self._seen = self._log.read_bytes().count(b"\n")

    def rule(
        self,
        action: str,
        value: float = 0,
        *,
        names: Collection[str] = (),
        path: str = "*",
        skip: int = 0,
        times: int | None = None,
    ) -> None:
        """The actions:

        delay       the session sleeps for `value` seconds before the request
        hold        the session stands still before the request, until heal()
        fail        answers with the SFTP status `value`; the server sees nothing
        cut-before  ends the session; the server sees nothing
        cut-after   ends the session when the server has answered, and loses the answer
        """
        assert action in ("delay", "hold", "fail", "cut-before", "cut-after"), action
        self._rules_made += 1
        self._rules.append(
            {
                "number": self._rules_made,
                "action": action,
                "value": value,
                "names": [names] if isinstance(names, str) else list(names),
                "path": path,
                "skip": skip,
                "times": times,
            }
        )
        self._publish()

    def acted(self) -> int:
        """How often rules have acted so far."""
        path = self._folder / "acted"
        return path.stat().st_size if path.exists() else 0

    def heal(self) -> None:
        """Drops every rule."""
        self._rules = []
        self._publish()

    def _publish(self) -> None:
        draft = self._folder / "rules.new"
        draft.write_text(json.dumps(self._rules))
        draft.replace(self._folder / "rules")
