"""Detect the block-angular structure, as connected components found by union-find.

The linking rows are given. Without them, the free variables fall into independent blocks, which
the n-fold literature calls *bricks*. The other rows are *local*: each belongs to one brick, or to
none if all its variables are fixed. Unlike those of an n-fold program, these bricks may all differ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, entries_of
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.jit import inline_kernel, kernel


class Bricks(NamedTuple):
    """A program and its bricks, as kernels take them. Variables are numbered in C order."""

    # The matrix in compressed columns.
    starts: Array  # (variables + 1,)
    rows: Array  # (entries,)
    values: Array  # (entries,)
    # The number of linking rows, which come first.
    links: int
    lower: Array  # (variables,)
    upper: Array  # (variables,)
    breaks: Array  # (variables, pieces - 1)
    slopes: Array  # (variables, pieces)
    # Brick i has the free variables ``variables[firsts[i] : firsts[i + 1]]``.
    firsts: Array  # (bricks + 1,)
    variables: Array  # (free variables,)
    # It has the rows ``local_rows[first_rows[i] : first_rows[i + 1]]``.
    first_rows: Array  # (bricks + 1,)
    local_rows: Array  # (rows that belong to a brick,)
    # (rows,): each row's number within its brick, or -1.
    place_of_row: Array


def bricks_of(constraints: SparseConstraints, costs: PiecewiseCosts) -> Bricks:
    matrix = constraints.matrix
    starts = np.asarray(matrix.indptr, np.int32)
    rows = np.asarray(matrix.indices, np.int32)
    lower, upper = constraints.lower.ravel(), constraints.upper.ravel()
    brick_of_variable = np.empty(len(lower), np.int32)
    brick_of_row = np.empty(constraints.row_count, np.int32)
    count = _label(starts, rows, constraints.links, lower < upper, brick_of_variable, brick_of_row)
    firsts, variables, _ = _group(brick_of_variable, count)
    first_rows, local_rows, place_of_row = _group(brick_of_row, count)
    breaks, slopes = costs.flat()
    return Bricks(
        starts,
        rows,
        matrix.data,
        constraints.links,
        lower,
        upper,
        breaks,
        slopes,
        firsts,
        variables,
        first_rows,
        local_rows,
        place_of_row,
    )


def bricks_with(bricks: Bricks, is_marked: Array) -> Array:
    """The numbers of the bricks that have a marked row. `is_marked` has the shape (rows,)."""
    places = np.flatnonzero(is_marked[bricks.local_rows])
    return np.unique(np.searchsorted(bricks.first_rows, places, side="right") - 1)


def variables_of(bricks: Bricks, chosen: Array) -> Array:
    """The variables of the bricks with these numbers, brick by brick."""
    return np.asarray(bricks.variables[entries_of(bricks.firsts, chosen)])


@kernel
def _label(
    starts: Array,
    rows: Array,
    links: int,
    is_free: Array,
    brick_of_variable: Array,
    brick_of_row: Array,
) -> int:
    """Number the bricks in order of their first variables, and return how many there are.

    Fixed variables, and rows in no brick, get -1.
    """
    # Unite each free variable's local rows. For now, `brick_of_variable` holds one of them.
    parent = np.arange(len(brick_of_row))
    for j in range(len(is_free)):
        first_root = -1
        if is_free[j]:
            for e in range(starts[j], starts[j + 1]):
                if rows[e] >= links:
                    root = _find(parent, rows[e])
                    first_root = root if first_root < 0 else first_root
                    parent[root] = first_root
        brick_of_variable[j] = first_root

    count = 0
    for row in range(len(brick_of_row)):
        brick_of_row[row] = -1
    for j in range(len(is_free)):
        if brick_of_variable[j] >= 0:
            row = _find(parent, brick_of_variable[j])
            if brick_of_row[row] < 0:
                brick_of_row[row] = count
                count += 1
            brick_of_variable[j] = brick_of_row[row]
        elif is_free[j]:
            # A variable with no local row is a brick by itself.
            brick_of_variable[j] = count
            count += 1
    for row in range(len(brick_of_row)):
        brick_of_row[row] = brick_of_row[_find(parent, row)]
    return count


@inline_kernel
def _find(parent: Array, row: int) -> int:
    """The root of the row's set, with path halving."""
    while parent[row] != row:
        parent[row] = parent[parent[row]]
        row = parent[row]
    return row


@kernel
def _group(labels: Array, count: int) -> tuple[Array, Array, Array]:
    """Sort items by their labels, from 0 to count - 1, and leave out those labelled -1.

    Returns where each group starts, the items group by group, and each item's place in its group.
    """
    firsts = np.zeros(count + 1, np.int64)
    places = np.empty(len(labels), np.int32)
    for item in range(len(labels)):
        places[item] = -1
        if labels[item] >= 0:
            places[item] = firsts[labels[item] + 1]
            firsts[labels[item] + 1] += 1
    for group in range(count):
        firsts[group + 1] += firsts[group]
    members = np.empty(firsts[count], np.int32)
    for item in range(len(labels)):
        if labels[item] >= 0:
            members[firsts[labels[item]] + places[item]] = item
    return firsts, members, places
