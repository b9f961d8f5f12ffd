"""What is known of each variable's range, and how much of it is wanted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel

# A goal has three rows: a range must reach down to the first, up to the second, and be as wide as
# the third. It has a column for each variable, or one for all. This one asks for sharp ends.
SHARP = np.array([[-np.inf], [np.inf], [0.0]])


def goal_of(goal: Array, variables: Array | int) -> Array:
    return goal[:, np.minimum(variables, goal.shape[1] - 1)]


def whole_goal(goal: Array) -> Array:
    """The same goal for whole numbers."""
    return np.vstack([np.floor(goal[0]), np.ceil(goal[1:])])


@inline_kernel
def aim(bounds: Array, seen: Array, goal: Array, j: int, side: int) -> float:
    """The value that variable j should still be pushed to, on its low (0) or high (1) side."""
    k = min(j, goal.shape[1] - 1)
    if side:
        return float(min(bounds[1, j], max(goal[1, k], seen[0, j] + goal[2, k])))
    return float(max(bounds[0, j], min(goal[0, k], seen[1, j] - goal[2, k])))


class Intervals:
    """For each variable, proven `bounds` and the extremes `seen` in solutions; row 0 is low."""

    def __init__(self, bounds: Array, seen: Array, tolerance: float, goal: Array = SHARP) -> None:
        self.bounds, self.seen, self.tolerance, self.goal = bounds, seen, tolerance, goal

    def aiming(self, goal: Array) -> Intervals:
        """A view in which an end is open only while it could meet or miss the goal."""
        return Intervals(self.bounds, self.seen, self.tolerance, goal)

    def of(self, variables: Array) -> Intervals:
        bounds, seen = (ends.take(variables, axis=1) for ends in (self.bounds, self.seen))
        goal = self.goal if self.goal.shape[1] == 1 else self.goal.take(variables, axis=1)
        return Intervals(bounds, seen, self.tolerance, goal)

    def observe(self, ends: Sequence[Array] | Array, at: Array | slice = np.s_[:]) -> None:
        low, high = ends
        self.seen[0, at] = np.minimum(self.seen[0, at], low)
        self.seen[1, at] = np.maximum(self.seen[1, at], high)

    def narrow(self, ends: Sequence[Array] | Array, at: Array | slice = np.s_[:]) -> None:
        low, high = ends
        self.bounds[0, at] = np.maximum(self.bounds[0, at], low)
        self.bounds[1, at] = np.minimum(self.bounds[1, at], high)

    def aims(self, at: Array | int) -> Array:
        """As the kernel `aim`, for both sides."""
        (below, above, width), (low, high) = goal_of(self.goal, at), self.seen[:, at]
        aims = np.minimum(below, high - width), np.maximum(above, low + width)
        return np.asarray(np.clip(aims, *self.bounds[:, at]))

    def is_open(self, at: Array | int) -> Array:
        """Whether the low and the high end are still unsettled."""
        bounds, seen, slack = self.bounds[:, at], self.seen[:, at], 10 * self.tolerance
        is_open = np.array([seen[0] > bounds[0] + slack, seen[1] < bounds[1] - slack])
        if self.goal is SHARP:
            return is_open
        below, above, width = goal_of(self.goal, at)
        may_meet = (bounds[0] <= below) & (bounds[1] >= above) & (bounds[1] - bounds[0] >= width)
        is_narrow = seen[1] - seen[0] < width - slack
        is_short = np.array([seen[0] > below + slack, seen[1] < above - slack])
        return np.asarray(is_open & may_meet & (is_narrow | is_short))

    def widest(self, at: Array) -> tuple[Array, Array, Array]:
        """The low end, the high end and the width that no range exceeds."""
        low, high = self.bounds[:, at]
        return low, high, high - low

    def narrowest(self, at: Array) -> tuple[Array, Array, Array]:
        """The same, that each range is sure to reach."""
        low, high = self.seen[:, at]
        return low, high, high - low

    def still_open(self, variables: Array) -> Array:
        return np.asarray(variables[self.is_open(variables).any(axis=0)])
