"""Branch and bound on which sites open. Each full choice is a program of its own, a *leaf*."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound.best_first import NodeQueue
from nfold_apps.core.mip.facility_location.knapsacks import CLOSED, FREE, OPEN
from nfold_apps.core.mip.facility_location.lagrangian_dual import LagrangianDual, Point
from nfold_apps.core.mip.facility_location.problem import FacilityLocation
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.runtime.clock import Clock

# Steps of the ascent: before the first plan, at the root, in a node, and to test a guess.
_FIRST_STEPS, _ROOT_STEPS, _NODE_STEPS, _GUESS_STEPS = 60, 300, 60, 30
# A leaf's search that is put aside holds its whole model, so older ones start afresh.
_MOST_WAITING_LEAVES = 6

# From the open sites to a search for their best plan. Its bounds take in the fixed costs.
Leaf = Callable[[Array], Iterator[Value]]


class _Node(NamedTuple):
    states: Array
    prices: Array


def dual_bounds(
    opening: FacilityLocation, leaf: Leaf, goal: IncumbentView, clock: Clock
) -> Iterator[Value]:
    ascent = LagrangianDual(opening, clock)
    tree = _Tree(ascent, _Leaves(leaf, goal), goal)
    prices = ascent.first_prices
    for steps in (_FIRST_STEPS, _ROOT_STEPS, _ROOT_STEPS):
        point, shares = tree.climb(prices, opening.states, steps)
        yield point.bound
        tree.guess(point, opening.states, shares)
        yield point.bound
        prices = point.prices
    tree.add(point.bound, opening.states, prices)
    while tree.queue:
        clock.check()
        tree.explore(*tree.queue.pop())
        yield tree.queue.dual_bound


class _Leaves:
    """Takes each leaf's search a step at a time, since another may make the rest needless."""

    def __init__(self, leaf: Leaf, goal: IncumbentView) -> None:
        self._leaf, self._goal = leaf, goal
        self._searches: dict[bytes, Iterator[Value]] = {}
        # For each leaf: its bound, and the steps taken, or -1 once there are no more.
        self._reached: dict[bytes, tuple[Value, int]] = {}

    def is_new(self, is_open: Array) -> bool:
        return is_open.tobytes() not in self._reached

    def advance(self, is_open: Array) -> tuple[Value, bool]:
        """The leaf's bound after another step, and whether that is its last."""
        key = is_open.tobytes()
        bound, steps = self._reached.get(key, (-math.inf, 0))
        if steps < 0 or self._goal.is_closed_by(bound):
            return bound, True
        search = self._searches.pop(key, None) or itertools.islice(self._leaf(is_open), steps, None)
        found = next(search, None)
        self._reached[key] = bound, steps = (
            (bound, -1) if found is None else (max(bound, found), steps + 1)
        )
        if steps < 0 or self._goal.is_closed_by(bound):
            return bound, True
        self._searches[key] = search
        if len(self._searches) > _MOST_WAITING_LEAVES:
            del self._searches[next(iter(self._searches))]
        return bound, False


class _Tree:
    def __init__(self, ascent: LagrangianDual, leaves: _Leaves, goal: IncumbentView) -> None:
        self._ascent, self._leaves, self._goal = ascent, leaves, goal
        self._guessed = set[bytes]()
        self.queue = NodeQueue[_Node](newest_first=False)

    def add(self, bound: Value, states: Array, prices: Array) -> None:
        """Queue a node: each site's state, and the prices that its ascent starts from."""
        if self._goal.is_closed_by(bound):
            self.queue.close(bound)
        else:
            self.queue.push(bound, _Node(states, prices))

    def climb(self, prices: Array, states: Array, steps: int) -> tuple[Point, Array]:
        value = float(self._goal.value)
        enough = value - self._goal.gap_tolerance(value) if value < math.inf else value
        return self._ascent.climb(prices, states, enough, value, steps)

    def guess(self, point: Point, states: Array, shares: Array) -> None:
        """Try for a plan with the sites that were mostly open."""
        least, is_open = self._ascent.best_sites(0.5 - shares, states)
        if least == math.inf or is_open.tobytes() in self._guessed:
            return
        self._guessed.add(is_open.tobytes())
        chosen = is_open.astype(states.dtype)
        if not self._goal.is_closed_by(self.climb(point.prices, chosen, _GUESS_STEPS)[0].bound):
            value = self._goal.value
            # A search may give its first bound before its first plan.
            if not self._leaves.advance(is_open)[1] and self._goal.value == value:
                self._leaves.advance(is_open)

    def explore(self, bound: Value, node: _Node) -> None:
        states, is_open = node.states, node.states == OPEN
        if not self._goal.is_closed_by(bound) and (FREE in states or self._leaves.is_new(is_open)):
            point, shares = self.climb(node.prices, states, _NODE_STEPS)
            bound = max(bound, point.bound)
            if FREE in states and not self._goal.is_closed_by(bound):
                self.guess(point, states, shares)
                return self._branch(bound, point, states, shares)
        is_final = self._goal.is_closed_by(bound)
        if not is_final:
            own, is_final = self._leaves.advance(is_open)
            bound = max(bound, own)
        if is_final:
            self.queue.close(bound)
        else:
            self.add(bound, states, node.prices)
        return None

    def _branch(self, bound: Value, point: Point, states: Array, shares: Array) -> None:
        """Fix the sites that these prices decide, and split on the least sure one."""
        states = states.copy()

        def child(site: int, state: int) -> tuple[Value, Array]:
            own = states.copy()
            own[site] = state
            return max(bound, point.base + self._ascent.best_sites(point.worth, own)[0]), own

        for site in np.flatnonzero(states == FREE).tolist():
            unlikely = CLOSED if shares[site] > 0.5 else OPEN
            if self._goal.is_closed_by(other := child(site, unlikely)[0]):
                self.queue.close(other)
                states[site] = OPEN + CLOSED - unlikely
        if not len(free := np.flatnonzero(states == FREE)):
            return self.add(bound, states, point.prices)
        doubts = np.minimum(shares, 1 - shares)[free]
        site = free[np.lexsort((np.abs(point.worth[free]), -doubts.round(3)))[0]]
        for state in (OPEN, CLOSED):
            self.add(*child(site, state), point.prices)
        return None
