"""Branch and bound by HiGHS within a box, in variables that are shifted to a nearby point.

HiGHS's tolerances are absolute, so large values can hide a violated row or a better point. Where
its answer fails the exact check, or its bound falls short, the model is shifted to that answer and
solved again. This resembles iterative refinement, but shifts without scaling, to keep integrality.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.lp.piecewise_model import PiecewiseModel
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.incumbent import ProgramIncumbent, Value
from nfold_apps.core.runtime.clock import Clock

# With integer costs, a gap below 1 proves optimality. The rest is left for HiGHS's tolerances.
_INTEGER_GAP = 0.95
# The share of a gap that is used, so that rounding cannot leave the search just short of it.
_GAP_SHARE = 0.99


@dataclass
class RecentringSettings:
    """How often a model is shifted to HiGHS's last point and solved again."""

    # The most solves of one LP or MIP. Each can cost as much as the first.
    attempts: int = 4
    # After this many solves of a MIP, the rest use tight tolerances and no presolve.
    fast_attempts: int = 2


SETTINGS = RecentringSettings()


def branch(
    incumbent: ProgramIncumbent,
    box: Constraints,
    centre: Array,
    clock: Clock,
    node_limit: int | None = None,
) -> Value:
    """Search `box`, submit the points found, and return a lower bound on all points in the box.

    `box` is the incumbent's constraints, perhaps with tighter bounds. `centre` is an integer point
    within those bounds, and need not be feasible. Only integer costs give a finite bound.
    """
    costs = incumbent.costs
    dual_bound: Value = -math.inf
    for attempt in range(SETTINGS.attempts):
        pieces = PiecewiseModel(box, costs, centre)
        model = pieces.model
        if not pieces.is_exact:
            break
        if incumbent.is_unbounded:
            # A ray is known, so any feasible point completes the proof.
            model = replace(model, cost=np.zeros_like(model.cost))
        offset, _ = costs.value(centre)
        is_centre_feasible = incumbent.submit(centre)
        optimality_gap = _INTEGER_GAP if costs.is_integral else 0.0
        outcome = highs.branch(
            model,
            clock,
            absolute_gap=max(optimality_gap, _GAP_SHARE * float(incumbent.safe_gap)),
            relative_gap=(_GAP_SHARE * incumbent.relative_gap_limit, float(offset)),
            start=np.zeros_like(model.cost) if is_centre_feasible else None,
            node_limit=node_limit,
            tight_tolerances=attempt >= SETTINGS.fast_attempts,
        )
        if outcome.x is None:
            is_infeasible = outcome.status == "infeasible" and not is_centre_feasible
            return math.inf if is_infeasible else dual_bound
        x = np.clip(pieces.point(outcome.x), -EXACT_IN_DOUBLE, EXACT_IN_DOUBLE).astype(np.int64)
        is_feasible = incumbent.submit(x)
        if is_feasible and (incumbent.is_unbounded or not costs.is_integral):
            break
        if is_feasible and math.isfinite(outcome.bound):
            dual_bound = max(dual_bound, offset + Fraction(outcome.bound))
            value, _ = costs.value(x)
            relative_gap = incumbent.relative_gap_limit * abs(float(value))
            allowed_gap = max(_GAP_SHARE, relative_gap, incumbent.absolute_gap)
            if outcome.status != "optimal" or value - dual_bound <= allowed_gap:
                break
        if is_feasible and np.array_equal(x, centre):
            break
        centre = box.nearest_point(x)
    return dual_bound
