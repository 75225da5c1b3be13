"""What the tests of connecting and installing share."""

import itertools
import os
import re
import subprocess

import pytest

from rig.background import Terminal, ending_daemon

BOTH = pytest.mark.parametrize("transport", ["libssh2", "ssh"])
AS_ROOT = pytest.mark.skipif(os.getuid() != 0, reason="needs root, to set up other accounts")

_numbers = itertools.count()


def assert_serves(mount, root):
    """A write, which no cache can answer."""
    name = f"proof{next(_numbers)}"
    (mount / name).write_text(name)
    assert (root / name).read_text() == (mount / name).read_text() == name


def transports(mount):
    """Of each connection so far, for a mount with -d."""
    return re.findall(r"connected to \S+ through (\w+)", mount.log())


def prepare(bed, source, **options):
    """A mount for the test to start in the background."""
    mount = bed.mount(source, start=False, **options)
    bed.stack.enter_context(ending_daemon(mount.path))
    return mount


def run(mount, stdin="", command=None, cwd=None):
    return subprocess.run(
        command or mount.command(),
        input=stdin,
        capture_output=True,
        text=True,
        env=mount.env,
        cwd=cwd,
        start_new_session=True,
        timeout=60,
    )


def refusal(bed, source, *, status=1, stdin="", **options):
    """The one line with which the mount fails."""
    mount = prepare(bed, source, **options)
    result = run(mount, stdin)
    assert (result.returncode, result.stdout) == (status, ""), result.stderr
    assert len(result.stderr.splitlines()) == 1, result.stderr
    assert "; " in result.stderr, "no remedy"
    assert not mount.mounted
    return result.stderr


def at_terminal(bed, source, **options):
    mount = prepare(bed, source, **options)
    return mount, bed.stack.enter_context(Terminal(mount.command(), mount.env))


def sign(authority, key, *flags):
    """Makes the certificate beside `key`."""
    command = ["ssh-keygen", "-q", "-s", authority, "-I", "test", *flags, f"{key}.pub"]
    subprocess.run(command, check=True)
    return f"{key}-cert.pub"
