"""The squeeze: cheap means first, and ever dearer ones on the few ends that stay open."""

from __future__ import annotations

import contextlib
import math
from functools import cached_property

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock, OutOfTime
from nfold_apps.core.engine import Settings, run
from nfold_apps.core.objectives import Pieces
from nfold_apps.core.program import Constraints
from nfold_apps.core.ranges.ends import Ends
from nfold_apps.core.ranges.first import FEW_VARIABLES, components, first_solution, program_for
from nfold_apps.core.ranges.system import Span, System
from nfold_apps.core.ranges.walk import EFFORTS, Walker

# Up to this many joined variables, a warm-started LP on all of them is the quickest way.
_LP_VARIABLES = 4_000
_PARTNER_VARIABLES = 500


class Squeeze:
    """The ranges of one system's variables. Raises Conflict if the system has no solution."""

    def __init__(
        self, system: System, settings: Settings, clock: Clock, start: Array | None = None
    ) -> None:
        self._settings = settings
        with clock.stage("shuttle"):
            self.system = system.tightened(clock)
        bounds = np.array([self.system.lower, self.system.upper])
        self.span = Span(bounds, np.full_like(bounds, np.inf) * [[1], [-1]], system.tolerance)
        self.base = start
        if start is None:
            with clock.stage("first table"), contextlib.suppress(OutOfTime):
                self.base = first_solution(self.system, settings, clock)
        if self.base is not None:
            self.span.observe(self.base, self.base)
        self._kept: dict[tuple[int, float], Array] = {}

    def settle(self, variables: Array, clock: Clock) -> None:
        """Make these variables' bounds sharp, or as near to it as the time allows."""
        if self.base is None or not len(self.span.still_open(variables)):
            return
        with contextlib.suppress(OutOfTime):
            if self._settings.method == "graver" and self.system.integer:
                self._by_engine(variables, clock)
                return
            places = np.searchsorted(self._free, self.span.still_open(variables))
            span = self.span.of(self._free)
            try:
                self._settle_free(span, places, clock)
            finally:
                self.span.narrow(*span.bounds, self._free)
                self.span.observe(*span.seen, self._free)
            with clock.stage("engine"):
                self._by_engine(variables, clock)

    def witness(self, variable: int, value: float) -> Array:
        """A verified solution in which the variable has a value that was seen."""
        x = self._kept.get((variable, value), self.base)
        if x is not None and x[variable] != value and self.walks:
            x = self._pushed(variable, value, by_ones=False)
        if x is None or abs(x[variable] - value) > 10 * self.system.tolerance:
            lower, upper = self.span.bounds.copy()
            lower[variable], upper[variable] = (
                value - self.system.tolerance,
                value + self.system.tolerance,
            )
            pinned = self.system.within(lower, upper).tightened(Clock())
            x = first_solution(pinned, self._settings, Clock())
        if x is None or not self.system.fits(x):
            raise ArithmeticError("A table that was seen could not be rebuilt")
        return x

    @property
    def walks(self) -> bool:
        return self._settings.method == "auto" and len(self._free) > FEW_VARIABLES

    def unbroken_run(self, variable: int, value: int) -> tuple[int, int]:
        """Two values towards `value`, such that the variable takes every one between them."""
        assert self.base is not None
        if self.base[variable] == value:
            return value, value
        return int(self.base[variable]), int(self._pushed(variable, value, by_ones=True)[variable])

    def _pushed(self, variable: int, value: float, *, by_ones: bool) -> Array:
        assert self.base is not None
        x, place = self.base.copy(), int(np.searchsorted(self._free, variable))
        x[self._free] = self._walker.reach(self.span.of(self._free), place, float(value), by_ones)
        return x

    @cached_property
    def _free(self) -> Array:
        return np.flatnonzero(self.system.lower < self.system.upper)

    @cached_property
    def _loose(self) -> tuple[System, Array, Array]:
        """The system of the variables that the shuttle left free, its rows, and its solution."""
        assert self.base is not None
        return *self.system.part(self._free, self.base), self.base[self._free]

    @cached_property
    def _walker(self) -> Walker:
        return Walker(self._loose[0], self._loose[2])

    @cached_property
    def _program(self) -> Constraints | None:
        return program_for(self.system, self._settings) if self.system.integer else None

    def _settle_free(self, span: Span, wanted: Array, clock: Clock) -> None:
        loose, _, base = self._loose
        if self.walks:
            with clock.stage("walk"):
                for effort in EFFORTS:
                    self._walker.close(span, wanted, effort, clock)
                    wanted = span.still_open(wanted)
        if len(wanted) and len(base) > _LP_VARIABLES and self.walks and self.system.layout:
            with clock.stage("bricks"):
                self._by_bricks(span, wanted, clock)
            wanted = span.still_open(wanted)
        if not len(wanted):
            return
        groups = components(loose) if len(base) > FEW_VARIABLES else np.zeros(len(base), int)
        members = _by_group(groups)
        with clock.stage("linear programs"):
            for group, own in _by_group(groups[wanted]).items():
                chosen = members[group]
                if len(chosen) <= _LP_VARIABLES or self._program is None:
                    self._on_part(span, chosen, wanted[own], None, clock, proves=True, finds=True)

    def _by_bricks(self, span: Span, wanted: Array, clock: Clock) -> None:
        """A brick alone gives bounds; with a few partners, and the rest fixed, solutions."""
        layout, (_, rows, base) = self.system.layout, self._loose
        assert layout is not None
        bricks, row_bricks = layout.variable_bricks[self._free], layout.row_bricks[rows]
        members, own_rows = _by_group(bricks), _by_group(row_bricks)
        room = np.minimum(base - span.bounds[0], span.bounds[1] - base)
        ranked = np.argsort(-np.bincount(bricks, np.log1p(np.minimum(room, 1e9))), kind="stable")
        count = max(_PARTNER_VARIABLES * len(members) // len(bricks), 3)
        # Brick 0 holds the slacks of the linking rows.
        partners = np.flatnonzero(np.isin(bricks, [0, *ranked[:count]]))
        troubled = _by_group(bricks[wanted])
        for done, (brick, own) in enumerate(troubled.items()):
            clock.check(done / len(troubled))
            if len(left := span.still_open(wanted[own])) and brick in own_rows:
                self._on_part(
                    span, members[brick], left, own_rows[brick], clock, proves=True, finds=False
                )
            if len(left := span.still_open(wanted[own])):
                together = np.union1d(members[brick], partners)
                self._on_part(span, together, left, None, clock, proves=False, finds=True)

    @cached_property
    def _columns(self) -> object:
        return self._loose[0].matrix.tocsc()

    def _on_part(
        self,
        span: Span,
        chosen: Array,
        wanted: Array,
        rows: Array | None,
        clock: Clock,
        *,
        proves: bool,
        finds: bool,
    ) -> None:
        """Settle `wanted` within some variables and rows, and keep what holds for the whole."""
        from scipy.sparse import coo_array

        entries, base = self._columns[:, chosen].tocoo(), self._loose[2][chosen]  # type: ignore[index]
        kept = np.ones(entries.nnz, bool) if rows is None else np.isin(entries.row, rows)
        used, renumbered = np.unique(entries.row[kept], return_inverse=True)
        shape = (len(used), len(chosen))
        matrix = coo_array((entries.data[kept], (renumbered, entries.col[kept])), shape).tocsr()
        own = span.of(chosen)
        part = System(matrix, matrix @ base, *own.bounds.copy(), self.system.integer)
        try:
            Ends(part, base, own, clock).settle(np.searchsorted(chosen, wanted))
        finally:
            if proves:
                span.narrow(*own.bounds, chosen)
            if finds:
                span.observe(*own.seen, chosen)

    def _by_engine(self, variables: Array, clock: Clock) -> None:
        """Minimise and maximise each on the n-fold program (Corollary 5.2)."""
        system, span = self.system, self.span
        wanted = span.still_open(variables)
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
                box = self._program.within(*map(system.by_brick, span.bounds))
                found = run(
                    box, Pieces.linear(system.by_brick(costs)), self._settings, clock, start
                )
                assert found.x is not None
                x = system.from_bricks(found.x)
                span.observe(x, x)
                if len(variables) == 1:
                    self._kept[int(variable), float(x[variable])] = x
                if found.status == "unbounded":
                    span.seen[side, variable] = -sign * math.inf
                span.bounds[side, variable] = sign * max(
                    found.bound, sign * span.bounds[side, variable]
                )


def _by_group(groups: Array) -> dict[int, Array]:
    """The positions of each value, in rising order."""
    order = np.argsort(groups, kind="stable")
    values, starts = np.unique(groups[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))
