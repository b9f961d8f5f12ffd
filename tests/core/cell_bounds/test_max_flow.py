"""The maximum flow alone: a flow attains each bound, and a cut of the same value proves it."""

import itertools

import numpy as np
from hypothesis import given
from reference import seeds
from scipy.sparse import csr_array

from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.max_flow import FlowNetwork
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.runtime.clock import Clock


class RandomNetwork:
    """Outflow minus inflow equals supply. All numbers are multiples of 1/4, so sums are exact."""

    def __init__(self, rng, nodes, arcs):
        self.nodes, self.integer = nodes, bool(rng.random() < 0.6)
        unit = 1.0 if self.integer else 0.25
        self.tails = rng.integers(0, nodes, arcs)
        self.heads = (self.tails + rng.integers(1, nodes, arcs)) % nodes
        self.incidence = np.zeros((nodes, arcs))
        self.incidence[self.tails, np.arange(arcs)] = 1
        self.incidence[self.heads, np.arange(arcs)] = -1
        flow = rng.integers(-3, 12, arcs) * unit
        self.supply = self.incidence @ flow
        slacks = rng.choice([0, 1, 2, 5, 30, np.inf], (2, arcs)) * unit
        self.lower, self.upper = flow - slacks[0], flow + slacks[1]
        self.row_signs = rng.choice([-1.0, 1.0], nodes - 1)

    def as_flow_network(self):
        """The solver is not told the graph: one node has no row, and rows have either sign."""
        matrix = csr_array(self.row_signs[:, None] * self.incidence[:-1])
        rhs = self.row_signs * self.supply[:-1]
        return FlowNetwork.from_system(System(matrix, rhs, self.lower, self.upper, self.integer))

    def is_feasible(self, x):
        is_within = ((self.lower <= x) & (x <= self.upper)).all()
        is_integral = not self.integer or (x == np.rint(x)).all()
        return is_within and is_integral and (self.incidence @ x == self.supply).all()

    def reachable(self, start, may_rise, may_fall):
        is_reached = np.arange(self.nodes) == start
        for _ in range(self.nodes):
            is_reached[self.heads[may_rise & is_reached[self.tails]]] = True
            is_reached[self.tails[may_fall & is_reached[self.heads]]] = True
        return is_reached

    def spare_capacity(self, is_inside, arcs):
        """The most that these arcs can carry out of a set of nodes, less its supply."""
        leaves = arcs & is_inside[self.tails] & ~is_inside[self.heads]
        enters = arcs & is_inside[self.heads] & ~is_inside[self.tails]
        return self.upper[leaves].sum() - self.lower[enters].sum() - self.supply[is_inside].sum()


@given(seeds)
def test_a_flow_attains_each_bound_and_a_cut_proves_it(seed):
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(2, 10))
    arcs = int(rng.integers(nodes, 5 * nodes))
    graph = RandomNetwork(rng, nodes, arcs)
    network = graph.as_flow_network()
    base = network.feasible_flow(Clock())
    assert graph.is_feasible(base)
    capacities = np.array([graph.lower, graph.upper])
    intervals = Intervals(capacities.copy(), np.array([base, base]), 0.0)
    network.close_bounds(base, intervals, np.arange(arcs), Clock())
    assert not intervals.is_open(np.arange(arcs)).any()

    for arc, side in itertools.product(range(arcs), (0, 1)):
        bound = intervals.bounds[side, arc]
        others = np.arange(arcs) != arc
        # What the arc carries more, or less, must come back through the other arcs.
        tail, head = graph.tails[arc], graph.heads[arc]
        source, sink, sign = (head, tail, 1) if side else (tail, head, -1)
        if np.isinf(bound):
            assert bound == capacities[side, arc]
            may_rise, may_fall = others & np.isinf(graph.upper), others & np.isinf(graph.lower)
            assert graph.reachable(source, may_rise, may_fall)[sink]
            continue
        x = network.solution_towards(base, arc, bound)
        assert graph.is_feasible(x)
        assert x[arc] == bound
        if bound != capacities[side, arc]:
            cut = graph.reachable(source, others & (x < graph.upper), others & (x > graph.lower))
            assert not cut[sink]
            assert sign * bound == graph.spare_capacity(cut, others)


@given(seeds)
def test_a_flow_is_found_unless_a_cut_forbids_it(seed):
    """By Hoffman's circulation theorem, over all sets of nodes."""
    rng = np.random.default_rng(seed)
    nodes, arcs = 5, 8
    graph = RandomNetwork(rng, nodes, arcs)
    graph.supply[rng.choice(nodes, 2, replace=False)] += rng.integers(1, 12) * np.array([1, -1])
    cuts = map(np.array, itertools.product([False, True], repeat=nodes))
    is_forbidden = any(graph.spare_capacity(cut, np.ones(arcs, bool)) < 0 for cut in cuts)
    x = graph.as_flow_network().feasible_flow(Clock())
    assert x is None if is_forbidden else graph.is_feasible(x)
