"""What a solve returns, and the record from which that is made."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal, NamedTuple

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import Region
from nfold_apps.core.model.objectives import Pieces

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


class Record:
    """The best verified point and the best proven bound so far, in the costs' units."""

    def __init__(self, constraints: Region, costs: Pieces, gap: float = 0.0) -> None:
        self.constraints, self.costs, self.gap = constraints, costs, gap
        self.x: Array | None = None
        self.value: Fraction | float = math.inf
        self.bound: Fraction | float = -math.inf
        self.unbounded = False
        self.proof = ""
        # For each row, the linking ones first.
        self.prices: Array | None = None
        # The most by which `value` may be off, and a gap in units that is small enough to stop.
        self.noise, self.slack = 0.0, 0.0
        self.costless = not costs.slopes.any()
        if self.costless:
            self.prove(0, "every point costs nothing")

    def offer(self, x: Array) -> bool:
        """Keep x if it is the best so far. Return whether it is feasible."""
        if not self.constraints.holds(x):
            return False
        value, noise = (Fraction(0), 0.0) if self.costless else self.costs.value(x)
        if value < self.value:
            self.x, self.value, self.noise = x.copy(), value, noise
        return True

    def prove(self, bound: Fraction | float, proof: str) -> None:
        """Note a lower bound; infinity says that no point exists."""
        if self.costs.on_grid and math.isfinite(bound):
            bound = Fraction(math.ceil(bound))
        if bound > self.bound:
            self.bound, self.proof = bound, proof

    def tolerance(self, value: Fraction | float) -> float:
        """How far below `value` a bound may lie and still prove it optimal."""
        if self.costs.on_grid:
            return 0.0
        return max(RELATIVE_GAP * abs(float(value)), 4 * self.noise)

    @property
    def allowance(self) -> Fraction:
        """A gap that is sure to be small enough, wherever the optimum lies."""
        size = float(max(self.bound, -self.value, 0)) if self.bound < math.inf else 0.0
        return Fraction(max(self.tolerance(size), self.gap * size, self.slack))

    def spare(self, bound: Fraction | float) -> float:
        """How far above a finite `bound` a point may cost, and still finish the record."""
        return float(self.bound - bound + self.allowance) + self.costs.on_grid / 10

    def relative_gap(self) -> float:
        if self.x is None or not self.value:
            return math.inf
        return max(float(self.value - self.bound) / abs(float(self.value)), 0.0)

    @property
    def optimal(self) -> bool:
        return self.x is not None and self.value - self.bound <= self.tolerance(self.value)

    @property
    def finished(self) -> bool:
        if self.x is None:
            return self.bound == math.inf
        close_enough = self.value - self.bound <= max(self.gap * abs(float(self.value)), self.slack)
        return self.unbounded or self.optimal or close_enough

    def solution(self, why_open: str) -> Solution:
        bound = self.costs.in_money(min(self.bound, self.value))
        if self.x is None and bound == math.inf:
            return Solution("infeasible", bound=bound, proof=self.proof)
        prices = None if self.prices is None else self.prices * float(self.costs.unit)
        if self.x is None:
            return Solution("unknown", bound=bound, proof=why_open, prices=prices)
        if self.unbounded:
            proof = "a feasible point, and a ray along which the cost falls"
            return Solution("unbounded", self.x, -math.inf, -math.inf, proof)
        value = self.costs.in_money(self.value)
        if self.optimal:
            return Solution("optimal", self.x, value, bound, self.proof, prices)
        why_open = WITHIN_GAP if self.finished else why_open
        return Solution("feasible", self.x, value, bound, why_open, prices)
