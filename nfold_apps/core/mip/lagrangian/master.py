"""The restricted master problem of Dantzig-Wolfe decomposition: an LP over the known patterns.

See Luebbecke and Desrosiers, "Selected topics in column generation", 2005. In ours each brick's
first pattern is its *key*, and a column is another pattern's difference from the key. So a brick
that never changes its pattern takes no row and no column. An arc is tied to its site by a row as
soon as some pattern uses it. The linking rows are soft, which keeps their duals in a box.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.mip.lagrangian.pricing import CLOSED, OPEN, Duals, Patterns
from nfold_apps.core.mip.lagrangian.problem import BrickProblem
from nfold_apps.core.runtime.clock import Clock

# A soft row counts as met within this many units.
_FEASIBILITY_TOLERANCE = 1e-6


class MasterSolution(NamedTuple):
    value: float
    duals: Duals
    # For each pattern, and for each site.
    weights: Array
    open_shares: Array
    # For each linking row: whether the box holds its dual back.
    is_held: Array


class Master:
    """Columns: two for each soft row, two for each site, and the patterns other than the keys.

    Rows: the linking rows, and then those of bricks and of arcs, in the order of their need.
    """

    def __init__(self, problem: BrickProblem, keys: Patterns, clock: Clock) -> None:
        from scipy.sparse import csc_array, eye_array, hstack

        self._problem = problem
        self.patterns = self._keys = keys
        self._key_cost = float(keys.cost.sum())
        # Costs are divided by this, to suit the solver's tolerances.
        self._unit = float(np.abs(keys.cost).mean() / 100) or 1.0
        links, sites = problem.sites.matrix.shape
        self._row_of_brick = np.full(problem.brick_count, -1)
        self._row_of_arc = np.full(problem.arc_count, -1)
        self._sites = slice(2 * links, 2 * links + sites)
        # An open site's second column frees its arcs' rows, whose duals would be arbitrary.
        self._waivers = slice(2 * links + sites, 2 * links + 2 * sites)
        soft = eye_array(links)
        rhs = problem.rhs - problem.matrix @ keys.units.sum(axis=0)
        self._model = highs.Model(
            cost=np.concatenate(
                [np.zeros(2 * links), problem.sites.fixed_cost / self._unit, np.zeros(sites)]
            ),
            lower=np.zeros(2 * links + 2 * sites),
            upper=np.full(2 * links + 2 * sites, np.inf),
            matrix=hstack([-soft, soft, problem.sites.matrix, csc_array((links, sites))], "csc"),
            row_lower=rhs,
            row_upper=rhs,
        )
        self._add_rows(np.zeros(0, np.int64), keys.units.indices, arc_limit=-1.0)
        self._simplex = highs.Simplex(self._model, clock, presolve=False)

    def add(self, patterns: Patterns) -> None:
        from scipy.sparse import csr_array, hstack, vstack

        problem, count = self._problem, len(patterns.brick)
        if not count:
            return
        self._add_rows(patterns.brick, patterns.units.indices, arc_limit=0.0)
        model, keys = self._model, self._keys.take(patterns.brick)
        linking = (problem.matrix @ (patterns.units - keys.units).T).tocoo()
        uses = (patterns.units.sign() - keys.units.sign()).tocoo()
        is_tied = self._row_of_arc[uses.col] >= 0
        rows = linking.row, self._row_of_arc[uses.col[is_tied]], self._row_of_brick[patterns.brick]
        columns = linking.col, uses.row[is_tied], np.arange(count)
        values = linking.data, uses.data[is_tied], np.ones(count)
        new = csr_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
            (len(model.row_lower), count),
        )
        self._model = replace(
            model,
            cost=np.append(model.cost, (patterns.cost - keys.cost) / self._unit),
            lower=np.append(model.lower, np.zeros(count)),
            upper=np.append(model.upper, np.full(count, np.inf)),
            matrix=hstack([model.matrix, new.tocsc()], "csc"),
        )
        old = self.patterns
        self.patterns = Patterns(
            np.append(old.brick, patterns.brick),
            np.append(old.cost, patterns.cost),
            vstack([old.units, patterns.units], "csr"),
        )

    def _add_rows(self, bricks: Array, arcs: Array, arc_limit: float) -> None:
        """Give a row to each of these bricks, and of these arcs of sites, that has none."""
        from scipy.sparse import csc_array, vstack

        model, site_of_arc = self._model, self._problem.sites.of_arc
        bricks = arrays.distinct(bricks[self._row_of_brick[bricks] < 0])
        arcs = arrays.distinct(arcs[(self._row_of_arc[arcs] < 0) & (site_of_arc[arcs] >= 0)])
        count = len(arcs) + len(bricks)
        rows = len(model.row_lower) + np.arange(count)
        self._row_of_arc[arcs], self._row_of_brick[bricks] = np.split(rows, [len(arcs)])
        columns = np.add.outer([self._sites.start, self._waivers.start], site_of_arc[arcs]).ravel()
        entries = np.full(len(columns), -1.0), (np.tile(np.arange(len(arcs)), 2), columns)
        self._model = replace(
            model,
            matrix=vstack([model.matrix, csc_array(entries, (count, len(model.cost)))], "csc"),
            row_lower=np.append(model.row_lower, np.full(count, -np.inf)),
            row_upper=np.concatenate(
                [model.row_upper, np.full(len(arcs), arc_limit), np.ones(len(bricks))]
            ),
        )

    def solve(self, states: Array, least_duals: Array, most_duals: Array) -> MasterSolution | None:
        """The optimum with the linking rows' duals within these limits, or None if HiGHS fails."""
        problem, model, links = self._problem, self._model, len(least_duals)
        cost, lower, upper = model.cost.copy(), model.lower.copy(), model.upper.copy()
        cost[: 2 * links] = np.append(most_duals, -least_duals) / self._unit
        lower[self._sites], upper[self._sites] = states == OPEN, states != CLOSED
        upper[self._waivers] = states == OPEN
        self._simplex.extend(replace(model, cost=cost, lower=lower, upper=upper))
        outcome = self._simplex.solve()
        if (x := outcome.x) is None:
            return None
        duals = -self._unit * np.append(self._simplex.duals(), 0.0)
        weights = x[self._waivers.stop :]
        others = self.patterns.brick[problem.brick_count :]
        is_soft = x[: 2 * links].reshape(2, links) > _FEASIBILITY_TOLERANCE
        return MasterSolution(
            value=self._key_cost + outcome.bound * self._unit,
            duals=Duals(duals[:links], duals[self._row_of_arc]),
            weights=np.append(1 - np.bincount(others, weights, problem.brick_count), weights),
            open_shares=x[self._sites],
            is_held=is_soft[0] | (is_soft[1] & (problem.is_equation | (least_duals > 0))),
        )
