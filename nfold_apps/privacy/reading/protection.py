"""The true table and its protection levels, as an audit is given them.

A sensitive cell is protected if its feasibility interval reaches from its true value less the lower
protection level to its true value plus the upper one (Hundepool and others, "Statistical Disclosure
Control", 2012). Here a level is an absolute distance or a percentage of the true value.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.agreement import SUM_TOLERANCE
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.reading.tables import as_table, with_factors_reserved
from nfold_apps.privacy.release import LEVELS, ProtectionLevels, Release
from nfold_apps.tables.frames import Renames, Table
from nfold_apps.tables.labels import CodedLabels, shared_codes
from nfold_apps.tables.wording import figure, interval, plain, shown

# A protection level in text, such as "3" or "10%".
_PER_CENT = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(%?)\s*")


def true_cells(release: Release, given: object, renames: Renames) -> tuple[Array, Table]:
    """The true value of each listed cell, checked against the release; and the table as read."""
    if isinstance(given, np.ndarray):
        if given.shape != release.shape:
            raise InputError(
                f"table has shape {given.shape}, but the release calls for {release.shape}"
            )
        filled = np.flatnonzero(given)
        labels = release.dense.labelled(release.inner, filled)
        given = with_results(labels, count=given.ravel()[filled])
    table = with_factors_reserved(as_table(given, "table", renames), release.columns)
    count = table.require("count")
    counts = table.numbers(count, integer=release.integer, negative=release.least_sum < 0)
    keys = [column for column in table.frame.columns if column != count]
    if (repeats := table.frame.duplicated(keys).to_numpy()).any():
        raise InputError(
            f"{table.name}: {table.row(int(repeats.argmax()))} is a duplicate of an earlier row"
        )
    places = release.places(release.inner, _cell_keys(release, table, counts != 0))
    table.refuse((places < 0) & (counts != 0), count, "is in a cell that the release gives as 0")
    cells = np.bincount(np.maximum(places, 0), counts, release.size)
    for block in release.blocks:
        sum_of_cell = release.sum_of_cell(block.pattern)
        sums, magnitudes = (
            np.bincount(sum_of_cell, terms, len(block.lower)) for terms in (cells, np.abs(cells))
        )
        tolerance = 0.0 if release.integer else SUM_TOLERANCE * magnitudes
        if (
            is_violated := (sums < block.lower - tolerance) | (sums > block.upper + tolerance)
        ).any():
            at = int(np.argmax(is_violated))
            row = block.table.row(block.rows[at]) if block.rows[at] >= 0 else "an absent row"
            raise InputError(
                f"{table.name} does not fit the release. "
                f"For {release.describe(block.pattern, at)} it has "
                f"{figure(sums[at])}, but {block.table.name}, {row}, "
                f"says {interval(block.lower[at], block.upper[at])}."
            )
    for relations in release.relations:
        terms = [
            (matrix, np.bincount(release.sum_of_cell(pattern), cells, matrix.shape[1]))
            for pattern, matrix in relations.terms.items()
        ]
        values = sum(matrix @ sums for matrix, sums in terms)
        margin = 0.0 if release.integer else SUM_TOLERANCE * sum(abs(m) @ abs(s) for m, s in terms)
        if ((values < relations.lower - margin) | (values > relations.upper + margin)).any():
            what = "sums" if relations.column is None else f"ratios in {shown(relations.column)}"
            raise InputError(f"{table.name} does not fit the release's {what}")
    return cells, table


def required_intervals(
    release: Release, cells: Array, protection: object, renames: Renames
) -> ProtectionLevels:
    """The interval that each cell's feasibility interval must cover. `cells` are the true values.

    `protection` is one level, a pair (lower, upper), or a table with a level for some cells.
    """
    # The lower and the upper protection level of each cell.
    levels = np.zeros((2, release.size))
    if (pair := parse_protection_levels(protection)) is not None:
        levels[:] = [absolute + percent * np.abs(cells) / 100 for absolute, percent in pair]
    else:
        frame = (
            protection.to_frame("protection") if isinstance(protection, pd.Series) else protection
        )
        table = with_factors_reserved(as_table(frame, "protection", renames), release.columns)
        column = table.find("count") if table.find("protection") is None else None
        if column is None:
            column = table.require("protection")
        keys = _cell_keys(release, table, np.ones(len(table), bool))
        table.refuse_repeats(keys, [c for c in table.frame.columns if c != column])
        absolute, percents = protection_levels_in(table, column)
        places = release.places(release.inner, keys)
        is_listed = places >= 0
        places = places[is_listed]
        levels[:, places] = absolute[is_listed] + percents[is_listed] * np.abs(cells[places]) / 100
    lower_levels, upper_levels = levels
    # No feasibility interval can extend below the a priori lower bound, so none is asked to.
    return ProtectionLevels(
        np.maximum(cells - lower_levels, release.a_priori_lower), cells + upper_levels, 0.0
    )


def parse_protection_levels(protection: object) -> list[tuple[float, float]] | None:
    """The lower and upper protection level, each as (absolute distance, per cent).

    None if `protection` is neither one level nor a pair, and so must be a table or a path.
    """
    if isinstance(protection, Real | str) and not _is_path(protection):
        protection = (protection, protection)
    if not (isinstance(protection, tuple | list) and len(protection) == 2):
        return None
    levels = []
    for given in protection:
        if (level := _parse_level(given)) is None:
            raise InputError(f'protection must be a distance such as 3 or "10%", not {given!r}')
        levels.append(level)
    return levels


def protection_levels_in(table: Table, column: Hashable) -> Array:
    """The protection levels in a column, of shape (2, rows): absolute distances, and per cents."""
    levels = [_parse_level(given) for given in table.frame[column]]
    is_invalid = np.array([level is None for level in levels], bool)
    table.refuse(is_invalid, column, 'is not a distance such as 3 or "10%"')
    return np.array(levels, float).reshape(-1, 2).T


def _is_path(given: object) -> bool:
    return plain(given).endswith((".csv", ".tsv", ".txt", ".xlsx", ".parquet"))


def _parse_level(given: object) -> tuple[float, float] | None:
    """A protection level as (absolute distance, per cent), one of them 0; None if it is invalid."""
    if isinstance(given, Real) and not isinstance(given, bool):
        return (float(given), 0.0) if 0 <= float(given) < np.inf else None
    match = _PER_CENT.fullmatch(given) if isinstance(given, str) else None
    if match is None:
        return None
    number, percent_sign = match.groups()
    return (0.0, float(number)) if percent_sign else (float(number), 0.0)


def _cell_keys(release: Release, table: Table, is_required: Array) -> Array:
    """Each row's flat index among the inner cells.

    A row outside the mask `is_required` may have labels that the release lacks. Its key is then
    arbitrary.
    """
    keys = np.zeros(len(table), np.int64)
    for factor in release.factors:
        # A code serves as well as a name.
        names = {factor.name: factor.labels, **factor.groupings[LEVELS].beside}
        usable = [n for n, labels in names.items() if labels.is_unique and table.columns_named(n)]
        if not usable:
            raise InputError(f"{table.name} has no column for the factor {shown(factor.name)}")
        size = len(factor.labels)
        column = table.columns_named(usable[0])[0]
        known = CodedLabels(np.arange(size), names[usable[0]], bool(release.files))
        _, (_, codes) = shared_codes([known, table.coded(column)])
        table.refuse((codes >= size) & is_required, column, "is not a level in the release")
        keys = keys * size + np.minimum(codes, size - 1)
    return keys
