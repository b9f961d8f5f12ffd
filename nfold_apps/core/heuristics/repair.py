"""Round each brick, then cancel the linking rows' error with a few moves."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.heuristics import circuit_rounding, ejection_chains
from nfold_apps.core.heuristics.circuit_rounding import Circuits
from nfold_apps.core.heuristics.ejection_chains import Steps
from nfold_apps.core.lp.block_detection import Bricks, bricks_with
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.dual_bounds import Duals
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.threads import in_parallel, slices

_SLICE_VARIABLES = 500_000
_ROUNDINGS = 12
# Each round of a cheap repair lists circuits anew. For each linking row: how many steps that are
# not free it may draw on, and the most circuits. Then the nodes of one search.
_CHEAP_ROUNDS = (
    (0, 20, 3_000),
    (1, 100, 20_000),
    (3, 200, 50_000),
    (8, 200, 100_000),
    (20, 200, 100_000),
    (60, 400, 100_000),
)
_DEAR_ROUNDS, _DEAR_NODES, _FEW_CIRCUITS, _MOST_CIRCUITS = 7, 50_000, 25, 400
# A program with few linking rows is given the circuits of so many more.
_FEWEST_ROWS = 20
# Where the budget allows no dearer steps, further rounds than these seldom help.
_ROUNDS_AT_ONE_COST = 3
# A chain may cost as much as so many of the dearest steps.
_STEPS_A_CHAIN = 3
# A knot grows outward in so many rounds.
_SPREADS = 8
# Chains take error away a unit at a time.
_MOST_ERROR = 3e6
_ENTRIES_A_CIRCUIT = 12
_FIRST_NODES, _NODES_BETWEEN_CHECKS = 300, 2_000_000
# Error in a row with a slack is nearly no error.
_SLACK_WEIGHT = 0.01
# The simplex method's tolerance: a smaller share of a step is none.
_UNUSED = 1e-6


class Mover:
    """Moves the bricks of one program, guided by the relaxation's prices.

    Points are flat. A reduced cost below `negligible` counts as zero.
    """

    def __init__(
        self, region: SparseConstraints, bricks: Bricks, prices: Duals, negligible: float
    ) -> None:
        self.region, self.bricks = region, bricks
        self.earned, self._negligible = prices.ATy.ravel(), negligible
        self.prices = prices
        self._count = len(bricks.firsts) - 1
        self._was_loose = np.zeros(self._count, np.bool_)

    def rounded(self, relaxed: Array, clock: Clock, *, by_cost: bool) -> tuple[Array, Array]:
        """An integer point near `relaxed`, and the bricks whose own rows it breaks.

        Unsettled prices would bias every choice the same way, so `by_cost` is for settled ones.
        """
        bricks, negligible = self.bricks, self._negligible if by_cost else math.inf
        x, chosen = bricks.lower.astype(np.int64), np.arange(self._count)
        each = min(_SLICE_VARIABLES * self._count // len(x), max(self._count // 2, 500))
        for seed in range(_ROUNDINGS):

            def round_some(own: Array, seed: int = seed) -> None:
                guide = (relaxed.ravel(), self.earned, negligible, seed)
                work = circuit_rounding.tableau_for(bricks)
                circuit_rounding.round_bricks(bricks, own, *guide, work, x, self._was_loose)

            in_parallel(round_some, [chosen[at] for at in slices(len(chosen), each + 1)])
            chosen = bricks_with(bricks, self.region.residual(x) != 0)
            if not len(chosen) or clock.seconds_left <= 0:
                break
        return x, chosen

    def repair_cheaply(
        self, x: Array, budget: float, clock: Clock, *, briefly: bool = False
    ) -> bool:
        """Cancel x's linking error in place, within the `budget`. Return whether all of it went."""
        for seed, (dearer, most, nodes) in enumerate(_CHEAP_ROUNDS[: 2 if briefly else None]):
            if not self._link_error(x).any():
                break
            rows = self.bricks.links + _FEWEST_ROWS
            dearest = min(self._threshold(x, dearer * rows), budget) if dearer else 0.0
            if seed > _ROUNDS_AT_ONE_COST and dearest == budget:
                break
            found = self._circuits(x, dearest, most * rows, 1 + seed, seed)
            chain_cost = _STEPS_A_CHAIN * dearest + 5 * self._negligible
            limits = max(dearest, 20 * self._negligible), chain_cost, budget
            budget -= self._mend(x, found, limits, nodes, clock)
        return not self._link_error(x).any()

    def repair_at_any_cost(self, x: Array, clock: Clock, *, by_cost: bool) -> bool:
        """As `repair_cheaply`. Only `by_cost` does it try the cheaper steps first."""
        rows = self.bricks.links + _FEWEST_ROWS
        for seed in range(1, _DEAR_ROUNDS + 1):
            if not self._link_error(x).any():
                break
            dearest = self._threshold(x, rows * 3**seed) if by_cost else math.inf
            found = self._circuits(
                x, dearest, min(_FEW_CIRCUITS << seed, _MOST_CIRCUITS) * rows, 2 * seed, seed
            )
            price = max(min(dearest, arrays.max_abs(self.bricks.slopes)), self._negligible)
            self._mend(x, found, (price, math.inf, math.inf), _DEAR_NODES, clock)
        return not self._link_error(x).any()

    def cheap_bricks(self, x: Array, each: int) -> Array:
        """The bricks with the cheapest circuits, about `each` of those for each linking row."""
        count = each * (self.bricks.links + _FEWEST_ROWS)
        return np.unique(self._circuits(x, self._threshold(x, count), count, each, 1).owners)

    def helpful_bricks(self, x: Array, seed: int, clock: Clock) -> Array:
        """The bricks whose free steps cancel x's error if they may be taken in part.

        Where there are such, the bricks of the simplest free steps come with them.
        """
        from scipy.sparse import hstack

        most = _MOST_CIRCUITS * (self.bricks.links + _FEWEST_ROWS)
        found, error = self._circuits(x, 0.0, most, 1, seed), self._link_error(x)
        steps = np.flatnonzero(self._steps(x, found).costs <= 5 * self._negligible)
        forth, back = (steps[steps % 2 == way] // 2 for way in (0, 1))
        effects, owners = self._effects(found).tocsc(), found.owners[np.append(forth, back)]
        effects = hstack([effects[:, forth], -effects[:, back]], format="csc")
        # Short steps are cheap, since they are the likelier to be taken whole.
        lengths, zeros = np.diff(effects.indptr), np.zeros(len(owners))
        model = highs.Model(lengths**2.0, zeros, zeros + np.inf, effects, error, error)
        shares = highs.Simplex(model, clock, presolve=False).solve().x
        return (
            owners[:0] if shares is None else np.unique(owners[(shares > _UNUSED) | (lengths <= 2)])
        )

    def rows_near(self, x: Array, is_near: Array, count: int) -> Array:
        """Add up to `count` linking rows that free circuits lead to, those with fewest first."""
        rows = self.bricks.links + _FEWEST_ROWS
        effects = abs(self._effects(self._circuits(x, 0.0, _MOST_CIRCUITS * rows, 1, 2)))
        ways, is_near = np.bincount(effects.indices, minlength=len(is_near)), is_near.copy()
        # A row with a slack of its own ties nothing.
        is_loose = effects @ (np.diff(effects.indptr) == 1) > 0
        for _ in range(_SPREADS):
            reached = np.flatnonzero((effects @ (effects.T @ is_near) > 0) & ~is_near & ~is_loose)
            is_near[reached[np.argsort(ways[reached], kind="stable")[: count // _SPREADS]]] = True
        return is_near

    def excess(self, x: Array, costs: PiecewiseCosts, bound: Fraction | float) -> float:
        """How far above the prices' bound x would cost, if its error were mended for nothing."""
        paid = self.prices.y @ self.region.residual(x).astype(np.float64)
        return float(costs.value(x)[0] - bound) + float(paid)

    def _effects(self, found: Circuits) -> Matrix:
        """Each circuit's change to the linking rows, as a column."""
        from scipy.sparse import csc_array

        entries = found.changes.astype(np.float64), found.variables, found.starts
        vectors = csc_array(entries, (len(self.earned), len(found.owners)))
        return (self.region.matrix @ vectors)[: self.bricks.links]

    def _link_error(self, x: Array) -> Array:
        return self.region.residual(x)[: self.bricks.links].astype(np.float64)

    def _threshold(self, x: Array, count: int) -> float:
        """The reduced cost below which about `count` of the steps lie that are not free."""
        bricks, at = self.bricks, slice(None, None, len(x) // (200 * count) | 1)
        here, rates = x[at, None], []
        for way, ends in ((1, bricks.upper), (-1, bricks.lower)):
            piece = (bricks.breaks[at] < here + way / 2).sum(axis=1, keepdims=True)
            own = way * (np.take_along_axis(bricks.slopes[at], piece, 1)[:, 0] - self.earned[at])
            rates.append(own[(x[at] != ends[at]) & (own > self._negligible)])
        costs, rank = np.concatenate(rates), count // at.step
        return float(np.partition(costs, rank)[rank]) if rank < len(costs) else math.inf

    def _circuits(self, x: Array, dearest: float, most: int, copies: int, seed: int) -> Circuits:
        """Up to `most` circuits of variables whose steps cost no more than `dearest`.

        Free ones lie mostly in the bricks that were loose, and with seed 0 only those are tried.
        """
        bricks = self.bricks
        chosen = np.random.default_rng(seed).permutation(self._count)
        # A brick with no rows is a slack, which nothing else can stand in for.
        rank = 2 - self._was_loose[chosen] - 2 * (np.diff(bricks.first_rows) == 0)[chosen]
        chosen = chosen[np.argsort(rank.astype(np.int8), kind="stable")]
        chosen = chosen if seed else chosen[: np.count_nonzero(rank < 2)]
        work = circuit_rounding.tableau_for(bricks)
        variables, changes = np.empty(
            (2, _ENTRIES_A_CIRCUIT * most + len(work.basic) + 1), np.int32
        )
        found = Circuits(np.zeros(most + 1, np.int32), variables, changes, np.empty(most, np.int32))
        limits = (self._negligible, max(dearest, self._negligible))
        seen = np.zeros(16 * most + 1, np.int16)
        count = circuit_rounding.list_circuits(
            bricks, chosen, x, self.earned, limits, copies, seed, work, seen, found
        )
        end = found.starts[count]
        return Circuits(
            found.starts[: count + 1], variables[:end], changes[:end], found.owners[:count]
        )

    def _mend(
        self,
        x: Array,
        found: Circuits,
        limits: tuple[float, float, float],
        nodes: int,
        clock: Clock,
    ) -> float:
        """Lessen x's linking error in place, by chains of these circuits. Return the cost.

        `limits` are the price of a unit of error, and the most that one chain and all may cost.
        """
        error = self._link_error(x)
        if np.abs(error).sum() > _MOST_ERROR:
            return 0.0
        steps, search, spent = (
            self._steps(x, found),
            ejection_chains.search_for(nodes, len(error)),
            0.0,
        )
        # Short searches first, since what they mend can clear the way for others.
        effort, seed = min(_FIRST_NODES, nodes), 0
        while len(wrong := np.flatnonzero(error)):
            before = np.abs(error).sum()
            for at in slices(len(wrong), max(_NODES_BETWEEN_CHECKS // effort, 1)):
                clock.check()
                own, seed = (*limits[:2], limits[2] - spent), seed + 100_003
                problem = self.bricks, self.earned, x, found, steps, search
                spent += ejection_chains.mend(*problem, error, wrong[at], own, effort, seed)
            if effort == nodes and np.abs(error).sum() > 0.9 * before:
                break
            effort = min(8 * effort, nodes)
        return spent

    def _steps(self, x: Array, found: Circuits) -> Steps:
        """The circuits' steps at x, priced, and listed by the linking rows that they change."""
        from scipy.sparse import csc_array

        links, count = self.bricks.links, len(found.owners)
        effects = self._effects(found)
        circuit = np.repeat(np.arange(count), np.diff(effects.indptr))
        lengths = np.diff(effects.indptr)
        is_negative = effects.data < 0
        keys = np.append(2 * effects.indices + is_negative, 2 * effects.indices + ~is_negative)
        steps = np.append(2 * circuit, 2 * circuit + 1)
        lists = csc_array((np.ones(len(keys), bool), (steps, keys)), (2 * count, 2 * links))
        costs = np.empty(2 * count)
        ejection_chains.price_steps(self.bricks, self.earned, x, found, costs, 0, count)
        is_slack = (lengths == 1) & (np.maximum(costs[::2], costs[1::2]) <= self._negligible)
        weights = np.ones(links)
        weights[effects.indices[effects.indptr[:-1][is_slack]]] = _SLACK_WEIGHT
        indices = (
            np.asarray(own, np.int32)
            for own in (effects.indptr, effects.indices, lists.indptr, lists.indices)
        )
        starts, rows, list_starts, listed = indices
        return Steps(starts, rows, effects.data, list_starts, listed, costs, weights)
