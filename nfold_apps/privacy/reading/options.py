"""Validation of the options that say how a release is written.

`ReleaseForm` is what the user passes. `ReadingOptions` holds the checked options that concern
columns and labels, and a `Notation` for each frame those that concern its figures.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypedDict

from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER
from nfold_apps.privacy.reading.option_names import bare
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Renames, check_renames
from nfold_apps.tables.wording import plain

# (lower, upper). Either may be infinite.
Bounds = tuple[float, float]
ROUNDINGS = ("nearest", "random", "up", "down")


class ReleaseForm(TypedDict, total=False):
    """How a release is written. See `audit`."""

    columns: Renames | None
    factors: Sequence[Hashable] | None
    total: Any
    hierarchies: Any
    suppressed: tuple[float | None, float | None] | None
    marks: Mapping[Any, Any] | None
    flags: Mapping[Hashable, Any] | None
    absent: Any
    rounded_to: float | Sequence[float | None] | Mapping[Hashable, Any] | None
    rounding: str | Sequence[str | None]
    integer: bool | Mapping[Hashable, bool]
    negative: bool | Mapping[Hashable, bool]
    judge: str
    breakdowns: Hashable | None
    ratios: Mapping[Hashable, Any] | None


@dataclass(frozen=True)
class Notation:
    """How the figures of one frame are to be read."""

    integer: bool
    # The least that any figure can be: 0, or -inf.
    floor: float
    # The a priori bounds on a suppressed figure, and on those with particular marks, by `mark_key`.
    suppressed: Bounds
    marks: Mapping[str, Bounds]
    # The rounding base, if any, and one of ROUNDINGS.
    rounded_to: float | None
    rounding: str
    # The bounds on a sum that has no row.
    absent: Bounds

    @property
    def rounding_error(self) -> Bounds:
        """How far below and above a printed figure the true one may lie. Ties go either way."""
        if self.rounded_to is None:
            return 0.0, 0.0
        if self.rounding == "nearest":
            half = self.rounded_to // 2 if self.integer else self.rounded_to / 2
            return half, half
        # A multiple of the base is never moved, so a count is off by at most the base less 1.
        full = self.rounded_to - 1 if self.integer else self.rounded_to
        return {"random": (full, full), "up": (full, 0.0), "down": (0.0, full)}[self.rounding]


@dataclass(frozen=True)
class StatedTotals:
    """The labels that `total=` names, for any factor and by column.

    None means that nothing was stated, and an empty tuple that there is no total.
    """

    anywhere: tuple[object, ...] | None
    by_column: Mapping[Hashable, tuple[object, ...]]

    def named_in(self, column: Hashable) -> tuple[object, ...] | None:
        stated = (labels for name, labels in self.by_column.items() if plain(name) == plain(column))
        return next(stated, self.anywhere)


@dataclass(frozen=True)
class StatedRatio:
    """A percentage of the total over some factors; or else the quotient of two columns."""

    factors: tuple[Hashable, ...] = ()
    numerator: Hashable = None
    denominator: Hashable = None
    scale: float = 100.0


@dataclass(frozen=True)
class ReadingOptions:
    """The checked options on columns and labels."""

    renames: Renames
    factors: tuple[Hashable, ...] | None
    totals: StatedTotals
    flags: Mapping[Hashable, tuple[object, ...]]
    # Whether a rounded figure counts as published, so that only hidden cells are judged.
    trusts_print: bool
    breakdowns: Hashable | None = None
    # By the plain name of its column. None says that the column is no ratio.
    ratios: Mapping[str, StatedRatio | None] = field(default_factory=dict)
    # The plain names of the columns that are known to hold figures, and so are no factors.
    measures: frozenset[str] = frozenset()
    # Those of the measures that are audited, where there are several.
    audited: frozenset[str] = frozenset()

    @property
    def labels(self) -> set[str]:
        """The plain names of the columns that the options show to hold no figures."""
        named = (*(self.factors or ()), *self.flags, *as_tuple(self.breakdowns))
        return set(map(plain, named))

    @property
    def ratio_columns(self) -> list[Hashable]:
        quotients = [r for r in self.ratios.values() if r and not r.factors]
        return [*self.ratios, *(c for r in quotients for c in (r.numerator, r.denominator))]

    @classmethod
    def from_form(cls, form: ReleaseForm) -> ReadingOptions:
        if unknown := sorted(set(form) - set(ReleaseForm.__annotations__)):
            raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
        if (judge := form.get("judge", "all")) not in ("all", "hidden"):
            raise InputError(f'judge must be "all" or "hidden", not {judge!r}')
        factors = form.get("factors")
        total = form.get("total", dict[Hashable, object]())
        if factors is not None and not as_tuple(factors):
            raise InputError('factors must name at least one column, as in ["ward", "sex"]')
        by_column = total if isinstance(total, Mapping) else {}
        flags = _checked_mapping(form.get("flags"), "flags", '{"disclosure_code": "N"}')
        ratios = _checked_mapping(form.get("ratios"), "ratios", '{"percent": "sex"}')
        breakdowns = form.get("breakdowns")
        if isinstance(breakdowns, list | tuple | set | Mapping):
            raise InputError(f"{bare('breakdowns')} must name one column, not {breakdowns!r}")
        return cls(
            check_renames(form.get("columns")),
            None if factors is None else as_tuple(factors),
            StatedTotals(
                None if isinstance(total, Mapping) else as_tuple(total),
                {name: as_tuple(labels) for name, labels in by_column.items()},
            ),
            {name: as_tuple(values) for name, values in flags.items()},
            judge == "hidden",
            breakdowns,
            {plain(name): _checked_ratio(name, given) for name, given in ratios.items()},
        )


def _checked_ratio(name: Hashable, given: object) -> StatedRatio | None:
    if given is None:
        return None
    items = as_tuple(given)
    if len(items) == 3 and isinstance(items[2], Real):
        if 0 < float(items[2]) < math.inf and plain(items[0]) != plain(items[1]):
            return StatedRatio((), items[0], items[1], float(items[2]))
    elif items and all(isinstance(item, Hashable) for item in items):
        return StatedRatio(items)
    raise InputError(
        f"{bare('ratios')} must give {name!r} a factor, or two columns and a scale as in "
        f'("Deaths", "Population", 100_000), not {given!r}'
    )


def as_tuple(given: Any) -> tuple[Any, ...]:
    """None, one value or several, as a tuple."""
    if given is None:
        return ()
    is_many = isinstance(given, tuple | list | set) or getattr(given, "ndim", 0) == 1
    return tuple(given) if is_many else (given,)


def mark_key(mark: object) -> str:
    """The form in which marks are compared: without case or spaces, and with -1.0 as -1."""
    if mark is None:
        return ""
    text = f"{mark:.15g}" if isinstance(mark, float) else str(mark)
    return "".join(text.split()).casefold()


def checked_notations(form: ReleaseForm, count: int) -> list[Notation]:
    """The checked notation of each of `count` frames."""
    integer = bool(form.get("integer", True))
    floor = -math.inf if form.get("negative") else 0.0
    suppressed = suppressed_range(form.get("suppressed"), integer, floor)
    marks = {
        mark_key(mark): _checked_bounds(
            meaning, f"The meaning of {mark!r} in marks", integer, floor
        )
        for mark, meaning in _checked_mapping(
            form.get("marks"), "marks", '{"c": (1, 4), "-": 0}'
        ).items()
    }
    bases = [
        _checked_base(base, integer)
        for base in _per_frame(form.get("rounded_to"), count, "rounded_to")
    ]
    rules = [rule or "nearest" for rule in _per_frame(form.get("rounding"), count, "rounding")]
    for rule in rules:
        if rule not in ROUNDINGS:
            raise InputError(
                f"{bare('rounding')} must be one of {', '.join(ROUNDINGS)}, not {rule!r}"
            )
        if rule != "nearest" and not any(bases):
            raise InputError(f"{option('rounding', rule)} needs {bare('rounded_to')}")
    absent = form.get("absent", "zero")
    absents = [absent] * count if _is_pair(absent) else _per_frame(absent, count, "absent")
    return [
        Notation(
            integer, floor, suppressed, marks, base, rule, _absent_bounds(word, integer, floor)
        )
        for base, rule, word in zip(bases, rules, absents, strict=True)
    ]


def suppressed_range(given: object, integer: bool, floor: float) -> Bounds:
    """The a priori bounds that `suppressed=` states."""
    if given is not None and not _is_pair(given):
        raise InputError(f"suppressed must be a pair such as (1, 4), not {given!r}")
    return _checked_bounds(given, "suppressed", integer, floor)


def _checked_mapping(given: Any, name: str, example: str) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict such as {example}, not {given!r}")
    return given or {}


def _per_frame(given: Any, count: int, name: str) -> list[Any]:
    """An option's value for each of `count` frames, from one value or a list."""
    each = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(each) != count:
        raise InputError(
            f"{bare(name)} must be one value, or one for each of the {count} frames, not {given!r}"
        )
    return each


def _is_pair(given: object) -> bool:
    is_two = isinstance(given, tuple | list) and len(given) == 2
    return is_two and all(bound is None or isinstance(bound, Real) for bound in as_tuple(given))


def _checked_bounds(given: Any, name: str, integer: bool, floor: float) -> Bounds:
    """Bounds from a number, from a pair with None for no bound, or from None for no knowledge."""
    pair: Any = (given, given) if given is None or isinstance(given, Real) else given
    if _is_pair(pair):
        lower = floor if pair[0] is None else pair[0]
        upper = math.inf if pair[1] is None else pair[1]
        is_integral = all(math.isinf(bound) or bound % 1 == 0 for bound in (lower, upper))
        if floor <= lower <= min(upper, LARGEST_NUMBER) and (is_integral or not integer):
            return float(lower), float(upper)
    kind = "whole numbers" if integer else "numbers"
    if floor == 0:
        kind += " from 0 up"
    raise InputError(f"{name} must be (least, most) in {kind}, not {given!r}")


def _checked_base(given: Any, integer: bool) -> float | None:
    if given is None:
        return None
    if not (
        isinstance(given, Real) and 0 < float(given) < math.inf and not (integer and given % 1)
    ):
        raise InputError(f"{bare('rounded_to')} must be a count above 0, not {given!r}")
    return float(given)


def _absent_bounds(given: object, integer: bool, floor: float) -> Bounds:
    if _is_pair(given):
        return _checked_bounds(given, "absent", integer, floor)
    if given not in ("zero", "unknown"):
        raise InputError(
            f'absent must be "zero", "unknown" or a pair such as (0, 9), or one of them for each '
            f"frame, not {given!r}"
        )
    return (0.0, 0.0) if given == "zero" else (floor, math.inf)
