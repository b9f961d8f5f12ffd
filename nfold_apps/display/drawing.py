"""What the pictures of both jobs share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (8.0, 4.6)
BLUE, RED, AMBER, GREY = "#3b6ea8", "#d1352b", "#e39b12", "#b9bec6"
_LONGEST_LABEL = 24


def literal(label: object, longest: int = _LONGEST_LABEL) -> str:
    """A user's label, shortened, and never read as mathtext."""
    text = " ".join(str(label).split())
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def new_axes(rows: int = 1) -> list[Axes]:
    from matplotlib import pyplot

    size = (SIZE[0], SIZE[1] * (1 if rows == 1 else 0.8 * rows))
    return list(pyplot.subplots(rows, figsize=size, layout="constrained", squeeze=False)[1][:, 0])


def finish(ax: Axes, title: str, x: str = "", y: str = "") -> Axes:
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold")
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str | None = None
) -> None:
    ax.legend(handles, labels, title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def label_ticks(
    axis: Any, count: int, label: Callable[[int], object], most: int, scale: float = 1.0
) -> None:
    """Label at most `most` evenly spread positions out of `count`."""
    places = np.arange(0, count, -(-count // most))
    texts = [literal(label(int(place))) for place in places]
    is_crowded = axis.axis_name == "x" and sum(map(len, texts)) + 2 * len(texts) > 70
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(places * scale, texts, fontsize=8, **slant)


def group_thousands(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{value:,.12g}")
