"""One run of one row by one contender."""

import contextlib
import shutil
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmark import usage
from benchmark.contenders import Contender, Peer, Setup
from rig import LOOPBACK, Link, Remote, Server
from rig.daemon import Daemon
from rig.process import Resource, kill_tree

# Ends a run that hangs, also outside its timed part.
DEADLINE = 900


class WrongResult(Exception):
    """The mount gave, or the server got, other bytes or names than it should have."""


class Stopped(Exception):
    """The run took longer than it was allowed to."""


def expect(condition: bool, what: str) -> None:
    if not condition:
        raise WrongResult(what)


@dataclass(frozen=True)
class Sample:
    seconds: float
    processor: float
    memory: int
    traffic: int | None  # bytes that crossed the link in both directions


class Trial(Resource):
    """A fresh link, cache and mount. Without a link, the client connects to the server itself."""

    def __init__(
        self,
        contender: Contender,
        server: Server,
        link: Link | None,
        folder: Path,
        allowed: float = DEADLINE,
    ) -> None:
        self.contender = contender
        self.link = link
        self.folder = folder
        self.allowed = allowed
        self.remote = Remote(server, link)
        self.sample: Sample | None = None
        self.stopped = False
        self._daemon: Daemon | None = None
        self._deadline = threading.Timer(DEADLINE, self._stop)
        self._deadline.start()

    def mount(self, setup: Setup = Setup()) -> Path:
        """Mounts, or mounts again with the same cache."""
        self.unmount()
        self._daemon = self.contender.mount(self.remote, self.folder, setup)
        return self._daemon.path

    def unmount(self) -> None:
        daemon, self._daemon = self._daemon, None
        if daemon:
            daemon.unmount()

    def traffic(self) -> int:
        counters = self.remote.relay.counters() if self.link else None
        return counters.bytes_up + counters.bytes_down if counters else 0

    def settle(self) -> None:
        """Waits until nothing has crossed the link for a few round trips."""
        before = None
        while self.link and before != (now := self.traffic()):
            before = now
            time.sleep(4 * self.link.round_trip)

    @contextlib.contextmanager
    def warming(self) -> Iterator[None]:
        """Untimed work, which a peer does at full speed. Ours would learn wrong costs from that."""
        if self.link and isinstance(self.contender, Peer):
            self.remote.relay.shape(LOOPBACK)
        yield
        if self.link:
            self.remote.relay.shape(self.link)

    @contextlib.contextmanager
    def timed(self, operations: int = 1) -> Iterator[None]:
        """Takes the sample, as the time for one of the block's `operations`."""
        assert self._daemon
        pid = self._daemon.process.pid
        processor, traffic = usage.processor_seconds(pid), self.traffic()
        timer = threading.Timer(self.allowed * operations, self._stop)
        timer.start()
        start = time.perf_counter()
        try:
            yield
        finally:
            seconds = (time.perf_counter() - start) / operations
            timer.cancel()
            if self.stopped:
                raise Stopped("it took too long")
        self.sample = Sample(
            seconds,
            (usage.processor_seconds(pid) - processor) / operations,
            usage.peak_memory(pid),
            self.traffic() - traffic if self.link else None,
        )

    def close(self) -> None:
        self._deadline.cancel()
        if self._daemon:
            self._daemon.kill()
        self.remote.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _stop(self) -> None:
        self.stopped = True
        if daemon := self._daemon:
            kill_tree(daemon.process)
