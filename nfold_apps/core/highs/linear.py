"""Linear programs by HiGHS's simplex method, warm-started from the previous basis.

Unlike a plain call of HiGHS, a failure is tried again without presolve, and "infeasible" is passed
on only for small data or with a Farkas ray that holds in exact arithmetic.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.highs.session import (
    Model,
    RunOutcome,
    RunStatus,
    loaded,
    run_interruptibly,
    run_on_this_thread,
    solve_without_columns,
    status_of,
)
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.runtime.clock import Clock, OutOfTime

# The value of HiGHS's option `simplex_strategy` that selects the primal simplex method.
_PRIMAL_SIMPLEX = 4
# The bit of `presolve_rule_off` for dependent equations. Searching for them can take ten times
# as long as the solve.
_DEPENDENT_EQUATIONS = 1 << 10


@dataclass
class HighsLpSettings:
    """How a linear program is run, and how its effort is counted."""

    # An LP with no more non-zeros ends well within the second that Ctrl-C may take. It runs on
    # the caller's thread, and without presolve.
    small_nonzeros: int = 20_000
    # The overhead of starting a solve, in simplex iterations, for the clock's count of effort.
    startup_iterations: int = 100


SETTINGS = HighsLpSettings()


class Simplex:
    """A linear program that starts each solve from the last basis."""

    def __init__(
        self,
        model: Model,
        clock: Clock,
        *,
        primal: bool = False,
        presolve: bool = True,
    ) -> None:
        self._model = model
        self._clock = clock
        self._rhs = model.row_lower
        self._highs = loaded(model, np.zeros(len(model.cost), bool))
        self._is_small = model.matrix.nnz <= SETTINGS.small_nonzeros
        self._uses_presolve = presolve and not self._is_small
        if not self._uses_presolve:
            self._highs.setOptionValue("presolve", "off")
        if primal:
            self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        self._highs.setOptionValue("presolve_rule_off", _DEPENDENT_EQUATIONS)

    def set_cost(self, column: int, cost: float) -> None:
        self._highs.changeColCost(column, cost)

    def set_bounds(self, column: int, lower: float, upper: float) -> None:
        self._highs.changeColBounds(column, lower, upper)

    def set_bounds_and_rhs(self, lower: Array, upper: Array, rhs: Array) -> None:
        """Replace all column bounds, and the right-hand sides of a model of equations."""
        self._model = replace(self._model, lower=lower, upper=upper, row_lower=rhs, row_upper=rhs)
        self._highs.changeColsBounds(
            len(lower), np.arange(len(lower), dtype=np.int32), lower, upper
        )
        for row in np.flatnonzero(rhs != self._rhs):
            self._highs.changeRowBounds(int(row), rhs[row], rhs[row])
        self._rhs = rhs

    def extend(self, model: Model) -> None:
        """Go on with a model that has more rows and columns at its end, and keep the basis.

        It may also have other costs and bounds. Its old entries must be the same.
        """
        highs, (rows, columns) = self._highs, self._model.matrix.shape
        if len(model.row_lower) > rows:
            new = model.matrix[rows:, :columns].tocsr()
            limits = model.row_lower[rows:], model.row_upper[rows:]
            highs.addRows(new.shape[0], *limits, new.nnz, new.indptr[:-1], new.indices, new.data)
        if len(model.cost) > columns:
            new = model.matrix[:, columns:]
            terms = model.cost[columns:], model.lower[columns:], model.upper[columns:]
            highs.addCols(new.shape[1], *terms, new.nnz, new.indptr[:-1], new.indices, new.data)
        old = self._model
        at = np.flatnonzero(model.cost[:columns] != old.cost).astype(np.int32)
        highs.changeColsCost(len(at), at, model.cost[at])
        is_moved = (model.lower[:columns] != old.lower) | (model.upper[:columns] != old.upper)
        at = np.flatnonzero(is_moved).astype(np.int32)
        highs.changeColsBounds(len(at), at, model.lower[at], model.upper[at])
        is_moved = model.row_lower[:rows] != old.row_lower
        for row in np.flatnonzero(is_moved | (model.row_upper[:rows] != old.row_upper)):
            highs.changeRowBounds(int(row), model.row_lower[row], model.row_upper[row])
        self._model, self._rhs = model, model.row_lower
        self._is_small = model.matrix.nnz <= SETTINGS.small_nonzeros

    def duals(self) -> Array:
        """After "optimal": the dual value of each row."""
        if len(self._model.cost) == 0:
            return np.zeros(len(self._model.row_lower))
        return np.array(self._highs.getSolution().row_dual)

    def solve(self) -> RunOutcome:
        """Only "optimal" comes with a point. Its `bound` is the unverified objective value."""
        if len(self._model.cost) == 0:
            return solve_without_columns(self._model)
        status = self._run()
        if status == "stopped" or (status != "optimal" and self._uses_presolve):
            self._highs.setOptionValue("presolve", "off")
            self._highs.clearSolver()
            status = self._run()
        if status == "infeasible" and not self._is_surely_infeasible():
            return RunOutcome("stopped")
        if status != "optimal":
            return RunOutcome(status)
        x = np.array(self._highs.getSolution().col_value)
        return RunOutcome(status, x, self._highs.getObjectiveValue())

    def ray(self) -> Array:
        """After "infeasible": HiGHS's Farkas ray, an unverified multiplier for each row."""
        if len(self._model.cost) == 0:
            return np.sign(self._model.row_lower)
        return np.array(self._highs.getDualRay()[-1])

    def _is_surely_infeasible(self) -> bool:
        model = self._model
        is_easy = arrays.max_abs(model.matrix.data) <= tolerances.EASY_COEFFICIENT
        if is_easy and tolerances.has_small_rows(model.matrix, model.row_lower, model.row_upper):
            return True
        bounds = model.lower, model.upper, model.row_lower, model.row_upper
        return tolerances.is_farkas_ray(model.matrix, bounds, self.ray())

    def _run(self) -> RunStatus:
        self._clock.check()
        if self._is_small:
            run_on_this_thread(self._highs)
        elif not run_interruptibly(self._highs, self._clock):
            raise OutOfTime
        iterations = max(self._highs.getInfo().simplex_iteration_count, 0)
        self._clock.effort += (iterations + SETTINGS.startup_iterations) * self._model.matrix.nnz
        return status_of(self._highs)
