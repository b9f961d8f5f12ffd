"""A checked release: factors, blocks of published sums, and how they were read."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.column_names import result_name
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import shown

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The first two groupings of every factor. Those of its hierarchies follow.
LEVELS = 0
TOTAL = 1
# For each factor, the grouping by which a block sums it.
Pattern = tuple[int, ...]
# How a sum is given.
PRINTED = 0  # as a figure
SUPPRESSED = 1  # by a mark
BELOW = 2  # as "<5", to which `suppressed=` applies too
RANGE = 3  # as a range
ABSENT = 4  # by no row at all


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
    # True if its sums form no tree. Every label is then a level, and `Release.relations` joins
    # them. `total_level` is the level that stands for its total, if it has one.
    is_flat: bool = False
    total_level: int | None = None

    @property
    def labels(self) -> pd.Index:
        return self.groupings[LEVELS].labels


@dataclass(frozen=True)
class MarginalBlock:
    """What one frame says of each listed sum of one pattern. The arrays run over those sums."""

    pattern: Pattern
    lower: Array
    upper: Array
    # PRINTED, SUPPRESSED, BELOW, RANGE or ABSENT.
    given: Array
    table: Table
    # Each sum's position in the frame; -1 where its row is absent.
    rows: Array
    # False if the frame allows sums that are not listed to be above zero.
    is_complete: bool = True


@dataclass(frozen=True)
class Relations:
    """Linear constraints on sums, beyond those that the factors' groupings imply.

    Row k states ``lower[k] <= sum(terms[p][k] @ sums_of(p) for p in terms) <= upper[k]``. The
    coefficients are integers.
    """

    terms: Mapping[Pattern, csr_array]
    lower: Array
    upper: Array
    # Where the rows come from a printed ratio: its column, the block of the figures that it stands
    # beside, and each row's place in that block.
    column: Hashable | None = None
    block: MarginalBlock | None = None
    places: Array | None = None


@dataclass(frozen=True)
class ProtectionLevels:
    """Protection levels: each interval must reach `below` and `above`, and be `width` wide.

    They are given for the cells, and may go on over the hidden totals' variables.
    """

    below: Array
    above: Array
    width: Array | float


@dataclass
class Account:
    """How a release was understood, in sentences: what was decided, and what stays in doubt."""

    facts: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    # Other readings that stay plausible. Each is named by the sentence that describes it, and has
    # the options that select it, if any do.
    alternatives: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    # The alternative to follow, and whether it came up.
    adopted: str | None = None
    has_adopted: bool = False
    # Why the release cannot be called safe: marks that were not audited, and readings that expose.
    objections: list[str] = field(default_factory=list)

    def adopts(self, alternative: str, *, warns: bool = True) -> bool:
        """Whether this reading is to follow an alternative. If not, that is noted for the audit.

        Unless `warns`, a user hears of the alternative only if it exposes a figure.
        """
        if alternative == self.adopted:
            self.has_adopted = True
            return True
        self.alternatives[alternative] = {}
        if warns:
            self.doubts.append(alternative)
        return False

    def include(self, other: Account) -> None:
        self.facts += other.facts
        self.doubts += other.doubts
        self.objections += other.objections


@dataclass(frozen=True)
class Release:
    """Everything that a reader is told of a table, as bounds on sums of its cells.

    A *pattern* says how each factor is grouped, and so names one marginal table. A sum's *key* is
    its position among all sums of its pattern, and its *place* is that among the listed ones. Only
    a sparse release lists fewer than all.
    """

    factors: tuple[Factor, ...]
    blocks: tuple[MarginalBlock, ...]
    integer: bool
    # The label columns of a cell, and whether the input fixes their order.
    columns: tuple[Hashable, ...]
    is_ordered: bool
    files: tuple[Path, ...]
    account: Account
    # The a priori bounds: what a reader knows of each cell before any row.
    a_priori_lower: Array | float = 0.0
    a_priori_upper: Array | float = math.inf
    # Whether a rounded figure counts as published.
    trusts_print: bool = False
    relations: tuple[Relations, ...] = ()
    # True for a JJ problem, whose only factor numbers the cells.
    is_jj: bool = False
    # By pattern, the places of the sums that are printed though they must not be known.
    disclosed: Mapping[Pattern, Array] = field(default_factory=dict)
    # Some files hold the true table too, and the protection that its cells need.
    truth: Array | None = None
    protection_levels: ProtectionLevels | None = None
    # In a sparse release: the keys of the cells that can be non-zero, and of all rows.
    listed: Mapping[Pattern, Array] | None = None
    _keys: dict[Pattern, Array] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.labels) for factor in self.factors)

    @property
    def tables(self) -> list[Table]:
        """The frames that its blocks come from, in their order."""
        return list(dict.fromkeys(block.table for block in self.blocks))

    @property
    def inner(self) -> Pattern:
        return (LEVELS,) * len(self.factors)

    @property
    def size(self) -> int:
        """The number of listed cells."""
        return self.count_of(self.inner)

    @property
    def unlisted(self) -> int:
        """The number of the other cells, which the release shows to be zero."""
        return math.prod(self.shape) - self.size

    @property
    def dense(self) -> Release:
        """The factors with every sum listed, to put labels to keys."""
        return replace(self, blocks=(), listed=None)

    @property
    def least_sum(self) -> float:
        """The a priori lower bound on any sum."""
        return 0.0 if np.min(self.a_priori_lower) >= 0 else -math.inf

    def result_name(self, name: str) -> str:
        return result_name(name, self.columns)

    def groupings(self, pattern: Pattern) -> list[Grouping]:
        return [factor.groupings[g] for factor, g in zip(self.factors, pattern, strict=True)]

    def shape_of(self, pattern: Pattern) -> tuple[int, ...]:
        return tuple(len(grouping.labels) for grouping in self.groupings(pattern))

    def nests(self, finer: Pattern, coarser: Pattern) -> bool:
        """Whether each sum of the one pattern lies within a sum of the other."""
        return all(
            a in (b, LEVELS)
            or b == TOTAL
            or factor.groupings[a].parents(factor.groupings[b]).min() >= 0
            for factor, a, b in zip(self.factors, finer, coarser, strict=True)
        )

    def keys(self, pattern: Pattern) -> Array:
        """The keys of the listed sums, in rising order."""
        if self.listed is None:
            return np.arange(self.count_of(pattern))
        if pattern not in self._keys:
            finer = [
                (listed, keys)
                for listed, keys in self.listed.items()
                if self.nests(listed, pattern)
            ]
            parts = [self.holding_keys(listed, keys, pattern) for listed, keys in finer]
            self._keys[pattern] = np.unique(np.concatenate(parts))
        return self._keys[pattern]

    def count_of(self, pattern: Pattern) -> int:
        return math.prod(self.shape_of(pattern)) if self.listed is None else len(self.keys(pattern))

    def places(self, pattern: Pattern, keys: Array) -> Array:
        """The places of these sums; -1 for one that is not listed."""
        if self.listed is None:
            return keys
        known = np.append(self.keys(pattern), -1)
        places = np.searchsorted(known[:-1], keys)
        return np.where(known[places] == keys, places, -1)

    def holding_keys(self, finer: Pattern, keys: Array, coarser: Pattern) -> Array:
        """For these keys of the finer pattern, the keys of the coarser sums that hold them."""
        holding = np.zeros(len(keys), np.int64)
        groups = np.unravel_index(keys, self.shape_of(finer))
        for grouping, wider, at in zip(*map(self.groupings, (finer, coarser)), groups, strict=True):
            holding = holding * len(wider.labels) + grouping.parents(wider)[at]
        return holding

    def holders(self, finer: Pattern, coarser: Pattern) -> Array:
        """For each sum of the finer pattern, the place of the coarser one that holds it."""
        if self.listed is not None:
            keys = self.holding_keys(finer, self.keys(finer), coarser)
            return self.places(coarser, keys).astype(np.int32)
        index = np.zeros(1, np.int32)
        for grouping, wider in zip(*map(self.groupings, (finer, coarser)), strict=True):
            parents = grouping.parents(wider).astype(np.int32)
            index = (index[:, None] * np.int32(len(wider.labels)) + parents).ravel()
        return index

    def sum_of_cell(self, pattern: Pattern) -> Array:
        return self.holders(self.inner, pattern)

    def groups_of(self, pattern: Pattern, places: Array | None = None) -> tuple[Array, ...]:
        """For each factor, the group of each of these sums."""
        if places is None or self.listed is not None:
            places = self.keys(pattern)[np.s_[:] if places is None else places]
        return np.unravel_index(places, self.shape_of(pattern))

    def published(self, block: MarginalBlock) -> Array:
        """Which of a block's sums count as stated outright."""
        return np.asarray(
            (block.lower == block.upper) | (self.trusts_print & (block.given == PRINTED))
        )

    def labelled(self, pattern: Pattern, sums: Array | None = None) -> pd.DataFrame:
        places = self.groups_of(pattern, sums)
        columns = {
            name: labels.take(at)
            for factor, grouping, at in zip(
                self.factors, self.groupings(pattern), places, strict=True
            )
            for name, labels in {factor.name: grouping.labels, **grouping.beside}.items()
        }
        return pd.DataFrame({name: columns[name] for name in self.columns})

    def describe(self, pattern: Pattern, place: int) -> str:
        places = [groups[0] for groups in self.groups_of(pattern, np.array([place]))]
        named = zip(pattern, self.groupings(pattern), places, strict=True)
        labels = [
            f"{grouping.name}={shown(grouping.labels[at])}"
            for g, grouping, at in named
            if g != TOTAL
        ]
        return ", ".join(labels) or "the grand total"
