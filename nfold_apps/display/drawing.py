"""Matplotlib styling that the plots of transport and privacy share."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Width and height in inches.
SIZE = (8.0, 4.6)
BLUE = "#3b6ea8"
RED = "#d1352b"
AMBER = "#e39b12"
GREY = "#b9bec6"
_LONGEST_LABEL = 24
# About so many characters of tick labels fit side by side under a plot.
_AXIS_CHARACTERS = 70


def literal(label: object, longest: int = _LONGEST_LABEL) -> str:
    """A user's label, shortened, and never read as mathtext."""
    text = " ".join(str(label).split())
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def new_axes(rows: int = 1) -> list[Axes]:
    """The axes of a new pyplot figure, one above the other."""
    from matplotlib import pyplot

    width, height = SIZE
    size = (width, height * (1 if rows == 1 else 0.8 * rows))
    _, axes = pyplot.subplots(rows, figsize=size, layout="constrained", squeeze=False)
    return list(axes[:, 0])


def label_axes(ax: Axes, title: str, x: str = "", y: str = "") -> Axes:
    """Set the title and the axis labels, and hide the top and right spines."""
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold")
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str | None = None
) -> None:
    """Put a legend to the right of the plot."""
    ax.legend(handles, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def label_ticks(
    axis: Any, count: int, label: Callable[[int], object], most: int, scale: float = 1.0
) -> None:
    """Label at most `most` evenly spread positions out of `count`."""
    stride = math.ceil(count / most)
    positions = np.arange(0, count, stride)
    texts = [literal(label(int(position))) for position in positions]
    is_crowded = axis.axis_name == "x" and sum(map(len, texts)) + 2 * len(texts) > _AXIS_CHARACTERS
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(positions * scale, texts, fontsize=8, **slant)


def group_thousands(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{value:,.12g}")
