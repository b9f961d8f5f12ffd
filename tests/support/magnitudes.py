"""Inputs that mix magnitudes from 1e-6 to 1e15, and exact answers for them.

Each `check_` function takes a seed, asserts, and returns whether the answer was proven.
"""

import itertools
from fractions import Fraction

import networkx
import numpy as np
import pandas as pd
from reference import equations, is_feasible

from nfold_apps import InfeasibleError, core, privacy, transport

MILLION = 10**6


def mixed(rng, shape, least=-6, most=12, digits=3):
    """Exact decimals of a few digits, around two or three random powers of ten."""
    powers = rng.choice(rng.integers(least, most + 1, rng.integers(2, 4)), shape)
    figures = rng.integers(1, 10**digits, shape)
    pairs = zip(figures.ravel().tolist(), powers.ravel().tolist(), strict=True)
    return np.array([f * Fraction(10) ** p for f, p in pairs], object).reshape(shape)


def check_transport(seed, consumers=(1, 9)):
    """Against networkx's simplex on Python integers. Nothing ties the commodities together."""
    rng = np.random.default_rng(seed)
    m, n, kinds = rng.integers(1, 5), rng.integers(*consumers), rng.integers(1, 3)
    rates = mixed(rng, (m, n)) * rng.choice([1, 1, 1, 1, 1, -1], (m, n))
    wanted = mixed(rng, (n, kinds), 0, 9 if rng.random() < 0.5 else 0)
    shares = np.maximum(rng.dirichlet(np.ones(m), kinds).T * rng.choice([1, 1.3, 3]), 0.01)
    held = np.ceil(shares * wanted.sum(axis=0).astype(float)).astype(np.int64)
    is_open = rng.random((m, n)) < 0.9
    is_open[0, 0] = True
    penalty = mixed(rng, 1)[0] if rng.random() < 0.5 else None
    supply = pd.Series({(f"s{i}", k): held[i, k] for i, k in np.ndindex(m, kinds)})
    demand = pd.Series({(f"c{j}", k): int(wanted[j, k]) for j, k in np.ndindex(n, kinds)})
    costs = {(f"s{i}", f"c{j}"): float(rates[i, j]) for i, j in np.argwhere(is_open)}

    least = 0
    for k in range(kinds):
        graph, total = networkx.DiGraph(), int(wanted[:, k].sum())
        graph.add_node("source", demand=-total)
        for j in range(n):
            graph.add_node(f"c{j}", demand=int(wanted[j, k]))
            if penalty is not None:
                graph.add_edge("source", f"c{j}", weight=int(penalty * MILLION))
        for i in range(m):
            graph.add_edge("source", f"s{i}", capacity=int(held[i, k]))
        for i, j in np.argwhere(is_open):
            graph.add_edge(f"s{i}", f"c{j}", weight=int(rates[i, j] * MILLION))
        try:
            least += Fraction(networkx.network_simplex(graph)[0], MILLION)
        except networkx.NetworkXUnfeasible:
            least = None
            break
    try:
        plan = transport.solve(supply, demand, costs, penalty and float(penalty))
    except InfeasibleError:
        assert least is None
        return True
    assert least is not None
    flows = plan.flows.itertuples()
    paid = sum(rates[int(f.supplier[1:]), int(f.consumer[1:])] * int(f.quantity) for f in flows)
    paid += (penalty or 0) * int(plan.shortfall.quantity.sum())
    assert plan.status != "optimal" or paid == least
    assert plan.bound <= least + abs(least) * Fraction(1, 10**15)
    return plan.status == "optimal"


def check_program(seed):
    """Against brute force, on a small box that may lie far from zero."""
    rng = np.random.default_rng(seed)
    n, t, r, s = rng.integers(1, 4), rng.integers(2, 4), rng.integers(0, 3), rng.integers(0, 2)
    digits = rng.choice([0, 0, 2, 4, 6, 9])
    A1, A2 = (rng.integers(-3 * 10**digits, 3 * 10**digits + 1, (rows, t)) for rows in (r, s))
    lower = rng.integers(-3, 4, (n, t)) * 10 ** rng.integers(0, 13 - digits, (n, t))
    upper = lower + rng.integers(0, 4 if n * t < 9 else 3, (n, t))
    x = rng.integers(lower, upper + 1)
    b_link = (x @ A1.T).sum(axis=0) + (rng.random(r) < 0.15)
    rates = mixed(rng, (n, t)) * rng.choice([1, -1], (n, t))
    if rng.random() < 0.3:  # Costs that nearly cancel.
        rates = (10 ** int(rng.integers(6, 15)) + rng.integers(0, 9, (n, t))).astype(object)
    program = core.Program(A1, A2, b_link, x @ A2.T, lower, upper, rates.astype(float))
    matrix, sides = equations(program)
    steps = np.array(list(itertools.product(*(range(w + 1) for w in (upper - lower).ravel()))))
    fits = (steps @ matrix.T == sides - matrix @ lower.ravel()).all(axis=1)
    whole = np.array([int(rate * MILLION) for rate in rates.ravel()], object)
    least = min((steps[fits] + lower.ravel()).astype(object) @ whole, default=None)
    found = core.solve(program)
    if least is None:
        assert found.status in ("infeasible", "unknown")
        return found.status == "infeasible"
    assert found.status != "infeasible"
    assert found.status != "optimal" or found.x.ravel().astype(object) @ whole == least
    assert found.bound <= Fraction(least, MILLION) + Fraction(abs(least), MILLION * 10**15)
    return found.status == "optimal"


def check_planted(seed):
    """Against a planted feasible point, with wide or open bounds."""
    rng = np.random.default_rng(seed)
    n, t, digits = rng.integers(1, 5), rng.integers(2, 5), rng.choice([0, 1, 2, 3, 4, 6])
    A1 = rng.integers(-3 * 10**digits, 3 * 10**digits + 1, (rng.integers(1, 3), t))
    A2 = rng.integers(-3 * 10**digits, 3 * 10**digits + 1, (rng.integers(0, 2), t))
    x = rng.integers(0, 10 ** rng.integers(1, 13 - digits, (n, t)))
    upper = np.inf if rng.random() < 0.5 else x + 10 ** rng.integers(0, 12, (n, t))
    rates = mixed(rng, (n, t), 0, 9)
    sides = (x @ A1.T).sum(axis=0), x @ A2.T
    program = core.Program(A1, A2, *sides, 0, upper, rates.astype(float))
    found = core.solve(program)
    assert found.status != "infeasible"
    assert found.x is None or is_feasible(program, found.x)
    assert found.bound <= (rates * x).sum()
    if found.status == "optimal":
        assert found.value == (rates * found.x).sum() <= (rates * x).sum()
    return found.status == "optimal"


def check_amounts(seed):
    """A two-way table is a network, so networkx gives each range exactly."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 5, 2)
    least = rng.integers(-6, 8)
    # Totals of more than 15 digits would not be exact in a double.
    cells = mixed(rng, (m, n), least, min(least + 10, 10))
    is_hidden = rng.random((m, n)) < 0.7
    is_hidden[0, 0] = True
    lone = mixed(rng, 1, -6, 11)[0]
    rows = [(i, j, None if is_hidden[i, j] else cells[i, j]) for i, j in np.ndindex(m, n)]
    frames = [
        pd.DataFrame([*rows, (m, n, None)], columns=["a", "b", "count"]),
        pd.DataFrame({"a": range(m + 1), "count": [*cells.sum(axis=1), lone]}),
        pd.DataFrame({"b": range(n + 1), "count": [*cells.sum(axis=0), lone]}),
    ]
    width = mixed(rng, 1)[0]
    frames = [frame.astype({"count": float}) for frame in frames]
    options = {"integer": False, "total": None, "factors": ["a", "b"]}
    audit = privacy.audit(frames, float(width), **options)
    found = audit.cells.set_index(["a", "b"])

    graph = networkx.DiGraph()
    for i in range(m):
        graph.add_node(("a", i), demand=-int(cells[i, is_hidden[i]].sum() * MILLION))
    for j in range(n):
        graph.add_node(("b", j), demand=int(cells[is_hidden[:, j], j].sum() * MILLION))
    graph.add_edges_from((("a", i), ("b", j)) for i, j in np.argwhere(is_hidden).tolist())
    for i, j in np.argwhere(is_hidden).tolist():
        ends, edge = [], graph["a", i]["b", j]
        for sign in (1, -1):
            edge["weight"] = sign
            ends.append(Fraction(sign * networkx.network_simplex(graph)[0], MILLION))
        edge["weight"], cell = 0, found.loc[i, j]
        assert [cell.lower, cell.upper] == [float(end) for end in ends]
        assert cell.verdict == ("safe" if ends[1] - ends[0] >= width else "exposed")
    assert found.loc[m, n].lower == found.loc[m, n].upper == float(lone)
    return bool(found.sharp.all())
