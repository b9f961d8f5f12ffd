"""A bound from HiGHS on the core of all configurations that could be part of a better point.

Once the gap is small, few configurations have a regret within it, and a MIP over those decides the
problem (Baldacci, Christofides and Mingozzi; see `enumeration.py`). HiGHS's cuts do much better on
such knapsack rows than `branch_and_price.py`. Ours relaxes the rows that have not been seen to
bind, and adds them when a point violates them. That settles most bricks at their unpriced optimum.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.column_generation import Relaxation
from nfold_apps.core.mip.lagrangian.core_problem import CoreProblem, incumbent_patterns
from nfold_apps.core.mip.lagrangian.enumeration import enumerate_configurations
from nfold_apps.core.mip.lagrangian.pricing import safe_sum
from nfold_apps.core.mip.lagrangian.problem import BrickProblem
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.runtime.clock import Clock

# Regrets are listed beyond the room that the incumbent leaves by this share of a brick's cost,
# which is far above their rounding error.
_REGRET_MARGIN = 1e-7
# A point of HiGHS satisfies a row within this many units.
_FEASIBILITY_TOLERANCE = 1e-4


class ProofEffort(NamedTuple):
    """No proof is tried that needs more configurations of a brick, or more variables."""

    per_brick: int
    variables: int
    # HiGHS's steps, as `highs/stepwise.py` counts them.
    steps: int


class CoreProof:
    def __init__(
        self,
        problem: BrickProblem,
        unpriced: Relaxation,
        root: Relaxation,
        incumbent: IncumbentView,
        clock: Clock,
    ) -> None:
        self._problem = problem
        self._unpriced = unpriced
        self._point = root.point
        self._incumbent = incumbent
        self._clock = clock
        slack = problem.rhs - problem.matrix @ (root.weights @ root.support.units)
        self._is_kept = (root.point.duals != 0) | problem.is_equation | (slack < 1)

    def dual_bounds(self, effort: ProofEffort) -> Iterator[Value]:
        while True:
            kept = self._is_kept.sum()
            yield from self._solve(effort)
            if self._is_kept.sum() == kept:
                return

    def _solve(self, effort: ProofEffort) -> Iterator[Value]:
        """Stop as soon as a row is added."""
        problem, incumbent, point = self._problem, self._incumbent, self._point
        if not math.isfinite(cutoff := incumbent.cutoff):
            return
        rows = np.flatnonzero(self._is_kept)
        relaxed = replace(
            problem,
            matrix=problem.matrix[rows],
            rhs=problem.rhs[rows],
            is_equation=problem.is_equation[rows],
        )
        margins = _REGRET_MARGIN * np.abs(point.brick_bounds)
        is_settled, error = self._settled_bricks(relaxed, margins)
        room = max(cutoff / float(problem.unit) - point.bound, 0) * (1 + _REGRET_MARGIN)
        limits = np.where(is_settled, -np.inf, room + margins)
        listed = enumerate_configurations(
            problem, point, effort.per_brick, limits, self._clock, only_if_complete=True
        )
        if listed is None or np.count_nonzero(listed.low < listed.high) > 4 * effort.variables:
            return
        # A point with a configuration that is not listed costs at least this.
        outside = problem.in_money(point.bound) + problem.in_money(room)
        settled = self._unpriced.support.take(np.flatnonzero(is_settled))
        if len(np.union1d(listed.brick, settled.brick)) < problem.brick_count:
            yield outside
            return
        # The incumbent's patterns become the keys, which gives HiGHS a point to improve on.
        if best := incumbent_patterns(problem, incumbent):
            settled = settled.followed_by(best.take(np.flatnonzero(~is_settled)))
        core = CoreProblem(relaxed, listed, settled)
        if core.variable_count > effort.variables:
            return
        for x, bound in itertools.islice(core.search(incumbent, self._clock), effort.steps):
            if x is not None:
                is_violated = problem.matrix @ x > problem.rhs + _FEASIBILITY_TOLERANCE
                if not is_violated.any():
                    incumbent.submit(x)
                elif not incumbent.is_closed_by(bound):
                    self._is_kept |= is_violated
            yield min(bound - error, outside)
            if np.count_nonzero(self._is_kept) > len(rows):
                return

    def _settled_bricks(self, relaxed: BrickProblem, margins: Array) -> tuple[Array, Value]:
        """The bricks that can keep their unpriced optimum, since it takes nothing from any row.

        Also the most money by which those patterns may miss that optimum.
        """
        point, patterns, _ = self._unpriced
        entries = relaxed.matrix.tocoo()
        matters = (entries.data < 0) | relaxed.is_equation[entries.row]
        matters |= patterns.units.sum(axis=0)[entries.col] > 0
        is_settled = patterns.cost - point.brick_bounds <= margins
        is_settled[relaxed.brick_of_arc[entries.col[matters]]] = False
        error = -safe_sum(point.brick_bounds[is_settled], -patterns.cost[is_settled])
        return is_settled, relaxed.in_money(error)
