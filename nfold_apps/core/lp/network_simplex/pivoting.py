"""The primal network simplex method, in 64-bit integers.

Trees are kept strongly feasible, which rules out cycling (Cunningham, 1976). Most nodes of a
transport network are leaves. A leaf holds its potential as an offset from its parent's and is in
no list of children, so moving a subtree takes time only for its inner nodes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel, kernel

EMPTY, IN_TREE, FULL = 1, 0, -1
# Each node proposes its best waiting variable from each of so many buckets.
BUCKETS = 4
ADMITTED = 2**62


class Variables(NamedTuple):
    """The program's variables. Each becomes an arc for each of its pieces, once admitted."""

    tail: Array
    head: Array
    lower: Array
    upper: Array
    breaks: Array
    slopes: Array
    # Whole costs are the slopes times this, rounded.
    scale: float
    # The whole cost of each variable's first unit; ADMITTED if it has arcs, or is fixed.
    entry_cost: Array


class Arcs(NamedTuple):
    """Arc v is node v's artificial one, to or from the root. The admitted ones follow."""

    tail: Array
    head: Array
    cost: Array
    capacity: Array
    flow: Array
    state: Array
    variable: Array


class Tree(NamedTuple):
    """The root is the last node. A node's potential is ``base[anchor] + offset``."""

    parent: Array
    arc: Array
    points_up: Array
    children: Array
    anchor: Array
    offset: Array
    # These hold for inner nodes only.
    base: Array
    depth: Array
    first_child: Array
    next_sibling: Array
    previous_sibling: Array


@kernel
def orient(
    starts: Array, rows: Array, values: Array, signs: Array, tail: Array, head: Array
) -> bool:
    """Sign the rows so that each column has at most one 1 (its tail) and one -1 (its head).

    A missing end is the root. Entries must be 1 or -1, and at most two a column.
    """
    root = len(signs)
    leader, flips = np.arange(root), np.zeros(root, np.bool_)
    for j in range(len(tail)):
        e = starts[j]
        if starts[j + 1] - e == 2:
            first, second = rows[e], rows[e + 1]
            a, b = leader[first], leader[second]
            if a != b:
                a, b = _leader(leader, flips, first), _leader(leader, flips, second)
            differs = (values[e] == values[e + 1]) != (flips[first] != flips[second])
            if a != b:
                leader[max(a, b)], flips[max(a, b)] = min(a, b), differs
            elif differs:
                return False
    for row in range(root):
        _leader(leader, flips, row)
        signs[row] = -1 if flips[row] else 1
    for j in range(len(tail)):
        tail[j] = head[j] = root
        for e in range(starts[j], starts[j + 1]):
            if signs[rows[e]] * values[e] > 0:
                tail[j] = rows[e]
            else:
                head[j] = rows[e]
    return True


@inline_kernel
def _leader(leader: Array, flips: Array, row: int) -> int:
    """The row's leader. Afterwards, `flips` says whether their signs differ."""
    top, flip = np.int64(row), False
    while leader[top] != top:
        top, flip = leader[top], flip != flips[top]
    node = np.int64(row)
    while leader[node] != top:
        following, own = leader[node], flips[node]
        leader[node], flips[node] = top, flip
        node, flip = following, flip != own
    return int(top)


@kernel
def admit(variables: Variables, arcs: Arcs, count: int, potential: Array) -> int:
    """Add arcs for the variables that would save most. Return the new number of arcs."""
    root, entry_cost = len(potential) - 1, variables.entry_cost
    best, chosen = np.zeros((root + 1) * BUCKETS, np.int64), np.full((root + 1) * BUCKETS, -1)
    is_chosen = np.zeros(len(entry_cost), np.bool_)
    for j in range(len(entry_cost)):
        tail, head = variables.tail[j], variables.head[j]
        saving = potential[tail] - potential[head] - entry_cost[j]
        if max(tail, head) == root:
            is_chosen[j] = entry_cost[j] != ADMITTED
        elif saving > 0:
            bucket = (j * 2654435761 >> 20) & (BUCKETS - 1)
            for at in (np.uint64(tail * BUCKETS + bucket), np.uint64(head * BUCKETS + bucket)):
                if saving > best[at]:
                    best[at], chosen[at] = saving, j
    for j in chosen:
        if j >= 0:
            is_chosen[j] = True
    pieces = variables.slopes.shape[1]
    for j in range(len(entry_cost)):
        if is_chosen[j]:
            entry_cost[j], left, high = ADMITTED, variables.lower[j], variables.upper[j]
            for k in range(pieces):
                right = high if k == pieces - 1 else min(max(variables.breaks[j, k], left), high)
                if right > left:
                    arcs.tail[count], arcs.head[count] = variables.tail[j], variables.head[j]
                    arcs.cost[count] = np.rint(variables.slopes[j, k] * variables.scale)
                    arcs.capacity[count], arcs.flow[count] = right - left, 0
                    arcs.state[count], arcs.variable[count] = EMPTY, j
                    count += 1
                left = right
    return count


@kernel
def price_entries(variables: Variables) -> None:
    for j in range(len(variables.lower)):
        k = 0
        while k < variables.breaks.shape[1] and variables.breaks[j, k] <= variables.lower[j]:
            k += 1
        cost = int(np.rint(variables.slopes[j, k] * variables.scale))
        variables.entry_cost[j] = cost if variables.lower[j] < variables.upper[j] else ADMITTED


@kernel
def least_penalty(variables: Variables, x: Array, level: Array, rest: Array) -> int:
    """The least P at which the potentials ``P * level + rest`` still prove x optimal."""
    least = 0
    for j in range(len(x)):
        tail, head = variables.tail[j], variables.head[j]
        step = level[tail] - level[head]
        if step != 0 and variables.lower[j] < variables.upper[j]:
            # Across levels a variable is empty or full, and its nearest piece decides.
            k, here = 0, x[j] - (0.5 if step > 0 else -0.5)
            while k < variables.breaks.shape[1] and variables.breaks[j, k] < here:
                k += 1
            reduced = (
                int(np.rint(variables.slopes[j, k] * variables.scale)) - rest[tail] + rest[head]
            )
            least = max(least, reduced if step > 0 else -reduced)
    return least


@kernel
def improve(arcs: Arcs, count: int, tree: Tree, at: int, block: int, effort: int) -> int:
    """Pivot, each time on the best arc of the next block that has one, from arc `at` on.

    Return -1 at the optimum, or where to go on once `effort` arcs have been looked at.
    """
    first, base, anchor, offset = len(tree.parent) - 1, tree.base, tree.anchor, tree.offset
    idle = 0
    while idle < count - first:
        if effort < 0:
            return at
        at = first if at >= count else at
        end, best, entering = min(at + block, count), 0, -1
        for k in range(end - at):
            e = np.uint64(at + k)
            tail, head = arcs.tail[e], arcs.head[e]
            gain = base[anchor[tail]] + offset[tail] - base[anchor[head]] - offset[head]
            saving = arcs.state[e] * (gain - arcs.cost[e])
            if saving > best:
                best, entering = saving, at + k
        idle, effort, at = idle + end - at, effort - (end - at), end
        if entering >= 0:
            effort -= 4 * _pivot(arcs, tree, entering, best)
            idle = 0
    return -1


@kernel
def _pivot(arcs: Arcs, tree: Tree, entering: int, saving: int) -> int:
    """Push flow round the entering arc's cycle, and swap it for the last arc that blocks."""
    way, source, target = arcs.state[entering], arcs.tail[entering], arcs.head[entering]
    if way == FULL:
        source, target = target, source
    _make_inner(tree, source)
    _make_inner(tree, target)
    down, up = source, target
    room_down = room_up = arcs.capacity[entering]
    blocks_down = blocks_up = -1
    while down != up:
        if tree.depth[down] > tree.depth[up]:
            e = tree.arc[down]
            room = arcs.flow[e] if tree.points_up[down] else arcs.capacity[e] - arcs.flow[e]
            if room < room_down:
                room_down, blocks_down = room, down
            down = tree.parent[down]
        else:
            e = tree.arc[up]
            room = arcs.capacity[e] - arcs.flow[e] if tree.points_up[up] else arcs.flow[e]
            if room <= room_up:
                room_up, blocks_up = room, up
            up = tree.parent[up]
    amount = min(room_down, room_up)
    if amount:
        arcs.flow[entering] += way * amount
        _push(arcs, tree, source, up, -amount)
        _push(arcs, tree, target, up, amount)
    is_up = blocks_up >= 0 and room_up <= room_down
    cut, moved = blocks_up if is_up else blocks_down, 1
    if cut < 0:
        arcs.state[entering] = -way
    else:
        leaving, above = tree.arc[cut], tree.parent[cut]
        arcs.state[entering], arcs.state[leaving] = IN_TREE, FULL if arcs.flow[leaving] else EMPTY
        top, holder = (target, source) if is_up else (source, target)
        _rehang(tree, top, cut, holder, entering, arcs.tail[entering] == top)
        moved = _shift(tree, top, saving if is_up else -saving)
        _make_leaf_if_childless(tree, cut)
        _make_leaf_if_childless(tree, above)
    _make_leaf_if_childless(tree, source)
    _make_leaf_if_childless(tree, target)
    return moved


@inline_kernel
def _push(arcs: Arcs, tree: Tree, node: int, ancestor: int, amount: int) -> None:
    while node != ancestor:
        arcs.flow[tree.arc[node]] += amount if tree.points_up[node] else -amount
        node = tree.parent[node]


@inline_kernel
def _rehang(tree: Tree, node: int, cut: int, parent: int, arc: int, points_up: bool) -> None:
    """Hang `node` from a new parent, and turn round the path from it up to `cut`."""
    while True:
        old_parent, old_arc, pointed_up = tree.parent[node], tree.arc[node], tree.points_up[node]
        _unlist(tree, node)
        tree.children[old_parent] -= 1
        tree.parent[node], tree.arc[node], tree.points_up[node] = parent, arc, points_up
        tree.children[parent] += 1
        _list(tree, node)
        if node == cut:
            return
        node, parent, arc, points_up = old_parent, node, old_arc, not pointed_up


@inline_kernel
def _shift(tree: Tree, top: int, change: int) -> int:
    """Change a subtree's potentials, and renew its depths. Return how many inner nodes it has."""
    node, count = np.int64(top), 0
    while True:
        tree.base[node] += change
        tree.depth[node] = tree.depth[tree.parent[node]] + 1
        count += 1
        if tree.first_child[node] >= 0:
            node = tree.first_child[node]
            continue
        while node != top and tree.next_sibling[node] < 0:
            node = tree.parent[node]
        if node == top:
            return count
        node = tree.next_sibling[node]


@inline_kernel
def _make_inner(tree: Tree, node: int) -> None:
    parent = tree.anchor[node]
    if parent != node:
        tree.base[node] = tree.base[parent] + tree.offset[node]
        tree.depth[node] = tree.depth[parent] + 1
        tree.anchor[node], tree.offset[node] = node, 0
        _list(tree, node)


@inline_kernel
def _make_leaf_if_childless(tree: Tree, node: int) -> None:
    if tree.children[node] == 0 and tree.anchor[node] == node:
        parent = tree.parent[node]
        tree.anchor[node], tree.offset[node] = parent, tree.base[node] - tree.base[parent]
        _unlist(tree, node)


@inline_kernel
def _list(tree: Tree, node: int) -> None:
    following = tree.first_child[tree.parent[node]]
    tree.next_sibling[node], tree.previous_sibling[node] = following, -1
    if following >= 0:
        tree.previous_sibling[following] = node
    tree.first_child[tree.parent[node]] = node


@inline_kernel
def _unlist(tree: Tree, node: int) -> None:
    before, following = tree.previous_sibling[node], tree.next_sibling[node]
    if before >= 0:
        tree.next_sibling[before] = following
    else:
        tree.first_child[tree.parent[node]] = following
    if following >= 0:
        tree.previous_sibling[following] = before
