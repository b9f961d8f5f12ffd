"""Substitution of column singletons, a standard step of presolve (Andersen and Andersen, 1995).

The engine's programs have only equations and finite bounds. So they hold slacks, a variable for a
lane's load that bears all of its cost, and for each hub one between what it receives and what it
sends. HiGHS's presolve keeps the last two, and on a mesh of hubs its simplex method then takes ten
times the iterations of the textbook model. Without them, the model is the textbook's.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array


def relax_auxiliary_columns(model: highs.Model, columns: Array) -> highs.Model:
    """Drop these columns' upper bounds, and make a singleton of each that joins two equations.

    Their entries must be powers of two, so that subtracting one equation from the other is exact.
    """
    from scipy.sparse import csc_array, eye_array

    matrix, upper = model.matrix, model.upper.copy()
    upper[columns] = np.inf
    first = matrix.indptr[columns[np.diff(matrix.indptr)[columns] == 2]]
    pairs = matrix.indices[first], matrix.indices[first + 1]
    if not len(first) or len(np.unique(pairs)) < 2 * len(first):
        return replace(model, upper=upper)
    size, factors = matrix.shape[0], matrix.data[first] / matrix.data[first + 1]
    operations = eye_array(size) - csc_array((factors, pairs), (size, size))
    combined = csc_array(operations @ matrix)
    combined.eliminate_zeros()
    combined.sort_indices()
    rhs = operations @ model.row_lower
    return replace(model, upper=upper, matrix=combined, row_lower=rhs, row_upper=rhs)


class SingletonSubstitution:
    """Removes from each equation one continuous column that is in no other, and leaves a range.

    The column's cost goes to the row's other columns. It stays if that would need a constant.

    Attributes
    ----------
    model
        The smaller model.
    kept
        The indices of its columns in the first one.
    """

    def __init__(self, model: highs.Model, is_integer: Array) -> None:
        matrix, rhs = model.matrix, model.row_lower
        columns = np.flatnonzero((np.diff(matrix.indptr) == 1) & ~is_integer)
        rows, entries = matrix.indices[matrix.indptr[columns]], matrix.data[matrix.indptr[columns]]
        is_exact = np.frexp(np.abs(entries))[0] == 0.5
        fit = np.flatnonzero(is_exact & ((model.cost[columns] == 0) | (rhs[rows] == 0)))
        chosen = fit[np.unique(rows[fit], return_index=True)[1]]
        self._columns, self._rows, self._entries = columns[chosen], rows[chosen], entries[chosen]
        self._rhs = rhs[self._rows]
        self.kept = np.delete(np.arange(len(model.cost)), self._columns)

        duals = np.zeros(len(rhs))
        duals[self._rows] = model.cost[self._columns] / self._entries
        ends = [
            self._rhs - self._entries * end[self._columns] for end in (model.lower, model.upper)
        ]
        row_lower, row_upper = rhs.copy(), rhs.copy()
        row_lower[self._rows], row_upper[self._rows] = np.minimum(*ends), np.maximum(*ends)
        matrix = matrix[:, self.kept]
        self.model = highs.Model(
            cost=model.cost[self.kept] - matrix.T @ duals,
            lower=model.lower[self.kept],
            upper=model.upper[self.kept],
            matrix=matrix,
            row_lower=row_lower,
            row_upper=row_upper,
        )

    def restored(self, x: Array) -> Array:
        """The point of the first model for one of the smaller."""
        full = np.empty(len(self.kept) + len(self._columns))
        full[self.kept] = x
        full[self._columns] = (self._rhs - (self.model.matrix @ x)[self._rows]) / self._entries
        return full
