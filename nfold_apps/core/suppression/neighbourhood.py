"""Neighbourhoods of a cell, which keep the attacker's LPs small however large the table is.

One kind comes from a breadth-first search over shared rows, and the other is a subtable. Both are
heuristic choices: a move that is found in one is valid for the full table.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array, distinct, entries_of
from nfold_apps.core.suppression.problem import SuppressionProblem
from nfold_apps.core.suppression.settings import SETTINGS

# Being hidden, and free to move both ways, outweighs all other merits of a partner.
_FREE_BONUS = 100.0


class Neighbourhoods:
    """The neighbours in long rows are chosen for `is_hidden`, which may later change."""

    def __init__(self, problem: SuppressionProblem, is_hidden: Array) -> None:
        from scipy.sparse import csr_array

        self._problem = problem
        entries = problem.matrix.tocoo()
        rows, members = entries.row, entries.col
        is_negative = entries.data < 0
        negatives = np.bincount(rows, is_negative, entries.shape[0])
        lengths = np.bincount(rows, minlength=entries.shape[0])
        # By entry. The total of a row has the rarer sign.
        is_total = is_negative == (2 * negatives <= lengths)[rows]
        # Parts among many hidden cells make the best partners.
        is_free = is_hidden & problem.slacks.all(axis=0)
        shares = np.bincount(rows, is_free[members], len(lengths)) / np.maximum(lengths, 1)
        self._merits = np.bincount(members, shares[rows], len(is_free)) + problem.is_movable
        merit = self._merits + _FREE_BONUS * is_free
        # Rank the entries of each row: the total first, and then the parts by merit.
        order = np.lexsort((-np.where(problem.is_movable, merit, -1)[members], ~is_total, rows))
        ranks = np.empty(len(rows), int)
        ranks[order] = np.arange(len(rows)) - problem.matrix.indptr[rows[order]]
        is_near = (lengths[rows] <= SETTINGS.long_row_cells) | (
            ranks <= SETTINGS.neighbours_in_long_row
        )
        self._near, self._totals = (
            csr_array((entries.data[is_kept], (rows[is_kept], members[is_kept])), entries.shape)
            for is_kept in (is_near & problem.is_movable[members], is_total)
        )

    def around(self, centre: tuple[int, ...], is_usable: Array, max_cells: int) -> Array:
        """About `max_cells` usable cells connected to the centre by usable ones, and its totals."""
        found = frontier = np.array(centre)
        while len(frontier) and len(found) < max_cells:
            at = entries_of(self._near.indptr, self._problem.rows_with(frontier))
            reached, shared_rows = np.unique(self._near.indices[at], return_counts=True)
            is_new = is_usable[reached] & ~np.isin(reached, found)
            frontier = reached[is_new][
                np.argsort(-shared_rows[is_new], kind="stable")[: max_cells - len(found)]
            ]
            found = np.append(found, frontier)
        totals_above = self.totals_above(centre)
        return distinct(np.append(found, totals_above[is_usable[totals_above]]))

    def subtable(self, cell: int, is_hidden: Array, max_cells: int) -> Array:
        """A subtable of about `max_cells` cells: a few levels of each factor, and the totals.

        The levels are those of the likeliest partners in the cell's rows. A further cell belongs to
        the subtable if two of its rows hold cells of it.
        """
        problem, matrix = self._problem, self._problem.matrix
        rows, found = problem.rows_with(np.array([cell])), [self.totals_above((cell,))]
        lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
        size_left = float(max_cells)
        for done, row in enumerate(rows[np.argsort(lengths, kind="stable")]):
            members = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
            count = min(len(members), max(round(size_left ** (1 / (len(rows) - done))), 3))
            merits = self._merits[members] + _FREE_BONUS * (
                is_hidden[members] & problem.slacks[:, members].all(axis=0)
            )
            found.append(members[np.argsort(-merits, kind="stable")[: count - 1]])
            size_left /= count
        inside, size = distinct(np.concatenate(found)), 0
        longest = max(np.sort(np.append(lengths, [0, 0]))[-2], SETTINGS.long_row_cells)
        while size < len(inside) <= 4 * max_cells:
            rows, size = problem.rows_with(inside), len(inside)
            near = problem.cells_in(rows[matrix.indptr[rows + 1] - matrix.indptr[rows] <= longest])
            starts = problem.columns.indptr
            is_held = np.isin(problem.columns.indices[entries_of(starts, near)], rows)
            shared_rows = np.bincount(
                np.repeat(np.arange(len(near)), starts[near + 1] - starts[near]), is_held
            )
            inside = distinct(np.append(inside, near[shared_rows >= 2]))
        return np.asarray(inside[problem.is_movable[inside] | (inside == cell)])

    def totals_above(self, centre: tuple[int, ...]) -> Array:
        """These cells, and every total that contains one of them."""
        found, size = np.array(centre), 0
        while size < len(found):
            at = entries_of(self._totals.indptr, self._problem.rows_with(found))
            found, size = distinct(np.append(found, self._totals.indices[at])), len(found)
        return found
