"""Branch and bound with no rounding at all, for small programs whose numbers defeat doubles.

The equations are solved first, as x = origin + basis @ steps. With a reduced basis, branching on
the steps ends where branching on x would not (Aardal, Hurkens and Lenstra, 2000). Each node is
solved by the dual simplex method on a tableau of integers with one denominator.
"""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.branch_and_bound.best_first import NodeQueue
from nfold_apps.core.lp.piecewise_model import PiecewiseModel
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.numerics.dual_bounds import fix_by_incumbent
from nfold_apps.core.numerics.lattice import reduced_solutions
from nfold_apps.core.runtime.clock import Clock

PROOF = "branch and bound in exact arithmetic, on a reduced lattice basis"
MOST_COLUMNS = 400
# In tableau entries: some seconds, and a glance.
FULL_EFFORT, BRIEF_EFFORT = 60_000_000, 2_000_000
_PIVOT_OVERHEAD = 300


class _Spent(Exception):
    """The effort is used up."""


@dataclass
class _Effort:
    left: int
    clock: Clock

    def spend(self, entries: int) -> None:
        self.clock.check()
        self.left -= entries + _PIVOT_OVERHEAD
        if self.left < 0:
            raise _Spent


class _Tableau:
    """Row v gives variable v as (rows[v] @ [1, *values]) / denominator. The last row is the cost.

    `nonbasic` names the variables whose `values` are set. Each sits at the bound that its
    reduced cost calls for, so the cost is always a lower bound.
    """

    def __init__(self, rows: Array, lower: Array, upper: Array, nonbasic: Array) -> None:
        self.rows, self.lower, self.upper, self.nonbasic = rows, lower, upper, nonbasic
        self.denominator, costs = 1, rows[-1, 1:]
        self.values = np.where(costs > 0, lower[nonbasic], np.where(costs < 0, upper[nonbasic], 0))
        self.point = self._point()

    def _point(self) -> Array:
        return np.asarray(self.rows @ np.append(np.ones(1, object), self.values))

    @property
    def least_cost(self) -> int:
        return int(-(-self.point[-1] // self.denominator))

    def with_bounds(self, variable: int, lower: int, upper: int) -> _Tableau:
        child = copy.copy(self)
        child.lower, child.upper = self.lower.copy(), self.upper.copy()
        child.nonbasic, child.values = self.nonbasic.copy(), self.values.copy()
        child.lower[variable], child.upper[variable] = lower, upper
        return child

    def solve(self, effort: _Effort) -> bool:
        """Pivot until every variable is within its bounds. Return False if they cannot be."""
        for pivots in itertools.count():
            self.point = self._point()
            short = self.lower * self.denominator - self.point[:-1]
            misses = np.maximum(short, self.point[:-1] - self.upper * self.denominator)
            if misses.max(initial=0) <= 0:
                break
            # Bland's rule is slow, but cannot cycle.
            row = int(np.argmax(misses if pivots < len(self.rows) else misses > 0))
            effort.spend(self.rows.size * (1 + self.denominator.bit_length() // 200))
            rates = self.rows[row, 1:] * (1 if short[row] > 0 else -1)
            may_rise = (rates > 0) & (self.values < self.upper[self.nonbasic])
            may_fall = (rates < 0) & (self.values > self.lower[self.nonbasic])
            if not len(helpful := np.flatnonzero(may_rise | may_fall)):
                return False
            column = min(
                helpful,
                key=lambda j: (abs(Fraction(self.rows[-1, j + 1], rates[j])), self.nonbasic[j]),
            )
            self._pivot(row, int(column) + 1)
            self.nonbasic[column] = row
            self.values[column] = (self.lower if short[row] > 0 else self.upper)[row]
        return True

    def _pivot(self, row: int, column: int) -> None:
        pivot, entering = self.rows[row, column], self.rows[:, column]
        rows = (self.rows * pivot - np.outer(entering, self.rows[row])) // self.denominator
        rows[:, column] = entering
        self.rows, self.denominator = (rows, pivot) if pivot > 0 else (-rows, -pivot)


def fits(box: Constraints) -> bool:
    return box.free_count <= MOST_COLUMNS


def solve(record: ProgramIncumbent, clock: Clock, effort: int = FULL_EFFORT) -> None:
    """Improve the record, if the program is small enough."""
    box = fix_by_incumbent(record)
    if not fits(box):
        return
    centre = box.nearest_point(0.0) if record.x is None else record.x
    deviations = PiecewiseModel(box, record.costs, centre)
    if len(deviations.model.cost) > MOST_COLUMNS:
        return
    with clock.stage("exact search"):
        try:
            _Search(record, deviations, centre, _Effort(effort, clock)).run()
        except _Spent:
            return


class _Search:
    def __init__(
        self, record: ProgramIncumbent, deviations: PiecewiseModel, centre: Array, effort: _Effort
    ) -> None:
        self._record, self._deviations, self._effort = record, deviations, effort
        self._costs, self._scale = arrays.as_fractions(deviations.model.cost)
        value, noise = record.costs.value(centre)
        self._offset, self._size = value - Fraction(noise), len(self._costs)

    def run(self) -> None:
        model, record = self._deviations.model, self._record
        widths = np.minimum(model.upper - model.lower, EXACT_IN_DOUBLE)
        root = self._root(widths, self._costs)
        if root is not None and ((root.nonbasic >= self._size) & (root.rows[-1, 1:] != 0)).any():
            record.is_unbounded, root = True, self._root(widths, 0 * self._costs)
        elif root is not None and root.denominator > 1:
            root = self._root(_affordable(root, widths), self._costs)
        if root is None:
            record.update_dual_bound(math.inf, PROOF)
        else:
            self._branch(root)

    def _root(self, widths: Array, costs: Array) -> _Tableau | None:
        """The solved relaxation, on a basis that is short for a region of these widths."""
        model, sides = self._deviations.model, self._deviations.rhs
        weights = arrays.python_ints(np.floor(widths.max(initial=1) / widths))
        if (found := reduced_solutions(model.matrix, sides, weights, self._effort.clock)) is None:
            return None
        columns, count = np.column_stack(found), found[1].shape[1]
        steps = np.eye(count, count + 1, 1, dtype=np.int64).astype(object)
        # By Hadamard's bound, no optimum need lie further out. This stands in for infinity.
        sizes = np.abs(columns).sum(axis=0) + 1
        far = (count + 2) * math.prod(sizes) * (self._size + 1) * int(EXACT_IN_DOUBLE)
        ends = []
        for sign, own in ((-1, model.lower), (1, model.upper)):
            finite = arrays.python_ints(np.where(np.isinf(own), 0, own))
            finite[np.isinf(own)] = sign * far * sum(sizes)
            ends.append(np.append(finite, np.full(count, sign * far, object)))
        rows = np.vstack([columns, steps, costs @ columns])
        root = _Tableau(rows, ends[0], ends[1], self._size + np.arange(count))
        if not root.solve(self._effort):
            return None
        # A step that costs nothing need not stay far out.
        root.values[(root.nonbasic >= self._size) & (root.rows[-1, 1:] == 0)] = 0
        root.solve(self._effort)
        return root

    def _branch(self, root: _Tableau) -> None:
        """Take the node of least bound first, and among equals the newest."""
        record, queue = self._record, NodeQueue[_Tableau](newest_first=True)
        queue.push(root.least_cost, root)
        while queue:
            if not record.is_unbounded:
                record.update_dual_bound(
                    self._offset + Fraction(queue.dual_bound) / self._scale, PROOF
                )
            if record.is_finished:
                return
            _, node = queue.pop()
            fractional = np.flatnonzero(node.point[self._size : -1] % node.denominator)
            if not len(fractional):
                self._offer(node.point[: self._size] // node.denominator)
                return
            # The longest vector of the basis has the fewest steps that fit.
            step = self._size + int(fractional[-1])
            below, rest = divmod(node.point[step], node.denominator)
            sides = [(node.lower[step], below), (below + 1, node.upper[step])]
            for ends in sides[:: 1 if 2 * rest > node.denominator else -1]:
                if (child := node.with_bounds(step, *ends)).solve(self._effort):
                    queue.push(child.least_cost, child)
        record.update_dual_bound(math.inf, PROOF)

    def _offer(self, columns: Array) -> None:
        if np.abs(columns).max(initial=0) < EXACT_IN_DOUBLE / 2:
            self._record.submit(self._deviations.point(columns.astype(np.float64)).astype(np.int64))


def _affordable(root: _Tableau, widths: Array) -> Array:
    """Roughly how far each variable can move from the relaxation's vertex in a good point."""
    is_priced = root.rows[-1, 1:] != 0
    if not (count := int(is_priced.sum())):
        return widths
    logs = np.array([math.log(abs(cost)) for cost in root.rows[-1, 1:][is_priced]])
    # The corner that a budget cuts off holds a whole point once its volume is the determinant.
    budget = logs.mean() + (math.lgamma(count + 1) + math.log(root.denominator)) / count
    widths, at = widths.copy(), root.nonbasic[is_priced]
    widths[at] = np.minimum(widths[at], np.exp(np.clip(budget - logs, -100, 100)))
    return widths
