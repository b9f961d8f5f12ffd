"""The incumbent of a search: its best verified point, and its best proven dual bound.

Every method reports here, and this module alone decides what is "optimal". A point is kept only
after an exact check, so a heuristic can waste time but cannot give a wrong answer.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.model.solution import WITHIN_GAP, Solution

# An objective value or a bound on one. It is a float only where it is infinite or approximate.
Value = Fraction | float

# What "optimal" means where objective values are not multiples of a step.
OPTIMALITY_GAP = 1e-9
# Where costs cancel, the gap may also be this many times the rounding error of the value.
_ROUNDING_ERRORS = 4
# A solver that stops at this share of a gap is sure to close it, despite its own rounding.
_SAFE_SHARE = 0.999


class Objective(NamedTuple):
    """The objective value of a feasible point, and the most by which that may be off."""

    value: Fraction
    error: float


class Incumbent(ABC):
    """A subclass says how to check and value a point. All else is decided here.

    Attributes
    ----------
    x, value, value_error
        The best point, its objective value, and the most by which that may be off.
    dual_bound, proof
        The best lower bound, and the method that proved it. Infinity says that no point exists.
    step
        Every objective value is a multiple of this, so bounds round up. It is 0 if there is none.
    relative_gap_limit, absolute_gap
        The search may stop within either, and is then "feasible" rather than "optimal".
    """

    def __init__(self, step: Fraction, gap: float) -> None:
        self.step = step
        self.relative_gap_limit = gap
        self.absolute_gap = 0.0
        self.x: Array | None = None
        self.value: Value = math.inf
        self.value_error = 0.0
        self.dual_bound: Value = -math.inf
        self.proof = ""
        self.is_unbounded = False

    @abstractmethod
    def _evaluate(self, x: Array) -> Objective | None:
        """None if x violates any constraint, in exact arithmetic."""

    @abstractmethod
    def _in_money(self, value: Value) -> float:
        """A value or a bound as the user is shown it."""

    def submit(self, x: Array) -> bool:
        """Keep x if it is the best so far. Return whether it is feasible."""
        objective = self._evaluate(x)
        if objective is not None and objective.value < self.value:
            self.x = x.copy()
            self.value, self.value_error = objective
        return objective is not None

    def update_dual_bound(self, bound: Value, proof: str) -> None:
        if (bound := self._rounded_up(bound)) > self.dual_bound:
            self.dual_bound, self.proof = bound, proof

    def _rounded_up(self, bound: Value) -> Value:
        if self.step and math.isfinite(bound):
            return math.ceil(Fraction(bound) / self.step) * self.step
        return bound

    def optimality_tolerance(self, value: Value) -> float:
        """How far below `value` a bound may lie and still prove it optimal."""
        if self.step:
            return 0.0
        return max(OPTIMALITY_GAP * abs(float(value)), _ROUNDING_ERRORS * self.value_error)

    def gap_tolerance(self, value: Value) -> float:
        """How far below `value` a bound may lie and still end the search."""
        relative = self.relative_gap_limit * abs(float(value))
        return max(self.optimality_tolerance(value), relative, self.absolute_gap)

    @property
    def safe_gap(self) -> Fraction:
        """A gap that is sure to end the search, wherever the optimum lies."""
        least_size = max(self.dual_bound, -self.value, 0) if self.dual_bound < math.inf else 0
        return Fraction(self.gap_tolerance(least_size))

    def is_closed_by(self, bound: Value) -> bool:
        """Whether a part of the search with this lower bound can be pruned."""
        if self.x is None:
            return bound == math.inf
        return self.value - self._rounded_up(bound) <= self.gap_tolerance(self.value)

    @property
    def is_optimal(self) -> bool:
        if self.x is None:
            return False
        return self.value - self.dual_bound <= self.optimality_tolerance(self.value)

    @property
    def is_finished(self) -> bool:
        return (self.is_unbounded and self.x is not None) or self.is_closed_by(self.dual_bound)

    def relative_gap(self) -> float:
        """For the progress bar."""
        value, bound = float(self.value), float(self.dual_bound)
        return max(value - bound, 0.0) / abs(value) if 0 < abs(value) < math.inf else math.inf

    def solution(self, stop_reason: str) -> Solution:
        """`stop_reason` stands in for the proof if the search is not finished."""
        bound = self._in_money(min(self.dual_bound, self.value))
        if self.x is None:
            if bound == math.inf:
                return Solution("infeasible", bound=bound, proof=self.proof)
            return Solution("unknown", bound=bound, proof=stop_reason)
        if self.is_unbounded:
            proof = "a feasible point, and a ray along which the cost falls"
            return Solution("unbounded", self.x, -math.inf, -math.inf, proof)
        value = self._in_money(self.value)
        if self.is_optimal:
            return Solution("optimal", self.x, value, bound, self.proof)
        proof = WITHIN_GAP if self.is_finished else stop_reason
        return Solution("feasible", self.x, value, bound, proof)


class ProgramIncumbent(Incumbent):
    """For a program with piecewise linear costs. Values are counted in the costs' unit."""

    def __init__(self, constraints: Constraints, costs: PiecewiseCosts, gap: float = 0.0) -> None:
        super().__init__(Fraction(1 if costs.is_integral else 0), gap)
        self.constraints, self.costs = constraints, costs
        # The LP relaxation's dual for each row, the linking rows first.
        self.duals: Array | None = None
        self.has_zero_cost = not costs.slopes.any()
        if self.has_zero_cost:
            self.update_dual_bound(0, "every point costs nothing")

    def _evaluate(self, x: Array) -> Objective | None:
        if not self.constraints.is_feasible(x):
            return None
        return (
            Objective(Fraction(0), 0.0) if self.has_zero_cost else Objective(*self.costs.value(x))
        )

    def _in_money(self, value: Value) -> float:
        return self.costs.in_money(value)

    def reduced_cost_budget(self, bound: Value) -> float:
        """How far above a finite LP `bound` a point may cost, and still finish the search."""
        # A tenth of a step absorbs the rounding in sums of reduced costs.
        return float(self.dual_bound - bound + self.safe_gap) + float(self.step) / 10

    def solution(self, stop_reason: str) -> Solution:
        solution = super().solution(stop_reason)
        if self.duals is None or solution.status in ("infeasible", "unbounded"):
            return solution
        return replace(solution, prices=self.duals * float(self.costs.unit))


@dataclass(frozen=True)
class IncumbentView:
    """An incumbent as a subproblem sees it, whose objective leaves out a constant `offset`.

    `submit` takes a point of the subproblem, whose decisions are integers but whose quantities may
    be fractions, and turns it into a point for the incumbent.
    """

    incumbent: Incumbent
    submit: Callable[[Array], None]
    offset: Fraction
    # The incumbent's point as one of the subproblem, for which it may be infeasible.
    best_point: Callable[[], Array]

    @property
    def relative_gap_limit(self) -> float:
        return self.incumbent.relative_gap_limit

    @property
    def value(self) -> Value:
        return self.incumbent.value - self.offset

    @property
    def cutoff(self) -> float:
        """A bound that is sure to close the subproblem. It is infinite while there is no point."""
        value = self.value
        return float(value) - self.gap_tolerance(value) if value < math.inf else math.inf

    def gap_tolerance(self, value: Value) -> float:
        """How far below `value` a solver's bound may lie, and be sure to close the subproblem."""
        tolerance = self.incumbent.gap_tolerance(value + self.offset)
        return _SAFE_SHARE * max(float(self.incumbent.step), tolerance)

    def is_closed_by(self, bound: Value) -> bool:
        return self.incumbent.is_closed_by(bound + self.offset)
