"""Steers the relay, which stands for the network between a mount and its server."""

import json
import subprocess
import threading
from dataclasses import dataclass

from rig.process import Resource
from rig.tools import program


@dataclass(frozen=True)
class Link:
    round_trip: float = 0  # seconds
    rate: float = 0  # bytes a second in each direction, for all connections together; 0: no limit
    queue: float = 0.01  # the longest that bytes wait for the wire, in seconds


LOOPBACK = Link()
SLOW = Link(0.030, 100e6 / 8)
LONG = Link(0.080, 1e9 / 8)


@dataclass(frozen=True)
class Counters:
    port: int
    bytes_up: int  # delivered to the server
    bytes_down: int
    accepted: int  # connections so far
    open: int
    cuts: int


class Relay(Resource):
    """Listens on `port`. A call is in force when it returns, and any thread may make it."""

    def __init__(self, server_port: int, link: Link = LOOPBACK) -> None:
        self._lock = threading.Lock()
        self._process = subprocess.Popen(
            [program("relay"), str(server_port)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.port = self._answer().port
        self.shape(link)

    def shape(self, link: Link) -> None:
        self.link = link
        self._send(f"round-trip {link.round_trip}")
        self._send(f"rate {link.rate}")
        self._send(f"queue {link.queue}")

    def counters(self) -> Counters:
        return self._send("state")

    def stall(self) -> None:
        """The link goes silent, for new connections too. Nothing is lost."""
        self._send("stalled 1")

    def refuse(self) -> None:
        """New connections are refused. Those that are open go on, unless they are cut."""
        self._send("refusing 1")

    def heal(self) -> None:
        """Ends a stall and a refusal."""
        self._send("refusing 0")
        self._send("stalled 0")

    def cut(self) -> None:
        """Resets every connection. New ones are accepted."""
        self._send("cut")

    def cut_after(self, *, up: int | None = None, down: int | None = None) -> None:
        """Cuts once, when that many more bytes have arrived in that direction."""
        if up is not None:
            self._send(f"cut-up {up}")
        if down is not None:
            self._send(f"cut-down {down}")

    def close(self) -> None:
        with self._process:
            self._process.kill()

    def _send(self, command: str) -> Counters:
        with self._lock:
            print(command, file=self._process.stdin, flush=True)
            return self._answer()

    def _answer(self) -> Counters:
        assert self._process.stdout
        line = self._process.stdout.readline()
        if not line:
            raise RuntimeError(f"the relay ended with status {self._process.wait()}")
        return Counters(**json.loads(line))
