"""What gets installed mounts a server with the checkout and the build gone."""

import json
import os
import shutil
import subprocess

import pytest
from connecting import assert_serves, prepare

from rig.tools import TOP, build_folder


def is_sanitized():
    options = json.loads((build_folder() / "meson-info/intro-buildoptions.json").read_text())
    return any(each["name"] == "b_sanitize" and each["value"] != "none" for each in options)


pytestmark = [
    pytest.mark.plain,
    pytest.mark.deadline(900),
    pytest.mark.skipif(is_sanitized(), reason="these make their own builds, and once is enough"),
    pytest.mark.skipif(not (TOP / ".git").exists(), reason="there is no repository to clone"),
]


def run(*command, **arguments):
    # Flags that are meant for the build under test must not reach these.
    env = {"PATH": os.environ["PATH"], "LANG": "C.UTF-8"}
    return subprocess.run(command, env=env, check=True, **arguments)


@pytest.fixture
def checkout(bed):
    path = bed.folder / "source/landlordfs"
    subprocess.run(["git", "clone", "-q", "--depth=1", TOP.as_uri(), path], check=True)
    return path


def assert_works(bed, remote, prefix, *command):
    m = prepare(bed, remote)
    m.run(*command, "-F", remote.ssh_config, remote.source, m.path)
    assert_serves(m, remote.root)
    assert json.loads(m.run(prefix / "bin/landlordctl", "status", m.path, "--json").stdout)[
        "connected"
    ]
    assert not list(prefix.rglob("*.so*")) and not list(prefix.rglob("*.a"))
    for name in ["landlordfs", "landlordctl"]:
        assert list(prefix.glob(f"share/man/man1/{name}.1*"))
        assert (prefix / "share/bash-completion/completions" / name).exists()


def test_meson_install(bed, remote, checkout):
    run("meson", "setup", "build", "--buildtype=plain", "-Dtests=false", cwd=checkout)
    run("meson", "install", "-C", "build", "--destdir", bed.folder / "staged", cwd=checkout)
    shutil.rmtree(checkout.parent)
    prefix = bed.folder / "staged/usr/local"
    assert_works(bed, remote, prefix, prefix / "bin/landlordfs")


def test_the_debian_package(bed, remote, checkout):
    run("dpkg-buildpackage", "--no-sign", cwd=checkout)
    (changes,) = checkout.parent.glob("*.changes")
    run("lintian", "--allow-root", "--fail-on", "error", changes)
    (package,) = checkout.parent.glob("landlordfs_*.deb")
    run("dpkg-deb", "--extract", package, bed.folder / "unpacked")
    shutil.rmtree(checkout.parent)
    prefix = bed.folder / "unpacked/usr"
    assert_works(bed, remote, prefix, prefix / "sbin/mount.landlordfs")
    version = run(prefix / "bin/landlordfs", "--version", capture_output=True, text=True).stdout
    assert package.name.split("_")[1] in version
