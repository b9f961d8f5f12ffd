"""The one checker of plans: every limit of a network, in whole numbers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.transport.model.keys import marked, numbered, sums
from nfold_apps.transport.model.network import Network, Tally

Codes = dict[str, Array]


class Flows(NamedTuple):
    """Rows of a plan as codes. They may name lanes, stocks and orders that do not exist."""

    consumer: Array
    supplier: Array
    commodity: Array
    quantity: Array


class Breach(NamedTuple):
    """All violations of one kind. `codes` say where, by supplier, consumer or commodity."""

    kind: str
    codes: Codes
    limit: Array
    actual: Array
    # Whether the two are counted in steps of load.
    is_load: bool


# A Breach for every place that is checked, and at which of them it is one.
_Check = tuple[Breach, Array]


def flows_of(network: Network, shipped: Array) -> Flows:
    used, routes = np.flatnonzero(shipped), network.routes
    order, supplier = routes.order[used], network.stocks.supplier[routes.stock[used]]
    consumer, commodity = network.orders.consumer[order], network.orders.commodity[order]
    return Flows(consumer, supplier, commodity, shipped[used])


class Checked:
    """What flows add up to, and the limits that they break."""

    def __init__(self, network: Network, flows: Flows) -> None:
        self._network, (_, m, kinds) = network, network.shape
        stocks, orders, lanes, hubs = network.stocks, network.orders, network.lanes, network.hubs
        self._flows = consumer, supplier, commodity, units = flows
        load = units * network.size[commodity]
        self._stock = _Totals(
            (stocks.supplier, stocks.commodity), (supplier, commodity), kinds, units
        )
        self._order = _Totals(
            (orders.consumer, orders.commodity), (consumer, commodity), kinds, units
        )
        self._lane = lane = _Totals((lanes.consumer, lanes.supplier), (consumer, supplier), m, load)
        on_open = lane.is_listed[lane.of_rows]
        named = (np.cumsum(lane.is_listed) - 1)[lane.of_rows[on_open]], commodity[on_open]
        listed = network.charges.lane, network.charges.commodity
        self._charge = _Totals(listed, named, kinds, units[on_open])
        sent, delivered = self._stock.listed(), self._order.listed()
        self._passed = network.passed(delivered, sent)
        delivered[hubs.order] -= self._passed
        # Delivering too much earns no refund of the shortfall price.
        unmet = np.maximum(orders.quantity - delivered, 0)
        by_charge = np.append(self._charge.listed(), 0)
        self.tally = Tally(lane.listed(), by_charge, sent, sums(supplier, load, m), unmet)
        checks = (*self._of_quantities(), *self._of_lanes(), *self._of_sites(), *self._of_sources())
        self.breaches = [
            Breach(
                own.kind,
                {role: codes[wrong] for role, codes in own.codes.items()},
                own.limit[wrong].astype(np.int64),
                own.actual[wrong],
                own.is_load,
            )
            for own, wrong in checks
            if wrong.any()
        ]

    def _of_quantities(self) -> Iterator[_Check]:
        network, stock, order = self._network, self._stock, self._order
        passed_on = stock.spread(sums(network.hubs.stock, self._passed, len(network.stocks)))
        most = stock.spread(network.stocks.quantity) + passed_on
        where = stock.named("supplier", "commodity")
        yield Breach("supply exceeded", where, most, stock.actual, False), stock.actual > most
        yield (
            Breach("left at a hub", where, passed_on, stock.actual, False),
            stock.actual < passed_on,
        )
        taken = order.spread(sums(network.hubs.order, self._passed, len(network.orders)))
        kept, wanted = order.actual - taken.astype(np.int64), order.spread(network.orders.quantity)
        where, required = (
            order.named("consumer", "commodity"),
            order.spread(network.orders.required),
        )
        yield Breach("demand not met", where, wanted, kept, False), kept < required
        yield Breach("demand exceeded", where, wanted, kept, False), kept > wanted

    def _of_lanes(self) -> Iterator[_Check]:
        network, lanes, lane, charge = self._network, self._network.lanes, self._lane, self._charge
        where, load = lane.named("consumer", "supplier"), lane.actual
        most, least = lane.spread(lanes.tariff.limit), lane.spread(lanes.min_load)
        yield Breach("closed lane", where, most, load, True), (load > most) & ~lane.is_listed
        yield Breach("capacity exceeded", where, most, load, True), (load > most) & lane.is_listed
        yield Breach("below minimum load", where, least, load, True), load < least
        if network.terms:
            lot = lane.spread(network.terms.min_lot)
            yield Breach("below minimum lot", where, lot, load, True), (load > 0) & (load < lot)
        own, commodity = charge.codes
        most = charge.spread(network.charges.tariff.limit[:-1])
        most[~charge.is_listed & lanes.carries_all[own]] = np.inf
        where = {
            "consumer": lanes.consumer[own],
            "supplier": lanes.supplier[own],
            "commodity": commodity,
        }
        units = charge.actual
        yield Breach("commodity limit exceeded", where, most, units, False), units > most

    def _of_sites(self) -> Iterator[_Check]:
        sites, load = self._network.sites, self.tally.site_loads
        where, is_open = {"supplier": np.arange(len(load))}, sites.are_open(load)
        yield (
            Breach("site capacity exceeded", where, sites.capacity, load, True),
            load > sites.capacity,
        )
        is_below = is_open & (load < sites.min_load)
        yield Breach("site below minimum load", where, sites.min_load, load, True), is_below
        count, most = np.array([(is_open & sites.may_close).sum()]), np.array([sites.max_open])
        yield Breach("too many open sites", {}, most, count, False), count > most

    def _of_sources(self) -> Iterator[_Check]:
        network, flows = self._network, self._flows
        if not network.single_source:
            return
        at = np.flatnonzero((flows.quantity > 0) & ~network.is_hub()[flows.consumer])
        by_commodity, (_, m, kinds) = network.single_source == "commodity", network.shape
        buyers = flows.consumer[at] * kinds + flows.commodity[at] * by_commodity
        buyers, counts = np.unique(
            np.unique(buyers * m + flows.supplier[at]) // m, return_counts=True
        )
        where = {"consumer": buyers // kinds} | (
            {"commodity": buyers % kinds} if by_commodity else {}
        )
        yield Breach("several suppliers", where, np.ones(len(counts)), counts, False), counts > 1


class _Totals:
    """Quantities added up by a pair of codes, for the pairs that are listed or that rows name."""

    def __init__(
        self, listed: tuple[Array, Array], named: tuple[Array, Array], width: int, quantity: Array
    ) -> None:
        keys = np.concatenate([first * width + second for first, second in (listed, named)])
        distinct, places = numbered(keys, int(keys.max(initial=0)) + 1)
        self.codes, self.of_rows = np.divmod(distinct, width), places[len(listed[0]) :]
        self.is_listed = marked(places[: len(listed[0])], len(distinct))
        self.actual = sums(self.of_rows, quantity, len(distinct)).astype(np.int64)

    def named(self, *roles: str) -> Codes:
        return dict(zip(roles, self.codes, strict=True))

    def spread(self, values: Array) -> Array:
        """The listed pairs' values, and 0 for the others."""
        spread = np.zeros(len(self.actual))
        spread[self.is_listed] = values
        return spread

    def listed(self) -> Array:
        return np.asarray(self.actual[self.is_listed])
