"""The contributions to each figure of a magnitude table, and what the sensitivity rules say of it.

A contributor's records in one figure are added up before any rule is applied, as the Handbook on
Statistical Disclosure Control does for holdings. A *singleton* is a figure with one contributor.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.sensitivity_rules import SensitivityRules

# In place of a contributor's number.
NOBODY = -1


class Contributions:
    """Attributes run over the table's variables. The three arrays given run over the records."""

    def __init__(
        self,
        table: ConfidentialTable,
        cells: Array,
        contributors: Array,
        amounts: Array,
        rules: SensitivityRules,
    ) -> None:
        from scipy.sparse import coo_array, vstack

        self._rules = rules
        release = table.release
        contributor_count = int(contributors.max()) + 1
        # Shape (variables, contributors). A contribution of zero is stored as an explicit zero,
        # because that contributor still counts, so zeros must never be eliminated from it.
        self._matrix = vstack(
            [
                coo_array(
                    (amounts, (release.sum_of_cell(pattern)[cells], contributors)),
                    (release.count_of(pattern), contributor_count),
                ).tocsr()
                for pattern in table.equations.first
            ],
            format="csr",
        )
        starts = self._matrix.indptr
        frequencies = np.diff(starts)
        # These run over the entries of the matrix.
        contributions = self._matrix.data
        variable_of = np.repeat(np.arange(len(frequencies)), frequencies)
        ranks = np.arange(len(variable_of)) - starts[variable_of]

        descending = contributions[np.lexsort((-contributions, variable_of))]
        is_top = ranks < rules.top_count
        largest = np.zeros((len(frequencies), rules.top_count))
        largest[variable_of[is_top], ranks[is_top]] = descending[is_top]
        # The protection level from the concentration rules; 0 where they find nothing sensitive.
        self.protection_levels = rules.protection_levels(table.values, largest)

        nonzero_frequencies = np.bincount(variable_of, contributions > 0, len(frequencies))
        self.fails_threshold = self._fails_threshold(frequencies, nonzero_frequencies)

        # The contributor of each singleton, and NOBODY for other figures.
        first_contributors = np.append(self._matrix.indices, NOBODY)[starts[:-1]]
        self.singleton_contributor = np.where(frequencies == 1, first_contributors, NOBODY)
        # The contributor of the figure's full amount, from whom it needs no protection.
        self.full_contributor = self.singleton_contributor.copy()
        is_full = (contributions > 0) & (nonzero_frequencies[variable_of] == 1)
        self.full_contributor[variable_of[is_full]] = self._matrix.indices[is_full]

    def sensitivity_of_sum(self, figures: tuple[int, ...]) -> tuple[bool, float]:
        """Whether the sum of some disjoint figures is sensitive, and its protection level."""
        rows = self._matrix[list(figures)]
        contributions = np.bincount(np.unique(rows.indices, return_inverse=True)[1], rows.data)
        largest = np.sort(np.append(contributions, np.zeros(self._rules.top_count)))[::-1]
        level = float(self._rules.protection_levels(np.array(contributions.sum()), largest))
        if level > 0:
            return True, level
        has_few = self._fails_threshold(np.array(len(contributions)), (contributions > 0).sum())
        return bool(has_few), level

    def _fails_threshold(self, frequencies: Array, nonzero_frequencies: Array) -> Array:
        """Contributors of zero do not protect those who report an amount, so both counts matter."""
        rules = self._rules
        return np.asarray(
            rules.fails_threshold(frequencies) | rules.fails_threshold(nonzero_frequencies)
        )
