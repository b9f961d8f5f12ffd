"""Rounding by exchanges, for programs whose rows have weights, such as loads or capacities.

This is the shift neighbourhood of the generalised assignment problem, searched by ejection chains
with adaptive penalties, as in Yagiura, Ibaraki and Glover, "An ejection chain approach for the
generalized assignment problem", 2004. We use annealing where they use tabu search, and find the
structure in the matrix.

Circuits of weighted rows are long, or too few. So rows are sorted into *groups*, in which entries
of 1 or -1 add up to a fixed sum, and *soft* rows. An exchange moves one unit within a group. A soft
row's *slack* is a variable that stands in no other row, and takes up the change at its reduced
cost. What it cannot take is penalised, until annealing has removed it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.heuristics import annealing
from nfold_apps.core.heuristics.annealing import AnnealingState, Movable
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.dual_bounds import Duals
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.threads import slices


class ExchangeRound(NamedTuple):
    # The least relative gap that the round aims for.
    gap: float
    # The trials of local search for each soft row of a brick.
    row_trials: int
    # The exchanges between each two linking rows that annealing may use.
    exchanges: int
    # The trials of annealing for each variable of those.
    variable_trials: int


@dataclass
class ExchangeSettings:
    """Temperatures and the first penalty are multiples of the median cost of an exchange."""

    rounds: tuple[ExchangeRound, ...] = (
        ExchangeRound(1e-4, 60, 4, 100),
        ExchangeRound(2e-5, 300, 10, 300),
        ExchangeRound(4e-6, 1_500, 24, 400),
    )
    # No round aims for a larger relative gap than this.
    largest_gap: float = 1e-3
    # Further rounds are in vain where the bricks alone cost this many times the gap aimed for.
    hopeless_factor: int = 3
    # Annealing cools in so many stages. With no feasible point yet, as many again may follow.
    stages: int = 60
    first_temperature: float = 0.35
    last_temperature: float = 0.02
    first_penalty: float = 1.0
    # The factors on a row's penalty after each stage: if it is violated, and if it is not.
    penalty_growth: float = 1.3
    penalty_decay: float = 0.97
    # The stages in a row that may fail to reduce the violation, while no point has been found.
    patience: int = 25
    # While bricks are improved, the square of a linking row's residual costs so many tolerances.
    steering: float = 1.5


SETTINGS = ExchangeSettings()

_TRIALS_BETWEEN_CHECKS = 1_000_000
# A reduced cost below this is zero.
_ZERO_TOLERANCE = 1e-3


class Exchanges:
    """`applies` says whether no variable lies in two groups. `group` is each one's row, or -1."""

    def __init__(
        self, constraints: SparseConstraints, costs: PiecewiseCosts, bricks: Bricks, duals: Duals
    ) -> None:
        self._constraints = constraints
        self._bricks = bricks
        self._costs = costs
        self._reduced = costs.slopes - duals.ATy[:, None]
        matrix, is_free = constraints.matrix, constraints.lower < constraints.upper
        lengths = np.diff(matrix.indptr)
        # By entry of the matrix.
        rows, column = matrix.indices, np.repeat(np.arange(len(lengths)), lengths)
        is_unit = np.abs(matrix.data) == 1

        # By row: its slack variable or -1, and that variable's coefficient.
        alone = np.flatnonzero(is_unit & (is_free & (lengths == 1))[column])
        self._slack = np.full(constraints.row_count, -1)
        self._slack[rows[alone]] = column[alone]
        self._slack_sign = np.ones(constraints.row_count)
        self._slack_sign[rows[alone]] = matrix.data[alone]

        # A row of a brick with unit entries is a group, unless it merely defines its slack.
        self._is_group = (self._slack < 0) | (constraints.rhs != 0)
        self._is_group[: constraints.links] = False
        self._is_group[rows[~is_unit & is_free[column]]] = False
        self._slack[self._is_group] = -1

        # By variable: its group or -1, and its coefficient there.
        grouped = np.flatnonzero(self._is_group[rows] & is_free[column])
        self.group = np.full(len(lengths), -1)
        self.group[column[grouped]] = rows[grouped]
        self._group_sign = np.ones(len(lengths))
        self._group_sign[column[grouped]] = matrix.data[grouped]
        self.applies = np.count_nonzero(self.group >= 0) == len(grouped)

        is_free[self._slack[self._slack >= 0]] = False
        self._movers = np.flatnonzero(is_free)
        # Each entry becomes the rise of its row's level, which is the value of the row's slack.
        self._soft = matrix.copy()
        self._soft.data *= -self._slack_sign[rows] * (~self._is_group[rows] & is_free[column])
        self._soft.eliminate_zeros()

    def points(self, lp_x: Array, budget: float, size: float, clock: Clock) -> Iterator[Array]:
        """Yield integer points from ever more effort. They are not checked yet.

        One is good enough if it costs at most `budget` above the LP bound, whose magnitude is
        `size`.
        """
        unavoidable = 0.0
        has_rows = not self._is_group[self._bricks.local_rows].all()
        all_movable = self._movable(self._movers)
        state = self._round(lp_x, all_movable)
        high_penalty = 100 * max(
            arrays.max_abs(self._costs.slopes[lp_x > self._constraints.lower + 0.5]), 1.0
        )
        for seed, (gap, row_trials, exchanges, trials) in enumerate(SETTINGS.rounds):
            target_gap = min(max(budget, gap * size), SETTINGS.largest_gap * size)
            state.penalties[:] = high_penalty * state.scales
            self._improve_bricks(
                clock, state, all_movable, max(target_gap, unavoidable), row_trials, seed
            )
            # Bricks that cannot come near the bound gain more by leaving the linking rows'
            # targets, so they are steered harder.
            unavoidable = annealing.reduced_cost(state, self._point(state)) / 2 * has_rows
            if unavoidable > 2 * target_gap and not seed:
                self._improve_bricks(clock, state, all_movable, 2 * unavoidable, row_trials, seed)
            # Where bricks have soft rows, cheap exchanges may join too few of the linking rows.
            cheapest, median_cost = self._cheapest(
                state, all_movable, exchanges, exchanges if has_rows else 1
            )
            median_cost = max(
                median_cost, target_gap / 30 / max(self._constraints.links, 1), _ZERO_TOLERANCE
            )
            self._anneal(state, cheapest, median_cost, trials, seed, target_gap, clock)
            state.targets[:] = state.levels
            yield self._point(state).astype(np.int64)
            if (
                unavoidable > SETTINGS.hopeless_factor * target_gap
                and not self._violations(state).any()
            ):
                return

    def _improve_bricks(
        self,
        clock: Clock,
        state: AnnealingState,
        all_movable: Movable,
        target_gap: float,
        trials: int,
        seed: int,
    ) -> None:
        """Local search on the bricks' soft rows, which share half of the `target_gap` equally."""
        bricks, is_soft = self._bricks, ~self._is_group[self._bricks.local_rows]
        rows, firsts = (
            bricks.local_rows[is_soft],
            np.append(0, np.cumsum(is_soft))[bricks.first_rows],
        )
        if not len(rows):
            return
        tolerance = max(target_gap / 2 / len(rows), _ZERO_TOLERANCE)
        steering = SETTINGS.steering * tolerance * state.scales[: bricks.links] ** 2
        for at in slices(
            len(firsts) - 1, _TRIALS_BETWEEN_CHECKS * len(firsts) // (trials * len(rows))
        ):
            clock.check()
            some = firsts[at.start : at.stop + 1]
            annealing.improve_bricks(
                state, all_movable, rows, some, steering, tolerance, trials, seed
            )

    def _round(self, lp_x: Array, all_movable: Movable) -> AnnealingState:
        """The state at an integer point beside `lp_x`, in which every group has its sum."""
        constraints, soft, slack = self._constraints, self._soft, self._slack
        counts = np.bincount(soft.indices, minlength=constraints.row_count)
        weights = np.bincount(soft.indices, np.abs(soft.data), constraints.row_count)
        breakpoints = self._costs.of_variables(slack).piece_bounds(
            constraints.lower[slack], constraints.upper[slack]
        )
        pieces = [
            (self._reduced[slack] < limit).sum(axis=1)
            for limit in (-_ZERO_TOLERANCE, _ZERO_TOLERANCE)
        ]
        state = AnnealingState(
            x=constraints.nearest_point(lp_x).astype(np.float64),
            lower=constraints.lower,
            upper=constraints.upper,
            breaks=self._costs.breaks,
            reduced=self._reduced,
            signs=self._group_sign,
            groups=self.group,
            starts=soft.indptr.astype(np.int32),
            rows=soft.indices.astype(np.int32),
            rises=soft.data,
            slacks=slack,
            levels=np.zeros(constraints.row_count),
            scales=np.where(counts > 0, counts / np.maximum(weights, 1), 1.0),
            penalties=np.zeros(constraints.row_count),
            targets=lp_x[slack] * (slack >= 0),
            free_levels=np.ascontiguousarray(
                breakpoints[np.arange(len(slack)), pieces] * (slack >= 0)
            ),
        )
        annealing.round_groups(state, all_movable, lp_x, np.zeros(constraints.row_count))
        state.levels[:] = (
            self._slack_sign
            * (constraints.rhs - constraints.matrix @ self._point(state))
            * ~self._is_group
        )
        return state

    def _point(self, state: AnnealingState) -> Array:
        x, has_slack = state.x.copy(), self._slack >= 0
        x[self._slack[has_slack]] = state.levels[has_slack]
        return x

    def _violations(self, state: AnnealingState) -> Array:
        """For each row, how far its level lies outside the bounds of its slack."""
        has_slack = self._slack >= 0
        lower = state.lower[self._slack] * has_slack
        upper = state.upper[self._slack] * has_slack
        return np.asarray(np.abs(state.levels - np.clip(state.levels, lower, upper)))

    def _movable(self, movers: Array) -> Movable:
        by_row = self._soft[:, movers].tocsr()
        members = movers[np.argsort(self.group[movers], kind="stable")]
        firsts = np.searchsorted(self.group[members], np.arange(self._constraints.row_count + 1))
        return Movable(
            by_row.indptr.astype(np.int64), movers[by_row.indices], by_row.data, firsts, members
        )

    def _cheapest(
        self, state: AnnealingState, all_movable: Movable, most: int, fewest: int
    ) -> tuple[Array, float]:
        """The variables of the cheapest exchanges, and the median cost of those.

        Each two linking rows get from `fewest` to `most` exchanges between them.
        """
        links, soft = self._constraints.links, self._soft
        costs = np.full((2, len(state.x)), np.inf)
        partners = np.zeros((2, len(state.x)), np.int64)
        annealing.price_exchanges(state, all_movable, links, costs, partners)
        # Each variable's first linking row, or `links` if it has none.
        first_row = np.append(soft.indices, links)[soft.indptr[:-1]].astype(np.int64)
        first_row[(np.diff(soft.indptr) == 0) | (first_row > links)] = links
        side, variable = np.nonzero(np.isfinite(costs))
        exchanged = np.where(
            side, [variable, partners[side, variable]], [partners[side, variable], variable]
        )
        pairs, cost = (
            first_row[exchanged[0]] * (links + 1) + first_row[exchanged[1]],
            costs[side, variable],
        )
        order = np.lexsort((cost, pairs))
        ranks = np.arange(len(order)) - np.searchsorted(pairs[order], pairs[order])
        at = order[ranks < most]
        # A row has about three neighbours that matter.
        at = at[np.argsort(cost[at], kind="stable")[: 3 * most * links]]
        chosen = exchanged[:, np.append(at, order[ranks < fewest])].ravel()
        ungrouped = self._movers[self.group[self._movers] < 0]
        return np.union1d(ungrouped, chosen), float(np.median(cost[at])) if len(at) else 0.0

    def _anneal(
        self,
        state: AnnealingState,
        movers: Array,
        median_cost: float,
        trials: int,
        seed: int,
        target_gap: float,
        clock: Clock,
    ) -> None:
        """Leave the state at the best point that holds all rows, if there is one."""
        links, movable = self._constraints.links, self._movable(movers)
        is_movable = np.diff(movable.first_in_row) > 0
        if not len(rows := np.flatnonzero(is_movable[:links])):
            return
        state.penalties[:links] = SETTINGS.first_penalty * median_cost * state.scales[:links]
        cost, violations = (
            annealing.reduced_cost(state, self._point(state)),
            self._violations(state),
        )
        best, least = None, np.inf  # The best feasible point, and its cost.
        fewest, idle = np.inf, 0  # The least violation, and the stages since.
        for stage, temperature in enumerate(
            np.geomspace(
                SETTINGS.first_temperature,
                SETTINGS.last_temperature**2 / SETTINGS.first_temperature,
                2 * SETTINGS.stages,
            )
        ):
            clock.check()
            # Most chains start from a violated row.
            focus = np.flatnonzero((violations > 0) & is_movable)
            starts = np.append(rows, np.resize(focus, 4 * len(rows))) if len(focus) else rows
            count = trials * len(movers) // SETTINGS.stages
            stage_seed = 7919 * (1000 * seed + stage)
            cost += state.penalties @ violations + annealing.anneal(
                state, movable, starts, temperature * median_cost, count, stage_seed
            )
            violations = self._violations(state)
            cost -= state.penalties @ violations
            if not violations.any() and cost < least:
                best, least = (state.x[movers], state.levels.copy()), cost
            fewest, idle = (
                min(fewest, violations.sum()),
                0 if violations.sum() < fewest else idle + 1,
            )
            is_over = stage >= SETTINGS.stages if best else idle > SETTINGS.patience
            if is_over or least <= 0.9 * target_gap:
                break
            state.penalties[:links] *= np.where(
                violations[:links] > 0,
                SETTINGS.penalty_growth,
                SETTINGS.penalty_decay if stage < SETTINGS.stages else 1,
            )
        if best:
            state.x[movers], state.levels[:] = best
