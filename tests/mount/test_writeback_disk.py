"""Write-back when the cache's own disk fills up, or loses its power."""

import contextlib
import errno
import fcntl
import os
import shutil
import sqlite3
import struct
import subprocess
import time

import pytest

from kit import (
    KIB,
    MIB,
    assert_all_hold,
    assert_holds,
    contents_if_there,
    copies,
    error_of,
    noise,
    opened,
    put,
    put_many,
    reconnect,
    take_offline,
    write_all,
)
from rig import wait_until
from rig.bad_disk import BadDisk

EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING = 0x8004587D, 2


@pytest.fixture
def on_a_full_disk(root, mount):
    """An offline mount, whose disk filled up as the unsent file "f" was emptied and closed."""
    put(root / "f", b"the server's")
    m = mount(writeback=True)
    disk = BadDisk(m)
    take_offline(m)
    (m / "f").write_bytes(b"unsent")
    (m / "other").write_bytes(b"other")
    fd = os.open(m / "f", os.O_WRONLY | os.O_TRUNC)
    disk.fill()
    assert error_of(os.close, fd) == errno.ENOSPC
    return m, disk


def test_a_save_that_fails_on_a_full_disk_keeps_the_version_before_it(root, on_a_full_disk):
    m, disk = on_a_full_disk
    time.sleep(2)  # nothing shows that the mount has had its chances to free the copy
    m.kill()
    disk.heal()
    m.start()
    assert_holds(m / "f", b"unsent")
    reconnect(m)
    m.ctl("sync", m)
    assert_holds(root / "f", b"unsent")


def test_a_journal_on_a_full_disk_goes_once_all_is_sent(root, on_a_full_disk):
    m, disk = on_a_full_disk
    reconnect(m)
    m.ctl("sync", m)
    wait_until(lambda: not (m.cache / "journal.sqlite").exists(), "the journal to go")
    wait_until(lambda: b"unsent" not in map(contents_if_there, copies(m)), "the old copy to go")
    m.kill()
    disk.heal()
    m.start()
    m.ctl("sync", m)
    assert m.status()["conflicts"] == []
    assert {path.name: path.read_bytes() for path in root.iterdir()} == {"f": b"", "other": b"other"}


def send_and_record(m):
    m.ctl("sync", m)
    with opened(m.path, os.O_RDONLY) as fd:
        os.fsync(fd)  # so that the journal has the end of the last step


def names_in(top):
    return {
        str(path.relative_to(top)): (info.st_mode, path.is_file() and (info.st_size, info.st_nlink))
        for path in top.rglob("*")
        if (info := path.lstat())
    }


@pytest.mark.parametrize("sent", [False, True], ids=["cancelled", "sent"])
def test_a_kill_before_the_index_is_saved_brings_no_old_name_back(bed, root, relay, mount, sent):
    for name in ["removed", "moved", "linked", "rewritten", "folder/inside"]:
        put(root / name, name.encode())
        os.utime(root / name, (1e8, 1e8))
    m = mount(writeback=True, cache_timeout=600)
    disk = BadDisk(m, "index.sqlite")
    take_offline(m)
    (m / "scratch").write_bytes(b"never sent")
    os.link(m / "linked", m / "second")
    m.ctl("unpin", m)  # saves the index
    disk.fill()
    (m / "scratch").unlink()
    (m / "second").unlink()
    if sent:
        reconnect(m)
        (m / "removed").unlink()
        (m / "moved").chmod(0o600)
        (m / "moved").rename(m / "folder/moved")
        (m / "folder").rename(m / "renamed")
        os.link(m / "linked", m / "renamed/third")
        (m / "rewritten").write_bytes(b"longer than before")
        os.utime(m / "linked", (1e9, 1e9))
        send_and_record(m)
    m.kill()
    disk.heal()
    assert "linked" not in m.ctl("recover", m.cache, bed.folder / "out").stdout
    assert os.listdir(bed.folder / "out") == []

    relay.refuse()
    m.start()
    assert names_in(m.path) == names_in(root)
    assert_holds(m / "linked", b"linked")
    if sent:
        assert (m / "linked").samefile(m / "renamed/third")
        assert_holds(m / "rewritten", b"longer than before")
    m.unmount()
    with contextlib.closing(sqlite3.connect(m.cache / "journal.sqlite")) as journal:
        assert journal.execute("SELECT count(*) FROM log").fetchone() == (0,)
    m.start()
    assert names_in(m.path) == names_in(root)


def test_a_sent_removal_that_outstays_a_full_disk_hides_no_later_file(bed, root, relay, mount):
    (root / "d").mkdir()
    m = mount(writeback=True, cache_timeout=600)
    disk = BadDisk(m, "journal.sqlite")
    m.remount()
    (m / "d").rmdir()
    send_and_record(m)
    time.sleep(0.15)  # for the sender to fall asleep
    disk.fill()
    m.ctl("unpin", m)  # saves the index
    disk.heal()
    put(root / "d/file", b"theirs")
    m.ctl("refresh", m)
    m.ctl("pin", m / "d")
    wait_until(
        lambda: not (m.cache / "journal.sqlite").exists()
        or ask_journal(bed, m.cache, "SELECT count(*) = 0 FROM log"),
        "the journal to empty",
    )
    m.kill()
    relay.refuse()
    m.start()
    assert_holds(m / "d/file", b"theirs")


def test_a_kill_does_not_make_a_moved_file_readable_again(bed):
    server = bed.server(restricted=True)
    root = server.root
    put(root / "f", b"secret")
    m = bed.mount(bed.remote(server), writeback=True, cache_timeout=0, prefetch="off")
    disk = BadDisk(m, "index.sqlite")
    assert_holds(m / "f", b"secret")
    m.remount()
    (root / "f").chmod(0)
    wait_until(lambda: (m / "f").stat().st_mode & 0o777 == 0, "the new mode")
    disk.fill()
    (m / "f").rename(m / "g")
    send_and_record(m)
    m.kill()
    disk.heal()
    m.start()
    assert error_of((m / "g").read_bytes) == errno.EACCES


def mount_image(bed, image):
    (path := bed.new_folder("disk")).mkdir()
    if subprocess.run(["mount", "-n", "-o", "loop", image, path], capture_output=True).returncode:
        pytest.skip("a disk that can lose its power needs the right to mount an image")
    bed.stack.callback(subprocess.run, ["umount", "-nl", path], check=True)
    return path


@pytest.fixture
def image(bed):
    if not (mkfs := shutil.which("mkfs.ext4", path="/usr/sbin:/sbin")):
        pytest.skip("there is no mkfs.ext4")
    subprocess.run([mkfs, "-q", bed.folder / "image", "64M"], check=True, capture_output=True)
    return bed.folder / "image"


def cut_power(bed, m, image, disk):
    """Gives the cache as the next boot finds it: without all that the kernel had not written."""
    with opened(disk) as fd:
        fcntl.ioctl(fd, EXT4_IOC_SHUTDOWN, struct.pack("I", WITHOUT_FLUSHING))
    m.kill()
    cache = mount_image(bed, shutil.copy(image, bed.folder / "after")) / "cache"
    with contextlib.closing(sqlite3.connect(cache / "journal.sqlite")) as journal, journal:
        journal.execute("UPDATE mark SET boot = 'an earlier one'")
    return cache


def ask_journal(bed, cache, query):
    """The daemon locks its journal, so a copy of it is looked at."""
    (look := bed.new_folder("look")).mkdir()
    for path in cache.glob("journal.sqlite*"):
        with contextlib.suppress(FileNotFoundError):
            shutil.copy(path, look)
    with contextlib.closing(sqlite3.connect(look / "journal.sqlite")) as journal:
        with contextlib.suppress(sqlite3.DatabaseError):
            return journal.execute(query).fetchone() == (1,)


def is_secured(bed, cache):
    return ask_journal(bed, cache, "SELECT secured >= (SELECT max(position) FROM log) FROM mark")


@pytest.mark.parametrize("synced", [True, False], ids=["synced", "closed-a-while-ago"])
def test_a_power_cut_loses_nothing_that_was_promised(bed, root, mount, image, synced):
    promised = put_many(root, 6, 100 * KIB)
    disk = mount_image(bed, image)
    m = mount(writeback=True, cache_dir=disk / "cache", cache_size="20M")
    take_offline(m)

    def save(name, flags, data):
        with opened(m / name, os.O_WRONLY | os.O_CREAT | flags) as fd:
            write_all(fd, data)
            if synced:
                os.fsync(fd)

    (m / "folder").mkdir()
    (m / "f000").rename(m / "folder/moved")
    promised["folder/moved"] = promised.pop("f000")
    for name, size in {"folder/new": 2 * MIB, "f001": 5000, "f002": 70_000}.items():
        promised[name] = noise(size, name)
        save(name, os.O_TRUNC, promised[name])
    save("f003", os.O_APPEND, b"appended")
    promised["f003"] += b"appended"
    save("f004", 0, b"patched")
    promised["f004"] = b"patched" + promised["f004"][7:]
    if not synced:
        wait_until(lambda: is_secured(bed, disk / "cache"), "the journal to be synced unasked")

    # These may be lost, but not in part, and not together with what they replace.
    late = {"f002": noise(MIB, "late"), "late": noise(MIB, "later")}
    for name, data in late.items():
        (m / name).write_bytes(data)
    m.options["cache_dir"] = cut_power(bed, m, image, disk)
    m.source.relay.heal()
    m.start()
    m.ctl("sync", m)
    promised |= {name: data for name, data in late.items() if contents_if_there(root / name) == data}
    assert {str(p.relative_to(root)) for p in root.rglob("*") if p.is_file()} == set(promised)
    assert_all_hold(root, promised)
    assert_all_hold(m.path, promised)
    assert m.status()["conflicts"] == []
    m.unmount()
