"""Linear programs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.highs.session import (
    Model,
    Outcome,
    Verdict,
    loaded,
    run_briefly,
    run_watched,
    verdict_of,
    without_columns,
)
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.runtime.clock import Clock, OutOfTime

# An LP with no more entries than this ends well within the second that Ctrl-C may take.
_BRIEF_LP = 20_000
_PRIMAL_SIMPLEX, _STEPS_A_START = 4, 100
# Presolve's search for these can take ten times as long as the solve.
_DEPENDENT_EQUATIONS = 1 << 10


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
        self._model, self._clock, self._sides = model, clock, model.row_lower
        self._highs = loaded(model, np.zeros(len(model.cost), bool))
        self._brief = model.matrix.nnz <= _BRIEF_LP
        self._presolves = presolve and not self._brief
        if not self._presolves:
            self._highs.setOptionValue("presolve", "off")
        if primal:
            self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        self._highs.setOptionValue("presolve_rule_off", _DEPENDENT_EQUATIONS)

    def set_cost(self, column: int, cost: float) -> None:
        self._highs.changeColCost(column, cost)

    def set_bounds(self, column: int, lower: float, upper: float) -> None:
        self._highs.changeColBounds(column, lower, upper)

    def move(self, lower: Array, upper: Array, sides: Array) -> None:
        """Set all bounds and right-hand sides anew."""
        self._model = replace(
            self._model, lower=lower, upper=upper, row_lower=sides, row_upper=sides
        )
        self._highs.changeColsBounds(
            len(lower), np.arange(len(lower), dtype=np.int32), lower, upper
        )
        for row in np.flatnonzero(sides != self._sides):
            self._highs.changeRowBounds(int(row), sides[row], sides[row])
        self._sides = sides

    def duals(self) -> Array:
        if len(self._model.cost) == 0:
            return np.zeros(len(self._model.row_lower))
        return np.array(self._highs.getSolution().row_dual)

    def solve(self) -> Outcome:
        if len(self._model.cost) == 0:
            return without_columns(self._model)
        verdict = self._run()
        if verdict == "stopped" or (verdict != "optimal" and self._presolves):
            self._highs.setOptionValue("presolve", "off")
            self._highs.clearSolver()
            verdict = self._run()
        if verdict == "infeasible" and not self._is_surely_infeasible():
            return Outcome("stopped")
        if verdict != "optimal":
            return Outcome(verdict)
        x = np.array(self._highs.getSolution().col_value)
        return Outcome(verdict, x, self._highs.getObjectiveValue())

    def ray(self) -> Array:
        """After "infeasible": weights on the rows that should add up to a contradiction."""
        if len(self._model.cost) == 0:
            return np.sign(self._model.row_lower)
        return np.array(self._highs.getDualRay()[-1])

    def _is_surely_infeasible(self) -> bool:
        model = self._model
        if arrays.max_abs(
            model.matrix.data
        ) <= tolerances.EASY_COEFFICIENT and tolerances.has_small_rows(
            model.matrix, model.row_lower, model.row_upper
        ):
            return True
        bounds = model.lower, model.upper, model.row_lower, model.row_upper
        return tolerances.is_farkas_ray(model.matrix, bounds, self.ray())

    def _run(self) -> Verdict:
        self._clock.check()
        if self._brief:
            run_briefly(self._highs)
        elif not run_watched(self._highs, self._clock):
            raise OutOfTime
        steps = max(self._highs.getInfo().simplex_iteration_count, 0) + _STEPS_A_START
        self._clock.effort += steps * self._model.matrix.nnz
        return verdict_of(self._highs)
