"""A solution by local search, for tables on which branching is slow. It proves nothing.

Proportional fitting finds a central real point. After rounding, a broken row at a time is mended
by its best variable, and rows that stay broken weigh ever more.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.compiled import kernel
from nfold_apps.core.ranges.system import System

_FITTING_SWEEPS = 200
_BURST = 30_000_000
_WORK_PER_ENTRY = 500
# Give up after this many bursts without a new low in the number of broken rows.
_PATIENCE = 12
_FEW_FRACTIONS = 20


def is_tangled(x: Array) -> bool:
    """Whether a vertex has so many fractions that a search is worth loading its kernels."""
    return int((np.abs(x - np.rint(x)) > 1e-6).sum()) > _FEW_FRACTIONS


def searched(system: System, clock: Clock, near: Array | None = None) -> Array | None:
    """A verified solution, or None. `near` is a real solution to start from."""
    if not np.isfinite(system.lower).all():
        return None
    rows, columns = system.matrix, system.matrix.tocsc()
    by_row = (rows.indptr, rows.indices, rows.data)
    x = system.lower + np.minimum((system.upper - system.lower) / 2, 1.0) if near is None else near
    for _ in range(_FITTING_SWEEPS if near is None else 0):
        clock.check()
        if _fit(*by_row, system.sides, system.lower, system.upper, x) < 0.01:
            break
    x = np.floor(x + np.random.default_rng(0).random(len(x))).clip(system.lower, system.upper)
    state = (x, rows @ x - system.sides, np.ones(len(system.sides)), np.zeros(len(x), np.int64))
    by_column = (columns.indptr, columns.indices, columns.data)
    fewest, stalled, steps = len(system.sides) + 1, 0, 0
    while stalled < _PATIENCE:
        clock.check()
        work = min(_BURST, _WORK_PER_ENTRY * rows.nnz)
        broken, steps = _mend(by_row, by_column, system.lower, system.upper, state, steps, work)
        if not broken:
            return x if system.fits(x) else None
        fewest, stalled = min(fewest, broken), 0 if broken < fewest else stalled + 1
    return None


@kernel
def _fit(
    starts: Array, columns: Array, values: Array, sides: Array, lower: Array, upper: Array, x: Array
) -> float:
    """Share each row's error among its variables by their room. Return the worst error."""
    worst = 0.0
    for row in range(len(sides)):
        error, room = sides[row], 0.0
        for e in range(starts[row], starts[row + 1]):
            j = columns[e]
            error -= values[e] * x[j]
            room += abs(values[e]) * min(x[j] - lower[j], upper[j] - x[j])
        share = min(max(error / (room + 1e-12), -0.9), 0.9)
        for e in range(starts[row], starts[row + 1]):
            j = columns[e]
            x[j] += np.sign(values[e]) * share * min(x[j] - lower[j], upper[j] - x[j])
        worst = max(worst, abs(error))
    return worst


@kernel
def _mend(
    by_row: tuple[Array, Array, Array],
    by_column: tuple[Array, Array, Array],
    lower: Array,
    upper: Array,
    state: tuple[Array, Array, Array, Array],
    steps: int,
    work: int,
) -> tuple[int, int]:
    """Sweep over the broken rows until the work is spent. Return their number, and the steps."""
    starts, columns, values = by_row
    column_starts, column_rows, column_values = by_column
    x, excess, weights, changed_at = state
    while True:
        broken = 0
        work -= len(excess) // 4
        for row in range(len(excess)):
            if excess[row] == 0:
                continue
            broken, steps = broken + 1, steps + 1
            best, best_way, least = -1, 0.0, np.inf
            for e in range(starts[row], starts[row + 1]):
                j, way = columns[e], -np.sign(values[e] * excess[row])
                if not lower[j] <= x[j] + way <= upper[j]:
                    continue
                change = 0.0
                for k in range(column_starts[j], column_starts[j + 1]):
                    old = excess[column_rows[k]]
                    change += weights[column_rows[k]] * (
                        abs(old + way * column_values[k]) - abs(old)
                    )
                work -= column_starts[j + 1] - column_starts[j]
                if change < least or (change == least and changed_at[j] < changed_at[best]):
                    best, best_way, least = j, way, change
            work -= starts[row + 1] - starts[row]
            if least >= 0:
                weights[row] += 1
                continue
            x[best], changed_at[best] = x[best] + best_way, steps
            for k in range(column_starts[best], column_starts[best + 1]):
                excess[column_rows[k]] += best_way * column_values[k]
        if broken == 0 or work < 0:
            return broken, steps
        if steps % 64 < 2:
            for row in range(len(excess)):
                weights[row] = 1 + 0.5 * (weights[row] - 1)
