"""landlordctl on real mounts, and what the config file does to them."""

import json
import os
import pty
import re
import select
import shlex
import signal
import subprocess

import pytest

from rig import program, wait_until
from rig.background import ending_daemon
from rig.process import PATIENCE, in_mount_namespace
from rig.tools import TOP


def put(path, size=5000):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes(size))
    os.utime(path, (1e9, 1e9))


def listing(m, path=""):
    return {row["name"]: row for row in m.ctl_json("ls", m / path)}


def start_ctl(bed, m, *arguments, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": m.env} | streams
    command = subprocess.Popen([program("landlordctl"), *arguments], text=True, **streams)
    bed.stack.enter_context(command)
    bed.stack.callback(command.kill)
    return command


@pytest.fixture
def source(bed):
    for name in "a", "b", "docs/c", "docs/deep/d":
        put(bed.folder / "source" / name)
    return bed.folder / "source"


@pytest.fixture
def m(bed, source):
    return bed.mount(source, cache_size="1M", prefetch="off")


def test_status_in_each_form(m, source):
    for name in "aab":
        (m / name).read_bytes()
    status = m.status()
    wanted = {"policy": "landlord", "cache_size": 1 << 20, "cache_used": 16384, "hits": 1}
    wanted |= {"misses": 2, "evictions": 0, "bytes_fetched": 10000, "connected": True}
    wanted |= {"link": "up", "last_error": None, "mountpoint": str(m), "pid": m.pid}
    assert {name: status[name] for name in wanted} == wanted
    assert status["seconds_waited"] > 0 and status["seconds_saved"] > 0
    assert json.loads(m.ctl("--json", "status", m / "docs").stdout).keys() == status.keys()

    text = m.ctl("status", m).stdout
    assert "16.0 KiB of 1.00 MiB" in text and "1 hit (33%), 2 misses" in text

    metrics = m.ctl("status", "--prometheus", m).stdout
    assert f'landlordfs_misses_total{{mountpoint="{m}",remote="{source}"}} 2\n' in metrics
    assert "# TYPE landlordfs_misses_total counter\n" in metrics
    values = dict(re.findall(r"^landlordfs_(\w+){.*} (\S+)$", metrics, re.M))
    declared = set(re.findall(r"^# TYPE landlordfs_(\w+)", metrics, re.M))
    assert declared - values.keys() <= {"latency_seconds", "bandwidth_bytes_per_second"}
    assert values["up"] == values["connected"] == "1"


def test_every_json_field_is_documented(m):
    page = (TOP / "docs/commands.md").read_text()
    objects = [m.status(), m.ctl_json("ls", m)[0], m.ctl_json("compare", m)[0]]
    for name in [name for each in [*objects, m.ctl_json("fetch", m / "a")] for name in each]:
        assert f"`{name}`" in page


def test_watch_follows_the_mount_until_it_ends(bed, m):
    lines = start_ctl(bed, m, "status", "--watch", "--json", m)
    view = start_ctl(bed, m, "status", "--watch", m)
    assert json.loads(lines.stdout.readline())["misses"] == 0
    (m / "a").read_bytes()
    assert any(json.loads(line)["misses"] == 1 for line in lines.stdout)
    assert any(line.startswith("Now") for line in view.stdout)
    m.unmount()
    assert lines.wait(PATIENCE) == view.wait(PATIENCE) == 1


@pytest.mark.skipif(os.getuid() != 0, reason="needs a mount namespace")
def test_status_lists_all_mounts(bed, source):
    m, dead = (bed.mount(source, cache_size="1M", start=False) for _ in range(2))
    script = f"""
        set -e
        cd "$1"
        if grep fuse.landlordfs /proc/self/mounts >&2; then exit 1; fi
        "$2" status >none
        trap 'umount -cnl "$3"' EXIT
        {shlex.join(map(str, m.command()))}
        {shlex.join(map(str, dead.command()))} -f &
        until grep -qF " $4 " /proc/self/mounts; do kill -0 $!; sleep 0.01; done
        kill -9 $!
        wait $! || true
        "$2" status >table
        "$2" status --json >json
        "$2" status --prometheus >metrics
    """
    with ending_daemon(m.path):
        m.run(*in_mount_namespace(script, bed.folder, program("landlordctl"), m.path, dead.path))
    assert "Nothing is mounted" in (bed.folder / "none").read_text()
    good, bad = json.loads((bed.folder / "json").read_text())
    assert (good["mountpoint"], good["cache_size"]) == (str(m), 1 << 20)
    assert bad["mountpoint"] == str(dead) and "has ended" in bad["error"]
    assert re.search(rf"^{m} +{source} +up +landlord", (bed.folder / "table").read_text(), re.M)
    metrics = (bed.folder / "metrics").read_text()
    assert re.findall(r"^landlordfs_up{.* (.)$", metrics, re.M) == ["1", "0"]


def test_odd_names_stay_text(bed, source):
    names = [b"new\nline", b"\xff", b"-dash", b"\x1b[2J\xc2\x9b", b"\\xff", b"n" * 255]
    for name in names:
        put(source / "odd" / os.fsdecode(name))
    m = bed.mount(source.rename(bed.folder / 'so"ur\nce'))

    printed = m.ctl("ls", "--json", m / "odd").stdout
    assert printed.isascii() and "\x1b" not in printed
    back = [
        re.sub(rb"\\x(..)", lambda found: bytes([int(found[1], 16)]), row["name"].encode())
        for row in json.loads(printed)
    ]
    assert sorted(back) == sorted(names)

    shown = [line.split()[-1] for line in m.ctl("ls", m / "odd").stdout.splitlines()[1:]]
    escaped = [r"new\nline", r"\xff", "-dash", r"\x1b[2J\xc2\x9b", r"\\xff", "n" * 255]
    assert sorted(shown) == sorted(escaped)
    assert r'so\"ur\\nce"} 1' in m.ctl("status", "--prometheus", m).stdout

    fetch = ["env", "-C", m / "odd", program("landlordctl"), "fetch", "--"]
    assert m.run(*fetch, *map(os.fsdecode, names)).stdout.startswith("Fetched 6 files")


def test_steering_the_cache(bed, m, source):
    other = bed.mount(source, prefetch="off")
    (bed.folder / "link").symlink_to(m.path)
    totals = m.ctl_json("fetch", bed.folder / "link/a", other / "b", m / "docs/../b")
    assert totals == {"files": 3, "bytes": 15000, "skipped": 0}
    assert [listing(other)[name]["state"] for name in "ab"] == ["remote", "cached"]

    assert m.ctl("pin", m / "docs").stdout == "Pinned 2 files (9.77 KiB).\n"
    assert re.search(r"^cached, pinned +yes +4.88 KiB .* c$", m.ctl("ls", m / "docs").stdout, re.M)
    assert "skipped 2 (open or pinned)" in m.ctl("evict", m).stdout
    assert not listing(m)["a"]["offline"]
    m.ctl("unpin", m / "docs")
    m.ctl("evict", m)
    assert m.status()["cache_used"] == 0

    (m / "a").read_bytes()
    (source / "a").write_bytes(b"x" * 5000)
    os.utime(source / "a", (1e9, 1e9))
    m.ctl("refresh", m / "a")
    assert (m / "a").read_bytes() == b"x" * 5000
    assert m.ctl("sync", m).stdout == ""

    for command in "ls", "pin":
        result = m.ctl(command, m / "absent", check=False)
        assert result.returncode == 1 and "absent" in result.stderr


def test_set_and_compare(m):
    for name in "abab":
        (m / name).read_bytes()
    status = m.ctl_json("set", m, "policy=LRU-2", "cache_size=12K")
    assert (status["policy"], status["cache_size"], status["cache_used"]) == ("lru2", 12288, 8192)

    rows = m.ctl_json("compare", m)
    assert [row["policy"] for row in rows if row["in_charge"]] == ["lru2"]
    assert {(row["requests"], row["misses"]) for row in rows} == {(4, 2)}
    assert len({row["cache_size"] for row in m.ctl_json("compare", m, "--sizes")}) > 2
    assert re.search(r"^\* lru2 +12.0 KiB +4 +2 ", m.ctl("compare", m).stdout, re.M)

    m.ctl("pin", m / "a")
    assert m.ctl("set", m, "policy=fifo", "cache_size=4K", check=False).returncode == 1
    assert m.status()["policy"] == "lru2"


def test_a_slow_command_shows_progress_holds_up_nothing_and_can_be_cancelled(bed, tap, mount, root):
    put(root / "slow")
    m = mount(timeout=100)
    tap.rule("hold", names=["read"])
    screen, terminal = pty.openpty()
    bed.stack.callback(os.close, screen)
    bed.stack.callback(os.close, terminal)
    fetch = start_ctl(bed, m, "fetch", m / "slow", stderr=terminal)
    assert select.select([screen], [], [], PATIENCE)[0]
    assert b"0 of 1 files" in os.read(screen, 4096)
    wait_until(lambda: [each["path"] for each in m.status()["transfers"]] == ["slow"])
    assert re.search(r"^fetching +0% +4.88 KiB +slow$", m.ctl("status", m).stdout, re.M)
    fetch.send_signal(signal.SIGINT)
    assert fetch.wait(PATIENCE) == -signal.SIGINT
    tap.heal()


def test_status_and_ls_need_no_server(mount, relay, root):
    put(root / "f")
    m = mount(timeout=1, cache_timeout=0, default_permissions=True)
    os.listdir(m)
    (m / "f").read_bytes()
    relay.refuse()
    relay.cut()
    wait_until(lambda: m.status()["link"] == "down")
    assert not m.status()["connected"]
    assert re.search(r"^Last error: \S", m.ctl("status", m).stdout, re.M)
    assert listing(m)["f"]["offline"]


def test_a_backlog_shows_in_each_form_and_can_be_recovered(bed, mount, relay, root):
    m = mount(writeback=True, timeout=1)
    os.listdir(m)
    assert re.search(r"^Unsent +nothing$", m.ctl("status", m).stdout, re.M)
    relay.refuse()
    relay.cut()
    (m / "a\nb").write_bytes(b"x" * 2048)
    assert re.search(r"^Unsent +1 change \(.*the oldest from", m.ctl("status", m).stdout, re.M)
    assert re.search(r"^landlordfs_unsent_changes{.* 1$", m.ctl("status", "--prometheus", m).stdout, re.M)
    assert listing(m)["a\nb"]["state"] == "unsent"
    assert m.ctl("sync", m, check=False).returncode == 1
    assert m.ctl("recover", m.cache, bed.folder / "out", check=False).returncode == 1

    m.unmount()
    shown = m.ctl("recover", m.cache, bed.folder / "out").stdout
    assert re.search(r"^file +2.00 KiB +a\\nb$", shown, re.M)
    assert (bed.folder / "out/a\nb").read_bytes() == b"x" * 2048
    rows = m.ctl_json("recover", m.cache, bed.folder / "again")
    assert rows == [{"kind": "file", "path": "a\nb", "former": None, "size": 2048}]


def test_conflicts_and_failures_are_named(tap, mount, relay, root):
    put(root / "f")
    m = mount(writeback=True)
    os.listdir(m)
    (m / "f").read_bytes()
    relay.stall()
    (root / "f").write_text("theirs")
    (m / "f").write_text("ours")
    relay.heal()
    shown = m.ctl("sync", m).stdout
    (conflict,) = m.status()["conflicts"]
    assert conflict["path"] == "f" and (root / conflict["kept_as"]).read_text() == "ours"
    assert f"f -> {conflict['kept_as']}: " in shown and shown in m.ctl("status", m).stdout

    tap.rule("fail", 3, names=["mkdir"])
    (m / "refused").mkdir()
    result = m.ctl("sync", m, check=False)
    assert result.returncode == 1 and "refused" in result.stderr
    assert [(each["path"], each["errno"]) for each in m.status()["failures"]] == [("refused", "EACCES")]
    assert "Refused by the server:\n  refused: " in m.ctl("status", m).stdout
    tap.heal()


def test_a_named_mount_with_rules(bed, source):
    for name in "film.iso", "film.mkv":
        put(source / name)
    m = bed.mount("work", start=False, policy="fifo")
    config = m.home / ".config/landlordfs/config"
    config.parent.mkdir()
    config.write_text(
        f"""policy = "lru"; cache_size = 10737418240; prefetch = false;
        mounts = {{ work = {{ remote = "{source}"; mountpoint = "~/../mnt"; cache_size = "2M";
                              rules = ( {{ match = "docs/deep/*"; pin = false; }} ); }}; }};
        rules = ( {{ match = "docs/**"; pin = true; }}, {{ match = "*.iso"; exclude = true; }},
                  {{ match = "*.mkv"; cost = "Size"; }} );
        """,
        encoding="utf-16",
        newline="\r\n",
    )
    assert "did you mean 'work'?" in m.run(program("landlordfs"), "wrok", check=False).stderr
    m.command = lambda: [program("landlordfs"), "work", "-o", "policy=fifo"]
    m.start()
    assert (m.status()["policy"], m.status()["cache_size"]) == ("fifo", 2 << 20)
    for name in "film.iso", "film.mkv", "docs/c", "docs/deep/d":
        assert (m / name).read_bytes() == bytes(5000)
    assert not listing(m)["film.iso"]["offline"]
    assert listing(m)["film.mkv"]["cost"] == 8192
    assert listing(m, "docs")["c"]["pinned"] and not listing(m, "docs/deep")["d"]["pinned"]


def test_the_example_config_mounts(bed, source):
    m = bed.mount(source, config=TOP / "examples/config")
    assert m.status()["cache_size"] == 20 << 30
