"""Crosstabs (contingency tables in wide form), from a frame or a file, to long form.

Beyond unpivoting, this names the factors that the table leaves unnamed, turns the headings of
repeated panels into a factor, and completes the labels of totals that span several levels.
"""

from __future__ import annotations

import os
from collections.abc import Container, Hashable
from typing import Any

import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.column_names import result_name, with_results
from nfold_apps.privacy.reading.shapes import ColumnKinds, classify_columns, fill_down_labels
from nfold_apps.tables.files import read_table
from nfold_apps.tables.frames import Table
from nfold_apps.tables.source import source_of, with_source
from nfold_apps.tables.wide_tables import header_labels, unpivot
from nfold_apps.tables.wording import shown, warn

# The key of DataFrame.attrs under which a melted file notes the factors that it did not name.
UNNAMED_FACTORS = "nfold_apps unnamed"
# The key for the columns that were melted. The frame has a row for each of them, line by line.
MELTED = "nfold_apps melted"


def melted_columns(frame: pd.DataFrame) -> tuple[Hashable, ...]:
    """The columns that a frame was melted from; none, if its rows have since been changed."""
    columns = tuple(frame.attrs.get(MELTED, ()))
    if not columns or len(frame) % len(columns):
        return ()
    lines = frame.index.to_numpy().reshape(-1, len(columns))
    return columns if (lines == lines[:, :1]).all() else ()


def figure_columns(table: Table) -> tuple[Hashable, ...]:
    """The columns of the file in which a long table's figures stood, in the order of its rows."""
    return melted_columns(table.frame) or (table.find("count"),)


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
        frame = fill_down_labels(frame)[0]
        return unpivot_crosstab(frame, classify_columns(frame, ()))
    stub = _factors_of(frame.index, "row", taken=())
    header = _factors_of(frame.columns, "column", taken=stub)
    long = unpivot(frame.to_numpy(), stub, header)
    return with_results(pd.DataFrame(long.labels), count=long.values)


def unpivot_crosstab(frame: pd.DataFrame, shape: ColumnKinds) -> pd.DataFrame:
    """Unpivot a frame whose stub is in columns. Rates and the like are repeated for each figure."""
    if not shape.figures:
        raise InputError("The crosstab has no column of figures")
    source = source_of(frame)
    frame, stub = _with_sections(frame, shape)
    # The first column may have no header, and the file reader calls later ones "column 2".
    names = [name if str(name).strip() else "row" for name in stub.columns]
    names = [
        f"row {k}" if str(name).startswith("column ") else name for k, name in enumerate(names)
    ]
    down = {name: stub.iloc[:, k].array for k, name in enumerate(names)}
    header = header_labels(frame, shape.figures)
    across = _factors_of(header, "column", taken=down)
    long = unpivot(frame.iloc[:, shape.figures].to_numpy(object), down, across)

    columns = dict(long.labels)
    columns[result_name("count", long.labels)] = long.values
    columns |= {frame.columns[k]: frame.iloc[:, k].array.take(long.rows) for k in shape.derived}
    result = pd.DataFrame(columns).set_axis(frame.index.take(long.rows))
    named = (*stub.columns, *header.names)
    result.attrs[UNNAMED_FACTORS] = tuple(name for name in long.labels if name not in named)
    result.attrs[MELTED] = tuple(frame.columns[shape.figures])
    return with_source(result, source)


def _with_sections(frame: pd.DataFrame, shape: ColumnKinds) -> tuple[pd.DataFrame, pd.DataFrame]:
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


def _factors_of(axis: pd.Index, default: str, taken: Container[Hashable]) -> dict[Hashable, Any]:
    """The name and labels of each level of an axis. An unnamed level is called `default`."""
    factors: dict[Hashable, Any] = {}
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
        if name in taken or name in factors:
            raise InputError(
                f"The crosstab cannot have a factor named {shown(name)}: the name is taken"
            )
        factors[name] = labels
        outer_labels = labels
    return factors
