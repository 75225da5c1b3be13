"""The system's own ways to mount: mount(8), fstab, systemd, and an account that is not root."""

import os
import re
import shlex
import shutil
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from connecting import AS_ROOT, assert_serves, prepare

from rig import program, wait_until
from rig.background import processes_naming
from rig.process import in_mount_namespace, kill_tree, spawn
from rig.server import NOBODY
from rig.tools import TOP

GENERATOR = Path("/lib/systemd/system-generators/systemd-fstab-generator")
WITH_SYSTEMD = pytest.mark.skipif(not GENERATOR.exists(), reason="systemd is not installed")


@pytest.fixture
def m(bed, remote):
    """A mount that is not started, with landlordfs on its PATH."""
    mount = prepare(bed, remote)
    (bed.folder / "bin").mkdir()
    shutil.copy(program("landlordfs"), bed.folder / "bin")
    mount.env["PATH"] = f"{bed.folder}/bin:{mount.env['PATH']}"
    return mount


@pytest.fixture
def system(bed, m):
    """A mount namespace with landlordfs in /usr/local/bin, since mount(8) ignores PATH."""
    script = 'mount -n --bind "$1" /usr/local/bin && exec sleep 1000'
    holder = spawn(in_mount_namespace(script, bed.folder / "bin"), bed.folder / "log", m.env)
    bed.stack.callback(kill_tree, holder)
    top = Path(f"/proc/{holder.pid}/root")
    wait_until(lambda: Path(f"/proc/{holder.pid}/comm").read_text() == "sleep\n")

    def run(*command, **arguments):
        return m.run("nsenter", "--mount", "--target", str(holder.pid), *command, **arguments)

    bed.stack.callback(run, "umount", "-nlc", m.path, check=False)
    return SimpleNamespace(run=run, mounted=top / m.path.relative_to("/"))


def from_example(name, replacements):
    text = (TOP / "examples" / name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


def unit_settings(text):
    return dict(re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE))


@pytest.fixture
def fstab(bed, m, server, remote):
    remote.configure(IdentityFile="/nonexistent")
    path = bed.folder / "fstab"
    replacements = {
        "me@work.example:/srv": remote.source,
        "/mnt/work": m.path,
        "/root/.ssh/id_ed25519": f"{server.client_key},ssh_command=ssh\\040-F{remote.ssh_config}",
        "/var/lib/landlordfs/work": m.cache,
    }
    path.write_text(from_example("fstab", replacements))
    return path


@AS_ROOT
def test_mount_with_a_type(m, system, remote, root):
    options = f"ssh_command=ssh -F {remote.ssh_config},suid,dev"
    system.run("mount", "-n", "-t", "fuse.landlordfs", remote.source, m.path, "-o", options)
    assert_serves(system.mounted, root)
    listed = system.run("findmnt", "-nro", "SOURCE,FSTYPE,VFS-OPTIONS", m.path).stdout.split()
    assert listed[:2] == [remote.source, "fuse.landlordfs"]
    assert {"nosuid", "nodev"} <= set(listed[2].split(","))
    assert system.run("df", "--output=source", m.path).stdout.split()[1] == remote.source
    system.run("umount", "-n", m.path)


@AS_ROOT
def test_the_fstab_example(m, system, fstab, root):
    system.run("mount", "-n", "--fstab", fstab, m.path)
    assert_serves(system.mounted, root)
    assert system.mounted.stat().st_uid == 1000


@AS_ROOT
@WITH_SYSTEMD
def test_the_fstab_example_as_systemd_mounts_it(bed, m, system, fstab, root):
    units = bed.folder / "units"
    units.mkdir()
    subprocess.run([GENERATOR, units, units, units], env={"SYSTEMD_FSTAB": fstab}, check=True)
    (automount,) = units.glob("remote-fs.target.wants/*.automount")
    unit = unit_settings((units / automount.name).with_suffix(".mount").read_text())
    del m.env["HOME"]  # as under systemd
    system.run("mount", "-nt", unit["Type"], "-o", unit["Options"], unit["What"], unit["Where"])
    assert_serves(system.mounted, root)


@WITH_SYSTEMD
def test_the_user_unit_example(bed, m, remote, root):
    replacements = {
        "landlordfs me@work.example:/srv": (
            f"{bed.folder}/bin/landlordfs -F {remote.ssh_config} {remote.source}"
        ),
        "%h/work": m.path,
    }
    path = bed.folder / "landlordfs-work.service"
    path.write_text(from_example(path.name, replacements))
    checked = m.run("systemd-analyze", "--user", "--man=no", "verify", path)
    assert path.name not in checked.stderr

    unit = unit_settings(path.read_text())
    for end in [signal.SIGTERM, signal.SIGKILL]:
        m.run(*shlex.split(unit["ExecStartPre"]))
        m.run(*shlex.split(unit["ExecStart"]))
        assert_serves(m, root)
        (daemon,) = processes_naming(m.path)
        os.kill(daemon, end)
        wait_until(lambda: not processes_naming(m.path))
        assert m.mounted == (end == signal.SIGKILL)
        m.run(*shlex.split(unit["ExecStopPost"].lstrip("-")), check=False)
        assert not m.mounted


@AS_ROOT
def test_mounting_needs_no_root(bed, m, server, remote, root):
    bed.folder.chmod(0o755)
    subprocess.run(["chown", "-R", str(NOBODY), m.folder, server.client_key], check=True)
    # A container's /dev/fuse may be root's alone. The test's namespace gets the usual one.
    device = os.stat("/dev/fuse")
    (bed.folder / "dev").mkdir()
    script = f"""
        set -e
        cd {bed.folder}
        mount -n -t tmpfs tmpfs dev
        mknod -m 666 dev/fuse c {os.major(device.st_rdev)} {os.minor(device.st_rdev)}
        mount -n --bind dev/fuse /dev/fuse
        exec setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups sh -ec '
            landlordfs -F {remote.ssh_config} {remote.source} {m.path}
            trap "fusermount3 -uz {m.path}" EXIT
            id -u > {m.path}/who
            grep {m.path} /proc/self/mounts'
    """
    listed = m.run(*in_mount_namespace(script)).stdout
    assert f"user_id={NOBODY}" in listed
    assert (root / "who").read_text() == f"{NOBODY}\n"
