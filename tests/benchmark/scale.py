"""How landlordfs alone grows with its load: each figure at one size, and at ten times that."""

import contextlib
import json
import os
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from random import Random

from benchmark import work
from benchmark.contenders import OURS, Setup
from benchmark.runner import Plan
from benchmark.trial import Sample, Trial, expect
from rig import Sshd, program
from rig.trees import MIB, backdate, write_file

MB = 1e6
PER_FOLDER = 1000
ABOUT_TENFOLD = 13
BOUNDED = 1.5
MOST_RUNS = 3


@dataclass(frozen=True)
class Figure:
    title: str
    unit: str
    small: float
    large: float
    most_growth: float
    most: float | None = None  # for the large size

    def met(self) -> bool:
        within = self.most is None or self.large <= self.most
        return within and self.large <= self.most_growth * self.small


def sizes(large: int, plan: Plan) -> tuple[int, int]:
    small = max(1, round(large * plan.scale / 10))
    return small, 10 * small


def add_names(root: Path, count: int, seed: int) -> None:
    """Makes `count` small files. Most are hard links, which SFTP does not show."""
    random, first = Random(seed), root / "folder0"
    for number in range(min(count, PER_FOLDER)):
        write_file(first / f"file{number}", 1000, random)
    for start in range(PER_FOLDER, count, PER_FOLDER):
        folder = root / f"folder{start // PER_FOLDER}"
        folder.mkdir()
        for number in range(min(count - start, PER_FOLDER)):
            os.link(f"{first}/file{number}", f"{folder}/file{number}")
        backdate(folder)
    backdate(first)


@contextlib.contextmanager
def on_loopback(folder: Path) -> Iterator[Trial]:
    with Sshd(folder / "server") as server:
        server.start()
        with Trial(OURS, server, None, folder / "client") as trial:
            yield trial
            trial.unmount()


def walk(folder: Path, count: int, plan: Plan) -> Sample:
    with on_loopback(folder) as trial:
        add_names(trial.remote.root, count, plan.seed)
        mount = trial.mount()
        with trial.timed():
            found = work.find_sizes(mount)
        expect(found == work.find_sizes(trial.remote.root), "names or sizes differ")
    assert trial.sample
    return trial.sample


def entries(folder: Path, plan: Plan) -> list[Figure]:
    counts = sizes(1_000_000, plan)
    small, large = (walk(folder / str(count), count, plan) for count in counts)
    title = f"`find` of {counts[1]:,} entries"
    most = 400 * max(1, plan.scale)
    return [
        Figure(f"{title}: time", "s", small.seconds, large.seconds, ABOUT_TENFOLD),
        Figure(f"{title}: memory", "MB", small.memory / MB, large.memory / MB, ABOUT_TENFOLD, most),
    ]


def time_to_first_hit(folder: Path, count: int, plan: Plan) -> float:
    control, path = program("landlordctl"), Path("folder0/file0")
    times = []
    with on_loopback(folder) as trial:
        add_names(trial.remote.root, count, plan.seed)
        work.output(control, "fetch", trial.mount())
        for _ in range(min(plan.repeats, MOST_RUNS)):
            trial.unmount()
            start = time.perf_counter()
            mount = trial.mount()
            content = (mount / path).read_bytes()
            times.append(time.perf_counter() - start)
            work.check_contents([content], trial.remote.root, [path])
            status = json.loads(work.output(control, "status", mount, "--json"))
            expect(status["copies"] == count and status["misses"] == 0, "copies were lost")
    return statistics.median(times)


def copies(folder: Path, plan: Plan) -> list[Figure]:
    counts = sizes(100_000, plan)
    small, large = (time_to_first_hit(folder / str(count), count, plan) for count in counts)
    title = f"from the start to the first hit, with {counts[1]:,} copies"
    return [Figure(title, "s", small, large, ABOUT_TENFOLD, max(1, plan.scale))]


def memory_to_stream(folder: Path, mebibytes: int) -> int:
    with on_loopback(folder) as trial:
        original = trial.remote.root / "sparse"
        with original.open("wb") as file:
            for number in range(1, mebibytes + 1):
                os.pwrite(file.fileno(), number.to_bytes(8), number * MIB - 8)
        backdate(original)
        mount = trial.mount(Setup(budget=MIB // 2))
        with trial.timed():
            work.output("cmp", mount / "sparse", original)
    assert trial.sample
    return trial.sample.memory


def streaming(folder: Path, plan: Plan) -> list[Figure]:
    amounts = sizes(2560, plan)
    small, large = (memory_to_stream(folder / str(each), each) / MB for each in amounts)
    title = f"streaming {amounts[1]:,} MiB past a small cache: memory"
    return [Figure(title, "MB", small, large, BOUNDED)]


def replay(folder: Path, plan: Plan) -> list[Figure]:
    control, counts = program("landlordctl"), sizes(10_000_000, plan)
    one_core = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))]
    for count in counts:
        model = f"zipf --files 100000 --size 4K..1M --cost 10ms..2s --seed {plan.seed}".split()
        trace = work.output(control, "gen", *model, "--requests", str(count))
        (folder / f"{count}.csv").write_bytes(trace)

    def once(policy: str, count: int) -> float:
        flags = ["--policy", policy, "--cache-size", "10%", "--json"]
        start = time.perf_counter()
        printed = work.output(*one_core, control, "sim", folder / f"{count}.csv", *flags)
        seconds = time.perf_counter() - start
        expect(json.loads(printed)[0]["requests"] == count, "requests were left out")
        return seconds

    figures = []
    for policy, least_rate in ("lru", 3e6), ("landlord", 1.5e6):
        runs = range(min(plan.repeats, MOST_RUNS))
        small, large = (statistics.median(once(policy, count) for _ in runs) for count in counts)
        title = f"reading and replaying {counts[1]:,} requests under `{policy}`, on one core"
        figures.append(Figure(title, "s", small, large, ABOUT_TENFOLD, counts[1] / least_rate))
    return figures


MEASURES: dict[str, Callable[[Path, Plan], list[Figure]]] = {
    each.__name__: each for each in (entries, copies, streaming, replay)
}
