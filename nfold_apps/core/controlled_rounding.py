"""Controlled rounding as an n-fold program: each figure goes to a multiple, and the sums hold."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import highs_mip
from nfold_apps.core.cell_bounds.local_search import TACTICS, LocalSearch, repair
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime import jit_fallback
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver import dispatch

# The fixed effort: the nodes of a search; and past so many figures, the gap at which it ends.
_NODES, _MANY_FIGURES, _NEAR_ENOUGH = 100, 25_000, 0.005
# With more sums than this for each figure, branching seldom finds a point in a large table.
_TANGLED = 3.5
_BURSTS, _WORK_PER_ENTRY = 400, 30
# Remainders that are not whole are told apart to this share of the base.
_FINENESS = 1e6
# 0.3 is a multiple of 0.1, though not in doubles.
_NOISE = 2.0**-50


@dataclass(frozen=True)
class Rounded:
    """`bound` is on the total change, among roundings in which no more figures go further.

    It is infinite if there is none.
    """

    multiples: Array | None
    bound: float
    is_optimal: bool


def rounded(
    system: System, values: Array, counts: Array, base: float, gap: float | None, clock: Clock
) -> Rounded:
    """Round the `values` that solve a system with sides of 0. With no `gap`, the effort is fixed.

    Only those that `counts` marks must go to a neighbouring multiple, and only their change counts.
    """
    floors, rests, unit = _divided(values, base)
    shares, rests, least = rests / unit, np.rint(rests) * counts, np.where(values < 0, -np.inf, 0.0)
    # Counted from the floors.
    lower, upper = np.where(counts, 0.0, least - floors), np.where(counts, shares > 0, np.inf)
    near = replace(system, rhs=-(system.matrix @ floors), lower=lower, upper=upper, integer=True)
    if system.plain_rows is not None:
        near = replace(near, plain_rows=lambda: (plain := system.plain().matrix, -(plain @ floors)))
    rates = (unit - 2 * rests) * counts
    record = ProgramIncumbent(_region(near), PiecewiseCosts.linear(rates), _gap(near, gap))
    spare, penalty, only_bound = None, 0.0, gap is None and _is_tangled(near)
    with contextlib.suppress(OutOfTime):
        if only_bound:
            spare = jit_fallback.or_else(lambda: _searched(near, shares, clock), lambda: None)
        _solve(record, spare, only_bound, gap, clock)
        if record.x is None and spare is None and record.dual_bound < math.inf:
            spare = jit_fallback.or_else(lambda: _searched(near, shares, clock), lambda: None)
            if spare is not None:
                record.submit(spare)
        if record.x is None:
            penalty = 2 * unit * counts.sum() + 1
            wide = near.within(np.maximum(lower - counts, least - floors), upper + counts)
            breaks = np.column_stack([0 * rates, np.where(counts, upper, 1)])
            slopes = np.column_stack([-(penalty + unit) * counts, rates, (penalty + unit) * counts])
            record = ProgramIncumbent(
                _region(wide), PiecewiseCosts.scaled(breaks, slopes), gap or 0.0
            )
            _solve(record, spare, only_bound, gap, clock)
    if record.x is None:
        return Rounded(None, math.inf if record.dual_bound == math.inf and penalty else 0.0, False)
    beyond = np.maximum(lower - record.x, record.x - upper).clip(0).sum()
    bound = float(record.dual_bound * record.costs.unit) - penalty * beyond + rests.sum()
    bound = max(bound, np.minimum(rests, unit - rests).sum())
    return Rounded(record.x + floors, bound * base / unit, record.value <= record.dual_bound)


def _divided(values: Array, base: float) -> tuple[Array, Array, float]:
    """How many times the base goes into each value, the remainder, and the base in its units."""
    if base % 1 == 0 and (values % 1 == 0).all():
        return values // base, values % base, base
    times = values / base
    times = np.where(
        np.abs(times - np.rint(times)) <= _NOISE * np.abs(times), np.rint(times), times
    )
    return np.floor(times), times % 1 * _FINENESS, _FINENESS


def _gap(system: System, gap: float | None) -> float:
    if gap is not None:
        return gap
    return _NEAR_ENOUGH * (len(system.lower) > _MANY_FIGURES)


def _is_tangled(system: System) -> bool:
    size = len(system.lower)
    return size > dispatch.TINY_VARIABLES and system.matrix.nnz > _TANGLED * size


def _region(system: System) -> SparseConstraints:
    """The linking rows come first."""
    rows = np.arange(len(system.rhs))
    rows = rows if system.is_implied is None else rows[~system.is_implied]
    is_link = (
        np.ones(len(rows), bool) if system.layout is None else system.layout.row_bricks[rows] < 0
    )
    rows = rows[np.argsort(~is_link, kind="stable")]
    sides = system.rhs[rows].astype(np.int64)
    return SparseConstraints(
        system.matrix[rows].tocsc(), sides, int(is_link.sum()), system.lower, system.upper
    )


def _solve(
    record: ProgramIncumbent, start: Array | None, only_bound: bool, gap: float | None, clock: Clock
) -> None:
    if start is not None:
        record.submit(start)
    clock.gap = record.relative_gap
    if gap is not None:
        return dispatch.solve_program(record, True, clock)
    if record.constraints.free_count > dispatch.TINY_VARIABLES and not only_bound:
        from nfold_apps.core.solver import relax_and_round

        jit_fallback.or_else(
            lambda: relax_and_round.solve(record, clock, _NODES, at_vertex=False), lambda: None
        )
        if record.x is not None:
            return None
    if not record.is_finished:
        near = highs_mip.solve_relaxation(record, clock)
        if not (record.is_finished or (only_bound and start is not None)):
            highs_mip.solve_full_mip(record, near, clock, _NODES * (1 if only_bound else 20))
    return None


def _searched(system: System, near: Array, clock: Clock) -> Array | None:
    """A point by local search, in which as few totals as it can are one step out of bounds."""
    search, best, fewest = LocalSearch(system), None, math.inf
    state = search.state(np.rint(near))
    for burst in range(_BURSTS):
        clock.check(burst / _BURSTS)
        repair(
            search.rows,
            state,
            TACTICS[0],
            _WORK_PER_ENTRY * len(search.rows.values) // (1 + 9 * (burst % 4 > 0)),
        )
        x = search.with_slacks(state)
        beyond = np.maximum(system.lower - x, x - system.upper).clip(0)
        if (
            beyond.max() <= 1
            and beyond.sum() < fewest
            and not (system.matrix @ x != system.rhs).any()
        ):
            best, fewest = x.astype(np.int64), beyond.sum()
        if not fewest:
            break
    return best
