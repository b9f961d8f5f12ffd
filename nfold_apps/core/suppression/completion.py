"""The primal heuristic: complete a pattern to a safe one, and then clean it up.

For each unmet requirement in turn, the cells of a cheapest move are hidden. The clean-up then
publishes cells that no requirement needs. This is the scheme of Kelly, Golden and Assad (1992; see
`attacker_lp`). Ours starts from the master's pattern, looks in subtables of a large table, and uses
the cuts to skip cells that are sure to be needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array, entries_of
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.attacker_lp import cheapest_move
from nfold_apps.core.suppression.cuts import CUT_TOLERANCE
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.problem import Move, Requirement
from nfold_apps.core.suppression.settings import SETTINGS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The cost of moving a hidden cell, as a share of a median candidate's. It keeps moves short.
_HIDDEN_CELL_COST = 1e-3


class Unprotectable(Exception):
    """These requirements are not met even with every candidate hidden."""

    def __init__(self, requirements: list[Requirement]) -> None:
        super().__init__(requirements)
        self.requirements = requirements


class Completion:
    """Changes the pattern of an incremental audit in place."""

    def __init__(
        self,
        audit: IncrementalAudit,
        lazy_requirements: Callable[[IncrementalAudit], Iterable[Requirement]],
        costs: Array,
        tie_breakers: Array,
        clock: Clock,
    ) -> None:
        self._audit = audit
        self._lazy_requirements = lazy_requirements
        self._clock = clock
        is_movable = audit.problem.is_movable
        candidates = (is_movable & audit.problem.is_candidate).sum()
        self._is_small = (
            candidates <= SETTINGS.full_table_candidates
            and is_movable.sum() <= 4 * SETTINGS.full_table_candidates
        )
        median_cost = float(np.median(costs[costs > 0])) if costs.any() else 1.0
        ranks = np.argsort(np.argsort(tie_breakers, kind="stable")) / len(tie_breakers)
        self._unit_costs = costs / median_cost + _HIDDEN_CELL_COST + 0.1 * ranks

    def open_requirements(self) -> Iterator[int]:
        """The index of each open requirement once, including lazy ones that arise meanwhile."""
        audit, yielded = self._audit, set[int]()
        while True:
            audit.add_requirements(self._lazy_requirements(audit))
            audit.changed.clear()
            if not (waiting := [k for k in audit.open_requirements() if k not in yielded]):
                return
            yielded.update(waiting)
            yield from (k for k in waiting if audit.missing_shifts(k))

    def complete(self) -> Array:
        """Make the pattern safe, and return the cells that were hidden to do so."""
        before = self._audit.is_hidden.copy()
        self._meet_all()
        self._publish_idle()
        return np.flatnonzero(self._audit.is_hidden & ~before)

    def _meet_all(self) -> None:
        audit = self._audit
        effort_limit = self._clock.effort + SETTINGS.full_table_effort
        for k in self.open_requirements():
            self._clock.check()
            spaces = self._search_spaces(
                audit.requirements[k], may_use_full_table=self._clock.effort < effort_limit
            )
            if not any(self._hide_cheapest_moves(k, among) for among in spaces):
                return self.require_possible()

    def _publish_idle(self) -> None:
        """Publish the cells that no move touches, unless that raises an unmet lazy requirement."""
        audit = self._audit
        is_idle = audit.is_hidden & audit.problem.is_candidate
        is_idle[[cell for move in audit.distinct_moves() for cell in move]] = False
        if is_idle.any():
            self._try_to_publish(np.flatnonzero(is_idle))

    def require_possible(self) -> None:
        """Hide every candidate, and raise Unprotectable if that is not enough."""
        audit = self._audit
        audit.hide(np.flatnonzero(audit.problem.is_candidate))
        audit.find_moves_by_chains(self._clock)
        unmet = [
            audit.requirements[k]
            for k in self.open_requirements()
            if not (
                audit.try_to_meet(k, self._clock) or audit.try_to_meet(k, self._clock, exactly=True)
            )
        ]
        if unmet:
            raise Unprotectable(unmet)

    def _search_spaces(
        self, requirement: Requirement, *, may_use_full_table: bool
    ) -> Iterator[Array]:
        """The sets of cells among which to look for a move, in turn. The last is the full table."""
        audit, is_movable = self._audit, self._audit.problem.is_movable
        if may_use_full_table and self._is_small:
            yield np.union1d(np.flatnonzero(is_movable), requirement.cells)
        for size in SETTINGS.subtable_sizes:
            each = max(size // len(requirement.cells), 1)
            subtables = [
                audit.neighbourhoods.subtable(cell, audit.is_hidden, each)
                for cell in requirement.cells
            ]
            yield np.unique(np.concatenate(subtables))
        yield np.union1d(np.flatnonzero(is_movable), requirement.cells)

    def _hide_cheapest_moves(self, k: int, among: Array) -> bool:
        """Hide the cells of the cheapest moves for requirement k. Return whether it is met."""
        audit, problem, requirement = self._audit, self._audit.problem, self._audit.requirements[k]
        while shifts := audit.missing_shifts(k):
            unit_costs = np.where(
                audit.is_hidden[among], _HIDDEN_CELL_COST, self._unit_costs[among]
            )
            # Moves that reach their shift come first, and among those the cheapest.
            options = []
            for shift in shifts:
                move = cheapest_move(problem, among, unit_costs, requirement, shift, self._clock)
                falls_short = requirement.shift_by(move) / shift < 1 - CUT_TOLERANCE
                cost = self._added_cost(move)
                options.append(((falls_short, cost), move))
                if not falls_short and not cost:
                    break
            for _, move in sorted(options, key=lambda option: option[0]):
                if audit.missing_shifts(k):
                    audit.hide(np.array(list(move), int))
                    audit.submit_move(move)
            if audit.missing_shifts(k) == shifts:
                return False
        return True

    def _added_cost(self, move: Move) -> float:
        moved = np.array(list(move), int)
        return float(self._unit_costs[moved] @ ~self._audit.is_hidden[moved])

    def clean_up(self, added_cells: Array, cuts: csr_array, rhs: Array) -> None:
        """Try to publish the added cells and those in the same rows, the most expensive first.

        Every safe pattern without idle cells satisfies ``cuts @ is_hidden >= rhs``.
        """
        audit, problem = self._audit, self._audit.problem
        near = np.union1d(added_cells, problem.cells_in(problem.rows_with(added_cells)))
        near = near[problem.is_candidate[near] & audit.is_hidden[near]]
        columns = cuts.tocsc()
        surplus = cuts @ audit.is_hidden - rhs
        effort_limit = self._clock.effort + SETTINGS.clean_up_effort
        for cell in near[np.argsort(-self._unit_costs[near], kind="stable")].tolist():
            self._clock.check()
            if self._clock.effort > effort_limit:
                break
            if not audit.is_hidden[cell]:
                continue
            to_publish = _published_with(cell, cuts, columns, surplus, audit.is_hidden)
            if to_publish is not None and self._try_to_publish(to_publish):
                at = entries_of(columns.indptr, to_publish)
                np.subtract.at(surplus, columns.indices[at], columns.data[at])
        self._publish_idle()

    def _try_to_publish(self, to_publish: Array) -> bool:
        """Publish these cells if every requirement can be met without them. Return whether so."""
        audit = self._audit
        dependents = {k for cell in to_publish.tolist() for k in audit.dependent_requirements(cell)}
        if len(dependents) > SETTINGS.max_dependent_requirements:
            return False
        moves = [move for k in dependents for move in audit.moves[k]]
        audit.publish(to_publish)
        if all(audit.try_to_meet(k, self._clock) for k in self.open_requirements()):
            return True
        audit.hide(to_publish)
        for move in moves:
            audit.submit_move(move)
        self._meet_all()
        return False


def _published_with(
    cell: int, cuts: csr_array, columns: csr_array, surplus: Array, is_hidden: Array
) -> Array | None:
    """The cell, and those that partner cuts make idle without it. None if a cut needs the cell.

    `columns` is `cuts` by column, and `surplus` is by how much the pattern exceeds each cut.
    """
    to_publish = [cell]
    lost: dict[int, float] = {}
    for member in to_publish:
        at = np.s_[columns.indptr[member] : columns.indptr[member + 1]]
        for row, weight in zip(
            columns.indices[at].tolist(), columns.data[at].tolist(), strict=True
        ):
            lost[row] = lost.get(row, 0.0) + weight
            if weight > 0 and surplus[row] - lost[row] < -CUT_TOLERANCE:
                members = np.s_[cuts.indptr[row] : cuts.indptr[row + 1]]
                idle = cuts.indices[members][cuts.data[members] < 0]
                if len(idle) != 1:
                    return None
                if idle[0] not in to_publish and is_hidden[idle[0]]:
                    to_publish.append(int(idle[0]))
    return np.array(to_publish)
