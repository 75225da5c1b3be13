"""What a row of the benchmark is, and the kinds of target that it can have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random

from benchmark.contenders import RCLONE, SSHFS, Contender
from benchmark.trial import Trial
from rig import SLOW, Link


@dataclass(frozen=True)
class Outcome:
    """landlordfs's median in other terms. None stands for what was not measured."""

    speedup: float | None  # over the best rival
    of_limit: float | None
    round_trips: float | None
    traffic: int | None


@dataclass(frozen=True)
class Target:
    text: str
    met: Callable[[Outcome], bool | None]


def faster(times: float) -> Target:
    return Target(f"{times:g}× faster", lambda o: o.speedup >= times if o.speedup else None)


def within_rival(times: float) -> Target:
    return Target(f"≤ {times:g}× the rival's time", faster(1 / times).met)


def within_limit(times: float) -> Target:
    return Target(f"≤ {times:g}× the limit", lambda o: 0 < (o.of_limit or 0) <= times)


def round_trips(most: float) -> Target:
    return Target(f"≤ {most:g} round trips", lambda o: 0 < (o.round_trips or 0) <= most)


SILENT = Target("sends nothing", lambda o: o.traffic == 0)


class Row(ABC):
    """Work on files in `root` that come from `random`, `scale` times as many or as large."""

    name: str
    link: Link | None = SLOW
    # The one that is likely to be fastest goes first, so that the others can be stopped early.
    rivals: Sequence[Contender] = (*SSHFS, *RCLONE)

    title: str
    targets: Sequence[Target]
    limit: float | None = None  # seconds that no client can beat

    def __init__(self, root: Path, random: Random, scale: float) -> None:
        self.root = root
        self.random = random
        self.scale = scale
        self.prepare()

    @abstractmethod
    def prepare(self) -> None:
        """Makes the files, and sets the title, the targets and the limit."""

    @abstractmethod
    def run(self, trial: Trial) -> None:
        """Mounts, does the work in trial.timed(), and checks its result."""

    def scaled(self, amount: int) -> int:
        return max(1, round(amount * self.scale))

    def on_the_wire(self, size: int, trips: int = 0) -> float:
        assert self.link
        return size / self.link.rate + trips * self.link.round_trip

    def total_size(self, paths: Sequence[Path]) -> int:
        return sum((self.root / path).stat().st_size for path in set(paths))
