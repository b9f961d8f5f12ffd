"""Column generation: the best duals for the linking rows, by an LP over the known patterns.

See Luebbecke and Desrosiers, "Selected topics in column generation", 2005. The duals are kept in a
box around the best so far, as in Marsten, Hogan and Blankenship, "The boxstep method for
large-scale optimization", 1975. In our master LP each brick's first pattern is its *key*, and a
column is another pattern's difference from the key. So a brick that never changes its pattern takes
no row and no column.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.pricing import DualPoint, Pricing
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.runtime.clock import Clock

# A soft row counts as met within this many units, and a smaller weight as 0.
_FEASIBILITY_TOLERANCE = 1e-6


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


SETTINGS = ColumnGenerationSettings()


class Relaxation(NamedTuple):
    """The best dual point so far, and the master's latest optimum."""

    point: DualPoint
    # The patterns that have a weight. The heaviest of each brick come first, in order.
    support: Patterns
    weights: Array


def relaxations(problem: BrickProblem, relative_gap: float, clock: Clock) -> Iterator[Relaxation]:
    """Yield after each iteration. If some brick has no pattern, stop after the first."""
    pricing = Pricing(problem, clock)
    best, keys = pricing.evaluate(np.zeros(len(problem.rhs)), None)
    yield Relaxation(best, keys, np.ones(len(keys.brick)))
    if len(keys.brick) < problem.brick_count:
        return
    master = _Master(problem, keys, clock)
    activity = float((abs(problem.matrix) @ keys.units.sum(axis=0)).sum())
    rate = float(np.abs(keys.cost).sum()) / max(activity, 1) or 1.0
    radius = np.full(len(problem.rhs), SETTINGS.first_radius * rate)
    tolerance = max(SETTINGS.share_of_gap * relative_gap, SETTINGS.least_gap)
    for _ in range(SETTINGS.max_iterations):
        least = np.maximum(best.duals - radius, np.where(problem.is_equation, -np.inf, 0))
        if (solution := master.solve(least, best.duals + radius)) is None:
            return
        point, patterns = pricing.evaluate(solution.duals, master.patterns)
        is_good = point.bound - best.bound >= SETTINGS.good_share * (solution.value - best.bound)
        best = max(best, point, key=lambda candidate: candidate.bound)
        yield Relaxation(best, *master.support(solution.weights))
        is_solved = solution.value - best.bound <= tolerance * abs(best.bound)
        is_solved |= not len(patterns.brick)
        if is_solved and not solution.is_held.any():
            return
        if is_good or is_solved:
            radius[solution.is_held] *= SETTINGS.growth
        master.add(patterns)


class _MasterSolution(NamedTuple):
    value: float
    duals: Array
    # For each pattern.
    weights: Array
    # For each linking row: whether the box holds its dual back.
    is_held: Array


class _Master:
    """Columns: two for each linking row, which is soft, and the patterns other than the keys.

    Rows: the linking rows, and then those of the bricks, in the order of their need.
    """

    def __init__(self, problem: BrickProblem, keys: Patterns, clock: Clock) -> None:
        from scipy.sparse import eye_array, hstack

        self._problem = problem
        self.patterns = self._keys = keys
        # Costs are divided by this, to suit the solver's tolerances.
        self._unit = float(np.abs(keys.cost).sum()) / max(100 * len(keys.cost), 1) or 1.0
        self._row_of_brick = np.full(problem.brick_count, -1)
        links = len(problem.rhs)
        soft = eye_array(links)
        rhs = problem.rhs - problem.matrix @ keys.units.sum(axis=0)
        zeros = np.zeros(2 * links)
        matrix = hstack([-soft, soft], "csc")
        self._model = highs.Model(zeros, zeros, zeros + np.inf, matrix, rhs, rhs)
        self._simplex = highs.Simplex(self._model, clock, presolve=False)

    def add(self, patterns: Patterns) -> None:
        from scipy.sparse import csc_array, hstack, vstack

        if not (count := len(patterns.brick)):
            return
        problem, model = self._problem, self._model
        links, old_rows = len(problem.rhs), len(model.row_lower)
        bricks = arrays.distinct(patterns.brick[self._row_of_brick[patterns.brick] < 0])
        self._row_of_brick[bricks] = old_rows + np.arange(len(bricks))
        keys = self._keys.take(patterns.brick)
        entries = np.ones(count), (self._row_of_brick[patterns.brick] - links, np.arange(count))
        convexity = csc_array(entries, (old_rows + len(bricks) - links, count))
        new = vstack([problem.matrix @ (patterns.units - keys.units).T, convexity], "csc")
        old = vstack([model.matrix, csc_array((len(bricks), len(model.cost)))], "csc")
        self._model = highs.Model(
            cost=np.append(model.cost, (patterns.cost - keys.cost) / self._unit),
            lower=np.append(model.lower, np.zeros(count)),
            upper=np.append(model.upper, np.full(count, np.inf)),
            matrix=hstack([old, new], "csc"),
            row_lower=np.append(model.row_lower, np.full(len(bricks), -np.inf)),
            row_upper=np.append(model.row_upper, np.ones(len(bricks))),
        )
        self.patterns = self.patterns.followed_by(patterns)

    def solve(self, least_duals: Array, most_duals: Array) -> _MasterSolution | None:
        """The optimum with the linking rows' duals within these limits, or None if HiGHS fails."""
        problem, links = self._problem, len(least_duals)
        cost = self._model.cost.copy()
        cost[: 2 * links] = np.append(most_duals, -least_duals) / self._unit
        self._simplex.extend(replace(self._model, cost=cost))
        outcome = self._simplex.solve()
        if (x := outcome.x) is None:
            return None
        weights = x[2 * links :]
        others = self.patterns.brick[problem.brick_count :]
        is_over, is_under = x[: 2 * links].reshape(2, links) > _FEASIBILITY_TOLERANCE
        return _MasterSolution(
            value=float(self._keys.cost.sum()) + outcome.bound * self._unit,
            duals=-self._unit * self._simplex.duals()[:links],
            weights=np.append(1 - np.bincount(others, weights, problem.brick_count), weights),
            is_held=is_over | (is_under & (problem.is_equation | (least_duals > 0))),
        )

    def support(self, weights: Array) -> tuple[Patterns, Array]:
        """The fields of a `Relaxation`, from a weight for each pattern."""
        used = np.flatnonzero(weights > _FEASIBILITY_TOLERANCE)
        used = used[np.lexsort((-weights[used], self.patterns.brick[used]))]
        is_heaviest = np.diff(self.patterns.brick[used], prepend=-1) != 0
        used = np.append(used[is_heaviest], used[~is_heaviest])
        return self.patterns.take(used), weights[used]
