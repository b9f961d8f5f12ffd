"""A printed ratio as linear constraints on the hidden figures.

With one term printed, it bounds the other. With both hidden, lower <= a / b <= upper is the pair of
inequalities a - lower * b >= 0 and upper * b - a >= 0, written with integer coefficients.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from nfold_apps.core.arrays import Array, by_group
from nfold_apps.privacy.reading.ratio_bases import CONSTANT, FigureRows, Terms
from nfold_apps.privacy.reading.ratio_evidence import (
    RatioBounds,
    denominator_bounds,
    is_contradicted,
    numerator_bounds,
)
from nfold_apps.privacy.release import Pattern, Relations

# The common denominator of the coefficients. Finer ratios are rounded outward to it.
_DENOMINATOR = 20_000_000
# A coefficient this near to an integer is that integer.
_TOLERANCE = 1e-6


def ratio_relations(
    figures: FigureRows,
    column: Hashable,
    rows: Array,
    ratio: RatioBounds,
    top: Terms,
    bottom: Terms,
) -> Iterator[Relations]:
    """The constraints from these rows of a column. A row that contradicts the ratio gives none."""
    integer = figures.release.integer
    is_usable = ~np.isnan(ratio.lower) & (bottom.lower >= 0) & (bottom.upper > 0)
    is_usable &= ~top.is_same(bottom) & ~is_contradicted(ratio, top, bottom, integer)
    top_is_open, bottom_is_open = (
        is_usable & (terms.patterns != CONSTANT) & (terms.lower < terms.upper)
        for terms in (top, bottom)
    )

    def constraints(
        is_wanted: Array, lower: Array, upper: Array, *weighted: tuple[Terms, Array]
    ) -> Iterator[Relations]:
        from scipy.sparse import csr_array

        wanted = np.flatnonzero(is_wanted)
        for block, chosen in by_group(figures.block_of[rows[wanted]]).items():
            at = wanted[chosen]
            matrices: dict[Pattern, csr_array] = {}
            for terms, weights in weighted:
                for k, mine in by_group(terms.patterns[at]).items():
                    pattern = figures.patterns[k]
                    places = mine.astype(np.int32), terms.places[at[mine]].astype(np.int32)
                    shape = len(at), figures.release.count_of(pattern)
                    matrix = csr_array((weights[at[mine]], places), shape=shape)
                    matrices[pattern] = (
                        matrices[pattern] + matrix if pattern in matrices else matrix
                    )
            beside = figures.blocks[block], figures.place_of[rows[at]]
            yield Relations(matrices, lower[at], upper[at], column, *beside)

    ones = np.ones(len(rows))
    lower, upper = numerator_bounds(ratio, bottom, integer)
    narrows = (lower > top.lower) | (upper < top.upper)
    yield from constraints(top_is_open & narrows, lower, upper, (top, ones))
    lower, upper = denominator_bounds(ratio, top, integer)
    if integer:  # A ratio that is printed has a base.
        is_printed = ratio.is_number | ratio.is_strict.any(axis=0)
        lower = np.maximum(lower, is_printed & ratio.has_base)
    narrows = (lower > bottom.lower) | (upper < bottom.upper)
    yield from constraints(bottom_is_open & narrows, lower, upper, (bottom, ones))

    for bound, sign, is_strict in zip(
        (ratio.lower, ratio.upper), (1, -1), ratio.is_strict, strict=True
    ):
        is_binding = np.isfinite(bound) & ((bound > 0) | (top.lower < 0) | (sign < 0))
        scaled = np.where(is_binding, sign * bound * _DENOMINATOR, 0)
        weights = np.floor(scaled + _TOLERANCE)
        divisors = np.gcd(weights.astype(np.int64), _DENOMINATOR)
        yield from constraints(
            top_is_open & bottom_is_open & is_binding,
            1.0 * (is_strict & integer),
            np.full(len(rows), np.inf),
            (top, sign * _DENOMINATOR / divisors),
            (bottom, -weights / divisors),
        )
