"""The cheapest configurations of each brick at given prices, by branch and bound.

A *configuration* fixes all of a brick's decisions: it confines each arc to an interval on which its
cost is convex. Its *regret* is by how much its least cost with the prices exceeds the brick's. No
point that uses it costs less than the Lagrangian bound plus that regret. So only those of small
regret matter, as in the route enumeration of Baldacci, Christofides and Mingozzi, "An exact
algorithm for the vehicle routing problem based on the set partitioning formulation with additional
cuts", 2008. Unlike a route, a configuration leaves flows free. Each arc gets the cost of the
cheapest cycle that changes it, by the algorithm of Floyd and Warshall.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian import pricing
from nfold_apps.core.mip.lagrangian.brick_relaxation import (
    Prices,
    Workspace,
    arc_cost,
    piece_at,
    relax,
    workspace,
)
from nfold_apps.core.mip.lagrangian.brick_solver import (
    WORK_PER_BRICK,
    WORK_PER_CALL,
    branch,
    choose_branch,
    set_up,
)
from nfold_apps.core.mip.lagrangian.pricing import DualPoint
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, FlowBricks, Patterns
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# In a brick with more nodes, an arc's own reduced cost stands in for that of its cycle.
_MAX_NODES_FOR_CYCLES = 150
# A complete list may take so many nodes for each of its slots.
_NODES_PER_CONFIGURATION = 200
_BUFFER_ROWS = 50_000
# The rows of a table of arcs, which are the last fields of `Configurations`.
_UNITS, _LOW, _HIGH, _RISE_COST, _FALL_COST = range(5)


class Configurations(NamedTuple):
    # For each configuration, by brick. The cost is that of its best point, without the prices.
    brick: Array
    regret: Array
    cost: Array
    # For each of their arcs that may carry something.
    owner: Array
    arc: Array
    # Its units at the best point, and its interval.
    units: Array
    low: Array
    high: Array
    # The least that a point with more units on the arc, or with fewer, adds to the regret.
    rise_cost: Array
    fall_cost: Array

    def within(self, limits: Array, moved: float) -> Configurations:
        """Those within each brick's limit on the regret. A change of flow counts `moved` times."""
        room = (limits[self.brick] - self.regret) / moved
        chosen = np.flatnonzero(room >= 0)
        at = np.flatnonzero(room[self.owner] >= 0)
        room, units = room[self.owner[at]], self.units[at]
        return Configurations(
            self.brick[chosen],
            self.regret[chosen],
            self.cost[chosen],
            np.searchsorted(chosen, self.owner[at]),
            self.arc[at],
            units,
            np.where(self.fall_cost[at] <= room, self.low[at], units),
            np.where(self.rise_cost[at] <= room, self.high[at], units),
            self.rise_cost[at],
            self.fall_cost[at],
        )

    def best_points(self, problem: BrickProblem) -> Patterns:
        from scipy.sparse import csr_array

        used = self.units > 0
        entries = self.units[used], (self.owner[used], self.arc[used])
        units = csr_array(entries, (len(self.brick), problem.arc_count))
        return Patterns(self.brick, self.cost, units)


class _Kept(NamedTuple):
    """The best configurations so far of the brick in hand, one in each slot."""

    bounds: Array
    costs: Array
    # (slots, 5, arcs)
    arcs: Array
    # (nodes, nodes): room for the distances.
    distance: Array


def enumerate_configurations(
    problem: BrickProblem,
    point: DualPoint,
    most: int,
    limits: Array,
    clock: Clock,
    *,
    only_if_complete: bool = False,
) -> Configurations | None:
    """Up to `most` configurations of each brick: those of least regret within its limit.

    With `only_if_complete`, it is None unless all within the limits are listed.
    """
    work = workspace(problem.bricks)
    arcs, nodes = len(work.flow), min(len(work.potential), _MAX_NODES_FOR_CYCLES)
    kept = _Kept(
        np.zeros(most), np.zeros(most), np.zeros((most, 5, arcs)), np.zeros((nodes, nodes))
    )
    heads, entries, count = [np.zeros((0, 3))], [np.zeros((0, 7))], 0
    cutoffs, done = point.brick_bounds + limits, 0
    node_limit = pricing.SETTINGS.node_limit + only_if_complete * most * _NODES_PER_CONFIGURATION
    room = max(most * arcs, _BUFFER_ROWS)
    head, entry = np.empty((room, 3)), np.empty((room, 7))
    while done < problem.brick_count:
        clock.check()
        done, found, filled = _enumerate_bricks(
            problem.bricks,
            point.prices,
            done,
            cutoffs,
            node_limit,
            only_if_complete,
            work,
            kept,
            head,
            entry,
        )
        if done < 0:
            return None
        entry[:filled, 0] += count
        count += found
        heads.append(head[:found].copy())
        entries.append(entry[:filled].copy())
    brick, bound, cost = np.concatenate(heads).T
    owner, arc, *table = np.concatenate(entries).T
    brick = brick.astype(np.int64)
    return Configurations(
        brick,
        np.maximum(bound - point.brick_bounds[brick], 0),
        cost,
        owner.astype(np.int64),
        arc.astype(np.int64),
        *table,
    )


@kernel
def _enumerate_bricks(
    bricks: FlowBricks,
    prices: Prices,
    start: int,
    cutoffs: Array,
    node_limit: int,
    only_if_complete: bool,
    work: Workspace,
    kept: _Kept,
    heads: Array,
    entries: Array,
) -> tuple[int, int, int]:
    """Write a row of `heads` for each configuration, and of `entries` for each of its arcs.

    Go on from the brick `start` while there is room and work. Return the next brick, or -1 if a
    complete list was asked for in vain, and the numbers of those rows.
    """
    found, filled, spent = 0, 0, 0
    for brick in range(start, len(cutoffs)):
        first, last = bricks.first_arcs[brick], bricks.first_arcs[brick + 1]
        needed = len(kept.bounds) * max(last - first, 1)
        if spent > WORK_PER_CALL or max(found, filled) + needed > len(entries):
            return brick, found, filled
        if cutoffs[brick] == -np.inf:
            continue
        set_up(bricks, prices, brick, work)
        nodes = min(node_limit, WORK_PER_BRICK // (last - first + 1) + 1)
        count, left, is_complete = _search(bricks, prices, brick, cutoffs[brick], nodes, work, kept)
        if only_if_complete and not is_complete:
            return -1, found, filled
        spent += (nodes - left) * (last - first)
        for slot in range(count):
            heads[found, 0], heads[found, 1] = brick, kept.bounds[slot]
            heads[found, 2] = kept.costs[slot]
            for a in range(last - first):
                if kept.arcs[slot, _UNITS, a] > 0 or kept.arcs[slot, _RISE_COST, a] < np.inf:
                    entries[filled, 0], entries[filled, 1] = found, first + a
                    for field in range(5):
                        entries[filled, 2 + field] = kept.arcs[slot, field, a]
                    filled += 1
            found += 1
    return len(cutoffs), found, filled


@kernel
def _search(
    bricks: FlowBricks,
    prices: Prices,
    brick: int,
    cutoff: float,
    node_limit: int,
    work: Workspace,
    kept: _Kept,
) -> tuple[int, int, bool]:
    """Fill the slots, depth first.

    Return how many, the nodes that are left, and whether all below the cutoff were kept.
    """
    first = bricks.first_arcs[brick]
    arcs = bricks.first_arcs[brick + 1] - first
    work.best_value[0] = -np.inf
    top, count, slot, is_complete = 0, 0, 0, True
    while top >= 0:
        bound, is_solved = work.bounds[top], False
        if node_limit and bound < cutoff:
            node_limit -= 1
            relaxed, is_solved = relax(bricks, prices, brick, top, work)
            bound = max(bound, relaxed)
        if not is_solved or bound >= cutoff or top + 1 == len(work.bounds):
            is_complete &= bound >= cutoff
            top -= 1
            continue
        a, split = choose_branch(bricks, prices, first, arcs, top, work)
        if a < 0:
            a, split = _open_decision(bricks, first, arcs, work)
        if a >= 0:
            branch(bricks, first, arcs, a, split, bound, top, work)
            top += 1
            continue
        if count < len(kept.bounds):
            slot = count
            count += 1
        kept.bounds[slot] = bound
        _keep(bricks, brick, slot, work, kept)
        if count == len(kept.bounds):
            for other in range(count):
                if kept.bounds[other] > kept.bounds[slot]:
                    slot = other
            cutoff = kept.bounds[slot]
        top -= 1
    return count, node_limit, is_complete and count < len(kept.bounds)


@inline_kernel
def _interval(bricks: FlowBricks, arc: int, a: int, work: Workspace) -> tuple[float, float]:
    """The fewest and the most units that the node allows on an arc."""
    size = bricks.size[arc]
    return work.corner_flow[a, 0] / size, work.corner_flow[a, work.corner_count[a] - 1] / size


@kernel
def _open_decision(bricks: FlowBricks, first: int, arcs: int, work: Workspace) -> tuple[int, float]:
    """An arc whose interval still holds a decision, and where to split it; or -1.

    An arc with flow comes first, since fixing it often settles others.
    """
    chosen, split = -1, 0.0
    for a in range(arcs):
        arc = first + a
        if work.corner_count[a] == 1 or (chosen >= 0 and work.flow[a] == 0):
            continue
        x = work.flow[a] / bricks.size[arc]
        lowest = highest = piece_at(bricks, arc, x)
        while bricks.is_joined[lowest]:
            lowest -= 1
        while highest + 1 < bricks.first_pieces[arc + 1] and bricks.is_joined[highest + 1]:
            highest += 1
        left, right = bricks.start[lowest], bricks.end[highest]
        if bricks.truck_cost[arc] > 0:
            full = np.ceil(x / bricks.truck_size[arc]) * bricks.truck_size[arc]
            left, right = max(left, full - bricks.truck_size[arc] + 1), min(right, full)
        low, high = _interval(bricks, arc, a, work)
        if low < left or right < high:
            chosen, split = a, left - 1 if low < left else right
            if x > 0:
                break
    return chosen, split


@kernel
def _keep(bricks: FlowBricks, brick: int, slot: int, work: Workspace, kept: _Kept) -> None:
    """Put the solved node into a slot, with the cost of the cheapest cycle through each arc."""
    first = bricks.first_arcs[brick]
    arcs = bricks.first_arcs[brick + 1] - first
    nodes = bricks.first_nodes[brick + 1] - bricks.first_nodes[brick]
    has_distances = nodes <= len(kept.distance)
    if has_distances:
        _find_distances(nodes, arcs, work, kept.distance)
    kept.costs[slot] = 0.0
    for a in range(arcs):
        arc = first + a
        x = work.flow[a] / bricks.size[arc]
        kept.costs[slot] += arc_cost(bricks, arc, piece_at(bricks, arc, x), x)
        kept.arcs[slot, _UNITS, a] = x
        kept.arcs[slot, _LOW, a], kept.arcs[slot, _HIGH, a] = _interval(bricks, arc, a, work)
        for side in range(2):
            residual = 2 * a + side
            cycle = _reduced_cost(residual, work)
            if has_distances:
                cycle += kept.distance[work.target[residual], work.target[residual ^ 1]]
            kept.arcs[slot, _RISE_COST + side, a] = cycle * bricks.size[arc]


@inline_kernel
def _reduced_cost(residual: int, work: Workspace) -> float:
    if work.residual_capacity[residual] <= 0:
        return np.inf
    gain = work.potential[work.target[residual]] - work.potential[work.target[residual ^ 1]]
    return float(max(work.residual_cost[residual] - gain, 0.0))


@kernel
def _find_distances(nodes: int, arcs: int, work: Workspace, distance: Array) -> None:
    for tail in range(nodes):
        for head in range(nodes):
            distance[tail, head] = np.inf
    for residual in range(2 * arcs):
        tail, head = work.target[residual ^ 1], work.target[residual]
        distance[tail, head] = min(distance[tail, head], _reduced_cost(residual, work))
    for via in range(nodes):
        for tail in range(nodes):
            there = distance[tail, via]
            if there < np.inf:
                for head in range(nodes):
                    distance[tail, head] = min(distance[tail, head], there + distance[via, head])
