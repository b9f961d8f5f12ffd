"""The figures of a table, the sums that tie them, and what is asked of the sensitive ones.

A *move* changes some figures, and keeps every sum and bound. A reader cannot rule out a move that
touches hidden figures only, so such moves are what protects.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, distinct, entries_of

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

# From each figure that changes, to its change.
Move = dict[int, float]


class Requirement(NamedTuple):
    """The sum of some hidden figures must be able to fall, to rise, and to span a width.

    It holds against a reader who knows the figures `known` anyway.
    """

    figures: tuple[int, ...]
    lower_level: float
    upper_level: float
    sliding_level: float
    known: tuple[int, ...] = ()

    def shift_by(self, move: Move) -> float:
        """How far a move shifts the sum; 0 if the reader can rule it out."""
        if self.known and not move.keys().isdisjoint(self.known):
            return 0.0
        return sum(map(move.get, self.figures, repeat(0.0)))


@dataclass(frozen=True)
class SuppressionProblem:
    """A change d of all figures is a move if ``matrix @ d == 0``, within the rooms."""

    matrix: csr_array
    # How far each figure may fall (row 0) and rise (row 1), for all that a reader knows.
    rooms: Array
    integer: bool
    # A figure that is neither of these is always published.
    is_always_hidden: Array
    is_candidate: Array

    @cached_property
    def columns(self) -> csc_array:
        return self.matrix.tocsc()

    @cached_property
    def is_movable(self) -> Array:
        return np.asarray((self.is_always_hidden | self.is_candidate) & self.rooms.any(axis=0))

    @cached_property
    def entry_rows(self) -> Array:
        """The row of each entry of the matrix."""
        return np.repeat(np.arange(self.matrix.shape[0]), np.diff(self.matrix.indptr))

    def rows_with(self, figures: Array) -> Array:
        return distinct(self.columns.indices[entries_of(self.columns.indptr, figures)])

    def members_of(self, rows: Array) -> Array:
        return distinct(self.matrix.indices[entries_of(self.matrix.indptr, rows)])

    def block(self, figures: Array) -> csc_array:
        """These figures' columns without their empty rows."""
        from scipy.sparse import csc_array

        columns, at = self.columns, entries_of(self.columns.indptr, figures)
        rows, places = np.unique(columns.indices[at], return_inverse=True)
        starts = np.append(0, np.cumsum(columns.indptr[figures + 1] - columns.indptr[figures]))
        entries = columns.data[at], places.astype(np.int32), starts.astype(np.int32)
        return csc_array(entries, shape=(len(rows), len(figures)))
