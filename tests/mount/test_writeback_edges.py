"""Write-back where several things meet: hard links, owed attributes, refusals and crashes."""

import contextlib
import errno
import itertools
import os
import random
import signal
import stat
import subprocess
import threading
import time

import pytest

from kit import (
    FAILURE,
    MIB,
    PAGE,
    append,
    assert_all_hold,
    assert_holds,
    assert_same,
    bytes_asked,
    contents_if_there,
    error_of,
    in_background,
    noise,
    opened,
    put,
    reconnect,
    take_offline,
    write_all,
)
from rig import SLOW, wait_until
from rig.tools import program


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("change", ["bytes", "mode"])
def test_a_change_reaches_the_other_names_of_a_removed_file(root, relay, mount, change):
    put(root / "a", b"the old text")
    os.link(root / "a", root / "b")
    m = mount(writeback=True, timeout=100, cache_timeout=600)
    os.listdir(m)
    relay.stall()
    if change == "bytes":
        (m / "a").write_bytes(b"new")
    else:
        (m / "a").chmod(0o600)
    expected = (m / "a").stat()
    (m / "a").unlink()
    relay.heal()
    m.ctl("sync", m)
    assert os.listdir(root) == ["b"]
    found = (root / "b").stat()
    assert (found.st_size, found.st_mode) == (expected.st_size, expected.st_mode)


def test_a_rewritten_and_renamed_file_keeps_its_hard_links(root, mount):
    put(root / "d/a", b"old")
    os.link(root / "d/a", root / "b")
    m = mount(writeback=True, prefetch="off")
    (m / "d/a").write_bytes(b"new")
    (m / "d/a").rename(m / "d/c")
    m.ctl("sync", m)
    assert (root / "d/c").samefile(root / "b")
    assert_holds(root / "b", b"new")


def test_a_removed_folder_owes_no_mode(root, tap, mount):
    put(root / "d/f", b"data")
    m = mount(writeback=True, timeout=100, cache_timeout=600)
    os.listdir(m / "d")
    tap.rule("fail", FAILURE, names=["remove"])
    (m / "d/f").unlink()
    (m / "d").chmod(0o555)
    wait_until(lambda: tap.count("setstat", path="d") and m.status()["failures"])
    (m / "d").rmdir()
    tap.heal()
    m.ctl("sync", m)
    assert os.listdir(root) == []


@pytest.mark.parametrize("use", ["read", "append"])
def test_an_owed_mode_outlasts_what_the_server_says(root, tap, mount, use):
    put(root / "f", b"data")
    m = mount(writeback=True, prefetch="off")
    tap.rule("fail", FAILURE, names=["setstat"])
    (m / "f").chmod(0o600)
    with (m / "f").open("rb" if use == "read" else "ab") as file:
        if use == "read":
            file.read()
        else:
            file.write(b"more")
    tap.heal()
    m.ctl("sync", m)
    assert mode_of(root / "f") == mode_of(m / "f") == 0o600


def test_a_read_only_file_that_outgrows_the_cache_keeps_its_mode(root, mount):
    m = mount(writeback=True, cache_size="1M")
    with opened(m / "f", os.O_WRONLY | os.O_CREAT, 0o444) as fd:
        write_all(fd, data := noise(3 * MIB))
    wait_until(lambda: m.ctl("sync", m) and mode_of(root / "f") == 0o444, timeout=10)
    assert_holds(root / "f", data)


def test_removing_a_file_that_a_read_only_server_refused_ends_its_debt(bed):
    m = bed.mount(bed.remote(bed.server(sftp_flags=["-R"])), writeback=True)
    (m / "f").write_bytes(b"data")
    assert m.ctl("sync", m, check=False).returncode == 1
    (m / "f").unlink()
    m.ctl("sync", m)


def test_what_a_crash_left_in_a_copy_is_sent_too(root, tap, mount):
    put(root / "f", 8 * MIB)
    take_offline(m := mount(writeback=True))
    fd = os.open(m / "f", os.O_WRONLY)
    os.pwrite(fd, b"synced", 0)
    os.fsync(fd)
    os.pwrite(fd, b"not synced", 3 * MIB)
    m.kill()
    with pytest.raises(OSError):
        os.close(fd)

    m.start()
    with opened(m / "f", os.O_WRONLY) as fd:
        os.pwrite(fd, b"later", 6 * MIB)
        reconnect(m)
        m.ctl("sync", m)
    assert_same((root / "f").read_bytes(), (m / "f").read_bytes())
    assert bytes_asked(tap, "write") < 2 * MIB


def test_a_lost_listing_does_not_cost_a_file_its_hard_links(root, relay, tap, mount):
    put(root / "d/a", b"old")
    os.link(root / "d/a", root / "b")
    m = mount(writeback=True, prefetch="off", timeout=2)
    (m / "d/a").stat()
    tap.rule("cut-before", names=["opendir"], path="d")
    relay.refuse()
    (m / "d/a").write_bytes(b"new")
    wait_until(lambda: m.status()["link"] == "down", "the link to count as down", timeout=15)
    tap.heal()
    reconnect(m)
    m.ctl("sync", m)
    assert_holds(root / "b", b"new")


def test_a_file_that_is_still_open_replaces_another_with_all_its_bytes(root, mount):
    put(root / "f", b"old")
    m = mount(writeback=True)
    with opened(m / "new", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"one half, ")
        os.fsync(fd)
        wait_until((root / "new").exists)
        os.write(fd, b"and the other")
        (m / "new").rename(m / "f")
        wait_until(lambda: not (root / "new").exists())
        assert_holds(root / "f", b"one half, and the other")


def test_a_version_that_a_writer_has_cut_is_not_sent_over_and_over(root, tap, mount):
    put(root / "anchor", b"")
    take_offline(m := mount(writeback=True))
    (m / "f").write_bytes(data := noise(MIB))
    with opened(m / "f", os.O_WRONLY) as fd:
        os.ftruncate(fd, MIB // 2 + 1)
        m.source.relay.heal()  # a program that we started would close its copy of the descriptor
        (m / "later").write_bytes(b"")
        wait_until((root / "later").exists)
        assert tap.count("write") == 0
    m.ctl("sync", m)
    assert_holds(root / "f", data[: MIB // 2 + 1])


def test_saves_by_a_shell_never_show_an_empty_file(tap, mount):
    """A shell closes one descriptor for the emptied file before the program has written."""
    m = mount(writeback=True)
    pauses = random.Random(1)
    for _ in range(300):
        with opened(m / "f", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
            os.close(os.dup(fd))
            time.sleep(pauses.uniform(0, 0.005))
            os.write(fd, b"data")
        time.sleep(pauses.uniform(0, 0.005))
    m.ctl("sync", m)
    published = {request.path for request in tap.requests("rename", "posix-rename")}
    assert published and published <= {
        request.path for request in tap.requests("write")
    }


@pytest.mark.parametrize(
    "request_name, theirs", [("open", b"their text"), ("write", b"their longer text")]
)
def test_an_interrupted_patch_does_not_claim_their_change(
    root, tap, mount, request_name, theirs
):
    put(root / "f", b"0123456789")
    m = mount(writeback=True, timeout=100)
    m.ctl("fetch", m)
    tap.rule("cut-before", names=[request_name], path="f")
    m.source.relay.refuse()
    with opened(m / "f", os.O_WRONLY) as fd:
        os.pwrite(fd, b"ours", 0)
    wait_until(tap.acted)
    m.kill()
    (root / "f").write_bytes(theirs)
    tap.heal()
    m.source.relay.heal()
    m.start()
    m.ctl("sync", m)
    assert sorted(path.read_bytes() for path in root.iterdir()) == [
        b"ours456789",
        theirs,
    ]


@pytest.mark.parametrize("change", ["removal", "mode"])
def test_a_refused_change_that_cannot_be_undone_is_given_up(root, tap, mount, change):
    put(root / "f", b"theirs")
    os.chmod(root / "f", 0o644)
    m = mount(writeback=True)
    tap.rule("fail", 3, names=["remove", "setstat"], path="f")
    if change == "removal":
        os.unlink(m / "f")
    else:
        os.chmod(m / "f", 0o600)
    assert m.ctl("sync", m, check=False).returncode == 1
    wait_until(lambda: m.ctl("sync", m, check=False).returncode == 0, "it to be given up")
    assert [conflict["path"] for conflict in m.status()["conflicts"]] == ["f"]
    wait_until(lambda: (m / "f").exists() and mode_of(m / "f") == 0o644, "the file to be back")
    assert_holds(m / "f", b"theirs")


def test_a_link_that_somebody_else_retargeted_is_not_removed(root, relay, mount):
    os.symlink("one", root / "l")
    m = mount(writeback=True, timeout=100, cache_timeout=600)
    take_offline(m)
    os.unlink(m / "l")
    os.unlink(root / "l")
    os.symlink("another", root / "l")
    reconnect(m)
    m.ctl("sync", m)
    assert os.readlink(root / "l") == "another"
    assert [conflict["path"] for conflict in m.status()["conflicts"]] == ["l"]


def test_a_truncation_by_name_does_not_rely_on_another_writers_close(root, relay, mount):
    put(root / "f", b"some text")
    m = mount(writeback=True, timeout=100, cache_timeout=600)
    take_offline(m)
    fd = os.open(m / "f", os.O_WRONLY)
    os.truncate(m / "f", 4)
    m.kill()
    with contextlib.suppress(OSError):
        os.close(fd)
    m.start()
    assert_holds(m / "f", b"some")
    reconnect(m)
    m.ctl("sync", m)
    assert_holds(root / "f", b"some")


def test_an_fsync_reaches_the_server_after_a_kill(root, tap, mount):
    put(root / "anchor", 0)
    m = mount(writeback=True)
    take_offline(m)
    (m / "plain").write_bytes(b"plain")
    (m / "synced").write_bytes(b"synced")
    with opened(m / "synced") as fd:
        os.fsync(fd)
    m.kill()
    m.source.relay.heal()
    m.start()
    m.ctl("sync", m)
    assert len(tap.requests("fsync")) == 1


def save_in_place(path, data):
    path.write_bytes(data)


def save_by_rename(path, data):
    path.with_name("draft").write_bytes(data)
    path.with_name("draft").rename(path)


@pytest.mark.parametrize("save", [save_in_place, save_by_rename])
@pytest.mark.parametrize("existing", [False, True], ids=["new", "existing"])
def test_saves_without_a_pause_keep_reaching_the_server(root, relay, mount, save, existing):
    if existing:
        put(root / "f", b"%08d" % 0 * 100)
    relay.shape(SLOW)
    m = mount(writeback=True)
    done = threading.Event()
    seen = set()

    def save_until_done():
        for number in itertools.count(1):
            save(m / "f", b"%08d" % number * 100)
            if done.is_set():
                return number

    def has_had_several():
        if (data := contents_if_there(root / "f")) is not None:
            assert len(data) == 800 and data == data[:8] * 100
            seen.add(data)
        return len(seen) > 3

    saver = in_background(save_until_done)
    try:
        wait_until(has_had_several, "several versions to arrive")
    finally:
        done.set()
    last = saver.result()
    m.ctl("sync", m)
    assert os.listdir(root) == ["f"] and m.status()["conflicts"] == []
    assert_holds(root / "f", b"%08d" % last * 100)


def test_refused_writes_can_be_discarded_and_no_others(bed):
    server = bed.server(restricted=True)
    data = put(server.root / "d/refused", PAGE)
    m = bed.mount(bed.remote(server), writeback=True)
    take_offline(m)
    append(m / "d/refused", b"more")
    (m / "d/new").write_bytes(b"new")
    assert m.ctl_json("discard", m) == {"files": 0, "bytes": 0, "skipped": 2}
    (server.root / "d/refused").chmod(0o444)
    (server.root / "d").chmod(0o555)
    reconnect(m)
    assert m.ctl("sync", m, check=False).returncode == 1
    assert any("landlordctl discard" in each["message"] for each in m.status()["failures"])

    assert m.ctl_json("discard", m) == {"files": 1, "bytes": PAGE + 4, "skipped": 1}
    assert_holds(m / "d/refused", data)
    m.kill()
    (server.root / "d").chmod(0o755)
    m.start()
    m.ctl("sync", m)
    assert_holds(server.root / "d/refused", data)
    assert_holds(server.root / "d/new", b"new")


@pytest.mark.parametrize("request_name", ["lstat", "open", "write", "posix-rename"])
def test_a_chmod_during_an_upload_is_kept(root, tap, mount, request_name):
    put(root / "f", PAGE)
    m = mount(writeback=True, timeout=60, cache_timeout=600)
    assert os.listdir(m) == ["f"]
    tap.rule("hold", names=[request_name])
    (m / "f").write_bytes(b"new")
    wait_until(tap.acted)
    (m / "f").chmod(0o750)
    tap.heal()
    m.ctl("sync", m)
    assert mode_of(root / "f") == mode_of(m / "f") == 0o750


def test_a_folder_that_was_moved_just_before_a_kill_is_not_sought_at_its_old_place(root, tap, mount):
    files = {name: put(root / "old" / name, PAGE) for name in ("edited", "read")}
    m = mount(writeback=True, timeout=100, prefetch="off")
    assert sorted(os.listdir(m / "old")) == sorted(files)
    assert_holds(m / "old/edited", files["edited"])
    tap.rule("cut-after", names=["rename", "posix-rename"])
    m.source.relay.refuse()
    (m / "old").rename(m / "new")
    wait_until(lambda: (root / "new").exists(), "the rename")
    append(m / "new/edited", b"more")
    m.kill()
    tap.heal()
    m.source.relay.heal()
    tap.rule("delay", 1, names=["realpath"])  # so that the read is there before the link is
    m.start(delay_connect=True)
    assert_holds(m / "new/read", files["read"])
    m.ctl("sync", m)
    assert m.status()["conflicts"] == []
    assert_holds(root / "new/edited", files["edited"] + b"more")


@pytest.mark.parametrize("other_name", ["other", "../outside"], ids=["known", "unknown"])
def test_a_removed_link_with_an_open_writer_does_not_hold_up_its_names_next_file(
    root, mount, other_name
):
    put(root / "d/f", b"old")
    m = mount(writeback=True, cache_size="1M")
    if other_name == "other":
        os.link(m / "d/f", m / "d/other")
        m.ctl("sync", m)
    else:
        os.link(root / "d/f", root / "d" / other_name)
    assert "f" in os.listdir(m / "d")
    assert_holds(m / "d/f", b"old")
    large = noise(2 * MIB)
    with opened(m / "d/f", os.O_WRONLY) as fd:
        os.write(fd, b"new")
        os.close(os.dup(fd))
        (m / "d/f").unlink()
        (m / "d/f").write_bytes(large)
    m.ctl("sync", m)
    assert_holds(root / "d/f", large)
    assert_holds(root / "d" / other_name, b"new")


def test_a_removed_file_keeps_a_mode_that_was_never_sent(root, mount):
    put(root / "f", PAGE)
    m = mount(writeback=True, cache_timeout=0)
    with opened(m / "f", os.O_WRONLY) as fd:
        os.fchmod(fd, 0o640)
        (m / "f").unlink()
        m.ctl("sync", m)
        os.write(fd, b"through, since there is no copy")
        os.fsync(fd)
        assert stat.S_IMODE(os.fstat(fd).st_mode) == 0o640


def test_the_only_whole_version_of_a_file_is_not_discarded(root, tap, mount):
    put(root / "f", PAGE)
    m = mount(writeback=True, writeback_in_place=True)
    tap.rule("fail", FAILURE, names=["write"])
    (m / "f").write_bytes(b"new")
    assert m.ctl("sync", m, check=False).returncode == 1
    assert "half written" in m.status()["failures"][0]["message"]
    assert m.ctl_json("discard", m)["skipped"] == 1
    tap.rule("fail", FAILURE, names=["open"])
    m.remount()
    assert m.ctl("sync", m, check=False).returncode == 1
    assert m.ctl_json("discard", m)["skipped"] == 1
    tap.heal()
    m.ctl("sync", m)
    assert_holds(root / "f", b"new")


def test_an_interrupted_discard_discards_nothing(root, tap, mount):
    for name in ("f", "other"):
        put(root / name, PAGE)
    m = mount(writeback=True, writeback_in_place=True, timeout=60)
    tap.rule("fail", FAILURE, names=["open"], path="f")
    tap.rule("fail", FAILURE, names=["write"])
    for name in ("f", "other"):
        (m / name).write_bytes(b"new")
    for _ in range(5):  # after which neither is tried again soon, unless it changes
        assert m.ctl("sync", m, check=False).returncode == 1
    tap.rule("hold", names=["open"], path="other")
    tap.clear()
    (m / "other").write_bytes(b"newer")
    wait_until(lambda: tap.count("open", path="other"), "the other file to be tried again")
    with subprocess.Popen([program("landlordctl"), "discard", m / "f"], env=m.env) as discard:
        time.sleep(1)
        discard.send_signal(signal.SIGINT)
    time.sleep(1)
    assert_holds(m / "f", b"new")
    tap.heal()
    m.ctl("sync", m)
    assert_holds(root / "f", b"new")


def test_a_first_write_to_a_file_that_somebody_moved_fails(root, mount):
    data = put(root / "d/f", PAGE)
    m = mount(writeback=True, cache_timeout=0)
    assert_holds(m / "d/f", data)
    with opened(m / "d/f", os.O_WRONLY) as fd:
        (root / "d").rename(root / "e")
        wait_until(lambda: not (m / "d").exists(), "the mount to see the move")
        assert error_of(os.write, fd, b"lost") == errno.ESTALE
        assert error_of(os.ftruncate, fd, 1) == errno.ESTALE
    assert_holds(root / "e/f", data)


@pytest.mark.skipif(os.getuid() != 0, reason="only root can make a file of somebody else's")
def test_writing_to_somebody_elses_file_fails_at_the_open(bed):
    server = bed.server(restricted=True)
    put(server.root / "theirs", b"theirs")
    (server.root / "theirs").chmod(0o644)
    os.chown(server.root / "theirs", 4321, 4321)
    (ids := bed.folder / "ids").write_text("nobody:0\n")  # so the account does not look like root
    m = bed.mount(bed.remote(server), writeback=True, idmap="file", uidfile=ids, nomap="ignore")
    (m / "ours").write_bytes(b"shows who we are")
    m.ctl("sync", m)
    assert error_of((m / "theirs").write_bytes, b"ours") == errno.EACCES
    assert m.status()["unsent_changes"] == 0


def reuse_the_name_of_a_move_with_a_full_cache(m, name):
    (m / name).write_bytes(b"moved")
    m.ctl("sync", m)
    filler = os.open(m / "filler", os.O_WRONLY | os.O_CREAT)
    write_all(filler, noise(m.status()["cache_size"]))
    (m / "filler").unlink()
    (m / name).rename(m / f"{name}.moved")
    (m / name).write_bytes(b"new")
    m.kill()
    with contextlib.suppress(OSError):
        os.close(filler)
    return {name: b"new", f"{name}.moved": b"moved"}


def leave_a_move_to_a_mount_without_writeback(m, name):
    m.remount(writeback=True)
    (m / name).write_bytes(b"moved")
    m.ctl("sync", m)
    take_offline(m)
    (m / name).rename(m / f"{name}.moved")
    m.remount(writeback=None)
    reconnect(m)
    m.ctl("sync", m)


def reuse_the_name_of_a_move(m, name):
    leave_a_move_to_a_mount_without_writeback(m, name)
    (m / name).write_bytes(b"new")
    m.kill()
    return {name: b"new", f"{name}.moved": b"moved"}


def undo_a_move(m, name):
    leave_a_move_to_a_mount_without_writeback(m, name)
    (m / f"{name}.moved").rename(m / name)
    m.kill()
    return {name: b"moved"}


@pytest.mark.parametrize(
    "change_and_kill",
    [reuse_the_name_of_a_move_with_a_full_cache, reuse_the_name_of_a_move, undo_a_move],
)
def test_a_move_is_not_repeated_over_a_later_direct_change(root, relay, mount, change_and_kill):
    m = mount(writeback=True, cache_size="256K")
    expected = {}
    for name in "abc":  # the journal's timer may hide the fault once
        assert name not in os.listdir(m)
        expected |= change_and_kill(m, name)
        m.start()
        m.ctl("sync", m)
        assert sorted(os.listdir(root)) == sorted(expected)
        assert_all_hold(root, expected)


def test_a_chmod_is_not_repeated_over_a_later_direct_one(root, mount):
    m = mount(writeback=True, prefetch="off")
    for name in "abc":
        put(root / name, PAGE)
        fd = os.open(m / name, os.O_WRONLY)
        os.fchmod(fd, 0o600)
        os.write(fd, b"through, since there is no copy")
        m.ctl("sync", m)
        os.fchmod(fd, 0o640)
        os.close(fd)
        m.kill()
        m.start()
        m.ctl("sync", m)
        assert mode_of(root / name) == 0o640


def test_a_write_never_goes_into_a_file_that_took_one_of_its_names(root, mount):
    put(root / "first", b"one")
    m = mount(writeback=True, cache_timeout=600, prefetch="off")
    os.link(m / "first", m / "second")
    m.ctl("sync", m)
    with opened(m / "first", os.O_WRONLY | os.O_APPEND) as fd:
        (root / "second").unlink()
        put(root / "second", b"theirs")
        assert error_of(os.write, fd, b"more") == errno.ESTALE
    m.ctl("sync", m)
    assert_all_hold(root, {"first": b"one", "second": b"theirs"})


@pytest.mark.parametrize("sent", [False, True])
def test_an_unsent_folder_can_be_removed_after_the_index_is_lost(root, relay, mount, sent):
    put(root / "anchor", 0)
    take_offline(m := mount(writeback=True, cache_timeout=600))
    (m / "empty").mkdir()
    m.unmount()
    for path in m.cache.glob("index.sqlite*"):
        path.unlink()
    m.start()
    if sent:
        reconnect(m)
        m.ctl("sync", m)
    (m / "empty").rmdir()
    reconnect(m)
    m.ctl("sync", m)
    assert os.listdir(root) == ["anchor"]


def test_an_old_index_does_not_turn_the_journals_folder_into_a_file(root, relay, mount):
    put(root / "x", b"a file")
    m = mount(writeback=True, cache_timeout=600)
    assert_holds(m / "x", b"a file")
    m.unmount()
    old_index = (m.cache / "index.sqlite").read_bytes()
    m.start()
    number = (m / "x").stat().st_ino
    (m / "x").unlink()
    m.remount()
    (m / "x").mkdir()
    assert (m / "x").stat().st_ino == number
    m.ctl("sync", m)
    fd = os.open(m / "x/never-closed", os.O_WRONLY | os.O_CREAT)
    (m / "other").write_bytes(b"commits the journal")
    m.kill()
    with contextlib.suppress(OSError):
        os.close(fd)
    for path in m.cache.glob("index.sqlite*"):
        path.unlink()
    (m.cache / "index.sqlite").write_bytes(old_index)
    m.start()
    assert (m / "x").is_dir()
    (m / "x/new").write_bytes(b"new")
    m.ctl("sync", m)
    assert_holds(root / "x/new", b"new")
