"""The rows of a table's header, and the names that they give its columns.

The *stub* is the columns of row labels, and a *spanner* is a heading over several columns.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.layout.cell_kinds import NUMBER, TextRow, has_number
from nfold_apps.tables.layout.settings import SETTINGS


def main_header_row(is_filled: Array, rows: list[TextRow]) -> int:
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
        is_next_header = counts[first + 1] >= usual_count and not has_number(rows[first + 1])
        return first + 1 if is_next_header else first
    return first


def header_extent(rows: list[TextRow], main: int, counts: Array) -> tuple[int, int]:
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
            not has_number(below) or not below[0] or rows[last][0] in ("", below[0])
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


def column_names(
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


def name_blank_headers(names: list[str], body: pd.DataFrame, file: str) -> list[str]:
    """Name unheaded columns of labels left of a named column. Refuse other unheaded cells."""
    names = list(names)
    for k in range(1, len(names)):
        if not names[k]:
            values = body.iloc[:, k].dropna()
            if (
                not any(names[k + 1 :])
                or values.iloc[: SETTINGS.sample_rows].str.match(NUMBER.pattern).all()
            ):
                raise InputError(
                    f"{file}, line {values.index[0]}: {values.iloc[0]!r} stands under no header. "
                    "Name the column, or put quotes round a value that holds the separator."
                )
            names[k] = f"column {k + 1}"
    return names
