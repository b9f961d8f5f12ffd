"""A mixed integer program as a scaled model for HiGHS, and the dual bounds that a run proves.

The columns and rows come from `lp/piecewise_model.py`. They go through the steps of `scaling.py`
and `singleton_columns.py`, and a solve may add those of `no_good_cuts.py`. HiGHS's dual bound is
lowered by its tolerance, and withheld if the scaled model is outside the range of
`numerics/tolerances.py`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.piecewise_model import PiecewiseModel
from nfold_apps.core.mip import scaling
from nfold_apps.core.mip.no_good_cuts import NoGoodCut, add_no_good_cuts
from nfold_apps.core.mip.problem import MipProblem
from nfold_apps.core.mip.singleton_columns import SingletonSubstitution, relax_auxiliary_columns
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.runtime.clock import Clock

# HiGHS is given this share of the absolute gap. The rest is left for its tolerances.
_ABSOLUTE_GAP_SHARE = 0.95
# The same for the relative gap.
_RELATIVE_GAP_SHARE = 0.99


@dataclass(frozen=True)
class MipResult:
    # A value for each variable of the problem. It is not verified yet.
    x: Array | None
    # In money. It is -inf where HiGHS is not trusted, and inf if no point exists.
    bound: Value
    # What x costs by HiGHS's arithmetic, in money.
    cost: float = -math.inf


class ScaledMip:
    """A problem in which only the variables that `is_integer` marks must be integers.

    Columns count from the lower bounds. Fixed variables may hold fractions, and then no bound is
    claimed. `bound_tolerance` is the money by which HiGHS's dual bound is lowered.
    """

    def __init__(self, problem: MipProblem, is_integer: Array) -> None:
        constraints, costs = problem.constraints, problem.costs
        lower = constraints.lower
        self._constraints = constraints
        residual = constraints.rhs - constraints.matrix @ lower
        self._has_exact_rhs = bool((lower == np.rint(lower)).all()) and (
            arrays.max_abs(abs(constraints.matrix) @ np.abs(lower)) < arrays.EXACT_IN_DOUBLE
        )
        self._pieces = PiecewiseModel(constraints, costs, lower, residual)
        self._is_integer = is_integer[self._pieces.variable_of_column]

        # The residual of an empty row may be mere rounding error, unless it is exact.
        model = scaling.drop_empty_rows(self._pieces.model, keep_violated=self._has_exact_rhs)
        model, self._column_scales = scaling.scale_columns(model, self._is_integer)
        model, row_divisors = scaling.scale_rows(model, self._column_scales)
        self._has_scaled_rows = bool((row_divisors > 1).any())
        if problem.is_auxiliary is not None:
            auxiliary = np.flatnonzero(problem.is_auxiliary[self._pieces.variable_of_column])
            model = relax_auxiliary_columns(model, auxiliary)
        self._equations = model.matrix, model.row_lower
        self._substitution = SingletonSubstitution(model, self._is_integer)
        model, kept = self._substitution.model, self._substitution.kept
        self._is_integer = self._is_integer[kept]
        self._variable_of_column = self._pieces.variable_of_column[kept]

        # If the costs are rounded, the objective is a multiple of this much money.
        self._step = Fraction(0)
        if not costs.is_integral and (
            rounded := scaling.round_costs_to_cents(model, self._is_integer, costs.unit)
        ):
            model, self._step = rounded
        unit = self._step or costs.unit
        largest_cost = arrays.max_abs(model.cost)
        self.bound_tolerance = tolerances.continuous_bound_tolerance(largest_cost) * float(unit)
        self._model, cost_divisor = scaling.scale_objective(model)

        # A point's cost in money is the offset, plus the unit times the model's objective.
        self._unit = unit * cost_divisor
        cost_at_lower, _ = costs.value(np.rint(lower).astype(np.int64))
        self._offset = cost_at_lower * costs.unit

    @cached_property
    def is_trusted(self) -> bool:
        """Whether HiGHS's dual bound and its "infeasible" are accepted for this model."""
        return self._has_exact_rhs and tolerances.is_well_scaled(
            *self._equations, self._model.upper[self._is_integer]
        )

    def search(
        self,
        incumbent: IncumbentView,
        clock: Clock,
        *,
        start: Array | None = None,
        cuts: Sequence[NoGoodCut] = (),
        background: highs.Background | None = None,
    ) -> Iterator[MipResult]:
        """Run until HiGHS has closed its gap. Yield after each step, and last the result.

        The bounds hold for the points that the cuts leave. With cuts, HiGHS is given no point.
        """
        unit = float(self._unit)
        total_offset = float(incumbent.offset) + float(self._offset)
        # The tolerance at a total cost of 0 is the part that does not depend on the value.
        absolute_gap = float(self._step) or incumbent.gap_tolerance(-incumbent.offset)
        model, is_integer = add_no_good_cuts(
            self._model, self._is_integer, cuts, self._constraints, self._variable_of_column
        )
        if not len(model.cost):
            yield self._result(highs.solve_without_columns(model))
            return
        run = highs.mixed_run(
            model,
            is_integer,
            absolute_gap=max(_ABSOLUTE_GAP_SHARE * absolute_gap - self.bound_tolerance, 0.0) / unit,
            relative_gap=(_RELATIVE_GAP_SHARE * incumbent.relative_gap_limit, total_offset / unit),
            start=None if start is None or cuts else self._column_values(start),
            tight_feasibility=self._has_scaled_rows,
        )
        offered_value: Value = math.inf

        def new_point() -> Array | None:
            nonlocal offered_value
            if cuts or incumbent.value >= offered_value:
                return None
            offered_value = incumbent.value
            x = incumbent.best_point()
            return self._column_values(x) if self._constraints.is_feasible(x) else None

        for outcome in highs.steps(run, clock, background, new_point):
            yield self._result(outcome)

    def _result(self, outcome: highs.RunOutcome) -> MipResult:
        bound = math.inf if outcome.status == "infeasible" else outcome.bound
        if outcome.x is None:
            return MipResult(None, self._safe_bound(bound))
        objective = float(self._model.cost @ outcome.x[: len(self._is_integer)])
        cost = float(self._offset) + float(self._unit) * objective
        return MipResult(self._point(outcome.x), self._safe_bound(bound), cost)

    def _safe_bound(self, bound: float) -> Value:
        """What a dual bound from HiGHS proves, in money."""
        if not self.is_trusted:
            return -math.inf
        if not math.isfinite(bound):
            return bound
        tolerance = self.bound_tolerance + tolerances.SUM_TOLERANCE * abs(bound * self._unit)
        safe = Fraction(bound) * self._unit - Fraction(tolerance)
        if self._step:
            # The bound rounds up for the rounded costs. The true costs may be slightly lower.
            safe = math.ceil(safe / self._step) * self._step
            safe *= 1 - Fraction(2 * scaling.CENT_TOLERANCE)
        return self._offset + safe

    def _column_values(self, x: Array) -> Array:
        columns = self._pieces.column_values(x) / self._column_scales
        return np.asarray(columns[self._substitution.kept])

    def _point(self, columns: Array | None) -> Array | None:
        if columns is None:
            return None
        # The binaries of no-good cuts come last, and are no part of the point.
        columns = self._substitution.restored(columns[: len(self._is_integer)])
        return self._pieces.point(columns * self._column_scales)
