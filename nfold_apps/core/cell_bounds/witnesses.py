"""The solutions that a search met, kept so that each can be shown again as a witness."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel

# Past so many entries no more are kept, and a witness is searched for anew.
_MOST_ENTRIES = 5_000_000
_LOG_ENTRIES = 100_000


class Witnesses:
    """Each solution is stored as the variables in which it differs from the first one."""

    def __init__(self) -> None:
        self._batches: list[tuple[Array, Array, Array]] = []
        self._entries = 0

    @property
    def is_full(self) -> bool:
        return self._entries > _MOST_ENTRIES

    def add(self, variables: Array, values: Array, ends: Array | None = None) -> None:
        """One solution; or several, where `ends` says where each one's entries end."""
        if len(variables) and not self.is_full:
            self._entries += len(variables)
            ends = np.array([len(variables)]) if ends is None else ends
            self._batches.append((variables.copy(), values.copy(), np.append(0, ends)))

    def take(self, other: Witnesses) -> None:
        for variables, values, starts in other._batches:
            self.add(variables, values, starts[1:])

    def with_value(self, variable: int, value: float) -> tuple[Array, Array] | None:
        for variables, values, starts in self._batches:
            for at in np.flatnonzero((variables == variable) & (values == value)):
                k = np.searchsorted(starts, at, "right")
                return variables[starts[k - 1] : starts[k]], values[starts[k - 1] : starts[k]]
        return None

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        for variables, values, starts in self._batches:
            yield from zip(
                np.split(variables, starts[1:-1]), np.split(values, starts[1:-1]), strict=True
            )


class Log(NamedTuple):
    """Where a kernel writes solutions. `counts` has the number of them, and of their entries."""

    variables: Array
    values: Array
    ends: Array
    counts: Array


def new_log(size: int) -> Log:
    """Whenever it `has_room`, that is for two solutions of `size` variables."""
    most = _LOG_ENTRIES + 2 * size
    ends = np.empty(_LOG_ENTRIES + 2, np.int64)
    return Log(np.empty(most, np.int32), np.empty(most), ends, np.zeros(2, np.int64))


def empty_log(log: Log, found: Witnesses) -> None:
    solutions, entries = log.counts
    found.add(log.variables[:entries], log.values[:entries], log.ends[:solutions])
    log.counts[:] = 0


@inline_kernel
def has_room(log: Log) -> bool:
    return bool(log.counts[1] < _LOG_ENTRIES)


@inline_kernel
def note(log: Log, seen: Array, x: Array, changed: Array) -> None:
    """Widen what was seen by the solution x, and write that down if it shows anything new."""
    is_new, at = False, log.counts[1]
    for j in changed:
        is_new |= x[j] < seen[0, j] or x[j] > seen[1, j]
        seen[0, j], seen[1, j] = min(seen[0, j], x[j]), max(seen[1, j], x[j])
        log.variables[at], log.values[at], at = j, x[j], at + 1
    if is_new:
        log.ends[log.counts[0]] = log.counts[1] = at
        log.counts[0] += 1
