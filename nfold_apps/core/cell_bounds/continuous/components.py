"""Exact presolve of a continuous system: remove fixed variables, and find connected components.

The inputs are read as decimals, so that subtracting large known values loses no digit.
"""

from __future__ import annotations

from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, by_group
from nfold_apps.core.cell_bounds.continuous.refinement import GUARD_DIGITS
from nfold_apps.core.cell_bounds.first_solution import component_labels
from nfold_apps.core.cell_bounds.scaling import equilibrate
from nfold_apps.core.cell_bounds.system import Conflict, System

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A sum that was added up in floating point may be off by this share of its terms.
_SUM_TOLERANCE = 1e-12
# Further decimals are cut off, which limits the length of the integers.
_MAX_DECIMALS = 60


class ExactComponents:
    """A system without its fixed variables. Exact values are Python's integers over `scale`.

    Attributes
    ----------
    free, rows, matrix
        The free variables, the rows that hold any, and that submatrix.
    known
        By variable of the full system, its exact value if it is fixed, and else 0.
    bounds, float_bounds
        The bounds of the free variables, shape (2, free): exact, and as they were given.
    rhs, rhs_error
        By row, exactly: the remaining right-hand side, and the rounding error that it may carry.
    of_free, of_row, members, row_members
        The component of each free variable and row, and the places of each component's members.
    steps
        By component, the exact greatest common divisor of its right-hand sides and bounds.
    row_units, column_units
        By row and by free variable, the units that equilibrate `matrix`. Sums have units of 1.
    largest_coefficients, amplifications
        By component: the largest magnitude in `matrix`, and the most by which the error of an
        equilibrated row can grow in one of its variables.
    smallest, sizes
        By component, the smallest and the largest nonzero right-hand side or bound, equilibrated.
    gross_sizes
        By component, the largest sum of the magnitudes of a row's fixed terms.
    """

    def __init__(self, system: System) -> None:
        size, is_free = len(system.lower), system.lower < system.upper
        numbers, self.scale = _decimals(np.concatenate([system.lower, system.upper, system.rhs]))
        lower, upper, rhs = np.split(numbers, [size, 2 * size])
        self.free, self.known = np.flatnonzero(is_free), np.where(is_free, 0, lower)
        self.bounds = np.array([lower[is_free], upper[is_free]])
        remaining = rhs - arrays.exact_product(system.matrix, self.known)
        known = np.where(is_free, 0.0, system.lower)
        gross_sizes = abs(system.matrix) @ np.abs(known) + np.abs(system.rhs)
        rhs_error = arrays.python_ints(np.rint(_SUM_TOLERANCE * gross_sizes * float(self.scale)))
        reduced, self.rows = system.subsystem(self.free, known)
        if np.delete(np.abs(remaining) > rhs_error, self.rows).any():
            raise Conflict
        self.matrix = reduced.matrix
        self.rhs = remaining[self.rows]
        self.rhs_error = rhs_error[self.rows]

        self.of_free = np.unique(component_labels(reduced), return_inverse=True)[1]
        self.of_row = self.of_free[self.matrix.indices[self.matrix.indptr[:-1]]]
        self.members, self.row_members = by_group(self.of_free), by_group(self.of_row)
        self.float_bounds = np.array([system.lower[is_free], system.upper[is_free]])
        is_finite = np.isfinite(self.float_bounds)
        magnitudes = np.abs(np.append(self.rhs, self.bounds[is_finite]))
        labels = np.append(self.of_row, np.tile(self.of_free, (2, 1))[is_finite])[magnitudes != 0]
        scaled, self.row_units, self.column_units = equilibrate(self.matrix)
        units = np.append(self.row_units, np.tile(self.column_units, (2, 1))[is_finite])
        sizes = ((magnitudes / self.scale).astype(np.float64) / units)[magnitudes != 0]
        magnitudes, count = magnitudes[magnitudes != 0], len(self.members)
        self.steps, self.smallest = np.zeros(count, object), np.full(count, np.inf)
        self.sizes, self.gross_sizes = np.zeros((2, count))
        np.gcd.at(self.steps, labels, magnitudes)
        self.steps[self.steps == 0] = self.scale
        np.minimum.at(self.smallest, labels, sizes)
        np.maximum.at(self.sizes, labels, sizes)
        np.maximum.at(self.gross_sizes, self.of_row, gross_sizes[self.rows] / self.row_units)
        self.largest_coefficients, self.amplifications = np.ones((2, count))
        of_entry = self.of_free[self.matrix.indices]
        np.maximum.at(self.largest_coefficients, of_entry, np.abs(self.matrix.data))
        np.maximum.at(
            self.amplifications, of_entry, 1 / np.abs(np.where(scaled.data, scaled.data, 1))
        )

    def equilibrated(self, matrix: csr_array) -> csr_array:
        """The full system's matrix in `row_units` and `column_units`."""
        if not (self.largest_coefficients > 1).any():
            return matrix
        row_units, column_units = map(np.ones, matrix.shape)
        row_units[self.rows], column_units[self.free] = self.row_units, self.column_units
        scaled = matrix.astype(np.float64)
        scaled.data *= column_units[scaled.indices] / np.repeat(row_units, np.diff(scaled.indptr))
        return scaled


def _decimals(values: Array) -> tuple[Array, int]:
    """The decimals that were meant, as Python's integers over a power of ten. Infinities stay."""
    distinct, codes = np.unique(values, return_inverse=True)
    is_finite = np.isfinite(distinct)
    meant = [_intended_decimal(value) for value in distinct[is_finite].tolist()]
    places = max((-int(number.as_tuple().exponent) for number in meant), default=0)
    places = min(max(places, 0), _MAX_DECIMALS) + GUARD_DIGITS
    numbers = distinct.astype(object)
    numbers[is_finite] = [int(number.scaleb(places)) for number in meant]
    return numbers[codes], 10**places


def _intended_decimal(value: float) -> Decimal:
    """The decimal that a double stands for: 0.30000000000000004 is 0.3."""
    # What has at most 15 digits may have been typed. The error of a long sum spoils two more.
    for digits, tolerance in ((15, 0.0), (13, 2.0**-47), (15, 2.0**-51)):
        if abs(float(short := f"{value:.{digits}g}") - value) <= tolerance * abs(value):
            return Decimal(short)
    return Decimal(repr(value))
