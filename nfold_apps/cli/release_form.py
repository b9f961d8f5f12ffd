"""From the flags that say how a release is written, to the library's arguments."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nfold_apps.errors import InputError

_NUMBER = r"-?\d+(?:\.\d+)?"
_RANGE = re.compile(rf"({_NUMBER})(?:(\+)|\s*[-, ]\s*({_NUMBER}))?")


def release_form(
    options: Namespace, columns: set[str], read: Callable[[str], object]
) -> dict[str, Any]:
    """The keyword arguments of `privacy.audit` that the flags give.

    `columns` are the normalised names in the files' headers. `read` reads a hierarchy's file.
    """
    form: dict[str, Any] = {
        "factors": names_in(options.factors or [], columns),
        "total": _totals(options, columns),
        "hierarchies": [hierarchy(given, read) for given in options.hierarchy or ()],
        "suppressed": options.suppressed and _parse_range(options.suppressed, "--suppressed"),
        "marks": dict(map(_parse_mark, options.mark or ())),
        "flags": _group_by_name(options.flag or []),
        "absent": _parse_list(options.absent, _parse_absent),
        "rounded_to": _bases(options.rounded_to or []),
        "rounding": _parse_list(options.rounding, lambda rule: rule or None),
        "negative": options.negative or dict.fromkeys(options.negative_in or (), True),
        "breakdowns": options.breakdowns,
        "ratios": dict(map(_parse_ratio, options.ratio or ())),
        "judge": options.judge,
    }
    form = {name: value for name, value in form.items() if value not in (None, [], {})}
    form["integer"] = not options.amounts
    if options.amounts_in and not options.amounts:
        form["integer"] = dict.fromkeys(options.amounts_in, False)
    if options.no_total:
        form["total"] = None
    return form


def names_in(given: list[str], columns: set[str]) -> list[str]:
    """Commas separate names, unless a column's own name has them."""
    lists = ([text] if text.casefold() in columns else text.split(",") for text in given)
    return [name.strip() for names in lists for name in names]


def _group_by_name(pairs: list[tuple[str, str]]) -> dict[str, list[str]]:
    return {name: [value for key, value in pairs if key == name] for name, _ in pairs}


def _totals(options: Namespace, columns: set[str]) -> object:
    """A label may hold an equals sign itself, so only a column's name counts as FACTOR=."""
    parts = [given.partition("=") for given in options.total or ()]
    known = columns | {"row", "column"}
    pairs = [(name, label) for name, sign, label in parts if sign and name.casefold() in known]
    by_factor = _group_by_name(pairs) | dict.fromkeys(options.no_total_in or ())
    if by_factor and len(pairs) < len(parts):
        raise InputError("Name the factor in every --total, or in none")
    return by_factor or options.total


def hierarchy(given: str, read: Callable[[str], object]) -> tuple[str | None, object]:
    """The factor, if one is named, and the table of a --hierarchy [FACTOR=]FILE."""
    is_bare = Path(given).exists() or "=" not in given
    factor, path = (None, given) if is_bare else given.split("=", 1)
    return factor, read(path)


def _parse_list(given: str | None, parse: Callable[[str], object]) -> object:
    """One value for all files, or a list of them if there are commas."""
    if given is None:
        return None
    values = [parse(part.strip()) for part in given.split(",")]
    return values if len(values) > 1 else values[0]


def _parse_range(text: str, flag: str) -> tuple[float, float | None]:
    """The lower and upper bound in "1-4", "1+" or "0". None stands for no upper bound."""
    if not (match := _RANGE.fullmatch(text.strip())):
        raise InputError(f"{flag} takes a range such as 1-4, 1+ or 0, not {text!r}")
    lower, plus, upper = match.groups()
    return float(lower), None if plus else float(upper or lower)


def _parse_mark(given: str) -> tuple[str, tuple[float, float | None]]:
    mark, sign, meaning = given.rpartition("=")
    if not sign:
        raise InputError(f"--mark must read like c=1-4, not {given!r}")
    return mark, _parse_range(meaning, "--mark")


def _parse_ratio(given: str) -> tuple[str, object]:
    column, sign, meaning = given.rpartition("=")
    if not sign:
        raise InputError(f"--ratio must read like percent=sex or rate=A,B,1000, not {given!r}")
    names = [name.strip() for name in meaning.split(",")]
    if len(names) == 3 and re.fullmatch(r"[\d_]+(\.\d+)?(e\d)?", names[2]):
        return column, (names[0], names[1], float(names[2]))
    return column, names if meaning else None


def _bases(given: list[str]) -> object:
    """The last --rounded-to for all measures, or else each for its own."""
    pairs = [text.rpartition("=") for text in given]
    if not any(sign for _, sign, _ in pairs):
        return _parse_list(given[-1] if given else None, _parse_base)
    if not all(sign for _, sign, _ in pairs):
        raise InputError("Name the measure in every --rounded-to, or in none")
    return {measure: _parse_list(bases, _parse_base) for measure, _, bases in pairs}


def _parse_absent(word: str) -> object:
    return word if word.isalpha() else _parse_range(word, "--absent")


def _parse_base(text: str) -> float | None:
    try:
        return None if text.casefold() in ("", "none") else float(text)
    except ValueError:
        raise InputError(f"--rounded-to takes a number or none, not {text!r}") from None
