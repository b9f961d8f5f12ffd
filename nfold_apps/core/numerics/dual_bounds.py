"""Safe dual bounds and reduced-cost fixing, from duals that need not be feasible or accurate.

The idea is that of Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer linear
programming", 2004. For any duals y, and any integer point x within the bounds, no feasible point
costs less than the Lagrangian bound

    cost(x) + y . (b - A x) - sum over variables of what each could save at its reduced costs.

They use directed rounding. We instead round y so that A'y is exact in doubles. Each saving then
has the right sign and a tiny relative error, and as none is negative their sum has no cancellation.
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

# Its excess over 1 is far above the relative rounding error of a sum over one slice's terms.
SAFETY_FACTOR = 1 + 2.0**-26
# Keeps the rounding quantum a normal double when all duals are zero.
_LEAST_MAGNITUDE = 1e-200
# Two bits fewer than a double's 53, so that sums which the rounding has enlarged stay exact.
_EXACT_BITS = 51


@dataclass(frozen=True)
class Duals:
    """Dual values whose product with the matrix has no rounding error."""

    # One entry for each row, the linking rows first.
    y: Array
    # A'y, in the shape of a point. A piece's reduced cost is its slope less its variable's entry.
    ATy: Array


def exact_duals(constraints: Constraints, y: Array) -> Duals:
    """Round y so that A'y is exact. Duals that are not finite are replaced by zeros."""
    largest_sum = constraints.largest_dual_sum(y)
    y = round_for_exact_sums(y, largest_sum) if math.isfinite(largest_sum) else np.zeros_like(y)
    return Duals(y, constraints.transposed_product(y))


def round_for_exact_sums(y: Array, largest_sum: float) -> Array:
    """Round y so that its integer combinations of magnitude up to `largest_sum` are exact."""
    exponent = math.frexp(max(largest_sum, _LEAST_MAGNITUDE))[1]
    quantum = 2.0 ** (exponent - _EXACT_BITS)
    return np.asarray(np.rint(y / quantum) * quantum)


def lagrangian_bound(
    constraints: Constraints, costs: PiecewiseCosts, duals: Duals, x: Array
) -> Fraction | float:
    """A proven lower bound, in the costs' unit.

    x is any integer point within the bounds. The nearer it is to the optimum, the less of the
    bound is lost to the allowance for rounding.
    """
    total_saving = _total_saving.sized(costs.slopes.size)
    breaks, slopes = costs.flat()
    ATy, lower, upper, flat_x = map(np.ravel, (duals.ATy, constraints.lower, constraints.upper, x))

    def saving_in(at: slice) -> float:
        return total_saving(breaks[at], slopes[at], ATy[at], lower[at], upper[at], flat_x[at])

    saving = math.fsum(in_parallel(saving_in, slices(x.size, SLICE_VARIABLES)))
    if not math.isfinite(saving):
        return -math.inf
    value, value_error = costs.value(x)
    residual_term = _exact_dot(duals.y, constraints.residual(x))
    return value - Fraction(value_error) + residual_term - Fraction(saving * SAFETY_FACTOR)


def is_farkas_certificate(constraints: Constraints, y: Array) -> bool:
    """Whether y proves infeasibility, by giving a positive bound on a zero objective."""
    zero_costs = PiecewiseCosts.linear(np.zeros(constraints.lower.shape))
    duals = exact_duals(constraints, y)
    return lagrangian_bound(constraints, zero_costs, duals, constraints.nearest_point(0.0)) > 0


def fix_by_reduced_costs(
    constraints: Constraints, costs: PiecewiseCosts, duals: Duals, budget: float
) -> Constraints:
    """Tighter bounds that keep every feasible point within `budget` of the Lagrangian bound."""
    lower, upper = constraints.lower.copy(), constraints.upper.copy()
    if math.isfinite(budget):
        tighten = _tighten_to_budget.sized(costs.slopes.size)
        tighten(
            *costs.flat(), duals.ATy.ravel(), lower.ravel(), upper.ravel(), budget * SAFETY_FACTOR
        )
    return constraints.with_bounds(lower, upper)


def fix_by_incumbent(incumbent: ProgramIncumbent) -> Constraints:
    """Reduced-cost fixing that keeps the incumbent's point, and every better one."""
    constraints, costs, x = incumbent.constraints, incumbent.costs, incumbent.x
    if x is None or incumbent.duals is None:
        return constraints
    duals = exact_duals(constraints, incumbent.duals)
    bound = lagrangian_bound(constraints, costs, duals, x)
    gap = incumbent.value + Fraction(incumbent.value_error) - bound
    # With integer costs, a better point is better by at least 1.
    least_improvement = 1 if costs.is_integral else 0
    budget = max(float(gap - least_improvement), 0.0)
    fixed = fix_by_reduced_costs(constraints, costs, duals, budget)
    return constraints.with_bounds(np.minimum(fixed.lower, x), np.maximum(fixed.upper, x))


def _exact_dot(y: Array, residual: Array) -> Fraction:
    """The product of doubles y and an integer residual, with no rounding."""
    support = (residual != 0) & (y != 0)
    if not support.any():
        return Fraction(0)
    numerators, denominator = arrays.as_fractions(y[support])
    return Fraction(int(np.dot(numerators, residual[support].astype(object))), denominator)


@light_kernel
def _total_saving(
    breaks: Array, slopes: Array, ATy: Array, lower: Array, upper: Array, x: Array
) -> float:
    """What all variables could save by moving from x, each alone, at their reduced costs.

    For n variables of p pieces, `breaks` is (n, p - 1), `slopes` is (n, p), and the rest are (n,).
    """
    total = 0.0
    p = slopes.shape[1]
    for j in range(len(slopes)):
        left, high = lower[j], upper[j]
        for k in range(p):
            right = high if k == p - 1 else min(max(breaks[j, k], left), high)
            if right > left:
                reduced_cost = slopes[j, k] - ATy[j]
                position = min(max(float(x[j]), left), right)
                if reduced_cost > 0:
                    total += reduced_cost * (position - left)
                elif reduced_cost < 0:
                    total += reduced_cost * (position - right)
            left = right
    return total


@light_kernel
def _tighten_to_budget(
    breaks: Array, slopes: Array, ATy: Array, lower: Array, upper: Array, budget: float
) -> None:
    """Tighten the bounds in place, so that no piece's reduced cost alone exceeds the budget.

    The shapes are those of `_total_saving`.
    """
    p = slopes.shape[1]
    for j in range(len(slopes)):
        left, high = lower[j], upper[j]
        for k in range(p):
            right = high if k == p - 1 else min(max(breaks[j, k], left), high)
            reduced_cost = slopes[j, k] - ATy[j]
            if right > left and reduced_cost != 0:
                units = np.floor(budget / abs(reduced_cost))
                if units < right - left and reduced_cost > 0:
                    upper[j] = min(upper[j], left + units)
                elif units < right - left:
                    lower[j] = max(lower[j], right - units)
            left = right
