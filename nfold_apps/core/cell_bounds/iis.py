"""A small set of statements that already forces a conclusion: a narrow range, or a conflict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.continuous.bounds_solver import bounds_solver_for
from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.system import SCALE, Conflict, System
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import Settings

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Test = Callable[[Array], bool]

# After this many tests the set is left as it is: enough, if not minimal.
_MOST_TESTS = 400
_FEW_STATEMENTS = 60
# Below these, a linear program's miss and a row's weight in it are the solver's noise.
_NO_MISS, _NO_WEIGHT = 1e-6, 1e-9


@dataclass(frozen=True)
class Statements:
    """low <= matrix @ x <= high, row by row, where x is known to lie within its bounds."""

    matrix: csr_array
    low: Array
    high: Array
    lower: Array
    upper: Array
    integer: bool

    def system(self, chosen: Array, summed: Array) -> System:
        """The chosen statements alone, with a last variable for the sum of the cells `summed`."""
        from scipy.sparse import csr_array

        rows, count = self.matrix[chosen], len(chosen) + 1
        cells, columns = np.unique(np.concatenate([rows.indices, summed]), return_inverse=True)
        owners = np.repeat(np.arange(count), [*np.diff(rows.indptr), len(summed)])
        values = np.concatenate([rows.data, np.ones(len(summed)), -np.ones(count)])
        places = (
            np.append(owners, np.arange(count)),
            np.append(columns, len(cells) + np.arange(count)),
        )
        matrix = csr_array(
            (values, tuple(p.astype(np.int32) for p in places)), (count, len(cells) + count)
        )
        lower = np.concatenate([self.lower[cells], self.low[chosen], [-np.inf]])
        upper = np.concatenate([self.upper[cells], self.high[chosen], [np.inf]])
        return System(matrix, np.zeros(count), lower, upper, self.integer)

    def nearest_first(self, cells: Array) -> Array:
        """The statements joined to these cells, those reached through short ones first."""
        from scipy.sparse import block_array
        from scipy.sparse.csgraph import dijkstra

        lengths, links = np.diff(self.matrix.indptr), self.matrix.copy()
        links.data = np.repeat(lengths, lengths).astype(np.float64)
        graph = block_array([[None, links], [links.T, None]], format="csr")
        distances = dijkstra(graph, indices=len(lengths) + cells, min_only=True)[: len(lengths)]
        order = np.argsort(distances, kind="stable")
        return np.asarray(order[np.isfinite(distances[order])])


def pinning(statements: Statements, cells: Array, is_narrow: Callable[[Intervals], bool]) -> Array:
    """Statements that already make the range of the cells' sum, a span's last, narrow."""

    def by_shuttle(chosen: Array) -> bool:
        system = statements.system(chosen, cells)
        if not system.integer:  # With no time, nothing but the shuttle runs.
            return is_narrow(bounds_solver_for(system, Settings(), Clock(0)).span)
        system = system.tightened(Clock())
        bounds = np.array([system.lower, system.upper])
        return is_narrow(Intervals(bounds, bounds, 0.0))

    def exactly(chosen: Array) -> bool:
        system = statements.system(chosen, cells)
        squeeze = bounds_solver_for(system, Settings(), Clock())
        squeeze.settle(np.array([len(system.lower) - 1]), Clock())
        return is_narrow(squeeze.span)

    order = statements.nearest_first(cells)
    if not by_shuttle(order):
        return _smallest(order, exactly)
    found = _smallest(order, by_shuttle)
    return _smallest(found, exactly) if len(found) <= _FEW_STATEMENTS else found


def conflicting(statements: Statements, clock: Clock) -> tuple[Array, float]:
    """Statements that not even fractions satisfy, and how far they miss; none if fractions do."""
    ends = [statements.low, statements.high, statements.lower, statements.upper]
    top = max(arrays.max_abs(own[np.isfinite(own)]) for own in ends)
    unit = 1.0 if statements.integer else 2.0 ** np.frexp(top)[1] / SCALE
    low, high, lower, upper = (own / unit for own in ends)
    relaxed = Statements(statements.matrix, low, high, lower, upper, integer=False)
    miss, weights = _least_miss(relaxed, np.arange(len(relaxed.low)), clock)
    if miss <= _NO_MISS:
        return np.zeros(0, int), 0.0

    def conflicts(chosen: Array) -> bool:
        try:
            relaxed.system(chosen, np.zeros(0, int)).tightened(clock)
        except Conflict:
            return True
        return _least_miss(relaxed, chosen, clock)[0] > _NO_MISS

    found = _smallest(np.flatnonzero(np.abs(weights) > _NO_WEIGHT), conflicts)
    return found, _least_miss(relaxed, found, clock)[0] * unit


def _least_miss(statements: Statements, chosen: Array, clock: Clock) -> tuple[float, Array]:
    """The least total by which the statements must change, and each one's dual weight."""
    from scipy.sparse import eye_array, hstack

    rows, count = statements.matrix[chosen], len(chosen)
    cells = np.unique(rows.indices)
    model = highs.Model(
        np.append(np.zeros(len(cells)), np.ones(2 * count)),
        np.append(statements.lower[cells], np.zeros(2 * count)),
        np.append(statements.upper[cells], np.full(2 * count, np.inf)),
        hstack([rows[:, cells], eye_array(count), -eye_array(count)], format="csc"),
        statements.low[chosen],
        statements.high[chosen],
    )
    simplex = highs.Simplex(model, clock)
    return simplex.solve().bound, simplex.duals()


def _smallest(order: Array, suffices: Test) -> Array:
    """Take the shortest doubling prefix that suffices, then drop ever smaller runs of it."""
    size = 4
    while size < len(order) and not suffices(order[:size]):
        size *= 2
    kept, tests = order[:size], 0
    run = max(len(kept) // 2, 1)
    while True:
        for end in range(len(kept), 0, -run):
            tests += 1
            if tests > _MOST_TESTS:
                return np.sort(kept)
            if suffices(rest := np.delete(kept, np.s_[max(end - run, 0) : end])):
                kept = rest
        if run == 1:
            return np.sort(kept)
        run = max(min(run, len(kept)) // 2, 1)
