"""The Lagrangian subproblems of facility location: continuous knapsacks, and the choice of sites.

These are the kernels of `lagrangian_dual.py`. A continuous knapsack is solved without sorting, by
partitioning around its critical item (Balas and Zemel, "An algorithm for large zero-one knapsack
problems", 1980). The choice of sites is a 0-1 covering knapsack. Its weights are rounded up, so
that dynamic programming is quick and still gives a lower bound.

A site's *value* is the least Lagrangian cost of its variables if it opens. Indices are cast to
unsigned integers in hot loops, which spares numba's check for negative ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import kernel

# The states of a site. CLOSED and OPEN equal False and True, so a mask converts to states.
CLOSED = 0
OPEN = 1
FREE = 2
# The capacity still needed is cut into so many parts, and each site's is rounded up to them.
# More parts give a tighter bound and a slower dynamic program.
CAPACITY_PARTS = 256
# Above the relative rounding error of a few operations.
_ROUNDING_TOLERANCE = 1e-12


class KnapsackItems(NamedTuple):
    """The knapsacks, sorted by site, and their items, sorted by knapsack.

    Items are scaled so that each unit of one takes a unit of its knapsack.
    """

    # (sites + 1,): where each site's knapsacks start.
    first_knapsacks: Array
    # (knapsacks + 1,): where each knapsack's items start.
    first_items: Array
    # (knapsacks,): what each must hold exactly; inf where any amount will do.
    sizes: Array
    # (items,): the cost of a unit, and the most units.
    costs: Array
    widths: Array
    # The items' entries in the dualised rows, as compressed columns.
    starts: Array
    rows: Array
    values: Array


class KnapsackWorkspace(NamedTuple):
    """The solution of all knapsacks, and scratch arrays for solving one."""

    # Site i takes ``items[firsts[i] : firsts[i + 1]]``, in the matching `amounts`.
    items: Array
    amounts: Array
    firsts: Array
    # As long as the longest knapsack: the reduced cost of each of its items.
    reduced_costs: Array
    # The same length: the items that may be taken, and their reduced costs as keys for selection.
    keys: Array
    candidates: Array


@kernel
def assign_disjoint_rows(
    order: Array, starts: Array, columns: Array, values: Array, row_of: Array, weights: Array
) -> None:
    """Greedily choose compressed rows that share no column, trying them in this order.

    Each column of a chosen row gets that row in `row_of`, which starts at -1, and its entry in
    `weights`.
    """
    for row in order:
        is_disjoint = True
        for e in range(starts[row], starts[row + 1]):
            is_disjoint &= row_of[columns[e]] < 0
        if is_disjoint:
            for e in range(starts[row], starts[row + 1]):
                row_of[columns[e]] = row
                weights[columns[e]] = values[e]


@kernel
def solve_knapsacks(
    items: KnapsackItems, duals: Array, may_open: Array, work: KnapsackWorkspace, site_values: Array
) -> float:
    """Put each site's value in `site_values`, and the items that it takes in `work`.

    Return the sum of the magnitudes of all terms, from which the caller bounds the rounding error.
    """
    costs, widths = items.costs, items.widths
    starts, rows, values = items.starts, items.rows, items.values
    reduced_costs, keys, candidates = work.reduced_costs, work.keys, work.candidates
    magnitude = 0.0
    taken = 0
    for site in range(len(site_values)):
        total = 0.0
        last_knapsack = items.first_knapsacks[site + 1] if may_open[site] else 0
        for knapsack in range(items.first_knapsacks[site], last_knapsack):
            first, stop = items.first_items[knapsack], items.first_items[knapsack + 1]
            size = items.sizes[knapsack]

            # List the items whose reduced cost is not positive. To avoid a branch, each item is
            # written to the list, and overwritten unless the count advances.
            listed = 0
            for k in range(first, stop):
                j = np.uint64(k)
                reduced_cost = costs[j]
                for e in range(starts[j], starts[j + np.uint64(1)]):
                    reduced_cost -= duals[rows[e]] * values[e]
                reduced_costs[np.uint64(k - first)] = keys[np.uint64(listed)] = reduced_cost
                candidates[np.uint64(listed)] = k
                listed += reduced_cost <= 0

            # If those cannot fill the knapsack, the others are candidates too.
            listed_width = 0.0
            for q in range(listed):
                listed_width += widths[np.uint64(candidates[q])]
            if listed_width < size < np.inf:
                for k in range(first, stop):
                    if reduced_costs[k - first] > 0:
                        keys[listed] = reduced_costs[k - first]
                        candidates[listed] = k
                        listed += 1

            # The knapsack's dual is the reduced cost of its critical item.
            critical_cost = 0.0
            if size < np.inf:
                listed = _select_cheapest(keys, candidates, listed, widths, size)
                critical_cost = keys[listed - 1]
                total += critical_cost * size
                magnitude += abs(critical_cost * size)

            # The dual objective is summed, which is a bound even if rounding chose the wrong item.
            for q in range(listed):
                j = np.uint64(candidates[q])
                total += (keys[q] - critical_cost) * widths[j]
                amount = max(min(widths[j], size), 0.0)
                magnitude += (abs(keys[q]) + abs(critical_cost) + abs(costs[j])) * (
                    widths[j] if keys[q] < critical_cost else amount
                )
                work.items[taken] = candidates[q]
                work.amounts[taken] = amount
                size -= amount
                taken += 1
        site_values[site] = total
        work.firsts[site + 1] = taken
    return magnitude


@kernel
def _select_cheapest(keys: Array, items: Array, count: int, widths: Array, size: float) -> int:
    """Weighted quickselect on the first `count` keys and items, in place.

    Move the cheapest items that fill `size` to the front, with the critical one last among them,
    and return their number.
    """
    low, high = 0, count - 1
    while low < high:
        pivot = keys[(low + high) // 2]
        left, right = low, high
        while left <= right:
            while keys[left] < pivot:
                left += 1
            while keys[right] > pivot:
                right -= 1
            if left <= right:
                keys[left], keys[right] = keys[right], keys[left]
                items[left], items[right] = items[right], items[left]
                left += 1
                right -= 1
        cheap_width = 0.0
        for q in range(low, right + 1):
            cheap_width += widths[items[q]]
        # One item, equal to the pivot, may lie between the cheap and the expensive part.
        has_middle = left - right == 2
        if cheap_width >= size and right >= low:
            high = right
        elif has_middle and (cheap_width + widths[items[right + 1]] >= size or left > high):
            return right + 2
        else:
            low = left
            size = size - cheap_width - (widths[items[right + 1]] if has_middle else 0.0)
    return low + 1


@kernel
def subtract_activity(
    items: KnapsackItems, work: KnapsackWorkspace, is_open: Array, residual: Array
) -> None:
    """Subtract from each dualised row's `residual` what the open sites' items contribute to it."""
    for site in range(len(is_open)):
        for q in range(work.firsts[site], work.firsts[site + 1] if is_open[site] else 0):
            j = work.items[q]
            for e in range(items.starts[j], items.starts[j + 1]):
                residual[items.rows[e]] -= work.amounts[q] * items.values[e]


@kernel
def choose_sites(
    site_values: Array,
    states: Array,
    capacities: Array,
    required_capacity: float,
    max_open: int,
    table: Array,
    is_open: Array,
) -> float:
    """A lower bound on the total value of any allowed set of sites; inf if there is none.

    It is the larger of two relaxations: one keeps only the required capacity, and the other only
    the limit on the number of sites. `is_open` gets the solution of that one. `table` is scratch
    space of at least (sites + 1, CAPACITY_PARTS + 1). The other arrays have an entry for each site.
    """
    shortfall = required_capacity
    may_still_open = max_open
    for site in range(len(states)):
        is_open[site] = states[site] == OPEN
        shortfall -= is_open[site] * capacities[site]
        may_still_open -= is_open[site]
    # The largest sites show whether any set is allowed.
    if (
        may_still_open < 0
        or _open_top(capacities, 1.0, states, may_still_open, is_open) < shortfall
    ):
        return np.inf
    by_count = -_open_top(site_values, -1.0, states, may_still_open, is_open)
    by_capacity = _open_cheapest_cover(site_values, states, capacities, shortfall, table, is_open)
    margin = _ROUNDING_TOLERANCE * abs(by_count)
    # On a tie, as where no site has a fixed cost, the cover is kept only if it is small enough.
    if by_count > by_capacity + (margin if is_open.sum() <= max_open else -margin):
        _open_top(site_values, -1.0, states, may_still_open, is_open)
    total = max(by_count, by_capacity)
    for site in range(len(states)):
        total += site_values[site] if states[site] == OPEN else 0.0
    return total


@kernel
def _open_top(values: Array, sign: float, states: Array, count: int, is_open: Array) -> float:
    """Open up to `count` free sites with the largest positive scores, and return the scores' sum.

    A site's score is its value times `sign`.
    """
    total = 0.0
    positive = 0
    for site in range(len(states)):
        is_open[site] = states[site] == OPEN or (states[site] == FREE and sign * values[site] > 0)
        if is_open[site] and states[site] == FREE:
            total += sign * values[site]
            positive += 1
    if positive <= count:
        return total
    total = 0.0
    for site in range(len(states)):
        is_open[site] = states[site] == OPEN
    for _ in range(count):
        top_site, top_score = 0, 0.0
        for site in range(len(states)):
            if states[site] == FREE and not is_open[site] and sign * values[site] > top_score:
                top_site, top_score = site, sign * values[site]
        is_open[top_site] = True
        total += top_score
    return total


@kernel
def _open_cheapest_cover(
    site_values: Array,
    states: Array,
    capacities: Array,
    shortfall: float,
    table: Array,
    is_open: Array,
) -> float:
    """Open the free sites of least total value whose rounded capacities cover `shortfall`."""
    total = 0.0
    for site in range(len(states)):
        is_open[site] = states[site] == OPEN or (states[site] == FREE and site_values[site] <= 0)
        if is_open[site] and states[site] == FREE:
            total += site_values[site]
            shortfall -= capacities[site]
    if shortfall <= 0:
        return total
    # table[i, p] is the least value with which the first i sites cover p parts.
    for parts in range(CAPACITY_PARTS + 1):
        table[0, parts] = np.inf if parts else 0.0
    for site in range(len(states)):
        weight = _parts_covered(capacities[site], shortfall)
        cost = (
            site_values[site]
            if states[site] == FREE and not is_open[site] and capacities[site]
            else np.inf
        )
        for parts in range(CAPACITY_PARTS + 1):
            table[site + 1, parts] = min(
                table[site, parts], table[site, max(parts - weight, 0)] + cost
            )
    parts = CAPACITY_PARTS
    for site in range(len(states) - 1, -1, -1):
        if table[site + 1, parts] < table[site, parts]:
            is_open[site] = True
            parts = max(parts - _parts_covered(capacities[site], shortfall), 0)
    return float(total + table[len(states), CAPACITY_PARTS])


@kernel
def _parts_covered(capacity: float, shortfall: float) -> int:
    parts = np.ceil(capacity / shortfall * CAPACITY_PARTS * (1 + _ROUNDING_TOLERANCE))
    return int(min(parts, CAPACITY_PARTS))
