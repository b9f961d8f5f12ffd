"""Do the figures bear out that one label is the sum of some others, and could that be chance?"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.agreement import SUM_NOISE
from nfold_apps.privacy.reading.stack import Stack, joint_codes
from nfold_apps.privacy.reading.trees import TOP, Tree
from nfold_apps.privacy.release import PRINTED
from nfold_apps.tables.vocabulary import NAMES_TOTAL

# A sum is taken as meant if chance would give it less often than this, for all that were tried.
RULES_OUT_CHANCE = 1e-3
# Groups past this many figures are not looked at. The release's own checks still see them.
_MOST_FIGURES = 2_000_000
_MOST_FOR_STEP = 10_000
# Totals that were rounded on their own, or that hold a few more cases, are off by about this.
_NEAR = 0.02
_MATCHES_A_MISS = 10
_DEEPEST = 7


@dataclass(frozen=True)
class Fit:
    """How a supposed sum fares in the groups: the combinations of the other factors' labels."""

    contradictions: int = 0
    # Groups in which every figure is printed and the sum holds, and the chance of that.
    matches: int = 0
    chance: float = 1.0
    # The contradictions in which every figure is printed.
    misses: int = 0

    @property
    def holds(self) -> bool:
        return not self.contradictions

    def is_proven(self, tries: int) -> bool:
        """A few contradictions among many matches are the release's fault, not the sum's."""
        is_usual = self.matches > _MATCHES_A_MISS * self.misses
        return is_usual and self.chance * tries < RULES_OUT_CHANCE

    @property
    def in_words(self) -> str:
        groups = f"{self.matches:,} fully published group{'s' * (self.matches != 1)}"
        return f"the sum holds in {groups}" if self.matches else "no figure contradicts it"


def pooled(fits: Iterable[Fit]) -> Fit:
    every = list(fits)
    return Fit(
        sum(fit.contradictions for fit in every),
        sum(fit.matches for fit in every),
        math.prod(fit.chance for fit in every),
        sum(fit.misses for fit in every),
    )


class Figures:
    """What is known of each node of one factor in each group. Arrays are (nodes, groups)."""

    def __init__(self, stack: Stack, tree: Tree, others: Iterable[Tree]) -> None:
        rows, groups = _groups(stack, tree, others)
        nodes, shape = tree.of_row[rows], (len(tree.parent), int(groups.max(initial=-1)) + 1)
        self.has_row, self.is_printed = np.zeros((2, *shape), bool)
        self.has_row[nodes, groups] = True
        self.low, self.high = np.zeros((2, *shape))
        frames = np.zeros(shape[1], int)
        frames[groups] = np.searchsorted(stack.starts, rows, side="right") - 1
        self.low[:], self.high[:] = np.array([own.absent for own in stack.notations])[frames].T[
            :, None
        ]
        self.is_printed[:] = self.low == self.high
        is_printed = (stack.given[rows] == PRINTED) | (stack.low[rows] == stack.high[rows])
        # Where frames repeat a figure, a printed one is written last.
        order = np.argsort(is_printed, kind="stable")
        at, rows = (nodes[order], groups[order]), rows[order]
        self.low[at], self.high[at], self.is_printed[at] = (
            stack.low[rows],
            stack.high[rows],
            is_printed[order],
        )
        self._is_whole = stack.notations[0].integer
        # The middle of a rounded figure's range is the figure, unless the range ends at zero.
        sample = rows[is_printed[order] & (stack.low[rows] != 0)][:_MOST_FOR_STEP]
        printed = np.abs(stack.low[sample] + stack.high[sample]) / 2
        is_whole = (printed == np.rint(printed)).all()
        # The step of the printed figures: round numbers agree by chance more often.
        self.step = float(np.gcd.reduce(printed.astype(np.int64)) or 1) if is_whole else 0.01
        self.is_shown = self.has_row.copy()
        self._add_up(tree)

    def _add_up(self, tree: Tree) -> None:
        """A node of a coarser column that has no row is the sum of its children."""
        for layer in range(1, len(tree.chain)):
            children = np.flatnonzero((tree.parent != TOP) & (tree.layer[tree.parent] == layer))
            parents, owner = np.unique(tree.parent[children], return_inverse=True)
            sums = np.zeros((4, len(parents), self.low.shape[1]))
            parts = (self.low, self.high, ~self.is_printed, self.is_shown)
            for total, part in zip(sums, parts, strict=True):
                np.add.at(total, owner, part[children].astype(float))
            own = self.has_row[parents]
            self.low[parents] = np.where(own, self.low[parents], sums[0])
            self.high[parents] = np.where(own, self.high[parents], sums[1])
            self.is_printed[parents] = np.where(own, self.is_printed[parents], sums[2] == 0)
            self.is_shown[parents] |= sums[3] > 0

    def size(self, nodes: Array) -> Array:
        """A measure by which a sum is at least as large as each of its parts."""
        return np.asarray(np.maximum(self.low[nodes], 0).sum(axis=1))

    def share_a_group(self, one: int, other: int) -> bool:
        return bool((self.has_row[one] & self.has_row[other]).any())

    def multiple(self, node: int, parts: Array) -> int:
        """2 or more if the parts add up to so many times a node, as with subtotals; else 0."""
        at = self.is_printed[node] & (self.low[node] > 0)
        ratios = self.low[np.ix_(parts, at)].sum(axis=0) / self.low[node, at]
        # Hidden parts can only make a ratio smaller.
        times = round(most := max(float(ratios.max(initial=0)), 0.0))
        is_largest = (self.low[np.ix_(parts, at)] <= self.high[node, at]).all()
        is_near = abs(most - times) < _NEAR and 1 < times < min(len(parts) / 1.5, _DEEPEST)
        return times if is_largest and is_near else 0

    def fit(self, node: int, parts: Array, *, roughly: bool = False) -> Fit:
        """`roughly` allows for rounding that the user has not stated."""
        at = np.flatnonzero(self.has_row[node] & self.is_shown[parts].any(axis=0))
        lows, highs = self.low[np.ix_(parts, at)], self.high[np.ix_(parts, at)]
        low, high, own_low, own_high = (
            lows.sum(0),
            highs.sum(0),
            self.low[node, at],
            self.high[node, at],
        )
        size = np.abs(np.nan_to_num(lows, neginf=0.0)).sum(axis=0)
        slack = SUM_NOISE * size * (not self._is_whole)
        if roughly:
            is_rounded = self.step > 1 or not self._is_whole
            slack = np.maximum(_NEAR * size, is_rounded * self.step * (len(parts) + 1) / 2)
        fails = (low > own_high + slack) | (high < own_low - slack)
        is_full = self.is_printed[node, at] & self.is_printed[np.ix_(parts, at)].all(axis=0)
        # Zeros agree with anything, and a repeated figure is no new evidence.
        telling = is_full & ~fails & ((lows != 0).sum(axis=0) >= min(len(parts), 2))
        steps, once = np.unique(size[telling] / self.step, return_index=True)
        ends = np.array([high, own_high, -low, -own_low, 2 * slack])[:, telling]
        widths = ends.sum(axis=0)[once] / self.step
        # Counts of the same mean differ by about the root of their size, and unlike ones by more.
        chances = np.minimum((widths + 1) / (np.sqrt(4 * np.pi * steps) + steps / 20), 1.0)
        return Fit(
            int(fails.sum()),
            int(telling.sum()),
            float(np.prod(chances)),
            int((is_full & fails).sum()),
        )


def _groups(stack: Stack, tree: Tree, others: Iterable[Tree]) -> tuple[Array, Array]:
    """The rows that name a node, and the group of each."""

    def settled(other: Tree) -> Array:
        nodes = np.where(other.rank >= NAMES_TOTAL, TOP, other.meaning)
        return np.asarray(np.append(nodes, TOP)[other.of_row])

    keys = joint_codes([settled(other) for other in others], slice(0, len(stack)))
    rows = np.flatnonzero(tree.of_row != TOP)
    groups = pd.factorize(keys[rows])[0]
    stride = int(groups.max(initial=0)) * len(tree.parent) // _MOST_FIGURES + 1
    is_kept = groups % stride == 0
    return rows[is_kept], groups[is_kept] // stride
