"""Irreducible subsets of constraints that force a conflict (an IIS) or a narrow interval.

The method is the deletion filter (Chinneck and Dravnieks, "Locating minimal infeasible constraint
sets in linear programs", 1991). For a conflict it starts from the rows with nonzero duals in an
elastic LP. Ours deletes runs of constraints before single ones, and stops after a fixed number of
tests, so a large subset may not be irreducible.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.continuous.bounds_solver import bounds_solver_for
from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.scaling import equilibrate
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import SCALE, Conflict, System
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Whether the statements with these indices force the conclusion.
SubsetTest = Callable[[Array], bool]

# A smaller total violation in the elastic LP counts as none.
_VIOLATION_TOLERANCE = 1e-6
# A smaller dual counts as zero.
_DUAL_TOLERANCE = 1e-9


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
        """The chosen statements as equations.

        The variables are the cells that occur, a slack for each statement, and last the sum of the
        cells `summed`.
        """
        from scipy.sparse import csr_array

        rows, count = self.matrix[chosen], len(chosen) + 1
        cells, columns = np.unique(np.concatenate([rows.indices, summed]), return_inverse=True)
        entry_rows = np.repeat(np.arange(count), [*np.diff(rows.indptr), len(summed)])
        values = np.concatenate([rows.data, np.ones(len(summed)), -np.ones(count)])
        places = (
            np.append(entry_rows, np.arange(count)),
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


def narrowing_subset(
    statements: Statements, cells: Array, is_narrow: Callable[[Intervals], bool]
) -> Array:
    """A small set of statements that makes the interval of the cells' sum narrow.

    `is_narrow` is given intervals whose last variable is that sum.
    """

    def by_shuttle(chosen: Array) -> bool:
        system = statements.system(chosen, cells)
        if not system.integer:  # With no time, nothing but the shuttle runs.
            return is_narrow(bounds_solver_for(system, SolveOptions(), Clock(0)).intervals)
        system = system.tightened(Clock())
        bounds = np.array([system.lower, system.upper])
        return is_narrow(Intervals(bounds, bounds, 0.0))

    def exactly(chosen: Array) -> bool:
        system = statements.system(chosen, cells)
        solver = bounds_solver_for(system, SolveOptions(), Clock())
        solver.close_bounds(np.array([len(system.lower) - 1]), Clock())
        return is_narrow(solver.intervals)

    order = statements.nearest_first(cells)
    if not by_shuttle(order):
        return _deletion_filter(order, exactly)
    subset = _deletion_filter(order, by_shuttle)
    return _deletion_filter(subset, exactly) if len(subset) <= SETTINGS.few_statements else subset


def infeasible_subset(statements: Statements, clock: Clock) -> tuple[Array, float]:
    """A small set of statements whose LP relaxation is infeasible, and its least total violation.

    The set is empty if the relaxation of all statements is feasible.
    """
    # A violation counts in units of its row's largest coefficient.
    matrix = statements.matrix.astype(np.float64)
    row_units = equilibrate(matrix).row_units
    matrix.data /= np.repeat(row_units, np.diff(matrix.indptr))
    limits = [statements.low / row_units, statements.high / row_units]
    limits += [statements.lower, statements.upper]
    largest = max(arrays.max_abs(values[np.isfinite(values)]) for values in limits)
    unit = 1.0 if statements.integer else 2.0 ** np.frexp(largest)[1] / SCALE
    low, high, lower, upper = (values / unit for values in limits)
    relaxed = Statements(matrix, low, high, lower, upper, integer=False)
    violation, duals = _solve_elastic_lp(relaxed, np.arange(len(relaxed.low)), clock)
    if violation <= _VIOLATION_TOLERANCE:
        return np.zeros(0, int), 0.0

    def conflicts(chosen: Array) -> bool:
        try:
            relaxed.system(chosen, np.zeros(0, int)).tightened(clock)
        except Conflict:
            return True
        return _solve_elastic_lp(relaxed, chosen, clock)[0] > _VIOLATION_TOLERANCE

    subset = _deletion_filter(np.flatnonzero(np.abs(duals) > _DUAL_TOLERANCE), conflicts)
    return subset, _solve_elastic_lp(relaxed, subset, clock)[0] * unit


def integer_infeasible_subset(statements: Statements, clock: Clock) -> Array:
    """A small set of statements with no integer solution, given that all together have none."""

    def conflicts(chosen: Array) -> bool:
        try:
            bounds_solver_for(statements.system(chosen, np.zeros(0, int)), SolveOptions(), clock)
        except Conflict:
            return True
        clock.check()
        return False

    # A conflict lies within one component, so its statements are kept side by side.
    components = arrays.connected_components_of(statements.matrix)[0]
    return _deletion_filter(np.argsort(components, kind="stable"), conflicts)


def _solve_elastic_lp(statements: Statements, chosen: Array, clock: Clock) -> tuple[float, Array]:
    """The elastic LP: the least total violation of the chosen statements, and each one's dual."""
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


def _deletion_filter(order: Array, suffices: SubsetTest) -> Array:
    """The deletion filter. Double a prefix until it suffices, then delete ever shorter runs."""
    size = 4
    while size < len(order) and not suffices(order[:size]):
        size *= 2
    kept, tests = order[:size], 0
    run = max(len(kept) // 2, 1)
    while True:
        for stop in range(len(kept), 0, -run):
            tests += 1
            if tests > SETTINGS.max_deletion_tests:
                return np.sort(kept)
            if suffices(rest := np.delete(kept, np.s_[max(stop - run, 0) : stop])):
                kept = rest
        if run == 1:
            return np.sort(kept)
        run = max(min(run, len(kept)) // 2, 1)
