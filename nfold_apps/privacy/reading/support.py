"""The cells of a sparse table that can be non-zero: the join of its non-zero rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nfold_apps.core.arrays import Array, positions_in
from nfold_apps.limits import MOST_CELL_MENTIONS, MOST_CELLS
from nfold_apps.privacy.reading.blocks import Rows
from nfold_apps.privacy.release import Pattern, Release

# A smaller table costs too little to be worth the join, and so does a fuller one.
_FEW_CELLS, _FULL = 1_000_000, 0.25
_AT_ONCE = 2_000_000


def sparse_listing(release: Release, rows: Sequence[Rows]) -> dict[Pattern, Array] | None:
    """The keys that a sparse release lists. None if it is not sparse, or not sparse enough."""
    cells = math.prod(release.shape)
    if cells <= _FEW_CELLS or release.least_sum < 0 or any(own.absent[0] > 0 for own in rows):
        return None
    closed = [own for own in rows if own.is_closed]
    shares = [(own.upper > 0).sum() / math.prod(release.shape_of(own.pattern)) for own in closed]
    is_optional = cells <= MOST_CELLS
    # A cell that is not listed must have the same verdict as all the others.
    is_ragged = any(own.unspoken for own in rows if own.pattern == release.inner)
    if math.prod(shares) > _FULL or (is_optional and is_ragged):
        return None
    keys = _join(release, closed, int(_FULL * cells) if is_optional else MOST_CELLS)
    if keys is None:
        return None
    listed = {release.inner: keys}
    for own in rows:
        listed[own.pattern] = np.append(listed.get(own.pattern, keys[:0]), own.keys)
    return listed


def _join(release: Release, closed: Sequence[Rows], most: int) -> Array | None:
    """The cells whose every sum has a row above zero; None if there are more than `most`.

    Partial cells grow by one factor at a time (Ngo, Re and Rudra, 2013).
    """
    groups = [
        np.unravel_index(own.keys[own.upper > 0], release.shape_of(own.pattern)) for own in closed
    ]
    # For each block: each row's key, and each partial cell's, over the factors so far.
    row_keys = [np.zeros(len(own[0]), np.int64) for own in groups]
    keys = np.zeros(1, np.int64)
    for axis, levels in enumerate(release.shape):
        steps = []
        for k, own in enumerate(closed):
            grouping = release.groupings(own.pattern)[axis]
            row_keys[k] = row_keys[k] * len(grouping.labels) + groups[k][axis]
            if len(grouping.labels) > 1:
                steps.append(_Step(release, own.pattern, axis, np.unique(row_keys[k]), keys))
        work = min((step.work for step in steps), default=len(keys) * levels)
        if work > (MOST_CELL_MENTIONS if len(steps) > 1 else most):
            return None
        if not steps:
            keys = (keys[:, None] * levels + np.arange(levels)).ravel()
            continue
        found, narrowest = [keys[:0]], min(steps, key=lambda step: step.work)
        for partial, level in narrowest.candidates():
            for step in (step for step in steps if step is not narrowest):
                is_kept = step.allows(partial, level)
                partial, level = partial[is_kept], level[is_kept]
            found.append(keys[partial] * levels + level)
            if sum(map(len, found)) > most:
                return None
        keys = np.concatenate(found)
    return keys


class _Step:
    """The levels of one more factor by which a block lets each partial cell grow."""

    def __init__(
        self, release: Release, pattern: Pattern, axis: int, allowed: Array, keys: Array
    ) -> None:
        *earlier, self._grouping = release.groupings(pattern)[: axis + 1]
        count, self._allowed = len(self._grouping.labels), np.append(allowed, -1)
        self._prefixes = np.zeros(len(keys), np.int64)
        levels = np.unravel_index(keys, (*release.shape[:axis], 1))
        for grouping, at in zip(earlier, levels, strict=False):
            self._prefixes = self._prefixes * len(grouping.labels) + grouping.of_level[at]
        self._prefixes *= count
        self._first, self._last = np.searchsorted(allowed, [self._prefixes, self._prefixes + count])
        self._sizes = np.bincount(self._grouping.of_level, minlength=count)
        before = np.append(0, np.cumsum(self._sizes[allowed % count]))
        self._growth = np.cumsum(before[self._last] - before[self._first])
        self.work = int(self._growth[-1]) if len(keys) else 0

    def allows(self, partial: Array, level: Array) -> Array:
        """For pairs of a partial cell and a level of the next factor: whether one is allowed."""
        keys = self._prefixes[partial] + self._grouping.of_level[level]
        return np.asarray(self._allowed[np.searchsorted(self._allowed[:-1], keys)] == keys)

    def candidates(self) -> Iterator[tuple[Array, Array]]:
        """Pairs of a partial cell and a level, some at a time."""
        members = np.argsort(self._grouping.of_level, kind="stable")
        starts = np.cumsum(self._sizes) - self._sizes
        cuts = np.searchsorted(self._growth, np.arange(_AT_ONCE, self.work, _AT_ONCE))
        for partial in np.split(np.arange(len(self._growth)), cuts):
            owners, rows = _spread(self._first[partial], (self._last - self._first)[partial])
            groups = self._allowed[rows] % len(self._sizes)
            pairs, at = _spread(starts[groups], self._sizes[groups])
            yield partial[owners[pairs]], members[at]


def _spread(starts: Array, lengths: Array) -> tuple[Array, Array]:
    """For every position in some runs: its run, and the position."""
    return np.repeat(np.arange(len(starts)), lengths), positions_in(starts, lengths)
