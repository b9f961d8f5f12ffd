"""The rows of all linked tables, one below the other, with dictionary-encoded labels.

Columns of the same name share one numbering of their labels across frames. So evidence on a factor
or a total counts from whichever frame it comes.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading.intervals import RowIntervals
from nfold_apps.privacy.reading.marginals import LEVELS_MADE, MADE_BY_MARGINS
from nfold_apps.privacy.reading.options import Notation, StatedTotals, mark_key
from nfold_apps.privacy.reading.tables import label_columns
from nfold_apps.tables.frames import Table
from nfold_apps.tables.labels import CodedLabels, shared_codes
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY, total_likeness
from nfold_apps.tables.wording import plain

# A label's *rank* says how surely it is a total. Two ranks lie above those of `total_likeness`.
# "Total" or "All", where the user names no total:
USUAL_TOTAL = NAMES_TOTAL + 1
# A label that `total=` names:
STATED_TOTAL = NAMES_TOTAL + 2
# The code of a row whose frame lacks the column.
NO_COLUMN = -1


@dataclass(frozen=True, eq=False)
class LabelColumn:
    """One column of labels, over all rows of the stack.

    Attributes
    ----------
    codes : (rows,)
        An index into `labels`, or `blank_code`, or NO_COLUMN.
    frames
        The frames that have the column, each with its spelling of the name.
    is_level : (labels,)
        The labels that `privacy.margins` made, which are levels whatever they look like.
    stated_totals
        The labels that `total=` names; empty if there is no total, None if nothing is stated.
    """

    name: Hashable
    labels: pd.Index
    codes: Array
    frames: dict[int, Hashable]
    from_file: bool
    is_level: Array
    stated_totals: tuple[object, ...] | None

    @property
    def label_count(self) -> int:
        return len(self.labels)

    @property
    def blank_code(self) -> int:
        """The code of a missing value, which follows those of the labels."""
        return len(self.labels)

    @property
    def may_have_total(self) -> bool:
        return self.stated_totals != ()

    @cached_property
    def ranks(self) -> Array:
        """The rank of each label, then of a blank, and last of NO_COLUMN, which is always a sum."""
        ranks = np.full(self.label_count + 2, ORDINARY, np.int8)
        ranks[NO_COLUMN] = STATED_TOTAL
        if self.may_have_total:
            candidates = np.flatnonzero(~self.is_level)
            ranks[candidates] = total_likeness(self.labels[candidates])
            ranks[self.blank_code] = NAMES_TOTAL
            for k in np.flatnonzero(ranks[: self.label_count] == NAMES_TOTAL):
                is_usual = self.stated_totals is None and plain(self.labels[k]) in ("total", "all")
                ranks[k] = USUAL_TOTAL if is_usual else NAMES_TOTAL
            for label in self.stated_totals or ():
                ranks[self.codes_of(label)] = STATED_TOTAL
        return ranks

    def codes_of(self, label: object) -> Array:
        """The codes that match a label from an option. An empty label matches a blank."""
        keys = np.array([*map(mark_key, self.labels), ""], object)
        return np.flatnonzero((keys == mark_key(label)) & np.append(~self.is_level, True))

    @cached_property
    def is_ordinary(self) -> Array:
        """A mask of the rows whose label does not resemble a total."""
        return np.asarray(self.ranks[self.codes] == ORDINARY)

    @cached_property
    def level_count(self) -> int:
        """The number of labels that do not resemble a total."""
        return int((self.ranks[: self.label_count] == ORDINARY).sum())


class RowStack:
    """The rows of all frames.

    Attributes
    ----------
    tables, notations
        One for each frame.
    starts : (frames + 1,)
        Where the rows of each frame begin, and where the last end.
    lower, upper, given : (rows,)
        As in `RowIntervals`.
    columns
        The columns of labels, in the order in which they first appear.
    other_measures
        Gives the same rows with the figures of other columns, once the columns' roles are known.
    """

    def __init__(
        self,
        tables: Sequence[Table],
        intervals: Sequence[RowIntervals],
        notations: Sequence[Notation],
        totals: StatedTotals,
    ) -> None:
        self.tables = tables
        self.notations = notations
        self.starts = np.cumsum([0, *map(len, tables)])
        self.lower = np.concatenate([rows.lower for rows in intervals])
        self.upper = np.concatenate([rows.upper for rows in intervals])
        self.given = np.concatenate([rows.given for rows in intervals])
        spellings: dict[str, dict[int, Hashable]] = {}
        for k, table in enumerate(tables):
            for name in label_columns(table):
                if table.frame.columns.has_duplicates or k in spellings.get(plain(name), ()):
                    table.find(plain(name))  # Refuses two columns of one name.
                spellings.setdefault(plain(name), {})[k] = name
        self.columns = [self._merge_column(frames, totals) for frames in spellings.values()]
        self.other_measures: Callable[[], Sequence[RowStack]] = tuple

    def with_figures(self, rows: RowIntervals) -> RowStack:
        """The same labels with other figures."""
        other = copy(self)
        other.lower, other.upper, other.given = rows.lower, rows.upper, rows.given
        other.other_measures = tuple
        return other

    def __len__(self) -> int:
        return int(self.starts[-1])

    def rows_of(self, frame: int) -> slice:
        return slice(self.starts[frame], self.starts[frame + 1])

    def named(self, name: Hashable) -> LabelColumn | None:
        return next((column for column in self.columns if plain(column.name) == plain(name)), None)

    def refuse(self, is_invalid: Array, column: LabelColumn, why: str) -> None:
        """Raise an error that names the first row in the mask, if there is one."""
        for k, name in column.frames.items():
            self.tables[k].refuse(is_invalid[self.rows_of(k)], name, why)

    def collisions(self, columns: Iterable[LabelColumn], frame: int) -> int:
        """How many of a frame's rows these columns fail to tell from an earlier one."""
        rows = self.rows_of(frame)
        keys = joint_codes([c.codes[rows] for c in columns if frame in c.frames], rows)
        return len(keys) - len(pd.unique(keys))

    def are_redundant(self, some: Collection[LabelColumn], columns: list[LabelColumn]) -> bool:
        """Whether `columns` tell the rows apart just as well without `some` of them."""
        rest = [column for column in columns if column not in some]
        frames = {frame for column in some for frame in column.frames}
        return all(
            any(frame in column.frames for column in rest)
            and self.collisions(rest, frame) == self.collisions(columns, frame)
            for frame in frames
        )

    def _merge_column(self, frames: dict[int, Hashable], totals: StatedTotals) -> LabelColumn:
        """One column from its parts in several frames."""
        coded = [coded_in_order(self.tables[k], name, blanks=True) for k, name in frames.items()]
        labels, codes_by_frame = shared_codes(coded)
        codes = np.full(len(self), NO_COLUMN, np.int32)
        # The last entry takes the blanks, whose code in a frame is -1.
        is_level = np.zeros(len(labels) + 1, bool)
        for k, frame_codes in zip(frames, codes_by_frame, strict=True):
            codes[self.rows_of(k)] = np.where(frame_codes < 0, len(labels), frame_codes)
            attrs = self.tables[k].frame.attrs
            # More labels than `privacy.margins` made mean that the user added some, like totals.
            made = attrs.get(LEVELS_MADE, {}).get(plain(frames[k]), len(labels) + 1)
            if MADE_BY_MARGINS in attrs and np.count_nonzero(np.bincount(frame_codes + 1)) <= made:
                is_level[frame_codes] = True
        name = next(iter(frames.values()))
        from_file = all(part.from_file for part in coded)
        return LabelColumn(
            name, labels, codes, frames, from_file, is_level[:-1], totals.named_in(name)
        )


def coded_in_order(table: Table, column: Hashable, *, blanks: bool = False) -> CodedLabels:
    """Encode a column. Categories keep their order, and other labels come as they first appear."""
    coded = table.coded(column, blanks=blanks)
    if not isinstance(coded.labels, pd.CategoricalIndex):
        return coded
    order = np.argsort(coded.labels.codes)
    renumbered = np.append(np.argsort(order), -1)
    return CodedLabels(renumbered[coded.codes], coded.labels[order], coded.from_file)


def joint_codes(parts: Sequence[Array], rows: slice) -> Array:
    """One key for each row, equal where all `parts` agree. Each part holds codes from -1 up."""
    keys = np.zeros(rows.stop - rows.start, np.int64)
    for codes in parts:
        if keys.max(initial=0) > 2**31:  # Renumber, so that the next product cannot overflow.
            keys = pd.factorize(keys)[0]
        keys = keys * (int(codes.max(initial=0)) + 2) + codes + 1
    return keys
