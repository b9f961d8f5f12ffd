"""Made-up systems with percentages, overlapping sums and inequalities, against enumeration."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from reference import seeds
from scipy.sparse import block_diag, csr_array, eye_array, hstack, vstack

from nfold_apps.core.cell_bounds import first_solution, iis, reduced_system
from nfold_apps.core.cell_bounds.continuous.bounds_solver import bounds_solver_for
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions


def rate_rows(size, part, base, shown, per):
    """Two rows, each at least 0, which say that per * part / base rounds to `shown`."""
    rows = np.zeros((2, size), np.int64)
    rows[:, part], rows[:, base] = (2 * per, -2 * per), (1 - 2 * shown, 1 + 2 * shown)
    return rows


def with_slacks(matrix, low, lower, upper, integer):
    """The system matrix @ x >= low."""
    count = len(low)
    matrix = hstack([csr_array(matrix * 1.0), -eye_array(count)], format="csr")
    bounds = np.append(lower, np.zeros(count)), np.append(upper, np.full(count, np.inf))
    return System(matrix, low * 1.0, *bounds, integer)


class RandomRows:
    """matrix @ x >= low, for x in a box. Now and then a row is false of the made-up truth."""

    def __init__(self, rng, size):
        truth = rng.integers(1, 10, size)
        self.lower, self.upper = np.ones(size, int), truth + rng.integers(0, 6, size)
        rows, low = [], []
        for kind in rng.choice(["rate", "rate", "sum", "of which"], rng.integers(1, 4)):
            part, base = rng.choice(size, 2, replace=False)
            error = int(rng.random() < 0.1)
            if kind == "rate":
                per = int(rng.choice([10, 100, 1000, 10**7]))
                shown = (2 * per * truth[part] + truth[base]) // (2 * truth[base]) + error
                rows += [*rate_rows(size, part, base, shown, per)]
                low += [0, 0]
            else:
                row = rng.integers(-1, 2, size)
                rows += [row, -row] if kind == "sum" else [row]
                low += [row @ truth + error, -row @ truth - error][: 1 + (kind == "sum")]
        self.matrix, self.low = np.array(rows), np.array(low)

    def integer_points(self, chosen=slice(None)):
        box = np.indices(self.upper).reshape(len(self.upper), -1).T + 1
        return box[(box @ self.matrix[chosen].T >= self.low[chosen]).all(axis=1)]

    def vertices(self, chosen=slice(None)):
        """By Cramer's rule in exact arithmetic, for three variables."""
        unit = np.eye(3, dtype=int)
        rows = np.vstack([self.matrix[chosen], unit, -unit]).astype(object)
        low = np.concatenate([self.low[chosen], self.lower, -self.upper]).astype(object)
        found = []
        for tight in map(list, itertools.combinations(range(len(low)), 3)):
            a, b, c = rows[tight]
            adjugate = [
                u[[1, 2, 0]] * v[[2, 0, 1]] - u[[2, 0, 1]] * v[[1, 2, 0]]
                for u, v in ((b, c), (c, a), (a, b))
            ]
            if determinant := a @ adjugate[0]:
                x = low[tight] @ np.array(adjugate) * (1 if determinant > 0 else -1)
                if (rows @ x >= low * abs(determinant)).all():
                    found.append([Fraction(value, abs(determinant)) for value in x])
        return np.array(found, float).reshape(-1, 3)

    def points(self, integer, chosen=slice(None)):
        return self.integer_points(chosen) if integer else self.vertices(chosen)


@pytest.mark.parametrize("integer", [True, False])
@given(seeds)
def test_bounds_and_witnesses_agree_with_enumeration(route, integer, seed):
    size = 4 if integer else 3
    rows = RandomRows(np.random.default_rng(seed), size)
    system = with_slacks(rows.matrix, rows.low, rows.lower, rows.upper, integer)
    if not len(points := rows.points(integer)):
        with pytest.raises(Conflict):
            bounds_solver_for(system, SolveOptions(), Clock())
        return
    solver = bounds_solver_for(system, SolveOptions(), Clock())
    # A hidden total is a slack too, so the integer slacks are checked as well.
    if integer:
        points = np.hstack([points, points @ rows.matrix.T - rows.low])
    wanted = np.arange(points.shape[1])
    solver.close_bounds(wanted, Clock())
    assert not solver.intervals.is_open(wanted).any()
    expected = np.array([points.min(axis=0), points.max(axis=0)])
    assert solver.intervals.bounds[:, wanted] == pytest.approx(expected, abs=1e-9, rel=0)
    scales = 0 if integer else 1e-8 * np.abs(rows.matrix).max(axis=1)
    for j, side in itertools.product(range(size), range(2)):
        x = solver.witness(j, solver.intervals.attained[side, j])[:size]
        assert x[j] == pytest.approx(expected[side, j], abs=1e-8)
        assert (rows.matrix @ x >= rows.low - scales).all()


@pytest.mark.parametrize("integer", [True, False])
@given(seeds)
def test_explanations_suffice_and_are_irreducible(integer, seed):
    rows = RandomRows(np.random.default_rng(seed), 3)
    limits = rows.low * 1.0, np.full(len(rows.low), np.inf), rows.lower * 1.0, rows.upper * 1.0
    statements = iis.Statements(csr_array(rows.matrix * 1.0), *limits, integer)
    if not len(rows.vertices()):
        subset = iis.infeasible_subset(statements, Clock())[0]

        def suffices(chosen):
            return not len(rows.vertices(chosen))

    elif len(points := rows.points(integer)):
        width = np.ptp(points[:, 0]) + 1e-3
        subset = iis.narrowing_subset(
            statements, np.array([0]), lambda found: found.outer_interval(np.array([-1]))[2] < width
        )

        def suffices(chosen):
            return np.ptp(rows.points(integer, chosen)[:, 0]) < width

    else:
        subset = iis.integer_infeasible_subset(statements, Clock())

        def suffices(chosen):
            return not len(rows.integer_points(chosen))

    assert suffices(subset)
    assert not any(suffices(np.delete(subset, k)) for k in range(len(subset)))


def many_rates(count, per, rng):
    """Parts of 1 to 9 with hidden bases, in turn: the truth, the shown rates, and their rows."""
    parts = rng.integers(1, 10, count)
    bases = parts + rng.integers(0, 300, count)
    shown = (2 * per * parts + bases) // (2 * bases)
    blocks = [csr_array(rate_rows(2, 0, 1, rate, per)) for rate in shown]
    return np.column_stack([parts, bases]).ravel(), shown, block_diag(blocks, format="csr")


@pytest.fixture
def _without_highs(monkeypatch):
    monkeypatch.delattr(reduced_system, "BoundLp")
    monkeypatch.delattr(first_solution, "_solve_batch")


@pytest.mark.usefixtures("_without_highs")
@pytest.mark.parametrize("per", [1000, 10**7])
def test_many_rates_need_no_linear_program(per):
    _, shown, matrix = many_rates(300, per, np.random.default_rng(0))
    upper = np.tile([9, np.inf], 300)
    upper[:20] = np.inf
    system = with_slacks(matrix, np.zeros(600), np.ones(600), upper, True)
    solver = bounds_solver_for(system, SolveOptions(), Clock())
    solver.close_bounds(np.arange(600), Clock())
    assert not solver.intervals.is_open(np.arange(600)).any()
    parts, bases = np.meshgrid(np.arange(1, 10), np.arange(1, 4000))
    for k, rate in enumerate(shown):
        fits = abs(2 * per * parts - 2 * rate * bases) <= bases
        expected = [
            [values[fits].min(), values[fits].max() if k >= 10 else np.inf]
            for values in (parts, bases)
        ]
        assert solver.intervals.bounds[:, 2 * k : 2 * k + 2].T.tolist() == expected


@pytest.mark.usefixtures("_without_highs")
@pytest.mark.parametrize("integer", [True, False])
def test_rates_under_column_totals_need_no_linear_program(integer):
    truth, _, matrix = many_rates(300, 1000, np.random.default_rng(0))
    rates = with_slacks(matrix, np.zeros(600), np.ones(600), np.tile([9, np.inf], 300), integer)
    totals = csr_array(np.hstack([np.tile(np.eye(2), 300), np.zeros((2, 600))]))
    rhs = np.append(rates.rhs, totals[:, :600] @ truth)
    system = System(
        vstack([rates.matrix, totals], format="csr"), rhs, rates.lower, rates.upper, integer
    )
    solver = bounds_solver_for(system, SolveOptions(), Clock())
    solver.close_bounds(np.arange(600), Clock(), np.array([[np.inf], [-np.inf], [1.0]]))
    low, high = solver.intervals.bounds[:, :600]
    assert ((low <= truth + 1e-6) & (truth - 1e-6 <= high)).all()
    assert ((high - low < 1) | (np.ptp(solver.intervals.attained[:, :600], axis=0) >= 1)).all()
    for j in range(0, 600, 37):
        x = solver.witness(j, solver.intervals.attained[1, j])
        assert x[j] == pytest.approx(solver.intervals.attained[1, j])
        assert system.matrix @ x == pytest.approx(rhs, abs=0 if integer else 0.01)


@pytest.mark.parametrize("integer", [True, False])
def test_a_rate_alone_bounds_its_terms_only_from_below(route, integer):
    limits = np.zeros(2), np.array([0.0, 1.0]), np.full(2, np.inf)
    system = with_slacks(rate_rows(2, 0, 1, 333, 1000), *limits, integer)
    solver = bounds_solver_for(system, SolveOptions(), Clock())
    solver.close_bounds(np.arange(2), Clock())
    expected = [[1, 3] if integer else [0.3325, 1], [np.inf, np.inf]]
    assert solver.intervals.bounds[:, :2].tolist() == expected
    assert solver.intervals.attained[:, :2].tolist() == expected


def test_a_rate_that_no_small_counts_give_is_found_among_many():
    truth, _, matrix = many_rates(200, 1000, np.random.default_rng(0))
    # 33.4% takes a base of 287 or more.
    matrix = block_diag([matrix, csr_array(rate_rows(2, 0, 1, 334, 1000))], format="csr") * 1.0
    limits = np.zeros(402), np.full(402, np.inf), np.ones(402), np.append(truth, [286.0, 286.0])
    statements = iis.Statements(matrix, *limits, True)
    assert not len(iis.infeasible_subset(statements, Clock())[0])
    assert iis.integer_infeasible_subset(statements, Clock()).tolist() == [400, 401]


def test_the_least_base_of_several_fine_rates(monkeypatch):
    monkeypatch.setattr(SETTINGS, "tree_pushes", ())
    parts, base, per = np.array([1_234, 5_678, 9_012]), 31_415, 10**5
    shown = (2 * per * parts + base) // (2 * base)
    matrix = np.vstack([rate_rows(4, k, 3, shown[k], per) for k in range(3)])
    system = with_slacks(matrix, np.zeros(6), np.ones(4), np.full(4, np.inf), True)
    solver = bounds_solver_for(system, SolveOptions(), Clock())
    solver.close_bounds(np.array([3]), Clock())
    bases = np.arange(1, base + 1)[:, None]
    nearest = (2 * shown * bases + per) // (2 * per)
    fits = (abs(2 * per * nearest - 2 * shown * bases) <= bases).all(axis=1)
    expected = [bases[fits].min(), np.inf]
    assert solver.intervals.bounds[:, 3].tolist() == expected
    assert solver.intervals.attained[:, 3].tolist() == expected
