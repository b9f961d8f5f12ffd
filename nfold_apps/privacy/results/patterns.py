"""The picture and the page of a protected release. Both are for the statistician alone."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from nfold_apps.disk.text import PathLike
from nfold_apps.display.drawing import BLUE, RED, finish, label_ticks, legend, literal, new_axes
from nfold_apps.display.pages import Section, write_page
from nfold_apps.privacy.column_names import result_name
from nfold_apps.privacy.protecting.confidential import Confidential, Wishes
from nfold_apps.privacy.protecting.methods import Outcome
from nfold_apps.privacy.results.report import narrowest_first
from nfold_apps.tables.wording import figure

_MOST_COLUMNS, _MOST_ROWS = 150, 80
_PUBLISHED = "#e3e5e8"


def draw(whole: Confidential, wishes: Wishes, outcome: Outcome, ax: Axes | None) -> Axes:
    """The longest factor runs across. A tile of many figures mixes their colours."""
    assert outcome.is_hidden is not None
    ax, labels = ax or new_axes()[0], whole.labels
    across = max(labels.columns, key=lambda name: labels[name].nunique())
    others = [name for name in labels.columns if name != across]
    columns, column_labels = pd.factorize(labels[across])
    rows = labels.groupby(others, sort=False).ngroup().to_numpy() if others else 0 * columns
    firsts = np.unique(rows, return_index=True)[1]
    steps = -(-len(firsts) // _MOST_ROWS), -(-len(column_labels) // _MOST_COLUMNS)
    shape = -(-len(firsts) // steps[0]), -(-len(column_labels) // steps[1])
    tiles = rows // steps[0] * shape[1] + columns // steps[1]
    colours = {"published": _PUBLISHED, "secondary": BLUE, "primary": RED}
    kinds = np.where(wishes.is_primary, 2, outcome.is_hidden)[whole.variables]
    counts = np.bincount(3 * tiles + kinds, minlength=3 * shape[0] * shape[1]).reshape(*shape, 3)
    sizes = counts.sum(axis=2, keepdims=True)
    image = np.where(
        sizes, counts @ np.array(list(map(to_rgb, colours.values()))) / np.maximum(sizes, 1), 1.0
    )
    ax.imshow(image.clip(0, 1), aspect="auto", interpolation="nearest")
    label_ticks(ax.xaxis, len(column_labels), lambda k: column_labels[k], 20, 1 / steps[1])
    label_ticks(
        ax.yaxis,
        len(firsts),
        lambda k: ", ".join(map(str, labels[others].iloc[firsts[k]])),
        24,
        1 / steps[0],
    )
    shown = [name for k, name in enumerate(colours) if (kinds == k).any()]
    legend(ax, [Patch(color=colours[name]) for name in shown], shown)
    title = "Confidential: the pattern" + ", mixed in each tile" * (steps != (1, 1))
    return finish(ax, title, literal(across), literal(", ".join(map(str, others)), 50))


def write_report(
    whole: Confidential,
    wishes: Wishes,
    outcome: Outcome,
    bound: float,
    cells: pd.DataFrame,
    headline: str,
    notes: list[str],
    path: PathLike,
) -> None:
    assert outcome.cost is not None
    count, true_value, status = (
        result_name(name, whole.labels) for name in ("count", "true value", "status")
    )
    cells = cells.rename(columns={count: true_value})
    primary, secondary = (
        cells[cells[status] == kind].drop(columns=status) for kind in ("primary", "secondary")
    )
    is_rounded = result_name("rounded", whole.labels) in cells.columns
    what = "The total change is" if is_rounded else "The secondaries cost"
    lines = [
        f"Sensitive figures: {len(primary):,}."
        + f" Hidden to protect them: {len(secondary):,}." * (not is_rounded),
        f"{what} {figure(outcome.cost)}"
        + (
            ", which is the least."
            if outcome.is_optimal
            else f". No release gets below {figure(bound)}."
        ),
        f"For the reader: {' '.join(notes)}",
    ]
    sections = [Section("The pattern", picture=partial(draw, whole, wishes, outcome))]
    if len(primary):
        text = "With the range that a reader can work out. The narrowest come first."
        sections.append(Section("Sensitive figures", text, narrowest_first(primary, whole.release)))
    if len(secondary):
        largest = secondary.sort_values(true_value, ascending=False, kind="stable")
        sections.append(Section("Secondary figures", "The largest come first.", largest))
    sections.append(Section("The table", items=whole.release.account.facts))
    write_page(
        path,
        whole.release.files,
        title="Confidential: how the table is protected",
        answer=f"Do not publish this page: it shows confidential values. {headline}",
        tone="good",
        notes=lines,
        sections=sections,
    )
