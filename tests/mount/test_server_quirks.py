"""What other servers, limits and long links do differently, and that no file suffers for it."""

import errno
import os
import time

import pytest

from kit import MIB, assert_all_hold, assert_holds, error_of, noise, opened, put, put_many
from kit import in_background, write_all
from rig import Link, wait_until
from rig.other_servers import Proftpd, Rclone
from test_servers import SERVERS


@pytest.mark.parametrize("name", SERVERS)
def test_everyday_commands_work(bed, name):
    kind, arguments = SERVERS[name]
    server = bed.server(kind, **arguments)
    put(server.root / "old", b"old\n")
    put(server.root / "f", b"something longer\n")
    m = bed.mount(bed.remote(server))
    script = "echo new >f && sync f && echo saved >tmp && mv tmp old && mkdir d && mv f d && df ."
    m.run("sh", "-c", f'cd "$0" && {script}', m)
    m.unmount()
    assert sorted(os.listdir(server.root)) == ["d", "old"]
    assert_all_hold(server.root, {"old": b"saved\n", "d/f": b"new\n"})


def test_proftpd_links_are_not_taken_for_their_targets(bed):
    server = bed.server(Proftpd)
    data = put(server.root / "folder/f", 10)
    (server.root / "to-folder").symlink_to("folder")
    (server.root / "to-file").symlink_to("folder/f")
    m = bed.mount(bed.remote(server))
    m.run("rm", "-r", m / "to-folder")
    m.run("mv", m / "to-file", m / "moved")
    assert sorted(os.listdir(server.root)) == ["folder", "moved"]
    assert os.readlink(server.root / "moved") == os.readlink(m / "moved") == "folder/f"
    (m / "other").write_bytes(b"other")
    m.run("mv", m / "other", m / "moved")
    assert not (server.root / "moved").is_symlink()
    assert_holds(server.root / "folder/f", data)


def test_proftpd_shows_an_open_file_grow(bed):
    server = bed.server(Proftpd)
    data = put(server.root / "log", MIB)
    m = bed.mount(bed.remote(server), cache_size="64K", cache_timeout=0)
    with opened(m / "log") as fd:
        assert os.pread(fd, 10, MIB - 10) == data[-10:]
        with (server.root / "log").open("ab") as file:
            file.write(bytes(MIB) + b"end")
        assert os.fstat(fd).st_size == 2 * MIB + 3
        assert os.pread(fd, 10, 2 * MIB) == b"end"


whole_file_servers = pytest.mark.parametrize(
    "kind, arguments",
    [(Rclone, {}), (Proftpd, {"config": "HiddenStores on"})],
    ids=["rclone", "hidden-stores"],
)


@whole_file_servers
@pytest.mark.parametrize("flags", [0, os.O_APPEND], ids=["plain", "append"])
def test_a_server_that_stores_at_the_close_has_the_file_after_each(bed, kind, arguments, flags):
    server = bed.server(kind, **arguments)
    m = bed.mount(bed.remote(server))
    parts = [noise(size, size) for size in (10, 5000, 300_000)]
    with opened(m / "f", os.O_WRONLY | os.O_CREAT | flags) as fd:
        for count, finish in enumerate([os.fsync, lambda fd: os.close(os.dup(fd)), os.fsync], 1):
            write_all(fd, parts[count - 1])
            finish(fd)
            assert_holds(server.root / "f", b"".join(parts[:count]))
    assert_holds(m / "f", b"".join(parts))
    assert m.status()["misses"] == 0


@whole_file_servers
def test_a_file_that_is_closed_after_each_line_is_not_sent_for_each(bed, kind, arguments):
    server = bed.server(kind, **arguments)
    m = bed.mount(bed.remote(server))
    lines = [noise(2000, number) for number in range(200)]
    with opened(m / "f", os.O_WRONLY | os.O_CREAT) as fd:
        for line in lines:
            os.write(fd, line)
            os.close(os.dup(fd))
    assert m.status()["bytes_uploaded"] < 4 * len(b"".join(lines))
    m.unmount()
    assert_holds(server.root / "f", b"".join(lines))


@whole_file_servers
def test_a_file_that_was_stored_early_can_be_written_once_it_is_removed(bed, kind, arguments):
    server = bed.server(kind, **arguments)
    m = bed.mount(bed.remote(server))
    with opened(m / "f", os.O_RDWR | os.O_CREAT) as fd:
        os.write(fd, b"one")
        os.fsync(fd)
        (m / "f").unlink()
        os.ftruncate(fd, 3)
        os.write(fd, b"two")
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(fd, 10, 0) == b"onetwo"
    m.unmount()
    assert os.listdir(server.root) == []


servers_that_close_early = pytest.mark.parametrize(
    "kind, arguments",
    [(Rclone, {}), (Proftpd, {"config": "HiddenStores on"}), (Proftpd, {})],
    ids=["rclone", "hidden-stores", "proftpd"],
)


@servers_that_close_early
def test_writes_to_a_stored_file_that_somebody_moved_fail(bed, kind, arguments):
    server = bed.server(kind, **arguments)
    m = bed.mount(bed.remote(server), cache_timeout=0)
    (m / "d").mkdir()
    with opened(m / "d/f", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"one")
        os.fsync(fd)
        (server.root / "d").rename(server.root / "e")
        wait_until(lambda: not (m / "d").exists(), "the mount to see the move")
        assert error_of(os.write, fd, b"two") == errno.ESTALE
    assert_holds(server.root / "e/f", b"one")


@servers_that_close_early
@pytest.mark.parametrize("seen", [False, True], ids=["unseen", "seen"])
def test_a_stored_files_successor_is_not_overwritten(bed, kind, arguments, seen):
    server = bed.server(kind, **arguments)
    m = bed.mount(bed.remote(server), cache_timeout=0)
    with opened(m / "f", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"ours")
        os.fsync(fd)
        (server.root / "f").rename(server.root / "f.1")
        theirs = put(server.root / "f", 100)
        if seen:
            wait_until(lambda: (m / "f").stat().st_size == 100, "the mount to see the new file")
        assert error_of(os.write, fd, b"more") == errno.ESTALE
        assert error_of(os.ftruncate, fd, 0) == errno.ESTALE
    m.unmount()
    assert_all_hold(server.root, {"f": theirs, "f.1": b"ours"})


@whole_file_servers
def test_a_link_that_is_lost_during_a_resend_costs_no_synced_bytes(bed, kind, arguments):
    server = bed.server(kind, **arguments)
    m = bed.mount(bed.remote(server))
    data = noise(3 * MIB)
    fd = os.open(m / "f", os.O_WRONLY | os.O_CREAT)
    write_all(fd, data)
    os.fsync(fd)
    m.source.relay.cut_after(up=MIB // 2)
    failed = [error_of(os.write, fd, b"more"), error_of(os.close, fd)]
    m.unmount()
    assert_holds(server.root / "f", data if any(failed) else data + b"more")
    assert not list(server.root.glob(".landlordfs-*"))


@whole_file_servers
def test_a_stored_file_can_be_written_on_after_a_truncation_and_a_rename(bed, kind, arguments):
    server = bed.server(kind, **arguments)
    m = bed.mount(bed.remote(server))
    with opened(m / "f", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"one")
        os.fsync(fd)
        (m / "f").rename(m / "g")
        os.ftruncate(fd, 3)
        os.write(fd, b"two")
    assert_holds(server.root / "g", b"onetwo")
    assert os.listdir(server.root) == ["g"]


@whole_file_servers
def test_a_stored_file_can_be_emptied_and_written_again(bed, kind, arguments):
    server = bed.server(kind, **arguments)
    m = bed.mount(bed.remote(server))
    with opened(m / "f", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"secret")
        os.fsync(fd)
        os.ftruncate(fd, 0)
        assert_holds(server.root / "f", b"")
        os.pwrite(fd, b"older", 0)
        os.fsync(fd)
        os.ftruncate(fd, 0)
        os.pwrite(fd, b"new", 0)
    assert_holds(server.root / "f", b"new")


def test_a_truncation_that_rclone_ignores_is_an_error(bed):
    m = bed.mount(bed.remote(bed.server(Rclone)))
    with opened(m / "f", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"secret")
        assert error_of(os.ftruncate, fd, 2) == errno.ENOTSUP
    assert_holds(m / "f", b"secret")


def test_rclones_crash_fails_the_close_and_leaves_what_was_synced(bed):
    server = bed.server(Rclone)
    m = bed.mount(bed.remote(server), timeout=3)
    fd = os.open(m / "f", os.O_RDWR | os.O_CREAT)
    os.write(fd, b"one")
    os.fsync(fd)
    os.write(fd, b"two")
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    assert os.pread(fd, 10, 0) == b"onetwo"  # so the server has taken the writes
    server.stop()
    assert error_of(os.close, fd) in (errno.ETIMEDOUT, errno.EHOSTDOWN)
    assert_holds(server.root / "f", b"one")


def test_a_file_that_hidden_stores_makes_anew_keeps_its_mode(bed):
    server = bed.server(Proftpd, config="HiddenStores on")
    m = bed.mount(bed.remote(server))
    with opened(m / "f", os.O_WRONLY | os.O_CREAT, 0o600) as fd:
        os.write(fd, b"one")
        os.fsync(fd)
        os.write(fd, b"two")
    assert (server.root / "f").stat().st_mode & 0o777 == 0o600
    (m / "f").write_bytes(b"three")
    assert (server.root / "f").stat().st_mode & 0o777 == 0o600


def test_a_close_leaves_its_remote_to_a_write_that_waits(bed):
    server = bed.server(Proftpd)
    m = bed.mount(bed.remote(server), cache_size="1M", timeout=60)
    relay = m.source.relay
    creating = os.O_WRONLY | os.O_CREAT
    with opened(m / "f", creating) as fd, opened(m / "big", creating) as big:
        os.write(fd, b"one")
        wait_until(lambda: (server.root / "f").stat().st_size == 3, "the first write")
        relay.stall()
        # The close waits for the server, and the write for the large file to make room.
        steps = [(os.close, os.dup(fd)), (write_all, big, bytes(40 * MIB)), (os.write, fd, b"two")]
        calls = []
        for call in steps:
            calls.append(in_background(*call))
            time.sleep(1)
        relay.shape(Link(0.02, 2e6))
        relay.heal()
        calls[0].result()
        relay.shape(Link())
        for call in calls:
            call.result()
    assert_holds(server.root / "f", b"onetwo")


@whole_file_servers
def test_a_server_that_writes_only_whole_files_loses_none(bed, kind, arguments):
    server = bed.server(kind, **arguments)
    data = put(server.root / "f", 1000)
    m = bed.mount(bed.remote(server))
    assert error_of(os.open, m / "f", os.O_WRONLY | os.O_APPEND) == errno.ENOTSUP
    assert error_of(os.open, m / "f", os.O_RDWR) == errno.ENOTSUP
    (m / "tmp").write_bytes(b"whole")
    (m / "tmp").rename(m / "new")
    (m / "new").write_bytes(b"again")
    m.unmount()
    assert sorted(os.listdir(server.root)) == ["f", "new"]
    assert_all_hold(server.root, {"f": data, "new": b"again"})


def test_rclone_refuses_a_hard_link_openly(bed):
    server = bed.server(Rclone)
    put(server.root / "f", 10)
    m = bed.mount(bed.remote(server))
    assert error_of(os.link, m / "f", m / "twin") == errno.EPERM


def test_a_server_that_allows_one_login_gets_one(bed):
    server = bed.server(Proftpd, config="MaxClientsPerUser 1")
    files = put_many(server.root, 30, 5000)
    m = bed.mount(bed.remote(server))
    wait_until(lambda: "refused" in server.log.read_text(), "the second login to be refused")
    assert_all_hold(m.path, files)
    assert m.status()["connections"] == 1
    assert "warning" not in m.log()


def test_a_server_with_few_descriptors_gets_few_open_files(bed, server, root, mount):
    server.set_subsystem(["prlimit", "--nofile=10", *server.sftp_server])
    files = put_many(root, 40, 5000)
    m = mount()
    descriptors = [os.open(m / f"new{i}", os.O_WRONLY | os.O_CREAT) for i in range(12)]
    try:
        assert_all_hold(m.path, files)
        for fd in 2 * descriptors:
            os.write(fd, b"twice")
    finally:
        for fd in descriptors:
            os.close(fd)
    assert_all_hold(root, {f"new{i}": b"twicetwice" for i in range(12)})


def test_an_upload_that_fills_a_window_takes_more_connections(root, relay, mount):
    m = mount(cache_size="1M")
    wait_until(lambda: m.status()["connections"] == 2, "the bulk connection")
    relay.shape(Link(0.5, 0))  # so long that the window is the limit even on a starved processor
    block = noise(4 * MIB)
    blocks = wide_blocks = 0
    with (m / "f").open("wb", buffering=0) as file:
        while wide_blocks < 6:
            assert blocks < 60, "no connection was added"
            file.write(block[blocks:] + block[:blocks])
            blocks += 1
            wide_blocks += m.status()["connections"] > 2
    assert_holds(root / "f", b"".join(block[i:] + block[:i] for i in range(blocks)))


def test_a_denied_rename_never_moves_its_target_aside(root, tap, mount):
    put(root / "source", b"source")
    put(root / "target", b"target")
    m = mount()
    tap.rule("fail", 3, names=["posix-rename", "rename"], path="source")
    assert error_of(os.rename, m / "source", m / "target") == errno.EACCES
    assert not tap.requests("rename", "posix-rename", path="target")
    assert_all_hold(root, {"source": b"source", "target": b"target"})
