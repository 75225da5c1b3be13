"""The rig must itself be right, or the tests that stand on it prove nothing."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rig import Link, MountError, Relay, Tap, wait_until
from rig.tools import TOP


def sftp(remote, *commands):
    return subprocess.run(
        ["sftp", "-F", remote.ssh_config, "-b", "-", remote.source],
        input="\n".join(commands),
        capture_output=True,
        text=True,
    )


@pytest.fixture
def wire(bed):
    """A relay, and a function that gives both ends of a new connection through it."""
    listener = bed.stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    relay = bed.stack.enter_context(Relay(listener.getsockname()[1]))

    def connect():
        near = bed.stack.enter_context(socket.create_connection(("127.0.0.1", relay.port)))
        return near, bed.stack.enter_context(listener.accept()[0])

    return relay, connect


def receive_all(end):
    return end.makefile("rb").read()


def test_delay_holds_in_both_directions(wire):
    relay, connect = wire
    near, far = connect()
    relay.shape(Link(round_trip=0.1))
    start = time.monotonic()
    near.send(b"?")
    far.send(far.recv(1))
    assert near.recv(1) == b"?"
    assert time.monotonic() - start >= 0.1


def test_connections_share_the_rate_and_keep_their_bytes(wire):
    relay, connect = wire
    relay.shape(Link(0.01, rate=10e6))
    pairs = [connect() for _ in range(3)]
    contents = [os.urandom(1_000_000) for _ in pairs]
    start = time.monotonic()
    with ThreadPoolExecutor() as pool:
        received = pool.map(receive_all, [near for near, _ in pairs])
        for (_, far), content in zip(pairs, contents):
            far.sendall(content)
            far.close()
        assert list(received) == contents
    assert time.monotonic() - start >= 0.3
    assert (relay.counters().bytes_up, relay.counters().bytes_down) == (0, 3_000_000)


def test_a_stall_loses_nothing(wire):
    relay, connect = wire
    near, far = connect()
    relay.stall()
    near.send(b"late")
    far.settimeout(0.1)
    with pytest.raises(TimeoutError):
        far.recv(4)
    relay.heal()
    far.settimeout(None)
    assert far.recv(4) == b"late"


def test_cut_after_so_many_bytes_and_only_once(wire):
    relay, connect = wire
    near, far = connect()
    relay.cut_after(up=1000)
    near.send(bytes(5000))
    wait_until(lambda: relay.counters().cuts == 1)
    assert relay.counters().bytes_up == 1000
    with pytest.raises(ConnectionResetError):
        near.recv(1)

    near, far = connect()
    near.send(bytes(5000))
    near.close()
    assert len(receive_all(far)) == 5000


def test_refusal_and_healing(wire):
    relay, connect = wire
    relay.refuse()
    with pytest.raises(ConnectionRefusedError):
        connect()
    relay.heal()
    connect()
    assert relay.counters().accepted == 1


def test_the_server_comes_back_on_its_port(server, remote):
    assert sftp(remote, "mkdir a").returncode == 0
    server.stop()
    assert sftp(remote, "mkdir b").returncode != 0
    server.start()
    assert sftp(remote, "mkdir c").returncode == 0
    assert sorted(os.listdir(server.root)) == ["a", "c"]


def test_a_restricted_server_obeys_modes(bed):
    remote = bed.remote(bed.server(restricted=True))
    (remote.root / "locked").mkdir(mode=0o555)
    assert "Permission denied" in sftp(remote, "mkdir locked/new").stderr


def test_the_tap_names_requests_and_their_files(root, remote, tap, tmp_path):
    (root / "file").write_text("content")
    assert sftp(remote, f"get file {tmp_path}").returncode == 0
    assert (tmp_path / "file").read_text() == "content"
    assert tap.count("open", "close", path="file") == 2
    assert tap.requests("read")[0].offset == 0
    tap.clear()
    assert tap.count() == 0


@pytest.mark.parametrize(
    "action, made", [("fail", ["a"]), ("cut-before", ["a"]), ("cut-after", ["a", "b"])]
)
def test_the_tap_disturbs_the_chosen_request(server, remote, action, made):
    tap = Tap(server)
    tap.rule(action, 4, names=["mkdir"], skip=1, times=1)
    assert sftp(remote, "mkdir a", "mkdir b").returncode != 0
    assert sorted(os.listdir(server.root)) == made
    assert sftp(remote, "mkdir c").returncode == 0
    assert tap.acted() == 1


def test_a_daemon_that_dies_is_noticed(mount):
    m = mount()
    os.kill(m.pid, signal.SIGKILL)
    with pytest.raises(MountError, match="status -9"):
        m.unmount()
    assert not m.mounted


def test_a_sanitizer_report_is_noticed(mount):
    m = mount()
    (m.folder / "sanitizer.1").write_text("WARNING: ThreadSanitizer: data race")
    with pytest.raises(MountError, match="data race"):
        m.unmount()


def test_the_deadline_ends_a_test_that_hangs_in_a_mount(bed):
    (bed.folder / "conftest.py").write_text(Path(__file__).with_name("conftest.py").read_text())
    (bed.folder / "test_hang.py").write_text(
        "import os, signal, pytest\n"
        "@pytest.mark.deadline(3)\n"
        "def test_hang(bed):\n"
        "    (bed.folder / 'files').mkdir()\n"
        "    m = bed.mount(bed.folder / 'files')\n"
        "    os.kill(m.pid, signal.SIGSTOP)\n"
        "    os.waitpid(m.pid, os.WUNTRACED)\n"
        "    os.listdir(m)\n"
    )
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", bed.folder / "test_hang.py"],
        env=os.environ | {"PYTHONPATH": str(TOP / "tests"), "TMPDIR": str(bed.folder)},
        capture_output=True,
        text=True,
    )
    assert "passed its deadline" in result.stdout
    assert not list(bed.folder.glob("landlordfs-*"))


def test_a_server_does_not_keep_other_mounts_alive(bed, mount):
    m = mount()
    bed.server()
    m.unmount()
    assert not m.mounted
