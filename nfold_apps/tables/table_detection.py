"""Table detection: find the header and the body among a file's titles and footnotes.

The rules are heuristics for the layouts that statistical agencies and spreadsheets use. What they
pass over is recorded in `Source.remarks`. The *stub* is the columns of row labels, and a *spanner*
is a heading over several columns.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.source import Lines, Source, with_source
from nfold_apps.tables.wording import warn


@dataclass
class DetectionSettings:
    """How far the rules look. Larger values cover odder files, but take longer."""

    # The header is sought among so many first rows, which also give the table's usual width.
    sample_rows: int = 200
    # Notes are sought among so many last rows.
    max_note_lines: int = 2_000
    # A header of more rows would risk taking in rows of the body.
    max_header_rows: int = 4


SETTINGS = DetectionSettings()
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

TextRow = list[str]


def detect_table(cells: pd.DataFrame, source: Source) -> pd.DataFrame:
    """The table in a grid of text that has no empty row or column. Blanks are missing values."""
    is_filled = cells.notna().to_numpy()
    head = _text_rows(cells.iloc[: SETTINGS.sample_rows + SETTINGS.max_header_rows])
    main = _main_header_row(is_filled[: SETTINGS.sample_rows], head)
    first, last = _header_extent(head, main, is_filled[: SETTINGS.sample_rows].sum(axis=1))
    body = cells.iloc[last + 1 :]
    remarks = []
    if first:
        remarks.append(f"The text above line {cells.index[first]} was read as titles.")
    if is_filled[main].sum() > 1 and (notes_start := _notes_start(body, source.name)) < len(body):
        remarks.append(f"Line {body.index[notes_start]} and what follows were read as notes.")
        body = body.iloc[:notes_start]
    is_used = is_filled[first : last + 1].any(axis=0) | body.notna().any().to_numpy()
    body = body.loc[:, is_used]
    header = [[row[k] for k in np.flatnonzero(is_used)] for row in head[first : last + 1]]
    names, headings, spanner = _column_names(header)
    others = pd.concat([cells.iloc[:first], cells.iloc[last + 1 + len(body) :]])
    source = replace(
        source,
        headings=headings,
        spanner=spanner,
        remarks=tuple(remarks),
        passed_over=lines_of(others),
        header_cells=int(is_filled[first : last + 1].sum()),
        positions=tuple(map(int, body.columns)),
    )
    return with_source(body.set_axis(_name_blank_headers(names, body, source.name), axis=1), source)


def lines_of(cells: pd.DataFrame) -> Lines:
    rows = zip(cells.index.tolist(), _text_rows(cells), strict=True)
    return tuple((line, tuple(filter(None, row))) for line, row in rows)


def _text_rows(cells: pd.DataFrame) -> list[TextRow]:
    return list(cells.to_numpy(object, na_value="").tolist())


def _has_number(texts: Sequence[str]) -> bool:
    return any(map(_NUMBER.match, texts))


def _main_header_row(is_filled: Array, rows: list[TextRow]) -> int:
    """The first row that is about as wide as the table. `is_filled` is by row and column."""
    counts = is_filled.sum(axis=1)
    usual_count = int(np.median(counts[counts > 1])) if (counts > 1).any() else 1
    # A wide table's header may leave its stub unnamed, so leading blanks count towards the width:
    # all of them if the rest of the row is full, and else one if the row reaches the last column.
    indent = is_filled.argmax(axis=1)
    is_contiguous = (counts > 1) & (indent + counts == is_filled.shape[1])
    widths = counts + np.where(is_contiguous, indent, (indent > 0) & is_filled[:, -1])
    first = int(np.argmax(widths >= min(max(usual_count - 1, 2), counts.max())))
    # A row with one cell too few is a title if what follows it reads like a header.
    is_short = counts[first] < usual_count and is_filled[first, 0]
    if is_short and first + 1 < len(counts):
        is_next_header = counts[first + 1] >= usual_count and not _has_number(rows[first + 1])
        return first + 1 if is_next_header else first
    return first


def _header_extent(rows: list[TextRow], main: int, counts: Array) -> tuple[int, int]:
    """The header's first and last row. `counts` are the filled cells in each row.

    The header grows from the row `main` for as long as that tells more columns apart.
    """

    def count_repeats(first: int, last: int) -> int:
        keys = [key for key in _column_headings(rows[first : last + 1]) if any(key)]
        return len(keys) - len(set(keys))

    first = last = main
    while last - first + 1 < SETTINGS.max_header_rows and (repeats := count_repeats(first, last)):
        below = rows[last + 1] if last + 2 < len(counts) else None
        is_heading = below is not None and (
            not _has_number(below) or not below[0] or rows[last][0] in ("", below[0])
        )
        if first and any(rows[first - 1][1:]) and count_repeats(first - 1, last) < repeats:
            first -= 1
        elif is_heading and count_repeats(first, last + 1) < repeats:
            last += 1
        else:
            break
    return first, last


def _column_headings(header: list[TextRow]) -> list[tuple[str, ...]]:
    """Each column's heading in each row. A spanner extends over the blanks to its right."""
    spread = [list(row) for row in header]
    for depth, row in enumerate(spread[:-1]):
        for k in range(2, len(row)):
            is_inside = all(above[k] == above[k - 1] for above in spread[:depth])
            if not row[k] and is_inside and header[-1][k] and header[-1][k - 1]:
                row[k] = row[k - 1]
    return list(zip(*spread, strict=True))


def _column_names(
    header: list[TextRow],
) -> tuple[list[str], dict[str, tuple[str, ...]], str | None]:
    """The columns' names, and what `Source` keeps as `headings` and as `spanner`."""
    if len(header) == 1:
        return header[0], {}, None
    headings = _column_headings(header)
    spanner = None
    spanners = {parts[0] for parts in headings[1:] if parts[0] and parts[-1] not in ("", parts[0])}
    # A lone spanner over nearly all columns names their factor, and is no part of their names.
    spanned = sum(parts[0] in spanners for parts in headings)
    if len(spanners) == 1 and spanned >= len(set(headings[1:])) - 2:
        spanner = spanners.pop()
        headings = [
            (second or ("" if top == spanner else top), *rest) for top, second, *rest in headings
        ]
    names = [" / ".join(dict.fromkeys(filter(None, parts))) for parts in headings]
    has_levels = len(headings[0]) > 1
    return names, dict(zip(names, headings, strict=True)) if has_levels else {}, spanner


def _name_blank_headers(names: list[str], body: pd.DataFrame, file: str) -> list[str]:
    """Name unheaded columns of labels left of a named column. Refuse other unheaded cells."""
    names = list(names)
    for k in range(1, len(names)):
        if not names[k]:
            values = body.iloc[:, k].dropna()
            if (
                not any(names[k + 1 :])
                or values.iloc[: SETTINGS.sample_rows].str.match(_NUMBER.pattern).all()
            ):
                raise InputError(
                    f"{file}, line {values.index[0]}: {values.iloc[0]!r} stands under no header. "
                    "Name the column, or put quotes round a value that holds the separator."
                )
            names[k] = f"column {k + 1}"
    return names


def _notes_start(body: pd.DataFrame, name: str) -> int:
    """The position of the first row of footnotes, or the body's length if there are none.

    Rows are scanned upwards until one holds figures. The notes start at the topmost scanned row
    that opens like a note, follows an empty line or is a sentence. The last two cases give a
    warning.
    """
    start = len(body)
    is_explicit = True
    for row in range(len(body) - 1, max(len(body) - SETTINGS.max_note_lines, 0), -1):
        first, *others = body.iloc[row].dropna()
        word_counts = [len(text.split()) for text in (first, *others)]
        opens_note = bool(_NOTE_OPENING.match(first) or (not others and _LONE_KEYWORD.match(first)))
        is_prose = max(word_counts) >= 3 and all(len(text) > 4 for text in others)
        if others and not opens_note and (_has_number(others) or not is_prose):
            break
        follows_gap = body.index[row] > body.index[row - 1] + 1 and re.search("[ :#]", first)
        is_sentence = sum(word_counts) >= 4 and (first, *others)[-1].endswith(".")
        if opens_note or ((not others or word_counts[0] >= 3) and (follows_gap or is_sentence)):
            start = row
            is_explicit = opens_note
    if not is_explicit:
        note = body.iloc[start].dropna().iloc[0]
        warn(f"{name}: read line {body.index[start]} on as notes: {note!r}")
    return start
