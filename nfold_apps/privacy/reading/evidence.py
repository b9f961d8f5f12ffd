"""A test of additivity: is one label of a factor the sum of some others, and could that be chance?

The supposed sum is checked by interval arithmetic in each *slice*, that is, each combination of
the labels of the other factors. Slices in which all figures are printed and agree give a p-value,
under the null hypothesis that the label is unrelated to its supposed parts. Callers give the number
of sums that they tried, for a Bonferroni correction. The null distribution is a rough model of our
making, so the p-value is a score, and not an exact probability.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.agreement import SUM_TOLERANCE
from nfold_apps.privacy.reading.settings import SETTINGS
from nfold_apps.privacy.reading.stack import RowStack, joint_codes
from nfold_apps.privacy.reading.trees import ROOT, LabelTree
from nfold_apps.privacy.release import PRINTED
from nfold_apps.tables.vocabulary import NAMES_TOTAL

# A sum is accepted on the figures alone if its p-value, times the sums tried, is below this. It is
# strict because a false sum changes the table that is audited; weaker evidence gives a warning.
_SIGNIFICANCE_LEVEL = 1e-3
# Below this p-value, the other measures are not consulted.
_CONCLUSIVE = 1e-24
# Totals that were rounded separately, or that hold a few more cases, are off by about this share.
_ROUGH_TOLERANCE = 0.02
# A sum survives a few errors in the release if it has more than this many matches for each miss.
_MATCHES_PER_MISS = 10
# No hierarchy is expected to count each cell this many times in its subtotals.
_MAX_HIERARCHY_DEPTH = 7
# Figures with decimals are taken to be printed to two places.
_DECIMAL_STEP = 0.01


@dataclass(frozen=True)
class SumFit:
    """How well a supposed sum agrees with the figures, over all slices."""

    # The slices in which the bounds rule out the sum.
    contradictions: int = 0
    # The slices in which every figure is printed and the sum holds.
    matches: int = 0
    # The probability of those matches if the label were no sum.
    p_value: float = 1.0
    # The contradictions in which every figure is printed.
    misses: int = 0

    @property
    def holds(self) -> bool:
        return not self.contradictions

    def is_proven(self, tries: int) -> bool:
        """Whether the matches are significant, given that `tries` sums were tested.

        A few misses among many matches are taken for errors in the release.
        """
        mostly_matches = self.matches > _MATCHES_PER_MISS * self.misses
        return mostly_matches and self.p_value * tries < _SIGNIFICANCE_LEVEL

    @property
    def in_words(self) -> str:
        if not self.matches:
            return "no figure contradicts it"
        groups = "group" if self.matches == 1 else "groups"
        return f"the sum holds in {self.matches:,} fully published {groups}"


def pool_fits(fits: Iterable[SumFit]) -> SumFit:
    """The joint evidence for several sums, which are taken to be independent."""
    all_fits = list(fits)
    return SumFit(
        sum(fit.contradictions for fit in all_fits),
        sum(fit.matches for fit in all_fits),
        math.prod(fit.p_value for fit in all_fits),
        sum(fit.misses for fit in all_fits),
    )


class SliceFigures:
    """The published bounds on some labels, in each slice.

    Attributes
    ----------
    lower, upper : (nodes, slices)
        The bounds. Where a node has no row, they are those of an absent row.
    is_printed : (nodes, slices)
        Whether the figure is printed, perhaps rounded, or otherwise known exactly.
    has_row, has_row_below : (nodes, slices)
        Whether the node has a row; and whether it or one of its descendants has.
    step
        The unit of the printed figures. Round numbers agree by chance more often.
    """

    def __init__(
        self, lower: Array, upper: Array, is_printed: Array, step: float, integer: bool
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.is_printed = is_printed
        self.has_row = self.has_row_below = np.ones(lower.shape, bool)
        self.step = step
        self._is_integer = integer

    @cached_property
    def other_measures(self) -> Sequence[SliceFigures]:
        """The same for the other columns of figures: a sum of firms holds for their staff too."""
        return ()

    def magnitude(self, nodes: Array) -> Array:
        """Each node's positive lower bounds, summed over the slices. Totals tend to be largest."""
        return np.asarray(np.maximum(self.lower[nodes], 0).sum(axis=1))

    def share_a_slice(self, one: int, other: int) -> bool:
        return bool((self.has_row[one] & self.has_row[other]).any())

    def multiple(self, node: int, parts: Array) -> int:
        """How many times the parts add up to the node, if that is a small integer above 1; else 0.

        A total shows this when unrecognised subtotals are among its parts.
        """
        slices = self.is_printed[node] & (self.lower[node] > 0)
        parts_lower = self.lower[np.ix_(parts, slices)]
        ratios = parts_lower.sum(axis=0) / self.lower[node, slices]
        # Hidden parts can only make a ratio smaller, so the largest is the best estimate.
        ratio = max(float(ratios.max(initial=0)), 0.0)
        times = round(ratio)
        is_largest = (parts_lower <= self.upper[node, slices]).all()
        is_plausible = 1 < times < min(len(parts) / 1.5, _MAX_HIERARCHY_DEPTH)
        return times if is_largest and is_plausible and abs(ratio - times) < _ROUGH_TOLERANCE else 0

    def fit(self, node: int, parts: Array, *, roughly: bool = False) -> SumFit:
        """Test that `node` is the sum of `parts`. `roughly` allows for unstated rounding.

        Other measures can support a sum. They cannot refute it, as a mean or a rate would.
        """
        fit = self.own_fit(node, parts, roughly)
        is_open = not roughly and fit.holds and fit.p_value >= _CONCLUSIVE
        for measure in self.other_measures[: SETTINGS.max_measures_tested] if is_open else ():
            if fit.p_value >= _CONCLUSIVE and (other := measure.own_fit(node, parts)).holds:
                fit = pool_fits([fit, other])
        return fit

    def own_fit(self, node: int, parts: Array, roughly: bool = False) -> SumFit:
        slices = np.flatnonzero(self.has_row[node] & self.has_row_below[parts].any(axis=0))
        at_parts = np.ix_(parts, slices)
        parts_lower = self.lower[at_parts]
        # From here on, each new array has an entry for each of these slices.
        sum_lower, sum_upper = parts_lower.sum(axis=0), self.upper[at_parts].sum(axis=0)
        node_lower, node_upper = self.lower[node, slices], self.upper[node, slices]
        magnitude = np.abs(np.nan_to_num(parts_lower, neginf=0.0)).sum(axis=0)
        if roughly:
            is_rounded = self.step > 1 or not self._is_integer
            rounding_error = self.step * (len(parts) + 1) / 2 if is_rounded else 0.0
            tolerance = np.maximum(_ROUGH_TOLERANCE * magnitude, rounding_error)
        else:
            tolerance = (0.0 if self._is_integer else SUM_TOLERANCE) * magnitude
        is_violated = (sum_lower > node_upper + tolerance) | (sum_upper < node_lower - tolerance)
        all_printed = self.is_printed[node, slices] & self.is_printed[at_parts].all(axis=0)
        # A match needs two non-zero parts, where there are two: zeros agree with anything.
        is_informative = (parts_lower != 0).sum(axis=0) >= min(len(parts), 2)
        is_match = all_printed & ~is_violated & is_informative

        # A figure that recurs in several slices is evidence only once. Units are now steps.
        sizes, first = np.unique(magnitude[is_match] / self.step, return_index=True)
        width_terms = np.array([sum_upper, node_upper, -sum_lower, -node_lower, 2 * tolerance])
        widths = width_terms[:, is_match].sum(axis=0)[first] / self.step
        # Two Poisson counts of mean m are equal with probability about 1 / sqrt(4 pi m). The linear
        # term allows for unrelated counts having different means.
        spreads = np.sqrt(4 * np.pi * sizes) + sizes / 20
        probabilities = np.minimum((widths + 1) / spreads, 1.0)
        return SumFit(
            contradictions=int(is_violated.sum()),
            matches=int(is_match.sum()),
            p_value=float(np.prod(probabilities)),
            misses=int((all_printed & is_violated).sum()),
        )


class NodeFigures(SliceFigures):
    """The figures of each node of one factor's tree. `others` are the other factors' trees."""

    def __init__(self, stack: RowStack, tree: LabelTree, others: Sequence[LabelTree]) -> None:
        self._source = stack, tree, others
        rows, slices = _rows_and_slices(stack, tree, others)
        nodes = tree.of_row[rows]
        shape = (len(tree.parent), int(slices.max(initial=-1)) + 1)
        self.has_row = np.zeros(shape, bool)
        self.has_row[nodes, slices] = True

        frame_of_slice = np.zeros(shape[1], int)
        frame_of_slice[slices] = np.searchsorted(stack.starts, rows, side="right") - 1
        absent = np.array([notation.absent for notation in stack.notations])[frame_of_slice]
        self.lower = np.full(shape, absent[:, 0], float)
        self.upper = np.full(shape, absent[:, 1], float)
        self.is_printed = self.lower == self.upper

        is_printed = (stack.given[rows] == PRINTED) | (stack.lower[rows] == stack.upper[rows])
        # Where frames repeat a figure, a printed one is written last, and so prevails.
        order = np.argsort(is_printed, kind="stable")
        rows, is_printed = rows[order], is_printed[order]
        at = (nodes[order], slices[order])
        self.lower[at] = stack.lower[rows]
        self.upper[at] = stack.upper[rows]
        self.is_printed[at] = is_printed

        self._is_integer = stack.notations[0].integer
        self.step = _common_step(stack, rows[is_printed])
        self.has_row_below = self.has_row.copy()
        self._aggregate(tree)

    @cached_property
    def other_measures(self) -> Sequence[SliceFigures]:
        stack, tree, others = self._source
        return [NodeFigures(measure, tree, others) for measure in stack.other_measures()]

    def _aggregate(self, tree: LabelTree) -> None:
        """Give each node of a coarser column the sum of its children, where it has no row."""
        for layer in range(1, len(tree.chain)):
            children = np.flatnonzero((tree.parent != ROOT) & (tree.layer[tree.parent] == layer))
            parents, parent_of_child = np.unique(tree.parent[children], return_inverse=True)
            terms = (self.lower, self.upper, ~self.is_printed, self.has_row_below)
            sums = np.zeros((len(terms), len(parents), self.lower.shape[1]))
            for total, term in zip(sums, terms, strict=True):
                np.add.at(total, parent_of_child, term[children].astype(float))
            lower, upper, hidden_children, children_with_rows = sums
            has_row = self.has_row[parents]
            self.lower[parents] = np.where(has_row, self.lower[parents], lower)
            self.upper[parents] = np.where(has_row, self.upper[parents], upper)
            self.is_printed[parents] = np.where(
                has_row, self.is_printed[parents], hidden_children == 0
            )
            self.has_row_below[parents] |= children_with_rows > 0


def _common_step(stack: RowStack, printed_rows: Array) -> float:
    """The greatest common divisor of a sample of the printed figures, if they are integers."""
    # A rounded figure is the midpoint of its interval, unless that was cut off at zero.
    sample = printed_rows[stack.lower[printed_rows] != 0][: SETTINGS.max_figures_for_step]
    figures = np.abs(stack.lower[sample] + stack.upper[sample]) / 2
    if not (figures == np.rint(figures)).all():
        return _DECIMAL_STEP
    return float(np.gcd.reduce(figures.astype(np.int64)) or 1)


def _rows_and_slices(
    stack: RowStack, tree: LabelTree, others: Iterable[LabelTree]
) -> tuple[Array, Array]:
    """The rows that name a node of `tree`, and the slice of each. A large table is sampled."""

    def node_of_row(other: LabelTree) -> Array:
        """All the labels that are or seem to be the other factor's total count as one."""
        nodes = np.where(other.total_rank >= NAMES_TOTAL, ROOT, other.stands_for)
        return np.asarray(np.append(nodes, ROOT)[other.of_row])

    keys = joint_codes([node_of_row(other) for other in others], slice(0, len(stack)))
    rows = np.flatnonzero(tree.of_row != ROOT)
    slices = pd.factorize(keys[rows])[0]
    stride = int(slices.max(initial=0)) * len(tree.parent) // SETTINGS.max_figures + 1
    is_kept = slices % stride == 0
    return rows[is_kept], slices[is_kept] // stride
