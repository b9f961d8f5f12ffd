"""Find the table among a file's cells: under titles, below its header, and above its footnotes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.source import Source, with_source
from nfold_apps.tables.wording import warn

_SAMPLE_ROWS = 200
_MOST_NOTE_LINES = 2_000
_MOST_HEADER_ROWS = 4
_NUMBER = re.compile(r"[-+]?[\d.,]+$")
_NOTE_WORDS = (
    r"(data )?sources?|(foot)?notes?|key|(symbol )?legend|caveats?|how to cite|special values?"
    r"|quellen?|anmerkung(en)?|hinweise?|zeichenerklärung|fuentes?|fonte|notas?|remarques?|champ"
    r"|lecture|bron|källa|kilde|lähde|źródło"
)
# How agencies open their notes: with a rule, a keyword, or a symbol that is then explained.
_NOTE_OPENING = re.compile(
    rf"(?i)[-=_]{{3,}}$|©|({_NOTE_WORDS})(\(s\))?\s*\d*\s*:"
    r"|(\[\w+( \d+)?\]|[*†‡]+|\.\.)\s*[=:]?\s*[^\W\d]+ \w|\S{1,3} = [^\W\d]"
)
_LONE_KEYWORD = re.compile(rf"(?i)({_NOTE_WORDS})$")

Row = list[str]


def framed(cells: pd.DataFrame, source: Source) -> pd.DataFrame:
    """The table in a grid of text that has no empty row or column. Blanks are missing values."""
    filled = cells.notna().to_numpy()
    head = _rows(cells.iloc[: _SAMPLE_ROWS + _MOST_HEADER_ROWS])
    main = _header_row(filled[:_SAMPLE_ROWS], head)
    first, last = _header_rows(head, main, filled[:_SAMPLE_ROWS].sum(axis=1))
    body, remarks = cells.iloc[last + 1 :], []
    if first:
        remarks.append(f"The text above line {cells.index[first]} was read as titles.")
    if filled[main].sum() > 1 and (end := _notes_start(body, source.name)) < len(body):
        remarks.append(f"Line {body.index[end]} and what follows were read as notes.")
        body = body.iloc[:end]
    is_used = filled[first : last + 1].any(axis=0) | body.notna().any().to_numpy()
    body = body.loc[:, is_used]
    header = [[row[k] for k in np.flatnonzero(is_used)] for row in head[first : last + 1]]
    names, headings, spanner = _names(header)
    source = replace(source, headings=headings, spanner=spanner, remarks=tuple(remarks))
    return with_source(body.set_axis(_all_named(names, body, source.name), axis=1), source)


def _rows(cells: pd.DataFrame) -> list[Row]:
    return list(cells.to_numpy(object, na_value="").tolist())


def _has_number(texts: Sequence[str]) -> bool:
    return any(map(_NUMBER.match, texts))


def _header_row(is_filled: Array, rows: list[Row]) -> int:
    """The first line that is about as wide as the table."""
    filled = is_filled.sum(axis=1)
    usual = int(np.median(filled[filled > 1])) if (filled > 1).any() else 1
    # A wide table's header may lack the names of its label columns.
    indent = is_filled.argmax(axis=1)
    is_unbroken = (filled > 1) & (indent + filled == is_filled.shape[1])
    spans = filled + np.where(is_unbroken, indent, (indent > 0) & is_filled[:, -1])
    first = int(np.argmax(spans >= min(max(usual - 1, 2), filled.max())))
    # A line with one cell too few is a title if what follows it reads like a header.
    if filled[first] < usual and is_filled[first, 0] and first + 1 < len(filled):
        first += bool(filled[first + 1] >= usual and not _has_number(rows[first + 1]))
    return first


def _header_rows(rows: list[Row], main: int, filled: Array) -> tuple[int, int]:
    """A header takes in the lines next to it for as long as that tells more columns apart."""

    def repeats(first: int, last: int) -> int:
        keys = [key for key in _keys(rows[first : last + 1]) if any(key)]
        return len(keys) - len(set(keys))

    first = last = main
    while last - first + 1 < _MOST_HEADER_ROWS and (left := repeats(first, last)):
        below = rows[last + 1] if last + 2 < len(filled) else None
        is_heading = below is not None and (
            not _has_number(below) or not below[0] or rows[last][0] in ("", below[0])
        )
        if first and any(rows[first - 1][1:]) and repeats(first - 1, last) < left:
            first -= 1
        elif is_heading and repeats(first, last + 1) < left:
            last += 1
        else:
            break
    return first, last


def _keys(header: list[Row]) -> list[tuple[str, ...]]:
    """Each column's name in each row. An upper name reaches over the blanks to its right."""
    spread = [list(row) for row in header]
    for depth, row in enumerate(spread[:-1]):
        for k in range(2, len(row)):
            is_inside = all(above[k] == above[k - 1] for above in spread[:depth])
            if not row[k] and is_inside and header[-1][k] and header[-1][k - 1]:
                row[k] = row[k - 1]
    return list(zip(*spread, strict=True))


def _names(header: list[Row]) -> tuple[list[str], dict[str, tuple[str, ...]], str | None]:
    """(the columns' names, the parts of those that have several, a name over all of them)"""
    if len(header) == 1:
        return header[0], {}, None
    keys, spanner = _keys(header), None
    over = {key[0] for key in keys[1:] if key[0] and key[-1] and key[0] != key[-1]}
    if len(over) == 1 and sum(key[0] in over for key in keys) >= len(set(keys[1:])) - 2:
        spanner = over.pop()
        keys = [("", *key[1:]) if key[0] == spanner else key for key in keys]
        keys = [(key[1] or key[0], *key[2:]) for key in keys]
    names = [" / ".join(dict.fromkeys(filter(None, key))) for key in keys]
    return names, dict(zip(names, keys, strict=True)) if len(keys[0]) > 1 else {}, spanner


def _all_named(names: list[str], body: pd.DataFrame, file: str) -> list[str]:
    """Labels left of a named column need no header. Anything else under none is a slip."""
    names = list(names)
    for k in range(1, len(names)):
        if not names[k]:
            values = body.iloc[:, k].dropna()
            if (
                not any(names[k + 1 :])
                or values.iloc[:_SAMPLE_ROWS].str.match(_NUMBER.pattern).all()
            ):
                raise InputError(
                    f"{file}, line {values.index[0]}: {values.iloc[0]!r} stands under no header. "
                    "Name the column, or put quotes round a value that holds the separator."
                )
            names[k] = f"column {k + 1}"
    return names


def _notes_start(body: pd.DataFrame, name: str) -> int:
    """Where the notes begin: at the first opening from which on no line holds figures."""
    start, is_explicit = len(body), True
    for at in range(len(body) - 1, max(len(body) - _MOST_NOTE_LINES, 0), -1):
        first, *others = body.iloc[at].dropna()
        words = [len(text.split()) for text in (first, *others)]
        opens = bool(_NOTE_OPENING.match(first) or (not others and _LONE_KEYWORD.match(first)))
        is_prose = max(words) >= 3 and all(len(text) > 4 for text in others)
        if others and not opens and (_has_number(others) or not is_prose):
            break
        is_apart = body.index[at] > body.index[at - 1] + 1 and re.search("[ :#]", first)
        is_sentence = sum(words) >= 4 and (first, *others)[-1].endswith(".")
        if opens or ((not others or words[0] >= 3) and (is_apart or is_sentence)):
            start, is_explicit = at, opens
    if not is_explicit:
        note = body.iloc[start].dropna().iloc[0]
        warn(f"{name}: read line {body.index[start]} on as notes: {note!r}")
    return start
