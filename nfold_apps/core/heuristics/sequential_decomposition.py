"""Resource-directive decomposition in one pass: a good point from HiGHS alone, in linear time.

The bricks are put into batches at random. Each batch in turn is solved as an LP for its share of
what is left of the linking rows, with a penalty for missing it, and its integer bricks are fixed.
The last batch must meet the linking rows exactly, and is solved as a MIP.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.piecewise_model import PiecewiseModel
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock


@dataclass
class DecompositionSettings:
    # The columns of a batch. The simplex method's time for a column hardly grows up to this many.
    batch_columns: int = 4_000
    # A batch also has at least so many for each linking row, so that it can meet its share.
    columns_per_link: int = 25
    # With more time than this, the kernels are sure to be compiled before it ends.
    ample_seconds: float = 120
    # A unit by which a batch misses its share costs so many times its most expensive column.
    penalty_factor: float = 4
    # The nodes of branch and bound on the last batch.
    last_nodes: int = 50


SETTINGS = DecompositionSettings()

_INTEGRALITY_TOLERANCE = 1e-6


def should_run(constraints: Constraints, clock: Clock) -> bool:
    """Whether time may run out while kernels compile, and the program is too large for HiGHS."""
    return (
        clock.seconds_left < SETTINGS.ample_seconds
        and constraints.free_count > SETTINGS.batch_columns
    )


def find_point(constraints: Constraints, costs: PiecewiseCosts, clock: Clock) -> Array | None:
    """An integer point, which the caller must check, or None."""
    if not np.isfinite(constraints.lower).all():
        return None
    piecewise = PiecewiseModel(constraints, costs, constraints.lower.astype(np.int64))
    links, rhs = int(piecewise.is_row_kept[: constraints.links].sum()), constraints.sparse().rhs
    batches = _SequentialSolver(piecewise.model, links, rhs[piecewise.is_row_kept] != 0, clock)
    x = batches.solve_last(batches.fix_batches())
    return None if x is None else np.rint(piecewise.point(x)).astype(np.int64)


class _SequentialSolver:
    """The model's columns start at 0, and its first rows are the linking ones."""

    def __init__(self, model: highs.Model, links: int, has_rhs: Array, clock: Clock) -> None:
        self._model, self._links, self._clock = model, links, clock
        of_row, self._brick = arrays.connected_components_of(model.matrix[links:])
        # Bricks with no right-hand side to meet, such as slacks and hubs, join every batch.
        self._is_shared = ~np.isin(self._brick, of_row[has_rhs[links:]])
        self._shared, self._x = np.flatnonzero(self._is_shared), np.zeros(len(self._brick))
        self._size = max(
            SETTINGS.batch_columns, SETTINGS.columns_per_link * links, 4 * len(self._shared)
        )

    def fix_batches(self) -> Array:
        """Fix all batches but the last, whose columns are returned."""
        model, brick, size, x = self._model, self._brick, self._size, self._x
        order = np.random.default_rng(0).permutation(brick.max(initial=0) + 1)
        waiting, residual = np.flatnonzero(~self._is_shared), model.row_lower.copy()
        waiting = waiting[np.argsort(order[brick[waiting]], kind="stable")]
        while len(waiting) > 2 * size:
            self._clock.check(1 - len(waiting) / len(brick))
            end = size + int(np.argmax(brick[waiting[size:]] != brick[waiting[size - 1]]))
            batch = waiting[:end]
            values, _ = self._solve_lp(batch, residual, end / len(waiting))
            is_fractional = np.isin(
                brick[batch],
                brick[batch[np.abs(values - np.rint(values)) > _INTEGRALITY_TOLERANCE]],
            )
            if is_fractional.mean() > 0.5:
                break
            x[batch] = np.rint(values) * ~is_fractional
            # Bricks with a fractional variable wait for a later batch.
            waiting = np.append(waiting[end:], batch[is_fractional])
            residual = residual - model.matrix[:, batch] @ x[batch]
        return waiting

    def solve_last(self, free: Array) -> Array | None:
        """Meet the linking rows with these columns, and with more bricks where that takes them."""
        model, x = self._model, self._x
        while True:
            x[free] = 0
            residual = model.row_lower - model.matrix @ x
            if (duals := self._solve_lp(free, residual, 1.0)[1]) is None:
                break
            if not len(more := np.setdiff1d(self._bricks_to_free(duals), free)):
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
            residual[rows],
            residual[rows],
        )
        values = highs.branch(
            last,
            self._clock,
            absolute_gap=math.inf,
            node_limit=SETTINGS.last_nodes,
            as_heuristic=True,
        ).x
        if values is None:
            return None
        x[free] = values
        return x

    def _solve_lp(self, batch: Array, residual: Array, share: float) -> tuple[Array, Array | None]:
        """Solve the LP of some columns, for a share of what the rows still need.

        Return their values; and, if they must miss the share, the linking rows' duals.
        """
        from scipy.sparse import eye_array, hstack

        model, links, columns = self._model, self._links, np.append(batch, self._shared)
        part = model.matrix[:, columns]
        rows = arrays.distinct(np.append(np.arange(links), part.indices))
        # Integer shares keep most vertices integer.
        is_batch_row = (rows >= links) & np.isin(rows, part[:, : len(batch)].indices)
        rhs = np.rint(np.where(is_batch_row, 1.0, share) * residual[rows])
        misses = eye_array(len(rows), links)
        penalty = SETTINGS.penalty_factor * max(arrays.max_abs(model.cost[columns]), 1.0)
        cost = np.append(model.cost[columns] * (share < 1), np.full(2 * links, penalty))
        upper = [
            model.upper[batch],
            np.ceil(share * model.upper[self._shared]),
            np.full(2 * links, np.inf),
        ]
        matrix = hstack([part[rows], misses, -misses], format="csc")
        lp = highs.Model(cost, 0 * cost, np.concatenate(upper), matrix, rhs, rhs)
        simplex = highs.Simplex(lp, self._clock, presolve=False)
        if (x := simplex.solve().x) is None:
            return np.full(len(batch), 0.5), np.zeros(links)
        has_missed = x[len(columns) :].sum() > _INTEGRALITY_TOLERANCE
        return x[: len(batch)], simplex.duals()[:links] if has_missed else None

    def _bricks_to_free(self, duals: Array) -> Array:
        """The columns of the fixed bricks that would gain most by moving, at these duals."""
        matrix, brick = self._model.matrix, self._brick
        linking, entries = matrix[: self._links], matrix[self._links :].tocoo()
        charges, best = -(linking.T @ duals), np.full(entries.shape[0], np.inf)
        np.minimum.at(best, entries.row[entries.data > 0], charges[entries.col[entries.data > 0]])
        savings = self._x[entries.col] * np.maximum(charges[entries.col] - best[entries.row], 0)
        gains = np.zeros(brick.max() + 1)
        np.maximum.at(gains, brick[entries.col], savings)
        ranked = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        count = np.searchsorted(np.cumsum(np.bincount(brick)[ranked]), self._size) + 1
        return np.flatnonzero(np.isin(brick, ranked[:count]))
