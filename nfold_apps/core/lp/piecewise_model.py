"""Separable convex piecewise linear costs as a linear model for HiGHS, by the incremental form.

Each linear piece gets a column (see Dantzig, "Linear Programming and Extensions", 1963).
The costs are convex, so the pieces fill in order with no binaries.
Ours counts each column from a given point, and leaves out the fixed variables.

Pure integer programs use the model as it is. For mixed ones, `mip/scaling.py` and
`mip/no_good_cuts.py` build on it.
"""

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

    Counting from a nearby point keeps the numbers that HiGHS sees small. The centre lies within
    the bounds. If it is not an integer point, the caller must give its `residual`, b - A centre.

    Attributes
    ----------
    model
        The equations for HiGHS. Its objective is the change in cost from the centre.
    variable_of_column
        For each column, the flat index of its variable. These never fall.
    is_row_kept
        For each row of the constraints. A satisfied row with no free variable is left out.
    rhs
        For each kept row, the centre's residual, before it is converted to doubles.
    is_exact
        Whether that conversion loses nothing.
    """

    def __init__(
        self,
        constraints: Constraints,
        costs: PiecewiseCosts,
        centre: Array,
        residual: Array | None = None,
    ) -> None:
        from scipy.sparse import csc_array

        lower, upper = constraints.lower.ravel(), constraints.upper.ravel()
        free = np.flatnonzero(lower < upper)
        free_costs = costs.of_variables(free)
        breakpoints = free_costs.piece_bounds(lower[free], upper[free])
        variable, piece = np.nonzero(breakpoints[:, 1:] > breakpoints[:, :-1])
        self.variable_of_column = free[variable]
        self._centre = centre
        # For each column: its piece's two breakpoints, and the value at which the column is 0.
        self._left = breakpoints[variable, piece]
        self._right = breakpoints[variable, piece + 1]
        self._origin = np.clip(centre.ravel()[self.variable_of_column], self._left, self._right)

        columns = constraints.columns(self.variable_of_column)
        if residual is None:
            residual = constraints.residual(centre)
        self.is_row_kept = residual != 0
        self.is_row_kept[columns.indices] = True
        self.rhs = residual[self.is_row_kept]
        new_row_index = (np.cumsum(self.is_row_kept) - 1).astype(np.int32)
        matrix = csc_array(
            (columns.data, new_row_index[columns.indices], columns.indptr.astype(np.int32)),
            shape=(len(self.rhs), len(variable)),
        )
        rhs = self.rhs.astype(np.float64)
        self.is_exact = arrays.max_abs(rhs) < EXACT_IN_DOUBLE
        self.model = highs.Model(
            cost=free_costs.slopes[variable, piece],
            lower=self._left - self._origin,
            upper=self._right - self._origin,
            matrix=matrix,
            row_lower=rhs,
            row_upper=rhs,
        )

    def columns_of(self, variables: Sequence[int]) -> list[int]:
        """The indices of all columns of these variables."""
        starts = np.searchsorted(self.variable_of_column, variables, "left")
        stops = np.searchsorted(self.variable_of_column, variables, "right")
        return [column for span in map(range, starts, stops) for column in span]

    def column_values(self, x: Array, columns: int | slice = slice(None)) -> Array:
        """The values of some columns at the point x. For all columns, `point` is the inverse."""
        values = x.ravel()[self.variable_of_column[columns]]
        on_piece = np.clip(values, self._left[columns], self._right[columns])
        return np.asarray(on_piece - self._origin[columns])

    def bounds_within(
        self, box: Constraints, columns: int | slice = slice(None)
    ) -> tuple[Array, Array]:
        """The lower and upper bounds that keep some columns' variables within a smaller box."""
        return self.column_values(box.lower, columns), self.column_values(box.upper, columns)

    def point(self, columns: Array) -> Array:
        """The point, in the centre's shape, for a value of each column."""
        change = np.bincount(self.variable_of_column, columns, self._centre.size)
        return np.asarray(self._centre + change.reshape(self._centre.shape))


def solve_lp(
    constraints: Constraints, costs: PiecewiseCosts, centre: Array, clock: Clock
) -> tuple[highs.RunOutcome, Array | None]:
    """Solve the LP relaxation by simplex. Return the outcome, and at an optimum each row's dual.

    The outcome's `x` is a point of the constraints, and its `bound` the change in cost from
    `centre`.
    """
    pieces = PiecewiseModel(constraints, costs, centre)
    simplex = highs.Simplex(pieces.model, clock)
    outcome = simplex.solve()
    if outcome.x is None:
        # With rounded right-hand sides, "infeasible" and "unbounded" prove nothing.
        return outcome if pieces.is_exact else highs.RunOutcome("stopped"), None
    duals = np.zeros(constraints.row_count)
    duals[pieces.is_row_kept] = simplex.duals()
    return replace(outcome, x=pieces.point(outcome.x)), duals
