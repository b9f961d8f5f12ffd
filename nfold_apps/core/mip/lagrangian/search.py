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
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.highs_model import ScaledMip
from nfold_apps.core.mip.lagrangian import column_generation
from nfold_apps.core.mip.lagrangian.column_generation import Relaxation
from nfold_apps.core.mip.lagrangian.core_problem import CoreProblem, Selection, best_points
from nfold_apps.core.mip.lagrangian.enumeration import Configurations, enumerate_configurations
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.mip.problem import DECISION
from nfold_apps.core.model.incumbent import Incumbent, IncumbentView, Value
from nfold_apps.core.runtime.clock import Clock

# A regret is a difference of two rounded sums, and is lowered by this share.
_REGRET_MARGIN = 1e-9
_INTEGRALITY_TOLERANCE = 1e-4


class Round(NamedTuple):
    """The size of one core problem, and the effort on it."""

    # The ways to relieve each tight row, and as many to fill it.
    per_row: int
    # The most configurations of a brick.
    per_brick: int
    # The steps of HiGHS, as `highs/stepwise.py` counts them.
    steps: int


@dataclass
class CoreSettings:
    rounds: tuple[Round, ...] = (
        Round(2, 4, 30),
        Round(6, 6, 100),
        Round(18, 12, 400),
        Round(54, 40, 2_000),
        Round(500, 200, 100_000),
    )
    # Until there is a plan, regrets up to this share of a brick's mean cost are listed.
    first_regret: float = 0.25
    # A core takes all that could improve on the plan if that makes it at most so many times larger.
    completion_factor: float = 2.0
    # Deviations are ranked by the regret of moving this share of an arc's mean flow.
    moved_share: float = 0.3


SETTINGS = CoreSettings()


def dual_bounds(problem: BrickProblem, incumbent: IncumbentView, clock: Clock) -> Iterator[Value]:
    """The problem has no sites, and a point is the units on each arc. The gap may stay open."""
    with clock.stage("relax"):
        for relaxation in column_generation.relaxations(
            problem, incumbent.relative_gap_limit, clock
        ):
            if relaxation.point.bound > problem.largest_cost:
                yield math.inf
                return
            if incumbent.is_closed_by(bound := _in_money(problem, relaxation.point.bound)):
                yield bound
    yield bound
    if len(relaxation.support.brick) >= problem.brick_count > 0 and math.isfinite(bound):
        with clock.stage("core problems"):
            yield from _CoreSearch(problem, relaxation, incumbent, clock).dual_bounds()


def _in_money(problem: BrickProblem, cost: float) -> Value:
    return Fraction(cost) * problem.unit if math.isfinite(cost) else cost


class _CoreSearch:
    def __init__(
        self, problem: BrickProblem, relaxation: Relaxation, incumbent: IncumbentView, clock: Clock
    ) -> None:
        self._problem = problem
        self._incumbent = incumbent
        self._clock = clock
        self._point, self._support, weights = relaxation
        self._bound = _in_money(problem, self._point.bound)
        # The best point of the cores so far, as a pattern for each brick.
        self._best: Patterns | None = None
        units = self._support.units
        self._keys = self._support.take(np.arange(problem.brick_count))
        self._moved = max(SETTINGS.moved_share * float(units.data.sum()) / max(units.nnz, 1), 1)
        # A row is tight if rounding the relaxation could violate it.
        slack = problem.rhs - problem.matrix @ (weights @ units)
        self._slack = slack

    def dual_bounds(self) -> Iterator[Value]:
        problem, point = self._problem, self._point
        reach = SETTINGS.first_regret * float(np.abs(point.brick_bounds).mean()) + 1
        for effort in SETTINGS.rounds:
            # A point with a larger regret than this would not be enough of an improvement.
            useful = float((self._incumbent.value - self._bound) / problem.unit)
            if useful < math.inf:
                useful -= self._incumbent.gap_tolerance(self._incumbent.value) / problem.unit
                useful = max(useful, 0) * (1 + 1e-6) + 1e-6
            listed = enumerate_configurations(
                problem, point, effort.per_brick, min(reach, useful), self._clock
            )
            selection = self._select(listed, effort.per_row, useful)
            yield from self._solve(listed, selection, effort.steps)
            reach *= 4

    def _select(self, listed: Configurations, per_row: int, useful: float) -> Selection:
        problem, owner = self._problem, listed.owner

        def up_to(limits: Array, moved: float) -> Selection:
            room = (limits[listed.brick] - listed.regret) / moved
            is_rise, is_fall = listed.rise_cost <= room[owner], listed.fall_cost <= room[owner]
            return Selection(room >= 0, is_rise, is_fall)

        by_arc = problem.matrix.T.tocsr()
        key_units = self._keys.units.sum(axis=0)
        switches = best_points(problem, listed).units - self._keys.units[listed.brick]
        changes = (switches @ by_arc).tocoo()
        rows, amounts = [changes.col], [changes.data]
        bricks, regrets = [listed.brick[changes.row]], [listed.regret[changes.row]]
        for sign, costs in ((1, listed.rise_cost), (-1, listed.fall_cost)):
            # Only a move away from the key counts, and an arc between its limits is no move alone.
            at = np.flatnonzero((costs < np.inf) & (costs > 0))
            at = at[sign * (listed.units[at] - key_units[listed.arc[at]]) >= 0]
            changes = by_arc[listed.arc[at]].tocoo()
            at = at[changes.row]
            rows.append(changes.col)
            amounts.append(sign * changes.data * self._moved)
            bricks.append(listed.brick[owner[at]])
            regrets.append(listed.regret[owner[at]] + costs[at] * self._moved)
        row, amount, brick, regret = map(np.concatenate, (rows, amounts, bricks, regrets))
        is_priced = (self._point.duals != 0) | problem.is_equation
        key_slack = problem.rhs - problem.matrix @ key_units
        is_tight = is_priced | (np.minimum(self._slack, key_slack) < self._moved)
        at = np.flatnonzero(np.where(amount > 0, is_priced[row], is_tight[row]))
        group = (2 * row + (amount > 0))[at]
        order = np.lexsort((regret[at], group))
        at, group = at[order], group[order]
        # Only a brick's cheapest way counts.
        _, firsts = np.unique(group * problem.brick_count + brick[at], return_index=True)
        firsts.sort()
        at, group = at[firsts], group[firsts]
        at = at[np.arange(len(at)) - np.searchsorted(group, group) < per_row]
        limits = np.full(problem.brick_count, -1.0)
        limits[self._support.brick[problem.brick_count :]] = 0
        np.maximum.at(limits, brick[at], regret[at])
        tiny = 1e-7 * np.abs(self._point.brick_bounds)
        limits = np.where(limits >= 0, limits * 1.001 + tiny, -1)
        selection = up_to(limits, self._moved)
        if useful < math.inf:
            complete = up_to(useful + tiny, 1)
            sizes = [len(at) and _size(listed, s) for s in (selection, complete)]
            if sizes[1] <= SETTINGS.completion_factor * sizes[0] or per_row >= 500:
                return complete
            return Selection(*(a & b for a, b in zip(selection, complete, strict=True)))
        return selection

    def _solve(self, listed: Configurations, selection: Selection, steps: int) -> Iterator[Value]:
        problem, incumbent = self._problem, self._incumbent
        extra = self._best.followed_by(self._support) if self._best else self._support
        core = CoreProblem(problem, listed, selection, extra)
        regret = selection.least_regret_outside(listed) * (1 - _REGRET_MARGIN)
        outside = self._bound + _in_money(problem, regret)
        view = IncumbentView(
            incumbent.incumbent, incumbent.submit, incumbent.offset + core.offset, core.key_point
        )
        mip = ScaledMip(core.program, core.program.kinds >= DECISION)
        import time,os; t=time.process_time(); n=0
        for result in itertools.islice(mip.search(view, self._clock), steps):
            n+=1
            if result.x is not None:
                self._submit(core.units(result.x))
            inside = result.bound + core.offset - core.error
            bound = max(self._bound, min(inside, outside))
            if incumbent.is_closed_by(inside):
                break
            if incumbent.is_closed_by(bound):
                break
            if result.x is not None: yield bound
        if os.environ.get("V"): print("  core",core.program.constraints.matrix.shape,(core.program.kinds>=DECISION).sum(),"listed",len(listed.brick),"LB %.2f in %.2f out %.2f UB %.2f"%(self._bound+incumbent.offset,inside+incumbent.offset,outside+incumbent.offset,incumbent.incumbent.value),"steps",n,"t %.2f at %.2f"%(time.process_time()-t,time.process_time()))
        yield bound

    def _submit(self, units: Array) -> None:
        self._incumbent.submit(units)
        rounded = np.rint(units)
        if np.abs(units - rounded).max(initial=0) <= _INTEGRALITY_TOLERANCE:
            self._best = self._problem.patterns_at(rounded)


def _size(listed: Configurations, selection: Selection) -> int:
    is_free = (selection.may_rise | selection.may_fall) & selection.is_chosen[listed.owner]
    choices = np.bincount(listed.brick[selection.is_chosen])
    return int(np.count_nonzero(is_free) + np.maximum(choices - 1, 0).sum())
