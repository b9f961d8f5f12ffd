"""Add columns and inequalities to a sparse program."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.mip.problem import IMPLIED_INTEGER, MipProblem
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts


def picking(columns: Array, width: int, values: Array | float = 1.0) -> Matrix:
    """A matrix with one entry in each row. Its transpose adds up by `columns`."""
    from scipy.sparse import csr_array

    data = np.broadcast_to(values, columns.shape).astype(np.float64)
    return csr_array((data, columns, np.arange(len(columns) + 1)), (len(columns), width))


class Extension:
    """New rows are matrices over the columns so far. New variables start at 0."""

    def __init__(
        self, region: SparseConstraints, breaks: Array, slopes: Array, kinds: Array
    ) -> None:
        self._region, self._breaks, self._slopes = region, breaks, slopes
        self._upper, self._kinds, self._rates = [region.upper], [kinds], [np.zeros(0)]
        self._rows: list[tuple[Matrix, Array, bool]] = []
        self.width = len(kinds)

    def add(self, rates: Array, upper: Array | float, kind: int) -> Array:
        """Return the new columns' places."""
        self._rates.append(rates)
        self._upper.append(np.broadcast_to(upper, rates.shape))
        self._kinds.append(np.full(len(rates), kind, np.int8))
        self.width += len(rates)
        return np.arange(self.width - len(rates), self.width)

    def picking(self, columns: Array, values: Array | float = 1.0) -> Matrix:
        return picking(columns, self.width, values)

    def widened(self, rows: Matrix) -> Matrix:
        from scipy.sparse import csr_array

        rows = rows.tocsr()
        return csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], self.width))

    def at_most(
        self, rows: Matrix, *terms: tuple[Array, Array | float], most: Array | float = 0.0
    ) -> None:
        """Each of `terms` is (columns, values), and adds one entry to each row."""
        if rows.shape[0]:
            rows = sum((self.picking(*term) for term in terms), self.widened(rows))
            self._rows.append((rows, np.broadcast_to(most, rows.shape[0]), True))

    def at_most_one(self, groups: Array, flags: Array) -> None:
        """Of the flags, by their columns, that have the same group."""
        distinct, places = np.unique(groups, return_inverse=True)
        self.at_most(picking(places, len(distinct)).T @ self.picking(flags), most=1.0)

    def equal(self, rows: Matrix) -> None:
        """To zero."""
        self._rows.append((rows, np.zeros(rows.shape[0]), False))

    def program(self, unit: Fraction, on_grid: bool) -> MipProblem:
        """Each inequality gets a slack."""
        from scipy.sparse import hstack, vstack

        region, pieces = self._region, self._slopes.shape[1]
        blocks = [(region.matrix, region.rhs, False), *self._rows]
        matrix = vstack([self.widened(rows) for rows, _, _ in blocks], format="csr")
        sides = np.concatenate([most for _, most, _ in blocks]).astype(np.int64)
        loose = np.flatnonzero(np.concatenate([np.full(len(most), own) for _, most, own in blocks]))
        least = matrix[loose].minimum(0) @ np.concatenate(self._upper)
        self.add(np.zeros(len(loose)), sides[loose] - least, IMPLIED_INTEGER)
        matrix = hstack([matrix, picking(loose, len(sides)).T], format="csr").tocsc()
        matrix.eliminate_zeros()
        matrix.indices, matrix.indptr = (
            own.astype(np.int32) for own in (matrix.indices, matrix.indptr)
        )
        rates = np.concatenate(self._rates)
        lower, upper = np.append(region.lower, 0 * rates), np.concatenate(self._upper)
        breaks = np.vstack([self._breaks, np.full((len(rates), pieces - 1), np.inf)])
        slopes = np.vstack([self._slopes, np.repeat(rates[:, None], pieces, axis=1)])
        whole = SparseConstraints(matrix, sides, region.links, lower, upper)
        return MipProblem(
            whole, PiecewiseCosts(breaks, slopes, unit, on_grid), np.concatenate(self._kinds)
        )
