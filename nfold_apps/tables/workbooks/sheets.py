"""A sheet as every reader of workbooks gives it, and its grid of text.

Time and memory grow with the cells that hold something, not with the sheet's declared size.
"""

from __future__ import annotations

import datetime
import re
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_CELLS, require_at_most
from nfold_apps.tables.wording import listing, warn
from nfold_apps.tables.workbooks.number_formats import number_format

# (row, column), both from 1.
Address = tuple[int, int]
SheetCells = dict[Address, str]
# Left, top, right and bottom, all included.
CellRange = tuple[int, int, int, int]

WHITE = "FFFFFF"
INVISIBLE_FONT = "a font in the colour of its background"
_NUMBER = re.compile(r"-?[\d.]+")


@dataclass
class Sheet:
    """The stored values as text, and how the page shows them."""

    cells: SheetCells = field(default_factory=dict)
    merges: list[CellRange] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    # Why a cell's own style keeps its value off the page.
    masked: dict[Address, str] = field(default_factory=dict)
    percentages: set[Address] = field(default_factory=set)
    # Formulas that have no stored result.
    uncomputed: set[Address] = field(default_factory=set)
    doubts: list[str] = field(default_factory=list)
    # Warnings for whoever reads this sheet's values, and not for an audit alone.
    cautions: list[str] = field(default_factory=list)

    def put(self, address: Address, value: object, code: str, is_invisible: bool = False) -> None:
        """Store a value that has the number format `code`."""
        text = as_text(value)
        if code != "General":
            form = number_format(code)
            if isinstance(value, int | float) and form.is_percentage:
                self.percentages.add(address)
            # A format such as 00000 keeps the leading zeros of a code.
            if form.padded_width and text.lstrip("-").isdigit() and not isinstance(value, str):
                text = text.zfill(form.padded_width)
            if reason := form.concealment(value):
                self.masked[address] = reason
        if is_invisible:
            self.masked.setdefault(address, INVISIBLE_FONT)
        self.cells[address] = text

    @property
    def is_filled(self) -> bool:
        return any(map(str.strip, self.cells.values()))

    def concealed(self) -> dict[Address, str]:
        """For each cell whose value the page does not show, the reason."""
        reasons = dict(self.masked)
        if self.hidden_rows or self.hidden_columns:
            for row, column in self.cells:
                if row in self.hidden_rows:
                    reasons[row, column] = "a hidden row"
                elif column in self.hidden_columns:
                    reasons[row, column] = "a hidden column"
        return {address: why for address, why in reasons.items() if self.cells[address].strip()}

    def covered_numbers(self) -> list[int]:
        """The lines with a number that a merged cell of another value covers."""
        if not self.merges:
            return []
        numbers = sorted(address for address, text in self.cells.items() if _NUMBER.fullmatch(text))
        return sorted(
            {
                row
                for left, top, right, bottom in self.merges
                for row, column in numbers[
                    bisect_left(numbers, (top, left)) : bisect_right(numbers, (bottom, right))
                ]
                if left <= column <= right
                and self.cells[row, column] != self.cells.get((top, left))
            }
        )

    def grid(self, name: str) -> pd.DataFrame:
        """The filled rows and columns, by line and by column from 0. A blank is ""."""
        if self.uncomputed:
            raise InputError(
                f"{name}, line {min(self.uncomputed)[0]}: a formula has no stored result. "
                "Open and save it."
            )
        for caution in self.cautions:
            warn(caution)
        cells = {address: text for address, text in self.cells.items() if text.strip()}
        lines, columns = (sorted({address[axis] for address in cells}) for axis in (0, 1))
        require_cells(len(lines) * len(columns), name)
        _spread_merges(cells, self.merges, lines, columns, name)
        grid = np.full((len(lines), len(columns)), "", object)
        down, across = np.array(list(cells), np.int64).reshape(-1, 2).T
        grid[np.searchsorted(lines, down), np.searchsorted(columns, across)] = [*cells.values()]
        return pd.DataFrame(grid, lines, np.array(columns, np.int64) - 1, dtype=str)


@dataclass(frozen=True)
class Workbook:
    """`is_hidden` has every sheet's name, in order. `doubts` are on what lies outside the cells."""

    is_hidden: Mapping[str, bool]
    sheet: Callable[[str], Sheet]
    doubts: tuple[str, ...] = ()


def require_cells(count: int, name: str) -> None:
    require_at_most(count, MOST_CELLS, f"Cells in {name}", "Split the sheet.")


def unread_contents(name: str, contents: Iterable[str]) -> tuple[str, ...]:
    """The doubt about things such as "comments", which a workbook holds outside its cells."""
    if found := listing(dict.fromkeys(contents)):
        return (
            f"{name} holds {found}, which were not audited and may give hidden figures away. "
            "Remove them, or publish the values alone in a fresh file.",
        )
    return ()


def as_text(value: object) -> str:
    """A stored value as a person would type it."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _spread_merges(
    cells: SheetCells, ranges: list[CellRange], lines: list[int], columns: list[int], name: str
) -> None:
    """Copy a merged value into each cell of its range, unless it is a title or a note.

    `lines` and `columns` are the sorted numbers of those that hold something.
    """
    from openpyxl.utils import get_column_letter

    cells_in_line = Counter(line for line, _ in cells)
    merged_numbers = []
    for left, top, right, bottom in ranges:
        text = cells.get((top, left))
        if text is None or (cells_in_line[top] == 1 and left == columns[0]):
            continue
        down = lines[bisect_left(lines, top) : bisect_right(lines, bottom)]
        across = columns[bisect_left(columns, left) : bisect_right(columns, right)]
        cells.update({(line, column): text for line in down for column in across})
        is_label = left == columns[0] or (top == lines[0] and top == bottom)
        if _NUMBER.fullmatch(text) and len(down) * len(across) > 1 and not is_label:
            reference = f"{get_column_letter(left)}{top}:{get_column_letter(right)}{bottom}"
            merged_numbers.append(f"{reference} ({text})")
    if merged_numbers:
        warn(
            f"{name}: a number in merged cells was read as holding for each of them, not for "
            f"their sum: {listing(merged_numbers, len(merged_numbers))}."
        )
