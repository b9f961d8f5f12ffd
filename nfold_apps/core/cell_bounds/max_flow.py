"""Cell bounds by maximum flow, where the system is a network, as a two-way table is.

Each variable is an arc, and changes when flow is sent round a cycle through it. Its bound is thus a
maximum flow between the arc's two nodes in the rest of the network (Gusfield, "A graph theoretic
approach to statistical data security", 1988). We use augmenting paths (Ford and Fulkerson, 1956),
found by a bidirectional search. Where no path is left, the bound is proven.

Flows are not reset between bounds: once a long column has been drained into one cell, a few cycles
move it all on to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.intervals import Intervals, target_value
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.lp.network_simplex.pivoting import orient
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# Continuous flows are rounded to multiples of this, so that their sums are exact.
_FLOW_STEP = 2.0**-31
# A search leaves a node after so many arcs and comes back later, so that a hub cannot stall it.
_ARCS_PER_VISIT = 6
# A kernel returns after this much work, so that the clock can be checked.
_WORK_PER_CALL = 20_000_000
# Up to this size, doubles add integers exactly.
_LARGEST_SUM = 2.0**52
# Indices into `PathSearch.counts`.
_SEARCHES = 0
_WORK = 1


class ResidualGraph(NamedTuple):
    """A flow and its residual arcs. The last node is the ground, which has no equation.

    An index `backward` is 0 for the search from the source, and 1 for the search from the sink.
    """

    # Shape (2, arcs): each arc's tail, and its head.
    endpoints: Array
    # Shape (2, arcs): the lower and the upper limit of each flow.
    capacities: Array
    flow: Array
    # `arcs[backward, starts[v] : starts[v + 1]]` are node v's arcs, negated bitwise where v is
    # their head. The first `usable[backward, v]` have residual capacity. Without this order, a
    # saturated hub would cost each search all its arcs.
    starts: Array
    arcs: Array
    usable: Array
    # Shape (2, 2, arcs), by search, endpoint and arc: its place in `arcs`.
    places: Array


class PathSearch(NamedTuple):
    """The workspace of the bidirectional search. All but `counts` have the shape (2, nodes)."""

    queue: Array
    # The number of the last search that reached the node.
    marks: Array
    # The signed arc by which the node was reached, and how many of its arcs have been scanned.
    via: Array
    scanned: Array
    counts: Array


class FlowNetwork:
    """A system whose rows, multiplied by `signs`, form a node-arc incidence matrix."""

    def __init__(self, system: System, endpoints: Array, signs: Array) -> None:
        self._system = system
        self._endpoints = endpoints
        self._signs = signs

    @classmethod
    def from_system(cls, system: System) -> FlowNetwork | None:
        """None if the system is no network, or if its numbers are too large for exact sums."""
        system = system.without_implied_rows()
        size = len(system.lower)
        bounds = np.append(system.lower, system.upper)
        if system.matrix.nnz > 2 * size or (np.abs(system.matrix.data) != 1).any():
            return None
        columns = system.matrix.tocsc()
        signs = np.empty(len(system.rhs), np.int8)
        total = np.abs(system.rhs).sum() + arrays.max_abs(bounds[np.isfinite(bounds)])
        if np.diff(columns.indptr).max(initial=0) > 2 or total > _LARGEST_SUM:
            return None
        nodes = np.empty((2, size), np.uint32)
        starts, rows = (indices.astype(np.uint32) for indices in (columns.indptr, columns.indices))
        is_network = orient(starts, rows, columns.data, signs, *nodes)
        return cls(system, nodes.astype(np.int32), signs) if is_network else None

    def feasible_flow(self, clock: Clock) -> Array | None:
        """A feasible flow, or None if none was found.

        Each node's excess starts on an artificial arc to the ground, and is then pushed off it.
        """
        system, ground = self._system, len(self._signs)
        bounds = self._snapped(np.array([system.lower, system.upper]))
        x = np.clip(0.0, *bounds)
        excess = self._signs * (self._snapped(system.rhs) - system.matrix @ x)
        endpoints = np.hstack(
            [self._endpoints, [np.arange(ground), np.full(ground, ground)]], dtype=np.int32
        )
        bounds = np.hstack([bounds, [np.minimum(excess, 0), np.maximum(excess, 0)]])
        flow = np.append(x, excess)
        graph, search = _build_residual_graph(endpoints, ground + 1, bounds, flow)
        done = len(x)
        while done < len(flow):
            clock.check((done - len(x)) / ground)
            done = _drain_artificial_arcs(graph, search, done)
        return flow[: len(x)] if system.is_feasible(flow[: len(x)]) else None

    def close_bounds(self, base: Array, intervals: Intervals, wanted: Array, clock: Clock) -> None:
        """Close the bounds of the wanted arcs, starting from the feasible flow `base`."""
        graph, search = self._residual_graph_at(base)
        # Arcs at the same hub are taken in a row, since each leaves a good flow for the next.
        degrees = np.diff(graph.starts)[self._endpoints[:, wanted]]
        hubs = np.take_along_axis(self._endpoints[:, wanted], degrees.argmax(axis=0)[None], 0)[0]
        wanted = wanted[np.argsort(hubs, kind="stable")]
        # The kernels work on deviations from the base.
        bounds = self._snapped(intervals.bounds - base)
        attained = self._snapped(intervals.attained - base)
        goal = np.broadcast_to(intervals.goal, (3, len(base))) - np.outer([1, 1, 0], base)
        goal = self._snapped(goal)
        try:
            # A lower bound that falls short of its target raises the target that a width sets for
            # the upper bound, so upper bounds get a second pass.
            for side in (1, 0, 1):
                done = 0
                while done < len(wanted):
                    clock.check(done / len(wanted))
                    done = _close_side(
                        graph,
                        search,
                        bounds,
                        attained,
                        goal,
                        wanted,
                        done,
                        side,
                        intervals.tolerance,
                    )
        finally:
            intervals.tighten(bounds + base)
            intervals.observe(np.clip(attained + base, *intervals.bounds))

    def solution_towards(self, base: Array, variable: int, value: float) -> Array:
        """A solution with the variable as near to `value` as it can be."""
        graph, search = self._residual_graph_at(base)
        attained = np.zeros((2, len(base)))
        target = float(self._snapped(value - base[[variable]])[0])
        _augment_towards(graph, search, attained, variable, target)
        return np.asarray(base + graph.flow)

    def _residual_graph_at(self, base: Array) -> tuple[ResidualGraph, PathSearch]:
        """The residual graph of `base`, whose flows are deviations from it."""
        lower, upper = self._snapped(np.array([self._system.lower, self._system.upper]) - base)
        capacities = np.array([np.minimum(lower, 0), np.maximum(upper, 0)])
        return _build_residual_graph(
            self._endpoints, len(self._signs) + 1, capacities, np.zeros(len(base))
        )

    def _snapped(self, values: Array) -> Array:
        return values if self._system.integer else np.rint(values / _FLOW_STEP) * _FLOW_STEP


def _build_residual_graph(
    endpoints: Array, nodes: int, capacities: Array, flow: Array
) -> tuple[ResidualGraph, PathSearch]:
    """Build the residual graph and its workspace. The shapes are those in `ResidualGraph`."""
    numbers = np.arange(len(flow), dtype=np.int32)
    order = np.argsort(endpoints.ravel(), kind="stable")
    arcs = np.append(numbers, ~numbers)[order]
    places = np.argsort(order).reshape(2, -1)
    starts = np.append(0, np.cumsum(np.bincount(endpoints.ravel(), minlength=nodes)))
    usable, queue, marks, via, scanned = np.zeros((5, 2, nodes), np.int64)
    graph = ResidualGraph(
        endpoints,
        capacities,
        flow,
        starts,
        np.array([arcs, arcs]),
        usable,
        np.array([places, places]),
    )
    _classify_arcs(graph)
    return graph, PathSearch(queue, marks, via, scanned, np.zeros(2, np.int64))


@kernel
def _classify_arcs(graph: ResidualGraph) -> None:
    for arc in range(len(graph.flow)):
        _classify_arc(graph, arc)


@kernel
def _classify_arc(graph: ResidualGraph, arc: int) -> None:
    """Move an arc into or out of the usable part of its two nodes' lists, as its flow requires."""
    for backward in range(2):
        for endpoint in range(2):
            node, place = graph.endpoints[endpoint, arc], graph.places[backward, endpoint, arc]
            border = graph.starts[node] + graph.usable[backward, node]
            is_usable = graph.capacities[int(endpoint == backward), arc] != graph.flow[arc]
            if is_usable != (place < border):
                border -= not is_usable
                graph.usable[backward, node] += 1 if is_usable else -1
                other = graph.arcs[backward, border]
                graph.arcs[backward, border], graph.arcs[backward, place] = (
                    graph.arcs[backward, place],
                    other,
                )
                graph.places[backward, int(other < 0), max(other, ~other)] = place
                graph.places[backward, endpoint, arc] = border


@kernel
def _drain_artificial_arcs(graph: ResidualGraph, search: PathSearch, j: int) -> int:
    """Push the artificial arcs from j on to zero, and fix them. Return the next arc to do."""
    search.counts[_WORK] = 0
    while j < len(graph.flow) and search.counts[_WORK] < _WORK_PER_CALL:
        # An empty array stands for `attained`, since these flows are not yet feasible.
        _augment_towards(graph, search, graph.capacities[:0], j, 0.0)
        graph.capacities[0, j] = graph.capacities[1, j] = graph.flow[j]
        _classify_arc(graph, j)
        j += 1
    return j


@kernel
def _close_side(
    graph: ResidualGraph,
    search: PathSearch,
    bounds: Array,
    attained: Array,
    goal: Array,
    wanted: Array,
    done: int,
    side: int,
    tolerance: float,
) -> int:
    """Close one side of the arcs in ``wanted[done:]`` until the work is spent. Return `done`."""
    search.counts[_WORK] = 0
    while done < len(wanted) and search.counts[_WORK] < _WORK_PER_CALL:
        j = wanted[done]
        target = target_value(bounds, attained, goal, j, side)
        is_open = (2 * side - 1) * (target - attained[side, j]) > tolerance
        if is_open and not _augment_towards(graph, search, attained, j, target):
            bounds[side, j] = attained[side, j]
        done += 1
    return done


@kernel
def _augment_towards(
    graph: ResidualGraph, search: PathSearch, attained: Array, j: int, target: float
) -> bool:
    """Augment along cycles until arc j's flow reaches the target. Return whether it did."""
    capacities, flow, rises = graph.capacities, graph.flow, int(target > graph.flow[j])
    source, sink = graph.endpoints[rises, j], graph.endpoints[1 - rises, j]
    while flow[j] != target:
        meeting = (
            -1 if capacities[rises, j] == flow[j] else _find_path(graph, search, j, source, sink)
        )
        if meeting < 0:
            return False
        amount = min(abs(target - flow[j]), abs(capacities[rises, j] - flow[j]))
        # The first pass over the path finds its bottleneck, and the second sends that amount.
        for is_sent in range(2):
            for backward in range(2):
                node = meeting
                while node != (sink if backward else source):
                    signed = search.via[backward, node]
                    arc = max(signed, ~signed)
                    endpoint = int(signed < 0)
                    node = graph.endpoints[endpoint, arc]
                    if is_sent:
                        _send(graph, attained, arc, int(endpoint == backward), amount)
                    else:
                        amount = min(
                            amount, abs(capacities[int(endpoint == backward), arc] - flow[arc])
                        )
        _send(graph, attained, j, rises, amount)
        if amount == np.inf:
            break
    return True


@inline_kernel
def _send(graph: ResidualGraph, attained: Array, arc: int, rises: int, amount: float) -> None:
    """Change one arc's flow. An infinite amount is recorded as attained, but is not sent."""
    moved = graph.flow[arc] + (amount if rises else -amount)
    if len(attained):
        attained[0, arc], attained[1, arc] = (
            min(attained[0, arc], moved),
            max(attained[1, arc], moved),
        )
    if amount < np.inf:
        graph.flow[arc] = moved
        _classify_arc(graph, arc)


@inline_kernel
def _find_path(graph: ResidualGraph, search: PathSearch, j: int, source: int, sink: int) -> int:
    """Search from source and sink in turn, without arc j. Return where they meet, or -1."""
    search.counts[_SEARCHES] += 1
    mark, nodes, queue = search.counts[_SEARCHES], len(graph.starts) - 1, search.queue
    for backward in range(2):
        node = sink if backward else source
        queue[backward, 0], search.marks[backward, node], search.scanned[backward, node] = (
            node,
            mark,
            0,
        )
    if source == sink:
        return source
    # The queues are ring buffers. `front` and `size` describe the one whose turn it is.
    backward = 0
    front, size = 0, 1
    other_front, other_size = 0, 1
    while True:
        node = queue[backward, front]
        front, size = (front + 1 if front + 1 < nodes else 0), size - 1
        last = min(search.scanned[backward, node] + _ARCS_PER_VISIT, graph.usable[backward, node])
        search.counts[_WORK] += _ARCS_PER_VISIT
        # The arcs that became usable last are the likeliest to carry much.
        top = graph.starts[node] + graph.usable[backward, node] - 1
        for k in range(search.scanned[backward, node], last):
            signed = graph.arcs[backward, top - k]
            arc = max(signed, ~signed)
            far = graph.endpoints[int(signed >= 0), arc]
            if search.marks[backward, far] == mark or arc == j:
                continue
            search.marks[backward, far], search.via[backward, far] = mark, signed
            if search.marks[1 - backward, far] == mark:
                return int(far)
            search.scanned[backward, far] = 0
            at = front + size
            queue[backward, at if at < nodes else at - nodes] = far
            size += 1
        search.scanned[backward, node] = last
        if last < graph.usable[backward, node]:
            at = front + size
            queue[backward, at if at < nodes else at - nodes] = node
            size += 1
        if not size:
            return -1
        backward = 1 - backward
        front, other_front = other_front, front
        size, other_size = other_size, size
