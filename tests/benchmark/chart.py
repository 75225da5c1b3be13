"""The results as an SVG chart: for each row, landlordfs beside each peer at its best."""

from collections.abc import Iterator, Sequence
from xml.sax.saxutils import escape

from benchmark.contenders import OURS, RCLONE, SSHFS, Contender
from benchmark.report import LINK_NAMES, number
from benchmark.runner import Result

# The colours stay apart for readers who are colour-blind.
FAMILIES = [
    ("landlordfs", "#0072b2", [OURS]),
    ("sshfs", "#e69f00", SSHFS),
    ("rclone", "#999999", RCLONE),
]
WIDTH, MARGIN, HEAD = 960, 20, 44
COLUMNS, PANEL_HEIGHT = 2, 86
LABEL, LONGEST_BAR, BAR_STEP = 74, 290, 17


def text(x: float, y: float, content: str, style: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}" {style}>{escape(content)}</text>'


def best_time(result: Result, family: Sequence[Contender]) -> tuple[float, str] | None:
    """Its seconds, and the sign to put before them."""
    series = [result.series[each] for each in family if each in result.series]
    finished = [(each.median, "") for each in series if each.median]
    stopped = [(each.stopped_after, "> ") for each in series if each.stopped_after]
    return min(finished or stopped, default=None)


def panel(result: Result, x: float, y: float) -> Iterator[str]:
    title = f"{result.row.title.replace('`', '')} ({LINK_NAMES[result.row.link]})"
    yield text(x, y, title, 'font-weight="bold"')
    bars = [(name, colour, best) for name, colour, f in FAMILIES if (best := best_time(result, f))]
    longest = max((seconds for _, _, (seconds, _) in bars), default=1)
    for line, (name, colour, (seconds, sign)) in enumerate(bars, start=1):
        base, length = y + line * BAR_STEP, max(1, LONGEST_BAR * seconds / longest)
        yield text(x, base, name)
        yield (
            f'<rect x="{x + LABEL:g}" y="{base - 11:g}" width="{length:.1f}" height="13" '
            f'fill="{colour}"/>'
        )
        yield text(x + LABEL + length + 6, base, sign + number(seconds, " s"))


def svg(results: list[Result]) -> str:
    shown = [result for result in results if SSHFS[0] in result.row.rivals]
    height = HEAD + MARGIN + PANEL_HEIGHT * -(-len(shown) // COLUMNS)
    heading = "Seconds; shorter is better. Each peer with the faster of its two configurations."
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12" fill="#222">',
        '<rect width="100%" height="100%" fill="white"/>',
        text(MARGIN, MARGIN + 8, heading, 'font-size="14"'),
    ]
    for index, result in enumerate(shown):
        line, column = divmod(index, COLUMNS)
        x = MARGIN + column * (WIDTH - MARGIN) / COLUMNS
        parts += panel(result, x, HEAD + MARGIN + line * PANEL_HEIGHT)
    return "\n".join([*parts, "</svg>\n"])
