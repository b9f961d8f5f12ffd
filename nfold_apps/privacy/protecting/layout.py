"""Tabulation: from microdata to the cells, subtotals and totals of the tables to be published.

A *pattern* here is that of privacy/release.py, not a suppression pattern: one grouping for each
factor, and so one marginal table.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_CELL_MENTIONS, require_at_most
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.protecting.confidential import ConfidentialTable, FactorColumn, OrderSource
from nfold_apps.privacy.protecting.given_totals import TotalAmongLevels
from nfold_apps.privacy.protecting.microdata import Microdata
from nfold_apps.privacy.protecting.requirements import LOWER
from nfold_apps.privacy.reading.marginals import margin_of, require_lists_of_factors
from nfold_apps.privacy.reading.options import ReleaseForm
from nfold_apps.privacy.reading.releases import read_release
from nfold_apps.privacy.reading.stack import joint_codes
from nfold_apps.privacy.release import (
    LEVELS,
    SUPPRESSED,
    TOTAL,
    Account,
    Factor,
    MarginalBlock,
    Pattern,
    Release,
)
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Table
from nfold_apps.tables.source import with_source
from nfold_apps.tables.wording import names_of, plain, shown

# What an audit's error says that does not apply here: a row's number, and advice on totals.
_AUDIT_ONLY_WORDING = r"(?<='), (row|line) \d+(?=:)|, or if it is the total.*(?=\.)"


def tabulate(
    microdata: Microdata,
    release: Release,
    cells: Array,
    patterns: list[Pattern],
    *,
    hides_zeros: bool,
) -> ConfidentialTable:
    """`release` has the factors and their hierarchies, and `cells` each row's cell in it."""
    require_at_most(
        release.size * len(patterns),
        MOST_CELL_MENTIONS,
        "Cells times kinds of sums",
        "Keep fewer tables.",
    )
    order_sources = [
        _order_source(microdata, release, cells, axis) for axis in range(len(release.factors))
    ]
    columns, first_rows, all_rows = _assign_rows(release, patterns, order_sources)
    labels = pd.DataFrame(
        {
            factor.name: column.labels[column.label_of_row]
            for factor, column in zip(release.factors, columns, strict=True)
        },
        dtype=object,
    )
    given = microdata.values
    is_frequency_table = not microdata.arguments.is_magnitude_table
    responses = given.responses
    response_cells = cells[responses.places]
    magnitudes = np.bincount(response_cells, np.abs(responses.amounts), release.size)
    least = -np.inf if microdata.arguments.negative else 0.0
    if least < 0:
        is_under_zero = _is_under_zero(release, patterns, magnitudes)
        release = replace(release, a_priori_lower=np.where(is_under_zero, 0.0, least))
    release = replace(
        release,
        blocks=_suppressed_blocks(labels, first_rows, least),
        integer=is_frequency_table and given.decimals == 0,
    )
    equations = Equations(release)

    variable_of_row = np.zeros(len(labels), int)
    for pattern, rows in first_rows.items():
        variable_of_row[rows[rows >= 0]] = equations.first[pattern] + np.flatnonzero(rows >= 0)
    shown_as = np.arange(equations.width)
    for pattern, rows in all_rows.items():
        shown_as[equations.first[pattern] + np.arange(len(rows))] = variable_of_row[rows]

    values = equations.with_sums(np.bincount(cells, given.amounts, release.size))
    if given.decimals is not None:
        # This removes the rounding error of the sums. Adding zero turns -0.0 into 0.0.
        values = np.round(values, given.decimals) + 0.0
    respondents = np.bincount(response_cells, responses.respondents, release.size)

    a_priori_bounds = np.array(
        [np.full(len(values), release.least_sum), np.full(len(values), np.inf)]
    )
    a_priori_bounds[LOWER, : release.size] = release.a_priori_lower
    # If zeros are always printed, a suppressed count has someone in it.
    if is_frequency_table and not hides_zeros:
        a_priori_bounds[LOWER, variable_of_row] = given.least_count
    if is_frequency_table and microdata.lists_only_occupied:
        is_occupied = _is_occupied_margin(columns, values[variable_of_row])
        a_priori_bounds[LOWER, variable_of_row[is_occupied]] = given.least_count
    return ConfidentialTable(
        release=replace(release, truth=values[: release.size]),
        equations=equations,
        labels=labels,
        variable_of_row=variable_of_row,
        values=values,
        a_priori_bounds=a_priori_bounds,
        is_empty=equations.with_sums(respondents) == 0,
        is_zero=equations.with_sums(magnitudes) == 0,
        shown_as=shown_as,
        columns=columns,
        is_frequency_table=is_frequency_table,
    )


def _suppressed_blocks(
    labels: pd.DataFrame, first_rows: dict[Pattern, Array], least: float
) -> tuple[MarginalBlock, ...]:
    """Blocks in which every figure is suppressed, so that the equations have a variable for it."""
    source = Table(labels, "table", {})
    blocks = []
    for pattern, rows in first_rows.items():
        lower = np.full(len(rows), least)
        upper = np.full(len(rows), np.inf)
        blocks.append(
            MarginalBlock(pattern, lower, upper, np.full(len(rows), SUPPRESSED), source, rows)
        )
    return tuple(blocks)


def _is_under_zero(release: Release, patterns: list[Pattern], magnitudes: Array) -> Array:
    """By cell: whether it lies in a total that sums only zeros.

    A reader takes a total of 0 for that, not for gains and losses that cancel. So these cells keep
    the lower bound 0 even where amounts may be negative, and a printed 0 pins them.
    """
    is_under_zero = np.zeros(release.size, bool)
    for pattern in patterns:
        sums = release.sum_of_cell(pattern)
        is_total = np.bincount(sums) > 1
        is_under_zero |= (is_total & (np.bincount(sums, magnitudes) == 0))[sums]
    return is_under_zero


def _is_occupied_margin(columns: tuple[FactorColumn, ...], counts: Array) -> Array:
    """By row: whether it is the total of a label that is listed only because someone has it.

    A factor with an empty level has its labels from elsewhere.
    """
    # Shape (factors, rows).
    is_total = np.array([column.label_of_row == column.positions[TOTAL][0] for column in columns])
    margins = [np.delete(is_total, axis, axis=0).all(axis=0) for axis in range(len(columns))]
    return np.asarray(np.any([rows & counts[rows].all() for rows in margins], axis=0))


def _order_source(microdata: Microdata, release: Release, cells: Array, axis: int) -> OrderSource:
    """A factor with a hierarchy has the order of that, and any other the order of the input."""
    factor = release.factors[axis]
    if len(factor.groupings) == TOTAL + 1:
        return microdata.order_sources[factor.name]
    other_levels = list(np.unravel_index(cells, release.shape))
    levels = other_levels.pop(axis)
    if (np.diff(pd.unique(levels)) < 0).any():
        return OrderSource.HIERARCHY
    # The hierarchy lists the levels as the rows first do, so it may have been cut from them.
    lines = joint_codes(other_levels, slice(0, len(cells)))
    steps_back = (pd.Series(levels).groupby(lines).diff() < 0).any()
    return OrderSource.FIRST_SEEN if steps_back else OrderSource.ROWS


def read_factors(microdata: Microdata, hierarchies: object) -> tuple[Release, Array]:
    """A release with the factors and their hierarchies, and each record's cell in it.

    The audit's reader does the work, on a full table of the factors with a 1 in every cell.
    """
    names = list(microdata.levels)
    size = math.prod(microdata.shape)
    all_codes = np.unravel_index(np.arange(size), microdata.shape)
    levels = {
        name: (codes, microdata.levels[name]) for name, codes in zip(names, all_codes, strict=True)
    }
    frame = with_source(margin_of(levels, np.ones(size, np.int64), names), microdata.source.source)
    form: ReleaseForm = {
        "total": None,
        "factors": names,
        **({} if hierarchies is None else {"hierarchies": hierarchies}),
    }
    try:
        release = read_release([frame], form, "table")
    except InputError as error:
        # The rows of the full table are not the user's, and protect takes no totals.
        raise type(error)(re.sub(_AUDIT_ONLY_WORDING, "", str(error))) from None
    if len(release.factors) < len(names) or [b.pattern for b in release.blocks] != [release.inner]:
        raise TotalAmongLevels(
            "The table holds subtotals, or a column of a hierarchy's coarser groups. Give the "
            f"finest levels alone, and name the factors with {option('factors')}: the subtotals "
            "are added."
        )
    rows = release.blocks[0].rows
    cell_of_row = np.zeros(size, int)
    cell_of_row[rows[rows >= 0]] = release.keys(release.inner)[rows >= 0]
    # Only the first fact, on the factors, holds for the user's table too.
    account = Account(release.account.facts[:1])
    return replace(release, listed=None, account=account), cell_of_row[microdata.cells]


def published_patterns(release: Release, keep: Any) -> list[Pattern]:
    """Each kept table, with every coarser grouping of each of its factors."""
    if keep is None:
        return list(product(*(range(len(factor.groupings)) for factor in release.factors)))
    require_lists_of_factors(keep)
    patterns: dict[Pattern, None] = {}
    for names in keep:
        choices = [[TOTAL] for _ in release.factors]
        for name in names:
            axis, finest = _grouping_named(release, name)
            if choices[axis] != [TOTAL]:
                raise InputError(
                    f"keep names {shown(name)} twice in one table, or beside its hierarchy"
                )
            groupings = release.factors[axis].groupings
            # The levels are published only if they are named, even where each is a group.
            choices[axis] = [
                g
                for g, coarser in enumerate(groupings)
                if groupings[finest].parents(coarser).min() >= 0
                and (g != LEVELS or finest == LEVELS)
            ]
        patterns |= dict.fromkeys(product(*choices))
    return list(patterns)


def _grouping_named(release: Release, name: Hashable) -> tuple[int, int]:
    """The axis and the grouping that a factor, or a column of a hierarchy, stands for."""
    by_name: dict[Hashable, tuple[int, int]] = {}
    for axis, factor in enumerate(release.factors):
        for g, grouping in enumerate(factor.groupings):
            if g != TOTAL:
                by_name.setdefault(factor.name if g == LEVELS else grouping.name, (axis, g))
    for candidate, axis_and_grouping in by_name.items():
        if plain(candidate) == plain(name):
            return axis_and_grouping
    raise InputError(f"keep names {shown(name)}, but the factors are {names_of(list(by_name))}")


def _assign_rows(
    release: Release, patterns: list[Pattern], order_sources: list[OrderSource]
) -> tuple[tuple[FactorColumn, ...], dict[Pattern, Array], dict[Pattern, Array]]:
    """Give each figure one row, in the order of its labels.

    Returns the factors' columns, and then twice, by pattern, the row of each sum: first with -1
    for a sum that repeats an earlier one, as in a ragged hierarchy, and then in full.
    """
    labels, positions = zip(
        *(
            _column_labels(factor, {TOTAL, *(pattern[axis] for pattern in patterns)})
            for axis, factor in enumerate(release.factors)
        ),
        strict=True,
    )
    # For each pattern, of shape (factors, sums): the position of each sum's label in each column.
    pattern_codes = []
    for pattern in patterns:
        by_factor = zip(positions, pattern, release.groups_of(pattern), strict=True)
        pattern_codes.append(np.array([of[g][groups] for of, g, groups in by_factor]))
    codes = np.hstack(pattern_codes)
    keys = np.ravel_multi_index(codes, [len(column_labels) for column_labels in labels])
    _, first_sums, all_rows = np.unique(keys, return_index=True, return_inverse=True)
    first_rows = np.where(first_sums[all_rows] == np.arange(len(all_rows)), all_rows, -1)
    columns = tuple(
        FactorColumn(labels[axis], positions[axis], label_of_row, order_sources[axis])
        for axis, label_of_row in enumerate(codes[:, first_sums])
    )
    splits = np.cumsum([part.shape[1] for part in pattern_codes])[:-1]
    return (
        columns,
        dict(zip(patterns, np.split(first_rows, splits), strict=True)),
        dict(zip(patterns, np.split(all_rows, splits), strict=True)),
    )


def _column_labels(factor: Factor, published: set[int]) -> tuple[Array, dict[int, Array]]:
    """The labels of the published groupings in one column, and each grouping's positions in it.

    In a ragged hierarchy a group stands in several groupings, and is still one figure.
    """
    position_of: dict[object, int] = {}
    # The grouping and the group for which each label was first used.
    first_use: dict[object, tuple[int, int]] = {}
    positions = {}
    for g in sorted(published, key=lambda number: (number == TOTAL, number)):
        grouping = factor.groupings[g]
        labels = ["Total"] if g == TOTAL else grouping.labels.tolist()
        for group, label in enumerate(labels):
            position_of.setdefault(label, len(position_of))
            first_g, first_group = first_use.setdefault(label, (g, group))
            if first_g == g:
                continue
            first_members = factor.groupings[first_g].of_level == first_group
            if (first_members != (grouping.of_level == group)).any():
                raise InputError(
                    f"The label {shown(label)} stands for two groups of {shown(factor.name)}. "
                    "They share a column in the release, so give each a label of its own."
                )
        positions[g] = np.array([position_of[label] for label in labels])
    return np.fromiter(position_of, object, len(position_of)), positions
