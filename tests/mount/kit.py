"""What the tests of mounts share: files to serve, and ways to look at a mount."""

import contextlib
import ctypes
import errno
import hashlib
import mmap
import os
import random
import stat
import subprocess
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from rig import wait_until

KIB = 1024
MIB = 1024 * KIB
PAGE = 4096
DAY = 86400

# SFTP's statuses, for the tap's "fail".
PERMISSION_DENIED, FAILURE = 3, 4

libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_void_p
libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
libc.msync.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


def setting(name, default):
    """A number that the environment may change, for a longer run or another seed."""
    return int(os.environ.get(f"LANDLORDFS_{name}", default))


def noise(size, seed=0):
    return random.Random(str(seed)).randbytes(size)


def put(path, content, age=DAY):
    """Makes a file of these bytes, or of that many, which was last changed `age` seconds ago."""
    data = (
        noise(content, f"{path.parent.name}/{path.name!r}") if isinstance(content, int) else content
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    os.utime(path, (time.time() - age,) * 2)
    return data


def put_many(folder, count, size, prefix="f"):
    return {name: put(folder / name, size) for name in (f"{prefix}{i:03}" for i in range(count))}


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def difference(got, expected):
    """None, or a line about it. pytest's own comparison takes minutes over megabytes."""
    if got == expected:
        return None
    at = next(
        (i for i, (a, b) in enumerate(zip(got, expected)) if a != b), min(len(got), len(expected))
    )
    return (
        f"{len(got)} bytes where {len(expected)} are expected; "
        f"at {at} is {bytes(got[at : at + 12])!r}, not {bytes(expected[at : at + 12])!r}"
    )


def assert_same(got, expected, what="the data"):
    __tracebackhide__ = True
    problem = difference(got, expected)
    assert not problem, f"{what}: {problem}"


def assert_holds(path, expected):
    __tracebackhide__ = True
    assert_same(path.read_bytes(), expected, path)


def assert_all_hold(folder, files):
    __tracebackhide__ = True
    for name, data in files.items():
        assert_holds(folder / name, data)


def error_of(action, *arguments):
    """The errno with which a call fails, or 0."""
    try:
        action(*arguments)
    except OSError as error:
        return error.errno
    return 0


@contextlib.contextmanager
def fails_with(*numbers):
    __tracebackhide__ = True
    with pytest.raises(OSError) as caught:
        yield
    assert (
        caught.value.errno in numbers
    ), f"{caught.value}, not {[errno.errorcode[n] for n in numbers]}"


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def write_all(fd, data):
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(fd, rest[:MIB]) :]


def forget_pages(path):
    """Makes the kernel ask the daemon again."""
    with opened(path) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def checked(result):
    if result == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


NOREPLACE, EXCHANGE = 1, 2


def renameat2(old, new, flags):
    at_cwd = -100
    checked(libc.renameat2(at_cwd, os.fsencode(old), at_cwd, os.fsencode(new), flags))


class Mapping:
    """A shared mapping. Unlike Python's own, it keeps no descriptor."""

    def __init__(self, fd, length):
        self.length = length
        access = mmap.PROT_READ | mmap.PROT_WRITE
        self.address = libc.mmap(None, length, access, mmap.MAP_SHARED, fd, 0)
        checked(ctypes.c_ssize_t(self.address).value)

    def read(self, offset, length):
        return ctypes.string_at(self.address + offset, length)

    def write(self, offset, data):
        ctypes.memmove(self.address + offset, data, len(data))

    def sync(self):
        ms_sync = 4
        checked(libc.msync(self.address, self.length, ms_sync))

    def close(self):
        checked(libc.munmap(self.address, self.length))


def snapshot(top):
    """Each name below a folder, with its type, mode, and its target or a digest of its bytes."""
    found = {}
    for folder, folders, files in os.walk(top, onerror=_raise):
        for path in (Path(folder, name) for name in folders + files):
            mode = path.lstat().st_mode
            if stat.S_ISREG(mode):
                data = path.read_bytes()
                content = len(data), hashlib.sha1(data).hexdigest()
            else:
                content = os.readlink(path) if stat.S_ISLNK(mode) else None
            found[str(path.relative_to(top))] = stat.filemode(mode), content
    return found


def _raise(error):
    raise error


def in_parallel(action, items):
    items = list(items)
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(action, items))


def in_background(action, *arguments):
    """A future. The end of the test does not wait for it, since the unmount is what frees it."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(action, *arguments)
    pool.shutdown(wait=False)
    return future


def listing(mount, path="."):
    """The rows of `landlordctl ls`, by name."""
    return {row["name"]: row for row in mount.ctl_json("ls", mount / path)}


def state(mount, path):
    (row,) = listing(mount, path).values()
    return row["state"]


def cached(mount, path="."):
    return {name for name, row in listing(mount, path).items() if row["state"] == "cached"}


def bytes_asked(tap, name="read", path=None):
    return sum(request.length for request in tap.requests(name, path=path))


def files_read(tap):
    return {request.path for request in tap.requests("read")}


def settle(mount):
    """Waits until the mount has nothing on its way, and returns its status."""
    last = None

    def quiet():
        nonlocal last
        before, last = last, mount.status()
        same = before and before["server_requests"] == last["server_requests"]
        return same and last["transfer_count"] == 0 and last

    return wait_until(quiet, "the mount to come to rest")


def outlast_timeout(mount, root):
    """Returns once all that the mount has learnt so far is older than its cache_timeout."""
    name = f"clock-{uuid.uuid4().hex}"
    put(root / name, b"")
    wait_until((mount / name).exists, "a new file to show")
    (root / name).unlink()
    wait_until(lambda: not (mount / name).exists(), "a deleted file to go")


def go_offline(mount, relay, unknown="never-seen"):
    """Takes the link away, and returns once the mount counts it as down."""
    relay.refuse()
    relay.cut()

    def down():
        error_of(os.stat, mount / unknown)
        return mount.status()["link"] == "down"

    wait_until(down, "the link to count as down")


def take_offline(m):
    """Mounts again with all of the server's tree, and no link."""
    m.ctl("fetch", m)
    m.unmount()
    m.source.relay.refuse()
    m.start()


def reconnect(m):
    m.source.relay.heal()
    wait_until(lambda: m.status()["connected"], "the link to come back")


def contents_if_there(path):
    with contextlib.suppress(FileNotFoundError):
        return path.read_bytes()


def copies(mount):
    return sorted((mount.cache / "copies").iterdir())


def disk_taken(mount, pid=None):
    """Bytes of disk in the copies, and in deleted ones that process `pid` holds open."""

    def look():
        paths = copies(mount) if (mount.cache / "copies").is_dir() else []
        with contextlib.suppress(OSError):
            for link in Path(f"/proc/{pid}/fd").iterdir():
                with contextlib.suppress(OSError):
                    if os.readlink(link).startswith(f"{mount.cache}/copies/"):
                        paths.append((os.readlink(link), link))
        sizes = {}
        for each in paths:
            name, path = each if isinstance(each, tuple) else (str(each), each)
            with contextlib.suppress(OSError):
                info = path.stat()
                if stat.S_ISREG(info.st_mode) and (path is each or os.readlink(path) == name):
                    pages = -(-info.st_size // PAGE) * PAGE  # leaves out the disk's own bookkeeping
                    sizes[name.removesuffix(" (deleted)")] = min(info.st_blocks * 512, pages)
        return sizes

    # One look may count a copy and also its successor. What two looks agree on was there at once.
    first, second = look(), look()
    return sum(min(size, second.get(name, 0)) for name, size in first.items())


def wait_for_no_strays(mount):
    wait_until(
        lambda: disk_taken(mount) <= mount.status()["cache_used"],
        "the files that no copy accounts for to go",
        timeout=20,
    )


@contextlib.contextmanager
def within_budget(mount, budget, pause=0.005):
    """Watches the cache's folder during the block. The result's `peak` is the most that it saw."""
    seen = SimpleNamespace(peak=0)
    done = threading.Event()
    pid = mount.pid

    def watch():
        while True:
            last = done.wait(pause)
            seen.peak = max(seen.peak, disk_taken(mount, pid))
            if last:
                return

    with ThreadPoolExecutor(1) as pool:
        watcher = pool.submit(watch)
        try:
            yield seen
        finally:
            done.set()
        watcher.result()
    assert seen.peak <= budget, f"the copies took {seen.peak} bytes of a budget of {budget}"


def memory(mount, field="VmHWM"):
    """The daemon's peak of resident bytes, or another line of its /proc status."""
    lines = Path(f"/proc/{mount.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:")) * KIB


def traffic(pid, field):
    """The bytes that a process has read ("rchar") or written ("wchar")."""
    words = Path(f"/proc/{pid}/io").read_text().split()
    return int(words[words.index(f"{field}:") + 1])


def descriptors(mount, pipes=True):
    """How many the daemon has open. Each thread that has ever answered a read keeps a pipe."""
    count = 0
    for link in Path(f"/proc/{mount.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            count += pipes or not os.readlink(link).startswith("pipe:")
    return count


def is_sanitized(mount):
    """A sanitizer keeps freed memory, so its daemon's size says nothing."""
    libraries = Path(f"/proc/{mount.pid}/maps").read_text()
    return "libasan" in libraries or "libtsan" in libraries


def small_disk(bed, path, size):
    """Puts a file system of that many bytes at `path`. Call it before making the mount."""
    path.mkdir(parents=True, exist_ok=True)
    command = ["mount", "-n", "-t", "tmpfs", "-o", f"size={size},mode=700", "small-disk", path]
    if subprocess.run(command, capture_output=True).returncode != 0:
        pytest.skip("a small disk needs the right to mount a tmpfs")
    bed.stack.callback(subprocess.run, ["umount", "-nl", path], check=True)
    return path
