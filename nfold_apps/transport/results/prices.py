"""What one more unit of supply, demand or lane capacity is worth, in the relaxation.

Small problems often have many sets of duals, so they are solved again with the extra unit. In
large ones, each price is the cheapest way to reroute that unit.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from nfold_apps.core import milp
from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.engine import Settings
from nfold_apps.core.objectives import Pieces
from nfold_apps.transport.model.formulation import Formulation
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.search import cheapest
from nfold_apps.transport.results.rerouting import Rerouting

# Routes times solves, up to which solving again takes about a second.
_SOLVE_AGAIN_UP_TO = 60_000
_MOST_SOLVES = 250
_DIGITS = 7
# HiGHS takes a cost from 1e20 up for infinite.
_LARGEST_COST = 2.0**60


class Pricing:
    """`duals` are the engine's prices for the stocks, if it had any."""

    def __init__(self, network: Network, shipped: Array, duals: Array | None) -> None:
        self._network, self._shipped, self._given_duals = network, shipped, duals

    def of_supply(self) -> Array:
        network, stocks = self._network, self._network.stocks
        is_used_up = network.sent(self._shipped) >= stocks.quantity
        if not self._is_small(len(stocks)):
            return self._tidy(np.maximum(self._supply_prices, 0.0))
        savings = np.zeros(len(stocks))
        for at in np.flatnonzero(is_used_up | (not self._is_network)):
            more = replace(stocks, quantity=_plus_one(stocks.quantity, at))
            savings[at] = -self._change(replace(network, stocks=more))
        return self._tidy(np.maximum(savings, 0.0))

    def of_demand(self) -> Array:
        network, orders = self._network, self._network.orders
        if self._is_small(len(orders)):
            more = (
                replace(orders, quantity=_plus_one(orders.quantity, k)) for k in range(len(orders))
            )
            return self._tidy(
                np.array([self._change(replace(network, orders=own)) for own in more])
            )
        if self._is_network:
            return self._tidy(self._rerouting.exact_demand_prices())
        kinds = network.sizes[2]
        is_spare = network.sent(self._shipped) < network.stocks.quantity
        can_grow = marked(network.stocks.commodity[is_spare], kinds)
        can_grow |= marked(orders.commodity[np.isfinite(orders.shortfall_cost)], kinds)
        prices = self._rerouting.demand_prices(self._supply_prices)
        return self._tidy(np.where(can_grow[orders.commodity], prices, np.inf))

    def of_capacity(self) -> Array:
        network, lanes = self._network, self._network.lanes
        is_full = network.loads(self._shipped) >= lanes.tariff.limit
        savings = np.zeros(len(lanes))
        if self._is_small(int(is_full.sum())):
            for lane in np.flatnonzero(is_full):
                wider = replace(lanes.tariff, limit=_plus_one(lanes.tariff.limit, lane))
                savings[lane] = -self._change(replace(network, lanes=replace(lanes, tariff=wider)))
        else:
            savings[is_full] = self._rerouting.capacity_values(self._supply_prices)[is_full]
        return self._tidy(np.maximum(savings, 0.0))

    def _is_small(self, solves: int) -> bool:
        return solves <= _MOST_SOLVES and len(self._shipped) * solves <= _SOLVE_AGAIN_UP_TO

    @cached_property
    def _is_network(self) -> bool:
        return Formulation(self._network).is_network

    @cached_property
    def _rerouting(self) -> Rerouting:
        return Rerouting(self._network, self._shipped)

    @cached_property
    def _typical_rate(self) -> float:
        """Of those that the plan pays, since one that is never paid may be of any size."""
        loads = self._network.loads(self._shipped)
        paid = np.abs(self._network.lane_costs(self._shipped)[loads > 0]) / loads[loads > 0]
        return float(np.median(paid[paid > 0])) if paid.any() else 1.0

    def _tidy(self, prices: Array) -> Array:
        """Round away the solver's noise."""
        rounded = prices.round(_DIGITS - 1 - math.ceil(math.log10(self._typical_rate)))
        return np.where(np.abs(prices) < 1e8 * self._typical_rate, rounded, prices) + 0.0

    @cached_property
    def _base(self) -> float:
        return self._less_the_plan(self._network)

    def _change(self, network: Network) -> float:
        """How much dearer the relaxation is for a changed network."""
        return self._less_the_plan(network) - self._base

    def _less_the_plan(self, network: Network) -> float:
        """The relaxation's cost less the plan's. Counting from the plan cancels nothing large."""
        model = Formulation(network)
        unmet = self._network.orders.quantity - network.delivered(self._shipped)
        costs, centre = model.costs, model.point(self._shipped, unmet)
        scale = (
            1.0 if costs.on_grid else 2.0 ** round(math.log2(1e4 * costs.unit / self._typical_rate))
        )
        slopes = np.clip(costs.slopes * scale, -_LARGEST_COST, _LARGEST_COST)
        scaled = Pieces(costs.breaks, slopes, costs.unit, costs.on_grid)
        outcome, _ = milp.relax(model.region, scaled, model.region.nearest(centre), Clock())
        if outcome.x is None:
            return math.inf if outcome.verdict == "infeasible" else math.nan
        return outcome.bound / scale * float(costs.unit)

    @cached_property
    def _supply_prices(self) -> Array:
        if self._is_network:
            return self._rerouting.exact_supply_prices()
        network, stocks, duals = self._network, self._network.stocks, self._given_duals
        if duals is None:
            duals = cheapest(network, Settings(), Clock()).stock_prices
        prices = np.where(stocks.quantity > 0, 0.0 if duals is None else duals, np.inf)
        # With nothing spare only differences are fixed, and the cheapest unit more stays at home.
        kinds, orders = network.sizes[2], network.orders
        least = np.full(kinds, np.inf)
        np.minimum.at(least, stocks.commodity, prices)
        is_anchored = marked(orders.commodity[np.isfinite(orders.shortfall_cost)], kinds)
        prices -= np.where(is_anchored | np.isinf(least), 0.0, least)[stocks.commodity]
        return self._rerouting.with_first_units(prices)


def lowest_charges(network: Network, shipped: Array) -> Array:
    """For each lane, the least that a commodity's next unit is charged on it."""
    charges, lanes = network.charges, network.lanes
    if not len(charges):
        return np.zeros(len(lanes))
    flows = network.by_charge(shipped)
    rates = np.where(charges.tariff.limit > 0, charges.tariff.rate_of(flows + 1), np.inf)[:-1]
    has_free_one = np.bincount(charges.lane, minlength=len(lanes)) < network.sizes[2]
    least = np.where(lanes.carries_all & has_free_one, 0.0, np.inf)
    np.minimum.at(least, charges.lane, rates)
    return np.where(np.isfinite(least), least, 0.0)


def _plus_one(values: Array, at: int | np.integer) -> Array:
    more = values.copy()
    more[at] += 1
    return more
