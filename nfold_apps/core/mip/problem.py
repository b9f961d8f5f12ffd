"""A program with choices, and what a search for its optimum must reach."""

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

# The kinds of variables. One that the others imply is whole whenever they are.
IMPLIED_INTEGER, QUANTITY, DECISION, PRIORITY_DECISION = range(4)


@dataclass(frozen=True)
class MipProblem:
    """All variables are integers with finite bounds. Once the choices are made, it is convex."""

    constraints: SparseConstraints
    costs: PiecewiseCosts
    kinds: Array

    @property
    def open_choices(self) -> Array:
        return np.flatnonzero(
            (self.kinds >= DECISION) & (self.constraints.lower < self.constraints.upper)
        )

    def with_bounds(self, lower: Array, upper: Array) -> MipProblem:
        return replace(self, constraints=self.constraints.with_bounds(lower, upper))

    def fixing(self, places: Array, x: Array) -> MipProblem:
        """With the variables at these places held at their values in x."""
        lower, upper = self.constraints.lower.copy(), self.constraints.upper.copy()
        lower[places] = upper[places] = x[places]
        return self.with_bounds(lower, upper)

    def bound(self, prices: Duals, near: Array) -> Value:
        return (
            lagrangian_bound(
                self.constraints, self.costs, prices, self.constraints.nearest_point(near)
            )
            * self.costs.unit
        )

    def cheaper_than(self, value: Value, prices: Duals, near: Array) -> MipProblem:
        """Bounds that keep every point up to this cost."""
        budget = (value - self.bound(prices, near)) / self.costs.unit
        box = fix_by_reduced_costs(self.constraints, self.costs, prices, max(float(budget), 0.0))
        return self.with_bounds(box.lower, box.upper)


def best_of(bounds: Iterable[Value], goal: IncumbentView) -> Value:
    """Run a search until it settles the goal, or ends."""
    best: Value = -math.inf
    for bound in bounds:
        if goal.is_closed_by(best := max(best, bound)):
            break
    return best
