"""Match the rows of a frame, such as that of `publish=` or `cost=`, to figures of the table."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.column_names import result_name
from nfold_apps.privacy.protecting.confidential import RESULT_COLUMNS, ConfidentialTable
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.labels import CodedLabels, shared_codes
from nfold_apps.tables.wording import names_of, plain, shown


def named_figures(
    table: ConfidentialTable,
    given: object,
    argument: str,
    renames: Renames,
    value_role: str | None = None,
) -> tuple[Table, Array]:
    """The frame that was `given` for an argument, and the variable that each of its rows names.

    A factor that the frame lacks stands for its total. With a `value_role`, the frame has a value
    for each figure in that column, and so may name each only once.
    """
    if value_role is None and _is_one_row(given):
        given = pd.DataFrame([given])
    frame = to_frame(given, argument, result_name(value_role or "count", table.labels))
    source = Table(without_row_numbers(frame), argument, renames)
    columns = _factor_columns(table, source, value_role)
    rows = _matching_rows(table, source, columns)
    present = [column for column in columns if column is not None]
    if (rows < 0).any():
        position = int(np.argmax(rows < 0))
        raise InputError(
            f"{source.name}, {source.row(position)}: no table has the figure for "
            f"{source.describe(position, present)}"
        )
    _refuse_other_labels(table, source, rows)
    if value_role is not None:
        source.refuse_repeats(rows, present)
    return source, table.variable_of_row[rows]


def _refuse_other_labels(table: ConfidentialTable, source: Table, rows: Array) -> None:
    """A region's subtotal must not be taken for the total, because its town is "Total"."""
    labels = table.shown_labels
    for name in labels.columns.difference(table.labels.columns, sort=False):
        for column in source.columns_named(name):
            is_named = (source.frame[column].fillna("Total") != "Total").to_numpy()
            source.refuse(
                is_named & (labels[name] == "Total").to_numpy()[rows],
                column,
                f"does not go with a total. Name a subtotal in {names_of(table.labels.columns)}.",
            )


def column_for(table: ConfidentialTable, source: Table, role: str) -> Hashable | None:
    """The column that plays a role, which has a trailing underscore if a factor has its name."""
    column = source.find(role)
    if column is not None and plain(column) in map(plain, table.labels):
        return source.find(result_name(role, table.labels))
    return column


def _is_one_row(given: object) -> bool:
    """Whether it is a dict of one label for each factor, such as {"ward": "b"}."""
    if not isinstance(given, dict) or not given:
        return False
    return not any(map(pd.api.types.is_list_like, [*given, *given.values()]))


def _factor_columns(
    table: ConfidentialTable, source: Table, value_role: str | None
) -> list[Hashable | None]:
    """For each factor, its column in `source`, or None."""
    factors: list[Hashable] = list(table.labels.columns)
    columns = [
        next(iter(source.columns_named(name)), None)
        if plain(name) in RESULT_COLUMNS
        else source.find(plain(name))
        for name in factors
    ]
    expected = {column_for(table, source, r) for r in (*RESULT_COLUMNS, value_role or "count")}
    unknown = [
        name for name in source.frame.columns if name not in columns and name not in expected
    ]
    # An unknown column beside a missing factor is probably that factor, misspelt.
    if all(column is None for column in columns) or (unknown and None in columns):
        raise InputError(
            f"{source.name} has the columns {names_of(source.frame.columns)}, but the factors are "
            f"{names_of(factors)}"
        )
    return columns


def _matching_rows(
    table: ConfidentialTable, source: Table, columns: list[Hashable | None]
) -> Array:
    """For each row of `source`, the row of the table with the same labels, or -1."""
    table_keys = np.zeros(len(table.labels), np.int64)
    source_keys = np.zeros(len(source), np.int64)
    for name, column in zip(table.labels.columns, columns, strict=True):
        in_table = replace(
            Table(table.labels, "", {}).coded(name), from_file=bool(table.release.files)
        )
        if column is None:
            in_source = CodedLabels(np.zeros(len(source), int), pd.Index(["Total"]), False)
        else:
            in_source = source.coded(column)
        labels, (table_codes, source_codes) = shared_codes([in_table, in_source])
        if column is not None:
            is_unknown = source_codes >= len(in_table.labels)
            source.refuse(is_unknown, column, f"is no label of {shown(name)}")
        table_keys = table_keys * len(labels) + table_codes
        source_keys = source_keys * len(labels) + source_codes
    return np.asarray(pd.Index(table_keys).get_indexer(pd.Index(source_keys)))
