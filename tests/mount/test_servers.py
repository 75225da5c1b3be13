"""The tests of reading and writing, against servers other than a fully able OpenSSH.

A few of them run each time. LANDLORDFS_ALL_SERVER_TESTS=1 runs all that need no tap. Those that a
server cannot pass are named here with the reason, which docs/servers.md gives too.
"""

import inspect
from types import SimpleNamespace

import pytest

import test_programs
import test_reading
import test_writing
from kit import setting
from rig import Sshd
from rig.other_servers import Dropbear, Proftpd, Rclone

TURNED_OFF = "posix-rename,statvfs,fstatvfs,fsync,setstat,fsetstat,lsetstat,hardlink,copy-data"
SERVERS = {
    "dropbear": (Dropbear, {}),
    "proftpd": (Proftpd, {}),
    "rclone": (Rclone, {}),
    "limited": (Sshd, {"sftp_flags": ["-P", TURNED_OFF]}),
}

USUAL = [
    "a_tree_looks_as_it_does_on_the_server",
    "a_changed_file_shows_as_one_whole_version",
    "links_within_the_tree_work",
    "the_server_has_a_copied_file_at_the_unmount",
    "another_writers_line_is_never_overwritten",
    "errnos_are_those_of_a_local_disk",
]

DIFFERENCES = {
    "proftpd": {
        "no copy-data": ["copy_file_range_copies_on_the_server"],
        "a link's times cannot be set": ["an_archiver_copies_a_tree_exactly"],
        "a link cannot be renamed": [
            "a_link_is_judged_again_after_a_rename",
            "an_absolute_link_of_our_own_works_while_it_is_ours",
        ],
        "it resolves a link's target itself": ["links_out_of_the_tree_are_refused"],
        "it copies a file across disks": ["a_rename_across_the_servers_disks_makes_mv_copy"],
        "it holds root to a file's mode": ["each_attribute_is_set_alone"],
        "the trial moves one folder's mtime": ["times_move_when_they_should_and_only_then"],
    },
    "limited": {
        "no copy-data": ["copy_file_range_copies_on_the_server"],
        "no statvfs": [
            "a_tree_looks_as_it_does_on_the_server",
            "a_full_server_gives_enospc_and_the_cache_keeps_nothing_more",
        ],
        "no hard links": [
            "a_hard_link_works_when_somebody_has_taken_the_other",
            "hard_links_show_each_others_writes",
            "the_server_decides_where_the_mount_is_out_of_date",
        ],
        "no setstat": [
            "a_python_venv_works_also_after_a_remount",
            "a_reader_stays_with_its_file_when_the_copy_is_fetched_again",
            "an_archiver_copies_a_tree_exactly",
            "an_open_file_survives_a_rename",
            "build_run_edit_and_build_again",
            "each_attribute_is_set_alone",
            "git",
            "modes_follow_the_umask",
            "sqlite_with_four_writers",
            "times_move_when_they_should_and_only_then",
        ],
    },
    "rclone": {
        "no copy-data": ["copy_file_range_copies_on_the_server"],
        "it copies a file across disks": ["a_rename_across_the_servers_disks_makes_mv_copy"],
        "it hides the cause": ["a_full_server_gives_enospc_and_the_cache_keeps_nothing_more"],
        "it replaces control characters": ["odd_names_work_and_are_printed_escaped"],
        "it empties a file only at the first write": [
            "a_reader_stays_with_its_file_when_the_copy_is_fetched_again"
        ],
        "no links": [
            "a_hard_link_works_when_somebody_has_taken_the_other",
            "a_link_is_judged_again_after_a_rename",
            "a_python_venv_works_also_after_a_remount",
            "an_absolute_link_of_our_own_works_while_it_is_ours",
            "an_archiver_copies_a_tree_exactly",
            "hard_links_show_each_others_writes",
            "links_out_of_the_tree_are_refused",
            "links_within_the_tree_work",
            "names_that_come_go_and_change_their_type_show",
        ],
        "no modes, owners, access times or folder times": [
            "a_tree_looks_as_it_does_on_the_server",
            "each_attribute_is_set_alone",
            "modes_follow_the_umask",
            "times_move_when_they_should_and_only_then",
        ],
        "files are written whole, from start to end": [
            "a_mapping_of_a_file_opened_for_appending_writes_in_place",
            "a_mapping_outlives_its_descriptor",
            "an_open_file_survives_a_rename",
            "an_open_file_survives_unlink_and_replacement",
            "another_writers_line_is_never_overwritten",
            "appenders_within_the_mount_lose_no_line",
            "build_run_edit_and_build_again",
            "git",
            "locks_hold_within_the_mount",
            "opening_for_writing_drops_a_copy_that_is_out_of_date",
            "sqlite_with_four_writers",
            "the_server_decides_where_the_mount_is_out_of_date",
            "vim_saves_with_no_warning",
            "what_sftp_cannot_carry_gets_an_errno_to_fall_back_on",
        ],
    },
}


def borrowed_tests():
    for module in (test_reading, test_writing, test_programs):
        for name, test in vars(module).items():
            needs = set(inspect.signature(test).parameters) if name.startswith("test_") else set()
            if needs & {"site", "mount"} and "tap" not in needs:
                yield name.removeprefix("test_"), test


def differences(server):
    return {name for names in DIFFERENCES.get(server, {}).values() for name in names}


BORROWED = dict(borrowed_tests())
assert set(USUAL).union(*map(differences, SERVERS)) <= set(BORROWED)
for chosen in BORROWED if setting("ALL_SERVER_TESTS", 0) else USUAL:
    globals()[f"test_{chosen}"] = BORROWED[chosen]


def pytest_generate_tests(metafunc):
    name = metafunc.function.__name__.removeprefix("test_")
    able = [server for server in SERVERS if name not in differences(server)]
    metafunc.parametrize("server", able, indirect=True)


@pytest.fixture
def server(request, bed):
    kind, arguments = SERVERS[request.param]
    return bed.server(kind, **arguments)


@pytest.fixture
def site(root, mount):
    return SimpleNamespace(root=root, mount=mount)
