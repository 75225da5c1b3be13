"""Changing files through a mount: as on a local disk, and on the server by the close."""

import errno
import fcntl
import os
import stat
import subprocess
import sys
import time
from pathlib import Path

import pytest

from kit import (
    DAY,
    EXCHANGE,
    FAILURE,
    KIB,
    MIB,
    NOREPLACE,
    PAGE,
    PERMISSION_DENIED,
    Mapping,
    append,
    assert_all_hold,
    assert_holds,
    assert_same,
    bytes_asked,
    error_of,
    fails_with,
    forget_pages,
    in_background,
    in_parallel,
    listing,
    noise,
    opened,
    outlast_timeout,
    put,
    put_many,
    renameat2,
    settle,
    small_disk,
    snapshot,
    traffic,
    within_budget,
)
from rig import wait_until

CREATE = os.O_RDWR | os.O_CREAT


def test_the_server_has_a_copied_file_at_the_unmount(bed, site):
    data = put(bed.folder / "big", 20 * MIB + 1)
    m = site.mount()
    m.run("sh", "-c", 'cp "$0" "$1" && fusermount3 -u "$1"', bed.folder / "big", m)
    assert_holds(site.root / "big", data)


@pytest.mark.parametrize("finish", [os.close, os.fsync])
def test_writes_do_not_wait_but_close_and_fsync_do(root, tap, mount, finish):
    m = mount(timeout=100)
    data = noise(50 * PAGE)
    fd = os.open(m / "f", CREATE)
    tap.rule("hold", names=["write"])
    for at in range(0, len(data), PAGE):
        os.write(fd, data[at : at + PAGE])
    os.fchmod(fd, 0o600)
    os.utime(fd, (1e9, 1e9))
    finished = in_background(lambda: (finish(fd), (root / "f").read_bytes())[1])
    wait_until(tap.acted)
    with pytest.raises(TimeoutError):
        finished.result(timeout=0.2)
    tap.heal()
    assert_same(finished.result(), data)
    info = (root / "f").stat()
    assert (stat.S_IMODE(info.st_mode), info.st_mtime) == (0o600, 1e9)
    if finish is os.fsync:
        assert tap.count("fsync", path="f") == 1
        os.close(fd)


def test_a_fast_writer_waits(root, tap, mount):
    m = mount(cache_size="1M", timeout=100)
    tap.rule("hold", names=["write"])
    command = ["dd", "if=/dev/zero", f"of={m}/f", "bs=1M", "count=160", "status=none"]
    with subprocess.Popen(command) as writer:

        def is_stuck():
            before = traffic(writer.pid, "wchar")
            return all(m.status() and traffic(writer.pid, "wchar") == before for _ in range(10))

        wait_until(lambda: tap.acted() and is_stuck())
        assert writer.poll() is None and traffic(writer.pid, "wchar") <= 128 * MIB
        tap.heal()
    assert writer.returncode == 0 and (root / "f").stat().st_size == 160 * MIB


def test_only_the_bytes_written_cross_the_link(root, tap, mount):
    data = bytearray(put(root / "log", 16 * MIB))
    m = mount()
    m.run("sh", "-c", 'echo line >> "$0"', m / "log")
    with opened(m / "log", os.O_RDWR) as fd:
        os.pwrite(fd, b"patch", 5 * MIB + 1)
    data[5 * MIB + 1 : 5 * MIB + 6] = b"patch"
    settle(m)
    assert (bytes_asked(tap, "write"), bytes_asked(tap, "read")) == (10, 0)
    assert_holds(root / "log", data + b"line\n")


def test_another_writers_line_is_never_overwritten(site):
    put(site.root / "log", b"first\n")
    m = site.mount(cache_timeout=600)
    assert_holds(m / "log", b"first\n")
    append(site.root / "log", b"theirs\n")
    append(m / "log", b"ours\n")
    for top in (site.root, m):
        assert_holds(top / "log", b"first\ntheirs\nours\n")

    with opened(m / "log", os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, b"one\n")
        os.fsync(fd)
        append(site.root / "log", b"between\n")
        os.write(fd, b"two\n")
    for top in (site.root, m):
        assert_holds(top / "log", b"first\ntheirs\nours\none\nbetween\ntwo\n")


def test_appenders_within_the_mount_lose_no_line(site):
    m = site.mount()
    lines = [[b"writer %d line %d\n" % (w, i) for i in range(30)] for w in range(4)]
    in_parallel(lambda own: [append(m / "log", line) for line in own], lines)
    assert sorted((site.root / "log").read_bytes().splitlines(True)) == sorted(sum(lines, []))
    assert_holds(m / "log", (site.root / "log").read_bytes())


def test_opening_for_writing_drops_a_copy_that_is_out_of_date(site):
    old = put(site.root / "f", 20 * KIB)
    m = site.mount(cache_timeout=600)
    assert_holds(m / "f", old)
    new = put(site.root / "f", noise(20 * KIB, "new"), age=DAY / 2)
    with opened(m / "f", os.O_RDWR) as fd:
        os.write(fd, b"x")
        assert_same(os.pread(fd, MIB, 0), b"x" + new[1:])
    assert_holds(m / "f", b"x" + new[1:])


def test_a_file_larger_than_the_budget_passes_through(bed, root, mount):
    data = put(bed.folder / "big", noise(8 * MIB + 1) * 16)
    m = mount(cache_size="16M")
    with within_budget(m, 16 * MIB):
        m.run("cp", bed.folder / "big", m)
    assert_holds(root / "big", data)
    with opened(m / "big") as fd:
        assert_same(os.pread(fd, MIB, 100 * MIB), data[100 * MIB : 101 * MIB])


def test_a_saved_file_keeps_its_mtime_and_is_not_fetched(root, relay, tap, mount):
    m = mount(cache_timeout=0.2)
    data = noise(300 * KIB)
    with opened(m / "f", CREATE) as fd:
        os.write(fd, data)
        before_close = os.fstat(fd).st_mtime_ns
    assert (m / "f").stat().st_mtime_ns == before_close
    assert listing(m)["f"]["cost"] > 0
    for wait in (lambda: outlast_timeout(m, root), m.remount):
        wait()
        os.listdir(m)
        assert (m / "f").stat().st_mtime_ns == before_close
        forget_pages(m / "f")
        assert_holds(m / "f", data)
    assert tap.count("read") == 0


def test_changes_keep_a_copy_right_without_a_fetch(root, tap, mount):
    data = bytearray(put(root / "f", 3 * MIB))
    m = mount()
    assert_holds(m / "f", data)
    settle(m)
    tap.clear()
    with opened(m / "f", os.O_RDWR) as fd:
        os.pwrite(fd, b"across a block", MIB - 5)
        os.ftruncate(fd, 2 * MIB + 7)
    append(m / "f", b"end")
    data[MIB - 5 : MIB + 9] = b"across a block"
    data[2 * MIB + 7 :] = b"end"
    m.remount()
    for top in (root, m):
        assert_holds(top / "f", data)
    assert tap.count("read") == 0


@pytest.mark.parametrize("old, new, name", [("d/tmp", "d/f", "d/f"), ("d", "e", "e/tmp")])
def test_an_open_file_survives_a_rename(site, old, new, name):
    m = site.mount()
    (m / "d").mkdir()
    with opened(m / "d/tmp", CREATE) as fd:
        os.write(fd, b"before ")
        (m / old).rename(m / new)
        os.write(fd, b"after")
        os.fchmod(fd, 0o600)
        assert os.fstat(fd).st_ino == (m / name).stat().st_ino
    assert [path.relative_to(site.root) for path in site.root.glob("*/*")] == [Path(name)]
    assert snapshot(m) == snapshot(site.root)
    assert_holds(site.root / name, b"before after")


@pytest.mark.parametrize("budget", ["64M", "64K"], ids=["cached", "streamed"])
def test_an_open_file_survives_unlink_and_replacement(site, budget):
    files = put_many(site.root / "d", 3, 3 * MIB)
    m = site.mount(cache_size=budget, cache_timeout=0)
    with (
        opened(m / "d/f000") as unlinked,
        opened(m / "d/f001") as replaced,
        opened(m / "d/f002", os.O_RDWR) as written,
    ):
        (m / "d/f000").unlink()
        (m / "d/f002").rename(m / "d/f001")
        (m / "d/f001").unlink()
        assert os.listdir(site.root / "d") == []
        (m / "d").rmdir()
        os.pwrite(written, b"more", 3 * MIB)
        os.fsync(written)
        files["f002"] += b"more"
        for fd, data in zip((unlinked, replaced, written), files.values()):
            assert (os.fstat(fd).st_size, os.fstat(fd).st_nlink) == (len(data), 0)
            assert_same(os.pread(fd, 4 * MIB, 0), data)
    assert os.listdir(site.root) == []
    wait_until(lambda: m.status()["cache_used"] == 0, "the copies to go")


def test_a_cached_file_that_is_open_survives_unlink(root, mount):
    data = put(root / "f", MIB)
    m = mount(cache_timeout=600)
    assert_holds(m / "f", data)
    forget_pages(m / "f")
    with opened(m / "f") as fd:
        (m / "f").unlink()
        (m / "f").write_bytes(b"a successor")
        assert_same(os.pread(fd, 2 * MIB, 0), data)
    assert_holds(m / "f", b"a successor")


@pytest.mark.parametrize("doubt", ["recent-mtime", "refresh"])
def test_a_reader_stays_with_its_file_when_the_copy_is_fetched_again(root, mount, doubt):
    put(root / "f", b"one", age=0 if doubt == "recent-mtime" else DAY)
    m = mount(cache_timeout=0)
    with opened(m / "f") as fd:
        assert os.read(fd, 10) == b"one"
        if doubt == "refresh":
            m.ctl("refresh", m)
        assert_holds(m / "f", b"one")
        assert m.status()["bytes_fetched"] == 6
        (m / "f").write_bytes(b"two")
        os.fchmod(fd, 0o600)
        assert os.pread(fd, 10, 0) == b"two"


def test_a_mapping_outlives_its_descriptor(site):
    data = bytearray(put(site.root / "f", 5 * PAGE + 10))
    m = site.mount()
    with opened(m / "f", os.O_RDWR) as fd:
        mapping = Mapping(fd, len(data))
    try:
        mapping.write(PAGE - 2, b"first")
        data[PAGE - 2 : PAGE + 3] = b"first"
        mapping.sync()
        assert_holds(site.root / "f", data)
        mapping.write(len(data) - 4, b"last")
        data[-4:] = b"last"
    finally:
        mapping.close()
    wait_until(lambda: (site.root / "f").read_bytes() == data)
    assert_holds(m / "f", data)


def test_a_mapping_of_a_file_opened_for_appending_writes_in_place(root, mount):
    put(root / "f", b"." * 10)
    m = mount()
    with opened(m / "f", os.O_RDWR | os.O_APPEND) as fd:
        mapping = Mapping(fd, 10)
        mapping.write(0, b"start")
        mapping.sync()
        mapping.close()
        os.write(fd, b"end")
    assert_holds(root / "f", b"start.....end")

    with opened(m / "f", os.O_RDWR | os.O_APPEND) as fd:
        (m / "f").unlink()
        mapping = Mapping(fd, 10)
        mapping.write(0, b"again")
        mapping.sync()
        mapping.close()
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(fd, 100, 0) == b"again.....end"


def test_holes_and_truncation(root, tap, mount):
    m = mount(cache_size="1M")
    with opened(m / "f", CREATE) as fd:
        os.pwrite(fd, b"start", 0)
        os.pwrite(fd, b"far", 5 << 30)
        assert os.pread(fd, 10, (5 << 30) - 2) == b"\0\0far"
    assert (root / "f").stat().st_size == (5 << 30) + 3
    assert bytes_asked(tap, "write") == 8
    for size, data in [(3, b"sta"), (6, b"sta\0\0\0")]:
        os.truncate(m / "f", size)
        assert (m / "f").read_bytes() == (root / "f").read_bytes() == data
    os.close(os.open(m / "f", os.O_WRONLY | os.O_TRUNC))
    assert (m / "f").read_bytes() == (root / "f").read_bytes() == b""


def test_errnos_are_those_of_a_local_disk(site):
    for name in ["full/f", "file", "other"]:
        put(site.root / name, 10)
    (site.root / "empty").mkdir()
    before = snapshot(site.root)
    m = site.mount()
    long = m / ("n" * 256)
    for expected, call, *arguments in [
        (errno.ENOTEMPTY, os.rmdir, m / "full"),
        (errno.ENOTEMPTY, os.rename, m / "empty", m / "full"),
        (errno.EISDIR, os.rename, m / "file", m / "empty"),
        (errno.ENOTDIR, os.rename, m / "empty", m / "file"),
        (errno.EEXIST, renameat2, m / "file", m / "other", NOREPLACE),
        (errno.EEXIST, os.mkdir, m / "file"),
        (errno.ENOENT, os.unlink, m / "absent"),
        (errno.ENAMETOOLONG, os.mkdir, long),
        (errno.ENAMETOOLONG, os.open, long, CREATE),
        (errno.ENAMETOOLONG, os.rename, m / "file", long),
        (errno.ENAMETOOLONG, os.symlink, "file", long),
    ]:
        assert error_of(call, *arguments) == expected, (call, arguments)
    assert snapshot(m) == snapshot(site.root) == before


def test_the_server_decides_where_the_mount_is_out_of_date(site):
    (site.root / "d").mkdir()
    for name in ["source", "gone"]:
        put(site.root / name, b"ours")
    m = site.mount(cache_timeout=600)
    snapshot(m)
    names = ["exclusive", "folder", "symlink", "link", "renamed", "shared", "d/new"]
    for name in names:
        assert not (m / name).exists()
        put(site.root / name, b"theirs")
    (site.root / "gone").unlink()

    assert error_of(os.open, m / "exclusive", CREATE | os.O_EXCL) == errno.EEXIST
    assert error_of(os.mkdir, m / "folder") == errno.EEXIST
    assert error_of(os.symlink, "source", m / "symlink") == errno.EEXIST
    assert error_of(os.link, m / "source", m / "link") == errno.EEXIST
    assert error_of(renameat2, m / "source", m / "renamed", NOREPLACE) == errno.EEXIST
    assert error_of(os.rmdir, m / "d") == errno.ENOTEMPTY
    with opened(m / "shared", CREATE) as fd:
        assert os.read(fd, 100) == b"theirs"
    assert_all_hold(site.root, dict.fromkeys(names, b"theirs"))
    # A program that is told EEXIST goes on to look at what is there.
    wait_until((m / "renamed").exists, timeout=20)
    assert_all_hold(m.path, dict.fromkeys(names[:-1], b"theirs"))
    (m / "gone").write_bytes(b"again")
    assert_holds(site.root / "gone", b"again")


def test_what_sftp_cannot_carry_gets_an_errno_to_fall_back_on(root, mount):
    files = put_many(root, 2, 10)
    m = mount()
    assert error_of(renameat2, m / "f000", m / "f001", EXCHANGE) == errno.EINVAL
    assert error_of(os.setxattr, m / "f000", "user.note", b"x") == errno.ENOTSUP
    assert error_of(os.mkfifo, m / "fifo") in (errno.EPERM, errno.ENOTSUP)
    assert error_of(os.open, m, os.O_TMPFILE | os.O_RDWR) == errno.ENOTSUP
    assert_all_hold(root, files)
    with opened(m / "allocated", CREATE) as fd:
        os.posix_fallocate(fd, 0, 3 * PAGE)
    assert_holds(root / "allocated", bytes(3 * PAGE))
    with opened(m) as folder:
        os.fsync(folder)


def test_a_rename_across_the_servers_disks_makes_mv_copy(bed, site):
    small_disk(bed, site.root / "disk", MIB)
    data = put(site.root / "f", 100 * KIB)
    m = site.mount()
    assert error_of(os.rename, m / "f", m / "disk/f") == errno.EXDEV
    m.run("mv", m / "f", m / "disk/f")
    assert os.listdir(site.root) == ["disk"]
    assert_holds(site.root / "disk/f", data)


def test_a_full_server_gives_enospc_and_the_cache_keeps_nothing_more(bed, site):
    small_disk(bed, site.root / "disk", MIB)
    m = site.mount(cache_timeout=600)
    with fails_with(errno.ENOSPC):
        (m / "disk/f").write_bytes(noise(3 * MIB))
    assert_holds(m / "disk/f", (site.root / "disk/f").read_bytes())
    (m / "disk/f").unlink()
    wait_until(lambda: os.statvfs(site.root / "disk").f_bavail > 100, "the server to let go")
    (m / "disk/f").write_bytes(b"room again")


def test_a_file_that_the_account_may_not_write(bed):
    server = bed.server(restricted=True)
    data = put(server.root / "d/f", 100)
    (server.root / "d/f").chmod(0o444)
    (server.root / "d").chmod(0o555)
    m = bed.mount(bed.remote(server))
    assert_holds(m / "d/f", data)
    for call, *arguments in [
        ((m / "d/f").write_bytes, b"new"),
        (append, m / "d/f", b"new"),
        (os.truncate, m / "d/f", 0),
        (os.unlink, m / "d/f"),
        (os.rename, m / "d/f", m / "d/g"),
        (os.mkdir, m / "d/new"),
        (os.open, m / "d/new", CREATE),
    ]:
        assert error_of(call, *arguments) == errno.EACCES, (call, arguments)
        assert_holds(m / "d/f", data)
    assert os.listdir(m / "d") == ["f"]

    # git makes its objects so: the mode forbids what the descriptor may do.
    with opened(m / "object", CREATE | os.O_EXCL, 0o444) as fd:
        os.write(fd, b"written all the same")
        os.ftruncate(fd, 7)
    assert_holds(server.root / "object", b"written")


@pytest.mark.parametrize("finish", [os.close, os.fsync])
def test_a_refused_write_is_reported_and_never_served(root, tap, mount, finish):
    data = put(root / "f", 10 * PAGE)
    m = mount(cache_timeout=600)
    assert_holds(m / "f", data)
    tap.rule("fail", PERMISSION_DENIED, names=["write"])
    fd = os.open(m / "f", os.O_RDWR)
    os.pwrite(fd, b"x" * PAGE, PAGE)
    assert error_of(finish, fd) == errno.EACCES
    assert_holds(m / "f", data)
    if finish is os.fsync:
        error_of(os.close, fd)
    m.remount()
    assert_holds(m / "f", data)


def test_one_failed_write_among_many_is_reported(root, tap, mount):
    m = mount(cache_timeout=600)
    tap.rule("fail", FAILURE, names=["write"], skip=2, times=1)
    with fails_with(errno.EIO):
        (m / "f").write_bytes(noise(3 * MIB))
    assert_holds(m / "f", (root / "f").read_bytes())


def test_a_failed_rename_over_a_file_loses_neither(root, tap, mount):
    files = put_many(root, 2, 100)
    m = mount()
    assert_all_hold(m.path, files)
    tap.rule("fail", FAILURE, names=["rename", "posix-rename"])
    assert error_of(os.rename, m / "f000", m / "f001") != 0
    for top in (root, m.path):
        assert_all_hold(top, files)


def test_a_rename_over_a_file_is_one_request_and_keeps_the_copy(root, tap, mount):
    put(root / "f", 100)
    m = mount()
    (m / "tmp").write_bytes(b"new")
    (m / "tmp").rename(m / "f")
    forget_pages(m / "f")
    assert (m / "f").read_bytes() == (root / "f").read_bytes() == b"new"
    assert [r.name for r in tap.requests("remove", "rename", "posix-rename", "read")] == [
        "posix-rename"
    ]


def test_copy_file_range_copies_on_the_server(root, relay, mount):
    data = put(root / "source", 8 * MIB)
    m = mount()
    with opened(m / "source") as source, opened(m / "copy", CREATE) as copy:
        os.write(copy, b"head")
        while os.copy_file_range(source, copy, 3 * MIB):
            pass
    counters = relay.counters()
    assert counters.bytes_up + counters.bytes_down < MIB
    for top in (root, m):
        assert_holds(top / "copy", b"head" + data)


def test_modes_follow_the_umask(site):
    m = site.mount()
    for umask, file, folder in [
        ("077", 0o600, 0o700),
        ("002", 0o664, 0o775),
        ("000", 0o666, 0o777),
    ]:
        m.run("sh", "-c", f'cd "$0"; umask {umask}; : >f{umask}; mkdir d{umask}', m)
        for top in (site.root, m):
            modes = [stat.S_IMODE((top / f"{kind}{umask}").stat().st_mode) for kind in "fd"]
            assert modes == [file, folder], top


def test_each_attribute_is_set_alone(site):
    put(site.root / "f", 10)
    m = site.mount()

    def attributes(top):
        info = (top / "f").stat()
        return (
            stat.S_IMODE(info.st_mode),
            info.st_uid,
            info.st_gid,
            int(info.st_mtime),
            info.st_size,
        )

    os.utime(m / "f", (1e9, 1.1e9))
    os.chmod(m / "f", 0o640)
    uid, gid = (1234, 5678) if os.getuid() == 0 else (os.getuid(), os.getgid())
    os.chown(m / "f", uid, -1)
    os.chown(m / "f", -1, gid)
    assert (site.root / "f").stat().st_atime == 1e9
    m.run("touch", "-a", "-d", "@1200000000", m / "f")
    assert attributes(m) == attributes(site.root) == (0o640, uid, gid, 1.1e9, 10)
    assert (site.root / "f").stat().st_atime == 1.2e9


def test_times_move_when_they_should_and_only_then(site):
    m = site.mount(cache_timeout=600)
    for name in "de":
        (m / name).mkdir()
    (m / "d/f").write_bytes(b"data")
    watched = ["d", "e", "d/f"]

    def moved_by(action, *arguments):
        for name in watched:
            os.utime(m / name, (1e9, 1e9))
        action(*arguments)
        moved = [{n for n in watched if (top / n).stat().st_mtime != 1e9} for top in (m, site.root)]
        assert moved[0] == moved[1]
        assert all(abs((m / name).stat().st_mtime - time.time()) < 60 for name in moved[0])
        return moved[0]

    assert moved_by((m / "d/f").read_bytes) == set()
    assert moved_by(lambda: os.close(os.open(m / "d/f", CREATE))) == set()
    assert moved_by(os.chmod, m / "d/f", 0o600) == set()
    assert moved_by(append, m / "d/f", b"more") == {"d/f"}
    assert moved_by(os.truncate, m / "d/f", 1) == {"d/f"}
    assert moved_by((m / "d/f").write_bytes, b"") == {"d/f"}
    assert moved_by(os.utime, m / "d/f") == {"d/f"}
    assert moved_by((m / "d/new").write_bytes, b"x") == {"d"}
    assert moved_by(os.rename, m / "d/new", m / "e/new") == {"d", "e"}
    assert moved_by(os.unlink, m / "e/new") == {"e"}
    assert moved_by(os.link, m / "d/f", m / "e/link") == {"e"}
    assert moved_by(os.symlink, "f", m / "d/symlink") == {"d"}
    assert moved_by(os.mkdir, m / "e/sub") == {"e"}
    assert moved_by(os.rmdir, m / "e/sub") == {"e"}
    before = (m / "d/f").stat().st_ctime_ns
    wait_until(
        lambda: os.chmod(m / "d/f", 0o644) or (m / "d/f").stat().st_ctime_ns > before, timeout=5
    )


def test_writes_within_one_second_each_move_the_mtime(root, mount):
    """make and git tell versions apart by it."""
    m = mount()
    times = []
    for i in range(5):
        (m / "f").write_bytes(b"%d" % i)
        times.append((m / "f").stat().st_mtime_ns)
    assert times == sorted(set(times))


def test_hard_links_show_each_others_writes(site):
    m = site.mount(cache_timeout=600)
    (m / "d").mkdir()
    (m / "a").write_bytes(b"one")
    os.link(m / "a", m / "d/b")
    assert_holds(m / "d/b", b"one")
    assert (m / "a").samefile(m / "d/b") and (m / "a").stat().st_nlink == 2
    assert (site.root / "a").samefile(site.root / "d/b")
    for word, writer, reader in [(b"two", "a", "d/b"), (b"six", "d/b", "a")]:
        (m / writer).write_bytes(word)
        assert_holds(m / reader, word)
        m.remount()
        snapshot(m)
    (m / "a").unlink()
    append(m / "d/b", b"!")
    assert (m / "d/b").stat().st_nlink == 1
    assert_holds(site.root / "d/b", b"six!")


@pytest.mark.parametrize("kind", ["flock", "lockf"])
def test_locks_hold_within_the_mount(root, mount, kind):
    m = mount(cache_timeout=0)
    attempt = (
        f"import fcntl, sys; fcntl.{kind}(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    )

    def is_free():
        return m.run(sys.executable, "-ISc", attempt, m / "f", check=False).returncode == 0

    with opened(m / "f", CREATE) as fd:
        getattr(fcntl, kind)(fd, fcntl.LOCK_EX)
        os.write(fd, b"locked")
        assert not is_free()
        put(root / "f", b"changed by another machine")
        assert not is_free()
    assert is_free()


@pytest.mark.parametrize("taken", ["first", "second"])
@pytest.mark.parametrize("how", ["removed", "replaced"])
@pytest.mark.parametrize("use", ["read", "write", "append", "chmod", "link"])
@pytest.mark.parametrize("writeback", [False, True], ids=["through", "back"])
def test_a_hard_link_works_when_somebody_has_taken_the_other(
    root, mount, taken, how, use, writeback
):
    put(root / "first", b"one")
    m = mount(cache_timeout=600, prefetch="off", writeback=writeback)
    os.link(m / "first", m / "second")
    m.ctl("sync", m)
    (root / taken).unlink()
    if how == "replaced":
        put(root / taken, b"theirs")
        (root / taken).chmod(0o644)
    (left,) = {"first", "second"} - {taken}
    if use == "write":
        (m / left).write_bytes(b"two")
    elif use == "append":
        append(m / left, b"more")
    elif use == "chmod":
        (m / left).chmod(0o600)
    elif use == "link":
        os.link(m / left, m / "third")
    m.ctl("sync", m)
    expected = {"write": b"two", "append": b"onemore"}.get(use, b"one")
    if (writeback, use, how, taken) == (True, "write", "replaced", "second"):
        (conflict,) = m.status()["conflicts"]  # a save does not wait to ask, so both are kept
        left = conflict["kept_as"]
    assert_holds(m / left, expected)
    assert_holds(root / ("third" if use == "link" else left), expected)
    if how == "replaced":
        assert_holds(root / taken, b"theirs")
        assert (root / taken).stat().st_mode & 0o777 == 0o644


def test_a_read_only_mount_changes_nothing(root, mount):
    data = put(root / "f", 10)
    m = mount(ro=True)
    assert error_of(append, m / "f", b"x") == error_of(os.mkdir, m / "d") == errno.EROFS
    assert_holds(m / "f", data)
