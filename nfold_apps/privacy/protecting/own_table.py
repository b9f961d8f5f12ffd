"""Read a table as an audit does: a crosstab, or rows with their totals, subtotals and codes.

The audit's reader finds the factors and their hierarchies. The given totals are checked against the
inner cells, and from there on the table is protected like one that came without them.
"""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_CELLS, require_at_most
from nfold_apps.privacy.protecting import given_sums
from nfold_apps.privacy.protecting.confidential import OrderSource
from nfold_apps.privacy.protecting.confidential_source import ConfidentialSource
from nfold_apps.privacy.protecting.given_factors import GivenFactors, given_factors
from nfold_apps.privacy.protecting.given_rows import (
    GivenRows,
    is_as_in_file,
    publishable_labels,
    reading_of,
    table_in_file,
    warn_of_figures_in_labels,
)
from nfold_apps.privacy.protecting.given_totals import TotalAmongLevels
from nfold_apps.privacy.protecting.label_order import order_in_rows
from nfold_apps.privacy.protecting.microdata import Microdata, as_frame
from nfold_apps.privacy.protecting.value_columns import RowValues, ValueColumns, read_values
from nfold_apps.privacy.reading import headers
from nfold_apps.privacy.reading.crosstabs import from_crosstab
from nfold_apps.privacy.reading.options import ReleaseForm, as_tuple
from nfold_apps.privacy.reading.releases import read_release
from nfold_apps.privacy.reading.stack import joint_codes
from nfold_apps.privacy.release import Release
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Renames, Table
from nfold_apps.tables.source import source_of, with_source
from nfold_apps.tables.vocabulary import NAMES_TOTAL, total_likeness
from nfold_apps.tables.wording import names_of, plain, warn

# What people type for "none". The totals must bear that out.
_ZERO_MARKS = ("", "-", "\u2013", "\u2014")
# A name such as "value" is not among them, since it may be that of each record's amount.
_OTHER_NAMES_OF_COUNT = ("n", "counts", "freq", "frequency", "observation", "anzahl")
# In an audit's error: a figure that it quotes, and advice on options that `protect` lacks.
_QUOTED_FIGURE = r"(?<=: )'?[-+]?\d[^ ]*(?= is )"
_AUDIT_ADVICE = (
    r"(?<=\.) [^.]*(?:\b(?:marks|total|rounded_to|integer)=|--(?:mark|total|rounded-to|amounts)).*"
)


@dataclass(frozen=True)
class TableArguments:
    """The arguments of `protect` that say how its table is to be read."""

    values: ValueColumns
    factors: Any
    hierarchies: object
    renames: Renames
    # Whether a rule needs to know who contributes to each cell.
    has_rules: bool

    @property
    def allow_totals(self) -> bool:
        """Records have no totals, and amounts with totals tell no rule of their contributors."""
        values = self.values
        if values.count is None and not values.is_magnitude_table:
            return False
        if values.contributor is not None or values.weights is not None:
            return False
        return values.is_summed or not (self.has_rules and (values.value or values.negative))


def read_own_table(
    table: object, arguments: TableArguments, refusal: InputError
) -> tuple[Microdata, GivenFactors]:
    """`refusal` says why the table is not one of inner cells alone, or of records.

    It stands if the table has no totals, is no crosstab, and has no other name for its counts.
    """
    if not arguments.allow_totals:
        raise refusal
    frame, crosstab = _flat_frame(table, arguments.values.count)
    source = ConfidentialSource(frame, "table", arguments.renames)
    try:
        release = _read(source, crosstab, arguments)
    except InputError as error:
        if not (isinstance(refusal, TotalAmongLevels) or _names_total(frame)):
            raise refusal from None
        message = re.sub(_AUDIT_ADVICE, "", re.sub(_QUOTED_FIGURE, "the value", str(error)))
        if message.endswith("is not a whole number."):
            message += f" Leave out rows of percentages. For amounts, see {option('top')}."
        raise type(error)(message) from None
    long = release.blocks[0].table
    has_totals = any(block.pattern != release.inner for block in release.blocks)
    given_sums.refuse_other_relations(release)
    is_crosstab = len(long) != len(frame)
    if not (has_totals or is_crosstab or _names_counts(frame, arguments.values)):
        raise refusal
    require_at_most(release.dense.size, MOST_CELLS, "Cells in the table", "Merge levels.")

    labels = publishable_labels(long.frame, list(release.columns), frame)
    warn_of_figures_in_labels(frame, labels)
    factors = given_factors(release, labels, keeps_all=arguments.hierarchies is not None)
    rows = GivenRows(frame.copy(), long.frame, long.require("count"), labels, factors.sums)
    figures = given_sums.checked_figures(release, long)
    given_sums.check_totals(factors.release, rows, long, figures)
    values, value_arguments = _inner_values(source, rows, factors, figures, arguments, release)
    for doubt in dict.fromkeys([*release.account.doubts, *release.account.alternatives]):
        if not (source.source and doubt in source.source.doubts):
            warn(doubt)
    used = {*labels, rows.count, *values.columns}
    if others := [name for name in long.frame.columns if name not in used]:
        warn(f"These columns are not protected, and so are left out: {names_of(others)}.")
    cells = factors.sums[factors.release.inner][1]
    microdata = Microdata(
        source,
        {factor.name: factor.labels for factor in factors.release.factors},
        cells,
        values,
        value_arguments,
        _order_sources(factors.release, cells, long.frame, is_signed=value_arguments.negative),
        # A crosstab mostly has its labels from records.
        lists_only_occupied=True,
        given=rows,
    )
    return microdata, factors


def _flat_frame(table: object, count: Hashable | None) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The table with its labels in columns; and in long form, if its header has several levels."""
    if isinstance(table, str | os.PathLike):
        return table_in_file(table), None
    if not isinstance(table, pd.DataFrame):
        return as_frame(table, count).reset_index(drop=True), None
    if (source := source_of(table)) and is_as_in_file(table):
        return table_in_file(source.path, **reading_of(source)), None
    if table.columns.nlevels > 1:
        long = from_crosstab(table).set_axis(np.arange(len(table)).repeat(table.shape[1]))
        return _with_index_as_columns(table), long
    if _has_labels_in_index(table):
        return _with_index_as_columns(table), None
    frame = as_frame(table, count)
    return frame if frame.index.is_unique or source else frame.reset_index(drop=True), None


def _has_labels_in_index(table: pd.DataFrame) -> bool:
    """Integers are row numbers, unless that would leave a column of figures to be the labels."""
    if source_of(table) or any(name in table for name in table.index.names):
        return False
    if table.index.dtype.kind == "O":
        return True
    return (
        not isinstance(table.index, pd.RangeIndex)
        and all(dtype.kind in "iuf" for dtype in table.dtypes)
        and not any(headers.reads_as(headers.NUMBERED_LABEL, name) for name in table.columns[:1])
    )


def _names_counts(frame: pd.DataFrame, values: ValueColumns) -> bool:
    """Whether the counts stand under another usual name, such as "n"."""
    names = [plain(name) for name in frame.columns]
    is_unnamed = "count" not in names and not values.is_magnitude_table
    return is_unnamed and any(name in _OTHER_NAMES_OF_COUNT for name in names)


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    names = ["" if name is None else name for name in table.index.names]
    if table.columns.nlevels == 1:
        table = table.set_axis(table.columns.astype(object), axis=1)
    return table.reset_index(names=names, allow_duplicates=True, col_level=-1)


def _names_total(frame: pd.DataFrame) -> bool:
    texts = [frame.iloc[:, k].dropna().unique() for k in range(frame.shape[1])]
    labels = {text for part in (frame.columns, *texts) for text in part if isinstance(text, str)}
    return bool((total_likeness(pd.Index(labels - {""}, object)) == NAMES_TOTAL).any())


def _read(
    source: ConfidentialSource, crosstab: pd.DataFrame | None, arguments: TableArguments
) -> Release:
    values = arguments.values
    form: ReleaseForm = {"marks": dict.fromkeys(_ZERO_MARKS, 0), "negative": values.negative}
    if arguments.factors is not None:
        form["factors"] = arguments.factors
    if arguments.hierarchies is not None:
        form["hierarchies"] = arguments.hierarchies
    if values.value is not None:
        form["columns"] = {"count": source.column_of("value", values.value)}
    elif plain(values.count) != "count" or "count" in arguments.renames:
        form["columns"] = {"count": source.require(plain(values.count))}
    frame = crosstab
    if frame is None:
        frame = source.frame.drop(columns=_summary_columns(source, values))
    # Without a rule, a table of fractions can only be one of amounts.
    kinds = [True] if arguments.has_rules else [True, False]
    if values.is_magnitude_table or values.negative:
        kinds = [False]
    with warnings.catch_warnings(action="ignore"):  # The doubts are in the release's account.
        for integer in kinds[:-1]:
            try:
                return read_release([frame], {**form, "integer": integer}, "table")
            except InputError:
                continue
        return read_release([frame], {**form, "integer": kinds[-1]}, "table")


def _summary_columns(source: ConfidentialSource, values: ValueColumns) -> list[Hashable]:
    """The columns that tell of each cell's contributors."""
    return [
        source.column_of(argument, name)
        for argument in ("top", "contributors", "waivers")
        for name in as_tuple(getattr(values, argument))
    ]


def _inner_values(
    source: ConfidentialSource,
    rows: GivenRows,
    factors: GivenFactors,
    figures: Array,
    arguments: TableArguments,
    release: Release,
) -> tuple[RowValues, ValueColumns]:
    """What the inner cells hold, and the arguments by which that was read."""
    values = replace(arguments.values, count=rows.count)
    if not release.integer:
        values = replace(values, count=None, value=rows.count)
    values.check()
    summaries = _summary_columns(source, values)
    frame = pd.DataFrame({rows.count: figures}, rows.long.index)
    for column in summaries:
        frame[column] = source.frame[column].loc[frame.index].array
    every_row = ConfidentialSource(with_source(frame, source.source), "table", {})
    inner = every_row.with_frame(frame.iloc[factors.sums[factors.release.inner][0]])
    read = read_values(inner, values)
    given_sums.check_contributors(factors.release, rows, every_row, values)
    return read, values


def _order_sources(
    release: Release, cells: Array, long: pd.DataFrame, *, is_signed: bool
) -> dict[Hashable, OrderSource]:
    """The levels keep the order of the rows, if all lines of the table agree on it."""
    levels = list(np.unravel_index(cells, release.shape))
    sources = {}
    for axis, factor in enumerate(release.factors):
        lines = joint_codes(levels[:axis] + levels[axis + 1 :], slice(0, len(cells)))
        order = order_in_rows(levels[axis], lines)
        # An order by absolute value would not show as one by size.
        is_kept = order is not None and (np.diff(order) > 0).all() and not is_signed
        sources[factor.name] = OrderSource.ROWS if is_kept else OrderSource.FIRST_SEEN
        column = Table(long, "", {}).find(plain(factor.name))
        if column is not None and getattr(long[column].dtype, "ordered", False):
            sources[factor.name] = OrderSource.FIXED
    return sources
