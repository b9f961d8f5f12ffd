"""The squeeze: cheap means first, and ever dearer ones on the few ends that stay open."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.first_solution import FEW_VARIABLES, first_solution, program_for
from nfold_apps.core.cell_bounds.intervals import SHARP, Intervals
from nfold_apps.core.cell_bounds.reduced_system import ReducedSystem
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.model.program import NFoldConstraints
from nfold_apps.core.runtime import compile_pool, jit_fallback
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver.engine import Settings, run

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A few variables, but with so many entries each, are no longer quick work for HiGHS.
_ENTRIES_EACH = 12
# Past so many, a brief effort is short chains alone.
_MANY_VARIABLES = 20_000
# So many values are tried one by one sooner than the walk is compiled.
_FEW_VALUES = 50
_BY_HIGHS = Settings("milp")


class BoundsSolver:
    """The ranges of one system's variables. Raises Conflict if the system has no solution."""

    def __init__(
        self, system: System, settings: Settings, clock: Clock, start: Array | None = None
    ) -> None:
        self._settings = settings
        with clock.stage("shuttle"):
            self.system = system.tightened(clock)
        bounds = np.array([self.system.lower, self.system.upper])
        self.span = Intervals(bounds, np.full_like(bounds, np.inf) * [[1], [-1]], system.tolerance)
        self.base = start
        if start is None:
            with clock.stage("first table"), contextlib.suppress(OutOfTime):
                self.base = self._first_solution(clock)
        if self.base is not None:
            self.span.observe((self.base, self.base))

    def _first_solution(self, clock: Clock) -> Array | None:
        def by_highs() -> Array | None:
            with compile_pool.fallback_time_limit(clock):
                return first_solution(self.system, _BY_HIGHS, clock)

        # `first_solution` keeps to HiGHS by itself once the kernels have failed.
        solve = partial(first_solution, self.system, self._settings, clock)
        return compile_pool.with_fallback(solve, by_highs, clock, without_numba=solve)

    def try_moves(self, moves: csr_array) -> None:
        """Each row is a whole change to the base. Those that give a solution count as seen."""
        assert self.base is not None
        system, at = self.system, moves.indices
        values, owners = (
            self.base[at] + moves.data,
            np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr)),
        )
        is_wrong = (values < system.lower[at]) | (values > system.upper[at]) | (values % 1 != 0)
        is_bad = (
            np.bincount(owners, is_wrong, moves.shape[0]) + abs(moves @ system.matrix.T).sum(axis=1)
            > 0
        )
        at, values = at[~is_bad[owners]], values[~is_bad[owners]]
        np.minimum.at(self.span.seen[0], at, values)
        np.maximum.at(self.span.seen[1], at, values)
        ends = np.cumsum(np.diff(moves.indptr)[~is_bad])
        self._loose.found.add(np.searchsorted(self._free, at), values, ends)

    def settle(
        self, variables: Array, clock: Clock, goal: Array = SHARP, *, briefly: bool = False
    ) -> None:
        """Show that these variables' ranges meet the goal or miss it, as far as time allows.

        `briefly` leaves open what would need branching on a large part.
        """
        whole = self.span.aiming(goal)
        if self.base is None or not len(variables := whole.still_open(variables)):
            return

        def by_highs() -> Intervals | None:
            with (
                compile_pool.fallback_time_limit(clock),
                self._loose_span(whole, variables) as (span, wanted),
            ):
                self._loose.by_highs_alone(span, wanted, clock)
            return None if len(whole.still_open(variables)) else whole

        # The stages that need kernels are passed over once those have failed.
        stages = partial(self._settle, whole, variables, briefly, clock)
        with contextlib.suppress(OutOfTime):
            compile_pool.with_fallback(stages, by_highs, clock, without_numba=stages)

    def _settle(self, whole: Intervals, variables: Array, briefly: bool, clock: Clock) -> Intervals:
        """The stages of `settle`, from cheap to dear."""
        if self._settings.method == "graver" and self.system.integer:
            self._by_engine(whole, variables, clock)
            return whole
        with self._loose_span(whole, variables) as (span, wanted):
            if self.walks:
                is_cursory = briefly and len(self._free) > _MANY_VARIABLES
                self._loose.walk(span, wanted, clock, only_short=is_cursory)
                if is_cursory:
                    return whole
                self._loose.by_bricks(span, wanted, clock)
            if briefly:
                self._loose.by_small_components(span, wanted, clock)
                return whole
            self._loose.by_components(span, wanted, clock, lambda: self._program is not None)
        with clock.stage("engine"):
            self._by_engine(whole, variables, clock)
        return whole

    @contextlib.contextmanager
    def _loose_span(self, whole: Intervals, variables: Array) -> Iterator[tuple[Intervals, Array]]:
        """The span and the variables among the free ones alone. What it learns is copied back."""
        span = whole.of(self._free)
        try:
            yield span, np.searchsorted(self._free, variables)
        finally:
            self.span.narrow(span.bounds, self._free)
            self.span.observe(span.seen, self._free)

    def witness(self, variable: int, value: float) -> Array:
        """A verified solution in which the variable has a value that was seen."""
        x = self.base
        if x is not None and x[variable] != value:
            x, place = x.copy(), int(np.searchsorted(self._free, variable))
            if changes := self._loose.found.with_value(place, value):
                x[self._free[changes[0]]] = changes[1]
            elif self.walks:
                x = self._pushed(variable, value, by_ones=False)
        if x is None or abs(x[variable] - value) > 10 * self.system.tolerance:
            lower, upper = self.span.bounds.copy()
            lower[variable] = value - self.system.tolerance
            upper[variable] = value + self.system.tolerance
            pinned = self.system.within(lower, upper).tightened(Clock())
            x = first_solution(pinned, self._settings, Clock())
        if x is None or not self.system.fits(x):
            raise ArithmeticError("A table that was seen could not be rebuilt")
        return x

    @property
    def walks(self) -> bool:
        if self._settings.method != "auto" or jit_fallback.is_active():
            return False
        return (
            len(self._free) > FEW_VARIABLES or self._loose.entries > _ENTRIES_EACH * FEW_VARIABLES
        )

    def unbroken_run(self, variable: int, value: int) -> tuple[int, int]:
        """Two values towards `value`, such that the variable takes every one between them."""
        assert self.base is not None
        if (start := int(self.base[variable])) == value:
            return value, value
        return compile_pool.with_fallback(
            lambda: (start, int(self._pushed(variable, value, by_ones=True)[variable])),
            lambda: (value, value) if abs(value - start) <= _FEW_VALUES else None,
            Clock(),
            without_numba=lambda: (value, value),
        )

    def _pushed(self, variable: int, value: float, *, by_ones: bool) -> Array:
        assert self.base is not None
        x, place = self.base.copy(), int(np.searchsorted(self._free, variable))
        if (network := self._loose.network) is not None:
            x[self._free] = network.reach(x[self._free], place, float(value))
        else:
            span = self.span.of(self._free)
            x[self._free] = self._loose.walker.reach(span, place, float(value), by_ones)
        return x

    @cached_property
    def _free(self) -> Array:
        return np.flatnonzero(self.system.lower < self.system.upper)

    @cached_property
    def _loose(self) -> ReducedSystem:
        assert self.base is not None
        return ReducedSystem(self.system, self._free, self.base)

    @cached_property
    def _program(self) -> NFoldConstraints | None:
        return program_for(self.system, self._settings) if self.system.integer else None

    def _by_engine(self, span: Intervals, variables: Array, clock: Clock) -> None:
        """Minimise and maximise each on the n-fold program (Corollary 5.2)."""
        system, wanted = self.system, span.still_open(variables)
        if not len(wanted) or self._program is None or self.base is None:
            return
        start = system.by_brick(self.base.astype(np.int64))
        for done, variable in enumerate(wanted):
            for side, sign in ((1, -1), (0, 1)):
                if not span.is_open(variable)[side]:
                    continue
                clock.check(done / len(wanted))
                costs = np.zeros(len(self.base))
                costs[variable] = sign
                box = self._program.with_bounds(*map(system.by_brick, span.bounds))
                found = run(
                    box, PiecewiseCosts.linear(system.by_brick(costs)), self._settings, clock, start
                )
                assert found.x is not None
                x = system.from_bricks(found.x)
                span.observe((x, x))
                changed = np.flatnonzero((x != self.base)[self._free])
                self._loose.found.add(changed, x[self._free[changed]])
                if found.status == "unbounded":
                    span.seen[side, variable] = -sign * math.inf
                span.bounds[side, variable] = sign * max(
                    found.bound, sign * span.bounds[side, variable]
                )
