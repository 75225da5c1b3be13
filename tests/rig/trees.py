"""Seeded files and folders to serve."""

import math
import os
import time
from pathlib import Path
from random import Random

KIB = 1 << 10
MIB = 1 << 20
DAY = 24 * 3600
DEPTH = 3


def write_file(path: Path, size: int, random: Random) -> None:
    """Bytes that do not compress, with a time that is a day old, as most files' are."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for start in range(0, size, MIB):
            file.write(random.randbytes(min(MIB, size - start)))
    backdate(path)


def backdate(path: Path) -> None:
    then = int(time.time()) - DAY
    os.utime(path, (then, then))


def make_folders(top: Path, count: int, random: Random) -> list[Path]:
    """`count` folders with `top`, each below a random one, down to DEPTH levels."""
    folders = [top]
    for number in range(1, count):
        parents = [each for each in folders if len(each.relative_to(top).parts) < DEPTH]
        parent = folders[-1] if number <= DEPTH else random.choice(parents)
        folders.append(parent / f"folder{number}")
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    return folders


def make_tree(
    top: Path, files: int, folders: int, random: Random, median: int = 5000, sigma: float = 1.0
) -> list[Path]:
    """Spreads files with log-normal sizes, up to 4 MiB, evenly. Gives their paths below `top`."""
    places = make_folders(top, folders, random)
    paths = [places[number % folders] / f"file{number}" for number in range(files)]
    for path in paths:
        size = round(random.lognormvariate(math.log(median), sigma))
        write_file(path, min(max(size, 1), 4 * MIB), random)
    for place in places:
        backdate(place)
    return [path.relative_to(top) for path in paths]


def zipf(paths: list[Path], count: int, exponent: float, random: Random) -> list[Path]:
    """`count` draws, in which a file's popularity has nothing to do with its place or size."""
    ranked = random.sample(paths, len(paths))
    return random.choices(ranked, [(rank + 1) ** -exponent for rank in range(len(paths))], k=count)
