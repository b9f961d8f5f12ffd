"""Branch and bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.highs.session import (
    Model,
    Outcome,
    loaded,
    run_watched,
    verdict_of,
    without_columns,
)
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.runtime.clock import Clock

# With no more columns than this, the search is over before that heuristic would be.
_TINY_MIP = 200
_COST_BITS = 21
# Where it can prove nothing, a search is for a nearby point. Wider ranges have made it hang.
_UNTRUSTED_NODES, _NEAR = 5_000, 1e6
# For rough numbers. A hundred times less has made it call feasible models infeasible.
_TIGHT_TOLERANCE = 1e-8


def branch(
    model: Model,
    clock: Clock,
    *,
    absolute_gap: float,
    relative_gap: tuple[float, float] = (0.0, 0.0),
    start: Array | None = None,
    nodes: int | None = None,
    careful: bool = False,
    quick: bool = False,
    enough: float = -math.inf,
) -> Outcome:
    """Solve in integers. The bound is a claim only for costs that are whole numbers.

    `relative_gap` is a share of the objective plus a constant, and that constant.
    `careful` trades speed for tighter tolerances. `quick` is for searches whose failure
    proves nothing, and does not confirm infeasibility. A point that costs just `enough` ends it.
    """
    if len(model.cost) == 0:
        return without_columns(model)
    top, noise = arrays.max_abs(model.cost), tolerances.bound_tolerance(model.cost)
    unit = 2.0 ** max(math.frexp(top)[1] - _COST_BITS, 0)
    share, constant = relative_gap if relative_gap[0] else (0.0, 0.0)
    gap = max(absolute_gap - noise, absolute_gap / 10) / unit
    options: dict[str, object] = {"mip_rel_gap": share, "mip_abs_gap": gap}
    if nodes is not None:
        options["mip_max_nodes"] = nodes
    if math.isfinite(enough):
        options["objective_target"] = (enough + constant + 0.5) / unit
    is_rough = arrays.max_abs(model.matrix.data) > tolerances.EASY_COEFFICIENT
    if careful or (not quick and (is_rough or top > tolerances.EASY_COST)):
        options["mip_feasibility_tolerance"] = _TIGHT_TOLERANCE
    if careful:
        options["presolve"] = "off"

    def solved(lower: Array, upper: Array) -> Outcome:
        scaled = replace(model, cost=model.cost / unit, lower=lower, upper=upper)
        run = _Run(scaled, np.ones(len(lower), bool), start, constant / unit)
        return run.solve(options, clock, confirm=not (careful or quick))

    # Bounds that are too far out for its tolerances are left away, which can only lower the cost.
    reach = tolerances.largest_safe_step(model.matrix)
    lower = np.where(model.lower < -reach, -np.inf, model.lower)
    upper = np.where(model.upper > reach, np.inf, model.upper)
    is_trusted = tolerances.has_small_rows(model.matrix, model.row_lower, model.row_upper)
    outcome = solved(lower, upper) if is_trusted else Outcome("stopped")
    x, is_opened = outcome.x, (lower != model.lower).any() or (upper != model.upper).any()
    if is_trusted and outcome.verdict == "infeasible":
        return outcome
    if x is not None and arrays.max_abs(x) <= reach:
        sums = float(np.abs(model.cost) @ np.abs(x)) * tolerances.SUM_TOLERANCE
        return replace(outcome, bound=outcome.bound * unit - noise - sums)
    if not is_trusted or (is_opened and clock.seconds_left > 0):
        options["mip_max_nodes"] = min(nodes or _UNTRUSTED_NODES, _UNTRUSTED_NODES)
        outcome = solved(np.maximum(model.lower, -_NEAR), np.minimum(model.upper, _NEAR))
    return Outcome("stopped", outcome.x)


def branch_mixed(
    model: Model,
    is_whole: Array,
    clock: Clock,
    *,
    absolute_gap: float,
    relative_gap: tuple[float, float] = (0.0, 0.0),
    start: Array | None = None,
    nodes: int | None = None,
    quick: bool = False,
    is_rough: bool = False,
    watch: Callable[[float, float], bool] | None = None,
) -> Outcome:
    """As `branch`, for a model that the caller has scaled. The bound is HiGHS's own.

    `watch` sees the best value and bound so far, and says whether to stop.
    """
    if len(model.cost) == 0:
        return without_columns(model)
    options: dict[str, object] = {"mip_rel_gap": relative_gap[0], "mip_abs_gap": absolute_gap}
    if nodes is not None:
        options["mip_max_nodes"] = nodes
    if len(model.cost) <= _TINY_MIP:
        options["mip_heuristic_run_feasibility_jump"] = False
    if is_rough:
        options["mip_feasibility_tolerance"] = _TIGHT_TOLERANCE
    return _Run(model, is_whole, start, relative_gap[1], watch).solve(
        options, clock, confirm=not quick
    )


@dataclass
class _Run:
    """Branch and bound. `constant` is added to the objective, for the relative gap."""

    model: Model
    is_whole: Array
    start: Array | None
    constant: float
    watch: Callable[[float, float], bool] | None = None
    # Kept as they come, since a run that ignores its time limit is left behind.
    _latest: Array | None = None
    _bound: float = -math.inf

    def solve(self, options: dict[str, object], clock: Clock, *, confirm: bool) -> Outcome:
        outcome = self._solve(options, clock)
        if outcome.verdict == "infeasible" and confirm:
            # Presolve has been seen to call feasible models infeasible.
            return self._solve(options | {"presolve": "off"}, clock)
        return outcome

    def _solve(self, options: dict[str, object], clock: Clock) -> Outcome:
        clock.check()
        highs, start = loaded(self.model, self.is_whole), self.start
        highs.changeObjectiveOffset(self.constant)
        for name, value in options.items():
            highs.setOptionValue(name, value)
        if start is not None:
            highs.setSolution(
                len(start), np.arange(len(start), dtype=np.int32), start.astype(float)
            )
        if math.isfinite(clock.seconds_left):
            highs.setOptionValue("time_limit", max(clock.seconds_left, 0.0))
        highs.cbMipImprovingSolution.subscribe(self._keep)
        if self.watch:
            highs.cbMipInterrupt.subscribe(self._look)
        if not run_watched(highs, clock):
            return Outcome("stopped", self._rounded(self._latest), self._bound)
        verdict, found, info = verdict_of(highs), highs.getSolution(), highs.getInfo()
        x = np.array(found.col_value) if found.value_valid and verdict != "infeasible" else None
        has_bound = verdict == "optimal" or highs.getModelStatus().name.endswith(
            ("Limit", "Interrupt")
        )
        bound = info.mip_dual_bound if self.is_whole.any() else info.objective_function_value
        has_bound &= verdict == "optimal" or bool(self.is_whole.any())
        return Outcome(verdict, self._rounded(x), bound - self.constant if has_bound else -math.inf)

    def _rounded(self, x: Array | None) -> Array | None:
        return None if x is None else np.where(self.is_whole, np.rint(x), x)

    def _keep(self, event: Any) -> None:
        self._latest = np.array(event.data_out.mip_solution)

    def _look(self, event: Any) -> None:
        value, bound = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
        # An infinite bound would be a claim of infeasibility, which must be confirmed.
        if self.watch and math.isfinite(bound):
            self._bound = bound - self.constant
            if self.watch(value - self.constant, self._bound):
                event.interrupt()
