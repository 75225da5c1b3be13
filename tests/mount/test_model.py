"""Random operations go to a mount and to a local folder, which must agree on every result.

LANDLORDFS_SEED picks the run, and LANDLORDFS_OPERATIONS its length.
"""

import collections
import contextlib
import errno
import os
import random
import shutil
import stat
from pathlib import Path

import pytest

from kit import (
    KIB,
    MIB,
    NOREPLACE,
    PAGE,
    Mapping,
    assert_holds,
    assert_same,
    disk_taken,
    forget_pages,
    noise,
    put,
    renameat2,
    setting,
    snapshot,
)
from rig import wait_until

OPERATIONS = setting("OPERATIONS", 2500)
NAMES = ["a", "b", "c", "d", "e"]
MOST_DESCRIPTORS = 8
MOST_MAPPINGS = 3
STOCK = noise(3 * MIB)


class Side:
    """One of the two file systems, with what is open in it."""

    def __init__(self, top):
        self.top = top
        self.fds = []
        self.mappings = []

    def open(self, path, flags, mode):
        fd = os.open(self.top / path, flags, mode)
        if stat.S_ISDIR(os.fstat(fd).st_mode):
            os.close(fd)
            return "folder"
        self.fds.append(fd)
        return "file"

    def let_go(self):
        while self.mappings:
            self.mappings.pop().close()
        while self.fds:
            os.close(self.fds.pop())


def describe(info):
    if stat.S_ISDIR(info.st_mode):
        return stat.filemode(info.st_mode)
    return stat.filemode(info.st_mode), info.st_size, info.st_nlink


def copy_range(source, target, length, source_offset, target_offset):
    done = 0
    while step := os.copy_file_range(
        source, target, length - done, source_offset + done, target_offset + done
    ):
        done += step
    return done


def operation(weight):
    def mark(method):
        method.weight = weight
        return method

    return mark


class Model:
    def __init__(self, mount, root, folder, seed):
        self.mount, self.root = mount, root
        self.writeback = mount.options.get("writeback")
        self.relay = getattr(mount.source, "relay", None)
        self.offline = False
        self.random = random.Random(seed)
        self.local, self.mounted = Side(folder), Side(mount.path)
        self.mapped_files = []  # local descriptors, which tell how far each mapping may be touched
        self.history = collections.deque(maxlen=300)
        self.successes = collections.Counter()
        self.evictions = 0
        self.operations = [each for each in vars(Model).values() if hasattr(each, "weight")]

    def run(self, count):
        weights = [each.weight for each in self.operations]
        self.start()
        for self.number in range(count):
            (self.current,) = self.random.choices(self.operations, weights)
            self.current(self)
        self.come_back()
        self.stop()

    def both(self, action, *about):
        """Does the same to both sides, and returns whether it worked."""
        self.history.append(f"{self.number}: {self.current.__name__} {' '.join(map(str, about))}")
        outcomes = []
        for side in (self.local, self.mounted):
            try:
                outcomes.append((None, action(side)))
            except OSError as error:
                outcomes.append((errno.errorcode[error.errno], None))
        (error, expected), (mount_error, got) = outcomes
        self.history[-1] += f" -> {error or 'ok'}"
        assert mount_error == error, self.history[-1]
        if isinstance(expected, bytes):
            assert_same(got, expected, self.history[-1])
        else:
            assert got == expected, self.history[-1]
        self.successes[self.current.__name__] += not error
        return not error

    def start(self, roomy=False):
        options = {
            "cache_size": self.random.choice(["8K", "64K", "64K", "300K", "3M", "1G"]),
            "cache_timeout": self.random.choice([0, 0.02, 600, 600]),
            "policy": self.random.choice(["landlord", "lru", "lru2"]),
            "prefetch": self.random.choice(["on", "off"]),
        }
        if roomy or self.offline:
            options["cache_size"] = "1G"
        self.history.append(f"mount {options}")
        self.mount.start(**options)

    def sync_mappings(self):
        """Until then a store may yet move the mtime, as POSIX allows, and is lost in a kill."""
        for mapping in self.mounted.mappings:
            mapping.sync()

    def let_go(self):
        self.local.let_go()
        self.mounted.let_go()
        while self.mapped_files:
            os.close(self.mapped_files.pop())

    def stop(self, may_leave_backlog=False):
        self.let_go()
        expected = snapshot(self.local.top)
        assert snapshot(self.mount) == expected
        sent = not self.writeback or not (self.offline or may_leave_backlog)
        if sent:
            self.mount.ctl("sync", self.mount)
            assert snapshot(self.root) == expected
        status = self.mount.status()
        assert status["conflicts"] == status["failures"] == []
        assert disk_taken(self.mount) <= status["cache_size"] or self.writeback
        self.evictions += status["evictions"]
        self.mount.unmount()
        assert not sent or snapshot(self.root) == expected

    def come_back(self):
        if self.offline:
            self.history.append(f"{self.number}: the link comes back")
            self.relay.heal()
            wait_until(lambda: self.mount.status()["connected"])
            self.offline = False

    def path(self):
        """Mostly a name in a folder that exists, so that most operations get somewhere."""
        path = self.random.choice(NAMES)
        while path.count("/") < 3 and self.random.random() < (
            0.7 if os.path.isdir(self.local.top / path) else 0.03
        ):
            path += "/" + self.random.choice(NAMES)
        return path

    def size(self):
        limit = self.random.choices(
            [20, 3 * PAGE, 40 * KIB, 300 * KIB, 1200 * KIB], [30, 40, 25, 4, 1]
        )[0]
        size = self.random.randrange(limit)
        return size - size % PAGE if self.random.random() < 0.2 else size

    def data(self, most=MIB):
        start = self.random.randrange(MIB)
        return STOCK[start : start + min(self.size(), most)]

    def may_grow(self, i):
        """With writeback, a file that has no name has nowhere to go if it outgrows the cache."""
        tight = self.writeback and self.mount.options["cache_size"] != "1G"
        return not tight or os.fstat(self.local.fds[i]).st_nlink > 0

    def on_descriptor(self, action, *about, grows=False):
        if self.local.fds:
            i = self.random.randrange(len(self.local.fds))
            if not grows or self.may_grow(i):
                self.both(lambda side: action(side.fds[i]), f"fd[{i}]", *about)

    def on_paths(self, action, count, *about):
        paths = [self.path() for _ in range(count)]
        self.both(lambda side: action(*(side.top / path for path in paths)), *paths, *about)

    @operation(120)
    def open(self):
        if len(self.local.fds) == MOST_DESCRIPTORS:
            self.close()
        names = [self.random.choice(["O_RDONLY", "O_WRONLY", "O_RDWR", "O_RDWR"])]
        chances = {"O_CREAT": 0.6, "O_EXCL": 0.1, "O_TRUNC": 0.2, "O_APPEND": 0.15}
        names += [name for name, chance in chances.items() if self.random.random() < chance]
        if names[0] == "O_RDONLY" and "O_TRUNC" in names:
            names.remove("O_TRUNC")
        flags = sum(getattr(os, name) for name in names)
        path, mode = self.path(), self.random.choice([0o600, 0o644, 0o755])
        self.both(lambda side: side.open(path, flags, mode), path, "|".join(names))

    @operation(60)
    def close(self):
        if self.local.fds:
            i = self.random.randrange(len(self.local.fds))
            self.both(lambda side: os.close(side.fds.pop(i)), f"fd[{i}]")

    @operation(60)
    def write(self):
        data = self.data()
        self.on_descriptor(lambda fd: os.write(fd, data), len(data), grows=True)

    @operation(70)
    def pwrite(self):
        data, offset = self.data(), self.size()
        self.on_descriptor(lambda fd: os.pwrite(fd, data, offset), len(data), offset, grows=True)

    @operation(40)
    def read(self):
        length = self.size()
        self.on_descriptor(lambda fd: os.read(fd, length), length)

    @operation(70)
    def pread(self):
        length, offset = self.size(), self.size() // 2
        self.on_descriptor(lambda fd: os.pread(fd, length, offset), length, offset)

    @operation(15)
    def seek(self):
        whence = self.random.choice([os.SEEK_SET, os.SEEK_END])
        self.on_descriptor(lambda fd: os.lseek(fd, 0, whence), whence)

    @operation(50)
    def forget_pages(self):
        self.on_descriptor(lambda fd: os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED))

    @operation(25)
    def ftruncate(self):
        size = self.size()
        self.on_descriptor(lambda fd: os.ftruncate(fd, size), size, grows=True)

    @operation(25)
    def fstat(self):
        self.on_descriptor(lambda fd: describe(os.fstat(fd)))

    @operation(8)
    def fchmod(self):
        mode = self.random.choice([0o600, 0o640, 0o777])
        self.on_descriptor(lambda fd: os.fchmod(fd, mode), oct(mode))

    @operation(8)
    def futimens(self):
        self.sync_mappings()
        when = self.random.randrange(10**9)
        self.on_descriptor(lambda fd: os.utime(fd, (when, when)) or os.fstat(fd).st_mtime, when)

    @operation(10)
    def fsync(self):
        if not self.local.fds:
            return
        i = self.random.randrange(len(self.local.fds))
        self.both(lambda side: os.fsync(side.fds[i]), f"fd[{i}]")
        path = Path(os.readlink(f"/proc/self/fd/{self.local.fds[i]}"))
        if not path.name.endswith(" (deleted)") and not self.writeback:
            assert_holds(self.root / path.relative_to(self.local.top), path.read_bytes())

    @operation(12)
    def copy_file_range(self):
        if len(self.local.fds) >= 2:
            i, j = self.random.sample(range(len(self.local.fds)), 2)
            span = self.size(), self.size() // 4, self.size()
            if not os.path.sameopenfile(self.local.fds[i], self.local.fds[j]) and self.may_grow(j):
                self.both(
                    lambda side: copy_range(side.fds[i], side.fds[j], *span),
                    f"fd[{i}] fd[{j}]",
                    *span,
                )

    @operation(15)
    def map(self):
        if self.local.fds and len(self.mapped_files) < MOST_MAPPINGS:
            i, length = self.random.randrange(len(self.local.fds)), self.size() + 1
            if self.both(
                lambda side: side.mappings.append(Mapping(side.fds[i], length)), f"fd[{i}]", length
            ):
                self.mapped_files.append(os.dup(self.local.fds[i]))

    @operation(7)
    def unmap(self):
        if self.mapped_files:
            i = self.random.randrange(len(self.mapped_files))
            self.both(lambda side: side.mappings.pop(i).close(), f"map[{i}]")
            os.close(self.mapped_files.pop(i))

    def on_mapping(self, action):
        if not self.mapped_files:
            return
        i = self.random.randrange(len(self.mapped_files))
        if end := min(self.local.mappings[i].length, os.fstat(self.mapped_files[i]).st_size):
            offset = self.random.randrange(end)
            data = self.data(end - offset)
            self.both(
                lambda side: action(side.mappings[i], offset, data), f"map[{i}]", len(data), offset
            )

    @operation(30)
    def store(self):
        self.on_mapping(Mapping.write)

    @operation(25)
    def load(self):
        self.on_mapping(lambda mapping, offset, data: mapping.read(offset, len(data)))

    @operation(4)
    def msync(self):
        self.on_mapping(lambda mapping, *_: mapping.sync())

    @operation(70)
    def read_file(self):
        self.on_paths(lambda path: forget_pages(path) or path.read_bytes(), 1)

    @operation(50)
    def write_file(self):
        data = self.data()
        self.on_paths(lambda path: path.write_bytes(data), 1, len(data))

    @operation(15)
    def truncate(self):
        size = self.size()
        self.on_paths(lambda path: os.truncate(path, size), 1, size)

    @operation(30)
    def lstat(self):
        self.on_paths(lambda path: describe(path.lstat()), 1)

    @operation(25)
    def list(self):
        def entries(path):
            return {
                each.name: describe(each.stat(follow_symlinks=False))
                for each in os.scandir(path.parent)
            }

        self.on_paths(entries, 1)

    @operation(8)
    def chmod(self):
        mode = self.random.choice([0o700, 0o750, 0o777])
        self.on_paths(lambda path: path.chmod(mode), 1, oct(mode))

    @operation(8)
    def utime(self):
        self.sync_mappings()
        when = self.random.randrange(10**9)
        self.on_paths(lambda path: os.utime(path, (when, when)) or path.stat().st_mtime, 1, when)

    @operation(30)
    def mkdir(self):
        self.on_paths(os.mkdir, 1)

    @operation(30)
    def rmdir(self):
        self.on_paths(os.rmdir, 1)

    @operation(60)
    def unlink(self):
        self.on_paths(os.unlink, 1)

    @operation(60)
    def rename(self):
        flags = self.random.choice([0, 0, 0, NOREPLACE])
        self.on_paths(lambda old, new: renameat2(old, new, flags), 2, flags)

    @operation(20)
    def link(self):
        self.on_paths(lambda old, new: os.link(old, new, follow_symlinks=False), 2)

    @operation(8)
    def symlink(self):
        target = self.path()
        self.on_paths(lambda path: os.symlink(target, path) or os.readlink(path), 1, target)

    @operation(1)
    def remove_tree(self):
        """Without it the tree would fill up, and its folders never go."""
        name = self.random.choice(NAMES)
        if not (self.local.top / name).is_symlink():
            self.both(lambda side: shutil.rmtree(side.top / name), name)

    @operation(1)
    def steer(self):
        if not self.offline:
            command = self.random.choice(["evict", "refresh", "sync"])
            self.history.append(f"{self.number}: landlordctl {command}")
            self.mount.ctl(command, self.mount)

    @operation(2)
    def remount(self):
        self.stop(may_leave_backlog=self.random.random() < 0.5)
        self.start()

    @operation(1)
    def kill(self):
        if not self.writeback:
            return
        self.sync_mappings()
        self.let_go()
        # A kill may cost the index the last second of writes that bypassed the journal, and the
        # server cannot say which names are one file. A command that steers the cache saves it.
        if not self.offline and any(
            p.lstat().st_nlink > 1 for p in self.local.top.rglob("*") if not p.is_dir()
        ):
            self.mount.ctl("unpin", self.mount)
        self.history.append(f"{self.number}: kill")
        self.mount.kill()
        self.start()

    @operation(0.5)
    def cut_link(self):
        if self.relay:
            self.let_go()  # a file with no name cannot be opened again
            self.history.append(f"{self.number}: cut")
            self.relay.cut()

    @operation(3)
    def toggle_link(self):
        if self.offline:
            self.come_back()
        elif self.relay and self.writeback and self.random.random() < 0.5:
            self.stop(may_leave_backlog=True)
            self.start(roomy=True)
            self.mount.ctl("fetch", self.mount)
            self.mount.unmount()
            self.history.append(f"{self.number}: the link goes")
            self.relay.refuse()
            self.offline = True
            self.start()


@pytest.mark.deadline(120 + OPERATIONS // 20)
@pytest.mark.parametrize("writeback", [False, True], ids=["through", "back"])
@pytest.mark.plain
def test_a_mount_behaves_as_a_local_folder(bed, site, writeback):
    seed = setting("SEED", 1)
    folder = bed.new_folder("model")
    for top in (folder, site.root):
        put(top / "anchor", b"")  # with nothing at all in its cache, a mount needs its server
    model = Model(site.mount(start=False, writeback=writeback), site.root, folder, seed)
    try:
        model.run(OPERATIONS)
    except BaseException:
        print(f"--- seed {seed}, whose last operations were", *model.history, sep="\n")
        raise
    finally:
        with contextlib.suppress(OSError):
            model.let_go()
    print(f"{model.successes.total()} operations succeeded, with {model.evictions} evictions")
    assert model.evictions > 0 and model.successes.total() > OPERATIONS / 3
