"""Ranges in a system that is a network, as a two-way table is. Each end is a maximum flow.

A variable is an arc, and changes by sending flow round a cycle through it. Where no cycle is left,
the end is proven (Ford and Fulkerson). Flows are not undone between ends: once a long column has
been drained into one cell, a few cycles move it all on to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.compiled import inline_kernel, kernel
from nfold_apps.core.fast.network_simplex import orient
from nfold_apps.core.ranges.span import Span, aim
from nfold_apps.core.ranges.system import System

# Real flows are kept on this grid, where their sums are exact.
_GRID = 2.0**-31
# A search leaves a node after so many arcs and comes back later, so that a hub cannot stall it.
_ARCS_A_VISIT = 6
_WORK_PER_CALL = 20_000_000
_LARGEST_SUM = 2.0**52


class Graph(NamedTuple):
    """Row 0 of `ends` has each arc's tail, and row 1 its head. The last node is the ground."""

    ends: Array
    # Each node's arcs, negated bitwise where it is their head.
    starts: Array
    arcs: Array


class Search(NamedTuple):
    """Row 0 serves the search forth from the source, and row 1 that back from the sink."""

    queue: Array
    marks: Array
    # By node: the place in `arcs` by which it was reached, and how many arcs it has looked at.
    via: Array
    looked: Array
    # Where a node's last useful arc was, which is where it looks first.
    turn: Array
    # The number of searches, and the work.
    counts: Array


class Network:
    def __init__(self, system: System, ends: Array, signs: Array) -> None:
        self._system, self._ends, self._signs = system, ends, signs

    @classmethod
    def of(cls, system: System) -> Network | None:
        system = system.without_implied_rows()
        size, ends = len(system.lower), np.append(system.lower, system.upper)
        if system.matrix.nnz > 2 * size or (np.abs(system.matrix.data) != 1).any():
            return None
        columns, signs = system.matrix.tocsc(), np.empty(len(system.sides), np.int8)
        total = np.abs(system.sides).sum() + arrays.largest(ends[np.isfinite(ends)])
        if np.diff(columns.indptr).max(initial=0) > 2 or total > _LARGEST_SUM:
            return None
        nodes = np.empty((2, size), np.uint32)
        starts, rows = (own.astype(np.uint32) for own in (columns.indptr, columns.indices))
        is_network = orient(starts, rows, columns.data, signs, *nodes)
        return cls(system, nodes.astype(np.int32), signs) if is_network else None

    def solution(self, clock: Clock) -> Array | None:
        """Each node's excess starts on an arc of its own to the ground, and is pushed off it."""
        system, ground = self._system, len(self._signs)
        bounds = self._snapped(np.array([system.lower, system.upper]))
        x = np.clip(0.0, *bounds)
        excess = self._signs * (self._snapped(system.sides) - system.matrix @ x)
        ends = np.hstack([self._ends, [np.arange(ground), np.full(ground, ground)]], dtype=np.int32)
        bounds = np.hstack([bounds, [np.minimum(excess, 0), np.maximum(excess, 0)]])
        flow, (graph, search) = np.append(x, excess), _prepared(ends, ground + 1)
        done = len(x)
        while done < len(flow):
            clock.check((done - len(x)) / ground)
            done = _empty(graph, search, bounds, flow, done)
        return flow[: len(x)] if system.fits(flow[: len(x)]) else None

    def settle(self, base: Array, span: Span, wanted: Array, clock: Clock) -> None:
        graph, search = _prepared(self._ends, len(self._signs) + 1)
        degrees = np.diff(graph.starts)[self._ends[:, wanted]]
        hubs = np.take_along_axis(self._ends[:, wanted], degrees.argmax(axis=0)[None], 0)[0]
        wanted, (rooms, flow) = wanted[np.argsort(hubs, kind="stable")], self._from(base)
        # Counted from the base.
        bounds, seen = (self._snapped(own - base) for own in (span.bounds, span.seen))
        goal = np.broadcast_to(span.goal, (3, len(base))) - np.outer([1, 1, 0], base)
        goal, slack = self._snapped(goal), span.tolerance
        try:
            for side in (1, 0, 1):
                done = 0
                while done < len(wanted):
                    clock.check(done / len(wanted))
                    problem = graph, search, rooms, flow, bounds, seen, goal
                    done = _close(*problem, wanted, done, side, slack)
        finally:
            span.narrow(bounds + base)
            span.observe(np.clip(seen + base, *span.bounds))

    def reach(self, base: Array, variable: int, value: float) -> Array:
        """A solution with the variable as near to `value` as it can be."""
        graph, search = _prepared(self._ends, len(self._signs) + 1)
        (rooms, flow), seen = self._from(base), np.zeros((2, len(base)))
        target = float(self._snapped(value - base[[variable]])[0])
        _push(graph, search, rooms, flow, seen, variable, target)
        return np.asarray(base + flow)

    def _from(self, base: Array) -> tuple[Array, Array]:
        lower, upper = self._snapped(np.array([self._system.lower, self._system.upper]) - base)
        return np.array([np.minimum(lower, 0), np.maximum(upper, 0)]), np.zeros(len(base))

    def _snapped(self, values: Array) -> Array:
        return values if self._system.integer else np.rint(values / _GRID) * _GRID


def _prepared(ends: Array, nodes: int) -> tuple[Graph, Search]:
    numbers = np.arange(ends.shape[1], dtype=np.int32)
    arcs = np.append(numbers, ~numbers)[np.argsort(ends.ravel(), kind="stable")]
    starts = np.append(0, np.cumsum(np.bincount(ends.ravel(), minlength=nodes)))
    queue, marks, via, looked, turn = np.zeros((5, 2, nodes), np.int64)
    return Graph(ends, starts, arcs), Search(queue, marks, via, looked, turn, np.zeros(2, np.int64))


@kernel
def _empty(graph: Graph, search: Search, bounds: Array, flow: Array, j: int) -> int:
    """Push the arcs from j on to zero, for a short while. Return how far it got."""
    search.counts[1] = 0
    while j < len(flow) and search.counts[1] < _WORK_PER_CALL:
        _push(graph, search, bounds, flow, bounds[:0], j, 0.0)
        bounds[0, j] = bounds[1, j] = flow[j]
        j += 1
    return j


@kernel
def _close(
    graph: Graph,
    search: Search,
    rooms: Array,
    flow: Array,
    bounds: Array,
    seen: Array,
    goal: Array,
    wanted: Array,
    done: int,
    side: int,
    slack: float,
) -> int:
    """Settle one side of the wanted arcs from `done` on, for a short while."""
    search.counts[1] = 0
    while done < len(wanted) and search.counts[1] < _WORK_PER_CALL:
        j = wanted[done]
        target = aim(bounds, seen, goal, j, side)
        if (2 * side - 1) * (target - seen[side, j]) > slack and not _push(
            graph, search, rooms, flow, seen, j, target
        ):
            bounds[side, j] = seen[side, j]
        done += 1
    return done


@kernel
def _push(
    graph: Graph, search: Search, rooms: Array, flow: Array, seen: Array, j: int, target: float
) -> bool:
    """Move arc j's flow towards the target. Return whether it got there."""
    rises = int(target > flow[j])
    source, sink = graph.ends[rises, j], graph.ends[1 - rises, j]
    while flow[j] != target:
        meeting = _meet(graph, search, rooms, flow, j, source, sink)
        if meeting < 0 or rooms[rises, j] == flow[j]:
            return False
        amount = min(abs(target - flow[j]), abs(rooms[rises, j] - flow[j]))
        for is_sent in range(2):
            for back in range(2):
                node = meeting
                while search.via[back, node] >= 0:
                    place = search.via[back, node]
                    arc, way, _ = _step(graph, place, back)
                    node = graph.ends[int(graph.arcs[place] < 0), arc]
                    search.turn[back, node] = place - graph.starts[node]
                    if is_sent:
                        _send(flow, seen, arc, way, amount)
                    else:
                        amount = min(amount, abs(rooms[way, arc] - flow[arc]))
        _send(flow, seen, j, rises, amount)
        if amount == np.inf:
            break
    return True


@inline_kernel
def _send(flow: Array, seen: Array, arc: int, rises: int, amount: float) -> None:
    """An endless amount is noted as seen, and not sent."""
    moved = flow[arc] + (amount if rises else -amount)
    if len(seen):
        seen[0, arc], seen[1, arc] = min(seen[0, arc], moved), max(seen[1, arc], moved)
    if amount < np.inf:
        flow[arc] = moved


@inline_kernel
def _step(graph: Graph, place: int, back: int) -> tuple[int, int, int]:
    """For one of a node's arcs: its number, whether its flow would rise, and its far end."""
    is_head = int(graph.arcs[place] < 0)
    arc = ~graph.arcs[place] if is_head else graph.arcs[place]
    return arc, int(is_head == back), graph.ends[1 - is_head, arc]


@inline_kernel
def _meet(
    graph: Graph, search: Search, rooms: Array, flow: Array, j: int, source: int, sink: int
) -> int:
    """Search from both ends, without arc j. Return the node where they meet, or -1."""
    search.counts[0] += 1
    mark, nodes, queue = search.counts[0], len(graph.starts) - 1, search.queue
    for back in range(2):
        node = sink if back else source
        queue[back, 0], search.marks[back, node] = node, mark
        search.via[back, node], search.looked[back, node] = -1, 0
    if source == sink:
        return source
    # The queues are rings. The searches take turns, so these four change places.
    back, front, size, other_front, other_size = 0, 0, 1, 0, 1
    while size:
        node = queue[back, front]
        front, size = (front + 1 if front + 1 < nodes else 0), size - 1
        first, degree = graph.starts[node], graph.starts[node + 1] - graph.starts[node]
        last = min(search.looked[back, node] + _ARCS_A_VISIT, degree)
        search.counts[1] += _ARCS_A_VISIT
        for k in range(search.looked[back, node], last):
            offset = k + search.turn[back, node]
            place = first + (offset if offset < degree else offset - degree)
            arc, way, far = _step(graph, place, back)
            if search.marks[back, far] == mark or arc == j or rooms[way, arc] == flow[arc]:
                continue
            search.marks[back, far], search.via[back, far] = mark, place
            if search.marks[1 - back, far] == mark:
                return far
            search.looked[back, far], at = 0, front + size
            queue[back, at if at < nodes else at - nodes], size = far, size + 1
        search.looked[back, node] = last
        if last < degree:
            at = front + size
            queue[back, at if at < nodes else at - nodes], size = node, size + 1
        if not size:
            break
        back, front, size, other_front, other_size = 1 - back, other_front, other_size, front, size
    return -1
