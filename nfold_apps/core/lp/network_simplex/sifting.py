"""Sifting, or the working set method: price all variables, and admit the best of them as arcs.

Source: Bixby, Gregory, Lustig, Marsten and Shanno, "Very large-scale linear programming: a case
study in combining interior point and simplex methods", 1992. Ours chooses a few variables at each
node, not the best overall, and never drops one. Those that wait stay at their lower bounds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.network_simplex.pivoting import AT_LOWER, WorkingArcs
from nfold_apps.core.runtime.jit import kernel

# Variables are hashed into this many buckets, and each node proposes its best one from each. That
# gives a few good ones without sorting. It must be a power of two.
_BUCKETS = 4
# Knuth's multiplier for hashing.
_HASH_MULTIPLIER = 2654435761
# The `first_cost` of a variable that has arcs or is fixed. It is too large ever to price out.
_NOT_WAITING = 2**62


class NetworkColumns(NamedTuple):
    """The program's variables. Once admitted, each becomes one arc for each of its pieces."""

    tail: Array  # (variables,)
    head: Array  # (variables,)
    lower: Array  # (variables,)
    upper: Array  # (variables,)
    breaks: Array  # (variables, pieces - 1)
    slopes: Array  # (variables, pieces)
    # An arc's integer cost is its slope times this, rounded.
    cost_scale: float
    # (variables,): the integer cost of the first unit above the lower bound, or _NOT_WAITING.
    first_cost: Array


@kernel
def set_first_costs(columns: NetworkColumns) -> None:
    for j in range(len(columns.lower)):
        piece = 0
        while piece < columns.breaks.shape[1] and columns.breaks[j, piece] <= columns.lower[j]:
            piece += 1
        cost = int(np.rint(columns.slopes[j, piece] * columns.cost_scale))
        columns.first_cost[j] = cost if columns.lower[j] < columns.upper[j] else _NOT_WAITING


@kernel
def admit(columns: NetworkColumns, arcs: WorkingArcs, arc_count: int, potential: Array) -> int:
    """Add arcs for variables with the most negative reduced costs. Return the new number of arcs.

    `potential` has the shape (nodes + 1,). Variables that end at the root, such as slacks, are all
    admitted at once.
    """
    root = len(potential) - 1
    first_cost = columns.first_cost
    # By node and bucket: the greatest violation, which is minus a reduced cost, and its variable.
    best_violation = np.zeros((root + 1) * _BUCKETS, np.int64)
    best_variable = np.full((root + 1) * _BUCKETS, -1)
    is_chosen = np.zeros(len(first_cost), np.bool_)
    for j in range(len(first_cost)):
        tail, head = columns.tail[j], columns.head[j]
        violation = potential[tail] - potential[head] - first_cost[j]
        if max(tail, head) == root:
            is_chosen[j] = first_cost[j] != _NOT_WAITING
        elif violation > 0:
            bucket = (j * _HASH_MULTIPLIER >> 20) & (_BUCKETS - 1)
            for at in (np.uint64(tail * _BUCKETS + bucket), np.uint64(head * _BUCKETS + bucket)):
                if violation > best_violation[at]:
                    best_violation[at] = violation
                    best_variable[at] = j
    for j in best_variable:
        if j >= 0:
            is_chosen[j] = True

    pieces = columns.slopes.shape[1]
    for j in range(len(first_cost)):
        if is_chosen[j]:
            first_cost[j] = _NOT_WAITING
            left, upper = columns.lower[j], columns.upper[j]
            for k in range(pieces):
                right = upper if k == pieces - 1 else min(max(columns.breaks[j, k], left), upper)
                if right > left:
                    arcs.tail[arc_count] = columns.tail[j]
                    arcs.head[arc_count] = columns.head[j]
                    arcs.cost[arc_count] = np.rint(columns.slopes[j, k] * columns.cost_scale)
                    arcs.capacity[arc_count] = right - left
                    arcs.flow[arc_count] = 0
                    arcs.state[arc_count] = AT_LOWER
                    arcs.variable[arc_count] = j
                    arc_count += 1
                left = right
    return arc_count


@kernel
def sufficient_big_m(columns: NetworkColumns, x: Array, level: Array, remainder: Array) -> int:
    """A small M at which the potentials ``M * level + remainder`` still prove x optimal.

    x has the shape (variables,), and the other two (nodes + 1,).
    """
    big_m = 0
    for j in range(len(x)):
        tail, head = columns.tail[j], columns.head[j]
        level_drop = level[tail] - level[head]
        if level_drop != 0 and columns.lower[j] < columns.upper[j]:
            # A variable that leads to a lower level is at its upper bound, and one that leads to a
            # higher level at its lower bound. The piece next to that bound decides.
            inside = x[j] - (0.5 if level_drop > 0 else -0.5)
            piece = 0
            while piece < columns.breaks.shape[1] and columns.breaks[j, piece] < inside:
                piece += 1
            cost = int(np.rint(columns.slopes[j, piece] * columns.cost_scale))
            reduced_cost = cost - remainder[tail] + remainder[head]
            big_m = max(big_m, reduced_cost if level_drop > 0 else -reduced_cost)
    return big_m
