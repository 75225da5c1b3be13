"""One workload, run again and again with a fault at each step in turn.

LANDLORDFS_STRIDE=1 tries every step. By default every few are, starting from LANDLORDFS_SEED.
"""

import contextlib
import errno
import itertools
import os
import shutil
from pathlib import Path

import pytest

from kit import (
    KIB,
    assert_all_hold,
    assert_holds,
    descriptors,
    error_of,
    forget_pages,
    noise,
    opened,
    put,
    setting,
    settle,
    snapshot,
    wait_for_no_strays,
    within_budget,
    write_all,
)
from rig import BadDisk, MountError, wait_until
from rig.process import descendants

BUDGET = 700 * KIB
SERVED = {
    "small": noise(5000, 1),
    "d/medium": noise(400 * KIB, 2),
    "d/large": noise(BUDGET + 1, 3),
    "log": b"first\n",
}
WRITTEN = noise(350 * KIB, 4)


def turns(default_stride):
    stride = setting("STRIDE", default_stride)
    return itertools.count(setting("SEED", 1) % stride, stride)


def serve(folder):
    for name, data in SERVED.items():
        put(folder / name, data)


def work(top):
    assert sorted(os.listdir(top)) == ["d", "log", "small"]
    assert_all_hold(top, SERVED)
    with (top / "log").open("ab") as log:
        log.write(b"second\n")
    (top / "e").mkdir()
    with opened(top / "e/tmp", os.O_RDWR | os.O_CREAT | os.O_EXCL) as fd:
        write_all(fd, WRITTEN)
        os.pwrite(fd, b"patch", 10)
        os.ftruncate(fd, 300 * KIB + 1)
        os.fchmod(fd, 0o600)
        os.fsync(fd)
    (top / "e/tmp").rename(top / "d/medium")
    os.link(top / "small", top / "e/link")
    (top / "e/symlink").symlink_to("link")
    (top / "small").unlink()
    (top / "e").rename(top / "f")
    forget_pages(top / "d/medium")
    assert_holds(top / "d/medium", WRITTEN[:10] + b"patch" + WRITTEN[15 : 300 * KIB + 1])


@pytest.fixture
def outcome(bed):
    """What the workload leaves on a local disk."""
    serve(folder := bed.new_folder("local"))
    work(folder)
    return snapshot(folder)


def open_on_the_server(server):
    links = (
        link
        for pid in descendants(server.process.pid)
        for link in Path(f"/proc/{pid}").glob("fd/*")
    )
    try:
        return [path for path in map(os.readlink, links) if path.startswith(f"{server.root}/")]
    except FileNotFoundError:
        return ["a session that is ending"]


@pytest.mark.deadline(1800)
@pytest.mark.parametrize("cut", ["cut-before", "cut-after"])
@pytest.mark.parametrize("writeback", [False, True], ids=["through", "back"])
def test_the_link_is_cut_at_each_request(server, root, tap, mount, outcome, cut, writeback):
    m = mount(cache_size=BUDGET, timeout=60, cache_timeout=600, prefetch="off", writeback=writeback)
    counts = []
    for turn in turns(7):
        print(f"request {turn}")
        serve(root / f"{turn}")
        m.ctl("refresh", m)
        before = tap.acted()
        tap.rule(cut, skip=turn, times=1)
        with within_budget(m, BUDGET):
            work(m / f"{turn}")
            m.ctl("sync", m)
        tap.heal()
        assert snapshot(root / f"{turn}") == snapshot(m / f"{turn}") == outcome
        wait_until(lambda: not open_on_the_server(server), "the server's files to be closed", 20)
        assert settle(m)["cache_used"] <= BUDGET
        counts.append(descriptors(m, pipes=False))
        if tap.acted() == before:
            break
        shutil.rmtree(root / f"{turn}")
    print(f"{len(counts) - 1} cuts; descriptors: {counts}")
    assert turn > 30
    assert counts[-1] <= max(counts[:3]) + 4


@pytest.mark.deadline(1800)
@pytest.mark.parametrize(
    "error, lasting",
    [(errno.EIO, False), (errno.EIO, True), (errno.ENOSPC, True)],
    ids=["EIO-once", "EIO-from-then-on", "ENOSPC-from-then-on"],
)
@pytest.mark.parametrize("start", ["empty", "filled"])
def test_each_call_on_the_cache_disk_fails(bed, outcome, start, error, lasting):
    serve(root := bed.new_folder("served"))
    m = bed.mount(root, cache_size=BUDGET, start=False)
    pristine = shutil.copytree(root, bed.folder / "pristine")
    if start == "filled":
        m.start()
        assert_all_hold(m.path, SERVED)
        m.unmount()
        shutil.copytree(m.cache, bed.folder / "filled")
    disk = BadDisk(m)

    for turn in turns(23):
        print(f"call {turn + 1}")
        shutil.rmtree(root)
        shutil.copytree(pristine, root)
        shutil.rmtree(m.cache, ignore_errors=True)
        if start == "filled":
            shutil.copytree(bed.folder / "filled", m.cache)

        disk.plan(error, turn + 1) if lasting else disk.plan(error, turn + 1, turn + 1)
        m.start()
        with within_budget(m, BUDGET):
            work(m.path)
        m.unmount()
        calls = disk.calls()
        assert snapshot(root) == outcome

        disk.heal()
        m.start()
        assert snapshot(m) == outcome
        wait_for_no_strays(m)
        m.unmount()
        if calls <= turn:
            break
    assert turn > 40


@pytest.mark.deadline(1800)
def test_the_daemon_is_killed_at_each_request_of_an_upload(server, root, tap, mount, outcome):
    m = mount(writeback=True, timeout=60, cache_timeout=600, prefetch="off")
    for turn in turns(7):
        print(f"request {turn}")
        serve(root / f"{turn}")
        m.ctl("refresh", m / f"{turn}")
        m.ctl("fetch", m / f"{turn}")
        settle(m)
        before = tap.acted()
        tap.rule("hold", skip=turn)
        work(m / f"{turn}")
        wait_until(lambda: tap.acted() > before or m.status()["unsent_changes"] == 0)
        m.kill()
        tap.heal()
        wait_until(lambda: not descendants(server.process.pid), "the server's sessions to end")
        m.start()
        m.ctl("sync", m)
        assert snapshot(root / f"{turn}") == snapshot(m / f"{turn}") == outcome
        assert m.status()["conflicts"] == []
        if tap.acted() == before:
            break
    assert turn > 10


@pytest.mark.deadline(1800)
@pytest.mark.parametrize(
    "error, lasting",
    [(errno.EIO, False), (errno.ENOSPC, True)],
    ids=["EIO-once", "ENOSPC-from-then-on"],
)
def test_each_call_on_the_journals_disk_fails(bed, root, relay, mount, error, lasting):
    """Any save may fail here, and so may the mount. One that succeeded must not be lost."""
    serve(root)
    m = mount(writeback=True)
    m.ctl("fetch", m)
    m.unmount()
    relay.refuse()
    m.start()
    (m / "earlier").write_bytes(WRITTEN)
    m.unmount()
    relay.heal()
    for folder, name in [(root, "pristine"), (m.cache, "backlog")]:
        shutil.copytree(folder, bed.folder / name)
    disk = BadDisk(m)

    for turn in turns(29):
        print(f"call {turn + 1}")
        for folder, name in [(root, "pristine"), (m.cache, "backlog")]:
            shutil.rmtree(folder)
            shutil.copytree(bed.folder / name, folder)
        promised = SERVED | {"earlier": WRITTEN}

        def save(name, mode, data):
            before = promised.pop(name, b"")
            with contextlib.suppress(OSError):
                with (m / name).open(mode) as file:
                    file.write(data)
                promised[name] = before + data if mode == "ab" else data

        disk.plan(error, turn + 1) if lasting else disk.plan(error, turn + 1, turn + 1)
        try:
            m.start()
        except MountError as refusal:
            assert "status 1:" in str(refusal)
        else:
            save("new", "wb", WRITTEN)
            save("small", "wb", b"rewritten")
            save("log", "ab", b"second\n")
            if error_of(os.rename, m / "d/medium", m / "moved") == 0:
                promised["moved"] = SERVED["d/medium"]
            del promised["d/medium"]
            m.ctl("sync", m, check=False)
            m.unmount()
        calls = disk.calls()

        disk.heal()
        m.start()
        m.ctl("sync", m)
        assert_all_hold(root, promised)
        assert snapshot(m) == snapshot(root)
        # With no journal to note an upload in, it is later taken for somebody else's file.
        assert lasting or m.status()["conflicts"] == []
        m.unmount()
        if calls <= turn:
            break
    assert turn > 40
