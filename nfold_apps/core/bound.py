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
from nfold_apps.core.compiled import in_parallel, kernel, slices
from nfold_apps.core.objectives import Pieces
from nfold_apps.core.program import Constraints

# Far above the relative error of a sum over one slice's terms.
SAFETY = 1 + 2.0**-26
_SLICE_VARIABLES = 100_000


@dataclass(frozen=True)
class Prices:
    link: Array
    brick: Array
    # A'y, exactly: what a unit of each variable earns.
    earned: Array


def exact_prices(constraints: Constraints, link: Array, brick: Array) -> Prices:
    reach = sum(
        arrays.largest(prices) * float(np.abs(blocks.astype(float)).sum(axis=1).max(initial=0))
        for prices, blocks in ((link, constraints.link_blocks), (brick, constraints.brick_blocks))
    )
    if not math.isfinite(reach):
        link, brick, reach = np.zeros_like(link), np.zeros_like(brick), 0.0
    link, brick = snapped(link, reach), np.ascontiguousarray(snapped(brick, reach))
    earned = np.zeros(constraints.lower.shape)
    _add_earnings.sized(earned.size)(
        link, *constraints.link_entries, brick, *constraints.brick_entries, earned
    )
    return Prices(link, brick, earned)


def snapped(prices: Array, reach: float) -> Array:
    """Round so that integer combinations of magnitude up to `reach` are exact."""
    quantum = 2.0 ** (math.frexp(max(reach, 1e-200))[1] - 51)
    return np.asarray(np.rint(prices / quantum) * quantum)


def lower_bound(
    constraints: Constraints, costs: Pieces, prices: Prices, x: Array
) -> Fraction | float:
    """A proven bound. It is tightest in floating point when x is near the optimum."""
    savings = _savings.sized(costs.slopes.size)
    lower, upper = constraints.lower, constraints.upper
    saving = math.fsum(
        in_parallel(
            lambda at: savings(
                costs.breaks[at], costs.slopes[at], prices.earned[at], lower[at], upper[at], x[at]
            ),
            slices(len(x), _SLICE_VARIABLES // x.shape[1]),
        )
    )
    if not math.isfinite(saving):
        return -math.inf
    value, noise = costs.value(x)
    paid = _exact_dot(prices.link, constraints.link_error(x))
    paid += _exact_dot(prices.brick, constraints.brick_error(x))
    return value - Fraction(noise) + paid - Fraction(saving * SAFETY)


def shows_infeasible(constraints: Constraints, link: Array, brick: Array) -> bool:
    """Whether these prices are a Farkas certificate: a positive bound on a zero cost."""
    nothing = Pieces.linear(np.zeros(constraints.lower.shape))
    prices = exact_prices(constraints, link, brick)
    return lower_bound(constraints, nothing, prices, constraints.nearest(0.0)) > 0


def affordable(
    constraints: Constraints, costs: Pieces, prices: Prices, budget: float
) -> Constraints:
    """Bounds that hold for every feasible point within `budget` of these prices' bound."""
    lower, upper = constraints.lower.copy(), constraints.upper.copy()
    if math.isfinite(budget):
        shrink = _shrink.sized(costs.slopes.size)
        shrink(costs.breaks, costs.slopes, prices.earned, lower, upper, budget * SAFETY)
    return constraints.within(lower, upper)


def _exact_dot(prices: Array, errors: Array) -> Fraction:
    used = (errors != 0) & (prices != 0)
    if not used.any():
        return Fraction(0)
    mantissas, exponents = np.frexp(prices[used])
    least = int(exponents.min())
    whole = (mantissas * 2.0**53).astype(np.int64).astype(object)
    total = np.dot(whole << (exponents - least).astype(object), errors[used].astype(object))
    return int(total) * Fraction(2) ** (least - 53)


@kernel
def _add_earnings(
    link: Array,
    link_starts: Array,
    link_rows: Array,
    link_values: Array,
    brick: Array,
    brick_starts: Array,
    brick_rows: Array,
    brick_values: Array,
    earned: Array,
) -> None:
    for i in range(len(earned)):
        link_block, brick_block = i % len(link_values), i % len(brick_values)
        for j in range(earned.shape[1]):
            for e in range(link_starts[j], link_starts[j + 1]):
                earned[i, j] += link[link_rows[e]] * link_values[link_block, e]
            for e in range(brick_starts[j], brick_starts[j + 1]):
                earned[i, j] += brick[i, brick_rows[e]] * brick_values[brick_block, e]


@kernel
def _savings(
    breaks: Array, slopes: Array, earned: Array, lower: Array, upper: Array, x: Array
) -> float:
    total = 0.0
    n, t, p = slopes.shape
    for i in range(n):
        for j in range(t):
            left, high = lower[i, j], upper[i, j]
            for k in range(p):
                right = high if k == p - 1 else min(max(breaks[i, j, k], left), high)
                if right > left:
                    reduced = slopes[i, j, k] - earned[i, j]
                    here = min(max(float(x[i, j]), left), right)
                    if reduced > 0:
                        total += reduced * (here - left)
                    elif reduced < 0:
                        total += reduced * (here - right)
                left = right
    return total


@kernel
def _shrink(
    breaks: Array, slopes: Array, earned: Array, lower: Array, upper: Array, budget: float
) -> None:
    """No single piece may use more than the whole budget."""
    n, t, p = slopes.shape
    for i in range(n):
        for j in range(t):
            left, high = lower[i, j], upper[i, j]
            for k in range(p):
                right = high if k == p - 1 else min(max(breaks[i, j, k], left), high)
                reduced = slopes[i, j, k] - earned[i, j]
                if right > left and reduced != 0:
                    units = np.floor(budget / abs(reduced))
                    if units < right - left and reduced > 0:
                        upper[i, j] = min(upper[i, j], left + units)
                    elif units < right - left:
                        lower[i, j] = max(lower[i, j], right - units)
                left = right
