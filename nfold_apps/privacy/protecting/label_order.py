"""Orders for a factor's labels: the natural sort order, and the order of the user's rows.

Beyond the usual natural sort, which compares runs of digits as numbers, ours knows bands, months,
weekdays, quarters, a scale from low to high, and residual categories.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from nfold_apps.core.arrays import Array

# Ordinal scales. Each has one regular expression for each of its steps.
_SCALES = [
    [re.compile(rf"(?<![a-z])(?:{step})(?![a-z])") for step in scale.split()]
    for scale in (
        "jan(uary)? feb(ruary)? mar(ch)? apr(il)? may june? july? aug(ust)? sep(t|tember)? "
        "oct(ober)? nov(ember)? dec(ember)?",
        "mon(day)? tue(s|sday)? wed(nesday)? thu(rs?|rsday)? fri(day)? sat(urday)? sun(day)?",
        r"q1(?!\d) q2(?!\d) q3(?!\d) q4(?!\d)",
        "none micro very.(low|small) low|small|mild mid(dle)?|med(ium)?|moderate "
        "(?<!very.)(high|large|severe) very.(high|large|severe)",
    )
]
# A minus is a sign only at the start, and in an interval such as "(-inf, -5]".
_SIGN = r"(?:^|(?<=[(\[,])|(?<=, ))-"
_NUMBER = rf"(?:{_SIGN})?(?:\d+(?:\.\d+)?|inf(?=[,)\]]))"
_TOKEN = re.compile(rf"({_NUMBER})|([^\W\d_]+)")
_ABBREVIATED = re.compile(r"(\d+(?:\.\d+)?)(k|m|bn)(?![a-z])")
_MULTIPLES = {"k": 1e3, "m": 1e6, "bn": 1e9}
_RESIDUAL = re.compile(
    r"(?:(?:all|any) )?(?:others?|unknown|missing|rest|remainder|remaining|misc|miscellaneous"
    r"|unspecified|unclassified|elsewhere|refused|n/a|don.t know|no answer|prefer not"
    r"|not (?:known|stated|given|specified|recorded|applicable|elsewhere)"
    r"|sonstige|andere|unbekannt|autres?|inconnu|otr[oa]s|overige?|onbekend)\b"
)
_THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))")
_BELOW = re.compile(r"<|≤|\b(?:under|below|less than|up to)\b(?=\W*\d)")
_ABOVE = re.compile(r"\b(?:over|above|more than)\b(?=\W*\d)")
_YEAR = re.compile(r"\d{4}")


def natural_order(labels: Sequence[Any]) -> Array:
    """The labels' positions: numbers and bands by value, months by the calendar, else by alphabet.

    Residual categories come last. The result does not depend on the order of `labels`.
    """
    positions = range(len(labels))
    if not any(isinstance(label, str) for label in labels):
        with contextlib.suppress(TypeError):
            return np.array(sorted(positions, key=labels.__getitem__), int)
    texts = [str(label).strip().casefold() for label in labels]
    steps = _steps_on_a_scale(texts)
    # Without a "k" in some label, an "m" may as well be months or metres.
    if any(found[2] == "k" for text in texts for found in _ABBREVIATED.finditer(text)):
        texts = [_ABBREVIATED.sub(_in_full, text) for text in texts]
    keys = [
        (is_residual(texts[k]), steps[k], _tokens(texts[k]), repr(labels[k])) for k in positions
    ]
    return np.array(sorted(positions, key=keys.__getitem__), int)


def is_residual(label: object) -> bool:
    """Whether a label names a residual category, such as "Other" or "Not stated"."""
    return bool(_RESIDUAL.match(str(label).strip().casefold()))


def _in_full(abbreviated: re.Match[str]) -> str:
    return f"{float(abbreviated[1]) * _MULTIPLES[abbreviated[2]]:f}"


def _steps_on_a_scale(texts: list[str]) -> list[tuple[bool, list[str], int]]:
    """Sort keys (is off the scale, year, step), if most labels lie on one scale. Else all equal."""
    for scale in _SCALES:
        any_step = re.compile("|".join(step.pattern for step in scale))
        if 2 * sum(bool(any_step.search(text)) for text in texts) > len(texts):
            steps = [next((k for k, s in enumerate(scale) if s.search(text)), -1) for text in texts]
            return [(k < 0, _YEAR.findall(text), k) for k, text in zip(steps, texts, strict=True)]
    return [(False, [], 0)] * len(texts)


def _tokens(text: str) -> list[tuple[int, float, str]]:
    """Sort keys (is a word, number, word). The "from" puts "5-9" just after "under 5"."""
    is_below = bool(_BELOW.search(text))
    bare = _THOUSANDS.sub("", _ABOVE.sub("", _BELOW.sub("", text)))
    return [
        (0, float(number), "" if is_below else "from") if number else (1, 0.0, word)
        for number, word in _TOKEN.findall(bare)
    ]


def order_in_rows(levels: Array, lines: Array) -> Array | None:
    """The one order in which every line of a table lists the levels; None if there is no such.

    Each row has a level, and a line: its labels in the other factors. Where the lines disagree or
    leave a choice, the order of first appearance tells which cells are largest, or are absent.
    """
    by_line = np.argsort(lines, kind="stable")
    levels, lines = levels[by_line], lines[by_line]
    size = int(levels.max()) + 1
    # Each pair of levels that are neighbours in some line, as earlier * size + later.
    pairs = (levels[:-1] * size + levels[1:])[lines[:-1] == lines[1:]]
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(size), ()))
    for pair in np.unique(pairs).tolist():
        earlier, later = divmod(pair, size)
        sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return None
    # A topological order is unique if there is never more than one level to take next.
    order: list[int] = []
    while len(ready := sorter.get_ready()) == 1:
        order += ready
        sorter.done(*ready)
    return np.array(order) if len(order) == size else None
