"""The lower bound that any prices give, evaluated safely against rounding.

For prices y and any integer point x within the bounds, no feasible point costs less than

    cost(x) + y . (b - A x) - sum over variables of what each could save at its reduced costs.

The prices are first rounded so that A'y is exact in doubles. Each saving then has the right
sign and a tiny relative error, and as none is negative their sum has no cancellation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.jit import light_kernel
from nfold_apps.core.runtime.threads import SLICE_VARIABLES, in_parallel, slices

# Far above the relative error of a sum over one slice's terms.
SAFETY_FACTOR = 1 + 2.0**-26
# Keeps the quantum of prices that are all zero a normal number.
_LEAST_REACH = 1e-200


@dataclass(frozen=True)
class Duals:
    # For each row, the linking ones first.
    y: Array
    # A'y, exactly: what a unit of each variable earns.
    ATy: Array


def exact_duals(constraints: Constraints, rows: Array) -> Duals:
    reach = constraints.largest_dual_sum(rows)
    rows = round_for_exact_sums(rows, reach) if math.isfinite(reach) else np.zeros_like(rows)
    return Duals(rows, constraints.transposed_product(rows))


def round_for_exact_sums(prices: Array, reach: float) -> Array:
    """Round so that integer combinations of magnitude up to `reach` are exact."""
    quantum = 2.0 ** (math.frexp(max(reach, _LEAST_REACH))[1] - 51)
    return np.asarray(np.rint(prices / quantum) * quantum)


def lagrangian_bound(
    constraints: Constraints, costs: PiecewiseCosts, prices: Duals, x: Array
) -> Fraction | float:
    """A proven bound. It is tightest in floating point when x is near the optimum."""
    savings = _savings.sized(costs.slopes.size)
    parts = *costs.flat(), *map(np.ravel, (prices.ATy, constraints.lower, constraints.upper, x))
    saving = math.fsum(
        in_parallel(
            lambda at: savings(*(part[at] for part in parts)), slices(x.size, SLICE_VARIABLES)
        )
    )
    if not math.isfinite(saving):
        return -math.inf
    value, noise = costs.value(x)
    paid = _exact_dot(prices.y, constraints.residual(x))
    return value - Fraction(noise) + paid - Fraction(saving * SAFETY_FACTOR)


def is_farkas_certificate(constraints: Constraints, rows: Array) -> bool:
    """Whether these prices are a Farkas certificate: a positive bound on a zero cost."""
    nothing = PiecewiseCosts.linear(np.zeros(constraints.lower.shape))
    prices = exact_duals(constraints, rows)
    return lagrangian_bound(constraints, nothing, prices, constraints.nearest_point(0.0)) > 0


def fix_by_reduced_costs(
    constraints: Constraints, costs: PiecewiseCosts, prices: Duals, budget: float
) -> Constraints:
    """Bounds that hold for every feasible point within `budget` of these prices' bound."""
    lower, upper = constraints.lower.copy(), constraints.upper.copy()
    if math.isfinite(budget):
        shrink = _shrink.sized(costs.slopes.size)
        shrink(
            *costs.flat(), prices.ATy.ravel(), lower.ravel(), upper.ravel(), budget * SAFETY_FACTOR
        )
    return constraints.with_bounds(lower, upper)


def fix_by_incumbent(record: ProgramIncumbent) -> Constraints:
    """Bounds that keep the record's point, and every better one."""
    box, costs, x = record.constraints, record.costs, record.x
    if x is None or record.duals is None:
        return box
    prices = exact_duals(box, record.duals)
    budget = record.value + Fraction(record.value_error) - lagrangian_bound(box, costs, prices, x)
    core = fix_by_reduced_costs(box, costs, prices, max(float(budget - costs.is_integral), 0.0))
    return box.with_bounds(np.minimum(core.lower, x), np.maximum(core.upper, x))


def _exact_dot(prices: Array, errors: Array) -> Fraction:
    used = (errors != 0) & (prices != 0)
    if not used.any():
        return Fraction(0)
    whole, scale = arrays.as_fractions(prices[used])
    return Fraction(int(np.dot(whole, errors[used].astype(object))), scale)


@light_kernel
def _savings(
    breaks: Array, slopes: Array, earned: Array, lower: Array, upper: Array, x: Array
) -> float:
    """What all variables could save by moving from x, each alone, at their reduced costs.

    `breaks` and `slopes` have a row for each variable, and the others an entry.
    """
    total = 0.0
    p = slopes.shape[1]
    for j in range(len(slopes)):
        left, high = lower[j], upper[j]
        for k in range(p):
            right = high if k == p - 1 else min(max(breaks[j, k], left), high)
            if right > left:
                reduced = slopes[j, k] - earned[j]
                here = min(max(float(x[j]), left), right)
                if reduced > 0:
                    total += reduced * (here - left)
                elif reduced < 0:
                    total += reduced * (here - right)
            left = right
    return total


@light_kernel
def _shrink(
    breaks: Array, slopes: Array, earned: Array, lower: Array, upper: Array, budget: float
) -> None:
    """No single piece may use more than the whole budget."""
    p = slopes.shape[1]
    for j in range(len(slopes)):
        left, high = lower[j], upper[j]
        for k in range(p):
            right = high if k == p - 1 else min(max(breaks[j, k], left), high)
            reduced = slopes[j, k] - earned[j]
            if right > left and reduced != 0:
                units = np.floor(budget / abs(reduced))
                if units < right - left and reduced > 0:
                    upper[j] = min(upper[j], left + units)
                elif units < right - left:
                    lower[j] = max(lower[j], right - units)
            left = right
