"""Any bounded integer program as the line sums of a slim table (De Loera and Onn, 2006)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_CELLS, require_at_most

_WAY_OUT = "The encoding is meant for small programs."


@dataclass(frozen=True, eq=False)
class ThreeWay:
    """An r by c by 3 table whose integer fillings match a program's solutions one to one.

    Attributes
    ----------
    margins : list of ndarray
        The line sums; the j-th collapses axis j, as `privacy` takes them.
    cells : list of tuple
        For each variable, the index of the cell that holds its value.
    """

    margins: list[Array]
    cells: list[tuple[int, int, int]]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The levels of the table's three factors."""
        rows, columns = self.margins[2].shape
        return rows, columns, 3

    def decode(self, table: ArrayLike) -> Array:
        """The program's solution that a filled table stands for."""
        filled = arrays.integers(table, "table")
        if filled.shape != self.shape:
            raise InputError(f"table must have shape {self.shape}, not {filled.shape}")
        return np.array([filled[cell] for cell in self.cells])


def as_three_way(V: ArrayLike, v: ArrayLike, upper: ArrayLike) -> ThreeWay:
    """Encode ``V @ y == v``, ``0 <= y <= upper`` as the line sums of an r by c by 3 table.

    Parameters
    ----------
    V : array_like of shape (m, k)
    v : array_like of shape (m,)
    upper : array_like
        Finite bounds, broadcast to (k,).

    Returns
    -------
    ThreeWay
    """
    matrix = arrays.matrix(V, "V")
    rhs = arrays.broadcast_contiguous(arrays.integers(v, "v"), matrix.shape[:1], "v")
    bounds = arrays.broadcast_contiguous(arrays.integers(upper, "upper"), matrix.shape[1:], "upper")
    arrays.refuse(bounds < 0, bounds, "upper", "is negative")
    reach = 4 * arrays.max_abs(matrix) * arrays.max_abs(bounds) * matrix.size
    require_at_most(int(reach), LARGEST_NUMBER // 100, "The size of the sums", _WAY_OUT)
    small, rhs, bounds, originals = _binary_expansion(matrix, rhs, bounds)
    entries, line_sums, plane_sums, firsts = _plane_sums(small, rhs, bounds)
    margins = _line_sums(entries, line_sums, plane_sums)
    if any((margin < 0).any() for margin in margins):
        # No solution exists. Keep that true with counts that are not negative.
        margins = [np.maximum(margin, 0) for margin in margins]
        margins[0][0, 0] += 1 + margins[2].sum()
    rows = firsts[originals]
    return ThreeWay(margins, [(int(row), int(entries[row, 2]), 0) for row in rows])


def _binary_expansion(
    matrix: Array, rhs: Array, bounds: Array
) -> tuple[Array, Array, Array, Array]:
    """Step 1: copies y, 2y, 4y, ... of each variable leave coefficients from -1 to 2."""
    digits = np.array([max(int(top).bit_length(), 1) for top in np.abs(matrix).max(0, initial=0)])
    originals = np.cumsum(digits) - digits
    owner = np.repeat(np.arange(len(digits)), digits)
    power = np.arange(len(owner)) - originals[owner]
    expanded = np.sign(matrix[:, owner]) * (np.abs(matrix[:, owner]) >> power & 1)
    doubled = np.flatnonzero(power)
    doublings = np.zeros((len(doubled), len(owner)), np.int64)
    doublings[np.arange(len(doubled)), doubled - 1] = 2
    doublings[np.arange(len(doubled)), doubled] = -1
    all_rhs = np.concatenate([rhs, np.zeros(len(doubled), np.int64)])
    return np.vstack([expanded, doublings]), all_rhs, bounds[owner] << power, originals


def _plane_sums(matrix: Array, rhs: Array, bounds: Array) -> tuple[Array, Array, Array, Array]:
    """Step 2: a table with given plane sums in which only the listed entries (i, j, k) are open.

    Each variable gets a cycle of entries that hold y and upper - y in turn. Plane k collects
    the copies that equation k needs, and a last plane takes the rest.
    """
    spare = len(matrix)
    entries: list[tuple[int, int, int]] = []
    line_sums: list[int] = []
    firsts = []
    for column, bound in zip(matrix.T, bounds, strict=True):
        plus, minus = (np.repeat(np.arange(spare), np.maximum(s * column, 0)) for s in (1, -1))
        length, start = max(len(plus), len(minus), 2), len(line_sums)
        firsts.append(len(entries))
        for place in range(length):
            here, after = start + place, start + (place + 1) % length
            entries.append((here, here, plus[place] if place < len(plus) else spare))
            entries.append((here, after, minus[place] if place < len(minus) else spare))
        line_sums += [bound] * length
    planes = rhs + np.maximum(-matrix, 0) @ bounds
    planes = np.append(planes, sum(line_sums) - planes.sum())
    return np.array(entries), np.array(line_sums), planes, np.array(firsts)


def _line_sums(entries: Array, sums: Array, planes: Array) -> list[Array]:
    """Step 3: a row for each open entry; a column for each plane, then each i, then each j."""
    rows, columns = np.arange(len(entries)), len(planes) + 2 * len(sums)
    require_at_most(3 * len(rows) * columns, MOST_CELLS, "Cells in the table", _WAY_OUT)
    i, j, k = entries.T
    slack = sums[i]
    by_row_and_column = np.zeros((len(rows), columns), np.int64)
    for column in (k, len(planes) + i, len(planes) + len(sums) + j):
        by_row_and_column[rows, column] = slack
    plane_room, nothing = by_row_and_column[:, : len(planes)].sum(axis=0), np.zeros_like(sums)
    by_column_and_layer = np.vstack(
        [
            np.column_stack([planes, plane_room - planes, np.zeros_like(planes)]),
            np.column_stack([sums, nothing, sums]),
            np.column_stack([nothing, sums, sums]),
        ]
    )
    return [by_column_and_layer, np.column_stack([slack, slack, slack]), by_row_and_column]
