"""Read the table that is to be protected: long counts, records, or records with amounts."""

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
from nfold_apps.privacy.protecting import slips
from nfold_apps.privacy.protecting.confidential import OrderSource
from nfold_apps.privacy.protecting.given_totals import refuse_label_total, refuse_totals
from nfold_apps.privacy.protecting.label_order import natural_order, order_in_rows
from nfold_apps.privacy.reading.marginals import from_array, levels_of
from nfold_apps.privacy.reading.options import listed
from nfold_apps.privacy.reading.stack import joint_codes
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.wording import names_of, plain, shown, warn

_NUMBER = re.compile(r"\W*\d[\d., ]*")


class _Confidential(Table):
    """Its errors name the column and the row, but not the value."""

    def fail(
        self, column: Hashable, position: int, why: str, error: type[InputError] = InputError
    ) -> NoReturn:
        if pd.isna(self.frame[column].iloc[position]):
            super().fail(column, position, why, error)
        raise error(f"{self.name}, column {shown(column)}, {self.row(position)}: the value {why}")

    def figures(self, column: Hashable, *, negative: bool = False) -> Array:
        try:
            return self.numbers(column, whole=False, negative=negative)
        except InputError as error:
            # The parser of numbers quotes a text whose decimal mark is in doubt.
            quoted = r": [^:]* is ambiguous, and could be .*?\.(?= )"
            raise type(error)(re.sub(quoted, ": the value is ambiguous.", str(error))) from None


@dataclass(frozen=True)
class Records:
    """Each row's cell in the complete table of the factors, and what the row adds to it."""

    source: Table
    levels: dict[Hashable, pd.Index]
    cells: Array
    weights: Array
    # For amounts: each row's contributor.
    contributors: Array | None
    order_sources: dict[Hashable, OrderSource]
    # For counts: whether the rows look like records, or like what `value_counts` makes of them.
    lists_only_occupied: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))


def read_records(
    table: object,
    count: Hashable | None,
    factors: Any,
    value: Hashable | None,
    contributor: Hashable | None,
    renames: Renames,
) -> Records:
    is_array = isinstance(table, np.ndarray)
    if isinstance(table, np.ndarray):
        table = from_array(table)
    elif isinstance(table, dict) and any(map(pd.api.types.is_list_like, table.values())):
        table = pd.DataFrame(table)
    elif isinstance(table, dict):
        series = pd.Series(table, name=count)
        table = series.rename_axis(list(range(series.index.nlevels))).reset_index()
    frame = to_frame(table, "table", "count" if count is None else str(count))
    source = _Confidential(without_row_numbers(frame), "table", renames)
    if not len(source):
        raise InputError(f"{source.name} has no rows")
    weights, contributors, used = _weights(source, count, value, contributor)
    require_at_most(
        int(weights.sum()), LARGEST_NUMBER, "The table's total", "Count in larger units."
    )
    others = [name for name in source.frame.columns if name not in used]
    names = (
        others if factors is None else [column(source, name, "factors") for name in listed(factors)]
    )
    _check_factors(source, names, used, is_stated=factors is not None)
    is_counts = count is not None and value is None
    if is_counts and (repeats := source.frame.duplicated(others).to_numpy()).any():
        second = int(repeats.argmax())
        same = (source.frame[others] == source.frame[others].iloc[second]).all(axis=1)
        source.fail_repeat(int(same.to_numpy().argmax()), second, names)
    coded = {name: levels_of(source, name, sort=False) for name in names}
    shape = [len(labels) for _, labels in coded.values()]
    what = f"Cells in the table of {names_of(names)}"
    require_at_most(math.prod(shape), MOST_CELLS, what, "Name the factors with factors=.")
    levels = {name: labels for name, (_, labels) in coded.items()}
    refuse_label_total(levels)
    cells = np.ravel_multi_index([codes for codes, _ in coded.values()], shape)
    numbers, listed_cells = pd.factorize(cells)
    if is_counts and len(listed_cells) < len(cells):
        warn(f"The counts were added up over {names_of([n for n in others if n not in names])}.")
    # The cells in the order in which the rows first name them.
    places = dict(zip(names, np.unravel_index(listed_cells, shape), strict=True))
    if count is not None or value is not None:
        labelled = pd.DataFrame({name: levels[name].take(places[name]) for name in names})
        refuse_totals(labelled, np.bincount(numbers, weights), integer=is_counts)
    for name in names:
        slips.warn_of_lookalike_levels(name, levels[name])
    if factors is None:
        codes = {name: coded[name][0] for name in names}
        slips.warn_of_idle_columns(codes, is_counts)
        if not is_counts:
            slips.warn_of_names(
                codes, np.arange(len(source)) if contributors is None else contributors
            )
    sources, ordered = {}, []
    for name in names:
        order, sources[name] = _order_of(name, levels[name], places, is_counts)
        levels[name] = levels[name][order]
        ordered.append(np.argsort(order)[coded[name][0]])
    cells = np.ravel_multi_index(ordered, shape)
    # A full grid of several factors was laid out from lists of labels, unless it is sorted by size.
    is_grid = len(names) > 1 and len(listed_cells) == math.prod(shape)
    is_laid_out = is_array or not weights.all() or (is_grid and (np.diff(weights) > 0).any())
    return Records(source, levels, cells, weights, contributors, sources, not is_laid_out)


def _order_of(
    name: Hashable, labels: pd.Index, places: dict[Hashable, Array], is_counts: bool
) -> tuple[Array, OrderSource]:
    """The order of a factor's labels. `places` has each factor's level in each listed cell."""
    if isinstance(labels, pd.CategoricalIndex):
        order_source = OrderSource.FIXED if labels.ordered else OrderSource.CATEGORIES
        return np.arange(len(labels)), order_source
    if is_counts:
        others = [levels for other, levels in places.items() if other != name]
        lines = joint_codes(others, slice(0, len(places[name])))
        if (order := order_in_rows(places[name], lines)) is not None:
            return order, OrderSource.ROWS
    # Among records, a rare label tends to come late, so their order is never used.
    return natural_order(labels.tolist()), OrderSource.FIXED


def column(source: Table, name: Hashable, option: str) -> Hashable:
    found = source.find(plain(name)) if isinstance(name, Hashable) else None
    if found is None:
        _refuse_record_as_header(source)
        raise InputError(
            f"{option}= names {shown(name)}, but the columns of {source.name} are "
            f"{names_of(source.frame.columns)}"
        )
    return found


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
    source: _Confidential,
    count: Hashable | None,
    value: Hashable | None,
    contributor: Hashable | None,
) -> tuple[Array, Array | None, list[Hashable]]:
    """What each row adds, whose it is, and the columns that say so."""
    counted = None if count is None else source.find(plain(count))
    if value is not None:
        if counted is not None and counted != column(source, value, "value"):
            raise InputError(
                f"value= needs one record a row, but {source.name} has a column {shown(counted)}. "
                "If each row is one record all the same, pass count=None and factors=."
            )
        used = [column(source, value, "value")]
        contributors = np.arange(len(source))
        if contributor is not None:
            used.append(column(source, contributor, "contributor"))
            coded = source.coded(used[-1])
            contributors = coded.codes
            slips.warn_of_lookalike_contributors(source, used[-1], coded)
        return source.figures(used[0]), contributors, used
    if contributor is not None:
        raise InputError("contributor= goes with value=, the column of each record's amount")
    if count is None:
        return np.ones(len(source)), None, []
    if counted is None:
        _refuse_record_as_header(source)
        raise InputError(
            f"{source.name} has no column {shown(count)}. Its columns are "
            f"{names_of(source.frame.columns)}. Name the counts with count=, or pass count=None if "
            "each row is one record."
        )
    why = "is not a whole number. For amounts, give the records, and name their column with value=."
    counts = source.figures(counted, negative=True)
    # No count is negative, so showing a whole one that is gives nothing away.
    if (is_negative := source.whole(counts, counted, why) < 0).any():
        Table.fail(source, counted, int(is_negative.argmax()), "is negative")
    return np.rint(counts), None, [counted]


def _check_factors(
    source: Table, names: list[Hashable], used: list[Hashable], *, is_stated: bool
) -> None:
    if not names:
        raise InputError(f"{source.name} needs at least one factor")
    for name in names:
        if name in used or names.count(name) > 1:
            raise InputError(f"factors= names {shown(name)}, which is in use already")
        values = source.frame[name]
        if not is_stated and values.dtype.kind == "f" and (values.dropna() % 1 != 0).any():
            _refuse_record_as_header(source)
            raise InputError(
                f"The column {shown(name)} holds fractions, so it hardly is a factor. Name the "
                "factors with factors=."
            )
