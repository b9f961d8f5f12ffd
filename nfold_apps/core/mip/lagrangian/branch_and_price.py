"""Branch and price: a best-first tree whose nodes restrict arcs, with column generation in each.

See Barnhart, Johnson, Nemhauser, Savelsbergh and Vance, "Branch-and-price", 1998. Branching on an
arc's interval leaves the brick's problem of the same form. The arc is chosen by pseudocosts that
strong branching initialises (Achterberg, Koch and Martin, "Branching rules revisited", 2005). It
tries first the decisions that move the most priced flow, which are those of the largest bricks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound.best_first import NodeQueue
from nfold_apps.core.mip.lagrangian.brick_relaxation import Prices
from nfold_apps.core.mip.lagrangian.column_generation import ColumnGeneration, Relaxation
from nfold_apps.core.mip.lagrangian.pricing import free_terms
from nfold_apps.core.mip.lagrangian.problem import BrickProblem
from nfold_apps.core.model.incumbent import IncumbentView, Value

_INTEGRALITY_TOLERANCE = 1e-5


@dataclass
class BranchingSettings:
    # The most splits without a pseudocost that a node tries.
    strong_candidates: int = 2
    # The search goes on with a child whose bound lies within this share of the gap, to find points.
    plunge_share: float = 0.5
    # In a split's score, each child gains at least this share of the bound.
    least_gain: float = 1e-6


SETTINGS = BranchingSettings()


class _Split(NamedTuple):
    """The arc has at most so many units in one child, and more in the other."""

    arc: int
    units: float


class _Node(NamedTuple):
    # Each is an arc, and its fewest and most units.
    restrictions: tuple[tuple[int, float, float], ...]
    # In the problem's unit.
    bound: float
    duals: Array
    # The candidates, the most promising first.
    splits: list[_Split]


class BranchAndPrice:
    def __init__(
        self,
        problem: BrickProblem,
        columns: ColumnGeneration,
        root: Relaxation,
        incumbent: IncumbentView,
    ) -> None:
        self._problem = problem
        self._columns = columns
        self._incumbent = incumbent
        self._scores: dict[_Split, list[float]] = {}
        self._queue = NodeQueue[_Node](newest_first=True)
        # The child that is taken next, ahead of the queue.
        self._next: _Node | None = None
        # The relaxation that was solved last, among those that the incumbent did not prune.
        self.latest = root
        self._add(self._node((), root.point.bound, root))

    @property
    def is_exhausted(self) -> bool:
        return not (self._queue or self._next)

    def step(self) -> Value:
        """Branch once, and return the bound of the whole tree."""
        node, self._next = self._next or self._queue.pop()[1], None
        if self._is_finished(node):
            self._add(node)
            return self._queue.dual_bound
        untried = [split for split in node.splits if split not in self._scores]
        tried = {s: self._children(node, s) for s in untried[: SETTINGS.strong_candidates]}
        known = (split for split in node.splits if split in self._scores)
        best = max(known, key=lambda split: float(np.mean(self._scores[split])))
        better, worse = sorted(tried.get(best) or self._children(node, best), key=lambda n: n.bound)
        self._add(worse)
        bound = self._problem.in_money(better.bound)
        least = min(bound, self._queue.dual_bound)
        if not self._is_finished(better) and (
            bound - least <= SETTINGS.plunge_share * (self._incumbent.value - least)
        ):
            self._next = better
        else:
            self._add(better)
        return least

    def _is_finished(self, node: _Node) -> bool:
        return not node.splits or self._incumbent.is_closed_by(self._problem.in_money(node.bound))

    def _add(self, node: _Node) -> None:
        bound = self._problem.in_money(node.bound)
        if self._is_finished(node):
            self._queue.close(bound)
        else:
            self._queue.push(bound, node)

    def _children(self, node: _Node, split: _Split) -> list[_Node]:
        """Solve both children, and record the split's score."""
        problem, children = self._problem, []
        for low, high in ((0.0, split.units), (split.units + 1, math.inf)):
            restrictions = (*node.restrictions, (split.arc, low, high))
            bound, relaxation = self._columns.ascend(node.duals, self._terms(restrictions))
            children.append(self._node(restrictions, max(bound, node.bound), relaxation))
        cutoff = min(float(self._incumbent.value / problem.unit), problem.largest_cost)
        least = SETTINGS.least_gain * abs(node.bound)
        down, up = (max(min(child.bound, cutoff) - node.bound, least) for child in children)
        self._scores.setdefault(split, []).append(math.sqrt(down * up))
        return children

    def _terms(self, restrictions: tuple[tuple[int, float, float], ...]) -> Prices:
        terms = free_terms(self._problem)
        for arc, low, high in restrictions:
            terms.low[arc], terms.high[arc] = max(terms.low[arc], low), min(terms.high[arc], high)
        return terms

    def _node(
        self,
        restrictions: tuple[tuple[int, float, float], ...],
        bound: float,
        relaxation: Relaxation | None,
    ) -> _Node:
        """If the relaxation leaves no decision open, its point is submitted."""
        if relaxation is None:
            return _Node(restrictions, bound, np.zeros(0), [])
        self.latest = relaxation
        if not (splits := self._open_decisions(relaxation)):
            x = relaxation.weights @ relaxation.support.units
            self._incumbent.submit(x)
            terms = relaxation.point.prices
            is_inside = (terms.low < x) & (x < terms.high)
            fractional = np.flatnonzero(is_inside & (abs(x - np.rint(x)) > _INTEGRALITY_TOLERANCE))
            splits = [_Split(int(arc), float(np.floor(x[arc]))) for arc in fractional]
        return _Node(restrictions, bound, relaxation.point.duals, splits)

    def _open_decisions(self, relaxation: Relaxation) -> list[_Split]:
        """The splits that part a brick's patterns, by falling priced flow between their sides."""
        problem, (point, support, weights) = self._problem, relaxation
        starts, arcs, units = support.units.indptr, support.units.indices, support.units.data
        scored: list[tuple[float, int, float]] = []
        for brick in np.unique(support.brick[problem.brick_count :]):
            first, last = problem.bricks.first_arcs[brick : brick + 2]
            patterns = np.flatnonzero(support.brick == brick)
            x, weight = np.zeros((len(patterns), last - first)), weights[patterns]
            for row, pattern in zip(x, patterns, strict=True):
                at = slice(starts[pattern], starts[pattern + 1])
                row[arcs[at] - first] = units[at]
            limits = problem.convex_up_to(np.arange(first, last), x.min(axis=0))
            open_arcs = np.flatnonzero(x.max(axis=0) > limits)
            is_above = (x > limits)[:, open_arcs].T
            # The covariance of the side with each arc's units.
            spread = (is_above - (is_above @ weight)[:, None]) * weight @ x
            scores = np.abs(spread) @ np.abs(point.prices.per_unit[first:last])
            scored += zip(-scores, (first + open_arcs).tolist(), limits[open_arcs], strict=True)
        return [_Split(arc, float(limit)) for _, arc, limit in sorted(scored)]
