"""Ejection chains that cancel the linking rows' residual, by steps along the bricks' circuits.

After Glover, "Ejection chains, reference structures and alternating path methods for traveling
salesman problems", 1996. A step that repairs one row mostly violates another. So from each violated
row, a best-first search extends a chain at the row that its last steps violated, until a chain
leaves less residual than it found. Children are made lazily, as in partial-expansion A*.

Throughout, x and `ATy` run over all variables, and `residual` over the linking rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.heuristics.circuit_rounding import Circuits, row_hash, step_cost, uniform_hash
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.runtime.jit import inline_kernel, kernel

_LONGEST_CHAIN = 64
# What a step adds to a chain's priority, in units of residual, so that short chains come first.
_STEP_PENALTY = 0.02
# An expansion makes the children whose priority lies within this of the node's.
_EXPANSION_WIDTH = 0.5
# A search may look at this many steps for each node that it may make.
_LOOKS_A_NODE = 12
# The same chain may cost this much more when taken again, by rounding alone.
_COST_TOLERANCE = 1e-9


class CircuitSteps(NamedTuple):
    """Step 2k goes along circuit k, and step 2k + 1 against it."""

    # Each circuit's effect on the linking rows, as the columns of a CSC matrix.
    starts: Array
    rows: Array
    effects: Array
    # List 2r has the steps that lower row r's residual, and list 2r + 1 those that raise it.
    list_starts: Array
    lists: Array
    # By step, its reduced cost at the current point.
    costs: Array
    # How much a unit of residual in each row counts in the search.
    weights: Array


class ChainTree(NamedTuple):
    """Workspace for one search. Node 0 is the empty chain; any other adds a step to its parent."""

    # By node.
    parent: Array
    step: Array
    cost: Array
    # The growth of the absolute residual, plain and weighted.
    growth: Array
    weighted: Array
    # The priority up to which the node's children have been made.
    expanded_to: Array
    # A hash of the chain's effect.
    effect: Array
    # A binary heap of the open nodes, and their priorities.
    heap: Array
    priorities: Array
    # A hash table of the effects that were expanded. Each search salts them anew.
    closed: Array
    # The current chain, from its last step back; and the residual that it would leave.
    chain: Array
    trial: Array


def allocate_tree(nodes: int, links: int) -> ChainTree:
    return ChainTree(
        parent=np.zeros(nodes, np.int32),
        step=np.zeros(nodes, np.int32),
        cost=np.zeros(nodes),
        growth=np.zeros(nodes),
        weighted=np.zeros(nodes),
        expanded_to=np.zeros(nodes),
        effect=np.zeros(nodes, np.int64),
        heap=np.zeros(nodes, np.int32),
        priorities=np.zeros(nodes),
        closed=np.zeros(1 << nodes.bit_length(), np.int64),
        chain=np.zeros(_LONGEST_CHAIN + 1, np.int64),
        trial=np.zeros(links),
    )


@kernel
def price_steps(
    bricks: Bricks, ATy: Array, x: Array, circuits: Circuits, costs: Array, first: int, last: int
) -> None:
    """Write the reduced costs of both steps along each circuit from `first` to before `last`."""
    for k in range(first, last):
        costs[2 * k] = step_cost(bricks, ATy, x, circuits, k, 1)
        costs[2 * k + 1] = step_cost(bricks, ATy, x, circuits, k, -1)


@kernel
def repair_rows(
    bricks: Bricks,
    ATy: Array,
    x: Array,
    circuits: Circuits,
    steps: CircuitSteps,
    tree: ChainTree,
    residual: Array,
    rows: Array,
    penalty: float,
    chain_limit: float,
    budget: float,
    nodes: int,
    seed: int,
) -> float:
    """Reduce the residual in these `rows` by changing x. Return the reduced cost that this took.

    Each search has up to `nodes` nodes, and values a unit of residual at `penalty`. One chain may
    cost up to `chain_limit`, and all together up to `budget`.
    """
    spent = 0.0
    for row in range(len(residual)):
        tree.trial[row] = residual[row]
    for row in rows:
        while residual[row] != 0:
            seed += 1
            cost_limit = min(chain_limit, budget - spent)
            length = _best_chain(
                bricks,
                ATy,
                x,
                circuits,
                steps,
                tree,
                residual,
                row,
                penalty,
                cost_limit,
                nodes,
                seed,
            )
            if not length:
                break
            # A large residual takes the same chain many times.
            taken = 0
            cost = _take_chain(bricks, ATy, x, circuits, steps, tree, residual, length, cost_limit)
            while cost < np.inf:
                taken += 1
                spent += cost
                cost_limit = min(cost + _COST_TOLERANCE, budget - spent)
                cost = _take_chain(
                    bricks, ATy, x, circuits, steps, tree, residual, length, cost_limit
                )
            # The chain has changed its bricks, so all of their circuits are priced again.
            for step in tree.chain[:length]:
                first = last = step // 2
                while first > 0 and circuits.owners[first - 1] == circuits.owners[last]:
                    first -= 1
                while (
                    last < len(circuits.owners) and circuits.owners[last] == circuits.owners[first]
                ):
                    last += 1
                price_steps(bricks, ATy, x, circuits, steps.costs, first, last)
            if not taken:
                break
    return spent


@kernel
def _take_chain(
    bricks: Bricks,
    ATy: Array,
    x: Array,
    circuits: Circuits,
    steps: CircuitSteps,
    tree: ChainTree,
    residual: Array,
    length: int,
    cost_limit: float,
) -> float:
    """Take the chain if it reduces the residual within `cost_limit`. Return its cost, or inf."""
    cost, growth = 0.0, 0.0
    for at in range(length - 1, -1, -1):
        step = tree.chain[at]
        cost += step_cost(bricks, ATy, x, circuits, step // 2, 1 - 2 * (step & 1))
        _move(x, circuits, step)
        growth += _apply(steps, step, tree.trial)
    is_good = cost <= cost_limit and growth < 0
    for step in tree.chain[:length]:
        if is_good:
            _apply(steps, step, residual)
        else:
            _move(x, circuits, step ^ 1)
            _apply(steps, step ^ 1, tree.trial)
    return cost if is_good else np.inf


@kernel
def _best_chain(
    bricks: Bricks,
    ATy: Array,
    x: Array,
    circuits: Circuits,
    steps: CircuitSteps,
    tree: ChainTree,
    residual: Array,
    violated_row: int,
    penalty: float,
    cost_limit: float,
    nodes: int,
    seed: int,
) -> int:
    """Find a chain that starts by repairing `violated_row`. Return its length, or 0."""
    trial, salt, mask = tree.trial, row_hash(seed + len(residual)), len(tree.closed) - 1
    count, waiting = 1, 0  # The nodes that were made, and those in the heap.
    node, priority = 0, 0.0
    effort = _LOOKS_A_NODE * nodes
    tree.expanded_to[0] = -np.inf
    while True:
        length, above = 0, node
        while above:
            tree.chain[length], above = tree.step[above], tree.parent[above]
            length += 1
        key, is_resumed = tree.effect[node] + salt, tree.expanded_to[node] > -np.inf
        is_new = tree.closed[key & mask] != key
        if is_resumed or (
            is_new and _keeps_cost(bricks, ATy, x, circuits, steps, tree.chain, length, penalty)
        ):
            tree.closed[key & mask] = key
            for step in tree.chain[:length]:
                _apply(steps, step, trial)
            row = _next_row(steps, tree.chain, length, residual, trial) if node else violated_row
            is_done = tree.growth[node] < 0 and (row < 0 or steps.weights[row] == 1)
            if row >= 0 and not is_done and length < _LONGEST_CHAIN:
                # Make only the children that will soon be taken, and queue the node for the rest.
                step_list = 2 * row + (trial[row] < 0)
                expanded_to, next_priority = priority + _EXPANSION_WIDTH, np.inf
                effort -= steps.list_starts[step_list + 1] - steps.list_starts[step_list]
                for at in range(steps.list_starts[step_list], steps.list_starts[step_list + 1]):
                    step = steps.lists[at]
                    # A negative cost would draw the search away from the violated rows.
                    cost = tree.cost[node] + max(steps.costs[step], 0.0)
                    if count == nodes or not cost <= cost_limit or cost == np.inf:
                        continue
                    weighted = tree.weighted[node] + _weighted_growth(steps, step, trial)
                    child_priority = weighted + cost / penalty + _STEP_PENALTY * length
                    if child_priority > expanded_to:
                        next_priority = min(next_priority, child_priority)
                    elif child_priority > tree.expanded_to[node]:
                        _extend(steps, tree, node, step, count)
                        key = tree.effect[count] + salt
                        if tree.closed[key & mask] != key:
                            tree.cost[count], tree.weighted[count] = cost, weighted
                            _push(
                                tree,
                                waiting,
                                count,
                                child_priority + _STEP_PENALTY * uniform_hash(seed * 8191 + step),
                            )
                            count, waiting = count + 1, waiting + 1
                if next_priority < np.inf:
                    tree.expanded_to[node] = expanded_to
                    _push(tree, waiting, node, next_priority)
                    waiting += 1
            for step in tree.chain[:length]:
                _apply(steps, step ^ 1, trial)
            if is_done:
                return length
        if not waiting or ((count == nodes or effort < 0) and tree.growth[tree.heap[0]] >= 0):
            return 0
        priority = tree.priorities[0]
        node, waiting = _pop(tree, waiting), waiting - 1


@inline_kernel
def _keeps_cost(
    bricks: Bricks,
    ATy: Array,
    x: Array,
    circuits: Circuits,
    steps: CircuitSteps,
    chain: Array,
    length: int,
    penalty: float,
) -> bool:
    """Whether the last step keeps its cost after the chain's earlier steps in the same brick."""
    last, is_shared = chain[0], False
    for at in range(1, length):
        if circuits.owners[chain[at] // 2] == circuits.owners[last // 2]:
            is_shared = True
            _move(x, circuits, chain[at])
    if not is_shared:
        return True
    cost = step_cost(bricks, ATy, x, circuits, last // 2, 1 - 2 * (last & 1))
    for at in range(1, length):
        if circuits.owners[chain[at] // 2] == circuits.owners[last // 2]:
            _move(x, circuits, chain[at] ^ 1)
    return bool(cost <= steps.costs[last] + penalty * _STEP_PENALTY)


@inline_kernel
def _next_row(steps: CircuitSteps, chain: Array, length: int, residual: Array, trial: Array) -> int:
    """Of the rows that the chain has violated, one with a slack, or else with fewest steps."""
    best, fewest = -1, np.inf
    for step in chain[:length]:
        for e in range(steps.starts[step // 2], steps.starts[step // 2 + 1]):
            row = steps.rows[e]
            if abs(trial[row]) > abs(residual[row]) or trial[row] * residual[row] < 0:
                step_list = 2 * row + (trial[row] < 0)
                choices = (
                    steps.list_starts[step_list + 1] - steps.list_starts[step_list]
                    if steps.weights[row] == 1
                    else -1
                )
                if choices < fewest:
                    best, fewest = row, choices
    return best


@inline_kernel
def _weighted_growth(steps: CircuitSteps, step: int, residual: Array) -> float:
    """By how much a step would raise the weighted sum of absolute residuals."""
    growth, direction = 0.0, 1 - 2 * (step & 1)
    for e in range(np.uint64(steps.starts[step >> 1]), np.uint64(steps.starts[(step >> 1) + 1])):
        row = np.uint64(steps.rows[e])
        growth += (
            abs(residual[row] - direction * steps.effects[e]) - abs(residual[row])
        ) * steps.weights[row]
    return growth


@inline_kernel
def _extend(steps: CircuitSteps, tree: ChainTree, node: int, step: int, child: int) -> None:
    """Write the node `child`, which adds a step to the chain of `node`."""
    growth, effect = tree.growth[node], tree.effect[node]
    for e in range(steps.starts[step // 2], steps.starts[step // 2 + 1]):
        row, change = steps.rows[e], steps.effects[e] * (1 - 2 * (step & 1))
        growth += abs(tree.trial[row] - change) - abs(tree.trial[row])
        effect += int(change) * row_hash(row)
    tree.parent[child], tree.step[child], tree.expanded_to[child] = node, step, -np.inf
    tree.growth[child], tree.effect[child] = growth, effect


@inline_kernel
def _apply(steps: CircuitSteps, step: int, residual: Array) -> float:
    """Subtract a step's effect from the residual. Return the growth of its absolute sum."""
    growth = 0.0
    for e in range(steps.starts[step // 2], steps.starts[step // 2 + 1]):
        before = residual[steps.rows[e]]
        after = residual[steps.rows[e]] = before - steps.effects[e] * (1 - 2 * (step & 1))
        growth += abs(after) - abs(before)
    return growth


@inline_kernel
def _move(x: Array, circuits: Circuits, step: int) -> None:
    for at in range(circuits.starts[step // 2], circuits.starts[step // 2 + 1]):
        x[circuits.variables[at]] += circuits.changes[at] * (1 - 2 * (step & 1))


@inline_kernel
def _push(tree: ChainTree, size: int, node: int, priority: float) -> None:
    at = size
    while at and tree.priorities[(at - 1) >> 1] > priority:
        above = (at - 1) >> 1
        tree.heap[at], tree.priorities[at], at = tree.heap[above], tree.priorities[above], above
    tree.heap[at], tree.priorities[at] = node, priority


@inline_kernel
def _pop(tree: ChainTree, size: int) -> int:
    top, node, priority, at = tree.heap[0], tree.heap[size - 1], tree.priorities[size - 1], 0
    while 2 * at + 1 < size - 1:
        left, right = 2 * at + 1, 2 * at + 2
        below = left + (right < size - 1 and tree.priorities[right] < tree.priorities[left])
        if tree.priorities[below] >= priority:
            break
        tree.heap[at], tree.priorities[at], at = tree.heap[below], tree.priorities[below], below
    tree.heap[at], tree.priorities[at] = node, priority
    return int(top)
