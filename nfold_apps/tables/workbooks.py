"""One sheet of an xlsx workbook, as text. Time and memory follow the cells that hold something."""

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
Cells = dict[tuple[int, int], str]

_MERGE = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>]")
_NUMBER = re.compile(r"-?[\d.]+")


def sheet_cells(data: bytes, name: str, wanted: str | None) -> pd.DataFrame:
    """The filled rows and columns of a sheet, indexed by line. A blank is ""."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            page = _chosen(_opened(data, values=True), name, wanted)
            # Reading row by row hides the merges, so they are taken from the sheet's XML.
            with page._get_source() as source:
                xml = source.read()
            cells = _filled(page)
            typed = _filled(_opened(data, values=False)[page.title]) if _FORMULA.search(xml) else {}
    except InputError:
        raise
    except Exception as error:  # openpyxl has no common error for a damaged file.
        raise InputError(f"{name} is not a readable xlsx workbook: {error}") from None
    if unsaved := typed.keys() - cells.keys():
        line = min(unsaved)[0]
        raise InputError(f"{name}, line {line}: a formula has no stored result. Open and save it.")
    cells = {place: text for place, text in cells.items() if text.strip()}
    lines, columns = (sorted({place[axis] for place in cells}) for axis in (0, 1))
    require_at_most(len(lines) * len(columns), MOST_CELLS, f"Cells in {name}", "Split the sheet.")
    _spread_merges(cells, [ref.decode() for ref in _MERGE.findall(xml)], lines, columns, name)
    grid = np.full((len(lines), len(columns)), "", object)
    at = np.array(list(cells), np.int64).reshape(-1, 2)
    grid[np.searchsorted(lines, at[:, 0]), np.searchsorted(columns, at[:, 1])] = [*cells.values()]
    return pd.DataFrame(grid, index=lines, dtype=str)


def as_text(value: object) -> str:
    """A stored value as a person would type it."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _opened(data: bytes, *, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def _chosen(book: Any, name: str, wanted: str | None) -> Any:
    def is_filled(page: Any) -> bool:
        page.reset_dimensions()
        return any(v not in (None, "") for row in page.iter_rows(values_only=True) for v in row)

    visible = [page for page in book.worksheets if page.sheet_state == "visible"]
    named = visible if wanted is None else [p for p in book.worksheets if p.title == wanted]
    if len(pages := list(filter(is_filled, named))) == 1:
        return pages[0]
    titles = f"the sheets {', '.join(page.title for page in pages or visible)}"
    found = titles if pages else f"no filled sheet {wanted or ''}".strip() + f" among {titles}"
    raise InputError(f"{name} has {found}. Name one as {name}#SHEET.")


def _filled(page: Any) -> Cells:
    """The cells with a value. A formula whose result is empty text counts."""
    page.reset_dimensions()
    return {
        (cell.row, cell.column): _cell_text(cell)
        for row in page.iter_rows()
        for cell in row
        if cell.value is not None or cell.data_type == "str"
    }


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else as_text(value)


def _spread_merges(
    cells: Cells, ranges: list[str], lines: list[int], columns: list[int], name: str
) -> None:
    """A merged value holds for each of its cells, unless it is a title or a note."""
    from openpyxl.utils import range_boundaries

    in_line, numbers = Counter(line for line, _ in cells), []
    for reference in ranges:
        left, top, right, bottom = range_boundaries(reference)
        text = cells.get((top, left))
        if text is None or (in_line[top] == 1 and left == columns[0]):
            continue
        down = lines[bisect_left(lines, top) : bisect_right(lines, bottom)]
        across = columns[bisect_left(columns, left) : bisect_right(columns, right)]
        cells.update({(line, column): text for line in down for column in across})
        is_label = left == columns[0] or (top == lines[0] and top == bottom)
        if _NUMBER.fullmatch(text) and len(down) * len(across) > 1 and not is_label:
            numbers.append(f"{reference} ({text})")
    if numbers:
        warn(
            f"{name}: a number in merged cells was read as holding for each of them, not for "
            f"their sum: {listing(numbers, len(numbers))}."
        )
