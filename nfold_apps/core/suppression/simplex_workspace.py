"""The data of `dual_simplex`: an LP, and the rows and cells that a solve has seen so far."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Compressed
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import MIXER, next_random

# The columns of `Workspace.cells`. The slope is the cell's column times the duals.
LOWER, UPPER, FALL_PRICE, RISE_PRICE, START, CHANGE, SLOPE, ALPHA = range(8)
# The columns of `Workspace.rows`. The last two hold the products of the inverse with the entering
# column and with the pivot row, for a row whose artificial variable is still in the basis.
RESIDUAL, ROW_WEIGHT, SAMPLED, ROW_COLUMN, ROW_TAU = range(5)
# The rows of `Workspace.basis`. The first two are the ends of a basic cell's linear piece.
FROM, TO, WEIGHT, COLUMN, TAU, RHO = range(6)
# The entries of `Workspace.counts`.
SIZE, CELLS, ROWS, PRICED, WORK, PIVOTS = range(6)
# In place of a position in the basis.
UNSEEN = -2
OUTSIDE = -1


class MoveLp(NamedTuple):
    """The last row of the matrix is the protected sum, and must come to `shift`."""

    by_row: Compressed
    by_column: Compressed
    # Shape (2, cells): how far each cell may fall and rise.
    slacks: Array
    # The cost of a unit of change. A cell whose price is infinite may not change.
    prices: Array
    is_hidden: Array
    is_summed: Array
    # Whether published cells may change too.
    may_hide: bool
    # The price of a hidden cell is multiplied by this.
    hidden_scale: float
    shift: float
    # Cells are preferred that would let the move stretch this far the other way.
    back_shift: float
    # A move to repair, which may be empty. Prices are paid on the distance from it.
    start_cells: Array
    start_changes: Array
    # Prices shrink by this factor with each pivot, which ends a long search at a dearer move.
    decay: float
    # A cell outside the sum is left out if its smaller slack is positive but below this.
    min_slack: float
    # Whether such a cell may still move the other way.
    keeps_wide_side: bool
    # Of a row that is longer than `long_row`, only so many cells are looked at to begin with, and
    # more whenever no cell can enter. A move needs few, and each would be searched around.
    long_row: int
    sample_size: int
    max_work: int
    # The number of roundings in a dive for an integer move; 0 if any move will do.
    dive_steps: int


class Workspace(NamedTuple):
    """Arrays that outlive a solve, which resets only the entries that it has seen."""

    cells: Array
    rows: Array
    basis: Array
    position_of_cell: Array
    position_of_row: Array
    basic_cells: Array
    basic_rows: Array
    seen_cells: Array
    seen_rows: Array
    # The cells with an entry in the pivot row.
    priced_cells: Array
    counts: Array


def new_workspace(rows: int, cells: int, max_basis: int) -> Workspace:
    return Workspace(
        np.zeros((cells, 8)),
        np.zeros((rows, 5)),
        np.zeros((6, max_basis)),
        np.full(cells, UNSEEN, np.int32),
        np.full(rows, UNSEEN, np.int32),
        np.zeros(max_basis, np.int32),
        np.zeros(max_basis, np.int32),
        np.zeros(cells, np.int32),
        np.zeros(rows, np.int32),
        np.zeros(cells, np.int32),
        np.zeros(6, np.int64),
    )


@inline_kernel
def see_row(space: Workspace, i: int) -> None:
    space.position_of_row[i] = OUTSIDE
    space.seen_rows[space.counts[ROWS]] = i
    space.counts[ROWS] += 1
    space.rows[i, RESIDUAL] = space.rows[i, ROW_COLUMN] = space.rows[i, ROW_TAU] = 0.0
    space.rows[i, ROW_WEIGHT], space.rows[i, SAMPLED] = 1.0, 0.0


@inline_kernel
def see_cell(lp: MoveLp, space: Workspace, j: int) -> None:
    space.position_of_cell[j] = OUTSIDE
    space.seen_cells[space.counts[CELLS]] = j
    space.counts[CELLS] += 1
    cells, fall, rise = space.cells, lp.slacks[0, j], lp.slacks[1, j]
    cells[j, LOWER], cells[j, UPPER] = -fall, rise
    price = lp.prices[j] * (lp.hidden_scale if lp.is_hidden[j] else 1.0)
    cells[j, FALL_PRICE] = price * _surcharge(lp, fall, rise)
    cells[j, RISE_PRICE] = price * _surcharge(lp, rise, fall)
    if 0 < min(fall, rise) < lp.min_slack and not lp.is_summed[j]:
        if fall < lp.min_slack or not lp.keeps_wide_side:
            cells[j, LOWER] = 0.0
        if rise < lp.min_slack or not lp.keeps_wide_side:
            cells[j, UPPER] = 0.0
    cells[j, START] = cells[j, CHANGE] = cells[j, SLOPE] = cells[j, ALPHA] = 0.0


@inline_kernel
def _surcharge(lp: MoveLp, slack: float, back_slack: float) -> float:
    """A factor on the price of a cell that can carry only a part of the shift, or of the one back.

    In full it would be the number of such cells that are needed. But they also serve many smaller
    requirements, and the square root gives cheaper patterns.
    """
    forth = abs(lp.shift) / slack if slack else 0.0
    return math.sqrt(max(1.0, forth, lp.back_shift / back_slack if back_slack else 0.0))


@inline_kernel
def may_change(lp: MoveLp, j: int) -> bool:
    return bool((lp.may_hide or lp.is_hidden[j]) and lp.prices[j] < np.inf)


@inline_kernel
def is_long(lp: MoveLp, row: int) -> bool:
    starts = lp.by_row[0]
    return bool(starts[row + 1] - starts[row] > lp.long_row and row < len(starts) - 2)


@inline_kernel
def entry_at(lp: MoveLp, row: int, j: int) -> float:
    starts, rows, coefficients = lp.by_column
    for e in range(starts[j], starts[j + 1]):
        if rows[e] == row:
            return float(coefficients[e])
    return 0.0


@kernel
def sample_row(lp: MoveLp, space: Workspace, row: int) -> bool:
    """Look at more cells of a long row. Return whether any were left."""
    starts, members, _ = lp.by_row
    length, done = starts[row + 1] - starts[row], int(space.rows[row, SAMPLED])
    if not is_long(lp, row) or done == length:
        return False
    # The start depends on the protected cell, so that moves spread over the row.
    _, offset = next_random(members[starts[-2]] * MIXER, length)
    # The total is first or last in its row.
    for j in (members[starts[row]], members[starts[row + 1] - 1]):
        if space.position_of_cell[j] == UNSEEN and may_change(lp, j):
            see_cell(lp, space, j)
    wanted = lp.sample_size + done // 8
    while wanted and done < length:
        j = members[starts[row] + (offset + done) % length]
        done += 1
        if space.position_of_cell[j] == UNSEEN and may_change(lp, j):
            see_cell(lp, space, j)
            wanted -= lp.is_hidden[j]
    space.rows[row, SAMPLED] = done
    return True
