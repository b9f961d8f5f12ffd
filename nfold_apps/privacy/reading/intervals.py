"""What each published row says: an exact figure, an interval, or next to nothing."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER
from nfold_apps.privacy.reading import marks, option_names
from nfold_apps.privacy.reading.options import Notation, Range, mark_key
from nfold_apps.privacy.release import BELOW, PRINTED, RANGE, SUPPRESSED, Account
from nfold_apps.spelling import option, spelled
from nfold_apps.tables.frames import Table
from nfold_apps.tables.numbers import parse_numbers
from nfold_apps.tables.wording import figure, interval, plain, shown

VALUE_COLUMNS = ("count", "lower", "upper")
_BELOW = r"<=|≤|<|(?:less|fewer) than|under|below"
_ONE_SIDED = re.compile(rf"(?P<sign>{_BELOW}|>=|≥|>|more than|over)\s*(?P<end>.+)")
_AT_MOST = re.compile(r"(.+?)\s*or (?:less|fewer)")
_AT_MOST_ANY = re.compile(rf"{_BELOW}|{_AT_MOST.pattern}")
_AT_LEAST = re.compile(r"(.+?)\s*(?:\+|or more)")
_BETWEEN = re.compile(r"(\d[^-\u2013]*?)\s*(?:-|\u2013|to)\s*(\d.*)")
# A quotient this near to a whole number is one, for a base such as 0.1 that doubles cannot hold.
_MULTIPLE_NOISE = 1e-6


@dataclass(frozen=True)
class Intervals:
    """For each row: the least and the most that its sum can be, and how it was given."""

    low: Array
    high: Array
    given: Array


def read_intervals(
    table: Table, notation: Notation, flags: Mapping[Hashable, tuple[object, ...]], account: Account
) -> Intervals:
    size = len(table)
    rows = Intervals(
        np.full(size, np.nan), np.full(size, np.nan), np.full(size, SUPPRESSED, np.int8)
    )
    bounds = [table.find("lower"), table.find("upper")]
    is_flagged = _flagged(table, notation, flags, rows, account)
    if table.find("count") is not None or bounds == [None, None]:
        _Counts(table, notation, rows, account).read(~is_flagged)
    for column, ends, tighter in zip(
        bounds, (rows.low, rows.high), (np.fmax, np.fmin), strict=True
    ):
        if column is not None:
            blank = np.inf if ends is rows.high else np.nan
            stated = table.numbers(
                column, whole=notation.integer, negative=notation.floor < 0, blank=blank
            )
            is_stated = table.frame[column].notna().to_numpy()
            tighter(ends, np.where(is_stated, stated, np.nan), out=ends)
            table.refuse(
                rows.low > rows.high, column, "leaves no value between the row's lower and upper"
            )
            rows.given[is_stated & (rows.given != PRINTED)] = RANGE
    is_unsaid = np.isnan(rows.low) & np.isnan(rows.high)
    rows.low[is_unsaid], rows.high[is_unsaid] = notation.suppressed
    rows.low[np.isnan(rows.low)], rows.high[np.isnan(rows.high)] = notation.floor, np.inf
    return rows


def _meaning(ends: Range) -> str:
    return f"exactly {figure(ends[0])}" if ends[0] == ends[1] else f"hidden, {interval(*ends)}"


def _flagged(
    table: Table,
    notation: Notation,
    flags: Mapping[Hashable, tuple[object, ...]],
    rows: Intervals,
    account: Account,
) -> Array:
    """The rows that a flag hides. One that `marks=` explains gets its range."""
    is_flagged = np.zeros(len(table), bool)
    for name, values in flags.items():
        if (column := table.find(plain(name))) is None:
            continue
        codes, kinds = pd.factorize(table.frame[column])
        keys = np.array([*map(mark_key, kinds), ""], object)[codes]
        for value in values:
            own = keys == mark_key(value)
            is_flagged |= own
            if ends := notation.marks.get(mark_key(value)):
                rows.low[own], rows.high[own], rows.given[own] = *ends, RANGE
            if own.any():
                meaning = _meaning(ends or notation.suppressed)
                account.facts.append(f"The flag {shown(value)} in {shown(column)}: {meaning}.")
    return is_flagged


class _Counts:
    """Fills in the rows from a frame's count column."""

    def __init__(self, table: Table, notation: Notation, rows: Intervals, account: Account) -> None:
        self._table, self._notation, self._rows, self._account = table, notation, rows, account
        self._column = table.require("count")

    def read(self, wanted: Array) -> None:
        table, notation, cells = self._table, self._notation, self._table.frame[self._column]
        values, is_text = table.lenient_numbers(self._column, whole=notation.integer)
        values = np.where(wanted, values, np.nan)
        is_special = wanted & (is_text | np.isnan(values))
        for key in filter(re.compile(r"-?[\d.]*\d").fullmatch, notation.marks):
            is_special |= values == float(key)
        special = np.flatnonzero(is_special)
        codes, kinds = pd.factorize(cells.iloc[special].astype(object).fillna(""))
        order = np.argsort(codes, kind="stable")
        groups = np.split(special[order], np.cumsum(np.bincount(codes))[:-1])
        for kind, own in zip(kinds, groups, strict=False):
            values[own] = self._read_special(kind, own, is_blank=not is_text[own[0]])
        self._read_printed(values)

    def _read_printed(self, values: Array) -> None:
        """Turn the rows that hold a number into intervals. `values` is NaN in the others."""
        table, column, notation = self._table, self._column, self._notation
        values = table.checked(values, column, whole=False, negative=True, blank=np.nan)
        table.refuse(
            values < notation.floor,
            column,
            f"is negative. If it stands for a hidden figure, say so with {option('marks')}. If "
            f"amounts can lie below zero, pass {spelled('negative=True', '--negative')}.",
        )
        if notation.integer:
            why = f"is not a whole number. For a table of amounts, pass {option_names.amounts()}."
            values = table.whole(values, column, why)
        if notation.rounded_to is not None:
            multiples = values / notation.rounded_to
            base = figure(notation.rounded_to)
            stated = spelled(f"rounded_to={base}", f"--rounded-to {base}")
            table.refuse(
                np.abs(multiples - np.rint(multiples)) > _MULTIPLE_NOISE * (not notation.integer),
                column,
                f"is not a multiple of {stated}. If only some "
                "rows are rounded, give them as a frame of their own, and a base for each frame.",
            )
        printed, (below, above) = ~np.isnan(values), notation.reach
        np.copyto(self._rows.low, np.maximum(values - below, notation.floor), where=printed)
        np.copyto(self._rows.high, values + above, where=printed)
        self._rows.given[printed] = PRINTED

    def _read_special(self, kind: object, own: Array, *, is_blank: bool) -> float:
        """Read the rows `own`, which hold no plain number. Return their figure, or NaN."""
        notation, row = self._notation, int(own[0])
        text, share = str(kind).strip(), ""
        if (key := mark_key(kind)) not in notation.marks:
            text, share = marks.without_annotation(text)
            key = mark_key(text)
            if not is_blank and not math.isnan(value := self._number(text, row)):
                self._account.facts.append(
                    "Shares and flags printed after a figure are passed over."
                )
                return value
        ends = notation.marks.get(key)
        if ends is None and not is_blank and key not in marks.HIDDEN:
            ends = self._known_mark(key, text, row) or self._interval(text.casefold(), row)
        if ends is not None:
            is_below = key not in notation.marks and _AT_MOST_ANY.match(text.casefold())
            self._rows.low[own], self._rows.high[own] = ends
            self._rows.given[own] = BELOW if is_below else RANGE
        if text or not any(map(self._table.find, VALUE_COLUMNS[1:])):
            name = f"The mark {text!r}" if text else "A blank count"
            self._account.facts.append(f"{name}: {_meaning(ends or notation.suppressed)}.")
        if share:
            self._account.doubts.append(
                f"{self._table.name}, {self._table.row(row)}: a percentage is printed beside a "
                f"hidden count, in {kind!r}. It can give the count away, and was not audited."
            )
        return math.nan

    def _known_mark(self, key: str, text: str, row: int) -> Range | None:
        reach = self._notation.reach[1]
        if key in marks.ZERO:
            return 0.0, 0.0
        if key in marks.LOW and reach:
            return float(self._notation.integer), reach
        if key in marks.AMBIGUOUS or key in marks.LOW:
            self._table.fail(
                self._column,
                row,
                "may mean zero, or a figure that is not shown. Say which: "
                f"{option_names.mark(text, 0, 0)}, or a range such as "
                f"{option_names.mark(text, 1, None)}.",
            )
        return None

    def _interval(self, text: str, row: int) -> Range:
        notation, low, high = self._notation, math.nan, math.nan
        if sided := _ONE_SIDED.fullmatch(text):
            end = self._number(sided["end"], row)
            step = notation.integer and sided["sign"] not in ("<=", "≤", ">=", "≥")
            is_below = re.fullmatch(_BELOW, sided["sign"])
            low, high = (-math.inf, end - step) if is_below else (end + step, math.inf)
        elif one := _AT_MOST.fullmatch(text):
            low, high = -math.inf, self._number(one[1], row)
        elif one := _AT_LEAST.fullmatch(text):
            low, high = self._number(one[1], row), math.inf
        elif both := _BETWEEN.fullmatch(text):
            low, high = self._number(both[1], row), self._number(both[2], row)
        if low == -math.inf:  # "<5" is a suppression mark too, so it starts where those do.
            low = notation.suppressed[0] if notation.suppressed[0] <= high else notation.floor
        is_whole = all(math.isinf(end) or end % 1 == 0 for end in (low, high))
        if not (notation.floor <= low <= high and (is_whole or not notation.integer)):
            self._table.fail(
                self._column,
                row,
                "is not a count, an interval (<5, <=5, 1-4, 10+) or a known mark. If it is a "
                f"mark, say what it tells a reader, as in {option_names.mark(text, 1, 4)}.",
            )
        return low, high

    def _number(self, text: str, row: int) -> float:
        table = self._table
        place = f"{table.name}, column {self._column!r}, {table.row(row)}"
        (value,), _ = parse_numbers([text], table.source, self._notation.integer, lambda _: place)
        return float(value) if abs(value) <= LARGEST_NUMBER else math.nan


def require_flag_columns(tables: list[Table], flags: Mapping[Hashable, object]) -> None:
    for name in flags:
        if all(table.find(plain(name)) is None for table in tables):
            raise InputError(
                f"{option('flags')} names the column {shown(name)}, which no frame has"
            )
