"""The basis of the network simplex method: a rooted spanning tree, with its node potentials.

We keep parents, depths and doubly linked lists of children, in place of the usual thread index.
Most nodes of a transport network are leaves. A leaf holds its potential as an offset from its
parent's and is in no list of children, so moving a subtree takes time only for its *inner* nodes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel


class SpanningTree(NamedTuple):
    """Each array has the shape (nodes + 1,). The root is the last node."""

    parent: Array
    # The arc between a node and its parent, and whether the node is its tail.
    arc: Array
    points_up: Array
    child_count: Array
    # A node's potential is ``base[anchor] + offset``. The anchor of a leaf is its parent. That of
    # an inner node is itself, with an offset of 0.
    anchor: Array
    offset: Array
    # The rest hold for inner nodes only. The lists of children end in -1.
    base: Array
    depth: Array
    first_child: Array
    next_sibling: Array
    previous_sibling: Array


def star_tree(points_up: Array, potential: Array) -> SpanningTree:
    """The tree in which node v hangs from the root by arc v. The arguments leave out the root."""
    root = len(points_up)
    size = root + 1
    tree = SpanningTree(
        parent=np.full(size, root, np.uint32),
        arc=np.arange(size, dtype=np.uint32),
        points_up=np.append(points_up, False),
        child_count=np.zeros(size, np.int32),
        anchor=np.full(size, root, np.uint32),
        offset=np.append(potential, 0),
        base=np.zeros(size, np.int64),
        depth=np.zeros(size, np.int32),
        first_child=np.full(size, -1, np.int32),
        next_sibling=np.full(size, -1, np.int32),
        previous_sibling=np.full(size, -1, np.int32),
    )
    # One child too many, so that the root never counts as a leaf.
    tree.child_count[root] = root + 1
    return tree


def potentials_of(tree: SpanningTree) -> Array:
    return np.asarray(tree.base[tree.anchor] + tree.offset)


@inline_kernel
def rehang(
    tree: SpanningTree, node: int, old_top: int, parent: int, arc: int, points_up: bool
) -> None:
    """Move the subtree of `old_top`, so that its `node` hangs from `parent` by `arc`.

    This reverses the path from `node` up to `old_top`, whose nodes must all be inner ones.
    """
    while True:
        old_parent = tree.parent[node]
        old_arc = tree.arc[node]
        pointed_up = tree.points_up[node]
        _unlink_child(tree, node)
        tree.child_count[old_parent] -= 1
        tree.parent[node] = parent
        tree.arc[node] = arc
        tree.points_up[node] = points_up
        tree.child_count[parent] += 1
        _link_child(tree, node)
        if node == old_top:
            return
        # The old parent will hang from this node, by the same arc.
        parent = node
        node = old_parent
        arc = old_arc
        points_up = not pointed_up


@inline_kernel
def shift_potentials(tree: SpanningTree, top: int, change: int) -> int:
    """Add to a subtree's potentials, and renew its depths. Return how many inner nodes it has."""
    node = np.int64(top)
    count = 0
    while True:
        tree.base[node] += change
        tree.depth[node] = tree.depth[tree.parent[node]] + 1
        count += 1
        # Go to the next node in preorder.
        if tree.first_child[node] >= 0:
            node = tree.first_child[node]
            continue
        while node != top and tree.next_sibling[node] < 0:
            node = tree.parent[node]
        if node == top:
            return count
        node = tree.next_sibling[node]


@inline_kernel
def make_inner(tree: SpanningTree, node: int) -> None:
    """If the node is stored as a leaf, give it a base, a depth and a place in its parent's list."""
    parent = tree.anchor[node]
    if parent != node:
        tree.base[node] = tree.base[parent] + tree.offset[node]
        tree.depth[node] = tree.depth[parent] + 1
        tree.anchor[node] = node
        tree.offset[node] = 0
        _link_child(tree, node)


@inline_kernel
def make_leaf_if_childless(tree: SpanningTree, node: int) -> None:
    if tree.child_count[node] == 0 and tree.anchor[node] == node:
        parent = tree.parent[node]
        tree.anchor[node] = parent
        tree.offset[node] = tree.base[node] - tree.base[parent]
        _unlink_child(tree, node)


@inline_kernel
def _link_child(tree: SpanningTree, node: int) -> None:
    """Put the node first in its parent's list of children."""
    following = tree.first_child[tree.parent[node]]
    tree.next_sibling[node] = following
    tree.previous_sibling[node] = -1
    if following >= 0:
        tree.previous_sibling[following] = node
    tree.first_child[tree.parent[node]] = node


@inline_kernel
def _unlink_child(tree: SpanningTree, node: int) -> None:
    previous = tree.previous_sibling[node]
    following = tree.next_sibling[node]
    if previous >= 0:
        tree.next_sibling[previous] = following
    else:
        tree.first_child[tree.parent[node]] = following
    if following >= 0:
        tree.previous_sibling[following] = previous
