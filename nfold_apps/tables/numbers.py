"""Parsing of numbers in an unknown locale: either decimal mark, grouped digits, currencies.

Text such as "1,234" is read by the mark that the rest of its column or file shows, and failing that
by the file's separator and by whether integers are expected. What is still ambiguous is refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import partial
from numbers import Real

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.spelling import spelled
from nfold_apps.tables.source import Source

# Spaces and apostrophes, which group digits under either decimal mark.
_GROUP_SEPARATORS = " '\u2019\u00a0\u202f\u2009"
# Full-width signs and digits, as East Asian keyboards type them; and the true minus.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x40)} | {0x2212: ord("-")}
_INFINITY = ("inf", "infinity", "∞")
# A number of a workbook or typed file, as `sheets.as_text` writes it.
_STORED_NUMBER = re.compile(r"-?\d+(\.\d*[1-9])?(e[-+]\d+)?", re.ASCII)
_CURRENCY = re.compile(r"^([-+]?)\s*[$€£¥]\s*|\s*[$€£¥]$")


def _number_pattern(decimal_mark: str, group_mark: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}(?:[{group_mark}{_GROUP_SEPARATORS}]\d{{3}})+"
    if group_mark == ",":
        groups += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # Lakhs and crores.
    digits = rf"(?:{groups}|\d+)(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _parse_with_mark(text: str, mark: str) -> float | None:
    if not _PATTERNS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))


def _normalized(text: str) -> str:
    """Text with ASCII digits and no currency sign. Accountants' "(5)" becomes "-5"."""
    text = text.strip() if text.isascii() else text.translate(_FULL_WIDTH).strip()
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    return _CURRENCY.sub(r"\1", text)


def is_numeral(text: str) -> bool:
    """Whether the text is a number with either decimal mark, or infinity."""
    text = _normalized(text)
    return text.casefold() in _INFINITY or any(
        pattern.fullmatch(text) for pattern in _PATTERNS.values()
    )


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks for which some text is a number that the other mark cannot read."""
    marks = set()
    for text in map(_normalized, texts):
        if "." in text or "," in text:
            fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                marks.update(fits)
    return marks


def parse_numbers(
    values: Sequence[object], source: Source | None, integer: bool, locate: Callable[[int], str]
) -> tuple[Array, Array]:
    """Doubles (NaN for blanks), and a mask of the values that are neither blank nor a number.

    `integer` says that integers are expected. `locate` names a value's cell, for an error.
    """
    numbers = np.full(len(values), np.nan)
    is_text = np.zeros(len(values), bool)
    texts = {k: _normalized(value) for k, value in enumerate(values) if isinstance(value, str)}
    marks = marks_shown(texts.values())
    for k, value in enumerate(values):
        if isinstance(value, Real | Decimal) and not isinstance(value, bool | np.bool_):
            # A huge integer is clipped, since it would overflow. It is refused later, for its size.
            numbers[k] = float(max(min(value, 1e300), -1e300) if isinstance(value, int) else value)
        elif k not in texts:
            is_text[k] = True
        elif texts[k].isascii() and texts[k].isdigit():  # The usual case needs no pattern.
            numbers[k] = float(texts[k])
        elif texts[k].casefold() in _INFINITY:
            numbers[k] = np.inf
        elif texts[k] and not (source and texts[k] == "NA"):  # R writes a blank as NA.
            number = _parse_number(texts[k], source, marks, integer, partial(locate, k))
            if number is None:
                is_text[k] = True
            else:
                numbers[k] = number
    return numbers, is_text


def _parse_number(
    text: str, source: Source | None, marks: set[str], integer: bool, locate: Callable[[], str]
) -> float | None:
    """The number, or None if the text is none. `marks` are those that its column shows."""
    if source and not source.separator and _STORED_NUMBER.fullmatch(text):
        return float(text)
    if source and source.decimal:
        return _parse_with_mark(text, source.decimal)
    with_point = _parse_with_mark(text, ".")
    with_comma = _parse_with_mark(text, ",")
    if with_point is None or with_comma is None or with_point == with_comma:
        return with_comma if with_point is None else with_point
    marks = marks or (set(source.marks) if source else set())
    if len(marks) == 1:
        return with_point if "." in marks else with_comma
    separator = source.separator if source else ","
    # Files with decimal commas are separated by semicolons or tabs, and hardly by commas.
    if not marks and (separator == "," or (separator != ";" and "." in text and not integer)):
        return with_point
    # In an integer, a mark before three digits groups thousands.
    if not marks and integer and ("," in text or separator == ";" or with_point != int(with_point)):
        return max(with_point, with_comma, key=abs)
    how = spelled("--decimal or read_table(decimal=...)", "--decimal")
    raise InputError(
        f"{locate()}: {text!r} is ambiguous, and could be {with_point:g} or {with_comma:g}. "
        f"Name the decimal mark with {how}."
    )
