import json

import numpy as np
import pytest
from hypothesis import given
from reference import (
    brute_force,
    by_highs,
    cost_of,
    is_feasible,
    random_program,
    seeds,
    table_program,
)

from nfold_apps import InputError, core
from nfold_apps.core.model.program import engine_form
from nfold_apps.core.numerics.dual_bounds import exact_duals, lagrangian_bound
from nfold_apps.core.solver import dispatch

METHODS = ["auto", "milp", "graver"]


def assert_solves(program, optimum, **options):
    found = core.solve(program, **options)
    if optimum is None:
        assert (found.status, found.x) == ("infeasible", None)
        return
    assert found.status == "optimal"
    assert is_feasible(program, found.x)
    assert found.value == pytest.approx(optimum, abs=1e-7)
    assert found.value == pytest.approx(cost_of(program, found.x), abs=1e-7)
    assert found.bound <= optimum + 1e-7


@pytest.mark.parametrize("method", METHODS)
@given(seeds)
def test_agrees_with_brute_force(route, method, seed):
    program = random_program(seed, kinds=("linear", "piecewise", "convex"))
    assert_solves(program, brute_force(program), method=method)


@given(seeds)
def test_agrees_with_highs_on_bricks_that_are_not_unimodular(route, seed):
    program = random_program(seed, n=(2, 14), t=(2, 5), width=6, entry=3, kinds=["linear"])
    assert_solves(program, by_highs(program))


@given(seeds)
def test_graver_agrees_with_highs(seed):
    program = random_program(seed, n=(2, 12), t=(2, 3), width=9, entry=1, kinds=["linear"])
    assert_solves(program, by_highs(program), method="graver")


@given(seeds)
def test_infinite_bounds(route, seed):
    program = random_program(seed, n=(1, 4), t=(2, 4), entry=1, kinds=["linear"])
    rng = np.random.default_rng(seed)
    feasible = (
        brute_force(program) is not None
        if program.lower.size < 8
        else by_highs(program) is not None
    )
    program.upper[rng.random(program.upper.shape) < 0.3] = np.inf
    program.lower[rng.random(program.lower.shape) < 0.2] = -np.inf
    if not feasible:
        return
    boxed = [program.A1, program.A2, program.b_link, program.b_brick]
    near, far = (
        by_highs(
            core.Program(
                *boxed, program.lower.clip(-k), program.upper.clip(None, k), program.objective
            )
        )
        for k in (500, 1000)
    )
    if far < near - 1e-6:
        assert core.solve(program).status == "unbounded"
    else:
        assert_solves(program, far)


@given(seeds)
def test_any_prices_give_a_valid_bound(seed):
    program, rng = random_program(seed), np.random.default_rng(seed)
    constraints, costs = engine_form(program)
    size = 10.0 ** rng.integers(-2, 16)
    prices = exact_duals(constraints, size * rng.normal(size=constraints.row_count))
    bound = (
        lagrangian_bound(constraints, costs, prices, constraints.nearest_point(0.0)) * costs.unit
    )
    optimum = brute_force(program)
    assert optimum is None or bound <= optimum + 1e-12


@pytest.mark.parametrize("method", ["auto", "milp"])
def test_public_cases(cases, route, method):
    files = sorted((cases / "nfold").glob("*.json"))
    assert files
    for file in files:
        case = json.loads(file.read_text())
        assert_solves(core.Program(**case["program"]), case["optimum"], method=method)


def test_large_programs_are_closed_by_the_fast_path():
    program, _ = table_program(400)
    found = core.solve(program)
    assert "interior point" in found.proof
    assert found.value == round(by_highs(program))
    assert found.prices.shape == (9,)
    assert (core.solve(program).x == found.x).all()


@pytest.mark.parametrize("method", METHODS)
def test_unbounded(route, method):
    program = core.Program([[1, -1]], np.zeros((0, 2)), [1], np.zeros((2, 0)), 0, np.inf, [-1, 0])
    found = core.solve(program, method)
    assert (found.status, found.value) == ("unbounded", -np.inf)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("lower", "upper"), [(-np.inf, np.inf), ([-np.inf, -np.inf, 0], [np.inf, np.inf, 0])]
)
def test_parity_conflict_is_found_without_branching(route, method, lower, upper):
    last = 2 if np.ndim(lower) == 0 else 1
    program = core.Program([[2, -4, last]], [], [7], np.zeros((50, 0)), lower, upper, [1, 0, 0])
    found = core.solve(program, method)
    assert found.status == "infeasible"
    assert "branch" not in found.proof


def test_sums_past_int64_are_exact(route):
    big = 10**15
    program = core.Program(
        [[1]], [], [3 * 10**14], np.zeros((2, 0)), 10**14, big, [[big], [big - 1]]
    )
    assert core.solve(program).value == big * 10**14 + (big - 1) * 2 * 10**14
    wraps_to_zero = core.Program([[2**32]], [], [0], np.zeros((1, 0)), 0, big, 0)
    with pytest.raises(InputError, match="linking row 0"):
        core.solve(wraps_to_zero, start=[[2**32]])


def test_large_coefficients_do_not_slip_through_tolerances(route):
    program = core.Program([[10**8, -1]], [], [0], np.zeros((1, 0)), [0, 1], [5, 10**9], [1, 0])
    assert_solves(program, 1)


def test_time_limit_keeps_the_start_and_a_valid_bound():
    program, x = table_program(200)
    assert core.solve(program, time_limit=0).status == "unknown"
    for method in METHODS:
        found = core.solve(program, method, start=x, time_limit=0)
        assert (found.status, found.value) == ("feasible", cost_of(program, x))
        assert found.bound <= core.solve(program).value


@given(seeds)
def test_gap_never_claims_too_much(route, seed):
    program = random_program(seed, n=(4, 8), t=(3, 4), width=6, entry=3, kinds=["linear"])
    found, optimum = core.solve(program, gap=0.2), by_highs(program)
    if optimum is not None:
        assert found.bound - 1e-7 <= optimum <= found.value + 1e-7
        assert found.value - found.bound <= 0.2 * abs(found.value) + 1e-7
        assert found.status == "feasible" or found.value == pytest.approx(optimum)


@pytest.mark.parametrize("method", ["auto", "graver"])
@pytest.mark.parametrize("upper", [10**6, np.inf])
def test_convex_cost_over_a_wide_range(method, upper):
    weights = np.arange(1, 21)[:, None]
    costs = core.Convex(lambda x: x * x * (232792560 // weights))
    program = core.Program([[1]], [], [210 * 100], np.zeros((20, 0)), 0, upper, costs)
    found = core.solve(program, method)
    assert found.status == "optimal"
    assert (found.x == 100 * weights).all()


def test_auto_closes_a_gap_by_graver_steps(monkeypatch):
    monkeypatch.setattr(dispatch.SETTINGS, "first_nodes", 0)
    costs = np.random.default_rng(1).integers(1, 30, (12, 3))
    program = core.Program([[3, 5, 0]], [[2, 3, 1]], [101], np.full((12, 1), 7), 0, 7, costs)
    found = core.solve(program)
    assert "Graver" in found.proof
    assert found.value == round(by_highs(program))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A1": [[1.5, 1]]}, r"A1\[0, 0\] = 1.5 must be a whole number"),
        ({"A2": [[1, 1, 1]]}, "A2 has shape"),
        ({"b_link": [np.nan]}, "b_link.*not a number"),
        ({"b_brick": [1, 1]}, "b_brick must have shapes"),
        ({"upper": 10**18}, "past the limit.*inf"),
        ({"lower": [0, 0, 0]}, "lower has shape"),
        ({"objective": [["a", "b"]]}, "objective must be"),
        ({"objective": np.inf}, "must be finite"),
    ],
)
def test_bad_programs(change, words):
    good = {"A1": [[1, 1]], "A2": [[1, 0]], "b_link": [2], "b_brick": [[1], [1]]}
    with pytest.raises(InputError, match=words):
        core.Program(**{**good, "lower": 0, "upper": 3, "objective": 1, **change})


@pytest.mark.parametrize(
    "options", [{"method": "fast"}, {"degree": 2}, {"gap": -1}, {"time_limit": "1"}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        core.solve(table_program(2)[0], **options)


@pytest.mark.parametrize("method", ["auto", "graver"])
def test_costs_that_are_not_convex_are_refused(method):
    with pytest.raises(InputError, match="not convex"):
        core.Piecewise([1], [2, 1])
    with pytest.raises(InputError, match="not convex"):
        core.solve(table_program(3, costs=core.Convex(lambda x: -x * x))[0], method)


def test_a_huge_bound_that_stands_for_none_keeps_the_fast_path():
    program, _ = table_program(200)
    optimum = core.solve(program).value
    program.upper[:] = 10**15
    found = core.solve(program)
    assert (found.value, "interior point" in found.proof) == (optimum, True)


def test_a_convex_optimum_of_zero_on_no_grid_is_proven(route):
    program = random_program(5193, kinds=("linear", "piecewise", "convex"))
    assert_solves(program, brute_force(program))
