"""Cheaper patterns by Gaussian elimination, again and again in other orders. It proves nothing.

One pass starts with a pool of figures hidden, and publishes each in turn unless that would pin a
sensitive one (Langsrud, 2024) or break a cut. Putting the last pattern and its likely neighbours
late in the order gives one that is often cheaper. Rooms count only through the cuts, so the result
must still be completed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.modular_elimination import PRIME, basis_of, publish_in_turn
from nfold_apps.core.suppression.problem import SuppressionProblem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The moves of a pool fill a dense square.
_MOST_IN_POOL = 6_000
# With fewer figures, branching finds the best pattern before the kernels would have loaded.
FEW_FIGURES = 300
# Beside the last pattern's figures, a pool has so many for each of them, and a few more.
_OTHERS_EACH, _FEW_MORE = 2, 150
_POOLS, _PASSES = 4, 25
# How far the last pattern, chance and a low cost move a figure towards the end of the order.
_LOYALTY, _CHANCE, _THRIFT = 0.5, 0.7, 0.3
# For all passes. Each entry of a pool's moves adds 1 to the clock's effort in a pass.
_MOST_EFFORT = 120_000_000


class Greedy:
    def __init__(
        self, figures: SuppressionProblem, sensitive: Array, costs: Array, clock: Clock
    ) -> None:
        self._figures, self._costs, self._clock = figures, costs, clock
        self._is_sensitive = np.bincount(sensitive, minlength=len(costs)) > 0
        self._candidates = np.flatnonzero(figures.is_candidate & figures.is_movable)
        self._fixed = np.flatnonzero(figures.is_always_hidden & figures.is_movable)
        self._members, self._rng = abs(figures.matrix), np.random.default_rng(0)
        ranks = np.unique(costs[self._candidates], return_inverse=True)[1]
        self._thrift = np.zeros(len(costs))
        self._thrift[self._candidates] = _THRIFT * (1 - ranks / max(ranks.max(initial=0), 1))

    @property
    def suits(self) -> bool:
        size = len(self._fixed) + len(self._candidates)
        return FEW_FIGURES < size <= _MOST_IN_POOL

    def improved(self, is_hidden: Array, cuts: tuple[csr_array, Array]) -> Array:
        """From a safe pattern, one that costs no more and in which the sums pin nothing."""
        last = self._clock.effort + _MOST_EFFORT
        for _ in range(_POOLS):
            own = is_hidden[self._candidates]
            merits = self._merits(is_hidden, self._candidates) + 1e3 * own
            count = (1 + _OTHERS_EACH) * own.sum() + _FEW_MORE
            chosen = self._candidates[np.argsort(-merits, kind="stable")[:count]]
            in_order = self._passes(chosen, cuts)
            for _ in range(_PASSES):
                trial = in_order(np.argsort(self._merits(is_hidden, chosen)))
                if self._costs @ trial <= self._costs @ is_hidden:
                    is_hidden = trial
                if self._clock.effort > last:
                    return is_hidden
        return is_hidden

    def _passes(self, chosen: Array, cuts: tuple[csr_array, Array]) -> Callable[[Array], Array]:
        """A function from an order of the chosen candidates to the pattern that it leaves."""
        (matrix, least), pool = cuts, np.append(chosen, self._fixed)
        block, guards = self._figures.block(pool).tocsr(), matrix[least > 0][:, pool].tocsc()
        basis = basis_of(block.indptr, block.indices, block.data.astype(np.int64), len(pool))
        mix, by_column = (
            self._rng.integers(1, PRIME, len(basis)),
            (guards.indptr, guards.indices, guards.data),
        )
        self._clock.effort += block.nnz * len(pool)

        def in_order(order: Array) -> Array:
            self._clock.check()
            self._clock.effort += basis.size
            stays = publish_in_turn(
                basis.copy(), mix, order, self._is_sensitive[pool], by_column, least[least > 0]
            )
            is_hidden = self._figures.is_always_hidden.copy()
            is_hidden[chosen] = stays[: len(chosen)]
            return is_hidden

        return in_order

    def _merits(self, is_hidden: Array, figures: Array) -> Array:
        """A figure is worth hiding if its sums have hidden figures already."""
        touched = (self._members.T @ (self._members @ is_hidden > 0))[figures]
        shares = touched / np.maximum(np.diff(self._figures.columns.indptr)[figures], 1)
        chance = _CHANCE * self._rng.random(len(figures))
        return np.asarray(shares + _LOYALTY * is_hidden[figures] + chance + self._thrift[figures])
