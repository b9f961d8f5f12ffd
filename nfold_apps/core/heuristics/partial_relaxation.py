"""Untie what chains cannot mend, by branching on a few linking rows alone.

Rows that few bricks touch leave little choice, and can rule out every point at the relaxation's
bound. Keeping only such rows, and paying the others their prices, gives a small program. Its
optimum raises the bound, and chains then mend the roomy rows that its solution spoils.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import highs_mip
from nfold_apps.core.heuristics import sub_mip
from nfold_apps.core.heuristics.repair import Mover
from nfold_apps.core.lp.block_detection import variables_of
from nfold_apps.core.model.constraints import Constraints, SparseConstraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.dual_bounds import exact_duals, fix_by_reduced_costs, lagrangian_bound
from nfold_apps.core.runtime.clock import Clock

# In each round, the knot takes in so many more of the rows near it.
_MORE_ROWS = (16, 48, 128)
_MOST_VARIABLES, _NODES = 20_000, 3_000
# Reduced costs are cut to whole multiples of this share of the gap that proves optimality.
_FINENESS, _LARGEST_COST = 1024, 2.0**24


def untie(
    record: ProgramIncumbent,
    mover: Mover,
    x: Array,
    bound: Fraction | float,
    closing: float,
    clock: Clock,
) -> None:
    """Improve a record that has a point. The flat x keeps the bricks' rows, and is cheap.

    `bound` is that of the mover's prices, and `closing` the gap that proves optimality.
    """
    links = mover.bricks.links
    is_kept, shape = np.zeros(links, bool), record.constraints.lower.shape
    for more in _MORE_ROWS:
        is_wrong = mover.region.residual(x)[:links] != 0
        is_kept = mover.rows_near(x, is_kept | is_wrong, more)
        knot, point = _cheapest(record, mover, is_kept, x, bound, closing, clock)
        if record.is_finished or point is None:
            break
        x = x.copy()
        x[knot.variables] = knot.nearest_as_cheap(point, x, clock)
        budget = max(record.reduced_cost_budget(bound) - mover.excess(x, record.costs, bound), 0.0)
        if mover.repair_cheaply(x, budget, clock, briefly=True):
            record.submit(x.reshape(shape))
            if record.is_finished:
                return
    if not record.is_finished:
        sub_mip.mend_by_few_bricks(record, mover, x, bound, clock)
    # The knot reaches far, but the prices still rule out far more than the best point does.
    while not record.is_finished and 2 * record.reduced_cost_budget(bound) < record.value - bound:
        before = record.dual_bound
        knot, point = _cheapest(record, mover, None, x, bound, closing, clock)
        if point is not None:
            record.submit(knot.whole_point(point).reshape(shape))
        if record.dual_bound == before:
            return


def _cheapest(
    record: ProgramIncumbent,
    mover: Mover,
    is_kept: Array | None,
    x: Array,
    bound: Fraction | float,
    closing: float,
    clock: Clock,
) -> tuple[_Knot, Array | None]:
    """Raise the bound until the knot has a point. With `is_kept` None, it is all rows."""
    budget, scale = record.reduced_cost_budget(bound), 2.0 ** round(math.log2(_FINENESS / closing))
    rows = "all" if is_kept is None else f"{is_kept.sum():,} of the"
    while True:
        knot = _Knot(record, mover, is_kept, budget, scale)
        if is_kept is not None and not 0 < len(knot.variables) <= _MOST_VARIABLES:
            return knot, None
        least, point = knot.least_excess(x, clock)
        proof = f"reduced-cost fixing, then branching with {rows} linking rows"
        record.update_dual_bound(min(bound + min(least, Fraction(budget)), record.value), proof)
        if record.is_finished or point is not None or least < math.inf:
            return knot, point
        budget = 2 * budget + closing


class _Knot:
    """The bricks that touch some linking rows, with those rows, at whole reduced costs.

    It holds every point that costs no more than `budget` above the prices' bound.
    """

    def __init__(
        self,
        record: ProgramIncumbent,
        mover: Mover,
        is_kept: Array | None,
        budget: float,
        scale: float,
    ) -> None:
        bricks, region = mover.bricks, mover.region
        core = fix_by_reduced_costs(record.constraints, record.costs, mover.prices, budget)
        lower, upper = core.lower.ravel(), core.upper.ravel()
        is_row, is_own = np.full(region.row_count, is_kept is None), lower < upper
        if is_kept is not None:
            is_row[: bricks.links] = is_kept
            touches = np.flatnonzero(
                ((abs(region.matrix).T @ is_row > 0) & is_own)[bricks.variables]
            )
            owners = np.unique(np.searchsorted(bricks.firsts, touches, "right") - 1)
            is_own &= np.bincount(variables_of(bricks, owners), minlength=len(lower)) > 0
        self.variables = own = np.flatnonzero(is_own)
        matrix = region.columns(own)
        is_row[matrix.indices[matrix.indices >= bricks.links]] = True
        self._others, rows = (
            np.where(is_own, 0, core.nearest_point(0.0).ravel()),
            np.flatnonzero(is_row),
        )
        sides = region.residual(self._others)[rows]
        self._region = SparseConstraints(matrix[rows], sides, 0, lower[own], upper[own])
        costs, self._scale = record.costs.of_variables(own), scale
        # Cut toward zero, no step costs more than it truly does.
        reduced = np.trunc((costs.slopes - mover.earned[own, None]) * scale * (1 - 2.0**-40))
        self._costs = _whole(costs.breaks, np.clip(reduced, -_LARGEST_COST, _LARGEST_COST))
        self._free = exact_duals(self._region, np.zeros(len(rows)))
        self._floor = lagrangian_bound(
            self._region, self._costs, self._free, self._region.nearest_point(0.0)
        )

    def least_excess(self, x: Array, clock: Clock) -> tuple[Fraction | float, Array | None]:
        """How much more than the prices' bound every point costs, and a point that comes close."""
        found = ProgramIncumbent(self._region, self._costs)
        found.absolute_gap = _FINENESS / 20
        least = highs_mip.branch(
            found, self._region, self._region.nearest_point(x[self.variables]), clock, _NODES
        )
        return (least - self._floor) / Fraction(self._scale), found.x

    def whole_point(self, point: Array) -> Array:
        x = self._others.copy()
        x[self.variables] = point
        return x

    def nearest_as_cheap(self, point: Array, x: Array, clock: Clock) -> Array:
        """A point about as cheap, but near x, so that it spoils the other rows little."""
        excess = float(self._costs.value(point)[0] - self._floor)
        face: Constraints = fix_by_reduced_costs(self._region, self._costs, self._free, excess)
        here, breaks, slopes = x[self.variables, None], self._costs.breaks, self._costs.slopes
        piece = np.arange(slopes.shape[1] + 1)
        is_above = piece > (breaks < here).sum(axis=1, keepdims=True)
        split = np.take_along_axis(slopes, piece - is_above, axis=1) + np.where(is_above, 1, -1)
        found = ProgramIncumbent(face, _whole(np.sort(np.hstack([breaks, here]), axis=1), split))
        found.absolute_gap = _FINENESS / 4
        highs_mip.branch(found, face, face.nearest_point(here[:, 0]), clock, _NODES)
        is_as_cheap = (
            found.x is not None
            and self._costs.value(found.x)[0] - self._floor <= excess + _FINENESS / 4
        )
        return found.x if found.x is not None and is_as_cheap else point


def _whole(breaks: Array, slopes: Array) -> PiecewiseCosts:
    return PiecewiseCosts(breaks, slopes, Fraction(1), is_integral=True)
