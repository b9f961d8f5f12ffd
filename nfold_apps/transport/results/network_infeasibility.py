"""Why no plan exists, where sites, minimum lots or single sourcing are to blame."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.tables.wording import figure, listing, shown
from nfold_apps.transport.model.flow_bounds import covers, tight_reach
from nfold_apps.transport.model.keys import marked, sums
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.results.phrases import (
    examples,
    load_figure,
    needs,
    of_commodity,
    sites_with,
)

Easing = Callable[[Network], Network]


def evident(network: Network) -> list[str]:
    """The causes that sums alone reveal."""
    if not network.is_extended:
        return []
    reach, lane_reach, site_reach = tight_reach(network)
    return [
        *_too_large_for_one(network, reach, lane_reach),
        *_too_small_for_a_lot(network, lane_reach),
        *_too_little_capacity(network, reach, site_reach),
        *_unreachable_minimums(network, site_reach),
    ]


def _largest(owners: Array, values: Array, count: int) -> Array:
    largest = np.zeros(count)
    np.maximum.at(largest, owners, values)
    return largest


def _too_large_for_one(network: Network, reach: Array, lane_reach: Array) -> list[str]:
    """The reaches, here and below, are those of `tight_reach`."""
    if not network.single_source:
        return []
    orders, routes, lanes, n = network.orders, network.routes, network.lanes, network.shape[0]
    held = network.stocks.quantity.copy()
    held[network.hubs.stock] = np.inf
    most_held, most = (
        _largest(routes.order, own, len(orders)) for own in (held[routes.stock], reach)
    )
    is_sourced = ~network.is_hub() & marked(orders.consumer[routes.order], n)
    is_large = (
        (orders.required > most) & is_sourced[orders.consumer] & marked(routes.order, len(orders))
    )

    def one_order(at: int) -> str:
        need = needs(network, orders.consumer[at], orders.required[at]) + of_commodity(
            network, orders.commodity[at]
        )
        if most_held[at] < orders.required[at]:
            return f"{need} from one supplier, and the largest has {figure(most_held[at])}."
        return f"{need} from one supplier, and none can bring more than {figure(most[at])}."

    sentences = examples(is_large, one_order, "demands")
    if network.single_source == "commodity":
        return sentences
    needed, required = network.required_loads(), orders.required[routes.order]
    met = sums(routes.lane, (required > 0) & (reach >= required), len(lanes))
    can_serve = (met == sums(orders.consumer, orders.required > 0, n)[lanes.consumer]) & (
        lane_reach >= needed[lanes.consumer]
    )
    is_left = (
        is_sourced & ~marked(lanes.consumer[can_serve], n) & ~marked(orders.consumer[is_large], n)
    )
    return sentences + examples(
        is_left & (needed > 0),
        lambda j: (
            f"Consumer {shown(network.consumers[j])} needs all of its commodities, a load of "
            f"{load_figure(network, needed[j])}, from one supplier, and none can bring them all."
        ),
        "consumers",
    )


def _too_small_for_a_lot(network: Network, lane_reach: Array) -> list[str]:
    if not network.terms:
        return []
    lanes, lots, n, needed = (
        network.lanes,
        network.terms.min_lot,
        network.shape[0],
        network.required_loads(),
    )
    at = np.flatnonzero(lane_reach > 0)
    smallest = np.full(n, np.inf)
    np.minimum.at(smallest, lanes.consumer[at], lots[at])
    return examples(
        (needed > 0)
        & np.isfinite(smallest)
        & ~marked(lanes.consumer[at[lots[at] <= lane_reach[at]]], n),
        lambda j: (
            f"Consumer {shown(network.consumers[j])} needs {load_figure(network, needed[j])}, but "
            f"none of its lanes can reach its minimum lot: the smallest is "
            f"{load_figure(network, smallest[j])}."
        ),
        "consumers",
    )


def _too_little_capacity(network: Network, reach: Array, site_reach: Array) -> list[str]:
    sites, (capacities, needed) = network.sites, covers(network, reach, site_reach)
    need = f"The consumers need {load_figure(network, needed)} in all"
    stated = sites.capacity[capacities > 0].sum()
    if 0 < stated < needed:
        short = load_figure(network, needed - stated)
        return [
            f"{need}, but their sites' capacities add up to "
            f"{load_figure(network, stated)}: short by {short}."
        ]
    largest = np.sort(capacities[sites.may_close])[::-1][
        : int(min(sites.max_open, len(capacities)))
    ]
    most = largest.sum() + capacities[~sites.may_close].sum()
    if most < needed <= capacities.sum():
        return [
            f"{need}, but with max_open={figure(sites.max_open)} even the largest sites can send "
            f"only {load_figure(network, most)}: short by {load_figure(network, needed - most)}."
        ]
    return []


def _unreachable_minimums(network: Network, site_reach: Array) -> list[str]:
    sites = network.sites
    return examples(
        ~sites.may_close & (sites.min_load > site_reach),
        lambda i: (
            f"Site {shown(network.suppliers[i])} has a minimum load of "
            f"{load_figure(network, sites.min_load[i])}, but can send only "
            f"{load_figure(network, site_reach[i])}. With a fixed_cost, it could close."
        ),
        "sites",
    )


def rules_to_blame(network: Network, has_plan: Callable[[Network], bool | None]) -> list[str]:
    """Which rules, if lifted, would let a plan exist. `has_plan` is None if time ran out."""
    easings = dict(_easings(network))
    answers = {name: has_plan(eased(network)) for name, eased in easings.items()}
    unsettled = [name for name, answer in answers.items() if answer is None]
    doubts = [f"Time ran out before {name} could be blamed or cleared." for name in unsettled]
    if culprits := [name for name, answer in answers.items() if answer]:
        return [f"There would be a plan without {name}." for name in culprits] + doubts
    for eased in easings.values():
        network = eased(network)
    if len(easings) > 1 and has_plan(network):
        ending = "." if unsettled else ", but not if one was."
        return [f"There would be a plan if {listing(easings)} were all lifted{ending}", *doubts]
    return []


def _easings(network: Network) -> Iterator[tuple[str, Easing]]:
    sites, terms, lanes = network.sites, network.terms, network.lanes
    if network.single_source:
        yield "single sourcing", lambda own: replace(own, single_source=None)
    if sites.max_open < sites.may_close.sum():
        name = f"max_open={figure(sites.max_open)}"
        yield name, lambda own: replace(own, sites=replace(own.sites, max_open=np.inf))
    if sites.min_load.any():
        name = "the minimum loads of " + sites_with(
            network, np.where(sites.min_load > 0, sites.min_load, np.nan)
        )
        yield name, lambda own: replace(own, sites=replace(own.sites, min_load=0 * sites.min_load))
    if terms and (terms.min_lot > 1).any():
        eased = replace(terms, min_lot=0 * terms.min_lot)
        yield "the lanes' minimum lots", lambda own: replace(own, terms=eased)
    if lanes.min_load.any():
        free = replace(lanes, min_load=0 * lanes.min_load)
        yield "the lanes' minimum loads", lambda own: replace(own, lanes=free)
