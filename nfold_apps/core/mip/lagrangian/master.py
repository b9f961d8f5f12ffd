"""The restricted master problem of column generation: an LP over the known patterns.

See Luebbecke and Desrosiers, "Selected topics in column generation", 2005. In ours each brick's
first pattern is its *key*, and a column is another pattern's difference from the key. So a brick
that never changes its pattern takes no row and no column. The linking rows are soft, which keeps
their duals in a box.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.brick_relaxation import Prices
from nfold_apps.core.mip.lagrangian.pricing import is_allowed
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.runtime.clock import Clock

# A soft row counts as met within this many units, and a smaller weight as 0.
_FEASIBILITY_TOLERANCE = 1e-6


class MasterSolution(NamedTuple):
    value: float
    duals: Array
    # For each pattern.
    weights: Array
    # For each linking row: whether the box holds its dual back.
    is_held: Array


class Master:
    """Columns: two for each linking row, which is soft, and the patterns other than the keys.

    Rows: the linking rows, and then those of the bricks, in the order of their need.
    """

    def __init__(self, problem: BrickProblem, keys: Patterns, clock: Clock) -> None:
        from scipy.sparse import eye_array, hstack

        self._problem = problem
        self.patterns = self._keys = keys
        # Costs are divided by this, to suit the solver's tolerances.
        self._unit = float(np.abs(keys.cost).sum()) / max(100 * len(keys.cost), 1) or 1.0
        self._row_of_brick = np.full(problem.brick_count, -1)
        links = len(problem.rhs)
        self._by_arc = problem.matrix.T.tocsr()
        self._key_usage = keys.units @ self._by_arc
        soft = eye_array(links)
        rhs = problem.rhs - problem.matrix @ keys.units.sum(axis=0)
        zeros = np.zeros(2 * links)
        matrix = hstack([-soft, soft], "csc")
        self._model = highs.Model(zeros, zeros, zeros + np.inf, matrix, rhs, rhs)
        self._simplex = highs.Simplex(self._model, clock, primal=True, presolve=False)

    def add(self, patterns: Patterns) -> None:
        from scipy.sparse import csc_array

        if not (count := len(patterns.brick)):
            return
        model, old = self._model, self._model.matrix
        bricks = arrays.distinct(patterns.brick[self._row_of_brick[patterns.brick] < 0])
        self._row_of_brick[bricks] = old.shape[0] + np.arange(len(bricks))
        new = patterns.units @ self._by_arc - self._key_usage[patterns.brick]
        # Each new column ends with a 1 in its brick's row.
        ends = new.indptr[1:]
        values = np.append(old.data, np.insert(new.data, ends, 1.0))
        rows = np.append(
            old.indices, np.insert(new.indices, ends, self._row_of_brick[patterns.brick])
        )
        starts = np.append(old.indptr, old.nnz + ends + np.arange(1, count + 1))
        shape = old.shape[0] + len(bricks), old.shape[1] + count
        costs = (patterns.cost - self._keys.cost[patterns.brick]) / self._unit
        self._model = highs.Model(
            cost=np.append(model.cost, costs),
            lower=np.append(model.lower, np.zeros(count)),
            upper=np.append(model.upper, np.full(count, np.inf)),
            matrix=csc_array((values, rows, starts), shape),
            row_lower=np.append(model.row_lower, np.full(len(bricks), -np.inf)),
            row_upper=np.append(model.row_upper, np.ones(len(bricks))),
        )
        self.patterns = self.patterns.followed_by(patterns)

    def solve(self, least_duals: Array, most_duals: Array, terms: Prices) -> MasterSolution | None:
        """The optimum with the linking rows' duals within these limits, or None if HiGHS fails."""
        problem, links = self._problem, len(least_duals)
        cost = self._model.cost.copy()
        cost[: 2 * links] = np.append(most_duals, -least_duals) / self._unit
        allowed = is_allowed(problem, self.patterns, terms)
        upper, row_lower = self._model.upper.copy(), self._model.row_lower.copy()
        upper[2 * links :][~allowed[problem.brick_count :]] = 0
        # Where the key is not allowed, the other patterns must take all of the weight.
        rows = self._row_of_brick[~allowed[: problem.brick_count]]
        if (rows < 0).any():
            return None
        row_lower[rows] = 1
        self._simplex.extend(replace(self._model, cost=cost, upper=upper, row_lower=row_lower))
        outcome = self._simplex.solve()
        if (x := outcome.x) is None:
            return None
        weights = x[2 * links :]
        others = self.patterns.brick[problem.brick_count :]
        is_over, is_under = x[: 2 * links].reshape(2, links) > _FEASIBILITY_TOLERANCE
        return MasterSolution(
            value=float(self._keys.cost.sum()) + outcome.bound * self._unit,
            duals=-self._unit * self._simplex.duals()[:links],
            weights=np.append(1 - np.bincount(others, weights, problem.brick_count), weights),
            is_held=is_over | (is_under & (problem.is_equation | (least_duals > 0))),
        )

    def support(self, weights: Array) -> tuple[Patterns, Array]:
        """The patterns with a weight, and their weights. The heaviest of each brick come first."""
        used = np.flatnonzero(weights > _FEASIBILITY_TOLERANCE)
        used = used[np.lexsort((-weights[used], self.patterns.brick[used]))]
        is_heaviest = np.diff(self.patterns.brick[used], prepend=-1) != 0
        used = np.append(used[is_heaviest], used[~is_heaviest])
        support, weights = self.patterns.take(used), weights[used]
        return support, weights / np.bincount(support.brick, weights)[support.brick]
