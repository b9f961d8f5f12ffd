"""What a method for the linear relaxation returns. None of it is a claim until it is checked."""

from __future__ import annotations

from dataclasses import dataclass

from nfold_apps.core.arrays import Array


@dataclass(frozen=True)
class LpSolution:
    x: Array
    # For each row, the linking ones first.
    duals: Array
    # The prices appear to prove that not even a fractional point exists.
    looks_infeasible: bool
    # The cost of x and its distance from the prices' bound, where x is not whole.
    value: float = 0.0
    gap: float = 0.0
