"""The release in the user's own layout: a new page of values, with marks in place.

Only what is known to be harmless gets on the page. That is the released figures, their labels and
headers, and titles and notes without their numbers. Every other column is left blank, since a
percentage, a mean or a remark beside even a printed figure may give a hidden one away.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.protecting.confidential import MARK, ConfidentialTable
from nfold_apps.privacy.protecting.free_text import without_figures, years_in
from nfold_apps.privacy.protecting.given_rows import (
    GivenRows,
    is_as_in_file,
    publishable_labels,
    reading_of,
    refuse_sizes_in_labels,
)
from nfold_apps.spelling import option
from nfold_apps.tables.files import read_cells
from nfold_apps.tables.source import Source, source_of
from nfold_apps.tables.wording import listing, names_of


@dataclass(frozen=True)
class Page:
    # By line from 1, and by column from 0. A blank is None.
    cells: pd.DataFrame
    sheet: str
    # For each figure, in reading order: its position in `cells`, and its variable.
    rows: Array
    columns: Array
    variables: Array
    # What was left out, in sentences.
    omissions: list[str]


@dataclass(frozen=True)
class _Original:
    """The page that the user's frame came from. The arrays hold positions in `cells`."""

    cells: pd.DataFrame
    header_rows: Array
    # By row and by column of the frame.
    rows: Array
    columns: Array
    # The cells that a workbook does not show.
    is_concealed: Array


def page_of(given: GivenRows, table: ConfidentialTable, printed: Array) -> Page:
    """`printed` has, by variable, the released figure or the mark."""
    variables = _variables(given, table)
    given = replace(
        given.before_unpivoting(), labels=publishable_labels(given.long, given.labels, given.frame)
    )
    original = _original(given.frame)
    figure_columns, label_columns = given.frame_columns()
    body = original.rows[given.frame_rows()]
    figures, labels = original.columns[figure_columns], original.columns[label_columns]
    texts = original.cells.to_numpy(object)
    is_filled = np.asarray(pd.notna(texts)) & (texts != "")

    is_figure = np.zeros(texts.shape, bool)
    is_figure[np.ix_(body, figures)] = True
    is_label = np.zeros(texts.shape, bool)
    is_label[np.ix_(body, labels)] = True
    is_label[np.ix_(original.header_rows, np.append(labels, figures))] = True
    # A hidden column of labels, beside one that is shown, may name people or firms.
    is_shown = np.asarray(~original.is_concealed[body].all(axis=0))
    if is_shown[labels].any():
        is_label[:, labels[~is_shown[labels]]] = False
    is_text = is_filled & ~is_label & ~original.is_concealed
    is_text[original.rows] = False
    # A heading within the table is a label of the rows below it.
    known = {label for name in given.labels for label in given.long[name].unique()}
    for row, column in np.argwhere(is_filled & ~original.is_concealed & ~is_figure & ~is_label):
        if column in labels and body[0] - 1 <= row < body[-1] and row not in body:
            is_label[row, column] = texts[row, column] in known
    is_text &= ~is_label
    refuse_sizes_in_labels(texts[is_label & is_filled])

    cells = np.where(is_label & is_filled, texts, np.array(None))
    cells[is_text] = [without_figures(str(text)) for text in texts[is_text]]
    _refuse_figures_as_years(texts[is_text], table.values[printed != table.values])
    rows, columns = body.repeat(len(figures)), np.tile(figures, len(body))
    cells[rows, columns] = printed[variables]
    is_changed = is_filled & ~is_figure & (cells.astype(str) != texts.astype(str))
    source = source_of(given.frame)
    return Page(
        pd.DataFrame(cells, original.cells.index, original.cells.columns, object),
        without_figures(source.sheet) if source and source.sheet else "table",
        rows,
        columns,
        variables,
        _omissions(given, original, is_changed, body),
    )


def _variables(given: GivenRows, table: ConfidentialTable) -> Array:
    """The variable of each given figure."""
    variables = np.full(len(given.long), -1)
    for pattern, (rows, keys) in given.sums.items():
        if pattern in table.equations.first:
            variables[rows] = table.shown_as[table.equations.first[pattern] + keys]
    is_released = (variables >= 0) & table.is_figure[variables]
    if not is_released.all() or not pd.Index(variables).is_unique:
        raise InputError(
            f"The table has rows that are not in the release, because of {option('keep')} or "
            f"{option('factors')}. So the release cannot have the same layout."
        )
    return variables


def _original(frame: pd.DataFrame) -> _Original:
    source = source_of(frame)
    if source is not None and is_as_in_file(frame):
        with warnings.catch_warnings(action="ignore"):  # They were given the first time.
            cells, stored = read_cells(source.path, **reading_of(source))
        if cells.columns.dtype.kind == "i":
            return _in_file(frame, source, cells, stored)
    header = frame.columns.to_frame().to_numpy(object).T
    cells = pd.DataFrame(np.vstack([header, frame.to_numpy(object)]), dtype=object)
    return _Original(
        cells.set_axis(cells.index + 1),
        np.arange(len(header)),
        len(header) + np.arange(len(frame)),
        np.arange(frame.shape[1]),
        np.zeros(cells.shape, bool),
    )


def _in_file(frame: pd.DataFrame, source: Source, cells: pd.DataFrame, stored: Source) -> _Original:
    """`source` is that of the frame, and `stored` that of the file's `cells`."""
    lines = cells.index
    is_passed_over = lines.isin([line for line, _ in source.passed_over])
    is_concealed = np.zeros(cells.shape, bool)
    addresses = np.array(list(stored.concealed), int).reshape(-1, 2)
    rows, columns = lines.get_indexer(addresses[:, 0]), cells.columns.get_indexer(addresses[:, 1])
    is_there = (rows >= 0) & (columns >= 0)
    is_concealed[rows[is_there], columns[is_there]] = True
    return _Original(
        cells,
        np.flatnonzero(~is_passed_over & (lines < frame.index[0])),
        lines.get_indexer(frame.index),
        cells.columns.get_indexer(pd.Index(source.positions)),
        is_concealed,
    )


def _refuse_figures_as_years(texts: Array, unprinted: Array) -> None:
    for text in texts:
        if np.isin(list(years_in(str(text))), unprinted).any():
            raise InputError(
                "A title or a note holds a number that reads like a year, but equals a figure that "
                "is not printed. Take it out, and put it back in the release if it is a year."
            )


def _omissions(given: GivenRows, original: _Original, is_changed: Array, body: Array) -> list[str]:
    sentences = []
    is_blanked = is_changed[body].any(axis=0)
    if is_blanked.any():
        name_of = dict(zip(original.columns.tolist(), given.frame.columns, strict=True))
        names = [name_of.get(k) or f"column {k + 1}" for k in np.flatnonzero(is_blanked).tolist()]
        sentences.append(f"These columns were left blank: {names_of(names)}.")
    lines = original.cells.index[np.setdiff1d(np.flatnonzero(is_changed.any(axis=1)), body)]
    if len(lines):
        sentences.append(
            f"In line {listing(map(str, lines), len(lines))}, numbers were replaced by {MARK}, or "
            "text was left out."
        )
    if given.long[given.count].astype(str).str.contains(r"\d\s*[(\[%*a-df-zA-DF-Z]").any():
        sentences.append("Shares and flags after a figure were left out.")
    source = source_of(given.frame)
    if source is not None and (source.skipped or source.doubts or source.part):
        sentences.append(f"Other sheets and comments of {source.name} were not copied.")
    return sentences
