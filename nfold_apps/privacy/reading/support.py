"""The support of a sparse table, by a worst-case optimal join of its non-zero marginals.

With non-negative cells, a cell can be non-zero only if every published sum that holds it can be.
The method is Generic Join, from Ngo, Re and Rudra, "Skew strikes back: new developments in the
theory of join algorithms" (2013): partial cells are extended by one factor at a time. Ours works on
arrays, so it picks the most selective marginal once for each factor, not for each partial cell. It
gives up when the result grows too large.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nfold_apps.core.arrays import Array, concatenated_ranges
from nfold_apps.limits import MOST_CELL_MENTIONS, MOST_CELLS
from nfold_apps.privacy.reading.blocks import BlockRows
from nfold_apps.privacy.release import Pattern, Release


@dataclass
class SupportSettings:
    # A table of at most this many cells is cheap enough to list in full.
    few_cells: int = 1_000_000
    # So is one whose support is more than this share of its cells, as the join would save little.
    dense_share: float = 0.25
    # The candidates that are made in one batch, which bounds the memory.
    batch_size: int = 2_000_000


SETTINGS = SupportSettings()


def sparse_listing(release: Release, marginals: Sequence[BlockRows]) -> dict[Pattern, Array] | None:
    """By pattern, the keys that a sparse release lists: the support, and every published row.

    None if the release is to be listed in full.
    """
    cells = math.prod(release.shape)
    if cells <= SETTINGS.few_cells:
        return None
    if any(rows.absent[0] > 0 for rows in marginals):  # An absent row has a positive lower bound.
        return None
    relations = [rows for rows in marginals if rows.absent_is_zero]
    if release.least_sum < 0:  # A zero sum then says nothing of its cells.
        inner = [rows for rows in relations if rows.pattern == release.inner]
        return _with_rows({release.inner: inner[0].keys[:0]}, marginals) if inner else None
    # Their product estimates the density of the support, were the marginals independent.
    densities = [
        (rows.upper > 0).sum() / math.prod(release.shape_of(rows.pattern)) for rows in relations
    ]
    fits_in_full = cells <= MOST_CELLS
    # All unlisted cells must share one verdict, which fails if a frame covers only some of them.
    is_ragged = any(rows.uncovered for rows in marginals if rows.pattern == release.inner)
    if math.prod(densities) > SETTINGS.dense_share or (fits_in_full and is_ragged):
        return None
    keys = _join(
        release, relations, int(SETTINGS.dense_share * cells) if fits_in_full else MOST_CELLS
    )
    return None if keys is None else _with_rows({release.inner: keys}, marginals)


def _with_rows(
    listed: dict[Pattern, Array], marginals: Sequence[BlockRows]
) -> dict[Pattern, Array]:
    for rows in marginals:
        listed[rows.pattern] = np.append(listed.get(rows.pattern, rows.keys[:0]), rows.keys)
    return listed


def _join(release: Release, relations: Sequence[BlockRows], max_cells: int) -> Array | None:
    """The keys of the cells whose sum can be positive in each of the `relations`.

    None if there are more than `max_cells`, or if a step would take too much work.
    """
    # For each relation and each axis: the group of every row that can be positive.
    groups = [
        np.unravel_index(rows.keys[rows.upper > 0], release.shape_of(rows.pattern))
        for rows in relations
    ]
    # The keys over the factors so far: of each relation's rows, and of the partial cells.
    row_keys = [np.zeros(len(by_axis[0]), np.int64) for by_axis in groups]
    keys = np.zeros(1, np.int64)
    for axis, level_count in enumerate(release.shape):
        steps = []
        for k, rows in enumerate(relations):
            grouping = release.groupings(rows.pattern)[axis]
            row_keys[k] = row_keys[k] * len(grouping.labels) + groups[k][axis]
            if len(grouping.labels) > 1:
                steps.append(_JoinStep(release, rows.pattern, axis, np.unique(row_keys[k]), keys))
        work = min((step.work for step in steps), default=len(keys) * level_count)
        if work > (MOST_CELL_MENTIONS if len(steps) > 1 else max_cells):
            return None
        if not steps:  # No relation restricts this factor.
            keys = (keys[:, None] * level_count + np.arange(level_count)).ravel()
            continue
        extended = [keys[:0]]
        most_selective = min(steps, key=lambda step: step.work)
        for partial, level in most_selective.candidates():
            for step in (step for step in steps if step is not most_selective):
                is_kept = step.allows(partial, level)
                partial, level = partial[is_kept], level[is_kept]
            extended.append(keys[partial] * level_count + level)
            if sum(map(len, extended)) > max_cells:
                return None
        keys = np.concatenate(extended)
    return keys


class _JoinStep:
    """The levels of the next factor by which one relation lets each partial cell be extended.

    `allowed` are the relation's sorted keys over the factors up to and including `axis`. `keys` are
    those of the partial cells, over the factors before it. `work` is the number of extensions.
    """

    def __init__(
        self, release: Release, pattern: Pattern, axis: int, allowed: Array, keys: Array
    ) -> None:
        *earlier, self._grouping = release.groupings(pattern)[: axis + 1]
        group_count = len(self._grouping.labels)
        # The sentinel keeps a search past the last key within the array.
        self._allowed = np.append(allowed, -1)

        # For each partial cell: its key in the relation, if it were extended by group 0.
        self._prefixes = np.zeros(len(keys), np.int64)
        levels = np.unravel_index(keys, (*release.shape[:axis], 1))
        for grouping, at in zip(earlier, levels, strict=False):
            self._prefixes = self._prefixes * len(grouping.labels) + grouping.of_level[at]
        self._prefixes *= group_count
        # Its allowed extensions are allowed[start:stop].
        self._starts, self._stops = np.searchsorted(
            allowed, [self._prefixes, self._prefixes + group_count]
        )

        self._group_sizes = np.bincount(self._grouping.of_level, minlength=group_count)
        levels_before = np.append(0, np.cumsum(self._group_sizes[allowed % group_count]))
        self._cumulative_work = np.cumsum(levels_before[self._stops] - levels_before[self._starts])
        self.work = int(self._cumulative_work[-1]) if len(keys) else 0

    def allows(self, partial: Array, level: Array) -> Array:
        """A mask of the allowed pairs, each of a partial cell's index and a next level."""
        keys = self._prefixes[partial] + self._grouping.of_level[level]
        return np.asarray(self._allowed[np.searchsorted(self._allowed[:-1], keys)] == keys)

    def candidates(self) -> Iterator[tuple[Array, Array]]:
        """All allowed pairs of a partial cell's index and a next level, in batches."""
        members = np.argsort(self._grouping.of_level, kind="stable")
        group_starts = np.cumsum(self._group_sizes) - self._group_sizes
        cuts = np.searchsorted(
            self._cumulative_work, np.arange(SETTINGS.batch_size, self.work, SETTINGS.batch_size)
        )
        for partial in np.split(np.arange(len(self._cumulative_work)), cuts):
            partial_of_row, rows = _expand_runs(
                self._starts[partial], (self._stops - self._starts)[partial]
            )
            groups = self._allowed[rows] % len(self._group_sizes)
            row_of_pair, at = _expand_runs(group_starts[groups], self._group_sizes[groups])
            yield partial[partial_of_row[row_of_pair]], members[at]


def _expand_runs(starts: Array, lengths: Array) -> tuple[Array, Array]:
    """For every position in some runs: its run, and the position."""
    return np.repeat(np.arange(len(starts)), lengths), concatenated_ranges(starts, lengths)
