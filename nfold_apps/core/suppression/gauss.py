"""Secondary suppression by Gaussian elimination, repeated in randomised orders.

One pass starts with a pool of cells hidden, and publishes each in turn unless that would determine
a sensitive cell (Langsrud, "Secondary cell suppression by Gaussian elimination", 2024). Ours also
keeps the Benders cuts satisfied, and a witness for the cells that can move one way only (see
`tableau`). A pool is the best pattern so far with some likely neighbours, and cells in the same
rows as that pattern come late in the order.

This proves nothing. It knows no insiders and no sums, so the result must still be completed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression import tableau
from nfold_apps.core.suppression.problem import Move, Requirement, SuppressionProblem, compressed
from nfold_apps.core.suppression.settings import SETTINGS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A basis move of a table of counts is tried at multiples up to this one.
_MAX_DENOMINATOR = 12
_INTEGRALITY_TOLERANCE = 1e-6


class GaussSuppression:
    def __init__(
        self,
        problem: SuppressionProblem,
        requirements: list[Requirement],
        costs: Array,
        clock: Clock,
    ) -> None:
        self._problem = problem
        self._costs = costs
        self._clock = clock
        sensitive = np.array([requirement.cells[0] for requirement in requirements], int)
        self._is_sensitive = np.bincount(sensitive, minlength=len(costs)) > 0
        # By cell: the larger of its lower and its upper level.
        self._levels = np.zeros(len(costs))
        self._levels[sensitive] = [max(requirement.levels[:2]) for requirement in requirements]
        self._candidates = np.flatnonzero(problem.is_candidate & problem.is_movable)
        self._incidence = abs(problem.matrix)
        self._rng = np.random.default_rng(0)
        # The basis of the best pass, and its pool.
        self._best: tuple[tableau.Tableau, Array] | None = None

        slacks = problem.slacks[:, self._candidates].min(axis=0)
        self._fixed_scores = SETTINGS.primary_weight * self._shares(problem.is_always_hidden)
        self._fixed_scores[self._candidates] -= SETTINGS.low_cost_weight * _ranks(
            costs[self._candidates]
        ) + SETTINGS.low_slack_weight * _ranks(slacks)
        # Elimination shows only that a cell can move, which is enough if slacks dwarf the levels.
        self.is_applicable = bool(
            SETTINGS.tiny_table_cells < problem.is_movable.sum() <= SETTINGS.max_pool_cells
            and len(slacks)
            and self._levels.max() <= SETTINGS.small_level_share * np.median(slacks)
        )

    def prefer(self, relaxed: Array) -> None:
        """Put the cells that a relaxation hides late in all further orders."""
        self._fixed_scores += SETTINGS.relaxation_weight * np.sqrt(relaxed.clip(0, 1))

    def first_pattern(self) -> Array:
        """One pass over the whole table."""
        pool = _Pool(
            self._problem, self._candidates, self._is_sensitive, self._levels, None, self._rng
        )
        is_hidden, basis = self._run_pass(pool, self._problem.is_always_hidden)
        self._best = basis, pool.cells
        return is_hidden

    def improve(self, is_hidden: Array, cuts: tuple[csr_array, Array], effort: float) -> Array:
        """From a safe pattern, find one that costs no more and determines no sensitive cell."""
        effort_limit = self._clock.effort + effort
        for _ in range(SETTINGS.pools):
            in_pattern = is_hidden[self._candidates]
            scores = np.where(in_pattern, np.inf, self._scores(is_hidden, self._candidates))
            count = in_pattern.sum() + np.clip(in_pattern.sum(), *SETTINGS.pool_extra_cells)
            chosen = self._candidates[np.argsort(-scores, kind="stable")[:count]]
            pool = _Pool(self._problem, chosen, self._is_sensitive, self._levels, cuts, self._rng)
            for _ in range(SETTINGS.passes_per_pool):
                trial, basis = self._run_pass(pool, is_hidden)
                if self._costs @ trial <= self._costs @ is_hidden:
                    is_hidden, self._best = trial, (basis, pool.cells)
                if self._clock.effort > effort_limit:
                    return is_hidden
        return is_hidden

    def basis_moves(self) -> list[Move]:
        """Moves within the last pattern, some of which may meet requirements as they are."""
        if self._best is None:
            return []
        basis, cells = self._best
        moves = []
        for changes in basis.moves[basis.lengths > 0]:
            at = np.flatnonzero(changes)
            multiples = np.outer(np.arange(1, _MAX_DENOMINATOR + 1), changes[at])
            is_whole = (np.abs(multiples - np.rint(multiples)) < _INTEGRALITY_TOLERANCE).all(axis=1)
            if is_whole.any():
                whole = np.rint(multiples[is_whole.argmax()])
                pairs = zip(cells[at].tolist(), whole.tolist(), strict=True)
                moves.append({cell: change for cell, change in pairs if change})
        return moves

    def _run_pass(self, pool: _Pool, near: Array) -> tuple[Array, tableau.Tableau]:
        self._clock.check()
        basis, can_move = pool.run_pass(np.argsort(self._scores(near, pool.candidates)))
        self._clock.effort += int(SETTINGS.effort_per_work * pool.take_work())
        is_hidden = self._problem.is_always_hidden.copy()
        is_hidden[pool.cells[can_move]] = True
        return is_hidden, basis

    def _scores(self, is_hidden: Array, cells: Array) -> Array:
        """Cells with a high score come late in the order, and so tend to stay hidden."""
        chance = SETTINGS.random_weight * self._rng.random(len(cells))
        return np.asarray((self._shares(is_hidden) + self._fixed_scores)[cells] + chance)

    def _shares(self, is_hidden: Array) -> Array:
        """By cell: the share of its rows that hold a hidden cell."""
        touched = self._incidence.T @ (self._incidence @ is_hidden > 0)
        return np.asarray(touched / np.maximum(self._problem.column_lengths, 1))


class _Pool:
    """Some candidates, then the cells that are always hidden, and the basis of their moves."""

    def __init__(
        self,
        problem: SuppressionProblem,
        candidates: Array,
        is_sensitive: Array,
        levels: Array,
        cuts: tuple[csr_array, Array] | None,
        rng: np.random.Generator,
    ) -> None:
        from scipy.sparse import csr_array

        self.candidates = candidates
        self.cells = np.append(
            candidates, np.flatnonzero(problem.is_always_hidden & problem.is_movable)
        )
        self._is_sensitive = is_sensitive[self.cells]
        matrix, rhs = cuts or (csr_array((0, len(is_sensitive))), np.zeros(0))
        self._cuts = compressed(matrix[rhs > 0][:, self.cells].tocsc()), rhs[rhs > 0]

        slacks = problem.slacks[:, self.cells]
        self._slacks, self._levels = slacks.min(axis=0), levels[self.cells]
        one_way = np.flatnonzero(self._is_sensitive & ~slacks.all(axis=0))
        leverage = max(SETTINGS.witness_leverage, SETTINGS.leverage_per_cell * len(one_way))
        self._max_entry = (
            SETTINGS.max_entry if len(one_way) > SETTINGS.many_one_way_cells else np.inf
        )
        # Random bounds keep the simplex method from stalling.
        fall, rise = leverage * slacks + 1e-3 * rng.random(slacks.shape)
        rows = compressed(problem.block(self.cells).tocsr())
        self._basis = tableau.new_tableau(rows, -fall, rise)
        changes = np.where(slacks[1, one_way] > 0, 1, -1) * rng.uniform(0.9, 1, len(one_way))
        tableau.shift_witness(self._basis, one_way, changes)
        self._generic = rng.uniform(1, 2, len(self._basis.moves)) @ self._basis.moves

    def run_pass(self, order: Array) -> tuple[tableau.Tableau, Array]:
        """Publish candidates in this order. Return the basis left, and which cells it moves."""
        basis, generic = tableau.copy_of(self._basis), self._generic.copy()
        cells = np.flatnonzero(self._levels)
        stretches, served_by = np.zeros((2, len(basis.moves))), np.zeros((2, len(cells)), np.int64)
        levels = tableau.Levels(cells, self._levels[cells], self._slacks, stretches, served_by)
        tableau.publish_in_turn(
            basis, generic, order, self._is_sensitive, *self._cuts, levels, self._max_entry
        )
        return basis, generic != 0

    def take_work(self) -> int:
        """The work since the last call."""
        work, self._basis.work[0] = int(self._basis.work[0]), 0
        return work


def _ranks(values: Array) -> Array:
    """From 0 for the least value up to 1. Equal values have one rank."""
    return np.asarray(np.searchsorted(np.sort(values), values) / max(len(values), 1))
