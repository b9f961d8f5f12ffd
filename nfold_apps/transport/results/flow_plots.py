"""Where the goods go: on a map, or as bands from suppliers to consumers."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from nfold_apps.core.arrays import Array
from nfold_apps.display.drawing import GREY, finish, legend, literal
from nfold_apps.tables.wording import figure
from nfold_apps.transport.model.keys import marked, sums
from nfold_apps.transport.model.network import Network

# So many things can each have a label.
FEW = 24
_MOST_LINES, _MOST_NAMED = 400, 14


def flows(ax: Axes, network: Network, loads: Array) -> Axes:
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


def largest_suppliers(network: Network, amounts: Array, most: int) -> tuple[Array, list[str]]:
    """A group for each supplier, and their names. Those of small amounts share the last."""
    count = len(network.suppliers)
    if count <= most:
        return np.arange(count), list(map(literal, network.suppliers))
    kept = np.sort(np.argsort(-amounts, kind="stable")[: most - 1])
    groups = np.full(count, len(kept))
    groups[kept] = np.arange(len(kept))
    return groups, [*map(literal, network.suppliers[kept]), f"{count - len(kept):,} others"]


def _map(ax: Axes, network: Network, loads: Array) -> Axes:
    assert network.places is not None
    depots, homes, in_degrees = network.places
    lanes, is_final = network.lanes, ~network.is_hub()
    is_open = network.sites.are_open(network.by_site(loads))
    colours = _colours(int(is_open.sum()) or 1)[np.cumsum(is_open) - 1]
    used = np.flatnonzero(loads)
    has_all_lines = len(used) <= _MOST_LINES
    used = used if has_all_lines else used[~is_final[lanes.consumer[used]]][:_MOST_LINES]
    i, j, widths = (
        lanes.supplier[used],
        lanes.consumer[used],
        0.4 + 4 * loads[used] / loads.max(initial=1),
    )
    lines = list(np.stack([depots[i], homes[j]], axis=1))
    ax.add_collection(
        LineCollection(lines, colors=colours[i], linewidths=widths, alpha=0.6, zorder=3)
    )
    main = np.vstack([colours, np.full(4, 0.75)])[_main_suppliers(network, loads)][is_final]
    size = float(np.clip(8000 / len(homes), 0.6, 28))
    ax.scatter(
        homes[is_final, 0],
        homes[is_final, 1],
        s=size,
        c=main,
        linewidths=0,
        rasterized=True,
        zorder=2,
    )
    _mark_sites(ax, network, is_open, colours)
    if is_final.sum() <= FEW:
        _label_apart(ax, network.consumers[is_final].tolist(), homes[is_final])
    latitude = np.radians(np.clip(np.nanmean(homes[:, 1]), -75, 75))
    ax.set_aspect(1 / np.cos(latitude) if in_degrees else 1, adjustable="datalim")
    title = "Flows" if has_all_lines else "Consumers by their main supplier"
    for what, places in (("consumers", homes[is_final]), ("sites", depots)):
        if unplaced := int(np.isnan(places).any(axis=1).sum()):
            title += f" ({unplaced:,} {what} have no coordinates)"
    return finish(ax, title, *(("longitude", "latitude") if in_degrees else ("x", "y")))


def _mark_sites(ax: Axes, network: Network, is_open: Array, colours: Array) -> None:
    """Suppliers are squares and hubs are diamonds. Closed ones are hollow."""
    assert network.places is not None
    depots, is_hub = (
        network.places[0],
        marked(network.stocks.supplier[network.hubs.stock], len(is_open)),
    )
    size, faces = (
        float(np.clip(3000 / len(depots), 12, 110)),
        np.where(is_open[:, None], colours, 1.0),
    )
    for own, marker in ((~is_hub, "s"), (is_hub, "D")):
        edges = np.where(is_open[own], "black", "grey").tolist()
        ax.scatter(
            depots[own, 0],
            depots[own, 1],
            s=size,
            c=faces[own],
            marker=marker,
            edgecolors=edges,
            zorder=4,
        )
    named = np.flatnonzero(is_open)[:_MOST_NAMED]
    handles = [
        Line2D([], [], color=colours[i], marker="sD"[is_hub[i].item()], linestyle="") for i in named
    ]
    names = [literal(network.suppliers[i]) + " (hub)" * is_hub[i].item() for i in named]
    if (more := is_open.sum() - len(named)) > 0:
        handles, names = [*handles, Line2D([], [], linestyle="")], [*names, f"and {more:,} more"]
    if not is_open.all():
        handles.append(
            Line2D([], [], color=GREY, marker="s", markerfacecolor="white", linestyle="")
        )
        names.append(f"closed ({(~is_open).sum():,})")
    legend(ax, handles, names, "site" if network.is_extended else "supplier")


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


def _bands(ax: Axes, network: Network, loads: Array) -> Axes:
    """Suppliers on the left, consumers on the right; many are grouped by main supplier."""
    groups, left = largest_suppliers(network, network.by_site(loads), FEW)
    rows, right = np.arange(len(network.consumers)), list(map(literal, network.consumers[:FEW]))
    right = [
        name + " (hub)" * own for name, own in zip(right, network.is_hub().tolist(), strict=False)
    ]
    if len(rows) > FEW:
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
        for k in np.argsort(-sizes, kind="stable")[:FEW]:
            place, side = (x + 0.05 * x - 0.025, starts[k] + sizes[k] / 2), "left" if x else "right"
            ax.text(
                *place,
                f"{names[k]}: {figure(units[k] / network.steps)}",
                ha=side,
                va="center",
                fontsize=8,
            )
    along = np.linspace(0, 1, 40)
    ease, colours = along * along * (3 - 2 * along), _colours(len(left))
    for j, i in np.argwhere(loads):
        edge = tops[0][i] + (tops[1][j] - tops[0][i]) * ease
        ax.fill_between(along, edge, edge + shares[j, i], color=colours[i], alpha=0.6, linewidth=0)
        tops[0][i] += shares[j, i]
        tops[1][j] += shares[j, i]
    ax.set(xlim=(-0.35, 1.5 if len(network.consumers) <= FEW else 2.2), ylim=(1.5, 0))
    ax.set_axis_off()
    return finish(ax, f"{'Load' if network.has_sizes else 'Units'} from suppliers to consumers")
