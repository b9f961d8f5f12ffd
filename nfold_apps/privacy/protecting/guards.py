"""Protection against singletons, and for sums of suppressed cells.

The contributor of a singleton knows that cell, and so may narrow down others (the singleton
problem). A sum of suppressed cells that follows from a total can be sensitive itself (multi-cell
disclosure). The Handbook on Statistical Disclosure Control describes both. The search takes the
first as its insiders. The second are lazy constraints: it shows each pattern that it tries, and
gets the requirements that this raises.
"""

from __future__ import annotations

from collections.abc import Iterator

from nfold_apps.core.arrays import Array
from nfold_apps.core.suppression.problem import Insiders, Requirement
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.contributions import Contributions
from nfold_apps.privacy.protecting.hidden_sums import HiddenSum, HiddenSums


class Guards:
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
        self._is_primary: list[bool] = is_primary.tolist()
        self._sums = HiddenSums(table)

    @property
    def insiders(self) -> Insiders:
        contributions = self.contributions
        return Insiders(contributions.singleton_contributor, contributions.full_contributor)

    def on_sums(self, hidden: set[int], changed: set[int]) -> Iterator[Requirement]:
        """The requirements on the sums that the `changed` figures may have altered."""
        for hidden_sum in self._sums.affected_by(changed, hidden):
            yield from self._on_sum(hidden_sum, hidden)

    def _on_sum(self, hidden_sum: HiddenSum, hidden: set[int]) -> Iterator[Requirement]:
        """Protect the sum of these suppressed figures, and that of the primaries among them."""
        parts, among, above = hidden_sum
        primaries = tuple(figure for figure in parts if self._is_primary[figure])
        # Each sum, with the figures whose status decides that it is given away.
        sums = {parts: above + among, primaries: above} if primaries else {}
        for figures, deciding in sums.items():
            if len(figures) < 2:
                continue
            is_sensitive, level = self.contributions.sensitivity_of_sum(figures)
            if is_sensitive:
                free = [figure for figure in deciding if not self._is_primary[figure]]
                yield Requirement(
                    figures,
                    0.0,
                    level,
                    self.min_width,
                    if_hidden=tuple(figure for figure in free if figure in hidden),
                    if_published=tuple(figure for figure in free if figure not in hidden),
                )
