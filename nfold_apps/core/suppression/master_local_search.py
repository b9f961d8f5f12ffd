"""A cheap 0-1 point of a large part's cuts, by local search. It proves nothing.

The point is kept cheaper than the best so far. Variables are swapped to mend short rows, and rows
that stay short weigh ever more (Gao, Yao, Weise and Li, 2015).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import next_random

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NOISE = 1e-9
# So many taken variables are compared for each that is dropped.
_SAMPLE = 60


class Cuts(NamedTuple):
    """No entry is larger than 1 in size."""

    starts: Array
    columns: Array
    values: Array
    column_starts: Array
    column_rows: Array
    column_values: Array
    costs: Array


class State(NamedTuple):
    x: Array
    # By row: by how much it falls short, and its weight.
    missing: Array
    weights: Array
    # By variable: how much its flip would raise the weighted shortage, and when it last flipped.
    harms: Array
    stamps: Array
    # The taken variables and the short rows: each has a list, and each member's place in it.
    taken: Array
    short: Array
    counts: Array


def cheap_cover(
    matrix: csr_array, least: Array, costs: Array, start: Array, work: int
) -> Array | None:
    """The cheapest point with ``matrix @ x >= least`` that a search from `start` meets."""
    columns, (rows, size) = matrix.tocsc(), matrix.shape
    cuts = Cuts(
        matrix.indptr,
        matrix.indices,
        matrix.data,
        columns.indptr,
        columns.indices,
        columns.data,
        costs,
    )
    lists = np.full((2, size), -1), np.full((2, rows), -1), np.zeros(2, np.int64)
    by_variable = np.zeros(size), np.zeros(size, np.int64)
    state = State(np.zeros(size, bool), least.copy(), np.ones(rows), *by_variable, *lists)
    best = np.zeros(size, bool)
    return best if _search(cuts, state, np.flatnonzero(start), best, work) else None


@kernel
def _search(cuts: Cuts, state: State, start: Array, best: Array, work: int) -> bool:
    """Flip figures from the cover `start`, and keep the cheapest full cover in `best`."""
    counts, cost, least, step = state.counts, 0.0, np.inf, 1
    for row in range(len(state.missing)):
        _score(cuts, state, row, state.weights[row])
        _enlist(state.short, counts, 1, row, state.missing[row] > _NOISE)
    for j in start:
        cost += cuts.costs[j]
        _flip(cuts, state, j, 0)
    seed = len(start)
    while work > 0:
        step += 1
        (seed, draw), added = next_random(seed, 1 << 31), -1
        if counts[1]:
            added = _best_addition(cuts, state, state.short[0, draw % counts[1]], step)
            if added >= 0:
                cost, work = cost + cuts.costs[added], work - _flip(cuts, state, added, step)
        else:
            least = cost - _NOISE
            for j in range(len(best)):
                best[j] = state.x[j]
        while cost > least and counts[0]:
            dropped = _best_drop(cuts, state, added, draw + work)
            cost, work = cost - cuts.costs[dropped], work - _flip(cuts, state, dropped, step)
        for row in state.short[0, : counts[1]]:
            state.weights[row] += 1
            work -= _score(cuts, state, row, 1.0)
        work -= 2 * _SAMPLE
    return least < np.inf


@inline_kernel
def _best_addition(cuts: Cuts, state: State, row: int, step: int) -> int:
    best, least = -1, np.inf
    for e in range(cuts.starts[row], cuts.starts[row + 1]):
        j = cuts.columns[e]
        if cuts.values[e] > 0 and not state.x[j]:
            # One that was just dropped comes last.
            rate = (
                state.harms[j] / cuts.costs[j]
                if state.harms[j] < 0
                else state.harms[j] * cuts.costs[j]
            )
            rate += 1e30 * (step - state.stamps[j] < 3)
            if rate < least or (rate == least and state.stamps[j] < state.stamps[best]):
                best, least = j, rate
    return best


@inline_kernel
def _best_drop(cuts: Cuts, state: State, spared: int, draw: int) -> int:
    count, best, least = state.counts[0], state.taken[0, 0], np.inf
    for k in range(min(count, _SAMPLE)):
        j = state.taken[0, k if count <= _SAMPLE else (draw + k * 7919) % count]
        rate = state.harms[j] / cuts.costs[j]
        if j != spared and (
            rate < least or (rate == least and state.stamps[j] < state.stamps[best])
        ):
            best, least = j, rate
    return int(best)


@inline_kernel
def _flip(cuts: Cuts, state: State, j: int, step: int) -> int:
    """Return the work that it took."""
    way, work = -1.0 if state.x[j] else 1.0, 0
    for e in range(cuts.column_starts[j], cuts.column_starts[j + 1]):
        row = cuts.column_rows[e]
        work += _score(cuts, state, row, -state.weights[row])
    state.x[j], state.stamps[j] = way > 0, step
    _enlist(state.taken, state.counts, 0, j, way > 0)
    for e in range(cuts.column_starts[j], cuts.column_starts[j + 1]):
        row = cuts.column_rows[e]
        state.missing[row] -= way * cuts.column_values[e]
        work += _score(cuts, state, row, state.weights[row])
        _enlist(state.short, state.counts, 1, row, state.missing[row] > _NOISE)
    return work


@inline_kernel
def _score(cuts: Cuts, state: State, row: int, weight: float) -> int:
    """Add a row's share to the harms of its variables. Return the work that it took."""
    missing = state.missing[row]
    if missing <= -1:
        return 1
    for e in range(cuts.starts[row], cuts.starts[row + 1]):
        j = cuts.columns[e]
        after = missing + (cuts.values[e] if state.x[j] else -cuts.values[e])
        state.harms[j] += weight * (max(after, 0.0) - max(missing, 0.0))
    return int(cuts.starts[row + 1] - cuts.starts[row])


@inline_kernel
def _enlist(members: Array, counts: Array, which: int, member: int, belongs: bool) -> None:
    """Put a member into a set or take it out.

    Row 0 of `members` lists the set, whose size is ``counts[which]``. Row 1 has each one's place.
    """
    place = members[1, member]
    if belongs and place < 0:
        members[0, counts[which]], members[1, member] = member, counts[which]
        counts[which] += 1
    elif place >= 0 and not belongs:
        counts[which] -= 1
        members[0, place] = members[0, counts[which]]
        members[1, members[0, place]] = place
        members[1, member] = -1
