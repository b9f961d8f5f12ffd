"""Labels and numbers as messages, warnings and reports write them."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Iterable, Sequence
from decimal import ROUND_HALF_EVEN, Decimal, localcontext

import numpy as np

_MOST_DECIMALS, _MOST_DIGITS = 4, 14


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


def decimals_for(values: Iterable[float]) -> int:
    """Places that show all values exactly; failing that, cents and two digits of the smallest."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    exact = max((-int(_meant(size).normalize().as_tuple().exponent) for size in sizes), default=0)
    rough = max(2, 1 - math.floor(math.log10(min(sizes, default=1))))
    return max(exact, 0) if exact <= max(_MOST_DECIMALS, rough) else min(rough, _MOST_DIGITS)


def fixed(value: float, decimals: int, rounding: str = ROUND_HALF_EVEN) -> str:
    if not math.isfinite(value):
        return str(value)
    with localcontext(rounding=rounding):
        return f"{_meant(value):z,.{decimals}f}"


def _meant(value: float) -> Decimal:
    """Without the noise of floating point."""
    return Decimal(int(value)) if value == int(value) else Decimal(f"{value:.{_MOST_DIGITS}g}")


def money(value: float) -> str:
    """In full, and with both digits of the cents."""
    text = figure(value)
    return text + "0" * (text[-2:-1] == ".")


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
