"""The attacker's LP on HiGHS, for tiny tables and for exact answers. See `attacker_lp`.

A move may fall short of its shift, at a penalty. For a table of counts it is made integer by
diving, or by branching if the answer must be exact.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.heuristics.diving import Backtrack, BoundChange, DiveStep, dive
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.problem import Move, Requirement, SuppressionProblem
from nfold_apps.core.suppression.settings import SETTINGS

# No cell moves more than this many times the required shift, which keeps the LP well scaled.
_MAX_LEVERAGE = 1e4
# The penalty per unit of shortfall, as a multiple of the most expensive cell's cost.
_SHORTFALL_PENALTY = 1e4
# A smaller change counts as none.
_ZERO_TOLERANCE = 1e-9
# A solver's value counts as an integer, or as zero, within this.
_INTEGRALITY_TOLERANCE = 1e-6


def cheapest_move(
    problem: SuppressionProblem,
    among: Array,
    unit_costs: Array,
    requirement: Requirement,
    shift: float,
    clock: Clock,
) -> Move:
    """Shift the requirement's sum by `shift`, or as far towards that as the cells `among` allow.

    `among` is sorted, and `unit_costs` has the cost per unit of change for each. If all costs are
    zero, the search is exact. The move is empty if none was found.
    """
    from scipy.sparse import csc_array

    unit = 1.0 if problem.integer else abs(shift)
    has_costs = bool(unit_costs.any())
    block = problem.block(among)
    slacks = np.minimum(problem.slacks[:, among] / unit, _MAX_LEVERAGE * abs(shift) / unit)
    slacks[:, np.isin(among, requirement.known)] = 0
    # Columns: each cell's rise, then its fall, then the shortfall. The last row is the sum.
    height, summed = block.shape[0], np.isin(among, requirement.cells)
    column_stops = block.indptr[1:][summed]
    values = np.insert(block.data, column_stops, np.sign(shift))
    rows = np.insert(block.indices, column_stops, height)
    starts = block.indptr + np.append(0, np.cumsum(summed))
    entries = (
        np.concatenate([values, -values, [1.0]]),
        np.concatenate([rows, rows, [height]], dtype=np.int32),
        np.concatenate([starts, starts[1:] + len(rows), [2 * len(rows) + 1]], dtype=np.int32),
    )
    costs = unit_costs / (unit_costs.max() or 1)
    zeros = np.zeros(height)
    model = highs.Model(
        np.concatenate([costs, costs, [_SHORTFALL_PENALTY if has_costs else 1.0]]),
        np.zeros(2 * len(among) + 1),
        np.concatenate([slacks[1], slacks[0], [abs(shift) / unit]]),
        csc_array(entries, shape=(height + 1, 2 * len(among) + 1)),
        np.append(zeros, abs(shift) / unit),
        np.append(zeros, np.inf),
    )
    simplex = highs.Simplex(model, clock, presolve=False)
    x = simplex.solve().x
    if x is not None and problem.integer and _fractions(x).any():
        if has_costs:
            x = _dive(simplex, x, model.upper)
        else:
            x = highs.branch(model, clock, absolute_gap=0.5).x
    if x is None:
        return {}
    change = x[: len(among)] - x[len(among) : -1]
    if problem.integer and (block @ (change := np.rint(change))).any():
        return {}
    change = np.clip(change, -slacks[0], slacks[1])
    moved = np.flatnonzero(np.abs(change) > _ZERO_TOLERANCE)
    return dict(zip(among[moved].tolist(), (change[moved] * unit).tolist(), strict=True))


def _fractions(x: Array) -> Array:
    """The fractional part of each value, which is 0 within the tolerance of an integer."""
    return np.where(np.abs(x - np.rint(x)) > _INTEGRALITY_TOLERANCE, x - np.floor(x), 0.0)


def _dive(simplex: highs.Simplex, x: Array, upper: Array) -> Array | None:
    """An integer point by diving, or None. Branching would take too long."""

    def round_largest_fraction_up(x: Array) -> DiveStep:
        column = int(np.argmax(_fractions(x)[:-1]))
        ceiling = np.ceil(x[column])
        # A rise and a fall of one cell would cancel, so the opposite column is fixed at 0.
        opposite = (column + len(x) // 2) % (len(x) - 1)
        # Round down instead if rounding up adds to the shortfall, which is the last column.
        max_shortfall = np.ceil(x[-1] - _INTEGRALITY_TOLERANCE) + _INTEGRALITY_TOLERANCE
        return DiveStep(
            [BoundChange(column, ceiling, upper[column]), BoundChange(opposite, 0, 0)],
            Backtrack(BoundChange(column, 0, ceiling - 1), lambda point: point[-1] > max_shortfall),
        )

    steps = dive(simplex, x, round_largest_fraction_up, SETTINGS.max_dive_steps)
    for done, (point, _) in enumerate(steps, start=1):
        if point is not None and done < SETTINGS.max_dive_steps and not _fractions(point).any():
            return point
    return None
