"""Local search on a safe pattern, by ruin and recreate (Schrimpf and others, 2000).

A trial publishes one secondary, with all that only its moves needed, and meets the requirements
that rested on it by sequential LPs. It is kept unless the pattern costs more than before. With
nothing to spend, a trial is the clean-up of Kelly, Golden and Assad (1992; see `attacker_lp`).
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.sequential_lps import SequentialLps
from nfold_apps.core.suppression.settings import SETTINGS


class LocalSearch:
    """The audit's pattern must be safe, and is so again after each method, even on OutOfTime."""

    def __init__(
        self,
        audit: IncrementalAudit,
        lps: SequentialLps,
        costs: Array,
        tie_breakers: Array,
        clock: Clock,
    ) -> None:
        self._audit = audit
        self._lps = lps
        self._costs: list[float] = costs.tolist()
        self._tie_breakers: list[float] = tie_breakers.tolist()
        self._ranks = np.argsort(np.lexsort((tie_breakers, costs)))
        self._clock = clock
        # Published cells that no trial may hide.
        self.barred: tuple[int, ...] = ()
        self._is_candidate: list[bool] = audit.problem.is_candidate.tolist()

    def _secondaries(self) -> list[int]:
        """The dearest first."""
        cells = np.flatnonzero(self._audit.is_hidden & self._audit.problem.is_candidate)
        return list(cells[np.argsort(-self._ranks[cells])].tolist())

    def publish_idle(self) -> None:
        if idle := self._idle(self._secondaries()):
            self._try(idle, may_hide=False)

    def run_pass(self, effort: float, *, may_hide: bool, among: set[int] | None = None) -> None:
        """A trial for each secondary, the dearest first, until the effort is spent."""
        effort_limit = self._clock.effort + effort
        for cell in self._secondaries():
            if self._clock.effort > effort_limit:
                return
            if cell in self._audit.hidden and (among is None or cell in among):
                self._try([cell], may_hide=may_hide)

    def _try(self, cells: list[int], *, may_hide: bool) -> None:
        audit, is_kept = self._audit, False
        self._clock.check()
        self._clock.effort += SETTINGS.effort_per_solve
        audit.checkpoint()
        try:
            audit.publish(cells)
            if may_hide:
                audit.publish(self._idle(audit.released_cells()))
            is_safe = self._repair((*cells, *self.barred), may_hide=may_hide)
            if is_safe and (idle := self._idle(audit.released_cells() | audit.flipped)):
                audit.publish(idle)
                is_safe = self._repair((*cells, *self.barred), may_hide=may_hide)
            is_kept = is_safe and self._gain() >= (0, 0)
        finally:
            self._clock.effort += SETTINGS.effort_per_requirement * audit.replaced_count
            if not is_kept:
                audit.roll_back()

    def _repair(self, barred: tuple[int, ...], *, may_hide: bool) -> bool:
        """Meet all open requirements. Give up once that has cost more than the trial gained."""
        for k in self._audit.open_requirements():
            if not self._lps.meet(k, SETTINGS.trial_attempts, may_hide=may_hide, barred=barred):
                return False
            if may_hide and self._gain()[0] < 0:
                return False
        return True

    def _gain(self) -> tuple[float, float]:
        """By how much the trial has lowered the cost, and the sum of the tie breakers."""
        signs = {cell: -1 if cell in self._audit.hidden else 1 for cell in self._audit.flipped}
        return (
            sum(sign * self._costs[cell] for cell, sign in signs.items()),
            sum(sign * self._tie_breakers[cell] for cell, sign in signs.items()),
        )

    def _idle(self, cells: Iterable[int]) -> list[int]:
        audit = self._audit
        return [
            cell
            for cell in cells
            if self._is_candidate[cell] and cell in audit.hidden and audit.is_idle(cell)
        ]
