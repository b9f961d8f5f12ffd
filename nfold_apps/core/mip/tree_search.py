"""Branch and bound on a whole program, with HiGHS as far as its word can be taken.

Its bound is off by a share of the largest cost, which can be more than a cent. Then its best set
of choices is solved exactly and excluded, since the next best is mostly dearer by more than that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound.best_first import NodeQueue
from nfold_apps.core.lp.piecewise_model import solve_lp
from nfold_apps.core.mip.highs_model import Mixed, NoGoodCut
from nfold_apps.core.mip.problem import DECISION, QUANTITY, MipProblem, best_of
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.model.solution import distance_to_bound
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import exact_duals
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver import engine

# Past so many exclusions, ties are likely to go on.
_MOST_ROUNDS = 12
# A solve is repeated if dropping what the goal cannot afford shrinks the noise by this factor.
_WORTH_REPEATING = 16
_NEARLY_WHOLE = 1e-6


def dual_bounds(
    program: MipProblem, goal: IncumbentView, clock: Clock, start: Array | None = None
) -> Iterator[Value]:
    if (program.constraints.lower > program.constraints.upper).any():
        yield math.inf
    elif not len(program.open_choices):
        yield _as_convex(program, goal, clock)
    else:
        yield from _by_highs(program, goal, clock, start)
        yield from _by_own_tree(program, goal, clock)


def _by_highs(
    program: MipProblem, goal: IncumbentView, clock: Clock, start: Array | None
) -> Iterator[Value]:
    """`start` is a point of the program, for HiGHS to improve on."""
    no_prices = exact_duals(program.constraints, np.zeros(program.constraints.row_count))
    is_quantity = program.kinds == QUANTITY
    can_be_whole = arrays.max_abs(program.constraints.upper[is_quantity]) <= tolerances.EASY_NUMBER
    # With entries of 1, quantities mostly come out whole unasked.
    is_weighed = arrays.max_abs(program.constraints.columns(np.flatnonzero(is_quantity)).data) > 1
    least_kind = QUANTITY if can_be_whole and is_weighed else DECISION
    excluded: list[NoGoodCut] = []
    least_excluded: Value = math.inf
    for _ in range(_MOST_ROUNDS):
        model = Mixed(program, program.kinds >= least_kind)
        result = model.solve(goal, clock, start=start, excluded=excluded)
        if (x := result.x) is not None:
            goal.submit(x)
        yield min(result.bound, least_excluded)
        clock.check()
        if x is None or not model.is_trusted or not goal.is_closed_by(least_excluded):
            return
        start, program = x, program.cheaper_than(goal.value, no_prices, x)
        if not len(choices := program.open_choices):
            return
        if (
            least_kind == DECISION
            and can_be_whole
            and (np.abs(x - np.rint(x)) > _NEARLY_WHOLE).any()
        ):
            least_kind, start = QUANTITY, None
        elif _WORTH_REPEATING * Mixed(program, program.kinds >= least_kind).noise >= model.noise:
            places = choices[program.kinds[choices] == program.kinds[choices].max()]
            inside = best_of(dual_bounds(program.fixing(places, x), goal, clock, x), goal)
            least_excluded = min(least_excluded, inside)
            excluded.append((places, x[places]))


def _as_convex(program: MipProblem, goal: IncumbentView, clock: Clock) -> Value:
    """Solve a program whose choices are all made, without their large entries."""
    region, costs = program.constraints, program.costs
    free, x = np.flatnonzero(region.lower < region.upper), region.lower.astype(np.int64)
    x[free] = 0
    sides, own = region.residual(x), costs.of_variables(free)
    if not len(free) and sides.any():
        return math.inf
    gap = 0.0
    if len(free):
        rest = SparseConstraints(
            region.columns(free),
            sides.astype(np.int64),
            region.links,
            region.lower[free],
            region.upper[free],
        )
        found = engine.run(rest, own, engine.Settings(gap=goal.relative_gap_limit / 2), clock)
        if found.x is None or found.value is None:
            return math.inf if found.status == "infeasible" else -math.inf
        x[free], gap = found.x, distance_to_bound(found)
    goal.submit(x)
    value, noise = costs.value(x)
    return (value - Fraction(noise)) * costs.unit - Fraction(gap) if gap < math.inf else -math.inf


def _by_own_tree(program: MipProblem, goal: IncumbentView, clock: Clock) -> Iterator[Value]:
    """Slow, but every bound comes from prices, and so holds at any magnitude."""
    queue = NodeQueue[MipProblem](newest_first=True)
    queue.push(-math.inf, program)
    while queue:
        clock.check()
        bound, node = queue.pop()
        region, choices = node.constraints, node.open_choices
        if len(choices):
            own, x = _relaxed(node, clock)
        else:
            own, x = _as_convex(node, goal, clock), region.lower
        bound, distances = max(bound, own), np.abs(x - np.rint(x))[choices]
        if len(choices) and not goal.is_closed_by(bound) and distances.max() <= _NEARLY_WHOLE:
            _as_convex(node.fixing(choices, np.rint(x)), goal, clock)
        if goal.is_closed_by(bound) or not len(choices):
            queue.close(bound)
        else:
            at = choices[np.argmax(distances + (distances > _NEARLY_WHOLE) * node.kinds[choices])]
            below, above = region.upper.copy(), region.lower.copy()
            below[at] = np.clip(np.floor(x[at]), region.lower[at], region.upper[at] - 1)
            above[at] = below[at] + 1
            for child in (
                node.with_bounds(region.lower, below),
                node.with_bounds(above, region.upper),
            ):
                queue.push(bound, child)
        yield queue.dual_bound


def _relaxed(node: MipProblem, clock: Clock) -> tuple[Value, Array]:
    """The relaxation's bound and point; or where HiGHS fails, the middle of the box."""
    region = node.constraints
    outcome, duals = solve_lp(region, node.costs, region.nearest_point(0.0), clock)
    if outcome.x is None or duals is None:
        return math.inf if outcome.verdict == "infeasible" else -math.inf, (
            region.lower + region.upper
        ) / 2
    return node.bound(exact_duals(region, duals), outcome.x), outcome.x
