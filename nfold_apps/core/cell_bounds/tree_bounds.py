"""A first solution and cell bounds by `tree_search`, for systems with weighted rows.

A first solution takes in the rows one at a time, shortest first, and repairs each. A bound is found
by bisection: the variable is held beyond a value, and the search gives a solution or a proof that
there is none. An infinite bound is attained by a ray, which is a solution of the recession cone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.intervals import Intervals, target_value
from nfold_apps.core.cell_bounds.local_search import LocalSearch, RangedRows
from nfold_apps.core.cell_bounds.settings import SETTINGS, PushEffort
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.cell_bounds.tree_search import (
    CHANGED,
    INFEASIBLE,
    IS_INEXACT,
    SOLVED,
    STOPPED,
    VIOLATED,
    WORK,
    Tree,
    enqueue,
    list_violation,
    move,
    new_tree,
    restrict,
    search,
    undo,
)
from nfold_apps.core.cell_bounds.witnesses import (
    Witnesses,
    WitnessLog,
    flush_log,
    has_capacity,
    log_solution,
    new_log,
)
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# A kernel returns after this much work, so that the clock can be checked.
_WORK_PER_CALL = 20_000_000
# Indices into `progress`: the next row or variable, and the failures that no success made up for.
_NEXT = 0
_FAILURES = 1


def _start(system: System, x: Array) -> tuple[LocalSearch, Tree | None]:
    """The system's rows with ranges for slacks, and a search at x unless x is too large."""
    # Short rows propagate best.
    ranged = LocalSearch(replace(system, plain_rows=None))
    tree = new_tree(ranged.rows, x, ranged.matrix @ x, system.tolerance)
    return ranged, tree if (np.abs(x) <= tree.limits)[~ranged.is_slack].all() else None


def fit_rows(system: System, clock: Clock) -> Array:
    """A point that satisfies as many rows as the search could. Raises Conflict on a proof."""
    x = np.clip(0.0, system.lower, system.upper)
    ranged, tree = _start(system, x)
    if tree is None:
        return np.asarray(x)
    ranges, progress = ranged.rows.ranges, np.zeros(2, np.int64)
    rows = ranged.rows._replace(ranges=np.full_like(ranges, np.inf) * [[-1], [1]])
    order = np.argsort(np.diff(rows.starts), kind="stable")
    effort = PushEffort(SETTINGS.tree_fitting_work, SETTINGS.tree_fitting_patience)
    while progress[_NEXT] < len(order) and progress[_FAILURES] < effort.patience:
        clock.check(progress[_NEXT] / len(order))
        if not _take_in_rows(rows, tree, ranges, order, effort, progress):
            raise Conflict
    x = ranged.with_slacks(tree.x)
    # A slack that is cut back to its bounds leaves its row violated.
    return np.asarray(np.clip(x, system.lower, system.upper))


def close_by_tree_search(
    system: System,
    base: Array,
    intervals: Intervals,
    wanted: Array,
    effort: PushEffort,
    witnesses: Witnesses,
    clock: Clock,
) -> None:
    """Attain the wanted bounds from the solution `base`, and tighten those that are not sharp."""
    wanted = intervals.still_open(wanted)
    is_endless = np.isinf(intervals.target_values(wanted)) & intervals.is_open(wanted)
    if is_endless.any():
        cone = np.where(np.isinf(intervals.bounds), intervals.bounds, 0.0)
        # A real ray must be long beside the tolerance.
        length = 1.0 if system.integer else SETTINGS.ray_length
        goal = np.array([[-length], [length], [0.0]])
        rays = Intervals(cone, np.zeros_like(cone), system.tolerance, goal)
        homogeneous = replace(system, rhs=0 * system.rhs)
        endless = wanted[is_endless.any(axis=0)]
        _close(homogeneous, 0 * base, rays, endless, effort, Witnesses(), clock)
        is_ray = np.abs(rays.attained) >= length
        intervals.attained[is_ray] = intervals.bounds[is_ray]
    _close(system, base, intervals, intervals.still_open(wanted), effort, witnesses, clock)


def _close(
    system: System,
    base: Array,
    intervals: Intervals,
    wanted: Array,
    effort: PushEffort,
    witnesses: Witnesses,
    clock: Clock,
) -> None:
    if not len(wanted):
        return
    ranged, tree = _start(system.with_bounds(*intervals.bounds), base)
    progress, log = np.zeros(2, np.int64), new_log(len(base))
    limits = intervals.bounds, intervals.attained, intervals.goal
    while tree and progress[_NEXT] < len(wanted) and progress[_FAILURES] < effort.patience:
        clock.check(progress[_NEXT] / len(wanted))
        # Real sums drift as the point moves.
        tree.sums[:] = ranged.matrix @ base
        _bisect_all(ranged.rows, tree, base, *limits, wanted, effort, progress, log)
        flush_log(log, witnesses)


@kernel
def _take_in_rows(
    rows: RangedRows, tree: Tree, ranges: Array, order: Array, effort: PushEffort, progress: Array
) -> bool:
    """Give the next rows their ranges, and repair each. Return False if that is impossible."""
    counts, work_left = tree.counts, _WORK_PER_CALL
    while progress[_NEXT] < len(order) and work_left > 0:
        row = order[progress[_NEXT]]
        progress[_NEXT] += 1
        rows.ranges[0, row], rows.ranges[1, row] = ranges[0, row], ranges[1, row]
        list_violation(rows, tree, row)
        if not counts[VIOLATED]:
            continue
        work = effort.work * (rows.starts[row + 1] - rows.starts[row] + 10)
        counts[WORK], counts[IS_INEXACT], tree.merit[0] = work, 0, 0.0
        enqueue(rows, tree, row)
        outcome = search(rows, tree)
        if outcome == INFEASIBLE:
            return False
        undo(rows, tree, 0, False)
        work_left -= work - counts[WORK]
        progress[_FAILURES] = max(progress[_FAILURES] + (1 if outcome == STOPPED else -1), 0)
        # Rows that stay violated are left to other methods.
        while counts[VIOLATED]:
            row = tree.violated[0]
            rows.ranges[0, row], rows.ranges[1, row] = -np.inf, np.inf
            list_violation(rows, tree, row)
    return True


@kernel
def _bisect_all(
    rows: RangedRows,
    tree: Tree,
    base: Array,
    bounds: Array,
    attained: Array,
    goal: Array,
    wanted: Array,
    effort: PushEffort,
    progress: Array,
    log: WitnessLog,
) -> None:
    """Close the next wanted bounds, until the work of a call is spent or the log is full."""
    work_left, min_step = _WORK_PER_CALL, 10 * tree.tolerance if tree.tolerance else 1.0
    while progress[_NEXT] < len(wanted) and work_left > 0 and progress[_FAILURES] < effort.patience:
        j = wanted[progress[_NEXT]]
        for side in (1, 0):
            sign, refuted, outcome = 2 * side - 1, 0, SOLVED
            while outcome != STOPPED:
                if not has_capacity(log):
                    return
                value, reached = target_value(bounds, attained, goal, j, side), attained[side, j]
                if not sign * (value - reached) >= min_step:
                    break
                # The target itself is the likeliest bound, and next the value attained so far.
                if np.isinf(value):
                    value = reached + sign * max(abs(reached), min_step)
                elif refuted:
                    value = reached + sign * (
                        np.ceil(abs(value - reached) / 2) if refuted > 1 else 1
                    )
                tree.counts[WORK], tree.counts[IS_INEXACT], tree.merit[0] = effort.work, 0, 0.0
                outcome = _search_beyond(rows, tree, j, side, value)
                work_left -= effort.work - tree.counts[WORK] + 10
                _log_and_return(rows, tree, base, attained, log, outcome == SOLVED)
                if outcome == INFEASIBLE:
                    bounds[side, j] = rows.bounds[side, j] = value - sign
                elif sign * (value - attained[side, j]) >= min_step:
                    outcome = STOPPED
                refuted += outcome == INFEASIBLE or refuted > 0
                change = 1 if outcome == STOPPED else -1
                progress[_FAILURES] = max(progress[_FAILURES] + change, 0)
        progress[_NEXT] += 1


@inline_kernel
def _search_beyond(rows: RangedRows, tree: Tree, j: int, side: int, value: float) -> int:
    """Search with variable j at this value or beyond. A slack is held by the range of its row."""
    row = rows.rows_of_slacks[j]
    if row < 0:
        outcome = search(rows, tree) if restrict(rows, tree, j, 1 - side, value) else STOPPED
    else:
        end = side if rows.signs[row] > 0 else 1 - side
        former = rows.ranges[end, row]
        rows.ranges[end, row] = rows.rhs[row] - rows.signs[row] * value
        list_violation(rows, tree, row)
        enqueue(rows, tree, row)
        outcome = search(rows, tree) if abs(value) <= tree.limits[j] else STOPPED
        rows.ranges[end, row] = former
        list_violation(rows, tree, row)
    undo(rows, tree, 0, False)
    return outcome


@inline_kernel
def _log_and_return(
    rows: RangedRows, tree: Tree, base: Array, attained: Array, log: WitnessLog, is_solution: bool
) -> None:
    """Log the point with its slacks if it is a solution, and move back to the base."""
    counts = tree.counts
    for k in range(counts[CHANGED] if is_solution else 0):
        j = tree.changed[k]
        for e in range(rows.column_starts[j], rows.column_starts[j + 1]):
            row = rows.column_rows[e]
            if rows.slacks[row] >= 0:
                value = rows.signs[row] * (rows.rhs[row] - tree.sums[row])
                move(rows, tree, int(rows.slacks[row]), value)
    # Branches that were only tried out have left their variables on the list.
    moved = 0
    for k in range(counts[CHANGED]):
        j = tree.changed[k]
        tree.is_changed[j] = tree.x[j] != base[j]
        tree.changed[moved] = j
        moved += tree.is_changed[j]
    if is_solution:
        log_solution(log, attained, tree.x, tree.changed[:moved])
    for k in range(moved):
        j = tree.changed[k]
        move(rows, tree, j, base[j])
        tree.is_changed[j] = False
    counts[CHANGED] = 0
