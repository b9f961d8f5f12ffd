"""Checks on a table that came with its totals: every figure is true, and every sum holds.

The errors name rows and labels, but no amounts.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.protecting.confidential_source import ConfidentialSource
from nfold_apps.privacy.protecting.given_rows import GivenRows
from nfold_apps.privacy.protecting.given_totals import refuse_totals
from nfold_apps.privacy.protecting.value_columns import ValueColumns
from nfold_apps.privacy.reading import headers
from nfold_apps.privacy.reading.options import as_tuple
from nfold_apps.privacy.release import LEVELS, PRINTED, Release
from nfold_apps.spelling import option, spelled
from nfold_apps.tables.frames import Table
from nfold_apps.tables.vocabulary import NAMES_TOTAL, total_likeness
from nfold_apps.tables.wording import shown

# A total of amounts may differ from its parts by this share, as a sum of doubles does.
_SUM_TOLERANCE = 1e-11


def refuse_other_relations(release: Release) -> None:
    """A ratio is no such relation here, since its column is not published."""
    flat = [factor.name for factor in release.factors if factor.is_flat]
    if flat or any(relations.column is None for relations in release.relations):
        raise InputError(
            f"The sums{f' of {shown(flat[0])}' if flat else ''} form no hierarchy, as with several "
            "breakdowns of one total. Give the joint table or the records, and name each "
            f"breakdown in {option('keep')}."
        )


def checked_figures(release: Release, long: Table) -> Array:
    """The figure in each row. A blank or a dash is 0 where a given total can bear that out."""
    if all(block.pattern != release.inner for block in release.blocks):
        raise InputError(
            f"{long.name} has totals, but no inner cells. Give the joint table, and name the "
            f"tables to publish in {option('keep')}."
        )
    figures = np.zeros(len(long))
    is_in_total = np.zeros(release.size, bool)
    for block in release.blocks:
        if block.pattern != release.inner:
            is_printed = (block.rows >= 0) & (block.given == PRINTED)
            is_in_total |= is_printed[release.sum_of_cell(block.pattern)]
    for block in release.blocks:
        has_row = block.rows >= 0
        is_unknown = has_row & (block.lower < block.upper)
        if block.pattern == release.inner:
            is_unknown |= has_row & (block.given != PRINTED) & ~is_in_total
        if is_unknown.any():
            place = int(is_unknown.argmax())
            raise InputError(
                f"{long.name}, {long.row(block.rows[place])}: "
                f"{release.describe(block.pattern, place)} has a blank or a mark. Give the true "
                "figure, and 0 for none."
            )
        figures[block.rows[has_row]] = block.lower[has_row]
    return figures


def check_totals(release: Release, rows: GivenRows, long: Table, figures: Array) -> None:
    inner_rows, cells = rows.sums[release.inner]
    inner = figures[inner_rows]
    for total_rows, holders in _totals(release, rows):
        size = len(total_rows) + 1
        tolerance = (
            0 if release.integer else _SUM_TOLERANCE * np.bincount(holders, abs(inner), size)
        )
        excess = np.append(figures[total_rows], 0) - np.bincount(holders, inner, size)
        if (is_wrong := (np.abs(excess) > tolerance)[:-1]).any():
            row = int(total_rows[is_wrong.argmax()])
            raise InputError(
                f"{long.name}, {long.row(row)}: the total for "
                f"{long.describe(row, rows.labels) or 'all'} does not add up: it is "
                f"{'more' if excess[is_wrong.argmax()] > 0 else 'less'} than the sum of its cells. "
                f"{_advice()}"
            )
    levels = np.unravel_index(cells, release.shape)
    labels = {f.name: f.labels.take(at) for f, at in zip(release.factors, levels, strict=True)}
    # Levels that add up to a given total hold no further sum, and no percentage.
    unchecked = [
        factor
        for axis, factor in enumerate(release.factors)
        if all(pattern[axis] == LEVELS for pattern in rows.sums)
    ]
    for factor in unchecked:
        sizes = pd.Series(np.abs(inner)).groupby(np.asarray(labels[factor.name]), sort=False).sum()
        if len(sizes) > 2 and total_likeness(sizes.index)[sizes.argmax()] == NAMES_TOTAL:
            raise InputError(
                f"{long.name}: the total {shown(sizes.idxmax())} of {shown(factor.name)} does not "
                f"add up to the sum of the other levels. {_advice()}"
            )
        for label in factor.labels:
            if str(label)[:1].isdigit() or not headers.reads_as(headers.DERIVED, label):
                continue
            raise InputError(
                f"The level {shown(label)} of {shown(factor.name)} seems to be worked out from "
                "other figures, and could give them away. Leave it out. If it is a level like the "
                "others, add their total."
            )
    if unchecked:
        names = [factor.name for factor in unchecked]
        refuse_totals(pd.DataFrame(labels), inner, integer=release.integer, only=names)


def check_contributors(
    release: Release, rows: GivenRows, source: ConfidentialSource, values: ValueColumns
) -> None:
    """What a total's row says of its contributors must follow from its cells, or be blank."""
    inner_rows, _ = rows.sums[release.inner]
    for argument, combine in (("top", np.maximum), ("contributors", np.add)):
        if not (names := as_tuple(getattr(values, argument))):
            continue
        column = source.column_of(argument, names[0])
        given = np.abs(source.lenient_numbers(column, integer=False)[0])
        is_wrong = np.zeros(len(source), bool)
        for total_rows, holders in _totals(release, rows):
            implied = np.zeros(len(total_rows) + 1)
            combine.at(implied, holders, np.nan_to_num(given[inner_rows]))
            is_wrong[total_rows] = np.abs(given[total_rows] - implied[:-1]) > (
                _SUM_TOLERANCE * implied[:-1]
            )
        source.refuse(
            is_wrong,
            column,
            "does not follow from the cells of this total. If a contributor is in several cells, "
            f"give the records, with {option('contributor')}.",
        )


def _totals(release: Release, rows: GivenRows) -> Iterator[tuple[Array, Array]]:
    """For each kind of total: its rows, and which of those holds each inner row.

    An inner row that none of them holds gets their number.
    """
    _, cells = rows.sums[release.inner]
    # The finest come first, so that an error names the line with the mistake.
    for pattern in sorted(rows.sums, key=release.count_of, reverse=True):
        if pattern != release.inner:
            total_rows, keys = rows.sums[pattern]
            number_of = np.full(release.count_of(pattern), len(keys))
            number_of[keys] = np.arange(len(keys))
            yield total_rows, number_of[release.sum_of_cell(pattern)[cells]]


def _advice() -> str:
    return (
        "Mend the figures, and give them unrounded. If some levels are subtotals, list their parts "
        f"in {spelled('hierarchies=', '--hierarchy')}."
    )
