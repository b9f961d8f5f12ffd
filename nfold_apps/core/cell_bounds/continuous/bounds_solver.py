"""Ranges in a system of real amounts, each at its own scale.

The known figures are taken out in exact decimal arithmetic. What is left falls into connected
parts, and the squeeze sees each in a unit of its own. An end that this leaves too coarse, as
where 0.96 shares a part with 2e11, is polished.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, by_group
from nfold_apps.core.cell_bounds import first_solution
from nfold_apps.core.cell_bounds.bounds_solver import BoundsSolver
from nfold_apps.core.cell_bounds.continuous.components import Parts
from nfold_apps.core.cell_bounds.continuous.refinement import Polisher, without_noise
from nfold_apps.core.cell_bounds.intervals import SHARP, Intervals, goal_of, whole_goal
from nfold_apps.core.cell_bounds.system import REAL_TOLERANCE, SCALE, Conflict, System
from nfold_apps.core.runtime import compile_pool, jit_fallback
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver.engine import Settings

# An end is polished unless it is known to this share of its range's width.
_FINE_ENOUGH = 1e-6
# So few inexact ends are all polished, whatever their width.
_FEW = 200
# Up to so many variables, linear programs are done before kernels would be compiled.
_QUICK_VARIABLES = 1_500
_MOST_STEPS = 2.0**48
# Stands in for a resolution of zero, which has no logarithm.
_TINY = 1e-300


class AmountSpan(Intervals):
    """Ends in the user's units, each right to within its variable's margin."""

    def __init__(self, size: int) -> None:
        super().__init__(np.zeros((2, size)), np.zeros((2, size)), 0.0)
        # Proven and seen. A difference of two large doubles would lose a small width.
        self._widths, self.margins = np.zeros((2, size)), np.zeros(size)
        self.unsettled = np.zeros((2, size), bool)

    def set(self, at: Array, ends: Array, scale: int, margins: Array | float) -> None:
        """`ends` are the two bounds and the two that were seen, in units of 1 / scale."""
        self.bounds[:, at], self.seen[:, at] = np.split((ends / scale).astype(np.float64), 2)
        self._widths[:, at] = (ends[1::2] - ends[::2]) / scale
        self.margins[at] = margins

    def is_open(self, at: Array | int) -> Array:
        return self.unsettled[:, at]

    def widest(self, at: Array) -> tuple[Array, Array, Array]:
        low, high, margins = *self.bounds[:, at], self.margins[at]
        return low - margins, high + margins, self._widths[0, at] + 2 * margins

    def narrowest(self, at: Array) -> tuple[Array, Array, Array]:
        low, high, margins = *self.seen[:, at], self.margins[at]
        return low + margins, high - margins, self._widths[1, at] - 2 * margins


class ContinuousBoundsSolver:
    """Does for amounts what Squeeze does for counts. Raises Conflict if there is no solution."""

    def __init__(
        self, system: System, settings: Settings, clock: Clock, start: Array | None = None
    ) -> None:
        self.base: Array | None
        self._parts = parts = Parts(system)
        self._polishers: dict[int, Polisher] = {}
        self._is_polished = np.zeros(len(system.lower), bool)
        try:
            if not self._prepare_whole(system, settings, clock):
                self._prepare(system, parts.sizes, settings, clock, start)
            self._is_strict = self.base is not None or clock.seconds_left <= 0
        except Conflict:
            self._is_strict = False
        if not self._is_strict:
            # The figures' own noise must not pass for a conflict.
            self._prepare(system, np.maximum(parts.sizes, parts.gross), settings, clock, start)
        self.span = AmountSpan(len(system.lower))
        known = np.flatnonzero(system.lower >= system.upper)
        self.span.set(known, np.tile(parts.known[known], (4, 1)), parts.scale, 0.0)
        self._read_ends()
        with contextlib.suppress(OutOfTime):
            for part in np.flatnonzero(100 * self._resolutions > parts.smallest):
                self._polisher(int(part), clock)

    def _prepare_whole(self, system: System, settings: Settings, clock: Clock) -> bool:
        """A large network's ends lie on the grid of its figures, so count in steps of that."""
        parts = self._parts
        lengths = (parts.steps / parts.scale).astype(np.float64)
        if len(parts.free) <= first_solution.FEW_VARIABLES or settings.method != "auto":
            return False
        if (parts.sizes / lengths).max(initial=0) > _MOST_STEPS:
            return False
        (lower, upper), sides = np.zeros((2, len(system.lower))), 0 * system.rhs
        lower[parts.free], upper[parts.free] = parts.bounds / parts.steps[parts.of_free]
        sides[parts.rows] = parts.sides / parts.steps[parts.of_row]
        whole = replace(system, rhs=sides, lower=lower, upper=upper, integer=True)
        flows = None
        with (
            contextlib.suppress(OutOfTime, Conflict, compile_pool.NotCompiled),
            compile_pool.non_blocking()
            if len(parts.free) <= _QUICK_VARIABLES
            else contextlib.nullcontext(),
        ):
            flows = jit_fallback.or_else(
                lambda: first_solution.by_network(whole.tightened(clock), parts.free, clock),
                lambda: None,
            )
        if flows is None:
            return False
        self._units, self._resolutions = np.full(len(lower), np.inf), lengths / 1000
        self._units[parts.free] = lengths[parts.of_free]
        self._squeeze, self.base = BoundsSolver(whole, settings, clock, flows), flows
        return True

    def _prepare(
        self, system: System, sizes: Array, settings: Settings, clock: Clock, start: Array | None
    ) -> None:
        """Set up the squeeze, with each part counted in a unit that suits its entry of `sizes`."""
        parts = self._parts
        units = 2.0 ** np.frexp(sizes)[1] / SCALE
        self._resolutions = np.where(sizes > 0, 10 * REAL_TOLERANCE * units, 0.0)
        self._units = np.full(len(system.lower), np.inf)
        self._units[parts.free] = units[parts.of_free]
        lower = np.zeros(len(self._units))
        upper = np.zeros(len(self._units))
        sides = 0 * system.rhs
        for scaled, own in ((lower, system.lower), (upper, system.upper)):
            scaled[parts.free] = own[parts.free] / units[parts.of_free]
        sides[parts.rows] = (parts.sides / parts.scale).astype(np.float64) / units[parts.of_row]
        scaled_system = replace(system, rhs=sides, lower=lower, upper=upper)
        if start is not None and not scaled_system.fits(start := start / self._units):
            start = None
        self._squeeze = BoundsSolver(scaled_system, settings, clock, start)
        self.base = self._squeeze.base

    def settle(
        self, variables: Array, clock: Clock, goal: Array = SHARP, *, briefly: bool = False
    ) -> None:
        """As `Squeeze.settle`, and then polish the ends that are too coarse."""
        self._squeeze.settle(
            variables, clock, goal if goal is SHARP else self._scaled(goal), briefly=briefly
        )
        self._read_ends()
        parts, span = self._parts, self.span
        inexact = variables[span.margins[variables] > 0]
        if len(inexact) > _FEW:
            smallest = parts.smallest[parts.of_free[np.searchsorted(parts.free, inexact)]]
            sizes = np.maximum(span.widest(inexact)[2], smallest)
            inexact = inexact[span.margins[inexact] > _FINE_ENOUGH * sizes]
        self.polish(inexact, clock if goal is SHARP else Clock(0))

    def _scaled(self, goal: Array) -> Array:
        """In the squeeze's units, and so much harder that margins cannot undo what it shows."""
        parts, scaled = self._parts, np.zeros((3, len(self._units)))
        margins = np.outer([-3, 3, 5], self._resolutions[parts.of_free])
        scaled[:, parts.free] = (goal_of(goal, parts.free) + margins) / self._units[parts.free]
        return whole_goal(scaled) if self._squeeze.system.integer else scaled

    def _read_ends(self) -> None:
        """Take the squeeze's ends. One that lies on the grid of its part's figures is exact."""
        parts, free, coarse = self._parts, self._parts.free, self._squeeze.span
        coarse_ends = np.vstack([coarse.bounds, coarse.seen])[:, free]
        ends = coarse_ends * self._units[free]
        is_finite, resolutions = np.isfinite(ends), self._resolutions[parts.of_free]
        finite, steps = np.where(is_finite, ends, 0.0), parts.steps[parts.of_free]
        lengths = (steps / parts.scale).astype(np.float64)
        multiples = np.rint(finite / lengths)
        is_open, is_off = (
            coarse.is_open(free),
            np.abs(finite - multiples * lengths) > resolutions / 10,
        )
        # Every value between two that were seen is taken too, so an open end can go to the grid.
        inward = np.array([np.ceil(finite[2] / lengths), np.floor(finite[3] / lengths)])
        multiples[2:] = np.where(is_off[2:] & is_open, inward, multiples[2:])
        is_off[2:] &= ~is_open
        if self._squeeze.system.integer:
            multiples, is_off = np.where(is_finite, coarse_ends, 0.0), is_off & False
        is_exact = ~is_off.any(axis=0) & self._is_strict & (10 * resolutions <= lengths)
        # The others are cut to the digits that mean something.
        digits = np.floor(np.log10(np.maximum(resolutions, _TINY) / 1000 * float(parts.scale)))
        steps = np.where(is_exact, steps, 10 ** arrays.python_ints(np.maximum(digits, 0)))
        digit_lengths = (steps / parts.scale).astype(np.float64)
        multiples = np.where(is_exact, multiples, np.rint(finite / digit_lengths))
        exact = np.clip(arrays.python_ints(multiples) * steps, *parts.bounds)
        margins = np.where(is_exact, 0.0, resolutions)
        own = ~self._is_polished[free]
        self.span.set(
            free[own], np.where(is_finite, exact, ends)[:, own], parts.scale, margins[own]
        )
        self.span.unsettled[:, free[own]] = is_open[:, own]

    def polish(self, variables: Array, clock: Clock) -> None:
        """Make these variables' ends exact. Those that time cuts off count as not sharp."""
        parts, span = self._parts, self.span
        inexact = variables[span.margins[variables] > 0]
        variables = inexact[~span.is_open(inexact).any(axis=0)]
        span.unsettled[:, variables] = True
        owners = parts.of_free[np.searchsorted(parts.free, variables)]
        with clock.stage("polish"), contextlib.suppress(OutOfTime):
            for part, own in by_group(owners).items():
                self._polish_part(part, variables[own], clock)
        left = inexact[span.margins[inexact] > 0]
        stated = parts.stated[:, np.searchsorted(parts.free, left)]
        span.bounds[:, left] = np.clip(span.widest(left)[:2], *stated)

    def _polish_part(self, part: int, variables: Array, clock: Clock) -> None:
        """Find these variables' ends in exact decimals. All lie in the given part."""
        parts, polisher = self._parts, self._polisher(part, clock)
        members, extremes = parts.members[part], polisher.ends(clock)
        places = np.searchsorted(parts.free[members], variables)
        stated, seen = parts.bounds[:, members[places]], np.tile(polisher.base[places], (2, 1))
        for k, variable in enumerate(variables):
            clock.check(k / len(variables))
            for side, outer in enumerate((np.minimum, np.maximum)):
                if np.isinf(end := self.span.seen[side, variable]):
                    seen[side, k] = float(end)
                elif seen[side, k] != stated[side, k]:
                    if (x := extremes.point(int(places[k]), side)) is None:
                        break
                    seen[side] = outer(seen[side], x[places])
            else:
                ends = [end if isinstance(end, float) else without_noise(end) for end in seen[:, k]]
                self.span.set(variable[None], np.array(2 * ends, object)[:, None], parts.scale, 0.0)
                self.span.unsettled[:, variable], self._is_polished[variable] = False, True

    def _polisher(self, part: int, clock: Clock) -> Polisher:
        if part not in self._polishers:
            parts = self._parts
            members, rows = parts.members[part], parts.row_members.get(part, np.zeros(0, int))
            matrix, bounds = parts.matrix[rows][:, members], parts.bounds[:, members]
            self._polishers[part] = Polisher(
                matrix, parts.sides[rows], parts.noise[rows], bounds, clock
            )
        return self._polishers[part]

    def witness(self, variable: int, value: float) -> Array:
        """A solution in which the variable is at an end that was seen."""
        parts, side = self._parts, int(value == self.span.seen[1, variable])
        x = (parts.known / parts.scale).astype(np.float64)
        coarse = self._squeeze.witness(variable, self._squeeze.span.seen[side, variable])
        for part, members in parts.members.items():
            own, resolution = parts.free[members], self._resolutions[part]
            if part not in self._polishers:
                digits = -int(np.floor(np.log10(resolution))) if resolution else 0
                x[own] = np.round(coarse[own] * self._units[own], digits) + 0.0
                continue
            polisher, point = self._polishers[part], None
            if variable in own:
                point = polisher.ends(Clock()).point(int(np.searchsorted(own, variable)), side)
            x[own] = without_noise(polisher.base if point is None else point) / parts.scale
        return x


def bounds_solver_for(
    system: System, settings: Settings, clock: Clock, start: Array | None = None
) -> BoundsSolver | ContinuousBoundsSolver:
    return (BoundsSolver if system.integer else ContinuousBoundsSolver)(
        system, settings, clock, start
    )
