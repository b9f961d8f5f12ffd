"""Cancel the linking rows' error by chains of steps along the bricks' circuits.

A step that mends one row mostly spoils another. So from each wrong row, a best-first search
follows the damage, step by step, until a chain leaves less error than it found.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.heuristics.circuit_rounding import Circuits, noise, row_hash, step_cost
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.runtime.jit import inline_kernel, kernel

_LONGEST_CHAIN = 64
# What a step adds to a chain's rank, in units of error, so that short chains come first.
_STEP_TOKEN = 0.02
_RANKS_AT_ONCE = 0.5
# A search may look at this many steps for each node that it may make.
_LOOKS_A_NODE = 12
# The same chain may cost this much more when taken again, by rounding alone.
_COST_NOISE = 1e-9


class Steps(NamedTuple):
    """Step 2k goes forth along circuit k, and step 2k + 1 back."""

    # Each circuit's effect on the linking rows.
    starts: Array
    rows: Array
    effects: Array
    # List 2r has the steps that lower row r's error, and list 2r + 1 those that raise it.
    list_starts: Array
    lists: Array
    costs: Array
    # How much a unit of error in each row counts in the search.
    weights: Array


class Search(NamedTuple):
    """Room for one search. Node 0 is the empty chain; each other adds a step to its parent's."""

    parent: Array
    step: Array
    cost: Array
    # The growth of the error, plain and weighted.
    growth: Array
    weighted: Array
    # The rank up to which the node's children have been made.
    reached: Array
    # A hash of the chain's effect.
    effect: Array
    heap: Array
    ranks: Array
    # The effects that were expanded, each plus a number that differs from search to search.
    closed: Array
    # The chain in hand, from its last step back; and the error that it would leave.
    chain: Array
    trial: Array


def search_for(nodes: int, links: int) -> Search:
    parent, step, heap = np.zeros((3, nodes), np.int32)
    cost, growth, weighted, reached, ranks = np.zeros((5, nodes))
    effect, closed = np.zeros(nodes, np.int64), np.zeros(1 << nodes.bit_length(), np.int64)
    return Search(
        parent, step, cost, growth, weighted, reached, effect, heap, ranks, closed,
        np.zeros(_LONGEST_CHAIN + 1, np.int64), np.zeros(links),
    )  # fmt: skip


@kernel
def price_steps(
    bricks: Bricks, earned: Array, x: Array, found: Circuits, costs: Array, first: int, last: int
) -> None:
    """Write the reduced costs of both steps along each circuit from `first` to before `last`."""
    for k in range(first, last):
        costs[2 * k] = step_cost(bricks, earned, x, found, k, 1)
        costs[2 * k + 1] = step_cost(bricks, earned, x, found, k, -1)


@kernel
def mend(
    bricks: Bricks,
    earned: Array,
    x: Array,
    found: Circuits,
    steps: Steps,
    search: Search,
    error: Array,
    rows: Array,
    limits: tuple[float, float, float],
    nodes: int,
    seed: int,
) -> float:
    """Lessen the `error` in these rows by changing x, with so many nodes a search. Return the cost.

    `limits` are the price of a unit of error, and the most that a chain and all chains may cost.
    """
    (price, dearest, budget), spent = limits, 0.0
    for row in range(len(error)):
        search.trial[row] = error[row]
    for row in rows:
        while error[row] != 0:
            seed, most = seed + 1, min(dearest, budget - spent)
            length = _best_chain(
                bricks, earned, x, found, steps, search, error, row, price, most, nodes, seed
            )
            if not length:
                break
            # A large error takes the same chain many times.
            taken, cost = 0, _take(bricks, earned, x, found, steps, search, error, length, most)
            while cost < np.inf:
                taken, spent = taken + 1, spent + cost
                cost = _take(
                    bricks,
                    earned,
                    x,
                    found,
                    steps,
                    search,
                    error,
                    length,
                    min(cost + _COST_NOISE, budget - spent),
                )
            for step in search.chain[:length]:
                first = last = step // 2
                while first > 0 and found.owners[first - 1] == found.owners[last]:
                    first -= 1
                while last < len(found.owners) and found.owners[last] == found.owners[first]:
                    last += 1
                price_steps(bricks, earned, x, found, steps.costs, first, last)
            if not taken:
                break
    return spent


@kernel
def _take(
    bricks: Bricks,
    earned: Array,
    x: Array,
    found: Circuits,
    steps: Steps,
    search: Search,
    error: Array,
    length: int,
    most: float,
) -> float:
    """Take the chain if it lessens the error for at most `most`. Return its cost, or inf."""
    cost, growth = 0.0, 0.0
    for at in range(length - 1, -1, -1):
        step = search.chain[at]
        cost += step_cost(bricks, earned, x, found, step // 2, 1 - 2 * (step & 1))
        _move(x, found, step)
        growth += _apply(steps, step, search.trial)
    is_good = cost <= most and growth < 0
    for step in search.chain[:length]:
        if is_good:
            _apply(steps, step, error)
        else:
            _move(x, found, step ^ 1)
            _apply(steps, step ^ 1, search.trial)
    return cost if is_good else np.inf


@kernel
def _best_chain(
    bricks: Bricks,
    earned: Array,
    x: Array,
    found: Circuits,
    steps: Steps,
    search: Search,
    error: Array,
    wrong_row: int,
    price: float,
    most: float,
    nodes: int,
    seed: int,
) -> int:
    """Find a chain that starts by mending `wrong_row`. Return its length, or 0."""
    trial, salt, mask = search.trial, row_hash(seed + len(error)), len(search.closed) - 1
    count, waiting, node, rank, effort = 1, 0, 0, 0.0, _LOOKS_A_NODE * nodes
    search.reached[0] = -np.inf
    while True:
        length, above = 0, node
        while above:
            search.chain[length], above = search.step[above], search.parent[above]
            length += 1
        key, is_resumed = search.effect[node] + salt, search.reached[node] > -np.inf
        is_new = search.closed[key & mask] != key
        if is_resumed or (
            is_new and _fits(bricks, earned, x, found, steps, search.chain, length, price)
        ):
            search.closed[key & mask] = key
            for step in search.chain[:length]:
                _apply(steps, step, trial)
            row = _most_urgent(steps, search.chain, length, error, trial) if node else wrong_row
            is_done = search.growth[node] < 0 and (row < 0 or steps.weights[row] == 1)
            if row >= 0 and not is_done and length < _LONGEST_CHAIN:
                # Only the children that are soon due are made; the node waits for the others.
                own, reached, rest = 2 * row + (trial[row] < 0), rank + _RANKS_AT_ONCE, np.inf
                effort -= steps.list_starts[own + 1] - steps.list_starts[own]
                for at in range(steps.list_starts[own], steps.list_starts[own + 1]):
                    step = steps.lists[at]
                    # Steps that save would lure the search away from the error.
                    cost = search.cost[node] + max(steps.costs[step], 0.0)
                    if count == nodes or not cost <= most or cost == np.inf:
                        continue
                    weighted = search.weighted[node] + _weighted_growth(steps, step, trial)
                    due = weighted + cost / price + _STEP_TOKEN * length
                    if due > reached:
                        rest = min(rest, due)
                    elif due > search.reached[node]:
                        _extend(steps, search, node, step, count)
                        key = search.effect[count] + salt
                        if search.closed[key & mask] != key:
                            search.cost[count], search.weighted[count] = cost, weighted
                            _push(
                                search,
                                waiting,
                                count,
                                due + _STEP_TOKEN * noise(seed * 8191 + step),
                            )
                            count, waiting = count + 1, waiting + 1
                if rest < np.inf:
                    search.reached[node] = reached
                    _push(search, waiting, node, rest)
                    waiting += 1
            for step in search.chain[:length]:
                _apply(steps, step ^ 1, trial)
            if is_done:
                return length
        if not waiting or ((count == nodes or effort < 0) and search.growth[search.heap[0]] >= 0):
            return 0
        rank = search.ranks[0]
        node, waiting = _pop(search, waiting), waiting - 1


@inline_kernel
def _fits(
    bricks: Bricks,
    earned: Array,
    x: Array,
    found: Circuits,
    steps: Steps,
    chain: Array,
    length: int,
    price: float,
) -> bool:
    """Whether the last step keeps its cost after the chain's earlier steps in the same brick."""
    last, is_shared = chain[0], False
    for at in range(1, length):
        if found.owners[chain[at] // 2] == found.owners[last // 2]:
            is_shared = True
            _move(x, found, chain[at])
    if not is_shared:
        return True
    cost = step_cost(bricks, earned, x, found, last // 2, 1 - 2 * (last & 1))
    for at in range(1, length):
        if found.owners[chain[at] // 2] == found.owners[last // 2]:
            _move(x, found, chain[at] ^ 1)
    return bool(cost <= steps.costs[last] + price * _STEP_TOKEN)


@inline_kernel
def _most_urgent(steps: Steps, chain: Array, length: int, error: Array, trial: Array) -> int:
    """Of the rows that the chain has spoilt, one with a slack, or else with fewest ways out."""
    best, fewest = -1, np.inf
    for step in chain[:length]:
        for e in range(steps.starts[step // 2], steps.starts[step // 2 + 1]):
            row = steps.rows[e]
            if abs(trial[row]) > abs(error[row]) or trial[row] * error[row] < 0:
                own = 2 * row + (trial[row] < 0)
                ways = (
                    steps.list_starts[own + 1] - steps.list_starts[own]
                    if steps.weights[row] == 1
                    else -1
                )
                if ways < fewest:
                    best, fewest = row, ways
    return best


@inline_kernel
def _weighted_growth(steps: Steps, step: int, error: Array) -> float:
    growth, way = 0.0, 1 - 2 * (step & 1)
    for e in range(np.uint64(steps.starts[step >> 1]), np.uint64(steps.starts[(step >> 1) + 1])):
        row = np.uint64(steps.rows[e])
        growth += (abs(error[row] - way * steps.effects[e]) - abs(error[row])) * steps.weights[row]
    return growth


@inline_kernel
def _extend(steps: Steps, search: Search, node: int, step: int, child: int) -> None:
    growth, effect = search.growth[node], search.effect[node]
    for e in range(steps.starts[step // 2], steps.starts[step // 2 + 1]):
        row, change = steps.rows[e], steps.effects[e] * (1 - 2 * (step & 1))
        growth += abs(search.trial[row] - change) - abs(search.trial[row])
        effect += int(change) * row_hash(row)
    search.parent[child], search.step[child], search.reached[child] = node, step, -np.inf
    search.growth[child], search.effect[child] = growth, effect


@inline_kernel
def _apply(steps: Steps, step: int, error: Array) -> float:
    """Take a step's effect off the error. Return by how much that grows."""
    growth = 0.0
    for e in range(steps.starts[step // 2], steps.starts[step // 2 + 1]):
        before = error[steps.rows[e]]
        after = error[steps.rows[e]] = before - steps.effects[e] * (1 - 2 * (step & 1))
        growth += abs(after) - abs(before)
    return growth


@inline_kernel
def _move(x: Array, found: Circuits, step: int) -> None:
    for at in range(found.starts[step // 2], found.starts[step // 2 + 1]):
        x[found.variables[at]] += found.changes[at] * (1 - 2 * (step & 1))


@inline_kernel
def _push(search: Search, size: int, node: int, rank: float) -> None:
    at = size
    while at and search.ranks[(at - 1) >> 1] > rank:
        above = (at - 1) >> 1
        search.heap[at], search.ranks[at], at = search.heap[above], search.ranks[above], above
    search.heap[at], search.ranks[at] = node, rank


@inline_kernel
def _pop(search: Search, size: int) -> int:
    top, node, rank, at = search.heap[0], search.heap[size - 1], search.ranks[size - 1], 0
    while 2 * at + 1 < size - 1:
        below = (
            2 * at
            + 1
            + (2 * at + 2 < size - 1 and search.ranks[2 * at + 2] < search.ranks[2 * at + 1])
        )
        if search.ranks[below] >= rank:
            break
        search.heap[at], search.ranks[at], at = search.heap[below], search.ranks[below], below
    search.heap[at], search.ranks[at] = node, rank
    return int(top)
