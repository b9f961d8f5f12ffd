"""Inequalities on the hidden figures that every safe pattern without idle figures keeps.

Any weighted sum of the table's equations bounds how far a figure can move, by the rooms of the
hidden figures in it. So enough of those must be hidden (Fischetti and Salazar, 2001).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.patterns.figures import Demand, Figures
from nfold_apps.core.patterns.watch import Watch

# Weights are rounded to multiples of 1 / this, so that what cancels does so exactly.
_DENOMINATOR = 2520
_NEIGHBOURHOODS = (30, 150, 4_000)
# In the search for weights, a published figure may move this share of what is asked.
_LEAK = 1e-3
# A cut asks this much less than it could, so that rounding cannot make it wrong.
LENIENCE = 1e-9


class Cut(NamedTuple):
    """The weights of the hidden ones among these candidates must add up to `least`."""

    candidates: Array
    weights: Array
    least: float

    def is_kept_by(self, is_hidden: Array) -> bool:
        return bool(self.weights @ is_hidden[self.candidates] >= self.least - LENIENCE)


def covers(figures: Figures, demands: Sequence[Demand]) -> Iterator[Cut]:
    """In each of its sums, a sensitive figure needs partners that can take up its change."""
    matrix, single = figures.matrix, [own for own in demands if len(own.figures) == 1]
    asked = np.zeros((3, matrix.shape[1]))
    asked[:, [own.figures[0] for own in single]] = np.array([own[1:4] for own in single]).T
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    most = np.abs(matrix.data).max(initial=1) * asked.max(initial=0)
    held = np.minimum(_entry_rooms(figures), most) * figures.is_always_hidden[matrix.indices]
    others = np.array([np.bincount(rows, own)[rows] - own for own in held])
    is_positive, size = matrix.data > 0, np.abs(matrix.data)
    (fall, rise, width), own_rooms = asked[:, matrix.indices], figures.rooms[:, matrix.indices]
    can_rise = np.where(is_positive, others[0], others[1]) / size
    can_fall = np.where(is_positive, others[1], others[0]) / size
    span = np.minimum(can_fall, own_rooms[0]) + np.minimum(can_rise, own_rooms[1])
    by_figure = {own.figures[0]: own for own in single}
    for entry in np.flatnonzero((can_fall < fall) | (can_rise < rise) | (span < width)):
        at = np.s_[matrix.indptr[rows[entry]] : matrix.indptr[rows[entry] + 1]]
        members, figure = matrix.indices[at], int(matrix.indices[entry])
        rates = np.where(members == figure, 0.0, -matrix.data[at] / matrix.data[entry])
        reaches = [_reach(figures, members, sign * rates) for sign in (-1, 1)]
        yield from _cuts(figures, by_figure[figure], members, reaches)


def _entry_rooms(figures: Figures) -> Array:
    """By entry of the matrix: how far its figure can lower (row 0) and raise its row's sum."""
    matrix = figures.matrix
    rooms = np.where(figures.is_movable, figures.rooms, 0.0)[:, matrix.indices]
    return np.asarray(np.where(matrix.data > 0, rooms, rooms[::-1]) * np.abs(matrix.data))


class Partners:
    """A figure that cannot move is hidden in vain. So in each of its sums it needs a partner."""

    def __init__(self, figures: Figures) -> None:
        self._figures, matrix = figures, figures.matrix
        self._rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._can = _entry_rooms(figures) > 0

    def lonely(self, is_hidden: Array) -> Array:
        """The entries whose figure is a candidate, and has no partner among the hidden ones."""
        indices = self._figures.matrix.indices
        held = self._can & is_hidden[indices]
        lowers, raises = (np.bincount(self._rows, own)[self._rows] > own for own in held)
        has_partner = (self._can[1] & lowers) | (self._can[0] & raises)
        return np.flatnonzero(self._figures.is_candidate[indices] & ~has_partner)

    def rows_of(self, entries: Array) -> Array:
        return np.asarray(self._rows[entries])

    def cut(self, entry: int) -> Cut:
        matrix, row = self._figures.matrix, self._rows[entry]
        at = np.arange(matrix.indptr[row], matrix.indptr[row + 1])
        is_partner = (self._can[::-1, at] & self._can[:, [entry]]).any(axis=0) & (at != entry)
        members = np.append(matrix.indices[at[is_partner]], matrix.indices[entry])
        return Cut(members, np.append(np.ones(len(members) - 1), -1.0), 0.0)


def against(watch: Watch, k: int, clock: Clock, *, widely: bool) -> tuple[list[Cut], Array]:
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


def something_more(watch: Watch, k: int) -> Cut:
    """Where a demand is surely unmet, a figure must be hidden beside those joined to it."""
    figures, demand = watch.figures, watch.demands[k]
    joined, size = np.array(demand.figures), 0
    while size < len(joined):
        members, size = figures.members_of(figures.rows_with(joined)), len(joined)
        joined = np.union1d(joined, members[watch.is_hidden[members]])
    beside = members[figures.is_candidate[members] & ~watch.is_hidden[members]]
    return _while_hidden(figures, demand, beside, np.ones(len(beside)))


def _attack(
    figures: Figures, is_free: Array, near: Array, demand: Demand, clock: Clock
) -> tuple[Array, list[Array], Array]:
    """Some figures, and how far each lets the demand's sum fall and rise if it is hidden.

    The bound rests on the sums whose hidden figures are all near, and on few published figures.
    """
    rows = figures.rows_with(near)
    part = figures.matrix[rows]
    is_far = is_free[part.indices] & ~np.isin(part.indices, near)
    part = part[np.add.reduceat(is_far, part.indptr[:-1]) == 0] if len(rows) else part
    members = np.union1d(part.indices[figures.is_movable[part.indices]], demand.figures)
    block, summed = part[:, members].tocsc(), np.isin(members, demand.figures) * 1.0
    unit = max(demand[1:4])
    rooms = np.minimum(figures.rooms[:, members] / unit, np.where(is_free[members], 1e3, _LEAK))
    rooms[:, np.isin(members, demand.known)] = 0
    zeros, reaches, is_involved = np.zeros(block.shape[0]), [], summed > 0
    for sign in (-1, 1):
        model = highs.Model(-sign * summed, -rooms[0], rooms[1], block, zeros, zeros)
        simplex = highs.Simplex(model, clock, presolve=False)
        duals = zeros if simplex.solve().x is None else np.rint(simplex.duals() * _DENOMINATOR)
        rates = (sign * summed * _DENOMINATOR + block.T @ duals) / _DENOMINATOR
        reaches.append(_reach(figures, members, np.where(np.isin(members, demand.known), 0, rates)))
        is_involved |= abs(block.T) @ np.abs(duals) > 0
    return members, reaches, members[is_involved]


def _reach(figures: Figures, members: Array, rates: Array) -> Array:
    """The most that each member adds to the sum of rates times changes."""
    rooms = np.where(rates > 0, figures.rooms[1, members], figures.rooms[0, members])
    return np.asarray(
        np.where((rates != 0) & figures.is_movable[members], rooms, 0) * np.abs(rates)
    )


def _cuts(figures: Figures, demand: Demand, members: Array, reaches: list[Array]) -> list[Cut]:
    """`reaches` say how far each member, if hidden, lets the demand's sum fall and rise."""
    is_always, cuts = figures.is_always_hidden[members], []
    # A sum that has no room one way must find all its width the other way.
    rooms = figures.rooms[:, list(demand.figures)].sum(axis=1)
    needs = np.maximum([demand.fall, demand.rise], demand.width - rooms[::-1])
    asked = list(zip(reaches, needs, strict=True))
    if demand.width > needs.sum():
        asked.append((reaches[0] + reaches[1], demand.width))
    for reach, need in asked:
        if (rest := need - reach[is_always].sum()) > LENIENCE * need:
            own = (reach > 0) & ~is_always
            cuts.append(
                _while_hidden(figures, demand, members[own], np.minimum(reach[own] / rest, 1))
            )
    return cuts


def _while_hidden(figures: Figures, demand: Demand, candidates: Array, weights: Array) -> Cut:
    """The weights must add up to 1, unless a part of the demand's sum is published."""
    parts = [figure for figure in demand.figures if figures.is_candidate[figure]]
    if not parts:
        return Cut(candidates, weights, 1.0)
    members, places = np.unique(np.append(candidates, parts), return_inverse=True)
    summed = np.bincount(places, np.append(weights, -np.ones(len(parts))))
    return Cut(members, summed, 1.0 - len(parts))
