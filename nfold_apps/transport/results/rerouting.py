"""The cheapest ways to move one unit of a plan, as shortest paths over what has room."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.transport.model.formulation import StockPrices
from nfold_apps.transport.model.network import Network

# A path must gain this share of its terms to count, or rounding would go round in circles.
_NOISE = 1e-10

# (tails, heads, lengths)
Arcs = tuple[Array, Array, Array]


class Rerouting:
    """Each `more` is the cost of a unit more, and each `less` of a unit less. inf forbids it.

    A unit here is a step of load, so that commodities of any size can take each other's place.
    """

    def __init__(self, network: Network, shipped: Array) -> None:
        self._network, orders, lanes = network, network.orders, network.lanes
        charges, loads = network.charges.tariff[network.routes.charge], network.loads(shipped)
        routes, stocks = network.routes, network.stocks
        self._route_size, self._order_size = network.route_sizes(), network.size[orders.commodity]
        is_open = (network.sites.capacity > 0)[stocks.supplier[routes.stock]]
        has_room = (
            is_open
            & (shipped < charges.limit)
            & (network.route_limits() > 0 if routes.is_barred is not None else True)
        )
        more, less = (
            (charges.rate_of(own) + stocks.unit_cost[routes.stock]) / self._route_size
            for own in (shipped + 1, shipped)
        )
        self._flow_more = np.where(has_room, more, np.inf)
        self._flow_less = np.where(shipped > 0, -less, np.inf)
        self._unmet_more = orders.shortfall_cost / self._order_size
        self._is_passing = network.passed(network.received(shipped), network.sent(shipped)) > 0
        self._next_rates = lanes.tariff.rate_of(loads + 1)
        self._load_more = np.where(loads < lanes.tariff.limit, self._next_rates, np.inf)
        self._load_less = np.where(loads > lanes.min_load, -lanes.tariff.rate_of(loads), np.inf)
        is_short = network.delivered(shipped) < orders.quantity
        self._unmet_less = np.where(is_short, -self._unmet_more, np.inf)
        self._is_spare = network.sent(shipped) < network.stocks.quantity

    def exact_supply_prices(self) -> Array:
        """Where no lane is tied: the best way for a unit to reach a home or an unmet order."""
        stocks = len(self._network.stocks)
        ends = np.append(np.zeros(stocks), self._unmet_less)
        return -_shortest(_reversed(self._between_stocks()), ends, 2 * stocks + 2)[:stocks]

    def exact_demand_prices(self) -> Array:
        """Where no lane is tied: the best way from a spare stock or a shortfall to each order."""
        network, stocks = self._network, len(self._network.stocks)
        starts = np.append(np.where(self._is_spare, 0.0, np.inf), network.orders.shortfall_cost)
        return _shortest(self._between_stocks(), starts, 2 * stocks + 2)[stocks:]

    def _between_stocks(self) -> Arcs:
        """The nodes are the stocks and then the orders."""
        routes = self._network.routes
        more = self._flow_more + self._load_more[routes.lane]
        less = self._flow_less + self._load_less[routes.lane]
        return _both_ways((routes.stock, len(self._network.stocks) + routes.order, more, less))

    def demand_prices(self, supply_prices: StockPrices) -> Array:
        lanes, orders = len(self._network.lanes), len(self._network.orders)
        distances = self._within_consumers(supply_prices, None, outward=True)
        return np.asarray(distances[lanes : lanes + orders] * self._order_size)

    def capacity_values(self, supply_prices: StockPrices) -> Array:
        back = self._within_consumers(supply_prices, None, outward=False)
        return np.asarray(-self._next_rates - back[: len(self._next_rates)])

    def with_first_units(self, supply_prices: StockPrices) -> StockPrices:
        """Price each empty stock, which comes as inf, at the most that a consumer gains by it."""
        routes = self._network.routes
        lanes = self._network.lanes
        gains = np.zeros(len(supply_prices.held))
        waiting = np.flatnonzero(
            np.isinf(supply_prices.held)[routes.stock] & np.isfinite(self._flow_more)
        )
        while len(waiting):
            chosen = np.full(len(self._network.consumers), -1)
            chosen[lanes.consumer[routes.lane[waiting]]] = routes.lane[waiting]
            back = self._within_consumers(supply_prices, chosen[chosen >= 0], outward=False)
            is_done = chosen[lanes.consumer[routes.lane[waiting]]] == routes.lane[waiting]
            done, waiting = waiting[is_done], waiting[~is_done]
            own = -self._flow_more[done] - back[len(lanes) + routes.order[done]]
            np.maximum.at(gains, routes.stock[done], own * self._route_size[done])
        return StockPrices(*(np.where(np.isinf(own), gains, own) for own in supply_prices))

    def _within_consumers(
        self, supply_prices: StockPrices, ends: Array | None, *, outward: bool
    ) -> Array:
        """Distances from or to one node of each consumer, with every stock bought at its price.

        The nodes are the lanes, the orders, and for each consumer its door, through which a unit
        enters a lane, goes unmet or leaves a hub. `ends` are lanes, or by default the doors.
        """
        network, routes = self._network, self._network.routes
        lanes, orders, hubs = network.lanes, network.orders, network.hubs
        prices = supply_prices.sent[routes.stock] / self._route_size
        at_hubs = supply_prices.held[hubs.stock] / self._order_size[hubs.order]
        passing = np.where(self._is_passing, at_hubs, np.inf), -at_hubs
        first_door, own_orders = len(lanes) + len(orders), len(lanes) + np.arange(len(orders))
        refunds = self._flow_less - np.where(np.isfinite(prices), prices, 0.0)
        arcs = _both_ways(
            (routes.lane, len(lanes) + routes.order, self._flow_more + prices, refunds),
            (first_door + lanes.consumer, np.arange(len(lanes)), self._load_more, self._load_less),
            (first_door + orders.consumer, own_orders, self._unmet_more, self._unmet_less),
            (first_door + orders.consumer[hubs.order], own_orders[hubs.order], *passing),
        )
        distances = np.full(first_door + len(network.consumers), np.inf)
        distances[slice(first_door, None) if ends is None else ends] = 0.0
        # Prices that are slightly off leave cycles of slight gain, so the hops are limited.
        hops = 2 * min(np.bincount(own.consumer).max(initial=0) for own in (lanes, orders)) + 2
        return _shortest(arcs if outward else _reversed(arcs), distances, hops, distances == 0)


def _both_ways(*groups: tuple[Array, Array, Array, Array]) -> Arcs:
    """The arcs that have room, from groups of (tails, heads, lengths, lengths backwards)."""
    parts = []
    for tails, heads, forwards, backwards in groups:
        for own in ((tails, heads, forwards), (heads, tails, backwards)):
            at = np.flatnonzero(np.isfinite(own[2]))
            parts.append([part[at] for part in own])
    tails, heads, lengths = map(np.concatenate, zip(*parts, strict=True))
    return tails, heads, lengths


def _reversed(arcs: Arcs) -> Arcs:
    return arcs[1], arcs[0], arcs[2]


def _shortest(arcs: Arcs, distances: Array, hops: int, is_fixed: Array | None = None) -> Array:
    """Bellman and Ford's method, from the given distances."""
    tails, heads, lengths = arcs
    if is_fixed is not None:
        tails, heads, lengths = (part[~is_fixed[arcs[1]]] for part in arcs)
    has_changed = np.isfinite(distances)
    for _ in range(hops):
        at = np.flatnonzero(has_changed[tails])
        before, step = distances[tails[at]], lengths[at]
        is_better = before + step + _NOISE * (np.abs(before) + np.abs(step)) < distances[heads[at]]
        if not is_better.any():
            break
        np.minimum.at(distances, heads[at[is_better]], (before + step)[is_better])
        has_changed[:] = False
        has_changed[heads[at[is_better]]] = True
    return distances
