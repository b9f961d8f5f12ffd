"""A program with piecewise linear costs as a linear program for HiGHS."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock


class PiecewiseModel:
    """One column for each piece of each free variable, counted from the point `centre`.

    Counting from a nearby point keeps the numbers that HiGHS sees small. Rows that hold already,
    and have no free variable, are left out.
    """

    def __init__(self, constraints: Constraints, costs: PiecewiseCosts, centre: Array) -> None:
        from scipy.sparse import csc_array

        free = np.flatnonzero(constraints.lower < constraints.upper)
        own = costs.of_variables(free)
        ends = own.piece_bounds(constraints.lower.ravel()[free], constraints.upper.ravel()[free])
        owners, pieces = np.nonzero(ends[:, 1:] > ends[:, :-1])
        left, right = ends[owners, pieces], ends[owners, pieces + 1]
        self._centre, self._places = centre, free[owners]
        here = np.clip(centre.ravel()[self._places], left, right)
        self._left, self._right, self._here = left, right, here
        columns, errors = constraints.columns(self._places), constraints.residual(centre)
        self.is_kept = errors != 0
        self.is_kept[columns.indices] = True
        self.rhs = errors[self.is_kept]
        rows = (np.cumsum(self.is_kept) - 1).astype(np.int32)[columns.indices]
        entries = columns.data, rows, columns.indptr.astype(np.int32)
        matrix = csc_array(entries, shape=(len(self.rhs), len(owners)))
        sides, rates = self.rhs.astype(np.float64), own.slopes[owners, pieces]
        self.model = highs.Model(rates, left - here, right - here, matrix, sides, sides)
        self.is_exact = arrays.max_abs(sides) < EXACT_IN_DOUBLE

    def columns_of(self, variables: Sequence[int]) -> list[int]:
        firsts = np.searchsorted(self._places, variables, "left")
        ends = np.searchsorted(self._places, variables, "right")
        return [column for span in map(range, firsts, ends) for column in span]

    def bounds_within(
        self, box: Constraints, columns: int | slice = slice(None)
    ) -> tuple[Array, Array]:
        """The lower and upper bounds that keep some columns' variables within a smaller box."""
        variables, left, right = self._places[columns], self._left[columns], self._right[columns]
        lower = np.clip(box.lower.ravel()[variables], left, right)
        upper = np.clip(box.upper.ravel()[variables], left, right)
        return lower - self._here[columns], upper - self._here[columns]

    def point(self, columns: Array) -> Array:
        moved = np.bincount(self._places, columns, self._centre.size)
        return np.asarray(self._centre + moved.reshape(self._centre.shape))


def solve_lp(
    constraints: Constraints, costs: PiecewiseCosts, centre: Array, clock: Clock
) -> tuple[highs.RunOutcome, Array | None]:
    """The linear relaxation by simplex: its point and change in cost, and the rows' prices."""
    deviations = PiecewiseModel(constraints, costs, centre)
    simplex = highs.Simplex(deviations.model, clock)
    outcome = simplex.solve()
    if outcome.x is None:
        return outcome if deviations.is_exact else highs.RunOutcome("stopped"), None
    prices = np.zeros(constraints.row_count)
    prices[deviations.is_kept] = simplex.duals()
    return replace(outcome, x=deviations.point(outcome.x)), prices
