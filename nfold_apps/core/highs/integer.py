"""Branch and cut by HiGHS, for pure and for mixed integer programs.

Unlike a plain call of HiGHS, "infeasible" is confirmed without presolve, and `branch` lowers or
withholds the dual bound according to `numerics/tolerances.py`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.highs.session import (
    Model,
    RunOutcome,
    loaded,
    run_interruptibly,
    solve_without_columns,
    status_of,
)
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.runtime.clock import Clock

# Larger costs are divided by a power of two, which is exact, until they have this many bits.
COST_BITS = 21
# For large coefficients. At a hundredth of this, HiGHS has called feasible models infeasible.
_TIGHT_TOLERANCE = 1e-8


@dataclass
class HighsMipSettings:
    """The effort of one run of HiGHS's branch and cut."""

    # Up to this many columns, the search ends sooner than the feasibility jump heuristic would.
    tiny_columns: int = 200
    # Where HiGHS can prove nothing, it only looks for a point, and gets this many nodes.
    untrusted_nodes: int = 5_000
    # That search keeps each variable within this distance of 0. Wider ranges have made it hang.
    untrusted_radius: float = 1e6
    # HiGHS tells no count of iterations while it runs. These are rough equivalents in simplex
    # iterations: of presolve and the root LP for each row, of a round of cuts, and of a node.
    root_iterations_per_row: float = 0.3
    round_iterations: int = 1_000
    node_iterations: int = 40


SETTINGS = HighsMipSettings()


def branch(
    model: Model,
    clock: Clock,
    *,
    absolute_gap: float,
    relative_gap: tuple[float, float] = (0.0, 0.0),
    start: Array | None = None,
    node_limit: int | None = None,
    tight_tolerances: bool = False,
    as_heuristic: bool = False,
    objective_target: float = -math.inf,
) -> RunOutcome:
    """Solve a pure integer program. The dual bound is valid only for integer costs.

    Parameters
    ----------
    relative_gap
        A share and a constant. The search ends within that share of objective plus constant.
    start
        A feasible point.
    tight_tolerances
        Trade speed for accuracy: a tighter feasibility tolerance, and no presolve.
    as_heuristic
        For a caller that concludes nothing from a failure. "Infeasible" is not confirmed.
    objective_target
        The search ends at a point that costs no more than this.
    """
    if len(model.cost) == 0:
        return solve_without_columns(model)
    largest_cost = arrays.max_abs(model.cost)
    bound_tolerance = tolerances.bound_tolerance(model.cost)
    cost_scale = 2.0 ** max(math.frexp(largest_cost)[1] - COST_BITS, 0)
    share, constant = relative_gap
    if not share:
        share = constant = 0.0
    # HiGHS must close a smaller gap than was asked for, since its bound is lowered afterwards.
    gap = max(absolute_gap - bound_tolerance, absolute_gap / 10) / cost_scale
    options: dict[str, object] = {"mip_rel_gap": share, "mip_abs_gap": gap}
    if node_limit is not None:
        options["mip_max_nodes"] = node_limit
    if math.isfinite(objective_target):
        options["objective_target"] = (objective_target + constant + 0.5) / cost_scale
    has_large_coefficients = arrays.max_abs(model.matrix.data) > tolerances.EASY_COEFFICIENT
    if tight_tolerances or (
        not as_heuristic and (has_large_coefficients or largest_cost > tolerances.EASY_COST)
    ):
        options["mip_feasibility_tolerance"] = _TIGHT_TOLERANCE
    if tight_tolerances:
        options["presolve"] = "off"

    def solve_within(lower: Array, upper: Array) -> RunOutcome:
        scaled = replace(model, cost=model.cost / cost_scale, lower=lower, upper=upper)
        run = MipRun(scaled, np.ones(len(lower), bool), options, start, constant / cost_scale)
        return run.solve(clock, confirm_infeasible=not (tight_tolerances or as_heuristic))

    # Bounds that are too large for the tolerances are dropped. That is a relaxation, so its dual
    # bound and its "infeasible" hold for the model too.
    safe_radius = tolerances.largest_safe_step(model.matrix)
    lower = np.where(model.lower < -safe_radius, -np.inf, model.lower)
    upper = np.where(model.upper > safe_radius, np.inf, model.upper)
    is_relaxed = (lower != model.lower).any() or (upper != model.upper).any()
    is_trusted = tolerances.has_small_rows(model.matrix, model.row_lower, model.row_upper)
    outcome = solve_within(lower, upper) if is_trusted else RunOutcome("stopped")
    if is_trusted and outcome.status == "infeasible":
        return outcome
    if outcome.x is not None and arrays.max_abs(outcome.x) <= safe_radius:
        sum_error = float(np.abs(model.cost) @ np.abs(outcome.x)) * tolerances.SUM_TOLERANCE
        return replace(outcome, bound=outcome.bound * cost_scale - bound_tolerance - sum_error)

    # Nothing can be proven, but a point near the origin may still help the caller.
    if not is_trusted or (is_relaxed and clock.seconds_left > 0):
        options["mip_max_nodes"] = min(
            node_limit or SETTINGS.untrusted_nodes, SETTINGS.untrusted_nodes
        )
        radius = SETTINGS.untrusted_radius
        outcome = solve_within(np.maximum(model.lower, -radius), np.minimum(model.upper, radius))
    return RunOutcome("stopped", outcome.x)


def mixed_run(
    model: Model,
    is_integer: Array,
    *,
    absolute_gap: float,
    relative_gap: tuple[float, float] = (0.0, 0.0),
    start: Array | None = None,
    tight_feasibility: bool = False,
) -> MipRun:
    """A run on a model that the caller has scaled, not yet started. Its bound is not lowered."""
    share, constant = relative_gap
    options: dict[str, object] = {"mip_rel_gap": share, "mip_abs_gap": absolute_gap}
    if len(model.cost) <= SETTINGS.tiny_columns:
        options["mip_heuristic_run_feasibility_jump"] = False
    if tight_feasibility:
        options["mip_feasibility_tolerance"] = _TIGHT_TOLERANCE
    return MipRun(model, is_integer, options, start, constant)


def root_effort(rows: int, nonzeros: int) -> int:
    """A rough estimate for presolve and the root LP, in the unit of `Clock.effort`."""
    return int(nonzeros * max(SETTINGS.root_iterations_per_row * rows, SETTINGS.round_iterations))


@dataclass
class MipRun:
    """One model in HiGHS's MIP solver, with its options."""

    model: Model
    is_integer: Array
    options: dict[str, object]
    start: Array | None
    # HiGHS adds this to the objective for its relative gap. No value that is passed on includes it.
    objective_offset: float
    # Saved by a callback, since a run that overruns its time limit is abandoned.
    latest_x: Array | None = field(default=None, init=False)

    def solve(self, clock: Clock, *, confirm_infeasible: bool) -> RunOutcome:
        highs = self.load(clock)
        if not run_interruptibly(highs, clock):
            return RunOutcome("stopped", self.latest_x)
        outcome = self.outcome(highs)
        if outcome.status == "infeasible" and confirm_infeasible:
            return self.without_presolve().solve(clock, confirm_infeasible=False)
        return outcome

    def without_presolve(self) -> MipRun:
        """The run that confirms "infeasible". Presolve has been seen to claim that wrongly."""
        return replace(self, options=self.options | {"presolve": "off"})

    def load(self, clock: Clock) -> Any:
        """A solver that is ready to run."""
        clock.check()
        highs = loaded(self.model, self.is_integer)
        highs.changeObjectiveOffset(self.objective_offset)
        for name, value in self.options.items():
            highs.setOptionValue(name, value)
        if self.start is not None:
            columns = np.arange(len(self.start), dtype=np.int32)
            highs.setSolution(len(columns), columns, self.start.astype(float))
        if math.isfinite(clock.seconds_left):
            highs.setOptionValue("time_limit", max(clock.seconds_left, 0.0))
        highs.cbMipImprovingSolution.subscribe(self._save_point)
        return highs

    def outcome(self, highs: Any) -> RunOutcome:
        status = status_of(highs)
        solution = highs.getSolution()
        has_point = solution.value_valid and status != "infeasible"
        x = self._rounded(np.array(solution.col_value) if has_point else None)
        if self.is_integer.any():
            was_cut_short = highs.getModelStatus().name.endswith(("Limit", "Interrupt"))
            has_bound = status == "optimal" or was_cut_short
            bound = highs.getInfo().mip_dual_bound
        else:
            # HiGHS has solved an LP, whose objective value is a bound only at the optimum.
            has_bound = status == "optimal"
            bound = highs.getInfo().objective_function_value
        return RunOutcome(status, x, bound - self.objective_offset if has_bound else -math.inf)

    def _rounded(self, x: Array | None) -> Array | None:
        return None if x is None else np.where(self.is_integer, np.rint(x), x)

    def _save_point(self, event: Any) -> None:
        self.latest_x = self._rounded(np.array(event.data_out.mip_solution))
