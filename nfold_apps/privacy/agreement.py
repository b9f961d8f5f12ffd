"""The quick test of a release: any two blocks must allow the same value for a sum in both."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.release import TOTAL, Block, Pattern, Release

# Amounts that were added up in floating point agree to this share of their size.
SUM_NOISE = 3e-13


@dataclass(frozen=True)
class Side:
    """What one block says of a sum, and which of its own sums it takes that from."""

    block: Block
    places: Array
    lower: float
    upper: float


@dataclass(frozen=True)
class Disagreement:
    pattern: Pattern
    place: int
    sides: tuple[Side, ...]
    difference: float


def disagreement(release: Release) -> Disagreement | None:
    @cache
    def summed(k: int, pattern: Pattern) -> tuple[Array, Array, Array, Array | float]:
        """(the coarser sum of each of block k's sums, its lower, its upper, their noise)"""
        block, count = release.blocks[k], release.count_of(pattern)
        groups = release.holders(block.pattern, pattern)
        sizes = None if release.integer else np.abs(np.nan_to_num(block.lower, neginf=0.0))
        noise = 0.0 if sizes is None else SUM_NOISE * np.bincount(groups, sizes, count)
        lower, upper = (np.bincount(groups, end, count) for end in (block.lower, block.upper))
        return groups, lower, upper if block.is_whole else upper + np.inf, noise

    for pair in combinations(range(len(release.blocks)), 2):
        common = _common(release, *(release.blocks[k].pattern for k in pair))
        sums = one, other = [summed(k, common) for k in pair]
        apart = np.maximum(one[1] - other[2], other[1] - one[2])
        if (is_apart := apart > one[3] + other[3]).any():
            at = int(np.argmax(is_apart))
            sides = (
                Side(release.blocks[k], np.flatnonzero(own[0] == at), own[1][at], own[2][at])
                for k, own in zip(pair, sums, strict=True)
            )
            return Disagreement(common, at, tuple(sides), apart[at])
    return None


def _common(release: Release, one: Pattern, other: Pattern) -> Pattern:
    """The finest pattern that both sum to, as far as one's groupings nest in the other's."""
    common = []
    for factor, a, b in zip(release.factors, one, other, strict=True):
        if a == b or min(a, b) <= TOTAL:
            common.append(TOTAL if TOTAL in (a, b) else max(a, b))
        else:
            own = factor.groupings
            nested = [y for x, y in ((a, b), (b, a)) if own[x].parents(own[y]).min() >= 0]
            common.append(nested[0] if nested else TOTAL)
    return tuple(common)
