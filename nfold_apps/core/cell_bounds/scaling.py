"""Equilibration by powers of two: the rows of a matrix first, and then its columns.

See Tomlin, "On scaling linear programming problems", 1975. The largest entry of each row and column
comes to lie in [1, 2), so that one absolute tolerance suits them all. Entries of 1 and -1 alone are
left as they are, and a slack keeps its coefficient.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Equilibrated(NamedTuple):
    """A x = b has become ``matrix @ (x / column_units) == b / row_units``."""

    matrix: csr_array
    row_units: Array
    column_units: Array


def equilibrate(matrix: csr_array) -> Equilibrated:
    scaled = matrix.astype(np.float64)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    units = []
    for lines, count in zip((rows, scaled.indices), matrix.shape, strict=True):
        largest = np.zeros(count)
        np.maximum.at(largest, lines, np.abs(scaled.data))
        units.append(np.where(largest > 0, 2.0 ** (np.frexp(largest)[1] - 1), 1.0))
        scaled.data /= units[-1][lines]
    return Equilibrated(scaled, units[0], 1 / units[1])
