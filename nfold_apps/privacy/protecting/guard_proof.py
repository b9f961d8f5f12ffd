"""The audit of the guards of guards.py, against singletons and on sums of suppressed cells.

It shares nothing with the search but the contributions. The requirements are derived again from the
printed labels and marks, and each is decided by the attacker's linear program on the equations of
the final audit. The search's moves only spare linear programs: each is checked before it counts.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, by_group, entries_of
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.privacy.protecting.confidential import MARK, ConfidentialTable
from nfold_apps.privacy.protecting.contributions import NOBODY, Contributions
from nfold_apps.privacy.protecting.proof import FinalAudit
from nfold_apps.privacy.protecting.requirements import SLIDING, UPPER, TableRequirements
from nfold_apps.privacy.release import LEVELS, TOTAL, Factor

# A move may miss an equation, a bound or a protection level by this share of its shift, since it
# comes from a linear program in floating point.
_TOLERANCE = 1e-6


def unguarded_figures(
    table: ConfidentialTable,
    requirements: TableRequirements,
    contributions: Contributions,
    audit: FinalAudit,
    min_width: float,
    clock: Clock,
) -> Array:
    """By variable: whether it is a primary, or a part of a sum, for which a guard fails."""
    attacker = _Attacker(table, contributions.singleton_contributor, audit, clock)
    is_unguarded = np.zeros_like(requirements.is_primary)
    for primary in np.flatnonzero(requirements.is_primary).tolist():
        level = requirements.protection_levels[UPPER, primary]
        width = requirements.protection_levels[SLIDING, primary]
        owner = int(contributions.full_contributor[primary])
        is_unguarded[primary] = not attacker.is_guarded([primary], level, width, owner)
    for figures in _sums_with_primaries(table, audit.published, requirements.is_primary):
        clock.check()
        is_sensitive, level = contributions.sensitivity_of_sum(figures)
        if is_sensitive and not attacker.is_guarded(list(figures), level, min_width, None):
            is_unguarded[list(figures)] = True
    return is_unguarded


def _sums_with_primaries(
    table: ConfidentialTable, published: pd.DataFrame, is_primary: Array
) -> set[tuple[int, ...]]:
    """For each total and subtotal, the variables of its hidden parts, and of its primary ones."""
    labels = published.iloc[:, :-1]
    is_marked = (published.iloc[:, -1] == MARK).to_numpy()
    # Shape (factors, rows).
    codes = np.array([pd.factorize(labels[name])[0] for name in labels])
    sums = set()
    for axis, factor in enumerate(table.release.factors):
        # A line is the rows that have the same labels in all other factors.
        lines = np.unique(np.delete(codes, axis, axis=0), axis=1, return_inverse=True)[1].ravel()
        for rows in _hidden_parts(factor, labels[factor.name], lines, is_marked):
            hidden = np.sort(table.variable_of_row[rows])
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
    # For each grouping, all in which it nests.
    nests_in = {
        finer: [
            coarser
            for coarser in order[k + 1 :]
            if finer == LEVELS or groupings[finer].parents(groupings[coarser]).min() >= 0
        ]
        for k, finer in enumerate(order)
    }
    for finer, all_coarser in nests_in.items():
        for coarser in all_coarser:
            if not any(coarser in nests_in[between] for between in all_coarser):
                yield finer, coarser


class _CheckedMove(NamedTuple):
    """A change of the hidden figures that is consistent with the printed table."""

    # How far it shifts the sum in question, up or down. It is 0 if no move was found.
    shift: float
    # The contributors of the singletons that it changes.
    contributors: frozenset[int]


_NO_MOVE = _CheckedMove(0.0, frozenset())


class _Attacker:
    """The attacker's linear program. Its columns are the audit's variables that are not fixed."""

    def __init__(
        self,
        table: ConfidentialTable,
        singleton_contributor: Array,
        audit: FinalAudit,
        clock: Clock,
    ) -> None:
        self._clock = clock
        system = audit.system
        self._is_integer = system.integer
        free = np.flatnonzero(system.lower < system.upper)
        variables = audit.table_variables[free]
        # By variable of the table; -1 for a fixed one.
        self._column_of = np.full(len(table.values), -1)
        self._column_of[variables] = np.arange(len(free))
        self._singleton_contributor = singleton_contributor[variables]
        self._matrix = system.matrix.tocsc()[:, free]
        # Shape (2, columns): the bounds on each deviation from the true value.
        self._bounds = np.array([system.lower[free], system.upper[free]]) - table.values[variables]
        self._violations = audit.violations
        # Shape (moves, columns).
        moves = audit.moves[:, free]
        self._moves_by_column = moves.tocsc()
        self._contributors_of_move = [
            self._contributors(moves.indices[first:last]) for first, last in pairwise(moves.indptr)
        ]

    def is_guarded(
        self, figures: list[int], upper_level: float, sliding_level: float, owner: int | None
    ) -> bool:
        """Whether the sum of the figures has these protection levels.

        It must have them against each singleton's contributor but the `owner`, which may be NOBODY.
        With None, only an outsider counts.
        """
        columns = self._column_of[figures]
        columns = columns[columns >= 0]
        suggested = self._suggested(columns)
        insiders = {NOBODY}
        while insiders:
            insider = insiders.pop()
            moves = self._protecting_moves(columns, upper_level, sliding_level, insider, suggested)
            if moves is None:
                return False
            # Only the contributor of a singleton that these moves change can rule them out.
            ruling_out = set[int]().union(*(move.contributors for move in moves))
            if insider != NOBODY:
                insiders &= ruling_out
            elif owner is not None:
                insiders = ruling_out - {owner}
        return True

    def _protecting_moves(
        self,
        columns: Array,
        upper_level: float,
        sliding_level: float,
        insider: int,
        suggested: list[list[_CheckedMove]],
    ) -> list[_CheckedMove] | None:
        """Moves that reach the levels and change no singleton of the `insider`; else None."""
        least_rise = (1 - _TOLERANCE) * upper_level
        least_width = (1 - _TOLERANCE) * sliding_level
        fall, rise = (
            next((move for move in moves if insider not in move.contributors), _NO_MOVE)
            for moves in suggested
        )
        if rise.shift < least_rise or rise.shift + fall.shift < least_width:
            rise = self._solve_lp(columns, max(upper_level, sliding_level), insider)
            if rise.shift + fall.shift < least_width:
                fall = self._solve_lp(columns, -sliding_level, insider)
        if rise.shift < least_rise or rise.shift + fall.shift < least_width:
            return None
        return [rise] if rise.shift >= least_width else [rise, fall]

    def _suggested(self, columns: Array) -> list[list[_CheckedMove]]:
        """The search's valid moves that lower the sum, and those that raise it, furthest first."""
        by_column = self._moves_by_column
        entries = entries_of(by_column.indptr, columns)
        moves, move_of_entry = np.unique(by_column.indices[entries], return_inverse=True)
        shifts = np.bincount(move_of_entry, by_column.data[entries], len(moves))
        is_valid = self._violations[moves] < _TOLERANCE * np.abs(shifts)
        valid = list(zip(shifts[is_valid].tolist(), moves[is_valid].tolist(), strict=True))
        valid.sort(key=lambda pair: -abs(pair[0]))
        return [
            [
                _CheckedMove(abs(shift), self._contributors_of_move[move])
                for shift, move in valid
                if sign * shift > 0
            ]
            for sign in (-1, 1)
        ]

    def _contributors(self, columns: Array) -> frozenset[int]:
        return frozenset(self._singleton_contributor[columns].tolist()) - {NOBODY}

    def _solve_lp(self, columns: Array, shift: float, insider: int) -> _CheckedMove:
        """The move that shifts the sum furthest towards `shift`, which is the program's unit."""
        from scipy.sparse import csc_array, vstack

        direction = np.sign(shift) * np.bincount(columns, minlength=self._matrix.shape[1])
        is_known = (self._singleton_contributor == insider) & (insider != NOBODY)
        # Counts move in whole steps, so their unit stays 1.
        unit, goal = (1.0, np.ceil(abs(shift))) if self._is_integer else (abs(shift), 1.0)
        lower, upper = np.where(is_known, 0.0, self._bounds / unit)
        # The table's equations, and one more row that stops the sum at `shift`.
        matrix = csc_array(vstack([self._matrix, csc_array(direction[None])]))
        rhs = np.zeros(self._matrix.shape[0])
        model = highs.Model(
            -direction, lower, upper, matrix, np.append(rhs, 0), np.append(rhs, goal)
        )
        if self._is_integer:
            x = highs.branch(model, self._clock, absolute_gap=0.5).x
            x = None if x is None or (self._matrix @ np.rint(x)).any() else np.rint(x)
        else:
            x = highs.Simplex(model, self._clock).solve().x
        if x is None:
            return _NO_MOVE
        return _CheckedMove(float(direction @ x) * unit, self._contributors(np.flatnonzero(x)))
