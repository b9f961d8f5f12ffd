"""A pool of processes that compile kernels into the cache, while the caller waits or falls back.

Compiling in other processes uses all cores, and leaves the caller free to keep its time limit and
to notice Ctrl-C.
"""

from __future__ import annotations

import atexit
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

from nfold_apps.core.runtime import jit_cache, jit_fallback, signatures
from nfold_apps.core.runtime.clock import Clock, OutOfTime, current_clock
from nfold_apps.core.runtime.processes import start_module
from nfold_apps.core.runtime.threads import cores

R = TypeVar("R")

# The time that a fallback gets before the caller waits for the kernels after all.
_FALLBACK_SECONDS = 5.0
# The user is told of a wait that lasts longer than this.
_QUIET_SECONDS = 1.5
_POLL_SECONDS = 0.05
# Each worker takes some 300 MB, and the slowest kernel sets the pace anyway.
_MOST_WORKERS = 4
_NOTICE = (
    'nfold_apps: compiling kernels, once for this install. "nfold-apps compile" does it ahead.'
)

_is_non_blocking = ContextVar("is_non_blocking", default=False)
_is_in_fallback = ContextVar("is_in_fallback", default=False)


class NotCompiled(Exception):
    """A kernel is not in the cache yet."""


def with_fallback(
    with_kernels: Callable[[], R],
    while_compiling: Callable[[], R | None],
    clock: Clock,
    *,
    without_numba: Callable[[], R],
) -> R:
    """Call `with_kernels`. If one is missing, see whether `while_compiling` gives a result.

    Either may be cut short at any kernel, and `with_kernels` is then called again.
    `without_numba` does all the work where numba cannot build the kernels at all.
    """

    def attempt() -> R:
        with suppress(NotCompiled), non_blocking():
            return with_kernels()
        with suppress(NotCompiled, OutOfTime), non_blocking(), _set_within(_is_in_fallback):
            if (result := while_compiling()) is not None:
                return result
        clock.check()
        return with_kernels()

    return jit_fallback.or_else(attempt, without_numba)


def fallback_time_limit(clock: Clock) -> AbstractContextManager[None]:
    """Limit a step of `while_compiling` that could take very long."""
    return clock.at_most(_FALLBACK_SECONDS)


def is_in_fallback() -> bool:
    """Whether a heuristic that needs kernels should be passed over."""
    return _is_in_fallback.get() or jit_fallback.is_active()


def non_blocking() -> AbstractContextManager[None]:
    """Within this, a missing kernel is submitted to the pool, and its call raises NotCompiled."""
    return _set_within(_is_non_blocking)


@contextmanager
def _set_within(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def is_busy() -> bool:
    """Whether some kernel that was asked for is not compiled yet."""
    return _pool.is_busy


def fetch(signature: str, *, in_background: bool) -> None:
    """Return once a signature is in the cache, or the caller must compile it itself."""
    if in_background:
        listed = signatures.listed()
        # The default method needs all of its kernels, so the first brings the others along.
        default_method = [other for other, is_starred in listed.items() if is_starred]
        _pool.submit(default_method if listed.get(signature) else [signature])
    if _is_non_blocking.get():
        raise NotCompiled
    if not (in_background and _pool.wait([signature], current_clock())):
        _pool.give_notice()


def compile_all(clock: Clock) -> bool:
    """Return whether every kernel is now in the cache."""
    every = list(signatures.listed())
    _pool.has_given_notice = True
    _pool.submit(every)
    with clock.stage("compiling"):
        if _pool.wait(every, clock):
            return True
        # No worker could be started, or one failed. Here a failure shows its cause.
        for done, signature in enumerate(every):
            clock.check(done / len(every))
            kernel, arguments = signatures.parse_signature(signature)
            if not kernel.is_stored(arguments) and jit_cache.folders().writable is not None:
                kernel.compile(arguments)
            if not kernel.is_stored(arguments):
                return False
    return True


class CompilePool:
    """A queue of signatures. Each worker process is fed by a separate thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queue: list[str] = []
        # For each signature that was submitted: None, and then whether it was compiled.
        self._outcomes: dict[str, bool | None] = {}
        self._processes: set[subprocess.Popen[str]] = set()
        self._thread_count = 0
        self._waited = 0.0
        self.has_given_notice = False

    def submit(self, wanted: list[str]) -> None:
        """Put these signatures at the front of the queue."""
        with self._lock:
            new = [
                signature for signature in dict.fromkeys(wanted) if signature not in self._outcomes
            ]
            self._outcomes |= dict.fromkeys(new)
            self._queue = sorted(self._queue + new, key=lambda signature: signature not in wanted)
            while self._thread_count < min(cores(), _MOST_WORKERS, len(self._queue)):
                self._thread_count += 1
                threading.Thread(
                    target=self._serve, name="nfold_apps compiler", daemon=True
                ).start()

    def wait(self, wanted: list[str], clock: Clock) -> bool:
        """Return whether all were compiled."""
        while left := sum(self._outcomes[signature] is None for signature in wanted):
            clock.check(1 - left / len(wanted))
            time.sleep(_POLL_SECONDS)
            self._waited += _POLL_SECONDS
            if self._waited > _QUIET_SECONDS:
                self.give_notice()
        return all(self._outcomes[signature] for signature in wanted)

    @property
    def is_busy(self) -> bool:
        return None in self._outcomes.values()

    def give_notice(self) -> None:
        with self._lock:
            is_due, self.has_given_notice = not self.has_given_notice, True
        if is_due:
            print(_NOTICE, file=sys.stderr, flush=True)

    def _serve(self) -> None:
        """Feed one worker until the queue is empty."""
        process = None
        while (signature := self._next()) is not None:
            try:
                process = process or self._start()
                assert process.stdin
                assert process.stdout
                print(signature, file=process.stdin, flush=True)
                self._outcomes[signature] = "done\n" in iter(process.stdout.readline, "")
            except Exception:  # Whatever went wrong, the caller must not wait for ever.
                self._outcomes[signature] = False
            if not self._outcomes[signature]:
                self._kill(process)
                process = None
        self._kill(process)

    def _next(self) -> str | None:
        with self._lock:
            if self._queue:
                return self._queue.pop(0)
            self._thread_count -= 1
            return None

    def _start(self) -> subprocess.Popen[str]:
        process = start_module(f"{__package__}.compile_worker", is_text=True, is_low_priority=True)
        self._processes.add(process)
        return process

    def _kill(self, process: subprocess.Popen[str] | None) -> None:
        if process is not None:
            with suppress(OSError), process:
                process.kill()
            self._processes.discard(process)

    def close(self) -> None:
        with self._lock:
            self._queue.clear()
        for process in list(self._processes):
            process.kill()


def _start_afresh() -> None:
    """A forked child has none of its parent's threads, and must not end its parent's workers."""
    global _pool
    _pool = CompilePool()


_pool = CompilePool()
atexit.register(lambda: _pool.close())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
