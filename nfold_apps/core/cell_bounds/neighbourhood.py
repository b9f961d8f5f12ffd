"""The rows around one variable, as a relaxation of a large system.

This is greedy graph growing (Karypis and Kumar, "A fast and high quality multilevel scheme for
partitioning irregular graphs", 1998). Ours grows by whole rows, many at a time, and first by those
that lie most within the region. Its work does not depend on the size of the system.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array


def neighbourhood(
    matrix: csr_array, columns: csc_array, variable: int, size: int
) -> tuple[Array, Array]:
    """Up to `size` variables around this one, and the rows that hold no others.

    `columns` is the same matrix, stored by columns.
    """
    chosen = np.array([variable])
    while True:
        rows, inside = np.unique(columns[:, chosen].indices, return_counts=True)
        outside = matrix.indptr[rows + 1] - matrix.indptr[rows] - inside
        room = size - len(chosen)
        fitting = np.flatnonzero((outside > 0) & (outside <= room))
        if not len(fitting):
            return chosen, rows[outside == 0]
        fitting = fitting[np.argsort(outside[fitting] / inside[fitting], kind="stable")]
        # The ranking is renewed whenever the region has grown by half.
        count = np.searchsorted(np.cumsum(outside[fitting]), min(len(chosen) // 2, room), "right")
        chosen = np.union1d(chosen, matrix[rows[fitting[: max(count, 1)]]].indices)
