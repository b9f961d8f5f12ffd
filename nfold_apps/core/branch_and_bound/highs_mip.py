"""A program, or a part of one, as a single sparse model for HiGHS."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.lp.piecewise_model import PiecewiseModel, solve_lp
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import (
    exact_duals,
    fix_by_incumbent,
    fix_by_reduced_costs,
    lagrangian_bound,
)
from nfold_apps.core.numerics.lattice import has_integer_solution
from nfold_apps.core.runtime.clock import Clock

# On a grid, a bound within 1 of a value proves it. The rest is room for HiGHS's tolerances.
_GRID_GAP = 0.95
_ATTEMPTS, _TIGHT_NODES = 4, 200


def solve_relaxation(record: ProgramIncumbent, clock: Clock) -> Array:
    """Take what the relaxation proves. Return an integer point near its optimum."""
    constraints, costs = record.constraints, record.costs
    near = constraints.nearest_point(0.0) if record.x is None else record.x
    for _ in range(_ATTEMPTS):
        with clock.stage("simplex"):
            outcome, duals = solve_lp(constraints, costs, near, clock)
        if outcome.verdict == "infeasible" and record.x is None:
            record.update_dual_bound(math.inf, "the relaxation has no point (simplex)")
        if outcome.x is None or duals is None or arrays.max_abs(outcome.x) >= EXACT_IN_DOUBLE:
            record.is_unbounded = outcome.verdict == "unbounded" and has_ray(record, clock)
            break
        near, moved = constraints.nearest_point(outcome.x), arrays.max_abs(outcome.x - near)
        record.submit(near)
        record.duals = duals
        # A price that is off in its last place can cost the bound much, over a wide range.
        for rows in (duals, np.rint(duals)):
            bound = lagrangian_bound(constraints, costs, exact_duals(constraints, rows), near)
            record.update_dual_bound(bound, "the relaxation's bound (simplex)")
        if record.is_finished or moved <= tolerances.LARGEST_TERM:
            break
    return near


def has_ray(record: ProgramIncumbent, clock: Clock) -> bool:
    """Whether an integer direction that no bound stops lowers the cost, checked exactly."""
    for reach in (1.0, 2.0**6, 2.0**12, 2.0**24):
        cone = record.constraints.recession_cone(reach)
        rays = ProgramIncumbent(cone, record.costs.at_infinity())
        branch(rays, cone, cone.nearest_point(0.0), clock, nodes=1000)
        if rays.value < -rays.optimality_tolerance(rays.value):
            return True
    return False


def rule_out_by_lattice(record: ProgramIncumbent, near: Array, clock: Clock) -> None:
    """Branching can run without end on a parity conflict, so this comes first."""
    if record.x is None and not has_integer_solution(record.constraints, near, clock):
        record.update_dual_bound(
            math.inf, "the equations have no integer solution (Hermite normal form)"
        )


def can_prove_optimality(record: ProgramIncumbent) -> bool:
    """Whether a bound from branching on these very costs could finish the record."""
    noise = tolerances.bound_tolerance(record.costs.slopes)
    return record.costs.is_integral and noise < max(float(record.safe_gap), 0.5)


def branch(
    record: ProgramIncumbent,
    box: Constraints,
    centre: Array,
    clock: Clock,
    nodes: int | None = None,
) -> Fraction | float:
    """Search `box` by branch and bound from a point in it. Return a lower bound on its points."""
    costs = record.costs
    least: Fraction | float = -math.inf
    for attempt in range(_ATTEMPTS):
        deviations = PiecewiseModel(box, costs, centre)
        model = deviations.model
        if not deviations.is_exact:
            break
        if record.is_unbounded:
            model = replace(model, cost=np.zeros_like(model.cost))
        offset, has_start = costs.value(centre)[0], record.submit(centre)
        outcome = highs.branch(
            model,
            clock,
            absolute_gap=max(_GRID_GAP * costs.is_integral, 0.99 * float(record.safe_gap)),
            relative_gap=(0.99 * record.relative_gap_limit, float(offset)),
            start=np.zeros_like(model.cost) if has_start else None,
            nodes=nodes,
            careful=attempt > 1,
        )
        if outcome.x is None:
            return math.inf if outcome.verdict == "infeasible" and not has_start else least
        x = np.clip(deviations.point(outcome.x), -EXACT_IN_DOUBLE, EXACT_IN_DOUBLE).astype(np.int64)
        is_feasible = record.submit(x)
        if is_feasible and (record.is_unbounded or not costs.is_integral):
            break
        if is_feasible and math.isfinite(outcome.bound):
            least = max(least, offset + Fraction(outcome.bound))
            value = costs.value(x)[0]
            enough = max(0.99, record.relative_gap_limit * abs(float(value)), record.absolute_gap)
            if outcome.verdict != "optimal" or value - least <= enough:
                break
        if is_feasible and np.array_equal(x, centre):
            break
        # Large numbers may have hidden the answer, so count again from HiGHS's point.
        centre = box.nearest_point(x)
    return least


def solve_full_mip(
    record: ProgramIncumbent, near: Array, clock: Clock, nodes: int | None = None
) -> None:
    is_near = (
        record.x is not None and arrays.max_abs(record.x - near) <= tolerances.LARGEST_COEFFICIENT
    )
    with clock.stage("branch and bound"):
        centre = record.x if record.x is not None and is_near else near
        bound = branch(record, record.constraints, centre, clock, nodes)
    if bound <= record.value:
        record.update_dual_bound(bound, "branch and bound on the whole program (HiGHS)")


def solve_with_reduced_cost_fixing(record: ProgramIncumbent, near: Array, clock: Clock) -> None:
    """Branch only on what the relaxation's prices leave free: for no gap, and then for the gap."""
    box, costs = record.constraints, record.costs
    if record.duals is None:
        return
    prices = exact_duals(box, record.duals)
    tight = fix_by_reduced_costs(
        box,
        costs,
        prices,
        max(record.reduced_cost_budget(lagrangian_bound(box, costs, prices, near)), 1),
    )
    with clock.stage("branch and bound"):
        branch(record, tight, tight.nearest_point(near), clock, _TIGHT_NODES)
        if not record.is_finished and can_prove_optimality(record):
            core, proof = fix_by_incumbent(record), "reduced-cost fixing, then branching (HiGHS)"
            record.update_dual_bound(
                branch(record, core, near if record.x is None else record.x, clock), proof
            )
