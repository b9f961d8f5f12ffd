"""Optimisation-based bound tightening: minimise and maximise one variable at a time.

Each bound gets a warm-started LP. In an integer system, the LP's duals give a safe bound (Neumaier
and Shcherbina, "Safe bounds in linear and mixed-integer linear programming", 2004) and tighten
other variables by their reduced costs. A dive or a local search then tries to attain it. What stays
open goes to a lattice search, and last to branch and bound: first in exact arithmetic, if the
system is small and its coefficients are large.

Every problem minimises ``sign * x[variable]``, where ``sign = 1 - 2 * side``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.exact_bounds import minimise_exactly, needs_exact_search
from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.lattice_search import LatticeSearch, without_dependent_rows
from nfold_apps.core.cell_bounds.local_search import find_by_local_search, is_highly_fractional
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.heuristics.diving import BoundChange, DiveStep, dive
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import SAFETY_FACTOR, round_for_exact_sums
from nfold_apps.core.runtime import compile_pool
from nfold_apps.core.runtime.clock import Clock

# The error that is allowed in values and objectives from the LP solver.
_LP_TOLERANCE = 1e-6


class BoundLp:
    """Closes bounds in `intervals`. Its models are in deviations from the solution `base`.

    `keep_witness` is called with each solution that attains a new extreme.
    """

    def __init__(
        self,
        system: System,
        base: Array,
        intervals: Intervals,
        keep_witness: Callable[[Array], None],
        clock: Clock,
    ) -> None:
        self._keep_witness = keep_witness
        self._lattice: LatticeSearch | None = None
        self._system = system
        self._base = base
        self._intervals = intervals
        self._clock = clock
        # By (variable, side): the LP's point, for bounds that wait for the lattice search. Once one
        # local search has failed, all further bounds wait, if the lattice search applies.
        self._waiting: dict[tuple[int, int], Array] = {}
        nonredundant = system.with_bounds(*intervals.bounds).without_implied_rows()
        has_many_rows = nonredundant.matrix.nnz > SETTINGS.dense_entries_per_variable * len(base)
        is_dense = has_many_rows and LatticeSearch.is_applicable(nonredundant)
        model = (without_dependent_rows(nonredundant) if is_dense else nonredundant).model(base)
        zero_rhs = np.zeros_like(model.row_lower)
        self._model = replace(model, row_lower=zero_rhs, row_upper=zero_rhs)
        self._columns = self._model.matrix.T
        self._max_column_norm = float(abs(self._columns).sum(axis=1).max(initial=0))
        self._simplex = highs.Simplex(self._model, clock, primal=True)

    def close_bounds(self, variables: Array) -> None:
        # All LPs go first, since their solutions and bounds spare many integer programs.
        tasks = [self._solve_lp]
        if self._system.integer:
            tasks += [self._search_lattice, self._branch]
        if needs_exact_search(self._system):
            tasks.insert(1, self._branch_exactly)
        for task in tasks:
            for done, variable in enumerate(variables):
                for side in (1, 0):
                    if self._intervals.is_open(variable)[side]:
                        self._clock.check(done / len(variables))
                        task(int(variable), side)

    def _solve_lp(self, variable: int, side: int) -> None:
        sign = 1 - 2 * side
        self._simplex.set_cost(variable, sign)
        outcome = self._simplex.solve()
        if outcome.status == "unbounded":
            # In a thin cone, a direction can pass for a ray within the LP's tolerances.
            is_trusted = not needs_exact_search(self._system) and tolerances.has_small_rows(
                self._system.matrix
            )
            if is_trusted and np.isinf(self._intervals.bounds[side, variable]):
                self._intervals.attained[side, variable] = -sign * math.inf
        elif outcome.x is not None and not self._system.integer:
            if self._submit(outcome.x):
                self._intervals.bounds[side, variable] = self._intervals.attained[side, variable]
        elif outcome.x is not None:
            self._tighten_by_duals(variable, sign)
            if not self._submit(outcome.x) and self._intervals.is_open(variable)[side]:
                if is_highly_fractional(outcome.x):
                    self._search_locally(outcome.x, variable, side)
                else:
                    self._dive(outcome.x, variable, side)
        self._simplex.set_cost(variable, 0.0)

    def _submit(self, deviation: Array) -> bool:
        """Round an LP point if need be. Record it and return True if it is feasible."""
        x = self._base + (np.rint(deviation) if self._system.integer else deviation)
        if is_feasible := self._system.is_feasible(x):
            self._observe(x)
        return is_feasible

    def _observe(self, x: Array) -> None:
        if ((x < self._intervals.attained[0]) | (x > self._intervals.attained[1])).any():
            self._keep_witness(x)
            self._intervals.observe((x, x))

    def _tighten_by_duals(self, variable: int, sign: int) -> None:
        """Derive safe bounds from the LP's duals.

        For any duals, the objective equals the reduced costs times the deviations. The minimum of
        that sum over the box bounds the variable. The gap to the variable's opposite bound then
        limits every variable with a nonzero reduced cost.
        """
        duals = self._simplex.duals()
        duals = round_for_exact_sums(duals, arrays.max_abs(duals) * self._max_column_norm + 1)
        reduced_costs = -(self._columns @ duals)
        reduced_costs[variable] += sign
        support = np.flatnonzero(reduced_costs)
        costs, box = reduced_costs[support], self._intervals.bounds[:, support]
        minimiser = np.where(costs > 0, box[0], box[1])
        # No term is positive, so the sum has no cancellation.
        dual_bound = math.fsum(costs * (minimiser - self._base[support])) * (1 + 2.0**-50)
        if not math.isfinite(dual_bound):
            return
        side = int(sign < 0)
        max_objective = sign * (self._intervals.bounds[1 - side, variable] - self._base[variable])
        slacks = np.floor((max_objective - dual_bound) * SAFETY_FACTOR / np.abs(costs))
        lower = np.where(costs > 0, -np.inf, minimiser - slacks)
        self._intervals.tighten((lower, np.where(costs > 0, minimiser + slacks, np.inf)), support)
        self._update_bound(variable, side, dual_bound)

    def _update_bound(self, variable: int, side: int, dual_bound: float) -> None:
        """Record a proven lower bound on the objective, rounded up to an integer."""
        bound = self._base[variable] + (1 - 2 * side) * math.ceil(dual_bound)
        tighter = min if side else max
        bounds = self._intervals.bounds
        bounds[side, variable] = tighter(bounds[side, variable], bound)

    def _search_locally(self, x: Array, variable: int, side: int) -> None:
        """Try local search from the system's centre, and then from the LP's point x."""
        if self._waiting and LatticeSearch.is_applicable(self._system):
            self._waiting[variable, side] = x
        elif (at_target := self._system_at_target(variable, side)) is not None:
            for near in (None, self._base + x):
                if (found := find_by_local_search(at_target, self._clock, near)) is not None:
                    return self._observe(found)
            self._waiting[variable, side] = x

    def _search_lattice(self, variable: int, side: int) -> None:
        x = self._waiting.get((variable, side))
        if x is None or not LatticeSearch.is_applicable(self._system):
            return
        if compile_pool.is_in_fallback():
            return
        if (at_target := self._system_at_target(variable, side)) is None:
            return
        if self._lattice is None:
            self._lattice = LatticeSearch(
                self._system.with_bounds(*self._intervals.bounds), self._clock
            )
        distance = self._intervals.target_values(variable)[side] - self._base[variable]
        # Start where the line to the LP's point reaches the target, and at that point itself.
        for share in {min(distance / (x[variable] or np.inf), 1.0), 1.0}:
            near = self._base + share * x
            found = self._lattice.find_solution(at_target.lower, at_target.upper, near, self._clock)
            if found is not None:
                return self._observe(found)

    def _system_at_target(self, variable: int, side: int) -> System | None:
        """The propagated system in which the variable reaches its target, or None.

        If propagation shows that there is none, the proven bound moves past the target.
        """
        target = self._intervals.target_values(variable)[side]
        if np.isinf(target):
            return None
        bounds = self._intervals.bounds.copy()
        bounds[1 - side, variable] = target
        try:
            return self._system.with_bounds(*bounds).tightened(self._clock)
        except Conflict:
            self._intervals.bounds[side, variable] = target + 1 - 2 * side
            return None

    def _target_objective(self, variable: int, side: int) -> float:
        """The objective value at which the variable reaches its target."""
        target = self._intervals.target_values(variable)[side]
        return float((1 - 2 * side) * (target - self._base[variable]))

    def _dive(self, x: Array, variable: int, side: int) -> None:
        """Fix the least fractional variable in turn, while the target stays within reach."""
        cutoff = self._target_objective(variable, side) + _LP_TOLERANCE
        fixed = []

        def fix_least_fractional(x: Array) -> DiveStep:
            distances = np.abs(x - np.rint(x))
            column = int(np.argmin(np.where(distances > _LP_TOLERANCE, distances, 1.0)))
            fixed.append(column)
            value = np.rint(x[column])
            return DiveStep([BoundChange(column, value, value)])

        for point, bound in dive(self._simplex, x, fix_least_fractional, SETTINGS.max_dive_steps):
            if point is None or self._submit(point) or bound > cutoff:
                break
        for column in fixed:
            self._simplex.set_bounds(column, self._model.lower[column], self._model.upper[column])

    def _branch_exactly(self, variable: int, side: int) -> None:
        costs = np.zeros(len(self._base))
        costs[variable] = sign = 1 - 2 * side
        system = self._system.with_bounds(*self._intervals.bounds).without_implied_rows()
        found = minimise_exactly(system, costs, self._base, self._clock)
        if found.x is not None:
            self._submit(found.x[0] - self._base)
        if found.is_unbounded:
            self._intervals.attained[side, variable] = -sign * math.inf
        elif math.isfinite(found.dual_bound):
            self._update_bound(
                variable, side, float(found.dual_bound) - sign * self._base[variable]
            )

    def _branch(self, variable: int, side: int) -> None:
        """Branch and bound. If its point fails the check, repeat with careful settings."""
        cost = np.zeros(len(self._base))
        cost[variable] = 1 - 2 * side
        lower, upper = self._intervals.bounds - self._base
        model = replace(self._model, cost=cost, lower=lower, upper=upper)
        if self._lattice is not None:
            reformulation = self._lattice.reformulation(*self._intervals.bounds)
            model = reformulation.model(self._lattice.nearest(self._base))
            model.cost[: len(cost)] = cost
        enough = self._target_objective(variable, side)
        for careful in (False, True):
            outcome = highs.branch(
                model,
                self._clock,
                absolute_gap=0.9,
                start=0 * model.cost,
                tight_tolerances=careful,
                objective_target=enough,
            )
            if outcome.x is not None and self._submit(outcome.x[: len(cost)]):
                if math.isfinite(outcome.bound):
                    self._update_bound(variable, side, outcome.bound)
                return
