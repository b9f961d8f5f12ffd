"""Benders cuts: inequalities that every safe pattern without idle cells satisfies.

Any weighted sum of the table's equations bounds how far a cell can move, by the slacks of the
hidden cells in that sum. So enough of those must be hidden. These are the capacity constraints of
Fischetti and Salazar (2001; see `problem`), with the weights from the duals of the attacker's LP.
Ours solves that LP on a neighbourhood only. Any weights give a valid cut, so that can miss a cut
but cannot give a wrong one.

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
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.problem import Requirement, SuppressionProblem
from nfold_apps.core.suppression.settings import SETTINGS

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


def separate(
    audit: IncrementalAudit, k: int, clock: Clock, *, widely: bool
) -> tuple[list[Cut], Array]:
    """Cuts from requirement k that the audit's pattern violates. There may be none.

    Also return the cells in the rows that the cuts rest on.
    """
    problem, requirement = audit.problem, audit.requirements[k]
    size = 0
    is_free = audit.is_hidden & problem.is_movable
    sizes = SETTINGS.separation_sizes
    if widely:
        sizes = (*sizes, SETTINGS.wide_separation_size)
    for max_cells in sizes:
        near = audit.neighbourhoods.around(requirement.cells, is_free, max_cells)
        if len(near) == size:
            break
        members, capacities, involved = _solve_attacker_lp(
            problem, is_free, near, requirement, clock
        )
        cuts = _capacity_cuts(problem, requirement, members, capacities)
        size = len(near)
        if violated := [cut for cut in cuts if not cut.is_satisfied_by(audit.is_hidden)]:
            return violated, involved
    return [], near[:0]


def no_good_cut(audit: IncrementalAudit, k: int) -> Cut:
    """A no-good cut for a requirement that is proven unmet, where the LP gives no cut.

    One more cell must be hidden next to the connected component of hidden cells around it.
    """
    problem, requirement = audit.problem, audit.requirements[k]
    joined, size = np.array(requirement.cells), 0
    while size < len(joined):
        members, size = problem.cells_in(problem.rows_with(joined)), len(joined)
        joined = distinct(np.append(joined, members[audit.is_hidden[members]]))
    beside = members[problem.is_candidate[members] & ~audit.is_hidden[members]]
    return _conditional_cut(problem, requirement, beside, np.ones(len(beside)))


def _solve_attacker_lp(
    problem: SuppressionProblem, is_free: Array, near: Array, requirement: Requirement, clock: Clock
) -> tuple[Array, list[Array], Array]:
    """Solve the attacker's LP on the cells `near`, for the minimum and the maximum of the sum.

    Only rows whose hidden cells are all near are used. Return the cells of those rows; for each
    direction, how far each of them lets the sum move if it is hidden; and the cells of the rows
    with nonzero duals.
    """
    from scipy.sparse import csc_array

    matrix = problem.matrix
    rows = problem.rows_with(near)
    longest = SETTINGS.separation_row_cells
    longest += SETTINGS.separation_row_cells_per_neighbour * len(near)
    rows = rows[matrix.indptr[rows + 1] - matrix.indptr[rows] <= longest]
    at = entries_of(matrix.indptr, rows)
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    entry_cells = matrix.indices[at]
    entry_rows = np.repeat(np.arange(len(rows)), lengths)
    is_enclosed = (
        np.bincount(entry_rows, is_free[entry_cells] & ~np.isin(entry_cells, near), len(rows)) == 0
    )
    is_kept = is_enclosed[entry_rows] & problem.is_movable[entry_cells]
    members = distinct(np.append(entry_cells[is_kept], requirement.cells))
    entries = (
        (np.cumsum(is_enclosed) - 1)[entry_rows[is_kept]],
        np.searchsorted(members, entry_cells[is_kept]),
    )
    block = csc_array(
        (matrix.data[at[is_kept]], np.array(entries, np.int32)), (is_enclosed.sum(), len(members))
    )
    summed = np.isin(members, requirement.cells) * 1.0
    unit = max(requirement.levels)
    slacks = np.minimum(
        problem.slacks[:, members] / unit, np.where(is_free[members], _MAX_SLACK, _PUBLISHED_SLACK)
    )
    slacks[:, np.isin(members, requirement.known)] = 0
    zeros = np.zeros(block.shape[0])
    capacities = []
    is_involved = summed > 0
    entry_columns = np.repeat(np.arange(len(members)), np.diff(block.indptr))
    for sign in (-1, 1):
        duals = zeros
        if slacks[int(sign > 0)] @ summed:
            model = highs.Model(-sign * summed, -slacks[0], slacks[1], block, zeros, zeros)
            simplex = highs.Simplex(model, clock, presolve=False)
            duals = zeros if simplex.solve().x is None else np.rint(simplex.duals() * _DENOMINATOR)
        terms = block.data * duals[block.indices]
        reduced_costs = (
            sign * summed * _DENOMINATOR + np.bincount(entry_columns, terms, len(members))
        ) / _DENOMINATOR
        reduced_costs[np.isin(members, requirement.known)] = 0
        capacities.append(_capacities(problem, members, reduced_costs))
        is_involved[entry_columns[terms != 0]] = True
    return members, capacities, members[is_involved]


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
    """The cut ``weights @ is_hidden >= 1``, made void if a cell of the requirement is published."""
    parts = [cell for cell in requirement.cells if problem.is_candidate[cell]]
    if not parts:
        return Cut(candidates, weights, 1.0)
    members, places = np.unique(np.append(candidates, parts), return_inverse=True)
    summed = np.bincount(places, np.append(weights, -np.ones(len(parts))))
    return Cut(members, summed, 1.0 - len(parts))
