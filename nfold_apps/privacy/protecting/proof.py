"""The final audit: the feasibility interval of each primary, from the table as it is printed.

This is the exact audit that `privacy.audit` runs, on equations that it builds afresh. No release
is returned without passing it. The search's moves spare it most of its work, but each is checked
against those equations first: exactly for counts, and to a billionth of its change for amounts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.core.suppression.problem import Move
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.auditing.ranges import Ranges
from nfold_apps.privacy.auditing.variables import ReleaseVariables
from nfold_apps.privacy.auditing.verdicts import PUBLISHED, SAFE, UNDECIDED, Verdicts
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.requirements import LOWER, SLIDING, UPPER
from nfold_apps.privacy.release import ProtectionLevels

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A move of amounts may miss an equation, a bound or a protection level by this share of its change.
_TOLERANCE = 1e-9


@dataclass
class FinalAuditSettings:
    """More time for the audit leaves less for the search, but a release needs a finished audit."""

    # The share of a time limit that the search leaves for the audit.
    time_share: float = 0.15
    # The audit gets this long even if that overruns the time limit.
    least_seconds: float = 1.0


SETTINGS = FinalAuditSettings()


def audit_clock(clock: Clock) -> Clock:
    """The clock of the call, or a new one if too little time is left on that."""
    return clock if clock.seconds_left > SETTINGS.least_seconds else Clock(SETTINGS.least_seconds)


class FinalAudit:
    """The audit of `published`.

    `bounds` has the shape (2, rows): what each row by itself tells a reader of its figure.
    `protection_levels` has the shape (3, variables). The `moves` come from the search and are only
    suggestions: the audit checks each against its equations.
    """

    def __init__(
        self,
        table: ConfidentialTable,
        published: pd.DataFrame,
        bounds: Array,
        protection_levels: Array,
        moves: Sequence[Move],
        clock: Clock,
    ) -> None:
        from scipy.sparse import csr_array

        self.published = published
        release = table.as_read(published, bounds[LOWER], bounds[UPPER])
        equations = Equations(release)
        # By variable of the table. It is -1 in a pattern whose sums are all printed, for which the
        # audit has no variables.
        audit_variables = np.full(len(table.values), -1)
        for pattern, first in equations.first.items():
            sums = np.arange(release.count_of(pattern))
            audit_variables[table.equations.first[pattern] + sums] = first + sums
        # The inverse: for each variable of the audit, that of the table.
        self.table_variables = np.argsort(audit_variables)[-equations.width :]

        kept = self.table_variables
        sliding_levels = protection_levels[SLIDING]
        is_primary = sliding_levels > 0
        below = np.where(is_primary, table.values - protection_levels[LOWER], np.inf)
        above = np.where(is_primary, table.values + protection_levels[UPPER], -np.inf)
        release = replace(
            release,
            protection_levels=ProtectionLevels(below[kept], above[kept], sliding_levels[kept]),
        )
        self._min_width = float(sliding_levels[is_primary].min(initial=1.0))
        self._variables = ReleaseVariables(release)
        self.system = self._variables.equations.system
        self._verdicts: Verdicts | None = None

        starts = np.cumsum([0, *map(len, moves)])
        figures = np.fromiter(chain.from_iterable(moves), int)
        changes = np.fromiter(chain.from_iterable(move.values() for move in moves), float)
        # Shape (moves, variables of the audit).
        self.moves = csr_array((changes, figures, starts), (len(moves), len(table.values)))[:, kept]
        self.violations = _violations(self.moves, self.system, table.values[kept])

        is_audited = audit_variables >= 0
        # The verdict on each variable of the table. Only those on primaries are final.
        self.codes = np.where(is_audited, UNDECIDED, PUBLISHED)
        if not self.system.integer:
            self.codes[kept[self._is_shown_safe(protection_levels[:, kept])]] = SAFE
        if len(left := np.flatnonzero(is_primary & (self.codes == UNDECIDED))):
            verdicts = self._verdicts = self._new_verdicts(clock)
            verdicts.decide(clock, audit_variables[left])
            self.codes[left] = verdicts.codes[audit_variables[left]]

    @cached_property
    def verdicts(self) -> Verdicts:
        """The audit of every hidden figure, which decides them when asked."""
        return self._verdicts or self._new_verdicts(Clock())

    def _new_verdicts(self, clock: Clock) -> Verdicts:
        ranges = Ranges(self._variables, SolveOptions(), clock)
        verdicts = Verdicts(ranges, self._min_width, ignore_zeros=True)
        ranges.try_moves(self.moves)
        return verdicts

    def _is_shown_safe(self, levels: Array) -> Array:
        """By variable of the audit: whether valid moves take it as far as its levels."""
        changes = self.moves.tocoo()
        is_valid = self.violations[changes.row] <= _TOLERANCE * np.abs(changes.data)
        fall, rise = np.zeros((2, changes.shape[1]))
        np.maximum.at(fall, changes.col[is_valid], -changes.data[is_valid])
        np.maximum.at(rise, changes.col[is_valid], changes.data[is_valid])
        reaches = np.array([fall, rise, fall + rise])
        return np.asarray((reaches >= (1 - _TOLERANCE) * levels).all(axis=0) & (fall + rise > 0))

    def leaves_undecided(self, is_primary: Array) -> bool:
        """Whether time ran out before every primary had its verdict."""
        return bool((self.codes[is_primary] == UNDECIDED).any())


def _violations(moves: csr_array, system: System, values: Array) -> Array:
    """By move: its largest violation of an equation or a bound, if it starts from `values`."""
    changes = moves.tocoo()
    residuals = (moves @ system.matrix.T).tocoo()
    lower = (system.lower - values)[changes.col]
    upper = (system.upper - values)[changes.col]
    violations = np.zeros(moves.shape[0])
    np.maximum.at(violations, changes.row, np.maximum(lower - changes.data, changes.data - upper))
    np.maximum.at(violations, residuals.row, np.abs(residuals.data))
    if system.integer:
        violations[changes.row[changes.data % 1 != 0]] = np.inf
    return violations
