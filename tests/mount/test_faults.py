"""A link that drops, goes silent or is gone: nothing hangs, and nothing is done twice."""

import errno
import os
import signal
import subprocess
import sys
import time

import pytest

from kit import (
    DAY,
    KIB,
    MIB,
    NOREPLACE,
    PAGE,
    assert_all_hold,
    assert_holds,
    assert_same,
    error_of,
    forget_pages,
    go_offline,
    in_background,
    listing,
    noise,
    opened,
    put,
    put_many,
    renameat2,
    settle,
    snapshot,
)
from rig import MountError, make_key, wait_until
from rig.server import public_key

OUTAGE = (errno.ETIMEDOUT, errno.EHOSTDOWN, errno.EIO)


def works(path, data):
    return error_of(path.read_bytes) == 0 and path.read_bytes() == data


def test_a_silent_link_fails_once_slowly_then_at_once_and_heals(root, relay, mount):
    files = put_many(root, 3, 10 * KIB)
    timeout = 2
    m = mount(timeout=timeout, prefetch="off", cache_timeout=0.1)
    assert_holds(m / "f000", files["f000"])
    relay.stall()
    start = time.monotonic()
    assert error_of((m / "f001").read_bytes) in OUTAGE
    assert time.monotonic() - start > timeout / 2

    status = m.status()
    assert (status["connected"], status["link"]) == (False, "down") and status["last_error"]
    start = time.monotonic()
    for _ in range(10):
        assert error_of((m / "f002").read_bytes) in OUTAGE
        assert error_of((m / "new").write_bytes, b"") in OUTAGE
        assert_holds(m / "f000", files["f000"])
    assert time.monotonic() - start < timeout * 5, "each of the thirty waited"

    relay.heal()
    wait_until(lambda: m.status()["connected"])
    assert_all_hold(m.path, files)
    assert not (root / "new").exists()


def test_requests_wait_while_connections_are_refused_for_less_than_the_timeout(root, relay, mount):
    data = put(root / "f", 10 * KIB)
    m = mount(timeout=100, prefetch="off")
    relay.refuse()
    relay.cut()
    reader = in_background((m / "f").read_bytes)
    wait_until(lambda: m.status()["link"] == "connecting")
    assert not reader.done()
    relay.heal()
    assert_same(reader.result(), data)


def test_a_stuck_session_on_a_live_link_ends_its_wait(root, tap, mount):
    put(root / "stuck", 10 * KIB)
    data = put(root / "fine", 10 * KIB)
    m = mount(timeout=1, prefetch="off")
    tap.rule("hold", names=["open"], path="stuck")
    assert error_of((m / "stuck").read_bytes) in OUTAGE
    wait_until(lambda: works(m / "fine", data))
    tap.heal()  # or the abandoned session would outlive its server


# The kernel closes its file for it as it dies, and that must not wait either.
SYNCER = """if True:
    import os, signal
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    fd = os.open("new", os.O_WRONLY | os.O_CREAT)
    os.write(fd, b"data")
    os.fsync(fd)
"""
WAITS = {
    "lstat": ["stat", "unknown"],
    "opendir": ["ls", "folder"],
    "open": ["cat", "small"],
    "read": ["cat", "large"],
    "write": ["cp", "../source", "new"],
    "mkdir": ["mkdir", "new"],
    "fsync": [sys.executable, "-ISc", SYNCER],
}


def test_ctrl_c_ends_a_program_that_waits(bed, root, tap, mount):
    put(root / "small", 10)
    put(root / "large", 8 * MIB)
    (root / "folder").mkdir()
    m = mount(timeout=100, prefetch="off", cache_timeout=600)
    put(m.folder / "source", 100 * KIB)
    for request, command in WAITS.items():
        before = tap.acted()
        tap.rule("hold", names=[request])
        program = subprocess.Popen(["env", "--default-signal", *command], cwd=m)
        bed.stack.callback(tap.heal)
        wait_until(lambda: tap.acted() > before, f"{command} to wait")
        program.send_signal(signal.SIGINT)
        wait_until(lambda: program.poll() is not None, f"{command} to end", timeout=20)
        assert program.returncode == -signal.SIGINT
        tap.heal()
        settle(m)
        wait_until(lambda: (m / "new").exists() == (root / "new").exists(), timeout=10)
        m.run("rm", "-rf", m / "new")
    assert snapshot(m) == snapshot(root)


def test_a_handled_signal_does_not_fail_a_change_that_is_sent(root, tap, mount):
    m = mount(timeout=100)
    script = """if True:
        import os, signal, sys
        signal.signal(signal.SIGUSR1, lambda *_: None)
        os.mkdir(sys.argv[1])
    """
    tap.rule("hold", names=["mkdir"])
    with subprocess.Popen([sys.executable, "-ISc", script, m / "d"]) as program:
        wait_until(tap.acted)
        for _ in range(5):
            program.send_signal(signal.SIGUSR1)
            m.status()
        tap.heal()
    assert program.returncode == 0 and (root / "d").is_dir()


@pytest.mark.parametrize("ending", ["unmount", "signal"])
def test_a_mount_ends_while_its_link_is_silent(root, relay, mount, ending):
    put(root / "f", 10)
    m = mount(timeout=100)
    if ending == "unmount":
        (m / "f").stat()
        relay.stall()
    else:
        relay.stall()
        before = m.status()["server_requests"]
        reader = in_background((m / "f").read_bytes)
        wait_until(lambda: m.status()["server_requests"] > before)
        os.kill(m.pid, signal.SIGTERM)
        assert reader.exception(timeout=30)
        wait_until(lambda: not m.mounted)
    m.unmount()


@pytest.mark.parametrize("budget", ["64M", "1M"], ids=["fetched", "streamed"])
def test_a_large_read_goes_on_after_a_drop(root, relay, mount, budget):
    data = put(root / "f", 32 * MIB)
    m = mount(cache_size=budget)
    relay.cut_after(down=24 * MIB)
    assert_holds(m / "f", data)
    counters = relay.counters()
    assert counters.cuts == 1 and counters.bytes_down < 48 * MIB


@pytest.mark.parametrize("mode", ["wb", "ab"], ids=["write", "append"])
def test_a_large_write_goes_on_after_a_drop(root, relay, mount, mode):
    data = noise(32 * MIB)
    m = mount()
    relay.cut_after(up=24 * MIB)
    with (m / "f").open(mode) as file:
        file.write(data)
    assert_holds(root / "f", data)
    counters = relay.counters()
    assert counters.cuts == 1 and counters.bytes_up < 48 * MIB
    forget_pages(m / "f")
    assert_holds(m / "f", data)


def test_open_files_are_reopened_under_their_new_names(server, root, mount):
    data = put(root / "d/read", 8 * MIB)
    m = mount(cache_size="64K")
    flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_TRUNC
    with opened(m / "d/read") as reader, opened(m / "d/written", flags) as writer:
        os.read(reader, 1)
        os.write(writer, b"before ")
        os.fsync(writer)
        (m / "d").rename(m / "e")
        server.stop()
        server.start()
        os.write(writer, b"after")
        assert_same(os.pread(reader, PAGE, 7 * MIB), data[7 * MIB :][:PAGE])
    assert_holds(root / "e/written", b"before after")
    assert os.listdir(root) == ["e"]


def test_a_file_replaced_during_a_drop_is_neither_mixed_nor_overwritten(root, relay, mount):
    put(root / "read", 32 * MIB)
    m = mount(cache_size="64K", timeout=100, cache_timeout=600)
    writer = os.open(m / "written", os.O_WRONLY | os.O_CREAT)
    with opened(m / "read") as reader:
        os.read(reader, 1)
        os.write(writer, b"ours")
        os.fsync(writer)
        relay.refuse()
        relay.cut()
        for name, size in [("read", 32 * MIB), ("written", 100)]:
            theirs = put(root / "next", noise(size, "theirs"), age=DAY / 2)
            (root / "next").rename(root / name)
        relay.heal()
        assert error_of(os.pread, reader, PAGE, 31 * MIB) == errno.ESTALE
    assert errno.ESTALE in (error_of(os.write, writer, b"more"), error_of(os.close, writer))
    assert_holds(root / "written", theirs)


def test_writes_that_an_outage_swallows_are_reported_and_never_served(root, relay, mount):
    data = put(root / "f", 10 * PAGE)
    m = mount(timeout=1, cache_timeout=600)
    assert_holds(m / "f", data)
    fd = os.open(m / "f", os.O_RDWR)
    relay.refuse()
    relay.cut()
    error_of(os.write, fd, b"x" * PAGE)
    assert error_of(os.close, fd) in OUTAGE
    assert error_of((m / "f").read_bytes) in OUTAGE or works(m / "f", data)
    relay.heal()
    wait_until(lambda: m.status()["connected"])
    for top in (root, m):
        assert_holds(top / "f", data)


def append_line(top):
    with (top / "f").open("ab") as file:
        file.write(b"line\n")


RENAMES = ["rename", "posix-rename"]
CHANGES = [
    (["write"], append_line),
    (["open"], lambda top: os.close(os.open(top / "new", os.O_WRONLY | os.O_CREAT | os.O_EXCL))),
    (["mkdir"], lambda top: os.mkdir(top / "d")),
    (RENAMES, lambda top: os.rename(top / "f", top / "new")),
    (RENAMES, lambda top: renameat2(top / "d", top / "e", NOREPLACE)),
    (["hardlink"], lambda top: os.link(top / "new", top / "link")),
    (["symlink"], lambda top: os.symlink("new", top / "symlink")),
    (["remove"], lambda top: os.unlink(top / "new")),
    (["rmdir"], lambda top: os.rmdir(top / "e")),
]


@pytest.mark.parametrize("cut", ["cut-before", "cut-after"])
def test_a_change_whose_request_or_reply_is_lost_happens_once(bed, root, tap, mount, cut):
    model = bed.new_folder("model")
    for top in (model, root):
        put(top / "f", b"first\n")
    m = mount(timeout=100, prefetch="off")
    for count, (requests, change) in enumerate(CHANGES, 1):
        tap.rule(cut, names=requests, times=1)
        change(m.path)
        change(model)
        assert tap.acted() == count
        assert snapshot(root) == snapshot(model), requests
    assert snapshot(m) == snapshot(model)


def test_a_refusal_whose_reply_is_lost_is_not_reported_as_success(root, tap, mount):
    m = mount(timeout=100, cache_timeout=600, prefetch="off")
    for request, name, change in [
        ("open", "lock", lambda path: os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)),
        ("mkdir", "folder", os.mkdir),
    ]:
        assert not (m / name).exists()
        put(root / name, b"somebody else's")
        tap.rule("cut-after", names=[request], times=1)
        assert error_of(change, m / name) == errno.EEXIST
        assert_holds(root / name, b"somebody else's")
    assert tap.acted() == 2


@pytest.mark.parametrize("when", ["later", "refused-at-mount", "silent-at-mount"])
def test_listings_and_copies_are_served_offline(root, relay, mount, when):
    listed = put_many(root / "listed", 4, 10 * KIB)
    (root / "listed/link").symlink_to("f000")
    deep = put(root / "only/looked/up", 3 * MIB)
    put(root / "only/unseen", 10)
    m = mount(timeout=1, cache_timeout=0.1, prefetch="off")
    names = sorted(os.listdir(m / "listed"))
    kept = {"listed/f000": listed["f000"], "listed/link": listed["f000"], "only/looked/up": deep}
    assert_all_hold(m.path, kept)
    if when == "later":
        go_offline(m, relay)
    else:
        m.unmount()
        relay.refuse() if when == "refused-at-mount" else relay.stall()
        m.start()

    assert sorted(os.listdir(m / "listed")) == names
    assert_all_hold(m.path, kept)
    assert (m / "listed/f001").stat().st_size == 10 * KIB
    assert error_of((m / "listed/f001").read_bytes) in OUTAGE
    assert error_of(os.stat, m / "only/unseen") in OUTAGE
    assert error_of(os.stat, m / "listed/absent") == errno.ENOENT
    assert error_of(os.unlink, m / "listed/f000") in OUTAGE
    assert {name for name, row in listing(m, "listed").items() if row["offline"]} == {
        "f000",
        "link",
    }
    assert not m.status()["connected"]

    relay.heal()
    wait_until(lambda: m.status()["connected"])
    assert snapshot(m) == snapshot(root)


def test_what_was_written_is_served_offline(relay, mount):
    m = mount(timeout=1)
    (m / "d").mkdir()
    for name in ["d/kept", "d/deleted"]:
        (m / name).write_bytes(b"data")
    (m / "d/deleted").unlink()
    (m / "d").rename(m / "e")
    m.unmount()
    relay.refuse()
    m.start()
    assert snapshot(m / "e") == snapshot(m.source.root / "e")


def test_an_unreachable_server_with_an_empty_cache_is_an_error(relay, mount):
    relay.refuse()
    with pytest.raises(MountError, match="status 1:"):
        mount(timeout=1)


def test_a_refused_login_or_a_changed_host_key_is_not_offline(bed, server, remote, root, mount):
    data = put(root / "f", 10)
    m = mount()
    assert_holds(m / "f", data)
    m.unmount()
    server.authorized_keys.write_text("")
    with pytest.raises(MountError, match="status 1:"):
        m.start()
    other = public_key(make_key(bed.folder / "other"))
    remote.known_hosts.write_text(f"[127.0.0.1]:{remote.port} {other}\n")
    with pytest.raises(MountError, match="host key"):
        m.start()


def test_a_key_that_is_no_longer_accepted_draws_no_stream_of_logins(server, root, relay, mount):
    put(root / "f", 10)
    m = mount(timeout=1, prefetch="off")
    server.authorized_keys.write_text("")
    before = relay.counters().accepted
    relay.cut()
    # Absence takes time to show. This is longer than the longest pause between ordinary tries.
    end = time.monotonic() + 7
    while time.monotonic() < end:
        assert error_of((m / "f").read_bytes) not in (0, errno.ENOENT)
        time.sleep(0.05)
    assert relay.counters().accepted - before <= 4
    status = m.status()
    assert (status["connected"], status["link"]) == (False, "refused")
    assert any(word in status["last_error"] for word in ("login", "log in", "key"))
