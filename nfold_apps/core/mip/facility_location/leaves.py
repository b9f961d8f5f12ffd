"""The searches of a site tree's *leaves*, in which every site is open or closed.

A leaf may still be a MIP. So its search advances one step at a time, since a better plan elsewhere
may prune it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.incumbent import IncumbentView, Value

# From a mask of open sites to a search for their best plan. Its bounds include the fixed costs.
LeafSearch = Callable[[Array], Iterator[Value]]

# A suspended search holds its full model in memory. Past this many, the oldest is dropped.
_MAX_SUSPENDED = 6


class _LeafProgress(NamedTuple):
    bound: Value = -math.inf
    steps: int = 0
    is_exhausted: bool = False


class LeafSearches:
    def __init__(self, leaf_search: LeafSearch, incumbent: IncumbentView) -> None:
        self._leaf_search = leaf_search
        self._incumbent = incumbent
        # Both are keyed by the mask of open sites. The least recently used search comes first.
        self._suspended: dict[bytes, Iterator[Value]] = {}
        self._progress: dict[bytes, _LeafProgress] = {}

    def is_new(self, is_open: Array) -> bool:
        return is_open.tobytes() not in self._progress

    def advance(self, is_open: Array) -> tuple[Value, bool]:
        """Return the leaf's bound after another step, and whether the leaf is finished."""
        key = is_open.tobytes()
        progress = self._progress.get(key, _LeafProgress())
        if self._is_finished(progress):
            return progress.bound, True
        search = self._suspended.pop(key, None)
        if search is None:
            # A search that was dropped must repeat the steps that it had taken.
            search = itertools.islice(self._leaf_search(is_open), progress.steps, None)
        if (bound := next(search, None)) is None:
            progress = progress._replace(is_exhausted=True)
        else:
            progress = _LeafProgress(max(progress.bound, bound), progress.steps + 1)
        self._progress[key] = progress
        if self._is_finished(progress):
            return progress.bound, True
        self._suspended[key] = search
        if len(self._suspended) > _MAX_SUSPENDED:
            del self._suspended[next(iter(self._suspended))]
        return progress.bound, False

    def _is_finished(self, progress: _LeafProgress) -> bool:
        return progress.is_exhausted or self._incumbent.is_closed_by(progress.bound)
