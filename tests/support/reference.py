"""Independent answers: brute force, and plain models for SciPy's HiGHS."""

import itertools
from collections import defaultdict

import numpy as np
import pandas as pd
import scipy
from hypothesis import strategies
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from nfold_apps import core

seeds = strategies.integers(0, 2**32 - 1)
# Before 1.15, SciPy has a HiGHS whose presolve can cut off the optimum.
_PRESOLVES = (True, False) if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else (False, True)


def plain_milp(cost, matrix, low, high, lower, upper, integer=True):
    """The least cost, or None if there is no point."""
    for presolve in _PRESOLVES:
        found = milp(
            cost,
            constraints=LinearConstraint(matrix, low, high),
            bounds=Bounds(lower, upper),
            integrality=np.full(len(cost), integer, int),
            options={"mip_rel_gap": 0, "presolve": presolve},
        )
        if found.status == 0:
            return found.fun
    return {2: None, 3: -np.inf}[found.status]


def equations(program):
    n = len(program.b_brick)
    link, brick = (np.broadcast_to(A, (n, *A.shape[-2:])) for A in (program.A1, program.A2))
    matrix = np.vstack([np.hstack(link), block_diag(*brick).reshape(-1, program.lower.size)])
    return matrix, np.append(program.b_link, program.b_brick)


def cost_of(program, x):
    objective = program.objective
    if isinstance(objective, core.Convex):
        return objective.f(x).sum()
    if not isinstance(objective, core.Piecewise):
        return (objective * x).sum()
    total = (objective.slopes[..., 0] * x).sum()
    kinks = np.maximum(x[..., None] - objective.breaks, 0) - np.maximum(-objective.breaks, 0)
    return total + (np.diff(objective.slopes) * kinks).sum()


def is_feasible(program, x):
    matrix, sides = equations(program)
    inside = (program.lower <= x).all() and (x <= program.upper).all()
    return inside and (matrix.astype(object) @ x.ravel().astype(object) == sides).all()


def brute_force(program):
    matrix, sides = equations(program)
    ends = zip(program.lower.ravel(), program.upper.ravel(), strict=True)
    points = np.array(list(itertools.product(*(range(int(a), int(b) + 1) for a, b in ends))))
    points = points[(points @ matrix.T == sides).all(axis=1)]
    return min((cost_of(program, x.reshape(program.lower.shape)) for x in points), default=None)


def by_highs(program):
    """For linear costs."""
    matrix, sides = equations(program)
    bounds = program.lower.ravel(), program.upper.ravel()
    return plain_milp(program.objective.ravel(), matrix, sides, sides, *bounds)


def random_program(seed, n=(1, 3), t=(1, 3), width=2, entry=2, kinds=("linear", "piecewise")):
    rng = np.random.default_rng(seed)
    n, t = rng.integers(n[0], n[1] + 1), rng.integers(t[0], t[1] + 1)
    r, s = rng.integers(0, 3), rng.integers(0, min(t, 3))
    A1, A2 = (
        rng.integers(-entry, entry + 1, (*(n,) * (rng.random() < 0.25), rows, t)) for rows in (r, s)
    )
    if r == 2 and rng.random() < 0.2:
        A1[..., 1, :] = -A1[..., 0, :]
    lower = rng.integers(-3, 2, (n, t))
    upper = lower + rng.integers(0, width + 1, (n, t)) + (rng.random((n, t)) < 0.5)
    upper = np.minimum(upper, lower + width)
    x = rng.integers(lower, upper + 1)[..., None]
    b_link = (A1 @ x).sum(axis=(0, 2)) + (rng.random(r) < 0.2) * rng.integers(-2, 3, r)
    scale = rng.choice([1, 0.01, np.pi])
    slopes = np.sort(rng.integers(-9, 10, (n, t, 3))) * scale
    objective = {
        "linear": rng.integers(-9, 10, (n, t)) * scale,
        "piecewise": core.Piecewise(np.sort(rng.integers(-3, 4, (n, t, 2))), slopes),
        "convex": core.Convex(lambda y: scale * (y - slopes[..., 1] / scale / 3) ** 2),
    }[rng.choice(kinds)]
    return core.Program(A1, A2, b_link, (A2 @ x)[..., 0], lower, upper, objective)


def transport_model(supply, demand, costs, shortfall_cost=None, most_shortfall=np.inf):
    """(cost, matrix, row bounds, column bounds), written row by row from the manual."""
    supply, demand = (t if "commodity" in t else t.assign(commodity="") for t in (supply, demand))
    columns, rows = [], defaultdict(dict)
    ends = defaultdict(lambda: (0, 0))

    def column(cost, upper, entries):
        for row, value in entries.items():
            rows[row][len(columns)] = value
        columns.append((cost, upper))

    goods = set(supply.commodity) | set(demand.commodity)
    lanes = defaultdict(list)
    for row in costs.to_dict("records"):
        given = {name: value for name, value in row.items() if not pd.isna(value)}
        lanes[row["supplier"], row["consumer"]].append(given)
    for (i, j), lane_rows in lanes.items():
        tiers = defaultdict(list)
        for row in lane_rows:
            tiers[row.get("commodity")].append((row.get("up_to", np.inf), row["unit_cost"]))
        least = max(row.get("min_load", 0) for row in lane_rows)
        ends["load", i, j] = least, min(row.get("capacity", np.inf) for row in lane_rows)
        rows["load", i, j]
        for k in goods if None in tiers else tiers:
            priced = {("tiers", i, j, key): 1 for key in (None, k) if key in tiers}
            column(0, np.inf, {("out", i, k): 1, ("in", j, k): 1, ("load", i, j): 1, **priced})
        for key, steps in tiers.items():
            start = 0
            for end, rate in sorted(steps):
                column(rate, end - start, {("tiers", i, j, key): -1})
                start = end
    for row in supply.itertuples():
        ends["out", row.supplier, row.commodity] = 0, row.quantity
    for row in demand.itertuples():
        ends["in", row.consumer, row.commodity] = row.quantity, row.quantity
        rows["in", row.consumer, row.commodity]
        if shortfall_cost is not None:
            column(shortfall_cost, np.inf, {("in", row.consumer, row.commodity): 1, "unmet": 1})
    column(0, 0, {"unmet": 1})
    ends["unmet"] = 0, most_shortfall
    entries = [(r, c, v) for r, row in enumerate(rows.values()) for c, v in row.items()]
    r, c, v = np.array(entries).T
    matrix = coo_array(
        (v.astype(float), (r.astype("i4"), c.astype("i4"))), (len(rows), len(columns))
    )
    cost, upper = np.array(columns).T
    return cost, matrix.tocsc(), *np.array([ends[row] for row in rows]).T, 0, upper


def cheapest(*tables, integer=True, **options):
    return plain_milp(*transport_model(*tables, **options), integer=integer)


def random_transport(seed, consumers=(1, 7), plenty=2.0):
    """Heavy tails, zero demands, closed lanes, tiers, charges, capacities and minimum loads."""
    rng = np.random.default_rng(seed)
    m, n, kinds = rng.integers(1, 5), rng.integers(*consumers), rng.integers(1, 4)
    scale = rng.choice([1, 0.01, np.e])
    wanted = rng.poisson(np.exp(rng.normal(1, 1.3, (n, 1))), (n, kinds)) * (
        rng.random((n, kinds)) > 0.2
    )
    held = np.ceil(wanted.sum(0) / m * rng.uniform(0.3, plenty + 0.5, (m, kinds)))
    held *= rng.random((m, kinds)) > 0.08
    rows = []
    for i, j in itertools.product(range(m), range(n)):
        if rng.random() < 0.15 and i:
            continue
        lane = {"supplier": f"s{i}", "consumer": j}
        roomy = int(wanted[j].sum() * rng.uniform(0.3, plenty)) + 1
        if rng.random() < 0.4 and (i or plenty < 2):
            lane["capacity"] = roomy
        if rng.random() < 0.3 / n and wanted[j].sum():
            lane["min_load"] = rng.integers(1, 3)
        keys = [None] * (rng.random() < 0.9) + [f"k{k}" for k in range(kinds) if rng.random() < 0.3]
        for key in keys:
            ends = [*np.unique(rng.integers(1, roomy + 1, rng.integers(0, 3))), np.nan]
            ends[-1] = roomy + 1 if rng.random() < 0.15 and i else np.nan
            rates = np.sort(rng.integers(-3, 30, len(ends))) * scale
            rows += [
                {**lane, "commodity": key, "up_to": e, "unit_cost": c}
                for e, c in zip(ends, rates, strict=True)
            ]
    costs = pd.DataFrame(rows or [{"supplier": "s0", "consumer": 0, "unit_cost": 1}])
    supply = [(f"s{i}", f"k{k}", held[i, k]) for i, k in np.ndindex(held.shape)]
    demand = [(j, f"k{k}", wanted[j, k]) for j, k in np.ndindex(wanted.shape)]
    return (
        pd.DataFrame(supply, columns=["supplier", "commodity", "quantity"]),
        pd.DataFrame(demand, columns=["consumer", "commodity", "quantity"]),
        costs.sample(frac=1, random_state=seed % 1000) if seed % 2 else costs,
    )


def ranges_by_highs(table, margins, integer=True, cells=None):
    """Each cell's (lower, upper), from frames with lower and upper or exact counts."""
    masks, low, high = [], [], []
    for frame in margins:
        for row in frame.to_dict("records"):
            named = [table[f] == row[f] for f in row if f in table and f != "count"]
            masks.append(np.all([np.ones(len(table), bool), *named], axis=0))
            low.append(row.get("lower", row.get("count")))
            high.append(row.get("upper", row.get("count")))
    model, unit = (np.array(masks, float), low, high, 0, np.inf, integer), np.eye(len(table))
    chosen = range(len(table)) if cells is None else cells
    return np.array([[s * plain_milp(s * unit[k], *model) for s in (1, -1)] for k in chosen])


def table_program(n, seed=0, costs=None):
    rng = np.random.default_rng(seed)
    A1, A2 = core.universal_bimatrix(3)
    x = rng.integers(0, 6, (n, 9))
    costs = rng.integers(-50, 50, (n, 9)) if costs is None else costs
    return core.Program(A1, A2, x.sum(0), x @ A2.T, 0, np.inf, costs), x
