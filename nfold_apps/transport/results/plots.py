"""Pictures of a plan, readable at 7 consumers and at 100,000."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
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

KINDS = ("flows", "utilisation", "costs", "lane")
_FEW = 24
_MOST_LINES = 400
_MOST_TIERS = 6


def draw(
    network: Network,
    shipped: Array,
    kind: str,
    ax: Axes | None,
    lane: tuple[Hashable, Hashable] | None,
) -> Axes:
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
    is_mapped = network.places is not None and all(np.isfinite(p).any() for p in network.places[:2])
    return _map(ax, network, loads) if is_mapped else _bands(ax, network, loads)


def _colours(count: int) -> Array:
    palette = colormaps["tab10" if count <= 10 else "tab20"]
    return np.asarray(palette(np.arange(count) % palette.N))


def _main_suppliers(network: Network, loads: Array) -> Array:
    """For each consumer, the supplier that brings it most; -1 if none brings anything."""
    used, main = np.flatnonzero(loads)[::-1], np.full(len(network.consumers), -1)
    used = used[np.argsort(loads[used], kind="stable")]
    main[network.lanes.consumer[used]] = network.lanes.supplier[used]
    return main


def _largest_suppliers(network: Network, amounts: Array, most: int) -> tuple[Array, list[str]]:
    """A group for each supplier, and the groups' names. The smaller ones share the last."""
    count = len(network.suppliers)
    if count <= most:
        return np.arange(count), list(map(literal, network.suppliers))
    kept = np.sort(
        np.argsort(-sums(network.lanes.supplier, amounts, count), kind="stable")[: most - 1]
    )
    groups = np.full(count, len(kept))
    groups[kept] = np.arange(len(kept))
    return groups, [*map(literal, network.suppliers[kept]), f"{count - len(kept):,} others"]


def _map(ax: Axes, network: Network, loads: Array) -> Axes:
    assert network.places is not None
    depots, sites, in_degrees = network.places
    colours, used = _colours(len(depots)), np.flatnonzero(loads)
    j, i = network.lanes.consumer[used], network.lanes.supplier[used]
    if len(j) <= _MOST_LINES:
        widths = 0.4 + 4 * loads[used] / loads.max(initial=1)
        lines = list(np.stack([depots[i], sites[j]], axis=1))
        ax.add_collection(LineCollection(lines, colors=colours[i], linewidths=widths, alpha=0.6))
    main = np.vstack([colours, np.full(4, 0.75)])[_main_suppliers(network, loads)]
    size = float(np.clip(8000 / len(sites), 0.6, 28))
    ax.scatter(sites[:, 0], sites[:, 1], s=size, c=main, linewidths=0, rasterized=True, zorder=2)
    ax.scatter(
        depots[:, 0],
        depots[:, 1],
        s=float(np.clip(3000 / len(depots), 12, 110)),
        c=colours,
        marker="s",
        edgecolors="black",
        zorder=4,
    )
    clearance = (np.nanmax(sites, axis=0) - np.nanmin(sites, axis=0)) * (0.05, 0.04)
    labelled = np.empty((0, 2))
    for label, place in zip(network.consumers, sites, strict=True) if len(sites) <= _FEW else ():
        if not (np.abs(labelled - place) <= clearance).all(axis=1).any():
            ax.annotate(literal(label), place, (4, 4), textcoords="offset points", fontsize=8)
            labelled = np.vstack([labelled, place])
    handles = [Line2D([], [], color=colour, marker="s", linestyle="") for colour in colours[:20]]
    legend(ax, handles, list(map(literal, network.suppliers[:20])), "supplier")
    latitude = np.radians(np.clip(np.nanmean(sites[:, 1]), -75, 75))
    ax.set_aspect(1 / np.cos(latitude) if in_degrees else 1, adjustable="datalim")
    unplaced = int(np.isnan(sites).any(axis=1).sum())
    title = "Flows" if len(j) <= _MOST_LINES else "Consumers by their main supplier"
    title += f" ({unplaced:,} consumers have no coordinates)" * bool(unplaced)
    return finish(ax, title, *(("longitude", "latitude") if in_degrees else ("x", "y")))


def _bands(ax: Axes, network: Network, loads: Array) -> Axes:
    """Suppliers on the left, consumers on the right; many are grouped by main supplier."""
    groups, left = _largest_suppliers(network, loads, _FEW)
    rows, right = np.arange(len(network.consumers)), list(map(literal, network.consumers[:_FEW]))
    if len(rows) > _FEW:
        main = _main_suppliers(network, loads)
        rows, counts = groups[main], np.bincount(groups[main[main >= 0]], minlength=len(left))
        right = [
            f"{count:,} consumers, mostly from {name}"
            for count, name in zip(counts, left, strict=True)
        ]
    cells = rows[network.lanes.consumer] * len(left) + groups[network.lanes.supplier]
    loads = sums(cells, loads, len(right) * len(left)).reshape(len(right), len(left))
    shares = loads / max(loads.sum(), 1)
    tops = []
    for sizes, names, units, x in (
        (shares.sum(0), left, loads.sum(0), 0.0),
        (shares.sum(1), right, loads.sum(1), 1.0),
    ):
        spacing = 0.5 / len(sizes)
        starts = np.cumsum(sizes + spacing) - sizes - spacing / 2
        tops.append(starts)
        ax.bar(x, sizes, 0.02, starts, color="#39424e")
        for k in np.argsort(-sizes, kind="stable")[:_FEW]:
            place, side = (x + 0.05 * x - 0.025, starts[k] + sizes[k] / 2), "left" if x else "right"
            ax.text(*place, f"{names[k]}: {units[k]:,}", ha=side, va="center", fontsize=8)
    along = np.linspace(0, 1, 40)
    ease, colours = along * along * (3 - 2 * along), _colours(len(left))
    for j, i in np.argwhere(loads):
        edge = tops[0][i] + (tops[1][j] - tops[0][i]) * ease
        ax.fill_between(along, edge, edge + shares[j, i], color=colours[i], alpha=0.6, linewidth=0)
        tops[0][i] += shares[j, i]
        tops[1][j] += shares[j, i]
    ax.set(xlim=(-0.35, 1.5 if len(network.consumers) <= _FEW else 2.2), ylim=(1.5, 0))
    ax.set_axis_off()
    return finish(ax, "Units from suppliers to consumers")


def _utilisation(ax: Axes, network: Network, loads: Array) -> Axes:
    lanes, limit = network.lanes, network.lanes.tariff.limit
    limited = np.flatnonzero(np.isfinite(limit) & (limit > 0))
    if not len(limited):
        ax.hist(loads, bins=20, color=BLUE)
        return finish(ax, "Lane loads (no lane has a capacity)", "load", "lanes")
    shares = loads[limited] / limit[limited]
    title = f"{(shares >= 1).sum():,} of {len(shares):,} lanes with a capacity are full"
    if len(shares) <= _FEW:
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
    groups, suppliers = _largest_suppliers(network, network.lane_costs(shipped), _FEW)
    group, tariff = groups[network.lanes.supplier], network.lanes.tariff
    by_lane = tariff.by_tier(network.loads(shipped))
    by_tier = np.column_stack([sums(group, tier, len(suppliers)) for tier in by_lane.T])
    by_tier = np.add.reduceat(by_tier, np.arange(min(by_tier.shape[1], _MOST_TIERS)), axis=1).T
    names = [f"tier {k + 1}" for k in range(len(by_tier))]
    names[-1] += " and up" * (tariff.rates.shape[1] > _MOST_TIERS)
    parts = list(
        zip(names, by_tier, colormaps["YlOrRd"](np.linspace(0.3, 0.9, len(names))), strict=True)
    )
    parts.append(("by commodity", sums(group, network.charged(shipped), len(suppliers)), BLUE))
    title = "Cost by supplier and tier"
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
    tariff, flows = network.lanes.tariff[lane], shipped[routes]
    j, i = network.lanes.consumer[lane], network.lanes.supplier[lane]
    load, breaks = float(flows.sum()), tariff.breaks[np.isfinite(tariff.breaks)]
    end = float(tariff.limit) if np.isfinite(tariff.limit) else 1.25 * max(load, *breaks, 1.0)
    corners = np.unique([0, *breaks[breaks < end], end])
    points = np.union1d(corners, [load, *np.linspace(0, end, 100)])
    costs = tariff.cost(points)
    if load:
        charges = network.charges.tariff[network.routes.charge[routes]]
        costs = costs + charges.cost(points[:, None] * flows / load).sum(axis=1)
    here = float(costs[points == load][0])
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
