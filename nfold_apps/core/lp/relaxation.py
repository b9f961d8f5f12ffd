"""Solve a program's LP relaxation for its own sake: an optimal point, and a dual for each row.

Nothing here is verified, so no claim of optimality may rest on it. It serves sensitivity analysis.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import highs_mip
from nfold_apps.core.lp.solution import Relaxed
from nfold_apps.core.model.constraints import Sparse
from nfold_apps.core.model.objectives import Pieces
from nfold_apps.core.runtime import compile_pool
from nfold_apps.core.runtime.clock import Clock

# The interior point method can stall short of its target. Within this factor its duals still serve.
_ACCEPTABLE_GAP_FACTOR = 1e3


def solve_relaxation(
    region: Sparse, costs: Pieces, near: Array, duality_gap: float, clock: Clock
) -> Relaxed | None:
    """Return None if no method finds an optimum.

    All bounds must be finite. `near` is an integer point within them, from which HiGHS counts.
    `duality_gap` is the absolute gap that the interior point method aims for.
    """

    def by_highs() -> Relaxed | None:
        outcome, duals = highs_mip.relax(region, costs, near, clock)
        if outcome.x is None or duals is None:
            return None
        return Relaxed(outcome.x, duals, looks_infeasible=False)

    def briefly_by_highs() -> Relaxed | None:
        with compile_pool.briefly(clock):
            return by_highs()

    with_kernels = partial(_with_kernels, region, costs, duality_gap, clock)
    found = compile_pool.rather_than_wait(
        with_kernels, briefly_by_highs, clock, instead=lambda: None
    )
    return found or by_highs()


def _with_kernels(
    region: Sparse, costs: Pieces, duality_gap: float, clock: Clock
) -> Relaxed | None:
    """By the network simplex method if the matrix is a network's, or else by interior points."""
    from nfold_apps.core.lp.block_detection import bricks_of
    from nfold_apps.core.lp.ipm import predictor_corrector
    from nfold_apps.core.lp.network_simplex import network_lp

    relaxed = network_lp.relax(region, costs, clock)
    if relaxed is None:
        bricks = bricks_of(region, costs)
        points = predictor_corrector.relax(
            region, bricks, costs, lambda _: duality_gap, False, clock
        )
        relaxed = next(points, None)
    if relaxed is None or relaxed.looks_infeasible or not np.isfinite(relaxed.prices).all():
        return None
    return relaxed if abs(relaxed.gap) <= _ACCEPTABLE_GAP_FACTOR * duality_gap else None
