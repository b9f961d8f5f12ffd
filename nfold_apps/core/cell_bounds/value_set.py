"""Every value that one variable can take, in far fewer solves than there are values.

Two solutions lie on a line, and so do all its lattice points within the bounds. Only where such
lines leave a hole is an integer program asked for the next value.
"""

from __future__ import annotations

import math

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.bounds_solver import BoundsSolver
from nfold_apps.core.cell_bounds.first_solution import first_solution
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.numerics.lattice import Lattice, column_vectors
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver.engine import Settings

_MOST_LATTICE_ENTRIES = 100_000


def all_values(squeeze: BoundsSolver, variable: int, settings: Settings, clock: Clock) -> Array:
    """The variable's bounds must be sharp and finite."""
    low, high = (int(end) for end in squeeze.span.bounds[:, variable])
    system = squeeze.system.within(*squeeze.span.bounds)
    is_taken, is_known = np.zeros((2, high - low + 1), bool)
    is_taken[[0, -1]] = is_known[[0, -1]] = True
    assert squeeze.base is not None
    if squeeze.walks:
        for end in (low, high):
            run = squeeze.unbroken_run(variable, end)
            passed = np.s_[min(run) - low : max(run) - low + 1]
            is_taken[passed] = is_known[passed] = True
    latest, at, stride = squeeze.base, 0, 0
    is_taken[int(latest[variable]) - low] = is_known[int(latest[variable]) - low] = True
    while not is_known[at := at + int(np.argmin(is_known[at:]))]:
        clock.check(at / len(is_known))
        hole = int(np.argmax(is_known[at:]))
        x = _next_solution(system, variable, low + at, low + at + hole - 1, latest, settings, clock)
        found = at + hole if x is None else int(x[variable]) - low
        is_known[at:found] = True
        if found > at and not stride:
            stride = _stride(system, variable, clock)
            is_known[np.arange(len(is_known)) % stride != 0] = True
        if x is not None:
            on_line = _line(system, x, x - latest, variable) - low
            is_taken[on_line] = is_known[on_line] = True
            latest = x
    return np.flatnonzero(is_taken) + low


def _next_solution(
    system: System,
    variable: int,
    low: int,
    high: int,
    near: Array,
    settings: Settings,
    clock: Clock,
) -> Array | None:
    """A solution with the least value from `low` to `high`, if there is any."""
    for most in dict.fromkeys((low, high)):
        lower, upper = system.lower.copy(), system.upper.copy()
        lower[variable], upper[variable] = low, most
        # Staying close to the last solution gives a short move, and so a long line.
        reach = 2 * abs(low - near[variable])
        close = (np.maximum(lower, near - reach), np.minimum(upper, near + reach))
        for box in (close, (lower, upper)) if most == low else ((lower, upper),):
            try:
                if most == low:
                    x = first_solution(system.within(*box).tightened(clock), settings, clock)
                    if x is None:
                        raise OutOfTime
                    return x
                part = BoundsSolver(system.within(*box), settings, clock)
            except Conflict:
                continue
            part.settle(np.array([variable]), clock)
            if part.span.is_open(variable)[0]:
                raise OutOfTime
            return part.witness(variable, part.span.seen[0, variable])
    return None


def _line(system: System, x: Array, direction: Array, variable: int) -> Array:
    """The variable's values at the lattice points of a line, within the bounds."""
    moved = np.flatnonzero(direction)
    step = direction[moved].astype(np.int64)
    divisor = np.gcd.reduce(step)
    ends = (np.array([system.lower[moved], system.upper[moved]]) - x[moved]) / (step // divisor)
    times = np.arange(math.ceil(ends.min(axis=0).max()), math.floor(ends.max(axis=0).min()) + 1)
    return np.asarray(int(x[variable]) + times * (int(direction[variable]) // divisor))


def _stride(system: System, variable: int, clock: Clock) -> int:
    """A number that divides the difference of any two values, from the equations alone."""
    free = np.flatnonzero(system.lower < system.upper)
    loose = system.part(free, np.zeros(len(system.lower)))[0]
    if loose.matrix.nnz > _MOST_LATTICE_ENTRIES:
        return 1
    vectors, rows = column_vectors(loose.matrix), len(loose.rhs)
    vectors[int(np.searchsorted(free, variable))][rows] = 1
    return Lattice(vectors, clock).basis[rows][rows]
