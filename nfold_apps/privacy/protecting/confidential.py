"""A confidential table, with every figure that is to be published and what each of them needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.release import ABSENT, PRINTED, SUPPRESSED, Release
from nfold_apps.tables.frames import Table

# What stands for a hidden figure.
MARK = "x"
# The columns that results have beside the factors.
RESULT_COLUMNS = ("count", "status", "lower", "upper", "sharp", "verdict", "rounded")


class OrderSource(Enum):
    """Where the order of a factor's labels comes from, and so how far it is trusted."""

    # The first appearance in rows that follow no one order. Large figures tend to come first.
    FIRST_SEEN = auto()
    # The user's rows, which may have been sorted by size.
    ROWS = auto()
    # Unordered categories, which may have been sorted by their margin.
    CATEGORIES = auto()
    # A hierarchy that differs from the rows.
    DECLARED = auto()
    # The labels themselves, or ordered categories.
    FIXED = auto()


@dataclass(frozen=True)
class Axis:
    """One factor's column in the release."""

    # Its levels, then its groups, then "Total".
    labels: Array
    # For each grouping that is published, in that order: its groups' places among the labels.
    places: dict[int, Array]
    # Each row's place among the labels.
    of_row: Array
    order_source: OrderSource


@dataclass(frozen=True)
class Confidential:
    """Arrays run over the variables of `equations`, unless they say otherwise.

    A variable is a *figure* if it has a row. The cells under linked tables have none.
    """

    # Its blocks hide every figure, and point at the rows of `labels`.
    release: Release
    equations: Equations
    labels: pd.DataFrame
    # By row: its variable.
    variables: Array
    values: Array
    # What a reader knows of a figure that is hidden.
    known: Array
    # Whether nobody is counted in it.
    is_empty: Array
    # The variable that has its row. A ragged hierarchy repeats a figure in several groupings.
    shown_as: Array
    # By factor. A JJ problem has none.
    axes: tuple[Axis, ...] = ()

    @property
    def is_figure(self) -> Array:
        return np.bincount(self.variables, minlength=len(self.values)) > 0

    def describe(self, variable: int) -> str:
        row = int(np.argmax(self.variables == variable))
        return Table(self.labels, "", {}).describe(row, list(self.labels.columns))

    def as_read(self, table: pd.DataFrame, lower: Array, upper: Array) -> Release:
        """The release that a reader gets. The rows of `table` tell them these ranges."""
        blocks, source = [], Table(table, "the release", {})
        for block in self.release.blocks:
            has_row, rows = block.rows >= 0, block.rows
            low, high = (
                np.where(has_row, lower[rows], block.lower),
                np.where(has_row, upper[rows], np.inf),
            )
            given = np.where(has_row, np.where(low < high, SUPPRESSED, PRINTED), ABSENT)
            blocks.append(replace(block, lower=low, upper=high, given=given, table=source))
        return replace(self.release, blocks=tuple(blocks))


@dataclass(frozen=True)
class Wishes:
    """By variable: what the rules and the statistician ask."""

    is_primary: Array
    # How far a primary's range must reach below (row 0) and above its value, and its width.
    needs: Array
    must_publish: Array
    must_hide: Array
    costs: Array
