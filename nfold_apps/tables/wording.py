"""Labels and numbers as messages, warnings and reports write them."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Sequence

import numpy as np


def plain(name: object) -> str:
    """A column name or label without regard to case or outer spaces."""
    return str(name).strip().casefold()


def shown(value: object) -> str:
    return repr(value.item() if isinstance(value, np.generic) else value)


def figure(value: float) -> str:
    """A number as a message or report writes it."""
    if not np.isfinite(value):
        return str(value)
    return f"{int(value):,}" if value == int(value) else f"{value:,.15g}"


def interval(lower: float, upper: float) -> str:
    if lower == upper:
        return figure(lower)
    if np.isinf(lower):
        return "any value" if np.isinf(upper) else f"{figure(upper)} or less"
    return f"{figure(lower)} or more" if np.isinf(upper) else f"{figure(lower)} to {figure(upper)}"


def listing(items: Iterable[str], total: int | None = None, most: int = 6) -> str:
    """'a, b and c', or 'a, b and 12 more'."""
    some = [item for item, _ in zip(items, range(most + 1), strict=False)]
    total = len(some) if total is None else total
    if total > most:
        return f"{', '.join(some[:most])} and {total - most:,} more"
    return " and ".join(filter(None, [", ".join(some[:-1]), *some[-1:]]))


def names_of(labels: Sequence[object]) -> str:
    return listing(map(shown, labels), len(labels))


def pairs_listed(pairs: Sequence[str]) -> str:
    return listing((f"({pair})" for pair in pairs), len(pairs))


def warn(message: str) -> None:
    """Warn, pointing at the user's own line of code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("nfold_apps."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
