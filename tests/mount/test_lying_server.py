"""A server that breaks the protocol cannot crash a mount, fill its memory or reach local files."""

import contextlib
import errno
import os
import sys
from pathlib import Path

import pytest

import lying_filter
from kit import (
    KIB,
    MIB,
    PAGE,
    assert_holds,
    assert_same,
    error_of,
    is_sanitized,
    memory,
    opened,
    put,
    within_budget,
)
from rig import wait_until

pytestmark = pytest.mark.plain


@pytest.fixture
def lied_to(server, root, mount):
    """Gives a mount whose server tells that lie. Afterwards the mount must still work."""
    good = put(root / "good", 10 * KIB)
    put(root / "bad-file", 10 * KIB)
    put(root / "bad-folder/f", 10)
    (root / "bad-link").symlink_to("good")
    mounts = []

    def start(lie):
        server.set_subsystem(
            [sys.executable, "-IS", lying_filter.__file__, lie, *server.sftp_server]
        )
        mounts.append(mount(timeout=2, prefetch="off", cache_size="1M"))
        return mounts[0]

    yield start
    (m,) = mounts
    wait_until(lambda: error_of((m / "good").read_bytes) == 0, "the mount to recover")
    assert_holds(m / "good", good)
    assert is_sanitized(m) or memory(m) < 1024 * MIB


@pytest.mark.parametrize(
    "lie, call, name",
    [
        ("oversized-packet", Path.read_bytes, "bad-file"),
        ("empty-packet", Path.read_bytes, "bad-file"),
        ("truncated-packet", Path.read_bytes, "bad-file"),
        ("unknown-id", Path.read_bytes, "bad-file"),
        ("wrong-type", Path.read_bytes, "bad-file"),
        ("too-much-data", Path.read_bytes, "bad-file"),
        ("no-data", Path.read_bytes, "bad-file"),
        ("absurd-count", os.listdir, "bad-folder"),
        ("endless-listing", os.listdir, "bad-folder"),
        ("long-target", os.readlink, "bad-link"),
    ],
)
def test_a_malformed_reply_is_an_error_for_its_caller(lied_to, lie, call, name):
    m = lied_to(lie)
    assert error_of(call, m / name) not in (0, errno.ENOENT)


@pytest.mark.parametrize("lie", ["negative-size", "largest-size"])
def test_an_absurd_size_takes_no_room(root, lied_to, lie):
    m = lied_to(lie)
    with within_budget(m, MIB), contextlib.suppress(OSError), opened(m / "bad-file") as fd:
        assert_same(os.read(fd, PAGE), (root / "bad-file").read_bytes()[:PAGE])
    m.ctl("fetch", m / "bad-file", check=False)
    assert m.status()["cache_used"] <= MIB


def test_a_listing_of_empty_replies_ends(lied_to):
    assert os.listdir(lied_to("endless-nothing") / "bad-folder") == []


def test_names_that_are_no_names_are_left_out(lied_to):
    m = lied_to("odd-names")
    assert os.listdir(m / "bad-folder") == ["twice"]
