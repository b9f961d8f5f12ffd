"""Kernels that move bricks along circuits of A2, the shortest of its Graver moves.

A brick's circuits are read off its tableau, so no Graver basis is ever listed, and blocks may
be wide or differ by brick.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.compiled import kernel

_ZERO = 1e-9
_NEARLY_WHOLE = 1e-3
_ATTEMPTS = 12
_MOST_DENOMINATOR = 24


class Bricks(NamedTuple):
    """Blocks by column, as `Constraints` lists them, with the bricks' data and prices."""

    link_starts: Array
    link_rows: Array
    link_values: Array
    brick_starts: Array
    brick_rows: Array
    brick_values: Array
    sides: Array
    lower: Array
    upper: Array
    breaks: Array
    slopes: Array
    earned: Array


class Shortlist(NamedTuple):
    """For each variable or linking row and each direction, the best moves that change it."""

    scores: Array
    costs: Array
    owners: Array
    rooms: Array
    moves: Array
    worst: Array


@kernel
def round_bricks(
    bricks: Bricks,
    first: int,
    last: int,
    relaxed: Array,
    negligible: float,
    error: Array,
    x: Array,
    broken: Array,
) -> None:
    """Round each brick into x, steering the running `error` of the linking rows to zero."""
    s, t = bricks.sides.shape[1], x.shape[1]
    tableau, point, effect = np.empty((s, t + 1)), np.empty(t), np.zeros(len(error))
    loose, basic, row_error = np.empty(t, np.int64), np.empty(s, np.int64), np.empty(s)
    floors, rates, is_basic = np.empty(t), np.empty(t), np.empty(t, np.bool_)
    for i in range(first, last):
        for attempt in range(_ATTEMPTS):
            count = 0
            for j in range(t):
                value = min(max(relaxed[i, j], bricks.lower[i, j]), bricks.upper[i, j])
                point[j] = np.rint(value)
                if abs(value - point[j]) > _NEARLY_WHOLE:
                    point[j], loose[count] = value, j
                    count += 1
                _add_effect(bricks, i, j, point[j] - relaxed[i, j], error)
            if attempt:
                _shuffle(loose, count, i * _ATTEMPTS + attempt)
            if count:
                for q in range(count):
                    j = loose[q]
                    floors[q] = np.floor(point[j])
                    rates[q] = _next_unit(bricks, i, j, floors[q], 1)[0]
                rank = _reduce(bricks, i, loose, count, tableau, basic, is_basic)
                for q in range(count):
                    if not is_basic[q]:
                        work = (tableau, loose, basic, floors, rates, point, effect)
                        _slide(bricks, i, q, rank, count, work, negligible, error)
            for j in range(t):
                x[i, j] = min(max(np.rint(point[j]), bricks.lower[i, j]), bricks.upper[i, j])
            broken[i] = not _rows_hold(bricks, i, x, row_error)
            again = broken[i] and count > 0 and attempt < _ATTEMPTS - 1
            for j in range(t):
                _add_effect(bricks, i, j, (relaxed[i, j] if again else x[i, j]) - point[j], error)
            if not again:
                break


@kernel
def list_moves(
    bricks: Bricks, first: int, last: int, x: Array, negligible: float, seed: int, best: Shortlist
) -> None:
    """Offer the circuits of each brick's cheapest basis to the shortlist."""
    s, t = bricks.sides.shape[1], x.shape[1]
    r = len(best.worst) // 2 - t
    tableau, basic, is_basic = np.empty((s, t + 1)), np.empty(s, np.int64), np.empty(t, np.bool_)
    order, keys = np.empty(t, np.int64), np.empty(t)
    rates, rooms = np.empty((t, 2)), np.empty((t, 2))
    support, entries = np.empty(s + 1, np.int64), np.empty(s + 1)
    effect, move = np.zeros(r), np.zeros(t, np.int32)
    for i in range(first, last):
        count = 0
        for j in range(t):
            if bricks.lower[i, j] < bricks.upper[i, j]:
                for way in range(2):
                    rates[j, way], rooms[j, way] = _next_unit(bricks, i, j, x[i, j], 1 - 2 * way)
                # A basic variable should move both ways for nothing, or else one way cheaply.
                cheap, dear = min(rates[j, 0], rates[j, 1]), max(rates[j, 0], rates[j, 1])
                key = max(cheap, negligible) * (1 + 0.01 * _random(seed + i * t + j))
                key -= negligible * (dear <= negligible)
                place = count
                while place and keys[place - 1] > key:
                    order[place], keys[place] = order[place - 1], keys[place - 1]
                    place -= 1
                order[place], keys[place] = j, key
                count += 1
        rank = _reduce(bricks, i, order, count, tableau, basic, is_basic)
        for q in range(count):
            if is_basic[q]:
                continue
            support[0], entries[0], size = order[q], 1.0, 1
            for row in range(rank):
                if abs(tableau[row, q]) > _ZERO:
                    support[size], entries[size] = order[basic[row]], -tableau[row, q]
                    size += 1
            if not _make_whole(entries, size):
                continue
            for sign in (1, -1):
                cost, room = 0.0, np.inf
                for k in range(size):
                    way = int(sign * entries[k] < 0)
                    cost += abs(entries[k]) * rates[support[k], way]
                    room = min(room, rooms[support[k], way] / abs(entries[k]))
                if room < 1:
                    continue
                # Among equal costs, short and roomy moves make the easiest integer program.
                tie = (size + 1 / room + 2 * _random(seed + i * t + q)) / (s + 4)
                score = (cost if abs(cost) > negligible else 0.0) + negligible * tie
                for k in range(size):
                    move[support[k]] = sign * entries[k]
                    _add_effect(bricks, i, support[k], sign * entries[k], effect)
                for k in range(size):
                    j = support[k]
                    key = 2 * j + int(move[j] < 0)
                    if score < best.worst[key]:
                        _enter(best, key, score, cost, i, room, move)
                    for e in range(bricks.link_starts[j], bricks.link_starts[j + 1]):
                        row = bricks.link_rows[e]
                        key = 2 * (t + row) + int(effect[row] < 0)
                        if effect[row] != 0 and score < best.worst[key]:
                            _enter(best, key, score, cost, i, room, move)
                        effect[row] = 0.0
                for k in range(size):
                    move[support[k]] = 0


@kernel
def _enter(
    best: Shortlist, key: int, score: float, cost: float, owner: int, room: float, move: Array
) -> None:
    place = 0
    for other in range(best.scores.shape[1]):
        if best.scores[key, other] == best.worst[key]:
            place = other
    best.scores[key, place], best.costs[key, place] = score, cost
    best.owners[key, place], best.rooms[key, place] = owner, np.floor(room)
    for j in range(len(move)):
        best.moves[key, place, j] = move[j]
    best.worst[key] = score
    for other in range(best.scores.shape[1]):
        best.worst[key] = max(best.worst[key], best.scores[key, other])


@kernel
def _slide(
    bricks: Bricks,
    i: int,
    q: int,
    rank: int,
    count: int,
    work: tuple[Array, Array, Array, Array, Array, Array, Array],
    negligible: float,
    error: Array,
) -> None:
    """Move along column q's circuit until a variable is whole, and leave that one non-basic."""
    tableau, loose, basic, floors, rates, point, effect = work
    down = point[loose[q]] - floors[q]
    up, up_row, down_row, rate = 1 - down, -1, -1, rates[q]
    _add_effect(bricks, i, loose[q], 1.0, effect)
    for row in range(rank):
        entry, other = -tableau[row, q], basic[row]
        if abs(entry) > _ZERO:
            share = point[loose[other]] - floors[other]
            ahead = (1 - share if entry > 0 else share) / abs(entry)
            behind = 1 / abs(entry) - ahead
            if ahead < up:
                up, up_row = ahead, row
            if behind < down:
                down, down_row = behind, row
            rate += entry * rates[other]
            _add_effect(bricks, i, loose[other], entry, effect)
    along, length = 0.0, 0.0
    for a in range(len(error)):
        along += error[a] * effect[a]
        length += effect[a] * effect[a]
    forward = 2 * along + (up - down) * length < 0 if abs(rate) <= negligible else rate < 0
    step, blocker = (up, up_row) if forward else (-down, down_row)
    for a in range(len(error)):
        error[a] += step * effect[a]
        effect[a] = 0.0
    point[loose[q]] += step
    for row in range(rank):
        point[loose[basic[row]]] -= step * tableau[row, q]
    if blocker >= 0:
        _pivot(tableau, rank, blocker, q, q, count)
        basic[blocker] = q


@kernel
def _reduce(
    bricks: Bricks,
    i: int,
    columns: Array,
    count: int,
    tableau: Array,
    basic: Array,
    is_basic: Array,
) -> int:
    """Gauss-Jordan on the given columns of A2, earlier ones becoming basic. Return the rank."""
    s, block, rank = len(tableau), i % len(bricks.brick_values), 0
    for row in range(s):
        for q in range(count):
            tableau[row, q] = 0.0
    for q in range(count):
        for e in range(bricks.brick_starts[columns[q]], bricks.brick_starts[columns[q] + 1]):
            tableau[bricks.brick_rows[e], q] = bricks.brick_values[block, e]
    for q in range(count):
        best, size = -1, _ZERO
        for row in range(rank, s):
            if abs(tableau[row, q]) > size:
                best, size = row, abs(tableau[row, q])
        is_basic[q] = best >= 0
        if best >= 0:
            for k in range(q, count):
                tableau[rank, k], tableau[best, k] = tableau[best, k], tableau[rank, k]
            _pivot(tableau, s, rank, q, q, count)
            basic[rank] = q
            rank += 1
    return rank


@kernel
def _pivot(tableau: Array, rows: int, row: int, column: int, start: int, stop: int) -> None:
    scale = 1 / tableau[row, column]
    for k in range(start, stop):
        tableau[row, k] *= scale
    for other in range(rows):
        times = tableau[other, column]
        if other != row and times != 0:
            for k in range(start, stop):
                tableau[other, k] -= times * tableau[row, k]


@kernel
def _make_whole(entries: Array, size: int) -> bool:
    for times in range(1, _MOST_DENOMINATOR + 1):
        is_whole = True
        for k in range(size):
            scaled = times * entries[k]
            is_whole = is_whole and abs(scaled - np.rint(scaled)) < 1e-7 and 0.5 < abs(scaled) < 1e6
        if is_whole:
            for k in range(size):
                entries[k] = np.rint(times * entries[k])
            return True
    return False


@kernel
def _next_unit(bricks: Bricks, i: int, j: int, value: float, way: int) -> tuple[float, float]:
    """The reduced cost of moving one unit up (1) or down (-1), and how many units cost that."""
    room = bricks.upper[i, j] - value if way > 0 else value - bricks.lower[i, j]
    if room <= 0:
        return np.inf, 0.0
    piece = 0
    for k in range(bricks.breaks.shape[2]):
        ahead = way * (bricks.breaks[i, j, k] - value)
        if ahead > 0:
            room = min(room, ahead)
        piece += bricks.breaks[i, j, k] < value + way / 2
    return way * (bricks.slopes[i, j, piece] - bricks.earned[i, j]), room


@kernel
def _add_effect(bricks: Bricks, i: int, j: int, amount: float, rows: Array) -> None:
    block = i if len(bricks.link_values) > 1 else 0
    for e in range(bricks.link_starts[j], bricks.link_starts[j + 1]):
        rows[bricks.link_rows[e]] += amount * bricks.link_values[block, e]


@kernel
def _rows_hold(bricks: Bricks, i: int, x: Array, error: Array) -> bool:
    block = i % len(bricks.brick_values)
    for row in range(len(error)):
        error[row] = bricks.sides[i, row]
    for j in range(x.shape[1]):
        for e in range(bricks.brick_starts[j], bricks.brick_starts[j + 1]):
            error[bricks.brick_rows[e]] -= bricks.brick_values[block, e] * x[i, j]
    wrong = 0
    for row in range(len(error)):
        wrong += error[row] != 0
    return wrong == 0


@kernel
def _shuffle(values: Array, count: int, seed: int) -> None:
    for k in range(count - 1, 0, -1):
        other = int(_random(seed * 8191 + k) * (k + 1))
        values[k], values[other] = values[other], values[k]


@kernel
def _random(seed: int) -> float:
    """A number in [0, 1) that depends on the seed alone."""
    mixed = (seed * 2654435761) & 0xFFFFFFFF
    mixed = ((mixed ^ (mixed >> 15)) * 739982445) & 0xFFFFFFFF
    mixed = ((mixed ^ (mixed >> 13)) * 695872825) & 0xFFFFFFFF
    return mixed / 2.0**32
