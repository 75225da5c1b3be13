"""landlordctl sim, gen and policies, which need no mount."""

import csv
import io
import json
import os
import pty
import select
import shlex
import subprocess
from xml.etree import ElementTree

import pytest

from rig import program, sanitizers
from rig.tools import TOP

ONLINE = "landlord balance lru lru2 fifo fwf marking lfu frecency auto".split()
SVG = "{http://www.w3.org/2000/svg}"

# In 100 bytes, LRU lets b and c push a out. LANDLORD keeps a, which is dear.
SMALL = "key,size,cost\na,10,5\nb,50,1\nc,50,1\na,10,5\n"


def run(*arguments, text="", status=0, cwd=None):
    result = subprocess.run(
        [program("landlordctl"), *arguments],
        input=text,
        capture_output=True,
        errors="surrogateescape",
        cwd=cwd,
    )
    assert not sanitizers.REPORT.search(result.stderr), result.stderr
    assert result.returncode == status, result.stderr
    assert result.stderr.count("\n") == (1 if status else 0), result.stderr
    return result.stderr if status else result.stdout


def gen(line):
    return run("gen", *line.split())


def sim(text, line):
    return json.loads(run("sim", "-", "--json", *line.split(), text=text))


def column(text, line, name):
    return [row[name] for row in sim(text, line)]


def test_rows_have_the_promised_fields():
    common = {"cache_size": 100, "requests": 4}
    assert sim(SMALL, "--policy LRU,Greedy-Dual --cache-size 100") == [
        {"policy": "lru", **common, "misses": 4, "miss_bytes": 120, "cost": 12},
        {"policy": "landlord", **common, "misses": 3, "miss_bytes": 110, "cost": 7},
    ]


def test_table_csv_and_json_agree():
    flags = ["--policy", "lru", "--policy=bound", "--cache-size", "60,1K"]
    rows = sim(SMALL, " ".join(flags))
    as_csv = csv.DictReader(io.StringIO(run("sim", "--csv", *flags, "-", text=SMALL)))
    for row, other in zip(rows, as_csv, strict=True):
        assert {name: type(value)(other[name]) for name, value in row.items()} == row
    table = run("sim", "-", *flags, text=SMALL).splitlines()
    assert len(table) == 1 + len(rows) == 5
    assert table[3].split() == "lru 1.00 KiB 4 3 110 B 7.000 s 41.7%".split()


@pytest.mark.parametrize(
    "flags, cost",
    [
        ("", 7),
        ("--cost measured", 7),
        ("--cost uniform", 3),
        ("--cost size", 110),
        ("--cost latency", 3),
        ("--latency 500ms", 1.5),
        ("--latency 2 --bandwidth 10", 17),
    ],
)
def test_costs_follow_the_flags(flags, cost):
    assert column(SMALL, f"--policy lru --cache-size 1K {flags}", "cost") == [pytest.approx(cost)]


def test_a_share_is_of_all_files_together():
    assert column(SMALL, "--policy lru --cache-size 10%,100%,0.1%", "cache_size") == [11, 110, 1]
    assert column(gen("loop --files 100 --requests 200"), "--cache-size 29%", "cache_size")[0] == 29
    [row] = sim(SMALL, "--policy lfd --cache-size 67% --ignore-size")
    assert (row["cache_size"], row["misses"], row["miss_bytes"]) == (2, 3, 110)


def test_refresh_and_seed_reach_the_policies():
    trace = gen("zipf --requests 2000")
    unrefreshed, fifo = column(trace, "--policy landlord,fifo --cache-size 50 --refresh 0", "cost")
    assert unrefreshed == fifo
    costs = [column(trace, f"--policy marking --seed {seed}", "cost") for seed in (1, 1, 2)]
    assert costs[0] == costs[1] != costs[2]


def test_policies_lists_what_sim_runs():
    listed = json.loads(run("--json", "policies"))
    assert [row["policy"] for row in listed if not row["replay_only"]] == ONLINE
    assert listed[0]["guarantee"].startswith("k/(k-h+1)")
    assert listed[0]["guarantee"] in run("policies")
    everything = [row["policy"] for row in listed]
    assert column(SMALL, "--cache-size 2 --ignore-size", "policy") == everything
    assert column(SMALL, "--cache-size 100", "policy") == [*ONLINE, "bound"]


def test_a_trace_without_requests_gives_zeros(bed):
    rows = sim("key,size\n", f"--loose --svg {bed.folder / 'chart.svg'}")
    assert {(row["requests"], row["cost"], row["bad"]) for row in rows} == {(0, 0, False)}
    assert "nan" not in (bed.folder / "chart.svg").read_text()


def test_loose_gives_the_share_of_bad_sizes():
    # On a loop of 10, LRU always misses. The bound falls below half of that from size 6 on.
    trace = gen("loop --files 10 --requests 1000")
    rows = [row for row in sim(trace, "--loose --policy lru") if row["policy"] == "lru"]
    assert [row["cache_size"] for row in rows] == list(range(1, 11))
    assert [row["cache_size"] for row in rows if row["bad"]] == [6, 7, 8, 9]
    assert rows[0]["bad_share"] == 0.4
    assert column(trace, "--loose --policy lru --factor 6", "bad_share")[0] == 0.1
    assert column(trace, "--loose --policy lru --epsilon 1", "bad_share")[0] == 0
    table = run("sim", "-", "--loose", "--policy", "lru", text=trace)
    assert table.splitlines()[1].split() == ["lru", "40%", "10.00", "9", "B"]


def test_the_chart_draws_each_policy_above_the_bound(bed):
    name = os.fsdecode(b"=<b>&\"\x1b\xff\xef\xbf\xbf.csv")
    (bed.folder / name).write_text(gen("zipf --requests 3000 --size 4K..1M --cost 10ms..1s"))
    flags = ["--policy", "lru,landlord", "--cache-size", "20%,1%,5%", "--svg", "-"]
    chart = ElementTree.fromstring(run("sim", bed.folder / name, *flags))

    texts = [text.text for text in chart.iter(f"{SVG}text")]
    assert texts[0].startswith('=<b>&"\\x1b\\xff')
    assert texts[-3:] == ["lru", "landlord", "bound"]
    lines = [
        [tuple(map(int, point.split(","))) for point in line.get("points").split()]
        for line in chart.iter(f"{SVG}polyline")
    ]
    for lru, landlord, bound in zip(*lines, strict=True):
        assert lru[0] == landlord[0] == bound[0] and lru[1] < landlord[1] < bound[1]
    assert len(lines[0]) == 3 and lines[0] == sorted(lines[0])


def test_the_chart_never_overwrites_the_trace(bed):
    trace = bed.folder / "trace.csv"
    trace.write_text(SMALL)
    assert "trace itself" in run("sim", trace, "--svg", f"{bed.folder}/./trace.csv", status=2)
    assert trace.read_text() == SMALL


def test_the_chart_in_the_docs_is_what_its_commands_make(bed):
    lines = (TOP / "docs/policies.md").read_text().splitlines()
    [first, second] = [shlex.split(line) for line in lines if "mixed.csv" in line][:2]
    assert first[-2:] == [">", "mixed.csv"]
    (bed.folder / "mixed.csv").write_text(run(*first[1:-2]))
    run(*second[1:], cwd=bed.folder)
    assert (bed.folder / "policies.svg").read_text() == (TOP / "docs/policies.svg").read_text()


def test_progress_shows_on_a_terminal():
    ours, theirs = pty.openpty()
    command = [program("landlordctl"), "sim", "-", "--policy", "lru", "--json"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=theirs) as process:
        process.stdin.write(b"key,size\n")
        while not select.select([ours], [], [], 0.2)[0]:
            process.stdin.write(b"a,1\n" * 70000)
        output, _ = process.communicate()
    assert b"requests read" in os.read(ours, 4096)
    assert json.loads(output)[0]["misses"] == 1
    os.close(ours)
    os.close(theirs)


def test_endless_input_is_refused_at_once():
    assert "line 1: a zero byte" in run("sim", "/dev/zero", status=1)


def models():
    lines = run("gen", "--help").split("\nMODEL ")[1].splitlines()[1:]
    return [line.split()[0] for line in lines]


def test_every_model_repeats_from_its_seed():
    assert {"zipf", "loop", "scan", "diffuse", "lruk-worst"} < set(models())
    for model in models():
        first, again, other = (
            gen(f"{model} --requests 500 --size 1..1M --seed {seed}") for seed in (7, 7, 8)
        )
        assert first == again != other
        assert column(first, "--policy lru --cache-size 1M", "requests") == [500]


def test_gen_keeps_each_files_size_and_cost_within_the_ranges():
    trace = gen("zipf --requests 2000 --files 50 --size 4K..1M --cost 10ms..2s")
    files = {tuple(map(float, line.split(","))) for line in trace.splitlines()[1:]}
    assert sorted(key for key, _, _ in files) == list(range(1, 51))
    assert all(4096 <= size <= 1 << 20 and 0.01 <= cost <= 2 for _, size, cost in files)
    assert gen("scan --requests 2") == "key,size\n1,1\n2,1\n"
    assert json.loads(gen("--json scan --requests 2 --cost 250ms")) == [
        {"key": key, "size": 1, "cost": 0.25} for key in "12"
    ]


def test_an_adversary_goes_from_gen_to_sim():
    trace = gen("lruk-worst --cache-size 4 --depth 3 --requests 2400")
    assert column(trace, "--policy lru3,lfd --cache-size 4", "misses") == [4 + 1200, 4 + 100]


@pytest.mark.parametrize(
    "line, status, words",
    [
        ("sim", 2, "TRACE is missing"),
        ("sim - other", 2, "unexpected 'other'"),
        ("sim - --polcy lru", 2, "did you mean '--policy'"),
        ("sim - --policy", 2, "needs a value"),
        ("sim - --policy=", 2, "unknown policy"),
        ("sim - --policy lru,fifi", 2, "did you mean 'fifo'"),
        ("sim - --policy lfd", 2, "--ignore-size"),
        ("sim - --cache-size 0", 2, "above 0"),
        ("sim - --cache-size -5", 2, "--cache-size"),
        ("sim - --cost cheap", 2, "use measured"),
        ("sim - --cost size --latency 1", 2, "only one"),
        ("sim - --bandwidth 0", 2, "above 0"),
        ("sim - --refresh 2", 2, "--refresh"),
        ("sim - --json --csv", 2, "only one"),
        ("sim - --json=yes", 2, "takes no value"),
        ("sim - --factor 3", 2, "--loose"),
        ("sim missing.csv", 1, "cannot open missing.csv"),
        ("sim .", 1, "directory"),
        ("sim - --svg missing/chart.svg", 1, "cannot write"),
        ("gen zipff", 2, "did you mean 'zipf'"),
        ("gen zipf --files 0", 2, "--files"),
        ("gen zipf --size 1M..4K", 2, "rising"),
        ("gen loop --skew 1", 2, "means nothing"),
        ("gen diffuse --policy auto", 2, "one policy"),
        ("gen scan --requests 50000001", 2, "--requests"),
        ("policies lru", 2, "unexpected"),
    ],
)
def test_a_mistake_gets_one_line(bed, line, status, words):
    assert words in run(*line.split(), text=SMALL, status=status, cwd=bed.folder)


def test_a_bad_row_is_named_and_escaped():
    message = run("sim", "-", text="key,size\n\na,\x1b[2J\n", status=1)
    assert "standard input: line 3: the size '\\x1b[2J' is not a number" in message
