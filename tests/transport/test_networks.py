"""Sparse networks, and general programs with sparse or differing blocks, against plain models."""

import families
import networkx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from optima import assert_optimal
from reference import by_highs, cheapest, seeds

from nfold_apps import InfeasibleError, core, transport
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver import dispatch, relax_and_round
from nfold_apps.transport.results import prices
from nfold_apps.transport.search import convex

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
fewer = settings(max_examples=settings().max_examples // 4)


@pytest.fixture(autouse=True)
def _no_input_is_tiny(monkeypatch):
    monkeypatch.setattr(dispatch.SETTINGS, "tiny_variables", 0)


def small_orders(seed, **options):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(20, 60), rng.integers(3, 8), rng.integers(2, 12)
    return families.order_book(*sizes, lanes=3, seed=seed, **options)


@pytest.mark.parametrize("limited", [False, True])
@fewer
@given(seeds)
def test_order_books(limited, seed):
    assert_optimal(small_orders(seed, limited=limited))


def test_commodities_as_bricks():
    tables = families.retail(3, 6, 80, 5)
    assert_optimal(tables)
    plan, (supply, *others) = transport.solve(*tables), tables
    row = plan.supply.price.idxmax()
    at = (supply.supplier == plan.supply.supplier[row]) & (
        supply.commodity == plan.supply.commodity[row]
    )
    more, less = (
        cheapest(supply.assign(quantity=supply.quantity + way * at), *others, integer=False)
        for way in (1, -1)
    )
    assert plan.cost - more - 1e-4 <= plan.supply.price[row] <= less - plan.cost + 1e-4


@given(seeds)
def test_the_network_simplex_method(seed):
    """Any network, with rows of either sign, as one brick of a general program."""
    rng = np.random.default_rng(seed)
    nodes, arcs = rng.integers(2, 12), rng.integers(1, 40)
    tail = rng.integers(nodes, size=arcs)
    head = (tail + rng.integers(1, nodes, arcs)) % nodes
    room, cost = rng.integers(1, 9, arcs), rng.integers(-5, 20, arcs)
    matrix = np.eye(nodes, dtype=int)[:, tail] - np.eye(nodes, dtype=int)[:, head]
    supply = matrix @ rng.integers(0, room + 1 + (rng.random() < 0.3))
    graph = networkx.MultiDiGraph()
    graph.add_nodes_from((v, {"demand": -int(supply[v])}) for v in range(nodes))
    for u, v, most, weight in np.column_stack([tail, head, room, cost]).tolist():
        graph.add_edge(u, v, capacity=most, weight=weight)
    signs, skip = rng.choice([1, -1], nodes), rng.integers(2)
    rows, sides = (signs[:, None] * matrix)[skip:], (signs * supply)[skip:]
    found = core.solve(core.Program(rows, [], sides, np.zeros((1, 0)), 0, room, cost))
    try:
        least = networkx.network_simplex(graph)[0]
    except networkx.NetworkXUnfeasible:
        assert (found.status, "(simplex)" in found.proof) == ("infeasible", False)
    else:
        assert (found.status, found.value) == ("optimal", least)
        assert "network" in found.proof


@fewer
@given(seeds)
def test_programs_with_sparse_blocks_that_differ(seed):
    rng = np.random.default_rng(seed)
    n, r, s, t = 25, rng.integers(1, 12), rng.integers(0, 4), 6
    A1, A2 = (
        rng.integers(-1, 3, (n, rows, t)) * (rng.random((n, rows, t)) < share)
        for rows, share in ((r, 0.15), (s, 0.5))
    )
    x = rng.integers(0, 4, (n, t, 1))
    sides = (A1 @ x).sum(axis=(0, 2)), (A2 @ x)[..., 0]
    program = core.Program(A1, A2, *sides, 0, 4, rng.integers(-9, 10, (n, t)))
    found = core.solve(program)
    assert (found.status, found.value) == ("optimal", pytest.approx(by_highs(program)))


@pytest.mark.parametrize("by_paths", [False, True])
@pytest.mark.parametrize("fine", [None, 25])
def test_prices_in_a_degenerate_network(monkeypatch, by_paths, fine):
    monkeypatch.setattr(prices.SETTINGS, "max_reoptimisation_work", 0 if by_paths else 10**9)
    supply, demand, costs = families.retail(14, 5, 1, 3, seed=4)
    demand["quantity"], supply["quantity"] = 4, [12, 0, 16, 12, 20]
    plan = transport.solve(supply, demand, costs, fine)

    def change(supply, demand):
        cost = cheapest(supply, demand, costs, shortfall_cost=fine)
        return np.inf if cost is None else cost - plan.cost

    def more(table, row):
        return table.assign(quantity=table.quantity + (table.index == row))

    expected = [-change(more(supply, row), demand) for row in supply.index]
    assert plan.supply.price.tolist() == pytest.approx(expected, abs=1e-5)
    expected = [change(supply, more(demand, row)) for row in demand.index]
    assert plan.demand.price.tolist() == pytest.approx(expected, abs=1e-5)


def test_prices_beside_a_prohibitive_rate():
    costs = pd.DataFrame([[1.05, 1e14], [4.25, 2.5]], ["a", "b"], ["p", "q"])
    plan = transport.solve({"a": 3, "b": 50}, {"p": 4, "q": 1}, costs)
    assert (plan.supply.price.tolist(), plan.demand.price.tolist()) == ([3.2, 0], [4.25, 2.5])


def test_a_first_plan_outlasts_the_time_limit(monkeypatch):
    def out_of_time(*_):
        raise OutOfTime

    monkeypatch.setattr(convex.SETTINGS, "few_linking_rows", 0)
    monkeypatch.setattr(convex.SETTINGS, "ample_seconds_per_variable", np.inf)
    monkeypatch.setattr(relax_and_round, "_solve_by_interior_points", out_of_time)
    tables = families.retail(100, 6, 8, 3, 0.5)
    plan = transport.solve(*tables, time_limit=1e6)
    assert (plan.status, transport.evaluate(plan, *tables).feasible) == ("feasible", True)
    assert -np.inf < plan.bound <= cheapest(*tables) <= plan.cost


def test_progress_shows_the_gap(capsys):
    with Clock(progress=True) as clock:
        clock.gap = lambda: 0.015
        clock.check()
        clock._bar.refresh()
    assert "gap 1.5%" in capsys.readouterr().err


def test_results_at_hundreds_of_suppliers_and_commodities(tmp_path):
    supply, demand, costs = families.retail(400, 150, 100, 3, 0.02)
    plan = transport.solve(supply, demand, costs)
    plan.report(tmp_path / "plan.html")
    assert (plan.status, plan.lanes.cost.sum()) == ("optimal", pytest.approx(plan.cost))
    assert (plan.demand.delivered == plan.demand.quantity).all()
    with pytest.raises(InfeasibleError, match="short by") as caught:
        transport.solve(supply.assign(quantity=supply.quantity * 4 // 5), demand, costs)
    assert caught.value.plan.status == "optimal"


def test_an_error_that_only_a_long_move_mends():
    # PIQP gives 4,052,208.2600 for the relaxation. Chains alone stop three cents above it.
    tables = families.retail(**families.NETWORKS["regional"], seed=1)
    plan = transport.solve(*tables, time_limit=200)
    assert (plan.status, plan.cost) == ("optimal", 4_052_208.26)
