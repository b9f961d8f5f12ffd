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
from nfold_apps.core.cell_bounds.intervals import Intervals, aim
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.lp.network_simplex.pivoting import orient
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# Real flows are kept on this grid, where their sums are exact.
_GRID = 2.0**-31
# A search leaves a node after so many arcs and comes back later, so that a hub cannot stall it.
_ARCS_A_VISIT = 6
_WORK_PER_CALL = 20_000_000
_LARGEST_SUM = 2.0**52


class Graph(NamedTuple):
    """Row 0 of `ends` has each arc's tail, and row 1 its head. The last node is the ground.

    Elsewhere, row 0 serves the search forth from the source, and row 1 that back from the sink.
    """

    ends: Array
    # The least and the most of each flow.
    rooms: Array
    flow: Array
    # Each node's arcs, negated bitwise where it is their head. Those that a search can use come
    # first, or a drained hub would cost each search all its arcs.
    starts: Array
    arcs: Array
    usable: Array
    # By search, end and arc: its place in `arcs`.
    places: Array


class Search(NamedTuple):
    queue: Array
    marks: Array
    # By node: the arc by which it was reached, and how many arcs it has looked at.
    via: Array
    looked: Array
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
        columns, signs = system.matrix.tocsc(), np.empty(len(system.rhs), np.int8)
        total = np.abs(system.rhs).sum() + arrays.max_abs(ends[np.isfinite(ends)])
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
        excess = self._signs * (self._snapped(system.rhs) - system.matrix @ x)
        ends = np.hstack([self._ends, [np.arange(ground), np.full(ground, ground)]], dtype=np.int32)
        bounds = np.hstack([bounds, [np.minimum(excess, 0), np.maximum(excess, 0)]])
        flow = np.append(x, excess)
        graph, search = _prepared(ends, ground + 1, bounds, flow)
        done = len(x)
        while done < len(flow):
            clock.check((done - len(x)) / ground)
            done = _empty(graph, search, done)
        return flow[: len(x)] if system.fits(flow[: len(x)]) else None

    def settle(self, base: Array, span: Intervals, wanted: Array, clock: Clock) -> None:
        """Push each wanted edge as far from the flow `base` as it goes, and tell the span."""
        graph, search = self._from(base)
        degrees = np.diff(graph.starts)[self._ends[:, wanted]]
        hubs = np.take_along_axis(self._ends[:, wanted], degrees.argmax(axis=0)[None], 0)[0]
        wanted = wanted[np.argsort(hubs, kind="stable")]
        # Counted from the base.
        bounds, seen = (self._snapped(own - base) for own in (span.bounds, span.seen))
        goal = np.broadcast_to(span.goal, (3, len(base))) - np.outer([1, 1, 0], base)
        goal, slack = self._snapped(goal), span.tolerance
        try:
            for side in (1, 0, 1):
                done = 0
                while done < len(wanted):
                    clock.check(done / len(wanted))
                    done = _close(graph, search, bounds, seen, goal, wanted, done, side, slack)
        finally:
            span.narrow(bounds + base)
            span.observe(np.clip(seen + base, *span.bounds))

    def reach(self, base: Array, variable: int, value: float) -> Array:
        """A solution with the variable as near to `value` as it can be."""
        (graph, search), seen = self._from(base), np.zeros((2, len(base)))
        target = float(self._snapped(value - base[[variable]])[0])
        _push(graph, search, seen, variable, target)
        return np.asarray(base + graph.flow)

    def _from(self, base: Array) -> tuple[Graph, Search]:
        lower, upper = self._snapped(np.array([self._system.lower, self._system.upper]) - base)
        rooms = np.array([np.minimum(lower, 0), np.maximum(upper, 0)])
        return _prepared(self._ends, len(self._signs) + 1, rooms, np.zeros(len(base)))

    def _snapped(self, values: Array) -> Array:
        return values if self._system.integer else np.rint(values / _GRID) * _GRID


def _prepared(ends: Array, nodes: int, rooms: Array, flow: Array) -> tuple[Graph, Search]:
    """`ends` and `rooms` have two rows, and like `flow` a column for each edge."""
    numbers, order = np.arange(len(flow), dtype=np.int32), np.argsort(ends.ravel(), kind="stable")
    arcs, places = np.append(numbers, ~numbers)[order], np.argsort(order).reshape(2, -1)
    starts = np.append(0, np.cumsum(np.bincount(ends.ravel(), minlength=nodes)))
    usable, queue, marks, via, looked = np.zeros((5, 2, nodes), np.int64)
    graph = Graph(
        ends, rooms, flow, starts, np.array([arcs, arcs]), usable, np.array([places, places])
    )
    _sort_all(graph)
    return graph, Search(queue, marks, via, looked, np.zeros(2, np.int64))


@kernel
def _sort_all(graph: Graph) -> None:
    for arc in range(len(graph.flow)):
        _sort_in(graph, arc)


@kernel
def _sort_in(graph: Graph, arc: int) -> None:
    """Put an arc among the usable ones of its two nodes, or take it out."""
    for back in range(2):
        for end in range(2):
            node, place = graph.ends[end, arc], graph.places[back, end, arc]
            border = graph.starts[node] + graph.usable[back, node]
            is_usable = graph.rooms[int(end == back), arc] != graph.flow[arc]
            if is_usable != (place < border):
                border -= not is_usable
                graph.usable[back, node] += 1 if is_usable else -1
                other = graph.arcs[back, border]
                graph.arcs[back, border], graph.arcs[back, place] = graph.arcs[back, place], other
                graph.places[back, int(other < 0), max(other, ~other)] = place
                graph.places[back, end, arc] = border


@kernel
def _empty(graph: Graph, search: Search, j: int) -> int:
    """Push the arcs from j on to zero, for a short while. Return how far it got."""
    search.counts[1] = 0
    while j < len(graph.flow) and search.counts[1] < _WORK_PER_CALL:
        _push(graph, search, graph.rooms[:0], j, 0.0)
        graph.rooms[0, j] = graph.rooms[1, j] = graph.flow[j]
        _sort_in(graph, j)
        j += 1
    return j


@kernel
def _close(
    graph: Graph,
    search: Search,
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
        is_open = (2 * side - 1) * (target - seen[side, j]) > slack
        if is_open and not _push(graph, search, seen, j, target):
            bounds[side, j] = seen[side, j]
        done += 1
    return done


@kernel
def _push(graph: Graph, search: Search, seen: Array, j: int, target: float) -> bool:
    """Move arc j's flow towards the target. Return whether it got there."""
    rooms, flow, rises = graph.rooms, graph.flow, int(target > graph.flow[j])
    source, sink = graph.ends[rises, j], graph.ends[1 - rises, j]
    while flow[j] != target:
        meeting = -1 if rooms[rises, j] == flow[j] else _meet(graph, search, j, source, sink)
        if meeting < 0:
            return False
        amount = min(abs(target - flow[j]), abs(rooms[rises, j] - flow[j]))
        for is_sent in range(2):
            for back in range(2):
                node = meeting
                while node != (sink if back else source):
                    arc, end = (
                        max(search.via[back, node], ~search.via[back, node]),
                        int(search.via[back, node] < 0),
                    )
                    node = graph.ends[end, arc]
                    if is_sent:
                        _send(graph, seen, arc, int(end == back), amount)
                    else:
                        amount = min(amount, abs(rooms[int(end == back), arc] - flow[arc]))
        _send(graph, seen, j, rises, amount)
        if amount == np.inf:
            break
    return True


@inline_kernel
def _send(graph: Graph, seen: Array, arc: int, rises: int, amount: float) -> None:
    """An endless amount is noted as seen, and not sent."""
    moved = graph.flow[arc] + (amount if rises else -amount)
    if len(seen):
        seen[0, arc], seen[1, arc] = min(seen[0, arc], moved), max(seen[1, arc], moved)
    if amount < np.inf:
        graph.flow[arc] = moved
        _sort_in(graph, arc)


@inline_kernel
def _meet(graph: Graph, search: Search, j: int, source: int, sink: int) -> int:
    """Search from both ends, without arc j. Return the node where they meet, or -1."""
    search.counts[0] += 1
    mark, nodes, queue = search.counts[0], len(graph.starts) - 1, search.queue
    for back in range(2):
        node = sink if back else source
        queue[back, 0], search.marks[back, node], search.looked[back, node] = node, mark, 0
    if source == sink:
        return source
    # The queues are rings. The searches take turns, so these four change places.
    back, front, size, other_front, other_size = 0, 0, 1, 0, 1
    while True:
        node = queue[back, front]
        front, size = (front + 1 if front + 1 < nodes else 0), size - 1
        last = min(search.looked[back, node] + _ARCS_A_VISIT, graph.usable[back, node])
        search.counts[1] += _ARCS_A_VISIT
        # The arcs that became usable last are the likeliest to carry much.
        top = graph.starts[node] + graph.usable[back, node] - 1
        for k in range(search.looked[back, node], last):
            signed = graph.arcs[back, top - k]
            arc = max(signed, ~signed)
            far = graph.ends[int(signed >= 0), arc]
            if search.marks[back, far] == mark or arc == j:
                continue
            search.marks[back, far], search.via[back, far] = mark, signed
            if search.marks[1 - back, far] == mark:
                return int(far)
            search.looked[back, far], at = 0, front + size
            queue[back, at if at < nodes else at - nodes], size = far, size + 1
        search.looked[back, node] = last
        if last < graph.usable[back, node]:
            at = front + size
            queue[back, at if at < nodes else at - nodes], size = node, size + 1
        if not size:
            return -1
        back, front, size, other_front, other_size = 1 - back, other_front, other_size, front, size
