"""Runs a row: the contenders take turns, and slow ones get fewer of them."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from benchmark.contenders import OURS, Contender, Peer
from benchmark.row import Outcome, Row
from benchmark.trial import DEADLINE, Sample, Stopped, Trial, WrongResult
from rig import MountError, Server, Sshd

# A contender gets no further turn at a row once it has spent this many seconds on it.
OUR_SECONDS = 15
PEER_SECONDS = 5
OUR_LEAST_RUNS = 3

# A peer is stopped when it has taken this much longer than the best one, which it then cannot be.
STOP_FACTOR = 1.25
STOP_LEAST_SECONDS = 4

FAILURES = (WrongResult, Stopped, MountError, OSError, subprocess.CalledProcessError)


@dataclass(frozen=True)
class Plan:
    contenders: Collection[str]
    seed: int
    scale: float
    repeats: int
    patient: bool  # every contender gets all its turns, and none is stopped


@dataclass
class Series:
    samples: list[Sample] = field(default_factory=list)
    spent: float = 0
    stopped_after: float | None = None
    failure: str | None = None

    @property
    def median(self) -> float | None:
        if self.failure or not self.samples:
            return None
        return statistics.median(sample.seconds for sample in self.samples)


@dataclass
class Result:
    row: Row
    series: dict[Contender, Series]

    def best_rival(self) -> float | None:
        medians = (series.median for who, series in self.series.items() if who != OURS)
        return min(filter(None, medians), default=None)

    def outcome(self) -> Outcome | None:
        ours = self.series.get(OURS)
        if not ours or not (seconds := ours.median):
            return None
        rival, limit, link = self.best_rival(), self.row.limit, self.row.link
        return Outcome(
            speedup=rival and rival / seconds,
            of_limit=limit and seconds / limit,
            round_trips=seconds / link.round_trip if link else None,
            traffic=max(sample.traffic or 0 for sample in ours.samples) if link else None,
        )

    def missed(self) -> bool:
        outcome = self.outcome()
        return bool(outcome and any(each.met(outcome) is False for each in self.row.targets))

    def failed(self) -> bool:
        return any(each.failure for who, each in self.series.items() if not isinstance(who, Peer))


def describe(error: Exception) -> str:
    said = error.stderr if isinstance(error, subprocess.CalledProcessError) else None
    return f"{error} {os.fsdecode(said or '')[:1000]}".strip()


def has_turn(contender: Contender, series: Series, plan: Plan) -> bool:
    if series.failure or series.stopped_after:
        return False
    if isinstance(contender, Peer):
        return plan.patient or series.spent < PEER_SECONDS
    return plan.patient or series.spent < OUR_SECONDS or len(series.samples) < OUR_LEAST_RUNS


def take_turn(result: Result, contender: Contender, server: Server, plan: Plan) -> None:
    series, best = result.series[contender], result.best_rival()
    may_stop = isinstance(contender, Peer) and not series.samples and not plan.patient
    allowed = max(STOP_LEAST_SECONDS, STOP_FACTOR * best) if best and may_stop else DEADLINE
    folder = server.folder.with_name("client")
    start = time.monotonic()
    try:
        with Trial(contender, server, result.row.link, folder, allowed) as trial:
            result.row.run(trial)
            if not isinstance(contender, Peer):
                trial.unmount()  # which checks that it ends well
        assert trial.sample
        series.samples.append(trial.sample)
        note = f"{trial.sample.seconds:.4g} s"
    except Stopped:
        series.stopped_after = allowed
        note = f"stopped after {allowed:.3g} s"
        series.failure = None if allowed < DEADLINE else note
    except FAILURES as error:
        note = series.failure = f"failed: {describe(error)}"
    series.spent += time.monotonic() - start
    print(f"{result.row.name:15} {contender.name:13} {note}", file=sys.stderr)


def run_row(kind: type[Row], folder: Path, plan: Plan) -> Result:
    with Sshd(folder / "server") as server:
        server.start()
        row = kind(server.root, Random(plan.seed), plan.scale)
        subprocess.run(["sync", "--file-system", folder], check=True)
        chosen = [each for each in (OURS, *row.rivals) if each.name in plan.contenders]
        result = Result(row, {contender: Series() for contender in chosen})
        for _ in range(plan.repeats):
            for contender, series in result.series.items():
                if has_turn(contender, series, plan):
                    take_turn(result, contender, server, plan)
    return result
