"""Pairwise consistency: any two blocks must allow the same value for a sum that both imply."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.release import TOTAL, MarginalBlock, Pattern, Release

# Amounts that were added up in floating point agree to this share of their size.
SUM_TOLERANCE = 3e-13


@dataclass(frozen=True)
class Claim:
    """What one block says of a sum, and the places in the block that add up to it."""

    block: MarginalBlock
    places: Array
    lower: float
    upper: float


@dataclass(frozen=True)
class Disagreement:
    pattern: Pattern
    place: int
    claims: tuple[Claim, ...]
    difference: float


class _Summed(NamedTuple):
    """A block added up to a coarser pattern."""

    # For each of the block's sums, the coarser sum that contains it.
    holders: Array
    # For each coarser sum.
    lower: Array
    upper: Array
    tolerance: Array | float


def disagreement(release: Release) -> Disagreement | None:
    """The first sum on which two blocks disagree, if any. Other conflicts may remain."""

    @cache
    def summed(k: int, pattern: Pattern) -> _Summed:
        block, count = release.blocks[k], release.count_of(pattern)
        holders = release.holders(block.pattern, pattern)
        tolerance: Array | float = 0.0
        if not release.integer:
            magnitudes = np.abs(np.nan_to_num(block.lower, neginf=0.0))
            tolerance = SUM_TOLERANCE * np.bincount(holders, magnitudes, count)
        lower = np.bincount(holders, block.lower, count)
        upper = np.bincount(holders, block.upper, count)
        return _Summed(holders, lower, upper if block.is_complete else upper + np.inf, tolerance)

    for pair in combinations(range(len(release.blocks)), 2):
        common = _common(release, *(release.blocks[k].pattern for k in pair))
        one, other = (summed(k, common) for k in pair)
        apart = np.maximum(one.lower - other.upper, other.lower - one.upper)
        if (is_apart := apart > one.tolerance + other.tolerance).any():
            at = int(np.argmax(is_apart))
            claims = (
                Claim(
                    release.blocks[k],
                    np.flatnonzero(sums.holders == at),
                    sums.lower[at],
                    sums.upper[at],
                )
                for k, sums in zip(pair, (one, other), strict=True)
            )
            return Disagreement(common, at, tuple(claims), apart[at])
    return None


def _common(release: Release, one: Pattern, other: Pattern) -> Pattern:
    """The finest pattern that both sum to, as far as one's groupings nest in the other's."""
    common = []
    for factor, a, b in zip(release.factors, one, other, strict=True):
        if a == b or min(a, b) <= TOTAL:
            common.append(TOTAL if TOTAL in (a, b) else max(a, b))
        else:
            groupings = factor.groupings
            nested = [
                y for x, y in ((a, b), (b, a)) if groupings[x].parents(groupings[y]).min() >= 0
            ]
            common.append(nested[0] if nested else TOTAL)
    return tuple(common)
