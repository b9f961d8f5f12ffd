"""Round a program whose rows have weights, such as loads or capacities, by exchanges.

Circuits of such rows are long, or too few. So rows are sorted into *groups*, in which unit entries
add up to a fixed sum, and *soft* rows. An exchange moves one unit within a group. A soft row's
*absorber* is a variable that stands in no other row, and takes up the change at its own cost.
What it cannot take is penalised, until annealing has removed it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.heuristics import annealing
from nfold_apps.core.heuristics.annealing import Lists, State
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.dual_bounds import Duals
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.threads import slices

# For each round: the least gap that it aims for; the trials for each of a brick's soft rows; how
# many exchanges between two linking rows it may use; and the trials for each variable of those.
_ROUNDS = ((1e-4, 60, 4, 100), (2e-5, 300, 10, 300), (4e-6, 1_500, 24, 400))
_LOOSEST = 1e-3
# More effort is in vain where the bricks alone cost this many allowances.
_HOPELESS = 3
_TRIALS_BETWEEN_CHECKS = 1_000_000
# Annealing has so many stages. Its temperatures and first penalties are multiples of a usual cost.
_STAGES, _HOT, _COLD, _FIRST_PENALTY = 60, 0.35, 0.02, 1.0
# After each stage, a row's penalty is multiplied by this if the row is violated, and else by that.
_STRICTER, _LAXER = 1.3, 0.97
# Stages in a row that may fail to lessen the violation, while no point has been found.
_PATIENCE = 25
# While bricks are settled, the square of a linking row's error costs so many tolerances.
_STEERING = 1.5
# A reduced cost below this is zero.
_NOISE = 1e-3


class Exchanges:
    """`applies` says whether no variable lies in two groups. `group` is each one's row, or -1."""

    def __init__(
        self, region: SparseConstraints, costs: PiecewiseCosts, bricks: Bricks, prices: Duals
    ) -> None:
        self._region, self._bricks, self._costs = region, bricks, costs
        self._reduced = costs.slopes - prices.ATy[:, None]
        matrix, is_free = region.matrix, region.lower < region.upper
        lengths, rows, height = np.diff(matrix.indptr), matrix.indices, region.row_count
        column, is_unit = np.repeat(np.arange(len(lengths)), lengths), np.abs(matrix.data) == 1
        alone = np.flatnonzero(is_unit & (is_free & (lengths == 1))[column])
        self._absorber, self._sign = np.full(height, -1), np.ones(height)
        self._absorber[rows[alone]], self._sign[rows[alone]] = column[alone], matrix.data[alone]
        self._is_group = (self._absorber < 0) | (region.rhs != 0)
        self._is_group[: region.links] = self._is_group[rows[~is_unit & is_free[column]]] = False
        self._absorber[self._is_group] = -1
        grouped = np.flatnonzero(self._is_group[rows] & is_free[column])
        self.group, self._way = np.full(len(lengths), -1), np.ones(len(lengths))
        self.group[column[grouped]], self._way[column[grouped]] = (
            rows[grouped],
            matrix.data[grouped],
        )
        self.applies = np.count_nonzero(self.group >= 0) == len(grouped)
        is_free[self._absorber[self._absorber >= 0]] = False
        self._movers, self._soft = np.flatnonzero(is_free), matrix.copy()
        # Each entry is now the rise of the row's level, which is its absorber's value.
        self._soft.data *= -self._sign[rows] * (~self._is_group[rows] & is_free[column])
        self._soft.eliminate_zeros()

    def points(self, relaxed: Array, spare: float, size: float, clock: Clock) -> Iterator[Array]:
        """Whole points from ever more effort, to be checked.

        One is good enough if it costs `spare` more than the prices' bound, whose `size` is given.
        """
        settle, unavoidable = partial(self._settle_bricks, clock), 0.0
        has_rows = not self._is_group[self._bricks.own_rows].all()
        every = self._lists(self._movers)
        state = self._rounded(relaxed, every)
        dearest = 100 * max(
            arrays.max_abs(self._costs.slopes[relaxed > self._region.lower + 0.5]), 1.0
        )
        for seed, (share, row_trials, each, trials) in enumerate(_ROUNDS):
            allowance = min(max(spare, share * size), _LOOSEST * size)
            state.penalties[:] = dearest * state.scales
            settle(state, every, max(allowance, unavoidable), row_trials, seed)
            # Bricks that cannot come near the bound gain more by straying, so are steered harder.
            unavoidable = annealing.excess(state, self._point(state)) / 2 * has_rows
            if unavoidable > 2 * allowance and not seed:
                settle(state, every, 2 * unavoidable, row_trials, seed)
            # Where bricks have soft rows, cheap exchanges may join too few of the linking rows.
            cheapest, usual = self._cheapest(state, every, each, each if has_rows else 1)
            usual = max(usual, allowance / 30 / max(self._region.links, 1), _NOISE)
            self._anneal(state, cheapest, usual, trials, seed, allowance, clock)
            state.aims[:] = state.levels
            yield self._point(state).astype(np.int64)
            if unavoidable > _HOPELESS * allowance and not self._violations(state).any():
                return

    def _settle_bricks(
        self, clock: Clock, state: State, every: Lists, allowance: float, trials: int, seed: int
    ) -> None:
        """Spend half of the allowance on the bricks' own soft rows, in equal shares."""
        bricks, is_soft = self._bricks, ~self._is_group[self._bricks.own_rows]
        rows, firsts = bricks.own_rows[is_soft], np.append(0, np.cumsum(is_soft))[bricks.first_rows]
        if not len(rows):
            return
        tolerance = max(allowance / 2 / len(rows), _NOISE)
        steering = _STEERING * tolerance * state.scales[: bricks.links] ** 2
        for at in slices(
            len(firsts) - 1, _TRIALS_BETWEEN_CHECKS * len(firsts) // (trials * len(rows))
        ):
            clock.check()
            some = firsts[at.start : at.stop + 1]
            annealing.settle_bricks(state, every, rows, some, steering, tolerance, trials, seed)

    def _rounded(self, relaxed: Array, every: Lists) -> State:
        """The state at a whole point beside `relaxed`, in which every group has its sum."""
        region, soft, own = self._region, self._soft, self._absorber
        counts = np.bincount(soft.indices, minlength=region.row_count)
        weights = np.bincount(soft.indices, np.abs(soft.data), region.row_count)
        ends = self._costs.of_variables(own).piece_bounds(region.lower[own], region.upper[own])
        pieces = [(self._reduced[own] < limit).sum(axis=1) for limit in (-_NOISE, _NOISE)]
        state = State(
            x=region.nearest_point(relaxed).astype(np.float64),
            lower=region.lower,
            upper=region.upper,
            breaks=self._costs.breaks,
            reduced=self._reduced,
            ways=self._way,
            groups=self.group,
            starts=soft.indptr.astype(np.int32),
            rows=soft.indices.astype(np.int32),
            rises=soft.data,
            absorbers=own,
            levels=np.zeros(region.row_count),
            scales=np.where(counts > 0, counts / np.maximum(weights, 1), 1.0),
            penalties=np.zeros(region.row_count),
            aims=relaxed[own] * (own >= 0),
            free_levels=np.ascontiguousarray(ends[np.arange(len(own)), pieces] * (own >= 0)),
        )
        annealing.round_groups(state, every, relaxed, np.zeros(region.row_count))
        state.levels[:] = (
            self._sign * (region.rhs - region.matrix @ self._point(state)) * ~self._is_group
        )
        return state

    def _point(self, state: State) -> Array:
        x, has_absorber = state.x.copy(), self._absorber >= 0
        x[self._absorber[has_absorber]] = state.levels[has_absorber]
        return x

    def _violations(self, state: State) -> Array:
        lower, upper = (
            end[self._absorber] * (self._absorber >= 0) for end in (state.lower, state.upper)
        )
        return np.asarray(np.abs(state.levels - np.clip(state.levels, lower, upper)))

    def _lists(self, movers: Array) -> Lists:
        by_row = self._soft[:, movers].tocsr()
        members = movers[np.argsort(self.group[movers], kind="stable")]
        firsts = np.searchsorted(self.group[members], np.arange(self._region.row_count + 1))
        return Lists(
            by_row.indptr.astype(np.int64), movers[by_row.indices], by_row.data, firsts, members
        )

    def _cheapest(self, state: State, every: Lists, most: int, fewest: int) -> tuple[Array, float]:
        """The variables of so many exchanges between each two linking rows; and a usual cost."""
        links, soft = self._region.links, self._soft
        regrets, partners = (
            np.full((2, len(state.x)), np.inf),
            np.zeros((2, len(state.x)), np.int64),
        )
        annealing.price_exchanges(state, every, links, regrets, partners)
        first_row = np.append(soft.indices, links)[soft.indptr[:-1]].astype(np.int64)
        first_row[(np.diff(soft.indptr) == 0) | (first_row > links)] = links
        side, own = np.nonzero(np.isfinite(regrets))
        ends = np.where(side, [own, partners[side, own]], [partners[side, own], own])
        pairs, regret = first_row[ends[0]] * (links + 1) + first_row[ends[1]], regrets[side, own]
        order = np.lexsort((regret, pairs))
        ranks = np.arange(len(order)) - np.searchsorted(pairs[order], pairs[order])
        at = order[ranks < most]
        # A row has about three neighbours that matter.
        at = at[np.argsort(regret[at], kind="stable")[: 3 * most * links]]
        chosen = ends[:, np.append(at, order[ranks < fewest])].ravel()
        loners = self._movers[self.group[self._movers] < 0]
        return np.union1d(loners, chosen), float(np.median(regret[at])) if len(at) else 0.0

    def _anneal(
        self,
        state: State,
        movers: Array,
        usual: float,
        trials: int,
        seed: int,
        allowance: float,
        clock: Clock,
    ) -> None:
        """Leave the state at the best point that holds all rows, if there is one."""
        links, lists = self._region.links, self._lists(movers)
        is_movable = np.diff(lists.first_in_row) > 0
        if not len(rows := np.flatnonzero(is_movable[:links])):
            return
        state.penalties[:links] = _FIRST_PENALTY * usual * state.scales[:links]
        cost, wrong = annealing.excess(state, self._point(state)), self._violations(state)
        best, least, fewest, idle = None, np.inf, np.inf, 0
        for stage, heat in enumerate(np.geomspace(_HOT, _COLD**2 / _HOT, 2 * _STAGES)):
            clock.check()
            # Most chains start from a violated row.
            focus = np.flatnonzero((wrong > 0) & is_movable)
            starts = np.append(rows, np.resize(focus, 4 * len(rows))) if len(focus) else rows
            count, own_seed = trials * len(movers) // _STAGES, 7919 * (1000 * seed + stage)
            cost += state.penalties @ wrong + annealing.anneal(
                state, lists, starts, heat * usual, count, own_seed
            )
            wrong = self._violations(state)
            cost -= state.penalties @ wrong
            if not wrong.any() and cost < least:
                best, least = (state.x[movers], state.levels.copy()), cost
            fewest, idle = min(fewest, wrong.sum()), 0 if wrong.sum() < fewest else idle + 1
            is_over = stage >= _STAGES if best else idle > _PATIENCE
            if is_over or least <= 0.9 * allowance:
                break
            state.penalties[:links] *= np.where(
                wrong[:links] > 0, _STRICTER, _LAXER if stage < _STAGES else 1
            )
        if best:
            state.x[movers], state.levels[:] = best
