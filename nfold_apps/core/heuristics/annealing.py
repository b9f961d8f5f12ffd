"""The kernels of `exchanges.py`.

A trial is a short chain of exchanges. Each tries to mend the row that the last one spoilt most,
and the chain is kept as soon as it costs little enough.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import next_random

_LONGEST_CHAIN, _TRIES_A_STEP = 4, 4
# A later step takes the best fit of so many variables.
_SAMPLE = 6
# The relaxation is solved to about this.
_NEARLY_WHOLE = 1e-3


class State(NamedTuple):
    # By variable. `reduced` are the slopes less the prices, and `ways` the entries in the groups.
    x: Array
    lower: Array
    upper: Array
    breaks: Array
    reduced: Array
    ways: Array
    groups: Array
    # By columns, how a unit more raises the soft rows' levels.
    starts: Array
    rows: Array
    rises: Array
    # By row: its absorber or -1; its level, which must be 0 where there is none; one over its
    # usual entry; and the cost of a unit that is not absorbed.
    absorbers: Array
    levels: Array
    scales: Array
    penalties: Array
    # The levels toward which the linking rows are steered while bricks are settled.
    aims: Array
    # (2, rows): the least and the largest level that cost nothing.
    free_levels: Array


class Lists(NamedTuple):
    """The variables that may move: by soft row, with their entries; and by group."""

    first_in_row: Array
    in_row: Array
    rises: Array
    first_in_group: Array
    in_group: Array


@kernel
def round_groups(state: State, lists: Lists, relaxed: Array, errors: Array) -> None:
    """Round each group to its sum, so that the soft rows' running `errors` stay small."""
    x, ways = state.x, state.ways
    for group in range(len(lists.first_in_group) - 1):
        first, end, left = lists.first_in_group[group], lists.first_in_group[group + 1], 0.0
        for q in range(first, end):
            j = lists.in_group[q]
            value = min(max(relaxed[j], state.lower[j]), state.upper[j])
            x[j] = ways[j] * np.floor(ways[j] * value + _NEARLY_WHOLE)
            left += ways[j] * (value - x[j])
            for e in range(state.starts[j], state.starts[j + 1]):
                errors[state.rows[e]] += state.rises[e] * (x[j] - value)
        for _ in range(int(np.rint(left))):
            best, least = -1, np.inf
            for q in range(first, end):
                j = lists.in_group[q]
                growth = ways[j] * (x[j] - relaxed[j])
                if growth < -_NEARLY_WHOLE and state.lower[j] <= x[j] + ways[j] <= state.upper[j]:
                    for e in range(state.starts[j], state.starts[j + 1]):
                        row, rise = state.rows[e], ways[j] * state.rises[e]
                        growth += 0.1 * rise * (2 * errors[row] + rise) * state.scales[row] ** 2
                    if growth < least:
                        best, least = j, growth
            if best >= 0:
                x[best] += ways[best]
                for e in range(state.starts[best], state.starts[best + 1]):
                    errors[state.rows[e]] += ways[best] * state.rises[e]


@inline_kernel
def _cost(state: State, j: int, value: float) -> float:
    """The reduced cost of a variable, above its least."""
    cost, left, pieces = 0.0, state.lower[j], state.reduced.shape[1]
    for k in range(pieces):
        right = (
            state.upper[j]
            if k == pieces - 1
            else min(max(state.breaks[j, k], left), state.upper[j])
        )
        rate = state.reduced[j, k]
        cost += rate * (min(max(value, left), right) - (left if rate > 0 else right))
        left = right
    return cost


@inline_kernel
def _row_cost(state: State, row: int, level: float) -> float:
    j = state.absorbers[row]
    if j < 0:
        return float(state.penalties[row] * abs(level))
    outside = max(state.lower[j] - level, level - state.upper[j], 0.0)
    return float(_cost(state, j, level) + state.penalties[row] * outside)


@inline_kernel
def _shift(state: State, j: int, way: float, steering: Array) -> tuple[float, float, int]:
    """Move one variable by a unit. The first rows, which have a `steering`, cost by their square.

    Return the cost; and of its rows the one that now costs most, as that cost and its number.
    """
    cost = _cost(state, j, state.x[j] + way) - _cost(state, j, state.x[j])
    state.x[j] += way
    worst, worst_row = -np.inf, -1
    for e in range(state.starts[j], state.starts[j + 1]):
        row, rise = state.rows[e], way * state.rises[e]
        level = state.levels[row]
        state.levels[row] = level + rise
        if row < len(steering):
            cost += steering[row] * rise * (2 * (level - state.aims[row]) + rise)
            continue
        own = _row_cost(state, row, level + rise)
        cost += own - _row_cost(state, row, level)
        if own > worst:
            worst, worst_row = own, row
    return cost, worst, worst_row


@inline_kernel
def _undo(state: State, j: int, way: float) -> None:
    state.x[j] -= way
    for e in range(state.starts[j], state.starts[j + 1]):
        state.levels[state.rows[e]] -= way * state.rises[e]


@inline_kernel
def _fitting(
    state: State, lists: Lists, row: int, wanted: float, sample: int, seed: int
) -> tuple[int, int, float]:
    """Of some variables, the one whose step comes nearest to the wanted rise; its way, or 0."""
    best, best_way, least = 0, 0.0, np.inf
    for _ in range(sample):
        seed, at = next_random(seed, lists.first_in_row[row + 1] - lists.first_in_row[row])
        j, rise = (
            lists.in_row[lists.first_in_row[row] + at],
            lists.rises[lists.first_in_row[row] + at],
        )
        way, misfit = 1.0 if rise * wanted > 0 else -1.0, abs(abs(rise) - abs(wanted))
        if misfit < least and state.lower[j] <= state.x[j] + way <= state.upper[j]:
            best, best_way, least = j, way, misfit
    return seed, best, best_way


@kernel
def _trial(
    state: State, lists: Lists, row: int, steering: Array, most: float, chain: Array, seed: int
) -> tuple[int, float]:
    """Try a chain from this row, and keep it if it costs at most `most`. Return the next seed."""
    seed, side = next_random(seed, 2)
    wanted, cost, length = 2.0 * side - 1, 0.0, 0
    for _ in range(_LONGEST_CHAIN * _TRIES_A_STEP):
        if (
            length >= 2 * _LONGEST_CHAIN - 1
            or row < 0
            or lists.first_in_row[row] == lists.first_in_row[row + 1]
        ):
            break
        seed, j, way = _fitting(state, lists, row, wanted, _SAMPLE if length else 1, seed)
        if way == 0:
            continue
        other, other_way, group = j, 0.0, state.groups[j]
        if group >= 0:
            first, count = (
                lists.first_in_group[group],
                lists.first_in_group[group + 1] - lists.first_in_group[group],
            )
            seed, at = next_random(seed, count)
            for q in range(at, at + count):
                other = lists.in_group[first + (q if q < count else q - count)]
                own_way = -way * state.ways[j] * state.ways[other]
                if (
                    other != j
                    and state.lower[other] <= state.x[other] + own_way <= state.upper[other]
                ):
                    other_way = own_way
                    break
            if other_way == 0:
                continue
        back = ~j if way > 0 else j
        if length and (chain[length - 1] == back or chain[max(length - 2, 0)] == back):
            continue
        more, worst, row = _shift(state, j, way, steering)
        chain[length], length, cost = j if way > 0 else ~j, length + 1, cost + more
        if other_way != 0:
            more, gain, other_row = _shift(state, other, other_way, steering)
            chain[length], length, cost = (
                other if other_way > 0 else ~other,
                length + 1,
                cost + more,
            )
            if gain > worst:
                row = other_row
        if cost <= most:
            return seed, cost
        level = state.levels[row]
        wanted = min(max(level, state.free_levels[0, row]), state.free_levels[1, row]) - level
        if wanted == 0:
            break
    for q in range(length):
        _undo(state, max(chain[q], ~chain[q]), 1.0 if chain[q] >= 0 else -1.0)
    return seed, 0.0


@kernel
def settle_bricks(
    state: State,
    lists: Lists,
    rows: Array,
    firsts: Array,
    steering: Array,
    tolerance: float,
    trials: int,
    seed: int,
) -> None:
    """Lower the cost of each brick's soft rows, from ``rows[firsts[i]]``, to the tolerance."""
    chain = np.empty(2 * _LONGEST_CHAIN, np.int64)
    for i in range(len(firsts) - 1):
        left, before = trials * (firsts[i + 1] - firsts[i]), -1
        while left > 0 and left != before:
            before = left
            for row in rows[firsts[i] : firsts[i + 1]]:
                if _row_cost(state, row, state.levels[row]) > tolerance:
                    seed, left = (
                        _trial(state, lists, row, steering, tolerance / 4, chain, seed)[0],
                        left - 1,
                    )


@kernel
def anneal(
    state: State, lists: Lists, rows: Array, temperature: float, trials: int, seed: int
) -> float:
    """Try chains that start from these rows. Return what the kept ones cost."""
    total = 0.0
    chain, no_steering = np.empty(2 * _LONGEST_CHAIN, np.int64), np.empty(0)
    for _ in range(trials):
        seed, at = next_random(seed, len(rows))
        seed, luck = next_random(seed, 1 << 20)
        most = -temperature * np.log((luck + 1) / (1 << 20))
        seed, cost = _trial(state, lists, rows[at], no_steering, most, chain, seed)
        total += cost
    return total


@kernel
def price_exchanges(
    state: State, lists: Lists, links: int, regrets: Array, partners: Array
) -> None:
    """For each grouped variable, the cheapest exchange that raises it (0) or lowers it (1).

    The linking rows are left to their prices.
    """
    free, steps = np.zeros(links), np.empty((2, len(state.x)))
    for group in range(len(lists.first_in_group) - 1):
        members = lists.in_group[lists.first_in_group[group] : lists.first_in_group[group + 1]]
        for j in members:
            for side in range(2):
                way = state.ways[j] * (1 - 2 * side)
                steps[side, j] = np.inf
                if state.lower[j] <= state.x[j] + way <= state.upper[j]:
                    steps[side, j] = _shift(state, j, way, free)[0]
                    _undo(state, j, way)
        for side in range(2):
            best = second = -1
            for j in members:
                if best < 0 or steps[1 - side, j] < steps[1 - side, best]:
                    best, second = j, best
                elif second < 0 or steps[1 - side, j] < steps[1 - side, second]:
                    second = j
            for j in members:
                other = second if j == best else best
                if other >= 0:
                    regrets[side, j], partners[side, j] = (
                        steps[side, j] + steps[1 - side, other],
                        other,
                    )


@kernel
def excess(state: State, x: Array) -> float:
    """How far above the prices' bound x would cost, if all rows held."""
    total = 0.0
    for j in range(len(x)):
        total += _cost(state, j, x[j])
    return total
