"""What programs do on a mount, and the checks that they got the right bytes."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

from benchmark.trial import expect
from rig.trees import KIB, MIB

BLOCK = 128 * KIB  # as cat and cp read


def output(*command: str | Path) -> bytes:
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True).stdout


def tar(folder: Path) -> bytes:
    """Through a pipe, since tar reads nothing when it writes to /dev/null."""
    # Status 1 says that a time or size changed under it, as a peer's may. The bytes are checked.
    result = subprocess.run(["tar", "-cf", "-", "-C", folder, "."], capture_output=True)
    if result.returncode != 1:
        result.check_returncode()
    return result.stdout


def check_archive(archive: bytes, original: Path, paths: list[Path]) -> None:
    with tarfile.open(fileobj=io.BytesIO(archive)) as members:
        files = {Path(each.name): members.extractfile(each) for each in members}
        found = {path: file.read() for path, file in files.items() if file}
    expect(found == {path: (original / path).read_bytes() for path in paths}, "the archive differs")


def find_sizes(folder: Path) -> list[bytes]:
    return sorted(output("find", folder, "-type", "f", "-printf", r"%P %s\n").splitlines())


def room_for(size: int) -> bytearray:
    """Has its pages already, and a spare block, to show a file that is too long."""
    return bytearray(b"\xff") * (size + BLOCK)


def read_into(path: Path, room: bytearray) -> memoryview:
    view, length = memoryview(room), 0
    with path.open("rb", buffering=0) as file:
        while got := file.readinto(view[length : length + BLOCK]):
            length += got
    return view[:length]


def check_content(content: memoryview, original: Path, whole: bool = True) -> None:
    expect(not whole or len(content) == os.path.getsize(original), f"{original.name}: wrong size")
    with original.open("rb") as file:
        for start in range(0, len(content), MIB):
            part = bytes(content[start : start + MIB])
            expect(part == file.read(len(part)), f"{original.name} differs")


def check_contents(contents: list[bytes], original: Path, paths: list[Path]) -> None:
    expect(contents == [(original / path).read_bytes() for path in paths], "a file differs")
