"""Shadows, `compare`, `set`, `policy=auto` and `trace=` on real mounts."""

import csv
import os
from random import Random

import pytest

from rig import SLOW, Link, MountError, wait_until
from rig.trees import write_file, zipf

ONLINE = "landlord balance lru lru2 fifo fwf marking lfu frecency auto".split()
BLOCK = 4096
BUDGET = 64 * BLOCK
REPEATABLE = {"cache_size": BUDGET, "cost": "uniform", "prefetch": "off", "cache_timeout": "1h"}


def make_files(root, sizes):
    random = Random(1)
    for number, size in enumerate(sizes):
        write_file(root / f"f{number}", size, random)
    return [f"f{number}" for number in range(len(sizes))]


def read(mounted, root, names):
    for name in names:
        assert (mounted / name).read_bytes() == (root / name).read_bytes()


def compare(mounted):
    return {row["policy"]: row for row in mounted.ctl_json("compare", mounted)}


def in_charge(mounted):
    return [name for name, row in compare(mounted).items() if row["in_charge"]]


@pytest.fixture
def requests(root):
    """Skewed requests for files that take about three budgets together."""
    random = Random(2)
    names = make_files(root, [random.randrange(1, 8 * BLOCK) for _ in range(40)])
    return zipf(names, 250, 0.7, random)


@pytest.mark.parametrize("policy", [name for name in ONLINE if name != "auto"] + ["lru3"])
def test_mount_shadow_and_replay_agree(bed, server, root, requests, policy):
    trace = bed.folder / "trace.csv"
    # The kernel reports a close after close() has returned, and an open file is never evicted.
    # With no delay at all, a busy machine lets the next miss overtake that report.
    remote = bed.remote(server, Link(round_trip=0.005))
    real = bed.mount(remote, policy=policy, trace=trace, **REPEATABLE)
    read(real, root, requests)
    status, shadows = real.status(), compare(real)
    assert status["policy"] == policy and in_charge(real) == [policy]
    assert status["evictions"] > 0 and status["hits"] > 0
    real.unmount()

    # This mount's shadows of the other policies are checked against the same replays.
    flags = ["--policy", ",".join(shadows), "--cache-size", str(BUDGET), "--cost", "uniform"]
    replays = {row["policy"]: row for row in real.ctl_json("sim", trace, *flags)}
    assert set(shadows) == {*ONLINE, policy}
    assert status["misses"] == replays[policy]["misses"]
    for name, replay in replays.items():
        assert {field: shadows[name][field] for field in replay} == replay
        assert replay["requests"] == len(requests)


def test_sizes_show_what_more_disk_would_save(mount, root):
    names = make_files(root, [4 * BLOCK] * 24)
    mounted = mount(policy="lru", **REPEATABLE)
    read(mounted, root, names * 3)
    rows = mounted.ctl_json("compare", mounted, "--sizes")
    misses = {row["cache_size"] / BUDGET: row["misses"] for row in rows if row["policy"] == "lru"}
    assert misses == {0.25: 72, 0.5: 72, 1: 72, 2: 24, 4: 24}
    assert [(row["policy"], row["cache_size"]) for row in rows if row["in_charge"]] == [
        ("lru", BUDGET)
    ]
    assert "* lru " in mounted.ctl("compare", mounted).stdout


def test_shadows_know_the_copies_of_an_earlier_mount(mount, root):
    names = make_files(root, [BLOCK] * 5)
    mounted = mount(**REPEATABLE)
    read(mounted, root, names)
    mounted.remount(policy="lfu")
    read(mounted, root, names)
    assert mounted.status()["misses"] == 0
    assert {(row["requests"], row["misses"]) for row in compare(mounted).values()} == {(5, 0)}


def test_set_changes_the_policy_and_keeps_the_copies(mount, root):
    names = make_files(root, [16 * BLOCK] * 5)
    mounted = mount(policy="fifo", **REPEATABLE)
    read(mounted, root, names[:4])
    mounted.ctl("set", mounted, "policy=LRU")
    assert mounted.status()["policy"] == "lru" and in_charge(mounted) == ["lru"]

    # FIFO would now evict f0.
    read(mounted, root, ["f0", "f4", "f0", "f2", "f3"])
    assert mounted.status()["misses"] == 5
    assert compare(mounted)["fifo"]["misses"] == 6


def test_set_changes_the_budget_and_keeps_what_fits(mount, root):
    names = make_files(root, [16 * BLOCK] * 8)
    mounted = mount(policy="lru", **REPEATABLE)
    read(mounted, root, names[:4])
    mounted.ctl("set", mounted, f"cache_size={BUDGET // 2}")
    status = mounted.status()
    assert status["cache_size"] == status["cache_used"] == BUDGET // 2
    read(mounted, root, names[2:4])
    assert mounted.status()["misses"] == 4

    mounted.ctl("set", mounted, f"cache_size={2 * BUDGET}")
    read(mounted, root, names * 2)
    assert mounted.status()["misses"] == 10
    row = compare(mounted)["lru"]
    assert (row["cache_size"], row["requests"], row["misses"]) == (2 * BUDGET, 22, 10)


@pytest.mark.parametrize("policy", ["lfd", "bound", "lruu"])
def test_a_policy_that_no_mount_can_run_is_refused(mount, policy):
    with pytest.raises(MountError, match=policy):
        mount(policy=policy)
    mounted = mount(policy="lru")
    assert mounted.ctl("set", mounted, f"policy={policy}", check=False).returncode != 0
    assert mounted.status()["policy"] == "lru"


def test_auto_follows_the_cheapest_shadow(mount, root):
    """On a loop just longer than the cache, only random eviction ever hits."""
    names = make_files(root, [4 * BLOCK] * 17)
    mounted = mount(policy="auto", **REPEATABLE)
    assert mounted.status()["following"] == "landlord"
    read(mounted, root, names * 8)
    assert in_charge(mounted) == ["auto"]
    wait_until(lambda: mounted.status()["following"] == "marking", "auto follows marking")

    before = mounted.status()["misses"]
    read(mounted, root, names * 8)
    assert mounted.status()["policy"] == "auto"
    assert mounted.status()["misses"] - before < len(names) * 8 / 2


def test_the_trace_has_each_open_with_its_measured_cost(bed, server, root):
    names = ["=1+1", 'a,"b"\n', os.fsdecode(b"\xff")]
    for name in names:
        write_file(root / name, BLOCK + 1, Random(1))
    trace = bed.folder / "trace.csv"
    mounted = bed.mount(bed.remote(server, SLOW), trace=trace, prefetch="off")
    read(mounted, root, names * 2)
    (mounted / "written").write_bytes(b"not a request")
    mounted.unmount()

    with trace.open(newline="") as text:
        rows = list(csv.DictReader(text))
    assert [row["path"] for row in rows] == ["'=1+1", 'a,"b"\\n', "\\xff"] * 2
    assert [row["key"] for row in rows[:3]] == [row["key"] for row in rows[3:]]
    assert {row["size"] for row in rows} == {str(2 * BLOCK)}
    assert all(float(row["cost"]) >= 0.03 for row in rows)
    [replay] = mounted.ctl_json("sim", trace, "--policy", "lru", "--cache-size", "100%")
    assert (replay["requests"], replay["misses"]) == (6, 3)


def test_a_changed_file_is_a_new_file_to_shadows_and_replay(bed, mount, root):
    [name] = make_files(root, [BLOCK])
    trace = bed.folder / "trace.csv"
    mounted = mount(trace=trace, **REPEATABLE | {"cache_timeout": 0})
    read(mounted, root, [name, name])
    os.utime(root / name, (1e9, 1e9))
    read(mounted, root, [name, name])
    assert mounted.status()["misses"] == compare(mounted)["lru"]["misses"] == 2
    mounted.unmount()
    assert mounted.ctl_json("sim", trace, "--policy", "lru", "--cache-size", "1M")[0]["misses"] == 2
