"""Branch and bound on the small parts of a program that rounding and repair leave open."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import highs_mip
from nfold_apps.core.heuristics.repair import Mover
from nfold_apps.core.lp.block_detection import bricks_with, variables_of
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.dual_bounds import fix_by_incumbent, fix_by_reduced_costs
from nfold_apps.core.numerics.presolve import tighten_bounds
from nfold_apps.core.runtime.clock import Clock

_CIRCUITS_A_ROW = (4, 32, 256)
_NODES = 500
# Seeds that list free circuits in all bricks, each in another way.
_LISTINGS = (2, 3, 4)
_SMALL_CORE = 3_000


def mend_bricks(
    record: ProgramIncumbent, mover: Mover, x: Array, broken: Array, clock: Clock
) -> bool:
    """Solve alone, near where it stands, each brick that rounding could not keep whole.

    The flat x is changed in place. Return whether all bricks' own rows now hold.
    """
    region, bricks = mover.region, mover.bricks
    if len(broken) > len(bricks.firsts) // 4 and not record.has_zero_cost:
        return False
    error = region.residual(x) if len(broken) else x[:0]
    for brick in broken:
        own = variables_of(bricks, brick[None])
        rows = bricks.own_rows[bricks.first_rows[brick] : bricks.first_rows[brick + 1]]
        matrix, costs = region.columns(own)[rows], record.costs.of_variables(own)
        # Counted from x.
        reduced = costs.slopes - mover.earned[own, None]
        costs = PiecewiseCosts(costs.breaks - x[own, None], reduced, costs.unit, is_integral=False)
        for reach in (1, math.inf):
            low = np.maximum(bricks.lower[own] - x[own], -reach)
            high = np.minimum(bricks.upper[own] - x[own], reach)
            alone = SparseConstraints(matrix, error[rows], 0, low, high)
            found = ProgramIncumbent(alone, costs, gap=0.1)
            highs_mip.branch(found, alone, alone.nearest_point(0.0), clock, nodes=_NODES)
            if found.x is not None:
                x[own] += found.x
                break
        else:
            return False
    return True


def mend_by_few_bricks(
    record: ProgramIncumbent, mover: Mover, x: Array, bound: Fraction | float, clock: Clock
) -> None:
    """Branch on the bricks that an LP picks, for the flat x's error.

    A chain search misses a move that spoils many rows before it mends one. The LP does not.
    """
    box = fix_by_reduced_costs(
        record.constraints, record.costs, mover.prices, record.reduced_cost_budget(bound)
    )
    centre, is_free = x.reshape(box.lower.shape), np.zeros(box.lower.shape, bool)
    is_free |= (centre < box.lower) | (centre > box.upper)
    for seed in _LISTINGS:
        if record.is_finished:
            return
        if len(chosen := mover.helpful_bricks(x, seed, clock)):
            is_free.flat[variables_of(mover.bricks, chosen)] = True
            ends = (np.where(is_free, end, centre) for end in (box.lower, box.upper))
            few = box.with_bounds(*ends)
            highs_mip.branch(record, few, few.nearest_point(centre), clock, _NODES)


def is_small(record: ProgramIncumbent) -> bool:
    return fix_by_incumbent(record).free_count <= _SMALL_CORE


def search(
    record: ProgramIncumbent, mover: Mover, rounded: Array, nodes: int | None, clock: Clock
) -> None:
    """Fix what the prices rule out, and branch on ever more of what is left."""
    bricks, box = mover.bricks, record.constraints
    broken = bricks_with(bricks, box.residual(rounded) != 0)
    for each in (*_CIRCUITS_A_ROW, None):
        if record.is_finished:
            return
        centre, core = rounded if record.x is None else record.x, fix_by_incumbent(record)
        if record.x is not None:
            core = tighten_bounds(core) or core
            if each is None or core.free_count <= _SMALL_CORE:
                if highs_mip.can_prove_optimality(record):
                    least = highs_mip.branch(record, core, centre, clock, nodes)
                    record.update_dual_bound(
                        least,
                        f"reduced-cost fixing, then branching on {core.free_count:,} variables",
                    )
                return
        if each is not None:
            is_free = (centre != rounded).ravel()
            is_free[
                variables_of(bricks, np.union1d(broken, mover.cheap_bricks(rounded.ravel(), each)))
            ] = True
            if 0 < is_free.sum() <= box.free_count // 3:
                ends = (
                    np.where(is_free.reshape(centre.shape), end, centre)
                    for end in (core.lower, core.upper)
                )
                highs_mip.branch(record, core.with_bounds(*ends), centre, clock, _NODES)
