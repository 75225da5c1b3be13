"""Readers and writers at work while the daemon is killed, or its link keeps dropping.

LANDLORDFS_SEED picks the run, and LANDLORDFS_KILLS and LANDLORDFS_SOAK_SECONDS its length.
"""

import os
import random
import statistics
import threading
import time

import pytest

from kit import (
    KIB,
    MIB,
    PAGE,
    assert_all_hold,
    assert_holds,
    assert_same,
    cached,
    descriptors,
    difference,
    disk_taken,
    in_background,
    is_sanitized,
    memory,
    noise,
    opened,
    put,
    setting,
    settle,
    within_budget,
)
from rig import Link, wait_until
from rig.process import descendants

SEED = setting("SEED", 1)
KILLS = setting("KILLS", 5)
SOAK_SECONDS = setting("SOAK_SECONDS", 4)
BUDGET = 3 * MIB
STOCK = noise(6 * MIB)


def piece(chance, size):
    start = chance.randrange(MIB)
    return STOCK[start : start + size]


def some_size(chance):
    return chance.randrange(chance.choices([100, 20 * KIB, 300 * KIB, 4 * MIB], [30, 50, 18, 2])[0])


class Worker:
    """Works below a descriptor, so that it cannot stray into the bare mount point after a kill."""

    def __init__(self, name, files):
        self.random = random.Random(f"{SEED} {name}")
        self.files = files
        self.steps = 0

    def run(self, top, stop, pause=0):
        self.top = top
        while not stop.wait(pause):
            self.step()
            self.steps += 1

    def open(self, name, mode):
        return open(
            name, mode, opener=lambda path, flags: os.open(path, flags, 0o644, dir_fd=self.top)
        )

    def check(self, name):
        data = self.files[name]
        offset = self.random.choice([0, 0, self.random.randint(0, len(data))])
        length = self.random.choice([len(data) + 1, PAGE])
        with self.open(name, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            file.seek(offset)
            assert_same(file.read(length), data[offset : offset + length], name)


class Reader(Worker):
    def step(self):
        self.check(self.random.choice(list(self.files)))


class Writer(Worker):
    """`files` holds what has been acknowledged, and `pending` the change that has not."""

    pending = None

    def step(self):
        name = self.random.choice(list(self.files))
        old = self.files[name]
        kind = self.random.choice(["check", "check", "rewrite", "replace", "append", "patch"])
        if kind == "check":
            return self.check(name)
        data = piece(self.random, some_size(self.random))
        offset = {"append": len(old), "patch": self.random.randint(0, len(old))}.get(kind, 0)
        if kind == "patch":
            data = data[: len(old) - offset]
        new = (
            old[:offset] + data + old[offset + len(data) :] if kind in ("append", "patch") else data
        )

        self.pending = name, kind, new
        target = f"{name}.tmp" if kind == "replace" else name
        with self.open(target, {"append": "ab", "patch": "r+b"}.get(kind, "wb")) as file:
            file.seek(offset)
            file.write(data)
        if kind == "replace":
            os.rename(target, name, src_dir_fd=self.top, dst_dir_fd=self.top)
        self.files[name], self.pending = new, None

    def take_stock(self, root):
        """A change that was cut short may have arrived in part, but has spoilt nothing else."""
        if self.pending:
            name, kind, new = self.pending
            old, found = self.files[name], (root / name).read_bytes()
            allowed = {
                "replace": lambda: found in (old, new),
                "append": lambda: found.startswith(old) and new.startswith(found),
                "rewrite": lambda: found == old or new.startswith(found),
                "patch": lambda: len(found) == len(old)
                and all(a in b for a, b in zip(found, zip(old, new))),
            }
            assert allowed[kind](), f"{name} after an interrupted {kind}: {difference(found, new)}"
            self.files[name], self.pending = found, None
        assert_all_hold(root, self.files)


def hire(root, readers, writers):
    chance = random.Random(SEED)
    sizes = [some_size(chance) for _ in range(60)] + [2 * MIB, 5 * MIB]
    shared = {f"shared/{i}": piece(chance, size) for i, size in enumerate(sizes)}
    crew = [Reader(f"reader {i}", shared) for i in range(readers)]
    crew += [Writer(f"writer {i}", {f"w{i}/{j}": b"" for j in range(4)}) for i in range(writers)]
    for name, data in everything(crew).items():
        put(root / name, data)
    return crew


def everything(crew):
    return {name: data for worker in crew for name, data in worker.files.items()}


@pytest.mark.deadline(120 + 20 * KILLS)
@pytest.mark.parametrize("writeback", [False, True], ids=["through", "back"])
def test_kills_at_random_moments(server, root, relay, mount, writeback):
    chance = random.Random(SEED)
    crew = hire(root, readers=2, writers=3)
    relay.shape(Link(0.002))
    m = mount(cache_size=BUDGET, cache_timeout=600, timeout=60, writeback=writeback)
    interrupted = 0
    for kill in range(KILLS):
        print(f"kill {kill}")
        if chance.random() < 0.5:
            m.remount()  # with all in the index, there is the most to be wrong about
        stop = threading.Event()
        with opened(m, os.O_PATH) as top, within_budget(m, BUDGET):
            jobs = [in_background(worker.run, top, stop) for worker in crew]
            time.sleep(min(chance.expovariate(2), 3))
            if writeback and chance.random() < 0.5:
                chance.choice([relay.cut, relay.stall])()
                time.sleep(chance.uniform(0, 0.5))
            early = [job for job in jobs if job.done()]
            m.kill()
            stop.set()
            for job in jobs:
                if job in early or not isinstance(job.exception(), OSError):
                    job.result()
        assert disk_taken(m) <= BUDGET
        relay.heal()
        wait_until(
            lambda: not descendants(server.process.pid), "the server to finish what it was sent"
        )
        m.start()
        for writer in crew[2:]:
            interrupted += bool(writer.pending)
            writer.take_stock(m.path if writeback else root)
        m.ctl("sync", m)
        assert m.status()["conflicts"] == []
        assert all(
            not path.name.startswith(".") for path in root.rglob("*")
        ), "a file of ours is left"
        # What is cached comes first: reading the rest would evict it unseen.
        folders = {os.path.dirname(name) for name in everything(crew)}
        for name in [f"{folder}/{name}" for folder in folders for name in cached(m, folder)]:
            assert_holds(m / name, (root / name).read_bytes())
        for writer in crew[2:]:
            assert_all_hold(m.path, writer.files)
            assert_all_hold(root, writer.files)
    assert_all_hold(m.path, everything(crew))
    print(f"{sum(worker.steps for worker in crew)} steps, {interrupted} changes cut short")
    assert interrupted > 0


@pytest.mark.plain
@pytest.mark.deadline(300 + SOAK_SECONDS)
@pytest.mark.parametrize("writeback", [False, True], ids=["through", "back"])
def test_soak(root, relay, mount, writeback):
    chance = random.Random(SEED)
    crew = hire(root, readers=8, writers=8)
    relay.shape(Link(0.02, rate=10e6))
    m = mount(cache_size=BUDGET, cache_timeout=1, timeout=60, writeback=writeback)
    stop = threading.Event()
    samples = []
    end = time.monotonic() + SOAK_SECONDS
    with opened(m, os.O_PATH) as top, within_budget(m, BUDGET, pause=0.05):
        jobs = [in_background(worker.run, top, stop, 0.01) for worker in crew]
        try:
            while time.monotonic() < end and not any(job.done() for job in jobs):
                time.sleep(chance.uniform(0.2, 1) * min(SOAK_SECONDS / 3, 5))
                samples.append((memory(m, "VmRSS"), descriptors(m)))
                relay.cut()
        finally:
            stop.set()
            failures = [failure for job in jobs if (failure := job.exception())]
        if failures:
            raise failures[0]

    m.ctl("sync", m)
    assert m.status()["conflicts"] == []
    assert_all_hold(root, everything(crew))
    assert_all_hold(m.path, everything(crew))
    status = settle(m)
    assert (
        status["reconnects"] > 0
        and status["evictions"] > 0
        and all(worker.steps for worker in crew)
    )
    print(f"{sum(worker.steps for worker in crew)} steps, {len(samples)} cuts, {status}")

    # The first fifth is for warming up, and a short run has too few samples to show a trend.
    if (fifth := len(samples) // 5) >= 10:
        medians = [
            list(map(statistics.median, zip(*samples[i * fifth :][:fifth]))) for i in range(5)
        ]
        print(f"bytes resident and descriptors, by fifths of the run: {medians}")
        assert is_sanitized(m) or medians[4][0] <= medians[1][0] * 1.2
        assert medians[4][1] <= medians[1][1] + 8
