"""`method="graver"`: find a point, then augment it to the optimum (Theorems 3.9 and 4.2)."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.graver.augment import Augmenter, Unbounded
from nfold_apps.core.graver.dynamic import Hierarchy
from nfold_apps.core.graver.feasibility import by_either
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.model.objectives import Convex, PiecewiseCosts, total_convex_cost
from nfold_apps.core.model.solution import AugmentationStep, Solution, Status
from nfold_apps.core.numerics.lattice import integer_solution
from nfold_apps.core.runtime.clock import OUT_OF_TIME, Clock, OutOfTime
from nfold_apps.errors import LimitError

NO_STEP = "no Graver step improves the point"
NO_POINT = "no Graver step leads to a feasible point"
_CHEAP_LIMIT = 3_000


def solve(
    constraints: NFoldConstraints,
    objective: PiecewiseCosts | Convex,
    start: Array | None,
    degree: int | None,
    limit: int,
    clock: Clock,
) -> Solution:
    """Find a point unless there is a `start`, then take Graver-best steps while one improves."""

    def value_of(x: Array) -> float:
        if isinstance(objective, Convex):
            return total_convex_cost(objective, x)
        return objective.in_money(objective.value(x)[0])

    x, steps, proof, proven = start, [], f"no step of degree {degree} improves", False
    try:
        if x is None:
            with clock.stage("first point"):
                if degree is None and (isinstance(objective, Convex) or objective.slopes.any()):
                    _refuse_early(constraints, limit, clock)
                x, is_settled = by_either(constraints, degree, limit, clock)
            if x is None and is_settled:
                return Solution("infeasible", bound=math.inf, proof=NO_POINT)
        if (
            x is not None
            and isinstance(objective, PiecewiseCosts)
            and _at_box_minimum(constraints, objective, x)
        ):
            proven, proof = True, "every variable is at its own cheapest value"
        elif x is not None:
            with clock.stage("augment"):
                augmenter = Augmenter(constraints, objective, x, limit, clock)
                for size in augmenter.steps(degree):
                    x = augmenter.x
                    steps.append(AugmentationStep(size, value_of(x)))
            if augmenter.proven:
                proven, proof = True, NO_STEP
    except OutOfTime:
        proof = OUT_OF_TIME
    except Unbounded:
        return Solution("unbounded", x, -math.inf, proof="a Graver step improves without end")
    if x is None:
        return Solution("unknown", proof=proof)
    value = value_of(x)
    status: Status = "optimal" if proven else "feasible"
    return Solution(status, x, value, value if proven else -math.inf, proof, steps=tuple(steps))


def _refuse_early(constraints: NFoldConstraints, limit: int, clock: Clock) -> None:
    """If optimality will be out of reach, say so before the search for a first point."""
    if integer_solution(constraints, constraints.nearest_point(0.0), clock) is not None:
        hierarchy = Hierarchy(constraints, limit, clock)
        exact = hierarchy.exact_degree(limit)
        hierarchy.digraph(exact, exact)


def _at_box_minimum(constraints: NFoldConstraints, costs: PiecewiseCosts, x: Array) -> bool:
    around = np.clip(
        x[..., None] + (-1, 1), constraints.lower[..., None], constraints.upper[..., None]
    )
    return bool((costs.change(x, around) >= 0).all())


def may_be_cheap(constraints: Constraints) -> bool:
    """Whether the blocks are so small that a try at the exact dynamic program costs little."""
    if not isinstance(constraints, NFoldConstraints):
        return False
    _, r, s, t = constraints.sizes
    stacks = (constraints.link_blocks, constraints.brick_blocks)
    small = all(len(blocks) == 1 and arrays.max_abs(blocks) <= 50 for blocks in stacks)
    return small and min(r, t - s) <= 4 and t <= 9


def close_gap(incumbent: ProgramIncumbent, clock: Clock) -> None:
    """Finish a search on which branching is slow, if the dynamic program is small."""
    assert isinstance(incumbent.constraints, NFoldConstraints)
    with contextlib.suppress(LimitError):
        found = solve(
            incumbent.constraints, incumbent.costs, incumbent.x, None, _CHEAP_LIMIT, clock
        )
        if found.x is not None:
            incumbent.submit(found.x)
        if found.status in ("optimal", "infeasible"):
            incumbent.update_dual_bound(incumbent.value, found.proof)
