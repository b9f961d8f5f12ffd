"""A planner's table: headers and cells as they are typed, and the columns that have a role."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import figure, plain

ROLES = (
    *("supplier", "consumer", "commodity", "quantity", "unit_cost", "up_to", "capacity"),
    *("min_load", "shortfall_cost", "lon", "lat", "x", "y"),
    *("site", "fixed_cost", "min_lot", "truck_size", "truck_cost", "size"),
)
DEGREES = (("lon", "lat"), ("longitude", "latitude"), ("lng", "lat"), ("long", "lat"))
DASHES = ("-", "--", "\u2013", "\u2014", "\u2212", "\uff0d")

_TRIMMINGS = re.compile(r"(?<=.)[(\[][^()\[\]]*[)\]]$|:$|[\s_.-]")


def squeezed(name: object) -> str:
    """A header without its spacing and its unit: "Unit Cost ($)" is "unitcost"."""
    text = plain(name)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    return text if text.isalnum() else _TRIMMINGS.sub("", text) or text


class Sheet(Table):
    @cached_property
    def _by_name(self) -> dict[str, list[Hashable]]:
        columns: dict[str, list[Hashable]] = {}
        for column in self.frame.columns.tolist():
            columns.setdefault(squeezed(column), []).append(column)
        return columns

    def columns_named(self, name: object) -> list[Hashable]:
        alike = self._by_name.get(squeezed(name), [])
        same = [column for column in alike if plain(column) == plain(name)]
        # "Cost (2024)", asked for by that name, is not "Cost (2025)".
        return same if same or re.search(r"[(\[]", str(name)) else alike

    def texts(self, role: str) -> set[str]:
        """A column's labels as text; none if there is no such column."""
        column = self.find(role)
        return set() if column is None else texts_of(self.frame[column].unique())

    def dashes(self, column: Hashable) -> Array:
        return np.asarray(self.frame[column].astype(str).str.strip().isin(DASHES))

    def rates(self, column: Hashable, *, blank: float | None = None) -> Array:
        """Costs of a unit. A closed lane, written as a dash or as inf, has an infinite one."""
        values, other = self.lenient_numbers(column, whole=False)
        if other.any():
            self.refuse(other & ~self.dashes(column), column, "is not a number")
            values = np.where(other, np.inf, values)
        return self.checked(values, column, whole=False, negative=True, blank=blank, infinite=True)

    def quantities(self, column: Hashable, *, blank: float | None = None) -> Array:
        """Whole numbers. A supply may be infinite."""
        values, other = self.lenient_numbers(column, whole=True)
        self.refuse(other, column, "is not a number")
        infinite = self.title == "supply"
        return self.checked(
            values, column, whole=True, negative=False, blank=blank, infinite=infinite
        )

    def columns_for(self, roles: Iterable[str]) -> list[Hashable]:
        """Those of the roles that have a column."""
        return [column for column in map(self.find, roles) if column is not None]

    def by_key(
        self,
        role: str,
        keys: Array,
        count: int,
        blank: float,
        named_by: Iterable[str],
        *,
        whole: bool,
        negative: bool = False,
    ) -> Array:
        """One figure for each of `count` keys, from rows that may repeat it or leave it out."""
        figures, column = np.full(count, blank), self.find(role)
        if column is None:
            return figures
        values, other = self.lenient_numbers(column, whole=whole)
        if other.any():
            self.refuse(other & ~self.dashes(column), column, "is not a number")
        rows = np.flatnonzero(~np.isnan(values))
        filled = np.where(np.isnan(values), 0.0, values)
        values = self.checked(
            filled, column, whole=whole, negative=negative, blank=None, infinite=blank == np.inf
        )[rows]
        figures[keys[rows]] = values
        if (differs := figures[keys[rows]] != values).any():
            row = rows[np.argmax(differs)]
            other_row = rows[keys[rows] == keys[row]][-1]
            raise InputError(
                f"{self.name}, column {column!r}: the rows with "
                f"{self.describe(row, self.columns_for(named_by))} disagree. They give "
                f"{figure(values[np.argmax(differs)])} ({self.row(row)}) and "
                f"{figure(figures[keys[row]])} ({self.row(other_row)})."
            )
        return figures


def texts_of(labels: object) -> set[str]:
    return {str(label).strip() for label in pd.Index(labels, tupleize_cols=False).tolist()}
