"""The guards on sums and against lone contributors, checked again from the table as it is printed.

What is owed is worked out here from the printed labels and marks, and judged by the audit's
equations. The search's moves only spare linear programs: each is checked before it counts.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, by_group, entries_of
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.privacy.protecting.confidential import MARK, Confidential, Wishes
from nfold_apps.privacy.protecting.contributions import Contributions
from nfold_apps.privacy.protecting.proof import Proof
from nfold_apps.privacy.release import LEVELS, TOTAL, Factor

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A move may miss an equation, a bound or a level by this share of its shift: the noise of an LP.
_TOLERANCE = 1e-6
_NOBODY = -1


def unguarded(
    table: Confidential,
    wishes: Wishes,
    contributions: Contributions,
    proof: Proof,
    min_width: float,
    clock: Clock,
) -> Array:
    """By variable: the figures for which a guard fails."""
    attacker, fails = (
        _Attacker(table, contributions.lone, proof, clock),
        np.zeros_like(wishes.is_primary),
    )
    for primary in np.flatnonzero(wishes.is_primary).tolist():
        _, level, width = wishes.needs[:, primary]
        moves = attacker.moves_that_protect([primary], level, width, _NOBODY)
        # Whoever is alone in none of the figures that these moves change cannot rule them out.
        rivals = {int(rival) for move in moves or () for rival in move.contributors}
        fails[primary] = moves is None or any(
            attacker.moves_that_protect([primary], level, width, rival) is None
            for rival in rivals - {_NOBODY, int(contributions.holder[primary])}
        )
    for figures in _sums_with_primaries(table, proof.published, wishes.is_primary):
        is_sensitive, level = contributions.of_sum(figures)
        if (
            is_sensitive
            and attacker.moves_that_protect(list(figures), level, min_width, _NOBODY) is None
        ):
            fails[list(figures)] = True
    return fails


def _sums_with_primaries(
    table: Confidential, published: pd.DataFrame, is_primary: Array
) -> set[tuple[int, ...]]:
    """For each total and subtotal, the variables of its hidden parts, and of its primary ones."""
    labels, is_marked = published.iloc[:, :-1], (published.iloc[:, -1] == MARK).to_numpy()
    codes, sums = np.array([pd.factorize(labels[name])[0] for name in labels]), set()
    for k, factor in enumerate(table.release.factors):
        lines = np.unique(np.delete(codes, k, axis=0), axis=1, return_inverse=True)[1].ravel()
        for rows in _hidden_parts(factor, labels[factor.name], lines, is_marked):
            hidden = np.sort(table.variables[rows])
            if len(primaries := hidden[is_primary[hidden]]):
                sums |= {tuple(hidden.tolist()), tuple(primaries.tolist())}
    return {figures for figures in sums if len(figures) > 1}


def _hidden_parts(
    factor: Factor, labels: pd.Series, lines: Array, is_marked: Array
) -> Iterator[Array]:
    """The rows of each sum that a subtraction along one factor gives. Arrays run over the rows.

    For each total and each finer grouping, those are the hidden groups that only hidden subtotals
    separate from the total.
    """
    # By grouping: sets of hidden rows from finer groupings, each row with the group that holds it.
    inherited: defaultdict[int, list[tuple[Array, Array]]] = defaultdict(list)
    for finer, coarser in _breakdowns(factor):
        grouping = factor.groupings[finer]
        size, parents = len(grouping.labels), grouping.parents(factor.groupings[coarser])
        index = pd.Index(grouping.labels.tolist(), dtype=object, tupleize_cols=False)
        group_of_row = index.get_indexer(pd.Index(labels))
        rows = np.flatnonzero(group_of_row >= 0)
        # Linked tables need not show every breakdown in every line.
        rows = rows[(np.bincount(lines[rows])[lines[rows]] == size) & is_marked[rows]]
        hidden_keys = lines[rows] * size + group_of_row[rows]
        for parts, groups in [(rows, group_of_row[rows]), *inherited[finer]]:
            is_in_hidden_group = np.isin(lines[parts] * size + groups, hidden_keys)
            reached, totals = parts[is_in_hidden_group], parents[groups[is_in_hidden_group]]
            inherited[coarser].append((reached, totals))
            for members in by_group(lines[reached] * size + totals).values():
                yield reached[members]


def _breakdowns(factor: Factor) -> Iterator[tuple[int, int]]:
    """Each grouping with each next coarser one, the finest first."""
    groupings = factor.groupings
    # From fine to coarse. Of two with the same groups, the earlier counts as the finer.
    order = sorted(range(len(groupings)), key=lambda g: (-len(groupings[g].labels), g == TOTAL, g))
    holders = {
        g: [
            h
            for h in order[k + 1 :]
            if g == LEVELS or groupings[g].parents(groupings[h]).min() >= 0
        ]
        for k, g in enumerate(order)
    }
    for g, coarser in holders.items():
        for h in coarser:
            if not any(h in holders[between] for between in coarser):
                yield g, h


class _Checked(NamedTuple):
    """A move that fits the printed table."""

    # How far it shifts the sum in question, up or down.
    shift: float
    # Those who are alone in a figure that it changes.
    contributors: Array


class _Attacker:
    """Works on the audit's variables that the printed table leaves free."""

    def __init__(self, table: Confidential, lone: Array, proof: Proof, clock: Clock) -> None:
        system, self._clock = proof.verdicts.variables.equations.system, clock
        free = np.flatnonzero(system.lower < system.upper)
        variables = proof.variables[free]
        self._column = np.full(len(table.values), -1)
        self._column[variables] = np.arange(len(free))
        self._lone, self._matrix = lone[variables], system.matrix.tocsc()[:, free]
        self._bounds = np.array([system.lower[free], system.upper[free]]) - table.values[variables]
        self._errors = _errors(proof.moves, system, table.values[proof.variables])
        self._moves = proof.moves[:, free]
        self._by_column = self._moves.tocsc()

    def moves_that_protect(
        self, figures: list[int], level: float, width: float, contributor: int
    ) -> list[_Checked] | None:
        """Moves by which the figures' sum rises to its level and spans the width; else None.

        They leave alone every figure that the contributor is alone in.
        """
        columns = self._column[figures]
        columns = columns[columns >= 0]
        rise, fall = (self._best_offered(columns, sign, contributor) for sign in (1, -1))
        enough = 1 - _TOLERANCE
        if rise.shift < enough * level or rise.shift + fall.shift < enough * width:
            rise = self._solved(columns, max(level, width), contributor)
            if rise.shift + fall.shift < enough * width:
                fall = self._solved(columns, -width, contributor)
        if rise.shift < enough * level or rise.shift + fall.shift < enough * width:
            return None
        return [rise] if rise.shift >= enough * width else [rise, fall]

    def _best_offered(self, columns: Array, sign: int, contributor: int) -> _Checked:
        by_column, moves = self._by_column, self._moves
        at = entries_of(by_column.indptr, columns)
        offered, places = np.unique(by_column.indices[at], return_inverse=True)
        shifts = sign * np.bincount(places, by_column.data[at], len(offered))
        is_sound = (shifts > 0) & (self._errors[offered] <= _TOLERANCE * shifts)
        for k in np.flatnonzero(is_sound)[np.argsort(-shifts[is_sound], kind="stable")]:
            lone = self._lone[
                moves.indices[moves.indptr[offered[k]] : moves.indptr[offered[k] + 1]]
            ]
            if contributor == _NOBODY or contributor not in lone:
                return _Checked(float(shifts[k]), lone)
        return _Checked(0.0, self._lone[:0])

    def _solved(self, columns: Array, shift: float, contributor: int) -> _Checked:
        """The move that shifts the sum furthest towards `shift`, by a linear program."""
        from scipy.sparse import csc_array, vstack

        summed = np.sign(shift) * np.bincount(columns, minlength=len(self._lone))
        is_known = (self._lone == contributor) & (contributor != _NOBODY)
        lower, upper = np.where(is_known, 0.0, self._bounds / abs(shift))
        zeros = np.zeros(self._matrix.shape[0])
        matrix = csc_array(vstack([self._matrix, csc_array(summed[None])]))
        model = highs.Model(-summed, lower, upper, matrix, np.append(zeros, 0), np.append(zeros, 1))
        x = highs.Simplex(model, self._clock).solve().x
        if x is None:
            return _Checked(0.0, self._lone[:0])
        return _Checked(float(summed @ x) * abs(shift), self._lone[x != 0])


def _errors(moves: csr_array, system: System, values: Array) -> Array:
    """By move: the most by which it misses an equation or a bound."""
    errors, changes, residuals = (
        np.zeros(moves.shape[0]),
        moves.tocoo(),
        (moves @ system.matrix.T).tocoo(),
    )
    lower, upper = ((end - values)[changes.col] for end in (system.lower, system.upper))
    np.maximum.at(errors, changes.row, np.maximum(lower - changes.data, changes.data - upper))
    np.maximum.at(errors, residuals.row, np.abs(residuals.data))
    return errors
