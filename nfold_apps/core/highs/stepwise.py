"""HiGHS's branch and cut as a generator, so that it can take turns with other searches.

HiGHS halts after each *step*: a round of cuts at the root, or a number of nodes. Steps are counted
and not timed, so results repeat. This is the deterministic synchronisation of concurrent solvers,
as in SCIP's concurrent mode. A run that its caller waits for is on a thread, and one in the
background is in a process.
"""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from nfold_apps.core.arrays import Array
from nfold_apps.core.highs.integer import SETTINGS, MipRun, root_effort
from nfold_apps.core.highs.runners import ProcessRunner, Report, ThreadRunner
from nfold_apps.core.highs.session import RunOutcome, wait_for
from nfold_apps.core.runtime.clock import Clock


@dataclass
class Background:
    """Makes HiGHS work on its next step while the caller does something else.

    If it `is_free`, it does not halt, and the caller takes what there is without waiting. That
    wastes no time, but results need not repeat.
    """

    is_free: bool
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
    outcome = yield from _SteppedRun(clock, background, new_point).steps(run)
    if outcome.status == "infeasible":
        confirming = run.without_presolve()
        outcome = yield from _SteppedRun(clock, background, new_point).steps(confirming)
    yield outcome


class _SteppedRun:
    def __init__(
        self, clock: Clock, background: Background | None, new_point: Callable[[], Array | None]
    ) -> None:
        self._clock = clock
        self._background = background
        self._new_point = new_point
        self._is_free = bool(background and background.is_free)
        # The runner's thread fills the queue, and sets the event at each end of a step or the run.
        self._reports: queue.SimpleQueue[Report] = queue.SimpleQueue()
        self._has_news = threading.Event()
        # All reports so far, as one.
        self._latest = Report("point", RunOutcome("stopped"))

    def steps(self, run: MipRun) -> Generator[RunOutcome, None, RunOutcome]:
        clock, matrix = self._clock, run.model.matrix
        clock.check()
        if (point := self._new_point()) is not None:
            run = replace(run, start=point)
        clock.effort += root_effort(matrix.shape[0], matrix.nnz)
        with closing(self._started(run)) as runner:
            if self._background:
                yield RunOutcome("stopped")
            last_x = None
            while self._wait():
                outcome = self._latest.outcome
                progress = replace(outcome, x=None) if outcome.x is last_x else outcome
                last_x = outcome.x
                clock.effort += SETTINGS.round_iterations * matrix.nnz
                if not self._background:
                    yield progress
                runner.go_on(self._new_point())
                if self._background:
                    yield progress
            if self._latest.kind != "end":
                runner.finish()
        self._read_reports()
        return self._latest.outcome

    def _started(self, run: MipRun) -> ProcessRunner | ThreadRunner:
        if self._background:
            with suppress(OSError):
                return ProcessRunner(run, self._clock, self._receive, halts=not self._is_free)
        return ThreadRunner(run, self._clock, self._receive, halts=not self._is_free)

    def _receive(self, report: Report) -> None:
        self._reports.put(report)
        if report.kind != "point" or self._is_free:
            self._has_news.set()

    def _wait(self) -> bool:
        """Wait for a step, unless the run is free. Return whether it goes on."""
        if not self._is_free or (self._background and self._background.is_alone):
            wait_for(self._has_news, self._clock)
        self._has_news.clear()
        self._read_reports()
        return self._clock.seconds_left > 0 and self._latest.kind != "end"

    def _read_reports(self) -> None:
        while not self._reports.empty():
            kind, outcome = self._reports.get()
            if outcome.status == "stopped":
                known = self._latest.outcome
                x = known.x if outcome.x is None else outcome.x
                outcome = RunOutcome("stopped", x, max(known.bound, outcome.bound))
            self._latest = Report(kind, outcome)
