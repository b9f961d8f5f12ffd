"""The confidential table: the true value of every cell, subtotal and total to be published."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.release import ABSENT, PRINTED, SUPPRESSED, Release
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import listing

# What is printed in place of a suppressed figure.
MARK = "x"
# The columns that results have beside the factors.
RESULT_COLUMNS = ("count", "status", "lower", "upper", "sharp", "verdict", "rounded", "reason")
# An error names at most this many figures.
_MOST_FIGURES_NAMED = 12


class OrderSource(Enum):
    """Where the order of a factor's labels comes from, and so how far it is trusted."""

    # The first appearance in rows that follow no one order. Large figures tend to come first.
    FIRST_SEEN = auto()
    # The user's rows, which may have been sorted by size.
    ROWS = auto()
    # Unordered categories, which may have been sorted by their margin.
    CATEGORIES = auto()
    # A hierarchy whose order differs from that of the rows.
    HIERARCHY = auto()
    # The natural order of the labels, or ordered categories.
    FIXED = auto()


@dataclass(frozen=True)
class FactorColumn:
    """One factor's column in the published table."""

    # Its levels, then the groups of its hierarchies, then "Total".
    labels: Array
    # For each published grouping, in that order: the positions of its groups in `labels`.
    positions: dict[int, Array]
    # By row of the table: the position of its label in `labels`.
    label_of_row: Array
    order_source: OrderSource


@dataclass(frozen=True)
class ConfidentialTable:
    """Arrays run over the variables of `equations`, unless they say otherwise.

    A variable is a *figure* if it has a row in the published table. The cells under linked tables
    have none.
    """

    # The table's structure. Its blocks suppress every figure, and point at the rows of `labels`.
    release: Release
    equations: Equations
    # One row for each figure, and one column for each factor.
    labels: pd.DataFrame
    variable_of_row: Array
    values: Array
    # Shape (2, variables): the lower and upper bound that a reader knows of a suppressed figure.
    a_priori_bounds: Array
    # Whether it has no contributor. An amount can be zero without being empty.
    is_empty: Array
    # Whether all that it sums is zero. Gains and losses that cancel are not.
    is_zero: Array
    # The variable that is printed for it, which is mostly itself. A ragged hierarchy repeats a
    # group in several groupings, and only the first has a row.
    shown_as: Array
    # One for each factor. A JJ problem has none.
    columns: tuple[FactorColumn, ...] = ()
    # Whether it counts people. With sampling weights, the counts need not be integers.
    is_frequency_table: bool = False
    # Where the table came with further columns of labels, such as codes: all of its columns.
    all_labels: pd.DataFrame | None = None

    @property
    def shown_labels(self) -> pd.DataFrame:
        """The labels of each row, as results show them."""
        if self.all_labels is None:
            return self.labels
        return self.all_labels.iloc[self.variable_of_row].reset_index(drop=True)

    @property
    def is_figure(self) -> Array:
        return np.bincount(self.variable_of_row, minlength=len(self.values)) > 0

    def refuse(self, is_wrong: Array, error: type[Exception], message: str) -> None:
        """Raise `error` if any figure is wrong. Their labels replace the {} in `message`."""
        rows = np.flatnonzero(is_wrong[self.variable_of_row]).tolist()
        if rows:
            labels = Table(self.labels, "", {})
            names = (f"({labels.describe(row, list(self.labels.columns))})" for row in rows)
            raise error(message.format(listing(names, len(rows), _MOST_FIGURES_NAMED)))

    def as_read(self, published: pd.DataFrame, lower: Array, upper: Array) -> Release:
        """The release that a reader gets, if each row of `published` tells them these bounds."""
        source = Table(published, "the release", {})
        blocks = []
        for block in self.release.blocks:
            has_row = block.rows >= 0
            low = np.where(has_row, lower[block.rows], block.lower)
            high = np.where(has_row, upper[block.rows], np.inf)
            given = np.where(has_row, np.where(low < high, SUPPRESSED, PRINTED), ABSENT)
            blocks.append(replace(block, lower=low, upper=high, given=given, table=source))
        return replace(self.release, blocks=tuple(blocks))
