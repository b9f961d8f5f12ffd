"""The order in which the engine tries its means, each only if the last left the program open."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from nfold_apps.core import arrays, exact, milp, portions, refine, trust
from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.graver import method as graver
from nfold_apps.core.kernels import fallback, workshop
from nfold_apps.core.solution import Record

# Below this size the simplex method is done before the kernels would have loaded.
TINY_VARIABLES = 600
# Past so many variables, or so many times as many in a flow, HiGHS takes more than some seconds.
_QUICK_VARIABLES, _FLOW_FACTOR = 100_000, 10
# HiGHS gets this far before a method that may suit the program better.
_FIRST_NODES = 2_000
# Past this many steps of the grid, a relaxation in doubles is too coarse to be worth its time.
_LARGEST_DIRECT_COST = 2.0**36


def close(record: Record, auto: bool, clock: Clock) -> None:
    """Doubles first, then finer models of the costs, then arithmetic with no rounding."""
    coefficient = record.constraints.largest_coefficient
    is_knotty = coefficient > trust.EASY_COEFFICIENT and exact.fits(record.constraints)
    if not record.finished:
        refine.without_prohibitive_costs(record, lambda capped: close(capped, auto, clock))
    if not record.finished and arrays.largest(record.costs.slopes) < _LARGEST_DIRECT_COST:
        near = _relax(record, auto, clock)
    else:
        near = None
    if not (record.finished or _is_easy(record)):
        exact.solve(record, clock, exact.BRIEF_EFFORT)
    if is_knotty and not record.finished:
        if coefficient <= trust.LARGEST_COEFFICIENT and near is not None:
            milp.solve_whole(record, near, clock, _FIRST_NODES)
        if not record.finished:
            exact.solve(record, clock)
        # Where HiGHS could prove nothing, it has also been seen to search without end.
        if coefficient > trust.LARGEST_COEFFICIENT:
            return
    if near is not None and (record.unbounded or milp.can_close(record)):
        _branch(record, near, auto, clock)
    elif not record.finished:

        def solve_model(model: Record, by_simplex: bool) -> None:
            if (start := _relax(model, auto, clock, at_vertex=by_simplex)) is not None:
                _branch(model, start, auto, clock)

        refine.refine(record, solve_model, clock)
    if not (record.finished or is_knotty):
        exact.solve(record, clock)


def _relax(record: Record, auto: bool, clock: Clock, *, at_vertex: bool = False) -> Array | None:
    """Take what the relaxation gives. Return a point to branch from, if that is the next step."""
    box = record.constraints
    if auto and not record.finished and box.free_count > TINY_VARIABLES:
        workshop.rather_than_wait(
            partial(_by_pipeline, record, at_vertex, clock),
            partial(_while_compiling, record, clock),
            clock,
            instead=partial(_by_portions, record, clock),
        )
        is_relaxed = record.x is not None and not fallback.is_active()
        if is_relaxed and not (at_vertex or milp.can_close(record)):
            return None
    if record.finished:
        return None
    near = milp.solve_relaxation(record, clock)
    if not record.finished:
        milp.rule_out_by_lattice(record, near, clock)
    return near


def _by_pipeline(record: Record, at_vertex: bool, clock: Clock) -> Record:
    from nfold_apps.core.fast import pipeline  # Small programs are spared this import.

    nodes = _FIRST_NODES if graver.may_be_cheap(record.constraints) else None
    pipeline.solve(record, clock, nodes, at_vertex=at_vertex)
    return record


def _by_portions(record: Record, clock: Clock) -> Record:
    """A first point without kernels, in case time runs out."""
    box = record.constraints
    if record.x is None and portions.is_wise(box, clock):
        with clock.stage("first plan"):
            if (x := portions.good_point(box, record.costs, clock)) is not None:
                record.offer(x)
    return record


def _while_compiling(record: Record, clock: Clock) -> Record | None:
    """What HiGHS can do alone. Return the record if that finishes it."""
    _by_portions(record, clock)
    box = record.constraints
    is_flow = box.sparse().longest_column <= 2
    if not record.finished and box.free_count <= _QUICK_VARIABLES * (
        _FLOW_FACTOR if is_flow else 1
    ):
        with workshop.briefly(clock):
            near = milp.solve_relaxation(record, clock)
            if not record.finished and math.isfinite(record.bound):
                milp.solve_by_prices(record, near, clock)
    return record if record.finished else None


def _branch(record: Record, near: Array, auto: bool, clock: Clock) -> None:
    if auto and not record.finished and graver.may_be_cheap(record.constraints):
        milp.solve_whole(record, near, clock, _FIRST_NODES)
        if not record.finished:
            fallback.or_else(partial(graver.close_gap, record, clock), lambda: None)
    if not record.finished:
        milp.solve_whole(record, near, clock)


def _is_easy(record: Record) -> bool:
    """Whether the numbers are such as HiGHS branches well on."""
    box = record.constraints
    numbers = np.append(box.error(box.nearest(0.0)).astype(np.float64), [box.lower, box.upper])
    return (
        milp.can_close(record)
        and box.largest_coefficient <= trust.EASY_COEFFICIENT
        and arrays.largest(numbers[np.isfinite(numbers)]) <= trust.EASY_NUMBER
    )
