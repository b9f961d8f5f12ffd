"""Price and branch: column generation for the bound, and then growing core problems for the plan.

The linking rows leave about one brick fractional each, so the gap does not grow with the number of
bricks (Shapley and Folkman; see Aubin and Ekeland, "Estimates of the duality gap in nonconvex
optimization", 1976). As in Angelelli, Mansini and Speranza, "Kernel search", 2010, each core holds
the best point of the last. The first ones take the cheapest ways to relieve or fill each tight row.
The last takes all that could be part of a better point, and so proves the optimum.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.highs_model import MipResult, ScaledMip
from nfold_apps.core.mip.lagrangian import column_generation, pattern_search, selection
from nfold_apps.core.mip.lagrangian.column_generation import Relaxation
from nfold_apps.core.mip.lagrangian.core_problem import CoreProblem, without_repeats
from nfold_apps.core.mip.lagrangian.enumeration import Configurations, enumerate_configurations
from nfold_apps.core.mip.lagrangian.pricing import safe_sum
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.mip.problem import DECISION
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.runtime.clock import Clock

# A regret is a difference of two rounded sums, and is lowered by this share.
_REGRET_MARGIN = 1e-9
# Limits on regrets are widened by this share of a brick's cost, so that ties fall within them.
_TIE = 1e-7
_INTEGRALITY_TOLERANCE = 1e-4

import time,os
def LOG(*a):
    if os.environ.get("V"): print("  %.2f"%time.process_time(),*a)


class Round(NamedTuple):
    """The effort of one round. Steps are those of HiGHS, as `highs/stepwise.py` counts them."""

    # The most configurations of a brick.
    per_brick: int
    # For the local search: the bricks that can relieve each tight row, and as many to fill it; and
    # the chains for each of their patterns.
    search_per_row: int
    chains: int
    # The same number of bricks for the core that seeks a plan.
    core_per_row: int
    core_steps: int
    # The configurations and free arcs of the core that seeks a bound.
    proof_size: int
    proof_steps: int


@dataclass
class CoreSettings:
    rounds: tuple[Round, ...] = (
        Round(3, 12, 30, 3, 20, 0, 0),
        Round(6, 20, 300, 6, 30, 3_000, 40),
        Round(20, 30, 1_000, 12, 60, 12_000, 200),
        Round(80, 40, 3_000, 30, 300, 50_000, 2_000),
        Round(400, 60, 10_000, 100, 1_000, 200_000, 20_000),
    )
    # The first round lists regrets up to this share of a brick's mean cost.
    first_regret: float = 0.25
    # Each further round multiplies that by this, as far as the best plan leaves room.
    regret_growth: float = 4.0
    # Changes of flow are ranked by the regret of moving this share of an arc's mean flow.
    moved_share: float = 0.3
    # HiGHS solves a core to this share of the allowed gap.
    share_of_gap: float = 0.2


SETTINGS = CoreSettings()


def dual_bounds(problem: BrickProblem, incumbent: IncumbentView, clock: Clock) -> Iterator[Value]:
    """The problem has no sites, and a point is the units on each arc. The gap may stay open."""
    relaxations = column_generation.relaxations(problem, incumbent.relative_gap_limit, clock)
    with clock.stage("relax"):
        unpriced = next(relaxations)
        for relaxation in itertools.chain([unpriced], relaxations):
            if relaxation.point.bound > problem.largest_cost:
                yield math.inf
                return
            if incumbent.is_closed_by(bound := _in_money(problem, relaxation.point.bound)):
                yield bound
    LOG("CG",float(bound+incumbent.offset))
    if len(relaxation.support.brick) >= problem.brick_count > 0 and math.isfinite(bound):
        with clock.stage("core problems"):
            yield from _CoreSearch(problem, unpriced, relaxation, incumbent, clock).dual_bounds()
    else:
        yield bound


def _in_money(problem: BrickProblem, cost: float) -> Value:
    return Fraction(cost) * problem.unit if math.isfinite(cost) else cost


class _FineView(IncumbentView):
    """A core's bound need not hold for the whole problem, so it is solved to a smaller gap."""

    @property
    def relative_gap_limit(self) -> float:
        return SETTINGS.share_of_gap * self.incumbent.relative_gap_limit


class _CoreSearch:
    def __init__(
        self,
        problem: BrickProblem,
        unpriced: Relaxation,
        relaxation: Relaxation,
        incumbent: IncumbentView,
        clock: Clock,
    ) -> None:
        self._problem = problem
        self._unpriced = unpriced
        self._incumbent = incumbent
        self._clock = clock
        self._point, self._support, weights = relaxation
        self._root_bound = self._bound = _in_money(problem, self._point.bound)
        self._bricks = np.arange(problem.brick_count)
        self._ties = _TIE * np.abs(self._point.brick_bounds)
        units = self._support.units
        self._key_units = units[self._bricks].sum(axis=0)
        self._moved = max(SETTINGS.moved_share * float(units.data.sum()) / max(units.nnz, 1), 1)
        self._is_priced = (self._point.duals != 0) | problem.is_equation
        # The rows that have been seen to bind. Only these go into a core that seeks a bound.
        self._is_tight = self._is_priced.copy()
        for point in (weights @ units, self._key_units):
            self._is_tight |= problem.rhs - problem.matrix @ point < 1

    def dual_bounds(self) -> Iterator[Value]:
        problem, point = self._problem, self._point
        yield self._bound
        if (problem.matrix @ self._key_units <= problem.rhs).all():
            self._submit(self._key_units)
            yield self._bound
        reach = SETTINGS.first_regret * float(np.abs(point.brick_bounds).mean()) + 1
        for effort in SETTINGS.rounds:
            # A better plan may not be enough to end the search, but it helps the proof.
            limit = min(reach, self._room(0.0))
            listed = enumerate_configurations(
                problem, point, self._bricks, min(effort.per_brick, 12), limit, self._clock
            )
            LOG("listed",len(listed.brick))
            self._search_locally(listed, effort)
            LOG("LS",float(self._incumbent.incumbent.value))
            yield self._bound
            yield from self._seek_plan(listed, effort)
            if effort.proof_size:
                yield from self._seek_bound(effort, reach)
            reach *= SETTINGS.regret_growth

    def _room(self, tolerance: float) -> float:
        """The most regret in a point that improves on the incumbent by this much money."""
        room = float(self._incumbent.value - self._root_bound) - tolerance
        return max(room / float(self._problem.unit), 0) + float(self._ties.max())

    def _known(self) -> Patterns:
        """The patterns of the incumbent if it is a point of this problem, and of the relaxation."""
        if self._incumbent.value < math.inf and (
            best := self._problem.patterns_at(self._incumbent.best_point())
        ):
            return best.followed_by(self._support)
        return self._support

    def _select(self, listed: Configurations, per_row: int, moved: float) -> selection.Selection:
        problem = self._problem
        wanted = per_row * self._is_tight, per_row * self._is_priced
        limits = selection.limits_for_rows(problem, listed, self._key_units, wanted, moved)
        fractional = self._support.brick[problem.brick_count :]
        limits[fractional] = np.maximum(limits[fractional], 0)
        limits = np.where(limits < 0, -1, np.minimum(limits, self._room(0.0) * moved) + self._ties)
        return selection.within(listed, limits, moved)

    def _search_locally(self, listed: Configurations, effort: Round) -> None:
        problem = self._problem
        fixed = np.full(len(listed.arc), np.inf)
        rigid = listed._replace(rise_cost=fixed, fall_cost=fixed)
        chosen = np.flatnonzero(self._select(rigid, effort.search_per_row, 1).is_chosen)
        options = self._known().followed_by(listed.best_points(problem).take(chosen))
        options = options.take(without_repeats(options))
        enough = self._incumbent.gap_tolerance(self._root_bound) / float(problem.unit)
        found = pattern_search.improve(
            problem, self._point, options, effort.chains, enough, self._clock
        )
        if found is not None:
            self._submit(found.units.sum(axis=0))

    def _submit(self, units: Array) -> None:
        self._incumbent.submit(units)

    def _seek_plan(self, listed: Configurations, effort: Round) -> Iterator[Value]:
        chosen = self._select(listed, effort.core_per_row, self._moved)
        core = CoreProblem(self._problem, listed, chosen, self._known())
        for result in self._solve(core, effort.core_steps):
            if result.x is not None:
                self._submit(result.x)
                yield self._bound
            if result.bound >= self._incumbent.value:
                break
        LOG("plan",core.program.constraints.matrix.shape,float(result.bound+self._incumbent.offset),float(self._incumbent.incumbent.value))

    def _seek_bound(self, effort: Round, reach: float) -> Iterator[Value]:
        """Solve a core over the tight rows alone. If its optimum violates others, add those."""
        problem, incumbent = self._problem, self._incumbent
        while True:
            rows = np.flatnonzero(self._is_tight)
            relaxed = replace(
                problem,
                matrix=problem.matrix[rows],
                rhs=problem.rhs[rows],
                is_equation=problem.is_equation[rows],
            )
            is_settled, error = self._settled_bricks(relaxed)
            limit = reach
            if incumbent.value < math.inf:
                limit = self._room(incumbent.gap_tolerance(incumbent.value))
            listed = enumerate_configurations(
                problem,
                self._point,
                np.flatnonzero(~is_settled),
                effort.per_brick,
                limit,
                self._clock,
            )
            limit = min(limit, selection.limit_for_size(listed, effort.proof_size))
            limit = min(limit, listed.unlisted_regret.min(initial=math.inf))
            chosen = selection.within(listed, limit + self._ties)
            regret = chosen.least_regret_outside(listed) * (1 - _REGRET_MARGIN)
            outside = self._root_bound + _in_money(problem, regret)
            LOG("proof bricks",(~is_settled).sum(),"rows",len(rows),"listed",len(listed.brick),"out",float(outside+incumbent.offset))
            if not incumbent.is_closed_by(outside) and 2 * (outside - self._bound) < incumbent.value - self._bound:
                return
            known = self._known()
            known = known.take(np.flatnonzero(~is_settled[known.brick]))
            settled = self._unpriced.support.take(np.flatnonzero(is_settled))
            core = CoreProblem(relaxed, listed, chosen, known.followed_by(settled))
            for result in self._solve(core, effort.proof_steps):
                if result.x is not None:
                    is_violated = problem.matrix @ result.x > problem.rhs + _INTEGRALITY_TOLERANCE
                    self._is_tight |= is_violated
                    if not is_violated.any():
                        self._submit(result.x)
                inside = result.bound - error
                self._bound = max(self._bound, min(inside, outside))
                yield self._bound
                if inside >= outside or self._is_tight.sum() > len(rows):
                    break
            LOG("proof",core.program.constraints.matrix.shape,float(result.bound+self._incumbent.offset),float(self._incumbent.incumbent.value))
            if self._is_tight.sum() == len(rows):
                return

    def _settled_bricks(self, relaxed: BrickProblem) -> tuple[Array, Value]:
        """The bricks that can keep their unpriced optimum, since it takes nothing from any row.

        Also the most money by which those patterns may miss that optimum.
        """
        point, patterns, _ = self._unpriced
        entries = relaxed.matrix.tocoo()
        matters = (entries.data < 0) | relaxed.is_equation[entries.row]
        matters |= patterns.units.sum(axis=0)[entries.col] > 0
        is_settled = patterns.cost - point.brick_bounds <= self._ties
        is_settled[relaxed.brick_of_arc[entries.col[matters]]] = False
        error = -safe_sum(point.brick_bounds[is_settled], -patterns.cost[is_settled])
        return is_settled, _in_money(relaxed, error)

    def _solve(self, core: CoreProblem, steps: int) -> Iterator[MipResult]:
        """HiGHS's progress on a core, with points as units on the arcs."""
        outer = self._incumbent
        view = _FineView(outer.incumbent, outer.submit, outer.offset + core.offset, core.key_point)
        mip = ScaledMip(core.program, core.program.kinds >= DECISION)
        for result in itertools.islice(mip.search(view, self._clock), steps):
            units = None if result.x is None else core.units(result.x)
            yield MipResult(units, result.bound + core.offset - core.error)
