"""Solve a program's LP relaxation for its own sake: an optimal point, and a dual for each row.

Nothing here is verified, so no claim of optimality may rest on it. It serves sensitivity analysis.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.piecewise_model import solve_lp
from nfold_apps.core.lp.solution import LpSolution
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime import compile_pool
from nfold_apps.core.runtime.clock import Clock

# The interior point method can stall short of its target. Within this factor its duals still serve.
_ACCEPTABLE_GAP_FACTOR = 1e3


def solve_relaxation(
    region: SparseConstraints, costs: PiecewiseCosts, near: Array, duality_gap: float, clock: Clock
) -> LpSolution | None:
    """Return None if no method finds an optimum.

    All bounds must be finite. `near` is an integer point within them, from which HiGHS counts.
    `duality_gap` is the absolute gap that the interior point method aims for.
    """

    def by_highs() -> LpSolution | None:
        outcome, duals = solve_lp(region, costs, near, clock)
        if outcome.x is None or duals is None:
            return None
        return LpSolution(outcome.x, duals, looks_infeasible=False)

    def briefly_by_highs() -> LpSolution | None:
        with compile_pool.fallback_time_limit(clock):
            return by_highs()

    with_kernels = partial(_with_kernels, region, costs, duality_gap, clock)
    found = compile_pool.with_fallback(
        with_kernels, briefly_by_highs, clock, without_numba=lambda: None
    )
    return found or by_highs()


def _with_kernels(
    region: SparseConstraints, costs: PiecewiseCosts, duality_gap: float, clock: Clock
) -> LpSolution | None:
    """By the network simplex method if the matrix is a network's, or else by interior points."""
    from nfold_apps.core.lp.block_detection import bricks_of
    from nfold_apps.core.lp.ipm import predictor_corrector
    from nfold_apps.core.lp.network_simplex import network_lp

    relaxed = network_lp.solve(region, costs, clock)
    if relaxed is None:
        bricks = bricks_of(region, costs)
        points = predictor_corrector.solve(
            region, bricks, costs, lambda _: duality_gap, False, clock
        )
        relaxed = next(points, None)
    if relaxed is None or relaxed.looks_infeasible or not np.isfinite(relaxed.duals).all():
        return None
    return relaxed if abs(relaxed.gap) <= _ACCEPTABLE_GAP_FACTOR * duality_gap else None
