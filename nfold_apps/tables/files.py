"""The one reader of CSV, TSV, xlsx and Parquet. Cells stay text until a column's role is known."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from nfold_apps.disk.text import PathLike, decoded, read_bytes
from nfold_apps.errors import InputError
from nfold_apps.tables.delimited import delimited_cells
from nfold_apps.tables.numbers import is_numeral, marks_shown
from nfold_apps.tables.parquet import parquet_columns
from nfold_apps.tables.rda import ArgusMetadata, metadata_beside
from nfold_apps.tables.source import Source, source_of, with_source
from nfold_apps.tables.table_detection import detect_table, lines_of
from nfold_apps.tables.wording import listing, warn
from nfold_apps.tables.workbooks import filled_sheets, sheet_cells

# About so many rows, evenly spread, are searched for the file's decimal mark.
_SAMPLE_ROWS = 2_000
# #REF!, #NAME?, #N/A and the like. A CSV file has them in the spreadsheet's language.
_CAPITALS = "A-ZÀ-Þ\u0400-\u042f"  # Latin and Cyrillic.
_FORMULA_ERROR = re.compile(
    rf"#[¡¿]?[{_CAPITALS}][{_CAPITALS}/0_.]+[!?]|#(N/[ABD]|NV|GETTING_DATA)"
)

# The bytes with which each binary format starts.
_PARQUET_MAGIC = b"PAR1"
_ZIP_MAGIC = b"PK\x03\x04"
_OLE_MAGIC = b"\xd0\xcf\x11\xe0"


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file for `transport` or `privacy`.

    Both take paths too. Call this where a file is ambiguous and needs an option.

    Parameters
    ----------
    path : path
        ``book.xlsx#name`` picks a sheet.
    encoding : str, optional
        For text that has no byte-order mark and is not UTF-8.
    decimal : {".", ","}, optional
        The decimal mark.
    sheet : str, optional
        The sheet of a workbook that has several.

    Returns
    -------
    DataFrame
        Cells as text, so that ``NA`` and ``007`` stay labels, indexed by line number.
    """
    cells, source = read_cells(path, encoding=encoding, decimal=decimal, sheet=sheet)
    has_names = cells.columns.dtype.kind != "i"
    return with_source(cells, source) if has_names else detect_table(cells, source)


def read_tables(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[pd.DataFrame]:
    """Every table of a file, on hidden sheets too. Sheets of prose are in `Source.skipped`."""
    file, named_sheet = split_sheet(path)
    if named_sheet or sheet or not (data := read_bytes(file)).startswith(_ZIP_MAGIC):
        return [read_table(path, encoding=encoding, decimal=decimal, sheet=sheet)]
    tables = []
    skipped = []
    for name, is_hidden in filled_sheets(data).items():
        cells, source = read_cells(file, decimal=decimal, sheet=name)
        if any(is_numeral(text) for _, texts in lines_of(cells) for text in texts[1:]):
            tables.append(detect_table(cells, replace(source, sheet=name, is_hidden=is_hidden)))
        else:
            skipped.append((name, lines_of(cells)))
    if not tables:
        return [read_table(path, decimal=decimal)]
    for k, table in enumerate(tables):
        if found := source_of(table):
            part = found.sheet if len(tables) > 1 else None
            with_source(table, replace(found, part=part, skipped=() if k else tuple(skipped)))
    return tables


def read_cells(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> tuple[pd.DataFrame, Source]:
    """A file's non-empty rows and columns as text, with no header picked.

    The index holds line numbers. Columns are numbered, unless the format names them.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    file_name, named_sheet = split_sheet(path)
    file = Path(file_name)
    sheet = named_sheet or sheet
    data = read_bytes(file)
    separator = ""
    metadata = metadata_beside(file)
    if data.startswith(_PARQUET_MAGIC):
        cells = _parquet_cells(data, file.name)
    elif data.startswith(_ZIP_MAGIC):
        cells = _without_empty_lines(sheet_cells(data, file.name, sheet), file.name)
    elif data.startswith(_OLE_MAGIC):
        raise InputError(f"{file.name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    else:
        text = decoded(data, file.name, encoding)
        cells, separator = delimited_cells(
            text, file.name, metadata.separator if metadata else None
        )
        cells = _without_empty_lines(cells, file.name)
        if metadata:
            cells = _with_declared_names(cells, metadata, file.name)
    sample = cells.iloc[:: max(1, len(cells) // _SAMPLE_ROWS)].to_numpy(object).ravel()
    # A format with no separator stores numbers as numbers, which are written out with a point.
    marks = marks_shown({cell for cell in sample if isinstance(cell, str)}) if separator else "."
    return cells, Source(file.resolve(), separator, decimal, frozenset(marks), metadata=metadata)


def split_sheet(path: PathLike) -> tuple[str, str | None]:
    """book.xlsx#name as the file and the sheet, unless a file has that very name."""
    text = os.fspath(path)
    if not os.path.exists(text) and (named := re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", text)):
        return named[1], named[2]
    return text, None


def _with_declared_names(cells: pd.DataFrame, metadata: ArgusMetadata, name: str) -> pd.DataFrame:
    """Name the columns of a tau-Argus table as its .rda file does."""
    names = [variable.name for variable in metadata.variables]
    width = cells.columns[-1] + 1
    if width != len(names):
        raise InputError(
            f"{name} has {width} columns, but {metadata.path.name} describes {len(names)}"
        )
    return cells.reindex(columns=range(width)).set_axis(names, axis=1)


def _parquet_cells(data: bytes, name: str) -> pd.DataFrame:
    columns = parquet_columns(data, name)
    # Each distinct text is tidied once. A null has the code -1, which picks the appended blank.
    tidy = [
        _tidy(pd.Series([*column.texts, ""], dtype=str)).array.take(column.codes)
        for column in columns
    ]
    cells = pd.DataFrame(dict(enumerate(tidy)), index=pd.RangeIndex(1, len(tidy[0]) + 1))
    return cells.set_axis([column.name for column in columns], axis=1)


def _warn_of_spreadsheet_errors(cells: pd.DataFrame, name: str) -> None:
    """Warn of cells such as #REF!, which are refused as numbers but would pass for labels."""
    errors: list[tuple[int, str]] = []
    # A wide frame is searched in one piece, since each column costs a call.
    if cells.shape[1] > len(cells):
        parts = [pd.Series(cells.to_numpy(object).ravel(), cells.index.repeat(cells.shape[1]))]
    else:
        parts = [column for _, column in cells.items()]
    for part in parts:
        suspects = part[part.str.startswith("#", na=False)]
        errors += [
            (line, text) for line, text in suspects.items() if _FORMULA_ERROR.fullmatch(text)
        ]
    if errors:
        places = (f"{text} in line {line}" for line, text in sorted(errors))
        warn(
            f"{name} holds the errors of failed formulas: {listing(places, len(errors))}. They are "
            "read as text, so equal ones count as one label. Mend those cells."
        )


def _tidy(cells: pd.Series) -> pd.Series:
    """Trim, undo the guards that keep text from being a formula, and make blanks missing."""
    cells = cells.str.strip().str.strip("\u00a0\u200b\ufeff ")
    if cells.str.startswith(("'", '="')).any():
        cells = cells.str.replace(r"^'([-=+@])", r"\1", regex=True)
        cells = cells.str.replace(r'^="(.*)"$', r"\1", regex=True)
    return cells.mask(cells == "")


def _without_empty_lines(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Tidy the cells, and drop the rows and columns that are empty."""
    height, width = cells.shape
    # Each call to pandas has a fixed cost, so a wide frame is tidied in one piece.
    if width <= height:
        cells = pd.DataFrame({column: _tidy(cells[column]) for column in cells})
    else:
        flat = _tidy(pd.Series(cells.to_numpy(object).ravel(), dtype=str))
        cells = pd.DataFrame(
            flat.to_numpy(object).reshape(height, width), cells.index, cells.columns, object
        )
    cells = cells.dropna(how="all").dropna(how="all", axis=1)
    if cells.empty:
        raise InputError(f"{name} is empty")
    _warn_of_spreadsheet_errors(cells, name)
    return cells
