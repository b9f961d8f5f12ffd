"""The entry point `core.solve`: it checks the options, and hands the program to a method."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from nfold_apps.core.arrays import Array
from nfold_apps.core.graver import method as graver
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.model.objectives import Convex, PiecewiseCosts
from nfold_apps.core.model.program import Program, engine_form
from nfold_apps.core.model.solution import TOO_WIDE, Solution
from nfold_apps.core.numerics.dual_bounds import exact_duals, lagrangian_bound
from nfold_apps.core.runtime.clock import OUT_OF_TIME, Clock, OutOfTime
from nfold_apps.core.solver import dispatch, separable_convex
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_VECTORS
from nfold_apps.spelling import option

METHODS = ("auto", "graver", "milp")


@dataclass(frozen=True)
class SolveOptions:
    """The options that the engine and both modelers share."""

    method: str = "auto"
    degree: int | None = None
    gap: float = 0.0
    limit: int = MOST_VECTORS

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.degree is not None:
            if not isinstance(self.degree, Integral) or self.degree < 1:
                raise InputError(f"degree must be a whole number from 1 up, not {self.degree!r}")
            if self.method != "graver":
                raise InputError(f"degree goes with {option('method', 'graver')}")
        if not (isinstance(self.gap, Real) and 0 <= self.gap < float("inf")):
            raise InputError(f"gap must be a share from 0 up, such as 0.01, not {self.gap!r}")


def solve(
    program: Program,
    method: str = "auto",
    degree: int | None = None,
    start: ArrayLike | None = None,
    time_limit: float | None = None,
    gap: float = 0.0,
    *,
    progress: bool | None = None,
    limit: int = MOST_VECTORS,
) -> Solution:
    """Minimise an n-fold integer program.

    Parameters
    ----------
    program : Program
    method : {"auto", "graver", "milp"}
        "auto" relaxes, rounds, repairs and proves. "graver" is the paper's algorithm, with no LP
        inside. "milp" gives the whole matrix to HiGHS.
    degree : int, optional
        With "graver", use only steps made of at most this many brick moves.
    start : array_like of shape (n, t), optional
        A feasible point to improve on.
    time_limit : float, optional
        Seconds after which the best point and bound so far are returned.
    gap : float
        Stop once ``value - bound <= gap * abs(value)``.
    progress : bool, optional
        Whether to show a bar. By default, only on long work in a terminal or notebook.
    limit : int
        With "graver", the most vectors that a basis or state space may have.

    Returns
    -------
    Solution
    """
    settings = SolveOptions(method, degree, gap, limit)
    constraints, objective = engine_form(program)
    point = None if start is None else constraints.feasible_point(start, "start")
    with Clock(time_limit, progress) as clock:
        solution = run(constraints, objective, settings, clock, point)
    if solution.prices is None:
        return solution
    return replace(solution, prices=solution.prices[: constraints.links])


def run(
    constraints: Constraints,
    objective: PiecewiseCosts | Convex,
    settings: SolveOptions,
    clock: Clock,
    start: Array | None = None,
) -> Solution:
    """`solve` for callers whose arrays are already checked. `prices` has a dual for every row."""
    if (constraints.lower > constraints.upper).any():
        return Solution("infeasible", bound=float("inf"), proof="a lower bound is above its upper")
    if settings.method == "graver":
        assert isinstance(constraints, NFoldConstraints)
        return graver.solve(constraints, objective, start, settings.degree, settings.limit, clock)
    if isinstance(objective, Convex):
        no_gap = replace(settings, gap=0.0)
        return separable_convex.solve(
            constraints, objective, start, lambda box, costs, x: run(box, costs, no_gap, clock, x)
        )
    incumbent = ProgramIncumbent(constraints, objective, settings.gap)
    if start is not None:
        incumbent.submit(start)
    try:
        with clock.showing(incumbent.relative_gap):
            dispatch.solve_program(incumbent, settings.method == "auto", clock)
    except OutOfTime:
        # Zero duals give a weak bound, at once.
        if incumbent.x is not None and incumbent.dual_bound == -math.inf:
            zero_duals = exact_duals(constraints, np.zeros(constraints.row_count))
            incumbent.update_dual_bound(
                lagrangian_bound(constraints, objective, zero_duals, incumbent.x), OUT_OF_TIME
            )
        return incumbent.solution(clock.stop_reason or OUT_OF_TIME)
    return incumbent.solution(clock.stop_reason or TOO_WIDE)
