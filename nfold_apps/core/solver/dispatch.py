"""The order in which the engine tries its means, each only if the last left the program open."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import exact, highs_mip
from nfold_apps.core.graver import method as graver
from nfold_apps.core.heuristics import sequential_decomposition
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.runtime import compile_pool, jit_fallback
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver import iterative_refinement

# Below this size the simplex method is done before the kernels would have loaded.
TINY_VARIABLES = 600
# Past so many variables, or so many times as many in a flow, HiGHS takes more than some seconds.
_QUICK_VARIABLES, _FLOW_FACTOR = 100_000, 10
# HiGHS gets this far before a method that may suit the program better.
_FIRST_NODES = 2_000
# Past this many steps of the grid, a relaxation in doubles is too coarse to be worth its time.
_LARGEST_DIRECT_COST = 2.0**36


def solve_program(record: ProgramIncumbent, auto: bool, clock: Clock) -> None:
    """Doubles first, then finer models of the costs, then arithmetic with no rounding."""
    coefficient = record.constraints.largest_coefficient
    is_knotty = coefficient > tolerances.EASY_COEFFICIENT and exact.fits(record.constraints)
    if not record.is_finished:
        iterative_refinement.without_prohibitive_costs(
            record, lambda capped: solve_program(capped, auto, clock)
        )
    if not record.is_finished and arrays.max_abs(record.costs.slopes) < _LARGEST_DIRECT_COST:
        near = _relax(record, auto, clock)
    else:
        near = None
    if not (record.is_finished or _is_easy(record)):
        exact.solve(record, clock, exact.BRIEF_EFFORT)
    if is_knotty and not record.is_finished:
        if coefficient <= tolerances.LARGEST_COEFFICIENT and near is not None:
            highs_mip.solve_full_mip(record, near, clock, _FIRST_NODES)
        if not record.is_finished:
            exact.solve(record, clock)
        # Where HiGHS could prove nothing, it has also been seen to search without end.
        if coefficient > tolerances.LARGEST_COEFFICIENT:
            return
    if near is not None and (record.is_unbounded or highs_mip.can_prove_optimality(record)):
        _branch(record, near, auto, clock)
    elif not record.is_finished:

        def solve_model(model: ProgramIncumbent, by_simplex: bool) -> None:
            if (start := _relax(model, auto, clock, at_vertex=by_simplex)) is not None:
                _branch(model, start, auto, clock)

        iterative_refinement.refine(record, solve_model, clock)
    if not (record.is_finished or is_knotty):
        exact.solve(record, clock)


def _relax(
    record: ProgramIncumbent, auto: bool, clock: Clock, *, at_vertex: bool = False
) -> Array | None:
    """Take what the relaxation gives. Return a point to branch from, if that is the next step."""
    box = record.constraints
    if auto and not record.is_finished and box.free_count > TINY_VARIABLES:
        compile_pool.with_fallback(
            partial(_by_pipeline, record, at_vertex, clock),
            partial(_while_compiling, record, clock),
            clock,
            without_numba=partial(_by_portions, record, clock),
        )
        is_relaxed = record.x is not None and not jit_fallback.is_active()
        if is_relaxed and not (at_vertex or highs_mip.can_prove_optimality(record)):
            return None
    if record.is_finished:
        return None
    near = highs_mip.solve_relaxation(record, clock)
    if not record.is_finished:
        highs_mip.rule_out_by_lattice(record, near, clock)
    return near


def _by_pipeline(record: ProgramIncumbent, at_vertex: bool, clock: Clock) -> ProgramIncumbent:
    from nfold_apps.core.solver import relax_and_round  # Small programs are spared this import.

    nodes = _FIRST_NODES if graver.may_be_cheap(record.constraints) else None
    relax_and_round.solve(record, clock, nodes, at_vertex=at_vertex)
    return record


def _by_portions(record: ProgramIncumbent, clock: Clock) -> ProgramIncumbent:
    """A first point without kernels, in case time runs out."""
    box = record.constraints
    if record.x is None and sequential_decomposition.should_run(box, clock):
        with clock.stage("first plan"):
            if (x := sequential_decomposition.find_point(box, record.costs, clock)) is not None:
                record.submit(x)
    return record


def _while_compiling(record: ProgramIncumbent, clock: Clock) -> ProgramIncumbent | None:
    """What HiGHS can do alone. Return the record if that finishes it."""
    _by_portions(record, clock)
    box = record.constraints
    is_flow = box.sparse().longest_column <= 2
    if not record.is_finished and box.free_count <= _QUICK_VARIABLES * (
        _FLOW_FACTOR if is_flow else 1
    ):
        with compile_pool.fallback_time_limit(clock):
            near = highs_mip.solve_relaxation(record, clock)
            if not record.is_finished and math.isfinite(record.dual_bound):
                highs_mip.solve_with_reduced_cost_fixing(record, near, clock)
    return record if record.is_finished else None


def _branch(record: ProgramIncumbent, near: Array, auto: bool, clock: Clock) -> None:
    if auto and not record.is_finished and graver.may_be_cheap(record.constraints):
        highs_mip.solve_full_mip(record, near, clock, _FIRST_NODES)
        if not record.is_finished:
            jit_fallback.or_else(partial(graver.close_gap, record, clock), lambda: None)
    if not record.is_finished:
        highs_mip.solve_full_mip(record, near, clock)


def _is_easy(record: ProgramIncumbent) -> bool:
    """Whether the numbers are such as HiGHS branches well on."""
    box = record.constraints
    numbers = np.append(
        box.residual(box.nearest_point(0.0)).astype(np.float64), [box.lower, box.upper]
    )
    return (
        highs_mip.can_prove_optimality(record)
        and box.largest_coefficient <= tolerances.EASY_COEFFICIENT
        and arrays.max_abs(numbers[np.isfinite(numbers)]) <= tolerances.EASY_NUMBER
    )
