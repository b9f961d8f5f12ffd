"""The variables that the shuttle left free, worked on in parts that are small enough for an LP."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array, by_group
from nfold_apps.core.cell_bounds.bound_lp import Ends
from nfold_apps.core.cell_bounds.ejection_chains import EFFORTS, EjectionChainSearch
from nfold_apps.core.cell_bounds.first_solution import FEW_VARIABLES, components
from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.iterated_local_search import IteratedLocalSearch
from nfold_apps.core.cell_bounds.max_flow import Network
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.cell_bounds.witnesses import Witnesses
from nfold_apps.core.runtime import jit_fallback
from nfold_apps.core.runtime.clock import Clock

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Up to this many joined variables, a warm-started LP on all of them is the quickest way.
_LP_VARIABLES = 4_000
# Up to this many, branching is quick too.
_BRIEF_VARIABLES = 450
_PARTNER_VARIABLES, _WIDEST_BRICK = 500, 300
# Stirring works on the whole table, so it is worth it only while this share is open.
_STIR_SHARE = 0.02
_FAILED_PROBES = 100
# The work of one local search, and the failures in a row that end a round of them.
_BRIEF_SEARCHES = ((100_000, 60), (1_000_000, 16))
_LONG_SEARCHES = ((1_000_000, 60), (10_000_000, 12))


class ReducedSystem:
    """Spans and variables here are numbered among the free variables."""

    def __init__(self, whole: System, free: Array, base: Array) -> None:
        self._system, self._rows = whole.part(free, base)
        self._layout, self._free, self._base = whole.layout, free, base[free]
        self.found, self.entries = Witnesses(), self._system.matrix.nnz

    @cached_property
    def network(self) -> Network | None:
        return Network.of(self._system)

    @cached_property
    def walker(self) -> EjectionChainSearch:
        return EjectionChainSearch(self._system, self._base)

    @cached_property
    def _columns(self) -> csc_array:
        return self._system.matrix.tocsc()

    @cached_property
    def _groups(self) -> Array:
        size = len(self._base)
        return components(self._system) if size > FEW_VARIABLES else np.zeros(size, int)

    def walk(self, span: Intervals, wanted: Array, clock: Clock, *, only_short: bool) -> None:
        if self.network is not None:
            with clock.stage("paths"):
                return self.network.settle(self._base, span, wanted, clock)
        with clock.stage("walk"):
            self.walker.close(span, wanted, EFFORTS[0], self.found, clock)
        if only_short or not len(left := span.still_open(wanted)):
            return None
        if self._system.integer and len(left) > _STIR_SHARE * len(self._base):
            with clock.stage("stir"):
                self._stirrer.stir(span, left, clock)
            self.search(span, left, _BRIEF_SEARCHES, clock)
        with clock.stage("walk"):
            self.walker.close(span, span.still_open(left), EFFORTS[1], self.found, clock)

    def search(
        self, span: Intervals, wanted: Array, efforts: Sequence[tuple[int, int]], clock: Clock
    ) -> None:
        if jit_fallback.is_active():
            return
        with clock.stage("search"):
            for effort in efforts:
                if self._system.integer and len(wanted := span.still_open(wanted)):
                    self._stirrer.push(span, wanted, *effort, self.found, clock)

    @cached_property
    def _stirrer(self) -> IteratedLocalSearch:
        return IteratedLocalSearch(self._system, self._base)

    def by_bricks(self, span: Intervals, wanted: Array, clock: Clock) -> None:
        """A brick alone gives bounds; with a few partners, and the rest fixed, solutions.

        Neither grows with the number of bricks, which keeps an audit linear.
        """
        layout, base, wanted = self._layout, self._base, span.still_open(wanted)
        if layout is None or not len(wanted):
            return
        wanted = wanted[np.bincount(self._groups)[self._groups[wanted]] > _LP_VARIABLES]
        bricks = layout.variable_bricks[self._free]
        if not len(wanted) or np.median(np.bincount(bricks)) > _WIDEST_BRICK:
            return
        troubled = by_group(bricks[wanted])
        members = by_group(bricks, among=list(troubled))
        own_rows = by_group(layout.row_bricks[self._rows], among=list(troubled))
        room = np.minimum(base - span.bounds[0], span.bounds[1] - base)
        ranked = np.argsort(-np.bincount(bricks, np.log1p(room.clip(0, 1e9))), kind="stable")
        count = max(_PARTNER_VARIABLES * len(ranked) // len(bricks), 3)
        # Brick 0 holds the slacks of the linking rows.
        partners = np.flatnonzero(np.isin(bricks, [0, *ranked[:count]]))
        with clock.stage("bricks"):
            for done, (brick, own) in enumerate(troubled.items()):
                clock.check(done / len(troubled))
                if brick in own_rows:
                    alone = members[brick]
                    self._settle(span, alone, wanted[own], clock, own_rows[brick], finds=False)
                together = np.union1d(members[brick], partners)
                self._settle(span, together, wanted[own], clock, proves=False)

    def by_components(
        self, span: Intervals, wanted: Array, clock: Clock, has_engine: Callable[[], bool]
    ) -> None:
        """Settle each set of joined variables, but leave a large one to the engine if it fits."""
        with clock.stage("linear programs"):
            for chosen, own in self._troubled(span, wanted):
                if len(chosen) > _LP_VARIABLES:
                    if has_engine():
                        continue
                    self.search(span, own, _LONG_SEARCHES[:1], clock)
                    self._probe(span, own, clock)
                    self.search(span, own, _LONG_SEARCHES[1:], clock)
                self._settle(span, chosen, own, clock)

    def by_highs_alone(self, span: Intervals, wanted: Array, clock: Clock) -> None:
        for chosen, own in self._troubled(span, wanted):
            self._settle(span, chosen, own, clock)

    def by_small_components(self, span: Intervals, wanted: Array, clock: Clock) -> None:
        for chosen, own in self._troubled(span, wanted):
            if len(chosen) <= (_BRIEF_VARIABLES if self._system.integer else _LP_VARIABLES):
                self._settle(span, chosen, own, clock)

    def _troubled(self, span: Intervals, wanted: Array) -> Iterator[tuple[Array, Array]]:
        """Each set of joined variables in which some wanted ones are open, and those."""
        if len(wanted := span.still_open(wanted)):
            troubled = by_group(self._groups[wanted])
            for group, chosen in by_group(self._groups, among=list(troubled)).items():
                yield chosen, wanted[troubled[group]]

    def _probe(self, span: Intervals, wanted: Array, clock: Clock) -> None:
        """Where the shuttle finds a conflict beyond what was seen, that is the end."""
        failures = 0
        for variable in span.still_open(wanted) if self._system.integer else ():
            for side in np.flatnonzero(span.is_open(variable)):
                clock.check()
                trial = span.bounds.copy()
                trial[1 - side, variable] = span.seen[side, variable] + 2 * side - 1
                try:
                    self._system.within(*trial).tightened(clock)
                    failures += 1
                except Conflict:
                    span.bounds[side, variable], failures = span.seen[side, variable], 0
                    narrower = self._system.within(*span.bounds).tightened(clock)
                    span.narrow((narrower.lower, narrower.upper))
            if failures > _FAILED_PROBES:
                return

    def _settle(
        self,
        span: Intervals,
        chosen: Array,
        wanted: Array,
        clock: Clock,
        rows: Array | None = None,
        *,
        proves: bool = True,
        finds: bool = True,
    ) -> None:
        """Settle `wanted` within some variables and rows, and keep what holds for the whole."""
        from scipy.sparse import coo_array

        if not len(wanted := span.still_open(wanted)):
            return
        entries, base = self._columns[:, chosen].tocoo(), self._base[chosen]
        kept = np.ones(entries.nnz, bool) if rows is None else np.isin(entries.row, rows)
        used, renumbered = np.unique(entries.row[kept], return_inverse=True)
        places = renumbered.astype(np.int32), entries.col[kept].astype(np.int32)
        matrix = coo_array((entries.data[kept], places), (len(used), len(chosen))).tocsr()
        own = span.of(chosen)
        lower, upper = own.bounds.copy()
        # A row that is implied in the whole need not be so among fewer rows.
        marks = self._system.is_implied
        is_implied = marks[used] if marks is not None and rows is None else None
        part = System(matrix, matrix @ base, lower, upper, self._system.integer, None, is_implied)

        def keep(x: Array) -> None:
            if finds:
                self.found.add(chosen[x != base], x[x != base])

        try:
            Ends(part, base, own, keep, clock).settle(np.searchsorted(chosen, wanted))
        finally:
            if proves:
                span.narrow(own.bounds, chosen)
            if finds:
                span.observe(own.seen, chosen)
