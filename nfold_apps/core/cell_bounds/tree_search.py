"""Depth-first search with bound propagation, which branches only to repair a violated row.

This is fix-and-propagate with backtracking (Salvagnin, Roberti and Fischetti, "A fix-propagate-
repair heuristic for mixed integer programming", 2024). Ours keeps a full point within the current
bounds, and stops as soon as that violates no row. So its work depends on what a change touches, and
not on the size of the system. Each branch is the best of a few that were tried out, and a restart
keeps the point.

Propagation moves a count and its base together, which unit steps cannot do. For integers all
arithmetic is exact, so an exhausted tree is a proof at coefficients where HiGHS's would not be.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.local_search import RangedRows
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import next_random

# The outcomes of a search.
SOLVED = 0
INFEASIBLE = 1
STOPPED = 2
# Indices into `Tree.counts`: the lengths of its four lists, the work left, the random seed, and
# whether a branch was cut off without proof.
VIOLATED = 0
CHANGED = 1
TRAIL = 2
_QUEUED = 3
WORK = 4
SEED = 5
IS_INEXACT = 6
# Below this, sums of integers and the floors of their quotients are exact in doubles.
_EXACT_LIMIT = 2.0**51
# A longer row rarely tightens a bound, so it is only repaired, and not propagated.
_LONGEST_PROPAGATED = 64
# So many rows are compared for a node, and so many branches are tried out.
_SAMPLE = 8
# The nodes before the first restart. Each restart allows a quarter more.
_FIRST_NODES = 64
_MAX_DEPTH = 10_000
_MAX_TRAIL = 200_000


class Tree(NamedTuple):
    """A search's point and its path. The bounds of the current node are in `RangedRows.bounds`."""

    x: Array
    # By variable, the largest magnitude at which its rows' sums stay exact, or within tolerance.
    limits: Array
    # By row: its sum at x, and the reciprocal of its largest coefficient.
    sums: Array
    scales: Array
    # The violated rows; and by row, its place in that list, or -1.
    violated: Array
    places: Array
    # The variables that have moved, and the rows that wait for propagation.
    changed: Array
    is_changed: Array
    queue: Array
    is_queued: Array
    # Each line of the trail is a variable, a side, and its former bound and value. Each line of the
    # path is a variable, a side and the bound of the other branch, and the length of the trail.
    trail: Array
    path: Array
    counts: Array
    # One number: the sum of the squared, scaled violations, up to a constant.
    merit: Array
    # 0 if the variables are integers.
    tolerance: float


def new_tree(rows: RangedRows, x: Array, sums: Array, tolerance: float) -> Tree:
    """A search at x. Its list of violated rows starts empty."""
    lengths, magnitudes = np.diff(rows.starts), np.abs(rows.values)
    row_of_entry = np.repeat(np.arange(len(sums)), lengths)
    largest, weights = np.zeros(len(sums)), np.zeros(len(x))
    np.maximum.at(largest, row_of_entry, magnitudes)
    np.maximum.at(weights, rows.columns, magnitudes * (1 if tolerance else lengths[row_of_entry]))
    return Tree(
        x=x.copy(),
        limits=(tolerance or 1) * _EXACT_LIMIT / np.where(weights > 0, weights, 1.0),
        sums=sums.copy(),
        scales=1 / np.where(largest > 0, largest, 1.0),
        violated=np.empty(len(sums), np.int64),
        places=np.full(len(sums), -1, np.int64),
        changed=np.empty(len(x), np.int64),
        is_changed=np.zeros(len(x), np.bool_),
        queue=np.empty(len(sums), np.int64),
        is_queued=np.zeros(len(sums), np.bool_),
        trail=np.empty((_MAX_TRAIL, 4)),
        path=np.empty((_MAX_DEPTH, 4)),
        counts=np.zeros(7, np.int64),
        merit=np.zeros(1),
        tolerance=tolerance,
    )


@kernel
def search(rows: RangedRows, tree: Tree) -> int:
    """Move the point until it violates no row, within the work that is left. Bounds are kept."""
    counts, path = tree.counts, tree.path
    if not _propagate(rows, tree):
        return STOPPED if counts[IS_INEXACT] or tree.tolerance else INFEASIBLE
    root, depth, nodes, max_nodes = counts[TRAIL], 0, 0, _FIRST_NODES
    while counts[VIOLATED] and counts[WORK] > 0:
        nodes += 1
        if nodes > max_nodes or depth == len(path):
            undo(rows, tree, root, False)
            depth, nodes, max_nodes = 0, 0, max_nodes + max_nodes // 4
        j, side, value = _best_branch(rows, tree)
        is_open = False
        if j >= 0:
            other = (value + tree.x[j]) / 2 if tree.tolerance else value - 1 + 2 * side
            path[depth, 0], path[depth, 1], path[depth, 2] = j, 1 - side, other
            path[depth, 3] = counts[TRAIL]
            depth += 1
            is_open = restrict(rows, tree, j, side, value) and _propagate(rows, tree)
        while not is_open:
            if not depth:
                return STOPPED if counts[IS_INEXACT] or tree.tolerance else INFEASIBLE
            depth -= 1
            undo(rows, tree, int(path[depth, 3]), True)
            j, side, value = int(path[depth, 0]), int(path[depth, 1]), path[depth, 2]
            is_open = restrict(rows, tree, j, side, value) and _propagate(rows, tree)
            if not depth:
                # The first branch has failed, so the second holds after a restart too.
                root = counts[TRAIL]
    return STOPPED if counts[VIOLATED] else SOLVED


@inline_kernel
def _best_branch(rows: RangedRows, tree: Tree) -> tuple[int, int, float]:
    """A variable, a side and a bound that repair a short violated row; -1 if none can."""
    counts, x = tree.counts, tree.x
    counts[SEED], offset = next_random(counts[SEED], counts[VIOLATED])
    row, size = -1, 0
    for k in range(min(counts[VIOLATED], _SAMPLE)):
        other = tree.violated[(offset + k) % counts[VIOLATED]]
        if row < 0 or rows.starts[other + 1] - rows.starts[other] < size:
            row, size = other, rows.starts[other + 1] - rows.starts[other]
    excess, mark, merit = _excess(rows, tree, row), counts[TRAIL], tree.merit[0]
    counts[SEED], offset = next_random(counts[SEED], max(size, 1))
    best, best_side, best_value, best_merit, tried = -1, 0, 0.0, np.inf, 0
    for k in range(offset, offset + size):
        e = rows.starts[row] + (k if k < size else k - size)
        j, side = rows.columns[e], int((rows.values[e] > 0) == (excess > 0))
        step = min(abs(excess / rows.values[e]), abs(rows.bounds[1 - side, j] - x[j]))
        counts[WORK] -= 1
        if step * abs(rows.values[e]) <= tree.tolerance / 2:
            continue
        # Half of the steps are cut short at random, so that failed branches bisect a range.
        counts[SEED], draw = next_random(counts[SEED], 2048)
        step *= min(draw + 1, 1024) / 1024
        value = x[j] + (1 - 2 * side) * (step if tree.tolerance else np.ceil(step))
        is_open = restrict(rows, tree, j, side, value) and _propagate(rows, tree)
        is_decisive = not (is_open and counts[VIOLATED])
        if is_decisive or best < 0 or tree.merit[0] < best_merit:
            best, best_side, best_value, best_merit = j, side, value, tree.merit[0]
        undo(rows, tree, mark, True)
        tree.merit[0] = merit
        tried += 1
        if is_decisive or tried == _SAMPLE:
            break
    return best, best_side, best_value


@kernel
def _propagate(rows: RangedRows, tree: Tree) -> bool:
    """Tighten bounds by the queued rows, until none changes. Return False at a conflict."""
    counts, bounds = tree.counts, rows.bounds
    is_open = True
    while counts[_QUEUED]:
        counts[_QUEUED] -= 1
        row = tree.queue[counts[_QUEUED]]
        first, stop = rows.starts[row], rows.starts[row + 1]
        for limit_side in range(2):
            # With this sign, the row reads: sum of terms <= limit.
            sign = 2.0 * limit_side - 1
            room, unbounded, unbounded_count = sign * rows.ranges[limit_side, row], -1, 0
            if not is_open or room > _EXACT_LIMIT or counts[WORK] <= 0:
                continue
            counts[WORK] -= 2 + stop - first
            for e in range(first, stop):
                a, j = sign * rows.values[e], rows.columns[e]
                if abs(bounds[int(a < 0), j]) > tree.limits[j]:
                    unbounded, unbounded_count = e, unbounded_count + 1
                else:
                    room -= a * bounds[int(a < 0), j]
            is_open = unbounded_count > 0 or room >= -tree.tolerance
            for e in range(first, stop):
                if not is_open or unbounded_count > int(e == unbounded):
                    continue
                a, j = sign * rows.values[e], rows.columns[e]
                side = int(a > 0)
                step = room / abs(a) if tree.tolerance else np.floor(room / abs(a))
                start = 0.0 if e == unbounded else bounds[1 - side, j]
                value = start + (2 * side - 1) * (step if e == unbounded else max(step, 0.0))
                # Real bounds can converge for ever, so only those count that move the point.
                former = tree.x[j] if tree.tolerance else bounds[side, j]
                if a * (former - value) > tree.tolerance / 2:
                    is_open = restrict(rows, tree, j, side, value)
        # A row's own changes leave it at a fixed point, or nearly.
        tree.is_queued[row] = False
    return is_open


@inline_kernel
def restrict(rows: RangedRows, tree: Tree, j: int, side: int, value: float) -> bool:
    """Tighten a bound, and move the point within it. Return False if the branch ends here."""
    counts, sign = tree.counts, 2 * side - 1
    if sign * (value - rows.bounds[side, j]) >= 0:
        return True
    must_move = sign * (tree.x[j] - value) > 0
    if counts[TRAIL] == len(tree.trail) or (must_move and abs(value) > tree.limits[j]):
        counts[IS_INEXACT] = 1
        return False
    if sign * (rows.bounds[1 - side, j] - value) > 0:
        return False
    at = counts[TRAIL]
    tree.trail[at, 0], tree.trail[at, 1] = j, side
    tree.trail[at, 2], tree.trail[at, 3] = rows.bounds[side, j], tree.x[j]
    counts[TRAIL] += 1
    rows.bounds[side, j] = value
    if must_move:
        move(rows, tree, j, value)
    for e in range(rows.column_starts[j], rows.column_starts[j + 1]):
        enqueue(rows, tree, rows.column_rows[e])
    return True


@inline_kernel
def enqueue(rows: RangedRows, tree: Tree, row: int) -> None:
    if not tree.is_queued[row] and rows.starts[row + 1] - rows.starts[row] <= _LONGEST_PROPAGATED:
        tree.is_queued[row], tree.queue[tree.counts[_QUEUED]] = True, row
        tree.counts[_QUEUED] += 1


@kernel
def undo(rows: RangedRows, tree: Tree, mark: int, moves_back: bool) -> None:
    """Restore the bounds as they were at this length of the trail, and perhaps the point."""
    while tree.counts[TRAIL] > mark:
        tree.counts[TRAIL] -= 1
        at = tree.counts[TRAIL]
        j = int(tree.trail[at, 0])
        rows.bounds[int(tree.trail[at, 1]), j] = tree.trail[at, 2]
        if moves_back and tree.x[j] != tree.trail[at, 3]:
            move(rows, tree, j, tree.trail[at, 3])


@inline_kernel
def move(rows: RangedRows, tree: Tree, j: int, value: float) -> None:
    former, tree.x[j] = tree.x[j], value
    if not tree.is_changed[j]:
        tree.is_changed[j], tree.changed[tree.counts[CHANGED]] = True, j
        tree.counts[CHANGED] += 1
    tree.counts[WORK] -= rows.column_starts[j + 1] - rows.column_starts[j]
    for e in range(rows.column_starts[j], rows.column_starts[j + 1]):
        row = rows.column_rows[e]
        before = _excess(rows, tree, row) * tree.scales[row]
        tree.sums[row] += rows.column_values[e] * (value - former)
        tree.merit[0] += (_excess(rows, tree, row) * tree.scales[row]) ** 2 - before**2
        list_violation(rows, tree, row)


@inline_kernel
def list_violation(rows: RangedRows, tree: Tree, row: int) -> None:
    """Add the row to the list of violated rows, or remove it."""
    place, counts = tree.places[row], tree.counts
    if abs(_excess(rows, tree, row)) > tree.tolerance:
        if place < 0:
            tree.places[row], tree.violated[counts[VIOLATED]] = counts[VIOLATED], row
            counts[VIOLATED] += 1
    elif place >= 0:
        counts[VIOLATED] -= 1
        tree.violated[place] = tree.violated[counts[VIOLATED]]
        tree.places[tree.violated[place]] = place
        tree.places[row] = -1


@inline_kernel
def _excess(rows: RangedRows, tree: Tree, row: int) -> float:
    """By how much the row's sum lies above its range; negative if below."""
    total = tree.sums[row]
    return float(total - min(max(total, rows.ranges[0, row]), rows.ranges[1, row]))
