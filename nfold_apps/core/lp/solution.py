"""What an LP method returns. It is approximate, and no claim rests on it until it is verified."""

from __future__ import annotations

from dataclasses import dataclass

from nfold_apps.core.arrays import Array


@dataclass(frozen=True)
class LpSolution:
    # The primal point, in the shape of the bounds.
    x: Array
    # (rows,): y, with the linking rows first. The reduced costs are c - A'y.
    duals: Array
    # The duals appear to be a Farkas certificate: b'y exceeds the greatest y'A x within the bounds.
    looks_infeasible: bool
    # The cost of x, and its distance from the duals' Lagrangian bound. Only the interior point
    # method sets these.
    value: float = 0.0
    gap: float = 0.0
