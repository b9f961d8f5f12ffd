"""Propagate each row's sum to the bounds of its variables. No solution is lost."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel, light_kernel

# Below this, sums of whole numbers and the floors of their quotients are exact in doubles.
_EXACT = 2.0**51
SETTLED, MOVING = -1, -2


@light_kernel
def propagate(
    starts: Array,
    columns: Array,
    values: Array,
    sides: Array,
    lower: Array,
    upper: Array,
    sweeps: int,
    tolerance: float,
) -> int:
    """Tighten, in place, several systems that share a pattern of rows.

    A tolerance of 0 means integer variables. Returns SETTLED, MOVING if the sweeps ran out, or
    the number of a row that cannot hold.
    """
    outcome, limit = SETTLED, tolerance * _EXACT / 2 if tolerance else _EXACT
    far = limit / 64
    for i in range(len(lower)):
        own, low, high = values[i % len(values)], lower[i], upper[i]
        changed = True
        for _ in range(sweeps):
            if not changed:
                break
            changed = False
            for row in range(len(starts) - 1):
                least = most = -sides[i, row]
                gross, widest, open_below, open_above = abs(least), 0.0, 0, 0
                for e in range(starts[row], starts[row + 1]):
                    small, big = _term(own[e], low[columns[e]], high[columns[e]], far)
                    widest = max(widest, big - small)
                    open_below += small == -np.inf
                    open_above += big == np.inf
                    small, big = 0.0 if small == -np.inf else small, 0.0 if big == np.inf else big
                    least, most, gross = least + small, most + big, gross + max(-small, big)
                if gross > limit:
                    continue
                if (least > tolerance and not open_below) or (most < -tolerance and not open_above):
                    return row
                if widest <= min(-least, most) + tolerance:
                    continue
                for e in range(starts[row], starts[row + 1]):
                    a, j = own[e], columns[e]
                    small, big = _term(a, low[j], high[j], far)
                    top, bottom = _room(small, least, open_below), -_room(-big, -most, open_above)
                    if a != 0 and (top < big - tolerance or bottom > small + tolerance):
                        top, bottom = (top / a, bottom / a) if a > 0 else (bottom / a, top / a)
                        if tolerance == 0:
                            top, bottom = np.floor(top), np.ceil(bottom)
                        if min(high[j], top) < max(low[j], bottom) - tolerance:
                            return row
                        changed |= top < high[j] or bottom > low[j]
                        high[j] = max(min(high[j], top), low[j])
                        low[j] = min(max(low[j], bottom), high[j])
        if changed:
            outcome = MOVING
    return outcome


@inline_kernel
def _term(a: float, low: float, high: float, far: float) -> tuple[float, float]:
    """A term's least and most. An end so far out that it would blur the sums counts as open."""
    if a == 0:
        return 0.0, 0.0
    small, big = (a * low, a * high) if a > 0 else (a * high, a * low)
    return -np.inf if small < -far else small, np.inf if big > far else big


@inline_kernel
def _room(own: float, least: float, unbounded: int) -> float:
    """The most that a term can be, given the least of the whole row's excess."""
    if own == -np.inf:
        return -least if unbounded == 1 else np.inf
    return own - least if unbounded == 0 else np.inf
