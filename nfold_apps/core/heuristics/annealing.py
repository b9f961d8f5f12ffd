"""Simulated annealing over short ejection chains of exchanges: the kernels of `exchanges.py`.

Acceptance is by the rule of Kirkpatrick, Gelatt and Vecchi, "Optimization by simulated annealing",
1983, with the threshold drawn first. A trial is a chain: each exchange tries to repair the row that
the last one made most expensive, and the chain is kept as soon as its cost is below the threshold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import next_random

# The exchanges in a chain, and the draws that may be spent on finding each.
_LONGEST_CHAIN = 4
_TRIES_A_STEP = 4
# After the first exchange, each takes the best fit among so many variables drawn at random.
_SAMPLE = 6
# The LP is solved to about this, so a value this near an integer is one.
_INTEGRALITY_TOLERANCE = 1e-3


class AnnealingState(NamedTuple):
    """A point and its costs. The *level* of a soft row is the value that its slack must take."""

    # By variable.
    x: Array
    lower: Array
    upper: Array
    # (variables, pieces - 1) and (variables, pieces): the breakpoints, and the reduced costs.
    breaks: Array
    reduced: Array
    # By variable: its coefficient, 1 or -1, in its group; and that group, or -1.
    signs: Array
    groups: Array
    # A CSC matrix: how one more unit of each variable raises the soft rows' levels.
    starts: Array
    rows: Array
    rises: Array
    # By row: its slack variable or -1; and its level, which must be 0 where there is none.
    slacks: Array
    levels: Array
    # By row: one over its mean entry; and the cost of a unit that the slack cannot take.
    scales: Array
    penalties: Array
    # By row: the level toward which a linking row is steered while the bricks are improved.
    targets: Array
    # (2, rows): the least and the largest level that have no reduced cost.
    free_levels: Array


class Movable(NamedTuple):
    """The variables that may move."""

    # By soft row, as a CSR matrix.
    first_in_row: Array
    in_row: Array
    rises: Array
    # By group.
    first_in_group: Array
    in_group: Array


@kernel
def round_groups(state: AnnealingState, movable: Movable, lp_x: Array, residuals: Array) -> None:
    """Round each group to its sum, so that the soft rows' running `residuals` stay small.

    All members are rounded down first. The missing units go to those with the largest fractions,
    with a penalty on the squared residuals.
    """
    x, signs = state.x, state.signs
    for group in range(len(movable.first_in_group) - 1):
        first, end = movable.first_in_group[group], movable.first_in_group[group + 1]
        left = 0.0
        for q in range(first, end):
            j = movable.in_group[q]
            value = min(max(lp_x[j], state.lower[j]), state.upper[j])
            x[j] = signs[j] * np.floor(signs[j] * value + _INTEGRALITY_TOLERANCE)
            left += signs[j] * (value - x[j])
            for e in range(state.starts[j], state.starts[j + 1]):
                residuals[state.rows[e]] += state.rises[e] * (x[j] - value)
        for _ in range(int(np.rint(left))):
            best, least = -1, np.inf
            for q in range(first, end):
                j = movable.in_group[q]
                growth = signs[j] * (x[j] - lp_x[j])
                if (
                    growth < -_INTEGRALITY_TOLERANCE
                    and state.lower[j] <= x[j] + signs[j] <= state.upper[j]
                ):
                    for e in range(state.starts[j], state.starts[j + 1]):
                        row, rise = state.rows[e], signs[j] * state.rises[e]
                        growth += 0.1 * rise * (2 * residuals[row] + rise) * state.scales[row] ** 2
                    if growth < least:
                        best, least = j, growth
            if best >= 0:
                x[best] += signs[best]
                for e in range(state.starts[best], state.starts[best + 1]):
                    residuals[state.rows[e]] += signs[best] * state.rises[e]


@inline_kernel
def _cost(state: AnnealingState, j: int, value: float) -> float:
    """The reduced cost of a variable at this value, above its cost at its cheapest value."""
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
def _row_cost(state: AnnealingState, row: int, level: float) -> float:
    """The reduced cost of a row's slack at this level, plus the penalty on any violation."""
    j = state.slacks[row]
    if j < 0:
        return float(state.penalties[row] * abs(level))
    outside = max(state.lower[j] - level, level - state.upper[j], 0.0)
    return float(_cost(state, j, level) + state.penalties[row] * outside)


@inline_kernel
def _shift(
    state: AnnealingState, j: int, direction: float, steering: Array
) -> tuple[float, float, int]:
    """Move one variable by a unit. Return the cost, and its most expensive row's cost and number.

    The first rows have a weight in `steering`, and cost that times the square of their distance
    from their target.
    """
    cost = _cost(state, j, state.x[j] + direction) - _cost(state, j, state.x[j])
    state.x[j] += direction
    worst, worst_row = -np.inf, -1
    for e in range(state.starts[j], state.starts[j + 1]):
        row, rise = state.rows[e], direction * state.rises[e]
        level = state.levels[row]
        state.levels[row] = level + rise
        if row < len(steering):
            cost += steering[row] * rise * (2 * (level - state.targets[row]) + rise)
            continue
        row_cost = _row_cost(state, row, level + rise)
        cost += row_cost - _row_cost(state, row, level)
        if row_cost > worst:
            worst, worst_row = row_cost, row
    return cost, worst, worst_row


@inline_kernel
def _undo(state: AnnealingState, j: int, direction: float) -> None:
    state.x[j] -= direction
    for e in range(state.starts[j], state.starts[j + 1]):
        state.levels[state.rows[e]] -= direction * state.rises[e]


@inline_kernel
def _best_fit(
    state: AnnealingState, movable: Movable, row: int, wanted: float, sample: int, seed: int
) -> tuple[int, int, float]:
    """Draw variables of a row, and pick the one whose step comes nearest to the wanted rise.

    Return the next seed, the variable, and its direction, which is 0 if none can move.
    """
    best, best_direction, least = 0, 0.0, np.inf
    for _ in range(sample):
        seed, at = next_random(seed, movable.first_in_row[row + 1] - movable.first_in_row[row])
        entry = movable.first_in_row[row] + at
        j, rise = movable.in_row[entry], movable.rises[entry]
        direction, misfit = 1.0 if rise * wanted > 0 else -1.0, abs(abs(rise) - abs(wanted))
        if misfit < least and state.lower[j] <= state.x[j] + direction <= state.upper[j]:
            best, best_direction, least = j, direction, misfit
    return seed, best, best_direction


@kernel
def _trial(
    state: AnnealingState,
    movable: Movable,
    row: int,
    steering: Array,
    threshold: float,
    chain: Array,
    seed: int,
) -> tuple[int, float]:
    """Try a chain from this row, and keep it if it costs at most `threshold`.

    Return the next seed, and the cost that was added. `chain` is workspace for the moves: j for a
    variable that rose, and ~j for one that fell.
    """
    seed, side = next_random(seed, 2)
    wanted, cost, length = 2.0 * side - 1, 0.0, 0
    for _ in range(_LONGEST_CHAIN * _TRIES_A_STEP):
        if (
            length >= 2 * _LONGEST_CHAIN - 1
            or row < 0
            or movable.first_in_row[row] == movable.first_in_row[row + 1]
        ):
            break
        seed, j, direction = _best_fit(state, movable, row, wanted, _SAMPLE if length else 1, seed)
        if direction == 0:
            continue
        other, other_direction, group = j, 0.0, state.groups[j]
        if group >= 0:
            # Another member of the group must move the opposite way, to keep its sum.
            first = movable.first_in_group[group]
            count = movable.first_in_group[group + 1] - first
            seed, at = next_random(seed, count)
            for q in range(at, at + count):
                other = movable.in_group[first + (q if q < count else q - count)]
                opposite = -direction * state.signs[j] * state.signs[other]
                if (
                    other != j
                    and state.lower[other] <= state.x[other] + opposite <= state.upper[other]
                ):
                    other_direction = opposite
                    break
            if other_direction == 0:
                continue
        # A move that undoes the last exchange is of no use.
        back = ~j if direction > 0 else j
        if length and (chain[length - 1] == back or chain[max(length - 2, 0)] == back):
            continue
        added, worst, row = _shift(state, j, direction, steering)
        chain[length] = j if direction > 0 else ~j
        length += 1
        cost += added
        if other_direction != 0:
            added, other_worst, other_row = _shift(state, other, other_direction, steering)
            chain[length] = other if other_direction > 0 else ~other
            length += 1
            cost += added
            if other_worst > worst:
                row = other_row
        if cost <= threshold:
            return seed, cost
        level = state.levels[row]
        wanted = min(max(level, state.free_levels[0, row]), state.free_levels[1, row]) - level
        if wanted == 0:
            break
    for q in range(length):
        _undo(state, max(chain[q], ~chain[q]), 1.0 if chain[q] >= 0 else -1.0)
    return seed, 0.0


@kernel
def improve_bricks(
    state: AnnealingState,
    movable: Movable,
    rows: Array,
    firsts: Array,
    steering: Array,
    tolerance: float,
    trials: int,
    seed: int,
) -> None:
    """Local search on each brick, until none of its soft rows costs more than the tolerance.

    Brick i has ``rows[firsts[i] : firsts[i + 1]]``, and gets so many `trials` for each.
    """
    chain = np.empty(2 * _LONGEST_CHAIN, np.int64)
    for i in range(len(firsts) - 1):
        left, before = trials * (firsts[i + 1] - firsts[i]), -1
        while left > 0 and left != before:
            before = left
            for row in rows[firsts[i] : firsts[i + 1]]:
                if _row_cost(state, row, state.levels[row]) > tolerance:
                    seed = _trial(state, movable, row, steering, tolerance / 4, chain, seed)[0]
                    left -= 1


@kernel
def anneal(
    state: AnnealingState, movable: Movable, rows: Array, temperature: float, trials: int, seed: int
) -> float:
    """Try chains that start from these rows. Return what the kept ones cost."""
    total = 0.0
    chain, no_steering = np.empty(2 * _LONGEST_CHAIN, np.int64), np.empty(0)
    for _ in range(trials):
        seed, at = next_random(seed, len(rows))
        seed, draw = next_random(seed, 1 << 20)
        threshold = -temperature * np.log((draw + 1) / (1 << 20))
        seed, cost = _trial(state, movable, rows[at], no_steering, threshold, chain, seed)
        total += cost
    return total


@kernel
def price_exchanges(
    state: AnnealingState, movable: Movable, links: int, costs: Array, partners: Array
) -> None:
    """For each grouped variable, the cheapest exchange that raises it (0) or lowers it (1).

    Its cost goes into `costs` and the other variable into `partners`, both (2, variables). The
    linking rows count by their duals alone.
    """
    free, steps = np.zeros(links), np.empty((2, len(state.x)))
    for group in range(len(movable.first_in_group) - 1):
        members = movable.in_group[
            movable.first_in_group[group] : movable.first_in_group[group + 1]
        ]
        for j in members:
            for side in range(2):
                direction = state.signs[j] * (1 - 2 * side)
                steps[side, j] = np.inf
                if state.lower[j] <= state.x[j] + direction <= state.upper[j]:
                    steps[side, j] = _shift(state, j, direction, free)[0]
                    _undo(state, j, direction)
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
                    costs[side, j] = steps[side, j] + steps[1 - side, other]
                    partners[side, j] = other


@kernel
def reduced_cost(state: AnnealingState, x: Array) -> float:
    """The cost of x above the LP bound, if all rows held."""
    total = 0.0
    for j in range(len(x)):
        total += _cost(state, j, x[j])
    return total
