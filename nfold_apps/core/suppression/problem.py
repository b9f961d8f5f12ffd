"""The cell suppression problem: a table's equations, and the protection that is required.

The model is that of Fischetti and Salazar, "Solving the cell suppression problem on tabular data
with linear constraints", 2001. Ours also protects sums of cells, and protects against attackers who
know some cells. A *cell* here is any variable of the table, totals included.

A *move* changes some cells, and keeps every equation and bound. An attacker cannot rule out a move
that touches hidden cells only, so such moves are certificates of protection.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Compressed, distinct, entries_of

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

# A sparse vector, from each cell that changes to its change.
Move = dict[int, float]
# In place of an insider's number.
NOBODY = -1


class Requirement(NamedTuple):
    """The protection levels of a sum of hidden cells, which is often a single cell.

    The sum must be able to fall by the lower level and to rise by the upper one, and its
    feasibility interval must be as wide as the sliding level. This holds against an attacker who
    knows the cells `known`, in every pattern that hides `if_hidden` and publishes `if_published`.
    """

    cells: tuple[int, ...]
    lower_level: float
    upper_level: float
    sliding_level: float
    known: tuple[int, ...] = ()
    if_hidden: tuple[int, ...] = ()
    if_published: tuple[int, ...] = ()

    @property
    def levels(self) -> tuple[float, float, float]:
        return self.lower_level, self.upper_level, self.sliding_level


class Insiders(NamedTuple):
    """Attackers who know some cells. Arrays run over the cells, and hold a number or NOBODY.

    A single cell keeps its upper and its sliding level against each insider but its owner. The
    lower level is not asked for, since the insider's part may be all that could fall.
    """

    known_to: Array
    owner: Array


@dataclass(frozen=True)
class SuppressionProblem:
    """A change d of all cells is a move if ``matrix @ d == 0`` and d is within the slacks."""

    matrix: csr_array
    # Shape (2, cells): how far each cell may fall and rise within the attacker's prior bounds.
    slacks: Array
    integer: bool
    # A cell that is neither of these is always published.
    is_always_hidden: Array
    is_candidate: Array
    insiders: Insiders | None = None

    @cached_property
    def columns(self) -> csc_array:
        return self.matrix.tocsc()

    @cached_property
    def column_lengths(self) -> Array:
        return np.asarray(np.diff(self.columns.indptr))

    @cached_property
    def is_movable(self) -> Array:
        return np.asarray((self.is_always_hidden | self.is_candidate) & self.slacks.any(axis=0))

    @cached_property
    def entry_rows(self) -> Array:
        """The row of each entry of the matrix."""
        return np.repeat(np.arange(self.matrix.shape[0]), np.diff(self.matrix.indptr))

    def rows_with(self, cells: Array) -> Array:
        """The rows that hold any of these cells, sorted."""
        return distinct(self.columns.indices[entries_of(self.columns.indptr, cells)])

    def cells_in(self, rows: Array) -> Array:
        return distinct(self.matrix.indices[entries_of(self.matrix.indptr, rows)])

    def block(self, cells: Array) -> csc_array:
        """These cells' columns without their empty rows."""
        from scipy.sparse import csc_array

        columns, at = self.columns, entries_of(self.columns.indptr, cells)
        rows, places = np.unique(columns.indices[at], return_inverse=True)
        starts = np.append(0, np.cumsum(columns.indptr[cells + 1] - columns.indptr[cells]))
        entries = columns.data[at], places.astype(np.int32), starts.astype(np.int32)
        return csc_array(entries, shape=(len(rows), len(cells)))


def compressed(matrix: csr_array | csc_array) -> Compressed:
    """A copy of the matrix in the types for which kernels are compiled."""
    return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data * 1.0
