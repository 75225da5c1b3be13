"""Fixtures for tests on real mounts. Each test gets its own server, link, folders and deadline."""

import contextlib
import itertools
import os
import signal
import threading
from types import SimpleNamespace

import pytest

from rig import LOOPBACK, Mount, Remote, Sshd, Tap
from rig.process import descendants
from rig.scratch import scratch_folder

DEADLINE = 120


class Bed:
    """Makes what a test needs, and takes it all down in the opposite order."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.stack = stack
        self.mounts = []
        self.servers = []
        self._numbers = itertools.count(1)

    def new_folder(self, name):
        return self.folder / f"{name}{next(self._numbers)}"

    def server(self, kind=Sshd, **arguments):
        """A running server of any subclass of Server."""
        server = self.stack.enter_context(kind(self.new_folder("server"), **arguments))
        self.servers.append(server)
        server.start()
        return server

    def remote(self, server=None, link=LOOPBACK):
        return self.stack.enter_context(Remote(server or self.server(), link))

    def mount(self, source, *, start=True, flags=(), env=None, wrapper=(), **options):
        folder = self.new_folder("mount")
        env = {"LANDLORDFS_CHECK": "1"} | (env or {})  # a broken invariant ends the daemon
        mount = Mount(folder, source, options, flags=flags, env=env, wrapper=wrapper)
        self.mounts.append(self.stack.enter_context(mount))
        if start:
            mount.start()
        return mount

    def print_logs(self):
        for mount in self.mounts:
            print(f"--- {mount.folder.name}\n{mount.log()[-8000:]}")
        for server in self.servers:
            print(f"--- {server.folder.name}\n{server.log.read_text(errors='replace')[-2000:]}")


@contextlib.contextmanager
def deadline(seconds, bed):
    """A call that hangs in a mount heeds no signal, so a thread kills the daemons first."""

    expired = threading.Event()

    def fail(*_):
        pytest.fail(f"the test passed its deadline of {seconds} s")

    def expire():
        expired.set()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR2)
        for mount in bed.mounts:
            mount.abort()
        for pid in descendants(os.getpid()):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    previous = signal.signal(signal.SIGUSR2, fail)
    timer = threading.Timer(seconds, expire)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGUSR2, previous)
    if expired.is_set():  # the test may have ended before it noticed the signal
        fail()


@pytest.fixture(autouse=True)
def bed(request):
    marker = request.node.get_closest_marker("deadline")
    with scratch_folder() as folder, contextlib.ExitStack() as stack:
        bed = Bed(folder, stack)
        stack.callback(bed.print_logs)
        with deadline(marker.args[0] if marker else DEADLINE, bed):
            yield bed


@pytest.fixture
def server(bed):
    """OpenSSH. A test module that defines its own `server` gets that behind the other fixtures."""
    return bed.server()


@pytest.fixture
def remote(bed, server):
    return bed.remote(server)


@pytest.fixture
def root(server):
    """The server's folder."""
    return server.root


@pytest.fixture
def relay(remote):
    return remote.relay


@pytest.fixture
def tap(server):
    return Tap(server)


@pytest.fixture
def mount(bed, remote):
    """mount(cache_size="4M", writeback=True, ...) mounts the server's folder through the relay."""
    return lambda **options: bed.mount(remote, **options)


@pytest.fixture(params=["sftp", "local"])
def site(request, bed):
    """`root` and `mount` as the fixtures of those names give them, for each backend in turn."""
    if request.param == "sftp":
        source = request.getfixturevalue("remote")
        root = source.root
    else:
        source = root = bed.new_folder("served")
        root.mkdir()
    return SimpleNamespace(root=root, mount=lambda **options: bed.mount(source, **options))
