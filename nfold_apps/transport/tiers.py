"""Build congestion tiers from a base rate and a capacity."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Integral

import numpy as np
import pandas as pd

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.frames import Renames, check_renames, to_frame
from nfold_apps.transport.reading.indexes import with_index_as_keys
from nfold_apps.transport.reading.sheet import ROLES, Sheet

_DEFAULT_STEPS = {0.5: 1.0, 0.8: 1.5, 1.0: 2.5}
# Chords of a convex function may fall by this share of the steepest, by rounding alone.
_SLOPE_NOISE = 1e-9


def congestion(
    lanes: object,
    steps: Mapping[float, float] | None = None,
    *,
    function: Callable[[float], float] | None = None,
    tiers: int = 8,
    columns: Renames | None = None,
) -> pd.DataFrame:
    """Turn lanes into a costs table whose rates rise as each lane fills.

    Parameters
    ----------
    lanes : table
        ``supplier``, ``consumer``, ``unit_cost`` (the base rate) and ``capacity``.
    steps : dict, optional
        From the utilisation where a tier ends to its multiple of the base rate. The default is
        ``{0.5: 1.0, 0.8: 1.5, 1.0: 2.5}``. The last utilisation is the lane's limit.
    function : callable, optional
        In place of `steps`: a convex function f of utilisation. A load then costs
        ``unit_cost * capacity * (f(load / capacity) - f(0))``, exactly so at each tier's end.
    tiers : int
        How many equal tiers follow `function`.
    columns : dict, optional
        As in `solve`.

    Returns
    -------
    DataFrame
        The rows of `lanes`, one for each tier, with ``unit_cost`` and ``up_to`` in place of the
        base rate and the capacity. Tier ends are rounded down to whole units.
    """
    renames = check_renames(columns, ROLES)
    lanes = with_index_as_keys(lanes, "lanes", ROLES[:3], renames)
    table = Sheet(to_frame(lanes, "lanes", "unit_cost"), "lanes", renames)
    rate_column, capacity_column = table.require("unit_cost"), table.require("capacity")
    if table.find("up_to") is not None:
        raise InputError(f"{table.name} has tiers already, in its up_to column")
    base = table.rates(rate_column)[:, None]
    table.refuse(base[:, 0] < 0, rate_column, "is negative")
    capacity = table.numbers(capacity_column, whole=True)[:, None]
    if function is None:
        shares, multiples = _checked_steps(_DEFAULT_STEPS if steps is None else steps)
        ends = np.floor(capacity * shares * (1 + 2.0**-50))
    elif steps is not None:
        raise InputError("Give steps or function, not both")
    elif not isinstance(tiers, Integral) or tiers < 1:
        raise InputError(f"tiers must be a whole number from 1 up, not {tiers!r}")
    else:
        ends = capacity * np.arange(1, tiers + 1) // tiers
        multiples = _chords(function, ends / np.maximum(capacity, 1))
    kept = np.diff(ends, axis=1, prepend=0) > 0
    kept[:, 0] |= ~kept.any(axis=1)
    rest = table.frame.drop(columns=[rate_column, capacity_column]).iloc[np.nonzero(kept)[0]]
    rates = (base * multiples)[kept]
    return rest.assign(unit_cost=rates, up_to=ends[kept].astype(np.int64)).reset_index(drop=True)


def _checked_steps(steps: Mapping[float, float]) -> tuple[Array, Array]:
    pairs = arrays.reals(sorted(dict(steps).items()), "steps")
    if not len(pairs) or pairs[0, 0] <= 0:
        raise InputError("steps must map utilisations above 0 to multiples of the base rate")
    if (np.diff(pairs[:, 1]) < 0).any():
        raise InputError(f"steps {steps} are not convex: a multiple falls as utilisation rises")
    return pairs[:, 0], pairs[:, 1]


def _chords(function: Callable[[float], float], shares: Array) -> Array:
    shares = np.hstack([np.zeros((len(shares), 1)), shares])
    points, places = np.unique(shares, return_inverse=True)
    values = arrays.reals([function(float(point)) for point in points], "The function's values")
    widths = np.diff(shares, axis=1)
    slopes = np.diff(values[places].reshape(shares.shape), axis=1) / np.where(widths > 0, widths, 1)
    rising = np.maximum.accumulate(np.where(widths > 0, slopes, -np.inf), axis=1)
    falls = (widths > 0) & (slopes < rising - _SLOPE_NOISE * arrays.max_abs(slopes))
    if falls.any():
        raise InputError(f"function is not convex near utilisation {shares[:, :-1][falls][0]:.3g}")
    return np.where(np.isfinite(rising), rising, 1.0)
