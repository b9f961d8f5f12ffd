"""A release as a linear system. Its variables are the cells, then each sum that is not exact.

A sum is written as that of the next finer sums with variables, not as that of its cells. That gives
short rows, and a published district parts what is hidden in it from the rest of its region. Each
of the release's further relations that is an inequality has a slack variable, after the sums.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.system import BrickLayout, System
from nfold_apps.privacy.agreement import SUM_TOLERANCE
from nfold_apps.privacy.release import LEVELS, TOTAL, Pattern, Release

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A factor with this many times more levels than all others together is taken for the bricks.
_FAR_LONGER = 4


@dataclass(frozen=True)
class _RangedRows:
    """lower <= matrix @ x <= upper, over the variables of the cells and the sums."""

    matrix: csr_array
    lower: Array
    upper: Array

    @property
    def has_slack(self) -> Array:
        return np.asarray(self.lower < self.upper)

    def with_slacks(self, width: int) -> csr_array:
        """The rows as equations in `width` variables. A slack takes the value of its row."""
        from scipy.sparse import csr_array, hstack

        rows = np.flatnonzero(self.has_slack).astype(np.int32)
        entries = (-np.ones(len(rows)), (rows, np.arange(len(rows), dtype=np.int32)))
        slacks = csr_array(entries, shape=(len(self.lower), width - self.matrix.shape[1]))
        return hstack([self.matrix, slacks], format="csr")


class Equations:
    """`asked` is a pattern whose sums need variables, whatever the release says of them."""

    def __init__(self, release: Release, asked: Pattern | None = None) -> None:
        self._release = release
        # What all frames together state of each pattern's sums.
        self.stated: dict[Pattern, tuple[Array, Array]] = {}
        for block in release.blocks:
            lower, upper = self.stated.get(block.pattern) or self._a_priori_bounds(block.pattern)
            self.stated[block.pattern] = (
                np.maximum(lower, block.lower),
                np.minimum(upper, block.upper),
            )
        related = [pattern for relations in release.relations for pattern in relations.terms]
        needed = dict.fromkeys([asked or release.inner, *related, *release.disclosed])
        for pattern in (release.inner, *needed):
            if pattern not in self.stated:
                self.stated[pattern] = self._a_priori_bounds(pattern)
        self._sums = [pattern for pattern in self.stated if pattern != release.inner]
        # The first variable of each pattern that has variables.
        self.first: dict[Pattern, int] = {release.inner: 0}
        self.width = release.size
        for pattern in self._sums:
            lower, upper = self.stated[pattern]
            has_hidden = any(
                b.pattern == pattern and (b.lower < b.upper)[b.rows >= 0].any()
                for b in release.blocks
            )
            if pattern in needed or has_hidden or (lower != upper).any():
                self.first[pattern] = self.width
                self.width += len(lower)
        # The number of variables that are cells or sums.
        self.sum_count = self.width
        self._further = self._further_rows() if release.relations else None
        if self._further is not None:
            self.width += int((self._further.lower < self._further.upper).sum())
        # In a sparse release a last variable, always 0, stands for all that is not listed.
        self.width += release.listed is not None

    def _a_priori_bounds(self, pattern: Pattern) -> tuple[Array, Array]:
        """What a reader knows of a pattern's sums before any row."""
        release, size = self._release, self._release.count_of(pattern)
        is_inner = pattern == release.inner
        if is_inner:
            return np.full(size, release.a_priori_lower), np.full(size, release.a_priori_upper)
        return np.full(size, release.least_sum), np.full(size, np.inf)

    def _further_rows(self) -> _RangedRows | None:
        """The release's relations over the variables. Those on one sum go into its bounds."""
        from scipy.sparse import csr_array, hstack, vstack

        relations = self._release.relations
        by_pattern = (
            [
                part.terms.get(pattern, csr_array((len(part.lower), len(self.stated[pattern][0]))))
                for pattern in self.first
            ]
            for part in relations
        )
        matrix = vstack([hstack(blocks) for blocks in by_pattern], format="csr")
        lower = np.concatenate([part.lower for part in relations])
        upper = np.concatenate([part.upper for part in relations])
        is_bound = (np.diff(matrix.indptr) == 1) & (matrix.sum(axis=1) == 1)
        variables = matrix.indices[matrix.indptr[:-1][is_bound]]
        for pattern, first in self.first.items():
            least, most = self.stated[pattern]
            is_here = (variables >= first) & (variables < first + len(least))
            np.maximum.at(least, variables[is_here] - first, lower[is_bound][is_here])
            np.minimum.at(most, variables[is_here] - first, upper[is_bound][is_here])
        rows = np.flatnonzero(~is_bound)
        return _RangedRows(matrix[rows], lower[rows], upper[rows]) if len(rows) else None

    @cached_property
    def _relations(self) -> list[tuple[Pattern, Pattern]]:
        """For each set of rows: the pattern of its sums, and the pattern of their parts.

        Where a pattern is the sum of several others, its first set of rows implies the rest.
        """
        release, relations = self._release, []
        # Of two patterns with the same sums, one must count as the finer.
        order = sorted(self._sums, key=lambda other: (-math.prod(release.shape_of(other)), other))
        deepest = max(range(len(release.shape)), key=lambda a: len(release.factors[a].groupings))
        for pattern in self._sums:
            finer = [
                other for other in order[: order.index(pattern)] if release.nests(other, pattern)
            ]
            if any(self._adds_up(other, pattern) for other in finer[::-1]):
                continue
            parts = [release.inner, *(other for other in finer if other in self.first)]
            nearest = [
                other
                for k, other in enumerate(parts)
                if not any(release.nests(other, later) for later in parts[k + 1 :])
            ]
            # Summed along its hierarchy, a two-way table is a network.
            nearest.sort(key=lambda other: other[deepest] == pattern[deepest])
            relations += [(pattern, other) for other in nearest]
        return relations

    def _adds_up(self, finer: Pattern, pattern: Pattern) -> bool:
        """Whether both are stated exactly, and the finer sums leave the others nothing to say."""
        if finer in self.first or pattern in self.first:
            return False
        holders, totals = self._release.holders(finer, pattern), self.stated[pattern][0]
        parts = self.stated[finer][0]
        sums = np.bincount(holders, parts, len(totals))
        magnitudes = np.bincount(holders, np.abs(parts), len(totals))
        tolerance = 0.0 if self._release.integer else SUM_TOLERANCE
        return bool((np.abs(sums - totals) <= tolerance * magnitudes).all())

    @cached_property
    def system(self) -> System:
        from scipy.sparse import csr_array, vstack

        release, patterns = self._release, [pattern for pattern, _ in self._relations]
        rhs = list(map(self._rhs, patterns))
        matrices = [self._rows(*relation) for relation in self._relations]
        is_implied = [pattern in patterns[:k] for k, pattern in enumerate(patterns)]
        bounds = [self.stated[pattern] for pattern in self.first]
        if (further := self._further) is not None:
            matrices.append(further.with_slacks(self.width))
            rhs.append(np.where(further.has_slack, 0.0, further.lower))
            is_implied.append(False)
            bounds.append((further.lower[further.has_slack], further.upper[further.has_slack]))
        lower, upper = (self._padded([pair[side] for pair in bounds]) for side in (0, 1))
        has_nested_sums = any(parts != release.inner for _, parts in self._relations)
        return System(
            vstack(matrices or [csr_array((0, self.width))], format="csr"),
            np.concatenate([np.zeros(0), *rhs]),
            lower,
            upper,
            release.integer,
            self._layout() if further is None and release.listed is None else None,
            np.repeat(is_implied, list(map(len, rhs))) if any(is_implied) else None,
            self._plain_rows if has_nested_sums and further is None else None,
        )

    def _plain_rows(self) -> tuple[csr_array, Array]:
        """Each sum as that of its cells."""
        from scipy.sparse import vstack

        patterns = list(dict.fromkeys(pattern for pattern, _ in self._relations))
        matrix = vstack(
            [self._rows(summed, self._release.inner) for summed in patterns], format="csr"
        )
        return matrix, np.concatenate(list(map(self._rhs, patterns)))

    def _rhs(self, pattern: Pattern) -> Array:
        lower = self.stated[pattern][0]
        return np.zeros_like(lower) if pattern in self.first else lower

    def _rows(self, pattern: Pattern, parts: Pattern) -> csr_array:
        """Each sum's parts, less the sum itself if that is a variable."""
        from scipy.sparse import coo_array

        rows, count = self._release.holders(parts, pattern), len(self.stated[pattern][0])
        columns = np.arange(self.first[parts], self.first[parts] + len(rows), dtype=np.int32)
        values = np.ones(len(rows))
        if pattern in self.first:
            sums = np.arange(count, dtype=np.int32)
            rows, columns = np.append(rows, sums), np.append(columns, sums + self.first[pattern])
            values = np.append(values, -np.ones(count))
        return coo_array((values, (rows, columns)), shape=(count, self.width)).tocsr()

    def _padded(self, parts: list[Array]) -> Array:
        return np.concatenate([*parts, np.zeros(self.width - sum(map(len, parts)))])

    @cached_property
    def long_axis(self) -> int:
        """The factor whose levels, as bricks, make the cheapest n-fold program."""
        shape = self._release.shape
        # A district's rows link only its own areas, which the count below cannot see.
        if max(shape) ** 2 > math.prod(shape) * _FAR_LONGER:
            return int(np.argmax(shape))

        def work(axis: int) -> float:
            n = self._release.shape[axis]
            # Rows that keep the factor's levels lie within bricks, and the others link them.
            r = s = 0
            for pattern, _ in self._relations:
                if pattern[axis] == LEVELS:
                    s += len(self.stated[pattern][0])
                else:
                    r += len(self.stated[pattern][0])
            return (r + s / n + self._release.size / n) ** 2 * n

        return min(range(len(self._release.shape)), key=work)

    def _layout(self) -> BrickLayout:
        """Each variable's and each row's brick, and its place in that brick."""
        axis = self.long_axis
        bricks, columns, t = [], [], 0
        for pattern in self.first:
            brick, place = self._split(pattern)
            # The slacks of linking rows live in brick 0.
            bricks.append(np.maximum(brick, 0))
            columns.append(place + t)
            t += int(place.max()) + 1
        row_bricks, row_places = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
        row_counts = {True: 0, False: 0}
        for pattern, _ in self._relations:
            is_in_brick = pattern[axis] == LEVELS
            brick, place = self._split(pattern)
            row_bricks.append(brick)
            row_places.append(place + row_counts[is_in_brick])
            row_counts[is_in_brick] += int(place.max()) + 1
        is_uniform = all(pattern[axis] in (LEVELS, TOTAL) for pattern, _ in self._relations)
        return BrickLayout(
            is_uniform, *map(np.concatenate, (bricks, columns, row_bricks, row_places))
        )

    def _split(self, pattern: Pattern) -> tuple[Array, Array]:
        """Each sum's level of the long factor, or -1; and its place among that level's sums."""
        shape, axis = self._release.shape_of(pattern), self.long_axis
        if pattern[axis] != LEVELS:
            size = math.prod(shape)
            return np.full(size, -1, np.int32), np.arange(size, dtype=np.int32)
        folded = (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
        places = np.arange(folded[0] * folded[2], dtype=np.int32).reshape(folded[0], 1, -1)
        levels = np.arange(folded[1], dtype=np.int32)[:, None]
        return np.broadcast_to(levels, folded).ravel(), np.broadcast_to(places, folded).ravel()

    def with_sums(self, cells: Array) -> Array:
        """All variables, for a table's cells."""
        release = self._release
        parts = [
            np.bincount(release.sum_of_cell(p), cells, release.count_of(p)) for p in self.first
        ]
        if (further := self._further) is not None:
            parts.append((further.matrix @ np.concatenate(parts))[further.has_slack])
        return self._padded(parts)
