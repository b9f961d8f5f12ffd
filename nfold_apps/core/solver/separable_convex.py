"""Any separable convex cost, by a sequence of piecewise models around the current point.

Coarse models find the neighbourhood of the optimum. The last model has a piece for every unit
near the point and runs on straight beyond, so it is nowhere above the true cost: its optimum is
a proven bound, and the true optimum once the two agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.incumbent import OPTIMALITY_GAP
from nfold_apps.core.model.objectives import Convex, PiecewiseCosts, convex_costs, require_rising
from nfold_apps.core.model.solution import Solution
from nfold_apps.limits import LARGEST_NUMBER, MOST_COST_PIECES

Solver = Callable[[Constraints, PiecewiseCosts, Array | None], Solution]

_REACH = 4
_MOST_ROUNDS = 200
_NOISE = 2.0**-48
# Slopes that are differences of costs may fall by this share of them, and still count as rising.
_SLOPE_NOISE = 1e-12


def solve(
    constraints: Constraints, objective: Convex, start: Array | None, solver: Solver
) -> Solution:
    """Solve ever finer piecewise models around the best point, until one proves it."""
    if start is None:
        found = solver(constraints, PiecewiseCosts.linear(np.zeros(constraints.lower.shape)), None)
        if found.x is None:
            return replace(found, bound=math.inf if found.status == "infeasible" else -math.inf)
        start = found.x
    x, value, bound = start, total(objective, start), -math.inf
    widths = constraints.upper - constraints.lower
    span = arrays.max_abs(np.where(np.isfinite(widths), widths, np.abs(x)))
    stride, reach, why_open = max(int(span // _REACH), 1), _REACH, "the models did not settle"
    for _ in range(_MOST_ROUNDS):
        model = _model(constraints, objective, x, stride, reach)
        window = constraints.with_bounds(
            np.maximum(constraints.lower, x - stride * reach),
            np.minimum(constraints.upper, x + stride * reach),
        )
        step = solver(window, model, x)
        assert step.x is not None
        new_value = total(objective, step.x)
        improved = new_value < value
        at_edge = improved and arrays.max_abs(step.x - x) >= stride * reach
        if improved:
            x, value = step.x, new_value
        if step.status != "optimal":
            why_open = step.proof
            break
        if at_edge or stride > 1:
            stride = 2 * stride if at_edge else -(-stride // _REACH)
            if arrays.max_abs(x) + stride * reach > LARGEST_NUMBER:
                why_open = "the cost keeps falling up to the limit on numbers"
                break
            continue

        model = _model(constraints, objective, x, 1, reach)
        below = solver(constraints, model, x)
        here = float(model.value(x)[0] * model.unit)
        saving = here - below.bound
        bound = max(bound, value - saving)
        # The solver keeps its start unless it finds a cheaper point.
        is_unbeaten = below.status == "optimal" and np.array_equal(np.asarray(below.x), x)
        # By the costs at x alone, since a slope that is never paid may be of any size.
        noise = max(OPTIMALITY_GAP * abs(value), _NOISE * np.abs(convex_costs(objective, x)).sum())
        if is_unbeaten or (not model.is_integral and saving <= noise):
            proof = f"a piecewise model below the cost: {below.proof}"
            return Solution("optimal", x, value, bound, proof, below.prices)
        if below.x is not None and (new_value := total(objective, below.x)) < value:
            x, value = below.x, new_value
        elif reach > arrays.max_abs(widths) and below.status == "optimal":
            # The model is the whole cost, so what it saves is rounding.
            return Solution("optimal", x, value, bound, below.proof, below.prices)
        reach *= 2
        if x.size * reach * 2 > MOST_COST_PIECES // 10:
            break
    return Solution("feasible", x, value, min(bound, value), why_open)


def total(objective: Convex, x: Array) -> float:
    return math.fsum(convex_costs(objective, x).ravel())


def _model(
    constraints: Constraints, objective: Convex, x: Array, stride: int, reach: int
) -> PiecewiseCosts:
    """The chords of the cost between points `stride` apart, `reach` of them each way."""
    offsets = stride * np.arange(-reach, reach + 1, dtype=np.int64)
    points = np.clip(
        x[..., None] + offsets, constraints.lower[..., None], constraints.upper[..., None]
    )
    costs = np.stack([convex_costs(objective, points[..., k]) for k in range(len(offsets))], -1)
    lengths = np.diff(points, axis=-1)
    slopes = np.diff(costs, axis=-1) / np.maximum(lengths, 1)
    # Pieces cut off by a bound have no length; give them their neighbour's slope.
    first = (lengths > 0).argmax(axis=-1)[..., None]
    last = 2 * reach - 1 - (lengths[..., ::-1] > 0).argmax(axis=-1)[..., None]
    slopes = np.take_along_axis(slopes, np.clip(np.arange(2 * reach), first, last), axis=-1)
    require_rising(slopes, _SLOPE_NOISE * np.abs(costs).max(axis=-1))
    slopes = np.maximum.accumulate(slopes, axis=-1)
    return PiecewiseCosts.scaled(
        np.ascontiguousarray(points[..., 1:-1]), np.ascontiguousarray(slopes)
    )
