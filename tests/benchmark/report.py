"""The results as Markdown, which is aligned so that it reads well on a terminal too."""

import os
import platform
import re
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmark.contenders import CONTENDERS, OURS, WITHOUT_PREFETCH, Contender
from benchmark.runner import Result, Series
from benchmark.scale import MB, Figure
from rig import LONG, SLOW

LINK_NAMES = {SLOW: "slow", LONG: "long", None: "loopback"}
VERDICTS = {True: "met", False: "**missed**", None: "not measured"}


def number(value: float | None, unit: str = "") -> str:
    """Three digits, and never an exponent."""
    if value is None:
        return ""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.7f}".rstrip("0").rstrip(".") + unit


def table(head: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    lines = [head, ["---"] * len(head), *body]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def time_cell(series: Series | None) -> str:
    if not series:
        return ""
    if not series.median:
        return "failed" if series.failure else f"> {number(series.stopped_after)}"
    times = [sample.seconds for sample in series.samples]
    if len(times) == 1:
        return number(series.median)
    spread = (max(times) - min(times)) / 2 / series.median
    return f"{number(series.median)} ±{spread:.0%} ({len(times)})"


def usage_cell(series: Series | None) -> str:
    if not series or not series.median:
        return ""
    processor = statistics.median(sample.processor for sample in series.samples)
    memory = max(sample.memory for sample in series.samples)
    return f"{processor:.2f} s, {memory / MB:.0f} MB"


def taking_part(results: list[Result]) -> list[Contender]:
    return [each for each in CONTENDERS if any(each in result.series for result in results)]


def times_table(results: list[Result]) -> str:
    contenders = taking_part(results)
    return table(
        ["row", "work", "link", *(each.name for each in contenders)],
        (
            [f"`{result.row.name}`", result.row.title, LINK_NAMES[result.row.link]]
            + [time_cell(result.series.get(each)) for each in contenders]
            for result in results
        ),
    )


def targets_table(results: list[Result]) -> str:
    return table(
        ["row", "speed-up", "limit, s", "time / limit", "round trips", "target"],
        (
            [
                f"`{result.row.name}`",
                number(outcome.speedup, "×"),
                number(result.row.limit),
                number(outcome.of_limit),
                number(outcome.round_trips and round(outcome.round_trips, 1)),
                "; ".join(f"{t.text}: {VERDICTS[t.met(outcome)]}" for t in result.row.targets),
            ]
            for result in results
            if (outcome := result.outcome())
        ),
    )


def usage_table(results: list[Result]) -> str:
    contenders = [each for each in taking_part(results) if each != WITHOUT_PREFETCH]
    return table(
        ["row", *(each.name for each in contenders)],
        (
            [f"`{result.row.name}`", *(usage_cell(result.series.get(each)) for each in contenders)]
            for result in results
        ),
    )


def scale_table(figures: list[Figure]) -> str:
    def line(figure: Figure) -> list[str]:
        unit = f" {figure.unit}"
        most = f"≤ {number(figure.most, unit)}, " if figure.most else ""
        return [
            figure.title,
            number(figure.large, unit),
            number(figure.small, unit),
            number(figure.large / figure.small, "×"),
            f"{most}growth ≤ {figure.most_growth:g}×: {VERDICTS[figure.met()]}",
        ]

    return table(["work", "figure", "at a tenth", "growth", "target"], map(line, figures))


def circumstances(command: str, results: list[Result]) -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    versions = dict.fromkeys(each.version() for each in taking_part(results) or [OURS])
    kernel = platform.release().partition("-")[0]
    return (
        f"`{command}` on {len(os.sched_getaffinity(0))} cores "
        f"({model[1] if model else platform.machine()}), Linux {kernel}; {', '.join(versions)}."
    )


def markdown(command: str, results: list[Result], figures: list[Figure]) -> str:
    parts = [circumstances(command, results)]
    if results:
        parts += [
            "### Seconds",
            "The median, half the range, and the number of runs if there were several. "
            '">" marks a peer that was stopped.',
            times_table(results),
            "### landlordfs against its best rival and the limit",
            targets_table(results),
            "### Processor time and peak memory",
            usage_table(results),
        ]
    if figures:
        parts += ["### Scale", scale_table(figures)]
    return "\n\n".join(parts)


def write_into(page: Path, text: str) -> None:
    """Replaces what stands between the page's two marks."""
    begin, end = "<!-- tests/bench --write: begin -->", "<!-- tests/bench --write: end -->"
    before, rest = page.read_text().split(begin)
    page.write_text(f"{before}{begin}\n\n{text}\n\n{end}{rest.split(end)[1]}")
