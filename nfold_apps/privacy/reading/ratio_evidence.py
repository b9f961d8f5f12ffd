"""A test of whether a column is scale x numerator / denominator, to the digits that it prints.

As in evidence.py, the rows in which all three are printed give a p-value. Here the null hypothesis
is that the column's figure could as well be any other of its size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading.column_figures import ColumnFigures
from nfold_apps.privacy.reading.evidence import SumFit
from nfold_apps.privacy.reading.ratio_bases import Base, Terms

SCALES = (1.0, 100.0, 1e3, 1e4, 1e5, 1e6)
# How far a printed ratio can be from the true one, from the least to the most:
# half a unit in the last place of the column, as spreadsheets drop trailing zeros;
COLUMN_DIGITS = 0
# half a unit in the last place of the cell;
CELL_DIGITS = 1
# or a whole unit, for ratios that were truncated, or forced to add up to 100.
WHOLE_UNIT = 2
PRECISIONS = (COLUMN_DIGITS, CELL_DIGITS, WHOLE_UNIT)
# The relative error of a product or quotient of doubles, with a margin.
_TOLERANCE = 1e-13


@dataclass(frozen=True)
class RatioBounds:
    """Bounds on the true ratio in some rows, over its scale. NaN where nothing is printed."""

    lower: Array
    upper: Array
    # Of shape (2, rows): whether the lower bound excludes its end, and whether the upper does.
    is_strict: Array
    is_number: Array
    # False if the denominator can be zero, as it is only one part of the printed share's base.
    has_base: bool = True

    @classmethod
    def of(cls, printed: ColumnFigures, scale: float, precision: int, decimals: int) -> RatioBounds:
        """`decimals` are the most that any number in the column has."""
        is_padded = printed.is_number & (precision == COLUMN_DIGITS)
        places = np.where(is_padded, np.maximum(decimals, printed.decimals), printed.decimals)
        error = 10.0**-places * (1 if precision == WHOLE_UNIT else 0.5) * ~printed.is_strict
        lower, upper = (printed.low - error) / scale, (printed.high + error) / scale
        return cls(lower, upper, printed.is_strict & np.isfinite([lower, upper]), printed.is_number)

    def as_quotient(self, base: Base) -> RatioBounds:
        """Bounds on the figure over its base, where another share of them is printed."""
        lower, upper, is_strict = self.lower, self.upper, self.is_strict
        if base.is_complement:
            lower, upper, is_strict = 1 - upper, 1 - lower, is_strict[::-1]
        if base.is_rest:  # a / (a + b) = r gives a / b = r / (1 - r).
            with np.errstate(divide="ignore"):
                lower, upper = (r / (1 - r) for r in np.clip([lower, upper], 0, 1))
        return RatioBounds(lower, upper, is_strict, self.is_number, not base.is_rest)


def numerator_bounds(ratio: RatioBounds, bottom: Terms, integer: bool) -> tuple[Array, Array]:
    """What the ratio and the bounds on its denominator leave of the numerator."""
    with np.errstate(invalid="ignore"):
        lower = ratio.lower * np.where(ratio.lower > 0, bottom.lower, bottom.upper)
        upper = ratio.upper * np.where(ratio.upper > 0, bottom.upper, bottom.lower)
    return _outward(lower, upper, ratio.is_strict, integer)


def denominator_bounds(ratio: RatioBounds, top: Terms, integer: bool) -> tuple[Array, Array]:
    """The same for a denominator, where the numerator is positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.where(top.lower > 0, top.lower / ratio.upper, np.nan)
        upper = np.where((top.lower > 0) & (ratio.lower > 0), top.upper / ratio.lower, np.nan)
    return _outward(lower, upper, ratio.is_strict[::-1], integer)


def _outward(lower: Array, upper: Array, is_strict: Array, integer: bool) -> tuple[Array, Array]:
    """Bounds that allow for the error of doubles, rounded to integers if need be. NaN is none."""
    lower = np.where(np.isfinite(lower), lower, -np.inf)
    upper = np.where(np.isfinite(upper), upper, np.inf)
    below, above = np.where(is_strict & integer, -_TOLERANCE, _TOLERANCE)
    lower, upper = lower * (1 - np.sign(lower) * below), upper * (1 + np.sign(upper) * above)
    return (np.ceil(lower), np.floor(upper)) if integer else (lower, upper)


def estimated_scale(printed: ColumnFigures, top: Terms, bottom: Terms) -> float | None:
    """The usual scale that the full rows suggest; None if they suggest none, or there are none."""
    is_full = printed.is_number & top.is_printed & bottom.is_printed
    is_full &= (printed.low > 0) & (top.lower > 0) & (bottom.lower > 0)
    if not is_full.any():
        return None
    products = printed.low[is_full] * (bottom.lower[is_full] + bottom.upper[is_full])
    exponent = np.median(np.log10(products / (top.lower[is_full] + top.upper[is_full])))
    scale = 10.0 ** round(exponent)
    return scale if scale in SCALES and abs(exponent - round(exponent)) < 0.2 else None


def is_contradicted(ratio: RatioBounds, top: Terms, bottom: Terms, integer: bool) -> Array:
    lower, upper = numerator_bounds(ratio, bottom, integer)
    is_empty = np.maximum(lower, top.lower) > np.minimum(upper, top.upper)
    return np.asarray(is_empty & (bottom.upper > 0) & (bottom.lower >= 0) & ~top.is_same(bottom))


def ratio_fit(ratio: RatioBounds, top: Terms, bottom: Terms, integer: bool) -> SumFit:
    is_violated = is_contradicted(ratio, top, bottom, integer)
    is_full = ratio.is_number & top.is_printed & bottom.is_printed & ~top.is_same(bottom)
    # Nought and the whole agree with any base.
    is_informative = (top.lower > 0) & (bottom.lower > 0) & (top.lower != bottom.lower)
    is_match = is_full & is_informative & ~is_violated
    lower, upper = numerator_bounds(ratio, bottom, False)
    widths = upper[is_match] - lower[is_match] + top.upper[is_match] - top.lower[is_match]
    # A ratio that recurs is evidence only once.
    first = np.unique(ratio.lower[is_match], return_index=True)[1]
    return SumFit(
        contradictions=int(is_violated.sum()),
        matches=int(is_match.sum()),
        p_value=float(np.prod(np.minimum(widths / top.upper[is_match], 1.0)[first])),
        misses=int(is_violated.sum()),
    )


def implied_bases(ratio: RatioBounds, top: Terms, groups: Array) -> tuple[Terms, SumFit]:
    """The base that the printed rows of each group imply, if they have one that is not printed.

    Each such row after a group's first is a match if they all agree, and otherwise a miss.
    """
    is_used = ratio.is_number & top.is_printed & (top.lower > 0) & (ratio.lower > 0)
    lower, upper = denominator_bounds(ratio, top, False)
    codes = pd.factorize(groups)[0]
    least, most = np.zeros(codes.max() + 1), np.full(codes.max() + 1, np.inf)
    np.maximum.at(least, codes[is_used], lower[is_used])
    np.minimum.at(most, codes[is_used], upper[is_used])
    agrees = (least <= most)[codes]
    used = np.flatnonzero(is_used)
    distinct = used[~pd.DataFrame({0: codes[used], 1: top.lower[used]}).duplicated().to_numpy()]
    # The narrowest row of a group sets its base, and the others must hit that.
    chances = np.minimum(2 * (upper[distinct] / lower[distinct] - 1), 1.0)
    order = np.argsort(chances)
    is_later = pd.Index(codes[distinct][order]).duplicated()
    later, chances = distinct[order][is_later], chances[order][is_later]
    misses = int((~agrees[later]).sum())
    fit = SumFit(misses, len(later) - misses, float(np.prod(chances[agrees[later]])), misses)
    bounds = np.where(agrees, least[codes], 0), np.where(agrees, most[codes], np.inf)
    return Terms.constant(*bounds), fit
