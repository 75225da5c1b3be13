"""With writeback, a save is safe once it is in the journal, and reaches the server later."""

import contextlib
import errno
import hashlib
import os
import shutil
import sqlite3
import stat
import subprocess
import time
from pathlib import Path

import pytest

from kit import (
    KIB,
    MIB,
    PAGE,
    PERMISSION_DENIED,
    append,
    assert_all_hold,
    assert_holds,
    bytes_asked,
    disk_taken,
    error_of,
    fails_with,
    noise,
    opened,
    outlast_timeout,
    put,
    put_many,
    setting,
    small_disk,
    snapshot,
    state,
    within_budget,
)
from rig import SLOW, wait_until

CHANGES = "open write setstat remove mkdir rmdir rename posix-rename".split()


def patch(path, offset, data):
    with opened(path, os.O_WRONLY) as fd:
        os.pwrite(fd, data, offset)


def save_by_rename(path, data):
    path.with_suffix(".tmp").write_bytes(data)
    path.with_suffix(".tmp").rename(path)


def contents(folder):
    return sorted(path.read_bytes() for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def offline(root, relay, mount):
    """Gives a mount with writeback that has all of the server's tree, and no link."""

    def start(**options):
        put(root / "anchor", b"")
        m = mount(writeback=True, **options)
        m.ctl("fetch", m)
        m.unmount()
        relay.refuse()
        m.start()
        return m

    return start


def reconnect(m, check=True):
    m.source.relay.heal()
    wait_until(lambda: m.status()["connected"], "the link to come back")
    return m.ctl("sync", m, check=check)


def serve(top):
    for name in ["rewritten", "appended", "patched", "cut", "deleted", "moved", "replaced", "mode"]:
        put(top / "d" / name, noise(10 * KIB, name))
    put(top / "old/inner/f", noise(10))
    put(top / "doomed/f", noise(10))
    put_many(top / "swap", 2, 10)


def edit(top):
    (top / "d/rewritten").write_bytes(b"new")
    append(top / "d/appended", b"more")
    patch(top / "d/patched", 5000, b"patch")
    os.truncate(top / "d/cut", 10)
    os.truncate(top / "d/cut", 20)
    (top / "d/deleted").unlink()
    save_by_rename(top / "d/replaced", b"by rename")
    (top / "d/mode").chmod(0o600)
    (top / "new/deep").mkdir(parents=True)
    (top / "new/deep/f").write_bytes(noise(300 * KIB))
    (top / "new/deep/f").chmod(0o755)
    os.utime(top / "new/deep/f", (1e9, 1e9))
    os.link(top / "new/deep/f", top / "new/hard")
    (top / "new/soft").symlink_to("deep/f")
    (top / "d/moved").rename(top / "new/moved")
    (top / "old").rename(top / "new/old")
    append(top / "new/old/inner/f", b"after its move")
    (top / "old").write_bytes(b"a file where a folder was")
    shutil.rmtree(top / "doomed")
    for old, new in [("f000", "third"), ("f001", "f000"), ("third", "f001")]:
        (top / "swap" / old).rename(top / "swap" / new)


@pytest.fixture
def edited(bed, root):
    """Fills the server's folder, and gives what edit() would make of it."""
    serve(root)
    put(root / "anchor", b"")
    edit(model := shutil.copytree(root, bed.new_folder("model")))
    return snapshot(model)


def test_no_change_waits_for_the_server(root, relay, mount, edited):
    m = mount(writeback=True, timeout=100, cache_timeout=600)
    m.ctl("fetch", m)
    relay.stall()
    edit(m.path)
    assert snapshot(m) == edited
    assert m.status()["link"] != "down", "something waited for the timeout"
    relay.heal()
    wait_until(lambda: m.status()["unsent_changes"] == 0, "the backlog to go unasked")
    assert snapshot(root) == edited
    assert (root / "new/hard").samefile(root / "new/deep/f")
    assert (root / "new/hard").stat().st_mtime == 1e9


@pytest.mark.parametrize("then", ["nothing", "unmount", "kill", "no-writeback", "index-damaged"])
def test_offline_edits_are_sent_when_the_link_returns(root, relay, edited, offline, then):
    before = snapshot(root)
    m = offline()
    edit(m.path)
    status = m.status()
    assert status["unsent_changes"] > 10 and status["unsent_bytes"] >= 300 * KIB
    assert status["unsent_age"] > 0 and state(m, "new/deep/f") == "unsent"
    assert m.ctl("sync", m, check=False).returncode == 1

    if then == "kill":
        m.kill()
    elif then != "nothing":
        said = len(m.log())
        m.unmount()
        assert str(status["unsent_changes"]) in m.log()[said:]
    assert snapshot(root) == before
    if then == "index-damaged":
        (m.cache / "index.sqlite").write_bytes(noise(10 * KIB))
        relay.heal()
    if then != "nothing":
        m.start(writeback=then != "no-writeback")
    assert snapshot(m) == edited

    reconnect(m)
    assert snapshot(root) == snapshot(m) == edited
    status = m.status()
    assert (status["unsent_changes"], status["failures"], status["conflicts"]) == (0, [], [])


def test_an_unmount_sends_what_it_can(root, relay, mount, edited):
    relay.shape(SLOW)
    m = mount(writeback=True)
    edit(m.path)
    m.unmount()
    assert snapshot(root) == edited


def test_the_local_backend_writes_back_too(bed, root, edited):
    m = bed.mount(root, writeback=True)
    edit(m.path)
    m.ctl("sync", m)
    assert snapshot(root) == snapshot(m) == edited


def test_changes_that_cancel_out_are_never_sent(root, tap, offline):
    put(root / "kept", 10)
    m = offline()
    (m / "d").mkdir()
    (m / "d/f").write_bytes(b"scratch")
    (m / "d").rename(m / "e")
    shutil.rmtree(m / "e")
    (m / "kept").rename(m / "away")
    (m / "away").rename(m / "kept")
    tap.clear()
    reconnect(m)
    assert [request for request in tap.requests(*CHANGES) if request.path != "."] == []
    # A removed file keeps its room until the journal has been synced.
    wait_until(lambda: m.status()["cache_used"] == 2 * PAGE, "the scratch file's room")


def test_only_the_last_of_many_saves_is_sent(root, tap, offline):
    m = offline()
    for version in range(10):
        save_by_rename(m / "f", noise(10 * KIB, version))
    reconnect(m)
    assert_holds(root / "f", noise(10 * KIB, 9))
    assert bytes_asked(tap, "write") == 10 * KIB


@pytest.mark.parametrize("is_cached", [True, False], ids=["cached", "uncached"])
def test_only_the_changed_ranges_of_a_large_file_cross_the_link(root, relay, mount, is_cached):
    data = bytearray(put(root / "f", 16 * MIB))
    m = mount(writeback=True)
    if is_cached:
        m.ctl("fetch", m)
    before = relay.counters()
    patch(m / "f", 5 * MIB + 1, b"patch")
    append(m / "f", b"line\n")
    data[5 * MIB + 1 : 5 * MIB + 6] = b"patch"
    m.ctl("sync", m)
    after = relay.counters()
    assert after.bytes_up + after.bytes_down - before.bytes_up - before.bytes_down < MIB
    for top in (root, m):
        assert_holds(top / "f", data + b"line\n")


def test_independent_changes_travel_together(tap, offline):
    m = offline()
    for i in range(40):
        (m / f"f{i}").write_bytes(b"data")
    m.source.relay.shape(SLOW)
    tap.clear()
    reconnect(m)
    assert [request.name for request in tap.requests("open", "write")].index("write") >= 8


def test_a_sent_file_keeps_its_mtime_and_its_copy(root, tap, mount):
    m = mount(writeback=True, cache_timeout=0.2)
    (m / "f").write_bytes(b"data")
    before = (m / "f").stat()
    m.ctl("sync", m)
    for wait in (lambda: outlast_timeout(m, root), m.remount):
        wait()
        after = (m / "f").stat()
        assert (after.st_mtime_ns, after.st_ino) == (before.st_mtime_ns, before.st_ino)
        assert_holds(m / "f", b"data")
    assert tap.count("read") == 0


@pytest.mark.parametrize("fate", ["goes-on", "killed", "cut"])
def test_nobody_sees_half_a_save(root, relay, tap, mount, fate):
    old, new = put(root / "f", 2 * MIB), noise(3 * MIB)
    (root / "f").chmod(0o640)
    m = mount(writeback=True, timeout=100)
    tap.rule("hold", names=["write"], skip=3)
    (m / "f").write_bytes(new)
    wait_until(tap.acted)
    assert_holds(root / "f", old)
    assert all(path.stat().st_mode & 0o007 == 0 for path in root.iterdir()), "others could read it"
    if fate == "killed":
        m.kill()
    elif fate == "cut":
        relay.cut()
    tap.heal()
    if fate == "killed":
        m.start()
    assert os.listdir(m) == ["f"]
    m.ctl("sync", m)
    assert os.listdir(root) == ["f"]
    assert_holds(root / "f", new)
    assert stat.S_IMODE((root / "f").stat().st_mode) == 0o640


@pytest.mark.parametrize("reason", ["hard-link", "owner", "folder", "option"])
def test_a_file_is_written_in_place_where_a_rename_would_do_damage(bed, reason):
    server = bed.server(restricted=True)
    put(path := server.root / "d/f", 10 * KIB)
    if reason == "hard-link":
        os.link(path, server.root / "twin")
    elif reason == "folder":
        path.parent.chmod(0o555)
    elif reason == "owner":
        if os.getuid() != 0:
            pytest.skip("only root can give a file away")
        path.chmod(0o666)
        os.chown(path, 1234, 5678)
    before = path.stat()
    m = bed.mount(bed.remote(server), writeback=True, writeback_in_place=reason == "option")
    (m / "d/f").write_bytes(b"new")
    m.ctl("sync", m)
    assert_holds(path, b"new")
    assert path.stat()[:6] == before[:6]  # mode, inode, device, links, owner and group
    assert os.listdir(path.parent) == ["f"]


OURS = {
    "rewrite": lambda path: path.write_bytes(b"ours"),
    "rename": lambda path: save_by_rename(path, b"ours"),
    "patch": lambda path: patch(path, 0, b"ours"),
    "append": lambda path: append(path, b"ours"),
}


def test_a_conflict_keeps_both_versions_and_the_status_names_them(root, offline):
    for name in OURS:
        put(root / name / "f.txt", b"the old text")
    (root / "created").mkdir()
    m = offline()
    ours = {}
    for name, change in (OURS | {"created": OURS["rewrite"]}).items():
        change(m / name / "f.txt")
        ours[f"{name}/f.txt"] = (m / name / "f.txt").read_bytes()
        put(root / name / "f.txt", b"their version", age=0)
    printed = reconnect(m)

    conflicts = {each["path"]: each["kept_as"] for each in m.status()["conflicts"]}
    assert set(conflicts) == set(ours)
    for path, kept_as in conflicts.items():
        assert Path(kept_as).parent == Path(path).parent and "conflict" in kept_as
        assert kept_as in printed.stdout + printed.stderr and kept_as in m.ctl("status", m).stdout
        assert_all_hold(root, {path: b"their version", kept_as: ours[path]})
        assert len(os.listdir((root / path).parent)) == 2
    wait_until(lambda: snapshot(m) == snapshot(root), "the mount to show both", timeout=10)


def test_a_change_made_during_our_upload_is_not_overwritten(root, tap, mount):
    put(root / "f", b"old")
    m = mount(writeback=True, timeout=100)
    tap.rule("hold", names=["write"], skip=3)
    (m / "f").write_bytes(ours := noise(30 * MIB))
    wait_until(tap.acted)
    put(root / "f", b"theirs", age=0)
    tap.heal()
    m.ctl("sync", m)
    assert_holds(root / "f", b"theirs")
    assert contents(root) == sorted([ours, b"theirs"])


def test_no_clash_of_names_loses_anybodys_data(root, offline):
    for name in ["we-delete", "they-delete", "gone/f", "emptied/f", "source", "kind"]:
        put(root / name, name.encode())
    m = offline()

    (m / "we-delete").unlink()
    put(root / "we-delete", b"their edit", age=0)
    append(m / "they-delete", b", our edit")
    (root / "they-delete").unlink()
    (m / "gone/new").write_bytes(b"ours in a folder that has gone")
    shutil.rmtree(root / "gone")
    shutil.rmtree(m / "emptied")
    put(root / "emptied/new", b"theirs in a folder that we removed")
    (m / "source").rename(m / "target")
    put(root / "target", b"theirs where we moved a file")
    (m / "both").mkdir()
    (m / "both/ours").write_bytes(b"ours in a folder that both made")
    put(root / "both/theirs", b"theirs in a folder that both made")
    (m / "clash").mkdir()
    (m / "clash/ours").write_bytes(b"ours in a folder where they made a file")
    put(root / "clash", b"their file")
    (m / "kind").write_bytes(b"ours where they made a folder")
    (root / "kind").unlink()
    put(root / "kind/f", b"theirs in that folder")
    theirs = [data for data in contents(root) if b"their" in data]
    ours = [data for data in contents(m.path) if b"our" in data]

    reconnect(m)
    assert contents(root) == sorted([b"", *theirs, *ours])
    assert_holds(root / "we-delete", b"their edit")
    status = m.status()
    assert status["unsent_changes"] == 0
    assert {"we-delete", "target", "clash", "kind"} <= {
        each["path"] for each in status["conflicts"]
    }
    m.ctl("refresh", m)
    assert snapshot(m) == snapshot(root)


def test_a_refused_upload_stays_and_is_reported(bed):
    server = bed.server(restricted=True)
    put(server.root / "d/anchor", 0)
    remote = bed.remote(server)
    m = bed.mount(remote, writeback=True, timeout=100, cache_timeout=600)
    snapshot(m)
    remote.relay.stall()
    (m / "d/refused").write_bytes(b"precious")
    (m / "fine").write_bytes(b"fine")
    (server.root / "d").chmod(0o555)
    remote.relay.heal()

    for _ in range(2):
        result = m.ctl("sync", m, check=False)
        assert result.returncode == 1 and "d/refused" in result.stderr
        assert [(each["path"], each["errno"]) for each in m.status()["failures"]] == [
            ("d/refused", "EACCES")
        ]
        assert_holds(server.root / "fine", b"fine")
        m.ctl("evict", m)
        m.ctl("refresh", m)
        assert_holds(m / "d/refused", b"precious")
        m.remount()

    (server.root / "d").chmod(0o755)
    m.ctl("sync", m)
    assert_holds(server.root / "d/refused", b"precious")
    assert m.status()["failures"] == []


def test_a_full_server_keeps_its_old_file_and_we_keep_ours(bed, root, mount):
    old = put(small_disk(bed, root / "disk", MIB) / "f", 10 * KIB)
    m = mount(writeback=True)
    (m / "disk/f").write_bytes(new := noise(2 * MIB))
    assert m.ctl("sync", m, check=False).returncode == 1
    assert [each["errno"] for each in m.status()["failures"]] == ["ENOSPC"]
    assert_holds(root / "disk/f", old)
    assert_holds(m / "disk/f", new)
    (m / "disk/f").write_bytes(b"smaller")
    m.ctl("sync", m)
    assert contents(root) == [b"smaller"]


@pytest.mark.deadline(900)
def test_a_large_backlog_does_not_hold_up_the_next_mount(root, relay, tap, offline):
    """LANDLORDFS_BACKLOG sets the number of files."""
    files = {f"d{i // 100}/f{i}": b"%d" % i for i in range(setting("BACKLOG", 500))}
    m = offline(timeout=100)
    for name, data in files.items():
        (m / name).parent.mkdir(exist_ok=True)
        (m / name).write_bytes(data)
    m.kill()
    relay.heal()
    tap.rule("hold", names=["write"], skip=len(files) // 2)
    start = time.monotonic()
    m.start()
    print(f"the mount took {time.monotonic() - start:.2f} s")
    wait_until(tap.acted, timeout=600)
    assert m.status()["unsent_changes"] >= len(files) // 2
    m.kill()
    tap.heal()
    m.start()
    wait_until(lambda: m.status()["unsent_changes"] == 0, timeout=600)
    assert_all_hold(root, files)
    assert len(contents(root)) == len(files) + 1


def test_scratch_files_that_fill_the_cache_offline_get_enospc(root, offline):
    pinned = put(root / "pinned", 200 * KIB)
    put(root / "plain", 200 * KIB)
    m = offline(cache_size="1M")
    m.ctl("pin", m / "pinned")
    written = {}
    with within_budget(m, MIB), fails_with(errno.ENOSPC):
        for i in range(20):
            (m / f"s{i}").write_bytes(noise(100 * KIB, i))
            written[f"s{i}"] = noise(100 * KIB, i)
    assert len(written) == 8
    assert m.ctl("set", m, "cache_size=500K", check=False).returncode == 1

    m.remount(cache_size="100K")
    assert "cache_size" in m.log()
    assert_all_hold(m.path, written | {"pinned": pinned})
    reconnect(m)
    assert_all_hold(root, written)
    wait_until(lambda: disk_taken(m) <= len(pinned))


def test_a_writer_that_outruns_the_link_waits(root, relay, mount):
    files = {f"f{i}": noise(200 * KIB, i) for i in range(30)} | {"large": noise(5 * MIB)}
    relay.shape(SLOW)
    m = mount(writeback=True, cache_size="1M")
    with within_budget(m, MIB):
        for name, data in files.items():
            (m / name).write_bytes(data)
        assert_holds(root / "large", files["large"])
        m.ctl("sync", m)
    assert_all_hold(root, files)


@pytest.mark.parametrize("index", ["whole", "damaged", "deleted"])
def test_unsent_data_can_be_taken_out_with_no_server(bed, root, offline, index):
    put(root / "d/old", b"old")
    put(root / "clean", b"clean")
    m = offline()
    (m / "d/new").mkdir()
    unsent = {"d/new/f": noise(2 * MIB), "d/new/odd\nname": b"odd", "empty": b""}
    for name, data in unsent.items():
        (m / name).write_bytes(data)
    append(m / "d/old", b" and new")
    assert m.ctl("recover", m.cache, bed.folder / "early", check=False).returncode == 1
    m.kill()
    for path in m.cache.glob("index.sqlite*") if index != "whole" else []:
        path.write_bytes(noise(10 * KIB)) if index == "damaged" else path.unlink()

    before = snapshot(m.cache)
    m.ctl("recover", m.cache, bed.folder / "out")
    assert_all_hold(bed.folder / "out", unsent | {"d/old": b"old and new"})
    assert len(contents(bed.folder / "out")) == 4
    assert snapshot(m.cache) == before


def test_damaged_unsent_data_is_kept_but_not_sent(bed, root, relay, offline):
    old = put(root / "f", b"old")
    m = offline()
    (m / "f").write_bytes(new := noise(100 * KIB))
    m.unmount()
    (copy,) = [path for path in m.cache.rglob("*") if path.is_file() and path.read_bytes() == new]
    patch(copy, 50 * KIB, b"damage")
    relay.heal()
    m.start()
    assert m.ctl("sync", m, check=False).returncode == 1
    assert [each["path"] for each in m.status()["failures"]] == ["f"]
    assert error_of((m / "f").read_bytes) != 0
    assert_holds(root / "f", old)
    m.unmount()
    m.ctl("recover", m.cache, bed.folder / "out", check=False)
    assert_holds(bed.folder / "out/f", copy.read_bytes())


def test_a_damaged_journal_costs_no_unsent_bytes(bed, root, relay, offline):
    m = offline()
    (m / "f").write_bytes(new := noise(100 * KIB))
    m.unmount()
    journals = [path for path in m.cache.glob("journal*") if path.is_file()]
    assert journals
    for path in journals:
        path.write_bytes(noise(path.stat().st_size, "damage"))
    relay.heal()
    m.start()
    assert m.status()["last_error"]
    m.unmount()
    m.ctl("recover", m.cache, bed.folder / "out", check=False)
    assert new in contents(bed.folder / "out") + contents(root)


def test_unsent_writes_do_not_live_where_cleaners_delete(root, relay, offline):
    m = offline(cache_dir=None)
    (m / "f").write_bytes(b"precious")
    m.kill()
    shutil.rmtree(m.env["XDG_CACHE_HOME"])
    relay.heal()
    m.start(writeback=None)
    m.ctl("sync", m)
    assert_holds(root / "f", b"precious")


def test_a_cache_of_the_first_format_opens_whole(bed):
    root = bed.new_folder("served")
    files = {name: name.encode() * 1000 for name in ["plain", "d/pinned"]}
    m = bed.mount(root, writeback=True, prefetch="off", start=False)
    for number, (name, data) in enumerate(files.items(), 1):
        put(root / name, data)
        os.utime(root / name, (1e9, 1e9))
        put(m.cache / f"copies/{number:016x}", data)
    (root / "link").symlink_to("/etc")
    check = hashlib.sha256(bytes(root)).hexdigest()[:16]
    (m.cache / "CACHE").write_text(f"landlordfs cache\nformat 1\nremote {root}\ncheck {check}\n")
    with contextlib.closing(sqlite3.connect(m.cache / "index.sqlite")) as index, index:
        index.executescript(Path(__file__).with_name("first_index.sql").read_text())
        index.execute("insert into facts values ('remote', ?)", [bytes(root)])

    m.start()
    for _ in range(2):
        assert_all_hold(m.path, files)
        assert os.readlink(m / "link") == "/etc"
        status = m.status()
        assert (status["bytes_fetched"], status["cache_pinned"]) == (0, 2 * PAGE)
        append(m / "plain", b"more")
        files["plain"] += b"more"
        m.remount()
    assert_all_hold(root, files)


def test_our_own_writes_to_a_removed_file_are_no_conflict(root, mount):
    put(root / "f", 2 * MIB)
    m = mount(writeback=True, cache_size="1M")
    with opened(m / "f", os.O_WRONLY) as fd:
        os.write(fd, b"too large to be cached, so written through")
        (m / "f").unlink()
        os.pwrite(fd, b"longer", 2 * MIB)
        (m / "f").write_bytes(b"successor")
        wait_until(lambda: b"successor" in contents(root))
    m.ctl("sync", m)
    assert contents(root) == [b"successor"] and m.status()["conflicts"] == []


def test_a_link_that_is_yet_to_be_removed_is_not_counted(root, tap, mount):
    m = mount(writeback=True, cache_timeout=0)
    (m / "a").write_bytes(b"data")
    os.link(m / "a", m / "b")
    m.ctl("sync", m)
    tap.rule("fail", PERMISSION_DENIED, names=["remove"])
    (m / "b").unlink()
    assert [entry.stat().st_nlink for entry in os.scandir(m)] == [1]
    tap.heal()


def test_a_write_that_goes_through_does_not_undo_what_is_unsent(root, tap, mount):
    put(root / "f", 2 * MIB)
    m = mount(writeback=True, cache_size="1M", cache_timeout=0)
    tap.rule("fail", PERMISSION_DENIED, names=["setstat", "hardlink"])
    (m / "f").chmod(0o600)
    os.link(m / "f", m / "twin")
    append(m / "f", b"too large to be cached, so written through")
    assert (m / "f").stat().st_nlink == 2
    tap.heal()
    m.ctl("sync", m)
    assert stat.S_IMODE((root / "twin").stat().st_mode) == 0o600


def test_a_removed_file_with_an_open_writer_does_not_block_its_name(root, mount):
    put(root / "f", 2 * MIB)
    put(root / "pinned", MIB)
    m = mount(writeback=True, cache_size="1M")
    m.ctl("pin", m / "pinned")
    with opened(m / "f", os.O_WRONLY) as fd:
        os.write(fd, b"written through")
        (m / "f").unlink()
        (m / "f").write_bytes(b"no room for this either")
    assert_holds(root / "f", b"no room for this either")


def test_a_folders_time_that_waits_for_an_open_file_does_not_fail_sync(root, mount):
    m = mount(writeback=True)
    (m / "d").mkdir()
    with opened(m / "d/f", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"data")
        os.utime(m / "d", (1e9, 1e9))
        m.ctl("sync", m)
        assert_holds(root / "d/f", b"data")
    wait_until(lambda: (root / "d").stat().st_mtime == 1e9)


def test_sync_does_not_wait_for_a_writer_to_close(root, tap, mount):
    put(root / "f", 2 * MIB)
    m = mount(writeback=True, cache_size="1M")
    tap.rule("fail", PERMISSION_DENIED, names=["setstat"])
    (m / "f").chmod(0o600)
    command = ["dd", f"of={m}/f", "bs=4", "conv=notrunc", "status=none"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as writer:
        os.write(writer.stdin.fileno(), b"data")
        wait_until(lambda: (root / "f").read_bytes().startswith(b"data"))
        (m / "f").rename(m / "g")
        tap.heal()
        m.ctl("sync", m)
        assert stat.S_IMODE((root / "g").stat().st_mode) == 0o600
