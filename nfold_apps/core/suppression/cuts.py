"""Benders cuts: inequalities that every safe pattern without idle cells satisfies.

Any weighted sum of the table's equations bounds how far a cell can move, by the slacks of the
hidden cells in that sum. So enough of those must be hidden. These are the capacity constraints of
Fischetti and Salazar (2001; see `problem`), with the weights from the duals of the attacker's LP.
Ours mostly takes the Farkas ray of `dual_simplex`, which rests on a few rows near the cell. Any
weights give a valid cut, so rounding errors can miss a cut but cannot give a wrong one.

A hidden candidate is *idle* if it cannot move. Publishing it loses no protection.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, distinct, entries_of
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.problem import Requirement, SuppressionProblem

# Duals are rounded to multiples of 1 / this, so that terms cancel exactly. It is the least common
# multiple of 1 to 10.
_DENOMINATOR = 2520
# In the attacker's LP, a published cell may move by this share of the protection level. That steers
# the duals towards cuts with few published cells.
_PUBLISHED_SLACK = 1e-3
# A hidden cell may move by at most this many times the level, which keeps that LP bounded.
_MAX_SLACK = 1e3
# A cut may be violated by this much, so that rounding errors cannot make it invalid.
CUT_TOLERANCE = 1e-9
# The rounding error of a sum, relative to its largest term.
_SUM_TOLERANCE = 1e-13


class Cut(NamedTuple):
    """The inequality ``weights @ is_hidden[candidates] >= rhs``."""

    candidates: Array
    weights: Array
    rhs: float

    def is_satisfied_by(self, is_hidden: Array) -> bool:
        return bool(self.weights @ is_hidden[self.candidates] >= self.rhs - CUT_TOLERANCE)


def row_cuts(problem: SuppressionProblem, requirements: Sequence[Requirement]) -> Iterator[Cut]:
    """The capacity cuts of single rows: a sensitive cell needs partners that absorb its change.

    Each requirement must be on one cell.
    """
    matrix, slacks = problem.matrix, _entry_slacks(problem)
    levels = np.zeros((3, matrix.shape[1]))
    sensitive = [requirement.cells[0] for requirement in requirements]
    levels[:, sensitive] = np.array([requirement.levels for requirement in requirements]).T
    rows = problem.entry_rows
    # By entry, in its row's units: what its cell needs to lower the sum, to raise it, and both.
    needs = _tightened_levels(levels, problem.slacks)[:, matrix.indices]
    needs = np.where(matrix.data > 0, needs, needs[[1, 0, 2]]) * np.abs(matrix.data)
    # To lower the sum, a cell needs partners that raise it.
    for need, capacity in zip(needs, (slacks[1], slacks[0], slacks.sum(axis=0)), strict=True):
        # What the always hidden partners do not absorb is left for the candidates.
        held = np.minimum(capacity, need.max(initial=0)) * problem.is_always_hidden[matrix.indices]
        rest = need - (np.bincount(rows, held)[rows] - held)
        short = np.flatnonzero(
            rest > np.maximum(CUT_TOLERANCE * need, _SUM_TOLERANCE * held.max(initial=0))
        )
        at = entries_of(matrix.indptr, rows[short])
        cut_of_entry = np.repeat(np.arange(len(short)), np.diff(matrix.indptr)[rows[short]])
        helps = (capacity[at] > 0) & problem.is_candidate[matrix.indices[at]]
        at, cut_of_entry = at[helps], cut_of_entry[helps]
        members = matrix.indices[at]
        weights = np.minimum(capacity[at] / rest[short][cut_of_entry], 1)
        starts = np.searchsorted(cut_of_entry, np.arange(len(short) + 1))
        for first, last in pairwise(starts.tolist()):
            yield Cut(members[first:last], weights[first:last], 1.0)


def _tightened_levels(levels: Array, slacks: Array) -> Array:
    """Tighten the protection levels (lower, upper, sliding), given slacks (down, up).

    The part of the sliding level that one slack denies must come from the other side. The sliding
    level becomes 0 where the other two imply it.
    """
    needs = np.maximum(levels[:2], levels[2] - slacks[::-1])
    return np.concatenate([needs, [np.where(levels[2] > needs.sum(axis=0), levels[2], 0)]])


def _entry_slacks(problem: SuppressionProblem) -> Array:
    """By entry of the matrix: how far its cell can lower (row 0) and raise its row's sum."""
    matrix = problem.matrix
    slacks = np.where(problem.is_movable, problem.slacks, 0.0)[:, matrix.indices]
    return np.asarray(np.where(matrix.data > 0, slacks, slacks[::-1]) * np.abs(matrix.data))


class PartnerCuts:
    """Cuts against idle cells: in each of its rows, a hidden candidate needs a hidden partner."""

    def __init__(self, problem: SuppressionProblem) -> None:
        self._problem = problem
        self._rows = problem.entry_rows
        self._can_move = _entry_slacks(problem) > 0

    def without_partner(self, is_hidden: Array) -> Array:
        """The matrix entries whose cell is a candidate with no hidden partner in that row."""
        indices = self._problem.matrix.indices
        held = self._can_move & is_hidden[indices]
        lowers, raises = (
            np.bincount(self._rows, can_move)[self._rows] > can_move for can_move in held
        )
        has_partner = (self._can_move[1] & lowers) | (self._can_move[0] & raises)
        return np.flatnonzero(self._problem.is_candidate[indices] & ~has_partner)

    def cut(self, entry: int) -> Cut:
        """The cut by which the entry's cell is hidden only if one of its possible partners is."""
        matrix, row = self._problem.matrix, self._rows[entry]
        at = np.arange(matrix.indptr[row], matrix.indptr[row + 1])
        can_offset = (self._can_move[::-1, at] & self._can_move[:, [entry]]).any(axis=0)
        is_partner = can_offset & (at != entry)
        members = np.append(matrix.indices[at[is_partner]], matrix.indices[entry])
        return Cut(members, np.append(np.ones(len(members) - 1), -1.0), 0.0)


def cuts_from_rays(
    problem: SuppressionProblem, requirement: Requirement, rays: dict[int, tuple[Array, Array]]
) -> tuple[list[Cut], Array]:
    """The capacity cuts of some weighted sums of rows, and the cells that they rest on.

    `rays` has rows and their multipliers, for a fall (-1) or a rise (1) of the requirement's sum.
    """
    matrix, summed = problem.matrix, np.array(requirement.cells)
    all_rows = np.concatenate([summed[:0], *(rows for rows, _ in rays.values())])
    members = distinct(np.append(problem.cells_in(all_rows), summed))
    capacities = []
    for sign in (-1, 1):
        rows, multipliers = rays.get(sign, (summed[:0], np.zeros(0)))
        at, lengths = entries_of(matrix.indptr, rows), matrix.indptr[rows + 1] - matrix.indptr[rows]
        terms = matrix.data[at] * np.repeat(np.rint(multipliers * _DENOMINATOR), lengths)
        reduced_costs = np.zeros(len(members))
        np.add.at(reduced_costs, np.searchsorted(members, matrix.indices[at]), terms)
        reduced_costs[np.searchsorted(members, summed)] += sign * _DENOMINATOR
        if requirement.known:
            reduced_costs[np.isin(members, requirement.known)] = 0
        capacities.append(_capacities(problem, members, reduced_costs / _DENOMINATOR))
    return _capacity_cuts(problem, requirement, members, capacities), members


def rays_by_highs(
    problem: SuppressionProblem, is_hidden: Array, requirement: Requirement, clock: Clock
) -> dict[int, tuple[Array, Array]]:
    """The duals of the LPs that lower and raise the requirement's sum as far as they can."""
    members = np.union1d(np.flatnonzero(problem.is_movable), requirement.cells)
    block, rows = problem.block(members), problem.rows_with(members)
    summed = np.isin(members, requirement.cells) * 1.0
    slacks = np.minimum(
        problem.slacks[:, members] / max(requirement.levels),
        np.where(is_hidden[members], _MAX_SLACK, _PUBLISHED_SLACK),
    )
    slacks[:, np.isin(members, requirement.known)] = 0
    zeros = np.zeros(len(rows))
    rays = {}
    for sign in (-1, 1):
        if slacks[int(sign > 0)] @ summed:
            model = highs.Model(-sign * summed, -slacks[0], slacks[1], block, zeros, zeros)
            simplex = highs.Simplex(model, clock, presolve=False)
            duals = zeros if simplex.solve().x is None else simplex.duals()
            rays[sign] = rows[duals != 0], duals[duals != 0]
    return rays


def no_good_cut(problem: SuppressionProblem, is_hidden: Array, requirement: Requirement) -> Cut:
    """A no-good cut for a requirement that is proven unmet, where the LP gives no cut.

    One more cell must be hidden next to the connected component of hidden cells around it.
    """
    joined, size = np.array(requirement.cells), 0
    while size < len(joined):
        members, size = problem.cells_in(problem.rows_with(joined)), len(joined)
        joined = distinct(np.append(joined, members[is_hidden[members]]))
    beside = members[problem.is_candidate[members] & ~is_hidden[members]]
    return _conditional_cut(problem, requirement, beside, np.ones(len(beside)))


def _capacities(problem: SuppressionProblem, members: Array, reduced_costs: Array) -> Array:
    """The most that each member can add to the sum of reduced costs times changes."""
    slacks = np.where(reduced_costs > 0, problem.slacks[1, members], problem.slacks[0, members])
    return np.asarray(
        np.where((reduced_costs != 0) & problem.is_movable[members], slacks, 0)
        * np.abs(reduced_costs)
    )


def _capacity_cuts(
    problem: SuppressionProblem, requirement: Requirement, members: Array, capacities: list[Array]
) -> list[Cut]:
    """The capacity cuts for the lower, the upper and the sliding level, where each is needed.

    `capacities` say how far each member, if hidden, lets the requirement's sum fall and rise.
    """
    is_always = problem.is_always_hidden[members]
    cuts = []
    slacks = problem.slacks[:, list(requirement.cells)].sum(axis=1)
    needs = _tightened_levels(np.array(requirement.levels), slacks)
    for capacity, need in zip((*capacities, capacities[0] + capacities[1]), needs, strict=True):
        if (rest := need - capacity[is_always].sum()) > CUT_TOLERANCE * need:
            helps = (capacity > 0) & ~is_always
            weights = np.minimum(capacity[helps] / rest, 1)
            cuts.append(_conditional_cut(problem, requirement, members[helps], weights))
    return cuts


def _conditional_cut(
    problem: SuppressionProblem, requirement: Requirement, candidates: Array, weights: Array
) -> Cut:
    """The cut ``weights @ is_hidden >= 1``, made void where the requirement does not apply."""
    hidden, published = (
        np.array([cell for cell in cells if problem.is_candidate[cell]], int)
        for cells in (requirement.if_hidden, requirement.if_published)
    )
    if not len(hidden) + len(published):
        return Cut(candidates, weights, 1.0)
    members, places = np.unique(
        np.concatenate([candidates, published, hidden]), return_inverse=True
    )
    terms = np.concatenate([weights, np.ones(len(published)), -np.ones(len(hidden))])
    return Cut(members, np.minimum(np.bincount(places, terms), 1), 1.0 - len(hidden))
