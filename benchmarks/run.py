"""Measure, check that the answers agree, and rewrite the tables in the docs.

python benchmarks/run.py [PART ...]
"""

import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median

import surveys

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
CASES = HERE.parent.parent / "shared" / "cases"
SEEDS = (0, 1, 2)
CAP_SECONDS = 100
HIGHS = ("interior point", "simplex", "MIP")
OR_TOOLS = "OR-Tools min cost flow"
RACE = ["work", "ours", "peer", "its time", "ratio", "target"]


def job(name, *arguments, cap=CAP_SECONDS):
    """A job's result from a process of its own; None if it hit the cap."""
    command = [sys.executable, str(HERE / "jobs.py"), name, json.dumps(arguments)]
    try:
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=cap)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def duration(seconds):
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def table(header, rows):
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def race(work, peer, pairs, target=None, relaxed=False):
    """A row from (our result, the peer's) for each seed. An LP may end a little below us."""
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
            assert math.isclose(mine, other, rel_tol=1e-6 if relaxed else 1e-12, abs_tol=1e-6), (
                work,
                mine,
                other,
            )
    capped = "over " * any(theirs is None for _, theirs in pairs)
    times = [(ours["seconds"], theirs[0] if theirs else CAP_SECONDS) for ours, theirs in pairs]
    ours, theirs = (median(column) for column in zip(*times, strict=True))
    ratio = median(b / a for a, b in times)
    verdict = "" if target is None else f"{target:,}x, {'met' if ratio >= target else '**missed**'}"
    if target == 0:
        verdict = "met" if ours <= 2 * theirs + 0.05 else "**missed**"
    row = [
        work,
        duration(ours),
        peer,
        capped + duration(theirs),
        f"{capped}{ratio:,.{0 if ratio >= 10 else 2}f}x",
        verdict,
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


def transport_race(family, setting, target, seeds=SEEDS, work=None, gap=0.0):
    """A peer that hits the cap is not run on the later seeds."""
    pairs = []
    for seed in seeds:
        ours = job("our_transport", [*family, seed], 3, None, gap)
        assert ours, f"{family} with seed {seed} was not solved within the cap"
        is_capped = pairs and not pairs[-1][1]
        pairs.append((ours, None if is_capped else job("peer_transport", [*family, seed], setting)))
    work = work or "`{}`, {:,} consumers, {} x {}".format(*family)
    peer = f"HiGHS {setting}" if setting in HIGHS else setting
    return race(work, peer, pairs, target, setting in ("PIQP", *HIGHS[:2]))


def transport():
    rows = [
        transport_race(family, fastest_peer(*family), target)
        for *family, target in (
            ("congested", 10_000, 5, 3, 15),
            ("tariff", 10_000, 5, 3, 15),
            ("congested", 2_000, 10, 8, None),
            ("uneven", 10_000, 5, 3, None),
        )
    ]
    return table(RACE, [*rows, transport_race(("congested", 100_000, 5, 1), OR_TOOLS, 1)])


def networks():
    tied = ("regional", "catalogue", "national", "wide")
    rows = [transport_race((name, 1, False), "PIQP", 3, work=name) for name in tied]
    rows += [
        transport_race(
            (name, 1, True), "PIQP", 3, work=f"{name}, with charges, to `gap=1e-6`", gap=1e-6
        )
        for name in tied
    ]
    rows += [
        transport_race((name, 1, False), peer, target, work=name)
        for name, peer, target in (
            ("long tail", "PIQP", 10),
            ("flat rates", "simplex", 10),
            ("one good", OR_TOOLS, 1.5),
            ("square", "POT", 0.33),
        )
    ]
    rows.append(transport_race(("balanced", 1_500), "POT", 0.33, work="1,500 x 1,500, balanced"))
    return table(RACE, rows)


def scaling():
    rows = []
    for name in ("catalogue", "national"):
        runs = [
            [job("our_transport", [name, times, False, seed], 1) for seed in SEEDS]
            for times in (1, 10)
        ]
        seconds, added, peak = (
            [median(run[key] for run in own) for own in runs]
            for key in ("seconds", "added", "peak")
        )
        times = [*map(duration, seconds), f"{seconds[1] / seconds[0]:.1f}x"]
        memory = [*(f"{own:,.0f} MB" for own in added), f"{added[1] / added[0]:.1f}x"]
        rows.append([name, *times, *memory, f"{peak[0]:,.0f} MB"])
    header = ["network", "time", "at ten times", "growth", "added memory", "at ten times", "growth"]
    return table([*header, "usual peak, with input"], rows)


def sheets():
    wide, long = map(duration, job("wide_and_long", 2_000))
    return f"A solve of 8 x 2,000 takes {wide} from wide costs, and {long} from long ones."


def others():
    return table(
        RACE,
        [transport_race(("congested", 1000, 5, 3), peer, None, [0]) for peer in ("SCIP", "CP-SAT")],
    )


def audit_race(work, shape, task, sample, target, seeds=SEEDS):
    runs = [(shape, seed, task, sample) for seed in seeds]
    pairs = [(job("our_audit", *run), job("peer_audit", *run)) for run in runs]
    return race(work, "HiGHS MIP" if task == "one cell" else "two LPs a cell", pairs, target)


def privacy():
    return table(
        RACE,
        [
            audit_race("audit of 1000 x 3 x 3 from its margins", (1000, 3, 3), "all", 200, 1000),
            audit_race(
                "the same, with counts of 1 to 4 suppressed", (1000, 3, 3), "suppressed", 200, 100
            ),
            audit_race("one `entry_bounds` at 10,000 x 3 x 3", (10_000, 3, 3), "one cell", 1, 20),
        ],
    )


def releases():
    def cells(kind, size, may_stay_open):
        quick = job("our_release", kind, size, False, 60)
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
        ("margins of 60 x 60 x 60, mean 0.1", "cube", 60, 130),
        *((f"{order}-way margins of 2^8", "binary", order, None) for order in (2, 3, 5)),
    ):
        is_dense = kind in ("margins", "cube", "binary")
        peer = job("peer_release", kind, size, 10, cap=45)
        at_ten = ["", ""] if larger is None else cells(kind, larger, is_dense)
        lps = "no sample in 45 s" if peer is None else f"{peer:,.{3 * (peer < 10)}f} s"
        rows.append([work, *cells(kind, size, is_dense), lps, *at_ten])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["release", "all verdicts", "all ends sharp", "two LPs a cell"]
    return table([*header, "verdicts at ten times", "sharp at ten times"], rows)


def protection():
    rows = []
    for work, *arguments in (
        *((name, name, 0, "suppress") for name in surveys.SMALLER),
        ("made-up, 1,000 x 3 x 3", "long", 1_000, "suppress"),
        ("made-up, 10,000 x 3 x 3", "long", 10_000, "suppress"),
        ("`census`, 2,000 areas", "census", 2_000, "suppress"),
        ("the same, rounded to 5", "census", 2_000, "round"),
    ):
        run = job("our_protection", *arguments, cap=300)
        figures, cost, bound = (run["answer"][key] for key in ("figures", "cost", "bound"))
        plain = job("peer_protection", work) if work in surveys.TABLES else ""
        counts = f"{figures:,}", f"{cost:,}", f"{bound:,}", f"{cost / bound - 1:.1%}"
        rows.append([work, *counts, duration(run["seconds"]), plain])
        print(*rows[-1], sep=" | ", flush=True)
    return table(
        ["table", "figures", "cost", "bound", "above it", "time", "plain elimination"], rows
    )


def unfriendly():
    rows = []
    for path in sorted(CASES.glob("nfold/*.json")):
        rows.append(
            race(
                f"`{path.stem}`",
                "HiGHS MIP",
                [(job("our_program", str(path)), job("peer_program", str(path)))],
                0,
            )
        )
    for path in sorted(CASES.glob("transport/*")):
        pairs = [(job("our_transport", [str(path)]), job("peer_transport", [str(path)], "MIP"))]
        rows.append(race(f"`{path.name}`", "HiGHS MIP", pairs, 0))
    for family in (("tariff", 8, 10, 8), ("congested", 30, 30, 4), ("tariff", 40, 5, 3)):
        rows.append(transport_race(family, "MIP", 0))
    for shape in ((4, 4, 4), (12, 12, 12), (3, 40, 40), (4, 4, 4, 4)):
        rows.append(
            audit_race(
                f"one `entry_bounds` at {' x '.join(map(str, shape))}", shape, "one cell", 1, 0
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
    return table(
        ["cause", "explained, with its plan", "feasible twin", "ratio (target: 3x at most)"], rows
    )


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
        f"{duration(ours)}, or {ours / pandas:.0%} (target: 50% at most)."
    )


def basis():
    if not shutil.which("4ti2-graver"):
        return "4ti2 was not installed."
    import peers

    ours = job("our_basis", 4)
    pairs = [(ours, peers.four_ti_two(ours["matrix"]))]
    return table(RACE, [race("Graver basis of 3 x 3 x 4 (19,722 pairs)", "4ti2", pairs, 0.5)])


def graver():
    runs = job("graver_growth", [25, 100, 400, 1600, 6400], cap=900)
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
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"No such part: {', '.join(unknown)}. There are: {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        text = parts[name]()
        print(f"\n## {name}\n{text}\n", flush=True)
        publish(name, text)
