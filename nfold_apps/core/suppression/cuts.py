"""Inequalities on the hidden figures that every safe pattern without idle figures keeps.

Any weighted sum of the table's equations bounds how far a figure can move, by the rooms of the
hidden figures in it. So enough of those must be hidden (Fischetti and Salazar, 2001).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, distinct, entries_of
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.problem import Requirement, SuppressionProblem

# Weights are rounded to multiples of 1 / this, so that what cancels does so exactly.
_DENOMINATOR = 2520
_NEIGHBOURHOODS = (40, 150, 4_000)
# A sum that is so much longer than a neighbourhood hardly has all its hidden figures in there.
_LONG_SUM, _LONGER_BY = 200, 4
# In the search for weights, a published figure may move this share of what is asked.
_LEAK = 1e-3
# A cut asks this much less than it could, so that rounding cannot make it wrong.
LENIENCE = 1e-9
_SUM_NOISE = 1e-13


class Cut(NamedTuple):
    """The weights of the hidden ones among these candidates must add up to `least`."""

    candidates: Array
    weights: Array
    least: float

    def is_kept_by(self, is_hidden: Array) -> bool:
        return bool(self.weights @ is_hidden[self.candidates] >= self.least - LENIENCE)


def covers(figures: SuppressionProblem, demands: Sequence[Requirement]) -> Iterator[Cut]:
    """In each of its sums, a sensitive figure needs partners that can take up its change.

    Each demand is on one figure.
    """
    matrix, rooms = figures.matrix, _entry_rooms(figures)
    asked = np.zeros((3, matrix.shape[1]))
    asked[:, [own.figures[0] for own in demands]] = np.array([own[1:4] for own in demands]).T
    rows = figures.entry_rows
    # By entry, in its row's units: what its figure needs to lower the sum, to raise it, and both.
    needs = _one_way_needs(asked, figures.rooms)[:, matrix.indices]
    needs = np.where(matrix.data > 0, needs, needs[[1, 0, 2]]) * np.abs(matrix.data)
    # To lower the sum, a figure needs partners that raise it.
    for need, reach in zip(needs, (rooms[1], rooms[0], rooms.sum(axis=0)), strict=True):
        held = np.minimum(reach, need.max(initial=0)) * figures.is_always_hidden[matrix.indices]
        rest = need - (np.bincount(rows, held)[rows] - held)
        short = np.flatnonzero(rest > np.maximum(LENIENCE * need, _SUM_NOISE * held.max(initial=0)))
        at = entries_of(matrix.indptr, rows[short])
        owners = np.repeat(np.arange(len(short)), np.diff(matrix.indptr)[rows[short]])
        helps = (reach[at] > 0) & figures.is_candidate[matrix.indices[at]]
        at, owners = at[helps], owners[helps]
        members, weights = matrix.indices[at], np.minimum(reach[at] / rest[short][owners], 1)
        for first, last in pairwise(np.searchsorted(owners, np.arange(len(short) + 1)).tolist()):
            yield Cut(members[first:last], weights[first:last], 1.0)


def _one_way_needs(asked: Array, rooms: Array) -> Array:
    """From (fall, rise, width) to the same, where what a room denies one way must come the other.

    The width is left only where it asks for more than those two.
    """
    needs = np.maximum(asked[:2], asked[2] - rooms[::-1])
    return np.concatenate([needs, [np.where(asked[2] > needs.sum(axis=0), asked[2], 0)]])


def _entry_rooms(figures: SuppressionProblem) -> Array:
    """By entry of the matrix: how far its figure can lower (row 0) and raise its row's sum."""
    matrix = figures.matrix
    rooms = np.where(figures.is_movable, figures.rooms, 0.0)[:, matrix.indices]
    return np.asarray(np.where(matrix.data > 0, rooms, rooms[::-1]) * np.abs(matrix.data))


class Partners:
    """A figure that cannot move is hidden in vain. So in each of its sums it needs a partner."""

    def __init__(self, figures: SuppressionProblem) -> None:
        self._figures, self._rows = figures, figures.entry_rows
        self._can = _entry_rooms(figures) > 0

    def lonely(self, is_hidden: Array) -> Array:
        """The entries whose figure is a candidate, and has no partner among the hidden ones."""
        indices = self._figures.matrix.indices
        held = self._can & is_hidden[indices]
        lowers, raises = (np.bincount(self._rows, own)[self._rows] > own for own in held)
        has_partner = (self._can[1] & lowers) | (self._can[0] & raises)
        return np.flatnonzero(self._figures.is_candidate[indices] & ~has_partner)

    def cut(self, entry: int) -> Cut:
        matrix, row = self._figures.matrix, self._rows[entry]
        at = np.arange(matrix.indptr[row], matrix.indptr[row + 1])
        is_partner = (self._can[::-1, at] & self._can[:, [entry]]).any(axis=0) & (at != entry)
        members = np.append(matrix.indices[at[is_partner]], matrix.indices[entry])
        return Cut(members, np.append(np.ones(len(members) - 1), -1.0), 0.0)


def against(
    watch: IncrementalAudit, k: int, clock: Clock, *, widely: bool
) -> tuple[list[Cut], Array]:
    """Cuts that the watched pattern breaks, from a demand that it does not meet; maybe none.

    With them come the figures in the sums that they rest on.
    """
    figures, demand, size = watch.figures, watch.demands[k], 0
    is_free = watch.is_hidden & figures.is_movable
    for most in _NEIGHBOURHOODS[: None if widely else -1]:
        near = watch.nearby.around(demand.figures, is_free, most)
        if len(near) == size:
            break
        members, reaches, involved = _attack(figures, is_free, near, demand, clock)
        cuts, size = _cuts(figures, demand, members, reaches), len(near)
        if broken := [cut for cut in cuts if not cut.is_kept_by(watch.is_hidden)]:
            return broken, involved
    return [], near[:0]


def something_more(watch: IncrementalAudit, k: int) -> Cut:
    """Where a demand is surely unmet, a figure must be hidden beside those joined to it."""
    figures, demand = watch.figures, watch.demands[k]
    joined, size = np.array(demand.figures), 0
    while size < len(joined):
        members, size = figures.members_of(figures.rows_with(joined)), len(joined)
        joined = distinct(np.append(joined, members[watch.is_hidden[members]]))
    beside = members[figures.is_candidate[members] & ~watch.is_hidden[members]]
    return _while_hidden(figures, demand, beside, np.ones(len(beside)))


def _attack(
    figures: SuppressionProblem, is_free: Array, near: Array, demand: Requirement, clock: Clock
) -> tuple[Array, list[Array], Array]:
    """Some figures, and how far each lets the demand's sum fall and rise if it is hidden.

    The bound rests on the sums whose hidden figures are all near, and on few published figures.
    """
    from scipy.sparse import csc_array

    matrix, rows = figures.matrix, figures.rows_with(near)
    rows = rows[matrix.indptr[rows + 1] - matrix.indptr[rows] <= _LONG_SUM + _LONGER_BY * len(near)]
    at, lengths = entries_of(matrix.indptr, rows), matrix.indptr[rows + 1] - matrix.indptr[rows]
    own, places = matrix.indices[at], np.repeat(np.arange(len(rows)), lengths)
    is_whole = np.bincount(places, is_free[own] & ~np.isin(own, near), len(rows)) == 0
    is_kept = is_whole[places] & figures.is_movable[own]
    members = distinct(np.append(own[is_kept], demand.figures))
    entries = (np.cumsum(is_whole) - 1)[places[is_kept]], np.searchsorted(members, own[is_kept])
    block = csc_array(
        (matrix.data[at[is_kept]], np.array(entries, np.int32)), (is_whole.sum(), len(members))
    )
    summed = np.isin(members, demand.figures) * 1.0
    unit = max(demand[1:4])
    rooms = np.minimum(figures.rooms[:, members] / unit, np.where(is_free[members], 1e3, _LEAK))
    rooms[:, np.isin(members, demand.known)] = 0
    zeros, reaches, is_involved = np.zeros(block.shape[0]), [], summed > 0
    owners = np.repeat(np.arange(len(members)), np.diff(block.indptr))
    for sign in (-1, 1):
        duals = zeros
        if rooms[int(sign > 0)] @ summed:
            model = highs.Model(-sign * summed, -rooms[0], rooms[1], block, zeros, zeros)
            simplex = highs.Simplex(model, clock, presolve=False)
            duals = zeros if simplex.solve().x is None else np.rint(simplex.duals() * _DENOMINATOR)
        terms = block.data * duals[block.indices]
        rates = (
            sign * summed * _DENOMINATOR + np.bincount(owners, terms, len(members))
        ) / _DENOMINATOR
        reaches.append(_reach(figures, members, np.where(np.isin(members, demand.known), 0, rates)))
        is_involved[owners[terms != 0]] = True
    return members, reaches, members[is_involved]


def _reach(figures: SuppressionProblem, members: Array, rates: Array) -> Array:
    """The most that each member adds to the sum of rates times changes."""
    rooms = np.where(rates > 0, figures.rooms[1, members], figures.rooms[0, members])
    return np.asarray(
        np.where((rates != 0) & figures.is_movable[members], rooms, 0) * np.abs(rates)
    )


def _cuts(
    figures: SuppressionProblem, demand: Requirement, members: Array, reaches: list[Array]
) -> list[Cut]:
    """`reaches` say how far each member, if hidden, lets the demand's sum fall and rise."""
    is_always, cuts = figures.is_always_hidden[members], []
    rooms = figures.rooms[:, list(demand.figures)].sum(axis=1)
    needs = _one_way_needs(np.array(demand[1:4]), rooms)
    for reach, need in zip((*reaches, reaches[0] + reaches[1]), needs, strict=True):
        if (rest := need - reach[is_always].sum()) > LENIENCE * need:
            own = (reach > 0) & ~is_always
            cuts.append(
                _while_hidden(figures, demand, members[own], np.minimum(reach[own] / rest, 1))
            )
    return cuts


def _while_hidden(
    figures: SuppressionProblem, demand: Requirement, candidates: Array, weights: Array
) -> Cut:
    """The weights must add up to 1, unless a part of the demand's sum is published."""
    parts = [figure for figure in demand.figures if figures.is_candidate[figure]]
    if not parts:
        return Cut(candidates, weights, 1.0)
    members, places = np.unique(np.append(candidates, parts), return_inverse=True)
    summed = np.bincount(places, np.append(weights, -np.ones(len(parts))))
    return Cut(members, summed, 1.0 - len(parts))
