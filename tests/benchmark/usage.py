"""What a daemon takes of the machine, together with the programs that it has started."""

import contextlib
import os
import re
from pathlib import Path

from rig.process import descendants


def _stat_fields(pid: int) -> list[int]:
    """Those of proc(5)'s stat file, from the fourth on."""
    after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2]
    return [int(field) for field in after_name.split()[1:]]


def _family(leader: int) -> set[int]:
    """sshfs orphans its ssh, which then is known only by its session."""
    members = {leader, *descendants(leader)}
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError):
            if os.getsid(pid) == leader:
                members.add(pid)
    return members


def processor_seconds(leader: int) -> float:
    ticks = 0
    for pid in _family(leader):
        with contextlib.suppress(OSError):
            ticks += sum(_stat_fields(pid)[10:14])  # user and system, its own and its children's
    return ticks / os.sysconf("SC_CLK_TCK")


def peak_memory(leader: int) -> int:
    """The sum of each process's largest resident size, in bytes."""
    total = 0
    for pid in _family(leader):
        with contextlib.suppress(OSError):
            if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
                total += int(found[1]) * 1024
    return total
