"""Generalised Frechet bounds: sharp bounds in closed form, for decomposable margins.

After Dobra and Fienberg, "Bounds for cell entries in contingency tables given marginal totals and
decomposable graphs", 2000. A cell is at most the least of its cliques' margins, and at least their
sum less that of the separators' margins. Cliques and separators come from Graham's ear removal.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.release import LEVELS, TOTAL, Pattern, Release


def closed_form(release: Release, equations: Equations) -> Array | None:
    """Every cell's (lower, upper), or None if the form does not apply.

    The margins must agree pair by pair, which for decomposable ones means that a table exists.
    """
    if release.relations or release.disclosed or release.least_sum < 0:
        return None
    margins = {}
    for pattern, (lower, upper) in equations.stated.items():
        if pattern == release.inner and not lower.any() and np.isinf(upper).all():
            continue
        if max(pattern) > TOTAL or (lower != upper).any() or not release.integer:
            return None
        kept = frozenset(axis for axis, g in enumerate(pattern) if g == LEVELS)
        margins[kept] = lower
    cliques = [kept for kept in margins if not any(kept < other for other in margins)]
    if len(frozenset().union(*cliques)) < len(release.factors) or len(equations.first) > 1:
        return None

    def pattern_of(kept: frozenset[int]) -> Pattern:
        return tuple(LEVELS if axis in kept else TOTAL for axis in range(len(release.factors)))

    lower, upper = np.zeros(release.size), np.full(release.size, np.inf)
    while cliques:
        # An ear meets all the other cliques within just one of them.
        for ear in cliques:
            others = [clique for clique in cliques if clique != ear]
            separator = ear & frozenset().union(*others)
            if not others or any(separator <= other for other in others):
                break
        else:
            return None
        cliques = others
        margin, sum_of_cell = margins[ear], release.sum_of_cell(pattern_of(ear))
        np.minimum(upper, margin[sum_of_cell], out=upper)
        if others:
            holders = release.holders(pattern_of(ear), pattern_of(separator))
            margin = margin - np.bincount(holders, margin)[holders]
        lower += margin[sum_of_cell]
    return np.pad([np.maximum(lower, 0.0), upper], ((0, 0), (0, equations.width - release.size)))
