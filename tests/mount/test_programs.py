"""Real programs at work in a mount."""

import os
import sys

import pytest

from kit import MIB, assert_holds, in_parallel, put, put_many, snapshot
from rig import unpack

GIT_IDENTITY = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]


def make_project(top):
    put(
        top / "main.c",
        b'#include "src/word.h"\n#include <stdio.h>\nint main(void) { puts(WORD); }\n',
    )
    put(top / "src/word.h", b'#define WORD "one"\n')
    put(top / "Makefile", b"hello: main.c src/word.h\n\tcc -o hello main.c\n")
    put_many(top / "data/deep", 12, 3000)
    put(top / "data/large", 2 * MIB)
    (top / "data/large").chmod(0o440)
    (top / "link").symlink_to("src/word.h")
    return top


def times(top):
    return {path.relative_to(top): int(path.lstat().st_mtime) for path in top.rglob("*")}


def copy_with_cp(m, source, target):
    m.run("cp", "-a", f"{source}/.", target)


def copy_with_tar(m, source, target):
    m.run("sh", "-c", 'tar -C "$0" -c . | tar -C "$1" -xp', source, target)


def copy_with_rsync(m, source, target, *flags):
    package = unpack("rsync")  # installing it would enable its service
    libraries = f"LD_LIBRARY_PATH={package.env['LD_LIBRARY_PATH']}"
    return m.run(
        "env", libraries, package.root / "usr/bin/rsync", "-a", *flags, f"{source}/", target
    )


@pytest.mark.parametrize("copy", [copy_with_cp, copy_with_tar, copy_with_rsync])
def test_an_archiver_copies_a_tree_exactly(bed, root, mount, copy):
    source = make_project(bed.folder / "project")
    (source / "dangling").symlink_to("../absent")
    (source / "outward").symlink_to("../bystander")
    for name in ["dangling", "outward", "link", "src", "data"]:
        os.utime(source / name, (1e9, 1e9), follow_symlinks=False)
    put(root / "bystander", b"untouched")
    bystander = (root / "bystander").stat()
    m = mount()
    (m / "copy").mkdir()

    copy(m, source, m / "copy")
    for top in (root / "copy", m / "copy"):
        assert snapshot(top) == snapshot(source)
        assert times(top) == times(source)
    assert sorted(os.listdir(root)) == ["bystander", "copy"]
    assert (root / "bystander").stat().st_ctime_ns == bystander.st_ctime_ns
    m.remount()
    assert (
        copy_with_rsync(m, source, m / "copy", "--itemize-changes", "--omit-dir-times").stdout == ""
    )
    m.run("rm", "-r", m / "copy")
    assert os.listdir(root) == ["bystander"]


def test_git(bed, root, mount):
    origin = make_project(bed.folder / "origin")
    m = mount()

    def git(folder, *arguments):
        return m.run("git", "-C", folder, *GIT_IDENTITY, *arguments).stdout

    def commit(folder, name):
        (folder / name).write_text(name)
        git(folder, "add", ".")
        git(folder, "commit", "-m", name)

    git(origin, "init")
    commit(origin, "first")
    git(m, "clone", origin, "clone")
    commit(m / "clone", "ours")
    commit(origin, "theirs")
    git(m / "clone", "pull", "--rebase")
    git(m / "clone", "gc", "--prune=now")
    m.remount()
    for clone in (m / "clone", root / "clone"):
        git(clone, "fsck", "--strict")
        assert git(clone, "status", "--porcelain") == ""
        assert git(clone, "log", "--format=%s").split() == ["ours", "theirs", "first"]


@pytest.mark.parametrize("journal, budget", [("wal", "64M"), ("wal", "16K"), ("delete", "64M")])
def test_sqlite_with_four_writers(root, mount, journal, budget):
    m = mount(cache_size=budget, cache_timeout=0.2)

    def sql(top, *statements):
        return m.run(
            "sqlite3", "-bail", "-cmd", ".timeout 50000", top / "db", *statements
        ).stdout.split()

    assert sql(m, f"pragma journal_mode = {journal}", "create table t(writer, filler)") == [journal]
    in_parallel(lambda w: sql(m, *[f"insert into t values({w}, randomblob(3000))"] * 15), range(4))
    for top in (m, root):
        counts = "select count(*) from t group by writer"
        assert sql(top, "pragma integrity_check", counts) == ["ok", "15", "15", "15", "15"]


def test_build_run_edit_and_build_again(site):
    make_project(site.root)
    m = site.mount()
    for word in ["one", "two"]:
        (m / "src/word.h").write_text(f'#define WORD "{word}"\n')
        m.run("make", "-C", m)
        assert m.run(m / "hello").stdout == f"{word}\n"
        m.run("make", "-C", m, "--question")
    assert m.run(site.root / "hello").stdout == "two\n"


@pytest.mark.parametrize("backupcopy", ["yes", "no"], ids=["in-place", "by-rename"])
def test_vim_saves_with_no_warning(bed, root, mount, backupcopy):
    put(root / "notes", b"first\n")
    m = mount(cache_timeout=0)
    warned = bed.folder / "warned"
    script = f"""
        set backupcopy={backupcopy} backupskip= writebackup
        autocmd FileChangedShell * call writefile([v:fcs_reason], '{warned}')
        edit {m}/notes
        call append('$', 'second') | write | checktime
        call system('ls -l {m}') | checktime
        call append('$', 'third') | write | checktime
        quit
    """
    put(bed.folder / "script.vim", script.encode())
    m.run("vim", "-N", "-u", "NONE", "-i", "NONE", "-es", "-S", bed.folder / "script.vim")
    assert not warned.exists()
    assert os.listdir(root) == ["notes"]
    assert_holds(root / "notes", b"first\nsecond\nthird\n")


def test_a_python_venv_works_also_after_a_remount(mount):
    m = mount()
    m.run(sys.executable, "-m", "venv", "--without-pip", m / "venv")
    for _ in range(2):
        assert (
            m.run(m / "venv/bin/python", "-c", "import sys; print(sys.prefix)").stdout
            == f"{m}/venv\n"
        )
        m.remount()
