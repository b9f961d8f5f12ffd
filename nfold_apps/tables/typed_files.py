"""Files whose columns have names and types (Parquet, Stata and SAS), as text."""

from __future__ import annotations

import io
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.formats import Format, as_input_error
from nfold_apps.tables.wording import names_of
from nfold_apps.tables.workbooks.sheets import as_text


class CodedColumn(NamedTuple):
    """A column in dictionary encoding."""

    name: str
    # The text of each distinct value.
    texts: list[str]
    # Each row's position in `texts`, or -1 for a null.
    codes: Array


def typed_columns(
    data: bytes, name: str, kind: Format, encoding: str | None
) -> tuple[list[CodedColumn], tuple[str, ...]]:
    """A file's columns, and the doubts about what else it holds."""
    doubts: tuple[str, ...] = ()
    with as_input_error(name, kind):
        if kind is Format.PARQUET:
            frame = _read_parquet(data, name)
        elif kind is Format.STATA:
            frame, doubts = _read_stata(data, name)
        else:
            frame = _read_sas(data, kind, encoding)
    return _coded_columns(frame, name), doubts


def _coded_columns(frame: pd.DataFrame, name: str) -> list[CodedColumn]:
    """All columns, after the levels of an index that pandas stored.

    A level with no name gets a blank header, as in pandas' CSV files, unless it holds row numbers.
    """
    index = frame.index
    index_levels = []
    for depth, level in enumerate(index.names):
        labels = index.get_level_values(depth)
        if level is None and labels.dtype.kind not in "iu":
            index_levels.append(("", labels))
        elif level is not None and level not in frame.columns:
            index_levels.append((level, labels))
    columns = []
    for column, values in (*index_levels, *frame.items()):
        codes, distinct = pd.factorize(values)
        texts = list(map(_value_text, distinct.to_numpy(), distinct))
        columns.append(CodedColumn(str(column).strip(), texts, codes))
    if not columns:
        raise InputError(f"{name} is empty")
    return columns


def _read_parquet(data: bytes, name: str) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"{name} is a Parquet file, which needs pyarrow ({error}). Install that, or save the "
            "table as CSV or xlsx."
        ) from None
    table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read()
    # Beside a null, integers would become doubles, which merge those past 2**53.
    frame = table.to_pandas(integer_object_nulls=True, timestamp_as_object=True)
    for field in table.schema:
        # pandas stores a period or an interval as an extension type, and restores it whole.
        is_from_pandas = getattr(field.type, "extension_name", "").startswith("pandas.")
        kind = getattr(field.type, "storage_type", field.type)
        if pyarrow.types.is_nested(kind) and not is_from_pandas:
            raise InputError(
                f"{name}, column {field.name!r}: each cell holds several values ({kind}). "
                "Drop the column, or give each value a row or a column."
            )
    return frame


def _read_stata(data: bytes, name: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Values are replaced by their labels. A label among plain numbers may conceal a figure."""
    frame = pd.read_stata(io.BytesIO(data))
    partly_labelled = [
        column
        for column, values in frame.select_dtypes("category").items()
        if len({isinstance(label, str) for label in values.cat.categories}) > 1
    ]
    if not partly_labelled:
        return frame, ()
    return frame, (
        f"{name} has value labels among the numbers of {names_of(partly_labelled)}. The labels "
        "were read, but the file holds the numbers behind them too.",
    )


def _read_sas(data: bytes, kind: Format, encoding: str | None) -> pd.DataFrame:
    if kind is Format.SAS:
        return pd.read_sas(io.BytesIO(data), format="sas7bdat", encoding=encoding or "infer")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        frame = pd.read_sas(io.BytesIO(data), format="xport", encoding=encoding or "utf-8")
    # pandas turns a zero in IBM's floating point into that format's least number, 16**-65.
    return frame.replace(16.0**-65, 0.0)


def _value_text(exact: object, value: object) -> str:
    """`exact` is the value in its stored precision, so that a float32 reads as it was typed."""
    if isinstance(exact, np.floating):
        return as_text(float(str(exact)))
    if isinstance(value, bytes):  # Some writers store text without marking it as such.
        with suppress(UnicodeDecodeError):
            return value.decode()
    return as_text(value)
