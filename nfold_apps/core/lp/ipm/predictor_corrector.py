"""The main loop of Mehrotra's predictor-corrector method (Nocedal and Wright, algorithm 14.3).

The package's docstring has the equations. To the textbook's loop we add a second run after a
stall, a copy of the best point, and an early point for a caller that is short of time.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator

from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.lp.ipm.iterate import Iterate
from nfold_apps.core.lp.ipm.scaling import ScaledLp
from nfold_apps.core.lp.ipm.settings import SETTINGS
from nfold_apps.core.lp.solution import LpSolution
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock, OutOfTime

_log = logging.getLogger("nfold_apps")

# An iteration makes progress if it brings the merit below this share of its best value so far.
_SUFFICIENT_DECREASE = 0.9


def solve(
    constraints: SparseConstraints,
    bricks: Bricks,
    costs: PiecewiseCosts,
    gap_tolerance: Callable[[float], float],
    wants_early_point: bool,
    clock: Clock,
) -> Iterator[LpSolution]:
    """Yield a point whose duality gap is below `gap_tolerance(value)`. Bounds must be finite.

    If the method stalls or time is up, that is the best point so far. With `wants_early_point`, a
    less accurate point comes first if time may run out, or before a second run. Nothing is yielded
    if no variable is free, or if the bricks are too large.

    Rows that depend on others, or have no free variable, are dropped. If they contradict the rest,
    the point violates them and need not look infeasible, so the caller must verify it.
    """
    if not len(bricks.variables):
        return
    with clock.stage("relax"):
        iterate = Iterate.initial(ScaledLp(constraints, bricks, costs), clock)
    if iterate is None:
        return
    monitor = _ConvergenceMonitor(gap_tolerance, clock)
    for is_second_run in (False, True):
        if is_second_run:
            if wants_early_point and monitor.checkpoint is not None:
                yield monitor.checkpoint
            iterate.restart_without_outliers()
            monitor.start_run(SETTINGS.patience_without_outliers)
        for _ in _run(iterate, monitor, clock):
            if wants_early_point and monitor.is_time_for_early_point(iterate):
                wants_early_point = False
                yield iterate.solution()
        if monitor.is_acceptable or monitor.must_stop:
            break
    solution = monitor.best_solution(iterate)
    del iterate  # This frees its memory while the caller rounds the solution.
    yield solution


def _run(iterate: Iterate, monitor: _ConvergenceMonitor, clock: Clock) -> Iterator[None]:
    """Iterate until the monitor says to stop. Pause before each step, so the point can be read."""
    for iteration in range(SETTINGS.max_iterations):
        began = time.perf_counter()
        with clock.stage("relax"):
            iterate.step_and_factor()
        monitor.observe(iterate, iteration, time.perf_counter() - began)
        if monitor.is_run_over:
            break
        yield
        monitor.update_checkpoint(iterate)

        began = time.perf_counter()
        try:
            with clock.stage("relax"):
                monitor.check_clock(iterate)
                affine_step = iterate.solve_predictor()
                iterate.choose_centring(affine_step)
                iterate.solve_corrector(affine_step)
        except OutOfTime:
            monitor.must_stop = True
            break
        monitor.solve_seconds = time.perf_counter() - began
    _log.debug("interior point iterations: %d", iteration + 1)


class _ConvergenceMonitor:
    """The termination tests, and the best point of both runs.

    Attributes
    ----------
    checkpoint
        A copy of the best point so far, if one was near the optimum.
    is_run_over
        The run has converged or stalled, or must stop.
    must_stop
        Time is up, or the LP looks infeasible, so no second run may follow.
    solve_seconds
        The time that the last predictor and corrector took.
    """

    def __init__(self, gap_tolerance: Callable[[float], float], clock: Clock) -> None:
        self._gap_tolerance = gap_tolerance
        self._clock = clock
        self.checkpoint: LpSolution | None = None
        self._checkpoint_distance = SETTINGS.checkpoint_distance
        self.start_run(SETTINGS.patience_with_outliers)

    def start_run(self, patience: int) -> None:
        self._patience = patience
        # The factor by which the gap or the residual exceeds its tolerance.
        self._distance = math.inf
        self._first_distance: float | None = None
        self._best_merit = math.inf
        self._last_progress = 0
        # The shortest time of `Iterate.step_and_factor`. The first call may include compiling.
        self._pass_seconds = math.inf
        self.solve_seconds = 0.0
        self.is_run_over = False
        self.must_stop = False

    def observe(self, iterate: Iterate, iteration: int, pass_seconds: float) -> None:
        """Apply the termination tests to a new point."""
        self._pass_seconds = min(self._pass_seconds, pass_seconds)
        tolerance = self._gap_tolerance(iterate.value)
        self._distance = max(iterate.gap / tolerance, iterate.residual / iterate.residual_tolerance)
        # Written so that a NaN ends the run too.
        has_converged = not self._distance > 1

        # The gap can start low by luck, so progress is judged by the complementarity too.
        merit = max(self._distance, iterate.complementarity / tolerance)
        if merit < _SUFFICIENT_DECREASE * self._best_merit:
            self._best_merit = merit
            self._last_progress = iteration
        patience = self._patience if self._checkpoint_distance > SETTINGS.acceptable_distance else 1
        has_stalled = iteration > self._last_progress + patience

        # Near the time limit, a rounded point and a bound are worth more than another iteration.
        seconds_needed = self.solve_seconds + SETTINGS.passes_to_finish * self._pass_seconds
        self.must_stop = (
            self._must_round_within(iterate, seconds_needed) or iterate.looks_infeasible
        )
        self.is_run_over = has_converged or has_stalled or self.must_stop

    @property
    def is_acceptable(self) -> bool:
        return min(self._distance, self._checkpoint_distance) <= SETTINGS.acceptable_distance

    def is_time_for_early_point(self, iterate: Iterate) -> bool:
        iteration_seconds = self.solve_seconds + self._pass_seconds
        return self._must_round_within(iterate, SETTINGS.ample_iterations * iteration_seconds)

    def _must_round_within(self, iterate: Iterate, seconds: float) -> bool:
        """Whether the point can be rounded, and less than this time is left."""
        return iterate.residual < SETTINGS.roundable_residual and self._clock.seconds_left < seconds

    def update_checkpoint(self, iterate: Iterate) -> None:
        # After a long step the next one can be expected to end well, which saves a copy.
        was_short = (
            min(iterate.alpha_primal, iterate.alpha_dual) < SETTINGS.min_fraction_to_boundary
        )
        if self._distance < self._checkpoint_distance and was_short:
            self._checkpoint_distance = self._distance
            self.checkpoint = iterate.solution()

    def check_clock(self, iterate: Iterate) -> None:
        """Show the progress, on a logarithmic scale, and raise OutOfTime if time is up."""
        self._first_distance = self._first_distance or self._distance
        done = 1 - math.log(self._distance) / math.log(self._first_distance)
        self._clock.check(done, iterate.gap / max(abs(iterate.value), iterate.gap, 1.0))

    def best_solution(self, iterate: Iterate) -> LpSolution:
        is_latest_better = self._distance < self._checkpoint_distance or iterate.looks_infeasible
        if self.checkpoint is None or is_latest_better:
            return iterate.solution()
        return self.checkpoint
