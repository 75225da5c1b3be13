"""Where the programs are: ours in a build folder, other people's in unpacked packages."""

import functools
import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]


def build_folder() -> Path:
    return Path(os.environ.get("LANDLORDFS_BUILD", TOP / "build")).resolve()


@functools.cache
def program(name: str) -> Path:
    """The executable, or the library to preload, of that name that meson builds."""
    targets = json.loads((build_folder() / "meson-info/intro-targets.json").read_text())
    for target in targets:
        if target["name"] == name and target["type"] in ("executable", "shared module"):
            return Path(target["filename"][0])
    raise FileNotFoundError(f"{build_folder()} builds no program called {name}")


@dataclass(frozen=True)
class Unpacked:
    root: Path

    @property
    def env(self) -> dict[str, str]:
        """What its programs need to find the libraries that were unpacked with them."""
        folders = [*self.root.glob("usr/lib/*-linux-*"), *self.root.glob("lib/*-linux-*")]
        return {"LD_LIBRARY_PATH": ":".join(map(str, [*folders, self.root / "usr/lib"]))}


@functools.cache
def unpack(*packages: str) -> Unpacked:
    """Downloads and unpacks Debian packages, once for each checkout, without installing them."""
    printed = subprocess.check_output([TOP / "scripts/unpack-package", *packages], text=True)
    return Unpacked(Path(printed.rstrip("\n")))
