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

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import fast_kernel, inline_kernel, kernel
from nfold_apps.core.suppression.simplex_rounding import round_one_cell, scale_to_integers
from nfold_apps.core.suppression.simplex_workspace import (
    ALPHA,
    CELLS,
    CHANGE,
    COLUMN,
    FALL_PRICE,
    FROM,
    LOWER,
    OUTSIDE,
    PIVOTS,
    PRICED,
    RESIDUAL,
    RHO,
    RISE_PRICE,
    ROW_COLUMN,
    ROW_TAU,
    ROW_WEIGHT,
    ROWS,
    SIZE,
    SLOPE,
    START,
    TAU,
    TO,
    UNSEEN,
    UPPER,
    WEIGHT,
    WORK,
    MoveLp,
    Workspace,
    entry_at,
    is_long,
    may_change,
    sample_row,
    see_cell,
    see_row,
)

# How a solve ends.
SOLVED = 0
INFEASIBLE = 1
GAVE_UP = 2
_RUNNING = 3

# A violation counts from this share of the shift.
_PRIMAL_TOLERANCE = 1e-8
_PIVOT_TOLERANCE = 1e-5
_ZERO_TOLERANCE = 1e-10
_FIRST_CAPACITY = 72


@kernel
def solve(lp: MoveLp, space: Workspace) -> tuple[int, Array, Array]:
    """Return how it ended, and a sparse vector: the move, or the rows' Farkas multipliers."""
    counts, last_row = space.counts, len(space.rows) - 1
    space.position_of_cell[space.seen_cells[: counts[CELLS]]] = UNSEEN
    space.position_of_row[space.seen_rows[: counts[ROWS]]] = UNSEEN
    counts[:] = 0
    see_row(space, last_row)
    space.rows[last_row, RESIDUAL] = lp.shift
    _start(lp, space)
    # Entry (i, p) belongs to the i-th basic row and the p-th basic cell.
    inverse = np.empty((_FIRST_CAPACITY, _FIRST_CAPACITY))
    status, dive_steps = _RUNNING, 0
    while status == _RUNNING:
        size = counts[SIZE]
        if size == len(inverse):
            smaller, inverse = inverse, np.empty((2 * size, 2 * size))
            for i in range(size):
                for p in range(size):
                    inverse[i, p] = smaller[i, p]
        position, excess = _choose_leaving(lp, space, inverse)
        if position < 0:
            if lp.dive_steps == 0 or scale_to_integers(lp, space):
                status = SOLVED
            elif dive_steps == lp.dive_steps:
                status = GAVE_UP
            else:
                dive_steps += 1
                round_one_cell(space)
            continue
        entering, may_try = -1, True
        while entering < 0 and may_try:
            _price_pivot_row(lp, space, inverse, position)
            entering = _ratio_test(space, excess, lp.decay ** counts[PIVOTS])
            may_try = False
            for i in range(counts[SIZE] if entering < 0 else 0):
                if space.basis[RHO, i]:
                    may_try |= sample_row(lp, space, space.basic_rows[i])
        if entering < 0:
            status = GAVE_UP if dive_steps else INFEASIBLE
        elif counts[WORK] > lp.max_work or counts[SIZE] == len(space.basic_cells):
            status = GAVE_UP
        else:
            _pivot(lp, space, inverse, position, entering, excess)
    places, values = np.empty(counts[CELLS] + 1, np.int64), np.empty(counts[CELLS] + 1)
    length = 0
    for i in range(counts[SIZE] if status == INFEASIBLE else 0):
        if space.basis[RHO, i]:
            places[length], values[length] = space.basic_rows[i], space.basis[RHO, i]
            length += 1
    for j in space.seen_cells[: counts[CELLS] if status == SOLVED else 0]:
        if abs(space.cells[j, CHANGE]) > _ZERO_TOLERANCE * abs(lp.shift):
            places[length], values[length] = j, space.cells[j, CHANGE]
            length += 1
    return status, places[:length], values[:length]


@kernel
def _start(lp: MoveLp, space: Workspace) -> None:
    """Take over the given move, but for the cells that may not change. Their rows are violated."""
    starts, rows, coefficients = lp.by_column
    for k in range(len(lp.start_cells)):
        j, change = lp.start_cells[k], lp.start_changes[k]
        if not may_change(lp, j):
            continue
        see_cell(lp, space, j)
        space.cells[j, START] = space.cells[j, CHANGE] = change
        space.cells[j, LOWER] = min(space.cells[j, LOWER], change)
        space.cells[j, UPPER] = max(space.cells[j, UPPER], change)
        for e in range(starts[j], starts[j + 1]):
            if space.position_of_row[rows[e]] == UNSEEN:
                see_row(space, rows[e])
            space.rows[rows[e], RESIDUAL] -= coefficients[e] * change


@kernel
def _choose_leaving(lp: MoveLp, space: Workspace, inverse: Array) -> tuple[int, float]:
    """The position with the steepest violation, or -1, and by how much it exceeds its bound."""
    basis, size = space.basis, space.counts[SIZE]
    tolerance = _PRIMAL_TOLERANCE * abs(lp.shift)
    position, row, excess, best = -1, -1, 0.0, 0.0
    for p in range(size):
        change = space.cells[space.basic_cells[p], CHANGE]
        violation = change - min(max(change, basis[FROM, p]), basis[TO, p])
        if abs(violation) > tolerance and violation**2 > best * basis[WEIGHT, p]:
            position, excess, best = p, violation, violation**2 / basis[WEIGHT, p]
    for i in space.seen_rows[: space.counts[ROWS]]:
        violation, weight = space.rows[i, RESIDUAL], space.rows[i, ROW_WEIGHT]
        is_violated = abs(violation) > tolerance and space.position_of_row[i] == OUTSIDE
        if is_violated and violation**2 > best * weight:
            row, excess, best = i, violation, violation**2 / weight
    if row >= 0:
        _add_row(lp, space, inverse, row)
        return size, excess
    if position >= 0:
        leaving = space.basic_cells[position]
        space.position_of_cell[leaving] = OUTSIDE
        # It is at the end of its piece from now on, and may enter again on the next piece.
        space.cells[leaving, CHANGE] = basis[TO if excess > 0 else FROM, position]
    return position, excess


@inline_kernel
def _add_row(lp: MoveLp, space: Workspace, inverse: Array, row: int) -> None:
    """Border the inverse with a row and its artificial variable, which is about to leave."""
    size = space.counts[SIZE]
    starts, members, coefficients = lp.by_row
    for i in range(size):
        inverse[i, size] = inverse[size, i] = 0.0
    inverse[size, size] = 1.0
    if is_long(lp, row):
        for p in range(size):
            coefficient = entry_at(lp, row, space.basic_cells[p])
            for i in range(size if coefficient else 0):
                inverse[i, size] -= coefficient * inverse[i, p]
        sample_row(lp, space, row)
    else:
        for e in range(starts[row], starts[row + 1]):
            p = space.position_of_cell[members[e]]
            for i in range(size if p >= 0 else 0):
                inverse[i, size] -= coefficients[e] * inverse[i, p]
    space.position_of_row[row], space.basic_rows[size], space.basic_cells[size] = size, row, -1
    space.counts[SIZE] += 1


@kernel
def _price_pivot_row(lp: MoveLp, space: Workspace, inverse: Array, position: int) -> None:
    """Compute the leaving position's row of the inverse (rho), and of the tableau (alpha)."""
    starts, members, coefficients = lp.by_row
    counts, has_long_rows = space.counts, False
    for j in space.priced_cells[: counts[PRICED]]:
        space.cells[j, ALPHA] = 0.0
    counts[PRICED] = 0
    for i in range(counts[SIZE]):
        rho = inverse[i, position] if abs(inverse[i, position]) > _ZERO_TOLERANCE else 0.0
        space.basis[RHO, i], row = rho, space.basic_rows[i]
        if not rho:
            continue
        counts[WORK] += counts[SIZE] // 2
        if is_long(lp, row):
            has_long_rows = True
            continue
        counts[WORK] += 8 * (starts[row + 1] - starts[row])
        for e in range(starts[row], starts[row + 1]):
            j = members[e]
            if space.position_of_cell[j] < 0 and may_change(lp, j):
                if space.position_of_cell[j] == UNSEEN:
                    see_cell(lp, space, j)
                _add_to_alpha(space, j, rho * coefficients[e])
    if has_long_rows:
        _price_long_rows(lp, space)
    counts[WORK] += 12 * (counts[SIZE] + counts[ROWS])
    counts[PIVOTS] += 1


@kernel
def _price_long_rows(lp: MoveLp, space: Workspace) -> None:
    """Their share of alpha, from the columns of the cells that have been seen."""
    starts, rows, coefficients = lp.by_column
    for j in space.seen_cells[: space.counts[CELLS]]:
        for e in range(starts[j], starts[j + 1] if space.position_of_cell[j] < 0 else 0):
            i = space.position_of_row[rows[e]]
            if i >= 0 and space.basis[RHO, i] and is_long(lp, rows[e]):
                _add_to_alpha(space, j, space.basis[RHO, i] * coefficients[e])
    space.counts[WORK] += 12 * space.counts[CELLS]


@inline_kernel
def _add_to_alpha(space: Workspace, j: int, term: float) -> None:
    if not space.cells[j, ALPHA]:
        space.priced_cells[space.counts[PRICED]] = j
        space.counts[PRICED] += 1
    # An entry that cancels stays above zero, so that the cell is listed only once.
    alpha = space.cells[j, ALPHA] + term
    space.cells[j, ALPHA] = alpha if alpha else _ZERO_TOLERANCE**2


@kernel
def _ratio_test(space: Workspace, excess: float, discount: float) -> int:
    """Take the dual step, and return the entering cell, or -1."""
    cells, sign = space.cells, 1.0 if excess > 0 else -1.0
    priced = space.priced_cells[: space.counts[PRICED]]
    entering, step = -1, np.inf
    for j in priced:
        alpha, change, start = sign * cells[j, ALPHA], cells[j, CHANGE], cells[j, START]
        if alpha > _PIVOT_TOLERANCE and change < cells[j, UPPER]:
            next_slope = -cells[j, FALL_PRICE] if change < start else cells[j, RISE_PRICE]
        elif alpha < -_PIVOT_TOLERANCE and change > cells[j, LOWER]:
            next_slope = cells[j, RISE_PRICE] if change > start else -cells[j, FALL_PRICE]
        else:
            continue
        ratio = max((discount * next_slope - cells[j, SLOPE]) / alpha, 0.0)
        if ratio < step or (ratio == step and abs(alpha) > abs(cells[entering, ALPHA])):
            entering, step = j, ratio
    for j in priced[: len(priced) if entering >= 0 else 0]:
        cells[j, SLOPE] += step * sign * cells[j, ALPHA]
    return entering


@fast_kernel
def _pivot(
    lp: MoveLp, space: Workspace, inverse: Array, position: int, entering: int, excess: float
) -> None:
    """Exchange the basis, and update the changes, the residuals, the weights and the inverse."""
    basis, cells, rows, size = space.basis, space.cells, space.rows, space.counts[SIZE]
    column, tau, rho = basis[COLUMN], basis[TAU], basis[RHO]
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
            cells[space.basic_cells[p], CHANGE] -= step * column[p]
            basis[WEIGHT, p] = _new_weight(basis[WEIGHT, p], column[p] / alpha, tau[p], norm)
    for i in space.seen_rows[: space.counts[ROWS]]:
        if rows[i, ROW_COLUMN]:
            ratio = rows[i, ROW_COLUMN] / alpha
            rows[i, RESIDUAL] -= excess * ratio
            rows[i, ROW_WEIGHT] = _new_weight(rows[i, ROW_WEIGHT], ratio, rows[i, ROW_TAU], norm)
        rows[i, ROW_COLUMN] = rows[i, ROW_TAU] = 0.0

    change, start = cells[entering, CHANGE], cells[entering, START]
    lower, upper = cells[entering, LOWER], cells[entering, UPPER]
    if step > 0:
        piece = change, min(upper, start) if change < start else upper
    else:
        piece = max(lower, start) if change > start else lower, change
    basis[FROM, position], basis[TO, position] = piece
    cells[entering, CHANGE] += step
    basis[WEIGHT, position] = norm / alpha**2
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
        if space.position_of_row[rows[e]] == UNSEEN:
            see_row(space, rows[e])
        space.rows[rows[e], ROW_COLUMN] += coefficients[e] * column
        space.rows[rows[e], ROW_TAU] += coefficients[e] * tau
    space.counts[WORK] += 4 * (starts[j + 1] - starts[j])


@inline_kernel
def _new_weight(weight: float, ratio: float, tau: float, norm: float) -> float:
    """The squared length of a row of the inverse, once `ratio` times the pivot row is taken off."""
    return max(weight - 2 * ratio * tau + ratio**2 * norm, 1e-4)
