"""Sheets that hold no table: covers, contents and notes."""

from __future__ import annotations

from nfold_apps.tables.layout.cell_kinds import is_entry, is_year
from nfold_apps.tables.numbers import is_numeral
from nfold_apps.tables.source import Lines


def holds_table(lines: Lines) -> bool:
    """Whether figures or marks follow a label in many rows, or several figures do in one."""
    # The first row of several cells is a header at best. "Year: | 2018" is a line of a cover.
    wide = [texts for _, texts in lines if len(texts) > 1]
    rows = [texts[1:] for texts in wide[1:] if not texts[0].endswith(":")]
    with_entries = sum(any(map(is_entry, row)) for row in rows)
    return 2 * with_entries >= len(rows) > 0 or any(
        sum(is_numeral(text) and not is_year(text) for text in row) > 1 for row in rows
    )


def lines_with_figures(lines: Lines) -> list[int]:
    """The lines of prose with a cell that is a number, but neither a year nor that of a note."""
    found = []
    running = 0
    for line, texts in lines:
        is_numbered = len(texts) > 1 and (texts[0] == str(running + 1) or texts[1].count(" ") > 2)
        running += is_numbered
        if any(is_numeral(text) and not is_year(text) for text in texts[is_numbered:]):
            found.append(line)
    return found
