"""A program with choices, and what a search for its optimum must reach."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Protocol

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import Sparse
from nfold_apps.core.model.objectives import Pieces
from nfold_apps.core.numerics.dual_bounds import Prices, affordable, lower_bound

Money = Fraction | float
# The kinds of variables. One that the others imply is whole whenever they are.
IMPLIED, QUANTITY, CHOICE, MAJOR_CHOICE = range(4)


class Goal(Protocol):
    """Keeps the best plan. Its costs include `paid`, which is spent whatever a program chooses."""

    @property
    def gap(self) -> float: ...
    @property
    def paid(self) -> Money: ...
    @property
    def value(self) -> Money:
        """The cost of the best plan, less `paid`."""

    def allowance(self, value: Money) -> float:
        """How far below a value, less `paid`, a bound may lie and still settle it."""

    def settles(self, bound: Money) -> bool: ...
    def offer(self, x: Array) -> None:
        """Take a point whose choices are whole. Its quantities may be fractions."""

    def show(self, value: float, bound: float) -> None:
        """Figures for the progress bar alone."""


@dataclass(frozen=True)
class Choosing:
    """All variables are integers with finite bounds. Once the choices are made, it is convex."""

    region: Sparse
    costs: Pieces
    kinds: Array

    @property
    def open_choices(self) -> Array:
        return np.flatnonzero((self.kinds >= CHOICE) & (self.region.lower < self.region.upper))

    def within(self, lower: Array, upper: Array) -> Choosing:
        return replace(self, region=self.region.within(lower, upper))

    def fixing(self, places: Array, x: Array) -> Choosing:
        """With the variables at these places held at their values in x."""
        lower, upper = self.region.lower.copy(), self.region.upper.copy()
        lower[places] = upper[places] = x[places]
        return self.within(lower, upper)

    def bound(self, prices: Prices, near: Array) -> Money:
        return (
            lower_bound(self.region, self.costs, prices, self.region.nearest(near))
            * self.costs.unit
        )

    def cheaper_than(self, value: Money, prices: Prices, near: Array) -> Choosing:
        """Bounds that keep every point up to this cost."""
        budget = (value - self.bound(prices, near)) / self.costs.unit
        box = affordable(self.region, self.costs, prices, max(float(budget), 0.0))
        return self.within(box.lower, box.upper)


def best_of(bounds: Iterable[Money], goal: Goal) -> Money:
    """Run a search until it settles the goal, or ends."""
    best: Money = -math.inf
    for bound in bounds:
        if goal.settles(best := max(best, bound)):
            break
    return best
