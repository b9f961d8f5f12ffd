"""Delimited text to cells, with the separator found from the text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice

import pandas as pd

from nfold_apps.errors import InputError

_SEPARATORS = ("\t", ";", ",", "|")
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 4_000_000


def delimited_cells(text: str, name: str, separator: str | None = None) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by line, and their separator. A blank is ""."""
    if fenced := re.fullmatch(r"(?s)\s*?```\w*(\n.*\n)```\s*", text):  # Pasted from Markdown.
        text = fenced[1]
    if declared := re.match(r'(?i)"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    head = text[:_SAMPLE_CHARACTERS]
    separator = separator or max(_SEPARATORS, key=lambda mark: _fit(_widths(head, mark, name)))
    width = max(_widths(head, separator, name), default=0)
    if not width:
        raise InputError(f"{name} is empty")
    try:
        try:
            cells = _parsed(text, separator, width)
        except pd.errors.ParserError:  # A late line, such as a footnote, may be the widest.
            cells = _parsed(text, separator, max(_widths(text, separator, name, None)))
    except pd.errors.ParserError as error:
        why = str(error).split("error: ")[-1].strip().replace("EOF inside string", "an open quote")
        raise InputError(f"{name} is not a table: {why}") from None
    return cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), separator


def _parsed(text: str, separator: str, width: int) -> pd.DataFrame:
    return pd.read_csv(
        io.StringIO(text),
        sep=separator,
        names=range(width),
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )


def _widths(text: str, separator: str, name: str, most: int | None = _SAMPLE_ROWS) -> list[int]:
    """The number of fields in each of the first rows."""
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return list(map(len, islice(rows, most)))
    except csv.Error as error:
        raise InputError(f"{name} is not a table ({error}). Look for an open quote.") from None


def _fit(widths: list[int]) -> int:
    """How many rows a separator cuts into the same number of fields."""
    rows = Counter(width for width in widths if width > 1)
    return max(rows.values(), default=0)
