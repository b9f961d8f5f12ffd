"""Pictures of a plan, readable at 7 consumers and at 100,000."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from nfold_apps.core.arrays import Array
from nfold_apps.display.drawing import (
    BLUE,
    GREY,
    RED,
    group_thousands,
    label_axes,
    legend,
    literal,
    new_axes,
)
from nfold_apps.errors import InputError
from nfold_apps.tables.wording import figure
from nfold_apps.transport.model.keys import sums
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.results.flow_plots import MAX_LABELS, draw_flows, largest_suppliers

KINDS = ("flows", "utilisation", "costs", "lane")
# Tiers beyond this many share the last colour.
_MAX_TIERS = 6
_LIGHT_BLUE = "#8fb3de"
_PURPLE = "#7a5aa6"
_GREEN = "#4f9d69"
_SLATE = "#39424e"


class _CostPart(NamedTuple):
    """One layer of the stacked bars, with a cost for each group of suppliers."""

    name: str
    costs: Array
    colour: Any


def draw(
    network: Network,
    shipped: Array,
    kind: str,
    ax: Axes | None,
    lane: tuple[Hashable, Hashable] | None,
) -> Axes:
    """`shipped` has the quantity on each of the network's routes."""
    kind = "utilisation" if kind == "utilization" else kind
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    if lane is not None and kind != "lane":
        raise InputError('lane= goes with kind="lane"')
    chosen = _lane_of(network, shipped, lane) if kind == "lane" else None
    ax = ax or new_axes()[0]
    loads = network.loads(shipped)
    if chosen is not None:
        return _cost_curve(ax, network, shipped, chosen)
    if kind == "costs":
        return _costs(ax, network, shipped)
    if kind == "utilisation":
        return _utilisation(ax, network, loads)
    return draw_flows(ax, network, loads)


def _utilisation(ax: Axes, network: Network, loads: Array) -> Axes:
    """A bar for each lane with a capacity, or a histogram if there are many."""
    lanes, limit = network.lanes, network.lanes.tariff.limit
    limited = np.flatnonzero(np.isfinite(limit) & (limit > 0))
    if not len(limited):
        ax.hist(network.stated(loads[loads > 0]), bins=20, color=BLUE)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        group_thousands(ax.xaxis)
        return label_axes(ax, "Loads of the lanes in use (none has a capacity)", "load", "lanes")
    shares = loads[limited] / limit[limited]
    title = f"{(shares >= 1).sum():,} of {len(shares):,} lanes with a capacity are full"
    if len(shares) <= MAX_LABELS:
        order = np.argsort(shares, kind="stable")
        ax.barh(
            range(len(order)), shares[order], color=[RED if s >= 1 else BLUE for s in shares[order]]
        )
        names = [
            f"{literal(network.suppliers[i])} → {literal(network.consumers[j])}"
            for j, i in zip(
                lanes.consumer[limited[order]], lanes.supplier[limited[order]], strict=True
            )
        ]
        ax.set_yticks(range(len(order)), names, fontsize=8)
        ax.set_xlim(0, 1)
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        return label_axes(ax, title, "load / capacity")
    # Class 0 is empty, classes 1 to 10 are the tenths, and class 11 is full.
    classes = np.where(shares >= 1, 11, np.ceil(shares * 10)).astype(int)
    names = ["empty", *(f"≤{10 * k}%" for k in range(1, 10)), "<100%", "full"]
    ax.bar(names, np.bincount(classes, minlength=12), color=[GREY, *[BLUE] * 10, RED])
    ax.tick_params(axis="x", labelsize=8)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    group_thousands(ax.yaxis)
    return label_axes(ax, title, "load / capacity", "lanes")


def _cost_parts(network: Network, shipped: Array, groups: Array, count: int) -> list[_CostPart]:
    """The costs by kind. `groups` puts each supplier into one of `count` groups."""
    tariff, loads = network.lanes.tariff, network.loads(shipped)
    group_of_lane = groups[network.lanes.supplier]

    def by_group(lane_costs: Array) -> Array:
        return sums(group_of_lane, lane_costs, count)

    by_tier = np.column_stack([by_group(tier) for tier in tariff.by_tier(loads).T])
    # This is (tiers, groups), with the last tiers added up.
    by_tier = np.add.reduceat(by_tier, np.arange(min(by_tier.shape[1], _MAX_TIERS)), axis=1).T
    names = [f"tier {k + 1}" for k in range(len(by_tier))]
    if network.is_extended and len(names) == 1:
        names = ["freight"]
    if tariff.rates.shape[1] > _MAX_TIERS:
        names[-1] += " and up"
    colours = colormaps["YlOrRd"](np.linspace(0.3, 0.9, len(names)))
    parts = [_CostPart(*part) for part in zip(names, by_tier, colours, strict=True)]
    parts.append(_CostPart("by commodity", by_group(network.charged(shipped)), BLUE))
    if terms := network.terms:
        fixed_charges = by_group(terms.fixed_cost * (loads > 0))
        parts.append(_CostPart("lane charges", fixed_charges, _LIGHT_BLUE))
        parts.append(_CostPart("trucks", by_group(terms.truck_cost * terms.trucks(loads)), _PURPLE))
    production, opening = network.site_costs(shipped)
    parts.append(_CostPart("production", sums(groups, production, count), _GREEN))
    parts.append(_CostPart("opening", sums(groups, opening, count), _SLATE))
    return parts


def _costs(ax: Axes, network: Network, shipped: Array) -> Axes:
    """A stacked bar for each supplier, or for the most expensive if there are many."""
    production, opening = network.site_costs(shipped)
    totals = network.by_site(network.lane_costs(shipped)) + production + opening
    groups, suppliers = largest_suppliers(network, totals, MAX_LABELS)
    parts = _cost_parts(network, shipped, groups, len(suppliers))
    title = "Cost by supplier and " + ("kind" if network.is_extended else "tier")
    if len(network.suppliers) > len(suppliers):
        # The last group holds all the others, and would dwarf the rest.
        parts = [part._replace(costs=part.costs[:-1]) for part in parts]
        suppliers = suppliers[:-1]
        title += f": the {len(suppliers)} dearest of {len(network.suppliers):,}"
    parts = [part for part in parts if part.costs.any()] or parts[:1]
    # Negative costs are stacked to the left of 0, and positive ones to the right.
    left_ends, right_ends = np.zeros((2, len(suppliers)))
    bars = []
    for _, costs, colour in parts:
        starts = np.where(costs < 0, left_ends, right_ends)
        bars.append(ax.barh(range(len(costs)), costs, left=starts, color=colour))
        left_ends += np.minimum(costs, 0)
        right_ends += np.maximum(costs, 0)
    ax.set_yticks(range(len(suppliers)), suppliers)
    ax.invert_yaxis()
    ax.xaxis.set_major_locator(MaxNLocator(5))
    group_thousands(ax.xaxis)
    legend(ax, bars, [part.name for part in parts])
    return label_axes(ax, title, "cost")


def _lane_of(network: Network, shipped: Array, lane: tuple[Hashable, Hashable] | None) -> int:
    """The position of the named lane, or by default of the one that costs most."""
    lanes = network.lanes
    if lane is None and len(lanes):
        return int(network.lane_costs(shipped).argmax())
    if isinstance(lane, tuple | list) and len(lane) == 2:
        is_named = lanes.supplier == network.suppliers.get_indexer([lane[0]])[0]
        is_named &= lanes.consumer == network.consumers.get_indexer([lane[1]])[0]
        if is_named.any():
            return int(is_named.argmax())
    raise InputError(f"lane must be the (supplier, consumer) of a row of costs, not {lane!r}")


def _cost_curve(ax: Axes, network: Network, shipped: Array, lane: int) -> Axes:
    """One lane's cost against its load, with the commodities in the plan's proportions."""
    routes = np.flatnonzero(network.routes.lane == lane)
    tariff, units = network.lanes.tariff[lane], shipped[routes]
    j, i = network.lanes.consumer[lane], network.lanes.supplier[lane]
    load = float(network.loads(shipped)[lane])
    breaks = tariff.breaks[np.isfinite(tariff.breaks)]
    max_load = float(tariff.limit) if np.isfinite(tariff.limit) else 1.25 * max(load, *breaks, 1.0)
    corners = np.unique([0, *breaks[breaks < max_load], max_load])
    points = np.union1d(corners, [load, *np.linspace(0, max_load, 400)])
    costs = tariff.cost(points)
    if load:
        charges = network.charges.tariff[network.routes.charge[routes]]
        costs = costs + charges.cost(points[:, None] * units / load).sum(axis=1)
    if network.terms:
        costs = costs + network.terms[np.array([lane])].cost(points)
    cost_in_plan = float(costs[points == load][0])
    points, corners = network.stated(points), network.stated(corners)
    load, max_load = load / network.steps, max_load / network.steps
    curve = ax.plot(
        points, costs, color=BLUE, marker=".", markevery=np.isin(points, corners).tolist()
    )
    mark = ax.plot(load, cost_in_plan, "o", color=RED, clip_on=False)
    names = [
        "cost, at this mix" if len(network.charges) else "cost",
        f"load {figure(load)}\ncosts {cost_in_plan:,.10g}",
    ]
    if np.isfinite(tariff.limit):
        mark.append(ax.axvline(max_load, color=GREY, linestyle="--"))
        names.append(f"capacity {figure(max_load)}")
    legend(ax, curve + mark, names)
    group_thousands(ax.yaxis)
    return label_axes(
        ax,
        f"Lane {literal(network.suppliers[i])} → {literal(network.consumers[j])}",
        "load",
        "cost",
    )
