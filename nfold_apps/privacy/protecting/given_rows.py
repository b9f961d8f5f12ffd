"""The user's table as it came, and which of its rows and columns hold the figures."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import headers
from nfold_apps.privacy.reading.crosstabs import from_crosstab
from nfold_apps.privacy.reading.shapes import holds_figures
from nfold_apps.privacy.release import Pattern
from nfold_apps.tables.files import read_table, read_tables
from nfold_apps.tables.source import Source, source_of
from nfold_apps.tables.wording import names_of, warn

# Stricter than in an audit, since a column "No", "Level 1" or "Day cases" may hold true counts.
_NUMBERED_LABEL = (
    r"(code|\d\dcd|\b(cd|id|key|fips|iso|kode?|codigo|codice))$"
    r"|^((calendar|financial|fiscal|academic|school) )?"
    r"(year|quarter|month|week|period|date|age|grade|decile|quintile|jahr|annee|ano|jaar)$"
)
# A figure in a label, as in "Women (n = 12)".
_SIZE_IN_LABEL = re.compile(r"(?i)\bn\s*=\s*\d")
# What may be one: a share, or a number with a word, in brackets. Years, bands and notes are none.
_FIGURE_IN_BRACKETS = re.compile(
    r"(?i)[(\[](?!note)[^\d()]*(?!(?:19|20)\d\d\b)\d[\d.,]*"
    r"(?:\s*%|\s+(?!to|and|or|year|month)[a-z])"
)
# A share or a quotient that is written as text.
_QUOTIENT = r"\d\s*%|\d\s*:\s*\d|\b\d{1,3}/\d|\d\s+of\s+\d|\d\s*\(\d"


@dataclass(frozen=True)
class GivenRows:
    """`long` has a row for each figure of `frame`, row by row, with the index of that row."""

    # With its labels in columns.
    frame: pd.DataFrame
    long: pd.DataFrame
    # The columns of `long` that hold the figures, and labels that are fit to publish.
    count: Hashable
    labels: list[Hashable]
    # By marginal table: some rows of `long`, and the key of each one's sum.
    sums: dict[Pattern, tuple[Array, Array]]

    def before_unpivoting(self) -> GivenRows:
        """With the file's crosstab for the frame, if that is what `from_crosstab` made of it."""
        source = source_of(self.frame)
        if source is None or self.frame.index.is_unique:
            return self
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            wide = read_table(source.path, **reading_of(source))
            if from_crosstab(wide).equals(self.frame):
                return replace(self, frame=wide)
        return self

    def frame_rows(self) -> Array:
        """The positions of the frame's rows that hold figures."""
        if len(self.long) == len(self.frame):
            return np.arange(len(self.frame))
        return np.asarray(self.frame.index.get_indexer(self.long.index.unique()))

    def frame_columns(self) -> tuple[list[int], list[int]]:
        """The positions of the frame's columns of figures, and of labels.

        Reading may rename and unpivot columns, so they are found by what they hold.
        """
        rows = self.frame_rows()
        width = len(self.long) // len(rows)
        cells = _texts(self.frame.iloc[rows])
        names = list(self.frame.columns)
        unused = [k for k, name in enumerate(names) if name == self.count]
        if width > 1 or not unused:
            unused = [k for k, name in enumerate(names) if name not in self.long.columns]
        figures: list[int] = []
        # From the right, since a column of labels may happen to equal one of figures.
        for column in _texts(self.long[[self.count]]).reshape(len(rows), width).T[::-1]:
            while unused and (cells[:, unused[-1]] != column).any():
                unused.pop()
            if not unused:
                raise InputError("The figures could not be traced to their cells in the table")
            figures.insert(0, unused.pop())
        stub = _texts(self.long[self.labels].iloc[::width])
        labels = [
            k
            for k, name in enumerate(names)
            if name in self.labels
            or (
                k < figures[0]
                and name not in self.long.columns
                and ((stub == cells[:, [k]]) | (cells[:, [k]] == "")).all(axis=0).any()
            )
        ]
        return figures, labels


def _texts(frame: pd.DataFrame) -> Array:
    """Cells in a form that is equal for 7, 7.0 and "7", and is empty for a blank."""
    cells = frame.to_numpy(object)
    as_text = np.frompyfunc(lambda cell: str(cell).removesuffix(".0"), 1, 1)
    return np.where(pd.isna(cells), "", as_text(cells))


def publishable_labels(
    long: pd.DataFrame, columns: list[Hashable], given: pd.DataFrame
) -> list[Hashable]:
    """Those of the columns that are labels, and not further figures such as a rank or a base.

    A column of numbers counts if its name says so. Else it counts, as one of remarks does, only
    if the rows need it to differ. So does text with digits, such as "3/34", unless it is a code or
    a band and stands before the figures in the `given` frame.
    """
    kept = list(columns)
    is_figures = [name not in columns and holds_figures(cells) for name, cells in given.items()]
    later = given.columns[is_figures.index(True) :] if any(is_figures) else []
    for name in reversed(columns):
        if headers.reads_as(_NUMBERED_LABEL, name):
            continue
        others = [other for other in kept if other != name]
        texts = pd.Index(long[name].dropna().unique()).astype(str)
        has_figures = (
            len(texts) > 1 and texts.str.contains(r"\d" if name in later else _QUOTIENT).any()
        )
        is_suspect = (
            has_figures or holds_figures(long[name]) or headers.reads_as(headers.NOTE, name)
        )
        if others and is_suspect and not long.duplicated(others).any():
            kept = others
    return kept


def refuse_sizes_in_labels(labels: Iterable[object]) -> None:
    if any(isinstance(label, str) and _SIZE_IN_LABEL.search(label) for label in labels):
        raise InputError(
            'A label holds a figure, as in "n = 12", which could give a hidden one away. Take it '
            "out of the label, and give it as a total."
        )


def warn_of_figures_in_labels(frame: pd.DataFrame, labels: list[Hashable]) -> None:
    """Headers and labels are published as they are, so point out any that may hold a figure."""
    for position, (name, cells) in enumerate(frame.items(), 1):
        texts = [name, *(cells.dropna().unique() if name in labels else ())]
        is_remark = cells.isna().all() and re.search(r"\d", str(name)) and " " in str(name)
        if is_remark or any(_FIGURE_IN_BRACKETS.search(str(text)) for text in texts):
            warn(
                f"The header or a label in column {position} holds a number that may be a figure "
                "of the table. It will be published as it is, so take it out if it is one."
            )


def table_in_file(path: str | os.PathLike[str], **reading: Any) -> pd.DataFrame:
    """The one table on a file's visible sheets, as an audit reads it."""
    tables = [(frame, source_of(frame)) for frame in read_tables(path, **reading)]
    visible = [(frame, source) for frame, source in tables if source and not source.is_hidden]
    if len(tables) > 1 and len(visible) != 1:
        parts = [source.part for _, source in tables if source]
        raise InputError(
            f"{os.path.basename(path)} has the tables {names_of(parts)}. Give one of them, as "
            "FILE#SHEET or in a file of its own. Tables of the same data must be protected "
            "together, from their joint table."
        )
    return (visible or tables)[0][0]


def reading_of(source: Source) -> dict[str, Any]:
    """The arguments with which its file can be read again."""
    return {"encoding": source.encoding, "decimal": source.decimal, "sheet": source.sheet}


def is_as_in_file(frame: pd.DataFrame) -> bool:
    """Whether the frame came from a file, and neither has been changed since."""
    source = source_of(frame)
    if source is None:
        return False
    for read in (read_table, table_in_file):
        try:
            with warnings.catch_warnings(action="ignore"):  # They were given the first time.
                if frame.equals(read(source.path, **reading_of(source))):
                    return True
        except InputError:
            continue
    return False
