"""Relax-and-fix, for large problems whose decisions each lie within one brick.

See Pochet and Wolsey, "Production Planning by Mixed Integer Programming", 2006. Ours starts from
the LP optimum, which leaves few bricks fractional, and makes those integer a batch at a time. Most
other bricks stay fixed. Only the *compensating* bricks, whose next best option has the least
reduced cost, may move to keep the linking rows satisfied.

Where many bricks are fractional, the LP bound is first raised by Lagrangian relaxation of the
linking rows at the LP's duals. Any gap that remains goes to `tree_search.py`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.heuristics.exchanges import Exchanges
from nfold_apps.core.lp.block_detection import Bricks, bricks_of, variables_of
from nfold_apps.core.lp.ipm import predictor_corrector
from nfold_apps.core.mip import tree_search
from nfold_apps.core.mip.highs_model import ScaledMip
from nfold_apps.core.mip.problem import DECISION, MipProblem
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.numerics.dual_bounds import (
    Duals,
    exact_duals,
    fix_by_reduced_costs,
    is_farkas_certificate,
)
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.threads import slices

# The duality gap to which the relaxation is solved, as a share of its value.
_LP_RELATIVE_GAP = 1e-8
# An interior point never reaches a vertex, so a value this near to an integer counts as one.
_INTEGRALITY_TOLERANCE = 2e-3
# A brick's reduced costs are rounded, so its gain is lowered by this share of its LP bound.
_GAIN_TOLERANCE = 1e-7


class PassEffort(NamedTuple):
    """The effort of one pass of relax-and-fix over all fractional bricks."""

    compensating_bricks_per_row: int
    nodes_per_batch: int


@dataclass
class RelaxAndFixSettings:
    """Each of these trades the time of the sub-MIPs against the quality of their points."""

    # The passes grow in effort, and the caller stops as soon as one closes the gap.
    passes: tuple[PassEffort, ...] = (PassEffort(3, 20), PassEffort(10, 200), PassEffort(40, 2_000))
    # The fractional bricks in one sub-MIP.
    bricks_per_batch: int = 60
    # The sub-MIPs of a pass may together lose this share of the allowed gap.
    share_of_gap: float = 0.5
    # Where little or no gap is allowed, they may still lose this share of the bound.
    least_relative_loss: float = 1e-7
    # The linking rows explain one fractional brick each. With more than this many for each row,
    # the bricks' relaxations are weak, and solving them as MIPs is likely to raise the bound.
    fractional_bricks_per_row: int = 2
    # While that is done, the bound is reported after so many bricks.
    bricks_per_report: int = 100


SETTINGS = RelaxAndFixSettings()


def dual_bounds(
    problem: MipProblem, incumbent: IncumbentView, clock: Clock, *, by_exchanges: bool
) -> Iterator[Value]:
    """`by_exchanges` first tries local search. It suits pure assignments, with no big-M rows."""
    constraints, costs = problem.constraints, problem.costs
    start = None
    with clock.stage("relax"):
        bricks = bricks_of(constraints, costs)
        points = list(predictor_corrector.solve(constraints, bricks, costs, _lp_gap, False, clock))
    relaxed = points[-1] if points else None
    if relaxed and relaxed.looks_infeasible and is_farkas_certificate(constraints, relaxed.duals):
        yield math.inf
    elif relaxed and np.isfinite(relaxed.x).all() and not relaxed.looks_infeasible:
        duals = exact_duals(constraints, relaxed.duals)
        bound = problem.dual_bound(duals, relaxed.x)
        # The bound is yielded again after each new point, so that the caller can stop.
        yield bound
        if by_exchanges and (exchanges := Exchanges(constraints, costs, bricks, duals)).applies:
            allowed_gap = incumbent.gap_tolerance(bound) / float(costs.unit)
            with clock.stage("exchange"):
                for x in exchanges.points(relaxed.x, allowed_gap, abs(relaxed.value), clock):
                    if constraints.is_feasible(x):
                        start = x
                        incumbent.submit(x)
                        yield bound
        search = _RelaxAndFix(problem, bricks, duals, relaxed.x, clock)
        allowed_loss = max(
            SETTINGS.share_of_gap * incumbent.gap_tolerance(bound),
            SETTINGS.least_relative_loss * abs(float(bound)),
        )
        if search.has_many_fractional_bricks:
            with clock.stage("bricks alone"):
                yield from (bound + gain for gain in search.lagrangian_gains(incumbent))
        for effort in SETTINGS.passes:
            with clock.stage("dive"):
                if (point := search.run_pass(effort, allowed_loss)) is not None:
                    start = point
                    incumbent.submit(point)
            yield bound
        problem = problem.with_cutoff(incumbent.value, duals, relaxed.x)
    with clock.stage("branch and bound"):
        yield from tree_search.dual_bounds(problem, incumbent, clock, start)


def _lp_gap(value: float) -> float:
    return max(_LP_RELATIVE_GAP * abs(value), _LP_RELATIVE_GAP)


class _RelaxAndFix:
    def __init__(
        self, problem: MipProblem, bricks: Bricks, duals: Duals, lp_x: Array, clock: Clock
    ) -> None:
        self._problem = problem
        self._bricks = bricks
        self._duals = duals
        self._clock = clock
        nearest = problem.constraints.nearest_point(lp_x)
        is_integer = np.abs(lp_x - nearest) <= _INTEGRALITY_TOLERANCE
        self._x = np.where(is_integer, nearest, lp_x)
        all_bricks = np.arange(len(bricks.firsts) - 1)
        # For each variable, its brick; or -1 if it is fixed.
        self._brick_of = np.full(len(lp_x), -1)
        self._brick_of[bricks.variables] = np.repeat(all_bricks, np.diff(bricks.firsts))
        self._fractional = np.unique(self._brick_of[~is_integer & (problem.kinds >= DECISION)])
        # Shared bricks have no decisions and no demand, and are free in every sub-MIP. Examples
        # are the stock that is not shipped, and the flow into a hub.
        has_decisions = np.isin(all_bricks, self._brick_of[problem.free_decisions])
        self._shared = np.flatnonzero(~has_decisions & self._has_zero_rhs())

    def _has_zero_rhs(self) -> Array:
        """For each brick, whether all its rows have a right-hand side of 0."""
        bricks = self._bricks
        count = len(bricks.firsts) - 1
        brick_of_row = np.repeat(np.arange(count), np.diff(bricks.first_rows))
        is_nonzero = self._problem.constraints.rhs[bricks.local_rows] != 0
        return np.asarray(np.bincount(brick_of_row, is_nonzero, count) == 0)

    @property
    def has_many_fractional_bricks(self) -> bool:
        return len(self._fractional) > SETTINGS.fractional_bricks_per_row * self._bricks.links

    def run_pass(self, effort: PassEffort, allowed_loss: float) -> Array | None:
        """Return a point whose decisions are all integers, or None if some batch finds none."""
        problem, constraints = self._problem, self._problem.constraints
        x = self._x
        movable, regret = self._compensating_bricks(effort.compensating_bricks_per_row)
        compensating = variables_of(self._bricks, np.setdiff1d(movable, self._fractional))
        box = fix_by_reduced_costs(constraints, problem.costs, self._duals, 2 * regret)
        spans = slices(len(self._fractional), SETTINGS.bricks_per_batch)
        batches = [self._fractional[span] for span in spans]
        shared = variables_of(self._bricks, self._shared)
        for number, batch in enumerate(batches):
            self._clock.check(number / len(batches))
            is_last = number == len(batches) - 1
            free = np.append(variables_of(self._bricks, batch), shared)
            lower, upper = x.copy(), x.copy()
            lower[compensating] = np.minimum(box.lower[compensating], np.floor(x[compensating]))
            upper[compensating] = np.maximum(box.upper[compensating], np.ceil(x[compensating]))
            lower[free] = constraints.lower[free]
            upper[free] = constraints.upper[free]
            # The compensating bricks stay relaxed until the last batch, which may lose the most.
            is_integer = problem.kinds >= DECISION
            is_integer[compensating] &= is_last
            share = 1 / 2 if is_last else 1 / (2 * len(batches))
            sub_mip = ScaledMip(problem.with_bounds(lower, upper), is_integer)
            point = sub_mip.find_point(allowed_loss * share, effort.nodes_per_batch, self._clock)
            if point is None:
                return None
            x = point
        return x

    def _compensating_bricks(self, per_row: int) -> tuple[Array, float]:
        """The bricks of least regret for each linking row, and the largest of their regrets.

        A variable's regret is the reduced cost of using it fully. A brick's regret is the least
        among its unused variables that have an entry in a linking row.
        """
        constraints, x, brick_of = self._problem.constraints, self._x, self._brick_of
        linking_matrix = constraints.matrix[: constraints.links]
        reduced_costs = self._problem.costs.slopes - self._duals.ATy[:, None]
        regrets = np.abs(reduced_costs).min(axis=1) * (constraints.upper - constraints.lower)
        is_linked = np.diff(linking_matrix.indptr) > 0
        is_unused = (x == constraints.lower) & (brick_of >= 0) & is_linked
        is_unused &= ~np.isin(brick_of, self._shared)
        # The spare last entry, which stays infinite, is the one that brick -1 reads.
        brick_regrets = np.full(len(self._bricks.firsts), np.inf)
        np.minimum.at(brick_regrets, brick_of[is_unused], regrets[is_unused])
        # A brick can fill the rows of its next best options, and relieve those that it uses now.
        can_fill = is_unused & (regrets <= 2 * brick_regrets[brick_of])
        can_relieve = (x > constraints.lower) & np.isfinite(brick_regrets[brick_of])
        chosen = []
        for columns in map(np.flatnonzero, (can_fill, can_relieve)):
            # With the columns in order of regret, each row's first entries are its cheapest.
            columns = columns[np.argsort(brick_regrets[brick_of[columns]], kind="stable")]
            by_row = linking_matrix[:, columns].tocsr()
            by_row.sort_indices()
            counts = np.minimum(np.diff(by_row.indptr), per_row)
            entries = arrays.concatenated_ranges(by_row.indptr[:-1], counts)
            chosen.append(brick_of[columns[by_row.indices[entries]]])
        bricks = np.unique(np.concatenate(chosen))
        return bricks, float(brick_regrets[bricks].max(initial=0))

    def lagrangian_gains(self, incumbent: IncumbentView) -> Iterator[Value]:
        """The total gain over the LP bound, as each fractional brick is solved as a separate MIP.

        Their decisions are submitted too, since the quantities can often be made to fit them.
        """
        constraints = self._problem.constraints
        x = self._x.copy()
        total_gain = Fraction(0)
        by_row = constraints.matrix.tocsr()
        is_linking = np.arange(constraints.row_count) < constraints.links
        linking_ATy = constraints.transposed_product(np.where(is_linking, self._duals.y, 0))
        for number, brick in enumerate(self._fractional):
            self._clock.check(number / len(self._fractional))
            variables, subproblem, lp_bound = self._subproblem(brick, by_row, linking_ATy)
            result = ScaledMip(subproblem, subproblem.kinds >= DECISION).solve_fully(self._clock)
            if result.bound == math.inf:
                yield math.inf
            if result.x is not None:
                x[variables] = result.x
            if (gain := result.bound - lp_bound - _GAIN_TOLERANCE * abs(float(lp_bound))) > 0:
                total_gain += Fraction(gain)
            if number % SETTINGS.bricks_per_report == 0:
                yield total_gain
        incumbent.submit(x)
        yield total_gain

    def _subproblem(
        self, brick: int, by_row: Matrix, linking_ATy: Array
    ) -> tuple[Array, MipProblem, Value]:
        """A brick's variables, its Lagrangian subproblem, and its part of the LP bound in money."""
        problem, constraints, bricks = self._problem, self._problem.constraints, self._bricks
        rows = bricks.local_rows[bricks.first_rows[brick] : bricks.first_rows[brick + 1]]
        block = by_row[rows]
        variables = arrays.distinct(block.indices)
        brick_constraints = replace(
            constraints,
            matrix=block[:, variables].tocsc(),
            rhs=constraints.rhs[rows],
            linking_rows=0,
            lower=constraints.lower[variables],
            upper=constraints.upper[variables],
        )
        costs = problem.costs.of_variables(variables)
        costs.slopes = costs.slopes - linking_ATy[variables, None]
        costs.is_integral = False
        duals = Duals(self._duals.y[rows], self._duals.ATy[variables] - linking_ATy[variables])
        subproblem = MipProblem(brick_constraints, costs, problem.kinds[variables])
        return variables, subproblem, subproblem.dual_bound(duals, self._x[variables])
