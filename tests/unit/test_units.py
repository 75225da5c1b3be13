"""Runs each program that a meson.build declares with test()."""

import json
import os
import re
import subprocess

import pytest

from rig import sanitizers
from rig.tools import build_folder

SUITES = json.loads((build_folder() / "meson-info/intro-tests.json").read_text())
DEADLINE = 600

# "ok 3 - file.c:case:test: message". A loop test has one such line for each turn.
TAP_LINE = re.compile(r"^(ok|not ok) \d+ - [^:]*:([^:]*:[^:]*):", re.MULTILINE)


@pytest.mark.plain
@pytest.mark.parametrize("suite", SUITES, ids=[suite["name"] for suite in SUITES])
def test_suite(suite, tmp_path, record_property):
    tap = tmp_path / "tap"
    tap.touch()
    result = subprocess.run(
        suite["cmd"],
        cwd=suite["workdir"] or build_folder(),
        env=os.environ | suite["env"] | {"CK_TAP_LOG_FILE_NAME": tap},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        timeout=DEADLINE,
    )

    outcomes = TAP_LINE.findall(tap.read_text(errors="replace"))
    failed = {name for outcome, name in outcomes if outcome != "ok"}
    record_property("passed", len({name for _, name in outcomes} - failed))
    record_property("failed", len(failed))
    if result.returncode != 0 or sanitizers.REPORT.search(result.stdout):
        pytest.fail(result.stdout, pytrace=False)
