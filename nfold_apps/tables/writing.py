"""Writing of frames to CSV and xlsx, such that no text is run as a formula (CSV injection)."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from nfold_apps.disk.atomic_writes import replacing
from nfold_apps.disk.text import PathLike
from nfold_apps.errors import InputError

# Excel's limit on the rows of a sheet, less one for the header.
_SHEET_ROWS = 1_048_575
# Excel's limit on the text in a cell.
_CELL_CHARACTERS = 32_767
_SHEET_NAME_CHARACTERS = 31
_NOT_IN_SHEET_NAME = re.compile(r"[][\\/*?:]")
_INTEGER = re.compile(r"0|[1-9][0-9]{0,14}")
_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+]\d+(\.\d+)?")
# Characters that XML forbids. The xlsx format escapes them as _xHHHH_.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_csv(frame: pd.DataFrame, path: PathLike, inputs: Iterable[PathLike]) -> None:
    safe = frame.rename(columns=_escape_formula)
    for column in safe:
        if safe[column].dtype.kind not in "biuf":
            escaped = {label: _escape_formula(label) for label in safe[column].unique()}
            if any(label is not text for label, text in escaped.items()):
                safe[column] = safe[column].astype(object).map(escaped)
    with replacing(path, inputs) as temporary:
        safe.to_csv(temporary, index=False, encoding="utf-8", lineterminator="\n")


def _escape_formula(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def write_excel(
    sheets: Mapping[str, pd.DataFrame], path: PathLike, inputs: Iterable[PathLike]
) -> None:
    """One sheet a frame. A frame too long for a sheet goes on in 'name 2', 'name 3', ..."""
    import openpyxl
    from openpyxl.utils import get_column_letter

    with replacing(path, inputs) as temporary:
        book = openpyxl.Workbook(write_only=True)
        for name, frame in sheets.items():
            for page, start in enumerate(range(0, max(len(frame), 1), _SHEET_ROWS), 1):
                sheet = book.create_sheet(name if page == 1 else f"{name} {page}")
                sheet.freeze_panes = "A2"
                for position in range(frame.shape[1]):
                    sheet.column_dimensions[get_column_letter(position + 1)].width = 16
                sheet.append([_excel_cell(sheet, column) for column in frame.columns])
                for row in frame.iloc[start : start + _SHEET_ROWS].itertuples(False, None):
                    sheet.append([_excel_cell(sheet, value) for value in row])
        book.save(temporary)


def write_csv_page(cells: pd.DataFrame, path: Path) -> None:
    """Write cells at their addresses: the index has lines from 1, and the columns count from 0."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(map(_escape_formula, row) for row in _page_rows(cells))


def write_excel_page(cells: pd.DataFrame, name: str, path: Path) -> None:
    """As `write_csv_page`, to a workbook's only sheet. Text that is an integer is stored as one."""
    import openpyxl

    def stored(cell: object) -> object:
        return int(cell) if isinstance(cell, str) and _INTEGER.fullmatch(cell) else cell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(_NOT_IN_SHEET_NAME.sub(" ", name)[:_SHEET_NAME_CHARACTERS])
    for row in _page_rows(cells):
        sheet.append([_excel_cell(sheet, stored(cell)) for cell in row])
    book.save(path)


def _page_rows(cells: pd.DataFrame) -> Iterator[list[object]]:
    filled = dict(zip(cells.index, cells.to_numpy(object), strict=True))
    for line in range(1, max(filled) + 1):
        by_column = dict(zip(cells.columns, filled[line], strict=True)) if line in filled else {}
        yield [by_column.get(column) for column in range(cells.columns[-1] + 1)]


def _excel_cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if hasattr(value, "item") and getattr(value, "dtype", None) is not None:
        value = value.item()
    if pd.isna(value) is True:  # For a list, it gives an array.
        return None
    # Excel keeps 15 digits, so a larger number is written as text.
    if isinstance(value, int | float) and abs(value) <= 1e15:
        return value
    text = _CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
    if len(text) > _CELL_CHARACTERS:
        raise InputError(f"A text of {len(text):,} characters does not fit a cell: {text[:30]!r}")
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    return cell
