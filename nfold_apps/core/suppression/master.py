"""The Benders master problem: the cheapest 0-1 pattern that satisfies all cuts so far.

It is a relaxation, so its dual bound holds for every safe pattern. It falls into connected
components, and only those with a violated cut are solved again. A small component is solved by
branch and bound. A large one gets an LP bound, a dive and a local search, unless a proof is asked
for.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, by_group, connected_components_of
from nfold_apps.core.heuristics.diving import BoundChange, DiveStep, dive
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.cuts import CUT_TOLERANCE, Cut
from nfold_apps.core.suppression.master_exact import SmallComponentSolver
from nfold_apps.core.suppression.master_local_search import search_cover
from nfold_apps.core.suppression.settings import SETTINGS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The tie breakers of one component add up to this share of a unit of cost.
_TIE_WEIGHT = 0.01
# The share by which a bound from HiGHS may be too high.
_BOUND_TOLERANCE = 1e-9
# How a large component is solved: only for the bound of its relaxation, from that relaxation and by
# local search, or by branching.
MasterMode = Literal["bound", "relax", "prove"]
BOUND: MasterMode = "bound"
RELAX: MasterMode = "relax"
PROVE: MasterMode = "prove"
# A solver's value counts as an integer, or as zero, within this.
_INTEGRALITY_TOLERANCE = 1e-6


class MasterProblem:
    """Costs are integers. Among patterns of equal cost, small `tie_breakers` are preferred."""

    def __init__(self, costs: Array, tie_breakers: Array) -> None:
        self._costs, self._tie_breakers = costs, tie_breakers
        self._cuts: list[Cut] = []
        self._known: set[bytes] = set()
        self.is_selected = np.zeros(len(costs), bool)
        # The point of the relaxation, in the components that were solved for their BOUND.
        self.relaxed = np.zeros(len(costs))
        # Each component's dual bound is stored at one of its cells, so bounds add up when
        # components merge.
        self._bounds = np.zeros(len(costs))
        self._is_proven = np.ones(len(costs), bool)

    @property
    def bound(self) -> float:
        return float(self._bounds.sum())

    def add(self, cuts: Iterable[Cut]) -> int:
        """Add the cuts that are new, and return their number."""
        before = len(self._cuts)
        for cut in cuts:
            key = cut.candidates.astype(np.int64).tobytes() + cut.weights.tobytes()
            if key not in self._known:
                self._known.add(key)
                self._cuts.append(cut)
        return len(self._cuts) - before

    def rows(self) -> tuple[csr_array, Array]:
        """All cuts as (matrix, rhs), for ``matrix @ is_hidden >= rhs``."""
        from scipy.sparse import csr_array

        cuts = self._cuts
        starts = np.cumsum([0, *(len(cut.weights) for cut in cuts)], dtype=np.int32)
        columns = np.concatenate([starts[:0], *(cut.candidates for cut in cuts)], dtype=np.int32)
        weights = np.concatenate([np.zeros(0), *(cut.weights for cut in cuts)])
        matrix = csr_array((weights, columns, starts), shape=(len(cuts), len(self._costs)))
        return matrix, np.array([cut.rhs for cut in cuts])

    def solve(self, clock: Clock, mode: MasterMode) -> None:
        """Solve each component with a violated cut again. To PROVE, each unproven one too."""
        matrix, rhs = _relevant_cuts(*self.rows())
        if not len(rhs):
            return
        of_row, of_cell = connected_components_of(matrix)
        stale = of_row[matrix @ self.is_selected < rhs - CUT_TOLERANCE]
        stale = np.union1d(stale, stale if mode != PROVE else of_cell[~self._is_proven])
        rows_of, members = by_group(of_row, stale.tolist()), by_group(of_cell, stale.tolist())
        sums = np.bincount(of_cell, self._tie_breakers)[of_cell]
        costs = self._costs + _TIE_WEIGHT * self._tie_breakers / np.where(sums > 0, sums, 1)
        is_many = len(rows_of) > SETTINGS.few_components
        kernel = SmallComponentSolver(matrix, rhs, costs, is_many=is_many)
        for done, (component, rows) in enumerate(rows_of.items()):
            clock.check(done / len(rows_of))
            cells = members[component]
            is_small = len(cells) <= SETTINGS.small_component_cells
            if is_small and kernel.try_to_solve(rows, cells, self.is_selected):
                bound = float(self._costs[cells] @ self.is_selected[cells])
            else:
                bound = self._solve_with_highs(
                    matrix[rows][:, cells], rhs[rows], costs[cells], cells, mode, clock
                )
            bound = max(bound, self._bounds[cells].sum())
            self._is_proven[cells] = bound >= self._costs[cells] @ self.is_selected[cells]
            self._bounds[cells] = 0.0
            self._bounds[cells[0]] = bound

    def _solve_with_highs(
        self,
        matrix: csr_array,
        rhs: Array,
        costs: Array,
        cells: Array,
        mode: MasterMode,
        clock: Clock,
    ) -> float:
        """Select among one component's cells. Return a dual bound on their cost."""
        zeros = np.zeros(len(cells))
        model = highs.Model(
            costs, zeros, zeros + 1, matrix.tocsc(), rhs - CUT_TOLERANCE, rhs + np.inf
        )
        if len(cells) <= SETTINGS.small_component_cells or mode == PROVE:
            nodes = None if mode == PROVE else SETTINGS.highs_nodes
            gap = 1 - 2 * _TIE_WEIGHT if len(cells) > SETTINGS.small_component_cells else 0.0
            found = highs.branch(
                model, clock, absolute_gap=gap, node_limit=nodes, as_heuristic=True
            )
            bound = found.bound
            x = self.is_selected[cells] if found.x is None else found.x > 0.5
        elif mode == BOUND:
            relaxed = highs.Simplex(model, clock, presolve=False).solve()
            bound, x = relaxed.bound, zeros > 0
            self.relaxed[cells] = 0 if relaxed.x is None else relaxed.x
        else:
            bound, x = _dive(model, clock)
            work = min(SETTINGS.search_work_per_entry * matrix.nnz, SETTINGS.max_search_work)
            improved = search_cover(matrix, rhs, costs, x, work)
            x = x if improved is None else improved
        self.is_selected[cells] = x
        if not math.isfinite(bound):
            return 0.0
        # Take off the tie breakers, with a margin, and round up to an integer cost.
        return math.ceil(bound * (1 - _BOUND_TOLERANCE) - 1.5 * _TIE_WEIGHT)


def _dive(model: highs.Model, clock: Clock) -> tuple[float, Array]:
    """The relaxation's bound, and a point from rounding its largest fractions up in a dive."""
    simplex = highs.Simplex(model, clock, presolve=False)
    effort_limit = clock.effort + SETTINGS.dive_effort
    first = simplex.solve()
    if (x := first.x) is None:
        return -math.inf, np.zeros(len(model.cost), bool)

    def fix_largest_fractions(x: Array) -> DiveStep | None:
        fractional = np.flatnonzero(np.abs(x - 0.5) < 0.5 - _INTEGRALITY_TOLERANCE)
        if clock.effort >= effort_limit or not len(fractional):
            return None
        largest = fractional[np.argsort(-x[fractional], kind="stable")]
        count = 1 + int(x[fractional].sum()) // SETTINGS.dive_batch_divisor
        return DiveStep([BoundChange(int(column), 1, 1) for column in largest[:count]])

    was_used = x > _INTEGRALITY_TOLERANCE
    for point, _ in dive(simplex, x, fix_largest_fractions):
        if point is not None:
            x = point
            was_used |= point > _INTEGRALITY_TOLERANCE
    # Where the dive was easy, so is branching on the cells that it used.
    if (
        clock.effort < effort_limit - SETTINGS.dive_effort / 2
        and model.cost @ x > SETTINGS.sub_mip_cost_ratio * first.bound + 1
    ):
        sub_mip = replace(model, upper=was_used * 1.0)
        found = highs.branch(
            sub_mip,
            clock,
            absolute_gap=1 - 2 * _TIE_WEIGHT,
            relative_gap=(SETTINGS.sub_mip_gap, 0.0),
            start=np.rint(x),
            node_limit=1,
            as_heuristic=True,
        )
        x = x if found.x is None else found.x
    return first.bound, x > 0.5


def _relevant_cuts(matrix: csr_array, rhs: Array) -> tuple[csr_array, Array]:
    """The cuts that a pattern can violate if each of its cells helps to satisfy some cut.

    A cut with ``rhs <= 0`` can be violated only by hiding a cell with a negative weight in it.
    """
    is_live = rhs > 0
    count = -1
    helps, burdens = (matrix > 0).astype(np.float32), (matrix < 0).astype(np.float32)
    while count < (count := int(is_live.sum())):
        is_live |= burdens @ (helps.T @ is_live > 0) > 0
    return matrix[np.flatnonzero(is_live)], rhs[is_live]
