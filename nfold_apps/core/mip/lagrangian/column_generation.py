"""Column generation: the best duals for the linking rows, by a master LP and pricing in turns.

The duals are kept in a box around the best so far, as in Marsten, Hogan and Blankenship, "The
boxstep method for large-scale optimization", 1975. Ours grows row by row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.brick_relaxation import Prices
from nfold_apps.core.mip.lagrangian.master import Master
from nfold_apps.core.mip.lagrangian.pricing import DualPoint, Pricing, free_terms
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.mip.lagrangian.sampling import sample
from nfold_apps.core.model.incumbent import IncumbentView
from nfold_apps.core.runtime.clock import Clock


@dataclass
class ColumnGenerationSettings:
    """These affect how fast the bound rises, and never whether it is valid."""

    # The box first reaches this share of the mean cost of a unit to each side.
    first_radius: float = 0.2
    # It grows by this factor in the rows that it held back, if the bound gained at least
    # `good_share` of what the master promised.
    growth: float = 2.0
    good_share: float = 0.3
    # The ascent ends when the master is within this share of the allowed gap above the bound, or
    # within `least_gap` of the bound itself.
    share_of_gap: float = 0.02
    least_gap: float = 1e-8
    max_iterations: int = 200
    # The first duals come from one brick in up to `max_stride`, if that leaves so many for each
    # linking row, and so many in all. The box then starts this many times smaller.
    max_stride: int = 8
    sampled_per_row: int = 50
    least_sample: int = 600
    sampled_radius_divisor: float = 4.0


SETTINGS = ColumnGenerationSettings()


class Relaxation(NamedTuple):
    """The best dual point of an ascent, and the master's optimum."""

    point: DualPoint
    # The patterns that have a weight. The heaviest of each brick come first, in order.
    support: Patterns
    weights: Array


class ColumnGeneration:
    """Keeps its patterns and its basis from one ascent to the next. The root's comes first."""

    def __init__(
        self, problem: BrickProblem, incumbent: IncumbentView, clock: Clock, is_sample: bool = False
    ) -> None:
        self._is_sample = is_sample
        self._problem = problem
        self._incumbent = incumbent
        self._clock = clock
        self._pricing = Pricing(problem, clock)
        gap = incumbent.relative_gap_limit
        self._tolerance = max(SETTINGS.share_of_gap * gap, SETTINGS.least_gap)

    def solve_root(self) -> tuple[float, Relaxation | None]:
        """As `ascend`. There is no relaxation either if some brick has no pattern.

        Otherwise it sets `unpriced`, the relaxation without the linking rows.
        """
        problem, terms = self._problem, free_terms(self._problem)
        point, keys = self._pricing.evaluate(np.zeros(len(problem.rhs)), None, terms)
        if len(keys.brick) < problem.brick_count or not problem.brick_count:
            return point.bound, None
        self.unpriced = Relaxation(point, keys, np.ones(len(keys.brick)))
        activity = float((abs(problem.matrix) @ keys.units.sum(axis=0)).sum())
        rate = float(np.abs(keys.cost).sum()) / max(activity, 1) or 1.0
        self._radius = SETTINGS.first_radius * rate
        if (duals := self._duals_of_sample(keys)) is not None:
            priced_point, priced_keys = self._pricing.evaluate(duals, None, terms)
            if priced_point.bound > point.bound and len(priced_keys.brick) == len(keys.brick):
                point, keys = priced_point, priced_keys
                self._radius /= SETTINGS.sampled_radius_divisor
        self._master = Master(problem, keys, self._clock)
        return self.ascend(point.duals, terms)

    def _duals_of_sample(self, keys: Patterns) -> Array | None:
        """There are none for few bricks; nor with equations, which a few bricks must balance."""
        problem = self._problem
        size = max(SETTINGS.sampled_per_row * len(problem.rhs), SETTINGS.least_sample)
        stride = min(problem.brick_count // size, SETTINGS.max_stride)
        if stride < 3 or problem.is_equation.any():
            return None
        sampled = sample(problem, keys, stride)
        _, root = ColumnGeneration(sampled, self._incumbent, self._clock, True).solve_root()
        return None if root is None else root.point.duals

    def ascend(self, duals: Array, terms: Prices) -> tuple[float, Relaxation | None]:
        """The best bound within the arcs' intervals, and the relaxation.

        That is None if the bound closes the incumbent's gap, or if HiGHS fails.
        """
        problem, master = self._problem, self._master
        best, patterns = self._pricing.evaluate(duals, master.patterns, terms)
        radius = np.full(len(problem.rhs), self._radius)
        floor = np.where(problem.is_equation, -np.inf, 0)
        solution = None
        for _ in range(SETTINGS.max_iterations):
            if best.bound > problem.largest_cost:
                return math.inf, None
            if not self._is_sample and self._incumbent.is_closed_by(problem.in_money(best.bound)):
                return best.bound, None
            master.add(patterns)
            box = np.maximum(best.duals - radius, floor), best.duals + radius
            if (solution := master.solve(*box, terms)) is None:
                break
            promised = solution.value - best.bound
            point, patterns = self._pricing.evaluate(solution.duals, master.patterns, terms)
            is_good = point.bound - best.bound >= SETTINGS.good_share * promised
            best = max(best, point, key=lambda candidate: candidate.bound)
            is_solved = solution.value - best.bound <= self._tolerance * abs(best.bound)
            is_solved |= not len(patterns.brick)
            if is_solved and not solution.is_held.any():
                break
            if is_good or is_solved:
                radius[solution.is_held] *= SETTINGS.growth
        return best.bound, solution and Relaxation(best, *master.support(solution.weights))
