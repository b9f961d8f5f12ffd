"""A first feasible point, in both of the paper's ways.

Each returns (point, proven). With no point, `proven` says that none exists.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.graver.augment import Augmenter
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.lattice import integer_solution
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.errors import LimitError
from nfold_apps.limits import LARGEST_NUMBER

Found = tuple[Array | None, bool]


def by_either(constraints: NFoldConstraints, degree: int | None, limit: int, clock: Clock) -> Found:
    """Hermite's way keeps the matrix; the auxiliary program keeps the box, which may be small."""
    try:
        return by_hermite(constraints, degree, limit, clock)
    except LimitError:
        return by_auxiliary(constraints, degree, limit, clock)


def by_hermite(
    constraints: NFoldConstraints, degree: int | None, limit: int, clock: Clock
) -> Found:
    """Theorem 6.1: solve the equations alone, then minimise the distance to the bounds."""
    solution = integer_solution(constraints, constraints.nearest_point(0.0), clock)
    if solution is None:
        return None, True
    if np.abs(solution).max() > LARGEST_NUMBER:
        raise LimitError(f"The Hermite normal form gave numbers past {LARGEST_NUMBER:.0e}.")
    x = solution.astype(np.int64)
    lower, upper = constraints.lower, constraints.upper
    slopes = arrays.broadcast_contiguous(np.array([-1.0, 0.0, 1.0]), (*x.shape, 3), "slopes")
    distance = PiecewiseCosts(
        np.stack([lower, upper], axis=2), slopes, Fraction(1), is_integral=True
    )
    widened = constraints.with_bounds(np.minimum(lower, x), np.maximum(upper, x))
    return _descend(constraints, widened, distance, x, degree, limit, clock)


def by_auxiliary(
    constraints: NFoldConstraints, degree: int | None, limit: int, clock: Clock
) -> Found:
    """Lemma 3.8: give each row a slack, and minimise the slacks.

    It starts from a point within the bounds, where the paper starts from 0. Each slack's sign
    is then known, so one column serves where the paper has two.
    """
    n, r, s, t = constraints.sizes
    x = constraints.nearest_point(0.0)
    errors = [constraints.link_residual(x), constraints.brick_residual(x)]
    if max(map(arrays.max_abs, errors)) > LARGEST_NUMBER:
        raise LimitError(f"The auxiliary program needs numbers past {LARGEST_NUMBER:.0e}.")
    slack = np.zeros((n, r + s), np.int64)
    slack[0, :r], slack[:, r:] = errors
    identity = np.eye(r + s, dtype=np.int64)

    def widened(blocks: Array, columns: Array) -> Array:
        return np.concatenate([blocks, np.broadcast_to(columns, (len(blocks), *columns.shape))], 2)

    auxiliary = NFoldConstraints(
        widened(constraints.link_blocks, identity[:r]),
        widened(constraints.brick_blocks, identity[r:]),
        constraints.b_link,
        constraints.b_brick,
        np.hstack([constraints.lower, np.minimum(slack, 0)]),
        np.hstack([constraints.upper, np.maximum(slack, 0)]),
    )
    costs = PiecewiseCosts.linear(np.hstack([np.zeros((n, t)), np.sign(slack)]))
    return _descend(constraints, auxiliary, costs, np.hstack([x, slack]), degree, limit, clock)


def _descend(
    wanted: NFoldConstraints,
    relaxed: NFoldConstraints,
    penalty: PiecewiseCosts,
    start: Array,
    degree: int | None,
    limit: int,
    clock: Clock,
) -> Found:
    """Lower the penalty from `start`, until its first columns are a point of `wanted`."""
    t = wanted.sizes[3]
    if not wanted.violation(start[:, :t]):
        return np.ascontiguousarray(start[:, :t]), True
    augmenter = Augmenter(relaxed, penalty, start, limit, clock)
    for _ in augmenter.steps(degree):
        if not wanted.violation(augmenter.x[:, :t]):
            return np.ascontiguousarray(augmenter.x[:, :t]), True
    return None, augmenter.proven
