"""The one reader of CSV, TSV, xlsx and Parquet. Cells stay text until a column's role is known."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.disk.text import PathLike, decoded, read_bytes
from nfold_apps.errors import InputError
from nfold_apps.tables.numbers import marks_shown
from nfold_apps.tables.source import mark_source

_SEPARATORS = ("\t", ";", ",", "|")
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 4_000_000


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
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    file = Path(path)
    if not file.exists() and (named := re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", str(path))):
        file, sheet = Path(named[1]), named[2]
    data, separator = read_bytes(file), ""
    if data.startswith(b"PAR1"):
        frame = _parquet(data, file.name)
    elif data.startswith(b"PK\x03\x04"):
        frame = _below_header(_sheet(data, file.name, sheet), file.name)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    else:
        cells, separator = _delimited(decoded(data, file.name, encoding), file.name)
        frame = _below_header(cells, file.name)
    sample = frame.iloc[:: max(1, len(frame) // 2000)].to_numpy(object).ravel()
    marks = marks_shown({cell for cell in sample if isinstance(cell, str)})
    return mark_source(frame, file, separator, decimal, frozenset(marks if separator else "."))


def _delimited(text: str, name: str) -> tuple[pd.DataFrame, str]:
    if declared := re.match(r'(?i)"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = max(_SEPARATORS, key=lambda mark: _fit(_sample(text, mark, name)))
    width = max(map(len, _sample(text, separator, name)), default=0)
    if not width:
        raise InputError(f"{name} is empty")
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        why = str(error).split("error: ")[-1].strip().replace("EOF inside string", "an open quote")
        raise InputError(f"{name} is not a table: {why}") from None
    return cells, separator


def _sample(text: str, separator: str, name: str) -> list[list[str]]:
    lines = io.StringIO(text[:_SAMPLE_CHARACTERS])
    try:
        return list(
            islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), _SAMPLE_ROWS)
        )
    except csv.Error as error:
        raise InputError(f"{name} is not a table ({error}). Look for an open quote.") from None


def _fit(rows: list[list[str]]) -> int:
    """How many rows a separator cuts into the same number of fields."""
    widths = Counter(len(row) for row in rows if len(row) > 1 and any(row))
    return max(widths.values(), default=0)


def _sheet(data: bytes, name: str, wanted: str | None) -> pd.DataFrame:
    import openpyxl

    def rows_of(values_only: bool) -> dict[str, list[tuple[Any, ...]]]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values_only)
        sheets = {}
        for page in book.worksheets:
            if page.sheet_state == "visible" if wanted is None else page.title == wanted:
                page.reset_dimensions()
                sheets[page.title] = [tuple(map(_cell_text, row)) for row in page.iter_rows()]
        return {title: rows for title, rows in sheets.items() if any(map(any, rows))}

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets, as_typed = rows_of(True), rows_of(False)
    except Exception as error:  # openpyxl has no common error for a damaged file.
        raise InputError(f"{name} is not a readable xlsx workbook: {error}") from None
    if len(sheets) != 1:
        found = f"the sheets {', '.join(sheets)}" if sheets else f"no filled sheet {wanted or ''}"
        raise InputError(f"{name} has {found.strip()}. Name one as {name}#SHEET.")
    ((title, rows),) = sheets.items()
    for line, (row, typed) in enumerate(zip(rows, as_typed[title], strict=False), 1):
        if any(formula and value is None for value, formula in zip(row, typed, strict=False)):
            raise InputError(
                f"{name}, line {line}: a formula has no stored result. Open and save it."
            )
    width = max(map(len, rows))
    padded = [[cell or "" for cell in row] + [""] * (width - len(row)) for row in rows]
    return pd.DataFrame(padded, dtype=str)


def _cell_text(cell: Any) -> str | None:
    value = cell.value
    if value is None:
        return "" if getattr(cell, "data_type", "n") == "str" else None
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return _text(value)


def _text(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _parquet(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow

    try:
        stored = pd.read_parquet(io.BytesIO(data))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a readable Parquet file: {error}") from None
    stored = stored.reset_index([level for level in stored.index.names if level is not None])
    columns = {}
    for column in stored:
        codes, kinds = pd.factorize(stored[column])
        exact = kinds.to_numpy()
        texts = [
            _text(float(str(v)) if isinstance(v, np.floating) else k)
            for v, k in zip(exact, kinds, strict=True)
        ]
        columns[str(column).strip()] = _tidy(pd.Series([*texts, ""], dtype=str)).array.take(codes)
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(stored) + 1))


def _tidy(cells: pd.Series) -> pd.Series:
    """Trim, undo the guards that keep text from being a formula, and make blanks missing."""
    cells = cells.str.strip().str.strip("\u00a0\u200b\ufeff ")
    if cells.str.startswith(("'", '="')).any():
        cells = cells.str.replace(r"^'([-=+@])", r"\1", regex=True)
        cells = cells.str.replace(r'^="(.*)"$', r"\1", regex=True)
    return cells.mask(cells == "")


def _below_header(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Find the header under any title lines, and drop rows and columns that are empty."""
    cells = pd.DataFrame({column: _tidy(cells[column]) for column in cells})
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    cells = cells.dropna(how="all").dropna(how="all", axis=1)
    if cells.empty:
        raise InputError(f"{name} is empty")
    filled = cells.notna().sum(axis=1).to_numpy()
    usual = int(np.median(filled[:_SAMPLE_ROWS]))
    # A wide table's header may lack its corner.
    spans = filled + cells.iloc[:, 0].isna().to_numpy() * cells.iloc[:, -1].notna().to_numpy()
    first = int(np.argmax(spans >= min(max(usual - 1, 2), filled.max())))
    # A line with one cell too few is a title if what follows it reads like a header.
    if (
        filled[first] < usual
        and pd.notna(cells.iloc[first, 0])
        and filled[first + 1 : first + 2].any()
    ):
        below = cells.iloc[first + 1].dropna()
        first += len(below) >= usual and not below.str.contains(r"^[-+]?[\d.,]+$").any()
    header, body = cells.iloc[first], cells.iloc[first + 1 :]
    body = _without_notes(body, filled[first + 1 :], name) if filled[first] > 1 else body
    body = body.loc[:, header.notna() | body.notna().any()]
    header = header[body.columns]
    for column in header.index[1:][header.iloc[1:].isna()]:
        line = body[column].first_valid_index()
        raise InputError(
            f"{name}, line {line}: {body[column][line]!r} stands under no header. Name the column, "
            "or put quotes round a value that holds the separator."
        )
    return body.set_axis(header.fillna("").tolist(), axis=1)


def _without_notes(body: pd.DataFrame, filled: Any, name: str) -> pd.DataFrame:
    """Lone cells after an empty line at the very end are notes, if they read like prose."""
    count = len(body)
    while count and filled[count - 1] == 1 and re.search("[ :#]", str(body.iloc[count - 1, 0])):
        count -= 1
    if count in (0, len(body)) or body.index[count] == body.index[count - 1] + 1:
        return body
    note = body.iloc[count, 0]
    warnings.warn(f"{name}: read line {body.index[count]} on as notes: {note!r}", stacklevel=2)
    return body.iloc[:count]
