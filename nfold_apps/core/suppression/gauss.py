"""Secondary suppression by Gaussian elimination, repeated in randomised orders.

One pass starts with a pool of cells hidden, and publishes each in turn unless that would determine
a sensitive cell (Langsrud, "Secondary cell suppression by Gaussian elimination", 2024). Ours also
keeps the Benders cuts satisfied, and works modulo a prime. It puts the last pattern and its likely
neighbours late in the order, which often gives a cheaper pattern.

This proves nothing. Slacks count only through the cuts, so the result must still be completed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression import tableau
from nfold_apps.core.suppression.problem import SuppressionProblem
from nfold_apps.core.suppression.settings import SETTINGS

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class GaussSuppression:
    def __init__(
        self, problem: SuppressionProblem, sensitive: Array, costs: Array, clock: Clock
    ) -> None:
        self._problem = problem
        self._costs = costs
        self._clock = clock
        self._is_sensitive = np.bincount(sensitive, minlength=len(costs)) > 0
        self._candidates = np.flatnonzero(problem.is_candidate & problem.is_movable)
        self._fixed = np.flatnonzero(problem.is_always_hidden & problem.is_movable)
        self._incidence = abs(problem.matrix)
        self._rng = np.random.default_rng(0)
        ranks = np.unique(costs[self._candidates], return_inverse=True)[1]
        self._fixed_scores = np.zeros(len(costs))
        self._fixed_scores[self._candidates] = SETTINGS.low_cost_weight * (
            1 - ranks / max(ranks.max(initial=0), 1)
        )

        touched = self._incidence.T @ (self._incidence @ problem.is_always_hidden > 0)
        self._fixed_scores += SETTINGS.primary_weight * touched / np.maximum(problem.column_lengths, 1)
        self._fixed_scores += SETTINGS.vw * (1-problem.slacks[0].argsort().argsort()/len(costs))

    @property
    def is_applicable(self) -> bool:
        size = len(self._fixed) + len(self._candidates)
        return SETTINGS.tiny_table_cells < size <= SETTINGS.max_pool_cells

    def improve(self, is_hidden: Array, cuts: tuple[csr_array, Array]) -> Array:
        """From a safe pattern, find one that costs no more and determines no sensitive cell."""
        effort_limit = self._clock.effort + SETTINGS.elimination_effort
        for _ in range(SETTINGS.pools):
            in_pattern = is_hidden[self._candidates]
            scores = self._scores(is_hidden, self._candidates) + 1e3 * in_pattern
            count = in_pattern.sum() + min(in_pattern.sum()+30, SETTINGS.pool_extra_cells)
            chosen = self._candidates[np.argsort(-scores, kind="stable")[:int(count)]]
            run_pass = self._prepare_pass(chosen, cuts)
            for _ in range(SETTINGS.passes_per_pool):
                trial = run_pass(np.argsort(self._scores(is_hidden, chosen)))
                import os,time
                if os.environ.get('D'): print(int(self._costs@trial),round(time.process_time(),1),end=';',flush=True)
                if self._costs @ trial <= self._costs @ is_hidden:
                    is_hidden = trial
                if self._clock.effort > effort_limit:
                    return is_hidden
        return is_hidden

    def _prepare_pass(
        self, chosen: Array, cuts: tuple[csr_array, Array]
    ) -> Callable[[Array], Array]:
        """A function from an order of the chosen candidates to the pattern that it leaves."""
        matrix, rhs = cuts
        pool = np.append(chosen, self._fixed)
        block = self._problem.block(pool).tocsr()
        covering = matrix[rhs > 0][:, pool].tocsc()
        by_column = (covering.indptr, covering.indices, covering.data)
        slacks = self._problem.slacks[:, pool]
        # Random bounds keep the simplex method from stalling.
        fall, rise = SETTINGS.witness_leverage * slacks + 1e-3 * self._rng.random(slacks.shape)
        rows = block.indptr.astype(np.int32), block.indices.astype(np.int32), block.data * 1.0
        full = tableau.new_tableau(rows, -fall, rise)
        one_sided = np.flatnonzero(self._is_sensitive[pool] & ~slacks.all(axis=0))
        changes = np.where(slacks[1, one_sided] > 0, 1, -1) * self._rng.uniform(0.9, 1, len(one_sided))
        tableau.shift_witness(full, one_sided, changes)
        generic = self._rng.uniform(1, 2, len(full.moves)) @ full.moves

        def run_pass(order: Array) -> Array:
            self._clock.check()
            left = generic.copy()
            self.last = tableau.copy_of(full), pool
            tableau.publish_in_turn(
                self.last[0], left, order, self._is_sensitive[pool], by_column, rhs[rhs > 0]
            )
            self._clock.effort += int(full.work[0]) // SETTINGS.work_per_effort
            full.work[0] = 0
            is_hidden = self._problem.is_always_hidden.copy()
            is_hidden[chosen] = left[: len(chosen)] != 0
            return is_hidden

        return run_pass

    def _scores(self, is_hidden: Array, cells: Array) -> Array:
        """A score for staying hidden: mainly the share of a cell's rows with hidden cells."""
        touched = (self._incidence.T @ (self._incidence @ is_hidden > 0))[cells]
        shares = touched / np.maximum(self._problem.column_lengths[cells], 1)
        chance = SETTINGS.random_weight * self._rng.random(len(cells))
        return np.asarray(shares + chance + self._fixed_scores[cells])
