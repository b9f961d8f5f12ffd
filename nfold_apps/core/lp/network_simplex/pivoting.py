"""The iterations of the primal network simplex method: block search pricing, and the pivot.

The tree stays strongly feasible, which rules out cycling (Cunningham, "A network simplex method",
1976). `orient` first decides whether a matrix is a network's up to the signs of its rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.network_simplex.spanning_tree import (
    SpanningTree,
    make_inner,
    make_leaf_if_childless,
    rehang,
    shift_potentials,
)
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# An arc's state is also the direction in which its flow can change if it enters the tree.
AT_LOWER = 1
IN_TREE = 0
AT_UPPER = -1

# Moving an inner node counts as much work as pricing this many arcs.
_WORK_PER_NODE = 4


class WorkingArcs(NamedTuple):
    """Arc v is node v's artificial one, to or from the root. The admitted ones follow.

    Each array has a place for every arc that could be admitted, and is not initialised beyond the
    current count. Flows run from 0 to the capacity.
    """

    tail: Array
    head: Array
    cost: Array
    capacity: Array
    flow: Array
    state: Array
    # The program's variable of which the arc is a piece.
    variable: Array


@kernel
def run_simplex(
    arcs: WorkingArcs, arc_count: int, tree: SpanningTree, next_arc: int, block: int, work_left: int
) -> int:
    """Price blocks of arcs in turn from `next_arc` on, and pivot on each one's most violated arc.

    Return -1 at the optimum, or the arc at which to resume once the work is used up.
    """
    first_real_arc = len(tree.parent) - 1
    base, anchor, offset = tree.base, tree.anchor, tree.offset
    priced_since_pivot = 0
    while priced_since_pivot < arc_count - first_real_arc:
        # Pause only after a pivot, or else the sweep that proves optimality might never finish.
        if work_left < 0 and priced_since_pivot == 0:
            return next_arc
        next_arc = first_real_arc if next_arc >= arc_count else next_arc
        length = min(next_arc + block, arc_count) - next_arc
        best_violation = 0
        entering = -1
        for k in range(length):
            arc = np.uint64(next_arc + k)
            tail, head = arcs.tail[arc], arcs.head[arc]
            potential_drop = base[anchor[tail]] + offset[tail] - base[anchor[head]] - offset[head]
            violation = arcs.state[arc] * (potential_drop - arcs.cost[arc])
            if violation > best_violation:
                best_violation = violation
                entering = next_arc + k
        priced_since_pivot += length
        work_left -= length
        next_arc += length
        if entering >= 0:
            work_left -= _WORK_PER_NODE * _pivot(arcs, tree, entering, best_violation)
            priced_since_pivot = 0
    return -1


@kernel
def _pivot(arcs: WorkingArcs, tree: SpanningTree, entering: int, violation: int) -> int:
    """Augment round the entering arc's cycle and update the tree. Return the inner nodes moved.

    The flow goes from the cycle's apex down to `source`, along the entering arc, and from `target`
    up to the apex. Of the blocking arcs, the last in that order leaves, by Cunningham's rule.
    `violation` is the magnitude of the entering arc's reduced cost.
    """
    direction = arcs.state[entering]
    source, target = arcs.tail[entering], arcs.head[entering]
    if direction == AT_UPPER:
        source, target = target, source
    make_inner(tree, source)
    make_inner(tree, target)

    # The ratio test climbs from both ends to the apex. For each path it finds the least residual
    # capacity, and the node below the blocking arc, or -1 if the entering arc blocks.
    down, up = source, target
    delta_down = delta_up = arcs.capacity[entering]
    blocking_down = blocking_up = -1
    while down != up:
        if tree.depth[down] > tree.depth[up]:
            arc = tree.arc[down]
            delta = arcs.flow[arc] if tree.points_up[down] else arcs.capacity[arc] - arcs.flow[arc]
            if delta < delta_down:
                delta_down = delta
                blocking_down = down
            down = tree.parent[down]
        else:
            arc = tree.arc[up]
            delta = arcs.capacity[arc] - arcs.flow[arc] if tree.points_up[up] else arcs.flow[arc]
            if delta <= delta_up:
                delta_up = delta
                blocking_up = up
            up = tree.parent[up]
    apex = up

    amount = min(delta_down, delta_up)
    if amount:
        arcs.flow[entering] += direction * amount
        _send_up(arcs, tree, source, apex, -amount)
        _send_up(arcs, tree, target, apex, amount)

    leaves_on_way_up = blocking_up >= 0 and delta_up <= delta_down
    old_top = blocking_up if leaves_on_way_up else blocking_down
    moved = 1
    if old_top < 0:
        # The entering arc goes to its other bound, and the tree stays.
        arcs.state[entering] = -direction
    else:
        leaving = tree.arc[old_top]
        old_parent = tree.parent[old_top]
        arcs.state[entering] = IN_TREE
        arcs.state[leaving] = AT_UPPER if arcs.flow[leaving] else AT_LOWER
        # The subtree below the leaving arc now hangs from the entering arc.
        new_top, new_parent = (target, source) if leaves_on_way_up else (source, target)
        rehang(tree, new_top, old_top, new_parent, entering, arcs.tail[entering] == new_top)
        moved = shift_potentials(tree, new_top, violation if leaves_on_way_up else -violation)
        make_leaf_if_childless(tree, old_top)
        make_leaf_if_childless(tree, old_parent)
    make_leaf_if_childless(tree, source)
    make_leaf_if_childless(tree, target)
    return moved


@inline_kernel
def _send_up(arcs: WorkingArcs, tree: SpanningTree, node: int, ancestor: int, amount: int) -> None:
    """Send flow along the tree from a node to its ancestor. A negative amount goes down."""
    while node != ancestor:
        arcs.flow[tree.arc[node]] += amount if tree.points_up[node] else -amount
        node = tree.parent[node]


@kernel
def orient(
    starts: Array, rows: Array, values: Array, signs: Array, tail: Array, head: Array
) -> bool:
    """Sign the rows so that each column has at most one 1 (its tail) and one -1 (its head).

    This is Heller and Tompkins's condition, tested by union-find with parities. Returns whether it
    holds. The first three arrays are the matrix in compressed columns, whose entries must be 1 or
    -1, and at most two a column. It fills `signs` (by row), and `tail` and `head` (by column), in
    which a missing end is the root.
    """
    root = len(signs)
    parent = np.arange(root)
    # Whether a row's sign differs from that of its parent.
    is_flipped = np.zeros(root, np.bool_)
    for j in range(len(tail)):
        e = starts[j]
        if starts[j + 1] - e == 2:
            first, second = rows[e], rows[e + 1]
            a, b = parent[first], parent[second]
            if a != b:
                a, b = _find(parent, is_flipped, first), _find(parent, is_flipped, second)
            must_flip = (values[e] == values[e + 1]) != (is_flipped[first] != is_flipped[second])
            if a != b:
                parent[max(a, b)] = min(a, b)
                is_flipped[max(a, b)] = must_flip
            elif must_flip:
                return False
    for row in range(root):
        _find(parent, is_flipped, row)
        signs[row] = -1 if is_flipped[row] else 1
    for j in range(len(tail)):
        tail[j] = head[j] = root
        for e in range(starts[j], starts[j + 1]):
            if signs[rows[e]] * values[e] > 0:
                tail[j] = rows[e]
            else:
                head[j] = rows[e]
    return True


@inline_kernel
def _find(parent: Array, is_flipped: Array, row: int) -> int:
    """The representative of the row's set. Path compression makes it the row's parent."""
    top = np.int64(row)
    differs_from_top = False
    while parent[top] != top:
        differs_from_top = differs_from_top != is_flipped[top]
        top = parent[top]
    node = np.int64(row)
    while parent[node] != top:
        old_parent = parent[node]
        was_flipped = is_flipped[node]
        parent[node] = top
        is_flipped[node] = differs_from_top
        differs_from_top = differs_from_top != was_flipped
        node = old_parent
    return int(top)
