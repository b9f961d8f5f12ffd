"""HiGHS's branch and cut as a generator, so that it can take turns with other searches.

HiGHS runs on a thread, and a callback halts it after each *step*: a round of cuts at the root, or
a number of nodes. Steps are counted in callbacks and not in seconds, so results repeat. This is the
deterministic synchronisation of concurrent solvers, as in SCIP's concurrent mode.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

from nfold_apps.core.arrays import Array
from nfold_apps.core.highs.integer import SETTINGS, MipRun, root_effort
from nfold_apps.core.highs.session import RunOutcome, RunThread, status_of, wait_for
from nfold_apps.core.runtime.clock import Clock


@dataclass
class Background:
    """Makes HiGHS work on its next step while the caller does something else.

    If it `is_free`, it does not halt, and the caller takes what there is without waiting. That
    wastes no time, but results need not repeat.
    """

    is_free: bool
    # Set when a free run has closed its gap.
    is_solved: threading.Event = field(default_factory=threading.Event)
    # Whether the caller has nothing else to do, and so waits for a free run too.
    is_alone: bool = False


def steps(
    run: MipRun,
    clock: Clock,
    background: Background | None = None,
    new_point: Callable[[], Array | None] = lambda: None,
) -> Iterator[RunOutcome]:
    """Yield the bound after each step, with the best point if it is new; and last, the outcome.

    Before each step, `new_point` may give a feasible point for HiGHS to improve on. In the
    background, the first step only starts the run, and each adds the effort of the next to `clock`.
    """
    outcome = yield from _SteppedRun(run, clock, background, new_point).steps()
    if outcome.status == "infeasible":
        confirming = run.without_presolve()
        outcome = yield from _SteppedRun(confirming, clock, background, new_point).steps()
    yield outcome


class _SteppedRun:
    def __init__(
        self,
        run: MipRun,
        clock: Clock,
        background: Background | None,
        new_point: Callable[[], Array | None],
    ) -> None:
        self._run = run
        self._clock = clock
        self._background = background
        self._new_point = new_point
        self._is_free = bool(background and background.is_free)
        # These are shared with HiGHS's thread.
        self._halts = not self._is_free
        self._bound = -math.inf
        self._offered: list[Array] = []
        self._iterations_in_step = 0
        self._has_stepped_or_ended = threading.Event()
        self._may_go_on = threading.Semaphore(0)

    def steps(self) -> Generator[RunOutcome, None, RunOutcome]:
        run, clock, matrix = self._run, self._clock, self._run.model.matrix
        highs = run.load(clock)
        highs.cbMipInterrupt.subscribe(self._count_and_halt)
        highs.cbMipUserSolution.subscribe(self._hand_over_point)
        self._offer_point()
        clock.effort += root_effort(matrix.shape[0], matrix.nnz)
        thread = RunThread(highs, on_end=lambda: self._note_end(highs))
        try:
            if self._background:
                yield RunOutcome("stopped")
            last_x = None
            while self._wait(thread):
                x = run.latest_x
                progress = RunOutcome("stopped", None if x is last_x else x, self._bound)
                last_x = x
                clock.effort += SETTINGS.round_iterations * matrix.nnz
                if not self._background:
                    yield progress
                self._offer_point()
                self._may_go_on.release()
                if self._background:
                    yield progress
        finally:
            thread.cancel()
            self._halts = False
            self._may_go_on.release()
        if thread.join():
            return run.outcome(highs)
        return RunOutcome("stopped", run.latest_x, self._bound)

    def _wait(self, thread: RunThread) -> bool:
        """Wait for a step, unless the run is free. Return whether it goes on."""
        is_awaited = not self._is_free or (self._background and self._background.is_alone)
        if is_awaited and not thread.ended.is_set():
            wait_for(self._has_stepped_or_ended, self._clock)
        self._has_stepped_or_ended.clear()
        return self._clock.seconds_left > 0 and not thread.ended.is_set()

    def _offer_point(self) -> None:
        if (x := self._new_point()) is not None:
            self._offered[:] = [x]

    def _hand_over_point(self, event: Any) -> None:
        if self._offered:
            event.data_in.setSolution(self._offered.pop())

    def _count_and_halt(self, event: Any) -> None:
        # A bound of inf would be a claim of infeasibility, which must be confirmed.
        if not math.isfinite(bound := event.data_out.mip_dual_bound):
            return
        self._bound = bound - self._run.objective_offset
        is_root = event.data_out.mip_node_count == 0
        self._iterations_in_step += (
            SETTINGS.round_iterations if is_root else SETTINGS.node_iterations
        )
        if self._iterations_in_step >= SETTINGS.round_iterations:
            self._iterations_in_step = 0
            self._has_stepped_or_ended.set()
            if self._halts:
                self._may_go_on.acquire()

    def _note_end(self, highs: Any) -> None:
        self._has_stepped_or_ended.set()
        if self._background and self._is_free and status_of(highs) == "optimal":
            self._background.is_solved.set()
