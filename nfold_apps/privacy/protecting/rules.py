"""The primary rules, with the protection levels of the Handbook on Statistical Disclosure Control.

Each rule is a function of figures' totals and their largest contributions, which stand in falling
order along the last axis. It gives how far above its value a figure's range must reach, and that is
above 0 exactly where the figure is sensitive.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError

# A figure that meets a rule but for the noise of adding doubles is not sensitive.
_NOISE = 1e-13


def dominance_level(totals: Array, largest: Array, n: int, k: float) -> Array:
    """The n largest contributions make up more than k per cent."""
    return np.asarray(100 / k * largest[..., :n].sum(axis=-1) - totals)


def p_percent_level(totals: Array, largest: Array, p: float) -> Array:
    """The second largest contributor could tell the largest's value to within p per cent."""
    return np.asarray(p / 100 * largest[..., 0] - (totals - largest[..., :2].sum(axis=-1)))


@dataclass(frozen=True)
class Rules:
    threshold: float | None
    dominance: tuple[tuple[int, float], ...]
    p_percent: float | None

    @classmethod
    def checked(cls, threshold: Any, dominance: Any, p_percent: Any, *, has_amounts: bool) -> Rules:
        if threshold is not None and not (_is_number(threshold) and 1 < threshold < np.inf):
            raise InputError(
                f"threshold is the least count that is safe, such as 5, not {threshold!r}"
            )
        if p_percent is not None and not (_is_number(p_percent) and 0 < p_percent < np.inf):
            raise InputError(f"p_percent must be a number above 0, such as 10, not {p_percent!r}")
        pairs = () if dominance is None else dominance
        if pd.api.types.is_list_like(pairs) and len(pairs) == 2 and all(map(_is_number, pairs)):
            pairs = [pairs]
        if not (pd.api.types.is_list_like(pairs) and all(map(_is_dominance_rule, pairs))):
            raise InputError(
                "dominance must be pairs (n, k) of a number of contributors and a per cent above 1 "
                f"and below 100, such as [(1, 75), (2, 90)], not {dominance!r}"
            )
        if (len(pairs) or p_percent is not None) and not has_amounts:
            raise InputError(
                f"{'dominance' if len(pairs) else 'p_percent'}= is a rule on amounts. Give one "
                "record a row, and name the column of amounts with value=."
            )
        return cls(threshold, tuple((int(n), float(k)) for n, k in pairs), p_percent)

    def __bool__(self) -> bool:
        return self.threshold is not None or bool(self.dominance) or self.p_percent is not None

    @property
    def depth(self) -> int:
        """How many of the largest contributions matter."""
        return max([2, *(n for n, _ in self.dominance)])

    def are_few(self, heads: Array) -> Array:
        return np.asarray((heads > 0) & (heads < (self.threshold or 0)))

    def levels(self, totals: Array, largest: Array) -> Array:
        """Each figure's protection level, or 0, from its total and its largest contributions."""
        levels = [0 * totals, *(dominance_level(totals, largest, *rule) for rule in self.dominance)]
        if self.p_percent is not None:
            levels.append(p_percent_level(totals, largest, self.p_percent))
        level = np.max(levels, axis=0)
        return np.where(level > _NOISE * totals, level, 0.0)


def _is_number(given: object) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)


def _is_dominance_rule(pair: Any) -> bool:
    if not (pd.api.types.is_list_like(pair) and len(pair) == 2 and all(map(_is_number, pair))):
        return False
    n, k = pair
    return isinstance(n, Integral) and int(n) >= 1 and 1 < k < 100
