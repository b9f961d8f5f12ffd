"""The core problem: a small MIP over the bricks' configurations of least regret.

The idea is that of Balas and Zemel, "An algorithm for large zero-one knapsack problems", 1980. A
configuration gets a binary, and its flows may deviate from its best point by a circulation. That is
the disjunctive formulation of Balas, "Disjunctive programming", 1979, so the LP relaxation is as
strong as the Lagrangian bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array, Matrix
from nfold_apps.core.mip.highs_model import ScaledMip
from nfold_apps.core.mip.lagrangian.brick_relaxation import ROUNDING_MARGIN
from nfold_apps.core.mip.lagrangian.enumeration import Configurations
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.mip.problem import DECISION, IMPLIED_INTEGER, QUANTITY, MipProblem
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock


class _Deviations(NamedTuple):
    """Variables for the change on an arc within one piece of its cost."""

    # The position among the arcs of the configurations.
    entry: Array
    lower: Array
    upper: Array
    slope: Array


class CoreProblem:
    """A choice among further patterns and configurations, of which each brick must have some.

    A brick's first option is its *key*, and `program` counts costs from the keys'. Its variables
    are a binary for each other option, the deviations, and the rows' slacks.
    """

    def __init__(self, problem: BrickProblem, listed: Configurations, extra: Patterns) -> None:
        from scipy.sparse import block_array, csr_array

        count = problem.brick_count
        deviations = _deviations(problem, listed)
        owner, arc = listed.owner[deviations.entry], listed.arc[deviations.entry]
        options = extra.followed_by(listed.best_points(problem))
        option_of_deviation = len(extra.brick) + owner
        needed = without_repeats(options, option_of_deviation)
        # A brick's first option is its key, and the others have a binary.
        needed = needed[np.argsort(options.brick[needed], kind="stable")]
        is_key = np.diff(options.brick[needed], prepend=-1) != 0
        keys, others = options.take(needed[is_key]), options.take(needed[~is_key])
        self._key_units = keys.units.sum(axis=0)
        binaries, free = len(others.brick), len(arc)
        changes = (others.units - keys.units[others.brick]).T
        self._units = block_array([[changes, _ones(arc, np.arange(free), problem.arc_count, free)]])

        # Each option's weight is a linear function of the binaries, plus 1 for a key.
        by_brick = _ones(others.brick, np.arange(binaries), count, binaries)
        weight_rows = np.empty(len(options.brick), np.int64)
        weight_rows[np.append(needed[is_key], needed[~is_key])] = np.arange(len(needed))
        identity = _ones(np.arange(binaries), np.arange(binaries), binaries, binaries)
        at = weight_rows[option_of_deviation]
        weights, is_of_key = block_array([[-by_brick], [identity]], format="csr")[at], at < count

        # lower * weight <= deviation <= upper * weight
        varies = np.diff(weights.indptr) > 0
        limited = [np.flatnonzero(varies & (side != 0)) for side in deviations[1:3]]
        at, signs = np.concatenate(limited), np.repeat([-1.0, 1.0], list(map(len, limited)))
        limits = np.append(-deviations.lower[limited[0]], deviations.upper[limited[1]])
        own = csr_array((signs, (np.arange(len(at)), at)), (len(at), free))

        has_choice = np.flatnonzero(np.diff(by_brick.indptr) > 1)
        circulation = _circulation_rows(problem, owner, arc)
        local = block_array(
            [
                [by_brick[has_choice], None],
                [-weights[at].multiply(limits[:, None]), own],
                [None, circulation],
            ]
        )
        rows = block_array([[problem.matrix @ self._units], [local]], format="csr")
        rhs = (
            problem.rhs - problem.matrix @ self._key_units,
            np.ones(len(has_choice)),
            limits * is_of_key[at],
            np.zeros(circulation.shape[0]),
        )
        is_equation = np.zeros(rows.shape[0], bool)
        is_equation[: len(problem.rhs)] = problem.is_equation
        is_equation[len(is_equation) - circulation.shape[0] :] = True

        costs = np.append(others.cost - keys.cost[others.brick], deviations.slope)
        magnitude = float(np.abs(options.cost).sum())
        is_exact = problem.is_integral and magnitude < EXACT_IN_DOUBLE
        self._offset = Fraction(float(keys.cost.sum())) * problem.unit
        # The most by which a cost in the program may be off, in money.
        self._error = Fraction(0 if is_exact else ROUNDING_MARGIN * magnitude) * problem.unit
        # Where arcs differ in size, an integer point is no longer a vertex of the circulations.
        has_sizes = (problem.bricks.size[arc] != 1).any()
        self.program = _with_slacks(
            rows,
            np.concatenate(rhs),
            is_equation,
            len(problem.rhs),
            np.append(np.zeros(binaries), deviations.lower),
            np.append(np.ones(binaries), deviations.upper),
            PiecewiseCosts(np.zeros((len(costs), 0)), costs[:, None], problem.unit, is_exact),
            np.repeat([DECISION, DECISION if has_sizes else QUANTITY], [binaries, free]),
        )

    @property
    def variable_count(self) -> int:
        """Without the slacks."""
        return int(self._units.shape[1])

    def search(
        self, incumbent: IncumbentView, clock: Clock
    ) -> Iterator[tuple[Array | None, Value]]:
        """Yield after each of HiGHS's steps: a new point or None, and a bound for this core."""
        view = replace(
            incumbent, offset=incumbent.offset + self._offset, best_point=self._key_point
        )
        mip = ScaledMip(self.program, self.program.kinds >= DECISION)
        for result in mip.search(view, clock):
            x = None if result.x is None else self._units_at(result.x)
            yield x, result.bound + self._offset - self._error

    def _units_at(self, x: Array) -> Array:
        """The units on each arc at a point of the program."""
        return np.asarray(self._key_units + self._units @ x[: self._units.shape[1]])

    def _key_point(self) -> Array:
        """The point of the program at which each brick has its key. It may be infeasible."""
        constraints = self.program.constraints
        slacks = constraints.matrix[:, self._units.shape[1] :]
        x = np.append(np.zeros(self._units.shape[1]), slacks.T @ constraints.rhs)
        return x.astype(np.int64)


def incumbent_patterns(problem: BrickProblem, incumbent: IncumbentView) -> Patterns | None:
    """None if there is no incumbent, or if it is no point of this problem."""
    return problem.patterns_at(incumbent.best_point()) if incumbent.value < np.inf else None


def _ones(rows: Array, columns: Array, height: int, width: int) -> Matrix:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows)), (rows, columns)), (height, width))


def without_repeats(options: Patterns, with_deviations: Array | None = None) -> Array:
    """The options that are needed, in order. One with deviations takes the place of its equals."""
    rng = np.random.default_rng(0)
    # Equal options have equal hashes, so they are neighbours in this order.
    hashes = options.units @ rng.random(options.units.shape[1])
    is_rigid = np.ones(len(hashes), bool)
    if with_deviations is not None:
        is_rigid[with_deviations] = False
    order = np.lexsort((is_rigid, hashes, options.brick))
    differences = options.units[order[1:]] - options.units[order[:-1]]
    is_new = np.append(
        True, (np.diff(differences.indptr) > 0) | (np.diff(options.brick[order]) > 0)
    )
    starts = np.flatnonzero(is_new)
    places = order.copy()
    places[starts] = np.minimum.reduceat(order, starts)
    is_needed = is_new | ~is_rigid[order]
    return np.asarray(order[is_needed][np.argsort(places[is_needed], kind="stable")])


def _end_nodes(problem: BrickProblem, owner: Array, arc: Array) -> tuple[Array, int]:
    """The arcs' tails and heads, as two rows, with each configuration's nodes numbered apart."""
    bricks = problem.bricks
    most_nodes = int(np.diff(bricks.first_nodes).max(initial=1))
    keys = owner * most_nodes + np.stack([bricks.tail[arc], bricks.head[arc]])
    nodes, ends = np.unique(keys.ravel(), return_inverse=True)
    return ends.reshape(2, -1), len(nodes)


def _deviations(problem: BrickProblem, listed: Configurations) -> _Deviations:
    """The arcs that may change and lie on a cycle of such arcs, piece by piece."""
    bricks = problem.bricks
    entry = np.flatnonzero(listed.low < listed.high)
    ends, node_count = _end_nodes(problem, listed.owner[entry], listed.arc[entry])
    while (is_loose := (np.bincount(ends.ravel(), minlength=node_count)[ends] == 1).any(0)).any():
        entry, ends = entry[~is_loose], ends[:, ~is_loose]

    arc = listed.arc[entry]
    piece_counts = np.diff(bricks.first_pieces)[arc]
    piece = arrays.concatenated_ranges(bricks.first_pieces[arc], piece_counts)
    entry = np.repeat(entry, piece_counts)
    low = np.maximum(listed.low[entry], bricks.start[piece] - bricks.is_joined[piece])
    high = np.minimum(listed.high[entry], bricks.end[piece])
    x = np.clip(listed.units[entry], low, high)
    at = low < high
    return _Deviations(entry[at], (low - x)[at], (high - x)[at], bricks.slope[piece[at]])


def _circulation_rows(problem: BrickProblem, owner: Array, arc: Array) -> Matrix:
    from scipy.sparse import csr_array

    ends, node_count = _end_nodes(problem, owner, arc)
    size = problem.bricks.size[arc]
    entries = np.append(size, -size), (ends.ravel(), np.tile(np.arange(len(arc)), 2))
    return csr_array(entries, (node_count, len(arc)))


def _with_slacks(
    rows: Matrix,
    rhs: Array,
    is_equation: Array,
    links: int,
    lower: Array,
    upper: Array,
    costs: PiecewiseCosts,
    kinds: Array,
) -> MipProblem:
    """The program with ``rows @ x <= rhs``, written with equations."""
    from scipy.sparse import hstack

    at = np.flatnonzero(~is_equation)
    least_activity = rows.maximum(0) @ lower + rows.minimum(0) @ upper
    zeros = np.zeros(len(at))
    constraints = SparseConstraints(
        hstack([rows, _ones(at, np.arange(len(at)), len(rhs), len(at))], "csc"),
        rhs.astype(np.int64),
        links,
        np.append(lower, zeros),
        np.append(upper, np.maximum(rhs - least_activity, 0)[at]),
    )
    slopes = np.append(costs.slopes, zeros)[:, None]
    costs = PiecewiseCosts(slopes[:, :0], slopes, costs.unit, costs.is_integral)
    return MipProblem(constraints, costs, np.append(kinds, np.full(len(at), IMPLIED_INTEGER)))
