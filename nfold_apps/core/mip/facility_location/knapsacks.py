"""The kernels of `ascent.py`: each site's continuous knapsacks, and the choice of sites."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import kernel

CLOSED, OPEN, FREE = 0, 1, 2
# The capacity still needed is cut into so many parts, and each site's is rounded up to them.
PARTS = 256
# Above the relative error of a few operations.
_ROUNDING = 1e-12


class Items(NamedTuple):
    """Site i's knapsacks start at ``first_sacks[i]``, and knapsack k's items at its first."""

    first_sacks: Array
    first_items: Array
    # What each knapsack must hold exactly; inf where any amount will do.
    room: Array
    # By item: the cost of a unit of room, and the most room that it can take.
    costs: Array
    widths: Array
    # The items' entries in the priced rows, by columns.
    starts: Array
    rows: Array
    values: Array


class Taken(NamedTuple):
    """The items that each site would take, from ``firsts[site]``; and room to choose them in."""

    items: Array
    amounts: Array
    firsts: Array
    reduced: Array
    keys: Array
    candidates: Array


@kernel
def claim(
    order: Array, starts: Array, columns: Array, values: Array, row: Array, weights: Array
) -> None:
    """Give each row of `order` its columns, in `row` and `weights`, if none is taken yet."""
    for own in order:
        is_free = True
        for e in range(starts[own], starts[own + 1]):
            is_free &= row[columns[e]] < 0
        for e in range(starts[own], starts[own + 1] if is_free else 0):
            row[columns[e]], weights[columns[e]] = own, values[e]


@kernel
def fill(items: Items, prices: Array, may_open: Array, taken: Taken, worth: Array) -> float:
    """Put each site's least reduced cost in `worth`. Return the size of all its terms."""
    costs, widths, starts, rows, values = (
        items.costs,
        items.widths,
        items.starts,
        items.rows,
        items.values,
    )
    reduced, keys, candidates = taken.reduced, taken.keys, taken.candidates
    gross, count = 0.0, 0
    for site in range(len(worth)):
        total = 0.0
        for sack in range(
            items.first_sacks[site], items.first_sacks[site + 1] if may_open[site] else 0
        ):
            first, end, room = (
                items.first_items[sack],
                items.first_items[sack + 1],
                items.room[sack],
            )
            listed = 0
            for k in range(first, end):
                j = np.uint64(k)
                rate = costs[j]
                for e in range(starts[j], starts[j + np.uint64(1)]):
                    rate -= prices[rows[e]] * values[e]
                reduced[np.uint64(k - first)] = keys[np.uint64(listed)] = rate
                candidates[np.uint64(listed)] = k
                listed += rate <= 0
            held = 0.0
            for q in range(listed):
                held += widths[np.uint64(candidates[q])]
            if held < room < np.inf:
                for k in range(first, end):
                    if reduced[k - first] > 0:
                        keys[listed], candidates[listed], listed = reduced[k - first], k, listed + 1
            price = 0.0
            if room < np.inf:
                listed = _cheapest(keys, candidates, listed, widths, room)
                price = keys[listed - 1]
                total, gross = total + price * room, gross + abs(price * room)
            # The value is that of the knapsack's price, so it is a bound even where that is off.
            for q in range(listed):
                j = np.uint64(candidates[q])
                total += (keys[q] - price) * widths[j]
                amount = max(min(widths[j], room), 0.0)
                gross += (abs(keys[q]) + abs(price) + abs(costs[j])) * (
                    widths[j] if keys[q] < price else amount
                )
                taken.items[count], taken.amounts[count] = candidates[q], amount
                room, count = room - amount, count + 1
        worth[site], taken.firsts[site + 1] = total, count
    return gross


@kernel
def _cheapest(keys: Array, items: Array, count: int, widths: Array, room: float) -> int:
    """Put the cheapest items that fill the room first, and end with their dearest. Count them."""
    low, high = 0, count - 1
    while low < high:
        pivot, left, right = keys[(low + high) // 2], low, high
        while left <= right:
            while keys[left] < pivot:
                left += 1
            while keys[right] > pivot:
                right -= 1
            if left <= right:
                keys[left], keys[right] = keys[right], keys[left]
                items[left], items[right] = items[right], items[left]
                left, right = left + 1, right - 1
        held = 0.0
        for q in range(low, right + 1):
            held += widths[items[q]]
        if held >= room and right >= low:
            high = right
        elif left - right == 2 and (held + widths[items[right + 1]] >= room or left > high):
            return right + 2
        else:
            low, room = left, room - held - (widths[items[right + 1]] if left - right == 2 else 0.0)
    return low + 1


@kernel
def use(items: Items, taken: Taken, is_open: Array, residual: Array) -> None:
    """Subtract what the open sites' items use of each priced row."""
    for site in range(len(is_open)):
        for q in range(taken.firsts[site], taken.firsts[site + 1] if is_open[site] else 0):
            j = taken.items[q]
            for e in range(items.starts[j], items.starts[j + 1]):
                residual[items.rows[e]] -= taken.amounts[q] * items.values[e]


@kernel
def best_sites(
    worth: Array,
    states: Array,
    capacities: Array,
    needed: float,
    most_open: int,
    table: Array,
    is_open: Array,
) -> float:
    """The larger of two bounds: for enough capacity, and for few enough sites. inf if none fit."""
    left, room = needed, most_open
    for site in range(len(states)):
        is_open[site] = states[site] == OPEN
        left, room = left - is_open[site] * capacities[site], room - is_open[site]
    # The largest sites show whether any set is allowed, and the best ones give the second bound.
    if room < 0 or _best_few(capacities, 1.0, states, room, is_open) < left:
        return np.inf
    by_count = -_best_few(worth, -1.0, states, room, is_open)
    by_capacity = _covering(worth, states, capacities, left, table, is_open)
    if by_count > by_capacity + _ROUNDING * abs(by_count):
        _best_few(worth, -1.0, states, room, is_open)
    total = max(by_count, by_capacity)
    for site in range(len(states)):
        total += worth[site] if states[site] == OPEN else 0.0
    return total


@kernel
def _best_few(values: Array, sign: float, states: Array, count: int, is_open: Array) -> float:
    """Open up to `count` free sites, of the largest positive values times `sign`. Sum those."""
    total, positive = 0.0, 0
    for site in range(len(states)):
        is_open[site] = states[site] == OPEN or (states[site] == FREE and sign * values[site] > 0)
        if is_open[site] and states[site] == FREE:
            total, positive = total + sign * values[site], positive + 1
    if positive <= count:
        return total
    total = 0.0
    for site in range(len(states)):
        is_open[site] = states[site] == OPEN
    for _ in range(count):
        best, most = 0, 0.0
        for site in range(len(states)):
            if states[site] == FREE and not is_open[site] and sign * values[site] > most:
                best, most = site, sign * values[site]
        is_open[best], total = True, total + most
    return total


@kernel
def _covering(
    worth: Array, states: Array, capacities: Array, needed: float, table: Array, is_open: Array
) -> float:
    """Open the free sites of least worth whose capacities reach `needed`: a 0-1 knapsack."""
    total = 0.0
    for site in range(len(states)):
        is_open[site] = states[site] == OPEN or (states[site] == FREE and worth[site] <= 0)
        if is_open[site] and states[site] == FREE:
            total, needed = total + worth[site], needed - capacities[site]
    if needed <= 0:
        return total
    for parts in range(PARTS + 1):
        table[0, parts] = np.inf if parts else 0.0
    for site in range(len(states)):
        own = _parts(capacities[site], needed)
        cost = (
            worth[site]
            if states[site] == FREE and not is_open[site] and capacities[site]
            else np.inf
        )
        for parts in range(PARTS + 1):
            table[site + 1, parts] = min(
                table[site, parts], table[site, max(parts - own, 0)] + cost
            )
    parts = PARTS
    for site in range(len(states) - 1, -1, -1):
        if table[site + 1, parts] < table[site, parts]:
            is_open[site] = True
            parts = max(parts - _parts(capacities[site], needed), 0)
    return float(total + table[len(states), PARTS])


@kernel
def _parts(capacity: float, needed: float) -> int:
    return int(min(np.ceil(capacity / needed * PARTS * (1 + _ROUNDING)), PARTS))
