"""An incremental audit, which follows a changing suppression pattern.

A full audit solves the attacker's problems for every sensitive cell. Here each requirement keeps
the moves that meet it, as certificates. Hiding a cell invalidates no move. Publishing one
invalidates those that touch it, and only their requirements are checked again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.ejection_chains import (
    LONG_CHAINS,
    SHORT_CHAINS,
    EjectionChainSearch,
)
from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.iterated_local_search import IteratedLocalSearch
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.cell_bounds.witnesses import Witnesses
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.attacker_lp import cheapest_move
from nfold_apps.core.suppression.neighbourhood import Neighbourhoods
from nfold_apps.core.suppression.problem import Move, Requirement, SuppressionProblem
from nfold_apps.core.suppression.settings import SETTINGS

# A continuous move may fall short by this share, which allows for the LP's rounding errors.
_SHIFT_TOLERANCE = 1e-9


class IncrementalAudit:
    """A pattern, its requirements, and their moves. `k` is the index of a requirement."""

    def __init__(self, problem: SuppressionProblem, is_hidden: Array) -> None:
        self.problem = problem
        self.is_hidden = is_hidden.copy()
        self.neighbourhoods = Neighbourhoods(problem, is_hidden)
        self.requirements: list[Requirement] = []
        # By requirement: a move that lowers its sum and one that raises it, and by how much.
        self.moves: list[list[Move]] = []
        self._shifts: list[list[float]] = []
        # The requirements whose moves changed, until the caller clears it.
        self.changed: set[int] = set()
        self._indices: dict[Requirement, int] = {}
        self._open: set[int] = set()
        # By cell: the requirements on it, and those whose moves touch it or once did.
        self._requirements_on: defaultdict[int, list[int]] = defaultdict(list)
        self._dependents: defaultdict[int, set[int]] = defaultdict(set)

    def add_requirements(self, requirements: Iterable[Requirement]) -> None:
        for requirement in requirements:
            if self._indices.setdefault(requirement, k := len(self.requirements)) == k:
                self.requirements.append(requirement)
                self.moves.append([{}, {}])
                self._shifts.append([0.0, 0.0])
                self._open.add(k)
                for cell in requirement.cells:
                    self._requirements_on[cell].append(k)

    def hide(self, cells: Array) -> None:
        self.is_hidden[cells] = True

    def publish(self, cells: Array) -> None:
        self.is_hidden[cells] = False
        for cell in cells.tolist():
            for k in self._dependents.pop(cell, ()):
                for side, move in enumerate(self.moves[k]):
                    if cell in move:
                        self.moves[k][side], self._shifts[k][side] = {}, 0.0
                        self._open.add(k)

    def change_to(self, is_hidden: Array) -> None:
        self.publish(np.flatnonzero(self.is_hidden & ~is_hidden))
        self.hide(np.flatnonzero(is_hidden))
        self.neighbourhoods = Neighbourhoods(self.problem, is_hidden)

    def distinct_moves(self) -> list[Move]:
        """Each move once, since one often serves many requirements."""
        return list({id(move): move for pair in self.moves for move in pair}.values())

    def dependent_requirements(self, cell: int) -> list[int]:
        """The requirements whose moves touch a cell."""
        return [k for k in self._dependents.get(cell, ()) if any(cell in m for m in self.moves[k])]

    def open_requirements(self) -> list[int]:
        """The requirements that no known move meets, except those with a published cell."""
        self._open = {k for k in self._open if self.missing_shifts(k)}
        return sorted(
            k for k in self._open if self.is_hidden[list(self.requirements[k].cells)].all()
        )

    def missing_shifts(self, k: int) -> list[float]:
        """The alternative shifts of its sum that requirement k needs next. Empty if it is met."""
        requirement = self.requirements[k]
        fall, rise = self._shifts[k]
        allowance = 1.0 if self.problem.integer else 1 + _SHIFT_TOLERANCE
        if rise * allowance < requirement.upper_level:
            return [requirement.upper_level]
        if fall * allowance < requirement.lower_level:
            return [-requirement.lower_level]
        if (fall + rise) * allowance < requirement.sliding_level:
            return [requirement.sliding_level - fall, rise - requirement.sliding_level]
        return []

    def submit_move(self, move: Move) -> None:
        """Give a move of hidden cells to every open requirement whose sum it shifts further."""
        for k in {
            k for cell in move for k in self._requirements_on.get(cell, ()) if k in self._open
        }:
            shift = self.requirements[k].shift_by(move)
            side = int(shift > 0)
            if abs(shift) > self._shifts[k][side]:
                self.moves[k][side], self._shifts[k][side] = move, abs(shift)
                self.changed.add(k)
                for cell in move:
                    self._dependents[cell].add(k)
                if not self.missing_shifts(k):
                    self._open.discard(k)

    def try_to_meet(self, k: int, clock: Clock, *, exactly: bool = False) -> bool:
        """Look for moves that meet requirement k, and return whether it is met.

        A failure proves that there are none only if this is done `exactly`.
        """
        requirement = self.requirements[k]
        tried: set[float] = set()
        while shifts := [shift for shift in self.missing_shifts(k) if shift not in tried]:
            is_usable = self.is_hidden & self.problem.is_movable
            if exactly:
                among = np.union1d(np.flatnonzero(is_usable), requirement.cells)
            else:
                among = self.neighbourhoods.around(
                    requirement.cells, is_usable, SETTINGS.move_neighbourhood_cells
                )
            unit_costs = np.full(len(among), float(not exactly))
            self.submit_move(
                cheapest_move(self.problem, among, unit_costs, requirement, shifts[0], clock)
            )
            tried.add(shifts[0])
        return not self.missing_shifts(k)

    def find_moves_by_chains(self, clock: Clock) -> None:
        """Meet many requirements on single cells at once, with the searches of `cell_bounds`."""
        requirements = [self.requirements[k] for k in self.open_requirements()]
        requirements = [
            requirement
            for requirement in requirements
            if len(requirement.cells) == 1 and not requirement.known
        ]
        if len(requirements) <= SETTINGS.few_requirements:
            return
        sensitive = np.array([requirement.cells[0] for requirement in requirements])
        free = np.union1d(np.flatnonzero(self.is_hidden & self.problem.is_movable), sensitive)
        matrix = self.problem.block(free).tocsr()
        fall, rise = self.problem.slacks[:, free]
        system = System(matrix, np.zeros(matrix.shape[0]), -fall, rise, self.problem.integer)
        # Bounds from the shuttle keep chains out of dead ends. Its tolerance suits counts alone.
        system = system.tightened(clock) if system.integer else system
        variables = np.searchsorted(free, sensitive)
        # The variables are changes, so the true table is the origin.
        base = np.zeros(len(free))
        goal = np.zeros((3, len(free)))
        goal[0, variables] = [-requirement.lower_level for requirement in requirements]
        goal[1, variables] = [requirement.upper_level for requirement in requirements]
        goal[2, variables] = [requirement.sliding_level for requirement in requirements]
        bounds = np.array([system.lower, system.upper])
        intervals = Intervals(bounds, np.array([base, base]), 0.0, goal)
        chains = EjectionChainSearch(system, base)
        witnesses = Witnesses()
        chains.push_bounds(
            intervals, intervals.still_open(variables), SHORT_CHAINS, witnesses, clock
        )
        is_small = len(free) <= SETTINGS.max_cells_for_long_chains
        if system.integer and is_small and len(intervals.still_open(variables)):
            local_search = IteratedLocalSearch(system, base)
            for effort in SETTINGS.pushes:
                local_search.push(
                    intervals, intervals.still_open(variables), effort, witnesses, clock
                )
        second = LONG_CHAINS if is_small else SHORT_CHAINS._replace(patience=LONG_CHAINS.patience)
        chains.push_bounds(intervals, intervals.still_open(variables), second, witnesses, clock)
        for places, changes in witnesses:
            moved = changes != 0
            self.submit_move(
                dict(zip(free[places[moved]].tolist(), changes[moved].tolist(), strict=True))
            )
