"""Costs of any magnitude, by a sequence of models whose costs are small whole numbers.

Prices change no plan's rank, so each round takes the last round's prices off the costs, in
Python's integers. What is left is capped and rounded. The model's bound, less the most that this
can have added, is a true one. Its prices gain about 16 bits
(after Gleixner, Steffy and Wolter, "Iterative refinement for linear programming", 2016).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import highs_mip
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import exact_duals, fix_by_incumbent
from nfold_apps.core.runtime.clock import Clock

Solver = Callable[[ProgramIncumbent], None]

# Costs this many bits above the next smaller ones are likely meant never to be paid.
_PROHIBITIVE_BITS = 14
_CAP_BITS = 7
_LEAST_SHARE_BELOW = 0.01
# The largest cost of a model that is to yield prices, and of one that is left to branching.
_MODEL_BITS, _BRANCHING_BITS = 20, 30
_HEADROOM = 16
_MOST_ROUNDS = 60


def without_prohibitive_costs(record: ProgramIncumbent, solver: Solver) -> None:
    """Solve with such costs capped. If the optimum pays none of them, it is the true one."""
    costs, cap = record.costs, _cap(record.costs.slopes)
    if cap is None:
        return
    # A cost counts from zero, so a lower slope lowers it only where no variable is negative.
    may_cap = (record.constraints.lower >= 0)[..., None]
    slopes = np.where(may_cap, np.minimum(costs.slopes, cap), costs.slopes)
    if arrays.max_abs(slopes) > cap:
        return
    scale = 1.0 if costs.is_integral else 2.0**_MODEL_BITS / cap
    unit = costs.unit / Fraction(scale)
    capped = ProgramIncumbent(
        record.constraints, PiecewiseCosts(costs.breaks, slopes * scale, unit, costs.is_integral)
    )
    capped.relative_gap_limit = record.relative_gap_limit
    try:
        _solve(capped, record, solver)
    finally:
        if capped.duals is not None:
            record.duals = capped.duals / scale
        record.update_dual_bound(capped.dual_bound / Fraction(scale), capped.proof)


def _cap(slopes: Array) -> float | None:
    """A cost a little above the usual ones, if the others lie far above that."""
    top, sample = slopes.max(initial=0), slopes.ravel()[:: slopes.size // 5_000 | 1]
    bits = np.sort(np.frexp(np.append(sample[sample != 0], top))[1])
    gaps = np.flatnonzero(np.diff(bits) >= _PROHIBITIVE_BITS)
    gaps = gaps[gaps + 1 >= _LEAST_SHARE_BELOW * len(bits)]
    return 2.0 ** int(bits[gaps[-1]] + _CAP_BITS) if len(gaps) else None


def _solve(model: ProgramIncumbent, record: ProgramIncumbent, solver: Solver) -> None:
    """Solve a model from the record's point, and keep the point that it ends with."""
    if record.x is not None:
        model.submit(record.x)
    try:
        solver(model)
    finally:
        if model.x is not None:
            record.submit(model.x)


def refine(record: ProgramIncumbent, solver: Callable[..., None], clock: Clock) -> None:
    """Improve the record until it is finished, or the rounds stop gaining.

    After a round with no gain, the solver is asked for the exact prices of a vertex. After
    another, the model is made as fine as branching can take.
    """
    reduced, worst, value, stalls = _Reduced(record), math.inf, record.value, 0
    for _ in range(_MOST_ROUNDS):
        centre = reduced.box.nearest_point(0.0) if record.x is None else record.x
        violation = reduced.violation(centre)
        has_gained = 4 * violation < worst or record.value < value
        stalls = min(stalls, 1) if has_gained else stalls + 1
        if record.is_finished or stalls > 2:
            return
        is_stalled, worst, value = stalls == 2, min(worst, violation), record.value
        # A gap between whole and fractional points is out of the prices' reach.
        needed = _HEADROOM * violation
        if is_stalled or record.x is None or not needed:
            gap = record.value - record.dual_bound
            needed = max(needed, math.ceil(gap * reduced.scale)) if gap < math.inf else reduced.top
        bits = _BRANCHING_BITS if is_stalled else _MODEL_BITS
        shift = max(min(needed, reduced.top).bit_length() - bits, 0)
        step = Fraction(2**shift, reduced.scale)
        costs, excess = reduced.model(centre, shift, min(1 << bits, max(2 * needed >> shift, 1024)))
        model = ProgramIncumbent(reduced.box, costs)
        allowed = float(min(record.safe_gap / 2 / step, Fraction(2**62)))
        model.absolute_gap = max(allowed, 2 * math.floor(tolerances.bound_tolerance(costs.slopes)))
        try:
            _solve(model, record, partial(solver, by_simplex=stalls > 0))
        finally:
            if model.dual_bound == math.inf:
                record.update_dual_bound(math.inf, model.proof)
            elif model.dual_bound > -math.inf:
                saving = model.costs.value(centre)[0] - Fraction(model.dual_bound)
                record.update_dual_bound(
                    reduced.cost_at(centre) - excess - saving * step, model.proof
                )
        if model.x is None or model.is_unbounded:
            record.is_unbounded |= model.is_unbounded and highs_mip.has_ray(record, clock)
            return
        if model.duals is not None:
            reduced.subtract(model.duals, shift)
        reduced.box = model.constraints


class _Reduced:
    """The free variables' slopes less the prices so far, as integers of 1 / `scale` units."""

    def __init__(self, record: ProgramIncumbent) -> None:
        self._record, self.box = record, fix_by_incumbent(record)
        self._is_free = self.box.lower < self.box.upper
        costs = record.costs
        self._slopes, self.scale = arrays.as_fractions(costs.slopes[self._is_free])
        self._prices = np.zeros(self.box.row_count, object)
        if record.duals is not None:
            # Bits of a price below the costs' own last place are of no use.
            places = math.frexp(arrays.max_abs(record.duals))[1] - 50
            shift = max(self.scale.bit_length() - 1 + places, 0)
            self.subtract(np.ldexp(record.duals, self.scale.bit_length() - 1 - shift), shift)

    @property
    def top(self) -> int:
        ends = self._ends()
        return int(np.abs(self._slopes[ends[:, 1:] > ends[:, :-1]]).max(initial=0))

    def _ends(self) -> Array:
        return self._record.costs.piece_bounds(self.box.lower, self.box.upper)[self._is_free]

    def subtract(self, prices: Array, shift: int) -> None:
        """Take off prices that are counted in steps of 2**shift."""
        whole = exact_duals(self.box, np.rint(prices))
        self._prices += arrays.python_ints(whole.y) << shift
        self._slopes -= (arrays.python_ints(whole.ATy[self._is_free]) << shift)[:, None]
        self._record.duals = (self._prices / self.scale).astype(np.float64)

    def violation(self, x: Array) -> int:
        """The most that a unit step of one variable could save."""
        left, right = self._rooms(x)
        rises, falls = -self._slopes[right > 0], self._slopes[left > 0]
        return int(max(rises.max(initial=0), falls.max(initial=0)))

    def cost_at(self, x: Array) -> Fraction:
        """At most the cost of x, plus the price of what it leaves of the right-hand sides."""
        value, noise = self._record.costs.value(x)
        error = self.box.residual(x)
        paid = np.dot(self._prices[error != 0], error[error != 0].astype(object))
        return value - Fraction(noise) + Fraction(int(paid), self.scale)

    def model(self, x: Array, shift: int, cap: int) -> tuple[PiecewiseCosts, Fraction | float]:
        """Slopes in steps of 2**shift; and the most by which they overstate a move from x."""
        left, right = self._rooms(x)
        half, breaks = (1 << shift) >> 1, self._record.costs.breaks
        # Where a piece lies on one side of x, rounding away from that side overstates nothing.
        bias = np.array([0, half, (1 << shift) - 1], object)[(left > 0) * (1 + (right == 0))]
        rounded = np.clip((self._slopes + bias) >> shift, -cap, cap).astype(np.float64)
        slopes = np.zeros((*x.shape, rounded.shape[1]))
        is_used = left + right > 0
        rounded = np.maximum.accumulate(np.where(is_used, rounded, -cap), axis=1)
        slopes[self._is_free] = rounded
        errors = (arrays.python_ints(rounded) << shift) - self._slopes
        rooms = np.where(errors > 0, right, np.where(errors < 0, left, 0.0))
        excess: Fraction | float = math.inf
        if np.isfinite(rooms).all():
            excess = Fraction(int((np.abs(errors) * arrays.python_ints(rooms)).sum()), self.scale)
        return PiecewiseCosts(breaks, slopes, Fraction(1), is_integral=True), excess

    def _rooms(self, x: Array) -> tuple[Array, Array]:
        """How much of each piece lies to the left of x, and to the right."""
        here, ends = x[self._is_free][:, None], self._ends()
        with np.errstate(invalid="ignore"):  # An unused piece may run from infinity to infinity.
            left, right = (np.diff(side(ends, here)) for side in (np.minimum, np.maximum))
        return np.where(left > 0, left, 0.0), np.where(right > 0, right, 0.0)
