"""Why no plan exists, in the user's labels and numbers. Every sentence is a checked fact."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.tables.wording import figure, listing, names_of, shown
from nfold_apps.transport.model.network import Network

_EXAMPLES = 3


def evident(network: Network) -> list[str]:
    """The causes that sums alone reveal."""
    return [*impossible_minimum_loads(network), *_short_commodities(network), *_cut_off(network)]


def evident_shortfall(network: Network) -> float:
    """A shortfall that every plan has."""
    required, (by_commodity, in_all) = network.required(), _reachable(network)
    by_supply = np.maximum(required.sum(axis=0) - network.supply.sum(axis=0), 0)
    by_lanes = np.maximum(required - by_commodity, 0)
    by_consumer = np.maximum(by_lanes.sum(axis=1), required.sum(axis=1) - in_all)
    return float(max(np.maximum(by_supply, by_lanes.sum(axis=0)).sum(), by_consumer.sum()))


def _of(network: Network, commodity: int) -> str:
    return f" of {shown(network.commodities[commodity])}" if network.has_commodities else ""


def _examples(places: Array, sentence: Callable[..., str], others: str) -> list[str]:
    found = np.argwhere(places) if places.any() else np.zeros((0, 1), int)
    more = [f"The same holds for {len(found) - _EXAMPLES:,} more {others}."]
    return [sentence(*at) for at in found[:_EXAMPLES]] + more * (len(found) > _EXAMPLES)


def _short_commodities(network: Network) -> list[str]:
    needed, held = network.required().sum(axis=0), network.supply.sum(axis=0)
    return _examples(
        needed > held,
        lambda k: (
            f"Supply{_of(network, k)} is short by {figure(needed[k] - held[k])}: demand is "
            f"{figure(needed[k])} and supply is {figure(held[k])}."
        ),
        "commodities",
    )


def _reachable(network: Network) -> tuple[Array, Array]:
    """What each consumer's lanes can carry: of each commodity, and in all."""
    in_all = np.einsum("ij->i", network.lanes.limit)
    if network.charges is None:
        return np.broadcast_to(in_all[:, None], network.demand.shape), in_all
    return np.einsum("ijk->ik", network.limits()), in_all


def _cut_off(network: Network) -> list[str]:
    required, (by_commodity, in_all) = network.required(), _reachable(network)
    needed = required.sum(axis=1)
    too_little, starved = needed > in_all, required > by_commodity
    if not (too_little.any() or starved.any()):
        return []
    no_lane = (needed > 0) & ~network.lanes.listed.any(axis=1)

    def needs(j: int, amount: float) -> str:
        return f"Consumer {shown(network.consumers[j])} needs {figure(amount)}"

    def one_commodity(j: int, k: int) -> str:
        most = by_commodity[j, k]
        lanes = (
            f"its lanes carry at most {figure(most)} of it" if most else "no lane carries it there"
        )
        return f"{needs(j, required[j, k])}{_of(network, k)}, but {lanes}."

    def all_commodities(j: int) -> str:
        short = f"short by {figure(needed[j] - in_all[j])}"
        return f"{needs(j, needed[j])}, but its lanes carry at most {figure(in_all[j])}: {short}."

    return [
        *_examples(no_lane, lambda j: f"{needs(j, needed[j])}, but has no lane.", "consumers"),
        *_examples(too_little & ~no_lane, all_commodities, "consumers"),
        *_examples(starved & ~too_little[:, None], one_commodity, "demands"),
    ]


def impossible_minimum_loads(network: Network) -> list[str]:
    least = network.min_load
    if not least.any():
        return []
    usable = np.minimum(network.limits(), np.minimum(network.demand[:, None], network.supply))
    most = np.minimum(network.lanes.limit, usable.sum(axis=2))
    wanted, held = network.demand.sum(axis=1), network.supply.sum(axis=1)
    into, out_of = least.sum(axis=1), least.sum(axis=0)
    over_limit = least > network.lanes.limit

    def lanes(places: Array, amounts: Array, why: str) -> list[str]:
        return _examples(
            places,
            lambda *at: (
                f"Lane {network.lane_name(*at)} has a minimum load of {figure(least.item(at))}, "
                f"but {why} {figure(amounts.item(at))}."
            ),
            "lanes",
        )

    return [
        *lanes(over_limit, network.lanes.limit, "its capacity is"),
        *_examples(
            into > wanted,
            lambda j: (
                f"The minimum loads into consumer {shown(network.consumers[j])} (from "
                f"{names_of(network.suppliers[least[j] > 0])}) add up to {figure(into[j])}, but "
                f"its demand is {figure(wanted[j])}."
            ),
            "consumers",
        ),
        *_examples(
            out_of > held,
            lambda i: (
                f"The minimum loads out of supplier {shown(network.suppliers[i])} (to "
                f"{names_of(network.consumers[least[:, i] > 0])}) add up to {figure(out_of[i])}, "
                f"but its supply is {figure(held[i])}."
            ),
            "suppliers",
        ),
        *lanes(
            (least > most) & ~over_limit & (into <= wanted)[:, None] & (out_of <= held),
            most,
            "of what it carries, the supplier has and the consumer wants only",
        ),
    ]


def competing_minimum_loads(network: Network, shipped: Array) -> str:
    """From a plan that comes as near to all minimum loads as any can."""
    missing = np.maximum(network.min_load - shipped.sum(axis=2), 0)
    near = missing.any(axis=1)[:, None] | missing.any(axis=0)
    rivals = _lanes(network, near & (network.min_load > 0), network.min_load)
    return (
        f"The minimum loads of {rivals} cannot all be met with the commodities that are held and "
        f"wanted: together they are missed by {figure(missing.sum())}."
    )


def from_best_plan(network: Network, shipped: Array, *, has_others: bool) -> list[str]:
    """The deeper causes, read off a plan of least shortfall."""
    required, limits, cuts = network.required(), network.limits(), []
    known = np.maximum(required.sum(axis=0) - network.supply.sum(axis=0), 0)
    for k in range(len(network.commodities)):
        arrays = (required[:, k], network.supply[:, k], limits[:, :, k], shipped[:, :, k])
        cuts += _minimum_cut(network, *arrays, _of(network, k), known[k])
    if not cuts and len(network.commodities) > 1:
        totals = (required.sum(axis=1), network.supply.sum(axis=1), network.lanes.limit)
        cuts = _minimum_cut(network, *totals, shipped.sum(axis=2), " in all", known.sum())
    return cuts or [_binding_together(network, shipped, has_others)]


def _minimum_cut(
    network: Network, needed: Array, held: Array, limit: Array, flow: Array, of: str, known: float
) -> list[str]:
    """The consumers who are short, with all whose deliveries they could take over."""
    group = needed > flow.sum(axis=1)
    has_room, sources = flow < limit, np.zeros(len(held), bool)
    while (reached := has_room[group].any(axis=0) & ~sources).any():
        sources |= reached
        group |= (flow[:, sources] > 0).any(axis=1) & (needed > 0)
    wanted, stock, inflow = (
        needed[group].sum(),
        held[sources].sum(),
        limit[group][:, ~sources].sum(),
    )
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
    unmet = np.maximum(network.required() - shipped.sum(axis=1), 0)
    loads, limits = shipped.sum(axis=2), network.limits()
    is_full = (loads >= network.lanes.limit) & network.lanes.listed
    at_minimum = (loads <= network.min_load) & (loads > 0)
    wanting, count = unmet > 0, -1
    while count < (count := int(wanting.sum())):
        could_bring = wanting[:, None] & (shipped < limits)
        full = is_full & (wanting[:, None] & (limits > 0)).any(axis=2)
        stocks = (could_bring & ~is_full[..., None]).any(axis=0)
        wanting = wanting | ((shipped > 0) & (stocks | full[..., None])).any(axis=1)
    used_up = np.argwhere(
        (wanting[:, None] & (limits > 0)).any(axis=0) & (shipped.sum(0) >= network.supply)
    )
    supplies = (
        f"{shown(network.suppliers[i])} ({figure(network.supply[i, k])}{_of(network, k)})"
        for i, k in used_up
    )
    forced = at_minimum & (stocks.any(axis=1) | wanting.any(axis=1)[:, None])
    capped = wanting[:, None] & (shipped >= limits) & (limits > 0) & ~is_full[..., None]
    parts = {
        "the full lanes": _lanes(network, full, network.lanes.limit),
        "the commodity limits on": _lanes(
            network, capped.any(axis=2), (shipped * capped).sum(axis=2)
        ),
        "the minimum loads on": _lanes(network, forced, network.min_load),
        "the used-up supplies at": listing(supplies, len(used_up)),
    }
    binding = "; ".join(f"{what} {which}" for what, which in parts.items() if which)
    return (
        f"{'Beyond that, these' if has_others else 'These'} limits bind together: {binding}. At "
        f"best they leave {names_of(network.consumers[unmet.any(axis=1)])} "
        f"short by {figure(unmet.sum())}."
    )


def _lanes(network: Network, places: Array, amounts: Array) -> str:
    found = np.argwhere(places)
    named = (f"{network.lane_name(j, i)} ({figure(amounts[j, i])})" for j, i in found)
    return listing(named, len(found))
