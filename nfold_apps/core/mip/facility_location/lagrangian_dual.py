"""A lower bound on the cost of opening sites, from prices on the rows that they share.

At given prices each site is on its own: it fills its tightest rows, as continuous knapsacks, and
is worth opening if that earns more than its fixed cost. The prices rise by the volume algorithm
(Barahona and Anbil, 2000). Goertz and Klose (2012) bound capacitated facility location like this.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.facility_location import knapsacks
from nfold_apps.core.mip.facility_location.knapsacks import CLOSED, OPEN, Taken
from nfold_apps.core.mip.facility_location.problem import FacilityLocation, laid_out
from nfold_apps.core.runtime.clock import Clock

# Far above the relative rounding error of the sums that make a bound.
_MARGIN = 1e-9
# The step, as a share of the way to the target: at first, and its growth, decay and floor.
_FIRST_STEP, _GROWTH, _DECAY, _LEAST_STEP = 0.1, 1.15, 0.66, 1e-4
# The step decays after so many points in a row that were no better.
_PATIENCE = 3
# The newest point's largest weight in the running mean of residuals.
_WEIGHT = 0.3
# The target lies at most this share above the bound.
_HORIZON = 0.05


class Point(NamedTuple):
    """Prices, and what they prove: no plan costs less than `base` plus its open sites' `worth`."""

    prices: Array
    base: float
    worth: Array
    bound: float


class LagrangianDual:
    def __init__(self, opening: FacilityLocation, clock: Clock) -> None:
        self._opening, self._clock = opening, clock
        self._items, self._sides, self._scales, self.first_prices = laid_out(opening, clock)
        # A rough measure of the optimum, for as long as neither a bound nor a plan gives one.
        earned = np.abs(self.first_prices) @ np.abs(self._sides)
        self._size = (
            float(earned + opening.fixed_costs.mean())
            or float(arrays.max_abs(self._items.costs))
            or 1.0
        )
        count, sites = len(self._items.costs), len(opening.states) + 1
        longest = int(np.diff(self._items.first_items).max(initial=0))
        self._taken = Taken(
            np.empty(count, np.int32), np.empty(count), np.zeros(sites + 1, np.int64),
            np.empty(longest), np.empty(longest), np.empty(longest, np.int32),
        )  # fmt: skip
        self._table = np.empty((sites + 1, knapsacks.PARTS + 1))

    def best_sites(self, worth: Array, states: Array) -> tuple[float, Array]:
        """At most the least worth of any allowed set of sites; and a set that comes near it."""
        opening, is_open = self._opening, np.empty(len(states), np.bool_)
        limits = opening.capacities, opening.needed, opening.most_open
        return knapsacks.best_sites(worth, states, *limits, self._table, is_open), is_open

    def _at(self, prices: Array, states: Array) -> tuple[Point, Array, Array]:
        """The point, the sites that open there, and what they leave of each priced row."""
        worth = np.zeros(len(states) + 1)
        gross = knapsacks.fill(
            self._items, prices, np.append(states != CLOSED, True), self._taken, worth
        )
        paid, fixed = prices * self._sides, self._opening.fixed_costs
        base = worth[-1] + paid.sum() - _MARGIN * (gross + np.abs(paid).sum())
        worth = worth[:-1] + fixed * (1 - _MARGIN)
        least, is_open = self.best_sites(worth, states)
        residual = self._sides.copy()
        knapsacks.use(self._items, self._taken, np.append(is_open, True), residual)
        return Point(prices, base, worth, base + least), is_open, residual

    def climb(
        self, prices: Array, states: Array, enough: float, aim: float, steps: int
    ) -> tuple[Point, Array]:
        """The best point within so many steps, and how often each site was open on the way.

        It stops once the bound is `enough`, or is too slow to get there. `aim` is a plan's cost.
        """
        best, is_open, mean = self._at(prices, states)
        shares, step, failures = is_open.astype(np.float64), _FIRST_STEP, 0
        for _ in range(steps):
            self._clock.check()
            direction = self._scales * mean
            length = float((direction * mean).sum())
            if best.bound >= enough or not length or step < _LEAST_STEP:
                break
            horizon = _HORIZON * max(abs(best.bound), min(self._size, abs(aim)) or self._size)
            distance = min(aim - best.bound + horizon / 100, horizon)
            point, is_open, residual = self._at(
                best.prices + step * distance / length * direction, states
            )
            change = residual - mean
            along, across = (
                float((own * change).sum()) for own in (direction, self._scales * change)
            )
            weight = min(max(-along / (across or 1.0), _WEIGHT / 10), _WEIGHT)
            mean, shares = mean + weight * change, shares + weight * (is_open - shares)
            if point.bound > best.bound:
                best, failures = point, 0
                step = min(step * _GROWTH, 2.0) if along + length >= 0 else step
            elif (failures := failures + 1) == _PATIENCE:
                step, failures = step * _DECAY, 0
        return best, np.where(states == OPEN, 1.0, shares)
