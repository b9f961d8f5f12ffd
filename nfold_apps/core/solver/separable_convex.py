"""Separable convex minimisation by proximity scaling.

After Hochbaum and Shanthikumar, "Convex separable optimization is not much harder than linear
optimization", 1990: solve a piecewise linear interpolation in a window round the current point, and
shrink its step. They size the window by a proximity theorem. Ours is small, and moves while the
optimum lies on its edge.

The proof comes from a last model, which has a piece for every unit near the point and goes on
straight beyond. It is nowhere above the true cost, so its optimum is a lower bound, and it is the
true optimum once the two agree.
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
from nfold_apps.core.model.objectives import (
    Convex,
    PiecewiseCosts,
    convex_costs,
    require_rising,
    total_convex_cost,
)
from nfold_apps.core.model.solution import Solution
from nfold_apps.limits import LARGEST_NUMBER, MOST_COST_PIECES

Solver = Callable[[Constraints, PiecewiseCosts, Array | None], Solution]

# The pieces on each side of the point. The step also shrinks by this factor in each round.
_PIECES_A_SIDE = 4
_MOST_ROUNDS = 200
# The rounding error of a total cost, as a share of the sum of its terms' magnitudes.
_COST_TOLERANCE = 2.0**-48
# Slopes that are differences of costs may fall by this share of them, and still count as rising.
_SLOPE_TOLERANCE = 1e-12


def solve(
    constraints: Constraints, objective: Convex, start: Array | None, solver: Solver
) -> Solution:
    """Solve ever finer piecewise models around the best point, until one proves it."""
    if start is None:
        feasible = solver(
            constraints, PiecewiseCosts.linear(np.zeros(constraints.lower.shape)), None
        )
        if feasible.x is None:
            return replace(
                feasible, bound=math.inf if feasible.status == "infeasible" else -math.inf
            )
        start = feasible.x
    x = start
    value, bound = total_convex_cost(objective, x), -math.inf
    widths = constraints.upper - constraints.lower
    span = arrays.max_abs(np.where(np.isfinite(widths), widths, np.abs(x)))
    stride, pieces = max(int(span // _PIECES_A_SIDE), 1), _PIECES_A_SIDE
    stop_reason = "the models did not settle"
    for _ in range(_MOST_ROUNDS):
        model = _interpolation(constraints, objective, x, stride, pieces)
        window = constraints.with_bounds(
            np.maximum(constraints.lower, x - stride * pieces),
            np.minimum(constraints.upper, x + stride * pieces),
        )
        step = solver(window, model, x)
        assert step.x is not None
        new_value = total_convex_cost(objective, step.x)
        improved = new_value < value
        at_edge = improved and arrays.max_abs(step.x - x) >= stride * pieces
        if improved:
            x, value = step.x, new_value
        if step.status != "optimal":
            stop_reason = step.proof
            break
        if at_edge or stride > 1:
            stride = 2 * stride if at_edge else -(-stride // _PIECES_A_SIDE)
            if arrays.max_abs(x) + stride * pieces > LARGEST_NUMBER:
                stop_reason = "the cost keeps falling up to the limit on numbers"
                break
            continue

        # The step is 1 and the window holds its optimum, so try for a proof without a window.
        model = _interpolation(constraints, objective, x, 1, pieces)
        relaxed = solver(constraints, model, x)
        model_value = float(model.value(x)[0] * model.unit)
        saving = model_value - relaxed.bound
        bound = max(bound, value - saving)
        # The solver keeps its start unless it finds a cheaper point.
        is_unbeaten = relaxed.status == "optimal" and np.array_equal(np.asarray(relaxed.x), x)
        # Judge by the costs at x alone, since a slope that is never paid may be of any size.
        tolerance = max(
            OPTIMALITY_GAP * abs(value), _COST_TOLERANCE * np.abs(convex_costs(objective, x)).sum()
        )
        if is_unbeaten or (not model.is_integral and saving <= tolerance):
            proof = f"a piecewise model below the cost: {relaxed.proof}"
            return Solution("optimal", x, value, bound, proof, relaxed.prices)
        if relaxed.x is not None and (new_value := total_convex_cost(objective, relaxed.x)) < value:
            x, value = relaxed.x, new_value
        elif pieces > arrays.max_abs(widths) and relaxed.status == "optimal":
            # The model equals the cost within all bounds, so what it saves is rounding error.
            return Solution("optimal", x, value, bound, relaxed.proof, relaxed.prices)
        pieces *= 2
        if x.size * pieces * 2 > MOST_COST_PIECES // 10:
            break
    return Solution("feasible", x, value, min(bound, value), stop_reason)


def _interpolation(
    constraints: Constraints, objective: Convex, x: Array, stride: int, pieces: int
) -> PiecewiseCosts:
    """The chords of the cost between points `stride` apart, with `pieces` on each side of x."""
    offsets = stride * np.arange(-pieces, pieces + 1, dtype=np.int64)
    points = np.clip(
        x[..., None] + offsets, constraints.lower[..., None], constraints.upper[..., None]
    )
    costs = np.stack([convex_costs(objective, points[..., k]) for k in range(len(offsets))], -1)
    lengths = np.diff(points, axis=-1)
    slopes = np.diff(costs, axis=-1) / np.maximum(lengths, 1)
    # Pieces cut off by a bound have no length; give them their neighbour's slope.
    first = (lengths > 0).argmax(axis=-1)[..., None]
    last = 2 * pieces - 1 - (lengths[..., ::-1] > 0).argmax(axis=-1)[..., None]
    slopes = np.take_along_axis(slopes, np.clip(np.arange(2 * pieces), first, last), axis=-1)
    require_rising(slopes, _SLOPE_TOLERANCE * np.abs(costs).max(axis=-1))
    slopes = np.maximum.accumulate(slopes, axis=-1)
    return PiecewiseCosts.scaled(
        np.ascontiguousarray(points[..., 1:-1]), np.ascontiguousarray(slopes)
    )
