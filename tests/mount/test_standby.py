"""Files that stay open on the server while the cache is tight."""

import os

import pytest

from kit import assert_holds, cached, put
from rig import SLOW, wait_until

SIZE = 100_000


def evict_one_that_stays_open(root, relay, mount, **options):
    """Gives the mount, and the bytes of "b/f", which was fetched and then pushed out."""
    files = {name: put(root / name / "f", SIZE + i) for i, name in enumerate("abcd")}
    relay.shape(SLOW)
    m = mount(cache_size=220_000, policy="lru", **options)
    for name, data in files.items():
        assert_holds(m / name / "f", data)
    assert not cached(m, "b")
    return m, files["b"]


@pytest.mark.parametrize("prefetch, opens", [("on", 1), ("off", 2)])
def test_a_file_that_is_wanted_again_is_not_opened_again(root, relay, tap, mount, prefetch, opens):
    m, data = evict_one_that_stays_open(root, relay, mount, prefetch=prefetch)
    assert_holds(m / "b/f", data)
    assert len(tap.requests("open", path="b/f")) == opens
    assert m.status()["misses"] == 5
    wait_until(lambda: cached(m, "b"))


@pytest.mark.parametrize("size", [SIZE // 2, SIZE + 1, SIZE * 2])
def test_one_that_was_rewritten_meanwhile_is_served_whole(root, relay, mount, size):
    m, _ = evict_one_that_stays_open(root, relay, mount)
    (root / "b/f").write_bytes(b"n" * size)
    assert_holds(m / "b/f", b"n" * size)


def test_one_that_was_fetched_into_an_empty_cache_stays_open_too(root, relay, tap, mount):
    m, _ = evict_one_that_stays_open(root, relay, mount)
    assert_holds(m / "a/f", (root / "a/f").read_bytes())
    assert len(tap.requests("open", path="a/f")) == 1


def test_our_own_replacement_is_what_is_read(root, relay, mount):
    m, _ = evict_one_that_stays_open(root, relay, mount)
    os.rename(m / "a/f", m / "b/f")
    assert_holds(m / "b/f", (root / "b/f").read_bytes())


def test_all_are_closed_after_the_timeout(root, relay, tap, mount):
    evict_one_that_stays_open(root, relay, mount, cache_timeout=2)
    wait_until(lambda: len(tap.requests("close")) == len(tap.requests("open", "opendir")))
