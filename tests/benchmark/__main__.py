"""The command line of tests/bench."""

import argparse
import shlex
import sys
from collections.abc import Callable, Collection

from benchmark import chart, report
from benchmark.contenders import CONTENDERS, OURS
from benchmark.rows import ROWS
from benchmark.runner import FAILURES, Plan, Result, describe, run_row
from benchmark.scale import MEASURES, Figure
from rig.scratch import run_program, scratch_folder
from rig.tools import TOP

NAMES = [*(row.name for row in ROWS), *MEASURES]
TOOLS = [contender.name for contender in CONTENDERS]
SMOKE_SCALE = 0.03


def some_of(known: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        for name in text.split(","):
            if name not in known:
                raise argparse.ArgumentTypeError(f"'{name}' is not one of {', '.join(known)}")
        return text.split(",")

    return parse


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="tests/bench",
        description="Runs the same work through landlordfs, sshfs and rclone mount.",
    )
    add = parser.add_argument
    add("--rows", type=some_of(NAMES), default=NAMES, help=f"some of: {', '.join(NAMES)}")
    add("--tools", type=some_of(TOOLS), default=TOOLS, help=f"some of: {', '.join(TOOLS)}")
    add("--seed", type=int, default=1, help="for the trees, sizes and orders (default: 1)")
    add("--scale", type=float, default=1, help="multiplies the counts and sizes (default: 1)")
    add("--repeats", type=int, default=5, help="the most runs of each (default: 5)")
    add("--patient", action="store_true", help="give slow peers all their runs, each to its end")
    add("--check", action="store_true", help="exit with status 1 if a target is missed")
    add("--write", action="store_true", help="put the tables and the chart in docs/benchmark.md")
    add("--smoke", action="store_true", help="only try that the rows work: tiny, once, no peers")
    arguments = parser.parse_args()
    if not 0.001 <= arguments.scale <= 100 or arguments.repeats < 1:
        parser.error("--scale goes from 0.001 to 100, and --repeats from 1")
    if arguments.smoke:
        arguments.scale, arguments.repeats, arguments.tools = SMOKE_SCALE, 1, [OURS.name]
    return arguments


def main() -> int:
    arguments = parse_arguments()
    plan = Plan(
        arguments.tools, arguments.seed, arguments.scale, arguments.repeats, arguments.patient
    )
    results: list[Result] = []
    for row in ROWS:
        if row.name in arguments.rows:
            with scratch_folder() as folder:
                results.append(run_row(row, folder, plan))

    failed = any(result.failed() for result in results)
    figures: list[Figure] = []
    for name, measure in MEASURES.items():
        if name in arguments.rows and OURS.name in plan.contenders:
            print(name, file=sys.stderr)
            try:
                with scratch_folder() as folder:
                    figures += measure(folder, plan)
            except FAILURES as error:
                print(f"{name} failed: {describe(error)}", file=sys.stderr)
                failed = True

    if not arguments.smoke:
        text = report.markdown(shlex.join(["tests/bench", *sys.argv[1:]]), results, figures)
        print(f"\n{text}")
        if arguments.write:
            (TOP / "docs/benchmark.svg").write_text(chart.svg(results))
            picture = "![Seconds for each row](benchmark.svg)"
            report.write_into(TOP / "docs/benchmark.md", f"{picture}\n\n{text}")
    missed = any(each.missed() for each in results) or not all(each.met() for each in figures)
    return 1 if failed or (arguments.check and missed) else 0


if __name__ == "__main__":
    run_program(main)
