"""Measure, check that the answers agree, and rewrite the tables in the docs.

python benchmarks/run.py [PART ...]
python benchmarks/run.py studies --seeds 24 25 26
"""

import argparse
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import families
import surveys

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
CASES = HERE.parent.parent / "shared" / "cases"
SEEDS = (0, 1, 2)
CAP_SECONDS = 60
# A peer that takes longer than this is not run on further seeds.
PATIENT_SECONDS = 5
GAP = 1e-4
HIGHS = ("interior point", "simplex", "MIP")
OR_TOOLS = "OR-Tools min cost flow"
# Recorded from GaussSuppression 1.2.3, which needs R and so is not run here.
GAUSS_SUPPRESSION = {
    "GSS: job, degree, marriage, work": "639",
    "`forbes`, value": "4.6 M; 2 short",
    "`forbes`, cells": "43; 2 short",
    "`linked_loans`, value": "15.9 M; a sum pinned",
    "`linked_loans`, cells": "134; a sum pinned",
    "`wages`, value": "571 M; 16 short",
    "`wages`, cells": "2,064; 16 short",
    "`business`, 100,000 firms, value": "107 M; 209 short",
}
RACE = ["work", "ours", "peer", "its time", "ratio"]


def job(name, *arguments, cap=CAP_SECONDS, **environment):
    """A job's result from a process of its own; None if it hit the cap."""
    command = [sys.executable, str(HERE / "jobs.py"), name, json.dumps(arguments)]
    try:
        done = subprocess.run(
            command,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
            timeout=cap,
            env=os.environ | environment,
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def duration(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def table(header, rows):
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def race(work, peer, pairs, tolerance=1e-12, cap=CAP_SECONDS):
    """A row from (our result, the peer's) for each seed. The peer's is None past the cap."""
    for ours, theirs in pairs:
        answers = (
            zip(
                *(a if isinstance(a, list) else [a] for a in (ours["answer"], theirs[1])),
                strict=True,
            )
            if theirs
            else ()
        )
        for mine, other in answers:
            assert math.isclose(mine, other, rel_tol=tolerance, abs_tol=1e-6), (
                work,
                mine,
                other,
            )
    capped = "over " * any(theirs is None for _, theirs in pairs)
    times = [(ours["seconds"], theirs[0] if theirs else cap) for ours, theirs in pairs]
    ours, theirs = (median(column) for column in zip(*times, strict=True))
    ratio = median(b / a for a, b in times)
    row = [
        work,
        duration(ours),
        peer,
        capped + duration(theirs),
        f"{capped}{ratio:,.{0 if ratio >= 10 else 2}f}x",
    ]
    print(*row, sep=" | ", flush=True)
    return row


def fastest_peer(kind, consumers, *sizes):
    """Race the general solvers at a tenth of the size."""
    best, cap = (math.inf, "PIQP"), CAP_SECONDS
    for setting in ("PIQP", *HIGHS):
        if result := job("peer_transport", [kind, consumers // 10, *sizes, 0], setting, cap=cap):
            best = min(best, (result[0], setting))
            cap = best[0] + 3
    return best[1]


def transport_race(family, setting, seeds=SEEDS, work=None, gap=0.0):
    pairs = []
    for seed in seeds:
        ours = job("our_transport", [*family, seed], 3, None, gap)
        assert ours, f"{family} with seed {seed} was not solved within the cap"
        pairs.append((ours, theirs := job("peer_transport", [*family, seed], setting)))
        if theirs is None or theirs[0] > PATIENT_SECONDS:
            break
    work = work or "`{}`, {:,} consumers, {} x {}".format(*family)
    peer = f"HiGHS {setting}" if setting in HIGHS else setting
    return race(work, peer, pairs, 1e-6 if setting in ("PIQP", *HIGHS[:2]) else 1e-12)


def transport():
    rows = [
        transport_race(family, fastest_peer(*family))
        for family in (
            ("congested", 10_000, 5, 3),
            ("tariff", 10_000, 5, 3),
            ("congested", 2_000, 10, 8),
            ("uneven", 10_000, 5, 3),
        )
    ]
    return table(RACE, [*rows, transport_race(("congested", 100_000, 5, 1), OR_TOOLS)])


def networks():
    tied = ("regional", "catalogue", "national", "wide")
    rows = [transport_race((name, 1, False), "PIQP", work=name) for name in tied]
    rows += [
        transport_race(
            (name, 1, True), "PIQP", work=f"{name}, with charges, to `gap=1e-6`", gap=1e-6
        )
        for name in tied
    ]
    rows += [
        transport_race((name, 1, False), peer, work=name)
        for name, peer in (
            ("long tail", "PIQP"),
            ("flat rates", "simplex"),
            ("one good", OR_TOOLS),
            ("square", "POT"),
        )
    ]
    rows.append(transport_race(("balanced", 1_500), "POT", work="1,500 x 1,500, balanced"))
    return table(RACE, rows)


def scaling():
    rows = []
    for name in ("catalogue", "national"):
        runs = [
            [job("our_transport", [name, times, False, seed], 1) for seed in SEEDS]
            for times in (1, 10)
        ]
        seconds, added, peak = (
            [median(run[key] for run in group) for group in runs]
            for key in ("seconds", "added", "peak")
        )
        times = [*map(duration, seconds), f"{seconds[1] / seconds[0]:.1f}x"]
        memory = [*(f"{megabytes:,.0f} MB" for megabytes in added), f"{added[1] / added[0]:.1f}x"]
        rows.append([name, *times, *memory, f"{peak[0]:,.0f} MB"])
    header = ["network", "time", "at ten times", "growth", "added memory", "at ten times", "growth"]
    return table([*header, "usual peak, with input"], rows)


def race_of_networks(work, family, cap):
    (ours,), ((seconds, cost),) = (
        job("our_networks", [family], GAP),
        job("peer_networks", [family], GAP, cap, cap=2 * cap),
    )
    return race(work, "HiGHS MIP", [(ours, seconds and (seconds, cost))], GAP, cap)


def siting():
    rows = []
    for work, kind in (("single sourcing", "single"), ("opening costs", "opening")):
        row = race_of_networks(f"{work}, 5,000 x 12", [kind, 5_000, 0], CAP_SECONDS)
        runs = job(
            "our_networks",
            [[kind, n, seed] for n in (5_000, 50_000) for seed in SEEDS],
            GAP,
            cap=300,
        )
        small, large = (median(run["seconds"] for run in group) for group in (runs[:3], runs[3:]))
        rows.append([*row, f"{duration(large)}, or {large / small:.1f}x"])
    for path in sorted(CASES.glob("networks/cap[ab]*")):
        rows.append([*race_of_networks(f"`{path.name}`, 1,000 x 100", [str(path)], 30), ""])
    return table([*RACE, "at ten times"], rows)


NO_RESULT = {"cost": math.inf, "bound": -math.inf, "is_done": False}
DESIGN = ["first plan", "ours", "our gap", "HiGHS", "its gap", "its plan above ours"]


def gap_of(result):
    if result["cost"] == math.inf:
        return math.inf
    return max(1 - result["bound"] / result["cost"], 0)


def design_race(works, gap, time_limit):
    """Both results for each work. HiGHS uses one core, so two of its runs share the machine."""

    def run(name, work):
        result = job(name, work, gap, time_limit, cap=time_limit + 20)
        return result or NO_RESULT | {"seconds": time_limit, "first": None}

    ours = [run("our_design", work) for work in works]
    with ThreadPoolExecutor(min(2, os.cpu_count() or 1)) as pool:
        theirs = list(pool.map(partial(run, "peer_design"), works))
    for work, mine, other in zip(works, ours, theirs, strict=True):
        # The peer's flows may be fractions, so its plan can lie a little below our bound.
        assert other["bound"] <= mine["cost"] * (1 + 1e-6), (work, mine, other)
        assert mine["bound"] <= other["cost"] * (1 + GAP), (work, mine, other)
    return list(zip(ours, theirs, strict=True))


def design_cells(ours, theirs):
    def cells(result):
        shown = f"{gap_of(result):.3%}" if result["bound"] > 0 else "no bound"
        return duration(result["seconds"]), shown if result["cost"] < math.inf else "no plan"

    first = "none" if ours["first"] is None else duration(ours["first"])
    excess = theirs["cost"] / ours["cost"] - 1
    return [first, *cells(ours), *cells(theirs), f"{excess:z.3%}" if abs(excess) < math.inf else ""]


def is_behind(ours, theirs):
    """Whether HiGHS has the better plan or bound, and we did not stop at the gap."""
    is_worse = ours["cost"] > theirs["cost"] * (1 + 1e-9) or ours["bound"] < theirs["bound"] * (
        1 - 1e-9
    )
    return is_worse and not ours["is_done"]


def studies(seeds=range(24)):
    pairs = design_race([["study", seed] for seed in seeds], GAP, 20)
    rows = [
        [f"{seed}: {families.study(seed)[0]}", *design_cells(*pair)]
        for seed, pair in zip(seeds, pairs, strict=True)
    ]
    counts = [
        [
            name,
            sum(result["is_done"] and result["seconds"] <= 2 for result in results),
            sum(result["is_done"] for result in results),
            sum(gap_of(result) <= 1e-3 for result in results),
            sum(gap_of(result) <= 1e-2 for result in results),
        ]
        for name, results in zip(("ours", "HiGHS"), zip(*pairs, strict=True), strict=True)
    ]
    header = [f"of {len(pairs)}", "at the gap in 2 s", "in 20 s", "within 0.1%", "within 1%"]
    behind = sum(is_behind(*pair) for pair in pairs)
    summary = f"Where we miss the gap, HiGHS is ahead in plan or bound on {behind}."
    return f"{table(header, counts)}\n\n{summary}\n\n{table(['study', *DESIGN], rows)}"


def standard_networks():
    folders = sorted(CASES.glob("hard_networks/*"))
    pairs = design_race([[str(folder)] for folder in folders], 0, 30)
    rows = []
    for folder, (ours, theirs) in zip(folders, pairs, strict=True):
        known = json.loads((folder / "expected.json").read_text())["cost"]
        costs = f"{known:,}", f"{ours['cost']:,.0f}"
        rows.append([f"`{folder.name}`", *costs, *design_cells(ours, theirs)])
    return table(["case", "known cost", "our cost", *DESIGN], rows)


def features():
    names = ("", "capacities", "sizes", "hubs")
    runs = [
        job("our_networks", [["regional", name, seed] for seed in SEEDS], GAP) for name in names
    ]
    times = [[run["seconds"] for run in group] for group in runs]
    rows = [
        [
            name or "none",
            duration(median(group)),
            f"{median(a / b for a, b in zip(group, times[0], strict=True)):.1f}x",
        ]
        for name, group in zip(names, times, strict=True)
    ]
    return table(["feature", "time", "against none"], rows)


def small_networks():
    rows = []
    for work, pattern in (
        ("OR-Library", "cap[0-9]*"),
        ("Holmberg", "holm*"),
        ("fixed charges", "[br]a*"),
    ):
        if folders := [[str(path)] for path in sorted(CASES.glob(f"networks/{pattern}"))]:
            ours = [run["seconds"] for run in job("our_networks", folders, GAP)]
            theirs = [seconds for seconds, _ in job("peer_networks", folders, GAP, CAP_SECONDS)]
            worst = max(zip(ours, theirs, strict=True), key=lambda pair: pair[0] - 2 * pair[1])
            rows.append(
                [
                    work,
                    len(ours),
                    *map(duration, (sum(ours), sum(theirs))),
                    " against ".join(map(duration, worst)),
                ]
            )
    return table(["public cases", "number", "ours, in all", "HiGHS, in all", "our worst"], rows)


def first_run():
    def on_a_new_install(*arguments):
        with tempfile.TemporaryDirectory() as folder:
            return job(*arguments, cap=300, NUMBA_CACHE_DIR=folder)

    rows = []
    for consumers, time_limit in ((1_000, None), (10_000, None), (10_000, 5)):
        seconds, status = on_a_new_install("first_solve", consumers, time_limit)
        limit = f", `time_limit={time_limit}`" * bool(time_limit)
        rows.append([f"`congested`, {consumers:,} consumers{limit}", duration(seconds), status])
    rows.append(["`nfold-apps compile`", duration(on_a_new_install("compile_all")), ""])
    return table(["on a new install", "time", "status"], rows)


def sheets():
    wide, long = map(duration, job("wide_and_long", 2_000))
    return f"A solve of 8 x 2,000 takes {wide} from wide costs, and {long} from long ones."


def others():
    return table(
        RACE,
        [transport_race(("congested", 1000, 5, 3), peer, [0]) for peer in ("SCIP", "CP-SAT")],
    )


def audit_race(work, shape, task, sample, seeds=SEEDS):
    runs = [(shape, seed, task, sample) for seed in seeds]
    pairs = [(job("our_audit", *run), job("peer_audit", *run)) for run in runs]
    return race(work, "HiGHS MIP" if task == "one cell" else "two LPs a cell", pairs)


def privacy():
    return table(
        RACE,
        [
            audit_race("audit of 1000 x 3 x 3 from its margins", (1000, 3, 3), "all", 200),
            audit_race(
                "the same, with counts of 1 to 4 suppressed", (1000, 3, 3), "suppressed", 200
            ),
            audit_race("one `entry_bounds` at 10,000 x 3 x 3", (10_000, 3, 3), "one cell", 1, [0]),
        ],
    )


def releases():
    def cells(kind, size, may_stay_open):
        quick = job("our_release", kind, size, False, 40)
        whole = job("our_release", kind, size, True, 20 if may_stay_open else None, cap=300)
        undecided, share = quick["answer"]["undecided"], whole["answer"]["sharp"]
        return [
            duration(quick["seconds"]) + f", {undecided:,} undecided" * bool(undecided),
            duration(whole["seconds"]) if share == 1 else f"{math.floor(100 * share)}% in 20 s",
        ]

    rows = []
    for work, kind, size, larger in (
        ("`suppressed`, 2,000 areas", "suppressed", 2_000, 20_000),
        ("`rounded`, 2,000 areas", "rounded", 2_000, 20_000),
        ("`amounts`, 3,000 x 20", "amounts", 3_000, 30_000),
        ("the real table, 1 to 4 hidden", "five-way", 0, None),
        ("its 2-way margins", "margins", 2, None),
        ("`GSSvocab` five ways, 1 to 4 hidden", "by age", 0, None),
        ("margins of 60 x 60 x 60, mean 0.1", "cube", 60, 130),
        *((f"{order}-way margins of 2^8", "binary", order, None) for order in (2, 3, 5)),
    ):
        is_dense = kind in ("margins", "by age", "cube", "binary")
        peer = job("peer_release", kind, size, 10, cap=25)
        at_ten = ["", ""] if larger is None else cells(kind, larger, is_dense)
        lps = "no sample in 25 s" if peer is None else f"{peer:,.{3 * (peer < 10)}f} s"
        rows.append([work, *cells(kind, size, is_dense), lps, *at_ten])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["release", "all verdicts", "all ends sharp", "two LPs a cell"]
    return table([*header, "verdicts at ten times", "sharp at ten times"], rows)


def protection():
    def row(work, run, recorded=""):
        figures, cost, bound = (run["answer"][key] for key in ("figures", "cost", "bound"))
        amounts = [f"{x / 1e6:,.2f} M" if cost > 1e6 else f"{x:,.0f}" for x in (cost, bound)]
        above = f"{cost / bound - 1:.1%}"
        cells = [work, f"{figures:,}", *amounts, above, duration(run["seconds"]), recorded]
        print(*cells, sep=" | ", flush=True)
        return cells

    rows = [
        row(work, job("our_protection", *arguments, cap=300), GAUSS_SUPPRESSION.get(work, ""))
        for work, *arguments in (
            *((name, name, 0, "suppress") for name in surveys.SMALLER),
            ("made-up, 1,000 x 3 x 3", "long", 1_000, "suppress"),
            ("made-up, 10,000 x 3 x 3", "long", 10_000, "suppress"),
            ("`census`, 2,000 areas", "census", 2_000, "suppress"),
            ("the same, rounded to 5", "census", 2_000, "round"),
        )
    ]
    folders = sorted(path.parent for path in CASES.glob("protect/*/expected.json"))
    for work, *arguments in (
        *((f"`{f.name}`, {by}", str(f), by) for f in folders for by in ("value", "cells")),
        ("`business`, 100,000 firms, value", (100_000, 100, 8), "value"),
        ("`business`, 300,000 firms, value", (300_000, 400, 12), "value"),
        *((f"`{path.name}`", str(path), None) for path in sorted(CASES.glob("protect/*.jj"))),
    ):
        run = job("our_magnitudes", *arguments, cap=300)
        rows.append(row(work, run, GAUSS_SUPPRESSION.get(work, "")))
    header = ["table", "figures", "cost", "bound", "above it", "time", "GaussSuppression"]
    return table(header, rows)


def unfriendly():
    rows = []
    for path in sorted(CASES.glob("nfold/*.json")):
        rows.append(
            race(
                f"`{path.stem}`",
                "HiGHS MIP",
                [(job("our_program", str(path)), job("peer_program", str(path)))],
            )
        )
    for path in sorted(CASES.glob("transport/*")):
        pairs = [(job("our_transport", [str(path)]), job("peer_transport", [str(path)], "MIP"))]
        rows.append(race(f"`{path.name}`", "HiGHS MIP", pairs))
    for family in (("tariff", 8, 10, 8), ("congested", 30, 30, 4), ("tariff", 40, 5, 3)):
        rows.append(transport_race(family, "MIP", [0]))
    for shape in ((4, 4, 4), (12, 12, 12), (3, 40, 40), (4, 4, 4, 4)):
        rows.append(
            audit_race(
                f"one `entry_bounds` at {' x '.join(map(str, shape))}", shape, "one cell", 1, [0]
            )
        )
    return table(RACE, rows)


def infeasible():
    families = [["congested", 10_000, 5, 3, seed] for seed in SEEDS]
    twins, rows = [job("our_transport", family)["seconds"] for family in families], []
    for cause, name in (("supply", "a tenth of the supply is missing"), ("lanes", "a minimum cut")):
        times = [job("our_transport", family, 3, cause)["seconds"] for family in families]
        ratio = median(a / b for a, b in zip(times, twins, strict=True))
        rows.append([name, duration(median(times)), duration(median(twins)), f"{ratio:.1f}x"])
    return table(["cause", "explained, with its plan", "feasible twin", "ratio"], rows)


def growth():
    from matplotlib.figure import Figure

    sizes, rows = (10_000, 100_000, 1_000_000), []
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots(1, 2)
    for name, measure in (
        (
            "transport, `congested` 5 x 3",
            lambda n, seed: job("our_transport", ["congested", n, 5, 3, seed], 1, cap=900),
        ),
        (
            "audit, n x 3 x 3",
            lambda n, seed: job("our_audit", (n, 3, 3), seed, "all", 1, 1, cap=900),
        ),
    ):
        points = []
        for n in sizes:
            runs = [measure(n, seed) for seed in (SEEDS if n < sizes[-1] else SEEDS[:1])]
            seconds, added, peak = (
                median(run[key] for run in runs) for key in ("seconds", "added", "peak")
            )
            factors = (
                [f"{a / b:.1f}x" for a, b in zip((seconds, added), points[-1], strict=True)]
                if points
                else ["", ""]
            )
            points.append((seconds, added))
            rows.append(
                [
                    name,
                    f"{n:,}",
                    duration(seconds),
                    factors[0],
                    f"{added:,.0f} MB",
                    factors[1],
                    f"{peak:,.0f} MB",
                ]
            )
        for ax, values, label in zip(
            axes, zip(*points, strict=True), ("seconds", "added memory, MB"), strict=True
        ):
            ax.loglog(sizes, values, "o-", label=name.replace("`", ""))
            ax.loglog(sizes, [values[0] * n / sizes[0] for n in sizes], ":", color="grey")
            ax.set(xlabel="bricks (dotted: linear growth)", ylabel=label)
    axes[0].legend(frameon=False, fontsize=8)
    figure.savefig(DOCS / "images" / "growth.png", dpi=110)
    return table(
        ["work", "bricks", "time", "growth", "added memory", "growth", "peak, with input"], rows
    )


def stages():
    names = ("read", "build", "relax", "round", "prove", "repair", "core")
    rows, available = [], job("bandwidth")
    for kind, n in (("congested", 10_000), ("tariff", 10_000), ("congested", 100_000)):
        run = job("our_transport", [kind, n, 5, 3, 0])
        split, iterations = run["stages"], run["stages"]["interior point iterations"]
        # Each of three passes reads a brick's 30 segments of 8 doubles. They write 5, 1 and 1.
        moved = iterations * n * 30 * 8 * (3 * 8 + 7) / split["relax"] / 1e9
        shares = [f"{split.get(name, 0) / run['mean']:.0%}" for name in names]
        rows.append(
            [f"`{kind}`, {n:,}", *shares, f"{iterations:.0f}", f"{moved:.1f} of {available:.0f}"]
        )
    run = job("our_audit", (100_000, 3, 3), 0, "all", 1)
    shares = (
        f"{name} {run['stages'][name] / run['mean']:.0%}"
        for name in ("read", "shuttle", "first table", "walk")
    )
    audit = f"The audit of 100,000 x 3 x 3 splits into {', '.join(shares)}."
    return f"{table(['work', *names, 'iterations', 'GB/s in relax'], rows)}\n\n{audit}"


def startup():
    code = "import time; t = time.perf_counter(); import pandas; print(time.perf_counter() - t)"
    pandas = median(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))
    ours = median(job("imports") for _ in range(5))
    return (
        f"`import pandas` takes {duration(pandas)}. "
        "Importing `core`, `transport` and `privacy` adds "
        f"{duration(ours)}, or {ours / pandas:.0%}."
    )


def basis():
    if not shutil.which("4ti2-graver"):
        return "4ti2 was not installed."
    import peers

    ours = job("our_basis", 4)
    pairs = [(ours, peers.four_ti_two(ours["matrix"]))]
    return table(RACE, [race("Graver basis of 3 x 3 x 4 (19,722 pairs)", "4ti2", pairs)])


def graver():
    runs = job("graver_growth", [25, 100, 400, 1600, 3200], cap=900)
    rows = [
        [f"{n:,}", steps, duration(solving), duration(checking)]
        for n, steps, solving, checking in runs
    ]
    powers = [math.log(runs[-1][k] / runs[-2][k], runs[-1][0] / runs[-2][0]) for k in (2, 3)]
    growth = "Over the last two rows, solving grows as n^{:.1f} and `certify` as n^{:.1f}.".format(
        *powers
    )
    return f"{table(['n', 'steps', 'solve', '`certify`'], rows)}\n\n{growth}"


def degrees():
    rows = [[n, *(f"{hits} of 30" for hits in job("degrees", n, 30, cap=900))] for n in (5, 20, 80)]
    return table(["n", "degree 1", "degree 2", "degree 3"], rows)


PARTS = (
    transport,
    networks,
    scaling,
    siting,
    studies,
    standard_networks,
    features,
    small_networks,
    sheets,
    others,
    privacy,
    releases,
    protection,
    unfriendly,
    infeasible,
    growth,
    stages,
    startup,
    first_run,
    basis,
    graver,
    degrees,
)


def publish(name, text):
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        old = page.read_text(encoding="utf-8")
        if pattern.search(old):
            page.write_text(pattern.sub(lambda m: f"{m[1]}{text}\n{m[2]}", old), encoding="utf-8")


if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seeds", nargs="+", type=int, help="other studies; the docs stay")
    arguments = parser.parse_args()
    if arguments.seeds:
        parts["studies"] = partial(studies, arguments.seeds)
    if unknown := set(arguments.parts) - set(parts):
        sys.exit(f"No such part: {', '.join(unknown)}. There are: {', '.join(parts)}")
    for name in arguments.parts or parts:
        began, text = time.monotonic(), parts[name]()
        print(f"\n## {name}, in {time.monotonic() - began:.0f} s\n{text}\n", flush=True)
        if not (name == "studies" and arguments.seeds):
            publish(name, text)
