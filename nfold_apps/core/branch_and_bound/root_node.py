"""Root node processing: the LP relaxation by simplex, and tests for a ray and a lattice point.

Unlike in a plain branch and bound, HiGHS's objective value is not used. The bound is computed from
its duals by `numerics/dual_bounds.py`, and a ray is checked in exact integers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.branch_and_bound import recentring
from nfold_apps.core.lp.piecewise_model import solve_lp
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import exact_duals, lagrangian_bound
from nfold_apps.core.numerics.lattice import has_integer_solution
from nfold_apps.core.runtime.clock import Clock


@dataclass
class RaySearchSettings:
    """The effort to confirm an unbounded relaxation. Giving up only leaves the status open."""

    # The largest entry of a ray in each try. Most rays are short, and small boxes are quick.
    radii: tuple[float, ...] = (1.0, 2.0**6, 2.0**12, 2.0**24)
    # The node limit of each try.
    nodes: int = 1000


SETTINGS = RaySearchSettings()


def solve_relaxation(incumbent: ProgramIncumbent, clock: Clock) -> Array:
    """Give the incumbent the relaxation's bound and duals. Return its rounded optimum.

    If the relaxation has no optimum, the result is just an integer point within the bounds.
    """
    constraints, costs = incumbent.constraints, incumbent.costs
    centre = constraints.nearest_point(0.0) if incumbent.x is None else incumbent.x
    for _ in range(recentring.SETTINGS.attempts):
        with clock.stage("simplex"):
            outcome, duals = solve_lp(constraints, costs, centre, clock)
        if outcome.status == "infeasible" and incumbent.x is None:
            incumbent.update_dual_bound(math.inf, "the relaxation has no point (simplex)")
        if outcome.x is None or duals is None or arrays.max_abs(outcome.x) >= EXACT_IN_DOUBLE:
            incumbent.is_unbounded = outcome.status == "unbounded" and has_ray(incumbent, clock)
            break
        distance = arrays.max_abs(outcome.x - centre)
        centre = constraints.nearest_point(outcome.x)
        incumbent.submit(centre)
        incumbent.duals = duals
        # Over a wide range, an error in a dual's last digit weakens the bound much. The true
        # duals are often integers, so those are tried too.
        for y in (duals, np.rint(duals)):
            bound = lagrangian_bound(constraints, costs, exact_duals(constraints, y), centre)
            incumbent.update_dual_bound(bound, "the relaxation's bound (simplex)")
        # An optimum far from the centre is inaccurate, and is computed again from nearby.
        if incumbent.is_finished or distance <= tolerances.LARGEST_TERM:
            break
    return centre


def has_ray(incumbent: ProgramIncumbent, clock: Clock) -> bool:
    """Whether an integer direction of the recession cone is found that lowers the cost."""
    for radius in SETTINGS.radii:
        cone = incumbent.constraints.recession_cone(radius)
        best_ray = ProgramIncumbent(cone, incumbent.costs.at_infinity())
        recentring.branch(best_ray, cone, cone.nearest_point(0.0), clock, SETTINGS.nodes)
        if best_ray.value < -best_ray.optimality_tolerance(best_ray.value):
            return True
    return False


def rule_out_by_lattice(incumbent: ProgramIncumbent, near: Array, clock: Clock) -> None:
    """Prove infeasibility if the equations have no integer solution, whatever the bounds.

    This comes before branching, which can run without end on a conflict of parity.
    """
    if incumbent.x is None and not has_integer_solution(incumbent.constraints, near, clock):
        incumbent.update_dual_bound(
            math.inf, "the equations have no integer solution (Hermite normal form)"
        )
