"""The most that each route need ever carry. With hubs, no order says so."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.transport.model.keys import sums
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.tariff import Tariff

# Each round carries the bounds one layer of hubs upstream.
_LAYERS = 4


def route_reach(network: Network) -> tuple[Array, Array]:
    """Bounds that some cheapest plan keeps: for each route, and for what each hub passes on.

    They leave out supplies and sites' capacities, so that those rows keep their prices.
    """
    routes, orders, hubs, limits = (
        network.routes,
        network.orders,
        network.hubs,
        network.route_limits(),
    )
    is_empty = network.stocks.quantity == 0
    is_empty[hubs.stock] = False
    is_empty |= (network.sites.capacity == 0)[network.stocks.supplier]
    if is_empty.any():
        limits[is_empty[routes.stock]] = 0
    if not len(hubs):
        return np.minimum(limits, orders.quantity[routes.order]), np.zeros(0)
    traded = sums(orders.commodity, orders.quantity, network.shape[2]) + _circulation(network)
    passed, intake = traded[orders.commodity[hubs.order]], orders.quantity.astype(np.float64)
    for _ in range(_LAYERS):
        intake[hubs.order] = orders.quantity[hubs.order] + passed + (passed > 0)
        reach = np.minimum(limits, intake[routes.order])
        before, passed = passed, np.minimum(passed, network.sent(reach)[hubs.stock])
        if (passed == before).all():
            break
    return reach, passed + (passed > 0)


def on_cycles(network: Network) -> Array:
    """The lanes that lead from a hub back to it, directly or through others."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    (n, m, _), lanes, hubs = network.shape, network.lanes, network.hubs
    as_supplier = np.full(n, -1)
    as_supplier[network.orders.consumer[hubs.order]] = network.stocks.supplier[hubs.stock]
    inward = np.flatnonzero(as_supplier[lanes.consumer] >= 0)
    tails, heads = lanes.supplier[inward], as_supplier[lanes.consumer[inward]]
    graph = coo_array((np.ones(len(inward)), (tails, heads)), (m, m))
    part = connected_components(graph, connection="strong")[1]
    return np.asarray(inward[part[tails] == part[heads]])


def _circulation(network: Network) -> Array:
    """For each commodity, the units that may be worth sending in circles.

    No cycle has a negative cost, so one pays only while it holds a load at some threshold.
    """
    if not len(cyclic := on_cycles(network)):
        return np.zeros(len(network.size))
    lanes, charges, terms = network.lanes, network.charges, network.terms
    loads = np.concatenate(
        [
            lanes.min_load[cyclic],
            network.sites.min_load[np.unique(lanes.supplier[cyclic])],
            terms.min_lot[cyclic] if terms else [],
            _last_discount(lanes.tariff[cyclic]),
        ]
    )
    charged = np.flatnonzero(np.isin(charges.lane, cyclic))
    units = sums(
        charges.commodity[charged], _last_discount(charges.tariff[charged]), len(network.size)
    )
    return np.asarray(units + np.ceil(loads.sum() / network.size) + np.count_nonzero(loads))


def _last_discount(tariff: Tariff) -> Array:
    """The load from which all units get their last discount, or 0."""
    return np.asarray(
        np.where(tariff.falls & tariff.all_units, tariff.breaks + 1, 0).max(1, initial=0)
    )


def tight_reach(network: Network) -> tuple[Array, Array, Array]:
    """Bounds that take in supplies and capacities too: for each route, lane and site."""
    stocks, lanes, sites, m = network.stocks, network.lanes, network.sites, network.shape[1]
    (reach, passed), size = route_reach(network), network.size[stocks.commodity]
    held = stocks.quantity.copy()
    held[network.hubs.stock] += passed
    held = np.minimum(held, np.floor(sites.capacity[stocks.supplier] / size))
    reach = np.minimum(reach, held[network.routes.stock])
    by_lane = np.minimum(
        network.loads(reach), np.minimum(lanes.tariff.limit, sites.capacity[lanes.supplier])
    )
    by_stocks = sums(stocks.supplier, np.minimum(held, network.sent(reach)) * size, m)
    return (
        reach,
        by_lane,
        np.minimum(np.minimum(by_stocks, network.by_site(by_lane)), sites.capacity),
    )


def covers(network: Network, reach: Array, site_reach: Array) -> tuple[Array, float]:
    """The most load that each site can bring to consumers that are no hubs, and what those need."""
    lanes, is_final = network.lanes, ~network.is_hub()
    loads = network.by_site(network.loads(reach) * is_final[lanes.consumer])
    needed = network.required_loads()[is_final].sum()
    return np.minimum(loads, site_reach), float(needed)
