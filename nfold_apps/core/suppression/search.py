"""The search for a cheap safe pattern: which method runs when, and for how long.

1. Sequential LPs give a first safe pattern, so that a time limit finds one at hand.
2. The master problem of Benders decomposition gives a bound.
3. Other methods propose patterns, which sequential LPs complete: Gaussian elimination if the levels
   are small, and the master problem for as long as it stays near the best cost.
4. Local search improves the best pattern.
5. If a gap is asked for, or the table is tiny, Benders decomposition goes on exactly.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from functools import cached_property

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.suppression.attacker_lp import AttackerLp
from nfold_apps.core.suppression.benders import Benders
from nfold_apps.core.suppression.gauss import GaussSuppression
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit, LazyRequirements
from nfold_apps.core.suppression.incumbent import PatternIncumbent
from nfold_apps.core.suppression.integer_moves import add_integer_moves
from nfold_apps.core.suppression.local_search import LocalSearch
from nfold_apps.core.suppression.master import BOUND, PROVE, RELAX
from nfold_apps.core.suppression.problem import Requirement, SuppressionProblem
from nfold_apps.core.suppression.sequential_lps import SequentialLps
from nfold_apps.core.suppression.settings import SETTINGS, Attempt

# In the LPs, a cell that costs nothing has this share of the median price.
_LEAST_PRICE = 1e-3


def find_pattern(
    problem: SuppressionProblem,
    requirements: list[Requirement],
    lazy_requirements: LazyRequirements | None,
    costs: Array,
    tie_breakers: Array,
    gap: float | None,
    clock: Clock,
) -> PatternIncumbent:
    """Find a cheap safe pattern. Raises Unprotectable if there is none.

    `costs` are integers by cell, and count for candidates only. Among patterns of equal cost, a
    small sum of `tie_breakers` is preferred. With no `gap`, the effort is fixed.
    """
    incumbent = PatternIncumbent(costs * problem.is_candidate, tie_breakers)
    clock.gap = lambda: incumbent.gap
    audit = IncrementalAudit(problem, requirements, lazy_requirements)
    with contextlib.suppress(OutOfTime):
        _Search(audit, requirements, incumbent, gap, clock).run()
    return incumbent


def _prices(costs: Array, tie_breakers: Array) -> Array:
    """What the LPs pay to hide a cell: its cost, and more for a large one, above all a total."""
    median = float(np.median(costs[costs > 0])) if costs.any() else 1.0
    ranks = np.argsort(np.argsort(tie_breakers, kind="stable")) / len(tie_breakers)
    shares = tie_breakers / tie_breakers.max()
    surcharges = SETTINGS.rank_surcharge * ranks + SETTINGS.total_surcharge * shares**2
    return np.asarray((costs / median + _LEAST_PRICE) * (1 + surcharges))


class _Search:
    def __init__(
        self,
        audit: IncrementalAudit,
        requirements: list[Requirement],
        incumbent: PatternIncumbent,
        gap: float | None,
        clock: Clock,
    ) -> None:
        self._audit = audit
        self._requirements = requirements
        self._incumbent = incumbent
        self._gap = gap
        self._clock = clock
        costs, tie_breakers = incumbent.costs, incumbent.tie_breakers
        lp = AttackerLp(audit, _prices(costs, tie_breakers), clock)
        self._is_tiny = lp.is_tiny
        self._is_large = len(costs) > SETTINGS.large_table_cells
        self._lps = SequentialLps(audit, lp, clock)
        self._local_search = LocalSearch(audit, self._lps, costs, tie_breakers, clock)
        self._gauss = GaussSuppression(audit.problem, requirements, costs, clock)

    def run(self) -> None:
        with self._clock.stage("complete"):
            self._find_first_pattern()
        if not self._is_tiny:
            self._local_search.barred = self._grand_totals()
            self._benders.solve_master(BOUND if self._gauss.is_applicable else RELAX)
            if self._gauss.is_applicable:
                self._run_eliminations()
            self._run_master_rounds()
            self._improve_incumbent()
        if self._gap is not None or self._is_tiny:
            self._local_search.barred = ()
            self._run_exact_rounds()

    @cached_property
    def _benders(self) -> Benders:
        return Benders(self._audit, self._requirements, self._lps, self._incumbent, self._clock)

    @property
    def _is_done(self) -> bool:
        return self._incumbent.gap <= (SETTINGS.default_gap if self._gap is None else self._gap)

    def _grand_totals(self) -> tuple[int, ...]:
        """The largest cells of a table of amounts, if they are printed and all costs are equal.

        Hiding them may save a few cells, but no statistician would.
        """
        problem, costs, sizes = (
            self._audit.problem,
            self._incumbent.costs,
            self._incumbent.tie_breakers,
        )
        if problem.integer or costs.max() > costs[problem.is_candidate].min(initial=np.inf):
            return ()
        return tuple(np.flatnonzero((sizes == sizes.max()) & ~self._audit.is_hidden).tolist())

    def _find_first_pattern(self) -> None:
        """Sequential LPs, which hurry once they have used their effort or their share of time."""
        clock, lps, is_safe = self._clock, self._lps, False
        eliminates = self._gauss.is_applicable
        effort = SETTINGS.first_effort_before_gauss if eliminates else SETTINGS.first_effort
        with contextlib.suppress(OutOfTime), clock.reserving(1 - SETTINGS.careful_time_share):
            if self._is_large and not any(any(r.levels[:2]) for r in self._requirements):
                # Where single rows say nearly all, the master's pattern is the faster start.
                self._benders.separate(self._benders.solve_master(RELAX), effort, exactly=False)
            is_safe = lps.complete(SETTINGS.attempts, effort)
            if not (is_safe or eliminates):
                is_safe = lps.complete(SETTINGS.attempts[1:], SETTINGS.second_effort)
        if not is_safe and eliminates and not lps.complete(SETTINGS.hurried_attempts, effort):
            # The LPs of a dense table spread over all of it. Elimination is faster there.
            self._start_from_elimination(self._gauss.first_pattern())
            lps.complete(SETTINGS.dense_attempts)
        elif not is_safe:
            lps.complete(SETTINGS.hurried_attempts)
        self._submit()

    def _start_from_elimination(self, pattern: Array) -> None:
        self._audit.change_to(pattern)
        self._audit.add_moves(self._gauss.basis_moves())
        if self._audit.problem.integer:
            add_integer_moves(self._audit, self._clock)

    def _run_eliminations(self) -> None:
        """Rounds of Gaussian elimination. The cuts from each one's pattern bind the next."""
        clock, benders, stalls = self._clock, self._benders, 0
        self._gauss.prefer(benders.master.relaxed + benders.master.is_selected)
        effort_limit = clock.effort + SETTINGS.elimination_effort
        while not self._is_done and stalls <= SETTINGS.max_stalled_eliminations:
            cost, best = self._incumbent.cost, self._incumbent.is_hidden
            assert best is not None
            with clock.stage("eliminate"):
                pattern = self._gauss.improve(best, benders.master.rows(), SETTINGS.round_effort)
            self._start_from_elimination(pattern)
            benders.separate(pattern, SETTINGS.round_effort, exactly=False)
            self._complete_and_clean_up(SETTINGS.dense_attempts, SETTINGS.completion_effort)
            stalls = 0 if self._incumbent.cost < cost else stalls + 1
            if clock.effort > effort_limit or self._incumbent.gap <= SETTINGS.near_gap / 2:
                return

    def _run_master_rounds(self) -> None:
        """Rounds of Benders decomposition that never branch on a large master problem."""
        incumbent, benders, clock = self._incumbent, self._benders, self._clock
        is_small = self._audit.problem.is_movable.sum() <= SETTINGS.small_table_cells
        is_promising = incumbent.gap <= SETTINGS.near_gap or (
            is_small and not self._gauss.is_applicable
        )
        if self._is_done or not is_promising:
            return
        effort = SETTINGS.master_effort_if_large if self._is_large else SETTINGS.master_effort
        effort_limit, stalls = clock.effort + effort, 0
        for done in range(SETTINGS.max_rounds):
            pattern = benders.solve_master(RELAX)
            new_cuts = benders.separate(pattern, effort, exactly=False)
            is_last = not new_cuts or clock.effort > effort_limit
            # Cuts cost less than completion, so a pattern that is far from safe only gives cuts.
            is_far = new_cuts > SETTINGS.min_new_cut_share * benders.master.is_selected.sum()
            if is_far and not is_last and done < SETTINGS.cut_only_rounds:
                continue
            cost = incumbent.cost
            self._complete_and_clean_up(SETTINGS.attempts, effort)
            stalls = 0 if incumbent.cost < cost else stalls + 1
            if is_last or self._is_done or stalls > SETTINGS.max_stalled_rounds:
                return

    def _improve_incumbent(self) -> None:
        if self._is_done:
            return
        assert self._incumbent.snapshot is not None
        self._audit.restore(self._incumbent.snapshot)
        effort = SETTINGS.pass_effort_per_requirement * len(self._requirements)
        effort = float(np.clip(effort, *SETTINGS.pass_effort))
        for may_hide in (True, False):
            self._search_locally(effort, may_hide=may_hide)

    def _run_exact_rounds(self) -> None:
        """Run rounds with exact separation until the gap closes. A tiny table also breaks ties."""
        incumbent, benders, gap = self._incumbent, self._benders, self._gap
        effort_limit = self._clock.effort + SETTINGS.master_effort
        for done in itertools.count():
            is_out_of_rounds = done >= SETTINGS.max_rounds
            breaks_ties = self._is_tiny and not gap and not is_out_of_rounds
            if incumbent.gap <= (gap or 0) and not breaks_ties:
                return
            if gap is None and (is_out_of_rounds or self._clock.effort > effort_limit):
                return
            pattern = benders.solve_master(RELAX if gap is None else PROVE)
            new_cuts = benders.separate(pattern, math.inf, exactly=True)
            self._complete_and_clean_up(SETTINGS.attempts, math.inf)
            if not new_cuts:
                return

    def _complete_and_clean_up(self, attempts: tuple[Attempt, ...], effort: float) -> None:
        """Make the audit's pattern safe. Then try to do without the cells near those added."""
        self._audit.publish(self._local_search.barred)
        started = self._clock.effort
        problem, before = self._audit.problem, self._audit.is_hidden.copy()
        with self._clock.stage("complete"):
            if not self._lps.complete(attempts, effort):
                return
        added = np.flatnonzero(self._audit.is_hidden & ~before)
        self._submit()
        near = set(problem.cells_in(problem.rows_with(added)).tolist())
        spent = SETTINGS.clean_up_factor * (self._clock.effort - started)
        self._search_locally(max(spent, SETTINGS.round_effort), may_hide=False, among=near)

    def _search_locally(
        self, effort: float, *, may_hide: bool, among: set[int] | None = None
    ) -> None:
        try:
            with self._clock.stage("trim"):
                self._local_search.run_pass(effort, may_hide=may_hide, among=among)
        finally:
            self._incumbent.submit(self._audit)

    def _submit(self) -> None:
        self._incumbent.submit(self._audit)
        self._local_search.publish_idle()
        self._incumbent.submit(self._audit)
