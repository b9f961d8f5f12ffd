"""Kernels that move bricks along circuits of their own rows, the shortest of their Graver moves.

A brick's circuits are read off its tableau, so no Graver basis is ever listed, and blocks may
be wide or differ by brick. `earned` is what a unit of each variable earns at the rows' prices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.lp.ipm.intrinsics import pointer
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import MIXER

_ZERO = 1e-9
_NEARLY_WHOLE = 1e-3
_MOST_DENOMINATOR = 24
# The first listing ends after so many circuits in a row that were nothing new.
_PATIENCE = 1_000
# A circuit's entry is whole within this noise of the elimination, and must stay below the other.
_ENTRY_NOISE, _LARGEST_ENTRY = 1e-7, 1e6


class Tableau(NamedTuple):
    """Room for one brick. Entry (row, q) belongs to variable ``columns[q]``."""

    entries: Array
    columns: Array
    # By row, its basic column; and by column, whether it is one.
    basic: Array
    is_basic: Array
    # By the brick's own row, its row here. It is -1 between uses.
    row_of: Array
    # By column, numbers of the caller's.
    first: Array
    second: Array
    third: Array


def tableau_for(bricks: Bricks) -> Tableau:
    t, s = np.diff(bricks.firsts), np.diff(bricks.first_rows)
    columns, rows = int(t.max()), int(s.max())
    indices = np.empty(columns, np.int64), np.empty(rows, np.int64)
    flags = np.empty(columns, np.bool_), np.full(rows, -1)
    return Tableau(np.empty(int((s * t).max())), *indices, *flags, *np.empty((3, columns)))


class Circuits(NamedTuple):
    """Circuit k of brick ``owners[k]`` changes ``variables[starts[k] : starts[k + 1]]``."""

    starts: Array
    variables: Array
    changes: Array
    owners: Array


@kernel
def round_bricks(
    bricks: Bricks,
    chosen: Array,
    relaxed: Array,
    earned: Array,
    negligible: float,
    seed: int,
    work: Tableau,
    x: Array,
    was_loose: Array,
) -> None:
    """Round the chosen bricks into x, steering the linking rows' running error to zero."""
    error, effect = np.zeros(bricks.links), np.zeros(bricks.links)
    floors, rates, shares = work.first, work.second, work.third
    for i in chosen:
        count = 0
        for place in range(bricks.firsts[i], bricks.firsts[i + 1]):
            j = bricks.variables[place]
            value = min(max(relaxed[j], bricks.lower[j]), bricks.upper[j])
            x[j] = np.rint(value)
            if abs(value - x[j]) > _NEARLY_WHOLE:
                other = int(noise(seed * 8191 + place) * (count + 1)) if seed else count
                work.columns[count] = work.columns[other]
                work.columns[other], count = j, count + 1
        was_loose[i] = count > 0
        for q in range(count):
            j = work.columns[q]
            floors[q] = np.floor(relaxed[j])
            shares[q] = relaxed[j] - floors[q]
            rates[q] = _next_unit(bricks, earned, j, floors[q], 1)[0]
        rank = _reduce(bricks, work, count)
        for q in range(count):
            if not work.is_basic[q]:
                _slide(bricks, work, q, rank, count, negligible, error, effect)
        for q in range(count):
            x[work.columns[q]] = floors[q] + np.rint(shares[q])


@kernel
def _slide(
    bricks: Bricks,
    work: Tableau,
    q: int,
    rank: int,
    count: int,
    negligible: float,
    error: Array,
    effect: Array,
) -> None:
    """Move along column q's circuit until a variable is whole, and leave that one non-basic."""
    rates, shares = work.second, work.third
    up, down, up_row, down_row, rate = 1 - shares[q], shares[q], -1, -1, rates[q]
    along, length = _add_effect(bricks, work.columns[q], 1.0, effect, error)
    for row in range(rank):
        entry, other = -work.entries[row * count + q], work.basic[row]
        if abs(entry) > _ZERO:
            ahead = (1 - shares[other] if entry > 0 else shares[other]) / abs(entry)
            behind = 1 / abs(entry) - ahead
            if ahead < up:
                up, up_row = ahead, row
            if behind < down:
                down, down_row = behind, row
            rate += entry * rates[other]
            more = _add_effect(bricks, work.columns[other], entry, effect, error)
            along, length = along + more[0], length + more[1]
    forward = 2 * along + (up - down) * length < 0 if abs(rate) <= negligible else rate < 0
    step, blocker = (up, up_row) if forward else (-down, down_row)
    shares[q] += step
    _take_effect(bricks, work.columns[q], step, effect, error)
    for row in range(rank):
        if abs(work.entries[row * count + q]) > _ZERO:
            shares[work.basic[row]] -= step * work.entries[row * count + q]
            _take_effect(bricks, work.columns[work.basic[row]], step, effect, error)
    if blocker >= 0:
        _pivot(work.entries, rank, count, blocker, q)
        work.basic[blocker] = q


@inline_kernel
def _add_effect(
    bricks: Bricks, j: int, amount: float, effect: Array, error: Array
) -> tuple[float, float]:
    """Add to a move's effect. Return the growth of its products with the error and with itself."""
    along, length = 0.0, 0.0
    for e in range(bricks.starts[j], bricks.starts[j + 1]):
        row, change = bricks.rows[e], amount * bricks.values[e]
        if row < bricks.links:
            along = along + change * error[row]
            length = length + change * (2 * effect[row] + change)
            effect[row] += change
    return along, length


@inline_kernel
def _take_effect(bricks: Bricks, j: int, step: float, effect: Array, error: Array) -> None:
    """Add a step of the `effect` on variable j's linking rows to their `error`, and clear it."""
    for e in range(bricks.starts[j], bricks.starts[j + 1]):
        if bricks.rows[e] < bricks.links:
            error[bricks.rows[e]] += step * effect[bricks.rows[e]]
            effect[bricks.rows[e]] = 0.0


@kernel
def list_circuits(
    bricks: Bricks,
    chosen: Array,
    x: Array,
    earned: Array,
    limits: tuple[float, float],
    copies: int,
    seed: int,
    work: Tableau,
    seen: Array,
    found: Circuits,
) -> int:
    """List circuits of the chosen bricks until `found` is full. Return their number.

    `limits` are the reduced cost that counts as zero, and the most that a step may cost. Of free
    circuits with one effect on the linking rows only some `copies` are kept; `seen` counts those.
    """
    (negligible, dearest), keys, listed, idle = limits, work.first, 0, 0
    for i in chosen:
        if idle > _PATIENCE << 3 * seed:
            break
        count = 0
        for place in range(bricks.firsts[i], bricks.firsts[i + 1]):
            j = bricks.variables[place]
            up = _next_unit(bricks, earned, j, x[j], 1)[0]
            down = _next_unit(bricks, earned, j, x[j], -1)[0]
            if min(up, down) > dearest:
                continue
            # A basic variable should move both ways for nothing, or else one way cheaply.
            key = max(min(up, down), negligible) * (1 + 0.01 * noise(seed * 8191 + place))
            key -= negligible * (max(up, down) <= negligible)
            q = count
            while q and keys[q - 1] > key:
                work.columns[q], keys[q], q = work.columns[q - 1], keys[q - 1], q - 1
            work.columns[q], keys[q], count = j, key, count + 1
        rank = _reduce(bricks, work, count)
        for q in range(count):
            if work.is_basic[q]:
                continue
            if listed == len(found.owners) or found.starts[listed] + rank + 1 > len(
                found.variables
            ):
                return listed
            if not _write_circuit(work, q, rank, count, found, listed):
                continue
            found.owners[listed], effect = i, _effect_hash(bricks, found, listed)
            forth = step_cost(bricks, earned, x, found, listed, 1)
            back = step_cost(bricks, earned, x, found, listed, -1)
            place, is_free = abs(effect) % len(seen), keys[q] < 1.02 * negligible
            if effect != 0 and (not is_free or seen[place] < 2 * copies):
                listed, idle = listed + 1, 0
                seen[place] += is_free * ((forth <= dearest) + (back <= dearest))
            else:
                idle += 1
    return listed


@inline_kernel
def _write_circuit(work: Tableau, q: int, rank: int, count: int, found: Circuits, k: int) -> bool:
    """Write column q's circuit as the k-th. Return whether a small multiple of it is whole."""
    for times in range(1, _MOST_DENOMINATOR + 1):
        end, is_whole = found.starts[k] + 1, True
        found.variables[end - 1], found.changes[end - 1] = work.columns[q], times
        for row in range(rank):
            change = -times * work.entries[row * count + q]
            if abs(change) > _ZERO * times:
                is_whole &= (
                    abs(change - np.rint(change)) < _ENTRY_NOISE
                    and 0.5 < abs(change) < _LARGEST_ENTRY
                )
                found.variables[end] = work.columns[work.basic[row]]
                found.changes[end] = np.rint(change)
                end += 1
        if is_whole:
            found.starts[k + 1] = end
            return True
    return False


@kernel
def step_cost(bricks: Bricks, earned: Array, x: Array, found: Circuits, k: int, way: int) -> float:
    """The reduced cost of a step forth (1) or back (-1) along a circuit; inf if it does not fit."""
    cost = 0.0
    for at in range(found.starts[k], found.starts[k + 1]):
        j, change = found.variables[at], way * found.changes[at]
        sign, value, left = 1 if change > 0 else -1, float(x[j]), float(abs(change))
        while left > 0:
            rate, room = _next_unit(bricks, earned, j, value, sign)
            if room == 0:
                return np.inf
            cost, value, left = cost + rate * min(room, left), value + sign * room, left - room
    return cost


@inline_kernel
def _effect_hash(bricks: Bricks, found: Circuits, k: int) -> int:
    """Of a circuit's effect on the linking rows. It is linear, so 0 stands for none."""
    effect = 0
    for at in range(found.starts[k], found.starts[k + 1]):
        j = found.variables[at]
        for e in range(bricks.starts[j], bricks.starts[j + 1]):
            if bricks.rows[e] < bricks.links:
                effect += int(found.changes[at] * bricks.values[e]) * row_hash(bricks.rows[e])
    return effect


@inline_kernel
def row_hash(row: int) -> int:
    mixed = (row + 1) * MIXER
    return int((mixed ^ mixed >> 32) * MIXER >> 16)


@kernel
def _reduce(bricks: Bricks, work: Tableau, count: int) -> int:
    """Gauss-Jordan on the first columns, the earlier ones becoming basic. Return the rank."""
    entries, rows, rank = work.entries, 0, 0
    for q in range(count):
        for e in range(bricks.starts[work.columns[q]], bricks.starts[work.columns[q] + 1]):
            own = bricks.place_of_row[bricks.rows[e]]
            if own >= 0:
                if work.row_of[own] < 0:
                    work.row_of[own], work.basic[rows] = rows, own
                    for k in range(rows * count, (rows + 1) * count):
                        entries[np.uint64(k)] = 0.0
                    rows += 1
                entries[work.row_of[own] * count + q] = bricks.values[e]
    for row in range(rows):
        work.row_of[work.basic[row]] = -1
    for q in range(count):
        best, size = -1, _ZERO
        for row in range(rank, rows):
            if abs(entries[row * count + q]) > size:
                best, size = row, abs(entries[row * count + q])
        work.is_basic[q] = best >= 0
        if best >= 0:
            upper, lower = pointer(entries, rank * count), pointer(entries, best * count)
            for k in range(q, count if best != rank else 0):
                upper[k], lower[k] = lower[k], upper[k]
            _pivot(entries, rows, count, rank, q)
            work.basic[rank] = q
            rank += 1
    return rank


@inline_kernel
def _pivot(entries: Array, rows: int, count: int, row: int, column: int) -> None:
    """Only the columns from the pivot's on are kept up."""
    own = pointer(entries, row * count)
    scale = 1 / own[column]
    for k in range(column, count if scale != 1 else 0):
        own[k] *= scale
    for other in range(rows):
        changed = pointer(entries, other * count)
        times = changed[column]
        if other != row and times != 0:
            for k in range(column, count):
                changed[k] -= times * own[k]


@inline_kernel
def _next_unit(
    bricks: Bricks, earned: Array, j: int, value: float, way: int
) -> tuple[float, float]:
    """The reduced cost of moving one unit up (1) or down (-1), and how many units cost that."""
    room = bricks.upper[j] - value if way > 0 else value - bricks.lower[j]
    if room <= 0:
        return np.inf, 0.0
    piece = 0
    for k in range(bricks.breaks.shape[1]):
        ahead = way * (bricks.breaks[j, k] - value)
        if ahead > 0:
            room = min(room, ahead)
        piece += bricks.breaks[j, k] < value + way / 2
    return way * (bricks.slopes[j, piece] - earned[j]), room


@inline_kernel
def noise(seed: int) -> float:
    """A number in [0, 1) that depends on the seed alone."""
    mixed = (seed * 2654435761) & 0xFFFFFFFF
    mixed = ((mixed ^ (mixed >> 15)) * 739982445) & 0xFFFFFFFF
    mixed = ((mixed ^ (mixed >> 13)) * 695872825) & 0xFFFFFFFF
    return mixed / 2.0**32
