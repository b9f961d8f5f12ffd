"""The attacker's LP: a cheapest move that shifts a protected sum, or the reason why there is none.

With prices on the published cells, this is the LP of Kelly, Golden and Assad, "Cell suppression:
disclosure protection for sensitive tabular data", 1992. It goes to `dual_simplex`, and to HiGHS if
the table is tiny or the answer must be exact.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Compressed
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression import dual_simplex, highs_moves
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit, Need
from nfold_apps.core.suppression.problem import Move, compressed
from nfold_apps.core.suppression.settings import SETTINGS, Attempt
from nfold_apps.core.suppression.simplex_workspace import WORK, MoveLp, Workspace, new_workspace

# The typical price is estimated from this many candidates.
_SAMPLE_SIZE = 101


class Answer(NamedTuple):
    # Empty if none was found.
    move: Move
    # If there is none: some rows, and multipliers that show how little the sum can shift.
    ray: tuple[Array, Array] | None = None
    gave_up: bool = False


class AttackerLp:
    """Looks for moves in the audit's present pattern. `prices` are those of hiding each cell."""

    def __init__(self, audit: IncrementalAudit, prices: Array, clock: Clock) -> None:
        problem = self._problem = audit.problem
        self._is_hidden = audit.is_hidden
        self._clock = clock
        self.is_tiny = problem.is_movable.sum() <= SETTINGS.tiny_table_cells
        self.prices = prices
        self._is_summed = np.zeros(len(prices), bool)
        rng = np.random.default_rng(0)
        # Random prices keep the LP from being degenerate, and spread moves over the table.
        self._hidden_prices = 1 + rng.random(len(prices))
        self._hidden_prices[problem.is_candidate] *= SETTINGS.secondary_price_factor
        if problem.insiders is not None:
            self._hidden_prices[problem.insiders.known_to >= 0] *= SETTINGS.insider_price_factor
        candidates = np.flatnonzero(problem.is_candidate & problem.is_movable & (prices > 0))
        sample = rng.permutation(candidates)[:_SAMPLE_SIZE]
        slacks = problem.slacks[:, sample].min(axis=0)
        self._sample = prices[sample], np.where(slacks > 0, slacks, np.inf)
        self._current_prices = np.zeros(len(prices))
        self._was_hidden = ~self._is_hidden

    def solve(
        self,
        need: Need,
        shift: float,
        attempt: Attempt,
        *,
        may_hide: bool,
        barred: tuple[int, ...] = (),
        start: Move | None = None,
    ) -> Answer:
        """A cheap move that changes no `barred` cell. `start` is one to repair."""
        self._clock.check()
        requirement = need.requirement
        prices = self._updated_prices()
        to_avoid, frozen = list(need.to_avoid), [*requirement.known, *barred]
        saved = prices[to_avoid + frozen]
        prices[to_avoid] *= np.where(self._is_hidden[to_avoid], SETTINGS.threat_price_factor, 1)
        prices[frozen] = np.inf
        reach = max(abs(shift), need.back_shift)
        hidden_scale = attempt.hidden_price * self._typical_price(reach)
        try:
            if self.is_tiny or attempt.max_work is None:
                return self._by_highs(need, shift, hidden_scale, may_hide)
            return self._by_kernel(need, shift, attempt, reach, hidden_scale, may_hide, start or {})
        finally:
            prices[to_avoid + frozen] = saved

    def solve_exactly(self, need: Need, shift: float) -> Move:
        """The move of hidden cells that goes furthest towards the shift."""
        requirement = need.requirement
        is_usable = self._is_hidden & self._problem.is_movable
        among = np.union1d(np.flatnonzero(is_usable), requirement.cells)
        return highs_moves.cheapest_move(
            self._problem, among, np.zeros(len(among)), requirement, shift, self._clock
        )

    def _updated_prices(self) -> Array:
        changed = np.flatnonzero(self._is_hidden != self._was_hidden)
        if len(changed):
            is_hidden = self._was_hidden[changed] = self._is_hidden[changed]
            prices = np.where(is_hidden, self._hidden_prices[changed], self.prices[changed])
            self._current_prices[changed] = np.where(
                self._problem.is_movable[changed], prices, np.inf
            )
        return self._current_prices

    def _typical_price(self, reach: float) -> float:
        """What it takes to hide enough of a cheap candidate for a change of this size."""
        prices, slacks = self._sample
        if not len(prices):
            return 1.0
        return float(np.sort(prices * np.maximum(reach / slacks, 1))[len(prices) // 4])

    def _by_highs(self, need: Need, shift: float, hidden_scale: float, may_hide: bool) -> Answer:
        prices, requirement = self._current_prices, need.requirement
        may_change = np.isfinite(prices) & (self._is_hidden | may_hide)
        among = np.union1d(np.flatnonzero(may_change), requirement.cells)
        costs = np.where(may_change, prices * np.where(self._is_hidden, hidden_scale, 1), 0)[among]
        return Answer(
            highs_moves.cheapest_move(self._problem, among, costs, requirement, shift, self._clock)
        )

    def _by_kernel(
        self,
        need: Need,
        shift: float,
        attempt: Attempt,
        reach: float,
        hidden_scale: float,
        may_hide: bool,
        start: Move,
    ) -> Answer:
        problem, cells = self._problem, list(need.requirement.cells)
        by_row, by_column, workspace = self._kernel_data
        # Write the sum into the last row, which has an entry in every column.
        first = by_row[0][-2]
        by_row[0][-1] = first + len(cells)
        by_row[1][first : first + len(cells)] = cells
        last_entries = by_column[0][1:][cells] - 1
        by_column[2][last_entries], self._is_summed[cells] = 1.0, True
        lp = MoveLp(
            by_row=by_row,
            by_column=by_column,
            slacks=problem.slacks,
            prices=self._current_prices,
            is_hidden=self._is_hidden,
            is_summed=self._is_summed,
            start_cells=np.fromiter(start, np.int64, len(start)),
            start_changes=np.fromiter(start.values(), float, len(start)),
            shift=float(shift),
            back_shift=float(need.back_shift),
            may_hide=may_hide,
            long_row=SETTINGS.long_row_cells,
            sample_size=attempt.sample_size,
            max_work=attempt.max_work or 0,
            dive_steps=SETTINGS.max_dive_steps if problem.integer else 0,
            decay=attempt.decay,
            min_slack=attempt.min_slack_share * reach,
            keeps_wide_side=attempt.keeps_wide_side,
            hidden_scale=hidden_scale,
        )
        status, places, values = dual_simplex.solve(lp, workspace)
        by_column[2][last_entries], self._is_summed[cells] = 0.0, False
        work = int(workspace.counts[WORK])
        self._clock.effort += int(SETTINGS.effort_per_work * work) + SETTINGS.effort_per_solve
        if status == dual_simplex.INFEASIBLE:
            is_sum = places == problem.matrix.shape[0]
            if start or not is_sum.any():
                return Answer({}, gave_up=True)
            return Answer({}, (places[~is_sum], np.sign(shift) * values[~is_sum] / values[is_sum]))
        values = np.clip(values, -problem.slacks[0, places], problem.slacks[1, places])
        move = {cell: x for cell, x in zip(places.tolist(), values.tolist(), strict=True) if x}
        return Answer(move, gave_up=status == dual_simplex.GAVE_UP)

    @cached_property
    def _kernel_data(self) -> tuple[Compressed, Compressed, Workspace]:
        """The movable cells' entries by row and by column, with a last row for the sum."""
        from scipy.sparse import csr_array, vstack

        problem = self._problem
        movable = csr_array(problem.matrix.multiply(problem.is_movable[None, :]))
        movable.eliminate_zeros()
        rows = vstack([movable, csr_array(np.ones((1, len(self.prices))))], format="csr")
        columns = rows.tocsc()
        columns.sort_indices()
        columns.data[columns.indptr[1:] - 1] = 0
        workspace = new_workspace(rows.shape[0], rows.shape[1], SETTINGS.max_basis)
        return compressed(rows), compressed(columns), workspace
