"""Unpivoting (melting) of wide tables: what the readers of grids, tableaux and crosstabs share.

A wide table has a *stub* of labels for its rows, a *header* of labels for its columns, and a body
with one figure in each cell. Its long form has a row for each cell. Unlike `pandas.melt`, we go
row by row, can leave cells out, and keep each long row's origin, so that errors can name its line.
Which columns hold figures, and what their labels mean, is for each reader to decide.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.source import Source, source_of

# From a factor's name to its labels, as a pandas Index or array.
FactorLabels = Mapping[Hashable, Any]


class LongForm(NamedTuple):
    """Each array has an entry for each cell that was kept."""

    # The position of the cell's row in the wide table.
    rows: Array
    # The stub's factors, and then the header's.
    labels: dict[Hashable, Any]
    values: Array


def stub_is_in_columns(frame: pd.DataFrame, source: Source | None, starts_with_text: bool) -> bool:
    """Whether the rows are labelled by the frame's first column, and not by its index.

    An index of integers may hold labels or mere row numbers. It holds row numbers if the frame
    comes from a file, or if the first column holds text, which the caller judges.
    """
    return bool(frame.index.dtype.kind == "i" and (source or starts_with_text))


def as_printed(
    frame: pd.DataFrame, source: Source | None, starts_with_text: bool
) -> tuple[Array, list[object]]:
    """All cells, with the header and the stub among them, and what messages call each row."""
    cells = frame.to_numpy(object)
    lines = frame.index.tolist()
    has_named_columns = frame.columns.dtype.kind != "i"
    has_stub = stub_is_in_columns(frame, source, starts_with_text or has_named_columns)
    if has_named_columns or not has_stub:
        # pandas names a column that has no header "Unnamed: 3".
        header = [None if re.fullmatch(r"Unnamed: \d+", str(c)) else c for c in frame.columns]
        cells = np.vstack([np.array([header], object), cells])
        lines = ["of headers", *lines]
    if not has_stub:
        cells = np.column_stack([np.array([None, *frame.index], object), cells])
    return cells, lines


def refuse_repeated_headers(frame: pd.DataFrame, name: str) -> None:
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{name} has two columns named {repeated!r}")


def header_labels(frame: pd.DataFrame, positions: Sequence[int]) -> pd.Index:
    """The labels of some columns, with a level for each row of a file's header that varies."""
    source = source_of(frame)
    labels = frame.columns[list(positions)]
    if not source:
        return labels
    if not source.headings:
        return labels.rename(source.spanner)
    levels = pd.MultiIndex.from_tuples([source.headings.get(name, (name, "")) for name in labels])
    # A heading that is merged down over both rows, or alone in its column, is repeated in both.
    filled = [tuple(text or next(filter(None, parts)) for text in parts) for parts in levels]
    return pd.MultiIndex.from_tuples(filled)


def parse_body(
    cells: Array, parse_all: Callable[[Array], Array], parse_column: Callable[[int], Array]
) -> Array:
    """A 2-D block of cells as numbers, in the same shape.

    `parse_all` takes all cells as one flat array, which is quick. If it fails, `parse_column` is
    called with each column's position. That is slow, but its error says where the fault is.
    """
    try:
        return parse_all(cells.ravel()).reshape(cells.shape)
    except InputError:
        return np.column_stack([parse_column(k) for k in range(cells.shape[1])])


def unpivot(
    body: Array, stub: FactorLabels, header: FactorLabels, is_kept: Array | None = None
) -> LongForm:
    """The cells of a 2-D `body` with their labels: all, or those that the mask `is_kept` marks."""
    if is_kept is None:
        rows, columns = np.indices(body.shape).reshape(2, body.size)
        values = body.ravel()
    else:
        rows, columns = np.nonzero(is_kept)
        values = body[rows, columns]
    labels = {name: by_row.take(rows) for name, by_row in stub.items()}
    labels |= {name: by_column.take(columns) for name, by_column in header.items()}
    return LongForm(rows, labels, values)
