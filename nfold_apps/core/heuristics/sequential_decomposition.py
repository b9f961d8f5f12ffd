"""A good point from HiGHS alone, in time that grows in step with the bricks.

The bricks are dealt into portions at random. Each portion in turn is solved for its share of what
is left of the linking rows, and pays for missing it. The last one must meet them exactly.
"""

from __future__ import annotations

import math

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.piecewise_model import PiecewiseModel
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock

# The simplex method's time for a column hardly grows up to this many.
_PORTION_COLUMNS, _COLUMNS_A_LINK = 4_000, 25
# With more time than this, the kernels are sure to be compiled before it ends.
_AMPLE_SECONDS = 120
# A unit that a portion misses its share by costs so many times the dearest column.
_PENALTY = 4
_NEARLY_WHOLE, _LAST_NODES = 1e-6, 50


def should_run(region: Constraints, clock: Clock) -> bool:
    """Whether time may run out while kernels compile, and the whole is too much for HiGHS."""
    return clock.seconds_left < _AMPLE_SECONDS and region.free_count > _PORTION_COLUMNS


def find_point(region: Constraints, costs: PiecewiseCosts, clock: Clock) -> Array | None:
    """It is not checked yet."""
    if not np.isfinite(region.lower).all():
        return None
    deviations = PiecewiseModel(region, costs, region.lower.astype(np.int64))
    links, sides = int(deviations.is_kept[: region.links].sum()), region.sparse().rhs
    portions = _Portions(deviations.model, links, sides[deviations.is_kept] != 0, clock)
    x = portions.finished(portions.dealt())
    return None if x is None else np.rint(deviations.point(x)).astype(np.int64)


class _Portions:
    """The model's columns start at 0, and its first rows are the linking ones."""

    def __init__(self, model: highs.Model, links: int, has_side: Array, clock: Clock) -> None:
        self._model, self._links, self._clock = model, links, clock
        of_row, self._brick = arrays.connected_components_of(model.matrix[links:])
        # Bricks with nothing of their own to meet, such as slacks and hubs, serve every portion.
        self._is_shared = ~np.isin(self._brick, of_row[has_side[links:]])
        self._shared, self._x = np.flatnonzero(self._is_shared), np.zeros(len(self._brick))
        self._size = max(_PORTION_COLUMNS, _COLUMNS_A_LINK * links, 4 * len(self._shared))

    def dealt(self) -> Array:
        """Settle all portions but the last, whose columns are returned."""
        model, brick, size, x = self._model, self._brick, self._size, self._x
        turns = np.random.default_rng(0).permutation(brick.max(initial=0) + 1)
        waiting, left = np.flatnonzero(~self._is_shared), model.row_lower.copy()
        waiting = waiting[np.argsort(turns[brick[waiting]], kind="stable")]
        while len(waiting) > 2 * size:
            self._clock.check(1 - len(waiting) / len(brick))
            end = size + int(np.argmax(brick[waiting[size:]] != brick[waiting[size - 1]]))
            own, found = waiting[:end], self._relaxed(waiting[:end], left, end / len(waiting))[0]
            is_open = np.isin(
                brick[own], brick[own[np.abs(found - np.rint(found)) > _NEARLY_WHOLE]]
            )
            if is_open.mean() > 0.5:
                break
            x[own] = np.rint(found) * ~is_open
            waiting, left = (
                np.append(waiting[end:], own[is_open]),
                left - model.matrix[:, own] @ x[own],
            )
        return waiting

    def finished(self, free: Array) -> Array | None:
        """Meet the linking rows with these columns, and with more bricks where that takes them."""
        model, x = self._model, self._x
        while True:
            x[free] = 0
            left = model.row_lower - model.matrix @ x
            if (prices := self._relaxed(free, left, 1.0)[1]) is None:
                break
            if not len(more := np.setdiff1d(self._helpful(prices), free)):
                return None
            free = np.append(free, more)
        free = np.append(free, self._shared)
        part = model.matrix[:, free]
        rows = arrays.distinct(part.indices)
        last = highs.Model(
            model.cost[free],
            model.lower[free],
            model.upper[free],
            part[rows],
            left[rows],
            left[rows],
        )
        found = highs.branch(
            last, self._clock, absolute_gap=math.inf, nodes=_LAST_NODES, quick=True
        ).x
        if found is None:
            return None
        x[free] = found
        return x

    def _relaxed(self, own: Array, left: Array, share: float) -> tuple[Array, Array | None]:
        """The values of some columns, for a share of what the rows still need.

        If they must miss it, the linking rows' prices come too.
        """
        from scipy.sparse import eye_array, hstack

        model, links, columns = self._model, self._links, np.append(own, self._shared)
        part = model.matrix[:, columns]
        rows = arrays.distinct(np.append(np.arange(links), part.indices))
        # Whole shares keep most vertices whole.
        is_own = (rows >= links) & np.isin(rows, part[:, : len(own)].indices)
        sides, misses = (
            np.rint(np.where(is_own, 1.0, share) * left[rows]),
            eye_array(len(rows), links),
        )
        penalty = _PENALTY * max(arrays.max_abs(model.cost[columns]), 1.0)
        cost = np.append(model.cost[columns] * (share < 1), np.full(2 * links, penalty))
        upper = [
            model.upper[own],
            np.ceil(share * model.upper[self._shared]),
            np.full(2 * links, np.inf),
        ]
        matrix = hstack([part[rows], misses, -misses], format="csc")
        portion = highs.Model(cost, 0 * cost, np.concatenate(upper), matrix, sides, sides)
        simplex = highs.Simplex(portion, self._clock, presolve=False)
        if (x := simplex.solve().x) is None:
            return np.full(len(own), 0.5), np.zeros(links)
        has_missed = x[len(columns) :].sum() > _NEARLY_WHOLE
        return x[: len(own)], simplex.duals()[:links] if has_missed else None

    def _helpful(self, prices: Array) -> Array:
        """The columns of the settled bricks that could move most from dear rows to cheap ones."""
        matrix, brick = self._model.matrix, self._brick
        linking, own = matrix[: self._links], matrix[self._links :].tocoo()
        charges, best = -(linking.T @ prices), np.full(own.shape[0], np.inf)
        np.minimum.at(best, own.row[own.data > 0], charges[own.col[own.data > 0]])
        savings = self._x[own.col] * np.maximum(charges[own.col] - best[own.row], 0)
        gains = np.zeros(brick.max() + 1)
        np.maximum.at(gains, brick[own.col], savings)
        ranked = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        count = np.searchsorted(np.cumsum(np.bincount(brick)[ranked]), self._size) + 1
        return np.flatnonzero(np.isin(brick, ranked[:count]))
