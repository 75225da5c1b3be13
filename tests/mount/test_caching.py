"""What is kept, within which budget, and at what price."""

import contextlib
import csv
import os
import random
import statistics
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
    disk_taken,
    in_background,
    in_parallel,
    is_sanitized,
    listing,
    memory,
    noise,
    opened,
    put,
    put_many,
    settle,
    state,
    within_budget,
)
from rig import SLOW, Link, wait_until


def test_a_type_sniffer_neither_downloads_nor_evicts(root, relay, mount):
    kept = put_many(root / "kept", 24, MIB)
    size = 24 * MIB
    for i in range(6):
        with opened(root / f"{i}.mkv", os.O_WRONLY | os.O_CREAT) as fd:
            os.pwrite(fd, b"head %d" % i, 0)
            os.pwrite(fd, b"tail %d" % i, size - 6)
    m = mount(cache_size="32M")
    assert_all_hold(m / "kept", kept)
    relay.shape(SLOW)
    before = relay.counters().bytes_down
    for i in range(6):
        assert m.run("head", "-c", "4096", m / f"{i}.mkv").stdout == f"head {i}".ljust(PAGE, "\0")
        assert m.run("tail", "-c", "4096", m / f"{i}.mkv").stdout == f"tail {i}".rjust(PAGE, "\0")
    assert settle(m)["evictions"] == 0
    assert relay.counters().bytes_down - before < 6 * size / 10
    assert cached(m, "kept") == set(kept)


def test_eight_readers_stay_within_the_budget(root, mount):
    stock = memoryview(noise(11 * MIB))
    files = {f"f{i}": stock[i * 1001 :][: (2, 10, 6)[i % 3] * MIB] for i in range(40)}
    for name, data in files.items():
        put(root / name, data)
    m = mount(cache_size="32M")

    def read(first):
        for name in list(files)[first::8]:
            assert_holds(m / name, bytes(files[name]))

    with within_budget(m, 32 * MIB) as seen:
        in_parallel(read, range(8))
    assert seen.peak > 16 * MIB
    assert m.status()["evictions"] > 0


def test_a_file_larger_than_the_budget_is_streamed_and_evicts_nothing(site):
    small = put_many(site.root, 10, 100 * KIB)
    large = put(site.root / "large", 9 * MIB + 1)
    m = site.mount(cache_size="2M")
    assert_all_hold(m.path, small)
    with within_budget(m, 2 * MIB):
        assert_holds(m / "large", large)
    assert cached(m) == set(small)
    assert m.status()["evictions"] == 0


@pytest.mark.plain
def test_streaming_takes_bounded_memory(bed):
    (served := bed.new_folder("served")).mkdir()
    with opened(served / "large", os.O_WRONLY | os.O_CREAT) as fd:
        os.ftruncate(fd, 512 * MIB)
    m = bed.mount(served, cache_size="1M")
    if is_sanitized(m):
        pytest.skip("a sanitizer keeps freed memory")
    m.run("dd", f"if={m}/large", "of=/dev/null", "bs=1M")
    assert m.status()["bytes_fetched"] >= 512 * MIB
    assert memory(m) < 200 * MIB


def test_a_file_is_charged_whole_pages(site):
    files = {str(size): put(site.root / str(size), size) for size in [0, 1, PAGE, PAGE + 1]}
    m = site.mount(cache_size=5 * PAGE, prefetch="off")
    assert_all_hold(m.path, files)
    status = settle(m)
    assert (status["cache_used"], status["copies"], status["evictions"]) == (5 * PAGE, 4, 0)
    assert_holds(m / "one-more", put(site.root / "one-more", 1))
    assert m.status()["evictions"] == 1


def test_open_files_are_not_evicted(site):
    held = put_many(site.root, 4, 256 * KIB, "held")
    others = put_many(site.root, 6, 256 * KIB)
    m = site.mount(cache_size="1M", policy="lru", prefetch="off")
    with within_budget(m, MIB), contextlib.ExitStack() as stack:
        for name, data in held.items():
            assert_same(stack.enter_context((m / name).open("rb")).read(), data)
        assert_all_hold(m.path, others)
        assert cached(m) == set(held)
        assert m.status()["evictions"] == 0
    wait_until(lambda: (m / "f000").read_bytes() and "f000" in cached(m), "room to come free")


def test_a_smaller_budget_holds_from_the_next_mount(site):
    files = put_many(site.root, 16, 64 * KIB)
    m = site.mount(cache_size="1M")
    assert_all_hold(m.path, files)
    m.remount(cache_size="256K")
    assert disk_taken(m) <= 256 * KIB
    assert m.status()["copies"] == 4
    assert_all_hold(m.path, files)


def test_the_index_is_small_and_shown(bed):
    files = put_many(served := bed.new_folder("served"), 1000, 10)
    m = bed.mount(served)
    assert_all_hold(m.path, files)

    def on_disk():
        return sum(path.stat().st_size for path in m.cache.glob("index*"))

    m.ctl("fetch", m)
    assert wait_until(lambda: m.status()["index_size"] == on_disk() and on_disk()) < 8 * MIB
    assert m.status()["cache_used"] == 1000 * PAGE
    assert not {path.name for path in m.cache.rglob("*")} & set(files)


def test_a_small_file_is_fetched_at_open(root, mount):
    put(root / "f", 30 * KIB)
    m = mount(prefetch="off")
    with opened(m / "f"):
        wait_until(lambda: state(m, "f") == "cached")


def test_the_first_bytes_do_not_wait_for_the_last(root, tap, mount):
    data = put(root / "f", 16 * MIB)
    m = mount(timeout=100)
    tap.rule("hold", names=["read"], skip=24)
    with (m / "f").open("rb", buffering=0) as file:
        assert_same(file.read(64 * KIB), data[: 64 * KIB])
        rest = in_background(file.readall)
        wait_until(tap.acted)
        assert not listing(m, "f")["f"]["offline"]
        tap.heal()
        assert_same(rest.result(), data[64 * KIB :])
    wait_until(lambda: state(m, "f") == "cached")


def test_a_range_that_a_reader_waits_for_goes_first(root, relay, mount):
    data = put(root / "f", 48 * MIB)
    relay.shape(SLOW)
    m = mount()
    with opened(m / "f") as fd:
        while state(m, "f") != "fetching":
            assert os.read(fd, MIB)
        assert_same(os.pread(fd, PAGE, 47 * MIB), data[47 * MIB :][:PAGE])
        assert relay.counters().bytes_down < 36 * MIB


def test_scattered_reads_earn_a_file_its_copy(root, relay, mount):
    data = put(root / "f", 8 * MIB)
    relay.shape(SLOW)
    m = mount()
    offsets = random.Random(1).sample(range(0, len(data), 64 * KIB), 100)
    with opened(m / "f") as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        for count, offset in enumerate(offsets):
            assert_same(os.pread(fd, PAGE, offset), data[offset:][:PAGE])
            if count == 2:
                assert state(m, "f") == "streaming"
        wait_until(lambda: state(m, "f") == "cached", timeout=20)


def test_readers_of_one_file_share_one_fetch(root, relay, mount):
    data = put(root / "f", 4 * MIB)
    relay.shape(SLOW)
    m = mount()
    in_parallel(lambda _: assert_holds(m / "f", data), range(6))
    assert relay.counters().bytes_down < 1.25 * len(data)


@pytest.mark.parametrize("policy, misses", [("landlord", 24), ("lru", 36)])
def test_landlord_keeps_what_is_dear_for_its_size(root, relay, mount, policy, misses):
    small = put_many(root, 12, 8 * KIB, "small")
    large = put_many(root, 12, MIB, "large")
    relay.shape(SLOW)
    m = mount(cache_size="4M", prefetch="off", policy=policy)
    for files in (small, large, small):
        assert_all_hold(m.path, files)
    status = m.status()
    assert (status["policy"], status["misses"], status["hits"]) == (policy, misses, 36 - misses)


def test_a_slow_file_costs_more_and_outlasts_its_neighbours(root, relay, tap, mount):
    files = put_many(root, 14, 64 * KIB)
    names = list(files)
    slow, neighbour = names[3:5]
    tap.rule("delay", 1.5, names=["open"], path=slow)
    relay.shape(SLOW)
    m = mount(cache_size=5 * 64 * KIB, prefetch="off")
    assert_all_hold(m.path, {name: files[name] for name in names[:5]})
    settle(m)
    rows = listing(m)
    assert rows[slow]["cost"] > 2 * rows[neighbour]["cost"]

    m.remount()
    assert listing(m)[slow]["cost"] == rows[slow]["cost"]
    for name in names[5:]:
        assert_holds(m / name, files[name])
        if neighbour not in (kept := cached(m)):
            break
    assert slow in kept and neighbour not in kept


def test_cost_leaves_out_the_time_behind_other_transfers(root, relay, mount):
    files = put_many(root, 10, 256 * KIB)
    alone = 0.25
    relay.shape(Link(0.01, 256 * KIB / alone))
    m = mount(prefetch="off")
    os.listdir(m)
    in_parallel(lambda name: assert_holds(m / name, files[name]), files)
    settle(m)
    # With the queue counted, the median would be five to ten times the time alone.
    assert alone / 2 < statistics.median(row["seconds"] for row in listing(m).values()) < alone * 3


def test_cost_leaves_out_the_time_that_a_reader_dawdles(root, mount):
    put(root / "f", 6 * MIB)
    m = mount()
    pause = 2
    with (m / "f").open("rb", buffering=0) as file:
        file.read(PAGE)
        time.sleep(pause)
        file.readall()
    settle(m)
    assert 0 < listing(m)["f"]["seconds"] < pause


def test_the_cost_option_sets_what_the_policy_is_told(root, relay, mount):
    files = {"small": put(root / "small", 5000), "large": put(root / "large", 2 * MIB)}
    relay.shape(Link(0.03, 4 * MIB))
    m = mount(prefetch="off", start=False)

    def costs(mode):
        m.remount(cost=mode, cache_dir=m.folder / mode)
        assert_all_hold(m.path, files)
        settle(m)
        return [listing(m)[name]["cost"] for name in files]

    assert costs("uniform") == [1, 1]
    assert costs("size") == [2 * PAGE, 2 * MIB]
    small, large = costs("measured")
    assert 0.03 < small < large and large > 0.4
    assert 0.03 < costs("latency")[1] < large


def test_a_request_is_an_open_for_reading(bed, site):
    put(site.root / "f", 600 * KIB)
    m = site.mount(trace=bed.folder / "trace.csv", prefetch="off")
    for _ in range(3):
        with opened(m / "f") as fd:
            while os.read(fd, 10 * KIB):
                os.fstat(fd)
    os.listdir(m)
    with opened(m / "f", os.O_WRONLY):
        pass
    status = settle(m)
    assert (status["misses"], status["hits"]) == (1, 2)
    rows = m.ctl_json("compare", m)
    assert len(rows) > 2 and {row["requests"] for row in rows} == {3}
    m.unmount()
    with (bed.folder / "trace.csv").open() as trace:
        assert [int(row["size"]) for row in csv.DictReader(trace)] == [600 * KIB] * 3
