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
from nfold_apps.transport.model.formulation import Formulation, StockPrices
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.results.rerouting import Rerouting
from nfold_apps.transport.search.convex import cheapest

# Routes times solves, up to which solving again takes about a second.
_SOLVE_AGAIN_UP_TO = 60_000
_MOST_SOLVES = 250
_DIGITS = 7
# Prices come from the relaxation, so the plan that is found with them may be rough.
ROUGH = Settings(gap=0.01)
# HiGHS takes a cost from 1e20 up for infinite.
_LARGEST_COST = 2.0**60


class Pricing:
    """`duals` are the engine's prices for the stocks, if it had any."""

    def __init__(self, network: Network, shipped: Array, duals: StockPrices | None) -> None:
        self._network, self._shipped, self._given_duals = network, shipped, duals

    def of_supply(self) -> Array:
        network, stocks = self._network, self._network.stocks
        is_used_up = network.drawn(self._shipped) >= stocks.quantity
        if not self._is_small(len(stocks)):
            # With a limit on the site, a stock's row may hold the price of that.
            is_scarce = is_used_up | ~self._is_site_limited[stocks.supplier]
            return self._tidy(np.maximum(self._supply_prices.held, 0.0) * is_scarce)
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
        kinds = network.shape[2]
        is_spare = network.drawn(self._shipped) < network.stocks.quantity
        can_grow = marked(network.stocks.commodity[is_spare], kinds)
        can_grow |= marked(orders.commodity[np.isfinite(orders.shortfall_cost)], kinds)
        prices = self._rerouting.demand_prices(self._supply_prices)
        return self._tidy(np.where(can_grow[orders.commodity], prices, np.inf))

    def of_capacity(self, stated: Array) -> Array:
        """`stated` are the user's limits. The network's may be lower, where choices are held."""
        network, lanes = self._network, self._network.lanes
        is_full = network.loads(self._shipped) + network.size.min() > stated
        savings = np.zeros(len(lanes))
        if self._is_small(int(is_full.sum())):
            for lane in np.flatnonzero(is_full):
                wider = replace(
                    lanes.tariff, limit=_plus_one(lanes.tariff.limit, lane, network.steps)
                )
                savings[lane] = -self._change(replace(network, lanes=replace(lanes, tariff=wider)))
        else:
            savings[is_full] = (
                self._rerouting.capacity_values(self._supply_prices)[is_full] * network.steps
            )
        return self._tidy(np.maximum(savings, 0.0))

    def _is_small(self, solves: int) -> bool:
        return solves <= _MOST_SOLVES and len(self._shipped) * solves <= _SOLVE_AGAIN_UP_TO

    @cached_property
    def _is_network(self) -> bool:
        """Whether a unit can be rerouted with no regard to anything but stocks and orders."""
        network = self._network
        is_simple = not (len(network.hubs) or network.has_sizes or self._is_site_limited.any())
        return is_simple and Formulation(network).is_untied

    @cached_property
    def _is_site_limited(self) -> Array:
        sites = self._network.sites
        return np.asarray(
            (sites.min_load > 0) | (np.isfinite(sites.capacity) & (sites.capacity > 0))
        )

    @cached_property
    def _rerouting(self) -> Rerouting:
        return Rerouting(self._network, self._shipped)

    @cached_property
    def _typical_rate(self) -> float:
        """Of those that the plan pays, since one that is never paid may be of any size."""
        loads = self._network.loads(self._shipped)
        paid = np.abs(self._network.lane_costs(self._shipped)[loads > 0]) / self._network.stated(
            loads[loads > 0]
        )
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
    def _supply_prices(self) -> StockPrices:
        if self._is_network:
            return StockPrices(*[self._rerouting.exact_supply_prices()] * 2)
        network, stocks, duals = self._network, self._network.stocks, self._given_duals
        duals = (
            duals
            or cheapest(network, ROUGH, Clock()).stock_prices
            or StockPrices(*np.zeros((2, len(stocks))))
        )
        is_usable = (network.sites.capacity > 0)[stocks.supplier]
        is_empty = (stocks.quantity == 0) & ~marked(network.hubs.stock, len(stocks))
        # With nothing spare only differences are fixed, and the cheapest unit more stays at home.
        kinds, orders = network.shape[2], network.orders
        least = np.full(kinds, np.inf)
        np.minimum.at(
            least, stocks.commodity, np.where((stocks.quantity > 0) & is_usable, duals.held, np.inf)
        )
        is_anchored = marked(orders.commodity[np.isfinite(orders.shortfall_cost)], kinds)
        is_anchored |= marked(stocks.commodity[self._is_site_limited[stocks.supplier]], kinds)
        shift = np.where(is_anchored | np.isinf(least), 0.0, least)[stocks.commodity]
        prices = (np.where(is_empty, np.inf, (own - shift) * is_usable) for own in duals)
        return self._rerouting.with_first_units(StockPrices(*prices))


def lowest_charges(network: Network, shipped: Array) -> Array:
    """For each lane, the least that a commodity is charged for its next step of load."""
    charges, lanes = network.charges, network.lanes
    if not len(charges):
        return np.zeros(len(lanes))
    flows = network.by_charge(shipped)
    rates = np.where(charges.tariff.limit > 0, charges.tariff.rate_of(flows + 1), np.inf)[:-1]
    rates /= network.size[charges.commodity]
    has_free_one = np.bincount(charges.lane, minlength=len(lanes)) < network.shape[2]
    least = np.where(lanes.carries_all & has_free_one, 0.0, np.inf)
    np.minimum.at(least, charges.lane, rates)
    return np.where(np.isfinite(least), least, 0.0)


def _plus_one(values: Array, at: int | np.integer, one: int = 1) -> Array:
    more = values.copy()
    more[at] += one
    return more
