"""A checked release: factors, and blocks of published sums."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import names_of, plain, shown

# The first two groupings of every factor. Those of its hierarchies follow.
LEVELS, TOTAL = 0, 1
# For each factor, the grouping by which a block sums it.
Pattern = tuple[int, ...]


@dataclass(frozen=True)
class Grouping:
    name: Hashable
    labels: pd.Index
    # Each level's group.
    of_level: Array


@dataclass(frozen=True)
class Factor:
    name: Hashable
    groupings: tuple[Grouping, ...]

    @property
    def labels(self) -> pd.Index:
        return self.groupings[LEVELS].labels


@dataclass(frozen=True)
class Block:
    """All sums of one pattern that one frame speaks of, flattened."""

    pattern: Pattern
    lower: Array
    upper: Array
    table: Table
    # Each sum's position in the frame; -1 where its row is absent.
    rows: Array


@dataclass(frozen=True)
class Release:
    factors: tuple[Factor, ...]
    blocks: tuple[Block, ...]
    integer: bool
    # Whether the factors have one order, so that a tuple can name a cell.
    is_ordered: bool
    # The labels that were read as totals.
    totals_met: tuple[object, ...]
    lookalikes: tuple[str, ...]
    files: tuple[Path, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.labels) for factor in self.factors)

    @property
    def inner(self) -> Pattern:
        return (LEVELS,) * len(self.factors)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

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

    def labelled(self, pattern: Pattern, sums: Array | None = None) -> pd.DataFrame:
        shape = self.shape_of(pattern)
        places = np.unravel_index(np.arange(math.prod(shape)) if sums is None else sums, shape)
        pairs = zip(self.factors, self.groupings(pattern), places, strict=True)
        return pd.DataFrame(
            {factor.name: grouping.labels.take(at) for factor, grouping, at in pairs}
        )

    def describe(self, pattern: Pattern, place: int) -> str:
        places = np.unravel_index(place, self.shape_of(pattern))
        named = zip(pattern, self.groupings(pattern), places, strict=True)
        labels = [f"{own.name}={shown(own.labels[at])}" for g, own, at in named if g != TOTAL]
        return ", ".join(labels) or "the grand total"

    def locate(self, index: object) -> tuple[Pattern, int]:
        """The sum that an index names."""
        pattern, places = [TOTAL] * len(self.factors), [0] * len(self.factors)
        named: set[int] = set()
        for name, label in self._as_dict(index).items():
            axis, groupings = self._axis(name)
            if axis in named:
                raise InputError(f"The index names factor {shown(self.factors[axis].name)} twice")
            named.add(axis)
            pattern[axis], places[axis] = self._label(self.factors[axis], groupings, label)
        return tuple(pattern), int(np.ravel_multi_index(places, self.shape_of(tuple(pattern))))

    def _as_dict(self, index: object) -> Mapping[Hashable, object]:
        if isinstance(index, Mapping | pd.Series):
            return dict(index.items())
        names = [factor.name for factor in self.factors]
        labels = list(index) if isinstance(index, tuple | list | np.ndarray) else [index]
        if not self.is_ordered:
            raise InputError(
                f"The margins do not fix one order for the factors {names_of(names)}, so a "
                "tuple is ambiguous. Pass a dict, {factor: label}."
            )
        if len(labels) != len(names):
            raise InputError(
                f"The index {index!r} needs one label for each of {names_of(names)}. To ask about "
                "a sum, pass a dict that leaves factors out."
            )
        return dict(zip(names, labels, strict=True))

    def _axis(self, name: Hashable) -> tuple[int, range]:
        for axis, factor in enumerate(self.factors):
            for g, grouping in enumerate(factor.groupings):
                if plain(grouping.name) == plain(name):
                    return axis, range(len(factor.groupings)) if g == LEVELS else range(g, g + 1)
        names = names_of([factor.name for factor in self.factors])
        raise InputError(f"The index names {shown(name)}, but the factors are {names}")

    def _label(self, factor: Factor, groupings: range, label: object) -> tuple[int, int]:
        for g in groupings:
            labels = factor.groupings[g].labels
            if (found := labels.get_indexer(pd.Index([label], tupleize_cols=False))[0]) >= 0:
                return g, int(found)
            # A file cannot tell 1 from "1".
            if self.files and (alike := np.flatnonzero(labels.astype(str) == str(label))).size:
                return g, int(alike[0])
        if label in self.totals_met:
            return TOTAL, 0
        own = factor.groupings[groupings[0]]
        raise InputError(
            f"{shown(own.name)} has no label {shown(label)}. It has {names_of(own.labels)}."
        )
