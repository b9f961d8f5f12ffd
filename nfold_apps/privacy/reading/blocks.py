"""Sort a frame's rows into blocks, one for each pattern of sums, and fill in the absent ones."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading.factors import Placed
from nfold_apps.privacy.reading.stack import Stack
from nfold_apps.privacy.release import ABSENT, TOTAL, Block, Pattern, Release
from nfold_apps.tables.frames import Table


@dataclass(frozen=True)
class Rows:
    """One frame's rows of one pattern."""

    pattern: Pattern
    keys: Array
    lower: Array
    upper: Array
    given: Array
    table: Table
    positions: Array
    # The range of a sum that has no row; and by axis, the groups of which that says nothing.
    absent: tuple[float, float]
    unspoken: Mapping[int, Array]

    @property
    def is_closed(self) -> bool:
        """Whether every sum without a row is zero."""
        return self.absent == (0, 0) and not self.unspoken

    def block(self, release: Release) -> Block:
        count, places = release.count_of(self.pattern), release.places(self.pattern, self.keys)
        lower, upper = (np.full(count, end, float) for end in self.absent)
        for axis, groups in self.unspoken.items():
            is_unspoken = groups[release.groups_of(self.pattern)[axis]]
            lower[is_unspoken], upper[is_unspoken] = release.floor, np.inf
        given, positions = np.full(count, ABSENT, np.int8), np.full(count, -1)
        lower[places], upper[places] = self.lower, self.upper
        given[places], positions[places] = self.given, self.positions
        is_whole = release.listed is None or self.is_closed
        return Block(self.pattern, lower, upper, given, self.table, positions, is_whole)


def rows_of(
    stack: Stack, frame: int, placed: Sequence[Placed], columns: Sequence[Hashable]
) -> Iterator[Rows]:
    table, notation, own = stack.tables[frame], stack.notations[frame], stack.rows_of(frame)
    kinds = np.zeros(len(table), np.int64)
    for here in placed:
        groupings = here.groupings[own]
        if (groupings != groupings[:1]).any():
            kinds = pd.factorize(kinds * len(here.factor.groupings) + groupings)[0]
    for kind in range(kinds.max(initial=-1) + 1):
        rows = np.flatnonzero(kinds == kind) + own.start
        pattern = tuple(int(here.groupings[rows[0]]) for here in placed)
        shape = [
            len(here.factor.groupings[g].labels) for here, g in zip(placed, pattern, strict=True)
        ]
        places = np.zeros(len(rows), np.int64)
        for size, here in zip(shape, placed, strict=True):
            places = places * size + here.groups[rows] if size > 1 else places
        _refuse_duplicates(table, places, rows - own.start, columns)
        unspoken = {
            axis: here.unspoken(frame, g, rows)
            for axis, (here, g) in enumerate(zip(placed, pattern, strict=True))
            if g != TOTAL and len(here.factor.groupings) > TOTAL + 1
        }
        figures = stack.low[rows], stack.high[rows], stack.given[rows]
        unspoken = {axis: groups for axis, groups in unspoken.items() if groups.any()}
        yield Rows(pattern, places, *figures, table, rows - own.start, notation.absent, unspoken)


def _refuse_duplicates(table: Table, keys: Array, rows: Array, columns: Sequence[Hashable]) -> None:
    """`keys` say which sum each of the table's `rows` states."""
    if (keys[1:] > keys[:-1]).all() or not (twice := pd.Index(keys).duplicated("last")).any():
        return
    first, second = rows[keys == keys[twice][0]][[0, -1]]
    labels = table.describe(second, [c for c in columns if c in table.frame.columns])
    raise InputError(
        f"{table.name}: {table.row(first)} and {table.row(second)} are duplicates, both "
        f"for {labels or 'the total'}. If they are different figures, give each its own "
        "label, or keep the column that tells them apart. If not, remove one."
    )
