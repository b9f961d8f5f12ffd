"""Parsing of delimited text (CSV, TSV), with the separator detected from the text.

The separator is the candidate that cuts the most rows into the same number of fields. Unlike
`csv.Sniffer`, this does not need most lines to agree, so titles and footnotes do not mislead it.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from nfold_apps.errors import InputError

_SEPARATORS = ("\t", ";", ",", "|")


@dataclass
class SniffingSettings:
    """How much of a file is sampled. More gets past longer titles, but takes longer."""

    # The rows whose fields are counted for each candidate separator.
    sample_rows: int = 200
    # Those rows are taken from so many characters, which spares copies of a large file.
    sample_characters: int = 4_000_000


SETTINGS = SniffingSettings()


def delimited_cells(text: str, name: str, separator: str | None = None) -> tuple[pd.DataFrame, str]:
    """The cells, indexed by line, and their separator. A blank is ""."""
    if fenced := re.fullmatch(r"(?s)\s*?```\w*(\n.*\n)```\s*", text):  # Pasted from Markdown.
        text = fenced[1]
    # Excel takes the separator from a first line such as "sep=;".
    if declared := re.match(r'(?i)"?sep=(.)"?\n', text):
        separator = declared[1]
        text = text[declared.end() - 1 :]
    head = text[: SETTINGS.sample_characters]

    def sampled_counts(candidate: str) -> list[int]:
        return _field_counts(head, candidate, name, SETTINGS.sample_rows)

    if not separator:
        separator = max(_SEPARATORS, key=lambda mark: _consistent_rows(sampled_counts(mark)))
    width = max(sampled_counts(separator), default=0)
    if not width:
        raise InputError(f"{name} is empty")
    try:
        try:
            cells = _parse(text, separator, width)
        except pd.errors.ParserError:  # A late line, such as a footnote, may be the widest.
            cells = _parse(text, separator, max(_field_counts(text, separator, name, None)))
    except pd.errors.ParserError as error:
        why = str(error).split("error: ")[-1].strip().replace("EOF inside string", "an open quote")
        raise InputError(f"{name} is not a table: {why}") from None
    return cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), separator


def _parse(text: str, separator: str, width: int) -> pd.DataFrame:
    return pd.read_csv(
        io.StringIO(text),
        sep=separator,
        names=range(width),
        dtype=str,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )


def _field_counts(text: str, separator: str, name: str, max_rows: int | None) -> list[int]:
    """The number of fields in each of the first `max_rows` rows, or in all if that is None."""
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return list(map(len, islice(rows, max_rows)))
    except csv.Error as error:
        raise InputError(f"{name} is not a table ({error}). Look for an open quote.") from None


def _consistent_rows(field_counts: list[int]) -> int:
    """How many rows a separator cuts into the same number of fields."""
    rows = Counter(count for count in field_counts if count > 1)
    return max(rows.values(), default=0)
