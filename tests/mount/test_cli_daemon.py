"""How the process starts and ends."""

import contextlib
import json
import os
import select
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from rig import program, wait_until
from rig.process import PATIENCE, descendants


@contextlib.contextmanager
def ending(pid):
    """Waits, after the block, until that process has ended."""
    with open(os.pidfd_open(pid)) as handle:
        yield
        assert select.select([handle], [], [], PATIENCE)[0], "it did not end"


@contextlib.contextmanager
def in_background(m, *command):
    """run() returns only once the daemon has let go of the command's output."""
    result = m.run(*(command or m.command()))
    assert m.mounted and result.stdout + result.stderr == ""
    status = m.status()
    with ending(status["pid"]):
        try:
            yield status
        finally:
            m.run("fusermount3", "-uq", m.path, check=False)


@pytest.fixture
def source(bed):
    folder = bed.folder / "source"
    folder.mkdir()
    (folder / "f").write_text("text")
    return folder


@pytest.mark.parametrize("transport", ["libssh2", "ssh"])
def test_the_command_returns_once_it_has_mounted(mount, root, transport):
    (root / "f").write_text("text")
    m = mount(start=False, transport=transport)
    with in_background(m) as status:
        assert (m / "f").read_text() == "text"
        assert os.getsid(status["pid"]) == status["pid"]
        assert os.readlink(f"/proc/{status['pid']}/cwd") == "/"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_unmounts(bed, source, number):
    m = bed.mount(source)
    os.kill(m.pid, number)
    assert m.daemon.process.wait(PATIENCE) == 0
    assert not m.mounted

    with in_background(m) as status:
        with ending(status["pid"]):
            os.kill(status["pid"], number)
        assert not m.mounted


def test_killing_the_command_during_the_login_leaves_nothing(mount, tap):
    tap.rule("hold")
    m = mount(start=False, timeout=100)
    with subprocess.Popen(m.command(), env=m.env, stdin=subprocess.DEVNULL) as command:
        wait_until(tap.acted)
        with ending(descendants(command.pid)[0]):
            command.kill()
    assert not m.mounted


def test_a_sparse_start(bed, source):
    """As from fstab or a unit: no HOME, closed streams, few descriptors."""
    m = bed.mount(source, start=False)
    script = 'ulimit -Sn 64; unset HOME XDG_CONFIG_HOME XDG_CACHE_HOME; exec "$@" <&- >&-'
    with in_background(m, "sh", "-c", script, "sh", *m.command(), "-oconfig=/dev/null") as status:
        assert (m / "f").read_text() == "text"
        limits = Path(f"/proc/{status['pid']}/limits").read_text()
        soft, hard = limits.split("Max open files")[1].split()[:2]
        assert soft == hard
        for number in signal.SIGPIPE, signal.SIGXFSZ:
            os.kill(status["pid"], number)
        assert m.status()["pid"] == status["pid"]


def test_relative_paths_outlast_the_working_directory(bed, source):
    m = bed.mount(source, start=False)
    command = [program("landlordfs"), "../source", "mnt", "-o", "cache_dir=kept,trace=t.csv"]
    with in_background(m, "env", "-C", m.folder, *command) as status:
        assert (m / "f").read_text() == "text"
        assert (status["remote"], status["cache_dir"]) == (str(source), str(m.folder / "kept"))
    assert len((m.folder / "t.csv").read_text().splitlines()) == 2


def test_each_remote_has_one_default_cache_folder(bed, remote, root):
    (root / "sub").mkdir()
    m = bed.mount(remote.source, flags=["-F", remote.ssh_config], start=False, cache_dir=None)
    folders = []
    for m.source in remote.source, f"guest@alias:{root}//./", f"{remote.source}/sub":
        m.remount()
        folders.append(Path(m.status()["cache_dir"]))
    assert folders[0] == folders[1] != folders[2]
    assert folders[0].parent == m.home / ".cache/landlordfs"


def test_writeback_moves_the_default_cache_away_from_cleaners_for_good(bed, source):
    os.utime(source / "f", (1e9, 1e9))
    m = bed.mount(source, cache_dir=None)
    m.ctl("pin", m / "f")
    old = Path(m.status()["cache_dir"])
    second = bed.mount(source, start=False, cache_dir=None, writeback=True, env=m.env)
    assert "in use by another mount" in second.run(*second.command(), check=False).stderr
    for writeback in True, None:
        m.remount(writeback=writeback)
        status = m.status()
        assert status["cache_dir"] == str(m.home / ".local/state/landlordfs" / old.name)
        assert (status["writeback"], status["cache_pinned"]) == (bool(writeback), 4096)
        assert not old.exists()


def test_a_cache_that_cannot_be_moved_is_left_with_a_notice(bed, source):
    other_disk = bed.stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm"))
    if os.stat(other_disk).st_dev == bed.folder.stat().st_dev:
        pytest.skip("needs two disks")
    m = bed.mount(source, cache_dir=None, env={"XDG_CACHE_HOME": other_disk})
    old = Path(m.status()["cache_dir"])
    m.remount(writeback=True)
    assert Path(m.status()["cache_dir"]).is_relative_to(m.home / ".local/state")
    assert old.exists() and f"{old} cannot be moved" in m.log()


def test_a_local_folder_can_be_mounted_over_itself(bed):
    m = bed.mount("", start=False)
    (m / "f").write_text("text")
    m.source = m.path
    m.start()
    assert (m / "f").read_text() == "text"
    assert m.status()["misses"] == 1


def test_a_mount_point_that_is_taken_or_dead_says_what_to_do(bed, source):
    m = bed.mount(source, start=False)
    with in_background(m) as status:
        assert "already mounted" in m.run(*m.command(), check=False).stderr
        with ending(status["pid"]):
            os.kill(status["pid"], signal.SIGKILL)
        for result in m.run(*m.command(), check=False), m.ctl("status", m.path, check=False):
            assert result.returncode == 1 and "fusermount3 -u" in result.stderr


@pytest.mark.skipif(os.getuid() != 0, reason="mount.fuse3 is for root")
@pytest.mark.parametrize("privileges", ["", ",drop_privileges"])
def test_a_line_of_fstab(bed, remote, root, privileges):
    (root / "f").write_text("text")
    m = bed.mount(remote, start=False)
    options = (
        "rw,noauto,user,_netdev,nofail,x-systemd.automount,allow_other,default_permissions,"
        f"reconnect,idmap=user,identityfile={remote.server.client_key},ServerAliveInterval=15,"
        f"nosuid,nodev,ssh_config={remote.ssh_config},cache_dir={m.cache}{privileges}"
    )
    if privileges:
        # mount.fuse3 then mounts by itself, and does not pass the source on to the kernel.
        options += f",fsname={remote.source}"
    remote.configure(IdentityFile=None)
    path = f"PATH={program('landlordfs').parent}:{m.env['PATH']}"
    helper = ["mount.fuse3", remote.source, m.path, "-t", "fuse.landlordfs", "-o", options]
    with in_background(m, "env", path, *helper) as status:
        assert status["mountpoint"] == str(m)
        assert (m / "f").read_text() == "text"
        shown = json.loads(m.run("findmnt", "--json", "--mountpoint", m.path).stdout)
        assert shown["filesystems"][0]["source"] == remote.source
        assert shown["filesystems"][0]["fstype"] == "fuse.landlordfs"
