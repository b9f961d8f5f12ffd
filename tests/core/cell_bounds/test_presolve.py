"""Made-up systems full of doubleton equations, against enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from reference import seeds
from scipy.sparse import csr_array

from nfold_apps.core.cell_bounds.bounds_solver import BoundsSolver
from nfold_apps.core.cell_bounds.neighbourhood import neighbourhood
from nfold_apps.core.cell_bounds.presolve import aggregate
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions

SIZE = 8
BOX = np.indices((4,) * SIZE).reshape(SIZE, -1).T * 1.0


@pytest.fixture(autouse=True)
def _small_counts_as_large(monkeypatch):
    for name in ("few_variables", "min_doubleton_share", "max_cheap_lp_variables"):
        monkeypatch.setattr(SETTINGS, name, 0)
    monkeypatch.setattr(SETTINGS, "neighbourhood_variables", 3)


def random_system(rng):
    """A system and all its solutions. Some rows are repeated, and a few are off by one."""
    rows = np.zeros((5, SIZE), int)
    for row, length in zip(rows, [2, 2, rng.integers(2, 4), 4, 6], strict=True):
        row[rng.choice(SIZE, length, replace=False)] = rng.choice([-1, 1], length)
    rows = np.vstack([rows, -rows[3], -rows[4], rows[3]])
    lower = rng.integers(-3, 4, SIZE)
    rhs = rows @ (lower + rng.integers(0, 4, SIZE)) + (rng.random(len(rows)) < 0.03)
    points = lower + BOX[(rhs - rows @ lower == BOX @ (1.0 * rows.T)).all(axis=1)]
    return System(csr_array(rows * 1.0), rhs * 1.0, lower * 1.0, lower + 3.0, True), points


@given(seeds)
def test_aggregation_keeps_every_solution_and_adds_none(seed):
    system, points = random_system(np.random.default_rng(seed))
    try:
        presolved = aggregate(system, Clock())
    except Conflict:
        assert not len(points)
        return
    reduced = presolved.system
    assert len(reduced.lower) <= SIZE - 1
    values = map(np.arange, reduced.lower, reduced.upper + 1)
    box = np.array(list(itertools.product(*values)))
    solutions = box[(box @ reduced.matrix.T == reduced.rhs).all(axis=1)]
    assert sorted(presolved.expand(y).tolist() for y in solutions) == points.tolist()


@given(seeds)
def test_goals_bounds_and_witnesses_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    system, points = random_system(rng)
    if not len(points):
        with pytest.raises(Conflict):
            BoundsSolver(system, SolveOptions(), Clock())
        return
    solver, wanted = BoundsSolver(system, SolveOptions(), Clock()), np.arange(SIZE)
    expected = np.array([points.min(axis=0), points.max(axis=0)])
    # Variables that move together get goals of their own, some within reach and some not.
    goal = np.vstack([expected + rng.integers(-1, 2, (2, SIZE)), rng.integers(0, 3, SIZE)]) * 1.0

    def meets(low, high):
        return ((low <= goal[0]) & (high >= goal[1]) & (high - low >= goal[2])).tolist()

    solver.close_bounds(wanted, Clock(), goal)
    intervals = solver.intervals
    assert meets(*intervals.bounds) == meets(*intervals.attained) == meets(*expected)
    solver.close_bounds(wanted, Clock())
    assert intervals.bounds.tolist() == intervals.attained.tolist() == expected.tolist()
    for j, side in itertools.product(wanted, range(2)):
        x = solver.witness(j, expected[side, j])
        assert x[j] == expected[side, j]
        assert (points == x).all(axis=1).any()


@given(seeds)
def test_a_neighbourhood_has_just_the_rows_within_it(seed):
    rng = np.random.default_rng(seed)
    entries, size = rng.random((30, 40)) < 0.08, rng.integers(1, 30)
    matrix = csr_array(entries * 1.0)
    chosen, rows = neighbourhood(matrix, matrix.tocsc(), 7, size)
    assert 7 in chosen
    assert len(chosen) <= size
    is_within = entries.any(axis=1) & ~np.delete(entries, chosen, axis=1).any(axis=1)
    assert rows.tolist() == np.flatnonzero(is_within).tolist()
