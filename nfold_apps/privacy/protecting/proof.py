"""The final audit: the feasibility interval of each primary, from the table as it is printed.

This is the exact audit that `privacy.audit` runs, on equations that it builds afresh. No release
is returned without passing it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.core.suppression.problem import Move
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.auditing.ranges import Ranges
from nfold_apps.privacy.auditing.variables import ReleaseVariables
from nfold_apps.privacy.auditing.verdicts import PUBLISHED, UNDECIDED, Verdicts
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.requirements import LOWER, SLIDING, UPPER
from nfold_apps.privacy.release import ProtectionLevels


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
        min_width = float(sliding_levels[is_primary].min(initial=1.0))
        self.verdicts = Verdicts(
            Ranges(ReleaseVariables(release), SolveOptions(), clock), min_width, ignore_zeros=True
        )

        starts = np.cumsum([0, *map(len, moves)])
        figures = np.fromiter(chain.from_iterable(moves), int)
        changes = np.fromiter(chain.from_iterable(move.values() for move in moves), float)
        # Shape (moves, variables of the audit).
        self.moves = csr_array((changes, figures, starts), (len(moves), len(table.values)))[:, kept]
        self.verdicts.ranges.try_moves(self.moves)

        is_audited = audit_variables >= 0
        self.verdicts.decide(clock, audit_variables[is_primary & is_audited])
        # The verdict on each variable of the table.
        self.codes = np.where(is_audited, self.verdicts.codes[audit_variables], PUBLISHED)

    def leaves_undecided(self, is_primary: Array) -> bool:
        """Whether time ran out before every primary had its verdict."""
        return bool((self.codes[is_primary] == UNDECIDED).any())
