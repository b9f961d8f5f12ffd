"""Iterative refinement of the objective, for costs of any magnitude.

After Gleixner, Steffy and Wolter, "Iterative refinement for linear programming", 2016. They refine
the primal and the dual solution of an LP. We refine the duals alone, and solve an integer program
in each round.

Subtracting ``A'y`` from the costs changes every feasible point's cost by the same constant. So each
round subtracts the duals so far, in Python's integers, and caps and rounds the reduced costs to
small integers that a solver in doubles can handle. That model's bound, less the most that rounding
can have added, is a true bound. Its duals add about 16 correct bits to the duals so far.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import root_node
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import exact_duals, fix_by_incumbent
from nfold_apps.core.runtime.clock import Clock

Solver = Callable[[ProgramIncumbent], None]


@dataclass
class RefinementSettings:
    # Costs that lie this many bits above the next smaller ones are taken for prohibitive,
    prohibitive_bits: int = 14
    # provided that at least this share of the costs is smaller.
    least_share_below: float = 0.01
    # They are capped this many bits above the smaller ones.
    cap_bits: int = 7
    # The bits of the largest cost in a model that is to yield accurate duals.
    model_bits: int = 20
    # The same in a model that is left to branch and bound, which needs no accurate duals.
    branching_bits: int = 30
    # A model represents reduced costs up to this many times the largest dual infeasibility.
    headroom: int = 16
    most_rounds: int = 60


SETTINGS = RefinementSettings()

# A round counts as progress if it divides the dual infeasibility by this.
_PROGRESS_FACTOR = 4
# A model's costs are never capped lower than this, so that it tells the cheaper ones apart.
_LEAST_CAP = 1024
# About so many costs are sampled in the search for prohibitive ones.
_SAMPLE_SIZE = 5_000


def solve_with_capped_costs(incumbent: ProgramIncumbent, solver: Solver) -> None:
    """Solve with prohibitive costs capped, if there are any.

    That is a relaxation, so its bound holds. If its optimum pays no capped cost, that is the true
    optimum.
    """
    costs, cap = incumbent.costs, _cap_for(incumbent.costs.slopes)
    if cap is None:
        return
    # A cost counts from zero, so a lower slope lowers it only where the variable is not negative.
    may_cap = (incumbent.constraints.lower >= 0)[..., None]
    slopes = np.where(may_cap, np.minimum(costs.slopes, cap), costs.slopes)
    if arrays.max_abs(slopes) > cap:
        return
    scale = 1.0 if costs.is_integral else 2.0**SETTINGS.model_bits / cap
    unit = costs.unit / Fraction(scale)
    capped_costs = PiecewiseCosts(costs.breaks, slopes * scale, unit, costs.is_integral)
    capped = ProgramIncumbent(incumbent.constraints, capped_costs, incumbent.relative_gap_limit)
    try:
        _solve_model(capped, incumbent, solver)
    finally:
        if capped.duals is not None:
            incumbent.duals = capped.duals / scale
        incumbent.update_dual_bound(capped.dual_bound / Fraction(scale), capped.proof)


def _cap_for(slopes: Array) -> float | None:
    """A cost a little above the ordinary ones, if the others lie far above that."""
    sample = slopes.ravel()[:: slopes.size // _SAMPLE_SIZE | 1]
    exponents = np.sort(np.frexp(np.append(sample[sample != 0], slopes.max(initial=0)))[1])
    jumps = np.flatnonzero(np.diff(exponents) >= SETTINGS.prohibitive_bits)
    jumps = jumps[jumps + 1 >= SETTINGS.least_share_below * len(exponents)]
    return 2.0 ** int(exponents[jumps[-1]] + SETTINGS.cap_bits) if len(jumps) else None


def _solve_model(model: ProgramIncumbent, incumbent: ProgramIncumbent, solver: Solver) -> None:
    """Solve a model with other costs from the incumbent's point, and submit its best point."""
    if incumbent.x is not None:
        model.submit(incumbent.x)
    try:
        solver(model)
    finally:
        if model.x is not None:
            incumbent.submit(model.x)


def refine(incumbent: ProgramIncumbent, solver: Callable[..., None], clock: Clock) -> None:
    """Improve the incumbent until it is finished, or the rounds stop making progress.

    `solver` takes a model and ``by_simplex``. After a round with no progress, it is asked for the
    duals of a basis. After another, the model is made as fine as branch and bound can take.
    """
    reduced = _ReducedCosts(incumbent)
    least_violation, last_value, stalls = math.inf, incumbent.value, 0
    for _ in range(SETTINGS.most_rounds):
        centre = reduced.constraints.nearest_point(0.0) if incumbent.x is None else incumbent.x
        violation = reduced.dual_infeasibility(centre)
        has_progressed = (
            _PROGRESS_FACTOR * violation < least_violation or incumbent.value < last_value
        )
        stalls = min(stalls, 1) if has_progressed else stalls + 1
        if incumbent.is_finished or stalls > 2:
            return
        least_violation, last_value = min(least_violation, violation), incumbent.value

        shift, cap = _precision(incumbent, reduced, violation, is_stalled=stalls == 2)
        step = Fraction(2**shift, reduced.scale)
        costs, overstatement = reduced.rounded(centre, shift, cap)
        model = ProgramIncumbent(reduced.constraints, costs)
        allowed = float(min(incumbent.safe_gap / 2 / step, Fraction(2**62)))
        model.absolute_gap = max(allowed, 2 * math.floor(tolerances.bound_tolerance(costs.slopes)))
        try:
            _solve_model(model, incumbent, partial(solver, by_simplex=stalls > 0))
        finally:
            if model.dual_bound == math.inf:
                incumbent.update_dual_bound(math.inf, model.proof)
            elif model.dual_bound > -math.inf:
                saving = model.costs.value(centre)[0] - Fraction(model.dual_bound)
                bound = reduced.lagrangian_at(centre) - overstatement - saving * step
                incumbent.update_dual_bound(bound, model.proof)

        if model.x is None or model.is_unbounded:
            incumbent.is_unbounded |= model.is_unbounded and root_node.has_ray(incumbent, clock)
            return
        if model.duals is not None:
            reduced.subtract(model.duals, shift)
        reduced.constraints = model.constraints


def _precision(
    incumbent: ProgramIncumbent, reduced: _ReducedCosts, violation: int, *, is_stalled: bool
) -> tuple[int, int]:
    """The low bits that the next model drops from the reduced costs, and its largest cost."""
    needed = SETTINGS.headroom * violation
    # No duals close an integrality gap, so the model must then represent costs as large as that.
    if is_stalled or incumbent.x is None or not needed:
        gap = incumbent.value - incumbent.dual_bound
        needed = max(needed, math.ceil(gap * reduced.scale)) if gap < math.inf else reduced.largest
    bits = SETTINGS.branching_bits if is_stalled else SETTINGS.model_bits
    shift = max(min(needed, reduced.largest).bit_length() - bits, 0)
    return shift, min(1 << bits, max(2 * needed >> shift, _LEAST_CAP))


class _ReducedCosts:
    """The free variables' slopes less ``A'y``, as Python's integers in units of 1 / `scale`.

    Arrays over pieces have the shape (free variables, pieces).
    """

    def __init__(self, incumbent: ProgramIncumbent) -> None:
        self._incumbent = incumbent
        self.constraints = fix_by_incumbent(incumbent)
        self._is_free = self.constraints.lower < self.constraints.upper
        self._slopes, self.scale = arrays.as_fractions(incumbent.costs.slopes[self._is_free])
        self._duals = np.zeros(self.constraints.row_count, object)
        if incumbent.duals is not None:
            # Keep 50 bits of the duals, but none below the last place of the costs.
            scale_bits = self.scale.bit_length() - 1
            last_place = math.frexp(arrays.max_abs(incumbent.duals))[1] - 50
            shift = max(scale_bits + last_place, 0)
            self.subtract(np.ldexp(incumbent.duals, scale_bits - shift), shift)

    @property
    def largest(self) -> int:
        """The largest magnitude on any piece within the bounds."""
        bounds = self._piece_bounds()
        return int(np.abs(self._slopes[bounds[:, 1:] > bounds[:, :-1]]).max(initial=0))

    def subtract(self, duals: Array, shift: int) -> None:
        """Add to y duals that are counted in steps of ``2**shift``."""
        integer = exact_duals(self.constraints, np.rint(duals))
        self._duals += arrays.python_ints(integer.y) << shift
        self._slopes -= (arrays.python_ints(integer.ATy[self._is_free]) << shift)[:, None]
        self._incumbent.duals = (self._duals / self.scale).astype(np.float64)

    def dual_infeasibility(self, x: Array) -> int:
        """The most that a unit step of one variable from x could save."""
        below, above = self._lengths_around(x)
        by_rising, by_falling = -self._slopes[above > 0], self._slopes[below > 0]
        return int(max(by_rising.max(initial=0), by_falling.max(initial=0)))

    def lagrangian_at(self, x: Array) -> Fraction:
        """A lower bound on ``cost(x) + y'(b - A x)``."""
        value, error = self._incumbent.costs.value(x)
        residual = self.constraints.residual(x)
        penalty = np.dot(self._duals[residual != 0], residual[residual != 0].astype(object))
        return value - Fraction(error) + Fraction(int(penalty), self.scale)

    def rounded(self, x: Array, shift: int, cap: int) -> tuple[PiecewiseCosts, Fraction | float]:
        """Slopes in steps of ``2**shift``, and the most by which they overstate a move from x."""
        below, above = self._lengths_around(x)
        # Round down on a piece above x and up on one below, which overstates no move. Round to
        # nearest on the piece that holds x.
        down, nearest, up = 0, (1 << shift) >> 1, (1 << shift) - 1
        bias = np.array([down, nearest, up], object)[(below > 0) * (1 + (above == 0))]
        rounded = np.clip((self._slopes + bias) >> shift, -cap, cap).astype(np.float64)
        # Keep the slopes rising, also across pieces that lie outside the bounds.
        rounded = np.maximum.accumulate(np.where(below + above > 0, rounded, -cap), axis=1)
        slopes = np.zeros((*x.shape, rounded.shape[1]))
        slopes[self._is_free] = rounded

        errors = (arrays.python_ints(rounded) << shift) - self._slopes
        lengths = np.where(errors > 0, above, np.where(errors < 0, below, 0.0))
        overstatement: Fraction | float = math.inf
        if np.isfinite(lengths).all():
            total = (np.abs(errors) * arrays.python_ints(lengths)).sum()
            overstatement = Fraction(int(total), self.scale)
        breaks = self._incumbent.costs.breaks
        return PiecewiseCosts(breaks, slopes, Fraction(1), is_integral=True), overstatement

    def _piece_bounds(self) -> Array:
        lower, upper = self.constraints.lower, self.constraints.upper
        return self._incumbent.costs.piece_bounds(lower, upper)[self._is_free]

    def _lengths_around(self, x: Array) -> tuple[Array, Array]:
        """How much of each piece lies below x, and how much above."""
        point, bounds = x[self._is_free][:, None], self._piece_bounds()
        with np.errstate(invalid="ignore"):  # An unused piece may run from infinity to infinity.
            below = np.diff(np.minimum(bounds, point))
            above = np.diff(np.maximum(bounds, point))
        return np.where(below > 0, below, 0.0), np.where(above > 0, above, 0.0)
