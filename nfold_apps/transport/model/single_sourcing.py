"""Single sourcing: the flows of an order that comes in full from one supplier become flags."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.mip.problem import DECISION, IMPLIED_INTEGER, QUANTITY
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.transport.model.mip_builder import picking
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
        from scipy.sparse import hstack

        self._network, self._convex, width = network, convex, len(convex.region.lower)
        self._live = live = np.arange(len(network.routes))[convex.live]
        self.is_route_whole = whole_orders(network)[network.routes.order]
        # The flows that are replaced, each one's quantity, and each one's flag.
        flows = np.flatnonzero(self.is_route_whole[live])
        units, flag = (
            network.orders.quantity[network.routes.order[live[flows]]],
            np.arange(len(flows)),
        )
        if network.single_source == "consumer":
            flag = numbered(network.routes.lane[live[flows]], len(network.lanes))[1]
        count = int(flag.max(initial=-1)) + 1
        self._kept, self._leader = np.flatnonzero(~marked(flows, width)), np.zeros(count, np.intp)
        self._leader[flag], self._units = flows, sums(flag, units, count)
        # The routes that stand for a variable each.
        self.leading_routes = live[np.append(self._kept[self._kept < len(live)], self._leader)]

        slopes = convex.costs.slopes * float(convex.costs.unit)
        rates = sums(
            flag, Tariff(convex.costs.breaks[flows], slopes[flows], units).cost(units), count
        )
        is_too_much = units > np.minimum(convex.region.upper[flows], reach[live[flows]])
        lower = 1.0 * marked(flag[convex.region.lower[flows] > 0], count)
        upper = 1.0 * ~marked(flag[is_too_much], count)
        if network.single_source == "consumer":
            lanes = network.routes.lane[live[self._leader]]
            rates += self._by_lanes(lanes, np.bincount(flag, minlength=count), lower, upper)

        to_flows = picking(flows, width).T @ picking(flag, count, units)
        change = hstack([picking(self._kept, width).T, to_flows], format="csc")
        self.region = self._changed(change, lower, upper)
        # Each route's quantity, as a row over the variables.
        self.flows = picking(live, len(network.routes)).T.tocsr() @ change.tocsr()[: len(live)]
        no_breaks = np.full((count, slopes.shape[1] - 1), np.inf)
        self.breaks = np.vstack([convex.costs.breaks[self._kept], no_breaks])
        self.slopes = np.vstack([slopes[self._kept], np.repeat(rates[:, None], slopes.shape[1], 1)])
        kinds = np.where(self._kept < len(live), QUANTITY, IMPLIED_INTEGER)
        self.kinds = np.append(kinds, np.full(count, DECISION)).astype(np.int8)

    def _changed(self, change: Matrix, lower: Array, upper: Array) -> SparseConstraints:
        """The region in the new variables, which `change` turns into the old, with these flags.

        Whole orders lose their rows. Each *buyer*, an order or a consumer, raises one flag instead.
        """
        from scipy.sparse import vstack

        network, region, leaders = self._network, self._convex.region, self._live[self._leader]
        buyers, is_buyer = network.routes.order[leaders], whole_orders(network)
        self._rows = np.flatnonzero(
            np.append(np.ones(self._convex.first_order_row, bool), ~is_buyer)
        )
        if network.single_source == "consumer":
            buyers = network.orders.consumer[buyers]
            is_buyer = marked(network.orders.consumer[is_buyer], network.shape[0])
        flags = picking(len(self._kept) + np.arange(len(leaders)), change.shape[1])
        ones = picking((np.cumsum(is_buyer) - 1)[buyers], int(is_buyer.sum())).T @ flags
        sides = np.append(region.rhs[self._rows], np.ones(ones.shape[0], np.int64))
        # A lane that had no flow to turn into a flag cannot meet its minimum, so no point exists.
        has_flag = marked(network.routes.lane[leaders], len(network.lanes))
        if (whole_lanes(network) & (network.lanes.min_load > 0) & ~has_flag).any():
            sides[-1] = -1
        matrix = vstack([(region.matrix @ change).tocsr()[self._rows], ones.tocsr()], format="csr")
        lower, upper = (
            np.append(region.lower[self._kept], lower),
            np.append(region.upper[self._kept], upper),
        )
        return SparseConstraints(matrix, sides, region.links, lower, upper)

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
        rows = np.full(self.region.row_count, -1)
        rows[: len(self._rows)] = self._convex.sites_of_rows()[self._rows]
        return columns, rows, np.append(np.ones(len(self._kept)), self._units)
