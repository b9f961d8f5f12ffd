"""A system of real amounts with its known figures taken out, in exact decimal arithmetic."""

from __future__ import annotations

from decimal import Decimal

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, by_group
from nfold_apps.core.cell_bounds.continuous.refinement import GUARD_DIGITS
from nfold_apps.core.cell_bounds.first_solution import components
from nfold_apps.core.cell_bounds.system import Conflict, System

# A sum that was added up in floating point may be off by this share of its terms.
_SUM_NOISE = 1e-12
_MOST_DECIMALS = 60


class Parts:
    """A system less its known variables, exactly. Python's integers count in 1 / `scale`."""

    def __init__(self, system: System) -> None:
        size, is_free = len(system.lower), system.lower < system.upper
        numbers, self.scale = _decimals(np.concatenate([system.lower, system.upper, system.rhs]))
        lower, upper, sides = np.split(numbers, [size, 2 * size])
        self.free, self.known = np.flatnonzero(is_free), np.where(is_free, 0, lower)
        self.bounds = np.array([lower[is_free], upper[is_free]])
        left = sides - arrays.exact_product(system.matrix, self.known)
        known = np.where(is_free, 0.0, system.lower)
        gross = abs(system.matrix) @ np.abs(known) + np.abs(system.rhs)
        noise = arrays.python_ints(np.rint(_SUM_NOISE * gross * float(self.scale)))
        loose, self.rows = system.part(self.free, known)
        if np.delete(np.abs(left) > noise, self.rows).any():
            raise Conflict
        self.matrix, self.sides, self.noise = loose.matrix, left[self.rows], noise[self.rows]

        self.of_free = np.unique(components(loose), return_inverse=True)[1]
        self.of_row = self.of_free[self.matrix.indices[self.matrix.indptr[:-1]]]
        self.members, self.row_members = by_group(self.of_free), by_group(self.of_row)
        self.stated = np.array([system.lower[is_free], system.upper[is_free]])
        is_finite = np.isfinite(self.stated)
        figures = np.abs(np.append(self.sides, self.bounds[is_finite]))
        owners = np.append(self.of_row, np.tile(self.of_free, (2, 1))[is_finite])[figures != 0]
        figures, count = figures[figures != 0], len(self.members)
        # For each part: its figures' common step, their extremes, and its largest row's terms.
        self.steps, self.smallest = np.zeros(count, object), np.full(count, np.inf)
        self.sizes, self.gross = np.zeros((2, count))
        np.gcd.at(self.steps, owners, figures)
        self.steps[self.steps == 0] = self.scale
        np.minimum.at(self.smallest, owners, (figures / self.scale).astype(np.float64))
        np.maximum.at(self.sizes, owners, (figures / self.scale).astype(np.float64))
        np.maximum.at(self.gross, self.of_row, gross[self.rows])


def _decimals(values: Array) -> tuple[Array, int]:
    """The decimals that were meant, as Python's integers over a power of ten. Infinities stay."""
    kinds, codes = np.unique(values, return_inverse=True)
    is_finite = np.isfinite(kinds)
    meant = [_meant(value) for value in kinds[is_finite].tolist()]
    places = max((-int(number.as_tuple().exponent) for number in meant), default=0)
    places = min(max(places, 0), _MOST_DECIMALS) + GUARD_DIGITS
    numbers = kinds.astype(object)
    numbers[is_finite] = [int(number.scaleb(places)) for number in meant]
    return numbers[codes], 10**places


def _meant(value: float) -> Decimal:
    """0.30000000000000004 is 0.3."""
    # What has at most 15 digits may have been typed. The noise of a long sum takes up two more.
    for digits, noise in ((15, 0.0), (13, 2.0**-47), (15, 2.0**-51)):
        if abs(float(short := f"{value:.{digits}g}") - value) <= noise * abs(value):
            return Decimal(short)
    return Decimal(repr(value))
