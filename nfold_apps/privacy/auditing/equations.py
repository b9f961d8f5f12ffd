"""A release as a sparse system. Its variables are the cells, then each sum that is not exact.

A sum is written as that of the next finer sums with variables, not as that of its cells. So a
published district keeps what is hidden in it apart from the rest of its region.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.system import BrickLayout, System
from nfold_apps.privacy.agreement import SUM_NOISE
from nfold_apps.privacy.release import LEVELS, TOTAL, Pattern, Release

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FAR_LONGER = 4


class Equations:
    """`asked` is a pattern whose sums need variables, whatever the release says of them."""

    def __init__(self, release: Release, asked: Pattern | None = None) -> None:
        self._release = release
        # What all frames together state of each pattern's sums.
        self.stated: dict[Pattern, tuple[Array, Array]] = {}
        for block in release.blocks:
            lower, upper = self.stated.get(block.pattern) or self._unsaid(block.pattern)
            self.stated[block.pattern] = (
                np.maximum(lower, block.lower),
                np.minimum(upper, block.upper),
            )
        for pattern in (release.inner, asked or release.inner):
            if pattern not in self.stated:
                self.stated[pattern] = self._unsaid(pattern)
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
            if pattern == asked or has_hidden or (lower != upper).any():
                self.first[pattern] = self.width
                self.width += len(lower)
        # In a sparse release a last variable, always 0, stands for all that is not listed.
        self.width += release.listed is not None

    def _unsaid(self, pattern: Pattern) -> tuple[Array, Array]:
        """What a reader knows of a pattern's sums before any row."""
        release, size = self._release, self._release.count_of(pattern)
        is_inner = pattern == release.inner
        ends = (release.floor, release.ceiling) if is_inner else (release.least_sum, np.inf)
        return np.full(size, ends[0]), np.full(size, ends[1])

    @cached_property
    def _links(self) -> list[tuple[Pattern, Pattern]]:
        """(sums, their parts) for each set of rows. A pattern's first pair implies its others."""
        release, links = self._release, []
        # Of two patterns with the same sums, one must count as the finer.
        order = sorted(self._sums, key=lambda own: (-math.prod(release.shape_of(own)), own))
        deepest = max(range(len(release.shape)), key=lambda a: len(release.factors[a].groupings))
        for pattern in self._sums:
            finer = [own for own in order[: order.index(pattern)] if release.nests(own, pattern)]
            if any(self._adds_up(own, pattern) for own in finer[::-1]):
                continue
            parts = [release.inner, *(own for own in finer if own in self.first)]
            nearest = [
                own
                for k, own in enumerate(parts)
                if not any(release.nests(own, later) for later in parts[k + 1 :])
            ]
            # Summed along its hierarchy, a two-way table is a network.
            nearest.sort(key=lambda own: own[deepest] == pattern[deepest])
            links += [(pattern, own) for own in nearest]
        return links

    def _adds_up(self, finer: Pattern, pattern: Pattern) -> bool:
        """Whether both are stated exactly, and the finer sums leave the others nothing to say."""
        if finer in self.first or pattern in self.first:
            return False
        holders, totals = self._release.holders(finer, pattern), self.stated[pattern][0]
        sums, sizes = (
            np.bincount(holders, own, len(totals))
            for own in (self.stated[finer][0], np.abs(self.stated[finer][0]))
        )
        return bool(
            (np.abs(sums - totals) <= SUM_NOISE * sizes * (not self._release.integer)).all()
        )

    @cached_property
    def system(self) -> System:
        from scipy.sparse import csr_array, vstack

        release, patterns = self._release, [pattern for pattern, _ in self._links]
        sides = list(map(self._sides, patterns))
        matrices = [self._rows(*link) for link in self._links]
        is_implied = [own in patterns[:k] for k, own in enumerate(patterns)]
        if release.relations is not None:
            matrices.append(release.relations[0].copy())
            matrices[-1].resize(matrices[-1].shape[0], self.width)
            sides, is_implied = [*sides, release.relations[1]], [*is_implied, False]
        lower, upper = (
            self._padded([self.stated[own][side] for own in self.first]) for side in (0, 1)
        )
        return System(
            vstack(matrices or [csr_array((0, self.width))], format="csr"),
            np.concatenate([np.zeros(0), *sides]),
            lower,
            upper,
            release.integer,
            self._layout() if release.relations is None and release.listed is None else None,
            np.repeat(is_implied, list(map(len, sides))) if any(is_implied) else None,
            self._plain_rows if any(parts != release.inner for _, parts in self._links) else None,
        )

    def _plain_rows(self) -> tuple[csr_array, Array]:
        """Each sum as that of its cells."""
        from scipy.sparse import vstack

        patterns = list(dict.fromkeys(pattern for pattern, _ in self._links))
        matrix = vstack([self._rows(own, self._release.inner) for own in patterns], format="csr")
        return matrix, np.concatenate(list(map(self._sides, patterns)))

    def _sides(self, pattern: Pattern) -> Array:
        lower = self.stated[pattern][0]
        return np.zeros_like(lower) if pattern in self.first else lower

    def _rows(self, pattern: Pattern, parts: Pattern) -> csr_array:
        """Each sum's parts, less the sum itself if that is a variable."""
        from scipy.sparse import coo_array

        rows, count = self._release.holders(parts, pattern), len(self.stated[pattern][0])
        columns = np.arange(self.first[parts], self.first[parts] + len(rows), dtype=np.int32)
        values = np.ones(len(rows))
        if pattern in self.first:
            own = np.arange(count, dtype=np.int32)
            rows, columns = np.append(rows, own), np.append(columns, own + self.first[pattern])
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
            r, s = (
                sum(len(self.stated[p][0]) for p, _ in self._links if (p[axis] == LEVELS) == own)
                for own in (False, True)
            )
            return (r + s / n + self._release.size / n) ** 2 * n

        return min(range(len(self._release.shape)), key=work)

    def _layout(self) -> BrickLayout:
        axis, bricks, columns, t = self.long_axis, [], [], 0
        for pattern in self.first:
            brick, place = self._split(pattern)
            # The slacks of linking rows live in brick 0.
            bricks.append(np.maximum(brick, 0))
            columns.append(place + t)
            t += int(place.max()) + 1
        row_bricks, row_places = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
        heights = {True: 0, False: 0}
        for pattern, _ in self._links:
            is_own, (brick, place) = pattern[axis] == LEVELS, self._split(pattern)
            row_bricks.append(brick)
            row_places.append(place + heights[is_own])
            heights[is_own] += int(place.max()) + 1
        is_uniform = all(pattern[axis] in (LEVELS, TOTAL) for pattern, _ in self._links)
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
        return self._padded(
            [np.bincount(release.sum_of_cell(p), cells, release.count_of(p)) for p in self.first]
        )
