"""Dicts, Series and wide tables, brought to long form."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.tables.frames import Renames, Table, to_frame
from nfold_apps.tables.wording import plain

DEGREES = (("lon", "lat"), ("longitude", "latitude"), ("lng", "lat"))


def as_table(
    given: object, name: str, keys: tuple[str, str], value: str, renames: Renames
) -> Table:
    """`keys` name the levels of an index that has no names."""
    if isinstance(given, Mapping):
        given = _from_dict(given, keys[0])
    if isinstance(given, pd.Series) and not any(given.index.names):
        if given.index.nlevels > len(keys):
            raise InputError(f"{name} has {given.index.nlevels} index levels; expected {keys}")
        given = given.rename_axis(keys[: given.index.nlevels])
    elif isinstance(given, pd.Series) and given.index.nlevels == 1:
        given = given.rename_axis(keys[0])
    return Table(to_frame(given, name, value), name, renames)


def _from_dict(given: Mapping[Hashable, Any], first_key: str) -> pd.Series | pd.DataFrame:
    if any(plain(key) == first_key for key in given) and all(
        map(pd.api.types.is_list_like, given.values())
    ):
        return pd.DataFrame(given)
    if given and all(isinstance(inner, Mapping) for inner in given.values()):
        given = {(a, b): value for a, inner in given.items() for b, value in inner.items()}
    return pd.Series(given, dtype=None if given else float)


def wide_columns(table: Table, down: str, across: str, value: str) -> list[Hashable]:
    """The columns that would be labels if the table were wide; none if it is long."""
    if table.find(across) is not None or table.find(value) is not None:
        return []
    beside = {table.find(role) for role in ("shortfall_cost", *sum(DEGREES, ()))}
    return [c for c in table.frame.columns if c not in beside and c != _corner(table, down)]


def _corner(table: Table, down: str) -> Hashable | None:
    """The column that labels a wide table's rows; None if its index does."""
    frame = table.frame
    if (named := table.find(down)) is not None or frame.columns.empty:
        return named
    has_labels = table.source or frame.iloc[:, 0].dtype.kind not in "iuf"
    return frame.columns[0] if has_labels and frame.index.dtype.kind == "i" else None


def melted(
    table: Table, columns: list[Hashable], down: str, across: str, value: str, *, whole: bool
) -> Table:
    """A wide table in long form. A blank cell gives no row."""
    frame, corner = table.frame, _corner(table, down)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{table.name} has two columns named {twice!r}")
    if corner is not None:
        table.coded(corner)
    values = np.column_stack(
        [table.numbers(column, whole=whole, negative=not whole, blank=np.nan) for column in columns]
    )
    rows, places = np.nonzero(~np.isnan(values))
    long = frame.drop(columns=[*columns, *([] if corner is None else [corner])]).iloc[rows].copy()
    long[down] = (frame.index if corner is None else frame[corner]).array.take(rows)
    long[across] = pd.Index(columns, tupleize_cols=False).take(places)
    long[value] = values[rows, places]
    kept = {role: name for role, name in table.renames.items() if role not in (down, across, value)}
    result = Table(long, table.name, kept)
    result.name, result.source = table.name, table.source
    return result
