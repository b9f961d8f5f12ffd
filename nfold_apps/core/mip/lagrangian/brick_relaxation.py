"""The convex relaxation of one brick, with an interval for each arc: a minimum-cost flow problem.

Each arc's cost is replaced by its convex envelope on the interval. Ours solves that by successive
shortest paths (Ahuja, Magnanti and Orlin, "Network Flows", 1993, chapter 14), from the potentials
of the last solve. Its bound is the Lagrangian one of the potentials, less a margin for rounding,
and so holds even if they are poor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.problem import FlowBricks
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# Far above the relative rounding error of a term of a bound, and of a brick's sum of them.
ROUNDING_MARGIN = 2.0**-40
# Costs that differ by less than this share count as equal. It affects effort, and not validity.
TIE = 2.0**-34
# A node is closed with the bound that it has if it lies deeper than this, plus one for each arc.
_SPARE_DEPTH = 120
_MAX_DEPTH = 1_000
# The same goes for a relaxation that needs more shortest paths than this for each arc.
_MAX_PATHS_PER_ARC = 50


class Prices(NamedTuple):
    """What the linking rows add to each arc, and what branching leaves of it."""

    per_unit: Array
    # The fewest and the most units.
    low: Array
    high: Array


class Workspace(NamedTuple):
    """Arrays for the largest brick. Arcs and nodes are numbered within the brick."""

    # (depth, 2, arcs): the intervals of the open nodes of the tree, and (depth,) their bounds.
    intervals: Array
    bounds: Array
    # (2, arcs): the interval for which each envelope was made.
    made_for: Array
    # (arcs, corners): each envelope's corners as flow and cost, and the slope after each.
    corner_flow: Array
    corner_cost: Array
    corner_slope: Array
    corner_count: Array
    flow: Array
    # (2 * arcs,): cost and capacity of the residual arcs. 2a runs along arc a, and 2a + 1 against.
    residual_cost: Array
    residual_capacity: Array
    # The residual arcs by their tails, and the head of each residual arc.
    first_out: Array
    out: Array
    target: Array
    # For each node.
    potential: Array
    excess: Array
    distance: Array
    reached_by: Array
    is_settled: Array
    # The best units so far for each arc, and (1,) their cost with the prices.
    best: Array
    best_value: Array


def workspace(bricks: FlowBricks) -> Workspace:
    arcs = int(np.diff(bricks.first_arcs).max(initial=1))
    nodes = int(np.diff(bricks.first_nodes).max(initial=1))
    depth = min(_SPARE_DEPTH + arcs, _MAX_DEPTH)
    pieces = int(np.diff(bricks.first_pieces).max(initial=1))
    return Workspace(
        intervals=np.zeros((depth, 2, arcs)),
        bounds=np.zeros(depth),
        made_for=np.zeros((2, arcs)),
        corner_flow=np.zeros((arcs, 4 * pieces)),
        corner_cost=np.zeros((arcs, 4 * pieces)),
        corner_slope=np.zeros((arcs, 4 * pieces)),
        corner_count=np.zeros(arcs, np.int64),
        flow=np.zeros(arcs),
        residual_cost=np.zeros(2 * arcs),
        residual_capacity=np.zeros(2 * arcs),
        first_out=np.zeros(nodes + 2, np.int64),
        out=np.zeros(2 * arcs, np.int64),
        target=np.zeros(2 * arcs, np.int64),
        potential=np.zeros(nodes),
        excess=np.zeros(nodes),
        distance=np.zeros(nodes),
        reached_by=np.zeros(nodes, np.int64),
        is_settled=np.zeros(nodes, np.bool_),
        best=np.zeros(arcs),
        best_value=np.zeros(1),
    )


@inline_kernel
def piece_at(bricks: FlowBricks, arc: int, x: float) -> int:
    """The arc's first piece that does not end before x, or its last."""
    piece: int = bricks.first_pieces[arc]
    while piece + 1 < bricks.first_pieces[arc + 1] and bricks.end[piece] < x:
        piece += 1
    return piece


@inline_kernel
def arc_cost(bricks: FlowBricks, arc: int, piece: int, x: float) -> float:
    cost: float = bricks.value[piece] + bricks.slope[piece] * (x - bricks.start[piece])
    if bricks.truck_cost[arc] > 0:
        cost += bricks.truck_cost[arc] * np.ceil(x / bricks.truck_size[arc])
    return cost


@inline_kernel
def priced_cost(bricks: FlowBricks, prices: Prices, arc: int, piece: int, x: float) -> float:
    """The cost with the prices, lowered by the margin for its rounding."""
    cost = arc_cost(bricks, arc, piece, x)
    price = prices.per_unit[arc] * x
    magnitude = abs(bricks.value[piece]) + abs(bricks.slope[piece] * x) + abs(cost)
    return float(cost + price - ROUNDING_MARGIN * (magnitude + abs(price)))


@inline_kernel
def _make_envelope(
    bricks: FlowBricks, prices: Prices, arc: int, a: int, low: float, high: float, work: Workspace
) -> None:
    """The lower convex hull of the arc's cost, by Andrew's monotone chain.

    Within a piece only its ends, and its first and last full trucks, can be corners.
    """
    count = 0
    truck = bricks.truck_size[arc]
    for piece in range(bricks.first_pieces[arc], bricks.first_pieces[arc + 1]):
        left, right = max(bricks.start[piece], low), min(bricks.end[piece], high)
        if left > right:
            continue
        for candidate in range(4):
            x = left if candidate == 0 else right
            if candidate == 1 or candidate == 2:
                if bricks.truck_cost[arc] == 0:
                    continue
                full = np.ceil(left / truck) if candidate == 1 else np.floor(right / truck)
                x = min(full * truck, right)
            flow = x * bricks.size[arc]
            if x < left or (count and flow <= work.corner_flow[a, count - 1]):
                continue
            cost = priced_cost(bricks, prices, arc, piece, x)
            while count:
                run = flow - work.corner_flow[a, count - 1]
                slope = (cost - work.corner_cost[a, count - 1]) / run
                work.corner_slope[a, count - 1] = slope
                if count == 1 or slope > work.corner_slope[a, count - 2]:
                    break
                count -= 1
            work.corner_flow[a, count], work.corner_cost[a, count] = flow, cost
            count += 1
    work.corner_count[a] = count
    work.made_for[0, a], work.made_for[1, a] = low, high


@inline_kernel
def _set_flow(a: int, flow: float, work: Workspace) -> None:
    """Give an arc a flow within its envelope, and update its two residual arcs."""
    work.flow[a] = flow
    work.residual_capacity[2 * a] = work.residual_capacity[2 * a + 1] = 0.0
    for corner in range(work.corner_count[a] - 1):
        left, right = work.corner_flow[a, corner], work.corner_flow[a, corner + 1]
        if left < flow <= right:
            work.residual_capacity[2 * a + 1] = flow - left
            work.residual_cost[2 * a + 1] = -work.corner_slope[a, corner]
        if left <= flow < right:
            work.residual_capacity[2 * a] = right - flow
            work.residual_cost[2 * a] = work.corner_slope[a, corner]


@kernel
def relax(
    bricks: FlowBricks, prices: Prices, brick: int, top: int, work: Workspace
) -> tuple[float, bool]:
    """Solve a node's relaxation. Return its bound, and whether `work.flow` is its optimum."""
    first, first_node = bricks.first_arcs[brick], bricks.first_nodes[brick]
    arcs = bricks.first_arcs[brick + 1] - first
    nodes = bricks.first_nodes[brick + 1] - first_node
    potential, excess = work.potential, work.excess
    for node in range(nodes):
        excess[node] = bricks.supply[first_node + node]
    # Move each flow to the nearest one that is optimal at the present potentials.
    for a in range(arcs):
        low, high = work.intervals[top, 0, a], work.intervals[top, 1, a]
        is_changed = low != work.made_for[0, a] or high != work.made_for[1, a]
        if is_changed:
            _make_envelope(bricks, prices, first + a, a, low, high, work)
        count = work.corner_count[a]
        if count == 0:
            work.made_for[0, a] = -1.0
            return np.inf, False
        head, tail = work.target[2 * a], work.target[2 * a + 1]
        gain = potential[head] - potential[tail]
        tie = TIE * abs(gain)
        flow = min(max(work.flow[a], work.corner_flow[a, 0]), work.corner_flow[a, count - 1])
        for corner in range(count - 1):
            if work.corner_slope[a, corner] < gain - tie:
                flow = max(flow, work.corner_flow[a, corner + 1])
            elif work.corner_slope[a, corner] > gain + tie:
                flow = min(flow, work.corner_flow[a, corner])
        if is_changed or flow != work.flow[a]:
            _set_flow(a, flow, work)
        excess[tail] -= flow
        excess[head] += flow

    paths_left = _MAX_PATHS_PER_ARC * (arcs + 1)
    for node in range(nodes):
        while excess[node] > 0 and paths_left:
            paths_left -= 1
            if not _augment(node, nodes, work):
                return np.inf, False

    bound = 0.0
    for node in range(nodes - 1, -1, -1):
        potential[node] -= potential[0]
        term = potential[node] * bricks.supply[first_node + node]
        bound -= term + ROUNDING_MARGIN * abs(term)
    for a in range(arcs):
        at_head, at_tail = potential[work.target[2 * a]], potential[work.target[2 * a + 1]]
        rate = at_tail - at_head - ROUNDING_MARGIN * (abs(at_head) + abs(at_tail))
        least = np.inf
        for corner in range(work.corner_count[a]):
            least = min(least, work.corner_cost[a, corner] + rate * work.corner_flow[a, corner])
        bound += least
    return bound, paths_left > 0


@inline_kernel
def _augment(source: int, nodes: int, work: Workspace) -> bool:
    """Send excess along a shortest path to a deficit, by Dijkstra's algorithm, if there is one."""
    distance, potential = work.distance, work.potential
    for node in range(nodes):
        distance[node], work.is_settled[node] = np.inf, False
    distance[source] = 0.0
    node = source
    while work.excess[node] >= 0:
        work.is_settled[node] = True
        for slot in range(work.first_out[node], work.first_out[node + 1]):
            residual = work.out[slot]
            if work.residual_capacity[residual] > 0:
                head = work.target[residual]
                length = max(work.residual_cost[residual] + potential[node] - potential[head], 0.0)
                if distance[node] + length < distance[head]:
                    distance[head], work.reached_by[head] = distance[node] + length, residual
        node, least = -1, np.inf
        for other in range(nodes):
            if distance[other] < least and not work.is_settled[other]:
                node, least = other, distance[other]
        if node < 0:
            return False
    sink = node
    for node in range(nodes):
        potential[node] += min(distance[node], distance[sink])
    amount = min(work.excess[source], -work.excess[sink])
    node = sink
    while node != source:
        amount = min(amount, work.residual_capacity[work.reached_by[node]])
        node = work.target[work.reached_by[node] ^ 1]
    node = sink
    while node != source:
        residual = work.reached_by[node]
        a = residual >> 1
        _set_flow(a, work.flow[a] + (-amount if residual & 1 else amount), work)
        node = work.target[residual ^ 1]
    work.excess[source] -= amount
    work.excess[sink] += amount
    return True
