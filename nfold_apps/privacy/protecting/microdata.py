"""Read the input that is to be protected, as microdata.

Records give a frequency table, and records with an amount give a magnitude table. Long counts and
summed tables, with one row for each cell, are read as rows that stand for many respondents.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_CELLS, require_at_most
from nfold_apps.privacy.protecting import input_warnings
from nfold_apps.privacy.protecting.confidential import OrderSource
from nfold_apps.privacy.protecting.confidential_source import ConfidentialSource
from nfold_apps.privacy.protecting.given_rows import GivenRows
from nfold_apps.privacy.protecting.given_totals import refuse_label_total, refuse_totals
from nfold_apps.privacy.protecting.label_order import natural_order, order_in_rows
from nfold_apps.privacy.protecting.value_columns import RowValues, ValueColumns, read_values
from nfold_apps.privacy.reading.marginals import from_array, levels_of
from nfold_apps.privacy.reading.options import as_tuple
from nfold_apps.privacy.reading.stack import joint_codes
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.wording import names_of, shown, warn


@dataclass(frozen=True)
class Microdata:
    """Arrays run over the rows of the input."""

    source: Table
    # Each factor's labels, in the order in which they are to be laid out.
    levels: dict[Hashable, pd.Index]
    # The row's cell, as a flat index into the full table of the factors.
    cells: Array
    values: RowValues
    arguments: ValueColumns
    order_sources: dict[Hashable, OrderSource]
    # For a frequency table: whether a label seems to be listed only because someone has it, as in
    # records, or in what `value_counts` makes of them.
    lists_only_occupied: bool
    # The table as it came. Records have no layout, and so have None.
    given: GivenRows | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))


def read_microdata(
    table: object, factors: Any, arguments: ValueColumns, renames: Renames
) -> Microdata:
    """`table` and `factors` are the arguments of `protect`."""
    frame = as_frame(table, arguments.count)
    source = ConfidentialSource(without_row_numbers(frame), "table", renames)
    if not len(source):
        raise InputError(f"{source.name} has no rows")
    values = read_values(source, arguments)
    amounts = values.amounts
    require_at_most(
        int(np.abs(amounts).sum()), LARGEST_NUMBER, "The table's total", "Count in larger units."
    )
    label_columns = [name for name in source.frame.columns if name not in values.columns]
    if factors is None:
        names = label_columns
    else:
        names = [source.column_of("factors", name) for name in as_tuple(factors)]
    _check_factors(source, names, values.columns, is_stated=factors is not None)
    has_row_per_cell = arguments.has_row_per_cell
    if has_row_per_cell:
        _refuse_repeated_rows(source, label_columns, names)
    if arguments.is_summed and factors is None:
        _refuse_further_values(source, names)

    codes, levels = {}, {}
    for name in names:
        codes[name], levels[name] = levels_of(source, name, sort=False)
    shape = [len(labels) for labels in levels.values()]
    require_at_most(
        math.prod(shape),
        MOST_CELLS,
        f"Cells in the table of {names_of(names)}",
        f"Name the factors with {option('factors')}.",
    )
    refuse_label_total(levels)
    # The cells are listed in the order in which the rows first name them.
    listing_of_row, listed_cells = pd.factorize(np.ravel_multi_index(list(codes.values()), shape))
    listed_levels = dict(zip(names, np.unravel_index(listed_cells, shape), strict=True))
    is_magnitude_table = arguments.is_magnitude_table
    if has_row_per_cell or is_magnitude_table:
        labelled = pd.DataFrame({name: levels[name].take(listed_levels[name]) for name in names})
        sums = np.bincount(listing_of_row, amounts)
        refuse_totals(labelled, sums, integer=not is_magnitude_table)
    if has_row_per_cell and len(listed_cells) < len(source):
        left_out = names_of([name for name in label_columns if name not in names])
        if is_magnitude_table:
            warn(
                f"The amounts were added up over {left_out}. A contributor who is in several of "
                "those rows counts as several, and may be left unprotected."
            )
        else:
            warn(f"The counts were added up over {left_out}.")
    for name in names:
        input_warnings.warn_of_lookalike_levels(name, levels[name])
    if factors is None:
        input_warnings.warn_of_dependent_columns(codes, has_row_per_cell)
        if not has_row_per_cell:
            input_warnings.warn_of_identifiers(codes, values.responses.contributors)

    # An order by absolute value would not show as one by size, so signed rows are not trusted.
    keeps_rows = has_row_per_cell and not arguments.negative
    order_sources = {}
    for name in names:
        order, order_sources[name] = _order_of(name, levels[name], listed_levels, keeps_rows)
        levels[name] = levels[name][order]
        codes[name] = np.argsort(order)[codes[name]]
    cells = np.ravel_multi_index(list(codes.values()), shape)
    # A full grid of several factors was laid out from lists of labels, unless it is sorted by size.
    is_grid = len(names) > 1 and len(listed_cells) == math.prod(shape)
    is_from_label_lists = (
        isinstance(table, np.ndarray)
        or not amounts.all()
        or (is_grid and has_row_per_cell and (np.diff(amounts) > 0).any())
    )
    given = None
    if has_row_per_cell:
        # The caller may change the frame before the release is written.
        frame = frame.copy()
        long = without_row_numbers(frame)
        given = GivenRows(frame, long, values.columns[0], names, {})
    return Microdata(
        source, levels, cells, values, arguments, order_sources, not is_from_label_lists, given
    )


def as_frame(table: object, count: Hashable | None) -> pd.DataFrame:
    """A dict holds either columns, or the count of each label or tuple of labels."""
    if isinstance(table, np.ndarray):
        table = from_array(table)
    elif isinstance(table, dict) and any(map(pd.api.types.is_list_like, table.values())):
        table = pd.DataFrame(table)
    elif isinstance(table, dict):
        series = pd.Series(table, name=count)
        table = series.rename_axis(list(range(series.index.nlevels))).reset_index()
    return to_frame(table, "table", "count" if count is None else str(count))


def _refuse_repeated_rows(
    source: Table, label_columns: list[Hashable], factors: list[Hashable]
) -> None:
    """The error quotes only the factors, since other columns may identify someone."""
    if (is_repeat := source.frame.duplicated(label_columns).to_numpy()).any():
        second = int(is_repeat.argmax())
        labels = source.frame[label_columns]
        is_same = (labels == labels.iloc[second]).all(axis=1)
        source.fail_repeat(int(is_same.to_numpy().argmax()), second, factors)


def _order_of(
    name: Hashable, labels: pd.Index, listed_levels: dict[Hashable, Array], keeps_rows: bool
) -> tuple[Array, OrderSource]:
    """The order of a factor's labels. `listed_levels` has each factor's level in each cell."""
    if isinstance(labels, pd.CategoricalIndex):
        order_source = OrderSource.FIXED if labels.ordered else OrderSource.CATEGORIES
        return np.arange(len(labels)), order_source
    if keeps_rows:
        others = [levels for other, levels in listed_levels.items() if other != name]
        lines = joint_codes(others, slice(0, len(listed_levels[name])))
        if (order := order_in_rows(listed_levels[name], lines)) is not None:
            return order, OrderSource.ROWS
    # Among records, a rare label tends to come late, so their order is never used.
    return natural_order(labels.tolist()), OrderSource.FIXED


def _refuse_further_values(source: ConfidentialSource, names: list[Hashable]) -> None:
    """As a factor, a third largest contribution or the largest firm's name would be published."""
    frame = source.frame
    for name in reversed(names):
        others = [other for other in names if other != name]
        if not others or frame[name].nunique() < 2 or frame.duplicated(others).any():
            continue
        is_numbers = pd.to_numeric(frame[name].astype(str), errors="coerce").notna().all()
        if is_numbers or input_warnings.names_contributors(name):
            raise InputError(
                f"The column {shown(name)} is not needed to tell the cells apart, and as a factor "
                f"it would be published. Name the factors with {option('factors')}."
            )


def _check_factors(
    source: ConfidentialSource, names: list[Hashable], used: list[Hashable], *, is_stated: bool
) -> None:
    if not names:
        raise InputError(f"{source.name} needs at least one factor")
    for name in names:
        if name in used or names.count(name) > 1:
            raise InputError(f"{option('factors')} names {shown(name)}, which is in use already")
        values = source.frame[name]
        if not is_stated and values.dtype.kind == "f" and (values.dropna() % 1 != 0).any():
            source.refuse_record_as_header()
            raise InputError(
                f"The column {shown(name)} holds fractions, so it hardly is a factor. Name the "
                f"factors with {option('factors')}."
            )
