"""Bricks that are small nonconvex flow problems, and the linking rows that tie them.

An arc's cost is any piecewise linear function on a union of integer intervals, plus a charge for
each truck. That one form holds fixed charges, minimum lots, tiers, discounts and single sourcing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.model.incumbent import Value


class FlowBricks(NamedTuple):
    """Many small networks. Each array `first_*` cuts a list into one run for each owner.

    Quantities are integers held in doubles. An arc with x units carries a flow of ``size * x``.
    """

    # For each brick, and one more.
    first_nodes: Array
    first_arcs: Array
    # For each node: its outflow less its inflow.
    supply: Array
    # For each arc. Nodes are numbered within their brick.
    tail: Array
    head: Array
    size: Array
    # x units pay for ceil(x / truck_size) trucks. The cost is 0 where there are none.
    truck_size: Array
    truck_cost: Array
    # Of the arcs of a brick that have the same `group`, at most one is used. -1 is no group.
    group: Array
    # For each arc, and one more. Its pieces are disjoint and ascend, and 0 is a piece of its own.
    first_pieces: Array
    # For each piece: its first and last x, the cost at the first, and the cost of a further unit.
    start: Array
    end: Array
    value: Array
    slope: Array
    # Whether the cost is convex from the piece before through this one, apart from trucks. If not,
    # passing between them is a decision.
    is_joined: Array


@dataclass(frozen=True)
class BrickProblem:
    """Minimise the arcs' costs, with ``matrix @ x <= rhs``.

    Those are the linking rows. They hold integers, and some are equations.
    """

    bricks: FlowBricks
    # (linking rows, arcs), by rows.
    matrix: Matrix
    rhs: Array
    is_equation: Array
    # The money in a unit of cost, and whether all costs are integers in that unit.
    unit: Fraction
    is_integral: bool

    @property
    def brick_count(self) -> int:
        return len(self.bricks.first_arcs) - 1

    @property
    def arc_count(self) -> int:
        return len(self.bricks.tail)

    @cached_property
    def brick_of_arc(self) -> Array:
        return np.repeat(np.arange(self.brick_count), np.diff(self.bricks.first_arcs))

    @cached_property
    def arc_of_piece(self) -> Array:
        return np.repeat(np.arange(self.arc_count), np.diff(self.bricks.first_pieces))

    @cached_property
    def _end_of_run(self) -> Array:
        """For each piece, the last x of the run of joined pieces that it lies in."""
        is_last = ~np.append(self.bricks.is_joined[1:], False)
        return np.asarray(self.bricks.end[is_last][np.cumsum(~self.bricks.is_joined) - 1])

    def convex_up_to(self, arcs: Array, x: Array) -> Array:
        """The most units to which each of these arcs can rise from x without a decision."""
        bricks = self.bricks
        piece = bricks.first_pieces[arcs]
        while (is_before := bricks.end[piece] < x).any():
            piece = piece + is_before
        full = np.ceil(x / bricks.truck_size[arcs]) * bricks.truck_size[arcs]
        full[bricks.truck_cost[arcs] == 0] = np.inf
        return np.asarray(np.minimum(self._end_of_run[piece], full))

    @cached_property
    def largest_cost(self) -> float:
        """No point costs as much as this, so a higher bound proves that there is none."""
        bricks, arc = self.bricks, self.arc_of_piece
        trucks = bricks.truck_cost[arc] * np.ceil(bricks.end / bricks.truck_size[arc])
        costs = np.abs(bricks.value) + np.abs(bricks.slope) * (bricks.end - bricks.start) + trucks
        return 2 * float(costs.sum()) + 1

    def in_money(self, cost: float) -> Value:
        return Fraction(cost) * self.unit if math.isfinite(cost) else cost

    def patterns_at(self, units: Array) -> Patterns | None:
        """A point as a pattern for each brick, or None if some arc has units that it may not."""
        from scipy.sparse import csr_array

        bricks, arc = self.bricks, self.arc_of_piece
        x = units[arc]
        is_within = (bricks.start <= x) & (x <= bricks.end)
        if np.count_nonzero(is_within) < self.arc_count:
            return None
        costs = bricks.value + bricks.slope * (x - bricks.start)
        costs += bricks.truck_cost[arc] * np.ceil(x / bricks.truck_size[arc])
        costs = np.bincount(self.brick_of_arc, costs[is_within], self.brick_count)
        used = np.flatnonzero(units)
        entries = units[used], (self.brick_of_arc[used], used)
        by_brick = csr_array(entries, (self.brick_count, self.arc_count))
        return Patterns(np.arange(self.brick_count), costs, by_brick)


class Patterns(NamedTuple):
    """Feasible points of single bricks."""

    brick: Array
    cost: Array
    # (patterns, arcs), by rows.
    units: Matrix

    def take(self, at: Array) -> Patterns:
        from scipy.sparse import csr_array

        # For a few rows, this is several times faster than scipy's indexing.
        units = self.units
        entries = arrays.entries_of(units.indptr, at)
        starts = np.append(0, np.cumsum(units.indptr[at + 1] - units.indptr[at]))
        taken = units.data[entries], units.indices[entries], starts
        return Patterns(self.brick[at], self.cost[at], csr_array(taken, (len(at), units.shape[1])))

    def followed_by(self, others: Patterns) -> Patterns:
        from scipy.sparse import vstack

        return Patterns(
            np.append(self.brick, others.brick),
            np.append(self.cost, others.cost),
            vstack([self.units, others.units], "csr"),
        )
