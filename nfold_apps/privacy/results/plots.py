"""Pictures of an audit, readable at 10 levels and at 10,000."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from nfold_apps.core.arrays import Array, by_group
from nfold_apps.display.drawing import (
    AMBER,
    BLUE,
    GREY,
    RED,
    label_axes,
    label_ticks,
    legend,
    literal,
    new_axes,
)
from nfold_apps.errors import InputError
from nfold_apps.privacy.auditing.verdicts import (
    EXPOSED,
    PUBLISHED,
    SAFE,
    UNDECIDED,
    VERDICTS,
    Verdicts,
)

_COLOURS = {PUBLISHED: GREY, SAFE: BLUE, UNDECIDED: AMBER, EXPOSED: RED}
# Up to so many cells each get a bar. More are drawn as bands.
_MOST_BARS = 400
# Past these, neighbouring cells share a tile of the heat map.
_MOST_COLUMNS = 100
_MOST_ROWS = 40


@dataclass(frozen=True)
class _CellGrid:
    """The listed cells, each at a level of the long factor across and a row of the others down."""

    shape: tuple[int, int]
    rows: Array
    levels: Array
    lower: Array
    upper: Array
    verdicts: Array
    # What grey stands for.
    grey: str
    across: str
    down: str
    column_label: Callable[[int], object]
    row_label: Callable[[int], object]


def draw(audit: Verdicts, kind: str | None, ax: Axes | None) -> Axes:
    painters = {"ranges": _ranges, "widths": _widths}
    if kind is not None and kind not in painters:
        raise InputError(f'kind must be "ranges" or "widths", not {kind!r}')
    grid = _grid(audit)
    if kind is None and ax is None:
        above, ax = new_axes(2)
        _ranges(above, grid)
    return painters[kind or "widths"](ax or new_axes()[0], grid)


def _grid(audit: Verdicts) -> _CellGrid:
    variables, size = audit.variables, audit.variables.size
    lower, upper = audit.intervals.bounds[:, :size]
    is_ignored = (audit.codes == EXPOSED) & ~audit.is_listed
    verdicts = np.where(is_ignored, PUBLISHED, audit.codes)[:size]
    grey = "published or ignored" if is_ignored.any() else "published"
    if variables.release.unlisted:
        grey += ", or known zeros"
    factors, shape = list(variables.release.factors), variables.release.shape
    axis = int(np.argmax(shape))
    long = factors.pop(axis)

    def row_label(row: int) -> str:
        places = np.unravel_index(row, [len(factor.labels) for factor in factors] or 1)
        return ", ".join(
            str(factor.labels[at]) for factor, at in zip(factors, places, strict=False)
        )

    stride, keys = math.prod(shape[axis + 1 :]), variables.release.keys(variables.release.inner)
    down = literal(", ".join(str(factor.name) for factor in factors), 50)
    return _CellGrid(
        shape=(math.prod(shape) // shape[axis], shape[axis]),
        rows=keys // (stride * shape[axis]) * stride + keys % stride,
        levels=keys // stride % shape[axis],
        lower=lower,
        upper=upper,
        verdicts=verdicts,
        grey=grey,
        across=literal(long.name),
        down=down,
        column_label=lambda level: long.labels[level],
        row_label=row_label,
    )


def _runs(count: int, most: int) -> tuple[Array, int]:
    """The starts and the length of at most `most` equal runs that cover `count` levels."""
    step = -(-count // most)
    return np.arange(0, count, step), step


def _ranges(ax: Axes, grid: _CellGrid) -> Axes:
    rows, levels = grid.shape
    finite = np.concatenate(
        [grid.lower[np.isfinite(grid.lower)], grid.upper[np.isfinite(grid.upper)]]
    )
    top = 1.1 * max(finite.max(initial=1), 1)
    lower, upper = np.maximum(grid.lower, -top), np.minimum(grid.upper, top)
    if rows * levels <= _MOST_BARS:
        handles, names = _bars(ax, grid, lower, upper)
        title = "What each cell can be"
    else:
        starts, step = _runs(levels, _MOST_COLUMNS)
        handles = _bands(ax, grid, lower, upper, starts, step)
        names = ["all ranges", "median ends", "exposed"]
        title = "What the cells can be" + (f", in runs of {step:,} levels" if step > 1 else "")
    if top > 60:
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.12g}")
    ax.set(xlim=(-0.5, levels - 0.5), ylim=(lower.min(initial=0), top))
    label_ticks(ax.xaxis, levels, grid.column_label, 20)
    legend(ax, handles, names)
    has_no_limit = np.isinf(grid.upper).any()
    label = "count (the top edge means no limit)" if has_no_limit else "count"
    return label_axes(ax, title, grid.across, label)


def _bars(ax: Axes, grid: _CellGrid, lower: Array, upper: Array) -> tuple[list[Artist], list[str]]:
    """A bar for each cell. Return the legend's entries."""
    x = grid.levels + 0.8 * ((grid.rows + 0.5) / grid.shape[0] - 0.5)
    width = float(np.clip(260 / lower.size, 0.8, 6))
    handles: list[Artist] = []
    names = []
    for verdict, colour in _COLOURS.items():
        if (has_verdict := grid.verdicts == verdict).any():
            ax.vlines(
                x[has_verdict],
                lower[has_verdict],
                upper[has_verdict],
                color=colour,
                linewidth=width,
            )
            narrow = has_verdict & ((verdict == EXPOSED) | (lower == upper))
            ax.scatter(
                x[narrow], lower[narrow], s=8 + 4 * width, color=colour, zorder=3, clip_on=False
            )
            handles.append(Line2D([], [], color=colour, linewidth=4))
            names.append(grid.grey if verdict == PUBLISHED else VERDICTS[verdict])
    return handles, names


def _bands(
    ax: Axes, grid: _CellGrid, lower: Array, upper: Array, starts: Array, step: int
) -> list[Artist]:
    """The extreme and the median bounds in each run of levels, and a dot for each exposed value."""
    edges = np.append(starts, grid.shape[1]) - 0.5
    least, most, median_lower, median_upper = np.zeros((4, len(starts)))
    for run, cells in by_group(grid.levels // step).items():
        least[run], most[run] = lower[cells].min(), upper[cells].max()
        median_lower[run], median_upper[run] = np.median(lower[cells]), np.median(upper[cells])
    is_exposed = grid.verdicts == EXPOSED
    middles = grid.levels[is_exposed] // step * step + (step - 1) / 2
    x, y = np.unique(np.column_stack([middles, lower[is_exposed]]), axis=0).T
    return [
        ax.stairs(most, edges, baseline=least, fill=True, color=BLUE, alpha=0.2),
        ax.stairs(median_upper, edges, baseline=median_lower, fill=True, color=BLUE, alpha=0.7),
        ax.scatter(x, y, s=7, color=RED, linewidths=0, zorder=3, clip_on=False),
    ]


def _widths(ax: Axes, grid: _CellGrid) -> Axes:
    rows, levels = grid.shape
    row_starts, row_step = _runs(rows, _MOST_ROWS)
    starts, step = _runs(levels, _MOST_COLUMNS)
    tile = grid.rows // row_step * len(starts) + grid.levels // step

    def tiles(values: Array) -> Array:
        return np.bincount(tile, values, len(row_starts) * len(starts)).reshape(-1, len(starts))

    is_hidden, widths = grid.verdicts != PUBLISHED, grid.upper - grid.lower
    top = max(widths[np.isfinite(widths)].max(initial=0), 1)
    hidden = tiles(is_hidden)
    means = tiles(np.minimum(widths, top) * is_hidden) / np.where(hidden > 0, hidden, np.nan)
    palette = colormaps["Blues"].with_extremes(bad="#e3e5e8")
    image = ax.imshow(
        means,
        cmap=palette,
        norm=PowerNorm(0.6, 0, 1.15 * np.nanmax(means, initial=1)),
        aspect="auto",
    )
    is_tiled = row_step * step > 1
    label = "mean width" if is_tiled else "upper - lower"
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02, ticks=MaxNLocator(5, integer=top > 5))
    area = float(np.clip(min(330 / len(starts), 130 / len(row_starts)) ** 2, 9, 70))
    cells = np.maximum(tiles(np.ones_like(is_hidden)), 1)
    for verdict in (UNDECIDED, EXPOSED):
        share = tiles(grid.verdicts == verdict) / cells
        y, x = np.nonzero(share)
        ax.scatter(
            x,
            y,
            s=area * (0.08 + 0.92 * share[y, x] / (share.max() or 1)),
            color=_COLOURS[verdict],
            linewidths=0,
        )
    label_ticks(ax.xaxis, levels, grid.column_label, 20, 1 / step)
    label_ticks(ax.yaxis, rows, grid.row_label, 20, 1 / row_step)
    key = "red: exposed"
    if (grid.verdicts == UNDECIDED).any():
        key += ", amber: undecided"
    if is_tiled:
        key += ", by share of the tile"
    if (hidden == 0).any():
        key += f"; grey: {grid.grey}"
    return label_axes(ax, f"Widths ({key})", grid.across, grid.down)
