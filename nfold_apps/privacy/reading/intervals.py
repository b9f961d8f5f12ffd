"""What each published row says: an exact count, an interval, or next to nothing."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER
from nfold_apps.tables.frames import Table
from nfold_apps.tables.numbers import parse_numbers
from nfold_apps.tables.wording import figure

VALUE_COLUMNS = ("count", "lower", "upper")
_MARKS = ("x", "*", ":", "..", "[c]")
_ONE_SIDED = re.compile(r"(<=|≤|>=|≥|<|>)\s*(.+)")
_RANGE = re.compile(r"(\d[^-\u2013]*?)\s*(?:-|\u2013|to)\s*(\d.*)")


@dataclass(frozen=True)
class Notation:
    """How the counts of a release are to be read."""

    suppressed: tuple[float, float]
    rounded_to: float | None
    rounding: str
    integer: bool

    @classmethod
    def checked(
        cls, suppressed: object, rounded_to: object, rounding: str, integer: bool
    ) -> Notation:
        def is_amount(value: object) -> bool:
            return (
                isinstance(value, Real)
                and float(value) >= 0
                and not (integer and float(value) % 1 > 0)
            )

        ends = (0, None) if suppressed is None else suppressed
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"suppressed must be a pair such as (1, 4), not {suppressed!r}")
        low, high = ends[0] or 0, math.inf if ends[1] is None else ends[1]
        if not (is_amount(low) and is_amount(high) and low <= min(high, LARGEST_NUMBER)):
            raise InputError(f"suppressed must be (least, most) from 0 up, not {suppressed!r}")
        if rounding not in ("nearest", "random"):
            raise InputError(f'rounding must be "nearest" or "random", not {rounding!r}')
        if rounded_to is None:
            if rounding == "random":
                raise InputError('rounding="random" needs rounded_to')
            return cls((float(low), float(high)), None, rounding, integer)
        if not (
            isinstance(rounded_to, Real)
            and is_amount(rounded_to)
            and 0 < float(rounded_to) < math.inf
        ):
            raise InputError(f"rounded_to must be a count above 0, not {rounded_to!r}")
        return cls((float(low), float(high)), float(rounded_to), rounding, integer)

    @property
    def reach(self) -> float:
        """How far a true count may lie from the published one. A tie may round either way."""
        if self.rounded_to is None:
            return 0.0
        if self.rounding == "random":
            return self.rounded_to - self.integer
        return self.rounded_to // 2 if self.integer else self.rounded_to / 2


def factor_columns(table: Table) -> list[Hashable]:
    values = {table.find(role) for role in VALUE_COLUMNS}
    return [column for column in table.frame.columns if column not in values]


def intervals(table: Table, notation: Notation) -> tuple[Array, Array]:
    """The least and the most that each row's sum can be."""
    low, high = np.full((2, len(table)), np.nan)
    bounds = [table.find("lower"), table.find("upper")]
    if table.find("count") is not None or bounds == [None, None]:
        low, high = _counts(table, table.require("count"), notation)
    for column, ends, tighter in zip(bounds, (low, high), (np.fmax, np.fmin), strict=True):
        if column is not None:
            blank = np.inf if ends is high else np.nan
            given = table.numbers(column, whole=notation.integer, blank=blank)
            tighter(ends, np.where(table.frame[column].isna(), np.nan, given), out=ends)
            table.refuse(low > high, column, "leaves no value between the row's lower and upper")
    hidden = np.isnan(low) & np.isnan(high)
    low[hidden], high[hidden] = notation.suppressed
    low[np.isnan(low)], high[np.isnan(high)] = 0.0, np.inf
    return low, high


def _counts(table: Table, column: Hashable, notation: Notation) -> tuple[Array, Array]:
    values, is_text = table.lenient_numbers(column, whole=notation.integer)
    values = table.checked(values, column, whole=False, negative=False, blank=np.nan)
    if notation.integer:
        why = "is not a whole number. For a table of amounts, pass integer=False."
        table.refuse(np.floor(values) < values, column, why)
    if notation.rounded_to is not None:
        multiples = values / notation.rounded_to
        is_off = np.abs(multiples - np.rint(multiples)) > (0 if notation.integer else 1e-6)
        table.refuse(
            is_off, column, f"is not a multiple of rounded_to={figure(notation.rounded_to)}"
        )
    low, high = np.maximum(values - notation.reach, 0.0), values + notation.reach
    if is_text.any():
        rows = np.flatnonzero(is_text)
        codes, texts = pd.factorize(table.frame[column].iloc[rows])
        firsts = rows[np.unique(codes, return_index=True)[1]]
        ends = [
            _interval(str(text), table, column, row, notation)
            for text, row in zip(texts, firsts, strict=True)
        ]
        low[rows], high[rows] = np.array(ends)[codes].T
    return low, high


def _interval(
    text: str, table: Table, column: Hashable, row: int, notation: Notation
) -> tuple[float, float]:
    def number(part: str) -> float:
        place = f"{table.name}, column {column!r}, {table.row(row)}"
        (value,), _ = parse_numbers([part], table.source, notation.integer, lambda _: place)
        return (
            float(value)
            if 0 <= value <= LARGEST_NUMBER and not (notation.integer and value % 1)
            else math.nan
        )

    text, strict, low, high = text.strip().casefold(), int(notation.integer), math.nan, math.nan
    if text in _MARKS:
        return math.nan, math.nan
    if sided := _ONE_SIDED.fullmatch(text):
        end, step = number(sided[2]), strict * (sided[1] in "<>")
        low, high = (0.0, end - step) if sided[1][0] in "<≤" else (end + step, math.inf)
    elif text.endswith("+"):
        low, high = number(text[:-1]), math.inf
    elif both := _RANGE.fullmatch(text):
        low, high = number(both[1]), number(both[2])
    if not low <= high:
        forms = f"an interval (<5, <=5, 1-4, 10+) or a suppression mark ({' '.join(_MARKS)})"
        table.fail(column, row, f"is not a count, {forms}")
    return low, high
