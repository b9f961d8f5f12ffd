"""The variables that the shuttle left free, worked on in parts that are small enough for an LP."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.ranges.ends import Ends
from nfold_apps.core.ranges.first import FEW_VARIABLES, components
from nfold_apps.core.ranges.system import Span, System
from nfold_apps.core.ranges.walk import EFFORTS, Walker

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Up to this many joined variables, a warm-started LP on all of them is the quickest way.
_LP_VARIABLES = 4_000
_PARTNER_VARIABLES = 500


class Loose:
    """Spans and variables here are numbered among the free variables."""

    def __init__(self, whole: System, free: Array, base: Array) -> None:
        self._system, self._rows = whole.part(free, base)
        self._layout, self._free, self._base = whole.layout, free, base[free]

    @cached_property
    def walker(self) -> Walker:
        return Walker(self._system, self._base)

    @cached_property
    def _columns(self) -> csc_array:
        return self._system.matrix.tocsc()

    def walk(self, span: Span, wanted: Array, clock: Clock) -> None:
        with clock.stage("walk"):
            for effort in EFFORTS:
                self.walker.close(span, wanted, effort, clock)
                wanted = span.still_open(wanted)

    def by_bricks(self, span: Span, wanted: Array, clock: Clock) -> None:
        """A brick alone gives bounds; with a few partners, and the rest fixed, solutions.

        Neither grows with the number of bricks, which keeps an audit linear.
        """
        layout, base, wanted = self._layout, self._base, span.still_open(wanted)
        if layout is None or not len(wanted) or len(base) <= _LP_VARIABLES:
            return
        bricks = layout.variable_bricks[self._free]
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
        self, span: Span, wanted: Array, clock: Clock, has_engine: Callable[[], bool]
    ) -> None:
        """Settle each set of joined variables, but leave a large one to the engine if it fits."""
        wanted, size = span.still_open(wanted), len(self._base)
        if not len(wanted):
            return
        groups = components(self._system) if size > FEW_VARIABLES else np.zeros(size, int)
        troubled = by_group(groups[wanted])
        with clock.stage("linear programs"):
            for group, chosen in by_group(groups, among=list(troubled)).items():
                if len(chosen) <= _LP_VARIABLES or not has_engine():
                    self._settle(span, chosen, wanted[troubled[group]], clock)

    def _settle(
        self,
        span: Span,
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
        part = System(matrix, matrix @ base, lower, upper, self._system.integer)
        try:
            Ends(part, base, own, clock).settle(np.searchsorted(chosen, wanted))
        finally:
            if proves:
                span.narrow(own.bounds, chosen)
            if finds:
                span.observe(own.seen, chosen)


def by_group(groups: Array, among: list[int] | None = None) -> dict[int, Array]:
    """The positions of each value, in rising order."""
    places = np.arange(len(groups)) if among is None else np.flatnonzero(np.isin(groups, among))
    order = places[np.argsort(groups[places], kind="stable")]
    values, starts = np.unique(groups[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))
