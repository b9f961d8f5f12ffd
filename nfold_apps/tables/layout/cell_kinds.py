"""What a cell's text looks like. This decides layout alone: `privacy` says what a mark means."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.source import Lines

TextRow = list[str]

NUMBER = re.compile(r"[-+]?[\d.,]+$")
_FLAG = r"[a-z]{1,3}|[A-Z]|[*†‡]+|\[\w[\w ]{0,9}\]|\(\w{1,2}\)"
_DIGITS = r"[-+\u2212($€£¥]{0,2}\s*[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?[%)$€£¥]?"
_FIGURE = re.compile(rf"{_DIGITS}(?:\s*(?:{_FLAG}|\([^()]*[%\d]\)))?")
_MARK = re.compile(
    r"(?i)[-\u2013\u2014\u2212.…:*·•~/!^†‡]{1,4}(?: ?[a-z]{1,3})?|[cdfknsuxz]{1,2}|n[./]?[adp]\.?"
    r"|\[[a-z ]{1,12}\]|\([a-z]{1,2}\)|(?:[<>≤≥]=?|(?:less|fewer) than)\s*\d[\d.,]*%?"
    r"|sup|supp|suppr\w*|redacted|withheld|masked|hidden|confidential|secret|unreliable|missing"
    r"|not (?:available|applicable|published)|nil|low"
)
_YEAR = re.compile(r"(19|20)\d\d")


def has_number(texts: Iterable[str]) -> bool:
    return any(map(NUMBER.match, texts))


def is_flag(text: str) -> bool:
    """Whether text could be a status letter or a footnote's sign."""
    return bool(re.fullmatch(_FLAG, text))


def is_mark(text: str) -> bool:
    """Whether text looks like what agencies print in place of a figure."""
    return bool(_MARK.fullmatch(text))


def is_entry(text: str) -> bool:
    """Whether text is a figure or a mark, as opposed to a label."""
    return bool(_FIGURE.fullmatch(text) or _MARK.fullmatch(text))


def is_year(text: str) -> bool:
    return bool(_YEAR.fullmatch(text))


def text_rows(cells: pd.DataFrame) -> list[TextRow]:
    """The rows as lists, in which a blank is ""."""
    return list(cells.to_numpy(object, na_value="").tolist())


def lines_of(cells: pd.DataFrame) -> Lines:
    rows = zip(cells.index.tolist(), text_rows(cells), strict=True)
    return tuple((line, tuple(filter(None, row))) for line, row in rows)


def where(column: pd.Series, test: Callable[[str], bool]) -> Array:
    """A mask of the filled cells that pass the test, which sees each distinct text once."""
    codes, texts = pd.factorize(column)
    passes: Array = np.array([*map(test, texts.tolist()), False], bool)[codes]
    return passes


def holds_entries(column: pd.Series) -> bool:
    """Whether most of a column's filled cells are figures or marks."""
    return bool(2 * where(column, is_entry).sum() > column.count())
