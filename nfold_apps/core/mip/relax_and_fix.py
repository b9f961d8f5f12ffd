"""Choices that lie within bricks: relax, and branch on a few bricks at a time.

The relaxation leaves few bricks undecided. Those are settled in batches, while some *helpers*,
whose next best option costs least, make up for them in the linking rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.heuristics.exchanges import Exchanges
from nfold_apps.core.lp.block_detection import Bricks, bricks_of, variables_of
from nfold_apps.core.lp.ipm import predictor_corrector
from nfold_apps.core.mip import tree_search
from nfold_apps.core.mip.highs_model import Mixed
from nfold_apps.core.mip.problem import DECISION, MipProblem
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.numerics.dual_bounds import (
    Duals,
    exact_duals,
    fix_by_reduced_costs,
    is_farkas_certificate,
    lagrangian_bound,
)
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.threads import slices

# The relaxation's accuracy, as a share of its value, and what then counts as whole.
_ACCURACY, _NEARLY_WHOLE = 1e-8, 2e-3
# For each dive: the helpers for each linking row, and the nodes for each batch.
_DIVES = ((3, 20), (10, 200), (40, 2_000))
_BATCH_BRICKS, _BRICKS_A_STEP = 60, 100
# A dive may give away this share of the allowed gap; and of the value, where no gap is allowed.
_SHARE_OF_GAP, _LEAST_SHARE = 0.5, 1e-7


def dual_bounds(
    program: MipProblem, goal: IncumbentView, clock: Clock, *, by_exchanges: bool
) -> Iterator[Value]:
    """`by_exchanges` suits a program whose choices each stand in a sum of 1, and open no gates."""
    region, start = program.constraints, None
    with clock.stage("relax"):
        bricks = bricks_of(region, program.costs)
        *_, relaxed = (
            None,
            *predictor_corrector.solve(region, bricks, program.costs, _accuracy, False, clock),
        )
    if relaxed and relaxed.looks_infeasible and is_farkas_certificate(region, relaxed.duals):
        yield math.inf
    elif relaxed and np.isfinite(relaxed.x).all() and not relaxed.looks_infeasible:
        prices = exact_duals(region, relaxed.duals)
        bound = program.bound(prices, relaxed.x)
        yield bound
        if by_exchanges and (exchanges := Exchanges(region, program.costs, bricks, prices)).applies:
            spare = goal.gap_tolerance(bound) / float(program.costs.unit)
            with clock.stage("exchange"):
                for x in filter(
                    region.is_feasible,
                    exchanges.points(relaxed.x, spare, abs(relaxed.value), clock),
                ):
                    goal.submit(start := x)
                    yield bound
        dives = _Dives(program, bricks, prices, relaxed.x, clock)
        allowance = max(_SHARE_OF_GAP * goal.gap_tolerance(bound), _LEAST_SHARE * abs(float(bound)))
        if dives.are_many:
            with clock.stage("bricks alone"):
                yield from (bound + gain for gain in dives.gains(goal))
        for helpers, nodes in _DIVES:
            with clock.stage("dive"):
                if (found := dives.dive(helpers, nodes, allowance)) is not None:
                    goal.submit(start := found)
            yield bound
        program = program.cheaper_than(goal.value, prices, relaxed.x)
    with clock.stage("branch and bound"):
        yield from tree_search.dual_bounds(program, goal, clock, start)


def _accuracy(value: float) -> float:
    return max(_ACCURACY * abs(value), _ACCURACY)


class _Dives:
    def __init__(
        self, program: MipProblem, bricks: Bricks, prices: Duals, relaxed: Array, clock: Clock
    ) -> None:
        self._program, self._bricks, self._prices, self._clock = program, bricks, prices, clock
        nearest = program.constraints.nearest_point(relaxed)
        is_whole = np.abs(relaxed - nearest) <= _NEARLY_WHOLE
        self._x = np.where(is_whole, nearest, relaxed)
        self._brick_of = np.full(len(relaxed), -1)
        self._brick_of[bricks.variables] = np.repeat(
            np.arange(len(bricks.firsts) - 1), np.diff(bricks.firsts)
        )
        self._undecided = np.unique(self._brick_of[~is_whole & (program.kinds >= DECISION)])
        has_choices = np.isin(
            np.arange(len(bricks.firsts) - 1), self._brick_of[program.open_choices]
        )
        # Such as what stays at home, and what goes to a hub.
        self._shared = np.flatnonzero(~has_choices & self._is_shared())

    def _is_shared(self) -> Array:
        """The bricks that have no order of their own to meet."""
        bricks, count = self._bricks, len(self._bricks.firsts) - 1
        owners = np.repeat(np.arange(count), np.diff(bricks.first_rows))
        return np.asarray(
            np.bincount(owners, self._program.constraints.rhs[bricks.own_rows] != 0, count) == 0
        )

    @property
    def are_many(self) -> bool:
        """Whether bricks are undecided of themselves, and not just for the linking rows' sake."""
        return len(self._undecided) > 2 * self._bricks.links

    def dive(self, helpers_a_row: int, nodes: int, allowance: float) -> Array | None:
        """A point whose choices are all whole, if one is found."""
        program, x = self._program, self._x
        helpers, regret = self._helpers(helpers_a_row)
        helping = variables_of(self._bricks, np.setdiff1d(helpers, self._undecided))
        cheap = fix_by_reduced_costs(program.constraints, program.costs, self._prices, 2 * regret)
        batches = [self._undecided[at] for at in slices(len(self._undecided), _BATCH_BRICKS)]
        shared = variables_of(self._bricks, self._shared)
        for number, batch in enumerate(batches):
            self._clock.check(number / len(batches))
            free = np.append(variables_of(self._bricks, batch), shared)
            lower, upper = x.copy(), x.copy()
            lower[helping] = np.minimum(cheap.lower[helping], np.floor(x[helping]))
            upper[helping] = np.maximum(cheap.upper[helping], np.ceil(x[helping]))
            lower[free], upper[free] = (
                program.constraints.lower[free],
                program.constraints.upper[free],
            )
            is_whole = program.kinds >= DECISION
            is_whole[helping] &= number == len(batches) - 1
            model = Mixed(program.with_bounds(lower, upper), is_whole)
            share = 1 / 2 if number == len(batches) - 1 else 1 / (2 * len(batches))
            if (found := model.good_point(allowance * share, nodes, self._clock)) is None:
                return None
            x = found
        return x

    def _helpers(self, each: int) -> tuple[Array, float]:
        """For each linking row, the bricks that are cheapest to move; and the dearest such move."""
        region, x, brick_of = self._program.constraints, self._x, self._brick_of
        links = region.matrix[: region.links]
        reduced = self._program.costs.slopes - self._prices.ATy[:, None]
        regrets = np.abs(reduced).min(axis=1) * (region.upper - region.lower)
        is_unused = (x == region.lower) & (brick_of >= 0) & (np.diff(links.indptr) > 0)
        is_unused &= ~np.isin(brick_of, self._shared)
        least = np.full(len(self._bricks.firsts), np.inf)
        np.minimum.at(least, brick_of[is_unused], regrets[is_unused])
        # A brick can fill the rows of its next best option, and relieve those that it uses now.
        can_fill = is_unused & (regrets <= 2 * least[brick_of])
        can_relieve = (x > region.lower) & np.isfinite(least[brick_of])
        chosen = []
        for columns in map(np.flatnonzero, (can_fill, can_relieve)):
            columns = columns[np.argsort(least[brick_of[columns]], kind="stable")]
            by_row = links[:, columns].tocsr()
            by_row.sort_indices()
            firsts = arrays.positions_in(
                by_row.indptr[:-1], np.minimum(np.diff(by_row.indptr), each)
            )
            chosen.append(brick_of[columns[by_row.indices[firsts]]])
        helpers = np.unique(np.concatenate(chosen))
        return helpers, float(least[helpers].max(initial=0))

    def gains(self, goal: IncumbentView) -> Iterator[Value]:
        """What the bound gains as each undecided brick is solved alone, at the linking prices.

        The choices that they make are offered too, since the quantities can often be made to fit.
        """
        x = self._x.copy()
        program, bricks, total = self._program, self._bricks, Fraction(0)
        region, links = program.constraints, program.constraints.links
        rows_of = region.matrix.tocsr()
        earned = region.transposed_product(
            np.where(np.arange(region.row_count) < links, self._prices.y, 0)
        )
        for number, brick in enumerate(self._undecided):
            self._clock.check(number / len(self._undecided))
            rows = bricks.own_rows[bricks.first_rows[brick] : bricks.first_rows[brick + 1]]
            block = rows_of[rows]
            own = arrays.distinct(block.indices)
            alone = replace(
                region, matrix=block[:, own].tocsc(), rhs=region.rhs[rows], linking_rows=0
            )
            alone = alone.with_bounds(region.lower[own], region.upper[own])
            costs = program.costs.of_variables(own)
            costs.slopes, costs.is_integral = costs.slopes - earned[own, None], False
            prices = Duals(self._prices.y[rows], self._prices.ATy[own] - earned[own])
            before = (
                lagrangian_bound(alone, costs, prices, alone.nearest_point(self._x[own]))
                * costs.unit
            )
            kinds = program.kinds[own]
            result = Mixed(MipProblem(alone, costs, kinds), kinds >= DECISION).optimum(self._clock)
            if result.bound == math.inf:
                yield math.inf
            if result.x is not None:
                x[own] = result.x
            # The reduced costs were rounded.
            if (gain := result.bound - before - _LEAST_SHARE * abs(float(before))) > 0:
                total += Fraction(gain)
            if number % _BRICKS_A_STEP == 0:
                yield total
        goal.submit(x)
        yield total
