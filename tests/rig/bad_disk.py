"""Makes a mount's calls on its cache folder fail."""

import errno
import mmap
import struct

from rig.mount import Mount
from rig.tools import program

FOR_EVER = 2**62


class BadDisk:
    """Holds for each start of `mount` from now on. It fails nothing until plan() is called.

    With `prefix`, only the cache's files whose names start with it are affected.
    """

    def __init__(self, mount: Mount, prefix: str = "") -> None:
        path = mount.folder / "bad-disk"
        path.write_bytes(bytes(40))
        with path.open("r+b") as file:
            self._plan = mmap.mmap(file.fileno(), 0)
        mount.wrapper += [
            "env",
            f"LD_PRELOAD={program('bad-disk')}",
            f"BAD_DISK_FOLDER={mount.cache / prefix}",
            f"BAD_DISK_PLAN={path}",
            f"ASAN_OPTIONS={mount.env['ASAN_OPTIONS']}:verify_asan_link_order=0",
        ]

    def plan(self, error: int, first: int, last: int = FOR_EVER) -> None:
        """Counts from 1 again, and fails the calls from `first` to `last` with `error`."""
        self._plan[:] = struct.pack("5q", 0, first, last, error, False)

    def fill(self) -> None:
        """As a disk that others keep full: every write fails, and nothing else does."""
        self._plan[:] = struct.pack("5q", 0, 1, FOR_EVER, errno.ENOSPC, True)

    def heal(self) -> None:
        self.plan(0, FOR_EVER)

    def calls(self) -> int:
        return int(struct.unpack_from("q", self._plan)[0])
