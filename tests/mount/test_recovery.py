"""Whatever happens to the cache or to its disk, the next mount starts and serves right bytes."""

import contextlib
import errno
import os
import re
import shutil
import sqlite3

import pytest

from kit import (
    EXCHANGE,
    KIB,
    MIB,
    assert_all_hold,
    assert_holds,
    cached,
    copies,
    disk_taken,
    error_of,
    files_read,
    forget_pages,
    in_background,
    noise,
    opened,
    put,
    put_many,
    renameat2,
    settle,
    small_disk,
    snapshot,
    traffic,
    wait_for_no_strays,
    write_all,
)
from rig import MountError, wait_until


@pytest.fixture
def filled(bed):
    """A mount that has ended with all of `files` in its cache."""
    root = bed.new_folder("served")
    files = {f"d/{size}": put(root / f"d/{size}", size) for size in [1, 5000, 5001, 3 * MIB + 1]}
    m = bed.mount(root)
    assert_all_hold(m.path, files)
    m.unmount()
    assert len(copies(m)) == len(files)
    return m, files


def flip(path, where):
    data = bytearray(path.read_bytes())
    data[int(where * (len(data) - 1))] ^= 1
    path.write_bytes(data)


def replace_by(make):
    def replace(path):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
        make(path)

    return replace


DAMAGE = {
    "emptied": lambda path: os.truncate(path, 0),
    "halved": lambda path: os.truncate(path, path.stat().st_size // 2),
    "lengthened": lambda path: os.truncate(path, path.stat().st_size + 100),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "overwritten": lambda path: path.write_bytes(noise(path.stat().st_size)),
    "first-bit": lambda path: flip(path, 0),
    "middle-bit": lambda path: flip(path, 0.5),
    "last-bit": lambda path: flip(path, 1),
    "deleted": os.unlink,
    "a-folder": replace_by(os.mkdir),
}
PARTS = {"copies": "copies/*", "index": "index.sqlite", "marker": "CACHE"}


@pytest.mark.parametrize("part", [*PARTS, "index+marker"])
def test_damage_between_mounts(bed, filled, part):
    m, files = filled
    intact = shutil.copytree(m.cache, bed.folder / "intact")
    for name, damage in DAMAGE.items():
        print(name)
        shutil.rmtree(m.cache)
        shutil.copytree(intact, m.cache)
        paths = [path for each in part.split("+") for path in m.cache.glob(PARTS[each])]
        assert paths
        for path in paths:
            damage(path)
        m.start()
        assert_all_hold(m.path, files)
        wait_for_no_strays(m)
        m.unmount()


def test_a_damaged_cache_becomes_a_whole_one_again(filled):
    m, files = filled
    for part in ["copies/*", "index.sqlite"]:
        for path in m.cache.glob(part):
            DAMAGE["overwritten"](path)
        m.start()
        for _ in range(2):
            for name, data in files.items():
                forget_pages(m / name)
                assert_holds(m / name, data)
        m.remount()
        assert_all_hold(m.path, files)
        assert m.status()["bytes_fetched"] == 0
        m.unmount()


def test_copies_that_changed_places_are_not_served(bed):
    files = put_many(root := bed.new_folder("served"), 2, 5000)
    m = bed.mount(root)
    assert_all_hold(m.path, files)
    m.unmount()
    renameat2(*copies(m), EXCHANGE)
    m.start()
    assert_all_hold(m.path, files)


def test_a_write_does_not_make_a_damaged_copy_look_whole(filled):
    m, files = filled
    for path in copies(m):
        flip(path, 0.5)
    m.start()
    for name in files:
        with (m / name).open("ab") as file:
            file.write(b"more")
        files[name] += b"more"
    for _ in range(2):
        assert_all_hold(m.path, files)
        m.remount()


@pytest.mark.parametrize("damage", ["halved", "deleted"])
def test_a_cleaner_at_work_under_a_running_mount(filled, damage):
    m, files = filled
    m.start()
    assert_all_hold(m.path, files)
    for name in files:
        forget_pages(m / name)
    for path in copies(m):
        DAMAGE[damage](path)
    assert_all_hold(m.path, files)


def test_the_cache_folder_may_be_deleted_under_a_running_mount(filled):
    m, files = filled
    m.start()
    shutil.rmtree(m.cache)
    (m / "new").write_bytes(b"new")
    for _ in range(2):
        assert_all_hold(m.path, files | {"new": b"new"})
        m.remount()


def test_a_damaged_copy_is_an_error_offline(root, relay, mount):
    data = put(root / "f", 5000)
    m = mount(timeout=1)
    assert_holds(m / "f", data)
    m.unmount()
    flip(*copies(m), 0.5)
    relay.refuse()
    m.start()
    assert error_of((m / "f").read_bytes) not in (0, errno.ENOENT)


def test_a_large_copy_is_checked_in_blocks(bed):
    data = put((root := bed.new_folder("served")) / "f", noise(MIB) * 32)
    m = bed.mount(root)
    assert_holds(m / "f", data)
    m.remount()
    before = traffic(m.pid, "rchar")
    with opened(m / "f") as fd:
        assert os.read(fd, 10) == data[:10]
    assert traffic(m.pid, "rchar") - before < 8 * MIB
    assert m.status()["bytes_fetched"] == 0


def test_a_kill_in_the_middle_of_a_fetch(root, tap, mount):
    whole, half = put(root / "whole", 100 * KIB), put(root / "half", 6 * MIB)
    m = mount(timeout=100)
    m.ctl("fetch", m / "whole")
    tap.rule("hold", names=["read"], skip=12)
    fetching = in_background(m.ctl, "fetch", m / "half")
    wait_until(lambda: tap.acted() and disk_taken(m) > 500 * KIB)
    m.kill()
    assert fetching.exception()
    tap.heal()
    tap.clear()
    m.start()
    assert disk_taken(m) == 100 * KIB
    assert_all_hold(m.path, {"whole": whole, "half": half})
    assert files_read(tap) == {"half"}


def test_a_kill_does_not_bring_back_what_was_overwritten(root, mount):
    """Neither the size nor, where the server counts seconds, the mtime tells these two apart."""
    m = mount(cache_size="1M")
    (m / "f").write_bytes(b"old")
    mtime = (root / "f").stat().st_mtime
    m.ctl("fetch", m / "f")
    (m / "f").write_bytes(b"new")
    m.kill()
    os.utime(root / "f", (mtime, mtime))
    m.start()
    assert_holds(m / "f", b"new")


def newer_marker(cache):
    marker = cache / "CACHE"
    marker.write_text(re.sub(r"format \d+", "format 999", marker.read_text()))


def newer_index(cache):
    (cache / "CACHE").unlink()
    with contextlib.closing(sqlite3.connect(cache / "index.sqlite")) as index:
        index.execute("pragma user_version = 999")


@pytest.mark.parametrize("upgrade", [newer_marker, newer_index])
def test_a_cache_of_a_newer_format_is_refused_untouched(filled, upgrade):
    m, _ = filled
    upgrade(m.cache)
    before = snapshot(m.cache)
    with pytest.raises(MountError, match="status 1:\n.*newer.*\n$"):
        m.start()
    assert snapshot(m.cache) == before


def test_a_folder_of_other_files_is_not_taken_for_a_cache(bed):
    put(bed.folder / "documents/copies/0000000000000001", b"a user's")
    put(bed.folder / "documents/thesis", b"a user's")
    before = snapshot(bed.folder / "documents")
    (root := bed.new_folder("served")).mkdir()
    with pytest.raises(MountError, match="status 1:"):
        bed.mount(root, cache_dir=bed.folder / "documents")
    assert snapshot(bed.folder / "documents") == before


def fill(disk):
    with contextlib.suppress(OSError), opened(disk / "filler", os.O_WRONLY | os.O_CREAT) as fd:
        write_all(fd, bytes(64 * MIB))
    assert os.statvfs(disk).f_bavail == 0


@pytest.mark.parametrize("when", ["before-the-first-mount", "between-mounts", "while-mounted"])
def test_a_full_cache_disk_degrades_to_streaming(bed, when):
    disk = small_disk(bed, bed.folder / "disk", 16 * MIB)
    root = bed.new_folder("served")
    files = put_many(root, 3, 10 * KIB) | put_many(root, 2, 3 * MIB, "large")
    m = bed.mount(root, cache_dir=disk / "cache", cache_size="10M", start=False)
    if when != "before-the-first-mount":
        m.start()
        assert_holds(m / "f000", files["f000"])
    if when == "between-mounts":
        m.unmount()
    fill(disk)
    if when != "while-mounted":
        m.start()
    files["new"] = noise(MIB)
    (m / "new").write_bytes(files["new"])
    for _ in range(2):
        assert_all_hold(m.path, files)
        m.remount()

    (disk / "filler").unlink()
    m.remount()
    assert_all_hold(m.path, files)
    assert cached(m) == set(files)


def test_a_disk_smaller_than_the_budget_is_not_filled(bed):
    disk = small_disk(bed, bed.folder / "disk", 20 * MIB)
    files = put_many(root := bed.new_folder("served"), 100, 300 * KIB)
    m = bed.mount(root, cache_dir=disk / "cache", cache_size="1G")
    for name, data in files.items():
        assert_holds(m / name, data)
    status, space = settle(m), os.statvfs(disk)
    assert status["cache_used"] > 10 * MIB
    assert space.f_bavail * space.f_frsize + status["index_size"] >= 20 * MIB * 0.05
