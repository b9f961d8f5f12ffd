"""The sensitivity rules for primary suppression: minimum frequency, (n, k)-dominance and p%.

The rules and their upper protection levels are those of Hundepool and others, Handbook on
Statistical Disclosure Control (2010). The lower protection level is taken to be the same.

The two concentration rules are functions of `totals`, of shape (figures,), and of the `leading`
sums, of shape (figures, top_count): x1, x1 + x2 and so on. Here x1 is the largest contribution that
has no waiver, and the others follow in descending order. The rules give the protection level, which
is above 0 exactly where a figure is sensitive.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.spelling import option
from nfold_apps.tables.wording import warn

# A level below this share of the figure is the rounding error of adding doubles, and counts as 0.
SUM_TOLERANCE = 1e-13


def dominance_level(totals: Array, leading: Array, n: int, k: float) -> Array:
    """The n largest contributions make up more than k per cent."""
    return np.asarray(100 / k * leading[:, n - 1] - totals)


def p_percent_level(totals: Array, leading: Array, p: float) -> Array:
    """The second largest contributor could tell the largest's value to within p per cent."""
    return np.asarray(p / 100 * leading[:, 0] - (totals - leading[:, 1]))


@dataclass(frozen=True)
class SensitivityRules:
    """A figure is a primary if it fails any rule. It is false if there is no rule."""

    threshold: float | None
    # Pairs (n, k).
    dominance: tuple[tuple[int, float], ...]
    p_percent: float | None

    @classmethod
    def checked(
        cls, threshold: Any, dominance: Any, p_percent: Any, *, is_magnitude_table: bool
    ) -> SensitivityRules:
        if threshold is not None and not (_is_number(threshold) and 1 < threshold < np.inf):
            raise InputError(
                f"threshold is the least count that is safe, such as 5, not {threshold!r}"
            )
        if p_percent is not None and not (_is_number(p_percent) and 0 < p_percent < np.inf):
            raise InputError(f"p_percent must be a number above 0, such as 10, not {p_percent!r}")
        if p_percent is not None and p_percent < 1:
            meant = f"{100 * p_percent:g}"
            warn(f"{option('p_percent')} is in per cent. For {meant}%, pass {meant}.")
        pairs = () if dominance is None else dominance
        # One pair may be given without a list around it.
        if pd.api.types.is_list_like(pairs) and len(pairs) == 2 and all(map(_is_number, pairs)):
            pairs = [pairs]
        if not (pd.api.types.is_list_like(pairs) and all(map(_is_dominance_rule, pairs))):
            raise InputError(
                "dominance must be pairs (n, k) of a number of contributors and a per cent above 1 "
                f"and below 100, such as [(1, 75), (2, 90)], not {dominance!r}"
            )
        if (len(pairs) or p_percent is not None) and not is_magnitude_table:
            raise InputError(
                f"{option('dominance' if len(pairs) else 'p_percent')} is a rule on amounts. Give "
                f"one record a row, and name the column of amounts with {option('value')}."
            )
        return cls(threshold, tuple((int(n), float(k)) for n, k in pairs), p_percent)

    def __bool__(self) -> bool:
        return self.threshold is not None or bool(self.dominance) or self.p_percent is not None

    @property
    def top_count(self) -> int:
        """How many of the largest contributions the rules look at. The p% rule takes two."""
        return max([0 if self.p_percent is None else 2, *(n for n, _ in self.dominance)])

    def fails_threshold(self, frequencies: Array) -> Array:
        """The minimum frequency rule. An empty figure is not sensitive."""
        return np.asarray((frequencies > 0) & (frequencies < (self.threshold or 0)))

    def protection_levels(self, totals: Array, leading: Array) -> dict[str, Array]:
        """By the argument of each concentration rule: the level that it asks for, or 0."""
        levels = {}
        if self.dominance:
            by_pair = [dominance_level(totals, leading, n, k) for n, k in self.dominance]
            levels["dominance"] = np.max(by_pair, axis=0)
        if self.p_percent is not None:
            levels["p_percent"] = p_percent_level(totals, leading, self.p_percent)
        return {
            rule: np.where(level > SUM_TOLERANCE * totals, level, 0.0)
            for rule, level in levels.items()
        }

    def require_summed_columns(self, top_count: int, *, has_contributors: bool) -> None:
        """A table that is summed already must state all that the rules look at."""
        if self.threshold is not None and not has_contributors:
            raise InputError(
                f"{option('threshold')} needs each cell's number of contributors. Name that column "
                f"with {option('contributors')}."
            )
        if top_count < self.top_count:
            is_by_dominance = any(n == self.top_count for n, _ in self.dominance)
            raise InputError(
                f"{option('dominance' if is_by_dominance else 'p_percent')} looks at each cell's "
                f"largest contributions, so {option('top')} must name {self.top_count} of their "
                f"columns, not {top_count}"
            )


def _is_number(given: object) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)


def _is_dominance_rule(pair: Any) -> bool:
    if not (pd.api.types.is_list_like(pair) and len(pair) == 2 and all(map(_is_number, pair))):
        return False
    n, k = pair
    return isinstance(n, Integral) and int(n) >= 1 and 1 < k < 100
