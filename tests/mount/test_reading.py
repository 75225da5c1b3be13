"""Reading through a mount: right bytes and attributes, as fresh as cache_timeout promises."""

import errno
import os
import stat
import time

import pytest

from kit import (
    DAY,
    KIB,
    MIB,
    PAGE,
    assert_all_hold,
    assert_holds,
    assert_same,
    cached,
    difference,
    error_of,
    fails_with,
    forget_pages,
    in_background,
    noise,
    opened,
    outlast_timeout,
    put,
    put_many,
    settle,
    snapshot,
)
from rig import MountError, wait_until


def test_a_tree_looks_as_it_does_on_the_server(site):
    sizes = [0, 1, PAGE - 1, PAGE, PAGE + 1, 128 * KIB + 1, 261121, MIB, 5 * MIB + 3]
    for size in sizes:
        put(site.root / f"a/b/{size}", size)
    put(site.root / "tool", b"#!/bin/sh\n")
    (site.root / "tool").chmod(0o751)
    (site.root / "empty").mkdir(mode=0o700)
    m = site.mount()

    assert snapshot(m) == snapshot(site.root)
    for name in ["tool", "a/b/1", "a"]:
        ours, theirs = (m / name).stat(), (site.root / name).stat()
        assert (ours.st_uid, ours.st_gid) == (theirs.st_uid, theirs.st_gid)
        assert int(ours.st_mtime) == int(theirs.st_mtime)
    assert (m / f"a/b/{MIB}").stat().st_blocks * 512 == MIB
    ours, theirs = os.statvfs(m), os.statvfs(site.root)
    assert ours.f_blocks * ours.f_frsize == theirs.f_blocks * theirs.f_frsize
    assert ours.f_flag & os.ST_NOSUID and ours.f_flag & os.ST_NODEV

    assert error_of(os.stat, m / "absent") == errno.ENOENT
    assert error_of(os.stat, m / "tool/below") == errno.ENOTDIR
    assert error_of(os.stat, m / ("n" * 256)) == errno.ENAMETOOLONG
    with opened(m / "a/b/1") as fd:
        assert os.pread(fd, 10, 1) == os.pread(fd, 10, 1 << 40) == b""


def test_offsets_beyond_4_gib(site):
    with opened(site.root / "huge", os.O_WRONLY | os.O_CREAT) as fd:
        os.pwrite(fd, b"far out", 5 << 30)
    m = site.mount(cache_size="4M")
    with opened(m / "huge") as fd:
        assert os.pread(fd, 100, (5 << 30) - 2) == b"\0\0far out"


def test_inode_numbers_are_stable_and_distinct(root, mount):
    names = put_many(root, 5, 10)
    m = mount(cache_timeout=0)
    numbers = {name: (m / name).stat().st_ino for name in names}
    assert len({m.path.stat().st_ino, *numbers.values()}) == len(names) + 1
    assert {entry.name: entry.inode() for entry in os.scandir(m)} == numbers
    assert_all_hold(m.path, names)
    m.ctl("evict", m)
    assert {name: (m / name).stat().st_ino for name in names} == numbers


def test_odd_names_work_and_are_printed_escaped(site):
    names = [
        "new\nline",
        os.fsdecode(b"byte\xff"),
        "-rf",
        "n" * 255,
        "\x1b[31mred",
        'it\'s "a\\b" %s',
    ]
    files = {name: put(site.root / name, 100) for name in names}
    m = site.mount()
    assert sorted(os.listdir(m)) == sorted(names)
    assert_all_hold(m.path, files)

    printed = m.ctl("ls", m).stdout
    assert not {"\x1b", os.fsdecode(b"\xff")} & set(printed)
    assert any("new" in line and "line" in line for line in printed.split("\n"))
    assert {"new\nline", "-rf", "n" * 255, "byte\\xff"} < {
        name.replace("FF", "ff") for name in cached(m)
    }

    m.remount()
    assert_all_hold(m.path, files)
    assert m.status()["misses"] == 0


def test_a_long_listing_takes_no_request_per_file(root, tap, mount):
    count = 50_000
    (root / "many").mkdir()
    with opened(root / "many") as folder:
        # Links are much quicker to make than files, and a file may have some thousands.
        for i in range(count):
            if i % 1000 == 0:
                os.close(os.open(first := f"f{i}", os.O_CREAT, 0o644, dir_fd=folder))
            else:
                os.link(first, f"f{i}", src_dir_fd=folder, dst_dir_fd=folder)
    m = mount(cache_timeout=600)
    assert m.run("ls", "-l", m / "many").stdout.count("\n") == count + 1
    assert tap.count("opendir", path="many") == 1
    assert tap.count() < count / 50


def test_a_listing_answers_for_its_entries_and_for_absent_names(root, tap, mount):
    names = put_many(root / "d", 20, 10)
    m = mount(cache_timeout=600, prefetch="off")
    assert not (m / "absent").exists()
    os.listdir(m / "d")
    settle(m)
    tap.clear()
    assert all((m / "d" / name).stat().st_size == 10 for name in names)
    assert not (m / "d/absent").exists() and not (m / "absent").exists()
    assert sorted(os.listdir(m / "d")) == sorted(names)
    assert tap.requests() == []


def test_special_files_are_never_opened_on_the_server(root, tap, mount):
    os.mkfifo(root / "fifo")
    special = ["fifo"]
    if error_of(os.mknod, root / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3)) == 0:
        special.append("null")
    files = put_many(root, 8, 100)
    m = mount()
    assert (m / "fifo").is_fifo()
    for name in special:
        error_of(lambda: os.close(os.open(m / name, os.O_RDONLY | os.O_NONBLOCK)))
    assert_all_hold(m.path, files)
    m.ctl("fetch", m)
    m.ctl("pin", m / "fifo", check=False)
    assert {request.path for request in tap.requests("open")} == set(files)


def test_a_small_file_in_a_listed_folder_takes_two_round_trips(root, tap, mount):
    data = put(root / "f", 20 * KIB)
    m = mount(prefetch="off", cache_timeout=600)
    os.listdir(m)
    settle(m)
    tap.clear()
    # The first trip opens. Whatever else must be answered first would make a third.
    tap.rule("hold", names=["close"])
    assert_holds(m / "f", data)
    tap.heal()
    assert tap.count("open") == 1
    assert tap.requests()[0].name in ("open", "lstat", "stat")
    assert not tap.requests("opendir", "realpath")
    assert len([r for r in tap.requests("read") if r.offset < len(data)]) == 1


def test_a_hit_sends_nothing(root, tap, mount):
    data = put(root / "a/b/f", 300 * KIB)
    m = mount(cache_timeout=600, prefetch="off")
    assert_holds(m / "a/b/f", data)
    settle(m)
    tap.clear()
    forget_pages(m / "a/b/f")
    assert_holds(m / "a/b/f", data)
    status = settle(m)
    assert (status["misses"], status["hits"], status["bytes_fetched"]) == (1, 2, len(data))
    assert tap.requests() == []


def test_a_copy_outlasts_a_remount(site):
    files = {
        name: put(site.root / name, size) for name, size in [("e", 0), ("s", 10), ("d/l", 3 * MIB)]
    }
    m = site.mount()
    assert_all_hold(m.path, files)
    m.remount()
    assert_all_hold(m.path, files)
    status = m.status()
    assert (status["hits"], status["misses"], status["bytes_fetched"]) == (3, 0, 0)


def test_changes_between_mounts_show(site):
    files = put_many(site.root, 3, 5000)
    m = site.mount()
    assert_all_hold(m.path, files)
    os.listdir(m)
    m.unmount()
    files["f000"] = put(site.root / "f000", noise(5000, "same size"), age=DAY / 2)
    files["new"] = put(site.root / "new", 10)
    (site.root / "f001").unlink()
    del files["f001"]
    m.start()
    assert_all_hold(m.path, files)
    assert sorted(os.listdir(m)) == sorted(files)


@pytest.mark.parametrize("size", [300 * KIB, 50 * KIB], ids=["grows", "shrinks"])
def test_a_changed_file_shows_as_one_whole_version(site, size):
    old = put(site.root / "f", 100 * KIB)
    m = site.mount(cache_timeout=0.3)
    assert_holds(m / "f", old)
    new = put(site.root / "f", noise(size, "new"), age=DAY / 2)

    def is_new():
        got = (m / "f").read_bytes()
        assert got in (old, new), difference(got, new)
        return got == new

    wait_until(is_new)
    assert (m / "f").stat().st_size == size


def test_a_change_within_one_second_shows_after_the_timeout(root, mount):
    m = mount(cache_timeout=0.3)
    second = int(time.time())
    for text in (b"old\n", b"new\n"):
        (root / "f").write_bytes(text)
        os.utime(root / "f", (second, second))
        wait_until(lambda: (m / "f").exists() and (m / "f").read_bytes() == text, timeout=20)


def test_an_unchanged_old_file_is_checked_but_not_fetched_again(root, tap, mount):
    data = put(root / "f", 10 * KIB)
    m = mount(cache_timeout=0.2)
    assert_holds(m / "f", data)
    tap.clear()
    outlast_timeout(m, root)
    assert_holds(m / "f", data)
    assert tap.count("read") == 0


def test_with_no_timeout_every_open_asks(site):
    m = site.mount(cache_timeout=0)
    for version in range(5):
        data = put(site.root / "f", noise(5000 + version % 3 // 2, version), age=DAY + version * 2)
        assert_holds(m / "f", data)
    (site.root / "f").unlink()
    assert error_of(os.open, m / "f", os.O_RDONLY) == errno.ENOENT


def test_names_that_come_go_and_change_their_type_show(site):
    for name in ["goes", "becomes-folder", "becomes-file/inner"]:
        put(site.root / name, 10)
    (site.root / "link").symlink_to("goes")
    m = site.mount(cache_timeout=0.2)
    assert snapshot(m) == snapshot(site.root)
    assert not (m / "comes").exists()

    for name in ["goes", "becomes-folder", "becomes-file/inner", "link"]:
        (site.root / name).unlink()
    (site.root / "becomes-file").rmdir()
    for name in ["comes", "becomes-folder/inner", "becomes-file"]:
        put(site.root / name, 20)
    (site.root / "link").symlink_to("comes")
    outlast_timeout(m, site.root)
    assert snapshot(m) == snapshot(site.root)
    assert not (m / "goes").exists()
    wait_until(lambda: m.status()["copies"] == 3, "the old copies to go")


def read_on(fd):
    return b"".join(iter(lambda: os.read(fd, MIB), b""))


@pytest.mark.parametrize("budget", ["64M", "1M"], ids=["fetched", "streamed"])
def test_a_file_rewritten_while_it_is_read_gives_estale(root, tap, mount, budget):
    old = put(root / "f", 16 * MIB)
    m = mount(cache_size=budget, cache_timeout=600)
    tap.rule("hold", names=["read"], skip=24)
    with opened(m / "f") as fd:
        got = bytearray(os.read(fd, PAGE))

        def read_rest():
            while piece := os.read(fd, MIB):
                got.extend(piece)

        reader = in_background(read_rest)
        wait_until(tap.acted)
        new = put(root / "f", noise(len(old), "new"), age=DAY / 2)
        tap.heal()
        with fails_with(errno.ESTALE):
            reader.result()
    assert_same(got, old[: len(got)])
    assert_holds(m / "f", new)


def test_a_growing_log_stays_readable(root, tap, mount):
    old = put(root / "log", 16 * MIB)
    m = mount(cache_timeout=0.2)
    tap.rule("hold", names=["read"], skip=24)
    reader = in_background((m / "log").read_bytes)
    wait_until(tap.acted)
    with (root / "log").open("ab") as log:
        log.write(b"one more line\n")
    tap.heal()
    assert reader.result() in (old, old + b"one more line\n")
    wait_until(lambda: (m / "log").read_bytes() == old + b"one more line\n")


def test_an_open_log_can_be_followed(root, mount):
    put(root / "log", b"one\n")
    m = mount(cache_timeout=0.2)
    with opened(m / "log") as fd:
        assert read_on(fd) == b"one\n"
        with (root / "log").open("ab") as log:
            log.write(b"two\n")
        assert wait_until(lambda: os.fstat(fd).st_size > 4 and read_on(fd), timeout=20) == b"two\n"


def test_a_file_that_the_account_may_not_read(bed):
    server = bed.server(restricted=True)
    put(server.root / "secret", 10)
    put(server.root / "closed/f", 10)
    for name in ["secret", "closed"]:
        (server.root / name).chmod(0)
    m = bed.mount(bed.remote(server))
    assert error_of(os.open, m / "secret", os.O_RDONLY) == errno.EACCES
    assert error_of(os.listdir, m / "closed") == errno.EACCES
    assert error_of(os.stat, m / "closed/f") == errno.EACCES


def test_hits_do_not_queue_behind_misses(root, tap, mount):
    hit = put(root / "hit", 10 * KIB)
    misses = put_many(root, 40, 10 * KIB)
    m = mount(prefetch="off", cache_timeout=600, timeout=100)
    os.listdir(m)
    assert_holds(m / "hit", hit)
    tap.rule("hold", names=["open"])
    readers = {name: in_background((m / name).read_bytes) for name in misses}
    wait_until(lambda: m.status()["misses"] + m.status()["transfer_count"] > 30 or tap.acted())
    for _ in range(20):
        forget_pages(m / "hit")
        assert_holds(m / "hit", hit)
    assert not any(reader.done() for reader in readers.values())
    tap.heal()
    assert {name: reader.result() for name, reader in readers.items()} == misses


def test_links_within_the_tree_work(site):
    data = put(site.root / "lib/real", 100)
    (site.root / "bin").mkdir()
    links = {
        "bin/link": "../lib/real",
        "short": "bin/link",
        "folder": "lib",
        "loop": "loop",
        "to": "no",
    }
    for name, target in links.items():
        (site.root / name).symlink_to(target)
    m = site.mount()
    assert {name: os.readlink(m / name) for name in links} == links
    assert_all_hold(m.path, {"bin/link": data, "short": data, "folder/real": data})
    assert error_of(os.stat, m / "loop") == errno.ELOOP
    assert error_of(os.stat, m / "to") == errno.ENOENT


def test_links_out_of_the_tree_are_refused(bed, site):
    outside = bed.folder / "outside"
    put(outside, b"a local file")
    (site.root / "a/b").mkdir(parents=True)
    (site.root / "a/b/top").symlink_to("../..")
    escapes = {
        "absolute": outside,
        "up": "../x",
        "a/up": "../../x",
        "a/b/via": "top/../../x",
        "dots": "..",
    }
    for name, target in escapes.items():
        (site.root / name).symlink_to(target)
    m = site.mount()
    assert (m / "a/b/top/a").is_dir()
    assert {name: error_of(os.stat, m / name) for name in escapes} == dict.fromkeys(
        escapes, errno.EPERM
    )

    m.remount(no_contain_symlinks=True)
    assert_holds(m / "absolute", b"a local file")
    assert os.readlink(m / "a/b/via") == "top/../../x"


@pytest.mark.parametrize("old, new, link", [("a/b/link", "link", "link"), ("a/b", "b", "b/link")])
def test_a_link_is_judged_again_after_a_rename(root, mount, old, new, link):
    data = put(root / "x", 10)
    (root / "a/b").mkdir(parents=True)
    (root / "a/b/link").symlink_to("../../x")
    m = mount(cache_timeout=600)
    assert_holds(m / "a/b/link", data)
    (m / old).rename(m / new)
    assert error_of(os.stat, m / link) == errno.EPERM
    (m / new).rename(m / old)
    assert_holds(m / "a/b/link", data)


def test_an_absolute_link_of_our_own_works_while_it_is_ours(bed, root, mount):
    ours = put(bed.folder / "ours", b"ours")
    put(bed.folder / "mine", b"not for the server to name")
    m = mount(cache_timeout=0.2)
    (m / "link").symlink_to(bed.folder / "ours")
    assert_holds(m / "link", ours)
    (m / "link").rename(m / "moved")
    m.remount()
    assert_holds(m / "moved", ours)

    (root / "moved").unlink()
    (root / "moved").symlink_to(bed.folder / "mine")
    outlast_timeout(m, root)
    assert error_of(os.stat, m / "moved") == errno.EPERM


def test_a_cache_folder_is_for_one_mount_and_one_remote(bed, site):
    data = put(site.root / "f", 100)
    first = site.mount()
    assert_holds(first / "f", data)
    assert stat.S_IMODE(first.cache.stat().st_mode) == 0o700

    second = site.mount(cache_dir=first.cache, start=False)
    with pytest.raises(MountError, match="status 1:\n.*in use.*cache_dir.*\n$"):
        second.start()
    assert not second.mounted
    assert_holds(first / "f", data)

    first.unmount()
    put(bed.folder / "other/f", 100)
    third = bed.mount(bed.folder / "other", cache_dir=first.cache, start=False)
    with pytest.raises(MountError, match="status 1:\n.*another remote.*cache_dir.*\n$"):
        third.start()
    first.start()
    assert_holds(first / "f", data)
    assert first.status()["misses"] == 0
