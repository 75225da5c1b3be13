"""Temporary folders that may hold mounts, and programs that clean up however they are ended."""

import contextlib
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

from rig.daemon import detach_below


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Its name is short enough for sockets to lie in it."""
    folder = Path(tempfile.mkdtemp(prefix="landlordfs-")).resolve()
    try:
        yield folder
    finally:
        detach_below(folder)
        remove = ["rm", "-rf", "--one-file-system", str(folder)]
        if subprocess.run(remove, capture_output=True).returncode != 0:
            subprocess.run(["chmod", "-R", "u+rwX", folder])
            subprocess.run(remove, check=True)


def run_program(main: Callable[[], int]) -> NoReturn:
    """Exits with what `main` returns. A signal unwinds it, and further ones leave that alone."""
    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def leave(number: int, _: object) -> None:
        for each in endings:
            signal.signal(each, signal.SIG_IGN)
        sys.exit(128 + number)

    for each in endings:
        signal.signal(each, leave)
    sys.exit(main())
