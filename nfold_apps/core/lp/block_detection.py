"""Find a region's bricks: the parts that its free variables fall into without the linking rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, entries_of
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.jit import inline_kernel, kernel


class Bricks(NamedTuple):
    """A program as kernels take it. Brick i has ``variables[firsts[i] : firsts[i + 1]]``."""

    # The matrix by columns. The rows below `links` are the linking ones.
    starts: Array
    rows: Array
    values: Array
    links: int
    lower: Array
    upper: Array
    breaks: Array
    slopes: Array
    firsts: Array
    variables: Array
    # The same for the bricks' own rows; and each such row's number within its brick, or -1.
    first_rows: Array
    own_rows: Array
    place_of_row: Array


def bricks_of(region: SparseConstraints, costs: PiecewiseCosts) -> Bricks:
    matrix, lower, upper = region.matrix, region.lower.ravel(), region.upper.ravel()
    starts, rows = (np.asarray(part, np.int32) for part in (matrix.indptr, matrix.indices))
    of_variable, of_row = np.empty(len(lower), np.int32), np.empty(region.row_count, np.int32)
    count = _label(starts, rows, region.links, lower < upper, of_variable, of_row)
    firsts, variables, _ = _grouped(of_variable, count)
    return Bricks(
        starts, rows, matrix.data, region.links, lower, upper, *costs.flat(),
        firsts, variables, *_grouped(of_row, count),
    )  # fmt: skip


def bricks_with(bricks: Bricks, rows: Array) -> Array:
    """The bricks that own any of the marked rows."""
    places = np.flatnonzero(rows[bricks.own_rows])
    return np.unique(np.searchsorted(bricks.first_rows, places, side="right") - 1)


def variables_of(bricks: Bricks, chosen: Array) -> Array:
    return np.asarray(bricks.variables[entries_of(bricks.firsts, chosen)])


@kernel
def _label(
    starts: Array, rows: Array, links: int, is_free: Array, of_variable: Array, of_row: Array
) -> int:
    """Number the bricks. Fixed variables, and rows that no brick owns, get -1."""
    leader = np.arange(len(of_row))
    for j in range(len(is_free)):
        first = -1
        if is_free[j]:
            for e in range(starts[j], starts[j + 1]):
                if rows[e] >= links:
                    other = _leader(leader, rows[e])
                    first = other if first < 0 else first
                    leader[other] = first
        of_variable[j] = first
    count = 0
    for row in range(len(of_row)):
        of_row[row] = -1
    for j in range(len(is_free)):
        if of_variable[j] >= 0:
            row = _leader(leader, of_variable[j])
            if of_row[row] < 0:
                of_row[row], count = count, count + 1
            of_variable[j] = of_row[row]
        elif is_free[j]:
            of_variable[j], count = count, count + 1
    for row in range(len(of_row)):
        of_row[row] = of_row[_leader(leader, row)]
    return count


@inline_kernel
def _leader(leader: Array, row: int) -> int:
    while leader[row] != row:
        leader[row] = leader[leader[row]]
        row = leader[row]
    return row


@kernel
def _grouped(owners: Array, count: int) -> tuple[Array, Array, Array]:
    """(where each group starts, the members group by group, each one's place in its group)"""
    firsts, places = np.zeros(count + 1, np.int64), np.empty(len(owners), np.int32)
    for k in range(len(owners)):
        places[k] = -1
        if owners[k] >= 0:
            places[k] = firsts[owners[k] + 1]
            firsts[owners[k] + 1] += 1
    for group in range(count):
        firsts[group + 1] += firsts[group]
    members = np.empty(firsts[count], np.int32)
    for k in range(len(owners)):
        if owners[k] >= 0:
            members[firsts[owners[k]] + places[k]] = k
    return firsts, members, places
