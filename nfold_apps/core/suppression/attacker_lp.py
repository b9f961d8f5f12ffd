"""The cheapest move among some figures that shifts a demand's sum, by a linear program."""

from __future__ import annotations

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.problem import Move, Requirement, SuppressionProblem

# No figure moves more than so many times as far as the sum that is to be shifted.
_LEVERAGE = 1e4
# A unit that the sum falls short costs as much as so many of the dearest figure's.
_SHORTFALL = 1e4
_NOISE, _DIVES = 1e-9, 25
# A solver's value counts as whole, or as zero, within this.
_NEARLY_WHOLE = 1e-6


def cheapest_move(
    figures: SuppressionProblem,
    among: Array,
    prices: Array,
    demand: Requirement,
    shift: float,
    clock: Clock,
) -> Move:
    """Shift the demand's sum by `shift`, or as far towards it as the figures `among` allow.

    A figure costs its price if it moves that far. With no prices at all, the search is complete.
    """
    from scipy.sparse import csc_array

    unit, is_priced = 1.0 if figures.integer else abs(shift), bool(prices.any())
    block = figures.block(among)
    rooms = np.minimum(figures.rooms[:, among] / unit, _LEVERAGE * abs(shift) / unit)
    rooms[:, np.isin(among, demand.known)] = 0
    # Columns: each figure's rise, then its fall, then the shortfall. The last row is the sum.
    height, summed = block.shape[0], np.isin(among, demand.figures)
    ends = block.indptr[1:][summed]
    values = np.insert(block.data, ends, np.sign(shift))
    rows = np.insert(block.indices, ends, height)
    starts = block.indptr + np.append(0, np.cumsum(summed))
    entries = (
        np.concatenate([values, -values, [1.0]]),
        np.concatenate([rows, rows, [height]], dtype=np.int32),
        np.concatenate([starts, starts[1:] + len(rows), [2 * len(rows) + 1]], dtype=np.int32),
    )
    costs, zeros = prices / (prices.max() or 1), np.zeros(height)
    model = highs.Model(
        np.concatenate([costs, costs, [_SHORTFALL if is_priced else 1.0]]),
        np.zeros(2 * len(among) + 1),
        np.concatenate([rooms[1], rooms[0], [abs(shift) / unit]]),
        csc_array(entries, shape=(height + 1, 2 * len(among) + 1)),
        np.append(zeros, abs(shift) / unit),
        np.append(zeros, np.inf),
    )
    simplex = highs.Simplex(model, clock, presolve=False)
    x = simplex.solve().x
    if x is not None and figures.integer and _fractions(x).any():
        if is_priced:
            x = _dive(simplex, x, model.upper)
        else:
            x = highs.branch(model, clock, absolute_gap=0.5).x
    if x is None:
        return {}
    change = x[: len(among)] - x[len(among) : -1]
    if figures.integer and (block @ (change := np.rint(change))).any():
        return {}
    moved = np.flatnonzero(np.abs(change) > _NOISE)
    return dict(zip(among[moved].tolist(), (change[moved] * unit).tolist(), strict=True))


def _fractions(x: Array) -> Array:
    return np.where(np.abs(x - np.rint(x)) > _NEARLY_WHOLE, x - np.floor(x), 0.0)


def _dive(simplex: highs.Simplex, x: Array | None, upper: Array) -> Array | None:
    """Round the largest fraction up, or else down, and solve again. Branching would take long."""
    for _ in range(_DIVES):
        if x is None or not (fractions := _fractions(x)).any():
            return x
        column = int(np.argmax(fractions[:-1]))
        end, shortfall = np.ceil(x[column]), np.ceil(x[-1] - _NEARLY_WHOLE)
        # A rise and a fall of one figure would cancel.
        simplex.set_bounds(column, end, upper[column])
        simplex.set_bounds((column + len(x) // 2) % (len(x) - 1), 0, 0)
        if (x := simplex.solve().x) is None or x[-1] > shortfall + _NEARLY_WHOLE:
            simplex.set_bounds(column, 0, end - 1)
            x = simplex.solve().x
    return None
