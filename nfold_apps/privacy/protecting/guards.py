"""Protection of a table against singletons, and for sums of suppressed cells.

The contributor of a singleton knows that cell, and so may narrow down others (the singleton
problem). A sum of suppressed cells that follows from a total can be sensitive itself (multi-cell
disclosure). The Handbook on Statistical Disclosure Control describes both. Here they are lazy
constraints: the search shows each pattern that it tries, and gets the requirements that it raises.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nfold_apps.core.arrays import Array, by_group
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.problem import Requirement
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.contributions import NOBODY, Contributions
from nfold_apps.privacy.protecting.hidden_sums import HiddenSums


class Guards:
    """Called with the search's audit, it yields the requirements that its latest changes raise."""

    def __init__(
        self,
        contributions: Contributions,
        table: ConfidentialTable,
        is_primary: Array,
        min_width: float,
    ) -> None:
        self.contributions = contributions
        # The sliding protection level of a sensitive sum.
        self.min_width = min_width
        self._is_primary = is_primary
        self._shown_as = table.shown_as
        self._singletons_of = {
            contributor: tuple(figures.tolist())
            for contributor, figures in by_group(contributions.singleton_contributor).items()
            if contributor != NOBODY
        }
        self._sums = HiddenSums(table)
        self._was_hidden = np.zeros(len(table.values), bool)

    def __call__(self, audit: IncrementalAudit) -> Iterator[Requirement]:
        yield from self._against_singletons(audit)
        changed = np.flatnonzero((audit.is_hidden != self._was_hidden)[self._shown_as])
        self._was_hidden = audit.is_hidden.copy()
        for parts in self._sums.affected_by(audit.problem.rows_with(changed), audit.is_hidden):
            yield from self._on_sum(parts)

    def _against_singletons(self, audit: IncrementalAudit) -> Iterator[Requirement]:
        """The contributor of a singleton can rule out any move that changes it.

        So a primary that such a move protects must be protected against that contributor too.
        """
        contributor_of = self.contributions.singleton_contributor
        for k in sorted(audit.changed):
            requirement = audit.requirements[k]
            if len(requirement.cells) != 1 or requirement.known:
                continue
            attackers = {int(contributor_of[figure]) for move in audit.moves[k] for figure in move}
            attackers -= {NOBODY, int(self.contributions.full_contributor[requirement.cells[0]])}
            for attacker in sorted(attackers):
                # The attacker's contribution may be all of the primary that could fall, so the
                # lower protection level is not asked for.
                yield requirement._replace(lower_level=0.0, known=self._singletons_of[attacker])

    def _on_sum(self, parts: Array) -> Iterator[Requirement]:
        """Protect the sum of these suppressed figures, and that of the primaries among them."""
        primaries = parts[self._is_primary[parts]]
        if not len(primaries):
            return
        for figures in {tuple(parts.tolist()), tuple(primaries.tolist())}:
            if len(figures) > 1:
                is_sensitive, level = self.contributions.sensitivity_of_sum(figures)
                if is_sensitive:
                    yield Requirement(figures, 0.0, level, self.min_width)
