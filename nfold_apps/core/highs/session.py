"""A HiGHS session: load a model, and run it so that the time limit and Ctrl-C are honoured.

HiGHS can overrun its time limit, and Python sees no signal while it runs. So a long solve runs on
a separate thread, which is asked to stop and, failing that, abandoned.
"""

from __future__ import annotations

import atexit
import ctypes
import math
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# How long a run may take to stop before it is abandoned. The user waits this long after Ctrl-C.
_GRACE_SECONDS = 0.3
# How often the waiting thread wakes, to see Ctrl-C and to show progress.
_POLL_SECONDS = 0.1
# The runs that have not ended, each with the callbacks by which it calls into Python.
_running: dict[threading.Event, tuple[Any, ...]] = {}
RunStatus = Literal["optimal", "infeasible", "unbounded", "stopped"]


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
class RunOutcome:
    """How a run of HiGHS ended. "stopped" stands for every ending that proves nothing."""

    status: RunStatus
    # A value for each column, which the caller must verify.
    x: Array | None = None
    # A lower bound on the objective.
    bound: float = -math.inf


def loaded(model: Model, is_integer: Array) -> Any:
    """A new, silent solver that holds the model. `is_integer` has an entry for each column."""
    import highspy

    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    # By default HiGHS refuses entries of 1e15, which are still exact integers.
    highs.setOptionValue("large_matrix_value", 1e16)
    rows, columns = model.matrix.shape
    highs.passModel(
        columns,
        rows,
        model.matrix.nnz,
        1,  # The matrix is stored by columns.
        1,  # Minimise.
        0.0,  # The objective's offset.
        model.cost,
        model.lower,
        model.upper,
        model.row_lower,
        model.row_upper,
        model.matrix.indptr,
        model.matrix.indices,
        model.matrix.data,
        is_integer.astype(np.int32),
    )
    return highs


def solve_without_columns(model: Model) -> RunOutcome:
    """Decide a model with no columns, which HiGHS would only call empty."""
    is_feasible = (model.row_lower <= 0).all() and (model.row_upper >= 0).all()
    return RunOutcome("optimal", np.zeros(0), 0.0) if is_feasible else RunOutcome("infeasible")


def status_of(highs: Any) -> RunStatus:
    statuses: dict[str, RunStatus] = {
        "kOptimal": "optimal",
        "kInfeasible": "infeasible",
        "kUnbounded": "unbounded",
    }
    return statuses.get(highs.getModelStatus().name, "stopped")


def run_on_this_thread(highs: Any) -> None:
    """Run on the caller's thread, for a model that is solved at once."""
    if threading.current_thread() is threading.main_thread():
        highs.run()
        return
    # This thread may end at any time, so it must keep no scheduler. One with no workers is cheap
    # to make for each run, but HiGHS refuses to while the thread has one of another size.
    _end_scheduler(highs)
    highs.setOptionValue("threads", 1)
    try:
        highs.run()
    finally:
        highs.setOptionValue("threads", 0)
        _end_scheduler(highs)


def _end_scheduler(highs: Any) -> None:
    """HiGHS keeps worker threads for each thread that has run it, and joins them when that ends.

    On Windows an ending thread holds the loader's lock, which the workers need in order to end:
    a deadlock. So they are shut down first. Runs on other threads are not affected.
    """
    highs.resetGlobalScheduler(False)


class RunThread:
    """A run of HiGHS on another thread, which starts at once. `on_end` is called from there."""

    def __init__(self, highs: Any, on_end: Callable[[], None] = lambda: None) -> None:
        self.ended = threading.Event()
        self._is_cancelled = False
        interrupts = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt)
        callbacks = (*interrupts, highs.cbMipImprovingSolution, highs.cbMipUserSolution)

        def interrupt(event: Any) -> None:
            if self._is_cancelled:
                event.interrupt()

        def run() -> None:
            try:
                highs.run()
            finally:
                _end_scheduler(highs)
                for callback in callbacks:
                    callback.clear()
                try:
                    on_end()
                finally:
                    self.ended.set()
                    _running.pop(self.ended, None)

        for callback in interrupts:
            callback.subscribe(interrupt)
        _running[self.ended] = callbacks
        threading.Thread(target=run, name="nfold_apps HiGHS", daemon=True).start()

    def cancel(self) -> None:
        """Ask the run to stop. Within the root LP of a MIP, it does not listen."""
        self._is_cancelled = True

    def join(self) -> bool:
        """Give a cancelled run a moment to end. Return False if it is abandoned."""
        return self.ended.wait(_GRACE_SECONDS)


def wait_for(event: threading.Event, clock: Clock) -> None:
    """Wait until the event, the deadline or Ctrl-C, and show progress meanwhile."""
    while (
        not event.wait(min(_POLL_SECONDS, max(clock.seconds_left, 0.0))) and clock.seconds_left > 0
    ):
        clock.poll()


def run_interruptibly(highs: Any, clock: Clock) -> bool:
    """Run on another thread until the deadline or Ctrl-C. Return False if it was abandoned."""
    thread = RunThread(highs)
    try:
        wait_for(thread.ended, clock)
    finally:
        thread.cancel()
        has_ended = thread.join()
    return has_ended


@atexit.register
def _abandon_runs() -> None:
    """Disconnect all runs, since a callback during Python's shutdown would abort the process."""
    for ended, callbacks in list(_running.items()):
        if not ended.wait(_GRACE_SECONDS):
            for callback in callbacks:
                callback.clear()
    if _running and sys.platform == "linux":
        # Python ends such a thread by unwinding it, which C++ answers with std::terminate.
        # With `pause` as the handler, the thread sleeps until the process is gone.
        with suppress(OSError, AttributeError):
            set_terminate = ctypes.CDLL("libstdc++.so.6")["_ZSt13set_terminatePFvvE"]
            set_terminate(ctypes.CDLL(None).pause)
