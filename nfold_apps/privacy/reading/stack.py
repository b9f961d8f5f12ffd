"""The rows of all frames, one below the other, so that evidence from any of them counts."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading.intervals import Intervals
from nfold_apps.privacy.reading.marginals import LEVELS_MADE, MADE_BY_MARGINS
from nfold_apps.privacy.reading.options import Notation, Totals, mark_key
from nfold_apps.privacy.reading.tables import label_columns
from nfold_apps.tables.frames import Table
from nfold_apps.tables.labels import Coded, shared_codes
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY, total_likeness
from nfold_apps.tables.wording import plain

# Above the ranks that a name earns: "Total" or "All" when the user names none, and `total=`.
USUAL_TOTAL, STATED_TOTAL = NAMES_TOTAL + 1, NAMES_TOTAL + 2
# The code of a row whose frame lacks the column.
LACKING = -1


@dataclass(frozen=True, eq=False)
class Column:
    """One column's labels over all rows. A missing value has the code `len(labels)`."""

    name: Hashable
    labels: pd.Index
    codes: Array
    # The frames that have it, each with its own spelling of the name.
    frames: dict[int, Hashable]
    from_file: bool
    # The labels that `privacy.margins` made, which are levels whatever they look like.
    is_level: Array
    stated_totals: tuple[object, ...] | None

    @property
    def missing(self) -> int:
        return len(self.labels)

    @property
    def may_have_total(self) -> bool:
        return self.stated_totals != ()

    @cached_property
    def ranks(self) -> Array:
        """How surely each code is a total; the last entry serves LACKING."""
        ranks = np.full(self.missing + 2, ORDINARY, np.int8)
        ranks[LACKING] = STATED_TOTAL
        if self.may_have_total:
            open_ = np.flatnonzero(~self.is_level)
            ranks[open_], ranks[self.missing] = total_likeness(self.labels[open_]), NAMES_TOTAL
            for k in np.flatnonzero(ranks[: self.missing] == NAMES_TOTAL):
                is_usual = self.stated_totals is None and plain(self.labels[k]) in ("total", "all")
                ranks[k] = USUAL_TOTAL if is_usual else NAMES_TOTAL
            for label in self.stated_totals or ():
                ranks[self.codes_of(label)] = STATED_TOTAL
        return ranks

    def codes_of(self, label: object) -> Array:
        keys = np.array([*map(mark_key, self.labels), ""], object)
        return np.flatnonzero((keys == mark_key(label)) & np.append(~self.is_level, True))

    @cached_property
    def is_ordinary(self) -> Array:
        """The rows whose label reads like no total."""
        return np.asarray(self.ranks[self.codes] == ORDINARY)

    @cached_property
    def level_count(self) -> int:
        return int((self.ranks[: self.missing] == ORDINARY).sum())


class Stack:
    def __init__(
        self,
        tables: Sequence[Table],
        intervals: Sequence[Intervals],
        notations: Sequence[Notation],
        totals: Totals,
    ) -> None:
        self.tables, self.notations = tables, notations
        self.starts = np.cumsum([0, *map(len, tables)])
        self.low, self.high, self.given = (
            np.concatenate([getattr(own, field) for own in intervals])
            for field in ("low", "high", "given")
        )
        users: dict[str, dict[int, Hashable]] = {}
        for k, table in enumerate(tables):
            for name in label_columns(table):
                if table.frame.columns.has_duplicates or k in users.get(plain(name), ()):
                    table.find(plain(name))  # Refuses two columns of one name.
                users.setdefault(plain(name), {})[k] = name
        self.columns = [self._column(frames, totals) for frames in users.values()]

    def __len__(self) -> int:
        return int(self.starts[-1])

    def rows_of(self, frame: int) -> slice:
        return slice(self.starts[frame], self.starts[frame + 1])

    def named(self, name: Hashable) -> Column | None:
        return next((column for column in self.columns if plain(column.name) == plain(name)), None)

    def refuse(self, wrong: Array, column: Column, why: str) -> None:
        for k, name in column.frames.items():
            self.tables[k].refuse(wrong[self.rows_of(k)], name, why)

    def collisions(self, columns: Iterable[Column], frame: int) -> int:
        """How many of a frame's rows these columns fail to tell from an earlier one."""
        rows = self.rows_of(frame)
        keys = joint_codes([c.codes[rows] for c in columns if frame in c.frames], rows)
        return len(keys) - len(pd.unique(keys))

    def _column(self, frames: dict[int, Hashable], totals: Totals) -> Column:
        coded = [in_order(self.tables[k], name, blanks=True) for k, name in frames.items()]
        labels, parts = shared_codes(coded)
        codes, is_level = np.full(len(self), LACKING, np.int32), np.zeros(len(labels) + 1, bool)
        for k, own in zip(frames, parts, strict=True):
            codes[self.rows_of(k)] = np.where(own < 0, len(labels), own)
            attrs = self.tables[k].frame.attrs
            made = attrs.get(LEVELS_MADE, {}).get(plain(frames[k]), len(labels) + 1)
            if MADE_BY_MARGINS in attrs and np.count_nonzero(np.bincount(own + 1)) <= made:
                is_level[own] = True
        name, from_file = next(iter(frames.values())), all(own.from_file for own in coded)
        return Column(name, labels, codes, frames, from_file, is_level[:-1], totals.named_in(name))


def in_order(table: Table, column: Hashable, *, blanks: bool = False) -> Coded:
    """Categories keep their order; other labels come as they first appear."""
    coded = table.coded(column, blanks=blanks)
    if not isinstance(coded.labels, pd.CategoricalIndex):
        return coded
    order = np.argsort(coded.labels.codes)
    renumbered = np.append(np.argsort(order), -1)
    return Coded(renumbered[coded.codes], coded.labels[order], coded.from_file)


def joint_codes(parts: Sequence[Array], rows: slice) -> Array:
    """One number for each combination of several arrays of codes from -1 up."""
    keys = np.zeros(rows.stop - rows.start, np.int64)
    for codes in parts:
        if keys.max(initial=0) > 2**31:
            keys = pd.factorize(keys)[0]
        keys = keys * (int(codes.max(initial=0)) + 2) + codes + 1
    return keys
