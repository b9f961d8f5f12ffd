"""Disclosure by the order of rows: keep that order from ranking the suppressed figures.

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
from nfold_apps.privacy.protecting.confidential import ConfidentialTable, FactorColumn, OrderSource
from nfold_apps.privacy.protecting.label_order import is_residual, natural_order
from nfold_apps.privacy.release import TOTAL, Factor

# Printed figures are evidence of an order by size if chance would give it at most this often.
# Three figures in one line are enough: two of their six orders are by size.
_CHANCE = 0.34
# The same where the first or the last label is left out whatever its name. It takes five figures.
_CHANCE_WITHOUT_ENDS = 0.02


def in_safe_order(table: ConfidentialTable, bounds: Array) -> ConfidentialTable:
    """The table with its rows reordered where needed.

    `bounds` has the shape (2, variables): what each figure's row by itself tells a reader.
    """
    if not table.columns:
        return table
    lower, upper = bounds[:, table.variable_of_row]
    keys = [
        _safe_ranks(table, axis, lower, upper)[column.label_of_row]
        for axis, column in enumerate(table.columns)
    ]
    order = np.lexsort(keys[::-1])
    # A sum with no row has the row -1, which the last entry maps to -1 again.
    new_row = np.append(np.argsort(order), -1)
    blocks = tuple(replace(block, rows=new_row[block.rows]) for block in table.release.blocks)
    columns = (replace(column, label_of_row=column.label_of_row[order]) for column in table.columns)
    return replace(
        table,
        release=replace(table.release, blocks=blocks),
        labels=table.labels.iloc[order].reset_index(drop=True),
        variable_of_row=table.variable_of_row[order],
        columns=tuple(columns),
    )


def _safe_ranks(table: ConfidentialTable, axis: int, lower: Array, upper: Array) -> Array:
    """Where each label of one factor is to stand.

    A *tier* is the labels that one grouping adds to the column. Each tier is sorted by itself.
    """
    column = table.columns[axis]
    factor = table.release.factors[axis]
    ranks = np.arange(len(column.labels))
    if column.order_source is OrderSource.FIXED:
        return ranks
    lines = _FactorLines(table, axis, lower, upper)
    needs_sorting = column.order_source is OrderSource.FIRST_SEEN
    tier_start = 0
    for grouping, positions in column.positions.items():
        # In a ragged hierarchy, some groups stand among the finer ones already.
        tier = np.unique(positions[positions >= tier_start])
        tier_start += len(tier)
        if grouping == TOTAL or len(tier) < 2:
            continue
        natural = tier[natural_order(column.labels[tier].tolist())]
        # Groups come in the order of their first members, so once a tier is sorted, all are.
        if not needs_sorting and (natural != tier).any():
            parents = _parents_of_labels(column, factor, grouping)
            needs_sorting = _may_be_by_size(lines, column, tier, parents)
        if needs_sorting:
            ranks[natural] = tier
    return ranks


def _may_be_by_size(
    lines: _FactorLines, column: FactorColumn, tier: Array, parents: list[Array]
) -> bool:
    """A residual category often stands first or last, whatever its size, so try without it too."""
    ordinary = tier[[not is_residual(label) for label in column.labels[tier]]]
    candidates = [tier] if len(ordinary) == len(tier) else [tier, ordinary]
    if any(lines.may_be_by_size(labels, parents, needs_evidence=False) for labels in candidates):
        return True
    return any(
        lines.may_be_by_size(labels, parents, needs_evidence=True)
        for labels in (tier[1:], tier[:-1], tier[1:-1])
    )


def _parents_of_labels(column: FactorColumn, factor: Factor, grouping: int) -> list[Array]:
    """For each coarser grouping of a hierarchy: by label of the column, the group that holds it."""
    finer = factor.groupings[grouping]
    all_parents = []
    for coarser in factor.groupings[TOTAL + 1 :]:
        parents = finer.parents(coarser)
        if coarser is not finer and parents.min() >= 0:
            parent_of_label = np.zeros(len(column.labels), int)
            parent_of_label[column.positions[grouping]] = parents
            all_parents.append(parent_of_label)
    return all_parents


class _FactorLines:
    """The table's figures along one factor: a line for each combination of the other labels."""

    def __init__(self, table: ConfidentialTable, axis: int, lower: Array, upper: Array) -> None:
        self._column = table.columns[axis]
        # These four run over the rows. The depth is 0 in the margin, and greatest among the cells.
        self._lower = lower
        self._upper = upper
        self._line = np.zeros(len(lower), np.int64)
        self._depth = np.zeros(len(lower), np.int64)
        for other in (column for k, column in enumerate(table.columns) if k != axis):
            self._line = self._line * len(other.labels) + other.label_of_row
            is_below_total = other.label_of_row != other.positions[TOTAL][0]
            is_finest = np.isin(other.label_of_row, next(iter(other.positions.values())))
            self._depth += is_below_total * (1 + is_finest)

    def may_be_by_size(self, labels: Array, parents: list[Array], *, needs_evidence: bool) -> bool:
        """Whether these labels may be sorted by size, so as to tell more than the figures do.

        They may be sorted up or down; all together, or within the groups of one of `parents`.
        Unless it `needs_evidence`, it can be enough that the printed figures do not refute it.
        """
        column = self._column
        # A zero may have had no row in the input, and so no place in the sorting.
        rows = np.flatnonzero(np.isin(column.label_of_row, labels) & (self._upper > 0))
        if not len(rows):
            return False
        # These run over the chosen rows, line by line.
        rows = rows[np.argsort(self._line[rows], kind="stable")]
        _, line_starts, lines = np.unique(self._line[rows], return_index=True, return_inverse=True)
        lower, upper = self._lower[rows], self._upper[rows]
        is_printed = upper < math.inf
        # An order discloses something only where the intervals of two neighbours overlap.
        overlaps = (lines[1:] == lines[:-1]) & (lower[1:] < upper[:-1]) & (lower[:-1] < upper[1:])

        # These run over the lines.
        depths = self._depth[rows[line_starts]]
        is_margin = depths == 0
        is_finest = depths == depths.max()
        would_disclose = np.bincount(lines[1:], overlaps, len(depths)) > 0
        # There are two directions to try, in the one margin or in any of the other lines.
        tries = 2 * np.where(is_margin, 1, len(depths))
        log_orders_needed = np.log(tries / (_CHANCE_WITHOUT_ENDS if needs_evidence else _CHANCE))

        # A run is the rows that are sorted together: a line, or one group within a line.
        within_groups = (lines * len(p) + p[column.label_of_row[rows]] for p in parents)
        for runs in [lines, *within_groups]:
            # The logarithm of the number of orders that a line's printed figures could have.
            printed_so_far = pd.Series(is_printed).groupby(runs).cumsum().to_numpy(float)
            log_orders = np.bincount(lines, np.log(np.where(is_printed, printed_so_far, 1)))
            # Descending, and then ascending.
            for most, least in ((upper, lower), (-lower, -upper)):
                is_out_of_order = pd.Series(most).groupby(runs).cummin().to_numpy() < least
                is_sorted = np.bincount(lines, is_out_of_order) == 0
                if (is_sorted & would_disclose & (log_orders >= log_orders_needed)).any():
                    return True
                if needs_evidence or column.order_source is OrderSource.HIERARCHY:
                    continue
                # Categories may be sorted by their margin, and rows by their cells as well.
                by_margin = (is_sorted & would_disclose & is_margin).any()
                by_cells = is_sorted[is_finest].all() and would_disclose[is_finest].any()
                if by_margin or (by_cells and column.order_source is OrderSource.ROWS):
                    return True
        return False
