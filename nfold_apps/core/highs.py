"""The one module that talks to HiGHS.

Callers verify every point. A bound or an "infeasible" comes back only as far as `trust.py` allows.
"""

from __future__ import annotations

import atexit
import ctypes
import math
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from nfold_apps.core import arrays, trust
from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock, OutOfTime

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# An LP with no more entries than this ends well within the second that Ctrl-C may take.
_BRIEF_LP = 20_000
# With no more columns than this, the search is over before that heuristic would be.
_TINY_MIP = 200
_GRACE_SECONDS = 0.3
_PRIMAL_SIMPLEX, _STEPS_A_START = 4, 100
# Presolve's search for these can take ten times as long as the solve.
_DEPENDENT_EQUATIONS = 1 << 10
_COST_BITS = 21
# Where it can prove nothing, a search is for a nearby point. Wider ranges have made it hang.
_UNTRUSTED_NODES, _NEAR = 5_000, 1e6
# The runs that have not ended, each with the hooks by which it calls into Python.
_running: dict[threading.Event, tuple[Any, ...]] = {}

Verdict = Literal["optimal", "infeasible", "unbounded", "stopped"]


@dataclass(frozen=True)
class Model:
    """Minimise cost @ x, with lower <= x <= upper and row_lower <= matrix @ x <= row_upper."""

    cost: Array
    lower: Array
    upper: Array
    matrix: csc_array
    row_lower: Array
    row_upper: Array


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    x: Array | None = None
    bound: float = -math.inf


class Simplex:
    """A linear program that starts each solve from the last basis."""

    def __init__(
        self,
        model: Model,
        clock: Clock,
        *,
        primal: bool = False,
        presolve: bool = True,
    ) -> None:
        self._model, self._clock, self._sides = model, clock, model.row_lower
        self._highs = _loaded(model, np.zeros(len(model.cost), bool))
        self._brief = model.matrix.nnz <= _BRIEF_LP
        self._presolves = presolve and not self._brief
        if not self._presolves:
            self._highs.setOptionValue("presolve", "off")
        if primal:
            self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)
        self._highs.setOptionValue("presolve_rule_off", _DEPENDENT_EQUATIONS)

    def set_cost(self, column: int, cost: float) -> None:
        self._highs.changeColCost(column, cost)

    def set_bounds(self, column: int, lower: float, upper: float) -> None:
        self._highs.changeColBounds(column, lower, upper)

    def move(self, lower: Array, upper: Array, sides: Array) -> None:
        """Set all bounds and right-hand sides anew."""
        self._model = replace(
            self._model, lower=lower, upper=upper, row_lower=sides, row_upper=sides
        )
        self._highs.changeColsBounds(
            len(lower), np.arange(len(lower), dtype=np.int32), lower, upper
        )
        for row in np.flatnonzero(sides != self._sides):
            self._highs.changeRowBounds(int(row), sides[row], sides[row])
        self._sides = sides

    def duals(self) -> Array:
        if len(self._model.cost) == 0:
            return np.zeros(len(self._model.row_lower))
        return np.array(self._highs.getSolution().row_dual)

    def solve(self) -> Outcome:
        if len(self._model.cost) == 0:
            return _without_columns(self._model)
        verdict = self._run()
        if verdict == "stopped" or (verdict != "optimal" and self._presolves):
            self._highs.setOptionValue("presolve", "off")
            self._highs.clearSolver()
            verdict = self._run()
        if verdict == "infeasible" and not self._is_surely_infeasible():
            return Outcome("stopped")
        if verdict != "optimal":
            return Outcome(verdict)
        x = np.array(self._highs.getSolution().col_value)
        return Outcome(verdict, x, self._highs.getObjectiveValue())

    def ray(self) -> Array:
        """After "infeasible": weights on the rows that should add up to a contradiction."""
        if len(self._model.cost) == 0:
            return np.sign(self._model.row_lower)
        return np.array(self._highs.getDualRay()[-1])

    def _is_surely_infeasible(self) -> bool:
        model = self._model
        if arrays.largest(model.matrix.data) <= trust.EASY_COEFFICIENT and trust.has_small_rows(
            model.matrix, model.row_lower, model.row_upper
        ):
            return True
        bounds = model.lower, model.upper, model.row_lower, model.row_upper
        return trust.is_farkas_ray(model.matrix, bounds, self.ray())

    def _run(self) -> Verdict:
        self._clock.check()
        if self._brief:
            self._highs.run()
        elif not _run_watched(self._highs, self._clock):
            raise OutOfTime
        steps = max(self._highs.getInfo().simplex_iteration_count, 0) + _STEPS_A_START
        self._clock.effort += steps * self._model.matrix.nnz
        return _verdict(self._highs)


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
        return _without_columns(model)
    top, noise = arrays.largest(model.cost), trust.bound_noise(model.cost)
    unit = 2.0 ** max(math.frexp(top)[1] - _COST_BITS, 0)
    share, constant = relative_gap if relative_gap[0] else (0.0, 0.0)
    gap = max(absolute_gap - noise, absolute_gap / 10) / unit
    options: dict[str, object] = {"mip_rel_gap": share, "mip_abs_gap": gap}
    if nodes is not None:
        options["mip_max_nodes"] = nodes
    if math.isfinite(enough):
        options["objective_target"] = (enough + constant + 0.5) / unit
    is_rough = arrays.largest(model.matrix.data) > trust.EASY_COEFFICIENT
    if careful or (not quick and (is_rough or top > trust.EASY_COST)):
        options["mip_feasibility_tolerance"] = 1e-8
    if careful:
        options["presolve"] = "off"

    def solved(lower: Array, upper: Array) -> Outcome:
        scaled = replace(model, cost=model.cost / unit, lower=lower, upper=upper)
        run = _Run(scaled, np.ones(len(lower), bool), start, constant / unit)
        return run.solve(options, clock, confirm=not (careful or quick))

    # Bounds that are too far out for its tolerances are left away, which can only lower the cost.
    reach = trust.reach(model.matrix)
    lower = np.where(model.lower < -reach, -np.inf, model.lower)
    upper = np.where(model.upper > reach, np.inf, model.upper)
    is_trusted = trust.has_small_rows(model.matrix, model.row_lower, model.row_upper)
    outcome = solved(lower, upper) if is_trusted else Outcome("stopped")
    x, is_opened = outcome.x, (lower != model.lower).any() or (upper != model.upper).any()
    if is_trusted and outcome.verdict == "infeasible":
        return outcome
    if x is not None and arrays.largest(x) <= reach:
        sums = float(np.abs(model.cost) @ np.abs(x)) * trust.SUM_NOISE
        return replace(outcome, bound=outcome.bound * unit - noise - sums)
    if not is_trusted or (is_opened and clock.left > 0):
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
        return _without_columns(model)
    options: dict[str, object] = {"mip_rel_gap": relative_gap[0], "mip_abs_gap": absolute_gap}
    if nodes is not None:
        options["mip_max_nodes"] = nodes
    if len(model.cost) <= _TINY_MIP:
        options["mip_heuristic_run_feasibility_jump"] = False
    if is_rough:
        options["mip_feasibility_tolerance"] = 1e-8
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
        highs, start = _loaded(self.model, self.is_whole), self.start
        highs.changeObjectiveOffset(self.constant)
        for name, value in options.items():
            highs.setOptionValue(name, value)
        if start is not None:
            highs.setSolution(
                len(start), np.arange(len(start), dtype=np.int32), start.astype(float)
            )
        if math.isfinite(clock.left):
            highs.setOptionValue("time_limit", max(clock.left, 0.0))
        highs.cbMipImprovingSolution.subscribe(self._keep)
        if self.watch:
            highs.cbMipInterrupt.subscribe(self._look)
        if not _run_watched(highs, clock):
            return Outcome("stopped", self._rounded(self._latest), self._bound)
        verdict, found, info = _verdict(highs), highs.getSolution(), highs.getInfo()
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


def _loaded(model: Model, is_whole: Array) -> Any:
    import highspy

    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("large_matrix_value", 1e16)
    rows, columns = model.matrix.shape
    column_wise, minimise, offset = 1, 1, 0.0
    highs.passModel(
        *(columns, rows, model.matrix.nnz, column_wise, minimise, offset),
        *(model.cost, model.lower, model.upper, model.row_lower, model.row_upper),
        *(model.matrix.indptr, model.matrix.indices, model.matrix.data),
        is_whole.astype(np.int32),
    )
    return highs


def _without_columns(model: Model) -> Outcome:
    holds = (model.row_lower <= 0).all() and (model.row_upper >= 0).all()
    return Outcome("optimal", np.zeros(0), 0.0) if holds else Outcome("infeasible")


def _verdict(highs: Any) -> Verdict:
    verdicts: dict[str, Verdict] = {
        "kOptimal": "optimal",
        "kInfeasible": "infeasible",
        "kUnbounded": "unbounded",
    }
    return verdicts.get(highs.getModelStatus().name, "stopped")


def _run_watched(highs: Any, clock: Clock) -> bool:
    """Run on another thread, so that Ctrl-C and the deadline hold. Return whether it ended."""
    cancelled, ended = threading.Event(), threading.Event()

    def interrupt(event: Any) -> None:
        if cancelled.is_set():
            event.interrupt()

    def run() -> None:
        try:
            highs.run()
        finally:
            ended.set()
            _running.pop(ended, None)

    hooks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt)
    for hook in hooks:
        hook.subscribe(interrupt)
    _running[ended] = (*hooks, highs.cbMipImprovingSolution)
    threading.Thread(target=run, name="nfold_apps HiGHS", daemon=True).start()
    try:
        while not ended.wait(min(0.1, max(clock.left, 0.0))) and clock.left > 0:
            clock.show()
    finally:
        cancelled.set()
        ended.wait(_GRACE_SECONDS)
    if not ended.is_set():
        return False
    for hook in (*hooks, highs.cbMipImprovingSolution):
        hook.clear()
    return True


@atexit.register
def _abandon_runs() -> None:
    """A run that comes back into Python while that shuts down would abort the process."""
    for ended, hooks in list(_running.items()):
        if not ended.wait(_GRACE_SECONDS):
            for hook in hooks:
                hook.clear()
    if _running and sys.platform == "linux":
        # Python ends such a thread by unwinding it, which C++ answers with std::terminate.
        # With `pause` as the handler, the thread sleeps until the process is gone.
        with suppress(OSError, AttributeError):
            set_terminate = ctypes.CDLL("libstdc++.so.6")["_ZSt13set_terminatePFvvE"]
            set_terminate(ctypes.CDLL(None).pause)
