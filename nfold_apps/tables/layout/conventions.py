"""Conventions of statistical agencies: columns of flags, a row of units, and joined keys."""

from __future__ import annotations

import re

import pandas as pd

from nfold_apps.tables.layout.cell_kinds import (
    TextRow,
    holds_entries,
    is_entry,
    is_flag,
    where,
)
from nfold_apps.tables.layout.settings import SETTINGS

_UNIT_LABEL = re.compile(r"(?i)(units?( of measure)?|(maß)?einheit|unité|unidad(es)?|eenheid)?:?")
_SCALE = re.compile(r"['\u2019]?000s?|1[ ,.]?000")
_UNIT = re.compile(
    r"(?i)\D*[%‰$€£¥]\D*(000s?)?|['\u2019]000s?|(in |1[ ,.]?000 )?(k?t|kg|ha|k?m[23²³]?"
    r"|[kmgt]wh|[gtp]j|eur|usd|gbp|no\.|number|count|persons|people|tonnes|tons|per ?cent"
    r"|thousands?|millions?|anzahl|personen|prozent|nombre|número|aantal|antal)"
)
# Eurostat's workbooks name the stub in a row of its own.
_STUB_NAME = re.compile(r".+ \((Labels|Codes)\)")


def flag_columns(cells: pd.DataFrame) -> list[int]:
    """The positions of the columns that have no header and hold flags for the figures before them.

    `cells` starts at the header. A merged header repeats the text to its left.
    """
    sample = cells.iloc[: SETTINGS.sample_rows].to_numpy(object, na_value="")
    found = []
    is_sparse = False
    for k in range(2, cells.shape[1]):
        pairs = zip(sample[1:, k - 1], sample[1:, k], strict=True)
        if sample[0, k] not in ("", sample[0, k - 1]) or k - 1 in found:
            continue
        if not all(own in ("", left) or is_flag(own) for left, own in pairs):
            continue
        figures, flags = cells.iloc[1:, k - 1], cells.iloc[1:, k]
        flags = flags[flags.notna() & ((flags != figures) | where(flags, is_entry))]
        if len(flags) and where(flags, is_flag).all() and holds_entries(figures):
            found.append(k)
            is_sparse |= 2 * len(flags) <= figures.count()
    # A lone, full column of letters before the last figures is more likely one of labels.
    return found if is_sparse or len(found) > 1 or cells.shape[1] - 1 in found else []


def with_flags_joined(cells: pd.DataFrame, header_row: int, positions: list[int]) -> pd.DataFrame:
    """Each flag after its figure, as in ": c". The rows above the header stay as they are."""
    cells = cells.copy()
    for k in positions:
        figures, flags = (cells.iloc[header_row:, j].fillna("") for j in (k - 1, k))
        joined = (figures + " " + flags.where(flags != figures, "")).str.strip()
        cells.iloc[header_row:, k - 1] = joined.mask(joined == "")
        cells.iloc[header_row:, k] = None
    return cells.dropna(how="all", axis=1)


def is_row_of_units(row: TextRow, below: pd.DataFrame) -> bool:
    """Whether the first row under the header gives units. A row of marks never does."""
    label, *others = row
    units = {k: text for k, text in enumerate(others, 1) if text}
    if not _UNIT_LABEL.fullmatch(label):
        return False
    words = {text for text in units.values() if _UNIT.fullmatch(text) or not is_entry(text)}
    rest = set(units.values()) - words
    return (
        (len(words) > 1 or any(map(_UNIT.fullmatch, words)))
        and all(_SCALE.fullmatch(text) or text in ("n", "N") for text in rest)
        and all(holds_entries(below.iloc[: SETTINGS.sample_rows, k]) for k in units)
    )


def names_the_stub(row: TextRow) -> bool:
    return bool(row[0]) and all(_STUB_NAME.fullmatch(text) for text in row if text)


def split_keys(name: str, keys: pd.Series) -> tuple[pd.DataFrame, str] | None:
    r"""The factors in a column such as Eurostat's "sex,geo\time", and the factor of the columns."""
    joined, backslash, across = name.partition("\\")
    names = [part.strip() for part in joined.split(",")]
    if not backslash or len(names) < 2 or not (keys.str.count(",") == len(names) - 1).all():
        return None
    factors = keys.str.split(",", expand=True).reindex(columns=range(len(names)))
    return factors.mask(factors == "").set_axis(names, axis=1), across.strip()
