"""Stages 2 and 3: round each brick, then cancel the linking error with a few moves."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.bound import Prices
from nfold_apps.core.clock import Clock
from nfold_apps.core.compiled import in_parallel, slices
from nfold_apps.core.fast import circuits
from nfold_apps.core.objectives import Pieces
from nfold_apps.core.program import Constraints, blocks_of

_SLICE_VARIABLES = 1_000_000
_NODES = 200
_DIVE_NODES = 300


@dataclass(frozen=True)
class Moves:
    """Moves of single bricks: how often each fits at its reduced cost."""

    owners: Array
    vectors: Array
    costs: Array
    rooms: Array


class Mover:
    """Moves the bricks of one program, guided by the relaxation's prices.

    A reduced cost below `negligible` counts as zero.
    """

    def __init__(
        self, constraints: Constraints, costs: Pieces, prices: Prices, negligible: float
    ) -> None:
        self._constraints, self._costs, self._negligible = constraints, costs, negligible
        self._bricks = circuits.Bricks(
            *constraints.link_entries,
            *constraints.brick_entries,
            constraints.b_brick,
            constraints.lower,
            constraints.upper,
            costs.breaks,
            costs.slopes,
            prices.earned,
        )
        n, _, s, t = constraints.sizes
        self._slices = slices(n, min(8 * _SLICE_VARIABLES // (t * (s + 8)), max(n // 2, 500)))

    def rounded(self, relaxed: Array, *, by_cost: bool) -> tuple[Array, Array]:
        """An integer point near `relaxed`, and the bricks whose own rows it breaks.

        Unsettled prices would bias every choice the same way, so `by_cost` is for settled ones.
        """
        negligible = self._negligible if by_cost else math.inf
        x, broken = np.empty(relaxed.shape, np.int64), np.empty(len(relaxed), np.bool_)

        def round_slice(at: slice) -> None:
            error = np.zeros(len(self._constraints.b_link))
            circuits.round_bricks(
                self._bricks, at.start, at.stop, relaxed, negligible, error, x, broken
            )

        in_parallel(round_slice, self._slices)
        return x, np.flatnonzero(broken)

    def cheapest_moves(self, x: Array, each: int) -> Moves:
        """The `each` cheapest moves that raise, and that lower, each variable and linking row."""
        _, r, _, t = self._constraints.sizes
        # Every slice adds its own rounding error, so many slices need more moves.
        each *= -(-len(self._slices) // 8)
        shape = (2 * (t + r), each)

        def shortlist(at: slice) -> circuits.Shortlist:
            best = circuits.Shortlist(
                scores=np.full(shape, np.inf),
                costs=np.zeros(shape),
                owners=np.zeros(shape, np.int64),
                rooms=np.zeros(shape),
                moves=np.zeros((*shape, t), np.int32),
                worst=np.full(shape[0], np.inf),
            )
            circuits.list_moves(self._bricks, at.start, at.stop, x, self._negligible, each, best)
            return best

        lists = in_parallel(shortlist, self._slices)
        scores, costs, owners, rooms, vectors = (
            np.concatenate([found[field] for found in lists], axis=1) for field in range(5)
        )
        kept = (np.arange(shape[0])[:, None], np.argsort(scores, axis=1, kind="stable")[:, :each])
        found = np.isfinite(scores[kept])
        costs, owners, rooms, vectors = (a[kept][found] for a in (costs, owners, rooms, vectors))
        once, _ = arrays.distinct_rows(np.column_stack([owners.astype(np.int32), vectors]))
        return Moves(owners[once], vectors[once].astype(np.int64), costs[once], rooms[once])

    def repaired(self, x: Array, moves: Moves, allowance: float, clock: Clock) -> Array | None:
        """x after a cheap choice of moves that fits the linking rows; None if none is found.

        A choice that costs at most `allowance` more than the cheapest is good enough.
        """
        model = self._choice(x, moves)
        simplex = highs.Simplex(model, clock)
        relaxed = simplex.solve()
        if relaxed.x is None:
            return None
        times = _dive(simplex, model, relaxed.x, relaxed.bound + allowance)
        if times is None:
            times = highs.branch(model, clock, absolute_gap=allowance, nodes=_NODES, quick=True).x
        if times is None:
            return None
        moved = x.copy()
        np.add.at(moved, moves.owners, times.astype(np.int64)[:, None] * moves.vectors)
        return moved

    def _choice(self, x: Array, moves: Moves) -> highs.Model:
        """The linking rows, and a row wherever moves compete for one variable's room."""
        from scipy.sparse import csc_array

        constraints, t = self._constraints, x.shape[1]
        effects = arrays.products(blocks_of(constraints.link_blocks, moves.owners), moves.vectors)
        error = constraints.link_error(x).astype(np.float64)
        columns, variables = np.nonzero(moves.vectors)
        entries, owners = moves.vectors[columns, variables], moves.owners[columns]
        ways = np.sign(entries)
        _, first, shared = np.unique(
            (owners * t + variables) * 2 + (ways < 0), return_index=True, return_inverse=True
        )
        at, way = (owners[first], variables[first]), ways[first, None]
        ends = [constraints.lower[at], constraints.upper[at], self._costs.breaks[at]]
        ahead = (np.column_stack(ends) - x[at][:, None]) * way
        rooms = np.where(ahead > 0, ahead, np.inf).min(axis=1, initial=np.inf)
        tight = np.bincount(shared, np.abs(entries) * moves.rooms[columns], len(first)) > rooms
        kept, link_entries = tight[shared], np.nonzero(effects)
        matrix = csc_array(
            (
                np.concatenate([effects[link_entries], np.abs(entries[kept])]).astype(np.float64),
                (
                    np.concatenate(
                        [link_entries[1], len(error) - 1 + tight.cumsum()[shared[kept]]]
                    ),
                    np.concatenate([link_entries[0], columns[kept]]),
                ),
            ),
            shape=(len(error) + tight.sum(), len(moves.costs)),
        )
        # A token cost on every move keeps the choice small.
        costs = np.where(np.abs(moves.costs) > self._negligible, moves.costs, 0.0)
        return highs.Model(
            costs + self._negligible / 10,
            np.zeros(len(costs)),
            moves.rooms,
            matrix,
            np.concatenate([error, np.full(tight.sum(), -math.inf)]),
            np.concatenate([error, rooms[tight]]),
        )


def _dive(simplex: highs.Simplex, model: highs.Model, start: Array, limit: float) -> Array | None:
    """A short depth-first search that gives up the dearest fractional move first.

    It mostly ends before HiGHS's own search would have finished its cuts.
    """
    lower, upper, solves = model.lower.copy(), model.upper.copy(), iter(range(_DIVE_NODES))

    def descend(times: Array) -> Array | None:
        shares = times - np.floor(times + 1e-6)
        if not (fractional := np.flatnonzero(shares > 1e-6)).size:
            return np.asarray(np.rint(times))
        middling = np.minimum(shares, 1 - shares)[fractional]
        column = int(fractional[np.lexsort((middling, model.cost[fractional]))[-1]])
        below, before = math.floor(times[column]), (lower[column], upper[column])
        branches = [(before[0], below), (below + 1, before[1])]
        for ends, _ in zip(branches[:: -1 if shares[column] > 0.8 else 1], solves, strict=False):
            lower[column], upper[column] = ends
            simplex.set_bounds(column, *ends)
            outcome = simplex.solve()
            if outcome.x is None or outcome.bound > limit:
                continue
            if (found := descend(outcome.x)) is not None:
                return found
        lower[column], upper[column] = before
        simplex.set_bounds(column, *before)
        return None

    return descend(start)
