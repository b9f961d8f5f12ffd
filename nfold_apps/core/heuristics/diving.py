"""LP diving: tighten the bounds of fractional variables, solve the LP again, and repeat.

A dive follows one path of a branch-and-bound tree, with at most one level of backtracking
(Achterberg, "Constraint Integer Programming", 2007). Here the caller supplies the rounding rule,
and judges each LP solution itself. A dive that fails proves nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array


class BoundChange(NamedTuple):
    column: int
    lower: float
    upper: float


class Backtrack(NamedTuple):
    """The other branch, which is taken if the LP has no solution or its solution is rejected."""

    change: BoundChange
    rejects: Callable[[Array], bool]


class DiveStep(NamedTuple):
    """The bound changes that are made together before the next LP."""

    changes: Sequence[BoundChange]
    backtrack: Backtrack | None = None


def dive(
    simplex: highs.Simplex,
    x: Array,
    rounding_rule: Callable[[Array], DiveStep | None],
    max_steps: int | None = None,
) -> Iterator[tuple[Array | None, float]]:
    """Dive from the LP solution x, and yield the LP's solution and bound after each step.

    The dive ends when the rule returns None, after `max_steps`, or after yielding None for an LP
    with no solution. The changed bounds stay in `simplex`.
    """
    for _ in itertools.count() if max_steps is None else range(max_steps):
        if (step := rounding_rule(x)) is None:
            return
        for change in step.changes:
            simplex.set_bounds(*change)
        outcome = simplex.solve()
        if step.backtrack is not None and (outcome.x is None or step.backtrack.rejects(outcome.x)):
            simplex.set_bounds(*step.backtrack.change)
            outcome = simplex.solve()
        yield outcome.x, outcome.bound
        if outcome.x is None:
            return
        x = outcome.x
