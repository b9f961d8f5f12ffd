"""A Parquet file's columns, as text."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.workbooks import as_text


class ParquetColumn(NamedTuple):
    """A column in dictionary encoding."""

    name: str
    # The text of each distinct value.
    texts: list[str]
    # Each row's position in `texts`, or -1 for a null.
    codes: Array


def parquet_columns(data: bytes, name: str) -> list[ParquetColumn]:
    """All columns, after the levels of an index that pandas stored.

    A level with no name gets a blank header, as in pandas' CSV files, unless it holds row numbers.
    """
    frame = _read_frame(data, name)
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
        columns.append(ParquetColumn(str(column).strip(), texts, codes))
    if not columns:
        raise InputError(f"{name} is empty")
    return columns


def _read_frame(data: bytes, name: str) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"{name} is a Parquet file, which needs pyarrow ({error}). Install that, or save the "
            "table as CSV or xlsx."
        ) from None
    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read()
        # Beside a null, integers would become doubles, which merge those past 2**53.
        frame = table.to_pandas(integer_object_nulls=True, timestamp_as_object=True)
    except MemoryError:
        raise
    except Exception as error:  # Damaged metadata gives errors that are not pyarrow's.
        raise InputError(f"{name} is not a readable Parquet file: {error}") from None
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


def _value_text(exact: object, value: object) -> str:
    """`exact` is the value in its stored precision, so that a float32 reads as it was typed."""
    if isinstance(exact, np.floating):
        return as_text(float(str(exact)))
    if isinstance(value, bytes):  # Some writers store text without marking it as such.
        with suppress(UnicodeDecodeError):
            return value.decode()
    return as_text(value)
