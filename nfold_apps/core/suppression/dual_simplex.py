"""The dual simplex method for one attacker's LP, at a cost that depends on the move, not the table.

The LP is: minimise the sum of price times |change|, subject to the table's equations, the slacks,
and a last equation that shifts the protected sum. The costs are piecewise linear, as in Fourer, "A
simplex algorithm for piecewise-linear programming", 1985. The leaving row is chosen by dual
steepest edge (Forrest and Goldfarb, 1992).

It starts with no change and no cell in the basis, so only the last equation is violated, and the
search spreads from there as Dijkstra's does in a network. Only the rows that were pivoted on are
kept, with the explicit inverse of their basis. A general solver spends time on every row and column
in each solve, which in a large table is far more than the pivots take.

Unlike the textbook's, it may stop short of the optimum: see `decay` and `long_row` in `MoveLp`.
Nothing here is trusted: moves are checked, and any multipliers give a valid cut.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Compressed
from nfold_apps.core.runtime.jit import fast_kernel, inline_kernel, kernel
from nfold_apps.core.runtime.rng import MIXER, next_random

# How a solve ends.
SOLVED = 0
INFEASIBLE = 1
GAVE_UP = 2
_RUNNING = 3

# A violation counts from this share of the shift.
_PRIMAL_TOLERANCE = 1e-8
_PIVOT_TOLERANCE = 1e-5
_ZERO_TOLERANCE = 1e-10
_INTEGRALITY_TOLERANCE = 1e-6
# A fractional move is tried at multiples up to this one, before it is rounded by a dive.
_MAX_DENOMINATOR = 60
_FIRST_CAPACITY = 72

# The columns of `Workspace.cells`. The slope is the cell's column times the duals.
_LOWER, _UPPER, _FALL_PRICE, _RISE_PRICE, _START, _CHANGE, _SLOPE, _ALPHA = range(8)
# The columns of `Workspace.rows`. The last two hold the products of the inverse with the entering
# column and with the pivot row, for a row whose artificial variable is still in the basis.
_RESIDUAL, _ROW_WEIGHT, _SAMPLED, _ROW_COLUMN, _ROW_TAU = range(5)
# The rows of `Workspace.basis`. The first two are the ends of a basic cell's linear piece.
_FROM, _TO, _WEIGHT, _COLUMN, _TAU, _RHO = range(6)
# The entries of `Workspace.counts`.
_SIZE, _CELLS, _ROWS, _PRICED, WORK, _PIVOTS = range(6)
# In place of a position in the basis.
_UNSEEN = -2
_OUTSIDE = -1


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
        np.full(cells, _UNSEEN, np.int32),
        np.full(rows, _UNSEEN, np.int32),
        np.zeros(max_basis, np.int32),
        np.zeros(max_basis, np.int32),
        np.zeros(cells, np.int32),
        np.zeros(rows, np.int32),
        np.zeros(cells, np.int32),
        np.zeros(6, np.int64),
    )


@kernel
def solve(lp: MoveLp, space: Workspace) -> tuple[int, Array, Array]:
    """Return how it ended, and a sparse vector: the move, or the rows' Farkas multipliers."""
    counts, last_row = space.counts, len(space.rows) - 1
    space.position_of_cell[space.seen_cells[: counts[_CELLS]]] = _UNSEEN
    space.position_of_row[space.seen_rows[: counts[_ROWS]]] = _UNSEEN
    counts[:] = 0
    _see_row(space, last_row)
    space.rows[last_row, _RESIDUAL] = lp.shift
    _start(lp, space)
    # Entry (i, p) belongs to the i-th basic row and the p-th basic cell.
    inverse = np.empty((_FIRST_CAPACITY, _FIRST_CAPACITY))
    status, dive_steps = _RUNNING, 0
    while status == _RUNNING:
        size = counts[_SIZE]
        if size == len(inverse):
            smaller, inverse = inverse, np.empty((2 * size, 2 * size))
            for i in range(size):
                for p in range(size):
                    inverse[i, p] = smaller[i, p]
        position, excess = _choose_leaving(lp, space, inverse)
        if position < 0:
            if lp.dive_steps == 0 or _scale_to_integers(lp, space):
                status = SOLVED
            elif dive_steps == lp.dive_steps:
                status = GAVE_UP
            else:
                dive_steps += 1
                _round_one_cell(space)
            continue
        entering, may_try = -1, True
        while entering < 0 and may_try:
            _price_pivot_row(lp, space, inverse, position)
            entering = _ratio_test(space, excess, lp.decay ** counts[_PIVOTS])
            may_try = False
            for i in range(counts[_SIZE] if entering < 0 else 0):
                if space.basis[_RHO, i]:
                    may_try |= _sample_row(lp, space, space.basic_rows[i])
        if entering < 0:
            status = GAVE_UP if dive_steps else INFEASIBLE
        elif counts[WORK] > lp.max_work or counts[_SIZE] == len(space.basic_cells):
            status = GAVE_UP
        else:
            _pivot(lp, space, inverse, position, entering, excess)
    places, values = np.empty(counts[_CELLS] + 1, np.int64), np.empty(counts[_CELLS] + 1)
    length = 0
    for i in range(counts[_SIZE] if status == INFEASIBLE else 0):
        if space.basis[_RHO, i]:
            places[length], values[length] = space.basic_rows[i], space.basis[_RHO, i]
            length += 1
    for j in space.seen_cells[: counts[_CELLS] if status == SOLVED else 0]:
        if abs(space.cells[j, _CHANGE]) > _ZERO_TOLERANCE * abs(lp.shift):
            places[length], values[length] = j, space.cells[j, _CHANGE]
            length += 1
    return status, places[:length], values[:length]


@kernel
def _start(lp: MoveLp, space: Workspace) -> None:
    """Take over the given move, but for the cells that may not change. Their rows are violated."""
    starts, rows, coefficients = lp.by_column
    for k in range(len(lp.start_cells)):
        j, change = lp.start_cells[k], lp.start_changes[k]
        if not _may_change(lp, j):
            continue
        _see_cell(lp, space, j)
        space.cells[j, _START] = space.cells[j, _CHANGE] = change
        space.cells[j, _LOWER] = min(space.cells[j, _LOWER], change)
        space.cells[j, _UPPER] = max(space.cells[j, _UPPER], change)
        for e in range(starts[j], starts[j + 1]):
            if space.position_of_row[rows[e]] == _UNSEEN:
                _see_row(space, rows[e])
            space.rows[rows[e], _RESIDUAL] -= coefficients[e] * change


@inline_kernel
def _may_change(lp: MoveLp, j: int) -> bool:
    return bool((lp.may_hide or lp.is_hidden[j]) and lp.prices[j] < np.inf)


@inline_kernel
def _see_row(space: Workspace, i: int) -> None:
    space.position_of_row[i] = _OUTSIDE
    space.seen_rows[space.counts[_ROWS]] = i
    space.counts[_ROWS] += 1
    space.rows[i, _RESIDUAL] = space.rows[i, _ROW_COLUMN] = space.rows[i, _ROW_TAU] = 0.0
    space.rows[i, _ROW_WEIGHT], space.rows[i, _SAMPLED] = 1.0, 0.0


@inline_kernel
def _see_cell(lp: MoveLp, space: Workspace, j: int) -> None:
    space.position_of_cell[j] = _OUTSIDE
    space.seen_cells[space.counts[_CELLS]] = j
    space.counts[_CELLS] += 1
    cells, fall, rise = space.cells, lp.slacks[0, j], lp.slacks[1, j]
    cells[j, _LOWER], cells[j, _UPPER] = -fall, rise
    price = lp.prices[j] * (lp.hidden_scale if lp.is_hidden[j] else 1.0)
    cells[j, _FALL_PRICE] = price * _surcharge(lp, fall, rise)
    cells[j, _RISE_PRICE] = price * _surcharge(lp, rise, fall)
    if 0 < min(fall, rise) < lp.min_slack and not lp.is_summed[j]:
        cells[j, _LOWER] = cells[j, _UPPER] = 0.0
    cells[j, _START] = cells[j, _CHANGE] = cells[j, _SLOPE] = cells[j, _ALPHA] = 0.0


@inline_kernel
def _surcharge(lp: MoveLp, slack: float, back_slack: float) -> float:
    """A factor on the price of a cell that can carry only a part of the shift, or of the one back.

    In full it would be the number of such cells that are needed. But they also serve many smaller
    requirements, and the square root gives cheaper patterns.
    """
    forth = abs(lp.shift) / slack if slack else 0.0
    return math.sqrt(max(1.0, forth, lp.back_shift / back_slack if back_slack else 0.0))


@kernel
def _choose_leaving(lp: MoveLp, space: Workspace, inverse: Array) -> tuple[int, float]:
    """The position with the steepest violation, or -1, and by how much it exceeds its bound."""
    basis, size = space.basis, space.counts[_SIZE]
    tolerance = _PRIMAL_TOLERANCE * abs(lp.shift)
    position, row, excess, best = -1, -1, 0.0, 0.0
    for p in range(size):
        change = space.cells[space.basic_cells[p], _CHANGE]
        violation = change - min(max(change, basis[_FROM, p]), basis[_TO, p])
        if abs(violation) > tolerance and violation**2 > best * basis[_WEIGHT, p]:
            position, excess, best = p, violation, violation**2 / basis[_WEIGHT, p]
    for i in space.seen_rows[: space.counts[_ROWS]]:
        violation, weight = space.rows[i, _RESIDUAL], space.rows[i, _ROW_WEIGHT]
        is_violated = abs(violation) > tolerance and space.position_of_row[i] == _OUTSIDE
        if is_violated and violation**2 > best * weight:
            row, excess, best = i, violation, violation**2 / weight
    if row >= 0:
        _add_row(lp, space, inverse, row)
        return size, excess
    if position >= 0:
        leaving = space.basic_cells[position]
        space.position_of_cell[leaving] = _OUTSIDE
        # It is at the end of its piece from now on, and may enter again on the next piece.
        space.cells[leaving, _CHANGE] = basis[_TO if excess > 0 else _FROM, position]
    return position, excess


@inline_kernel
def _add_row(lp: MoveLp, space: Workspace, inverse: Array, row: int) -> None:
    """Border the inverse with a row and its artificial variable, which is about to leave."""
    size = space.counts[_SIZE]
    starts, members, coefficients = lp.by_row
    for i in range(size):
        inverse[i, size] = inverse[size, i] = 0.0
    inverse[size, size] = 1.0
    if _is_long(lp, row):
        for p in range(size):
            coefficient = _entry(lp, row, space.basic_cells[p])
            for i in range(size if coefficient else 0):
                inverse[i, size] -= coefficient * inverse[i, p]
        _sample_row(lp, space, row)
    else:
        for e in range(starts[row], starts[row + 1]):
            p = space.position_of_cell[members[e]]
            for i in range(size if p >= 0 else 0):
                inverse[i, size] -= coefficients[e] * inverse[i, p]
    space.position_of_row[row], space.basic_rows[size], space.basic_cells[size] = size, row, -1
    space.counts[_SIZE] += 1


@inline_kernel
def _is_long(lp: MoveLp, row: int) -> bool:
    starts = lp.by_row[0]
    return bool(starts[row + 1] - starts[row] > lp.long_row and row < len(starts) - 2)


@inline_kernel
def _entry(lp: MoveLp, row: int, j: int) -> float:
    starts, rows, coefficients = lp.by_column
    for e in range(starts[j], starts[j + 1]):
        if rows[e] == row:
            return float(coefficients[e])
    return 0.0


@kernel
def _sample_row(lp: MoveLp, space: Workspace, row: int) -> bool:
    """Look at more cells of a long row. Return whether any were left."""
    starts, members, _ = lp.by_row
    length, done = starts[row + 1] - starts[row], int(space.rows[row, _SAMPLED])
    if not _is_long(lp, row) or done == length:
        return False
    # The start depends on the protected cell, so that moves spread over the row.
    _, offset = next_random(members[starts[-2]] * MIXER, length)
    # The total is first or last in its row.
    for j in (members[starts[row]], members[starts[row + 1] - 1]):
        if space.position_of_cell[j] == _UNSEEN and _may_change(lp, j):
            _see_cell(lp, space, j)
    wanted = lp.sample_size + done // 8
    while wanted and done < length:
        j = members[starts[row] + (offset + done) % length]
        done += 1
        if space.position_of_cell[j] == _UNSEEN and _may_change(lp, j):
            _see_cell(lp, space, j)
            wanted -= lp.is_hidden[j]
    space.rows[row, _SAMPLED] = done
    return True


@kernel
def _price_pivot_row(lp: MoveLp, space: Workspace, inverse: Array, position: int) -> None:
    """Compute the leaving position's row of the inverse (rho), and of the tableau (alpha)."""
    starts, members, coefficients = lp.by_row
    counts, has_long_rows = space.counts, False
    for j in space.priced_cells[: counts[_PRICED]]:
        space.cells[j, _ALPHA] = 0.0
    counts[_PRICED] = 0
    for i in range(counts[_SIZE]):
        rho = inverse[i, position] if abs(inverse[i, position]) > _ZERO_TOLERANCE else 0.0
        space.basis[_RHO, i], row = rho, space.basic_rows[i]
        if not rho:
            continue
        counts[WORK] += counts[_SIZE] // 2
        if _is_long(lp, row):
            has_long_rows = True
            continue
        counts[WORK] += 8 * (starts[row + 1] - starts[row])
        for e in range(starts[row], starts[row + 1]):
            j = members[e]
            if space.position_of_cell[j] < 0 and _may_change(lp, j):
                if space.position_of_cell[j] == _UNSEEN:
                    _see_cell(lp, space, j)
                _add_to_alpha(space, j, rho * coefficients[e])
    if has_long_rows:
        _price_long_rows(lp, space)
    counts[WORK] += 12 * (counts[_SIZE] + counts[_ROWS])
    counts[_PIVOTS] += 1


@kernel
def _price_long_rows(lp: MoveLp, space: Workspace) -> None:
    """Their share of alpha, from the columns of the cells that have been seen."""
    starts, rows, coefficients = lp.by_column
    for j in space.seen_cells[: space.counts[_CELLS]]:
        for e in range(starts[j], starts[j + 1] if space.position_of_cell[j] < 0 else 0):
            i = space.position_of_row[rows[e]]
            if i >= 0 and space.basis[_RHO, i] and _is_long(lp, rows[e]):
                _add_to_alpha(space, j, space.basis[_RHO, i] * coefficients[e])
    space.counts[WORK] += 12 * space.counts[_CELLS]


@inline_kernel
def _add_to_alpha(space: Workspace, j: int, term: float) -> None:
    if not space.cells[j, _ALPHA]:
        space.priced_cells[space.counts[_PRICED]] = j
        space.counts[_PRICED] += 1
    # An entry that cancels stays above zero, so that the cell is listed only once.
    alpha = space.cells[j, _ALPHA] + term
    space.cells[j, _ALPHA] = alpha if alpha else _ZERO_TOLERANCE**2


@kernel
def _ratio_test(space: Workspace, excess: float, discount: float) -> int:
    """Take the dual step, and return the entering cell, or -1."""
    cells, sign = space.cells, 1.0 if excess > 0 else -1.0
    priced = space.priced_cells[: space.counts[_PRICED]]
    entering, step = -1, np.inf
    for j in priced:
        alpha, change, start = sign * cells[j, _ALPHA], cells[j, _CHANGE], cells[j, _START]
        if alpha > _PIVOT_TOLERANCE and change < cells[j, _UPPER]:
            next_slope = -cells[j, _FALL_PRICE] if change < start else cells[j, _RISE_PRICE]
        elif alpha < -_PIVOT_TOLERANCE and change > cells[j, _LOWER]:
            next_slope = cells[j, _RISE_PRICE] if change > start else -cells[j, _FALL_PRICE]
        else:
            continue
        ratio = max((discount * next_slope - cells[j, _SLOPE]) / alpha, 0.0)
        if ratio < step or (ratio == step and abs(alpha) > abs(cells[entering, _ALPHA])):
            entering, step = j, ratio
    for j in priced[: len(priced) if entering >= 0 else 0]:
        cells[j, _SLOPE] += step * sign * cells[j, _ALPHA]
    return entering


@fast_kernel
def _pivot(
    lp: MoveLp, space: Workspace, inverse: Array, position: int, entering: int, excess: float
) -> None:
    """Exchange the basis, and update the changes, the residuals, the weights and the inverse."""
    basis, cells, rows, size = space.basis, space.cells, space.rows, space.counts[_SIZE]
    column, tau, rho = basis[_COLUMN], basis[_TAU], basis[_RHO]
    starts, entry_rows, coefficients = lp.by_column
    for p in range(size):
        column[p] = tau[p] = 0.0
    for e in range(starts[entering], starts[entering + 1]):
        if space.position_of_row[entry_rows[e]] >= 0:
            _add_multiple(
                column, coefficients[e], inverse[space.position_of_row[entry_rows[e]]], size
            )
    alpha, norm = column[position], 0.0
    column[position] -= 1.0
    for i in range(size):
        if rho[i]:
            norm += rho[i] ** 2
            _add_multiple(tau, rho[i], inverse[i], size)
            _add_multiple(inverse[i], -rho[i] / alpha, column, size)
    step = excess / alpha
    _spread(lp, space, entering, 1.0, 0.0)
    if space.basic_cells[position] >= 0:
        _spread(lp, space, space.basic_cells[position], -alpha, -norm)
    for p in range(size):
        if p != position and abs(column[p]) + abs(tau[p]) > _ZERO_TOLERANCE:
            _spread(lp, space, space.basic_cells[p], -column[p], -tau[p])
            cells[space.basic_cells[p], _CHANGE] -= step * column[p]
            basis[_WEIGHT, p] = _new_weight(basis[_WEIGHT, p], column[p] / alpha, tau[p], norm)
    for i in space.seen_rows[: space.counts[_ROWS]]:
        if rows[i, _ROW_COLUMN]:
            ratio = rows[i, _ROW_COLUMN] / alpha
            rows[i, _RESIDUAL] -= excess * ratio
            rows[i, _ROW_WEIGHT] = _new_weight(rows[i, _ROW_WEIGHT], ratio, rows[i, _ROW_TAU], norm)
        rows[i, _ROW_COLUMN] = rows[i, _ROW_TAU] = 0.0

    change, start = cells[entering, _CHANGE], cells[entering, _START]
    lower, upper = cells[entering, _LOWER], cells[entering, _UPPER]
    if step > 0:
        piece = change, min(upper, start) if change < start else upper
    else:
        piece = max(lower, start) if change > start else lower, change
    basis[_FROM, position], basis[_TO, position] = piece
    cells[entering, _CHANGE] += step
    basis[_WEIGHT, position] = norm / alpha**2
    space.basic_cells[position], space.position_of_cell[entering] = entering, position


@fast_kernel
def _add_multiple(target: Array, factor: float, source: Array, size: int) -> None:
    for p in range(size):
        target[p] += factor * source[p]


@inline_kernel
def _spread(lp: MoveLp, space: Workspace, j: int, column: float, tau: float) -> None:
    """Add a cell's share of the entering column and of tau to the rows that it lies in."""
    starts, rows, coefficients = lp.by_column
    for e in range(starts[j], starts[j + 1]):
        if space.position_of_row[rows[e]] == _UNSEEN:
            _see_row(space, rows[e])
        space.rows[rows[e], _ROW_COLUMN] += coefficients[e] * column
        space.rows[rows[e], _ROW_TAU] += coefficients[e] * tau
    space.counts[WORK] += 4 * (starts[j + 1] - starts[j])


@inline_kernel
def _new_weight(weight: float, ratio: float, tau: float, norm: float) -> float:
    """The squared length of a row of the inverse, once `ratio` times the pivot row is taken off."""
    return max(weight - 2 * ratio * tau + ratio**2 * norm, 1e-4)


@kernel
def _scale_to_integers(lp: MoveLp, space: Workspace) -> bool:
    """Stretch the move to an integer one within the slacks, if a small multiple does that."""
    cells, seen, shift = space.cells, space.seen_cells[: space.counts[_CELLS]], abs(lp.shift)
    for denominator in range(1, _MAX_DENOMINATOR + 1):
        # The next multiple of the denominator, as a share of the shift.
        factor = np.ceil(shift / denominator) * denominator / shift
        fits = True
        for j in seen:
            change = factor * cells[j, _CHANGE]
            whole = np.rint(change)
            if abs(change - whole) > _INTEGRALITY_TOLERANCE or not (
                -lp.slacks[0, j] <= whole <= lp.slacks[1, j]
            ):
                fits = False
                break
        if fits:
            for j in seen:
                cells[j, _CHANGE] = np.rint(factor * cells[j, _CHANGE])
            return True
    return False


@kernel
def _round_one_cell(space: Workspace) -> None:
    """A step of the dive: bound the cell with the largest fraction away from its start."""
    cells, position, largest = space.cells, 0, 0.0
    for p in range(space.counts[_SIZE]):
        fraction = (
            abs(cells[space.basic_cells[p], _CHANGE] - cells[space.basic_cells[p], _START]) % 1
        )
        if largest < fraction < 1 - _INTEGRALITY_TOLERANCE:
            position, largest = p, fraction
    j = space.basic_cells[position]
    if cells[j, _CHANGE] > cells[j, _START]:
        cells[j, _LOWER] = space.basis[_FROM, position] = np.ceil(cells[j, _CHANGE])
    else:
        cells[j, _UPPER] = space.basis[_TO, position] = np.floor(cells[j, _CHANGE])
