"""The arguments that turn a transport problem into a network."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from nfold_apps.errors import InputError

_DISCOUNTS = ("incremental", "all_units")


@dataclass(frozen=True)
class NetworkOptions:
    """As given to `solve`. Tables and labels are checked when they are read."""

    sites: object = None
    max_open: object = None
    hubs: object = None
    lanes: object = None
    commodities: object = None
    single_source: object = False
    discounts: object = None

    def __post_init__(self) -> None:
        most, discounts, single = self.max_open, self.discounts, self.single_source
        is_count = isinstance(most, Real) and not isinstance(most, bool) and float(most) >= 0
        if most is not None and not (is_count and most == np.floor(most)):  # type: ignore[call-overload]
            raise InputError(f"max_open must be a whole number from 0 up, not {most!r}")
        if discounts is not None and not (isinstance(discounts, str) and discounts in _DISCOUNTS):
            raise InputError(f'discounts must be "incremental" or "all_units", not {discounts!r}')
        is_word = isinstance(single, str) and single == "commodity"
        if not (is_word or single is None or isinstance(single, bool | np.bool_)):
            raise InputError(f'single_source must be True, False or "commodity", not {single!r}')

    @property
    def any_given(self) -> bool:
        return any(own is not None and own is not False for own in vars(self).values())

    def sourcing(self, kinds: int) -> Literal["consumer", "commodity"] | None:
        """What must have one supplier, where there are so many commodities."""
        if not self.single_source:
            return None
        return "commodity" if self.single_source == "commodity" and kinds > 1 else "consumer"
