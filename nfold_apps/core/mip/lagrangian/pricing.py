"""The Lagrangian relaxation of the linking rows, and of the rows that tie arcs to their sites.

At given duals the bricks and the sites are independent, and the sum of their least costs is a lower
bound (Geoffrion, "Lagrangean relaxation for integer programming", 1974). It holds for any duals of
the right sign. As in `numerics/dual_bounds.py` they are rounded so that each price is exact, and
every other term is lowered by a margin for its rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.mip.lagrangian import brick_solver
from nfold_apps.core.mip.lagrangian.brick_solver import ROUNDING_MARGIN, Prices
from nfold_apps.core.mip.lagrangian.problem import BrickProblem
from nfold_apps.core.numerics.dual_bounds import round_for_exact_sums
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.threads import slices

# The states of a site.
CLOSED, OPEN, FREE = 0, 1, 2
# A pattern must be cheaper than the known ones by this share of their cost, to count as new.
_LEAST_GAIN = 1e-8


@dataclass
class PricingSettings:
    # A brick's search stops after so many nodes, and then gives the bound that it has proven.
    node_limit: int = 2_000
    # The clock is checked after bricks with about so many arcs.
    arcs_per_call: int = 20_000


SETTINGS = PricingSettings()


class Duals(NamedTuple):
    # For each linking row: the price of a unit of its activity. Only an equation's is negative.
    rows: Array
    # For each arc: the price of using it, which its site earns by being open. None is negative.
    arcs: Array


class Patterns(NamedTuple):
    """Feasible points of single bricks."""

    brick: Array
    cost: Array
    # (patterns, arcs), by rows.
    units: Matrix

    def take(self, at: Array) -> Patterns:
        return Patterns(self.brick[at], self.cost[at], self.units[at])


class DualPoint(NamedTuple):
    """Duals, and what they prove for the sites' `states`."""

    duals: Duals
    states: Array
    prices: Prices
    # A lower bound on each brick's cost with the prices.
    brick_bounds: Array
    # A lower bound on what each site adds by being open.
    site_values: Array
    bound: float


class Pricing:
    def __init__(self, problem: BrickProblem, clock: Clock) -> None:
        self._problem = problem
        self._clock = clock
        self._work = brick_solver.workspace(problem.bricks)
        self._by_arc = problem.matrix.T.tocsr()
        self._largest_column = arrays.max_abs(abs(self._by_arc).sum(axis=1))
        # The prices at which each brick was last solved, and its bound there.
        self._solved_at = Prices(np.full(problem.arc_count, np.inf), np.zeros(problem.arc_count))
        self._bounds = np.full(problem.brick_count, -np.inf)

    def evaluate(self, duals: Duals, states: Array, known: Patterns) -> tuple[DualPoint, Patterns]:
        """The bound at these duals, and the patterns that are cheaper there than the known ones."""
        problem, sites = self._problem, self._problem.sites
        y = np.where(problem.is_equation, duals.rows, np.maximum(duals.rows, 0))
        y = round_for_exact_sums(y, arrays.max_abs(y) * max(self._largest_column, 1))
        state_of_arc = np.append(states, OPEN)[sites.of_arc]
        w = np.where(state_of_arc == FREE, np.maximum(duals.arcs, 0), 0.0)
        prices = Prices(self._by_arc @ y, np.where(state_of_arc == CLOSED, np.inf, w))

        least = np.full(problem.brick_count, np.inf)
        np.minimum.at(least, known.brick, priced_costs(known, prices))
        cutoffs = least - _LEAST_GAIN * np.abs(np.where(least < np.inf, least, 0))
        # A brick's bound stays valid while none of its prices falls, and may still be attained.
        old = self._solved_at
        has_fallen = (prices.per_unit < old.per_unit) | (prices.charge < old.charge)
        is_stale = self._bounds < cutoffs
        is_stale[problem.brick_of_arc[has_fallen]] = True
        stale = np.flatnonzero(is_stale)
        # The search must reach the known cost, or its bound would fall short of that.
        patterns, self._bounds[stale] = self.solve(prices, stale, least[stale])
        patterns = patterns.take(
            np.flatnonzero(priced_costs(patterns, prices) < cutoffs[patterns.brick])
        )
        is_solved = is_stale[problem.brick_of_arc]
        self._solved_at = Prices(*(np.where(is_solved, *pair) for pair in zip(prices, old)))

        earned = np.bincount(sites.of_arc + 1, w, len(states) + 1)[1:]
        magnitudes = np.abs(sites.fixed_cost) + abs(sites.matrix).T @ np.abs(y) + earned
        site_margin = ROUNDING_MARGIN + problem.arc_count * 2.0**-52
        site_values = sites.fixed_cost + sites.matrix.T @ y - earned - site_margin * magnitudes
        is_open = (states == OPEN) | ((states == FREE) & (site_values < 0))
        bound = safe_sum(self._bounds, site_values[is_open], -y * problem.rhs)
        point = DualPoint(Duals(y, w), states, prices, self._bounds.copy(), site_values, bound)
        return point, patterns

    def solve(
        self, prices: Prices, chosen: Array, cutoffs: Array, forced_pieces: Array | None = None
    ) -> tuple[Patterns, Array]:
        """The best pattern below its cutoff of each chosen brick that has one, and all bounds.

        With `forced_pieces`, a brick may be chosen more than once, and only the bounds count.
        """
        from scipy.sparse import csr_array

        problem = self._problem
        forced = np.full(len(chosen), -1) if forced_pieces is None else forced_pieces
        x = np.zeros(problem.arc_count)
        costs, bounds = np.empty(len(chosen)), np.empty(len(chosen))
        per_call = SETTINGS.arcs_per_call * problem.brick_count // max(problem.arc_count, 1)
        for at in slices(len(chosen), per_call):
            self._clock.check()
            brick_solver.solve_bricks(
                problem.bricks,
                prices,
                chosen[at],
                forced[at],
                cutoffs[at],
                SETTINGS.node_limit,
                self._work,
                x,
                costs[at],
                bounds[at],
            )
        found = np.flatnonzero((costs < np.inf) & (forced < 0))
        used = np.flatnonzero(x)
        starts = np.append(np.searchsorted(problem.brick_of_arc[used], chosen[found]), len(used))
        if forced_pieces is not None:
            used, starts = used[:0], np.zeros(1, np.int64)
        units = csr_array((x[used], used, starts), (len(found), problem.arc_count))
        return Patterns(chosen[found], costs[found], units), bounds


def priced_costs(patterns: Patterns, prices: Prices) -> Array:
    units = patterns.units
    terms = units.data * prices.per_unit[units.indices] + prices.charge[units.indices]
    pattern = np.repeat(np.arange(len(patterns.cost)), np.diff(units.indptr))
    return np.asarray(patterns.cost + np.bincount(pattern, terms, len(patterns.cost)))


def safe_sum(*parts: Array) -> float:
    """A lower bound on the sum of terms that each have the error of a few roundings."""
    terms = np.concatenate(parts)
    if not np.isfinite(terms).all():
        return math.inf if (terms == np.inf).any() else -math.inf
    # numpy adds pairwise, so the error grows only with the logarithm of the length.
    return float(terms.sum() - ROUNDING_MARGIN * np.abs(terms).sum())
