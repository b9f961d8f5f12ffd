"""Read the input that is to be protected, as microdata.

Records give a frequency table, and records with an amount give a magnitude table. Long counts, with
one row for each cell, are read as records that are weighted by their count.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_CELLS, require_at_most
from nfold_apps.privacy.protecting import input_warnings
from nfold_apps.privacy.protecting.confidential import OrderSource
from nfold_apps.privacy.protecting.given_totals import refuse_label_total, refuse_totals
from nfold_apps.privacy.protecting.label_order import natural_order, order_in_rows
from nfold_apps.privacy.reading.marginals import from_array, levels_of
from nfold_apps.privacy.reading.options import as_tuple
from nfold_apps.privacy.reading.stack import joint_codes
from nfold_apps.spelling import option, spelled
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.wording import names_of, plain, shown, warn

# A number as the name of a column, with any sign or currency before it.
_NUMBER = re.compile(r"\W*\d[\d., ]*")


class _ConfidentialSource(Table):
    """The input. Its errors name the column and the row, but not the value."""

    def fail(
        self, column: Hashable, position: int, why: str, error: type[InputError] = InputError
    ) -> NoReturn:
        if pd.isna(self.frame[column].iloc[position]):
            super().fail(column, position, why, error)
        raise error(f"{self.name}, column {shown(column)}, {self.row(position)}: the value {why}")

    def amounts(self, column: Hashable, *, negative: bool = False) -> Array:
        try:
            return self.numbers(column, integer=False, negative=negative)
        except InputError as error:
            # The parser of numbers quotes a text whose decimal mark is in doubt.
            quoted = r": [^:]* is ambiguous, and could be .*?\.(?= )"
            raise type(error)(re.sub(quoted, ": the value is ambiguous.", str(error))) from None


@dataclass(frozen=True)
class Microdata:
    """Arrays run over the rows of the input."""

    source: Table
    # Each factor's labels, in the order in which they are to be laid out.
    levels: dict[Hashable, pd.Index]
    # The row's cell, as a flat index into the full table of the factors.
    cells: Array
    # What the row adds to its cell: 1, a count or an amount.
    weights: Array
    # The number of the row's contributor. It is None for a frequency table.
    contributors: Array | None
    order_sources: dict[Hashable, OrderSource]
    # For a frequency table: whether a label seems to be listed only because someone has it, as in
    # records, or in what `value_counts` makes of them.
    lists_only_occupied: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))


def read_microdata(
    table: object,
    count: Hashable | None,
    factors: Any,
    value: Hashable | None,
    contributor: Hashable | None,
    renames: Renames,
) -> Microdata:
    """The arguments are those of `protect`."""
    source = _ConfidentialSource(_as_frame(table, count), "table", renames)
    if not len(source):
        raise InputError(f"{source.name} has no rows")
    weights, contributors, used = _weights(source, count, value, contributor)
    require_at_most(
        int(weights.sum()), LARGEST_NUMBER, "The table's total", "Count in larger units."
    )
    label_columns = [name for name in source.frame.columns if name not in used]
    if factors is None:
        names = label_columns
    else:
        names = [_require_column(source, name, "factors") for name in as_tuple(factors)]
    _check_factors(source, names, used, is_stated=factors is not None)
    is_long_counts = count is not None and value is None
    if is_long_counts:
        _refuse_repeated_rows(source, label_columns, names)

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
    if is_long_counts and len(listed_cells) < len(source):
        left_out = [name for name in label_columns if name not in names]
        warn(f"The counts were added up over {names_of(left_out)}.")
    if count is not None or value is not None:
        labelled = pd.DataFrame({name: levels[name].take(listed_levels[name]) for name in names})
        refuse_totals(labelled, np.bincount(listing_of_row, weights), integer=is_long_counts)
    for name in names:
        input_warnings.warn_of_lookalike_levels(name, levels[name])
    if factors is None:
        input_warnings.warn_of_dependent_columns(codes, is_long_counts)
        if not is_long_counts:
            input_warnings.warn_of_identifiers(
                codes, np.arange(len(source)) if contributors is None else contributors
            )

    order_sources = {}
    for name in names:
        order, order_sources[name] = _order_of(name, levels[name], listed_levels, is_long_counts)
        levels[name] = levels[name][order]
        codes[name] = np.argsort(order)[codes[name]]
    cells = np.ravel_multi_index(list(codes.values()), shape)
    # A full grid of several factors was laid out from lists of labels, unless it is sorted by size.
    is_grid = len(names) > 1 and len(listed_cells) == math.prod(shape)
    is_from_label_lists = (
        isinstance(table, np.ndarray)
        or not weights.all()
        or (is_grid and (np.diff(weights) > 0).any())
    )
    return Microdata(
        source, levels, cells, weights, contributors, order_sources, not is_from_label_lists
    )


def _as_frame(table: object, count: Hashable | None) -> pd.DataFrame:
    """A dict holds either columns, or the count of each label or tuple of labels."""
    if isinstance(table, np.ndarray):
        table = from_array(table)
    elif isinstance(table, dict) and any(map(pd.api.types.is_list_like, table.values())):
        table = pd.DataFrame(table)
    elif isinstance(table, dict):
        series = pd.Series(table, name=count)
        table = series.rename_axis(list(range(series.index.nlevels))).reset_index()
    return without_row_numbers(to_frame(table, "table", "count" if count is None else str(count)))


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
    name: Hashable, labels: pd.Index, listed_levels: dict[Hashable, Array], is_long_counts: bool
) -> tuple[Array, OrderSource]:
    """The order of a factor's labels. `listed_levels` has each factor's level in each cell."""
    if isinstance(labels, pd.CategoricalIndex):
        order_source = OrderSource.FIXED if labels.ordered else OrderSource.CATEGORIES
        return np.arange(len(labels)), order_source
    if is_long_counts:
        others = [levels for other, levels in listed_levels.items() if other != name]
        lines = joint_codes(others, slice(0, len(listed_levels[name])))
        if (order := order_in_rows(listed_levels[name], lines)) is not None:
            return order, OrderSource.ROWS
    # Among records, a rare label tends to come late, so their order is never used.
    return natural_order(labels.tolist()), OrderSource.FIXED


def _require_column(source: Table, name: Hashable, argument: str) -> Hashable:
    column = source.find(plain(name)) if isinstance(name, Hashable) else None
    if column is None:
        _refuse_record_as_header(source)
        raise InputError(
            f"{option(argument)} names {shown(name)}, but the columns of {source.name} are "
            f"{names_of(source.frame.columns)}"
        )
    return column


def _refuse_record_as_header(source: Table) -> None:
    """Call this before an error that quotes the names of columns, since they may be a record."""
    frame = source.frame
    for k, name in enumerate(frame.columns):
        if isinstance(name, str) and (
            _NUMBER.fullmatch(name) or frame.iloc[:, k].isin([name]).any()
        ):
            raise InputError(
                f"{source.name} seems to have no header: the name of its column {k + 1} is a "
                "number or one of that column's values. Give one row for each count or record, "
                "under a first row that names the columns."
            )


def _weights(
    source: _ConfidentialSource,
    count: Hashable | None,
    value: Hashable | None,
    contributor: Hashable | None,
) -> tuple[Array, Array | None, list[Hashable]]:
    """Each row's weight and contributor, and the columns that they were read from."""
    count_column = None if count is None else source.find(plain(count))
    as_records = spelled("count=None", "--records")
    if value is not None:
        value_column = _require_column(source, value, "value")
        if count_column is not None and count_column != value_column:
            raise InputError(
                f"{option('value')} needs one record a row, but {source.name} has a column "
                f"{shown(count_column)}. If each row is one record all the same, pass "
                f"{as_records} and {option('factors')}."
            )
        used = [value_column]
        contributors = np.arange(len(source))
        if contributor is not None:
            contributor_column = _require_column(source, contributor, "contributor")
            used.append(contributor_column)
            coded = source.coded(contributor_column)
            contributors = coded.codes
            input_warnings.warn_of_lookalike_contributors(source, contributor_column, coded)
        return source.amounts(value_column), contributors, used
    if contributor is not None:
        raise InputError(
            f"{option('contributor')} goes with {option('value')}, the column of each record's "
            "amount"
        )
    if count is None:
        return np.ones(len(source)), None, []
    if count_column is None:
        _refuse_record_as_header(source)
        raise InputError(
            f"{source.name} has no column {shown(count)}. Its columns are "
            f"{names_of(source.frame.columns)}. Name the counts with {option('count')}, or pass "
            f"{as_records} if each row is one record."
        )
    why = (
        "is not a whole number. For amounts, give the records, and name their column with "
        f"{option('value')}."
    )
    counts = source.amounts(count_column, negative=True)
    # No true count is negative, so quoting a negative integer discloses nothing.
    if (is_negative := source.to_integers(counts, count_column, why) < 0).any():
        Table.fail(source, count_column, int(is_negative.argmax()), "is negative")
    return np.rint(counts), None, [count_column]


def _check_factors(
    source: Table, names: list[Hashable], used: list[Hashable], *, is_stated: bool
) -> None:
    if not names:
        raise InputError(f"{source.name} needs at least one factor")
    for name in names:
        if name in used or names.count(name) > 1:
            raise InputError(f"{option('factors')} names {shown(name)}, which is in use already")
        values = source.frame[name]
        if not is_stated and values.dtype.kind == "f" and (values.dropna() % 1 != 0).any():
            _refuse_record_as_header(source)
            raise InputError(
                f"The column {shown(name)} holds fractions, so it hardly is a factor. Name the "
                f"factors with {option('factors')}."
            )
