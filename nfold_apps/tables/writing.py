"""Frames to CSV and xlsx, with text kept as text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from nfold_apps.disk.atomic_writes import replacing
from nfold_apps.disk.text import PathLike
from nfold_apps.errors import InputError

_SHEET_ROWS = 1_048_575
_CELL_CHARACTERS = 32_767
_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+]\d+(\.\d+)?")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_csv(frame: pd.DataFrame, path: PathLike, inputs: Iterable[PathLike]) -> None:
    safe = frame.rename(columns=_inert)
    for column in safe:
        if safe[column].dtype.kind not in "biuf":
            changed = {label: _inert(label) for label in safe[column].unique()}
            if any(label is not text for label, text in changed.items()):
                safe[column] = safe[column].astype(object).map(changed)
    with replacing(path, inputs) as draft:
        safe.to_csv(draft, index=False, encoding="utf-8", lineterminator="\n")


def _inert(value: object) -> object:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def write_excel(
    sheets: Mapping[str, pd.DataFrame], path: PathLike, inputs: Iterable[PathLike]
) -> None:
    """One sheet a frame. A frame too long for a sheet goes on in 'name 2', 'name 3', ..."""
    import openpyxl
    from openpyxl.utils import get_column_letter

    with replacing(path, inputs) as draft:
        book = openpyxl.Workbook(write_only=True)
        for name, frame in sheets.items():
            for page, start in enumerate(range(0, max(len(frame), 1), _SHEET_ROWS), 1):
                sheet = book.create_sheet(name if page == 1 else f"{name} {page}")
                sheet.freeze_panes = "A2"
                for place in range(frame.shape[1]):
                    sheet.column_dimensions[get_column_letter(place + 1)].width = 16
                sheet.append([_cell(sheet, column) for column in frame.columns])
                for row in frame.iloc[start : start + _SHEET_ROWS].itertuples(False, None):
                    sheet.append([_cell(sheet, value) for value in row])
        book.save(draft)


def _cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if hasattr(value, "item") and getattr(value, "dtype", None) is not None:
        value = value.item()
    if pd.isna(value) is True:  # For a list, it gives an array.
        return None
    if isinstance(value, int | float) and abs(value) <= 1e15:
        return value
    text = _CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
    if len(text) > _CELL_CHARACTERS:
        raise InputError(f"A text of {len(text):,} characters does not fit a cell: {text[:30]!r}")
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    return cell
