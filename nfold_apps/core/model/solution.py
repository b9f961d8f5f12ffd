"""What a solve returns, and the record from which that is made."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal, NamedTuple

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.objectives import PiecewiseCosts

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "unknown"]

# What "optimal" means for costs on no grid.
RELATIVE_GAP = 1e-9
WITHIN_GAP = "stopped within the requested gap"
TOO_WIDE = "the numbers span too wide a range for a proof at this size"


class Step(NamedTuple):
    """One augmentation: its step size, and the objective's value after it."""

    size: int
    value: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of `solve`.

    Attributes
    ----------
    status : {"optimal", "feasible", "infeasible", "unbounded", "unknown"}
    x : ndarray of shape (n, t), or None
        The best point found, checked in exact arithmetic.
    value : number or None
        Its cost.
    bound : number
        A proven lower bound on the cost of every point.
    proof : str
        The route that settled the status, or why none did.
    prices : ndarray of shape (r,), or None
        The relaxation's change in cost for a unit more of each `b_link`.
    steps : tuple of (size, value)
        The augmentations of ``method="graver"``.
    """

    status: Status
    x: Array | None = field(default=None, repr=False)
    value: float | None = None
    bound: float = -math.inf
    proof: str = ""
    prices: Array | None = field(default=None, repr=False)
    steps: tuple[Step, ...] = field(default=(), repr=False)


def distance_to_bound(solution: Solution) -> float:
    """At least the exact difference between a solution's value and its bound."""
    assert solution.value is not None
    distance = solution.value - solution.bound
    is_exact = solution.status == "optimal" and not distance
    return 0.0 if is_exact else distance + 4 * math.ulp(solution.value)


class ProgramIncumbent:
    """The best verified point and the best proven bound so far, in the costs' units."""

    def __init__(self, constraints: Constraints, costs: PiecewiseCosts, gap: float = 0.0) -> None:
        self.constraints, self.costs, self.relative_gap_limit = constraints, costs, gap
        self.x: Array | None = None
        self.value: Fraction | float = math.inf
        self.dual_bound: Fraction | float = -math.inf
        self.is_unbounded = False
        self.proof = ""
        # For each row, the linking ones first.
        self.duals: Array | None = None
        # The most by which `value` may be off, and a gap in units that is small enough to stop.
        self.value_error, self.absolute_gap = 0.0, 0.0
        self.has_zero_cost = not costs.slopes.any()
        if self.has_zero_cost:
            self.update_dual_bound(0, "every point costs nothing")

    def submit(self, x: Array) -> bool:
        """Keep x if it is the best so far. Return whether it is feasible."""
        if not self.constraints.is_feasible(x):
            return False
        value, noise = (Fraction(0), 0.0) if self.has_zero_cost else self.costs.value(x)
        if value < self.value:
            self.x, self.value, self.value_error = x.copy(), value, noise
        return True

    def update_dual_bound(self, bound: Fraction | float, proof: str) -> None:
        """Note a lower bound; infinity says that no point exists."""
        if self.costs.is_integral and math.isfinite(bound):
            bound = Fraction(math.ceil(bound))
        if bound > self.dual_bound:
            self.dual_bound, self.proof = bound, proof

    def optimality_tolerance(self, value: Fraction | float) -> float:
        """How far below `value` a bound may lie and still prove it optimal."""
        if self.costs.is_integral:
            return 0.0
        return max(RELATIVE_GAP * abs(float(value)), 4 * self.value_error)

    @property
    def safe_gap(self) -> Fraction:
        """A gap that is sure to be small enough, wherever the optimum lies."""
        size = float(max(self.dual_bound, -self.value, 0)) if self.dual_bound < math.inf else 0.0
        return Fraction(
            max(self.optimality_tolerance(size), self.relative_gap_limit * size, self.absolute_gap)
        )

    def reduced_cost_budget(self, bound: Fraction | float) -> float:
        """How far above a finite `bound` a point may cost, and still finish the record."""
        return float(self.dual_bound - bound + self.safe_gap) + self.costs.is_integral / 10

    def relative_gap(self) -> float:
        if self.x is None or not self.value:
            return math.inf
        return max(float(self.value - self.dual_bound) / abs(float(self.value)), 0.0)

    @property
    def is_optimal(self) -> bool:
        return self.x is not None and self.value - self.dual_bound <= self.optimality_tolerance(
            self.value
        )

    @property
    def is_finished(self) -> bool:
        if self.x is None:
            return self.dual_bound == math.inf
        close_enough = self.value - self.dual_bound <= max(
            self.relative_gap_limit * abs(float(self.value)), self.absolute_gap
        )
        return self.is_unbounded or self.is_optimal or close_enough

    def solution(self, why_open: str) -> Solution:
        bound = self.costs.in_money(min(self.dual_bound, self.value))
        if self.x is None and bound == math.inf:
            return Solution("infeasible", bound=bound, proof=self.proof)
        prices = None if self.duals is None else self.duals * float(self.costs.unit)
        if self.x is None:
            return Solution("unknown", bound=bound, proof=why_open, prices=prices)
        if self.is_unbounded:
            proof = "a feasible point, and a ray along which the cost falls"
            return Solution("unbounded", self.x, -math.inf, -math.inf, proof)
        value = self.costs.in_money(self.value)
        if self.is_optimal:
            return Solution("optimal", self.x, value, bound, self.proof, prices)
        why_open = WITHIN_GAP if self.is_finished else why_open
        return Solution("feasible", self.x, value, bound, why_open, prices)
