"""Local search on a safe pattern, by ruin and recreate (Schrimpf and others, 2000).

A trial publishes one secondary, with all that only its moves needed, and meets the requirements
that rested on it by sequential LPs. It is kept unless the pattern costs more than before. With
nothing to spend, a trial is the clean-up of Kelly, Golden and Assad (1992; see `attacker_lp`).
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock, OutOfTime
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
        prices: Array,
        clock: Clock,
    ) -> None:
        self._audit = audit
        self._lps = lps
        self._costs: list[float] = costs.tolist()
        self._prices = prices
        self._price_per_cost = float(prices[costs > 0].sum() / max(costs.sum(), 1))
        self._clock = clock
        self._is_candidate: list[bool] = audit.problem.is_candidate.tolist()
        self._rng = np.random.default_rng(0)

    def secondaries(self) -> Array:
        """The dearest first."""
        cells = np.flatnonzero(self._audit.is_hidden & self._audit.problem.is_candidate)
        return cells[np.argsort(-self._prices[cells], kind="stable")]

    def publish_idle(self) -> None:
        if idle := self._idle(self.secondaries().tolist()):
            self._try(idle, may_hide=False)

    def run_pass(self, cells: Array, effort: float, *, may_hide: bool) -> None:
        """A trial for each of the cells that is still hidden, until the effort is spent."""
        effort_limit = self._clock.effort + effort
        for cell in cells.tolist():
            if self._clock.effort > effort_limit:
                return
            if cell in self._audit.hidden and (may_hide or not self._is_needed(cell)):
                self._try([cell], may_hide=may_hide)

    def _is_needed(self, cell: int) -> bool:
        return False

    def _try(self, cells: list[int], *, may_hide: bool) -> None:
        audit, is_kept = self._audit, False
        self._clock.check()
        self._clock.effort += SETTINGS.effort_per_solve
        audit.checkpoint()
        try:
            audit.publish(cells)
            if may_hide:
                audit.publish(self._idle(audit.released_cells()))
            is_kept = self._repair(tuple(cells), may_hide=may_hide)
            if is_kept and (idle := self._idle(audit.released_cells() | audit.flipped)):
                audit.publish(idle)
                is_kept = self._repair(tuple(cells), may_hide=may_hide)
            is_kept = is_kept and self._gain() >= 0
        except OutOfTime:
            is_kept = False
            raise
        finally:
            if not is_kept:
                audit.roll_back()

    def _repair(self, barred: tuple[int, ...], *, may_hide: bool) -> bool:
        """Meet all open requirements. Give up once that has cost more than the trial gained."""
        for k in self._audit.open_requirements():
            if not self._lps.meet(k, SETTINGS.trial_attempts, np.inf if may_hide else 0.0, barred):
                return False
            if may_hide and self._gain() < 0:
                return False
        return True

    def _gain(self) -> float:
        hidden, costs = self._audit.hidden, self._costs
        return sum(-costs[cell] if cell in hidden else costs[cell] for cell in self._audit.flipped)

    def _idle(self, cells: Iterable[int]) -> list[int]:
        audit = self._audit
        return [
            cell
            for cell in cells
            if self._is_candidate[cell] and cell in audit.hidden and audit.is_idle(cell)
        ]
