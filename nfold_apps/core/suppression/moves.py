"""A move with all its multiples that stay within the slacks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from nfold_apps.core.arrays import entries_of
from nfold_apps.core.suppression.problem import NOBODY, Move, SuppressionProblem

# No move is stretched further, so that one that meets no bound stays finite.
_MAX_STRETCH = 1e6
# A move protects a sum only if it misses no equation by more than this share of its shift. An
# integer one may miss none.
_MAX_ERROR = 5e-7


class StretchedMove:
    """Every multiple of `changes` from ``-backward`` to ``forward`` is a move."""

    __slots__ = ("backward", "changes", "error", "forward", "insiders", "rank", "users")

    def __init__(self, problem: SuppressionProblem, move: Move) -> None:
        cells, changes = np.fromiter(move, int), np.fromiter(move.values(), float)
        slacks = problem.slacks[:, cells]
        divisor = int(np.gcd.reduce(changes.astype(np.int64))) if problem.integer else 1
        changes /= divisor
        limits = np.where(changes > 0, slacks, slacks[::-1]) / np.abs(changes)
        backward, forward = limits.min(axis=1, initial=_MAX_STRETCH * divisor).tolist()
        self.backward: float = math.floor(backward) if problem.integer else backward
        self.forward: float = math.floor(forward) if problem.integer else forward
        self.changes: Move = dict(zip(move, changes.tolist(), strict=True))

        columns = problem.columns
        at = entries_of(columns.indptr, cells)
        terms = columns.data[at] * np.repeat(changes, problem.column_lengths[cells])
        residuals = np.bincount(np.unique(columns.indices[at], return_inverse=True)[1], terms)
        self.error = float(np.abs(residuals).max(initial=0))
        if problem.integer and self.error:
            self.error = math.inf

        self.insiders: frozenset[int] = frozenset()
        if problem.insiders is not None:
            self.insiders = frozenset(problem.insiders.known_to[cells].tolist()) - {NOBODY}
        # Of two moves that would do, the one of lower rank is used.
        self.rank = len(self.insiders), len(cells)
        # The requirements in whose certificates it stands.
        self.users: set[int] = set()

    def shift_of(self, cells: tuple[int, ...]) -> float:
        return sum(map(self.changes.get, cells, itertools.repeat(0.0)))

    def reach(self, cells: tuple[int, ...]) -> tuple[float, float]:
        """How far it can lower and raise the sum of these cells."""
        shift = self.shift_of(cells)
        if self.error >= _MAX_ERROR * abs(shift):
            return 0.0, 0.0
        if shift > 0:
            return self.backward * shift, self.forward * shift
        return -self.forward * shift, -self.backward * shift

    def ends(self) -> Iterator[Move]:
        """The move stretched each way in full."""
        for factor in (self.forward, -self.backward):
            if factor:
                yield {cell: factor * change for cell, change in self.changes.items()}
