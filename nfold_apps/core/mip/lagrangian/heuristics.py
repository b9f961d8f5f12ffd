"""Plans from a relaxation: local search and a core problem, over configurations of small regret.

As in Angelelli, Mansini and Speranza, "Kernel search", 2010, each core holds the best point so far.
Ours takes the bricks that can relieve or fill each tight row most cheaply, so its size follows the
number of those rows, and not of the bricks. Nothing here proves a bound.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian import pattern_search
from nfold_apps.core.mip.lagrangian.column_generation import Relaxation
from nfold_apps.core.mip.lagrangian.core_problem import (
    CoreProblem,
    incumbent_patterns,
    without_repeats,
)
from nfold_apps.core.mip.lagrangian.enumeration import Configurations, enumerate_configurations
from nfold_apps.core.mip.lagrangian.pricing import priced_costs
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.model.incumbent import IncumbentView
from nfold_apps.core.runtime.clock import Clock

# Limits on regrets are widened by this share of a brick's cost, so that ties fall within them.
_TIE = 1e-7


class Effort(NamedTuple):
    # The most configurations of a brick, and their most regret as a share of its cost.
    per_brick: int
    regret_share: float
    # For the local search: the bricks that can relieve each tight row, and as many to fill it; and
    # the chains for each of their patterns.
    search_per_row: int
    chains: int
    # The same number of bricks for the core, and HiGHS's steps, as `highs/stepwise.py` counts them.
    core_per_row: int
    core_steps: int


@dataclass
class HeuristicSettings:
    # Changes of flow are ranked by the regret of moving this share of an arc's mean flow.
    moved_share: float = 0.3
    # With more than so many bricks for each that is wanted, the regrets' limit falls in proportion.
    spare_factor: float = 10.0
    # A row's moves must add up to this many times what rounding leaves it over or under its limit.
    imbalance_factor: float = 2.0
    # HiGHS solves a core to this share of the allowed gap.
    share_of_gap: float = 0.2


SETTINGS = HeuristicSettings()


class _FineView(IncumbentView):
    """A core's bound does not hold for the whole problem, so it is solved to a smaller gap."""

    @property
    def relative_gap_limit(self) -> float:
        return SETTINGS.share_of_gap * self.incumbent.relative_gap_limit


class Heuristics:
    """The configurations around one relaxation. Points go to the incumbent."""

    def __init__(
        self,
        problem: BrickProblem,
        relaxation: Relaxation,
        effort: Effort,
        incumbent: IncumbentView,
        clock: Clock,
    ) -> None:
        self._problem = problem
        self._effort = effort
        self._incumbent = incumbent
        self._clock = clock
        self._point, self._support, weights = relaxation
        units, costs = self._support.units, np.abs(self._point.brick_bounds)
        self._ties = _TIE * costs
        self._key_units = units[: problem.brick_count].sum(axis=0)
        self._moved = max(SETTINGS.moved_share * float(units.data.sum()) / max(units.nnz, 1), 1)
        self._is_priced = (self._point.duals != 0) | problem.is_equation
        self._key_slack = problem.rhs - problem.matrix @ self._key_units
        # An equation is usually met by flows that need no decision, such as those into a hub.
        self._key_slack[problem.is_equation] = 0
        self._slack = np.minimum(self._key_slack, problem.rhs - problem.matrix @ (weights @ units))
        self._slack[self._is_priced] = 0
        # A point with more regret than this cannot improve on the incumbent.
        room = max(float(incumbent.value / problem.unit) - self._point.bound, 0)
        self._wanted = effort.search_per_row * np.count_nonzero(self._slack < self._moved)
        share = effort.regret_share * min(SETTINGS.spare_factor * self._wanted / len(costs), 1)
        limits = np.minimum(share * np.maximum(costs, costs.mean() or 1.0), room)
        listed = enumerate_configurations(
            problem, self._point, effort.per_brick, limits + self._ties, clock
        )
        assert listed is not None
        self._listed = listed

    def search_locally(self) -> bool:
        """Return whether a point was submitted."""
        problem, listed, effort = self._problem, self._listed, self._effort
        limits = self._limits(effort.search_per_row, with_flows=False)
        chosen = np.flatnonzero(listed.regret <= limits[listed.brick])
        options = self._support.followed_by(listed.best_points(problem).take(chosen))
        options = options.take(without_repeats(options))
        tolerance = self._incumbent.gap_tolerance(problem.in_money(self._point.bound))
        enough = tolerance / float(problem.unit)
        found = pattern_search.improve(
            problem, self._point, options, effort.chains, enough, self._clock
        )
        if not found or problem.in_money(found.cost.sum()) >= self._incumbent.value:
            return False
        self._incumbent.submit(found.units.sum(axis=0))
        return True

    def solve_core(self) -> Iterator[None]:
        """Yield after each new point."""
        outer, limits = self._incumbent, self._limits(self._effort.core_per_row, with_flows=True)
        listed = self._listed.within(limits, self._moved)
        core = CoreProblem(self._problem, listed, self._known())
        view = _FineView(outer.incumbent, outer.submit, outer.offset, outer.best_point)
        for x, bound in itertools.islice(core.search(view, self._clock), self._effort.core_steps):
            if bound >= outer.value:
                return
            if x is not None:
                outer.submit(x)
                yield

    def _known(self) -> Patterns:
        """The relaxation's patterns, after the incumbent's unless those differ in many bricks."""
        if best := incumbent_patterns(self._problem, self._incumbent):
            regrets = priced_costs(best, self._point.prices) - self._point.brick_bounds
            if np.count_nonzero(regrets > self._ties) <= self._wanted:
                return best.followed_by(self._support)
        return self._support

    def _limits(self, per_row: int, *, with_flows: bool) -> Array:
        """For each brick, a regret that admits its moves among the cheapest of each row; or -1."""
        problem = self._problem
        row, amount, brick, regret = self._moves(self._listed, with_flows)
        # The local search can afford to take the rows that an overflow may spill into as well.
        near = self._moved if with_flows else max(-self._key_slack.min(initial=0), 10 * self._moved)
        at = np.flatnonzero(np.where(amount > 0, self._is_priced[row], self._slack[row] < near))
        group = 2 * row.astype(np.int64) + (amount > 0)
        at = at[np.lexsort((regret[at], group[at]))]
        # Only a brick's cheapest move counts.
        _, firsts = np.unique(group[at] * problem.brick_count + brick[at], return_index=True)
        at = at[np.sort(firsts)]
        starts = np.searchsorted(group[at], group[at])
        before = np.cumsum(np.abs(amount[at])) - np.abs(amount[at])
        imbalance = np.sign(amount[at]) * self._key_slack[row[at]]
        if not with_flows:
            # An overflow may have to pass through any row on its way to one with room.
            imbalance[amount[at] < 0] = -self._key_slack.min(initial=0)
        is_short = before - before[starts] < SETTINGS.imbalance_factor * imbalance
        at = at[is_short | (np.arange(len(at)) - starts < per_row)]
        limits = np.full(problem.brick_count, -np.inf)
        np.maximum.at(limits, brick[at], regret[at])
        fractional = self._support.brick[problem.brick_count :]
        limits[fractional] = limits.max(initial=0)
        return np.asarray(limits + self._ties)

    def _moves(self, listed: Configurations, with_flows: bool) -> tuple[Array, ...]:
        """How bricks can leave their heaviest pattern: a row, its change, the brick, the regret."""
        problem, by_arc = self._problem, self._problem.matrix.T.tocsr()
        key_usage = self._support.units[: problem.brick_count] @ by_arc
        changes = (listed.best_points(problem).units @ by_arc - key_usage[listed.brick]).tocoo()
        moves = [(changes.col, changes.data, listed.brick[changes.row], listed.regret[changes.row])]
        for sign, costs in ((1, listed.rise_cost), (-1, listed.fall_cost)) if with_flows else ():
            is_away = sign * (listed.units - self._key_units[listed.arc]) >= 0
            # A cost of 0 may be that of going there and back.
            at = np.flatnonzero((costs > 0) & (costs < np.inf) & is_away)
            changes = by_arc[listed.arc[at]].tocoo()
            at = at[changes.row]
            regret = listed.regret[listed.owner[at]] + costs[at] * self._moved
            moves.append(
                (
                    changes.col,
                    sign * self._moved * changes.data,
                    listed.brick[listed.owner[at]],
                    regret,
                )
            )
        return tuple(map(np.concatenate, zip(*moves, strict=True)))
