"""Convex networks that stand in for one with choices: from below, and with the choices made."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.transport.model.flow_bounds import tight_reach
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.lists import Sites, Terms
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.tariff import Tariff

# A solver's flow below this is none.
_NOISE = 0.01
# Keeps a rate that was rounded in doubles below the true one.
_SHADE = 1e-12


def with_open_sites(network: Network, is_open: Array) -> Network:
    """No site can close any more, and none has a fixed cost. The closed ones have no capacity."""
    sites = network.sites
    capacity, least = np.where(is_open, sites.capacity, 0), sites.min_load * is_open
    return replace(network, sites=Sites(capacity, least, np.full(len(least), np.nan)))


def envelope(network: Network, is_kept: Array) -> Network:
    """Spread discounts, fixed costs and trucks over the load at which they cost least a unit.

    No plan gets dearer. The lanes that are kept stay as they are.
    """
    route_reach, reach, _ = tight_reach(network)
    lanes, charges, terms = network.lanes, network.charges, network.terms
    tariff = _lowest_means(lanes.tariff, reach, ~is_kept)
    if terms:
        most = np.maximum(reach, 1)
        spread = terms.fixed_cost / most + terms.truck_cost / np.clip(terms.truck_size, 1, most)
        tariff = replace(tariff, rates=tariff.rates + (spread * ~is_kept * (1 - _SHADE))[:, None])
        terms = Terms(*(own * is_kept for own in vars(terms).values()))
    charged = _lowest_means(
        charges.tariff, network.by_charge(route_reach), ~np.append(is_kept[charges.lane], True)
    )
    return replace(
        network,
        lanes=replace(lanes, tariff=tariff),
        charges=replace(charges, tariff=charged),
        terms=terms,
    )


def _lowest_means(tariff: Tariff, reach: Array, may_change: Array) -> Tariff:
    """One rate in place of each tariff with a discount. The mean is lowest at an end of a tier."""
    is_discounted = tariff.falls.any(axis=1) & may_change
    if not len(at := np.flatnonzero(is_discounted)):
        return tariff
    own, most = tariff[at], np.maximum(reach[at], 1)
    loads = np.minimum(np.hstack(own.spans(most)), most[:, None]).clip(1)
    rates = np.zeros(len(reach))
    rates[at] = np.min([own.cost(load) / load for load in loads.T], axis=0)
    return tariff.flat_where(is_discounted, rates - _SHADE * np.abs(rates))


def as_chosen(network: Network, shipped: Array) -> Network:
    """The plans that keep this one's sites, gates, sources, trucks and discount tiers.

    `shipped` may hold fractions.
    """
    if network.is_convex:
        return network
    lanes, charges, terms, routes = network.lanes, network.charges, network.terms, network.routes
    shipped = np.where(shipped > _NOISE, shipped, 0.0)
    loads = np.ceil(network.loads(shipped) - _NOISE)
    tariff, least = _in_own_tier(lanes.tariff, loads)
    least, limit = np.maximum(least, lanes.min_load), tariff.limit
    if terms:
        limit = np.where((loads == 0) & (terms.fixed_cost + (terms.min_lot > 1) > 0), 0, limit)
        limit = np.where(
            terms.truck_cost > 0, np.minimum(limit, terms.trucks(loads) * terms.truck_size), limit
        )
        least = np.maximum(least, terms.min_lot * ((loads > 0) & (terms.min_lot > 1)))
    charged, least_charged = _in_own_tier(
        charges.tariff, np.ceil(network.by_charge(shipped) - _NOISE)
    )
    # An order of nothing has chosen no source, so its first unit may come from any.
    orders = network.orders
    has_source = (orders.quantity > 0) & ~network.is_hub()[orders.consumer]
    if network.single_source == "consumer":
        is_sourced = marked(orders.consumer[has_source], len(network.consumers))
        limit = np.where(is_sourced[lanes.consumer] & (loads == 0), 0, limit)
    is_barred = has_source[routes.order] & (shipped == 0) & (network.single_source == "commodity")
    chosen = replace(
        network,
        lanes=replace(lanes, tariff=replace(tariff, limit=limit), min_load=least),
        charges=replace(charges, tariff=charged, least=least_charged),
        routes=replace(routes, is_barred=is_barred),
        terms=None,
        single_source=None,
    )
    return with_open_sites(chosen, network.sites.are_open(network.by_site(loads)))


def _in_own_tier(tariff: Tariff, loads: Array) -> tuple[Tariff, Array]:
    """Hold each tariff with a discount to the tier of its load. Also return the least loads."""
    has_discount = np.asarray(tariff.falls.any(axis=1))
    starts, ends = tariff.spans(tariff.limit)
    own = np.arange(len(loads)), (tariff.breaks < loads[:, None]).sum(axis=1)
    limit = np.where(has_discount, ends[own], tariff.limit)
    flat = tariff.flat_where(has_discount, tariff.rates[own])
    return replace(flat, limit=limit), starts[own] * (has_discount & (own[1] > 0))
