"""Reading of one xlsx sheet as text, with openpyxl in its streaming mode.

Time and memory grow with the cells that hold something, not with the sheet's declared size.
"""

from __future__ import annotations

import datetime
import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_CELLS, require_at_most
from nfold_apps.tables.wording import listing, warn

# Text by (row, column), both from 1.
SheetCells = dict[tuple[int, int], str]

_MERGE = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>]")
_NUMBER = re.compile(r"-?[\d.]+")


def sheet_cells(data: bytes, name: str, wanted: str | None) -> pd.DataFrame:
    """The filled rows and columns of a sheet, indexed by line. A blank is ""."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            sheet = _choose_sheet(_open_workbook(data, values=True), name, wanted)
            # Reading row by row hides the merges, so they are taken from the sheet's XML.
            with sheet._get_source() as source:
                xml = source.read()
            cells = _filled_cells(sheet)
            with_formulas = (
                _filled_cells(_open_workbook(data, values=False)[sheet.title])
                if _FORMULA.search(xml)
                else {}
            )
    except InputError:
        raise
    except Exception as error:  # openpyxl has no common error for a damaged file.
        raise InputError(f"{name} is not a readable xlsx workbook: {error}") from None
    if unsaved := with_formulas.keys() - cells.keys():
        line = min(unsaved)[0]
        raise InputError(f"{name}, line {line}: a formula has no stored result. Open and save it.")
    cells = {address: text for address, text in cells.items() if text.strip()}
    lines, columns = (sorted({address[axis] for address in cells}) for axis in (0, 1))
    require_at_most(len(lines) * len(columns), MOST_CELLS, f"Cells in {name}", "Split the sheet.")
    _spread_merges(cells, [ref.decode() for ref in _MERGE.findall(xml)], lines, columns, name)
    grid = np.full((len(lines), len(columns)), "", object)
    addresses = np.array(list(cells), np.int64).reshape(-1, 2)
    grid[np.searchsorted(lines, addresses[:, 0]), np.searchsorted(columns, addresses[:, 1])] = [
        *cells.values()
    ]
    return pd.DataFrame(grid, lines, [column - 1 for column in columns], dtype=str)


def filled_sheets(data: bytes) -> dict[str, bool]:
    """Whether each sheet that is not empty is hidden."""
    sheets = _open_workbook(data, values=True).worksheets
    return {sheet.title: sheet.sheet_state != "visible" for sheet in sheets if _filled_cells(sheet)}


def as_text(value: object) -> str:
    """A stored value as a person would type it."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _open_workbook(data: bytes, *, values: bool) -> Any:
    """With `values`, a formula's cell holds its stored result, and else the formula."""
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def _choose_sheet(book: Any, name: str, wanted: str | None) -> Any:
    """The sheet named `wanted`, or else the only visible one that is not empty."""

    def is_filled(sheet: Any) -> bool:
        sheet.reset_dimensions()
        return any(v not in (None, "") for row in sheet.iter_rows(values_only=True) for v in row)

    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    named = visible if wanted is None else [p for p in book.worksheets if p.title == wanted]
    if len(sheets := list(filter(is_filled, named))) == 1:
        return sheets[0]
    titles = f"the sheets {', '.join(sheet.title for sheet in sheets or visible)}"
    missing = f"no filled sheet {wanted or ''}".strip()
    found = titles if sheets else f"{missing} among {titles}"
    raise InputError(f"{name} has {found}. Name one as {name}#SHEET.")


def _filled_cells(sheet: Any) -> SheetCells:
    """The cells with a value. A formula whose result is empty text counts."""
    sheet.reset_dimensions()
    return {
        (cell.row, cell.column): _cell_text(cell)
        for row in sheet.iter_rows()
        for cell in row
        if cell.value is not None or cell.data_type == "str"
    }


def _cell_text(cell: Any) -> str:
    value = cell.value
    # A format such as 00000 keeps the leading zeros of a code.
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else as_text(value)


def _spread_merges(
    cells: SheetCells, ranges: list[str], lines: list[int], columns: list[int], name: str
) -> None:
    """Copy a merged value into each cell of its range, unless it is a title or a note.

    `lines` and `columns` are the sorted numbers of those that hold something.
    """
    from openpyxl.utils import range_boundaries

    cells_in_line = Counter(line for line, _ in cells)
    merged_numbers = []
    for reference in ranges:
        left, top, right, bottom = range_boundaries(reference)
        text = cells.get((top, left))
        if text is None or (cells_in_line[top] == 1 and left == columns[0]):
            continue
        down = lines[bisect_left(lines, top) : bisect_right(lines, bottom)]
        across = columns[bisect_left(columns, left) : bisect_right(columns, right)]
        cells.update({(line, column): text for line in down for column in across})
        is_label = left == columns[0] or (top == lines[0] and top == bottom)
        if _NUMBER.fullmatch(text) and len(down) * len(across) > 1 and not is_label:
            merged_numbers.append(f"{reference} ({text})")
    if merged_numbers:
        warn(
            f"{name}: a number in merged cells was read as holding for each of them, not for "
            f"their sum: {listing(merged_numbers, len(merged_numbers))}."
        )
