"""Where suppliers and consumers lie."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.transport.reading.sheet import DEGREES, Sheet


def axes_of(*sheets: Sheet) -> tuple[str, str] | None:
    """The pair of coordinates that every sheet has."""
    for axes in (*DEGREES, ("x", "y")):
        if all(sheet.find(axis) is not None for sheet in sheets for axis in axes):
            return axes
    return None


def coordinates(sheet: Sheet, axes: tuple[str, str], codes: Array, count: int) -> Array:
    """Two numbers for each of `count` sites, from rows with these codes; NaN if not given."""
    places = np.full((count, 2), np.nan)
    for k, axis in enumerate(axes):
        values = sheet.numbers(sheet.require(axis), whole=False, negative=True, blank=np.nan)
        places[codes[~np.isnan(values)], k] = values[~np.isnan(values)]
    return places
