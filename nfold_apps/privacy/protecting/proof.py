"""The exact audit of a table as its reader gets it. No release leaves without passing it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import Settings
from nfold_apps.core.suppression.problem import Move
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.auditing.ranges import Ranges
from nfold_apps.privacy.auditing.variables import Variables
from nfold_apps.privacy.auditing.verdicts import PUBLISHED, Verdicts
from nfold_apps.privacy.protecting.confidential import Confidential
from nfold_apps.privacy.release import Needs


class Proof:
    """`ranges` are what each row of `published` tells a reader, and `needs` those of `Wishes`.

    The `moves` are only suggestions: the audit checks each against its own equations.
    """

    def __init__(
        self,
        table: Confidential,
        published: pd.DataFrame,
        ranges: Array,
        needs: Array,
        moves: Sequence[Move],
        clock: Clock,
    ) -> None:
        from scipy.sparse import csr_array

        release = table.as_read(published, *ranges)
        # Sums that are all printed have no variables in the audit.
        equations, places = Equations(release), np.full(len(table.values), -1)
        for pattern, first in equations.first.items():
            own = np.arange(release.count_of(pattern))
            places[table.equations.first[pattern] + own] = first + own
        is_primary, kept = needs[2] > 0, np.argsort(places)[-equations.width :]
        below = np.where(is_primary, table.values - needs[0], np.inf)
        above = np.where(is_primary, table.values + needs[1], -np.inf)
        release = replace(release, needs=Needs(below[kept], above[kept], needs[2, kept]))
        least = float(needs[2, is_primary].min(initial=1.0))
        self.verdicts = Verdicts(
            Ranges(Variables(release), Settings(), clock), least, ignore_zeros=True
        )
        starts = np.cumsum([0, *map(len, moves)])
        figures = np.fromiter(chain.from_iterable(moves), int)
        changes = np.fromiter(chain.from_iterable(move.values() for move in moves), float)
        # For each of the audit's variables, the table's; and the moves in the audit's variables.
        self.published, self.variables = published, kept
        self.moves = csr_array((changes, figures, starts), (len(moves), len(places)))[:, kept]
        self.verdicts.ranges.try_moves(self.moves)
        self.verdicts.settle(clock, places[is_primary & (places >= 0)])
        # By variable of the table; one that the audit has none for is printed.
        self.codes = np.where(places >= 0, self.verdicts.codes[places], PUBLISHED)
