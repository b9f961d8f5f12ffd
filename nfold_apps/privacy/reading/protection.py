"""The true table, and how far each sensitive cell's range must reach round its true value."""

from __future__ import annotations

import re
from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.agreement import SUM_NOISE
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.reading.tables import as_table, beside_factors
from nfold_apps.privacy.release import LEVELS, Needs, Release
from nfold_apps.tables.frames import Renames, Table
from nfold_apps.tables.labels import Coded, shared_codes
from nfold_apps.tables.wording import figure, interval, plain, shown

_PER_CENT = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(%?)\s*")


def true_cells(release: Release, given: object, renames: Renames) -> tuple[Array, Table]:
    """The true table's cells, checked against every row of the release."""
    if isinstance(given, np.ndarray):
        if given.shape != release.shape:
            raise InputError(
                f"table has shape {given.shape}, but the release calls for {release.shape}"
            )
        filled = np.flatnonzero(given)
        labels = release.dense.labelled(release.inner, filled)
        given = with_results(labels, count=given.ravel()[filled])
    table = beside_factors(as_table(given, "table", renames), release.columns)
    count = table.require("count")
    counts = table.numbers(count, whole=release.integer, negative=release.least_sum < 0)
    keys = [column for column in table.frame.columns if column != count]
    if (repeats := table.frame.duplicated(keys).to_numpy()).any():
        raise InputError(
            f"{table.name}: {table.row(int(repeats.argmax()))} is a duplicate of an earlier row"
        )
    places = release.places(release.inner, _places(release, table, counts != 0))
    table.refuse((places < 0) & (counts != 0), count, "is in a cell that the release gives as 0")
    cells = np.bincount(np.maximum(places, 0), counts, release.size)
    for block in release.blocks:
        owners = release.sum_of_cell(block.pattern)
        sums, sizes = (np.bincount(owners, own, len(block.lower)) for own in (cells, np.abs(cells)))
        noise = 0.0 if release.integer else SUM_NOISE * sizes
        if (wrong := (sums < block.lower - noise) | (sums > block.upper + noise)).any():
            at = int(np.argmax(wrong))
            row = block.table.row(block.rows[at]) if block.rows[at] >= 0 else "an absent row"
            raise InputError(
                f"{table.name} does not fit the release. "
                f"For {release.describe(block.pattern, at)} it has "
                f"{figure(sums[at])}, but {block.table.name}, {row}, "
                f"says {interval(block.lower[at], block.upper[at])}."
            )
    return cells, table


def needs(release: Release, cells: Array, protection: object, renames: Renames) -> Needs:
    """How far each range must reach, around the true values of the `cells`."""
    distances = np.zeros((2, release.size))
    if (pair := distance_pair(protection)) is not None:
        distances[:] = [absolute + share * np.abs(cells) / 100 for absolute, share in pair]
    else:
        frame = (
            protection.to_frame("protection") if isinstance(protection, pd.Series) else protection
        )
        table = beside_factors(as_table(frame, "protection", renames), release.columns)
        column = (
            table.find("count") if table.find("protection") is None else table.require("protection")
        )
        column = table.require("protection") if column is None else column
        places = _places(release, table, np.ones(len(table), bool))
        table.refuse_repeats(places, [c for c in table.frame.columns if c != column])
        absolute, shares = distances_in(table, column)
        places = release.places(release.inner, places)
        own, places = places >= 0, places[places >= 0]
        distances[:, places] = absolute[own] + shares[own] * np.abs(cells[places]) / 100
    # No reader thinks of a count below 0, so no range need reach there.
    return Needs(np.maximum(cells - distances[0], release.floor), cells + distances[1], 0.0)


def distance_pair(protection: object) -> list[tuple[float, float]] | None:
    """(absolute distance, per cent) below and above; None if this is no distance and no pair."""
    if isinstance(protection, Real | str) and not _is_path(protection):
        protection = (protection, protection)
    if not (isinstance(protection, tuple | list) and len(protection) == 2):
        return None
    levels = []
    for given in protection:
        if (level := _level(given)) is None:
            raise InputError(f'protection must be a distance such as 3 or "10%", not {given!r}')
        levels.append(level)
    return levels


def distances_in(table: Table, column: Hashable) -> Array:
    """The absolute distances in a column, and its per cents."""
    levels = [_level(given) for given in table.frame[column]]
    is_wrong = np.array([level is None for level in levels], bool)
    table.refuse(is_wrong, column, 'is not a distance such as 3 or "10%"')
    return np.array(levels, float).reshape(-1, 2).T


def _is_path(given: object) -> bool:
    return plain(given).endswith((".csv", ".tsv", ".txt", ".xlsx", ".parquet"))


def _level(given: object) -> tuple[float, float] | None:
    """(absolute distance, per cent)"""
    if isinstance(given, Real) and not isinstance(given, bool):
        return (float(given), 0.0) if 0 <= float(given) < np.inf else None
    found = _PER_CENT.fullmatch(given) if isinstance(given, str) else None
    return found and ((0.0, float(found[1])) if found[2] else (float(found[1]), 0.0))


def _places(release: Release, table: Table, matters: Array) -> Array:
    """Each row's key. A row that does not matter may have labels that the release lacks."""
    places = np.zeros(len(table), np.int64)
    for factor in release.factors:
        # A code serves as well as a name.
        names = {factor.name: factor.labels, **factor.groupings[LEVELS].beside}
        usable = [n for n, own in names.items() if own.is_unique and table.columns_named(n)]
        if not usable:
            raise InputError(f"{table.name} has no column for the factor {shown(factor.name)}")
        size, column = len(factor.labels), table.columns_named(usable[0])[0]
        known = Coded(np.arange(size), names[usable[0]], bool(release.files))
        codes = shared_codes([known, table.coded(column)])[1][1]
        table.refuse((codes >= size) & matters, column, "is not a level in the release")
        places = places * size + np.minimum(codes, size - 1)
    return places
