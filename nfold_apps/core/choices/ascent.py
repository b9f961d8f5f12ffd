"""A lower bound on the cost of opening sites, from prices on the rows that they share.

At given prices each site is on its own: it fills its tightest rows, as continuous knapsacks, and
is worth opening if that earns more than its fixed cost. The prices rise by the volume algorithm
(Barahona and Anbil, 2000), as in Goertz and Klose's method for capacitated facility location (2012).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.choices import knapsacks
from nfold_apps.core.choices.knapsacks import CLOSED, OPEN, Items, Taken
from nfold_apps.core.clock import Clock
from nfold_apps.core.objectives import Pieces
from nfold_apps.core.region import Sparse

# Far above the relative rounding error of the sums that make a bound.
_MARGIN = 1e-9
# The step, as a share of the way to the target: at first, and its growth, decay and floor.
_FIRST_STEP, _GROWTH, _DECAY, _LEAST_STEP = 0.3, 1.15, 0.66, 1e-4
_PATIENCE = 5
# The newest point's largest weight in the running mean of residuals.
_WEIGHT = 0.1
# The target lies at most this share above the bound.
_HORIZON = 0.05


@dataclass(frozen=True)
class Opening:
    """A convex program with every site open, and what closing each would change.

    A closed site loses its variables and its rows. -1 marks those that belong to none.
    """

    region: Sparse
    costs: Pieces
    site_of_column: Array
    site_of_row: Array
    # The quantity that a unit of each variable stands for.
    quantities: Array
    # By site: in money; and OPEN, CLOSED or FREE.
    fixed_costs: Array
    states: Array
    # The open sites' capacities must reach `needed`, and at most `most_open` may open.
    capacities: Array
    needed: float
    most_open: int


class Point(NamedTuple):
    """Prices, and what they prove: no plan costs less than `base` plus its open sites' `worth`."""

    prices: Array
    base: float
    worth: Array
    bound: float


class Ascent:
    """The last site is a stand-in, always open, for the variables that belong to none."""

    def __init__(self, opening: Opening, clock: Clock) -> None:
        self._opening, self._clock = opening, clock
        self._items, self._sides, self._scales, self.first_prices = _items_of(opening)
        count, sites = len(self._items.costs), len(opening.states) + 1
        longest = int(np.diff(self._items.first_items).max(initial=0))
        self._taken = Taken(
            np.empty(count, np.int32), np.empty(count), np.zeros(sites + 1, np.int64),
            *np.empty((2, longest)), np.empty(longest, np.int32),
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
            horizon = _HORIZON * (abs(best.bound) or 1.0)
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


def _items_of(opening: Opening) -> tuple[Items, Array, Array, Array]:
    """The items; and for the priced rows their shared sides, the scales of their steps, and first prices."""
    from scipy.sparse import csc_array, diags_array, hstack

    region, sites = opening.region, len(opening.states) + 1
    ends = opening.costs.ends(region.lower, region.upper)
    column, piece = np.nonzero(ends[:, 1:] > ends[:, :-1])
    widths = ends[column, piece + 1] - ends[column, piece]
    slopes = opening.costs.slopes * float(opening.costs.unit)
    rates, matrix = slopes[column, piece], region.matrix[:, column]
    site, site_of_row = opening.site_of_column % sites, opening.site_of_row % sites
    row, weights = _knapsack_rows(matrix, opening.site_of_row)

    # An item with a negative weight is counted down from its end, so all start from a base.
    is_flipped = weights < 0
    base = region.lower + np.bincount(column, widths * is_flipped, len(site))
    spans = np.diff(opening.costs.ends(np.zeros(len(base)), base), axis=1)
    by_site = csc_array((base, (np.arange(len(base)), site)), (len(base), sites))
    is_own = opening.site_of_row >= 0
    own_sides = csc_array(
        (region.sides * is_own, (np.arange(region.height), site_of_row)), (region.height, sites)
    )
    is_knapsack = np.isin(np.arange(region.height), row)
    priced, filled = np.flatnonzero(~is_knapsack), np.flatnonzero(is_knapsack)

    # A site's knapsacks are its own rows, one for its loose items, and one for its base.
    loose, based = len(filled), len(filled) + sites
    sack = np.where(row < 0, loose + site[column], np.cumsum(is_knapsack)[row] - 1)
    sack = np.append(sack, based + np.arange(sites))
    owners = np.concatenate([site_of_row[filled], np.arange(sites), np.arange(sites)])
    room = (region.sides - region.matrix @ base)[filled]
    room = np.concatenate([room, np.full(sites, np.inf), np.ones(sites)])
    sacks = np.argsort(owners, kind="stable")
    sack = np.argsort(sacks)[sack]
    order = np.argsort(sack, kind="stable")
    entries = hstack(
        [matrix @ diags_array(1 / weights), region.matrix @ by_site - own_sides], format="csc"
    )
    entries = entries[:, order][priced]
    costs = np.append(rates / weights, np.bincount(site, (spans * slopes).sum(axis=1), sites))
    items = Items(
        np.searchsorted(owners[sacks], np.arange(sites + 1)),
        np.searchsorted(sack[order], np.arange(len(sacks) + 1)),
        room[sacks],
        costs[order],
        np.append(widths * np.abs(weights), np.ones(sites))[order],
        *(own.astype(np.uint32) for own in (entries.indptr, entries.indices)),
        entries.data,
    )
    shared = matrix[priced].tocsr()
    masses = shared.power(2) @ (widths / opening.quantities[column])
    prices = np.full(len(priced), np.inf)
    is_gain = shared.data > 0
    rows = np.repeat(np.arange(len(priced)), np.diff(shared.indptr))[is_gain]
    np.minimum.at(prices, rows, rates[shared.indices[is_gain]] / shared.data[is_gain])
    prices[is_own[priced] | np.isinf(prices)] = 0.0
    sides = (region.sides * ~is_own)[priced].astype(np.float64)
    return items, sides, 1 / np.where(masses > 0, masses, 1.0), prices


def _knapsack_rows(matrix: Matrix, site_of_row: Array) -> tuple[Array, Array]:
    """Choose sites' own rows that share no column, the shortest first.

    Return each column's row and its entry there; or -1 and 1.
    """
    row, weights, by_row = np.full(matrix.shape[1], -1), np.ones(matrix.shape[1]), matrix.tocsr()
    own = np.flatnonzero(site_of_row >= 0)
    own = own[np.argsort(np.diff(by_row.indptr)[own], kind="stable")]
    lists = (part.astype(np.int64) for part in (by_row.indptr, by_row.indices))
    knapsacks.claim(own, *lists, by_row.data, row, weights)
    return row, weights
