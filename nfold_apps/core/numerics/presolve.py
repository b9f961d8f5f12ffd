"""Tighten bounds by what each row implies. No integer point is lost."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.program import NFoldConstraints, blocks_of
from nfold_apps.core.numerics.propagation import propagate
from nfold_apps.core.runtime.threads import in_parallel, slices

_ROUNDS = 8


def tighten_bounds(constraints: Constraints) -> Constraints | None:
    """The same program with tighter bounds, or None if some brick has no point.

    A sparse region comes from a modeler, which has done this already.
    """
    if not isinstance(constraints, NFoldConstraints):
        return constraints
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
    return constraints.with_bounds(lower, upper) if holds else None


def _close_by_links(constraints: NFoldConstraints, lower: Array, upper: Array) -> bool:
    """Replace infinite bounds alone, and loosely, so that the rows keep their prices."""
    low, high = lower.reshape(1, -1).copy(), upper.reshape(1, -1).copy()
    for row, side in enumerate(constraints.b_link):
        values = np.broadcast_to(constraints.link_blocks[:, row], lower.shape).ravel()
        columns = np.flatnonzero(values)
        entries = (np.array([0, len(columns)]), columns, values[columns].astype(float)[None])
        if not _tighten(*entries, np.full((1, 1), float(side)), low, high):
            return False
    np.copyto(lower, low.reshape(lower.shape) - 1, where=np.isinf(lower))
    np.copyto(upper, high.reshape(upper.shape) + 1, where=np.isinf(upper))
    return True


def _tighten(starts: Array, columns: Array, *rest: Array) -> bool:
    """Return whether the rows can hold. The arguments are those of `shuttle.propagate`."""
    values, sides, lower, upper = rest
    indices = (starts.astype(np.int32), columns.astype(np.int32))
    return propagate(*indices, values, sides, lower, upper, _ROUNDS, 0.0) < 0
