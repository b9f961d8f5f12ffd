"""The Lagrangian relaxation of the linking rows: the pricing step of column generation.

At given duals the bricks are independent, and the sum of their least costs gives a lower bound
(Geoffrion, "Lagrangean relaxation for integer programming", 1974). It holds for any duals of the
right sign. As in `numerics/dual_bounds.py` ours are rounded so that each price is exact, and every
other term is lowered by a margin for its rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian import brick_solver
from nfold_apps.core.mip.lagrangian.brick_relaxation import ROUNDING_MARGIN, Prices, workspace
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.numerics.dual_bounds import round_for_exact_sums
from nfold_apps.core.runtime.clock import Clock

# A pattern must be cheaper than the known ones by this share of their cost, to count as new.
_LEAST_GAIN = 1e-8


@dataclass
class PricingSettings:
    # A brick's search stops after so many nodes, and then gives the bound that it has proven.
    node_limit: int = 2_000


SETTINGS = PricingSettings()


class DualPoint(NamedTuple):
    """Duals, and what they prove. Costs are in the problem's unit."""

    # For each linking row: the price of a unit of its activity. Only an equation's is negative.
    duals: Array
    prices: Prices
    # A lower bound on each brick's cost with the prices.
    brick_bounds: Array
    bound: float


class Pricing:
    def __init__(self, problem: BrickProblem, clock: Clock) -> None:
        self._problem = problem
        self._clock = clock
        self._work = workspace(problem.bricks)
        self._by_arc = problem.matrix.T.tocsr()
        self._largest_column = max(arrays.max_abs(abs(self._by_arc).sum(axis=1)), 1)
        # The prices of the first call and of the last, and each brick's bound there.
        self._earlier: list[tuple[Prices, Array]] = []

    def evaluate(
        self, duals: Array, known: Patterns | None, terms: Prices
    ) -> tuple[DualPoint, Patterns]:
        """The bound at these duals, and the patterns that are cheaper there than the known ones.

        `terms` has the arcs' intervals.
        """
        problem = self._problem
        y = np.where(problem.is_equation, duals, np.maximum(duals, 0))
        y = round_for_exact_sums(y, arrays.max_abs(y) * self._largest_column)
        prices = terms._replace(per_unit=self._by_arc @ y)

        least = np.full(problem.brick_count, np.inf)
        if known is not None:
            costs = np.where(
                is_allowed(problem, known, prices), priced_costs(known, prices), np.inf
            )
            np.minimum.at(least, known.brick, costs)
        cutoffs = least - _LEAST_GAIN * np.abs(np.where(least < np.inf, least, 0))
        # A brick's bound stays valid while none of its arcs gets better, and may still be attained.
        bounds = np.full(problem.brick_count, -np.inf)
        for earlier, earlier_bounds in self._earlier:
            is_better = prices.per_unit < earlier.per_unit
            is_better |= (prices.low < earlier.low) | (prices.high > earlier.high)
            valid = earlier_bounds.copy()
            valid[problem.brick_of_arc[is_better]] = -np.inf
            np.maximum(bounds, valid, out=bounds)
        stale = np.flatnonzero(bounds < cutoffs)
        # The search must reach the known cost, or its bound would fall short of that.
        patterns, bounds[stale] = self._solve(prices, stale, least[stale])
        self._earlier[1:] = [(prices, bounds)]
        is_new = priced_costs(patterns, prices) < cutoffs[patterns.brick]
        bound = safe_sum(bounds, -y * problem.rhs)
        point = DualPoint(y, prices, bounds, bound)
        return point, patterns if is_new.all() else patterns.take(np.flatnonzero(is_new))

    def _solve(self, prices: Prices, chosen: Array, cutoffs: Array) -> tuple[Patterns, Array]:
        """The best pattern below its cutoff of each chosen brick that has one, and all bounds."""
        from scipy.sparse import csr_array

        problem = self._problem
        x = np.zeros(problem.arc_count)
        costs, bounds = np.empty(len(chosen)), np.empty(len(chosen))
        done = 0
        while done < len(chosen):
            self._clock.check()
            done += brick_solver.solve_bricks(
                problem.bricks,
                prices,
                chosen[done:],
                cutoffs[done:],
                SETTINGS.node_limit,
                self._work,
                x,
                costs[done:],
                bounds[done:],
            )
        found = np.flatnonzero(costs < np.inf)
        used = np.flatnonzero(x)
        starts = np.append(np.searchsorted(problem.brick_of_arc[used], chosen[found]), len(used))
        units = csr_array((x[used], used, starts), (len(found), problem.arc_count))
        return Patterns(chosen[found], costs[found], units), bounds


def free_terms(problem: BrickProblem) -> Prices:
    """No price and no restriction on any arc."""
    per_unit, low = np.zeros((2, problem.arc_count))
    return Prices(per_unit, low, np.full(problem.arc_count, np.inf))


def is_allowed(problem: BrickProblem, patterns: Patterns, prices: Prices) -> Array:
    """For each pattern, whether it lies within the arcs' intervals."""
    units, count = patterns.units, len(patterns.brick)
    low = prices.low[units.indices]
    is_outside = (units.data < low) | (units.data > prices.high[units.indices])
    pattern = np.repeat(np.arange(count), np.diff(units.indptr))
    required = np.bincount(problem.brick_of_arc[prices.low > 0], minlength=problem.brick_count)
    is_complete = np.bincount(pattern[low > 0], minlength=count) == required[patterns.brick]
    return np.asarray(is_complete & (np.bincount(pattern[is_outside], minlength=count) == 0))


def priced_costs(patterns: Patterns, prices: Prices) -> Array:
    units = patterns.units
    terms = units.data * prices.per_unit[units.indices]
    pattern = np.repeat(np.arange(len(patterns.cost)), np.diff(units.indptr))
    return np.asarray(patterns.cost + np.bincount(pattern, terms, len(patterns.cost)))


def safe_sum(*parts: Array) -> float:
    """A lower bound on the sum of terms that each have the error of a few roundings."""
    terms = np.concatenate(parts)
    if not np.isfinite(terms).all():
        return math.inf if (terms == np.inf).any() else -math.inf
    # numpy adds pairwise, so the error grows only with the logarithm of the length.
    return float(terms.sum() - ROUNDING_MARGIN * np.abs(terms).sum())
