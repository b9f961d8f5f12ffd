"""The conventional symbols that agencies print in place of a figure, or beside one.

docs/releases.md gives the sources. The sets hold marks in the form that `mark_key` gives them.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

from nfold_apps.privacy.reading.options import mark_key


def _keys(marks: str) -> frozenset[str]:
    return frozenset(map(mark_key, marks.split(",")))


# A figure that is suppressed or not available.
HIDDEN = _keys(
    "x, *, **, ***, .., :, :c, :u, :cu, c, [c], (c), [x], u, [u], d, (d), [d], s, (s), [s], n, (n),"
    "(na), nd, (nd), f, np, n.p., supp, sup, suppr, suppressed, [suppressed], redacted, [redacted],"
    "withheld, masked, hidden, confidential, secret, unreliable, missing, not available, ·, •"
)
# These also serve as labels, and in legends.
_NOT_SYMBOLS = _keys("missing, not available, unreliable, hidden, secret, confidential")
# A true or structural zero.
ZERO = _keys("[z], :z, [w], not applicable, nil")
# A figure that is not zero, but would be printed so after rounding.
LOW = _keys("k, [k], [low], low, 0s, :n")
# Each of these is zero in some agencies' tables, and hidden or merely small in others'.
AMBIGUOUS = _keys("-, --, ---, \u2013, \u2014, \u2212, ., ..., …, z, (z), (x), n/a, n.a., na, ~, /")

# What may follow a figure: a status letter or footnote, or a percentage in brackets.
_LETTERS = r"\s+[bdefiprsuv]{1,3}|\s*[prE]|\s*[*†‡]+|\s*\[[a-z][a-z \d]*\]|\s*\([a-z]\)"
_SHARE = r"\s*[(\[]\s*(?:[<>]?\s*[\d.,]+\s*%?|[x*c.-]{1,2}%?)\s*[)\]]"
# A confidence interval, or a word on the figure's quality.
_REMARK = (
    r"\s*[(\[](?:-?[\d.]+%?\s*(?:[-\u2013;]|to|, )\s*-?[\d.]+%?"
    r"|(?i:unreliable|unstable|provisional|estimated?|revised))[)\]]"
)
_ANNOTATED = re.compile(rf"(?P<figure>.*?\S)(?:(?P<share>{_SHARE})|(?:{_LETTERS}|{_REMARK})+)")
_FIGURE = re.compile(r"(?:[<>≤≥]=?)?[-+\u2212($€£¥\s]*\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[%)+$€£¥]?")
_RANGE = re.compile(r"\d[\d.,]*\s*(?:-|\u2013|to)\s*\d[\d.,]*")


def is_mark(text: object) -> bool:
    key = mark_key(text)
    return any(key in marks for marks in (HIDDEN, ZERO, LOW, AMBIGUOUS))


def is_suppression_symbol(text: str) -> bool:
    """Whether text is a short mark for a hidden figure. A lone letter but x or c may be a code."""
    key = mark_key(text)
    is_hidden = key in HIDDEN and key not in _NOT_SYMBOLS and not re.fullmatch("[abd-wyz]", key)
    return is_hidden or bool(re.fullmatch(r"<=?\d\d?", key))


def without_annotation(text: str) -> tuple[str, str]:
    """Split off an annotation, and return the rest with the percentage, if there was one.

    '12 (4.3%)' gives ('12', '4.3%'), and '12 p' gives ('12', ''). Other text is left as it is.
    """
    found = None if text[-1:].isdigit() or is_mark(text) else _ANNOTATED.fullmatch(text)
    if not found:
        return text, ""
    share = (found["share"] or "").strip(" ()[]")
    return found["figure"], share if re.search(r"\d", share) else ""


def has_shares(cells: Iterable[object]) -> bool:
    """Whether some cells print a figure with its percentage, as in '12 (4.3%)'."""
    return any(isinstance(cell, str) and without_annotation(cell.strip())[1] for cell in cells)


def is_figure(text: str) -> bool:
    """Whether text is a number, perhaps one-sided or annotated."""
    return bool(_FIGURE.fullmatch(without_annotation(text.strip())[0]))


def stands_for_figure(text: str) -> bool:
    """Whether text is a mark, an interval such as 1-4, or empty."""
    bare = without_annotation(text.strip())[0]
    return is_mark(bare) or bool(_RANGE.fullmatch(bare)) or not bare
