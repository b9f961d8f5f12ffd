"""Settle single ends of ranges: by a warm-started LP, then by an integer program."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.lattice_search import LatticeSearch, independent
from nfold_apps.core.cell_bounds.local_search import is_tangled, searched
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.numerics.dual_bounds import SAFETY_FACTOR, round_for_exact_sums
from nfold_apps.core.runtime import compile_pool
from nfold_apps.core.runtime.clock import Clock

_NOISE = 1e-6
_DIVES = 30
# With so many rows a variable, most are implied by the others.
_DENSE = 12


class Ends:
    """Works on one system, counted from its solution `base`, and feeds `span` from both sides."""

    def __init__(
        self,
        system: System,
        base: Array,
        span: Intervals,
        keep: Callable[[Array], None],
        clock: Clock,
    ) -> None:
        self._keep = keep
        self._reduced: LatticeSearch | None = None
        self._system, self._base, self._span, self._clock = system, base, span, clock
        # By (variable, side): the LP's point, for ends that wait for the reduced basis. Once one
        # search has failed, all further ends wait.
        self._waiting: dict[tuple[int, int], Array] = {}
        lean = system.within(*span.bounds).without_implied_rows()
        is_dense = LatticeSearch.suits(lean) and lean.matrix.nnz > _DENSE * len(base)
        model = (independent(lean) if is_dense else lean).model(base)
        no_error = np.zeros_like(model.row_lower)
        self._model = replace(model, row_lower=no_error, row_upper=no_error)
        self._columns = self._model.matrix.T
        self._reach = float(abs(self._columns).sum(axis=1).max(initial=0))
        self._simplex = highs.Simplex(self._model, clock, primal=True)

    def settle(self, variables: Array) -> None:
        # All LPs go first, since their solutions and bounds spare many integer programs.
        tasks = (self._relax, self._search_reduced, self._branch)
        for task in tasks if self._system.integer else tasks[:1]:
            for done, variable in enumerate(variables):
                for side in (1, 0):
                    if self._span.is_open(variable)[side]:
                        self._clock.check(done / len(variables))
                        task(int(variable), side)

    def _relax(self, variable: int, side: int) -> None:
        sign = 1 - 2 * side
        self._simplex.set_cost(variable, sign)
        outcome = self._simplex.solve()
        if outcome.verdict == "unbounded":
            self._span.seen[side, variable] = -sign * math.inf
        elif outcome.x is not None and not self._system.integer:
            if self._offer(outcome.x):
                self._span.bounds[side, variable] = self._span.seen[side, variable]
        elif outcome.x is not None:
            self._prove(variable, sign)
            if not self._offer(outcome.x) and self._span.is_open(variable)[side]:
                (self._search if is_tangled(outcome.x) else self._dive)(outcome.x, variable, side)
        self._simplex.set_cost(variable, 0.0)

    def _offer(self, deviation: Array) -> bool:
        x = self._base + (np.rint(deviation) if self._system.integer else deviation)
        if fits := self._system.fits(x):
            self._observe(x)
        return fits

    def _observe(self, x: Array) -> None:
        if ((x < self._span.seen[0]) | (x > self._span.seen[1])).any():
            self._keep(x)
            self._span.observe((x, x))

    def _prove(self, variable: int, sign: int) -> None:
        """With any duals, the variable's deviation equals the sum of reduced costs times all.

        That bounds the variable, and by its other end every variable in the sum.
        """
        duals = self._simplex.duals()
        reduced = -(
            self._columns @ round_for_exact_sums(duals, arrays.max_abs(duals) * self._reach + 1)
        )
        reduced[variable] += sign
        used = np.flatnonzero(reduced)
        rates, ends = reduced[used], self._span.bounds[:, used]
        cheapest = np.where(rates > 0, ends[0], ends[1])
        # No term is positive, so the sum has no cancellation.
        least = math.fsum(rates * (cheapest - self._base[used])) * (1 + 2.0**-50)
        if not math.isfinite(least):
            return
        side = int(sign < 0)
        most = sign * (self._span.bounds[1 - side, variable] - self._base[variable])
        rooms = np.floor((most - least) * SAFETY_FACTOR / np.abs(rates))
        lower = np.where(rates > 0, -np.inf, cheapest - rooms)
        self._span.narrow((lower, np.where(rates > 0, cheapest + rooms, np.inf)), used)
        self._note_bound(variable, side, least)

    def _note_bound(self, variable: int, side: int, least: float) -> None:
        end = self._base[variable] + (1 - 2 * side) * math.ceil(least)
        self._span.bounds[side, variable] = (max, min)[side](self._span.bounds[side, variable], end)

    def _search(self, x: Array, variable: int, side: int) -> None:
        if self._waiting and LatticeSearch.suits(self._system):
            self._waiting[variable, side] = x
        elif (pinned := self._pinned(variable, side)) is not None:
            for near in (None, self._base + x):
                if (found := searched(pinned, self._clock, near)) is not None:
                    return self._observe(found)
            self._waiting[variable, side] = x

    def _search_reduced(self, variable: int, side: int) -> None:
        if (x := self._waiting.get((variable, side))) is None or not LatticeSearch.suits(
            self._system
        ):
            return
        if compile_pool.is_in_fallback():
            return
        if (pinned := self._pinned(variable, side)) is None:
            return
        if self._reduced is None:
            self._reduced = LatticeSearch(self._system.within(*self._span.bounds), self._clock)
        way = self._span.aims(variable)[side] - self._base[variable]
        # From as far towards the LP's point as takes the variable to its aim, and from the point.
        for share in {min(way / (x[variable] or np.inf), 1.0), 1.0}:
            near = self._base + share * x
            found = self._reduced.searched(pinned.lower, pinned.upper, near, self._clock)
            if found is not None:
                return self._observe(found)

    def _pinned(self, variable: int, side: int) -> System | None:
        """The system in which the variable reaches its aim. A conflict moves the bound."""
        lower, upper = self._span.bounds.copy()
        (upper, lower)[side][variable] = target = self._span.aims(variable)[side]
        try:
            return (
                None
                if np.isinf(target)
                else self._system.within(lower, upper).tightened(self._clock)
            )
        except Conflict:
            self._span.bounds[side, variable] = target + 1 - 2 * side
            return None

    def _dive(self, x: Array, variable: int, side: int) -> None:
        """Round one variable at a time, for as long as the bound stays within reach."""
        goal = (1 - 2 * side) * (self._span.aims(variable)[side] - self._base[variable])
        fixed = []
        for _ in range(_DIVES):
            distances = np.abs(x - np.rint(x))
            column = int(np.argmin(np.where(distances > _NOISE, distances, 1.0)))
            fixed.append(column)
            self._simplex.set_bounds(column, np.rint(x[column]), np.rint(x[column]))
            outcome = self._simplex.solve()
            if outcome.x is None or self._offer(outcome.x) or outcome.bound > goal + _NOISE:
                break
            x = outcome.x
        for column in fixed:
            self._simplex.set_bounds(column, self._model.lower[column], self._model.upper[column])

    def _branch(self, variable: int, side: int) -> None:
        cost = np.zeros(len(self._base))
        cost[variable] = 1 - 2 * side
        lower, upper = self._span.bounds - self._base
        model = replace(self._model, cost=cost, lower=lower, upper=upper)
        if self._reduced is not None:
            model = self._reduced.within(*self._span.bounds).model(
                self._reduced.nearest(self._base)
            )
            model.cost[: len(cost)] = cost
        enough = (1 - 2 * side) * (self._span.aims(variable)[side] - self._base[variable])
        for careful in (False, True):
            outcome = highs.branch(
                model,
                self._clock,
                absolute_gap=0.9,
                start=0 * model.cost,
                careful=careful,
                enough=enough,
            )
            if outcome.x is not None and self._offer(outcome.x[: len(cost)]):
                if math.isfinite(outcome.bound):
                    self._note_bound(variable, side, outcome.bound)
                return
