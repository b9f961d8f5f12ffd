"""Crosstabs (contingency tables in wide form), from a frame or a file, to long form.

Beyond unpivoting, this names the factors that the table leaves unnamed, turns the headings of
repeated panels into a factor, and completes the labels of totals that span several levels.
"""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.column_names import result_name, with_results
from nfold_apps.privacy.reading.shapes import Shape, filled_down, shape_of
from nfold_apps.tables.files import read_table
from nfold_apps.tables.source import source_of, with_source
from nfold_apps.tables.wording import shown, warn

# The key of DataFrame.attrs under which a melted file notes the factors that it did not name.
UNNAMED = "nfold_apps unnamed"


def from_crosstab(frame: pd.DataFrame | str | os.PathLike[str]) -> pd.DataFrame:
    """Turn a crosstab or pivot table, with or without its totals, into one frame of a release.

    Parameters
    ----------
    frame : DataFrame or path
        Factors down the index and across the columns. In a file, or a frame from `read_table`,
        the first columns hold the labels. A blank cell counts as suppressed.

    Returns
    -------
    DataFrame
        A column for each factor, and ``count``. Unnamed axes become ``row`` and ``column``.
    """
    if isinstance(frame, str | os.PathLike):
        frame = read_table(frame)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"from_crosstab needs a DataFrame or a path, not {type(frame).__name__}")
    if source_of(frame) and frame.index.names == [None]:
        frame = filled_down(frame)[0]
        return melted(frame, shape_of(frame, ()))
    rows, columns = np.indices(frame.shape).reshape(2, frame.size)
    long: dict[Hashable, Any] = {}
    _add_axis(long, frame.index, rows, "row")
    _add_axis(long, frame.columns, columns, "column")
    return with_results(pd.DataFrame(long), count=frame.to_numpy().ravel())


def melted(frame: pd.DataFrame, shape: Shape) -> pd.DataFrame:
    """Unpivot a frame whose stub is in columns. Rates and the like are repeated for each figure."""
    if not shape.figures:
        raise InputError("The crosstab has no column of figures")
    source = source_of(frame)
    frame, stub = _with_sections(frame, shape)
    rows, places = np.indices((len(frame), len(shape.figures))).reshape(2, -1)
    names = [name if str(name).strip() else "row" for name in stub.columns]
    names = [f"row {k}" if str(n).startswith("column ") else n for k, n in enumerate(names)]
    long = {name: stub.iloc[:, k].array.take(rows) for k, name in enumerate(names)}
    across = _across(frame, shape.figures)
    _add_axis(long, across, places, "column")
    unnamed = [name for name in long if name not in (*stub.columns, *across.names)]
    long[result_name("count", long)] = frame.iloc[:, shape.figures].to_numpy(object).ravel()
    long |= {frame.columns[k]: frame.iloc[:, k].array.take(rows) for k in shape.derived}
    result = pd.DataFrame(long).set_axis(frame.index.take(rows))
    result.attrs[UNNAMED] = tuple(unnamed)
    return with_source(result, source)


def _with_sections(frame: pd.DataFrame, shape: Shape) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of figures and their labels. Headings of panels that repeat become a factor."""
    stub = frame.iloc[:, shape.labels]
    is_heading = frame.iloc[:, shape.figures].isna().all(axis=1).to_numpy()
    if not is_heading.any() or not shape.labels or is_heading[-1]:
        return frame, stub
    if is_heading[0] and stub[~is_heading].duplicated().any():
        headings = stub.iloc[:, 0].where(is_heading).ffill().rename("section")
        return frame[~is_heading], pd.concat([headings, stub], axis=1)[~is_heading]
    if is_heading[0]:
        warn(
            f"The row {shown(stub.iloc[0, 0])} has no figures, and was read as hidden. If it is a "
            "heading, leave it out, and give the rows under each heading as a frame of their own."
        )
    return frame, stub


def _across(frame: pd.DataFrame, figures: Sequence[int]) -> pd.Index:
    """The labels of the figures' columns, with a level for each row of the header that varies."""
    source = source_of(frame)
    labels = frame.columns[list(figures)]
    if not source:
        return labels
    if not source.headings:
        return labels.rename(source.spanner)
    levels = pd.MultiIndex.from_tuples([source.headings.get(n, (n, "")) for n in labels])
    # A heading that is merged down over both rows, or alone in its column, is a total of both.
    keys = [tuple(text or next(filter(None, key)) for text in key) for key in levels]
    return pd.MultiIndex.from_tuples(keys)


def _add_axis(long: dict[Hashable, Any], axis: pd.Index, positions: Any, default: str) -> None:
    """Add a column for each level of an axis, with its labels at `positions`."""
    outer_labels = None
    for depth, name in enumerate(axis.names):
        labels = axis.get_level_values(depth)
        if name is None and default == "column" and labels.nunique() == 1:
            continue  # A pivot table's name for its values.
        if outer_labels is not None and (labels == "").any():
            # pandas writes a total over several levels as ("All", "").
            labels = labels.astype(object).where(labels != "", outer_labels.astype(object))
        if name is None:
            name = default if axis.nlevels == 1 else f"{default} {depth}"
        if name in long:
            raise InputError(
                f"The crosstab cannot have a factor named {shown(name)}: the name is taken"
            )
        long[name], outer_labels = labels.take(positions), labels
