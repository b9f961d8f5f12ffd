"""The options that say how a release is written, checked."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypedDict

from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER
from nfold_apps.privacy.reading.option_names import bare
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Renames, check_renames
from nfold_apps.tables.wording import plain

Range = tuple[float, float]
ROUNDINGS = ("nearest", "random", "up", "down")


class Form(TypedDict, total=False):
    """How a release is written. See `audit`."""

    columns: Renames | None
    factors: Sequence[Hashable] | None
    total: Any
    hierarchies: Any
    suppressed: tuple[float | None, float | None] | None
    marks: Mapping[Any, Any] | None
    flags: Mapping[Hashable, Any] | None
    absent: Any
    rounded_to: float | Sequence[float | None] | None
    rounding: str | Sequence[str | None]
    integer: bool
    negative: bool
    judge: str


@dataclass(frozen=True)
class Notation:
    """How the figures of one frame are to be read."""

    integer: bool
    # The least that any figure can be: 0, or -inf.
    floor: float
    suppressed: Range
    marks: Mapping[str, Range]
    rounded_to: float | None
    rounding: str
    absent: Range

    @property
    def reach(self) -> Range:
        """How far below and above a printed figure the true one may lie. Ties go either way."""
        if self.rounded_to is None:
            return 0.0, 0.0
        half = self.rounded_to // 2 if self.integer else self.rounded_to / 2
        whole = self.rounded_to - self.integer
        reaches = ((half, half), (whole, whole), (whole, 0.0), (0.0, whole))
        return reaches[ROUNDINGS.index(self.rounding)]


@dataclass(frozen=True)
class Totals:
    """The labels that `total=` names: for any factor, and by column. No label means no total."""

    anywhere: tuple[object, ...] | None
    by_column: Mapping[Hashable, tuple[object, ...]]

    def named_in(self, column: Hashable) -> tuple[object, ...] | None:
        own = (labels for name, labels in self.by_column.items() if plain(name) == plain(column))
        return next(own, self.anywhere)


@dataclass(frozen=True)
class Options:
    renames: Renames
    factors: tuple[Hashable, ...] | None
    totals: Totals
    flags: Mapping[Hashable, tuple[object, ...]]
    trusts_print: bool

    @classmethod
    def checked(cls, form: Form) -> Options:
        if unknown := sorted(set(form) - set(Form.__annotations__)):
            raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
        if (judge := form.get("judge", "all")) not in ("all", "hidden"):
            raise InputError(f'judge must be "all" or "hidden", not {judge!r}')
        factors, total = form.get("factors"), form.get("total", dict[Hashable, object]())
        if factors is not None and not listed(factors):
            raise InputError('factors must name at least one column, as in ["ward", "sex"]')
        by_column = total if isinstance(total, Mapping) else {}
        flags = _mapping(form.get("flags"), "flags", '{"disclosure_code": "N"}')
        return cls(
            check_renames(form.get("columns")),
            None if factors is None else listed(factors),
            Totals(
                None if isinstance(total, Mapping) else listed(total),
                {name: listed(labels) for name, labels in by_column.items()},
            ),
            {name: listed(values) for name, values in flags.items()},
            judge == "hidden",
        )


def listed(given: Any) -> tuple[Any, ...]:
    """One value or several, as a tuple."""
    is_many = isinstance(given, tuple | list | set) or getattr(given, "ndim", 0) == 1
    return () if given is None else tuple(given) if is_many else (given,)


def mark_key(mark: object) -> str:
    """A mark without regard to case or spaces. -1 and -1.0 are one."""
    text = "" if mark is None else f"{mark:.15g}" if isinstance(mark, float) else str(mark)
    return "".join(text.split()).casefold()


def notations(form: Form, count: int) -> list[Notation]:
    """One for each of `count` frames."""
    integer, floor = form.get("integer", True), -math.inf if form.get("negative") else 0.0
    suppressed = suppressed_range(form.get("suppressed"), integer, floor)
    marks = {
        mark_key(mark): _range(meaning, f"The meaning of {mark!r} in marks", integer, floor)
        for mark, meaning in _mapping(form.get("marks"), "marks", '{"c": (1, 4), "-": 0}').items()
    }
    bases = [_base(base, integer) for base in _each(form.get("rounded_to"), count, "rounded_to")]
    rules = [rule or "nearest" for rule in _each(form.get("rounding"), count, "rounding")]
    for rule in rules:
        if rule not in ROUNDINGS:
            raise InputError(
                f"{bare('rounding')} must be one of {', '.join(ROUNDINGS)}, not {rule!r}"
            )
        if rule != "nearest" and not any(bases):
            raise InputError(f"{option('rounding', rule)} needs {bare('rounded_to')}")
    absent = form.get("absent", "zero")
    absents = [absent] * count if _is_pair(absent) else _each(absent, count, "absent")
    return [
        Notation(integer, floor, suppressed, marks, base, rule, _absent(word, integer, floor))
        for base, rule, word in zip(bases, rules, absents, strict=True)
    ]


def suppressed_range(given: object, integer: bool, floor: float) -> Range:
    if given is not None and not _is_pair(given):
        raise InputError(f"suppressed must be a pair such as (1, 4), not {given!r}")
    return _range(given, "suppressed", integer, floor)


def _mapping(given: Any, name: str, example: str) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict such as {example}, not {given!r}")
    return given or {}


def _each(given: Any, count: int, name: str) -> list[Any]:
    each = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(each) != count:
        raise InputError(
            f"{bare(name)} must be one value, or one for each of the {count} frames, not {given!r}"
        )
    return each


def _is_pair(given: object) -> bool:
    is_two = isinstance(given, tuple | list) and len(given) == 2
    return is_two and all(end is None or isinstance(end, Real) for end in listed(given))


def _range(given: Any, name: str, integer: bool, floor: float) -> Range:
    """A number, a pair with None for an open end, or None for no knowledge."""
    ends: Any = (given, given) if given is None or isinstance(given, Real) else given
    if _is_pair(ends):
        low, high = floor if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
        is_whole = all(math.isinf(end) or end % 1 == 0 for end in (low, high))
        if floor <= low <= min(high, LARGEST_NUMBER) and (is_whole or not integer):
            return float(low), float(high)
    kind = "whole numbers" * integer or "numbers"
    raise InputError(
        f"{name} must be (least, most) in {kind}{' from 0 up' * (floor == 0)}, not {given!r}"
    )


def _base(given: Any, integer: bool) -> float | None:
    if given is None:
        return None
    if not (
        isinstance(given, Real) and 0 < float(given) < math.inf and not (integer and given % 1)
    ):
        raise InputError(f"{bare('rounded_to')} must be a count above 0, not {given!r}")
    return float(given)


def _absent(given: object, integer: bool, floor: float) -> Range:
    if _is_pair(given):
        return _range(given, "absent", integer, floor)
    if given not in ("zero", "unknown"):
        raise InputError(
            f'absent must be "zero", "unknown" or a pair such as (0, 9), or one of them for each '
            f"frame, not {given!r}"
        )
    return (0.0, 0.0) if given == "zero" else (floor, math.inf)
