"""Sequential LPs: complete a pattern to a safe one.

For each unmet requirement in turn, from the highest level down, the cells of a cheapest move are
hidden (Kelly, Golden and Assad, 1992; see `attacker_lp`). Ours solves no LP for a requirement that
earlier moves meet, guards against insiders and on sums, and settles for a dearer move where the
cheapest takes long to find.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.attacker_lp import AttackerLp
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit, Need
from nfold_apps.core.suppression.moves import StretchedMove
from nfold_apps.core.suppression.problem import Move, Requirement
from nfold_apps.core.suppression.settings import BY_HIGHS, SETTINGS, Attempt

_SHORTFALL_TOLERANCE = 1e-6


class Unprotectable(Exception):
    """These requirements are not met even with every candidate hidden."""

    def __init__(self, requirements: list[Requirement]) -> None:
        super().__init__(requirements)
        self.requirements = requirements


class SequentialLps:
    """Changes the pattern of an incremental audit in place."""

    def __init__(self, audit: IncrementalAudit, lp: AttackerLp, clock: Clock) -> None:
        self._audit = audit
        self._lp = lp
        self._clock = clock

    def complete(self, attempts: Sequence[Attempt], effort: float = np.inf) -> bool:
        """Make the pattern safe, unless the effort runs out first. Return whether it is."""
        effort_limit = self._clock.effort + effort
        for k in self._audit.open_requirements():
            if self._clock.effort > effort_limit:
                return False
            if self.meet(k, attempts):
                continue
            if effort < np.inf:
                return False
            if not self.meet(k, (BY_HIGHS,)):
                self._hide_all()
                break
        return True

    def _hide_all(self) -> None:
        """Hide every candidate, and raise Unprotectable if that is not enough."""
        audit = self._audit
        audit.hide(np.flatnonzero(audit.problem.is_candidate).tolist())
        unmet = [
            audit.requirements[k]
            for k in audit.open_requirements()
            if not (
                self.meet(k, SETTINGS.hurried_attempts, may_hide=False)
                or self.meet_exactly(k) is None
            )
        ]
        if unmet:
            raise Unprotectable(unmet)

    def meet(
        self,
        k: int,
        attempts: Sequence[Attempt],
        *,
        may_hide: bool = True,
        barred: tuple[int, ...] = (),
    ) -> bool:
        """Hide the cells of cheap moves until requirement k is met. Return whether it is.

        Cells that are `barred` stay published.
        """

        def moves_for(need: Need) -> Iterator[Move]:
            for attempt in (BY_HIGHS,) if self._lp.is_tiny else attempts:
                yield from self._cheapest_moves(k, need, attempt, may_hide, barred)

        return self._meet_by(k, moves_for) is None

    def audit(self, k: int) -> tuple[Need | None, dict[int, tuple[Array, Array]]]:
        """Try to meet requirement k as the pattern stands. If that fails, say what is missing.

        The rays, by the sign of the shift, show why. Without any, the requirement may yet be met.
        """
        rays: dict[Requirement, dict[int, tuple[Array, Array]]] = defaultdict(dict)

        def moves_for(need: Need) -> Iterator[Move]:
            attempt = BY_HIGHS if self._lp.is_tiny else SETTINGS.audit_attempt
            for shift in need.shifts:
                answer = self._lp.solve(need, shift, attempt, may_hide=False)
                if answer.ray is not None:
                    rays[need.requirement][1 if shift > 0 else -1] = answer.ray
                yield answer.move

        need = self._meet_by(k, moves_for)
        return need, rays[need.requirement] if need else {}

    def meet_exactly(self, k: int) -> Need | None:
        """As `audit`, but a need that is left is proven."""
        return self._meet_by(k, lambda need: (self._lp.solve_exactly(need, s) for s in need.shifts))

    def _meet_by(self, k: int, moves_for: Callable[[Need], Iterator[Move]]) -> Need | None:
        audit = self._audit
        found: list[StretchedMove] = []
        sources: dict[tuple[Requirement, tuple[float, ...]], Iterator[Move]] = {}
        self._clock.effort += SETTINGS.effort_per_requirement
        while need := audit.need_of(k, found):
            # A need that comes up again goes on with its next move.
            moves = sources.setdefault((need.requirement, need.shifts), moves_for(need))
            if (move := next(filter(None, moves), None)) is None:
                return need
            audit.hide(move)
            self._clock.effort += SETTINGS.effort_per_cell * len(move)
            found.append(audit.add_move(move))
        return None

    def _cheapest_moves(
        self, k: int, need: Need, attempt: Attempt, may_hide: bool, barred: tuple[int, ...]
    ) -> list[Move]:
        """A move for each of the alternative shifts. Those that reach it come first, by cost."""
        hidden, cells = self._audit.hidden, need.requirement.cells
        ranked = []
        for shift in need.shifts:
            start = self._audit.move_to_repair(k, shift) if attempt.repairs else {}
            move = self._lp.solve(
                need, shift, attempt, may_hide=may_hide, barred=barred, start=start
            ).move
            reached = sum(move.get(cell, 0.0) for cell in cells)
            falls_short = reached / shift < 1 - _SHORTFALL_TOLERANCE
            cost = sum(self._lp.prices[cell] for cell in move if cell not in hidden)
            ranked.append(((falls_short, cost), move))
            if not falls_short and not cost:
                break
        return [move for _, move in sorted(ranked, key=lambda option: option[0])]
