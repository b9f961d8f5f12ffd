"""Row weighting local search for a large component of the master problem. It proves nothing.

The point is kept cheaper than the incumbent. Variables are swapped to repair violated rows, and
rows that stay violated gain weight (Gao, Yao, Weise and Li, "An efficient local search heuristic
with row weighting for the unicost set covering problem", 2015). Ours allows costs, and fractional
and negative coefficients.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import next_random

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A row that falls short by no more than this is satisfied. A cost must improve by this much too.
_TOLERANCE = 1e-9
# This many selected variables are compared for each that is dropped.
_SAMPLE = 60
# Indices into `CoverState.counts`: the sizes of its two sets.
_SELECTED = 0
_VIOLATED = 1


class CoverMatrix(NamedTuple):
    """The cuts in CSR and in CSC form, and the costs. No coefficient exceeds 1 in magnitude."""

    starts: Array
    columns: Array
    values: Array
    column_starts: Array
    column_rows: Array
    column_values: Array
    costs: Array


class CoverState(NamedTuple):
    x: Array
    # By row: by how much it falls short, and its weight.
    deficits: Array
    weights: Array
    # By variable: how much its flip would raise the weighted deficit, and when it last flipped.
    scores: Array
    stamps: Array
    # The sets of selected variables and of violated rows, laid out as `_set_membership` says.
    selected: Array
    violated: Array
    counts: Array


def search_cover(
    matrix: csr_array, rhs: Array, costs: Array, start: Array, work: int
) -> Array | None:
    """The cheapest point with ``matrix @ x >= rhs`` that a search from `start` finds, if any."""
    rows, size = matrix.shape
    columns = matrix.tocsc()
    cuts = CoverMatrix(
        matrix.indptr,
        matrix.indices,
        matrix.data,
        columns.indptr,
        columns.indices,
        columns.data,
        costs,
    )
    state = CoverState(
        x=np.zeros(size, bool),
        deficits=rhs.copy(),
        weights=np.ones(rows),
        scores=np.zeros(size),
        stamps=np.zeros(size, np.int64),
        selected=np.full((2, size), -1),
        violated=np.full((2, rows), -1),
        counts=np.zeros(2, np.int64),
    )
    incumbent = np.zeros(size, bool)
    return incumbent if _search(cuts, state, np.flatnonzero(start), incumbent, work) else None


@kernel
def _search(
    cuts: CoverMatrix, state: CoverState, start: Array, incumbent: Array, work: int
) -> bool:
    """Search from the variables `start`. Return whether a solution was written to `incumbent`."""
    counts = state.counts
    cost = 0.0
    cutoff = np.inf
    step = 1
    for row in range(len(state.deficits)):
        _add_row_scores(cuts, state, row, state.weights[row])
        _set_membership(state.violated, counts, _VIOLATED, row, state.deficits[row] > _TOLERANCE)
    for j in start:
        cost += cuts.costs[j]
        _flip(cuts, state, j, 0)
    seed = len(start)
    while work > 0:
        step += 1
        seed, draw = next_random(seed, 1 << 31)
        added = -1
        if counts[_VIOLATED]:
            added = _best_addition(cuts, state, state.violated[0, draw % counts[_VIOLATED]], step)
            if added >= 0:
                cost += cuts.costs[added]
                work -= _flip(cuts, state, added, step)
        else:
            cutoff = cost - _TOLERANCE
            for j in range(len(incumbent)):
                incumbent[j] = state.x[j]
        while cost > cutoff and counts[_SELECTED]:
            dropped = _best_drop(cuts, state, added, draw + work)
            cost -= cuts.costs[dropped]
            work -= _flip(cuts, state, dropped, step)
        for row in state.violated[0, : counts[_VIOLATED]]:
            state.weights[row] += 1
            work -= _add_row_scores(cuts, state, row, 1.0)
        work -= 2 * _SAMPLE
    return cutoff < np.inf


@inline_kernel
def _best_addition(cuts: CoverMatrix, state: CoverState, row: int, step: int) -> int:
    """The unselected variable of a violated row with the best score for its cost, or -1."""
    best, best_rate = -1, np.inf
    for e in range(cuts.starts[row], cuts.starts[row + 1]):
        j = cuts.columns[e]
        if cuts.values[e] > 0 and not state.x[j]:
            rate = (
                state.scores[j] / cuts.costs[j]
                if state.scores[j] < 0
                else state.scores[j] * cuts.costs[j]
            )
            # A variable that was just dropped is tabu, and comes last.
            rate += 1e30 * (step - state.stamps[j] < 3)
            if rate < best_rate or (rate == best_rate and state.stamps[j] < state.stamps[best]):
                best, best_rate = j, rate
    return best


@inline_kernel
def _best_drop(cuts: CoverMatrix, state: CoverState, spared: int, draw: int) -> int:
    """Of a sample of the selected variables, the one whose removal harms least for its cost."""
    count, best, best_rate = state.counts[_SELECTED], state.selected[0, 0], np.inf
    for k in range(min(count, _SAMPLE)):
        j = state.selected[0, k if count <= _SAMPLE else (draw + k * 7919) % count]
        rate = state.scores[j] / cuts.costs[j]
        if j != spared and (
            rate < best_rate or (rate == best_rate and state.stamps[j] < state.stamps[best])
        ):
            best, best_rate = j, rate
    return int(best)


@inline_kernel
def _flip(cuts: CoverMatrix, state: CoverState, j: int, step: int) -> int:
    """Flip variable j, and update the deficits and scores. Return the work that it took."""
    direction, work = -1.0 if state.x[j] else 1.0, 0
    for e in range(cuts.column_starts[j], cuts.column_starts[j + 1]):
        row = cuts.column_rows[e]
        work += _add_row_scores(cuts, state, row, -state.weights[row])
    state.x[j], state.stamps[j] = direction > 0, step
    _set_membership(state.selected, state.counts, _SELECTED, j, direction > 0)
    for e in range(cuts.column_starts[j], cuts.column_starts[j + 1]):
        row = cuts.column_rows[e]
        state.deficits[row] -= direction * cuts.column_values[e]
        work += _add_row_scores(cuts, state, row, state.weights[row])
        _set_membership(
            state.violated, state.counts, _VIOLATED, row, state.deficits[row] > _TOLERANCE
        )
    return work


@inline_kernel
def _add_row_scores(cuts: CoverMatrix, state: CoverState, row: int, weight: float) -> int:
    """Add a row's share to the scores of its variables. Return the work that it took."""
    deficit = state.deficits[row]
    # No single flip can violate such a row.
    if deficit <= -1:
        return 1
    for e in range(cuts.starts[row], cuts.starts[row + 1]):
        j = cuts.columns[e]
        after = deficit + (cuts.values[e] if state.x[j] else -cuts.values[e])
        state.scores[j] += weight * (max(after, 0.0) - max(deficit, 0.0))
    return int(cuts.starts[row + 1] - cuts.starts[row])


@inline_kernel
def _set_membership(members: Array, counts: Array, which: int, member: int, belongs: bool) -> None:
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
