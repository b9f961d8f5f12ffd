"""A release as a sparse system. Its variables are the cells, then each sum that is not exact."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.ranges.system import Layout, System
from nfold_apps.privacy.release import LEVELS, TOTAL, Pattern, Release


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
        self._width = release.size
        for pattern in self._sums:
            lower, upper = self.stated[pattern]
            has_hidden = any(
                b.pattern == pattern and (b.lower < b.upper)[b.rows >= 0].any()
                for b in release.blocks
            )
            if pattern == asked or has_hidden or (lower != upper).any():
                self.first[pattern] = self._width
                self._width += len(lower)

    def _unsaid(self, pattern: Pattern) -> tuple[Array, Array]:
        """What a reader knows of a pattern's sums before any row."""
        release, size = self._release, math.prod(self._release.shape_of(pattern))
        is_inner = pattern == release.inner
        ends = (release.floor, release.ceiling) if is_inner else (release.least_sum, np.inf)
        return np.full(size, ends[0]), np.full(size, ends[1])

    @cached_property
    def system(self) -> System:
        from scipy.sparse import csc_array, vstack

        release, count = self._release, len(self._sums)
        starts = np.cumsum([0, *(len(self.stated[pattern][0]) for pattern in self._sums)])
        rows = np.empty((release.size, count), np.int32)
        slack_rows, sides = [], [np.zeros(0)]
        for k, pattern in enumerate(self._sums):
            rows[:, k] = release.sum_of_cell(pattern) + starts[k]
            has_slack = pattern in self.first
            slack_rows += [np.arange(starts[k], starts[k + 1], dtype=np.int32)] * has_slack
            sides.append(np.where(has_slack, 0.0, self.stated[pattern][0]))
        slacks = self._width - release.size
        pointers = np.append(np.arange(release.size) * count, rows.size + np.arange(slacks + 1))
        values = np.ones(rows.size + slacks, np.int8)
        values[rows.size :] = -1
        entries = (values, np.concatenate([rows.ravel(), *slack_rows]), pointers.astype(np.int32))
        matrix = csc_array(entries, shape=(starts[-1], self._width)).tocsr()
        matrix.data = matrix.data.astype(np.float64)
        lower, upper = (
            np.concatenate([self.stated[p][side] for p in self.first]) for side in (0, 1)
        )
        layout = self._layout() if release.relations is None else None
        if release.relations is not None:
            related = release.relations[0].copy()
            related.resize(related.shape[0], self._width)
            matrix, sides = vstack([matrix, related], format="csr"), [*sides, release.relations[1]]
        return System(matrix, np.concatenate(sides), lower, upper, release.integer, layout)

    @cached_property
    def long_axis(self) -> int:
        """The factor whose levels, as bricks, make the cheapest n-fold program."""

        def work(axis: int) -> float:
            n = self._release.shape[axis]
            r, s = (
                sum(len(self.stated[p][0]) for p in self._sums if (p[axis] == LEVELS) == own)
                for own in (False, True)
            )
            return (r + s / n + self._release.size / n) ** 2 * n

        return min(range(len(self._release.shape)), key=work)

    def _layout(self) -> Layout:
        release, axis = self._release, self.long_axis
        bricks, columns = ([part] for part in self._split(release.inner))
        row_bricks, row_places = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
        t, heights = release.size // release.shape[axis], {True: 0, False: 0}
        for pattern in self._sums:
            is_own, size = pattern[axis] == LEVELS, len(self.stated[pattern][0])
            brick, place = (
                self._split(pattern)
                if is_own
                else (np.full(size, -1, np.int32), np.arange(size, dtype=np.int32))
            )
            row_bricks.append(brick)
            row_places.append(place + heights[is_own])
            heights[is_own] += int(place.max()) + 1
            if pattern in self.first:
                # The slacks of linking rows live in brick 0.
                bricks.append(np.maximum(brick, 0))
                columns.append(place + t)
                t += int(place.max()) + 1
        is_uniform = all(pattern[axis] in (LEVELS, TOTAL) for pattern in self._sums)
        return Layout(is_uniform, *map(np.concatenate, (bricks, columns, row_bricks, row_places)))

    def _split(self, pattern: Pattern) -> tuple[Array, Array]:
        """Each sum's level of the long factor, and its place among the sums of that level."""
        shape, axis = self._release.shape_of(pattern), self.long_axis
        folded = (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
        places = np.arange(folded[0] * folded[2], dtype=np.int32).reshape(folded[0], 1, -1)
        levels = np.arange(folded[1], dtype=np.int32)[:, None]
        return np.broadcast_to(levels, folded).ravel(), np.broadcast_to(places, folded).ravel()

    def with_sums(self, cells: Array) -> Array:
        """All variables, for a table's cells."""
        sums = (
            np.bincount(self._release.sum_of_cell(p), cells, len(self.stated[p][0]))
            for p in self.first
        )
        return np.asarray(np.concatenate(list(sums)))
