"""When HiGHS's word can be taken: its tolerances must lie far below one step of the problem.

It holds rows and whole numbers to 1e-6 (1e-8 when we ask), and reduced costs to 1e-7.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, Matrix

# A bound from branching is taken to be off by this share of the largest cost, and no less than
# by this share of a step. Past the largest cost, one step sinks to the tolerance itself.
_COST_NOISE, _STEP_NOISE = 2.0**-24, 0.05
LARGEST_COST = 2.0**30
LARGEST_COEFFICIENT = 1e4
# A double of this size has a last place of 1e-7.
LARGEST_TERM = 2.0**29
# Past these, an error of 1e-6 in a variable is no longer far below one step.
EASY_COST, EASY_COEFFICIENT, EASY_NUMBER = 2.0**14, 100, 1e6
_SMALLEST_ENTRY = 2.0**-13
# A sum of doubles is off by this share of its terms.
SUM_TOLERANCE = 2.0**-48
# A multiple of every denominator up to 16.
_DENOMINATORS = 720_720


def bound_tolerance(costs: Array) -> float:
    """In steps, for costs that are whole numbers."""
    top = arrays.max_abs(costs)
    return max(_COST_NOISE * top, _STEP_NOISE) if top <= LARGEST_COST else np.inf


def continuous_bound_tolerance(top: float) -> float:
    """The same where the largest cost of a column is `top`, and costs need lie on no grid."""
    return _COST_NOISE * top


def is_well_scaled(matrix: Matrix, sides: Array, whole_ranges: Array) -> bool:
    """Whether, in a model that was scaled down, no entry has sunk toward the tolerance."""
    has_small_entry = np.abs(matrix.data).min(initial=1) < _SMALLEST_ENTRY
    is_narrow = arrays.max_abs(whole_ranges) <= EASY_NUMBER
    return has_small_rows(matrix, sides) and is_narrow and not has_small_entry


def largest_safe_step(matrix: Matrix) -> float:
    """How far a variable may stray before its terms lose places that matter."""
    return LARGEST_TERM / max(arrays.max_abs(matrix.data), 1.0)


def has_small_rows(matrix: Matrix, *sides: Array) -> bool:
    is_small = all(arrays.max_abs(ends[np.isfinite(ends)]) <= LARGEST_TERM for ends in sides)
    return is_small and arrays.max_abs(matrix.data) <= LARGEST_COEFFICIENT


def is_farkas_ray(matrix: Matrix, bounds: tuple[Array, ...], ray: Array) -> bool:
    """Whether weights on the rows, or their negatives, add up to a contradiction, exactly.

    `bounds` are the columns' lower and upper, and then the rows'.
    """
    top = arrays.max_abs(ray)
    if not 0 < top < np.inf:
        return False
    lower, upper = np.append(bounds[0], bounds[2]), np.append(bounds[1], bounds[3])
    for scale in (_DENOMINATORS, 2.0**50):
        weights = arrays.python_ints(np.rint(ray / top * scale))
        rates = np.append(arrays.exact_product(matrix.T.tocsr(), weights), -weights)
        used = np.flatnonzero(rates)
        for own in (rates[used], -rates[used]):
            ends = np.where(own > 0, lower[used], upper[used])
            if np.isfinite(ends).all() and sum(own * list(map(Fraction, ends))) > 0:
                return True
    return False
