"""Lagrangian branch and bound on which sites open, in best-first order.

It follows Goertz and Klose, "A simple but usually fast branch-and-bound algorithm for the
capacitated facility location problem", 2012. Ours takes its duals from `lagrangian_dual.py`, and
branches by pseudocosts (Benichou et al., 1971). A leaf, where every site is decided, may still be a
MIP, and returns to the queue after each step of its search.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound.best_first import NodeQueue
from nfold_apps.core.mip.facility_location.heuristics import SiteHeuristics, fractional_sites
from nfold_apps.core.mip.facility_location.lagrangian_dual import Ascent, Iterate, LagrangianDual
from nfold_apps.core.mip.facility_location.leaves import LeafSearch, LeafSearches
from nfold_apps.core.mip.facility_location.problem import CLOSED, FREE, OPEN, FacilityLocation
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.runtime.clock import Clock


@dataclass
class SiteTreeSettings:
    # The iterations of each restart, in each round at the root. A dive follows each round.
    root_rounds: tuple[tuple[int, ...], ...] = ((10, 10, 20, *[40] * 8), (40,) * 50)
    # The same for any other node, which starts from its parent's solution.
    node_restarts: tuple[int, ...] = (30, 30, 40)
    # The share of the work below the root that may go to dives, and that to the local search.
    dive_share: float = 0.1
    local_search_share: float = 0.2
    # Once the queue's solutions hold so many numbers, children share their parent's start.
    max_stored_numbers: int = 50_000_000


SETTINGS = SiteTreeSettings()


class _Branching(NamedTuple):
    site: int
    # How far it moved the site's opening, and from what bound.
    distance: float
    parent_bound: float


class _SiteNode(NamedTuple):
    # OPEN, CLOSED or FREE for each site.
    states: Array
    start: Iterate
    branching: _Branching | None = None


def dual_bounds(
    problem: FacilityLocation,
    leaf_search: LeafSearch,
    incumbent: IncumbentView,
    best_sites: Callable[[], Array],
    clock: Clock,
) -> Iterator[Value]:
    """`best_sites` gives the mask of the incumbent's open sites."""
    lagrangian = LagrangianDual(problem, clock)
    leaves = LeafSearches(leaf_search, incumbent)
    heuristics = SiteHeuristics(lagrangian, leaves, incumbent, best_sites)
    iterate = lagrangian.start
    for restarts in SETTINGS.root_rounds:
        root = lagrangian.maximise(iterate, problem.states, incumbent.cutoff, restarts)
        yield root.bound
        heuristics.find_first_plan(root)
        yield root.bound
        heuristics.dive(root, problem.states)
        yield root.bound
        iterate = root.iterate

    tree = _SiteTree(lagrangian, leaves, heuristics, incumbent)
    tree.add(root.bound, _SiteNode(problem.states, iterate))
    root_work, local_search_work = lagrangian.work, 0
    while tree.queue:
        clock.check()
        before = lagrangian.work
        is_due = local_search_work < SETTINGS.local_search_share * (before - root_work)
        if is_due and heuristics.try_move(root):
            local_search_work += lagrangian.work - before
        else:
            tree.process(*tree.queue.pop())
        yield tree.queue.dual_bound


class _Pseudocosts:
    """The mean rise of the bound for each unit by which a branching moved a site's opening."""

    def __init__(self, fixed_costs: Array) -> None:
        # Both are (2, sites): for closing and for opening.
        self._sums = np.zeros((2, len(fixed_costs)))
        self._counts = np.zeros((2, len(fixed_costs)))
        # Until a site has been branched on, its fixed cost tells how much it matters.
        self._sizes = 1 + fixed_costs / (fixed_costs.mean() or 1.0)

    def record(self, branching: _Branching, state: int, bound: float) -> None:
        site, distance, parent_bound = branching
        self._sums[state, site] += max(bound - parent_bound, 0.0) / distance
        self._counts[state, site] += 1

    def best(self, sites: Array, openings: Array) -> int:
        """The site with the largest product of the two expected rises."""
        usual = self._sums.sum(axis=1) / (self._counts @ self._sizes).clip(1)
        guesses = np.where(usual > 0, usual, 1.0)[:, None] * self._sizes
        rates = np.where(self._counts > 0, self._sums / self._counts.clip(1), guesses)
        rises = np.maximum(rates, guesses / 100) * [openings, 1 - openings]
        return int(sites[rises.prod(axis=0)[sites].argmax()])


class _SiteTree:
    def __init__(
        self,
        lagrangian: LagrangianDual,
        leaves: LeafSearches,
        heuristics: SiteHeuristics,
        incumbent: IncumbentView,
    ) -> None:
        self._lagrangian = lagrangian
        self._leaves = leaves
        self._heuristics = heuristics
        self._incumbent = incumbent
        self._pseudocosts = _Pseudocosts(lagrangian.problem.fixed_costs)
        # The root's dives count, so that the next waits until the tree has had its turn.
        self._dive_work = lagrangian.work // 4
        self.queue = NodeQueue[_SiteNode](newest_first=True)

    def add(self, bound: Value, node: _SiteNode) -> None:
        """Queue a node, unless its bound prunes it."""
        if self._incumbent.is_closed_by(bound):
            self.queue.close(bound)
        else:
            self.queue.push(bound, node)

    def process(self, bound: Value, node: _SiteNode) -> None:
        """Bound a node, and then close it, branch on it, or advance its leaf's search."""
        is_open = node.states == OPEN
        is_leaf = FREE not in node.states
        needs_ascent = not is_leaf or self._leaves.is_new(is_open)
        if needs_ascent and not self._incumbent.is_closed_by(bound):
            ascent = self._bound(node)
            bound = max(bound, ascent.bound)
            if not is_leaf and not self._incumbent.is_closed_by(bound):
                self._look_for_plan(ascent, node.states)
                self._branch(bound, ascent, node)
                return
        is_finished = self._incumbent.is_closed_by(bound)
        if not is_finished:
            leaf_bound, is_finished = self._leaves.advance(is_open)
            bound = max(bound, leaf_bound)
        if is_finished:
            self.queue.close(bound)
        else:
            self.add(bound, node._replace(branching=None))

    def _bound(self, node: _SiteNode) -> Ascent:
        cutoff = self._incumbent.cutoff
        ascent = self._lagrangian.maximise(node.start, node.states, cutoff, SETTINGS.node_restarts)
        if node.branching and np.isfinite(bound := min(ascent.bound, cutoff)):
            self._pseudocosts.record(node.branching, node.states[node.branching.site], bound)
        return ascent

    def _look_for_plan(self, ascent: Ascent, states: Array) -> None:
        before = self._lagrangian.work
        if not len(fractional_sites(ascent.openings, states)):
            self._heuristics.round(ascent, states)
        elif self._dive_work < SETTINGS.dive_share * before:
            self._heuristics.dive(ascent, states)
            self._dive_work += self._lagrangian.work - before

    def _branch(self, bound: Value, ascent: Ascent, node: _SiteNode) -> None:
        """Fix sites by their reduced costs, and branch on one that is left."""
        states, values = node.states.copy(), ascent.cut.site_values
        # The bound if a site takes the state that its value speaks against.
        if_reversed = ascent.cut.least(states) + np.abs(values)
        is_fixed = (states == FREE) & (if_reversed >= self._incumbent.cutoff)
        if is_fixed.any():
            self.queue.close(float(if_reversed[is_fixed].min()))
            states[is_fixed] = np.where(values[is_fixed] < 0, OPEN, CLOSED)

        start = ascent.iterate
        if len(self.queue) * (len(start.x) + len(start.duals)) > SETTINGS.max_stored_numbers:
            start = node.start
        if not len(free := np.flatnonzero(states == FREE)):
            self.add(bound, _SiteNode(states, start))
            return
        fractional = fractional_sites(ascent.openings, states)
        if len(fractional):
            site = self._pseudocosts.best(fractional, ascent.openings)
        else:
            site = int(free[np.abs(values[free]).argmin()])
        # The likelier child comes last, and so is taken first.
        for state in (CLOSED, OPEN) if ascent.openings[site] > 0.5 else (OPEN, CLOSED):
            child = states.copy()
            child[site] = state
            branching = _Branching(site, abs(state - ascent.openings[site]), float(bound))
            self.add(
                max(bound, self._lagrangian.bound(ascent.cut, child)),
                _SiteNode(child, start, branching if len(fractional) else None),
            )
