"""The set of values that one integer variable can take, which may have gaps.

Two solutions define a line, and all its lattice points within the bounds are solutions too. An
integer program is solved only for values that such lines leave undecided, so there are far fewer
solves than values.
"""

from __future__ import annotations

import math

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.bounds_solver import BoundsSolver
from nfold_apps.core.cell_bounds.first_solution import first_solution
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.numerics.lattice import Lattice, column_vectors
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver.engine import SolveOptions


def all_values(solver: BoundsSolver, variable: int, settings: SolveOptions, clock: Clock) -> Array:
    """All feasible values of a variable, sorted. Its bounds must be sharp and finite."""
    low, high = (int(bound) for bound in solver.intervals.bounds[:, variable])
    system = solver.system.with_bounds(*solver.intervals.bounds)
    # Both are indexed by the value minus `low`.
    is_attained, is_decided = np.zeros((2, high - low + 1), bool)
    is_attained[[0, -1]] = is_decided[[0, -1]] = True
    assert solver.base is not None
    if solver.uses_kernels:
        for bound in (low, high):
            run = solver.consecutive_values(variable, bound)
            passed = np.s_[min(run) - low : max(run) - low + 1]
            is_attained[passed] = is_decided[passed] = True
    latest = solver.base
    at = 0
    stride = 0  # It is computed when the first gap shows.
    is_attained[int(latest[variable]) - low] = is_decided[int(latest[variable]) - low] = True
    while not is_decided[at := at + int(np.argmin(is_decided[at:]))]:
        clock.check(at / len(is_decided))
        undecided = int(np.argmax(is_decided[at:]))
        x = _next_solution(
            system, variable, low + at, low + at + undecided - 1, latest, settings, clock
        )
        found = at + undecided if x is None else int(x[variable]) - low
        is_decided[at:found] = True
        if found > at and not stride:
            stride = _stride(system, variable, clock)
            is_decided[np.arange(len(is_decided)) % stride != 0] = True
        if x is not None:
            on_line = _values_on_line(system, x, x - latest, variable) - low
            is_attained[on_line] = is_decided[on_line] = True
            latest = x
    return np.flatnonzero(is_attained) + low


def _next_solution(
    system: System,
    variable: int,
    low: int,
    high: int,
    near: Array,
    settings: SolveOptions,
    clock: Clock,
) -> Array | None:
    """A solution with the least value from `low` to `high`, if there is any."""
    lower, upper = system.lower.copy(), system.upper.copy()
    lower[variable] = upper[variable] = low
    # Try `low` itself first. Staying near the last solution gives a short move, and so a long line.
    radius = 2 * abs(low - near[variable])
    neighbourhood = (np.maximum(lower, near - radius), np.minimum(upper, near + radius))
    for box in (neighbourhood, (lower, upper)):
        try:
            x = first_solution(system.with_bounds(*box).tightened(clock), settings, clock)
        except Conflict:
            continue
        if x is None:
            raise OutOfTime
        return x
    if high == low:
        return None
    upper[variable] = high
    try:
        solver = BoundsSolver(system.with_bounds(lower, upper), settings, clock)
    except Conflict:
        return None
    solver.close_bounds(np.array([variable]), clock)
    if solver.intervals.is_open(variable)[0]:
        raise OutOfTime
    return solver.witness(variable, solver.intervals.attained[0, variable])


def _values_on_line(system: System, x: Array, direction: Array, variable: int) -> Array:
    """The variable's values at the lattice points of a line, within the bounds."""
    moved = np.flatnonzero(direction)
    step = direction[moved].astype(np.int64)
    divisor = np.gcd.reduce(step)
    step_limits = (np.array([system.lower[moved], system.upper[moved]]) - x[moved]) / (
        step // divisor
    )
    multipliers = np.arange(
        math.ceil(step_limits.min(axis=0).max()), math.floor(step_limits.max(axis=0).min()) + 1
    )
    return np.asarray(int(x[variable]) + multipliers * (int(direction[variable]) // divisor))


def _stride(system: System, variable: int, clock: Clock) -> int:
    """A number that divides the difference of any two values, from the equations alone."""
    free = np.flatnonzero(system.lower < system.upper)
    reduced = system.subsystem(free, np.zeros(len(system.lower)))[0]
    if reduced.matrix.nnz > SETTINGS.max_stride_entries:
        return 1
    vectors, rows = column_vectors(reduced.matrix), len(reduced.rhs)
    # Add a last coordinate that copies the variable. In echelon form, its pivot is the smallest
    # change of the variable that keeps all equations.
    vectors[int(np.searchsorted(free, variable))][rows] = 1
    return Lattice(vectors, clock).basis[rows][rows]
