"""The cut loop of Benders decomposition, which gives a bound and patterns that are nearly safe.

The source is Fischetti and Salazar, "Solving the cell suppression problem on tabular data with
linear constraints", 2001. They separate cuts within one branch-and-cut tree. We solve the master
problem again in each round, and mostly by heuristics.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression import cuts
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.incumbent import PatternIncumbent
from nfold_apps.core.suppression.master import MasterMode, MasterProblem
from nfold_apps.core.suppression.problem import Requirement
from nfold_apps.core.suppression.sequential_lps import SequentialLps
from nfold_apps.core.suppression.settings import SETTINGS


class Benders:
    """Starts with the cuts that single rows give for the `requirements`, which need no LP."""

    def __init__(
        self,
        audit: IncrementalAudit,
        requirements: list[Requirement],
        lps: SequentialLps,
        incumbent: PatternIncumbent,
        clock: Clock,
    ) -> None:
        problem = self._problem = audit.problem
        self._audit = audit
        self._lps = lps
        self._incumbent = incumbent
        self._clock = clock
        self._is_small = problem.is_movable.sum() <= SETTINGS.small_table_cells
        self.master = MasterProblem(incumbent.costs, incumbent.tie_breakers)
        self._partners = cuts.PartnerCuts(problem)
        self.master.add(cuts.row_cuts(problem, requirements))
        without_partner = self._partners.without_partner(problem.is_always_hidden)
        if len(incumbent.costs) > SETTINGS.large_table_cells:
            row_lengths = np.diff(problem.matrix.indptr)[problem.entry_rows[without_partner]]
            without_partner = without_partner[row_lengths <= SETTINGS.short_row_cells]
        self.master.add(map(self._partners.cut, without_partner))

    def solve_master(self, mode: MasterMode) -> Array:
        """Solve the master problem, update the dual bound, and return the master's pattern."""
        with self._clock.stage("cover"):
            self.master.solve(self._clock, mode)
        self._incumbent.bound = min(self.master.bound, self._incumbent.cost)
        return np.asarray(self._problem.is_always_hidden | self.master.is_selected)

    def separate(self, is_hidden: Array, effort: float, *, exactly: bool) -> int:
        """Audit a pattern until the effort is spent, and return the number of new cuts.

        An unsafe pattern is sure to be cut off only if this is done `exactly`.
        """
        audit, partners = self._audit, self._partners
        without_partner = partners.without_partner(is_hidden)
        without_partner = without_partner[is_hidden[self._problem.matrix.indices[without_partner]]]
        new_cuts = self.master.add(map(partners.cut, without_partner))
        audit.change_to(is_hidden)
        effort_limit = self._clock.effort + effort
        # The cells in the rows behind a cut are mostly unprotected for that same reason.
        explained: set[int] = set()
        with self._clock.stage("cuts"):
            for k in audit.open_requirements():
                if self._clock.effort > effort_limit:
                    break
                if not explained.issuperset(audit.requirements[k].cells):
                    found, involved = self._cuts_for(k, exactly=exactly)
                    added = self.master.add(found)
                    explained.update(involved if added else ())
                    new_cuts += added
        return new_cuts

    def _cuts_for(self, k: int, *, exactly: bool) -> tuple[list[cuts.Cut], list[int]]:
        """The violated cuts from requirement k, and the cells in the rows that they rest on."""
        problem, is_hidden = self._problem, self._audit.is_hidden
        need, rays = self._lps.audit(k)
        if need is None:
            return [], []
        violated, involved = self._violated(need.requirement, rays)
        if violated or not (exactly or self._is_small):
            return violated, involved
        if exactly and (need := self._lps.meet_exactly(k)) is None:
            return [], []
        rays = cuts.rays_by_highs(problem, is_hidden, need.requirement, self._clock)
        violated, involved = self._violated(need.requirement, rays)
        if violated or not exactly:
            return violated, involved
        return [cuts.no_good_cut(problem, is_hidden, need.requirement)], []

    def _violated(
        self, requirement: Requirement, rays: dict[int, tuple[Array, Array]]
    ) -> tuple[list[cuts.Cut], list[int]]:
        self._clock.effort += SETTINGS.effort_per_solve
        found, involved = cuts.cuts_from_rays(self._problem, requirement, rays)
        violated = [cut for cut in found if not cut.is_satisfied_by(self._audit.is_hidden)]
        return violated, involved.tolist() if violated else []
