"""The input of `protect`, as a table whose errors disclose no amount and no contributor's name."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import NoReturn

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.spelling import option, spelled
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import names_of, plain, shown

# A number as the name of a column, with any sign or currency before it.
_NUMBER = re.compile(r"\W*\d[\d., ]*")
_TRUE = ("true", "t", "yes", "y", "1", "1.0")
_FALSE = ("false", "f", "no", "n", "0", "0.0")


class ConfidentialSource(Table):
    """Its errors name the column and the row, but not the value."""

    def fail(
        self, column: Hashable, position: int, why: str, error: type[InputError] = InputError
    ) -> NoReturn:
        if pd.isna(self.frame[column].iloc[position]):
            super().fail(column, position, why, error)
        raise error(f"{self.name}, column {shown(column)}, {self.row(position)}: the value {why}")

    def signed_numbers(self, column: Hashable, *, blank: float | None = None) -> Array:
        try:
            return self.numbers(column, integer=False, negative=True, blank=blank)
        except InputError as error:
            # The parser of numbers quotes a text whose decimal mark is in doubt.
            quoted = r": [^:]* is ambiguous, and could be .*?\.(?= )"
            raise type(error)(re.sub(quoted, ": the value is ambiguous.", str(error))) from None

    def amounts(self, column: Hashable, *, negative: bool, blank: float | None = None) -> Array:
        """`negative` is the argument of `protect`."""
        amounts = self.signed_numbers(column, blank=blank)
        if not negative:
            hint = spelled("negative=True", "--negative")
            self.refuse(amounts < 0, column, f"is negative. If amounts may be, pass {hint}.")
        return amounts

    def flags(self, column: Hashable, *, blank_where: Array | bool = False) -> Array:
        """A column of true and false. A blank is refused, but is false in `blank_where`."""
        coded = self.coded(column, blanks=True)
        words = [plain(label) for label in coded.labels]
        # A blank has the code -1, which picks the appended entry.
        is_true = np.array([*(word in _TRUE for word in words), False])[coded.codes]
        is_false = np.array([*(word in _FALSE for word in words), False])[coded.codes]
        is_false |= (coded.codes < 0) & blank_where
        advice = "Write true or false, yes or no, or 1 or 0."
        self.refuse((coded.codes < 0) & ~is_false, column, advice)
        self.refuse(~(is_true | is_false), column, f"is neither true nor false. {advice}")
        return np.asarray(is_true)

    def column_of(self, argument: str, name: object) -> Hashable:
        """The column that an argument of `protect` names."""
        is_name = isinstance(name, Hashable) and not isinstance(name, bool)
        column = self.find(plain(name)) if is_name else None
        if column is None:
            self.refuse_record_as_header()
            # Anything else may be the confidential values themselves.
            named = f"names {shown(name)}" if pd.api.types.is_scalar(name) else "must name a column"
            raise InputError(
                f"{option(argument)} {named}, but the columns of {self.name} are "
                f"{names_of(self.frame.columns)}"
            )
        return column

    def refuse_record_as_header(self) -> None:
        """Call this before an error that quotes the names of columns: they may be a record."""
        for k, name in enumerate(self.frame.columns):
            if isinstance(name, str) and (
                _NUMBER.fullmatch(name) or self.frame.iloc[:, k].isin([name]).any()
            ):
                raise InputError(
                    f"{self.name} seems to have no header: the name of its column {k + 1} is a "
                    "number or one of that column's values. Give one row for each count or "
                    "record, under a first row that names the columns."
                )
