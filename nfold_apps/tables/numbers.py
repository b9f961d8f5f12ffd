"""Numbers as people write them. An ambiguous one is refused, never guessed."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import partial
from numbers import Real

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.source import Source

_SPACERS = " '\u2019\u00a0\u202f\u2009"
# Full-width signs and digits, as East Asian keyboards type them; and the true minus.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x40)} | {0x2212: ord("-")}
_INFINITY = ("inf", "infinity", "∞")
_STORED = re.compile(r"-?\d+(\.\d*[1-9])?(e[-+]\d+)?", re.ASCII)
_CURRENCY = re.compile(r"^([-+]?)\s*[$€£¥]\s*|\s*[$€£¥]$")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+"
    if other == ",":
        groups += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # Lakhs and crores.
    digits = rf"(?:{groups}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _read(text: str, mark: str) -> float | None:
    if not _PATTERNS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))


def _bare(text: str) -> str:
    text = text.strip() if text.isascii() else text.translate(_FULL_WIDTH).strip()
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    return _CURRENCY.sub(r"\1", text)


def is_numeral(text: str) -> bool:
    """Whether the text is a number with either decimal mark, or infinity."""
    text = _bare(text)
    return text.casefold() in _INFINITY or any(own.fullmatch(text) for own in _PATTERNS.values())


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some text allows alone."""
    marks = set()
    for text in map(_bare, texts):
        if "." in text or "," in text:
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            marks |= set(fits) if len(fits) == 1 else set()
    return marks


def parse_numbers(
    values: Sequence[object], source: Source | None, whole: bool, place: Callable[[int], str]
) -> tuple[Array, Array]:
    """Doubles (NaN for blanks), and which values are neither blank nor a number."""
    numbers, other = np.full(len(values), np.nan), np.zeros(len(values), bool)
    texts = {k: _bare(value) for k, value in enumerate(values) if isinstance(value, str)}
    shown = marks_shown(texts.values())
    for k, value in enumerate(values):
        if isinstance(value, Real | Decimal) and not isinstance(value, bool | np.bool_):
            numbers[k] = float(max(min(value, 1e300), -1e300) if isinstance(value, int) else value)
        elif k not in texts:
            other[k] = True
        elif texts[k].casefold() in _INFINITY:
            numbers[k] = np.inf
        elif texts[k] and not (source and texts[k] == "NA"):  # R writes a blank as NA.
            number = _choose(texts[k], source, shown, whole, partial(place, k))
            numbers[k], other[k] = np.nan if number is None else number, number is None
    return numbers, other


def _choose(
    text: str, source: Source | None, shown: set[str], whole: bool, place: Callable[[], str]
) -> float | None:
    if source and not source.separator and _STORED.fullmatch(text):
        return float(text)
    if source and source.decimal:
        return _read(text, source.decimal)
    point, comma = _read(text, "."), _read(text, ",")
    if point is None or comma is None or point == comma:
        return comma if point is None else point
    shown = shown or (set(source.marks) if source else set())
    if len(shown) == 1:
        return point if "." in shown else comma
    separator = source.separator if source else ","
    if not shown and (separator == "," or (separator != ";" and "." in text and not whole)):
        return point
    if not shown and whole and ("," in text or separator == ";" or point != int(point)):
        return max(point, comma, key=abs)
    raise InputError(
        f"{place()}: {text!r} is ambiguous, and could be {point:g} or {comma:g}. Name the decimal "
        "mark with --decimal or read_table(decimal=...)."
    )
