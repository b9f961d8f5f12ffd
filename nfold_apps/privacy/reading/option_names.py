"""How messages name the options whose flags differ from their arguments in more than dashes.

Each function gives the Python argument, or the flag where the message is made for the command
line. Plain options go through `nfold_apps.spelling.option`. Labels are passed already quoted.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from nfold_apps.spelling import spelled
from nfold_apps.tables.wording import shown


def bare(name: str) -> str:
    """An option as the subject of a sentence: ``rounded_to`` or ``--rounded-to``."""
    return spelled(name, "--" + name.replace("_", "-"))


def hierarchies() -> str:
    return spelled("hierarchies=", "--hierarchy")


def amounts() -> str:
    return spelled("integer=False", "--amounts")


def count_column(quoted_name: str) -> str:
    return spelled(f'columns={{"count": {quoted_name}}}', f"--column count={quoted_name}")


def same_column(ours: Hashable, quoted_name: str) -> str:
    """The option that makes two columns one factor."""
    is_one_word = isinstance(ours, str) and ours.replace("_", "a").isalnum()
    key = ours if is_one_word else shown(ours)
    return spelled(f"columns={{{shown(ours)}: {quoted_name}}}", f"--column {key}={quoted_name}")


def total(factor: Hashable, quoted_label: str) -> str:
    name = shown(factor)
    return spelled(f"total={{{name}: {quoted_label}}}", f"--total {name}={quoted_label}")


def no_total(factor: Hashable) -> str:
    name = shown(factor)
    return spelled(f"total={{{name}: None}}", f"--no-total-in {name}")


def breakdowns(column: Hashable) -> str:
    return spelled(f"breakdowns={shown(column)}", f"--breakdowns {shown(column)}")


def ratio(column: Hashable, factor: Hashable | None) -> str:
    """The option that makes a column a percentage of the total over a factor, or no ratio."""
    name = shown(column)
    flag = f"--ratio {name}={'' if factor is None else shown(factor)}"
    return spelled(f"ratios={{{name}: {shown(factor)}}}", flag)


def flags(column: Hashable, labels: Sequence[object]) -> str:
    name, quoted = shown(column), list(map(shown, labels))
    listed = quoted[0] if len(quoted) == 1 else f"[{', '.join(quoted)}]"
    flags = " ".join(f"--flag {name}={label}" for label in quoted)
    return spelled(f"flags={{{name}: {listed}}}", flags)


def mark(text: str, lower: int, upper: int | None) -> str:
    """The option that gives a mark an interval. An `upper` of None means no upper bound."""
    if lower == upper:
        return spelled(f"marks={{{text!r}: {lower}}}", f"--mark={text!r}={lower}")
    interval = f"{lower}+" if upper is None else f"{lower}-{upper}"
    return spelled(f"marks={{{text!r}: {(lower, upper)}}}", f"--mark={text!r}={interval}")
