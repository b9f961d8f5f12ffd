"""An audit that follows a changing pattern of hidden figures, and does not start again.

Each demand keeps the moves that meet it. Hiding a figure spoils no move. Publishing one spoils
those that touch it, and only their demands are looked at again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.ejection_chains import EFFORTS, EjectionChainSearch
from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.iterated_local_search import IteratedLocalSearch
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.cell_bounds.witnesses import Witnesses
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.attacker_lp import cheapest_move
from nfold_apps.core.suppression.neighbourhood import Nearby
from nfold_apps.core.suppression.problem import Move, Requirement, SuppressionProblem

# With fewer demands to meet, their LPs are done before the walk's kernels would have loaded.
FEW_DEMANDS = 80
_NEAR, _LARGE = 1_500, 5_000
# The work of one local search, and the failures in a row that end a round of them.
_SEARCHES = ((20_000, 200), (200_000, 60))
# A real move may fall short by this share, which is the LP's noise.
_SHORT = 1e-9


class IncrementalAudit:
    def __init__(self, figures: SuppressionProblem, is_hidden: Array) -> None:
        self.figures, self.is_hidden = figures, is_hidden.copy()
        self.nearby = Nearby(figures, is_hidden)
        self.demands: list[Requirement] = []
        # By demand: a move that lowers its sum and one that raises it, and by how much.
        self.moves: list[list[Move]] = []
        self._reach: list[list[float]] = []
        # The demands whose moves changed, until the caller clears it.
        self.changed: set[int] = set()
        self._numbers: dict[Requirement, int] = {}
        self._open: set[int] = set()
        # By figure: the demands on it, and those whose moves touch it or once did.
        self._on: defaultdict[int, list[int]] = defaultdict(list)
        self._users: defaultdict[int, set[int]] = defaultdict(set)

    def ask(self, demands: Iterable[Requirement]) -> None:
        for demand in demands:
            if self._numbers.setdefault(demand, k := len(self.demands)) == k:
                self.demands.append(demand)
                self.moves.append([{}, {}])
                self._reach.append([0.0, 0.0])
                self._open.add(k)
                for figure in demand.figures:
                    self._on[figure].append(k)

    def hide(self, figures: Array) -> None:
        self.is_hidden[figures] = True

    def publish(self, figures: Array) -> None:
        self.is_hidden[figures] = False
        for figure in figures.tolist():
            for k in self._users.pop(figure, ()):
                for side, move in enumerate(self.moves[k]):
                    if figure in move:
                        self.moves[k][side], self._reach[k][side] = {}, 0.0
                        self._open.add(k)

    def change_to(self, is_hidden: Array) -> None:
        self.publish(np.flatnonzero(self.is_hidden & ~is_hidden))
        self.hide(np.flatnonzero(is_hidden))
        self.nearby = Nearby(self.figures, is_hidden)

    def distinct_moves(self) -> list[Move]:
        """One move often serves many demands."""
        return list({id(move): move for own in self.moves for move in own}.values())

    def users(self, figure: int) -> list[int]:
        """The demands whose moves touch a figure."""
        return [k for k in self._users.get(figure, ()) if any(figure in m for m in self.moves[k])]

    def open_demands(self) -> list[int]:
        """Those that no known move meets. One on a sum lapses while a part of it is published."""
        self._open = {k for k in self._open if self.wanted(k)}
        return sorted(k for k in self._open if self.is_hidden[list(self.demands[k].figures)].all())

    def wanted(self, k: int) -> list[float]:
        """The shifts of its sum, any of which would bring a demand nearer. None once it is met."""
        demand, (fall, rise) = self.demands[k], self._reach[k]
        grace = 1 + _SHORT * (not self.figures.integer)
        if rise * grace < demand.upper_level:
            return [demand.upper_level]
        if fall * grace < demand.lower_level:
            return [-demand.lower_level]
        if (fall + rise) * grace < demand.sliding_level:
            return [demand.sliding_level - fall, rise - demand.sliding_level]
        return []

    def offer(self, move: Move) -> None:
        """Let a move of hidden figures serve every demand that it can."""
        for k in {k for figure in move for k in self._on.get(figure, ()) if k in self._open}:
            shift = self.demands[k].shift_by(move)
            side = int(shift > 0)
            if abs(shift) > self._reach[k][side]:
                self.moves[k][side], self._reach[k][side] = move, abs(shift)
                self.changed.add(k)
                for figure in move:
                    self._users[figure].add(k)
                if not self.wanted(k):
                    self._open.discard(k)

    def meets(self, k: int, clock: Clock, *, exactly: bool = False) -> bool:
        """Look for moves that meet a demand. Only `exactly` does a failure show that none do."""
        demand, tried = self.demands[k], set[float]()
        while shifts := [shift for shift in self.wanted(k) if shift not in tried]:
            is_usable = self.is_hidden & self.figures.is_movable
            if exactly:
                among = np.union1d(np.flatnonzero(is_usable), demand.figures)
            else:
                among = self.nearby.around(demand.figures, is_usable, _NEAR)
            prices = np.full(len(among), float(not exactly))
            self.offer(cheapest_move(self.figures, among, prices, demand, shifts[0], clock))
            tried.add(shifts[0])
        return not self.wanted(k)

    def walk(self, clock: Clock) -> None:
        """Meet many demands at once, by the audit's chains."""
        demands = [self.demands[k] for k in self.open_demands()]
        demands = [own for own in demands if len(own.figures) == 1 and not own.known]
        if len(demands) <= FEW_DEMANDS:
            return
        asked = np.array([own.figures[0] for own in demands])
        free = np.union1d(np.flatnonzero(self.is_hidden & self.figures.is_movable), asked)
        matrix, (fall, rise) = self.figures.block(free).tocsr(), self.figures.rooms[:, free]
        system = System(matrix, np.zeros(matrix.shape[0]), -fall, rise, self.figures.integer)
        # Bounds from the shuttle keep chains out of dead ends. Its tolerance suits counts alone.
        system = system.tightened(clock) if system.integer else system
        wanted, (base, *goal) = np.searchsorted(free, asked), np.zeros((4, len(free)))
        for row, field, sign in zip(goal, (1, 2, 3), (-1, 1, 1), strict=True):
            row[wanted] = [sign * own[field] for own in demands]
        span = Intervals(
            np.array([system.lower, system.upper]), np.array([base, base]), 0.0, np.array(goal)
        )
        walker, found = EjectionChainSearch(system, base), Witnesses()
        walker.close(span, span.still_open(wanted), EFFORTS[0], found, clock)
        # In a large table, what short chains leave open is mostly stuck, and long ones do not pay.
        is_small = len(free) <= _LARGE
        if system.integer and is_small and len(span.still_open(wanted)):
            stirrer = IteratedLocalSearch(system, base)
            for effort in _SEARCHES:
                stirrer.push(span, span.still_open(wanted), *effort, found, clock)
        second = EFFORTS[1] if is_small else EFFORTS[0]._replace(patience=EFFORTS[1].patience)
        walker.close(span, span.still_open(wanted), second, found, clock)
        for places, changes in found:
            moved = changes != 0
            self.offer(
                dict(zip(free[places[moved]].tolist(), changes[moved].tolist(), strict=True))
            )
