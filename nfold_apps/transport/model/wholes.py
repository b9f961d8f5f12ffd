"""Single sourcing: the flows of an order that comes in full from one supplier become flags."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.choices.program import CHOICE, IMPLIED, QUANTITY
from nfold_apps.core.region import Sparse
from nfold_apps.transport.model.extension import picking
from nfold_apps.transport.model.formulation import Formulation
from nfold_apps.transport.model.keys import marked, numbered, sums
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.tariff import Tariff


def whole_orders(network: Network) -> Array:
    """Those that one supplier must meet in full."""
    orders = network.orders
    is_whole = (
        (orders.required > 0) & ~network.is_hub()[orders.consumer] & bool(network.single_source)
    )
    if network.single_source == "consumer":
        is_whole &= ~marked(orders.consumer[orders.required < orders.quantity], network.shape[0])[
            orders.consumer
        ]
    return np.asarray(is_whole)


def whole_lanes(network: Network) -> Array:
    """Those that carry all of their consumer's orders, or nothing."""
    is_whole = whole_orders(network) & (network.single_source == "consumer")
    return np.asarray(
        marked(network.orders.consumer[is_whole], network.shape[0])[network.lanes.consumer]
    )


class Wholes:
    """`convex` with a flag for each whole lane, or each route of a whole order, in place of flows.

    It must leave out whole lanes' tariffs and limits. `network` has them, and so has `reach`, the
    most that each route can carry. The flags are the last variables, and their rows the last rows.
    """

    def __init__(self, network: Network, convex: Formulation, reach: Array) -> None:
        from scipy.sparse import hstack, vstack

        self._network, self._convex, routes = network, convex, network.routes
        region, is_order_whole = convex.region, whole_orders(network)
        live = np.arange(len(routes))[convex.live]
        self.is_route_whole = is_order_whole[routes.order]
        own = np.flatnonzero(self.is_route_whole[live])
        self._kept = np.flatnonzero(~marked(own, len(region.lower)))
        by_lane, units = (
            network.single_source == "consumer",
            network.orders.quantity[routes.order[live[own]]],
        )
        lanes, flag = (
            numbered(routes.lane[live[own]], len(network.lanes))
            if by_lane
            else (own, np.arange(len(own)))
        )
        count = len(lanes)
        self._leader = np.zeros(count, np.intp)
        self._leader[flag] = own
        # The routes that stand for a variable each.
        self.leading_routes = live[np.append(self._kept[self._kept < len(live)], self._leader)]
        self._units = sums(flag, units, count)

        slopes = convex.costs.slopes * float(convex.costs.unit)
        rates = sums(flag, Tariff(convex.costs.breaks[own], slopes[own], units).cost(units), count)
        lower = 1.0 * marked(flag[region.lower[own] > 0], count)
        upper = 1.0 * ~marked(flag[units > np.minimum(region.upper[own], reach[live[own]])], count)
        buyers, is_buyer = routes.order[live[self._leader]], is_order_whole
        if by_lane:
            buyers = network.lanes.consumer[lanes]
            is_buyer = marked(network.orders.consumer[is_order_whole], network.shape[0])
            rates += self._by_lanes(lanes, np.bincount(flag, minlength=count), lower, upper)
        to_flows = picking(own, len(region.lower)).T @ picking(flag, count, units)
        change = hstack([picking(self._kept, len(region.lower)).T, to_flows], format="csc")
        self._rows = np.flatnonzero(
            np.append(np.ones(convex.first_order_row, bool), ~is_order_whole)
        )
        ones = picking((np.cumsum(is_buyer) - 1)[buyers], int(is_buyer.sum())).T
        ones = ones @ picking(len(self._kept) + np.arange(count), change.shape[1])
        self.region = Sparse(
            vstack([(region.matrix @ change).tocsr()[self._rows], ones.tocsr()], format="csr"),
            np.append(region.sides[self._rows], np.ones(ones.shape[0], np.int64)),
            region.links,
            np.append(region.lower[self._kept], lower),
            np.append(region.upper[self._kept], upper),
        )
        # A lane that had no flow to turn into a flag cannot meet its minimum.
        if (
            by_lane
            and (
                whole_lanes(network)
                & (network.lanes.min_load > 0)
                & ~marked(lanes, len(network.lanes))
            ).any()
        ):
            self.region.sides[-1] = -1
        pieces = slopes.shape[1]
        self.breaks = np.vstack(
            [convex.costs.breaks[self._kept], np.full((count, pieces - 1), np.inf)]
        )
        self.slopes = np.vstack([slopes[self._kept], np.repeat(rates[:, None], pieces, axis=1)])
        kinds = np.where(self._kept < len(live), QUANTITY, IMPLIED)
        self.kinds = np.append(kinds, np.full(count, CHOICE)).astype(np.int8)
        # Each route's quantity, as a row over the variables.
        self.flows = picking(live, len(routes)).T.tocsr() @ change.tocsr()[: len(live)]

    def _by_lanes(self, lanes: Array, lines: Array, lower: Array, upper: Array) -> Array:
        """Narrow the flags of lanes with routes for so many orders. Return the lanes' costs."""
        network, orders, n = self._network, self._network.orders, self._network.shape[0]
        consumer, tariff = network.lanes.consumer[lanes], network.lanes.tariff[lanes]
        load = network.required_loads()[consumer]
        least, terms = network.lanes.min_load[lanes], network.terms and network.terms[lanes]
        lower[least > 0] = 1
        upper *= lines == sums(orders.consumer, orders.quantity > 0, n)[consumer]
        upper *= load <= np.minimum(
            tariff.limit, network.sites.capacity[network.lanes.supplier[lanes]]
        )
        upper *= load >= (np.maximum(least, terms.min_lot) if terms else least)
        return np.asarray(tariff.cost(load) + (terms.cost(load) if terms else 0))

    def owners(self) -> tuple[Array, Array, Array]:
        """Each variable's site and each row's, or -1; and the quantity in each variable's unit."""
        columns = self._convex.sites_of_columns()[np.append(self._kept, self._leader)]
        rows = np.full(self.region.height, -1)
        rows[: len(self._rows)] = self._convex.sites_of_rows()[self._rows]
        return columns, rows, np.append(np.ones(len(self._kept)), self._units)
