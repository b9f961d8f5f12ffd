"""Tighten bounds by what each row implies. No integer point is lost."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.compiled import in_parallel, kernel, slices
from nfold_apps.core.program import Constraints, blocks_of

_ROUNDS = 8
# Below this, sums of whole numbers and the floor of their quotients are exact in doubles.
_EXACT = 2.0**51


def tightened(constraints: Constraints) -> Constraints | None:
    """The same program with tighter bounds, or None if some brick has no point."""
    lower, upper = constraints.lower.copy(), constraints.upper.copy()
    n, _, s, t = constraints.sizes
    rows, columns = np.nonzero(constraints.brick_blocks.any(axis=0))
    starts, columns = np.searchsorted(rows, np.arange(s + 1)), np.ascontiguousarray(columns)
    values = np.ascontiguousarray(constraints.brick_blocks[:, rows, columns], dtype=np.float64)
    sides = constraints.b_brick.astype(np.float64)

    def tighten(at: slice) -> bool:
        return _tighten(starts, columns, blocks_of(values, at), sides[at], lower[at], upper[at])

    parts = slices(n, 100_000 // t)
    holds = all(in_parallel(tighten, parts))
    if holds and (np.isinf(lower).any() or np.isinf(upper).any()):
        holds = _close_by_links(constraints, lower, upper) and all(in_parallel(tighten, parts))
    return constraints.within(lower, upper) if holds else None


def _close_by_links(constraints: Constraints, lower: Array, upper: Array) -> bool:
    """Replace infinite bounds alone, and loosely, so that the rows keep their prices."""
    low, high = lower.reshape(1, -1).copy(), upper.reshape(1, -1).copy()
    for row, side in enumerate(constraints.b_link):
        values = np.broadcast_to(constraints.link_blocks[:, row], lower.shape).ravel()
        columns = np.flatnonzero(values)
        entries = (np.array([0, len(columns)]), columns, values[None, columns].astype(float))
        if not _tighten(*entries, np.full((1, 1), float(side)), low, high):
            return False
    np.copyto(lower, low.reshape(lower.shape) - 1, where=np.isinf(lower))
    np.copyto(upper, high.reshape(upper.shape) + 1, where=np.isinf(upper))
    return True


@kernel
def _tighten(
    starts: Array, columns: Array, values: Array, sides: Array, lower: Array, upper: Array
) -> bool:
    for i in range(len(lower)):
        block = i % len(values)
        for _ in range(_ROUNDS):
            changed = False
            for row in range(len(starts) - 1):
                least = most = -sides[i, row]
                gross, open_below, open_above = abs(least), 0, 0
                for e in range(starts[row], starts[row + 1]):
                    small, big = _term(values[block, e], lower[i, columns[e]], upper[i, columns[e]])
                    if small == -np.inf:
                        open_below += 1
                    else:
                        least += small
                        gross += abs(small)
                    if big == np.inf:
                        open_above += 1
                    else:
                        most += big
                        gross += abs(big)
                if gross > _EXACT:
                    continue
                if (least > 0 and open_below == 0) or (most < 0 and open_above == 0):
                    return False
                for e in range(starts[row], starts[row + 1]):
                    a, j = values[block, e], columns[e]
                    small, big = _term(a, lower[i, j], upper[i, j])
                    top = _room(small, least, open_below)
                    bottom = -_room(-big, -most, open_above)
                    if a != 0 and (top < big or bottom > small):
                        if a < 0:
                            top, bottom = bottom, top
                        upper[i, j] = min(upper[i, j], np.floor(top / a))
                        lower[i, j] = max(lower[i, j], np.ceil(bottom / a))
                        if lower[i, j] > upper[i, j]:
                            return False
                        changed = True
            if not changed:
                break
    return True


@kernel
def _term(a: float, low: float, high: float) -> tuple[float, float]:
    if a == 0:
        return 0.0, 0.0
    return (a * low, a * high) if a > 0 else (a * high, a * low)


@kernel
def _room(own: float, least: float, unbounded: int) -> float:
    """The most that a term can be, given the least of the whole row's excess."""
    if own == -np.inf:
        return -least if unbounded == 1 else np.inf
    return own - least if unbounded == 0 else np.inf
