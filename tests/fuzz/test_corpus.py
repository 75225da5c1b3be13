"""Gives each fuzz target its seeds, and every input that once made it fail."""

import subprocess
from pathlib import Path

import pytest

from rig import program

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", sorted(source.stem for source in HERE.glob("*.c")))
def test_corpus(name):
    inputs = sorted((HERE / "corpus" / name).glob("*"))
    assert inputs, f"tests/fuzz/corpus/{name} holds no seed"
    result = subprocess.run(
        [program(f"fuzz-{name}"), *inputs],
        capture_output=True,
        errors="replace",
        timeout=120,
    )
    assert result.returncode == 0, result.stderr[-8000:]
