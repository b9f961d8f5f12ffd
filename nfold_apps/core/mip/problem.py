"""A program with choices, and what a search for its optimum must reach."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Protocol

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.dual_bounds import Duals, fix_by_reduced_costs, lagrangian_bound

Money = Fraction | float
# The kinds of variables. One that the others imply is whole whenever they are.
IMPLIED_INTEGER, QUANTITY, DECISION, PRIORITY_DECISION = range(4)


class IncumbentView(Protocol):
    """Keeps the best plan. Its costs include `paid`, which is spent whatever a program chooses."""

    @property
    def relative_gap_limit(self) -> float: ...
    @property
    def offset(self) -> Money: ...
    @property
    def value(self) -> Money:
        """The cost of the best plan, less `paid`."""

    def gap_tolerance(self, value: Money) -> float:
        """How far below a value, less `paid`, a bound may lie and still settle it."""

    def is_closed_by(self, bound: Money) -> bool: ...
    def submit(self, x: Array) -> None:
        """Take a point whose choices are whole. Its quantities may be fractions."""

    def show(self, value: float, bound: float) -> None:
        """Figures for the progress bar alone."""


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

    def bound(self, prices: Duals, near: Array) -> Money:
        return (
            lagrangian_bound(
                self.constraints, self.costs, prices, self.constraints.nearest_point(near)
            )
            * self.costs.unit
        )

    def cheaper_than(self, value: Money, prices: Duals, near: Array) -> MipProblem:
        """Bounds that keep every point up to this cost."""
        budget = (value - self.bound(prices, near)) / self.costs.unit
        box = fix_by_reduced_costs(self.constraints, self.costs, prices, max(float(budget), 0.0))
        return self.with_bounds(box.lower, box.upper)


def best_of(bounds: Iterable[Money], goal: IncumbentView) -> Money:
    """Run a search until it settles the goal, or ends."""
    best: Money = -math.inf
    for bound in bounds:
        if goal.is_closed_by(best := max(best, bound)):
            break
    return best
