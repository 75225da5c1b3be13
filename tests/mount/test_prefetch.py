"""Fetching ahead follows what programs do, and does no harm."""

import os
import random
from pathlib import Path

import pytest

from kit import (
    KIB,
    MIB,
    assert_all_hold,
    assert_holds,
    cached,
    files_read,
    in_background,
    listing,
    opened,
    outlast_timeout,
    put,
    put_many,
    settle,
    state,
    within_budget,
)
from rig import SLOW, Link, wait_until


def put_folders(top, width, files, size=3000):
    """`width` folders, each with `width` more, and `files` in each of those."""
    folders = [f"d{i}/e{j}" for i in range(width) for j in range(width)]
    return {
        f"{d}/{name}": data
        for d in folders
        for name, data in put_many(top / d, files, size).items()
    }


def read_as_tar_does(folder, limit=None):
    """Returns the paths that it read."""
    done = []
    for parent, _, names in os.walk(folder):
        for name in names:
            if len(done) == limit:
                return done
            done.append(Path(parent, name))
            done[-1].read_bytes()
    return done


@pytest.mark.parametrize("prefetch", ["on", "off"])
def test_a_walk_gets_listings_ahead_of_it(root, tap, mount, prefetch):
    put_folders(root, 5, 1)
    m = mount(prefetch=prefetch, cache_timeout=600)
    walk = os.walk(m)
    for _ in range(6):
        next(walk)
    settle(m)
    assert tap.count("opendir") >= 12 if prefetch == "on" else tap.count("opendir") == 6
    assert len(list(walk)) == 31 - 6
    settle(m)
    assert tap.count("opendir") == 31
    assert tap.count("open") == 0


@pytest.mark.parametrize("prefetch", ["on", "off"])
def test_reading_through_folders_gets_files_ahead(root, relay, tap, mount, prefetch):
    files = put_folders(root, 2, 10)
    relay.shape(Link(0.01))
    m = mount(prefetch=prefetch, cache_timeout=600)
    read = {str(path.relative_to(m)) for path in read_as_tar_does(m, limit=15)}
    status = settle(m)
    ahead = files_read(tap) - read
    if prefetch == "off":
        assert not ahead and status["bytes_prefetched"] == 0
        return
    assert {os.path.dirname(name) for name in ahead} - {os.path.dirname(name) for name in read}
    assert status["bytes_prefetched"] >= 3000 * len(ahead)
    assert {state(m, name) for name in list(ahead)[:3]} == {"prefetched"}
    assert {row["requests"] for row in m.ctl_json("compare", m)} == {15}

    assert_all_hold(m.path, files)
    assert sorted(request.path for request in tap.requests("open")) == sorted(files)
    assert settle(m)["bytes_wasted"] == 0


def test_one_look_is_no_evidence(root, tap, mount):
    put_folders(root, 3, 10)
    m = mount(cache_timeout=600)
    m.run("ls", "-l", m / "d1")
    m.run("cat", m / "d1/e1/f003")
    assert settle(m)["bytes_prefetched"] == 0
    assert files_read(tap) == {"d1/e1/f003"}
    assert tap.count("opendir") <= 3


def test_large_files_are_not_guessed_at(root, tap, mount):
    small = put_many(root, 12, 3000)
    with opened(root / "f005.iso", os.O_WRONLY | os.O_CREAT) as fd:
        os.ftruncate(fd, 200 * MIB)
    m = mount()
    os.listdir(m)
    assert_all_hold(m.path, small)
    assert settle(m)["bytes_prefetched"] > 0
    assert files_read(tap) == set(small)


def test_prefetch_stops_when_its_guesses_go_unused(root, tap, mount):
    files = put_folders(root, 3, 40, size=32 * KIB)
    m = mount(cache_timeout=600)
    for folder in sorted({os.path.dirname(name) for name in files}):
        read_as_tar_does(m / folder, limit=3)
    settle(m)
    assert len(files_read(tap)) < len(files) / 2


def test_a_guess_pushes_out_nothing_that_is_valued_more(root, relay, mount):
    valued = put_many(root / "valued", 10, 8 * KIB)
    put_many(root / "scanned", 60, 48 * KIB)
    relay.shape(Link(0.01))
    m = mount(cache_size="400K", cache_timeout=600)
    for _ in range(3):
        assert_all_hold(m / "valued", valued)
    with within_budget(m, 400 * KIB):
        read_as_tar_does(m / "scanned", limit=5)
        assert settle(m)["bytes_prefetched"] > 0
    assert cached(m, "valued") == set(valued)


def test_guesses_that_are_dropped_unused_count_as_wasted(root, mount):
    put_many(root, 40, 8 * KIB)
    m = mount()
    read_as_tar_does(m, limit=6)
    settle(m)
    unused = [row for row in listing(m).values() if row["state"] == "prefetched"]
    m.ctl("evict", m)
    assert m.status()["bytes_wasted"] == len(unused) * 8 * KIB > 0


def test_a_guess_is_not_served_after_its_file_has_changed(root, mount):
    put_many(root, 20, 3000)
    m = mount(cache_timeout=1)
    read_as_tar_does(m, limit=6)
    settle(m)
    first, second, *_ = (name for name, row in listing(m).items() if row["state"] == "prefetched")
    (m / first).write_bytes(b"ours")
    put(root / second, b"theirs")
    outlast_timeout(m, root)
    assert_all_hold(m.path, {first: b"ours", second: b"theirs"})


def test_random_reads_in_a_tight_cache_cost_little_more(root, relay, mount):
    files = put_folders(root, 2, 30, size=8 * KIB)
    names = random.Random(1).choices(list(files), k=300)
    seconds = {}
    for prefetch in ("off", "on"):
        m = mount(prefetch=prefetch, cache_size="200K", cost="uniform", cache_timeout=600)
        m.run("find", m)
        for name in names:
            assert_holds(m / name, files[name])
        status = settle(m)
        # What it would take on a slow link, if no guess travelled while nobody waited.
        seconds[prefetch] = (
            status["misses"] * 2 * SLOW.round_trip + status["bytes_fetched"] / SLOW.rate
        )
    assert seconds["on"] <= seconds["off"] * 1.05


def test_what_a_program_waits_for_goes_before_guesses(root, relay, tap, mount):
    files = put_many(root / "scanned", 120, 64 * KIB)
    wanted = put(root / "other/wanted", 1000)
    m = mount(cache_timeout=600)
    relay.shape(Link(0.02, rate=1 * MIB))
    read_as_tar_does(m / "scanned", limit=8)
    wait_until(lambda: m.status()["bytes_prefetched"] > 0)
    before = relay.counters().bytes_down
    assert_holds(m / "other/wanted", wanted)
    assert relay.counters().bytes_down - before < len(files) * 64 * KIB / 8


def test_a_listing_does_not_queue_behind_a_download(root, relay, mount):
    with opened(root / "large", os.O_WRONLY | os.O_CREAT) as fd:
        os.ftruncate(fd, 16 * MIB)
    names = put_many(root / "d", 5, 10)
    m = mount()
    relay.shape(Link(0.03, rate=2 * MIB))
    reader = in_background((m / "large").read_bytes)
    wait_until(lambda: relay.counters().bytes_down > 2 * MIB)
    before = relay.counters().bytes_down
    assert sorted(os.listdir(m / "d")) == list(names)
    assert relay.counters().bytes_down - before < 2 * MIB
    relay.shape(Link())
    reader.result()


@pytest.mark.parametrize("after", ["remount", "timeout"])
def test_one_listing_revalidates_all_of_a_folders_copies(root, tap, mount, after):
    files = put_folders(root, 2, 25)
    m = mount(cache_timeout=2)
    read_as_tar_does(m)
    changed = list(files)[40]
    files[changed] = put(root / changed, 100)
    m.remount() if after == "remount" else outlast_timeout(m, root)
    tap.clear()
    assert_all_hold(m.path, files)
    assert files_read(tap) == {changed}
    assert tap.count("lstat", "stat", "open") < len(files) / 4
