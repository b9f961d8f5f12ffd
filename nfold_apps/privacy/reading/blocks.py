"""Split a frame into its marginals, and give bounds to the sums that have no row.

One frame may hold inner cells, subtotals and totals together. The rows that use the same grouping
of every factor (the same *pattern*) belong to one marginal table, which becomes one Block.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading.factors import PlacedFactor
from nfold_apps.privacy.reading.stack import RowStack
from nfold_apps.privacy.release import ABSENT, TOTAL, MarginalBlock, Pattern, Release
from nfold_apps.tables.frames import Table


@dataclass(frozen=True)
class BlockRows:
    """One frame's rows of one pattern. Each array has an entry for each of these rows.

    Attributes
    ----------
    keys
        The row's flat index in the marginal table of this pattern.
    lower, upper, given
        The published bounds on its sum, and how they were given (PRINTED, SUPPRESSED and so on).
    positions
        Its position in `table`.
    absent
        The bounds on a sum that has no row.
    uncovered
        By axis, a mask of the groups that the frame does not cover. Their sums are unknown,
        whatever `absent` says. Axes without such groups are left out.
    """

    pattern: Pattern
    keys: Array
    lower: Array
    upper: Array
    given: Array
    table: Table
    positions: Array
    absent: tuple[float, float]
    uncovered: Mapping[int, Array]

    @property
    def absent_is_zero(self) -> bool:
        """Whether every sum without a row is zero."""
        return self.absent == (0, 0) and not self.uncovered

    def to_block(self, release: Release) -> MarginalBlock:
        """Bounds on every sum of this pattern that the release lists, with or without a row."""
        count = release.count_of(self.pattern)
        lower, upper = (np.full(count, bound, float) for bound in self.absent)
        for axis, groups in self.uncovered.items():
            is_uncovered = groups[release.groups_of(self.pattern)[axis]]
            lower[is_uncovered] = release.a_priori_lower
            upper[is_uncovered] = np.inf
        given = np.full(count, ABSENT, np.int8)
        positions = np.full(count, -1)

        places = release.places(self.pattern, self.keys)
        lower[places] = self.lower
        upper[places] = self.upper
        given[places] = self.given
        positions[places] = self.positions
        is_complete = release.listed is None or self.absent_is_zero
        return MarginalBlock(self.pattern, lower, upper, given, self.table, positions, is_complete)


def split_by_pattern(
    stack: RowStack, frame: int, factors: Sequence[PlacedFactor], columns: Sequence[Hashable]
) -> Iterator[BlockRows]:
    """The rows of one frame, pattern by pattern. `columns` name a duplicate row in the error."""
    table = stack.tables[frame]
    frame_rows = stack.rows_of(frame)
    pattern_ids = np.zeros(len(table), np.int64)
    for placed in factors:
        groupings = placed.groupings[frame_rows]
        if (groupings != groupings[:1]).any():
            pattern_ids = pd.factorize(pattern_ids * len(placed.factor.groupings) + groupings)[0]

    for pattern_id in range(pattern_ids.max(initial=-1) + 1):
        positions = np.flatnonzero(pattern_ids == pattern_id)
        rows = positions + frame_rows.start
        pattern = tuple(int(placed.groupings[rows[0]]) for placed in factors)
        keys = np.zeros(len(rows), np.int64)
        for placed, grouping in zip(factors, pattern, strict=True):
            group_count = len(placed.factor.groupings[grouping].labels)
            if group_count > 1:
                keys = keys * group_count + placed.groups[rows]
        _refuse_duplicates(table, keys, positions, columns)

        uncovered = {}
        for axis, (placed, grouping) in enumerate(zip(factors, pattern, strict=True)):
            is_hierarchical = len(placed.factor.groupings) > TOTAL + 1
            if grouping != TOTAL and (is_hierarchical or placed.factor.is_flat):
                groups = placed.uncovered(frame, grouping, rows)
                if groups.any():
                    uncovered[axis] = groups
        yield BlockRows(
            pattern,
            keys,
            stack.lower[rows],
            stack.upper[rows],
            stack.given[rows],
            table,
            positions,
            stack.notations[frame].absent,
            uncovered,
        )


def _refuse_duplicates(table: Table, keys: Array, rows: Array, columns: Sequence[Hashable]) -> None:
    """Refuse two rows for one sum. `keys` say which sum each of the table's `rows` states."""
    if (keys[1:] > keys[:-1]).all() or not (is_repeated := pd.Index(keys).duplicated("last")).any():
        return
    first, second = rows[keys == keys[is_repeated][0]][[0, -1]]
    labels = table.describe(second, [c for c in columns if c in table.frame.columns])
    raise InputError(
        f"{table.name}: {table.row(first)} and {table.row(second)} are duplicates, both "
        f"for {labels or 'the total'}. If they are different figures, give each its own "
        "label, or keep the column that tells them apart. If not, remove one."
    )
