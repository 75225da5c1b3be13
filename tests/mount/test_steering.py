"""landlordctl pin, unpin, fetch, evict, refresh, set and ls, and what they do to the cache."""

import os
import subprocess

import pytest

from kit import (
    DAY,
    KIB,
    MIB,
    PAGE,
    assert_all_hold,
    assert_holds,
    cached,
    disk_taken,
    go_offline,
    listing,
    noise,
    opened,
    put,
    put_many,
    settle,
    snapshot,
    within_budget,
)
from rig import SLOW, program, wait_until


def put_tree(top, size=20 * KIB):
    names = [f"{folder}f{i}" for folder in ["", "a/", "a/b/"] for i in range(3)]
    return {name: put(top / name, size) for name in names}


def refusal(m, *arguments):
    result = m.ctl(*arguments, check=False)
    assert result.returncode == 1 and result.stderr.count("\n") == 1, result
    return result.stderr


@pytest.mark.parametrize("command", ["fetch", "pin"])
def test_a_whole_folder_is_on_disk_when_the_command_returns(root, relay, mount, command):
    files = put_tree(root / "work") | {"large": put(root / "work/large", 6 * MIB)}
    (root / "work/a/link").symlink_to("../large")
    (root / "work/empty").mkdir()
    put(root / "other", 10)
    m = mount(prefetch="off", timeout=3)
    done = m.ctl_json(command, m / "work")
    assert done["bytes"] == sum(map(len, files.values()))
    m.kill()
    relay.refuse()
    m.start(timeout=1)
    assert snapshot(m / "work") == snapshot(root / "work")
    assert all(row["offline"] for row in listing(m, "work/a").values())
    assert {row["pinned"] for row in listing(m, "work/a").values()} == {command == "pin"}


def test_fetch_works_in_parallel(root, relay, tap, mount):
    put_many(root / "d", 40, 5000)
    relay.shape(SLOW)
    m = mount(prefetch="off")
    m.ctl("fetch", m / "d")
    names = [request.name for request in tap.requests("open", "read")]
    assert names.index("read") >= 8 and names.count("open") == 40
    status = m.status()
    assert (status["hits"], status["misses"], status["copies"]) == (0, 0, 40)
    tap.clear()
    m.ctl("fetch", m / "d")
    assert tap.count("read") == 0


def test_pins_hold_under_pressure_and_over_a_remount_until_unpin(site):
    pinned = put_tree(site.root / "pinned")
    others = put_many(site.root / "others", 20, 20 * KIB)
    m = site.mount(cache_size="256K", policy="lru", prefetch="off")
    m.ctl("pin", m / "pinned")
    for _ in range(2):
        with within_budget(m, 256 * KIB):
            assert_all_hold(m / "others", others)
        before = m.status()
        assert before["cache_pinned"] == 9 * 20 * KIB and before["evictions"] > 0
        assert_all_hold(m / "pinned", pinned)
        assert m.status()["bytes_fetched"] == before["bytes_fetched"]
        m.remount()

    m.ctl("unpin", m / "pinned")
    m.remount()
    assert m.status()["cache_pinned"] == 0
    assert_all_hold(m / "others", others)
    assert cached(m, "pinned/a") == set()


def test_pins_that_would_pass_the_budget_are_refused(site):
    put_tree(site.root / "fits")
    put_tree(site.root / "more")
    m = site.mount(cache_size="256K")
    m.ctl("pin", m / "fits")
    assert "cache_size" in refusal(m, "pin", m / "more")
    assert "pin" in refusal(m, "set", m, "cache_size=100K")
    status = m.status()
    assert (status["cache_size"], status["cache_pinned"]) == (256 * KIB, 9 * 20 * KIB)
    assert not any(row["pinned"] for row in listing(m, "more").values())


def test_a_mount_whose_budget_is_below_its_pins_admits_nothing_and_says_so(site):
    files = put_tree(site.root)
    m = site.mount()
    m.ctl("pin", m / "a")
    m.ctl("fetch", m)
    m.remount(cache_size="64K")
    with within_budget(m, 6 * 20 * KIB):
        assert_all_hold(m.path, files)
    assert cached(m) == set() and "pin" in m.status()["last_error"]
    m.ctl("unpin", m)
    assert disk_taken(m) <= 64 * KIB


def test_a_pinned_folder_is_kept_up_to_date(root, relay, mount):
    put_tree(root / "d")
    m = mount(cache_timeout=0.3, timeout=2)
    m.ctl("pin", m / "d")
    (root / "d/f0").unlink()
    put(root / "d/a/f1", 40 * KIB, age=DAY / 2)
    put(root / "d/new/deep/f", 8 * KIB)
    wanted = (7 * 20 + 40 + 8) * KIB
    wait_until(lambda: settle(m)["cache_used"] == wanted, "the changes to be fetched unasked")
    go_offline(m, relay)
    assert snapshot(m / "d") == snapshot(root / "d")


def test_a_pin_outlasts_the_way_that_editors_save(site):
    put(site.root / "f", 10)
    m = site.mount()
    m.ctl("pin", m / "f")
    (m / "f").write_bytes(b"in place")
    assert listing(m)["f"]["pinned"]
    (m / "f.tmp").write_bytes(b"by rename")
    (m / "f.tmp").rename(m / "f")
    assert listing(m)["f"]["pinned"]
    wait_until(lambda: m.status()["cache_pinned"] == PAGE)
    (m / "f").unlink()
    wait_until(lambda: m.status()["cache_pinned"] == 0)


def test_evict_frees_the_disk_but_spares_open_and_pinned_files(site):
    files = put_tree(site.root)
    m = site.mount(prefetch="off")
    m.ctl("fetch", m)
    m.ctl("evict", m / "a/b/f0")
    assert cached(m, "a/b") == {"f1", "f2"}
    m.ctl("pin", m / "a/f0")
    with opened(m / "f0"):
        assert m.ctl_json("evict", m)["skipped"] == 2
    assert (cached(m), cached(m, "a"), cached(m, "a/b")) == ({"f0"}, {"f0"}, set())
    assert disk_taken(m) == m.status()["cache_used"] == 2 * 20 * KIB
    assert_all_hold(m.path, files)


def test_refresh_shows_a_change_that_keeps_size_and_mtime(site):
    files = put_tree(site.root)
    m = site.mount(cache_timeout=600)
    snapshot(m)
    for name in ["f0", "a/b/f1"]:
        info = (site.root / name).stat()
        (site.root / name).write_bytes(noise(info.st_size, "new"))
        os.utime(site.root / name, ns=(info.st_atime_ns, info.st_mtime_ns))
    put(site.root / "a/new", 10)
    (site.root / "a/f2").unlink()
    assert_all_hold(m.path, files)
    m.ctl("refresh", m / "f0", m / "a")
    assert snapshot(m) == snapshot(site.root)


def test_set_shrinks_the_cache_at_once_and_a_new_policy_keeps_it(site):
    files = put_tree(site.root)
    m = site.mount(prefetch="off")
    assert_all_hold(m.path, files)
    m.ctl("set", m, "policy=lru2")
    assert m.status()["copies"] == len(files)
    m.ctl("set", m, "cache_size=64K")
    assert disk_taken(m) == 60 * KIB
    with within_budget(m, 64 * KIB):
        assert_all_hold(m.path, files)


def test_ls_shows_state_size_cost_and_credit_and_changes_nothing(site):
    files = put_many(site.root, 2, 5000)
    m = site.mount(prefetch="off")
    assert_holds(m / "f000", files["f000"])
    with subprocess.Popen(
        ["dd", f"of={m}/new", "bs=3", "status=none"], stdin=subprocess.PIPE
    ) as dd:
        os.write(dd.stdin.fileno(), b"abc")
        wait_until(lambda: (site.root / "new").exists() and (site.root / "new").read_bytes())
        before = m.status()
        rows = listing(m)
    assert {name: (row["state"], row["size"]) for name, row in rows.items()} == {
        "f000": ("cached", 5000),
        "f001": ("remote", 5000),
        "new": ("writing", 3),
    }
    assert (
        0 < rows["f000"]["credit"] <= rows["f000"]["cost"] * 1.001 and rows["f000"]["seconds"] > 0
    )
    assert (rows["f000"]["offline"], rows["f001"]["offline"]) == (True, False)
    after = m.status()
    assert all(after[key] == before[key] for key in ("hits", "misses", "bytes_fetched"))


def test_a_command_that_cannot_be_done_fails_with_one_line(bed):
    server = bed.server(restricted=True)
    put_tree(server.root / "d")
    put(server.root / "large", 2 * MIB)
    (server.root / "d/a/f1").chmod(0)
    remote = bed.remote(server)
    m = bed.mount(remote, cache_size="1M", timeout=2, prefetch="off")
    for command in ["pin", "unpin", "fetch", "evict", "ls"]:
        assert "absent" in refusal(m, command, m / "absent")
    assert "cache_size" in refusal(m, "fetch", m / "large")
    assert "f1" in refusal(m, "fetch", m / "d")
    m.ctl("evict", m)
    go_offline(m, remote.relay)
    refusal(m, "fetch", m / "d/f0")


def test_a_fetch_ends_with_its_command(root, tap, mount):
    put_many(root, 300, 100)
    put(root / "large", 8 * MIB)
    m = mount(timeout=100, prefetch="off")
    tap.rule("hold", names=["read"])
    with subprocess.Popen([program("landlordctl"), "fetch", m], env=m.env) as command:
        wait_until(tap.acted)
        command.kill()
    m.status()
    tap.heal()
    settle(m)
    m.ctl("evict", m)
    wait_until(lambda: m.status()["cache_used"] == 0, "the files to be let go")
