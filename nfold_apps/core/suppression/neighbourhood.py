"""The figures near a sensitive one, so that the search for a move does not grow with the table."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array, distinct, entries_of
from nfold_apps.core.suppression.problem import SuppressionProblem

# Of a longer sum only the total and a few parts count as near.
_LONG_SUM, _PARTS_OF_LONG_SUM = 48, 3
# Being hidden, and free to move both ways, outweighs all other merits of a partner.
_FREE = 100.0


class Nearby:
    """Parts of long sums are chosen for the pattern `is_hidden`, which may later change."""

    def __init__(self, figures: SuppressionProblem, is_hidden: Array) -> None:
        from scipy.sparse import csr_array

        self._figures, entries = figures, figures.matrix.tocoo()
        rows, members, is_negative = entries.row, entries.col, entries.data < 0
        negatives, lengths = (
            np.bincount(rows, own, entries.shape[0]) for own in (is_negative, None)
        )
        is_total = is_negative == (2 * negatives <= lengths)[rows]
        # Parts among many hidden figures make the best partners.
        is_free = is_hidden & figures.rooms.all(axis=0)
        shares = np.bincount(rows, is_free[members], len(lengths)) / np.maximum(lengths, 1)
        self._merits = np.bincount(members, shares[rows], len(is_free)) + figures.is_movable
        merit = self._merits + _FREE * is_free
        order = np.lexsort((-np.where(figures.is_movable, merit, -1)[members], ~is_total, rows))
        ranks = np.empty(len(rows), int)
        ranks[order] = np.arange(len(rows)) - figures.matrix.indptr[rows[order]]
        is_near = (lengths[rows] <= _LONG_SUM) | (ranks <= _PARTS_OF_LONG_SUM)
        self._near, self._totals = (
            csr_array((entries.data[own], (rows[own], members[own])), entries.shape)
            for own in (is_near & figures.is_movable[members], is_total)
        )

    def around(self, centre: tuple[int, ...], is_usable: Array, most: int) -> Array:
        """About `most` usable figures, joined to the centre by usable ones, and its totals."""
        found = frontier = np.array(centre)
        while len(frontier) and len(found) < most:
            at = entries_of(self._near.indptr, self._figures.rows_with(frontier))
            reached, times = np.unique(self._near.indices[at], return_counts=True)
            is_new = is_usable[reached] & ~np.isin(reached, found)
            frontier = reached[is_new][
                np.argsort(-times[is_new], kind="stable")[: most - len(found)]
            ]
            found = np.append(found, frontier)
        above = self.above(centre)
        return distinct(np.append(found, above[is_usable[above]]))

    def box(self, figure: int, is_hidden: Array, most: int) -> Array:
        """About `most` figures of a smaller table: a few levels of each factor, and the totals.

        The levels are those of the likeliest partners in the figure's own sums. A further figure
        belongs to that table if two of its sums hold figures of it.
        """
        figures, matrix = self._figures, self._figures.matrix
        rows, found = figures.rows_with(np.array([figure])), [self.above((figure,))]
        lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
        room = float(most)
        for left, row in enumerate(rows[np.argsort(lengths, kind="stable")]):
            members = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
            count = min(len(members), max(round(room ** (1 / (len(rows) - left))), 3))
            merits = self._merits[members] + _FREE * (
                is_hidden[members] & figures.rooms[:, members].all(axis=0)
            )
            found.append(members[np.argsort(-merits, kind="stable")[: count - 1]])
            room /= count
        inside, size = distinct(np.concatenate(found)), 0
        longest = max(np.sort(np.append(lengths, [0, 0]))[-2], _LONG_SUM)
        while size < len(inside) <= 4 * most:
            rows, size = figures.rows_with(inside), len(inside)
            near = figures.members_of(
                rows[matrix.indptr[rows + 1] - matrix.indptr[rows] <= longest]
            )
            starts = figures.columns.indptr
            is_held = np.isin(figures.columns.indices[entries_of(starts, near)], rows)
            times = np.bincount(
                np.repeat(np.arange(len(near)), starts[near + 1] - starts[near]), is_held
            )
            inside = distinct(np.append(inside, near[times >= 2]))
        return np.asarray(inside[figures.is_movable[inside] | (inside == figure)])

    def above(self, centre: tuple[int, ...]) -> Array:
        """These figures, and every total that holds one of them."""
        found, size = np.array(centre), 0
        while size < len(found):
            at = entries_of(self._totals.indptr, self._figures.rows_with(found))
            found, size = distinct(np.append(found, self._totals.indices[at])), len(found)
        return found
