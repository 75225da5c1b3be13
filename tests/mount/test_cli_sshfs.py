"""The options that come from sshfs and FUSE mount, and do their jobs."""

import errno
import os
import pwd
import re
import signal
import socket
import stat
import subprocess
import threading
from pathlib import Path

import pytest

from rig import program, wait_until
from rig.process import PATIENCE, descendants


def kernel_options(m):
    lines = [line.split() for line in Path("/proc/self/mounts").read_text().splitlines()]
    (fields,) = [fields for fields in lines if fields[1] == str(m.path)]
    return {f"source={fields[0]}", f"type={fields[2]}", *fields[3].split(",")}


def errno_of(call, *arguments):
    with pytest.raises(OSError) as failure:
        call(*arguments)
    return failure.value.errno


@pytest.fixture(autouse=True)
def file(root):
    (root / "f").write_text("text")
    (root / "f").chmod(0o755)
    os.utime(root / "f", (1e9, 1e9))


def test_all_needless_options_at_once(mount):
    text = subprocess.check_output([program("landlordfs"), "--help"], text=True)
    terms = re.findall(r"^  (\S.*?)(?:  |$)", text.split("needless here")[1], re.M)
    options = [re.sub("=.*", "=1", each) for each in re.findall(r"[^\s,]+", " ".join(terms))]
    assert {"reconnect", "kernel_cache", "max_read=1", "_netdev"} <= set(options)
    m = mount(flags=["-s", "-n", "-o", ",".join(options)])
    assert (m / "f").read_text() == "text"
    assert "type=fuse.landlordfs" in kernel_options(m)
    assert m.log() == ""


def test_options_of_the_kernel(mount):
    m = mount(flags=["-o", r"ro,noexec,noatime,sync,dirsync,default_permissions,fsname=a\,b"])
    wanted = {"ro", "noexec", "noatime", "sync", "dirsync", "default_permissions", "source=a,b"}
    assert wanted <= kernel_options(m)
    assert errno_of((m / "g").touch) == errno.EROFS
    assert not os.access(m / "f", os.X_OK)


def test_what_is_not_granted_is_said(mount):
    m = mount(flags=["-1", "-o", "suid,dev,uidfile=/dev/null"])
    assert {"nosuid", "nodev"} <= kernel_options(m)
    m.unmount()
    for words in "suid and dev are not granted", "using protocol 2", "without idmap=file":
        assert words in m.log()


@pytest.mark.skipif(os.getuid() != 0, reason="needs user_allow_other in /etc/fuse.conf")
def test_allow_other_alone_draws_a_warning(mount):
    m = mount(allow_other=True, default_permissions=True)
    assert "allow_other" in kernel_options(m)
    m.unmount()
    assert m.log() == ""
    m.remount(default_permissions=None)
    m.remount(allow_other=None, allow_root=True)
    assert "allow_other" in kernel_options(m)
    assert m.log().count("add default_permissions") == 1


@pytest.mark.skipif(os.getuid() != 0, reason="fusermount3 may not look into a user's mount")
def test_auto_unmount(bed, root):
    m = bed.mount(root, start=False, auto_unmount=True)
    with subprocess.Popen([*m.command(), "-f"], env=m.env, stdin=subprocess.DEVNULL) as daemon:
        try:
            wait_until(lambda: m.mounted)
            assert (m / "f").read_text() == "text"
            # fusermount3 looks at the mount only once, and must not do so before it is quite dead.
            (watcher,) = descendants(daemon.pid)
            os.kill(watcher, signal.SIGSTOP)
        finally:
            daemon.kill()
    os.kill(watcher, signal.SIGCONT)
    wait_until(lambda: not m.mounted)


def test_owners_and_modes(bed, mount):
    m = mount(uid="nobody", gid=4321, umask="027")
    shown = (m / "f").stat()
    assert (shown.st_uid, shown.st_gid) == (pwd.getpwnam("nobody").pw_uid, 4321)
    assert stat.S_IMODE(shown.st_mode) == 0o750

    ids = bed.folder / "ids"
    ids.write_text(f"nobody:{os.getuid()}\n")
    ids.chmod(0o600)
    shown = (mount(idmap="file", uidfile=ids, nomap="ignore") / "f").stat()
    assert (shown.st_uid, shown.st_gid) == (pwd.getpwnam("nobody").pw_uid, os.getgid())


def test_links(mount, root):
    (root / "link").symlink_to(root / "f")
    m = mount(disable_hardlink=True)
    assert errno_of(os.readlink, m / "link") == errno.EPERM
    assert errno_of(os.link, m / "f", m / "g") == errno.EPERM
    assert os.readlink(mount(no_contain_symlinks=True) / "link") == str(root / "f")
    assert os.readlink(mount(transform_symlinks=True) / "link") == "f"
    assert stat.S_ISREG((mount(follow_symlinks=True) / "link").lstat().st_mode)


def test_writeback_saves_through_a_followed_link(mount, root):
    (root / "link").symlink_to("f")
    m = mount(follow_symlinks=True, writeback=True)
    (m / "link").write_text("saved")
    m.ctl("sync", m)
    assert (root / "link").is_symlink() and (root / "f").read_text() == "saved"


def test_cache_no_shows_a_change_at_once(mount, root):
    fresh, trusting = mount(cache="no"), mount(dcache_timeout=600)
    assert (fresh / "f").read_text() == (trusting / "f").read_text() == "text"
    (root / "f").write_text("longer")
    assert (fresh / "f").read_text() == "longer"
    assert (trusting / "f").read_text() == "text"


def test_direct_io_keeps_no_pages(mount):
    def resident(m):
        with open(m / "f") as file:
            assert file.read() == "text"
            return int(m.run("fincore", "-n", "-o", "PAGES", m / "f", check=False).stdout or 0)

    assert (resident(mount()), resident(mount(direct_io=True))) == (1, 0)


def test_sshfs_sync_makes_a_write_wait(tap, mount):
    m = mount(sshfs_sync=True)
    tap.rule("fail", 3, names=["write"])
    descriptor = os.open(m / "new", os.O_WRONLY | os.O_CREAT)
    try:
        assert errno_of(os.write, descriptor, b"x") == errno.EACCES
    finally:
        try:
            os.close(descriptor)
        except PermissionError:
            pass


def test_a_workaround_reaches_the_server(tap, mount):
    m = mount(workaround="rename:fstat")
    assert (m / "f").read_text() == "text"
    assert tap.count("read") > 0 and tap.count("fstat") == 0


def test_delay_connect_and_max_conns(mount, server, root):
    (root / "large").write_bytes(bytes(8 << 20))
    m = mount(delay_connect=True, max_conns=1)
    assert not m.status()["connections"] and server.logins() == 0
    assert len((m / "large").read_bytes()) == 8 << 20
    assert server.logins() == 1


def test_no_check_root(bed, remote, root):
    m = bed.mount(f"{remote.source}/later", flags=["-F", remote.ssh_config], no_check_root=True)
    (root / "later/sub").mkdir(parents=True)
    assert os.listdir(m) == ["sub"]


def test_options_reach_ssh(bed, mount, remote, server):
    wrapper = bed.folder / "wrapper"
    wrapper.write_text(f'#!/bin/sh\necho "$@" >>{bed.folder}/calls\nexec ssh "$@"\n')
    wrapper.chmod(0o755)
    remote.configure(Port=str(server.port), IdentityFile=None)
    m = mount(
        flags=["-C", "-p", str(remote.port)],
        ssh_command=wrapper,
        IDENTITYFILE=server.client_key,
        sftp_server=f"{server.sftp_server[0]} -R",
    )
    assert (m / "f").read_text() == "text"
    assert errno_of((m / "g").touch) == errno.EACCES
    assert "compression=yes" in (bed.folder / "calls").read_text().lower()


def test_passive(bed, server, root):
    m = bed.mount(f":{root}", start=False, slave=True)
    near, far = socket.socketpair()
    with near, far:
        sftp = subprocess.Popen(server.sftp_server, stdin=far, stdout=far)
        daemon = subprocess.Popen(m.command(), env=m.env, stdin=near, stdout=near)
    with sftp, daemon:
        try:
            wait_until(lambda: m.mounted or daemon.poll() is not None)
            assert (m / "f").read_text() == "text"
        finally:
            daemon.terminate()
    assert daemon.returncode == 0


def test_directport(bed, server, root):
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def serve():
            with listener.accept()[0] as link:
                subprocess.run(server.sftp_server, stdin=link, stdout=link)

        listener.settimeout(PATIENCE)
        serving = threading.Thread(target=serve)
        serving.start()
        port = listener.getsockname()[1]
        m = bed.mount(f"127.0.0.1:{root}", flags=["-F", "none"], directport=port, max_conns=1)
        assert (m / "f").read_text() == "text"
        m.unmount()
        serving.join()


def test_the_modules_subdir_and_iconv(mount, root):
    there = os.fsencode(root / "sub")
    os.mkdir(there)
    Path(os.fsdecode(there + b"/caf\xe9")).write_text("latin")
    m = mount(modules="subdir:iconv", subdir="/sub", from_code="ISO-8859-1")
    assert os.listdir(m) == ["café"]
    assert (m / "café").read_text() == "latin"
    (m / "ö").mkdir()
    (m / "ö/ü").write_text("new")
    (m / "ö/ü").rename(m / "ß")
    (m / "link").symlink_to("ß")
    assert sorted(os.listdir(there)) == [b"caf\xe9", b"link", b"\xdf", b"\xf6"]
    assert os.readlink(there + b"/link") == b"\xdf"
    assert errno_of((m / "日").write_text, "x") == errno_of((m / "日").mkdir) == errno.EILSEQ
    assert not (m / "日").exists()

    m = mount(subdir="sub", from_code="ISO-8859-1", to_code="ASCII")
    assert os.listdir(m) == ["link"]
    assert errno_of(os.readlink, m / "link") == errno.EILSEQ
    assert "3 names" in m.status()["last_error"]


def test_debug_prints_the_kernels_requests(mount):
    m = mount(flags=["-d"])
    assert (m / "f").read_text() == "text"
    assert "opcode: OPEN" in m.log()
