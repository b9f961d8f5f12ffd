"""Load a model into HiGHS, and run it so that a time limit and Ctrl-C hold."""

from __future__ import annotations

import atexit
import ctypes
import math
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_GRACE_SECONDS = 0.3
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


def loaded(model: Model, is_whole: Array) -> Any:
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


def without_columns(model: Model) -> Outcome:
    holds = (model.row_lower <= 0).all() and (model.row_upper >= 0).all()
    return Outcome("optimal", np.zeros(0), 0.0) if holds else Outcome("infeasible")


def verdict_of(highs: Any) -> Verdict:
    verdicts: dict[str, Verdict] = {
        "kOptimal": "optimal",
        "kInfeasible": "infeasible",
        "kUnbounded": "unbounded",
    }
    return verdicts.get(highs.getModelStatus().name, "stopped")


def run_briefly(highs: Any) -> None:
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
    a deadlock. So they are dismissed before. Runs on other threads are not affected.
    """
    highs.resetGlobalScheduler(False)


def run_watched(highs: Any, clock: Clock) -> bool:
    """Run on another thread, so that Ctrl-C and the deadline hold. Return whether it ended."""
    cancelled, ended = threading.Event(), threading.Event()

    def interrupt(event: Any) -> None:
        if cancelled.is_set():
            event.interrupt()

    def run() -> None:
        try:
            highs.run()
        finally:
            _end_scheduler(highs)
            ended.set()
            _running.pop(ended, None)

    hooks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt)
    for hook in hooks:
        hook.subscribe(interrupt)
    _running[ended] = (*hooks, highs.cbMipImprovingSolution)
    threading.Thread(target=run, name="nfold_apps HiGHS", daemon=True).start()
    try:
        while not ended.wait(min(0.1, max(clock.seconds_left, 0.0))) and clock.seconds_left > 0:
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
