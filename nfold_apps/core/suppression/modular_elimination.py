"""Kernels for Gaussian elimination on moves, which are the rows of a matrix modulo a prime."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array, Compressed
from nfold_apps.core.runtime.jit import inline_kernel, kernel

PRIME = 2**31 - 1
# What adding up a cut's terms can leave of an exact zero.
_SUM_NOISE = 1e-9


@kernel
def basis_of(starts: Array, columns: Array, values: Array, size: int) -> Array:
    """Moves of `size` figures that span all those that keep these sums."""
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
        pivot = _shortest(effects, lengths)
        if pivot >= 0:
            count = _support(moves[pivot], support)
            _eliminate(moves, effects, pivot, support[:count], lengths)
    return np.asarray(moves[lengths > 0])


@kernel
def publish_in_turn(
    moves: Array, mix: Array, order: Array, is_sensitive: Array, cuts: Compressed, least: Array
) -> Array:
    """Publish figures in this order, and use up the moves. Return which figures can still move.

    A figure can move if a random `mix` of all moves shifts it. The `cuts` are given by column.
    """
    (count, size), spare = moves.shape, -least
    mixed, support, pinned = (
        np.zeros(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )
    effects, lengths = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for i in range(count):
        lengths[i] = _support(moves[i], support)
        for j in support[: lengths[i]]:
            mixed[j] = (mixed[j] + mix[i] * moves[i, j]) % PRIME
    for j in range(size):
        _count(cuts, spare, j, 1.0 if mixed[j] else 0.0)
    for figure in order:
        if not mixed[figure]:
            continue
        for i in range(count):
            effects[i] = moves[i, figure] if lengths[i] else 0
        pivot = _shortest(effects, lengths)
        own, lost, may_go = support[: _support(moves[pivot], support)], 0, True
        times = PRIME - mixed[figure] * _inverse(effects[pivot]) % PRIME
        for j in own:
            if mixed[j] and (mixed[j] + times * moves[pivot, j]) % PRIME == 0:
                may_go &= _count(cuts, spare, j, -1.0) and not is_sensitive[j]
                pinned[lost], lost = j, lost + 1
        if may_go:
            for j in own:
                mixed[j] = (mixed[j] + times * moves[pivot, j]) % PRIME
            _eliminate(moves, effects, pivot, own, lengths)
        for j in pinned[: 0 if may_go else lost]:
            _count(cuts, spare, j, 1.0)
    return np.asarray(mixed != 0)


@inline_kernel
def _count(cuts: Compressed, spare: Array, j: int, way: float) -> bool:
    """Add a figure to its cuts, or take it off. Return whether they hold."""
    (starts, rows, weights), holds = cuts, True
    for e in range(starts[j], starts[j + 1]):
        spare[rows[e]] += way * weights[e]
        holds &= spare[rows[e]] > -_SUM_NOISE
    return holds


@inline_kernel
def _support(move: Array, support: Array) -> int:
    """Write the places of the move's non-zero entries into `support`, and count them."""
    count = 0
    for j in range(len(move)):
        if move[j]:
            support[count], count = j, count + 1
    return count


@inline_kernel
def _shortest(effects: Array, lengths: Array) -> int:
    """Of the moves that have an effect, the shortest; or -1."""
    best = -1
    for i in range(len(effects)):
        if effects[i] and (best < 0 or lengths[i] < lengths[best]):
            best = i
    return best


@inline_kernel
def _eliminate(moves: Array, effects: Array, pivot: int, support: Array, lengths: Array) -> None:
    """Add the pivot's move to each other one, so often that its effect goes. That uses it up."""
    inverse = _inverse(effects[pivot])
    for i in range(len(moves)):
        if effects[i] and i != pivot:
            times = PRIME - effects[i] * inverse % PRIME
            for j in support:
                before = moves[i, j]
                moves[i, j] = (before + times * moves[pivot, j]) % PRIME
                lengths[i] += int(moves[i, j] != 0) - int(before != 0)
    lengths[pivot] = 0


@inline_kernel
def _inverse(value: int) -> int:
    """By Fermat's little theorem."""
    result, power = 1, 0 if value == 1 else PRIME - 2
    while power:
        result = result * value % PRIME if power & 1 else result
        value, power = value * value % PRIME, power >> 1
    return result
