"""Gaussian elimination modulo a prime, on a null space basis whose rows are moves.

Modular arithmetic has no rounding errors and no growth of numbers. A nonzero can vanish by chance,
which is harmless since every resulting pattern is audited.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array, Compressed
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# The product of two residues fits in 64 bits.
PRIME = 2**31 - 1
# The rounding error that is allowed in the surplus of a cut.
_SUM_TOLERANCE = 1e-9


@kernel
def null_space_basis(starts: Array, columns: Array, values: Array, size: int) -> Array:
    """A basis of the null space of a CSR matrix with `size` columns, one move in each row."""
    # `lengths` counts the nonzeros of each move, and is 0 once the move has been a pivot.
    moves, lengths = np.zeros((size, size), np.int32), np.ones(size, np.int64)
    effects, support = np.zeros(size, np.int64), np.empty(size, np.int64)
    for j in range(size):
        moves[j, j] = 1
    for row in np.argsort(starts[1:] - starts[:-1], kind="mergesort"):
        for i in range(size):
            total = 0
            for e in range(starts[row], starts[row + 1] if lengths[i] else 0):
                total += values[e] * moves[i, columns[e]]
            effects[i] = total % PRIME if total else 0
        pivot = _sparsest_pivot(effects, lengths)
        if pivot >= 0:
            count = _support(moves[pivot], support)
            _eliminate(moves, effects, pivot, support[:count], lengths)
    return np.asarray(moves[lengths > 0])


@kernel
def publish_in_turn(
    moves: Array,
    multipliers: Array,
    order: Array,
    is_sensitive: Array,
    cuts: Compressed,
    rhs: Array,
) -> Array:
    """Publish cells in this order where that is allowed. Return which cells can still move.

    `moves` has the shape (moves, cells), and is overwritten. A cell can move if a combination of
    all moves with random `multipliers` shifts it. Publishing a cell eliminates its column, which
    may determine other cells too. That is refused if one of them is sensitive or a cut needs it.
    The `cuts` are given by column.
    """
    count, size = moves.shape
    surplus = -rhs
    combination = np.zeros(size, np.int64)
    support = np.empty(size, np.int64)
    determined = np.empty(size, np.int64)
    effects, lengths = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for i in range(count):
        lengths[i] = _support(moves[i], support)
        for j in support[: lengths[i]]:
            combination[j] = (combination[j] + multipliers[i] * moves[i, j]) % PRIME
    for j in range(size):
        _update_surplus(cuts, surplus, j, 1.0 if combination[j] else 0.0)
    for cell in order:
        if not combination[cell]:
            continue
        for i in range(count):
            effects[i] = moves[i, cell] if lengths[i] else 0
        pivot = _sparsest_pivot(effects, lengths)
        pivot_cells = support[: _support(moves[pivot], support)]
        determined_count = 0
        may_publish = True
        factor = PRIME - combination[cell] * _inverse(effects[pivot]) % PRIME
        for j in pivot_cells:
            if combination[j] and (combination[j] + factor * moves[pivot, j]) % PRIME == 0:
                may_publish &= _update_surplus(cuts, surplus, j, -1.0) and not is_sensitive[j]
                determined[determined_count] = j
                determined_count += 1
        if may_publish:
            for j in pivot_cells:
                combination[j] = (combination[j] + factor * moves[pivot, j]) % PRIME
            _eliminate(moves, effects, pivot, pivot_cells, lengths)
        for j in determined[: 0 if may_publish else determined_count]:
            _update_surplus(cuts, surplus, j, 1.0)
    return np.asarray(combination != 0)


@inline_kernel
def _update_surplus(cuts: Compressed, surplus: Array, j: int, direction: float) -> bool:
    """Add cell j to the surplus of its cuts (1) or remove it (-1). Return whether they hold."""
    starts, rows, weights = cuts
    holds = True
    for e in range(starts[j], starts[j + 1]):
        surplus[rows[e]] += direction * weights[e]
        holds &= surplus[rows[e]] > -_SUM_TOLERANCE
    return holds


@inline_kernel
def _support(move: Array, support: Array) -> int:
    """Write the places of the move's non-zero entries into `support`, and count them."""
    count = 0
    for j in range(len(move)):
        if move[j]:
            support[count] = j
            count += 1
    return count


@inline_kernel
def _sparsest_pivot(effects: Array, lengths: Array) -> int:
    """Of the moves that have an effect, the shortest; or -1."""
    best = -1
    for i in range(len(effects)):
        if effects[i] and (best < 0 or lengths[i] < lengths[best]):
            best = i
    return best


@inline_kernel
def _eliminate(moves: Array, effects: Array, pivot: int, support: Array, lengths: Array) -> None:
    """Cancel every other move's effect with a multiple of the pivot, and retire the pivot."""
    inverse = _inverse(effects[pivot])
    for i in range(len(moves)):
        if effects[i] and i != pivot:
            factor = PRIME - effects[i] * inverse % PRIME
            for j in support:
                before = moves[i, j]
                moves[i, j] = (before + factor * moves[pivot, j]) % PRIME
                lengths[i] += int(moves[i, j] != 0) - int(before != 0)
    lengths[pivot] = 0


@inline_kernel
def _inverse(value: int) -> int:
    """The inverse modulo the prime, by Fermat's little theorem."""
    result, power = 1, 0 if value == 1 else PRIME - 2
    while power:
        result = result * value % PRIME if power & 1 else result
        value, power = value * value % PRIME, power >> 1
    return result
