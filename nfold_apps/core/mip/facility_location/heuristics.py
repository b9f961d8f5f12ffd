"""Good sets of sites: by diving in the LP, and by an add, drop and swap local search.

The moves are those of Kuehn and Hamburger, 1963, and Teitz and Bart, 1968. Ours are judged by
prices. Every set that was priced leaves a Benders cut, which bounds the cost of all others. The
move with the least such bound is tried first, by an ascent that stops once it cannot pay. Only a
set that survives this is solved in full.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.facility_location.lagrangian_dual import (
    Ascent,
    DualBound,
    Iterate,
    LagrangianDual,
)
from nfold_apps.core.mip.facility_location.leaves import LeafSearches
from nfold_apps.core.mip.facility_location.problem import CLOSED, FREE, OPEN
from nfold_apps.core.model.incumbent import IncumbentView, Value


@dataclass
class SiteHeuristicSettings:
    # An opening this near to 0 or 1 counts as that.
    integrality: float = 0.03
    # Each step of a dive opens this share of the fractional sites, and at least one.
    dive_share: float = 0.1
    # The iterations of each restart: after a step of a dive, and to price a set of sites.
    dive_restarts: tuple[int, ...] = (30, 30, 30)
    pricing_restarts: tuple[int, ...] = (20, 30, 40, 40, 40)
    # While there is no plan, the number of spare sites grows by this factor.
    spare_growth: int = 3
    # The local search rests after so many moves in a row have failed.
    patience: int = 40
    # It drops and adds only among so many sites, those whose values at the root are nearest to 0.
    candidates: int = 200
    # It remembers so many cuts.
    cuts: int = 30


SETTINGS = SiteHeuristicSettings()


class SiteHeuristics:
    """`best_sites` gives the mask of the incumbent's open sites, whoever found it."""

    def __init__(
        self,
        lagrangian: LagrangianDual,
        leaves: LeafSearches,
        incumbent: IncumbentView,
        best_sites: Callable[[], Array],
    ) -> None:
        self._lagrangian = lagrangian
        self._problem = lagrangian.problem
        self._leaves = leaves
        self._incumbent = incumbent
        self._best_sites = best_sites
        self._tried: set[bytes] = set()
        self._cuts: deque[DualBound] = deque(maxlen=SETTINGS.cuts)
        # The local search's current set, with its LP solution and the incumbent's value then.
        self._centre = np.zeros(0, bool)
        self._centre_iterate = lagrangian.start
        self._centre_value: Value = np.inf
        self._failures = 0

    def dive(self, ascent: Ascent, states: Array) -> None:
        """Open the most open of the fractional sites and solve again, until none is left.

        Opening a site takes no capacity away, so the LP repairs whatever the rounding lacks.
        """
        states = states.copy()
        while ascent.bound < self._incumbent.cutoff:
            fractional = fractional_sites(ascent.openings, states)
            states[(states == FREE) & (ascent.openings >= 1 - SETTINGS.integrality)] = OPEN
            room = self._problem.max_open - np.count_nonzero(states == OPEN)
            if not len(fractional) or room <= 0:
                self.round(ascent, states)
                return
            count = min(max(int(SETTINGS.dive_share * len(fractional)), 1), room)
            states[fractional[np.argsort(-ascent.openings[fractional])[:count]]] = OPEN
            ascent = self._lagrangian.maximise(
                ascent.iterate, states, self._incumbent.cutoff, SETTINGS.dive_restarts
            )

    def round(self, ascent: Ascent, states: Array, spare: int = 0) -> None:
        """Try the sites that are mostly open, and the next most open while capacity is short.

        So many `spare` ones are added to those.
        """
        is_open = states == OPEN
        free = np.flatnonzero(states == FREE)
        free = free[np.lexsort((ascent.cut.site_values[free], -ascent.openings[free].round(3)))]
        for site in free:
            short = [c for c in self._problem.covers if c.capacities[is_open].sum() < c.demand]
            is_mostly_open = ascent.openings[site] >= 0.5
            if is_open.sum() >= self._problem.max_open or not (is_mostly_open or short):
                break
            is_open[site] = is_mostly_open or any(c.capacities[site] for c in short)
        room = max(self._problem.max_open - int(is_open.sum()), 0)
        is_open[free[~is_open[free]][: min(spare, room)]] = True
        self._try(is_open, ascent.iterate)

    def find_first_plan(self, root: Ascent) -> None:
        """Round, with ever more spare sites. Total capacity is not all that a plan needs."""
        states = self._problem.states
        spare, first_spare = 0, max(len(fractional_sites(root.openings, states)) // 2, 1)
        while self._incumbent.value == np.inf and spare <= SETTINGS.spare_growth * len(states):
            self.round(root, states, spare)
            spare = max(SETTINGS.spare_growth * spare, first_spare)

    def _try(self, is_open: Array, iterate: Iterate) -> None:
        """Price a set of sites, and look for a plan with it unless that cannot pay."""
        if is_open.tobytes() in self._tried:
            return
        self._tried.add(is_open.tobytes())
        if not self._problem.may_be_feasible(is_open.astype(np.int8)):
            return
        cutoff = self._incumbent.cutoff
        if cutoff < np.inf and self._price(is_open, iterate, cutoff).bound >= cutoff:
            return
        value_before = self._incumbent.value
        _, is_finished = self._leaves.advance(is_open)
        # A search may give its first bound before its first plan.
        if not is_finished and self._incumbent.value == value_before:
            self._leaves.advance(is_open)

    def _price(self, is_open: Array, iterate: Iterate, cutoff: float) -> Ascent:
        states = is_open.astype(np.int8)
        ascent = self._lagrangian.maximise(iterate, states, cutoff, SETTINGS.pricing_restarts)
        self._cuts.append(self._lagrangian.price(ascent.iterate.duals, self._problem.states))
        return ascent

    def try_move(self, root: Ascent) -> bool:
        """One step of the local search around the incumbent. Return False if it is resting."""
        if self._incumbent.value < self._centre_value:
            self._centre_value = self._incumbent.value
            states = self._problem.states
            is_open = np.where(states == FREE, self._best_sites(), states == OPEN)
            if not np.array_equal(is_open, self._centre):
                self._centre, self._failures = is_open, 0
                self._centre_iterate = self._price(is_open, root.iterate, np.inf).iterate
        if not len(self._centre) or self._failures >= SETTINGS.patience:
            return False
        self._failures += 1
        if (neighbour := self._best_neighbour(root.cut)) is None:
            self._failures = SETTINGS.patience
            return False
        self._try(neighbour, self._centre_iterate)
        return True

    def _best_neighbour(self, root_cut: DualBound) -> Array | None:
        """The untried set, one move away, that the cuts give the least bound."""
        problem, centre = self._problem, self._centre
        # A move drops one site and adds one. The last of each list, -1, stands for none.
        closest = np.argsort(np.abs(root_cut.site_values), kind="stable")
        dropped, added = (
            np.append(
                closest[((problem.states == FREE) & side)[closest]][: SETTINGS.candidates], -1
            )
            for side in (centre, ~centre)
        )

        def sums(values: Array) -> Array:
            """The sum over each neighbour's sites, as a (dropped, added) matrix."""
            padded = np.append(values, 0.0)
            return np.asarray(values[centre].sum() - padded[dropped, None] + padded[added])

        bounds = root_cut.constant + sums(root_cut.site_values)
        for cut in self._cuts:
            np.maximum(bounds, cut.constant + sums(cut.site_values), out=bounds)
        is_allowed = bounds < self._incumbent.cutoff
        is_allowed &= sums(np.ones(len(centre))) <= problem.max_open
        for cover in problem.covers:
            is_allowed &= sums(cover.capacities) >= cover.demand
        drop, add = np.nonzero(is_allowed)
        for move in np.argsort(bounds[drop, add], kind="stable"):
            is_open = np.append(centre, False)
            is_open[dropped[drop[move]]], is_open[added[add[move]]] = CLOSED, OPEN
            if is_open[:-1].tobytes() not in self._tried:
                return is_open[:-1]
        return None


def fractional_sites(openings: Array, states: Array) -> Array:
    return np.flatnonzero(
        (states == FREE) & (np.minimum(openings, 1 - openings) > SETTINGS.integrality)
    )
