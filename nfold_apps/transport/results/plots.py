"""Pictures of a plan, readable at 7 consumers and at 100,000."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from nfold_apps.core.arrays import Array
from nfold_apps.display.drawing import (
    BLUE,
    GREY,
    RED,
    finish,
    group_thousands,
    legend,
    literal,
    new_axes,
)
from nfold_apps.errors import InputError
from nfold_apps.tables.wording import figure
from nfold_apps.transport.model.keys import sums
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.results.flow_plots import FEW, flows, largest_suppliers

KINDS = ("flows", "utilisation", "costs", "lane")
_MOST_TIERS = 6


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
    ax, loads = ax or new_axes()[0], network.loads(shipped)
    if chosen is not None:
        return _cost_curve(ax, network, shipped, chosen)
    if kind == "costs":
        return _costs(ax, network, shipped)
    if kind == "utilisation":
        return _utilisation(ax, network, loads)
    return flows(ax, network, loads)


def _utilisation(ax: Axes, network: Network, loads: Array) -> Axes:
    lanes, limit = network.lanes, network.lanes.tariff.limit
    limited = np.flatnonzero(np.isfinite(limit) & (limit > 0))
    if not len(limited):
        ax.hist(network.stated(loads[loads > 0]), bins=20, color=BLUE)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        group_thousands(ax.xaxis)
        return finish(ax, "Loads of the lanes in use (none has a capacity)", "load", "lanes")
    shares = loads[limited] / limit[limited]
    title = f"{(shares >= 1).sum():,} of {len(shares):,} lanes with a capacity are full"
    if len(shares) <= FEW:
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
        return finish(ax, title, "load / capacity")
    classes = np.where(shares >= 1, 11, np.ceil(shares * 10)).astype(int)
    names = ["empty", *(f"≤{10 * k}%" for k in range(1, 10)), "<100%", "full"]
    ax.bar(names, np.bincount(classes, minlength=12), color=[GREY, *[BLUE] * 10, RED])
    ax.tick_params(axis="x", labelsize=8)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    group_thousands(ax.yaxis)
    return finish(ax, title, "load / capacity", "lanes")


def _costs(ax: Axes, network: Network, shipped: Array) -> Axes:
    production, opening = network.site_costs(shipped)
    by_supplier = network.by_site(network.lane_costs(shipped))
    groups, suppliers = largest_suppliers(network, by_supplier + production + opening, FEW)
    group, tariff = groups[network.lanes.supplier], network.lanes.tariff
    by_lane = tariff.by_tier(network.loads(shipped))
    by_tier = np.column_stack([sums(group, tier, len(suppliers)) for tier in by_lane.T])
    by_tier = np.add.reduceat(by_tier, np.arange(min(by_tier.shape[1], _MOST_TIERS)), axis=1).T
    names = [f"tier {k + 1}" for k in range(len(by_tier))]
    names = ["freight"] if network.is_extended and len(names) == 1 else names
    names[-1] += " and up" * (tariff.rates.shape[1] > _MOST_TIERS)
    parts = list(
        zip(names, by_tier, colormaps["YlOrRd"](np.linspace(0.3, 0.9, len(names))), strict=True)
    )
    parts.append(("by commodity", sums(group, network.charged(shipped), len(suppliers)), BLUE))
    if terms := network.terms:
        loads = network.loads(shipped)
        parts.append(
            ("lane charges", sums(group, terms.fixed_cost * (loads > 0), len(suppliers)), "#8fb3de")
        )
        parts.append(
            (
                "trucks",
                sums(group, terms.truck_cost * terms.trucks(loads), len(suppliers)),
                "#7a5aa6",
            )
        )
    parts.append(("production", sums(groups, production, len(suppliers)), "#4f9d69"))
    parts.append(("opening", sums(groups, opening, len(suppliers)), "#39424e"))
    title = "Cost by supplier and " + ("kind" if network.is_extended else "tier")
    if len(network.suppliers) > len(suppliers):  # The others together would dwarf them.
        parts, suppliers = [(name, own[:-1], colour) for name, own, colour in parts], suppliers[:-1]
        title += f": the {len(suppliers)} dearest of {len(network.suppliers):,}"
    parts = [part for part in parts if part[1].any()] or parts[:1]
    ends, bars = np.zeros((2, len(suppliers))), []
    for _, costs, colour in parts:
        bars.append(
            ax.barh(range(len(costs)), costs, left=np.where(costs < 0, *ends), color=colour)
        )
        ends += [np.minimum(costs, 0), np.maximum(costs, 0)]
    ax.set_yticks(range(len(suppliers)), suppliers)
    ax.invert_yaxis()
    ax.xaxis.set_major_locator(MaxNLocator(5))
    group_thousands(ax.xaxis)
    legend(ax, bars, [name for name, _, _ in parts])
    return finish(ax, title, "cost")


def _lane_of(network: Network, shipped: Array, lane: tuple[Hashable, Hashable] | None) -> int:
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
    routes = np.flatnonzero(network.routes.lane == lane)
    tariff, units = network.lanes.tariff[lane], shipped[routes]
    j, i = network.lanes.consumer[lane], network.lanes.supplier[lane]
    load, breaks = float(network.loads(shipped)[lane]), tariff.breaks[np.isfinite(tariff.breaks)]
    end = float(tariff.limit) if np.isfinite(tariff.limit) else 1.25 * max(load, *breaks, 1.0)
    corners = np.unique([0, *breaks[breaks < end], end])
    points = np.union1d(corners, [load, *np.linspace(0, end, 400)])
    costs = tariff.cost(points)
    if load:
        charges = network.charges.tariff[network.routes.charge[routes]]
        costs = costs + charges.cost(points[:, None] * units / load).sum(axis=1)
    costs = costs + network.terms[np.array([lane])].cost(points) if network.terms else costs
    here = float(costs[points == load][0])
    points, corners = network.stated(points), network.stated(corners)
    load, end = load / network.steps, end / network.steps
    curve = ax.plot(
        points, costs, color=BLUE, marker=".", markevery=np.isin(points, corners).tolist()
    )
    mark = ax.plot(load, here, "o", color=RED, clip_on=False)
    names = [
        "cost, at this mix" if len(network.charges) else "cost",
        f"load {figure(load)}\ncosts {here:,.10g}",
    ]
    if np.isfinite(tariff.limit):
        mark.append(ax.axvline(end, color=GREY, linestyle="--"))
        names.append(f"capacity {figure(end)}")
    legend(ax, curve + mark, names)
    group_thousands(ax.yaxis)
    return finish(
        ax,
        f"Lane {literal(network.suppliers[i])} → {literal(network.consumers[j])}",
        "load",
        "cost",
    )
