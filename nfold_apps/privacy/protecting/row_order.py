"""Keep the order of a release's rows from ranking its hidden figures.

In 30, x, 6, x with a total of 43, sorted by size, the two x can only be 6 and 1. Labels that may
be sorted so go into their natural order. That is decided from the printed figures alone, since a
decision that rested on the hidden ones would tell of them.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.protecting.confidential import Axis, Confidential, OrderSource
from nfold_apps.privacy.protecting.label_order import is_residual, natural_order
from nfold_apps.privacy.release import TOTAL, Factor

# Printed figures bear out an order by size if chance would give it at most this often. Three
# figures in one line are enough.
_CHANCE = 0.34
# The same where the first or the last label is left out whatever its name: five figures.
_CHANCE_WITHOUT_ENDS = 0.02


def in_safe_order(table: Confidential, ranges: Array) -> Confidential:
    """`ranges` have, by variable, the least and the most that its row lets a figure be."""
    if not table.axes:
        return table
    low, high = ranges[:, table.variables]
    ranks = [_safe_ranks(table, k, low, high) for k in range(len(table.axes))]
    order = np.lexsort(
        [rank[axis.of_row] for rank, axis in zip(ranks, table.axes, strict=True)][::-1]
    )
    # The last entry serves sums that have no row.
    new_row = np.append(np.argsort(order), -1)
    blocks = tuple(replace(block, rows=new_row[block.rows]) for block in table.release.blocks)
    return replace(
        table,
        release=replace(table.release, blocks=blocks),
        labels=table.labels.iloc[order].reset_index(drop=True),
        variables=table.variables[order],
        axes=tuple(replace(axis, of_row=axis.of_row[order]) for axis in table.axes),
    )


def _safe_ranks(table: Confidential, k: int, low: Array, high: Array) -> Array:
    """Where each label of one factor is to stand. Levels, groups and total stay apart."""
    axis, factor = table.axes[k], table.release.factors[k]
    ranks = np.arange(len(axis.labels))
    if axis.order_source is OrderSource.FIXED:
        return ranks
    lines, first = _Lines(table, k, low, high), 0
    is_sorted = axis.order_source is OrderSource.FIRST_SEEN
    for g, places in axis.places.items():
        # In a ragged hierarchy, some groups stand among the finer ones already.
        tier = np.unique(places[places >= first])
        first += len(tier)
        if g == TOTAL or len(tier) < 2:
            continue
        natural = tier[natural_order(axis.labels[tier].tolist())]
        # Groups come in the order of their first members, so they follow those.
        is_sorted = is_sorted or (
            (natural != tier).any()
            and _may_be_by_size(lines, axis, tier, _families(axis, factor, g))
        )
        if is_sorted:
            ranks[natural] = tier
    return ranks


def _may_be_by_size(lines: _Lines, axis: Axis, tier: Array, families: list[Array]) -> bool:
    """A residual category often stands first or last, whatever its size."""
    ordinary = tier[[not is_residual(label) for label in axis.labels[tier]]]
    candidates = [tier] if len(ordinary) == len(tier) else [tier, ordinary]
    if any(lines.may_be_by_size(labels, families, needs_evidence=False) for labels in candidates):
        return True
    return any(
        lines.may_be_by_size(labels, families, needs_evidence=True)
        for labels in (tier[1:], tier[:-1], tier[1:-1])
    )


def _families(axis: Axis, factor: Factor, g: int) -> list[Array]:
    """For each coarser grouping of a hierarchy, the group of each label."""
    families = []
    for coarser in factor.groupings[TOTAL + 1 :]:
        parents = factor.groupings[g].parents(coarser)
        if coarser is not factor.groupings[g] and parents.min() >= 0:
            families.append(np.zeros(len(axis.labels), int))
            families[-1][axis.places[g]] = parents
    return families


class _Lines:
    """The table's figures along one factor: a line for each combination of the other labels."""

    def __init__(self, table: Confidential, k: int, low: Array, high: Array) -> None:
        self._axis, self._low, self._high = table.axes[k], low, high
        # By row: its line, and its depth, which is 0 in the margin and greatest among the cells.
        self._line, self._depth = np.zeros((2, len(low)), np.int64)
        for axis in (axis for j, axis in enumerate(table.axes) if j != k):
            self._line = self._line * len(axis.labels) + axis.of_row
            finest, total = next(iter(axis.places.values())), axis.places[TOTAL][0]
            self._depth += (axis.of_row != total) * (1 + np.isin(axis.of_row, finest))

    def may_be_by_size(self, tier: Array, families: list[Array], *, needs_evidence: bool) -> bool:
        """Whether these labels may be sorted by size, so as to tell more than print does.

        They may be sorted up or down; all together, or within the groups of one of `families`.
        Unless it `needs_evidence`, it is enough that the printed figures do not refute it.
        """
        # A zero may have had no row to be sorted.
        rows = np.flatnonzero(np.isin(self._axis.of_row, tier) & (self._high > 0))
        if not len(rows):
            return False
        rows = rows[np.argsort(self._line[rows], kind="stable")]
        _, firsts, lines = np.unique(self._line[rows], return_index=True, return_inverse=True)
        low, high, depths = self._low[rows], self._high[rows], self._depth[rows[firsts]]
        is_margin, is_finest = depths == 0, depths == depths.max()
        # An order tells something only where the ranges of two neighbours overlap.
        overlaps = (lines[1:] == lines[:-1]) & (low[1:] < high[:-1]) & (low[:-1] < high[1:])
        would_tell = np.bincount(lines[1:], overlaps, len(depths)) > 0
        chance = _CHANCE_WITHOUT_ENDS if needs_evidence else _CHANCE
        needed = np.log(2 * np.where(is_margin, 1, len(depths)) / chance)
        is_printed, places = high < math.inf, self._axis.of_row[rows]
        for runs in [lines, *(lines * len(family) + family[places] for family in families)]:
            # The logarithm of the number of orders that a line's printed figures could have.
            counted = pd.Series(is_printed).groupby(runs).cumsum().to_numpy(float)
            orders = np.bincount(lines, np.log(np.where(is_printed, counted, 1)))
            for most, least in ((high, low), (-low, -high)):
                is_out_of_order = pd.Series(most).groupby(runs).cummin().to_numpy() < least
                fits = np.bincount(lines, is_out_of_order) == 0
                if (fits & would_tell & (orders >= needed)).any():
                    return True
                if needs_evidence or self._axis.order_source is OrderSource.DECLARED:
                    continue
                # Categories may be sorted by their margin, and rows by their cells as well.
                by_margin = (fits & would_tell & is_margin).any()
                by_cells = fits[is_finest].all() and would_tell[is_finest].any()
                if by_margin or (by_cells and self._axis.order_source is OrderSource.ROWS):
                    return True
        return False
