"""A mixed integer program with separable convex costs, and the kinds of its variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.dual_bounds import Duals, fix_by_reduced_costs, lagrangian_bound

# The kinds of variables, in rising order of branching priority.
# An integer whenever all other variables are, such as a slack.
IMPLIED_INTEGER = 0
# An amount that is shipped. It is relaxed where possible, and made an integer afterwards.
QUANTITY = 1
# A binary, or a count such as of trucks. Its cost is linear.
DECISION = 2
# A decision that governs many others, such as whether a site opens.
PRIORITY_DECISION = 3


@dataclass(frozen=True)
class MipProblem:
    """All variables are integers with finite bounds. With its decisions fixed, it is convex."""

    constraints: SparseConstraints
    costs: PiecewiseCosts
    # One of the kinds above for each variable.
    kinds: Array
    # Marks the slacks and the like, which cost nothing and whose upper bounds are no real limits.
    is_auxiliary: Array | None = None

    @property
    def free_decisions(self) -> Array:
        """The indices of the decision variables that their bounds do not fix."""
        return np.flatnonzero(
            (self.kinds >= DECISION) & (self.constraints.lower < self.constraints.upper)
        )

    def with_bounds(self, lower: Array, upper: Array) -> MipProblem:
        return replace(self, constraints=self.constraints.with_bounds(lower, upper))

    def with_fixed(self, variables: Array, x: Array) -> MipProblem:
        """The problem with these variables fixed at their values in the full point x."""
        lower, upper = self.constraints.lower.copy(), self.constraints.upper.copy()
        lower[variables] = upper[variables] = x[variables]
        return self.with_bounds(lower, upper)

    def dual_bound(self, duals: Duals, near: Array) -> Value:
        """The Lagrangian bound in money. It is most accurate if `near` is near the optimum."""
        x = self.constraints.nearest_point(near)
        return lagrangian_bound(self.constraints, self.costs, duals, x) * self.costs.unit

    def with_cutoff(self, cutoff: Value, duals: Duals, near: Array) -> MipProblem:
        """The problem after reduced-cost fixing, which keeps every point up to this cost."""
        budget = (cutoff - self.dual_bound(duals, near)) / self.costs.unit
        box = fix_by_reduced_costs(self.constraints, self.costs, duals, max(float(budget), 0.0))
        return self.with_bounds(box.lower, box.upper)


def run_until_closed(bounds: Iterable[Value], incumbent: IncumbentView) -> Value:
    """Run a search until it closes the gap or ends. Return its best dual bound."""
    best_bound: Value = -math.inf
    for bound in bounds:
        best_bound = max(best_bound, bound)
        if incumbent.is_closed_by(best_bound):
            break
    return best_bound
