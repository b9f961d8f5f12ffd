"""A dense basis of the moves within a pool of cells, under Gaussian elimination and simplex pivots.

Each move of the basis has a *leading* cell, in which it is 1 and all others are 0. Publishing a
cell eliminates its column. Elimination alone knows nothing of slacks, and so takes a cell of 1,
which can only rise, to be protected by a move that lowers another. So we also keep a *witness*: one
combination of the moves that raises all such cells at once. The primal simplex method takes it off
each cell that is to be published. Protection levels are kept by single basis moves; see `Levels`.

Rounding errors are harmless, since every resulting pattern is audited.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Compressed
from nfold_apps.core.runtime.jit import inline_kernel, kernel

_ZERO_TOLERANCE = 1e-8
_PIVOT_TOLERANCE = 1e-5
# The simplex method gives up on a cell after this many steps.
_MAX_STEPS = 300


class Tableau(NamedTuple):
    # Shape (moves, cells).
    moves: Array
    # By move: its number of nonzeros, which is 0 once it is eliminated, and its leading cell.
    lengths: Array
    leading: Array
    # By cell: the witness's change, and its bounds.
    witness: Array
    lower: Array
    upper: Array
    # Room for the cells of one move.
    support: Array
    # One entry, which counts the arithmetic operations.
    work: Array


class Levels(NamedTuple):
    """Cells that must be able to shift so far both ways, by a multiple of one basis move."""

    cells: Array
    shifts: Array
    # By cell of the pool: the smaller of its slacks.
    slacks: Array
    # Both have a row for the present basis, and one for a trial. By move: its largest multiple
    # within the slacks, or -1 if unknown. By entry of `cells`: the move that protects it, or -1.
    stretches: Array
    served_by: Array


def new_tableau(rows: Compressed, lower: Array, upper: Array) -> Tableau:
    """The moves that keep the equations `rows`, with a witness that changes nothing."""
    size = len(lower)
    unit_moves = Tableau(
        moves=np.eye(size),
        lengths=np.ones(size, np.int64),
        leading=np.arange(size),
        witness=np.zeros(size),
        lower=lower,
        upper=upper,
        support=np.empty(size, np.int64),
        work=np.zeros(1, np.int64),
    )
    _impose(unit_moves, rows)
    return copy_of(unit_moves)


def copy_of(tableau: Tableau) -> Tableau:
    """A copy without the eliminated moves. It shares the bounds and the count of work."""
    live = np.flatnonzero(tableau.lengths)
    tableau.work[0] += len(live) * len(tableau.witness)
    return tableau._replace(
        moves=tableau.moves[live],
        lengths=tableau.lengths[live],
        leading=tableau.leading[live],
        witness=tableau.witness.copy(),
    )


@kernel
def _impose(tableau: Tableau, rows: Compressed) -> None:
    """Eliminate one move for each independent equation, the shortest equations first."""
    starts, columns, values = rows
    moves, effects = tableau.moves, np.zeros(len(tableau.moves))
    for row in np.argsort(starts[1:] - starts[:-1], kind="mergesort"):
        for i in range(len(moves)):
            effects[i] = 0.0
            for e in range(starts[row], starts[row + 1] if tableau.lengths[i] else 0):
                effects[i] += values[e] * moves[i, columns[e]]
        tableau.work[0] += len(moves) * (starts[row + 1] - starts[row])
        pivot = _sparsest_pivot(tableau, effects)
        if pivot >= 0:
            _eliminate(tableau, effects, pivot, tableau.support[: _list_cells(tableau, pivot)])
            tableau.lengths[pivot] = 0


@kernel
def shift_witness(tableau: Tableau, cells: Array, changes: Array) -> None:
    """Bring each cell as near to its change as the earlier ones allow, and hold it there."""
    effects = np.zeros(len(tableau.moves))
    for k in range(len(cells)):
        cell, change = cells[k], changes[k]
        if tableau.witness[cell] / change < 1:
            _drive(tableau, effects, cell, change)
        reached = change * min(tableau.witness[cell] / change, 1)
        (tableau.lower if change > 0 else tableau.upper)[cell] = reached


@kernel
def publish_in_turn(
    tableau: Tableau,
    generic: Array,
    order: Array,
    is_sensitive: Array,
    cuts: Compressed,
    rhs: Array,
    levels: Levels,
    max_entry: float,
) -> None:
    """Publish cells in this order where that is allowed.

    `generic` is a random combination of the moves, and stays one: it is zero in just the cells that
    are determined. Publishing a cell may determine others too. It is refused

    - if one of those is sensitive, or is needed by one of the `cuts`, which are given by column;
    - if the witness cannot do without the cell;
    - if a cell of `levels` would lose the last basis move that protects it;
    - or if an entry of the basis would grow by more than `max_entry`: integer moves then get rare.
    """
    moves, surplus = tableau.moves, -rhs
    determined, effects = np.empty(len(generic), np.int64), np.zeros(len(moves))
    for j in range(len(generic)):
        _update_surplus(cuts, surplus, j, 1.0 if generic[j] else 0.0)
    if len(levels.cells):
        _keeps_levels(tableau, effects, -1, levels)
    for cell in order:
        if not generic[cell]:
            continue
        _read_column(tableau, cell, effects)
        pivot = _sparsest_pivot(tableau, effects)
        if pivot < 0 or _largest_term(tableau, effects, pivot) > max_entry:
            continue
        count, may_publish = 0, True
        factor = generic[cell] / effects[pivot]
        for j in tableau.support[: _list_cells(tableau, pivot)]:
            if generic[j] and abs(generic[j] - factor * moves[pivot, j]) < _ZERO_TOLERANCE:
                may_publish &= _update_surplus(cuts, surplus, j, -1.0) and not is_sensitive[j]
                determined[count] = j
                count += 1
        if may_publish and len(levels.cells):
            may_publish = _keeps_levels(tableau, effects, pivot, levels)
        if may_publish and _drive(tableau, effects, cell, 0.0):
            _read_column(tableau, cell, effects)
            pivot = _sparsest_pivot(tableau, effects)
            support, factor = (
                tableau.support[: _list_cells(tableau, pivot)],
                generic[cell] / effects[pivot],
            )
            for j in support:
                generic[j] -= factor * moves[pivot, j]
            for j in determined[:count]:
                generic[j] = 0.0
            _eliminate(tableau, effects, pivot, support)
            tableau.lengths[pivot] = 0
        else:
            for j in determined[:count]:
                _update_surplus(cuts, surplus, j, 1.0)


@kernel
def _largest_term(tableau: Tableau, effects: Array, pivot: int) -> float:
    """The most that an elimination adds to an entry of the basis."""
    effect, entry = 0.0, 0.0
    for value in effects:
        effect = max(effect, abs(value))
    for value in tableau.moves[pivot]:
        entry = max(entry, abs(value))
    return float(effect * entry / abs(effects[pivot]))


@kernel
def _keeps_levels(tableau: Tableau, effects: Array, pivot: int, levels: Levels) -> bool:
    """Whether each cell that one basis move protects would still have one after an elimination.

    If so, `levels` is updated for the basis that the elimination leaves. With no pivot (-1), it is
    set up for the basis as it stands.
    """
    moves, stretches = tableau.moves, levels.stretches
    if pivot >= 0 and abs(abs(effects[pivot]) - 1) > _PIVOT_TOLERANCE:
        return False
    # Row 1 is for the trial. A stretch is worked out only when it is asked for.
    for i in range(len(moves)):
        stretches[1, i] = -1.0 if effects[i] or pivot < 0 else stretches[0, i]
    for k in range(len(levels.cells)):
        cell, last, found = levels.cells[k], levels.served_by[0, k], -1
        for step in range(len(moves)):
            i = (max(last, 0) + step) % len(moves)
            if i == pivot or not tableau.lengths[i]:
                continue
            factor = effects[i] / effects[pivot] if pivot >= 0 else 0.0
            entry = abs(moves[i, cell] - factor * moves[pivot, cell])
            if entry > _PIVOT_TOLERANCE and stretches[1, i] < 0:
                stretches[1, i] = _stretch(moves[i], factor, moves[pivot], levels.slacks)
                tableau.work[0] += len(levels.slacks)
            if entry * stretches[1, i] >= levels.shifts[k]:
                found = i
                break
        if found < 0 and last >= 0 and pivot >= 0:
            return False
        levels.served_by[1, k] = found
    for i in range(len(moves)):
        stretches[0, i] = stretches[1, i]
    for k in range(len(levels.cells)):
        levels.served_by[0, k] = levels.served_by[1, k]
    return True


@kernel
def _stretch(move: Array, factor: float, pivot_move: Array, slacks: Array) -> float:
    """The largest whole multiple of ``move - factor * pivot_move`` that fits both ways."""
    stretch = np.inf
    for j in range(len(move)):
        entry = abs(move[j] - factor * pivot_move[j])
        if entry * stretch > slacks[j] and entry > _ZERO_TOLERANCE:
            stretch = slacks[j] / entry
    return float(np.floor(stretch))


@kernel
def _drive(tableau: Tableau, effects: Array, cell: int, target: float) -> bool:
    """Move the witness within its bounds until the cell's change is `target`, if that can be."""
    moves, witness, lower, upper = tableau.moves, tableau.witness, tableau.lower, tableau.upper
    for _ in range(_MAX_STEPS):
        distance = target - witness[cell]
        if abs(distance) < _ZERO_TOLERANCE:
            return True
        _read_column(tableau, cell, effects)
        entering, steepest = -1, 0.0
        for i in range(len(moves)):
            if abs(effects[i]) > _PIVOT_TOLERANCE:
                j = tableau.leading[i]
                room = upper[j] - witness[j] if distance * effects[i] > 0 else witness[j] - lower[j]
                slope = effects[i] ** 2 / tableau.lengths[i]
                if room > _ZERO_TOLERANCE and slope > steepest:
                    entering, steepest = i, slope
        if entering < 0:
            return False
        step, blocking, support = (
            distance / effects[entering],
            -1,
            tableau.support[: _list_cells(tableau, entering)],
        )
        for j in support:
            change = step * moves[entering, j]
            room = max(upper[j] - witness[j] if change > 0 else witness[j] - lower[j], 0.0)
            if abs(change) > room and abs(moves[entering, j]) > _PIVOT_TOLERANCE:
                step, blocking = step * room / abs(change), j
        for j in support:
            witness[j] += step * moves[entering, j]
        if blocking >= 0 and blocking != tableau.leading[entering]:
            entry = moves[entering, blocking]
            for j in support:
                moves[entering, j] /= entry
            _read_column(tableau, blocking, effects)
            _eliminate(tableau, effects, entering, support)
            tableau.leading[entering] = blocking
    return False


@inline_kernel
def _update_surplus(cuts: Compressed, surplus: Array, j: int, direction: float) -> bool:
    """Add cell j to the surplus of its cuts (1) or remove it (-1). Return whether they hold."""
    starts, rows, weights = cuts
    holds = True
    for e in range(starts[j], starts[j + 1]):
        surplus[rows[e]] += direction * weights[e]
        holds &= surplus[rows[e]] > -_ZERO_TOLERANCE
    return holds


@kernel
def _read_column(tableau: Tableau, cell: int, effects: Array) -> None:
    for i in range(len(effects)):
        effects[i] = tableau.moves[i, cell] if tableau.lengths[i] else 0.0
    tableau.work[0] += 2 * len(effects)


@kernel
def _list_cells(tableau: Tableau, i: int) -> int:
    """Write the cells that move i changes into `support`, and count them."""
    move, count = tableau.moves[i], 0
    for j in range(len(move)):
        tableau.support[count] = j
        count += move[j] != 0
    tableau.work[0] += len(move)
    return count


@kernel
def _sparsest_pivot(tableau: Tableau, effects: Array) -> int:
    """The shortest of the moves whose effect is nearest to 1 in size; or -1.

    Such pivots are stable, and mostly keep the basis integer.
    """
    best, best_ratio = -1, np.inf
    for i in range(len(effects)):
        if abs(effects[i]) > _PIVOT_TOLERANCE:
            ratio = max(abs(effects[i]), 1 / abs(effects[i]))
            if ratio < best_ratio - _PIVOT_TOLERANCE or (
                ratio < best_ratio + _PIVOT_TOLERANCE and tableau.lengths[i] < tableau.lengths[best]
            ):
                best, best_ratio = i, ratio
    return best


@kernel
def _eliminate(tableau: Tableau, effects: Array, pivot: int, support: Array) -> None:
    """Cancel every other move's effect with a multiple of the pivot."""
    source = tableau.moves[pivot]
    for i in range(len(effects)):
        if abs(effects[i]) > _ZERO_TOLERANCE and i != pivot:
            move, factor, length = tableau.moves[i], effects[i] / effects[pivot], tableau.lengths[i]
            for j in support:
                entry = move[j] - factor * source[j]
                entry = entry if abs(entry) > _ZERO_TOLERANCE else 0.0
                length += int(entry != 0) - int(move[j] != 0)
                move[j] = entry
            tableau.lengths[i] = length
            tableau.work[0] += 2 * len(support)
