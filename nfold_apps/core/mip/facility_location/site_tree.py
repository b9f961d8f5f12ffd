"""Lagrangian branch and bound on which sites open, in best-first order.

It follows Goertz and Klose, "A simple but usually fast branch-and-bound algorithm for the
capacitated facility location problem", 2012: bounds come from `lagrangian_dual.py`, and the
averaged primal solution guides the branching. In ours a *leaf*, where every site is decided, may
still be a MIP. So its search advances one step at a time, and the leaf returns to the queue.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound.best_first import NodeQueue
from nfold_apps.core.mip.facility_location.knapsacks import CLOSED, FREE, OPEN
from nfold_apps.core.mip.facility_location.lagrangian_dual import DualPoint, LagrangianDual
from nfold_apps.core.mip.facility_location.problem import FacilityLocation
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.runtime.clock import Clock

# From a mask of open sites to a search for their best plan. Its bounds include the fixed costs.
LeafSearch = Callable[[Array], Iterator[Value]]


@dataclass
class SiteTreeSettings:
    """More iterations of the volume algorithm give tighter bounds, and so fewer nodes or leaves."""

    # For each round at the root. The first is short, so that a plan comes early.
    root_iterations: tuple[int, ...] = (60, 300, 300)
    # For any other node, which starts from its parent's duals.
    node_iterations: int = 60
    # To try to prune a rounded set of sites before its leaf is searched.
    rounding_iterations: int = 30
    # A suspended search holds its full model in memory. Past this many, the oldest is dropped.
    max_suspended_leaves: int = 6


SETTINGS = SiteTreeSettings()


class _SiteNode(NamedTuple):
    # OPEN, CLOSED or FREE for each site.
    states: Array
    # The duals from which the node's ascent starts.
    duals: Array


def dual_bounds(
    problem: FacilityLocation, leaf_search: LeafSearch, incumbent: IncumbentView, clock: Clock
) -> Iterator[Value]:
    lagrangian = LagrangianDual(problem, clock)
    tree = _SiteTree(lagrangian, _LeafSearches(leaf_search, incumbent), incumbent)
    duals = lagrangian.initial_duals
    for iterations in SETTINGS.root_iterations:
        point, open_shares = tree.solve_dual(duals, problem.states, iterations)
        yield point.bound
        tree.try_rounding(point, problem.states, open_shares)
        yield point.bound
        duals = point.duals
    tree.add(point.bound, problem.states, duals)
    while tree.queue:
        clock.check()
        tree.process(*tree.queue.pop())
        yield tree.queue.dual_bound


class _LeafProgress(NamedTuple):
    bound: Value = -math.inf
    steps: int = 0
    is_exhausted: bool = False


class _LeafSearches:
    """Advances each leaf's search a step at a time, since a better plan elsewhere may prune it."""

    def __init__(self, leaf_search: LeafSearch, incumbent: IncumbentView) -> None:
        self._leaf_search = leaf_search
        self._incumbent = incumbent
        # Both are keyed by the mask of open sites. The least recently used search comes first.
        self._suspended: dict[bytes, Iterator[Value]] = {}
        self._progress: dict[bytes, _LeafProgress] = {}

    def is_new(self, is_open: Array) -> bool:
        return is_open.tobytes() not in self._progress

    def advance(self, is_open: Array) -> tuple[Value, bool]:
        """Return the leaf's bound after another step, and whether the leaf is finished."""
        key = is_open.tobytes()
        progress = self._progress.get(key, _LeafProgress())
        if self._is_finished(progress):
            return progress.bound, True
        search = self._suspended.pop(key, None)
        if search is None:
            # A search that was dropped must repeat the steps that it had taken.
            search = itertools.islice(self._leaf_search(is_open), progress.steps, None)
        if (bound := next(search, None)) is None:
            progress = progress._replace(is_exhausted=True)
        else:
            progress = _LeafProgress(max(progress.bound, bound), progress.steps + 1)
        self._progress[key] = progress
        if self._is_finished(progress):
            return progress.bound, True
        self._suspended[key] = search
        if len(self._suspended) > SETTINGS.max_suspended_leaves:
            del self._suspended[next(iter(self._suspended))]
        return progress.bound, False

    def _is_finished(self, progress: _LeafProgress) -> bool:
        return progress.is_exhausted or self._incumbent.is_closed_by(progress.bound)


class _SiteTree:
    def __init__(
        self, lagrangian: LagrangianDual, leaves: _LeafSearches, incumbent: IncumbentView
    ) -> None:
        self._lagrangian = lagrangian
        self._leaves = leaves
        self._incumbent = incumbent
        self._tried_roundings: set[bytes] = set()
        self.queue = NodeQueue[_SiteNode](newest_first=False)

    def add(self, bound: Value, states: Array, duals: Array) -> None:
        """Queue a node, unless its bound prunes it."""
        if self._incumbent.is_closed_by(bound):
            self.queue.close(bound)
        else:
            self.queue.push(bound, _SiteNode(states, duals))

    def solve_dual(self, duals: Array, states: Array, iterations: int) -> tuple[DualPoint, Array]:
        """Run `LagrangianDual.maximise`, up to a bound that would prune the node."""
        value = float(self._incumbent.value)
        cutoff = value - self._incumbent.gap_tolerance(value) if value < math.inf else value
        return self._lagrangian.maximise(duals, states, cutoff, value, iterations)

    def try_rounding(self, point: DualPoint, states: Array, open_shares: Array) -> None:
        """The primal heuristic: look for a plan with the sites that were mostly open."""
        score, is_open = self._lagrangian.choose_sites(0.5 - open_shares, states)
        if score == math.inf or is_open.tobytes() in self._tried_roundings:
            return
        self._tried_roundings.add(is_open.tobytes())
        leaf_states = is_open.astype(states.dtype)
        leaf_point, _ = self.solve_dual(point.duals, leaf_states, SETTINGS.rounding_iterations)
        if self._incumbent.is_closed_by(leaf_point.bound):
            return
        value_before = self._incumbent.value
        _, is_finished = self._leaves.advance(is_open)
        # A search may give its first bound before its first plan.
        if not is_finished and self._incumbent.value == value_before:
            self._leaves.advance(is_open)

    def process(self, bound: Value, node: _SiteNode) -> None:
        """Bound a node, and then close it, branch on it, or advance its leaf's search."""
        states = node.states
        is_open = states == OPEN
        is_leaf = FREE not in states
        needs_ascent = not is_leaf or self._leaves.is_new(is_open)
        if needs_ascent and not self._incumbent.is_closed_by(bound):
            point, open_shares = self.solve_dual(node.duals, states, SETTINGS.node_iterations)
            bound = max(bound, point.bound)
            if not is_leaf and not self._incumbent.is_closed_by(bound):
                self.try_rounding(point, states, open_shares)
                self._branch(bound, point, states, open_shares)
                return
        is_finished = self._incumbent.is_closed_by(bound)
        if not is_finished:
            leaf_bound, is_finished = self._leaves.advance(is_open)
            bound = max(bound, leaf_bound)
        if is_finished:
            self.queue.close(bound)
        else:
            self.add(bound, states, node.duals)

    def _branch(self, bound: Value, point: DualPoint, states: Array, open_shares: Array) -> None:
        """Fix sites by Lagrangian probing, and branch on the most fractional one that is left."""
        states = states.copy()

        def child(site: int, state: int) -> tuple[Value, Array]:
            """The bound at these duals, and the states, with one more site decided."""
            child_states = states.copy()
            child_states[site] = state
            sites_bound, _ = self._lagrangian.choose_sites(point.site_values, child_states)
            return max(bound, point.constant + sites_bound), child_states

        for site in np.flatnonzero(states == FREE).tolist():
            likely, unlikely = (OPEN, CLOSED) if open_shares[site] > 0.5 else (CLOSED, OPEN)
            unlikely_bound, _ = child(site, unlikely)
            if self._incumbent.is_closed_by(unlikely_bound):
                self.queue.close(unlikely_bound)
                states[site] = likely
        if not len(free := np.flatnonzero(states == FREE)):
            self.add(bound, states, point.duals)
            return
        # Near ties go to the site whose value is nearest to zero.
        fractionality = np.minimum(open_shares, 1 - open_shares)[free].round(3)
        site = free[np.lexsort((np.abs(point.site_values[free]), -fractionality))[0]]
        for state in (OPEN, CLOSED):
            self.add(*child(site, state), point.duals)
