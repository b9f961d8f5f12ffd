"""A run of HiGHS's MIP solver that reports each step, on a thread or in a process.

Within its root LP HiGHS listens to no interrupt, so a thread that is no longer wanted can keep a
core busy for minutes. Its callbacks also wait for the GIL while the caller runs Python. A process
has neither fault, but takes some tenths of a second to start.
"""

from __future__ import annotations

import math
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, Literal, NamedTuple

from nfold_apps.core.arrays import Array
from nfold_apps.core.highs.integer import SETTINGS, MipRun
from nfold_apps.core.highs.session import RunOutcome, RunThread
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.processes import start_module


class Report(NamedTuple):
    # A better point was found, a step has ended, or the run has.
    kind: Literal["point", "step", "end"]
    outcome: RunOutcome


class ThreadRunner:
    """`report` is called from another thread. If the run `halts`, it does so after each step."""

    def __init__(
        self, run: MipRun, clock: Clock, report: Callable[[Report], None], *, halts: bool
    ) -> None:
        self._run = run
        self._report = report
        self._halts = halts
        self._offered: list[Array] = []
        self._iterations_in_step = 0
        self._may_go_on = threading.Semaphore(0)
        highs = run.load(clock)
        highs.cbMipInterrupt.subscribe(self._count_and_halt)
        highs.cbMipImprovingSolution.subscribe(self._report_point)
        highs.cbMipUserSolution.subscribe(self._hand_over_point)
        self._thread = RunThread(highs, on_end=lambda: report(Report("end", run.outcome(highs))))

    def go_on(self, point: Array | None) -> None:
        """Begin the next step, perhaps with a feasible point to improve on."""
        if point is not None:
            self._offered[:] = [point]
        self._may_go_on.release()

    def close(self) -> None:
        self._thread.cancel()
        self._halts = False
        self._may_go_on.release()

    def finish(self) -> None:
        """Stop, and give the run a moment to report how it ended."""
        self.close()
        self._thread.join()

    def _report_point(self, _: Any) -> None:
        self._report(Report("point", RunOutcome("stopped", self._run.latest_x)))

    def _hand_over_point(self, event: Any) -> None:
        if self._offered:
            event.data_in.setSolution(self._offered.pop())

    def _count_and_halt(self, event: Any) -> None:
        # A bound of inf would be a claim of infeasibility, which must be confirmed.
        if not math.isfinite(bound := event.data_out.mip_dual_bound):
            return
        is_root = event.data_out.mip_node_count == 0
        self._iterations_in_step += (
            SETTINGS.round_iterations if is_root else SETTINGS.node_iterations
        )
        if self._iterations_in_step >= SETTINGS.round_iterations:
            self._iterations_in_step = 0
            bound -= self._run.objective_offset
            self._report(Report("step", RunOutcome("stopped", None, bound)))
            if self._halts:
                self._may_go_on.acquire()


class ProcessRunner:
    """A `ThreadRunner` in a process of its own. It raises OSError if none can be started."""

    def __init__(
        self, run: MipRun, clock: Clock, report: Callable[[Report], None], *, halts: bool
    ) -> None:
        self._process = start_module(f"{__package__}.worker", is_text=False)
        self._report = report
        self._halts = halts
        # What is still to be written to the process. An empty message ends the writing.
        self._outbox: queue.SimpleQueue[tuple[object, ...]] = queue.SimpleQueue()
        self._outbox.put((run, halts))
        for task in (self._write, self._read):
            threading.Thread(target=task, name="nfold_apps HiGHS", daemon=True).start()

    def go_on(self, point: Array | None) -> None:
        if self._halts or point is not None:
            self._outbox.put((point,))

    def close(self) -> None:
        self._outbox.put(())
        self._process.kill()
        self._process.wait()

    def finish(self) -> None:
        """Nothing is left to collect, since each point and bound was reported as it came."""

    def _write(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as pipe:
            while message := self._outbox.get():
                _send(message, pipe)

    def _read(self) -> None:
        assert self._process.stdout
        with suppress(OSError, EOFError, pickle.UnpicklingError), self._process.stdout as pipe:
            while True:
                self._report(report := pickle.load(pipe))
                if report.kind == "end":
                    return
        self._report(Report("end", RunOutcome("stopped")))


def serve() -> None:
    """The other side of a `ProcessRunner`. It ends when its caller does."""
    # Whatever else is printed must not mix with the reports.
    reports = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    lock = threading.Lock()

    def send(report: Report) -> None:
        with lock:
            _send(report, reports)

    try:
        run, halts = pickle.load(sys.stdin.buffer)
        runner = ThreadRunner(run, Clock(), send, halts=halts)
        while True:
            runner.go_on(*pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()
