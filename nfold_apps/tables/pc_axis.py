"""A reader for PC-Axis files (.px), the format of Statistics Sweden's PxWeb.

A file is a list of KEYWORD("variable")=values; entries. STUB and HEADING name the variables, and
DATA has a figure or a quoted mark for each combination of their VALUES, the last varying fastest.
We read the default language, and give a row for each figure.
"""

from __future__ import annotations

import codecs
import math
import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd

from nfold_apps.disk.text import decoded
from nfold_apps.errors import InputError
from nfold_apps.tables.typed_files import CodedColumn

# One entry, or the start of the data. A keyword in another language keeps its [code].
_ENTRY = re.compile(
    r'[\s;]*(?:(?P<data>DATA)\s*=|(?P<keyword>[^\s=(;"]+)\s*(?:\((?P<of>(?:"[^"]*"|[^")])*+)\))?'
    r'\s*=(?P<values>(?:"[^"]*"|[^";])*+);)'
)
# A long text is written as several quoted pieces with no comma between them.
_TEXT = re.compile(r'(?:"[^"]*"\s*)+')
_FIGURE = re.compile(r'"[^"]*"|[^\s,;"]+')

_Entries = dict[tuple[str, ...], list[str]]


def pc_axis_columns(data: bytes, name: str, encoding: str | None) -> list[CodedColumn]:
    """A column for each variable, and then the figures as "value"."""
    entries, body = _parse(decoded(data, name, encoding or _declared_encoding(data)), name)
    if any(keyword == "KEYS" for keyword, *_ in entries):
        raise InputError(
            f"{name} is a sparse PC-Axis file (KEYS), which is not read. Download it as CSV."
        )
    variables = [*entries.get(("STUB",), ()), *entries.get(("HEADING",), ())]
    labels = [_labels(entries, variable, name) for variable in variables]
    shape = [len(values) for values in labels]
    figures = _FIGURE.findall(body)
    if not variables or len(figures) != math.prod(shape):
        raise InputError(
            f"{name} has {len(figures):,} figures, but the STUB and HEADING of this PC-Axis file "
            f"call for {math.prod(shape) if variables else 0:,}"
        )
    codes, distinct = pd.factorize(np.array(figures, object))
    places = np.unravel_index(np.arange(len(figures)), shape)
    return [
        *map(CodedColumn, variables, labels, places),
        CodedColumn("value", [text.strip('"') for text in distinct], codes),
    ]


def _declared_encoding(data: bytes) -> str | None:
    """The CODEPAGE, unless the text is UTF-8, which editors save without changing that entry."""
    with suppress(UnicodeDecodeError):
        data.decode()
        return None
    if declared := re.search(rb'CODEPAGE\s*=\s*"([\w-]+)"', data):
        with suppress(LookupError):
            return codecs.lookup(declared[1].decode()).name
    return None


def _parse(text: str, name: str) -> tuple[_Entries, str]:
    """The values of each keyword and its arguments, and the text of the data."""
    entries: _Entries = {}
    position = 0
    while entry := _ENTRY.match(text, position):
        position = entry.end()
        if entry["data"]:
            return entries, text[position:]
        entries[entry["keyword"].upper(), *_texts(entry["of"] or "")] = _texts(entry["values"])
    line = text.count("\n", 0, len(text) - len(text[position:].lstrip())) + 1
    raise InputError(f"{name}, line {line}: a PC-Axis file should have KEYWORD=...; or DATA= here")


def _texts(values: str) -> list[str]:
    return ["".join(pieces.split('"')[1::2]).strip() for pieces in _TEXT.findall(values)]


def _labels(entries: _Entries, variable: str, name: str) -> list[str]:
    """A variable's values. Those that repeat are told apart by their codes."""
    codes = entries.get(("CODES", variable), [])
    if not (values := entries.get(("VALUES", variable), codes)):
        raise InputError(f"{name} is a PC-Axis file with no VALUES for {variable!r}")
    if len(codes) != len(values):
        return values
    counts = Counter(values)
    return [
        f"{code} {value}" if counts[value] > 1 else value
        for code, value in zip(codes, values, strict=True)
    ]
