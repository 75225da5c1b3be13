"""Mistakes on the command line, the manuals, and completion. Nothing here gets as far as a mount."""

import json
import re
import subprocess

import pytest

from rig import make_key, program
from rig.tools import TOP


def refusal(m, *arguments):
    """Runs landlordfs, which must fail with one line and no mount. Gives its status and that line."""
    command = [program("landlordfs"), *arguments] if arguments else m.command()
    result = m.run(*command, check=False)
    assert re.fullmatch(r"landlordfs: [^\n]+\n", result.stderr), result.stderr
    assert result.stdout == ""
    assert not m.mounted
    return result.returncode, result.stderr


def test_mistakes_are_refused_before_any_login(bed, mount, remote, server):
    m = mount(start=False)
    (bed.folder / "file").touch()
    (bed.folder / "link").symlink_to(m.path)
    (bed.folder / "config").write_text('ro = true;\npolicy = "lur";\n')
    for point, options, status, words in [
        (m.path, "cach_size=1G", 2, "did you mean 'cache_size'?"),
        (m.path, "policy=landlrod", 2, "did you mean 'landlord'?"),
        (m.path, "cache_size=1,5G", 2, "unknown option '5G'; see"),
        (m.path, "cache_size=big\n\033[2J", 2, r"'big\n\x1b[2J' is not a size"),
        (m.path, "from_code=klingon", 2, "iconv -l"),
        (m.path, f"config={bed.folder}/config", 2, f"{bed.folder}/config:2: policy"),
        (m.path, f"config={bed.folder}/absent", 1, "cannot read the config file"),
        (bed.folder / "absent", "rw", 1, "does not exist; make it with mkdir"),
        (bed.folder / "file", "rw", 1, "Not a directory"),
        (m.path, f"cache_dir={m.path}/cache", 1, "inside the mount point"),
        (m.path, f"cache_dir={bed.folder}/link/a/b", 1, "inside the mount point"),
        (m.home, "rw", 1, "inside the mount point"),
        (m.path, f"cache_dir={m.folder}", 1, "inside the cache folder"),
        (m.path, f"trace={m.path}/t.csv", 1, "inside the mount point"),
    ]:
        got = refusal(m, remote.source, point, "-F", remote.ssh_config, "-o", options)
        assert got[0] == status and words in got[1], (options, got)
    assert server.logins() == 0
    assert list(m.path.iterdir()) == []


def test_a_local_source_and_its_mount_point_may_not_hold_each_other(bed):
    m = bed.mount(bed.folder, start=False)
    (m / "inner").mkdir()
    for source, words in [
        (m / "inner", "inside the mount point"),
        (m.folder, "inside the source"),
        (bed.folder / "absent", "absent"),
    ]:
        status, line = refusal(m, source, m.path)
        assert status == 1 and words in line


def test_a_missing_remote_folder(bed, remote):
    m = bed.mount(f"{remote.source}/absent", flags=["-F", remote.ssh_config], start=False)
    status, line = refusal(m)
    assert status == 1 and "absent" in line


def test_an_unreachable_host(mount, server):
    server.stop()
    status, line = refusal(mount(start=False, timeout=1))
    assert status == 1 and re.search("server|127.0.0.1", line)


def test_a_refused_login(bed, mount, remote):
    remote.configure(IdentityFile=str(make_key(bed.folder / "other_key")))
    status, line = refusal(mount(start=False))
    assert status == 1 and re.search("login|denied", line)


def test_a_cache_folder_in_use_or_made_for_another_remote(bed, mount, remote, root):
    first = mount()
    status, line = refusal(mount(start=False, cache_dir=first.cache))
    assert status == 1 and "in use" in line and "cache_dir" in line
    first.unmount()
    (root / "sub").mkdir()
    flags = ["-F", remote.ssh_config]
    other = bed.mount(f"{remote.source}/sub", flags=flags, start=False, cache_dir=first.cache)
    status, line = refusal(other)
    assert status == 1 and "cache_dir" in line and str(root) in line


def test_mistakes_of_landlordctl(bed):
    m = bed.mount(bed.folder, start=False)
    for arguments, status, words in [
        ([], 2, "no command"),
        (["--json"], 2, "no command"),
        (["stauts"], 2, "did you mean 'status'?"),
        (["status", m.path, "--wacth"], 2, "did you mean '--watch'?"),
        (["status", m.path, "--prometheus", "--json"], 2, "keep one"),
        (["pin"], 2, "landlordctl pin PATH..."),
        (["pin", "-x"], 2, "put -- before"),
        (["sync", "a", "b"], 2, "too many"),
        (["set", m.path], 2, "NAME=VALUE"),
        (["set", m.path, "policy=lur"], 2, "did you mean 'lru'?"),
        (["set", m.path, "cache_size=-1"], 2, "not a size"),
        (["set", m.path, "timeout=1"], 2, "mount again"),
        (["status", m.path], 1, "not in a landlordfs mount"),
        (["ls", m / "a\nb"], 1, r"a\nb: No such file"),
    ]:
        result = m.ctl(*arguments, check=False)
        assert result.returncode == status, arguments
        assert words in result.stderr and result.stderr.count("\n") == 1, result.stderr


def output_of(name, *arguments):
    return subprocess.check_output([program(name), *arguments], text=True)


@pytest.mark.parametrize("name", ["landlordfs", "landlordctl"])
def test_help_and_version(name):
    assert re.fullmatch(rf"{name} \d+\.\d+\.\d+\n", output_of(name, "--version"))
    assert output_of(name, "-h").startswith(f"Usage: {name} ")
    with open("/dev/full", "w") as full:
        result = subprocess.run([program(name), "--help"], stdout=full, stderr=subprocess.PIPE)
    assert result.returncode == 1 and b"cannot write" in result.stderr


def test_the_man_page_has_every_command_and_flag():
    page = (TOP / "man/landlordctl.1").read_text().replace("\\-", "-")
    commands = re.findall(r"^  ([a-z]+)", output_of("landlordctl", "--help"), re.M)
    assert len(commands) >= 13
    for command in commands:
        assert re.search(rf"^\.TP\n\.B[IR]? {command}\b", page, re.M), command
        for flag in re.findall(r"^  (--[-a-z]+)", output_of("landlordctl", command, "-h"), re.M):
            assert re.search(rf"{flag}(?![-a-z])", page), (command, flag)


def test_json_may_come_before_the_command():
    assert json.loads(output_of("landlordctl", "--json", "policies"))[0]["policy"] == "landlord"


@pytest.mark.parametrize(
    "line, offers",
    [
        ("landlordfs h: m --he", ["--help"]),
        ("landlordfs h: m -o ro,cache_si", ["ro,cache_size="]),
        ("landlordfs h: m -o ro,idmap=u", ["user"]),
        ("landlordfs h: m -o cost=size,allow_o", ["size,allow_other"]),
        ("landlordfs h: m -o policy=lf", ["lfu"]),
        ("landlordctl --json s", ["status", "sync", "set", "sim"]),
        ("landlordctl status --p", ["--prometheus"]),
        ("landlordctl set m policy=lf", ["lfu"]),
        ("landlordctl sim t --policy lf", ["lfu", "lfd"]),
        ("landlordctl gen z", ["zipf"]),
    ],
)
def test_completion(line, offers):
    script = """
        . "$1"; COMP_LINE=$2 COMP_POINT=${#2}; shift 2
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        "_$1" "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; printf '%s\\n' "${COMPREPLY[@]}"
    """
    words = re.findall(r"[=:]|[^ =:]+", line)
    command = ["bash", "-c", script, "bash", TOP / "cli/completion" / words[0], line, *words]
    env = {"PATH": f"{program('landlordctl').parent}:/usr/bin:/bin"}
    assert subprocess.check_output(command, env=env, text=True).split() == offers
