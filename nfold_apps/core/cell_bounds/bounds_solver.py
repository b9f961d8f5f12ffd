"""Cell bounds, by cheap methods first and by expensive ones on the few bounds that stay open.

1. The shuttle algorithm proves outer bounds, and `presolve` aggregates doubleton equations. A
   first solution becomes the *base*.
2. A network needs only maximum flows (`max_flow`).
3. Otherwise `ejection_chains` and `iterated_local_search` attain bounds from the inside. Weighted
   rows first get a tree search (`tree_bounds`), which also proves bounds.
4. LPs and integer programs (`bound_lp`) run on single bricks, and then on connected components.
5. The n-fold engine minimises and maximises each variable that is left.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.first_solution import first_solution, program_for
from nfold_apps.core.cell_bounds.intervals import SHARP, Intervals
from nfold_apps.core.cell_bounds.presolve import Presolved, aggregate
from nfold_apps.core.cell_bounds.reduced_system import ReducedSystem
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime import compile_pool, jit_fallback
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver.engine import SolveOptions, run

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BY_HIGHS = SolveOptions("milp")


class BoundsSolver:
    """The feasibility intervals of a system's variables. Raises Conflict if it has no solution.

    `base` is the solution from which all searches start, or None if none was found in time.
    """

    def __init__(
        self, system: System, settings: SolveOptions, clock: Clock, start: Array | None = None
    ) -> None:
        self._settings = settings
        with clock.stage("shuttle"):
            self.system = system.tightened(clock)
            self._aggregated = aggregate(self.system, clock) if settings.method == "auto" else None
        if (aggregated := self._aggregated) is not None:
            bounds = np.tile(aggregated.fixed, (2, 1))
            reduced_bounds = np.array([aggregated.system.lower, aggregated.system.upper])
            bounds[:, aggregated.free] = aggregated.expand_limits(reduced_bounds)
            self.system = self.system.with_bounds(*bounds)
        bounds = np.array([self.system.lower, self.system.upper])
        nothing_attained = np.full_like(bounds, np.inf) * [[1], [-1]]
        self.intervals = Intervals(bounds, nothing_attained, system.tolerance)
        self.base = start
        if start is None:
            with clock.stage("first table"), contextlib.suppress(OutOfTime):
                self.base = self._first_solution(clock)
        if self.base is not None:
            self.intervals.observe((self.base, self.base))

    def _first_solution(self, clock: Clock) -> Array | None:
        def by_highs() -> Array | None:
            with compile_pool.fallback_time_limit(clock):
                return first_solution(self.system, _BY_HIGHS, clock, self._aggregated)

        # `first_solution` keeps to HiGHS by itself once the kernels have failed.
        solve = partial(first_solution, self.system, self._settings, clock, self._aggregated)
        return compile_pool.with_fallback(solve, by_highs, clock, without_numba=solve)

    def try_moves(self, moves: csr_array) -> None:
        """Each row of `moves` is a change to the base. Record those that give a solution."""
        assert self.base is not None
        system = self.system
        # By entry of `moves`: its variable, that variable's new value, and its move.
        at = moves.indices
        values = self.base[at] + moves.data
        move_of_entry = np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr))
        is_invalid = (values < system.lower[at]) | (values > system.upper[at]) | (values % 1 != 0)
        residuals = abs(moves @ system.matrix.T).sum(axis=1)
        is_infeasible = np.bincount(move_of_entry, is_invalid, moves.shape[0]) + residuals > 0
        at, values = at[~is_infeasible[move_of_entry]], values[~is_infeasible[move_of_entry]]
        np.minimum.at(self.intervals.attained[0], at, values)
        np.maximum.at(self.intervals.attained[1], at, values)
        stops = np.cumsum(np.diff(moves.indptr)[~is_infeasible])
        self._reduced.witnesses.add(*self._presolved.reduce_values(at, values), stops)

    def close_bounds(
        self, variables: Array, clock: Clock, goal: Array = SHARP, *, briefly: bool = False
    ) -> None:
        """Show that these variables' intervals meet the goal or miss it, as far as time allows.

        `briefly` leaves open what would need branching on a large component.
        """
        full = self.intervals.with_goal(goal)
        if self.base is None or not len(variables := full.still_open(variables)):
            return

        def by_highs() -> Intervals | None:
            with (
                compile_pool.fallback_time_limit(clock),
                self._reduced_intervals(full, variables) as (intervals, wanted),
            ):
                self._reduced.close_by_highs_alone(intervals, wanted, clock)
            return None if len(full.still_open(variables)) else full

        # The stages that need kernels are passed over once those have failed.
        stages = partial(self._run_stages, full, variables, briefly, clock)
        with contextlib.suppress(OutOfTime):
            compile_pool.with_fallback(stages, by_highs, clock, without_numba=stages)
            # Variables with one representative share the hardest of their goals. Where that is
            # missed, the easier ones are still to be decided.
            goals_differ = goal.shape[1] > 1 or np.isfinite(goal[:2]).any()
            if self._aggregated is None or not goals_differ:
                return
            if len(left := full.still_open(variables)) < len(variables):
                self.close_bounds(left, clock, goal, briefly=briefly)

    def _run_stages(
        self, full: Intervals, variables: Array, briefly: bool, clock: Clock
    ) -> Intervals:
        """Run the stages of `close_bounds`, from cheap to expensive."""
        if self._settings.method == "graver" and self.system.integer:
            self._close_by_engine(full, variables, clock)
            return full
        with self._reduced_intervals(full, variables) as (intervals, wanted):
            if self.uses_kernels:
                is_cursory = briefly and self._reduced.size > SETTINGS.many_variables
                self._reduced.close_by_moves(intervals, wanted, clock, only_short=is_cursory)
                if is_cursory:
                    return full
                self._reduced.close_by_bricks(intervals, wanted, clock)
            if briefly:
                self._reduced.close_small_components(intervals, wanted, clock)
                return full
            self._reduced.close_by_components(
                intervals, wanted, clock, lambda: self._program is not None
            )
        with clock.stage("engine"):
            self._close_by_engine(full, variables, clock)
        return full

    @contextlib.contextmanager
    def _reduced_intervals(
        self, full: Intervals, variables: Array
    ) -> Iterator[tuple[Intervals, Array]]:
        """The intervals and variables in the reduced numbering. Results are copied back."""
        presolved = self._presolved
        intervals, wanted = presolved.reduce_intervals(full, variables)
        try:
            yield intervals, wanted
        finally:
            self.intervals.tighten(presolved.expand_limits(intervals.bounds), presolved.free)
            self.intervals.observe(presolved.expand_limits(intervals.attained), presolved.free)

    def witness(self, variable: int, value: float) -> Array:
        """A verified solution in which the variable has a value that was attained."""
        x = self.base
        if x is not None and x[variable] != value:
            if changes := self._reduced.witnesses.with_value(*self._reduce_value(variable, value)):
                changed, values = changes
                y = x[self._presolved.representatives]
                y[changed] = values
                x = self._presolved.expand(y)
            elif self.uses_kernels:
                x = self._solution_towards(variable, value, unit_steps=False)
        if x is None or abs(x[variable] - value) > 10 * self.system.tolerance:
            lower, upper = self.intervals.bounds.copy()
            lower[variable] = value - self.system.tolerance
            upper[variable] = value + self.system.tolerance
            fixed = self.system.with_bounds(lower, upper).tightened(Clock())
            x = first_solution(fixed, self._settings, Clock())
        if x is None or not self.system.is_feasible(x):
            raise ArithmeticError("A table that was seen could not be rebuilt")
        return x

    @property
    def uses_kernels(self) -> bool:
        """Whether the system is large enough for the compiled searches, and they are available."""
        if self._settings.method != "auto" or jit_fallback.is_active():
            return False
        return (
            self._aggregated is not None
            or self._reduced.size > SETTINGS.few_variables
            or self._reduced.is_hard_for_highs
            or self._reduced.entries > SETTINGS.entries_per_variable * SETTINGS.few_variables
        )

    def consecutive_values(self, variable: int, value: int) -> tuple[int, int]:
        """Two values towards `value`, such that the variable takes every one between them."""
        assert self.base is not None
        if (start := int(self.base[variable])) == value:
            return value, value
        return compile_pool.with_fallback(
            lambda: (
                start,
                int(self._solution_towards(variable, value, unit_steps=True)[variable]),
            ),
            lambda: (value, value) if abs(value - start) <= SETTINGS.few_values else None,
            Clock(),
            without_numba=lambda: (value, value),
        )

    def _solution_towards(self, variable: int, value: float, *, unit_steps: bool) -> Array:
        """A solution with the variable as near to `value` as flows or ejection chains get it."""
        assert self.base is not None
        kept, target = self._presolved.representatives, self._reduce_value(variable, value)
        if (network := self._reduced.network) is not None:
            y = network.solution_towards(self.base[kept], *target)
        else:
            intervals = self.intervals.subset(kept)
            y = self._reduced.ejection_chains.solution_towards(intervals, *target, unit_steps)
        return self._presolved.expand(y)

    def _reduce_value(self, variable: int, value: float) -> tuple[int, float]:
        places, values = self._presolved.reduce_values(np.array([variable]), np.array([value]))
        return int(places[0]), float(values[0])

    @cached_property
    def _presolved(self) -> Presolved:
        assert self.base is not None
        return self._aggregated or Presolved.without_fixed(self.system, self.base)

    @cached_property
    def _reduced(self) -> ReducedSystem:
        assert self.base is not None
        return ReducedSystem(self.system, self._presolved, self.base)

    @cached_property
    def _program(self) -> NFoldConstraints | None:
        return program_for(self.system, self._settings) if self.system.integer else None

    def _close_by_engine(self, intervals: Intervals, variables: Array, clock: Clock) -> None:
        """Minimise and maximise on the n-fold program (Corollary 5.2; see docs/paper.md)."""
        system, wanted = self.system, intervals.still_open(variables)
        if not len(wanted) or self._program is None or self.base is None:
            return
        start = system.to_bricks(self.base.astype(np.int64))
        for done, variable in enumerate(wanted):
            for side, sign in ((1, -1), (0, 1)):
                if not intervals.is_open(variable)[side]:
                    continue
                clock.check(done / len(wanted))
                costs = np.zeros(len(self.base))
                costs[variable] = sign
                constraints = self._program.with_bounds(*map(system.to_bricks, intervals.bounds))
                result = run(
                    constraints,
                    PiecewiseCosts.linear(system.to_bricks(costs)),
                    self._settings,
                    clock,
                    start,
                )
                assert result.x is not None
                x = system.from_bricks(result.x)
                intervals.observe((x, x))
                kept = self._presolved.representatives
                changed = np.flatnonzero((x != self.base)[kept])
                self._reduced.witnesses.add(changed, x[kept[changed]])
                if result.status == "unbounded":
                    intervals.attained[side, variable] = -sign * math.inf
                intervals.bounds[side, variable] = sign * max(
                    result.bound, sign * intervals.bounds[side, variable]
                )
