"""The exact solver for one brick: branch and bound on a nonconvex minimum-cost flow problem.

It follows Falk and Soland, "An algorithm for separable nonconvex programming problems", 1969. A
node of the tree has an interval for each arc, and its bound comes from `brick_relaxation.py`. Ours
also branches where flows are no whole units, or where arcs that exclude each other are both used.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.brick_relaxation import (
    TIE,
    Prices,
    Workspace,
    arc_cost,
    piece_at,
    priced_cost,
    relax,
)
from nfold_apps.core.mip.lagrangian.problem import FlowBricks
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# Work is counted as nodes of the tree times arcs. These limits keep a call well under a second.
WORK_PER_BRICK = 4_000_000
WORK_PER_CALL = 300_000


@kernel
def solve_bricks(
    bricks: FlowBricks,
    prices: Prices,
    chosen: Array,
    cutoffs: Array,
    node_limit: int,
    work: Workspace,
    x: Array,
    costs: Array,
    bounds: Array,
) -> int:
    """Solve the `chosen` bricks, and return how many were done before the work ran out.

    `cutoffs`, `costs` and `bounds` run parallel to `chosen`. A brick's best point below its cutoff
    goes into x, and the cost of that without the prices into `costs`, which is infinite if none was
    found. Its bound includes the prices, and holds even if the search stopped at the node limit.
    """
    spent = 0
    for i in range(len(chosen)):
        if spent > WORK_PER_CALL:
            return i
        first, last = bricks.first_arcs[chosen[i]], bricks.first_arcs[chosen[i] + 1]
        set_up(bricks, prices, chosen[i], work)
        work.best_value[0] = cutoffs[i]
        nodes = min(node_limit, WORK_PER_BRICK // (last - first + 1) + 1)
        bounds[i], count = _branch_and_bound(bricks, prices, chosen[i], nodes, work)
        spent += count * (last - first)
        costs[i] = np.inf
        if work.best_value[0] < cutoffs[i]:
            costs[i] = 0.0
            for arc in range(first, last):
                x[arc] = work.best[arc - first]
                costs[i] += arc_cost(bricks, arc, piece_at(bricks, arc, x[arc]), x[arc])
    return len(chosen)


@kernel
def set_up(bricks: FlowBricks, prices: Prices, brick: int, work: Workspace) -> None:
    """Make the root of the tree, and the lists of residual arcs."""
    first = bricks.first_arcs[brick]
    arcs = bricks.first_arcs[brick + 1] - first
    nodes = bricks.first_nodes[brick + 1] - bricks.first_nodes[brick]
    for node in range(nodes):
        work.potential[node] = 0.0
    for node in range(nodes + 2):
        work.first_out[node] = 0
    for a in range(arcs):
        arc = first + a
        work.intervals[0, 0, a], work.intervals[0, 1, a] = prices.low[arc], prices.high[arc]
        work.made_for[0, a] = -1.0
        work.flow[a] = 0.0
        work.target[2 * a], work.target[2 * a + 1] = bricks.head[arc], bricks.tail[arc]
        work.first_out[bricks.tail[arc] + 2] += 1
        work.first_out[bricks.head[arc] + 2] += 1
    for node in range(nodes):
        work.first_out[node + 2] += work.first_out[node + 1]
    for residual in range(2 * arcs):
        slot = work.target[residual ^ 1] + 1
        work.out[work.first_out[slot]] = residual
        work.first_out[slot] += 1
    work.bounds[0] = -np.inf


@kernel
def _branch_and_bound(
    bricks: FlowBricks, prices: Prices, brick: int, node_limit: int, work: Workspace
) -> tuple[float, int]:
    """Search depth first. Return the least bound of all leaves, and the number of nodes."""
    first = bricks.first_arcs[brick]
    arcs = bricks.first_arcs[brick + 1] - first
    least_bound = np.inf
    top, count = 0, 0
    while top >= 0:
        bound = work.bounds[top]
        a, split = -1, 0.0
        if count < node_limit and not _is_pruned(bound, work.best_value[0]):
            count += 1
            relaxed, is_solved = relax(bricks, prices, brick, top, work)
            bound = max(bound, relaxed)
            if is_solved and not _is_pruned(bound, work.best_value[0]):
                a, split = choose_branch(bricks, prices, first, arcs, top, work)
        if a < 0 or top + 1 == len(work.bounds):
            least_bound = min(least_bound, bound)
            top -= 1
            continue
        branch(bricks, first, arcs, a, split, bound, top, work)
        top += 1
    return least_bound, count


@kernel
def branch(
    bricks: FlowBricks,
    first: int,
    arcs: int,
    a: int,
    split: float,
    bound: float,
    top: int,
    work: Workspace,
) -> None:
    """Replace the top node by its children, in which arc a has at most `split` units, and more."""
    for other in range(arcs):
        work.intervals[top + 1, 0, other] = work.intervals[top, 0, other]
        work.intervals[top + 1, 1, other] = work.intervals[top, 1, other]
    work.bounds[top] = work.bounds[top + 1] = bound
    # The child that holds the present flow comes first.
    is_below = work.flow[a] <= split * bricks.size[first + a]
    down, up = (top + 1, top) if is_below else (top, top + 1)
    work.intervals[down, 1, a] = split
    work.intervals[up, 0, a] = split + 1
    if bricks.group[first + a] >= 0:
        for other in range(arcs):
            if other != a and bricks.group[first + other] == bricks.group[first + a]:
                work.intervals[up, 1, other] = 0.0


@inline_kernel
def _is_pruned(bound: float, best_value: float) -> bool:
    return bound == np.inf or bound + TIE * abs(bound) >= best_value


@kernel
def choose_branch(
    bricks: FlowBricks, prices: Prices, first: int, arcs: int, top: int, work: Workspace
) -> tuple[int, float]:
    """Keep the relaxation's flow if it is the best point so far, and choose where to branch.

    Return the arc whose envelope is furthest below its cost, and the last x of its lower branch.
    The arc is -1 if the relaxation is exact. An arc whose flow is not allowed comes first.
    """
    chosen, split, largest_error = -1, 0.0, 0.0
    value = 0.0
    for a in range(arcs):
        arc, flow = first + a, work.flow[a]
        if flow == 0:
            continue
        x = flow / bricks.size[arc]
        piece = piece_at(bricks, arc, x)
        if x != np.floor(x) or x < bricks.start[piece]:
            return a, np.floor(x)
        if bricks.group[arc] >= 0:
            for other in range(a):
                if work.flow[other] > 0 and bricks.group[first + other] == bricks.group[arc]:
                    return (a if work.intervals[top, 0, a] == 0 else other), 0.0
        cost = priced_cost(bricks, prices, arc, piece, x)
        value += cost
        corner = 0
        while corner + 1 < work.corner_count[a] and work.corner_flow[a, corner + 1] <= flow:
            corner += 1
        if flow == work.corner_flow[a, corner]:
            continue
        beyond = work.corner_slope[a, corner] * (flow - work.corner_flow[a, corner])
        error = cost - work.corner_cost[a, corner] - beyond
        if error > max(largest_error, TIE * (abs(cost) + abs(beyond))):
            # The cost is linear from `left` to `right`. Cut off what lies to one side of that.
            left, right = bricks.start[piece], bricks.end[piece]
            if bricks.truck_cost[arc] > 0:
                full = np.ceil(x / bricks.truck_size[arc]) * bricks.truck_size[arc]
                left, right = max(left, full - bricks.truck_size[arc] + 1), min(right, full)
            if left * bricks.size[arc] > work.corner_flow[a, corner]:
                chosen, split, largest_error = a, left - 1, error
            elif right * bricks.size[arc] < work.corner_flow[a, corner + 1]:
                chosen, split, largest_error = a, right, error
    if value < work.best_value[0]:
        work.best_value[0] = value
        for a in range(arcs):
            work.best[a] = work.flow[a] / bricks.size[first + a]
    return chosen, split
