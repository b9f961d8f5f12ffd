"""Why no plan exists, in the user's labels and numbers. Every sentence is a checked fact."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.tables.wording import figure, listing, names_of, shown
from nfold_apps.transport.model.keys import marked, sums
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.results import network_infeasibility
from nfold_apps.transport.results.phrases import (
    examples,
    lanes_with,
    load_figure,
    needs,
    of_commodity,
    sites_with,
)

_MOST_CUTS = 50


def evident(network: Network) -> list[str]:
    """The causes that sums alone reveal."""
    return [
        *impossible_minimum_loads(network),
        *_short_commodities(network),
        *_cut_off(network),
        *network_infeasibility.evident(network),
    ]


def evident_shortfall(network: Network) -> float:
    """A shortfall that every plan has."""
    orders, (n, _, kinds), required = network.orders, network.shape, network.orders.required
    by_order, in_all = _reachable(network)
    by_lanes = np.maximum(required - by_order, 0)
    by_commodity = np.maximum(_short_supply(network), sums(orders.commodity, by_lanes, kinds))
    by_consumer = np.maximum(
        sums(orders.consumer, by_lanes, n), (network.required_loads() - in_all) / network.size.max()
    )
    return float(max(by_commodity.sum(), by_consumer.sum()))


def _by_commodity(network: Network) -> tuple[Array, Array]:
    """What must be delivered of each commodity, and what is held."""
    stocks, orders, kinds = network.stocks, network.orders, network.shape[2]
    needed = sums(orders.commodity, orders.required, kinds)
    return needed, sums(stocks.commodity, stocks.quantity, kinds)


def _short_supply(network: Network) -> Array:
    return np.asarray(np.maximum(np.subtract(*_by_commodity(network)), 0))


def _short_commodities(network: Network) -> list[str]:
    needed, held = _by_commodity(network)
    return examples(
        needed > held,
        lambda k: (
            f"Supply{of_commodity(network, k)} is short by {figure(needed[k] - held[k])}: "
            f"demand is {figure(needed[k])} and supply is {figure(held[k])}."
        ),
        "commodities",
    )


def _reachable(network: Network) -> tuple[Array, Array]:
    """What the lanes can carry: for each order, and to each consumer in all."""
    by_order = sums(network.routes.order, network.route_limits(), len(network.orders))
    return by_order, sums(network.lanes.consumer, network.lanes.tariff.limit, network.shape[0])


def _cut_off(network: Network) -> list[str]:
    orders, lanes, charges = network.orders, network.lanes, network.charges
    (n, _, kinds) = network.shape
    required = orders.required
    (by_order, in_all) = _reachable(network)
    needed = network.required_loads()
    too_little, starved = needed > in_all, required > by_order
    if not (too_little.any() or starved.any()):
        return []
    no_lane = (needed > 0) & ~marked(lanes.consumer, n)
    # A commodity that nobody holds has its own sentence.
    starved &= (
        ~too_little[orders.consumer] & marked(network.stocks.commodity, kinds)[orders.commodity]
    )

    def needs_load(j: int) -> str:
        return needs(network, j, needed[j] / network.steps) + " of load" * network.has_sizes

    def one_commodity(order: int) -> str:
        j, k = orders.consumer[order], orders.commodity[order]
        is_charged = (lanes.consumer[charges.lane] == j) & (charges.commodity == k)
        is_carried = lanes.carries_all[lanes.consumer == j].any() or is_charged.any()
        why = "no lane carries it there"
        if by_order[order]:
            why = f"its lanes carry at most {figure(by_order[order])} of it"
        elif is_carried and order not in network.routes.order:
            why = "no supplier that has it has a lane to carry it there"
        return f"{needs(network, j, required[order])}{of_commodity(network, k)}, but {why}."

    def all_commodities(j: int) -> str:
        most, short = (load_figure(network, own) for own in (in_all[j], needed[j] - in_all[j]))
        return f"{needs_load(j)}, but its lanes carry at most {most}: short by {short}."

    return [
        *examples(no_lane, lambda j: f"{needs_load(j)}, but has no lane.", "consumers"),
        *examples(too_little & ~no_lane, all_commodities, "consumers"),
        *examples(starved, one_commodity, "demands"),
    ]


def impossible_minimum_loads(network: Network) -> list[str]:
    stocks, orders, lanes, routes = network.stocks, network.orders, network.lanes, network.routes
    least, limit, (n, m, _) = lanes.min_load, lanes.tariff.limit, network.shape
    if not least.any():
        return []
    intake, output = orders.quantity.astype(np.float64), stocks.quantity.copy()
    intake[network.hubs.order] = output[network.hubs.stock] = np.inf
    usable = np.minimum(intake[routes.order], output[routes.stock])
    most = np.minimum(limit, network.loads(np.minimum(network.route_limits(), usable)))
    wanted = sums(orders.consumer, intake * network.size[orders.commodity], n)
    held = sums(stocks.supplier, output * network.size[stocks.commodity], m)
    into, out_of = sums(lanes.consumer, least, n), network.by_site(least)
    least, limit, most, wanted, held, into, out_of = map(
        network.stated, (least, limit, most, wanted, held, into, out_of)
    )
    is_explained = (
        (least > limit) | (into > wanted)[lanes.consumer] | (out_of > held)[lanes.supplier]
    )

    def of_lanes(places: Array, amounts: Array, why: str) -> list[str]:
        return examples(
            places,
            lambda at: (
                f"Lane {network.lane_name(at)} has a minimum load of {figure(least[at])}, "
                f"but {why} {figure(amounts[at])}."
            ),
            "lanes",
        )

    def into_consumer(j: int) -> str:
        others = network.suppliers[lanes.supplier[(lanes.consumer == j) & (least > 0)]]
        return (
            f"The minimum loads into consumer {shown(network.consumers[j])} (from "
            f"{names_of(others)}) add up to {figure(into[j])}, "
            f"but its demand is {figure(wanted[j])}."
        )

    def out_of_supplier(i: int) -> str:
        others = network.consumers[lanes.consumer[(lanes.supplier == i) & (least > 0)]]
        return (
            f"The minimum loads out of supplier {shown(network.suppliers[i])} (to "
            f"{names_of(others)}) add up to {figure(out_of[i])}, "
            f"but its supply is {figure(held[i])}."
        )

    return [
        *of_lanes(least > limit, limit, "its capacity is"),
        *examples(into > wanted, into_consumer, "consumers"),
        *examples(out_of > held, out_of_supplier, "suppliers"),
        *of_lanes(
            (least > most) & ~is_explained,
            most,
            "of what it carries, the supplier has and the consumer wants only",
        ),
    ]


def competing_minimum_loads(network: Network, shipped: Array) -> str:
    """From a plan that comes as near to all minimum loads as any can."""
    lanes, (n, m, _) = network.lanes, network.shape
    missing = np.maximum(lanes.min_load - network.loads(shipped), 0)
    near = marked(lanes.consumer[missing > 0], n)[lanes.consumer]
    near |= marked(lanes.supplier[missing > 0], m)[lanes.supplier]
    rivals = lanes_with(network, np.where(near & (lanes.min_load > 0), lanes.min_load, np.nan))
    return (
        f"The minimum loads of {rivals} cannot all be met with the commodities that are held and "
        f"wanted: together they are missed by {load_figure(network, missing.sum())}."
    )


class _Flows(NamedTuple):
    """Arcs from suppliers to consumers, and what each of those holds and needs."""

    supplier: Array
    consumer: Array
    limit: Array
    flow: Array
    held: Array
    needed: Array


def from_best_plan(network: Network, shipped: Array, *, has_others: bool) -> list[str]:
    """The deeper causes, read off a plan of least shortfall."""
    if len(network.hubs):
        return [_binding_together(network, shipped, has_others)]
    stocks, orders, lanes, routes = network.stocks, network.orders, network.lanes, network.routes
    (n, m, kinds), required, known = network.shape, orders.required, _short_supply(network)
    unmet = sums(orders.commodity, np.maximum(required - network.delivered(shipped), 0), kinds)
    limits, goods, cuts = network.route_limits(), orders.commodity[routes.order], []
    for k in np.flatnonzero(unmet > known)[:_MOST_CUTS]:
        at = np.flatnonzero(goods == k)
        ends = lanes.supplier[routes.lane[at]], lanes.consumer[routes.lane[at]]
        held = sums(stocks.supplier, np.where(stocks.commodity == k, stocks.quantity, 0), m)
        needed = sums(orders.consumer, required * (orders.commodity == k), n)
        flows = _Flows(*ends, limits[at], shipped[at], held, needed)
        cuts += _minimum_cut(network, flows, of_commodity(network, k), known[k])
    if not cuts and kinds > 1 and not network.has_sizes:
        totals = sums(stocks.supplier, stocks.quantity, m), sums(orders.consumer, required, n)
        ends, loads = (lanes.supplier, lanes.consumer), network.loads(shipped)
        flows = _Flows(*ends, lanes.tariff.limit, loads, *totals)
        cuts = _minimum_cut(network, flows, " in all", known.sum())
    return cuts or [_binding_together(network, shipped, has_others)]


def _minimum_cut(network: Network, flows: _Flows, of: str, known: float) -> list[str]:
    """The consumers who are short, with all whose deliveries they could take over."""
    supplier, consumer, limit, flow, held, needed = flows
    group = needed > sums(consumer, flow, len(needed))
    has_room, sources = flow < limit, np.zeros(len(held), bool)
    while (reached := marked(supplier[has_room & group[consumer]], len(held)) & ~sources).any():
        sources |= reached
        group |= marked(consumer[(flow > 0) & sources[supplier]], len(needed)) & (needed > 0)
    wanted, stock = needed[group].sum(), held[sources].sum()
    inflow = limit[group[consumer] & ~sources[supplier]].sum()
    if wanted - stock - inflow <= known or not sources.any():
        return []
    others = f", and {figure(inflow)} over the full lanes from other suppliers" if inflow else ""
    who = "Consumers {} together need" if group.sum() > 1 else "Consumer {} needs"
    return [
        f"{who.format(names_of(network.consumers[group]))} {figure(wanted)}{of}, but can reach "
        f"only {figure(stock + inflow)}: {figure(stock)} at {names_of(network.suppliers[sources])}"
        f"{others}. That is short by {figure(wanted - stock - inflow)}."
    ]


def _binding_together(network: Network, shipped: Array, has_others: bool) -> str:
    """Follow each unmet unit to the supplies and lanes that stop it, and to their other users."""
    stocks, orders, lanes, routes = network.stocks, network.orders, network.lanes, network.routes
    unmet = np.maximum(orders.required - network.delivered(shipped), 0)
    loads, limits, (n, m, _) = network.loads(shipped), network.route_limits(), network.shape
    # Full means that not one more unit fits.
    hubs, size, site_loads = network.hubs, network.route_sizes(), network.by_site(loads)
    is_full = size > (lanes.tariff.limit - loads)[routes.lane]
    site = lanes.supplier[routes.lane]
    is_crowded = size > (network.sites.capacity - site_loads)[site]
    wanting, count = unmet > 0, -1
    while count < (count := int(wanting.sum())):
        is_wanted = wanting[routes.order] & (limits > 0)
        full = marked(routes.lane[is_wanted & is_full], len(lanes))
        crowded = marked(site[is_wanted & is_crowded], m)
        could_bring = is_wanted & ~is_full & ~is_crowded
        sources = marked(routes.stock[could_bring & (shipped < limits)], len(stocks))
        is_rival = (shipped > 0) & (sources[routes.stock] | full[routes.lane] | crowded[site])
        wanting = wanting | marked(routes.order[is_rival], len(orders))
        wanting[hubs.order] |= sources[hubs.stock]
    is_used_up = network.drawn(shipped) >= stocks.quantity
    is_used_up[hubs.stock] &= hubs.is_stock_listed
    used_up = np.flatnonzero(marked(routes.stock[is_wanted], len(stocks)) & is_used_up)
    supplies = (
        f"{shown(network.suppliers[stocks.supplier[at]])} "
        f"({figure(stocks.quantity[at])}{of_commodity(network, stocks.commodity[at])})"
        for at in used_up
    )
    is_near = marked(stocks.supplier[sources], m)[lanes.supplier]
    is_near |= marked(orders.consumer[wanting], n)[lanes.consumer]
    forced = is_near & (loads <= lanes.min_load) & (loads > 0)
    capped = network.loads(shipped * (could_bring & (shipped >= limits)))
    parts = {
        "the full lanes": lanes_with(
            network, np.where(full & ~lanes.is_local, lanes.tariff.limit, np.nan)
        ),
        "the full sites": sites_with(network, np.where(crowded, network.sites.capacity, np.nan)),
        "the commodity limits on": lanes_with(network, np.where(capped > 0, capped, np.nan)),
        "the minimum loads on": lanes_with(network, np.where(forced, lanes.min_load, np.nan)),
        "the used-up supplies at": listing(supplies, len(used_up)),
    }
    binding = "; ".join(f"{what} {which}" for what, which in parts.items() if which)
    short = network.consumers[marked(orders.consumer[unmet > 0], n)]
    if not binding:
        return f"No supply can reach {names_of(short)} with the last {figure(unmet.sum())}."
    return (
        f"{'Beyond that, these' if has_others else 'These'} limits bind together: {binding}. At "
        f"best they leave {names_of(short)} short by {figure(unmet.sum())}."
    )
