"""Exact branch and bound on a lattice reformulation, for small programs that defeat doubles.

The equations are solved first, as x = origin + basis @ steps with an LLL-reduced basis. Branching
on the steps ends where branching on x would not (Aardal, Hurkens and Lenstra, "Solving a system of
linear Diophantine equations with lower and upper bounds on the variables", 2000). They decide
feasibility; we also optimise, and weight the reduction by how far each variable can move.

Each node is solved by the dual simplex method, on a tableau of integers with one common
denominator (fraction-free pivoting: Edmonds, 1967, and Bareiss, 1968).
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


@dataclass
class ExactSearchSettings:
    """Effort is counted in updated tableau entries, not in seconds, so that results repeat."""

    # The tableau is dense, so a pivot's work grows with the square of the number of columns.
    max_columns: int = 400
    # The default limit on effort, which amounts to some seconds.
    full_effort: int = 60_000_000
    # That of a first try, which must cost little beside the methods that follow it.
    brief_effort: int = 2_000_000
    # The fixed work of a pivot, in entries.
    pivot_overhead: int = 300
    # An entry counts once more for each so many bits of the denominator.
    bits_per_entry: int = 200


SETTINGS = ExactSearchSettings()


class _OutOfEffort(Exception):
    """The limit on pivoting is reached."""


@dataclass
class _PivotBudget:
    entries_left: int
    clock: Clock

    def spend(self, entries: int) -> None:
        self.clock.check()
        self.entries_left -= entries + SETTINGS.pivot_overhead
        if self.entries_left < 0:
            raise _OutOfEffort


class _IntegerTableau:
    """A dual feasible simplex tableau of Python integers.

    The variables are the model's columns, followed by the steps along the lattice basis.

    Attributes
    ----------
    rows, denominator
        `rows` is (variables + 1, 1 + steps). Variable v is rows[v] @ [1, *values] / denominator,
        and the last row gives the objective in the same way.
    lower, upper
        The bounds of each variable.
    nonbasic, values
        The index and the value of each nonbasic variable. Each sits at the bound that its reduced
        cost calls for, so the objective is always a lower bound.
    numerators
        The basic solution and then its objective, times the denominator, as of the last solve.
    """

    def __init__(self, rows: Array, lower: Array, upper: Array, nonbasic: Array) -> None:
        self.rows = rows
        self.denominator = 1
        self.lower, self.upper = lower, upper
        self.nonbasic = nonbasic
        costs = self.reduced_costs
        self.values = np.where(costs > 0, lower[nonbasic], np.where(costs < 0, upper[nonbasic], 0))
        self.numerators = self._basic_solution()

    def _basic_solution(self) -> Array:
        return np.asarray(self.rows @ np.append(np.ones(1, object), self.values))

    @property
    def reduced_costs(self) -> Array:
        """Of each nonbasic variable, times the denominator."""
        return self.rows[-1, 1:]

    @property
    def dual_bound(self) -> int:
        """The objective rounded up, since the costs are integers."""
        return int(-(-self.numerators[-1] // self.denominator))

    def with_bounds(self, variable: int, lower: int, upper: int) -> _IntegerTableau:
        """A child node. It shares `rows`, which a pivot replaces and never changes."""
        child = copy.copy(self)
        child.lower, child.upper = self.lower.copy(), self.upper.copy()
        child.nonbasic, child.values = self.nonbasic.copy(), self.values.copy()
        child.lower[variable], child.upper[variable] = lower, upper
        return child

    def solve(self, budget: _PivotBudget) -> bool:
        """Pivot until every variable is within its bounds. Return False if that is infeasible."""
        for pivots in itertools.count():
            self.numerators = self._basic_solution()
            below_lower = self.lower * self.denominator - self.numerators[:-1]
            above_upper = self.numerators[:-1] - self.upper * self.denominator
            violations = np.maximum(below_lower, above_upper)
            if violations.max(initial=0) <= 0:
                break
            # The most violated variable leaves. A long solve turns to Bland's rule, which is
            # slower but cannot cycle.
            leaving = int(np.argmax(violations if pivots < len(self.rows) else violations > 0))
            length_factor = 1 + self.denominator.bit_length() // SETTINGS.bits_per_entry
            budget.spend(self.rows.size * length_factor)
            must_rise = below_lower[leaving] > 0
            entering = self._ratio_test(self.rows[leaving, 1:] * (1 if must_rise else -1))
            if entering is None:
                return False
            self._pivot(leaving, entering + 1)
            self.nonbasic[entering] = leaving
            self.values[entering] = (self.lower if must_rise else self.upper)[leaving]
        return True

    def _ratio_test(self, rates: Array) -> int | None:
        """The position in `nonbasic` of the entering variable, or None if there is none.

        `rates` says how fast a rise in each nonbasic variable repairs the violated bound.
        """
        may_rise = (rates > 0) & (self.values < self.upper[self.nonbasic])
        may_fall = (rates < 0) & (self.values > self.lower[self.nonbasic])
        candidates: list[int] = np.flatnonzero(may_rise | may_fall).tolist()
        costs = self.reduced_costs

        def ratio_and_index(j: int) -> tuple[Fraction, int]:
            return abs(Fraction(costs[j], rates[j])), self.nonbasic[j]

        return min(candidates, key=ratio_and_index, default=None)

    def _pivot(self, row: int, column: int) -> None:
        pivot = self.rows[row, column]
        pivot_column = self.rows[:, column]
        # The division is exact, since every entry is a minor of the first tableau.
        rows = (self.rows * pivot - np.outer(pivot_column, self.rows[row])) // self.denominator
        rows[:, column] = pivot_column
        self.rows, self.denominator = (rows, pivot) if pivot > 0 else (-rows, -pivot)


def fits(constraints: Constraints) -> bool:
    """Whether there are few enough free variables for this method."""
    return constraints.free_count <= SETTINGS.max_columns


def solve(incumbent: ProgramIncumbent, clock: Clock, effort: int | None = None) -> None:
    """Improve the incumbent and its dual bound, if the program is small enough."""
    constraints = fix_by_incumbent(incumbent)
    if not fits(constraints):
        return
    centre = constraints.nearest_point(0.0) if incumbent.x is None else incumbent.x
    pieces = PiecewiseModel(constraints, incumbent.costs, centre)
    if len(pieces.model.cost) > SETTINGS.max_columns:
        return
    budget = _PivotBudget(SETTINGS.full_effort if effort is None else effort, clock)
    with clock.stage("exact search"):
        try:
            _ExactSearch(incumbent, pieces, centre, budget).run()
        except _OutOfEffort:
            return


class _ExactSearch:
    def __init__(
        self,
        incumbent: ProgramIncumbent,
        pieces: PiecewiseModel,
        centre: Array,
        budget: _PivotBudget,
    ) -> None:
        self._incumbent = incumbent
        self._pieces = pieces
        self._budget = budget
        # A point costs at least offset + costs @ columns / cost_denominator.
        self._costs, self._cost_denominator = arrays.as_fractions(pieces.model.cost)
        value, value_error = incumbent.costs.value(centre)
        self._offset = value - Fraction(value_error)
        self._column_count = len(self._costs)

    def run(self) -> None:
        model = self._pieces.model
        widths = np.minimum(model.upper - model.lower, EXACT_IN_DOUBLE)
        root = self._solve_root(widths, self._costs)
        if root is not None and (self._is_step(root) & (root.reduced_costs != 0)).any():
            # Only an artificial bound stops the objective, so it remains to find any point.
            self._incumbent.is_unbounded = True
            root = self._solve_root(widths, 0 * self._costs)
        elif root is not None and root.denominator > 1:
            root = self._solve_root(_widths_near_optimum(root, widths), self._costs)
        if root is None:
            self._incumbent.update_dual_bound(math.inf, PROOF)
        else:
            self._branch(root)

    def _is_step(self, tableau: _IntegerTableau) -> Array:
        """For each nonbasic variable, whether it is a step and not a column of the model."""
        return tableau.nonbasic >= self._column_count

    def _solve_root(self, widths: Array, costs: Array) -> _IntegerTableau | None:
        """Solve the relaxation, on a lattice basis that is reduced for a box of these widths.

        Return None if the equations have no integer solution, or the relaxation is infeasible.
        """
        model = self._pieces.model
        weights = arrays.python_ints(np.floor(widths.max(initial=1) / widths))
        solutions = reduced_solutions(model.matrix, self._pieces.rhs, weights, self._budget.clock)
        if solutions is None:
            return None
        origin, basis = solutions
        step_count = basis.shape[1]
        column_rows = np.column_stack([origin, basis])
        step_rows = np.eye(step_count, step_count + 1, 1, dtype=np.int64).astype(object)
        rows = np.vstack([column_rows, step_rows, costs @ column_rows])

        # Artificial bounds stand in for infinity. By Hadamard's inequality, no optimum needs more.
        norms = np.abs(column_rows).sum(axis=0) + 1
        step_limit = (
            (step_count + 2) * math.prod(norms) * (self._column_count + 1) * int(EXACT_IN_DOUBLE)
        )

        def finite_bounds(column_bounds: Array, sign: int) -> Array:
            finite = arrays.python_ints(np.where(np.isinf(column_bounds), 0, column_bounds))
            finite[np.isinf(column_bounds)] = sign * step_limit * sum(norms)
            return np.append(finite, np.full(step_count, sign * step_limit, object))

        lower, upper = finite_bounds(model.lower, -1), finite_bounds(model.upper, 1)
        root = _IntegerTableau(rows, lower, upper, self._column_count + np.arange(step_count))
        if not root.solve(self._budget):
            return None
        # A step with no reduced cost need not stay at its artificial bound.
        root.values[self._is_step(root) & (root.reduced_costs == 0)] = 0
        root.solve(self._budget)
        return root

    def _branch(self, root: _IntegerTableau) -> None:
        """Search best-first, so that the first integer node is optimal."""
        incumbent, first_step = self._incumbent, self._column_count
        queue = NodeQueue[_IntegerTableau](newest_first=True)
        queue.push(root.dual_bound, root)
        while queue:
            if not incumbent.is_unbounded:
                bound = self._offset + Fraction(queue.dual_bound) / self._cost_denominator
                incumbent.update_dual_bound(bound, PROOF)
            if incumbent.is_finished:
                return
            _, node = queue.pop()
            fractional = np.flatnonzero(node.numerators[first_step:-1] % node.denominator)
            if not len(fractional):
                self._submit(node.numerators[:first_step] // node.denominator)
                return
            # The last vectors of a reduced basis are the longest, so their steps have few values.
            step = first_step + int(fractional[-1])
            floor, remainder = divmod(node.numerators[step], node.denominator)
            down = (node.lower[step], floor)
            up = (floor + 1, node.upper[step])
            # The nearer child is pushed last, so it comes first among equal bounds.
            for lower, upper in (down, up) if 2 * remainder > node.denominator else (up, down):
                child = node.with_bounds(step, lower, upper)
                if child.solve(self._budget):
                    queue.push(child.dual_bound, child)
        incumbent.update_dual_bound(math.inf, PROOF)

    def _submit(self, columns: Array) -> None:
        """Submit the point, unless it is too large to pass through doubles exactly."""
        if np.abs(columns).max(initial=0) < EXACT_IN_DOUBLE / 2:
            self._incumbent.submit(self._pieces.point(columns.astype(np.float64)).astype(np.int64))


def _widths_near_optimum(root: _IntegerTableau, widths: Array) -> Array:
    """Estimate how far each column can move from the relaxation's vertex, in a good point.

    A budget on reduced costs cuts a simplex off the vertex's cone. That is likely to hold a lattice
    point once its volume is the determinant. The estimate guides the reduction, and proves nothing.
    """
    has_cost = root.reduced_costs != 0
    if not (dimension := int(has_cost.sum())):
        return widths
    log_costs = np.array([math.log(abs(cost)) for cost in root.reduced_costs[has_cost]])
    log_budget = (
        log_costs.mean() + (math.lgamma(dimension + 1) + math.log(root.denominator)) / dimension
    )
    # The clip keeps the widths, and the ratios between them, finite.
    estimates = np.exp(np.clip(log_budget - log_costs, -100, 100))
    columns = root.nonbasic[has_cost]
    widths = widths.copy()
    widths[columns] = np.minimum(widths[columns], estimates)
    return widths
