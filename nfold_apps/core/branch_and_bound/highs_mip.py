"""Proofs of optimality by HiGHS's branch and bound: on the full program, or after fixing.

For reduced-cost fixing, see Nemhauser and Wolsey, "Integer and Combinatorial Optimization", 1988.
Ours uses the safe duals of `numerics/dual_bounds.py`. In this module `near` is an integer point
within the bounds, usually the rounded optimum of the relaxation.
"""

from __future__ import annotations

from dataclasses import dataclass

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound.recentring import branch
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import (
    exact_duals,
    fix_by_incumbent,
    fix_by_reduced_costs,
    lagrangian_bound,
)
from nfold_apps.core.runtime.clock import Clock


@dataclass
class ReducedCostFixingSettings:
    # The node limit of the first search, whose box is small but may hold no point.
    optimistic_nodes: int = 200


SETTINGS = ReducedCostFixingSettings()


def can_prove_optimality(incumbent: ProgramIncumbent) -> bool:
    """Whether HiGHS's dual bound on these costs, once lowered, could still close the gap."""
    tolerance = tolerances.bound_tolerance(incumbent.costs.slopes)
    return incumbent.costs.is_integral and tolerance < max(float(incumbent.safe_gap), 0.5)


def solve_full_mip(
    incumbent: ProgramIncumbent, near: Array, clock: Clock, node_limit: int | None = None
) -> None:
    """Branch on all variables, starting from the incumbent unless that is far from `near`."""
    x = incumbent.x
    if x is not None and arrays.max_abs(x - near) <= tolerances.LARGEST_COEFFICIENT:
        centre = x
    else:
        centre = near
    with clock.stage("branch and bound"):
        bound = branch(incumbent, incumbent.constraints, centre, clock, node_limit)
    # A bound above a verified point is wrong, and is not used.
    if bound <= incumbent.value:
        incumbent.update_dual_bound(bound, "branch and bound on the whole program (HiGHS)")


def solve_with_reduced_cost_fixing(incumbent: ProgramIncumbent, near: Array, clock: Clock) -> None:
    """Branch only on what the relaxation's duals leave free.

    The first search is optimistic: it keeps only points that the present dual bound would prove.
    The second keeps every point that is better than the incumbent, so its bound is a proof.
    """
    constraints, costs = incumbent.constraints, incumbent.costs
    if incumbent.duals is None:
        return
    duals = exact_duals(constraints, incumbent.duals)
    budget = incumbent.reduced_cost_budget(lagrangian_bound(constraints, costs, duals, near))
    box = fix_by_reduced_costs(constraints, costs, duals, max(budget, 1))
    with clock.stage("branch and bound"):
        branch(incumbent, box, box.nearest_point(near), clock, SETTINGS.optimistic_nodes)
        if not incumbent.is_finished and can_prove_optimality(incumbent):
            centre = near if incumbent.x is None else incumbent.x
            bound = branch(incumbent, fix_by_incumbent(incumbent), centre, clock)
            incumbent.update_dual_bound(bound, "reduced-cost fixing, then branching (HiGHS)")
