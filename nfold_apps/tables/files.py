"""The one reader of CSV, TSV, xlsx and Parquet. Cells stay text until a column's role is known."""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from nfold_apps.disk.text import PathLike, decoded, read_bytes
from nfold_apps.errors import InputError
from nfold_apps.tables.delimited import delimited_cells
from nfold_apps.tables.layout import framed
from nfold_apps.tables.numbers import marks_shown
from nfold_apps.tables.rda import metadata_beside
from nfold_apps.tables.source import Source, with_source
from nfold_apps.tables.workbooks import as_text, sheet_cells

_SAMPLE_ROWS = 2_000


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
    return with_source(cells, source) if has_names else framed(cells, source)


def read_cells(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> tuple[pd.DataFrame, Source]:
    """A file's filled rows and columns as text, numbered unless the format names them."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    file = Path(path)
    if not file.exists() and (named := re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", str(path))):
        file, sheet = Path(named[1]), named[2]
    data, separator, metadata = read_bytes(file), "", metadata_beside(file)
    if data.startswith(b"PAR1"):
        cells = _parquet(data, file.name)
    elif data.startswith(b"PK\x03\x04"):
        cells = _filled(sheet_cells(data, file.name, sheet), file.name)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    else:
        text = decoded(data, file.name, encoding)
        cells, separator = delimited_cells(
            text, file.name, metadata.separator if metadata else None
        )
        cells = _filled(cells, file.name)
        if metadata:
            names = [variable.name for variable in metadata.variables]
            if (width := cells.columns[-1] + 1) != len(names):
                raise InputError(
                    f"{file.name} has {width} columns, but {metadata.path.name} describes "
                    f"{len(names)}"
                )
            cells = cells.reindex(columns=range(width)).set_axis(names, axis=1)
    sample = cells.iloc[:: max(1, len(cells) // _SAMPLE_ROWS)].to_numpy(object).ravel()
    marks = marks_shown({cell for cell in sample if isinstance(cell, str)}) if separator else "."
    return cells, Source(file.resolve(), separator, decimal, frozenset(marks), metadata=metadata)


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
            as_text(float(str(v)) if isinstance(v, np.floating) else k)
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


def _filled(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Tidy the cells, along the longer side, and drop the rows and columns that are empty."""
    count, width = cells.shape
    if width <= count:
        cells = pd.DataFrame({column: _tidy(cells[column]) for column in cells})
    else:
        flat = _tidy(pd.Series(cells.to_numpy(object).ravel(), dtype=str))
        cells = pd.DataFrame(flat.to_numpy(object).reshape(count, width), cells.index, dtype=object)
    cells = cells.dropna(how="all").dropna(how="all", axis=1)
    if cells.empty:
        raise InputError(f"{name} is empty")
    return cells
