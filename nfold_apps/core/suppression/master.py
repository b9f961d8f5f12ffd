"""The cheapest pattern that keeps all cuts so far. No safe pattern costs less."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, by_group, connected_components_of
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.cuts import LENIENCE, Cut
from nfold_apps.core.suppression.master_exact import SmallCovers
from nfold_apps.core.suppression.master_local_search import cheap_cover

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# All ties of one part add up to this share of a unit of cost.
_TIES = 0.01
# The share by which a bound from HiGHS may be too high.
_NOISE = 1e-9
# With fewer parts, HiGHS is done before the kernel would have loaded.
FEW_PARTS = 30
_SMALL_PART, _NODES, _DIVE_EFFORT = 300, 200, 300_000_000
_WORK_PER_ENTRY, _MOST_WORK = 300, 10_000_000
# How a large part is solved: from its relaxation and by local search, or by branching.
Effort = Literal["relax", "prove"]
RELAX: Effort = "relax"
PROVE: Effort = "prove"
# A solver's value counts as whole, or as zero, within this.
_NEARLY_WHOLE = 1e-6


class MasterProblem:
    """Costs are whole. Among patterns of one cost, those with small `ties` are preferred."""

    def __init__(self, costs: Array, ties: Array) -> None:
        self._costs, self._ties = costs, ties
        self._cuts: list[Cut] = []
        self._known: set[bytes] = set()
        self.is_taken = np.zeros(len(costs), bool)
        # Each part's bound stands at one of its figures.
        self._bounds, self._is_proven = np.zeros(len(costs)), np.ones(len(costs), bool)

    @property
    def bound(self) -> float:
        return float(self._bounds.sum())

    def add(self, cuts: Iterable[Cut]) -> int:
        """Return how many are new."""
        before = len(self._cuts)
        for cut in cuts:
            if (
                key := cut.candidates.astype(np.int64).tobytes() + cut.weights.tobytes()
            ) not in self._known:
                self._known.add(key)
                self._cuts.append(cut)
        return len(self._cuts) - before

    def rows(self) -> tuple[csr_array, Array]:
        from scipy.sparse import csr_array

        cuts = self._cuts
        starts = np.cumsum([0, *(len(cut.weights) for cut in cuts)], dtype=np.int32)
        columns = np.concatenate([starts[:0], *(cut.candidates for cut in cuts)], dtype=np.int32)
        weights = np.concatenate([np.zeros(0), *(cut.weights for cut in cuts)])
        matrix = csr_array((weights, columns, starts), shape=(len(cuts), len(self._costs)))
        return matrix, np.array([cut.least for cut in cuts])

    def solve(self, clock: Clock, effort: Effort) -> None:
        """Solve again each part that breaks a cut. To PROVE, each unproven one too."""
        matrix, least = _relevant(*self.rows())
        if not len(least):
            return
        of_row, of_figure = connected_components_of(matrix)
        stale = of_row[matrix @ self.is_taken < least - LENIENCE]
        stale = np.union1d(stale, stale if effort == RELAX else of_figure[~self._is_proven])
        rows_of, members = by_group(of_row, stale.tolist()), by_group(of_figure, stale.tolist())
        sums = np.bincount(of_figure, self._ties)[of_figure]
        costs = self._costs + _TIES * self._ties / np.where(sums > 0, sums, 1)
        small = SmallCovers(matrix, least, costs, is_many=len(rows_of) > FEW_PARTS)
        for done, (part, rows) in enumerate(rows_of.items()):
            clock.check(done / len(rows_of))
            own = members[part]
            if len(own) <= _SMALL_PART and small.solves(rows, own, self.is_taken):
                bound = float(self._costs[own] @ self.is_taken[own])
            else:
                bound = self._large(
                    matrix[rows][:, own], least[rows], costs[own], own, effort, clock
                )
            bound = max(bound, self._bounds[own].sum())
            self._is_proven[own] = bound >= self._costs[own] @ self.is_taken[own]
            self._bounds[own], self._bounds[own[0]] = 0.0, bound

    def _large(
        self,
        matrix: csr_array,
        least: Array,
        costs: Array,
        own: Array,
        effort: Effort,
        clock: Clock,
    ) -> float:
        """Choose among one part's figures. Return a bound on their cost."""
        zeros = np.zeros(len(own))
        model = highs.Model(
            costs, zeros, zeros + 1, matrix.tocsc(), least - LENIENCE, least + np.inf
        )
        if len(own) <= _SMALL_PART or effort == PROVE:
            nodes = None if effort == PROVE else _NODES
            gap = 1 - 2 * _TIES if len(own) > _SMALL_PART else 0.0
            found = highs.branch(model, clock, absolute_gap=gap, nodes=nodes, quick=True)
            bound, x = found.bound, self.is_taken[own] if found.x is None else found.x > 0.5
        else:
            bound, x = _dived(model, clock)
            searched = cheap_cover(
                matrix, least, costs, x, min(_WORK_PER_ENTRY * matrix.nnz, _MOST_WORK)
            )
            x = x if searched is None else searched
        self.is_taken[own] = x
        return math.ceil(bound * (1 - _NOISE) - 1.5 * _TIES) if math.isfinite(bound) else 0.0


def _dived(model: highs.Model, clock: Clock) -> tuple[float, Array]:
    """The relaxation's bound, and a point from rounding its largest fractions up, by and by."""
    simplex, last = highs.Simplex(model, clock, presolve=False), clock.effort + _DIVE_EFFORT
    first = simplex.solve()
    if (x := first.x) is None:
        return -math.inf, np.zeros(len(model.cost), bool)
    was_used = x > _NEARLY_WHOLE
    while clock.effort < last and len(
        fractional := np.flatnonzero(np.abs(x - 0.5) < 0.5 - _NEARLY_WHOLE)
    ):
        largest = fractional[np.argsort(-x[fractional], kind="stable")]
        for column in largest[: 1 + int(x[fractional].sum()) // 12]:
            simplex.set_bounds(int(column), 1, 1)
        if (rounder := simplex.solve().x) is None:
            break
        x, was_used = rounder, was_used | (rounder > _NEARLY_WHOLE)
    # Where the dive was easy, so is branching on the figures that it met.
    if clock.effort < last - _DIVE_EFFORT / 2 and model.cost @ x > 1.005 * first.bound + 1:
        near = replace(model, upper=was_used * 1.0)
        found = highs.branch(
            near,
            clock,
            absolute_gap=1 - 2 * _TIES,
            relative_gap=(0.003, 0.0),
            start=np.rint(x),
            nodes=1,
            quick=True,
        )
        x = x if found.x is None else found.x
    return first.bound, x > 0.5


def _relevant(matrix: csr_array, least: Array) -> tuple[csr_array, Array]:
    """The cuts that can be broken by a pattern in which every figure serves some cut."""
    is_live, count = least > 0, -1
    helps, burdens = (matrix > 0).astype(np.float32), (matrix < 0).astype(np.float32)
    while count < (count := int(is_live.sum())):
        is_live |= burdens @ (helps.T @ is_live > 0) > 0
    return matrix[np.flatnonzero(is_live)], least[is_live]
