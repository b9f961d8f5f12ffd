"""Presolve of an n-fold program by bound tightening, which loses no integer point.

The method is that of `propagation.py`, on all bricks in parallel. Rows and columns are never
removed, so points and duals need no postsolve.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.nfold_constraints import NFoldConstraints, blocks_of
from nfold_apps.core.numerics.propagation import propagate
from nfold_apps.core.runtime.threads import in_parallel, slices

# Bounds can creep by one unit a sweep, so propagation is cut off short of its fixed point.
_MAX_SWEEPS = 8
# The work of one task for the thread pool. It has no effect on the result.
_VARIABLES_PER_TASK = 100_000


def tighten_bounds(constraints: Constraints) -> Constraints | None:
    """The same constraints with tighter bounds, or None if they are proven infeasible.

    Sparse constraints are returned as they are, since the modelers have tightened them already.
    """
    if not isinstance(constraints, NFoldConstraints):
        return constraints
    lower, upper = constraints.lower.copy(), constraints.upper.copy()
    n, _, s, t = constraints.sizes
    # One pattern of compressed rows covers the entries of all bricks' blocks.
    rows, columns = np.nonzero(constraints.brick_blocks.any(axis=0))
    starts = np.searchsorted(rows, np.arange(s + 1))
    columns = np.ascontiguousarray(columns)
    values = np.ascontiguousarray(constraints.brick_blocks[:, rows, columns], dtype=np.float64)
    rhs = constraints.b_brick.astype(np.float64)

    def tighten(at: slice) -> bool:
        return _tighten(starts, columns, blocks_of(values, at), rhs[at], lower[at], upper[at])

    tasks = slices(n, _VARIABLES_PER_TASK // t)
    if not all(in_parallel(tighten, tasks)):
        return None
    if np.isinf(lower).any() or np.isinf(upper).any():
        if not _bound_by_linking_rows(constraints, lower, upper):
            return None
        if not all(in_parallel(tighten, tasks)):
            return None
    return constraints.with_bounds(lower, upper)


def _bound_by_linking_rows(constraints: NFoldConstraints, lower: Array, upper: Array) -> bool:
    """Replace infinite bounds, in place, by implied ones. Return False if a row is infeasible.

    The new bounds are loose by 1. A bound that could be active would take over its row's dual.
    """
    implied_lower = lower.reshape(1, -1).copy()
    implied_upper = upper.reshape(1, -1).copy()
    for row, b in enumerate(constraints.b_link):
        coefficients = np.broadcast_to(constraints.link_blocks[:, row], lower.shape).ravel()
        columns = np.flatnonzero(coefficients)
        starts = np.array([0, len(columns)])
        values = coefficients[columns].astype(float)[None]
        rhs = np.full((1, 1), float(b))
        if not _tighten(starts, columns, values, rhs, implied_lower, implied_upper):
            return False
    np.copyto(lower, implied_lower.reshape(lower.shape) - 1, where=np.isinf(lower))
    np.copyto(upper, implied_upper.reshape(upper.shape) + 1, where=np.isinf(upper))
    return True


def _tighten(
    starts: Array, columns: Array, values: Array, rhs: Array, lower: Array, upper: Array
) -> bool:
    """Run `propagate` for integer variables. Return False if it finds an infeasible row."""
    starts, columns = starts.astype(np.int32), columns.astype(np.int32)
    return propagate(starts, columns, values, rhs, lower, upper, _MAX_SWEEPS, 0.0) < 0
