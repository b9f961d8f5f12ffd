"""A checked release: factors, blocks of published sums, and how they were read."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import shown

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The first two groupings of every factor. Those of its hierarchies follow.
LEVELS, TOTAL = 0, 1
# For each factor, the grouping by which a block sums it.
Pattern = tuple[int, ...]
# How a sum is given: as a figure; by a mark, or as "<5", which `suppressed=` both speak of; as a
# range; or not at all.
PRINTED, SUPPRESSED, BELOW, RANGE, ABSENT = range(5)


@dataclass(frozen=True)
class Grouping:
    """A partition of a factor's levels."""

    name: Hashable
    labels: pd.Index
    # Each level's group.
    of_level: Array
    # Each group's labels in further columns, such as its code or its region.
    beside: Mapping[Hashable, pd.Index] = field(default_factory=dict)

    def parents(self, coarser: Grouping) -> Array:
        """For each group, the coarser one that holds it; -1 if it spans several."""
        parent = np.zeros(len(self.labels), np.intp)
        parent[self.of_level] = coarser.of_level
        parent[self.of_level[parent[self.of_level] != coarser.of_level]] = -1
        return parent


@dataclass(frozen=True)
class Naming:
    """Labels by which a column names groups of one grouping."""

    column: Hashable
    grouping: int
    labels: pd.Index
    groups: Array


@dataclass(frozen=True)
class Factor:
    name: Hashable
    groupings: tuple[Grouping, ...]
    namings: tuple[Naming, ...]
    # The labels that were read as its total.
    totals: tuple[object, ...] = ()

    @property
    def labels(self) -> pd.Index:
        return self.groupings[LEVELS].labels


@dataclass(frozen=True)
class Block:
    """All sums of one pattern that one frame speaks of, flattened."""

    pattern: Pattern
    lower: Array
    upper: Array
    given: Array
    table: Table
    # Each sum's position in the frame; -1 where its row is absent.
    rows: Array


@dataclass(frozen=True)
class Needs:
    """In the user's units: each cell's range must reach `below` and `above`, and be this wide."""

    below: Array
    above: Array
    width: Array | float


@dataclass
class Account:
    """How a release was understood, in sentences: what was settled, and what stays in doubt."""

    facts: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Release:
    factors: tuple[Factor, ...]
    blocks: tuple[Block, ...]
    integer: bool
    # The label columns of a cell, and whether the input fixes their order.
    columns: tuple[Hashable, ...]
    is_ordered: bool
    files: tuple[Path, ...]
    account: Account
    # What a reader knows of each cell before any row.
    floor: Array | float = 0.0
    ceiling: Array | float = math.inf
    # Whether a rounded figure counts as published.
    trusts_print: bool = False
    # Further equations on the cells, as (matrix, sides).
    relations: tuple[csr_array, Array] | None = None
    # Some files hold the true table too, and the protection that its cells need.
    truth: Array | None = None
    needs: Needs | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.labels) for factor in self.factors)

    @property
    def inner(self) -> Pattern:
        return (LEVELS,) * len(self.factors)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def least_sum(self) -> float:
        """What a reader knows of a sum that is not given."""
        return 0.0 if np.min(self.floor) >= 0 else -math.inf

    def groupings(self, pattern: Pattern) -> list[Grouping]:
        return [factor.groupings[g] for factor, g in zip(self.factors, pattern, strict=True)]

    def shape_of(self, pattern: Pattern) -> tuple[int, ...]:
        return tuple(len(grouping.labels) for grouping in self.groupings(pattern))

    def sum_of_cell(self, pattern: Pattern) -> Array:
        """For each cell, the sum of this pattern that holds it."""
        index = np.zeros(1, np.int32)
        for grouping in self.groupings(pattern):
            own = grouping.of_level.astype(np.int32)
            index = (index[:, None] * np.int32(len(grouping.labels)) + own).ravel()
        return index

    def published(self, block: Block) -> Array:
        """Which of a block's sums count as stated outright."""
        return np.asarray(
            (block.lower == block.upper) | (self.trusts_print & (block.given == PRINTED))
        )

    def labelled(self, pattern: Pattern, sums: Array | None = None) -> pd.DataFrame:
        shape = self.shape_of(pattern)
        places = np.unravel_index(np.arange(math.prod(shape)) if sums is None else sums, shape)
        columns = {
            name: labels.take(at)
            for factor, own, at in zip(self.factors, self.groupings(pattern), places, strict=True)
            for name, labels in {factor.name: own.labels, **own.beside}.items()
        }
        return pd.DataFrame({name: columns[name] for name in self.columns})

    def describe(self, pattern: Pattern, place: int) -> str:
        places = np.unravel_index(place, self.shape_of(pattern))
        named = zip(pattern, self.groupings(pattern), places, strict=True)
        labels = [f"{own.name}={shown(own.labels[at])}" for g, own, at in named if g != TOTAL]
        return ", ".join(labels) or "the grand total"
