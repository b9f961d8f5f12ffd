"""Scaling of a MIP's columns, rows and objective, into the range where HiGHS is trusted.

Unlike equilibration, this only scales down, and only by powers of two, which is exact. Integer
columns keep their scale. Each step takes a model of equations whose columns start at 0, and returns
a new one.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.highs.integer import COST_BITS

# Ranges of continuous columns, and matrix entries, are scaled down to this many bits.
# 2^13 is the largest power of two within `tolerances.LARGEST_COEFFICIENT`.
_ENTRY_BITS = 13
# A cost that is a rate times a quantity often lies within this share of a whole number of cents.
CENT_TOLERANCE = 1e-10
_MAX_DECIMALS = 2


def scale_columns(model: highs.Model, is_integer: Array) -> tuple[highs.Model, Array]:
    """Narrow the wide continuous columns. Return the model, and what a unit of each now means."""
    scales = np.where(is_integer, 1.0, _power_of_two_divisors(model.upper, _ENTRY_BITS))
    matrix = _with_entries(model.matrix, model.matrix.data * _for_each_entry(model.matrix, scales))
    scaled = replace(model, cost=model.cost * scales, upper=model.upper / scales, matrix=matrix)
    return scaled, scales


def scale_rows(model: highs.Model, column_scales: Array) -> tuple[highs.Model, Array]:
    """Scale down the rows with large entries. Return the model, and each row's divisor."""
    matrix = model.matrix
    largest = _largest_in_rows(matrix)
    # A row whose columns were all scaled is divided by the least of their scales, so that a sum
    # of quantities keeps its entries of 1.
    least_column_scale = np.full(len(largest), np.inf)
    np.minimum.at(least_column_scale, matrix.indices, _for_each_entry(matrix, column_scales))
    divisors = np.maximum(
        _power_of_two_divisors(largest, _ENTRY_BITS), np.where(largest > 0, least_column_scale, 1.0)
    )
    matrix = _with_entries(matrix, matrix.data / divisors[matrix.indices])
    rhs = model.row_lower / divisors
    return replace(model, matrix=matrix, row_lower=rhs, row_upper=rhs), divisors


def drop_empty_rows(model: highs.Model, *, keep_violated: bool) -> highs.Model:
    """Remove the rows with no non-zero entry, except perhaps those that prove infeasibility."""
    is_kept = _largest_in_rows(model.matrix) > 0
    if keep_violated:
        is_kept |= model.row_lower != 0
    if is_kept.all():
        return model
    rhs = model.row_lower[is_kept]
    return replace(
        model, matrix=model.matrix[np.flatnonzero(is_kept)], row_lower=rhs, row_upper=rhs
    )


def round_costs_to_cents(
    model: highs.Model, is_integer: Array, unit: Fraction
) -> tuple[highs.Model, Fraction] | None:
    """Make the objective an integer, so that its bounds round up; or return None.

    The costs are counted in `unit` of money. The new ones are counted in the step that is returned:
    1, 0.1 or 0.01. Unlike scaling, this changes each cost, by up to CENT_TOLERANCE of it. Costs
    must not be negative, so that the same holds for the objective.
    """
    if model.cost.min(initial=0) >= 0 and is_integer[model.cost != 0].all():
        for decimals in range(_MAX_DECIMALS + 1):
            steps = model.cost * float(unit * 10**decimals)
            if (np.abs(steps - np.rint(steps)) <= CENT_TOLERANCE * steps).all():
                return replace(model, cost=np.rint(steps)), Fraction(1, 10**decimals)
    return None


def scale_objective(model: highs.Model) -> tuple[highs.Model, int]:
    """Scale down large costs. Return the model, and the divisor."""
    divisor = float(_power_of_two_divisors(np.array(arrays.max_abs(model.cost)), COST_BITS))
    return replace(model, cost=model.cost / divisor), int(divisor)


def _power_of_two_divisors(values: Array, bits: int) -> Array:
    """The least powers of two, from 1 up, that bring the values below 2 ** bits."""
    _, exponents = np.frexp(values)
    return np.asarray(2.0 ** np.maximum(exponents - bits, 0))


def _largest_in_rows(matrix: Matrix) -> Array:
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
    return largest


def _for_each_entry(matrix: Matrix, column_values: Array) -> Array:
    return np.repeat(column_values, np.diff(matrix.indptr))


def _with_entries(matrix: Matrix, data: Array) -> Matrix:
    """Compressed columns with the same pattern, and other values."""
    return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)
