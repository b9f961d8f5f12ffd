"""The notation of each measure: `integer=`, `negative=` and `rounded_to=` may differ between them.

A key of such a dict names a column of figures, or a label where the measures are in rows.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading.intervals import RowIntervals, read_intervals
from nfold_apps.privacy.reading.options import Notation, ReleaseForm, checked_notations
from nfold_apps.privacy.reading.tables import label_columns
from nfold_apps.privacy.release import Account
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import figure, plain, shown

BY_MEASURE = ("integer", "negative", "rounded_to")


@dataclass(frozen=True)
class Frame:
    """A table in long form, and how its figures are written."""

    table: Table
    notation: Notation
    # The rows of some labels are written otherwise. Each entry has a label, and a mask of its rows.
    exceptions: Sequence[tuple[object, Array, Notation]] = ()

    @property
    def loosest_notation(self) -> Notation:
        floor = min([self.notation.floor, *(other.floor for _, _, other in self.exceptions)])
        return replace(self.notation, floor=floor)

    def intervals(
        self, flags: Mapping[Hashable, tuple[object, ...]], account: Account
    ) -> RowIntervals:
        if not self.exceptions:
            return read_intervals(self.table, self.notation, flags, account)
        size = len(self.table)
        rows = RowIntervals(np.zeros(size), np.zeros(size), np.zeros(size, np.int8))
        is_usual = ~np.any([mask for _, mask, _ in self.exceptions], axis=0)
        for label, mask, notation in ((None, is_usual, self.notation), *self.exceptions):
            if mask.any():
                some = self.table.with_frame(self.table.frame[mask])
                part = read_intervals(some, notation, flags, account)
                rows.lower[mask], rows.upper[mask], rows.given[mask] = (
                    part.lower,
                    part.upper,
                    part.given,
                )
            if label is not None:
                sign = "may be negative" if notation.floor < 0 else "are not negative"
                base = notation.rounded_to
                rounding = "exact" if base is None else f"rounded to {figure(base)}"
                account.facts.append(f"The figures of {shown(label)} {sign}, and are {rounding}.")
        return rows

    def of_kind(self, integer: bool) -> Frame | None:
        """The counts alone, or the amounts alone; None if there are none."""
        is_kept = np.full(len(self.table), self.notation.integer == integer)
        for _, mask, notation in self.exceptions:
            is_kept[mask] = notation.integer == integer
        if not is_kept.any():
            return None
        table = self.table if is_kept.all() else self.table.with_frame(self.table.frame[is_kept])
        kept = [(label, m[is_kept], n) for label, m, n in self.exceptions if n.integer == integer]
        return Frame(table, replace(self.notation, integer=integer), kept)


class Notations:
    """The options on figures, for a release of `count` parts."""

    def __init__(self, form: ReleaseForm, count: int) -> None:
        self._form: dict[str, Any] = dict(form)
        self._count = count
        self._by_measure = {
            name: {plain(key): value for key, value in self._form.pop(name).items()}
            for name in BY_MEASURE
            if isinstance(form.get(name), Mapping)
        }
        self._keys = {key for values in self._by_measure.values() for key in values}
        self.usual = self.of(0, [])

    def of(self, position: int, measures: Sequence[object], **defaults: object) -> Notation:
        """The notation in one part, of the measure that goes by these names. The last prevails."""
        form: Any = self._form | defaults
        for name, values in self._by_measure.items():
            for key in filter(values.__contains__, map(plain, measures)):
                form[name] = values[key]
        if "rounded_to" in self._by_measure and form.get("rounded_to") is None:
            form.pop("rounding", None)
        return checked_notations(form, self._count)[position]

    def frame(self, table: Table, position: int, **defaults: object) -> Frame:
        count = table.find("count")
        exceptions = []
        for column in label_columns(table) if self._keys else ():
            cells = table.frame[column]
            for label in cells.dropna().unique():
                if plain(label) in self._keys:
                    mask = (cells == label).to_numpy(bool, na_value=False)
                    exceptions.append((label, mask, self.of(position, [count, label], **defaults)))
        return Frame(table, self.of(position, [count], **defaults), exceptions)

    def require_known_measures(self, tables: Sequence[Table]) -> None:
        unknown = set(self._keys)
        for table in tables if unknown else ():
            unknown -= set(map(plain, table.frame.columns))
            for _, cells in table.frame.items() if unknown else ():
                unknown -= set(map(plain, cells.unique()))
        for name, values in self._by_measure.items():
            for key in unknown & set(values):
                raise InputError(
                    f"{option(name)} names the measure {shown(key)}, which is no column or label"
                )
