"""Branch and bound on a full MIP: by HiGHS with no-good cuts, and then by a tree of safe LP bounds.

HiGHS's dual bound is lowered by a share of the largest cost, which can exceed a cent. Then its best
assignment of decisions is solved exactly and removed by a no-good cut, since the next best is
usually more expensive by more than that tolerance. If the gap stays open, LP-based branch and bound
takes over (Land and Doig, 1960; Dakin, 1965), with bounds from `numerics/dual_bounds.py`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound.best_first import NodeQueue
from nfold_apps.core.lp.piecewise_model import solve_lp
from nfold_apps.core.mip.highs_model import ScaledMip
from nfold_apps.core.mip.no_good_cuts import NoGoodCut
from nfold_apps.core.mip.problem import DECISION, QUANTITY, MipProblem, run_until_closed
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.model.solution import distance_to_bound
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import exact_duals
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver import engine

# The same as HiGHS's default.
_INTEGRALITY_TOLERANCE = 1e-6
# A point that costs this share more than the incumbent is passed over.
_DEARER = 1e-3


@dataclass
class TreeSearchSettings:
    """How long HiGHS is tried before the much slower tree of safe bounds."""

    # The most runs of HiGHS. After so many no-good cuts, there are likely to be many more ties.
    max_rounds: int = 12
    # A run is repeated with no new cut if removing the variables that are too expensive for an
    # improving point shrinks the bound's tolerance by more than this factor.
    resolve_factor: int = 16


SETTINGS = TreeSearchSettings()


def dual_bounds(
    problem: MipProblem,
    incumbent: IncumbentView,
    clock: Clock,
    start: Array | None = None,
    background: highs.Background | None = None,
) -> Iterator[Value]:
    """`start` is a point of the problem, for HiGHS to improve on."""
    if (problem.constraints.lower > problem.constraints.upper).any():
        yield math.inf
    elif not len(problem.free_decisions):
        yield _solve_convex(problem, incumbent, clock)
    else:
        yield from _bounds_by_highs(problem, incumbent, clock, start, background)
        yield from _bounds_by_safe_tree(problem, incumbent, clock)


def _bounds_by_highs(
    problem: MipProblem,
    incumbent: IncumbentView,
    clock: Clock,
    start: Array | None,
    background: highs.Background | None,
) -> Iterator[Value]:
    constraints = problem.constraints
    zero_duals = exact_duals(constraints, np.zeros(constraints.row_count))
    quantities = np.flatnonzero(problem.kinds == QUANTITY)
    can_be_integer = arrays.max_abs(constraints.upper[quantities]) <= tolerances.EASY_NUMBER
    # Quantities whose entries are all 1 or -1 usually come out as integers without branching.
    has_weights = arrays.max_abs(constraints.columns(quantities).data) > 1
    least_integer_kind = QUANTITY if can_be_integer and has_weights else DECISION
    cuts: list[NoGoodCut] = []
    # A lower bound on all the points that the cuts remove.
    excluded_bound: Value = math.inf
    for _ in range(SETTINGS.max_rounds):
        model = ScaledMip(problem, problem.kinds >= least_integer_kind)
        search = model.search(incumbent, clock, start=start, cuts=cuts, background=background)
        for result in search:
            # Making a plan of a point can take a solve, which a much dearer one is not worth.
            is_dearer = result.cost - _DEARER * abs(result.cost) > incumbent.value
            if (x := result.x) is not None and not is_dearer:
                incumbent.submit(x)
            yield min(result.bound, excluded_bound)
        clock.check()
        if x is None or not model.is_trusted or not incumbent.is_closed_by(excluded_bound):
            return
        start = x
        problem = problem.with_cutoff(incumbent.value, zero_duals, x)
        if not len(decisions := problem.free_decisions):
            return
        if least_integer_kind == DECISION and can_be_integer and _is_fractional(x):
            least_integer_kind = QUANTITY
            start = None
            continue
        next_tolerance = ScaledMip(problem, problem.kinds >= least_integer_kind).bound_tolerance
        if SETTINGS.resolve_factor * next_tolerance >= model.bound_tolerance:
            # Fix the decisions of the highest priority, search what is left, and cut it off.
            kinds = problem.kinds[decisions]
            fixed = decisions[kinds == kinds.max()]
            subtree = dual_bounds(problem.with_fixed(fixed, x), incumbent, clock, x)
            excluded_bound = min(excluded_bound, run_until_closed(subtree, incumbent))
            cuts.append(NoGoodCut(fixed, x[fixed]))


def _is_fractional(x: Array) -> bool:
    return bool((np.abs(x - np.rint(x)) > _INTEGRALITY_TOLERANCE).any())


def _solve_convex(problem: MipProblem, incumbent: IncumbentView, clock: Clock) -> Value:
    """Solve a problem whose decisions are all fixed, and return its dual bound.

    The fixed columns move to the right-hand side, so the engine never sees their big-M entries.
    """
    constraints, costs = problem.constraints, problem.costs
    free = np.flatnonzero(constraints.lower < constraints.upper)
    x = constraints.lower.astype(np.int64)
    x[free] = 0
    rhs = constraints.residual(x)
    if not len(free) and rhs.any():
        return math.inf
    gap = 0.0
    if len(free):
        reduced = SparseConstraints(
            constraints.columns(free),
            rhs.astype(np.int64),
            constraints.links,
            constraints.lower[free],
            constraints.upper[free],
        )
        settings = engine.SolveOptions(gap=incumbent.relative_gap_limit / 2)
        solution = engine.run(reduced, costs.of_variables(free), settings, clock)
        if solution.x is None or solution.value is None:
            return math.inf if solution.status == "infeasible" else -math.inf
        x[free] = solution.x
        gap = distance_to_bound(solution)
    incumbent.submit(x)
    value, error = costs.value(x)
    return (value - Fraction(error)) * costs.unit - Fraction(gap) if gap < math.inf else -math.inf


def _bounds_by_safe_tree(
    problem: MipProblem, incumbent: IncumbentView, clock: Clock
) -> Iterator[Value]:
    """Slow, but every bound is computed safely from duals, and so holds at any magnitude."""
    queue = NodeQueue[MipProblem](newest_first=True)
    queue.push(-math.inf, problem)
    while queue:
        clock.check()
        bound, node = queue.pop()
        if not len(decisions := node.free_decisions):
            queue.close(max(bound, _solve_convex(node, incumbent, clock)))
        else:
            lp_bound, x = _solve_relaxation(node, clock)
            bound = max(bound, lp_bound)
            fractionality = np.abs(x - np.rint(x))[decisions]
            if not incumbent.is_closed_by(bound) and fractionality.max() <= _INTEGRALITY_TOLERANCE:
                _solve_convex(node.with_fixed(decisions, np.rint(x)), incumbent, clock)
            if incumbent.is_closed_by(bound):
                queue.close(bound)
            else:
                # Among the fractional decisions of the highest priority, take the most fractional.
                priorities = (fractionality > _INTEGRALITY_TOLERANCE) * node.kinds[decisions]
                variable = decisions[np.argmax(fractionality + priorities)]
                for child in _children(node, variable, x[variable]):
                    queue.push(bound, child)
        yield queue.dual_bound


def _children(node: MipProblem, variable: int, value: float) -> tuple[MipProblem, MipProblem]:
    """The down and the up branch. Both are smaller than the node, also at an integer value."""
    lower, upper = node.constraints.lower, node.constraints.upper
    down_upper, up_lower = upper.copy(), lower.copy()
    down_upper[variable] = np.clip(np.floor(value), lower[variable], upper[variable] - 1)
    up_lower[variable] = down_upper[variable] + 1
    return node.with_bounds(lower, down_upper), node.with_bounds(up_lower, upper)


def _solve_relaxation(node: MipProblem, clock: Clock) -> tuple[Value, Array]:
    """The relaxation's bound and optimum. If HiGHS finds none, the point is the box's middle."""
    constraints = node.constraints
    outcome, y = solve_lp(constraints, node.costs, constraints.nearest_point(0.0), clock)
    if outcome.x is None or y is None:
        bound = math.inf if outcome.status == "infeasible" else -math.inf
        return bound, (constraints.lower + constraints.upper) / 2
    return node.dual_bound(exact_duals(constraints, y), outcome.x), outcome.x
