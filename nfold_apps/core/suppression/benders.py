"""Benders decomposition for secondary cell suppression.

The source is Fischetti and Salazar, "Solving the cell suppression problem on tabular data with
linear constraints", 2001. They separate cuts within one branch-and-cut tree. We solve the master
problem again in each round, and mostly by heuristics. A round has these steps:

1. The master problem gives a cheap pattern that satisfies all cuts, and a dual bound.
2. The pattern is audited, and each unmet requirement may give cuts.
3. The pattern is completed to a safe one, and cleaned of needless suppressions.

Where the master's patterns stay far from safe, the next comes from Gaussian elimination instead.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.suppression import cuts, gauss
from nfold_apps.core.suppression.completion import Completion
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.master import PROVE, RELAX, MasterMode, MasterProblem
from nfold_apps.core.suppression.problem import Move, Requirement, SuppressionProblem
from nfold_apps.core.suppression.settings import SETTINGS


@dataclass
class PatternIncumbent:
    """The best safe pattern so far, if any, with the moves that protect it, and a dual bound."""

    is_hidden: Array | None = None
    moves: list[Move] = field(default_factory=list)
    cost: float = math.inf
    bound: float = 0.0

    @property
    def gap(self) -> float:
        return (self.cost - self.bound) / max(self.cost, 1) if self.cost < math.inf else math.inf


def find_pattern(
    problem: SuppressionProblem,
    requirements: Sequence[Requirement],
    lazy_requirements: Callable[[IncrementalAudit], Iterable[Requirement]],
    costs: Array,
    tie_breakers: Array,
    gap: float | None,
    clock: Clock,
) -> PatternIncumbent:
    """Find a cheap safe pattern. Raises Unprotectable if there is none.

    `costs` are integers by cell, and count for candidates only. Among patterns of equal cost, a
    small sum of `tie_breakers` is preferred. `lazy_requirements` gives the requirements that depend
    on the pattern and its moves. With no `gap`, the effort is fixed.
    """
    audit = IncrementalAudit(problem, problem.is_always_hidden)
    audit.add_requirements(requirements)
    costs = costs * problem.is_candidate
    completion = Completion(audit, lazy_requirements, costs, tie_breakers, clock)
    search = _BendersSearch(audit, completion, costs, tie_breakers, clock)
    clock.gap = lambda: search.incumbent.gap
    with contextlib.suppress(OutOfTime):
        search.run_heuristic_rounds(gap)
        if gap is not None or search.is_tiny:
            search.run_exact_rounds(gap)
    return search.incumbent


class _BendersSearch:
    def __init__(
        self,
        audit: IncrementalAudit,
        completion: Completion,
        costs: Array,
        tie_breakers: Array,
        clock: Clock,
    ) -> None:
        self._audit = audit
        self._problem = audit.problem
        self._clock = clock
        self._costs = costs
        self._tie_breakers = tie_breakers
        self.incumbent = PatternIncumbent()
        self._master = MasterProblem(costs, tie_breakers)
        self._partners = cuts.PartnerCuts(audit.problem)
        self._completion = completion
        self.is_tiny = audit.problem.is_movable.sum() <= SETTINGS.tiny_table_cells

    def run_heuristic_rounds(self, gap: float | None) -> None:
        """Run rounds up to a fixed effort, and never branch on a large master problem."""
        incumbent, clock = self.incumbent, self._clock
        sensitive = np.array(
            [requirement.cells[0] for requirement in self._audit.requirements], int
        )
        eliminator = gauss.GaussSuppression(self._problem, sensitive, self._costs, clock)
        is_large = len(self._costs) > SETTINGS.large_table_cells
        default_gap = SETTINGS.default_gap_if_large if is_large else SETTINGS.default_gap
        gap_limit = default_gap if gap is None else gap
        # Elimination shows only that a cell can move, so it suits a sliding level of 1 alone.
        eliminates = (
            eliminator.is_applicable
            and self._problem.integer
            and all(requirement.levels == (0, 0, 1) for requirement in self._audit.requirements)
        )
        with clock.stage("cover"):
            self._add_first_cuts()
        pattern = self._solve_master(RELAX)
        # In a large table, cuts cost far less than completion, and the master solves only the
        # components that they change.
        starts_with_cuts = is_large and clock.seconds_left > SETTINGS.cut_only_min_seconds
        for _ in range(SETTINGS.cut_only_rounds if starts_with_cuts else 0):
            with clock.stage("cuts"):
                new_cuts = self._add_cuts(pattern, exactly=False)
            pattern = self._solve_master(RELAX)
            if new_cuts < SETTINGS.min_new_cut_share * self._master.is_selected.sum():
                break
        is_far = False
        stalls = 0
        for _ in range(SETTINGS.max_rounds):
            gap_before = incumbent.gap
            new_cuts = self._run_round(pattern, exactly=False)
            stalls = stalls + 1 if incumbent.gap >= gap_before else 0
            is_far |= incumbent.cost > (1 + SETTINGS.far_from_safe) * (self._costs @ pattern) + 1
            if incumbent.gap <= gap_limit or self.is_tiny or stalls > SETTINGS.max_stalled_rounds:
                return
            if new_cuts and not (is_far and eliminates):
                pattern = self._solve_master(RELAX)
            elif eliminates and incumbent.is_hidden is not None:
                with clock.stage("eliminate"):
                    pattern = eliminator.improve(incumbent.is_hidden, self._master.rows())
                is_far = True
            else:
                return
            if incumbent.gap <= gap_limit or clock.effort > SETTINGS.max_effort:
                return

    def run_exact_rounds(self, gap: float | None) -> None:
        """Run rounds with exact separation until the gap closes. A tiny table also breaks ties."""
        incumbent = self.incumbent
        effort_limit = self._clock.effort + SETTINGS.max_effort
        for done in itertools.count():
            is_out_of_rounds = done >= SETTINGS.max_rounds
            breaks_ties = self.is_tiny and not gap and not is_out_of_rounds
            if incumbent.gap <= (gap or 0) and not breaks_ties:
                return
            if gap is None and (is_out_of_rounds or self._clock.effort > effort_limit):
                return
            pattern = self._solve_master(RELAX if gap is None else PROVE)
            if not self._run_round(pattern, exactly=True):
                return

    def _solve_master(self, mode: MasterMode) -> Array:
        """Solve the master problem, update the dual bound, and return the master's pattern."""
        with self._clock.stage("cover"):
            self._master.solve(self._clock, mode)
        self.incumbent.bound = min(self._master.bound, self.incumbent.cost)
        return np.asarray(self._problem.is_always_hidden | self._master.is_selected)

    def _run_round(self, pattern: Array, *, exactly: bool) -> int:
        """Separate, complete and clean up. Return the number of new cuts."""
        with self._clock.stage("cuts"):
            new_cuts = self._add_cuts(pattern, exactly=exactly)
        with self._clock.stage("complete"):
            added_cells = self._completion.complete()
        self._submit_pattern()
        with self._clock.stage("trim"):
            self._completion.clean_up(added_cells, *self._master.rows())
        self._submit_pattern()
        return new_cuts

    def _add_first_cuts(self) -> None:
        """Add the cuts that single rows give, which need no LP."""
        problem, partners = self._problem, self._partners
        first = list(cuts.row_cuts(problem, self._audit.requirements))
        if any(cut.weights.sum() < cut.rhs - cuts.CUT_TOLERANCE for cut in first):
            self._completion.require_possible()
        self._master.add(first)
        without_partner = partners.without_partner(problem.is_always_hidden)
        if len(self._costs) > SETTINGS.large_table_cells:
            row_lengths = np.diff(problem.matrix.indptr)[problem.entry_rows[without_partner]]
            without_partner = without_partner[row_lengths <= SETTINGS.short_row_cells]
        self._master.add(map(partners.cut, without_partner))

    def _add_cuts(self, is_hidden: Array, *, exactly: bool) -> int:
        """Audit a pattern, and return the number of new cuts.

        An unsafe pattern is sure to be cut off only if this is done `exactly`.
        """
        audit, partners, clock = self._audit, self._partners, self._clock
        without_partner = partners.without_partner(is_hidden)
        without_partner = without_partner[is_hidden[self._problem.matrix.indices[without_partner]]]
        new_cuts = self._master.add(map(partners.cut, without_partner))
        fruitless = 0
        audit.change_to(is_hidden)
        audit.find_moves_by_chains(clock)
        # The cells in the rows behind a cut are mostly unprotected for that same reason.
        is_explained = np.zeros(len(is_hidden), bool)
        for k in self._completion.open_requirements():
            clock.check()
            if is_explained[list(audit.requirements[k].cells)].all():
                continue
            found, involved = cuts.separate(audit, k, clock, widely=exactly)
            is_explained[involved] = True
            if not found and not audit.try_to_meet(k, clock) and exactly:
                is_met = audit.try_to_meet(k, clock, exactly=True)
                found = [] if is_met else [cuts.no_good_cut(audit, k)]
            added = self._master.add(found)
            new_cuts += added
            fruitless = 0 if added else fruitless + bool(audit.missing_shifts(k))
            if (
                fruitless > SETTINGS.max_fruitless_separations
                and not exactly
                and len(is_hidden) <= SETTINGS.large_table_cells
            ):
                break
        return new_cuts

    def _submit_pattern(self) -> None:
        """Keep the audit's pattern, which is safe, if it is the best so far."""
        incumbent, is_hidden = self.incumbent, self._audit.is_hidden
        cost = self._costs @ is_hidden
        rank = (cost, self._tie_breakers @ is_hidden)
        previous = incumbent.is_hidden
        if previous is None or rank < (incumbent.cost, self._tie_breakers @ previous):
            incumbent.is_hidden = is_hidden.copy()
            incumbent.cost = float(cost)
            incumbent.moves = self._audit.distinct_moves()
