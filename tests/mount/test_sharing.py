"""Files that are open here while other programs, or other machines, use them too."""

import contextlib
import errno
import fcntl
import os
import subprocess

import pytest

from kit import (
    DAY,
    FAILURE,
    KIB,
    MIB,
    PAGE,
    Mapping,
    append,
    assert_all_hold,
    assert_holds,
    assert_same,
    error_of,
    listing,
    noise,
    opened,
    outlast_timeout,
    put,
    put_many,
    settle,
    snapshot,
    state,
)
from rig import Link, program, wait_until


def replace(path, data):
    put(path.with_name("next"), data, age=DAY / 2)
    path.with_name("next").rename(path)


def test_a_lock_file_stays_locked_past_the_timeout(root, mount):
    m = mount(cache_timeout=0.2)
    with opened(m / "lock", os.O_RDONLY | os.O_CREAT) as fd:
        fcntl.flock(fd, fcntl.LOCK_EX)
        for _ in range(2):
            assert m.run("flock", "-n", m / "lock", "true", check=False).returncode == 1
            os.utime(root / "lock", (1e9, 1e9))
            outlast_timeout(m, root)


def test_a_file_that_we_hold_open_for_writing_shows_other_peoples_changes(root, mount):
    names = ["rotated", "deleted", "appended"]
    for name in names:
        put(root / name, b"one\n")
    m = mount(cache_timeout=0.2)
    with contextlib.ExitStack() as stack:
        for name in names:
            assert_holds(m / name, b"one\n")
            fd = stack.enter_context(opened(m / name, os.O_WRONLY | os.O_APPEND))
            os.write(fd, b"two\n")
            os.fsync(fd)
        (root / "rotated").rename(root / "rotated.1")
        put(root / "rotated", b"a new file\n")
        (root / "deleted").unlink()
        append(root / "appended", b"three\n")
        outlast_timeout(m, root)

        assert_all_hold(m.path, {"rotated": b"a new file\n", "appended": b"one\ntwo\nthree\n"})
        assert not (m / "deleted").exists()
        (m / "rotated").chmod(0o400)
        (m / "deleted").write_bytes(b"again")
    assert snapshot(m) == snapshot(root)
    assert (root / "rotated.1").stat().st_mode & 0o200 and not (
        root / "rotated"
    ).stat().st_mode & 0o200


def test_our_write_does_not_hide_another_of_the_same_size(root, mount):
    put(root / "f", b"aaaaaaaa")
    m = mount(cache_timeout=0.2)
    assert_holds(m / "f", b"aaaaaaaa")
    with opened(m / "f", os.O_RDWR) as fd:
        put(root / "f", b"FFaaaaaa", age=DAY / 2)
        outlast_timeout(m, root)
        os.pwrite(fd, b"M", 7)
    for _ in range(2):
        assert_holds(m / "f", b"FFaaaaaM")
        m.remount()


def test_a_write_to_a_replaced_file_does_not_show_in_its_successor(root, mount):
    put(root / "f", b"aaaaaaaa")
    m = mount(cache_timeout=0.2)
    with opened(m / "f", os.O_WRONLY) as fd:
        replace(root / "f", b"bbbbbbbb")
        outlast_timeout(m, root)
        assert_holds(m / "f", b"bbbbbbbb")
        os.pwrite(fd, b"M", 0)
    for top in (root, m):
        assert_holds(top / "f", b"bbbbbbbb")


@pytest.mark.parametrize(
    "news",
    [lambda path: path.chmod(0o640), lambda path: os.close(os.open(path, os.O_WRONLY))],
    ids=["chmod", "open"],
)
def test_a_reader_keeps_its_version_however_the_mount_learns_of_another(root, mount, news):
    old = put(root / "f", 900 * KIB)
    m = mount(cache_timeout=600)
    with opened(m / "f") as fd:
        os.read(fd, PAGE)
        wait_until(lambda: state(m, "f") == "cached")
        replace(root / "f", noise(950 * KIB, "new"))
        news(m / "f")
        assert_same(os.pread(fd, MIB, 0), old)


def test_a_log_can_be_followed_after_another_reader_has_left(root, mount):
    put(root / "log", b"1\n")
    m = mount(cache_timeout=0.1)

    def grows(fd):
        append(root / "log", b"x\n")
        wait_until(lambda: os.fstat(fd).st_size == (root / "log").stat().st_size, timeout=20)

    with opened(m / "log") as first:
        os.read(first, 100)
        grows(first)
        with opened(m / "log") as second:
            os.read(second, 100)
            grows(second)
        grows(first)
        grows(first)
        assert os.read(first, 100) == b"x\n" * 4


def test_a_reader_keeps_the_copy_that_a_writer_has_left(root, mount):
    others = put_many(root, 4, 500 * KIB)
    m = mount(cache_size="1M", prefetch="off", policy="lru")
    with opened(m / "f", os.O_WRONLY | os.O_CREAT) as writer:
        os.write(writer, noise(450 * KIB))
        reader = (m / "f").open("rb")
    with reader:
        assert_all_hold(m.path, others)
        assert state(m, "f") == "cached"


@pytest.mark.parametrize("download", ["other-file", "same-file"])
def test_a_write_does_not_wait_for_a_download(root, relay, mount, download):
    put(root / "a", noise(MIB) * 20)
    put(root / "b", 1000)
    m = mount()
    relay.shape(Link(0.02, rate=2e6))
    command = [program("landlordctl"), "fetch", m] if download == "other-file" else ["cat", m / "a"]
    with subprocess.Popen(command, env=m.env, stdout=subprocess.DEVNULL):
        wait_until(lambda: relay.counters().bytes_down > MIB)
        append(m / ("b" if download == "other-file" else "a"), b"x")
        before_the_end = relay.counters().bytes_down < 10 * MIB
        relay.shape(Link())
    assert before_the_end


def test_a_listing_is_not_starved_by_changes_in_its_folder(root, relay, mount):
    (root / "d").mkdir()
    m = mount(cache_timeout=0)
    relay.shape(Link(0.02))
    names = [m / f"d/{i}" for i in range(500)]
    with subprocess.Popen(["mkdir", *names]) as maker:
        wait_until(lambda: os.listdir(root / "d"))
        assert 0 < len(listing(m, "d")) < len(names) / 2
        maker.kill()


def test_setting_the_owner_keeps_a_group_that_we_have_not_seen(root, mount):
    if os.getuid() != 0:
        pytest.skip("only root can give a file away")
    put(root / "f", 10)
    m = mount(cache_timeout=600)
    (m / "f").stat()
    os.chown(root / "f", -1, 7)
    os.chown(m / "f", 5, -1)
    assert (root / "f").stat()[4:6] == (5, 7)


@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_WRONLY])
def test_fsync_covers_what_was_written_through_another_descriptor(tap, mount, flags):
    m = mount()
    (m / "f").write_bytes(b"data")
    settle(m)
    with opened(m / "f", flags) as fd:
        os.fsync(fd)
    assert tap.count("fsync", path="f") == 1


def test_a_failed_write_is_reported_to_every_writer(root, tap, mount):
    put(root / "f", PAGE)
    m = mount()
    first, second = (os.open(m / "f", os.O_RDWR) for _ in range(2))
    tap.rule("fail", FAILURE, names=["write"])
    os.write(first, b"X")
    errors = [error_of(os.fsync, second), error_of(os.close, first)]
    error_of(os.close, second)
    assert errors == [errno.EIO, errno.EIO]


def test_msync_reports_a_failed_write_whichever_descriptor_carried_it(root, tap, mount):
    put(root / "f", PAGE)
    m = mount()
    mappings = []
    for _ in range(2):
        with opened(m / "f", os.O_RDWR) as fd:
            mappings.append(Mapping(fd, PAGE))
    tap.rule("fail", FAILURE, names=["write"])
    mappings[0].write(0, b"X")
    error = error_of(mappings[0].sync)
    for mapping in mappings:
        mapping.close()
    assert error == errno.EIO


def test_setting_only_the_mtime_asks_the_server_nothing_more(root, tap, mount):
    m = mount(cache_timeout=600)
    os.listdir(m)
    counts = []
    for name, flags in [("both", []), ("mtime", ["-m"])]:
        tap.clear()
        m.run("touch", *flags, "-d", "2020-01-01", m / name)
        counts.append(len(tap.requests("fstat", "stat", "lstat")))
    assert counts[1] <= counts[0]
    assert (root / "mtime").stat().st_mtime == (root / "both").stat().st_mtime
