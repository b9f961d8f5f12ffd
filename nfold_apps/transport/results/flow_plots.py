"""Pictures of where the goods go: a flow map, or a Sankey diagram from suppliers to consumers."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from nfold_apps.core.arrays import Array
from nfold_apps.display.drawing import GREY, label_axes, legend, literal
from nfold_apps.tables.wording import figure
from nfold_apps.transport.model.keys import marked, sums
from nfold_apps.transport.model.network import Network

# At most this many suppliers, consumers or lanes each get a label.
MAX_LABELS = 24
# With more lanes in use than this, a map draws only those into hubs.
_MAX_LINES = 400
# A map's legend names at most this many sites.
_MAX_NAMED = 14


def draw_flows(ax: Axes, network: Network, loads: Array) -> Axes:
    """A map if some suppliers and some consumers have coordinates. `loads` is by lane."""
    if network.places is not None:
        site_xy, consumer_xy, _ = network.places
        if np.isfinite(site_xy).any() and np.isfinite(consumer_xy).any():
            return _map(ax, network, loads)
    return _sankey(ax, network, loads)


def _colours(count: int) -> Array:
    palette = colormaps["tab10" if count <= 10 else "tab20"]
    return np.asarray(palette(np.arange(count) % palette.N))


def _main_suppliers(network: Network, loads: Array) -> Array:
    """For each consumer, the supplier that brings it most; -1 if none brings anything."""
    main = np.full(len(network.consumers), -1)
    # The last write to a consumer wins: the largest load, and among equals the first lane.
    used = np.flatnonzero(loads)[::-1]
    used = used[np.argsort(loads[used], kind="stable")]
    main[network.lanes.consumer[used]] = network.lanes.supplier[used]
    return main


def largest_suppliers(network: Network, amounts: Array, limit: int) -> tuple[Array, list[str]]:
    """Each supplier's group, and the groups' names. Small amounts share the last of `limit`."""
    count = len(network.suppliers)
    if count <= limit:
        return np.arange(count), list(map(literal, network.suppliers))
    kept = np.sort(np.argsort(-amounts, kind="stable")[: limit - 1])
    groups = np.full(count, len(kept))
    groups[kept] = np.arange(len(kept))
    return groups, [*map(literal, network.suppliers[kept]), f"{count - len(kept):,} others"]


def _map(ax: Axes, network: Network, loads: Array) -> Axes:
    assert network.places is not None
    site_xy, consumer_xy, in_degrees = network.places
    lanes, is_final = network.lanes, ~network.is_hub()
    is_open = network.sites.are_open(network.by_site(loads))
    colours = _colours(int(is_open.sum()) or 1)[np.cumsum(is_open) - 1]
    used = np.flatnonzero(loads)
    has_all_lines = len(used) <= _MAX_LINES
    if not has_all_lines:
        used = used[~is_final[lanes.consumer[used]]][:_MAX_LINES]
    i, j = lanes.supplier[used], lanes.consumer[used]
    widths = 0.4 + 4 * loads[used] / loads.max(initial=1)
    lines = list(np.stack([site_xy[i], consumer_xy[j]], axis=1))
    ax.add_collection(
        LineCollection(lines, colors=colours[i], linewidths=widths, alpha=0.6, zorder=3)
    )
    # A consumer takes its main supplier's colour. The added row, a grey, is for those with none.
    main = np.vstack([colours, np.full(4, 0.75)])[_main_suppliers(network, loads)][is_final]
    size = float(np.clip(8000 / len(consumer_xy), 0.6, 28))
    ax.scatter(
        consumer_xy[is_final, 0],
        consumer_xy[is_final, 1],
        s=size,
        c=main,
        linewidths=0,
        rasterized=True,
        zorder=2,
    )
    _mark_sites(ax, network, is_open, colours)
    if is_final.sum() <= MAX_LABELS:
        _label_apart(ax, network.consumers[is_final].tolist(), consumer_xy[is_final])
    latitude = np.radians(np.clip(np.nanmean(consumer_xy[:, 1]), -75, 75))
    ax.set_aspect(1 / np.cos(latitude) if in_degrees else 1, adjustable="datalim")
    title = "Flows" if has_all_lines else "Consumers by their main supplier"
    for what, places in (("consumers", consumer_xy[is_final]), ("sites", site_xy)):
        if unplaced := int(np.isnan(places).any(axis=1).sum()):
            title += f" ({unplaced:,} {what} have no coordinates)"
    return label_axes(ax, title, *(("longitude", "latitude") if in_degrees else ("x", "y")))


def _mark_sites(ax: Axes, network: Network, is_open: Array, colours: Array) -> None:
    """Suppliers are squares and hubs are diamonds. Closed ones are hollow."""
    assert network.places is not None
    site_xy, _, _ = network.places
    is_hub = marked(network.stocks.supplier[network.hubs.stock], len(is_open))
    size = float(np.clip(3000 / len(site_xy), 12, 110))
    faces = np.where(is_open[:, None], colours, 1.0)
    for is_drawn, marker in ((~is_hub, "s"), (is_hub, "D")):
        x, y = site_xy[is_drawn].T
        edges = np.where(is_open[is_drawn], "black", "grey").tolist()
        ax.scatter(x, y, s=size, c=faces[is_drawn], marker=marker, edgecolors=edges, zorder=4)
    named = np.flatnonzero(is_open)[:_MAX_NAMED]
    handles = [
        Line2D([], [], color=colours[i], marker="D" if is_hub[i] else "s", linestyle="")
        for i in named
    ]
    names = [_label(network.suppliers[i], is_hub[i]) for i in named]
    if (more := is_open.sum() - len(named)) > 0:
        handles.append(Line2D([], [], linestyle=""))
        names.append(f"and {more:,} more")
    if not is_open.all():
        handles.append(
            Line2D([], [], color=GREY, marker="s", markerfacecolor="white", linestyle="")
        )
        names.append(f"closed ({(~is_open).sum():,})")
    legend(ax, handles, names, "site" if network.is_extended else "supplier")


def _label(name: object, is_hub: bool) -> str:
    return f"{literal(name)} (hub)" if is_hub else literal(name)


def _label_apart(ax: Axes, labels: list[object], places: Array) -> None:
    """Leave out a label that would lie on another."""
    if np.isnan(places).all():
        return
    clearance = (np.nanmax(places, axis=0) - np.nanmin(places, axis=0)) * (0.05, 0.04)
    labelled = np.empty((0, 2))
    for label, place in zip(labels, places, strict=True):
        if not (np.abs(labelled - place) <= clearance).all(axis=1).any():
            ax.annotate(
                literal(label), place, (4, 4), textcoords="offset points", fontsize=8, zorder=5
            )
            labelled = np.vstack([labelled, place])


def _sankey(ax: Axes, network: Network, loads: Array) -> Axes:
    """Suppliers on the left, consumers on the right; many are grouped by main supplier."""
    supplier_group, left_names = largest_suppliers(network, network.by_site(loads), MAX_LABELS)
    if len(network.consumers) <= MAX_LABELS:
        consumer_group = np.arange(len(network.consumers))
        right_names = list(map(_label, network.consumers, network.is_hub()))
    else:
        main = _main_suppliers(network, loads)
        consumer_group = supplier_group[main]
        counts = np.bincount(consumer_group[main >= 0], minlength=len(left_names))
        right_names = [
            f"{count:,} consumers, mostly from {name}"
            for count, name in zip(counts, left_names, strict=True)
        ]
    # From here on, the loads are a (right, left) table.
    rows, columns = len(right_names), len(left_names)
    lanes = network.lanes
    cells = consumer_group[lanes.consumer] * columns + supplier_group[lanes.supplier]
    loads = sums(cells, loads, rows * columns).reshape(rows, columns)
    shares = loads / max(loads.sum(), 1)

    def draw_nodes(x: float, names: list[str], axis: int) -> Array:
        """Draw one side's bars and labels, and return where each bar starts."""
        sizes, totals = shares.sum(axis), loads.sum(axis)
        spacing = 0.5 / len(sizes)
        starts = np.cumsum(sizes + spacing) - sizes - spacing / 2
        ax.bar(x, sizes, 0.02, starts, color="#39424e")
        for k in np.argsort(-sizes, kind="stable")[:MAX_LABELS]:
            ax.text(
                x + 0.05 * x - 0.025,
                starts[k] + sizes[k] / 2,
                f"{names[k]}: {figure(totals[k] / network.steps)}",
                ha="left" if x else "right",
                va="center",
                fontsize=8,
            )
        return np.asarray(starts)

    left_tops = draw_nodes(0.0, left_names, axis=0)
    right_tops = draw_nodes(1.0, right_names, axis=1)
    along = np.linspace(0, 1, 40)
    smoothstep = along * along * (3 - 2 * along)
    colours = _colours(columns)
    for j, i in np.argwhere(loads):
        edge = left_tops[i] + (right_tops[j] - left_tops[i]) * smoothstep
        ax.fill_between(along, edge, edge + shares[j, i], color=colours[i], alpha=0.6, linewidth=0)
        left_tops[i] += shares[j, i]
        right_tops[j] += shares[j, i]
    ax.set(xlim=(-0.35, 1.5 if len(network.consumers) <= MAX_LABELS else 2.2), ylim=(1.5, 0))
    ax.set_axis_off()
    return label_axes(ax, f"{'Load' if network.has_sizes else 'Units'} from suppliers to consumers")
