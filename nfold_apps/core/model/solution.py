"""What a solve returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from nfold_apps.core.arrays import Array

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "unknown"]

WITHIN_GAP = "stopped within the requested gap"
TOO_WIDE = "the numbers span too wide a range for a proof at this size"


class AugmentationStep(NamedTuple):
    """One augmentation: its step size, and the objective's value after it."""

    size: int
    value: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of `solve`.

    Attributes
    ----------
    status : {"optimal", "feasible", "infeasible", "unbounded", "unknown"}
    x : ndarray of shape (n, t), or None
        The best point found, checked in exact arithmetic.
    value : number or None
        Its cost.
    bound : number
        A proven lower bound on the cost of every point.
    proof : str
        The route that settled the status, or why none did.
    prices : ndarray of shape (r,), or None
        The relaxation's change in cost for a unit more of each `b_link`.
    steps : tuple of (size, value)
        The augmentations of ``method="graver"``.
    """

    status: Status
    x: Array | None = field(default=None, repr=False)
    value: float | None = None
    bound: float = -math.inf
    proof: str = ""
    prices: Array | None = field(default=None, repr=False)
    steps: tuple[AugmentationStep, ...] = field(default=(), repr=False)


def distance_to_bound(solution: Solution) -> float:
    """At least the exact difference between a solution's value and its bound."""
    assert solution.value is not None
    distance = solution.value - solution.bound
    is_exact = solution.status == "optimal" and not distance
    return 0.0 if is_exact else distance + 4 * math.ulp(solution.value)
