"""The coordinates of suppliers and consumers."""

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
    """An array of shape (count, 2), with NaN where not given. `codes` has each row's site."""
    points = np.full((count, 2), np.nan)
    for k, axis in enumerate(axes):
        values = sheet.numbers(sheet.require(axis), integer=False, negative=True, blank=np.nan)
        points[codes[~np.isnan(values)], k] = values[~np.isnan(values)]
    return points
