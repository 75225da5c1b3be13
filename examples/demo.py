"""What examples/demo shows, once it has built the programs."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from random import Random
from typing import Any

from rig import SLOW, Mount, MountError, Remote, Sshd, program
from rig.scratch import run_program, scratch_folder
from rig.trees import KIB, MIB, backdate, write_file

POLICIES = ["lru", "lru2", "landlord"]
BUDGET_MIB = 4
NOTES, ALBUMS, PHOTOS_AN_ALBUM = 30, 4, 6
WORDS = "rent credit budget lease tenant roof garden key door window stairs cellar".split()

# Each round goes back to the notes, and then through an album that does not fit in the cache.
ROUND = ["grep -rc rent notes", "sha256sum photos/album{number}/*"]


def make_files(root: Path) -> None:
    random = Random(1)
    (root / "notes").mkdir()
    for number in range(NOTES):
        note = root / f"notes/note{number}.txt"
        note.write_text("\n".join(random.choices(WORDS, k=KIB)))
        backdate(note)
    for album in range(ALBUMS):
        for number in range(PHOTOS_AN_ALBUM):
            write_file(root / f"photos/album{album}/photo{number}.raw", MIB, random)


def work_in(folder: Path) -> list[bytes]:
    """Runs every round, and gives the lines that the programs printed."""
    script = " && ".join(each.format(number=n) for n in range(ALBUMS) for each in ROUND)
    return sorted(subprocess.check_output(["sh", "-c", script], cwd=folder).splitlines())


def print_row(*cells: object) -> None:
    print("    {:10}{:>6}{:>8}{:>14}{:>16}".format(*cells), flush=True)


def print_status(status: dict[str, Any]) -> None:
    fetched, waited = f"{status['bytes_fetched'] / MIB:.1f} MiB", f"{status['seconds_waited']:.1f}"
    print_row(status["policy"], status["hits"], status["misses"], fetched, waited)


def compare_policies(remote: Remote, folder: Path) -> str:
    """Prints a row for each policy, and gives what `landlordctl compare` says of the last."""
    expected = work_in(remote.root)
    print_row("policy", "hits", "misses", "fetched", "seconds waited")
    for policy in POLICIES:
        options = {"policy": policy, "cache_size": f"{BUDGET_MIB}M", "prefetch": "off"}
        with Mount(folder / policy, remote, options) as mount:
            mount.start()
            if work_in(mount.path) != expected:
                raise MountError("the programs' output differs from that on the server's folder")
            print_status(mount.status())
            comparison = mount.ctl("compare", mount).stdout
    return comparison


def typed(name: str) -> str:
    return shlex.quote(os.path.relpath(program(name)))


def main() -> int:
    print(f"""
A private OpenSSH server on 127.0.0.1 holds {NOTES} small notes and {ALBUMS * PHOTOS_AN_ALBUM} \
photos of 1 MiB.
The link to it has a round trip of {SLOW.round_trip * 1000:g} ms and \
{SLOW.rate * 8 / 1e6:g} Mbit/s. It is mounted with a cache of
{BUDGET_MIB} MiB, and with prefetch off so that only eviction makes the difference.
Under each policy, this runs in the mount for each of {ALBUMS} albums:

    {"; ".join(ROUND).format(number="N")}
""")
    try:
        with scratch_folder() as folder, Sshd(folder / "server") as server:
            make_files(server.root)
            server.start()
            with Remote(server, SLOW) as remote:
                comparison = compare_policies(remote, folder)
    except (MountError, OSError, subprocess.CalledProcessError) as error:
        print(f"demo: {error}", file=sys.stderr)
        return 1

    indented = "\n".join(f"    {line}".rstrip() for line in comparison.splitlines())
    print(f"""
A note takes nearly half as long to fetch as a photo, in under a hundredth of the room.
LANDLORD measures that, and evicts what is cheapest to fetch again for the room it frees.

You need not try each policy: one mount reckons what all of them would have cost.

    $ landlordctl compare MOUNT
{indented}

The server and the mounts are gone again. To mount a server of your own:

    mkdir -p ~/remote
    {typed("landlordfs")} user@host:folder ~/remote -o cache_size=10G
    {typed("landlordctl")} status ~/remote
    fusermount3 -u ~/remote""")
    return 0


if __name__ == "__main__":
    run_program(main)
