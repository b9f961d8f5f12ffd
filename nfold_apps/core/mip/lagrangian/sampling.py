"""A sample of the bricks with its share of the linking rows, whose duals estimate those of all.

See Agrawal, Wang and Ye, "A dynamic near-optimal algorithm for online linear programming", 2014.
Ours serves only as a start for column generation. The master LP takes a pivot for each brick that
leaves its first pattern, so from duals of 0 its time grows as the square of their number.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, FlowBricks, Patterns


def sample(problem: BrickProblem, keys: Patterns, stride: int) -> BrickProblem:
    """One brick in `stride`. Its share is measured by `keys`, which has a pattern for each."""
    bricks, chosen = problem.bricks, np.arange(0, problem.brick_count, stride)
    nodes, first_nodes = _runs(bricks.first_nodes, chosen)
    arcs, first_arcs = _runs(bricks.first_arcs, chosen)
    pieces, first_pieces = _runs(bricks.first_pieces, arcs)
    of_arcs = bricks.tail, bricks.head, bricks.size, bricks.truck_size, bricks.truck_cost
    of_pieces = bricks.start, bricks.end, bricks.value, bricks.slope, bricks.is_joined
    tail, head, size, truck_size, truck_cost = (values[arcs] for values in of_arcs)
    sampled = FlowBricks(
        *(first_nodes, first_arcs, bricks.supply[nodes]),
        *(tail, head, size, truck_size, truck_cost, bricks.group[arcs], first_pieces),
        *(values[pieces] for values in of_pieces),
    )
    activity = keys.units @ abs(problem.matrix).sum(axis=0)
    share = activity[chosen].sum() / max(activity.sum(), 1)
    rhs = np.ceil(share * problem.rhs)
    return replace(problem, bricks=sampled, matrix=problem.matrix[:, arcs], rhs=rhs)


def _runs(firsts: Array, owners: Array) -> tuple[Array, Array]:
    """The entries of these owners' runs, and where each run starts among them."""
    starts = np.append(0, np.cumsum(firsts[owners + 1] - firsts[owners])).astype(firsts.dtype)
    return arrays.entries_of(firsts, owners), starts
