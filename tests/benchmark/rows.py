"""The work that is compared. A new row is one class, and its name in ROWS."""

import contextlib
import os
import shutil
import statistics
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmark import work
from benchmark.contenders import RCLONE, SSHFS, WITHOUT_PREFETCH, Setup
from benchmark.row import SILENT, Row, faster, round_trips, within_limit, within_rival
from benchmark.trial import Trial, expect
from rig import LONG, wait_until
from rig.trees import DEPTH, KIB, MIB, backdate, make_tree, write_file, zipf

# A folder is opened and then read, and only then are its subfolders known.
TRIPS_TO_LIST_A_TREE = 2 * (DEPTH + 1)
TRIPS_TO_READ_A_FILE = 2

# Repeated runs of one program differ by about this much.
LEVEL = 1.1


def time_locally(action: Callable[[], object]) -> float:
    def once() -> float:
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(5))


def await_server(trial: Trial, arrived: Callable[[], bool]) -> None:
    """rclone uploads after close has returned. It is the server that must have the bytes."""
    while not arrived() and not trial.stopped:
        time.sleep(0.005)


def size_of(path: Path) -> int | None:
    with contextlib.suppress(FileNotFoundError):
        return path.stat().st_size
    return None


class TarUncached(Row):
    name = "tar"

    def prepare(self) -> None:
        folders = self.scaled(16)
        self.paths = make_tree(self.root, self.scaled(240), folders, self.random)
        self.title = f"`tar` of an uncached tree, {len(self.paths):,} files in {folders} folders"
        self.targets = [faster(15), round_trips(40 * max(1, self.scale))]
        trips = TRIPS_TO_LIST_A_TREE + TRIPS_TO_READ_A_FILE
        self.limit = max(self.on_the_wire(self.total_size(self.paths)), self.on_the_wire(0, trips))

    def run(self, trial: Trial) -> None:
        mount = trial.mount()
        with trial.timed():
            archive = work.tar(mount)
        work.check_archive(archive, self.root, self.paths)


class TarAfterRemount(TarUncached):
    name = "remount"
    rivals = (*RCLONE, *SSHFS)

    def prepare(self) -> None:
        super().prepare()
        self.title = f"`tar` of {len(self.paths):,} cached files after a remount"
        self.targets = [faster(6), round_trips(17 * max(1, self.scale))]
        self.limit = self.on_the_wire(0, 2)  # every known folder is listed again at once

    def run(self, trial: Trial) -> None:
        with trial.warming():
            work.tar(trial.mount())
        super().run(trial)


class Find(Row):
    name = "find"

    def prepare(self) -> None:
        files, folders = self.scaled(2000), self.scaled(120)
        make_tree(self.root, files, folders, self.random)
        self.title = f"`find` with sizes, {files:,} uncached files in {folders} folders"
        self.targets = [faster(12), round_trips(24 * max(1, self.scale))]
        self.limit = self.on_the_wire(0, TRIPS_TO_LIST_A_TREE)

    def run(self, trial: Trial) -> None:
        mount = trial.mount()
        with trial.timed():
            found = work.find_sizes(mount)
        expect(found == work.find_sizes(self.root), "names or sizes differ")


class Zipf(Row):
    name = "zipf"

    def prepare(self) -> None:
        paths = make_tree(self.root, self.scaled(120), self.scaled(8), self.random, 36_000, 1.5)
        self.reads = zipf(paths, self.scaled(400), 0.8, self.random)
        self.budget = self.total_size(paths) // 5
        self.title = f"{len(self.reads)} Zipf reads of {len(paths)} files, with room for a fifth"
        self.targets = [faster(1.8), round_trips(self.scaled(450))]
        self.limit = self.on_the_wire(self.total_size(self.reads))

    def run(self, trial: Trial) -> None:
        mount = trial.mount(Setup(budget=self.budget))
        with trial.timed():
            contents = [(mount / path).read_bytes() for path in self.reads]
        work.check_contents(contents, self.root, self.reads)


class RandomReads(Zipf):
    name = "no-harm"
    rivals = (WITHOUT_PREFETCH,)

    def prepare(self) -> None:
        paths = make_tree(self.root, self.scaled(600), self.scaled(12), self.random, 20_000)
        self.reads = self.random.choices(paths, k=self.scaled(80))
        self.budget = self.total_size(paths) // 10
        self.title = f"{len(self.reads)} random reads of {len(paths)} files, with room for a tenth"
        self.targets = [within_rival(1.05)]
        self.limit = self.on_the_wire(self.total_size(self.reads))


class LargeFile(Row):
    mebibytes: int
    cached = False

    def prepare(self) -> None:
        self.size = self.scaled(self.mebibytes) * MIB
        write_file(self.root / "large", self.size, self.random)
        self.title = f"one {'' if self.cached else 'un'}cached {self.size // MIB} MiB file"
        if self.link:
            self.limit = self.on_the_wire(self.size)
        elif self.cached:
            room = work.room_for(self.size)
            self.limit = time_locally(lambda: work.read_into(self.root / "large", room))

    def run(self, trial: Trial) -> None:
        room = work.room_for(self.size)
        path = trial.mount() / "large"
        if self.cached:
            with path.open("rb", buffering=0) as file:
                while file.read(work.BLOCK):
                    pass
        with trial.timed():
            content = work.read_into(path, room)
        work.check_content(content, self.root / "large")


class LargeOnSlowLink(LargeFile):
    name = "large-slow"
    mebibytes = 48
    rivals = (*RCLONE, *SSHFS)
    targets = [within_limit(1.07)]


class LargeOnLongLink(LargeFile):
    name = "large-long"
    mebibytes = 192
    link = LONG
    rivals = (*RCLONE, *SSHFS)
    targets = [faster(3), within_limit(1.8)]


class LargeOnLoopback(LargeFile):
    name = "large-loopback"
    mebibytes = 512
    link = None
    targets = [within_rival(1.25)]


class LargeCached(LargeOnLoopback):
    name = "large-cached"
    cached = True
    targets = [within_rival(LEVEL)]


class TarCached(Row):
    name = "tar-cached"
    link = None

    def prepare(self) -> None:
        self.paths = make_tree(self.root, self.scaled(3000), self.scaled(100), self.random)
        self.title = f"`tar` of {len(self.paths):,} cached files"
        self.targets = [faster(4), within_limit(3)]
        self.limit = time_locally(lambda: work.tar(self.root))

    def run(self, trial: Trial) -> None:
        mount = trial.mount()
        work.tar(mount)
        with trial.timed():
            archive = work.tar(mount)
        work.check_archive(archive, self.root, self.paths)


class ListDuringDownload(Row):
    name = "ls-busy"
    head_start = 8 * MIB  # by then the download has filled the link

    def prepare(self) -> None:
        write_file(self.root / "large", 96 * MIB, self.random)
        self.paths = make_tree(self.root / "folder", self.scaled(50), 1, self.random)
        self.title = "`ls` of an uncached folder during a large download"
        self.targets = [round_trips(6)]
        self.limit = self.on_the_wire(0, 2)

    def run(self, trial: Trial) -> None:
        mount = trial.mount()
        content, listed = bytearray(), threading.Event()

        def download() -> None:
            with (mount / "large").open("rb", buffering=0) as file:
                while not listed.is_set() and (block := file.read(work.BLOCK)):
                    content.extend(block)

        with ThreadPoolExecutor() as pool:
            reader = pool.submit(download)
            try:
                wait_until(lambda: len(content) >= self.head_start or reader.done())
                with trial.timed():
                    names = work.output("ls", mount / "folder").decode().split()
            finally:
                listed.set()
            reader.result()
        expect(set(names) == set(map(str, self.paths)), "the names differ")
        work.check_content(memoryview(content), self.root / "large", whole=False)


class SmallFile(Row):
    name = "small"

    def prepare(self) -> None:
        self.paths = [Path(f"file{number}") for number in range(self.scaled(10))]
        for path in self.paths:
            write_file(self.root / path, 8 * KIB, self.random)
        backdate(self.root)
        self.title = "an uncached 8 KiB file in a listed folder, without prefetch"
        self.targets = [round_trips(TRIPS_TO_READ_A_FILE + 0.25)]  # its bytes take time too
        self.limit = self.on_the_wire(8 * KIB, TRIPS_TO_READ_A_FILE)

    def warm(self, mount: Path) -> None:
        os.listdir(mount)

    def run(self, trial: Trial) -> None:
        mount = trial.mount(Setup(prefetch=False))
        self.warm(mount)
        trial.settle()
        with trial.timed(len(self.paths)):
            contents = [(mount / path).read_bytes() for path in self.paths]
        work.check_contents(contents, self.root, self.paths)


class Hit(SmallFile):
    name = "hit"
    rivals = (*RCLONE, *SSHFS)

    def prepare(self) -> None:
        super().prepare()
        self.title = "a cached 8 KiB file"
        self.targets = [SILENT]
        self.limit = None

    def warm(self, mount: Path) -> None:
        for name in os.listdir(mount):
            (mount / name).read_bytes()


class Untar(Row):
    name = "untar"
    rivals = (*RCLONE, *SSHFS)
    setup = Setup()

    def prepare(self) -> None:
        self.original = self.root.with_name("original")
        self.archive = self.root.with_name("archive.tar")
        files, folders = self.scaled(100), self.scaled(8)
        paths = make_tree(self.original / "tree", files, folders, self.random)
        self.paths = ["tree" / path for path in paths]
        work.output("tar", "-cf", self.archive, "-C", self.original, "tree")
        self.title = f"unpacking {files} small files in {folders} folders"
        self.targets = [round_trips(round(2.4 * (files + folders)))]
        # Each file's close waits for its writes, and those wait for its handle.
        self.limit = self.on_the_wire(0, 2 * files + folders)

    def run(self, trial: Trial) -> None:
        shutil.rmtree(self.root / "tree", ignore_errors=True)
        sizes = {self.root / path: size_of(self.original / path) for path in self.paths}
        mount = trial.mount(self.setup)
        with trial.timed():
            as_a_user = ["--no-same-owner", "--no-same-permissions"]
            work.output("tar", "-xf", self.archive, "-C", mount, *as_a_user)
            await_server(trial, lambda: all(size_of(path) == size for path, size in sizes.items()))
        arrived = [(self.root / path).read_bytes() for path in self.paths]
        work.check_contents(arrived, self.original, self.paths)


class UntarWithWriteback(Untar):
    name = "writeback"
    setup = Setup(writeback=True)

    def prepare(self) -> None:
        super().prepare()
        self.title += ", with `writeback`"
        self.targets = [faster(4), round_trips(35)]
        self.limit = self.on_the_wire(sum((self.original / p).stat().st_size for p in self.paths))


class Append(Row):
    name = "append"
    line = b"one more line\n"

    def prepare(self) -> None:
        self.original = self.root.with_name("original")
        self.size = self.scaled(64) * MIB
        write_file(self.original, self.size, self.random)
        self.title = f"appending a line to an uncached {self.size // MIB} MiB file"
        self.targets = [round_trips(8)]
        self.limit = self.on_the_wire(0, 2)

    def run(self, trial: Trial) -> None:
        log = self.root / "log"
        log.unlink(missing_ok=True)
        shutil.copy2(self.original, log)
        mount = trial.mount()
        with trial.timed():
            with (mount / "log").open("ab") as file:
                file.write(self.line)
            await_server(trial, lambda: size_of(log) == self.size + len(self.line))
        expect(log.read_bytes() == self.original.read_bytes() + self.line, "the log differs")


ROWS: list[type[Row]] = [
    TarUncached,
    TarAfterRemount,
    Find,
    Zipf,
    LargeOnSlowLink,
    LargeOnLongLink,
    LargeOnLoopback,
    TarCached,
    LargeCached,
    ListDuringDownload,
    SmallFile,
    Hit,
    Untar,
    UntarWithWriteback,
    Append,
    RandomReads,
]
