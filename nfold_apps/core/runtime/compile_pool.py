"""Compile kernels into the cache, in other processes, while the caller waits or does without.

So all cores compile, and the caller keeps its time limit and hears Ctrl-C.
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
from pathlib import Path
from typing import Any, TypeVar

from nfold_apps.core.runtime import jit_cache, jit_fallback, signatures
from nfold_apps.core.runtime.clock import Clock, OutOfTime, current_clock
from nfold_apps.core.runtime.threads import cores

R = TypeVar("R")

# Other means get so long before the caller settles down to wait.
_SECONDS_WITHOUT = 5.0
# A shorter wait is not worth a word.
_QUIET_SECONDS, _POLL_SECONDS = 1.5, 0.05
# Each takes some 300 MB, and the slowest kernel sets the pace anyway.
_MOST_WORKERS = 4
_NOTICE = (
    'nfold_apps: compiling kernels, once for this install. "nfold-apps compile" does it ahead.'
)

_is_impatient = ContextVar("is_impatient", default=False)
_is_doing_without = ContextVar("is_doing_without", default=False)


class NotCompiled(Exception):
    """A kernel is not in the cache yet."""


def with_fallback(
    with_kernels: Callable[[], R],
    while_compiling: Callable[[], R | None],
    clock: Clock,
    *,
    without_numba: Callable[[], R],
) -> R:
    """Call `with_kernels`. If one is missing, first see whether `without` soon gives a result.

    Either may be cut short at any kernel, and `with_kernels` is then called again.
    `instead` does the whole work where numba cannot build the kernels at all.
    """

    def attempt() -> R:
        with suppress(NotCompiled), non_blocking():
            return with_kernels()
        with suppress(NotCompiled, OutOfTime), non_blocking(), _raised(_is_doing_without):
            if (result := while_compiling()) is not None:
                return result
        clock.check()
        return with_kernels()

    return jit_fallback.or_else(attempt, without_numba)


def fallback_time_limit(clock: Clock) -> AbstractContextManager[None]:
    """The time that `without` may spend on what could take for ever."""
    return clock.at_most(_SECONDS_WITHOUT)


def is_in_fallback() -> bool:
    """Whether a heuristic that needs kernels should be passed over."""
    return _is_doing_without.get() or jit_fallback.is_active()


def non_blocking() -> AbstractContextManager[None]:
    """A kernel that is missing is ordered, and raises NotCompiled in place of waiting."""
    return _raised(_is_impatient)


@contextmanager
def _raised(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def fetch(signature: str, *, in_background: bool) -> None:
    """Return once a signature is in the cache, or the caller must compile it itself."""
    shop, listed = _workshop, signatures.listed()
    if in_background:
        companions = [
            own for own, is_starred in listed.items() if is_starred and listed.get(signature)
        ]
        shop.order(companions or [signature])
    if _is_impatient.get():
        raise NotCompiled
    if not (in_background and shop.wait([signature], current_clock())):
        shop.give_notice()


def compile_all(clock: Clock) -> bool:
    """Return whether every kernel is now in the cache."""
    shop, every = _workshop, list(signatures.listed())
    shop.has_given_notice = True
    shop.order(every)
    with clock.stage("compiling"):
        if shop.wait(every, clock):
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
    def __init__(self) -> None:
        self._lock, self._queue = threading.Lock(), list[str]()
        # For each signature that was ordered: None, and then whether it was compiled.
        self._outcomes: dict[str, bool | None] = {}
        self._processes, self._servers = set[subprocess.Popen[str]](), 0
        self._waited, self.has_given_notice = 0.0, False

    def order(self, wanted: list[str]) -> None:
        """They go to the front of the queue."""
        with self._lock:
            new = [own for own in dict.fromkeys(wanted) if own not in self._outcomes]
            self._outcomes |= dict.fromkeys(new)
            self._queue = sorted(self._queue + new, key=lambda own: own not in wanted)
            while self._servers < min(cores(), _MOST_WORKERS, len(self._queue)):
                self._servers += 1
                threading.Thread(
                    target=self._serve, name="nfold_apps compiler", daemon=True
                ).start()

    def wait(self, wanted: list[str], clock: Clock) -> bool:
        """Return whether all were compiled."""
        while left := sum(self._outcomes[own] is None for own in wanted):
            clock.check(1 - left / len(wanted))
            time.sleep(_POLL_SECONDS)
            self._waited += _POLL_SECONDS
            if self._waited > _QUIET_SECONDS:
                self.give_notice()
        return all(self._outcomes[own] for own in wanted)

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
                self._end(process)
                process = None
        self._end(process)

    def _next(self) -> str | None:
        with self._lock:
            self._servers -= not self._queue
            return self._queue.pop(0) if self._queue else None

    def _start(self) -> subprocess.Popen[str]:
        # In a frozen program or an embedded Python, this is the host program, or None.
        name = Path(sys.executable or "").name.lower()
        if getattr(sys, "frozen", False) or "python" not in name:
            raise OSError("There is no interpreter to start")
        # -O changes the bytecode, and so the fingerprints.
        flags = ["-P", *["-O"] * sys.flags.optimize]
        process: subprocess.Popen[str] = subprocess.Popen(
            [sys.executable, *flags, "-m", f"{__package__}.compile_worker"],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            **_out_of_reach_of_ctrl_c(),
        )
        self._processes.add(process)
        return process

    def _end(self, process: subprocess.Popen[str] | None) -> None:
        if process is not None:
            with suppress(OSError), process:
                process.kill()
            self._processes.discard(process)

    def close(self) -> None:
        with self._lock:
            self._queue.clear()
        for process in list(self._processes):
            process.kill()


def _out_of_reach_of_ctrl_c() -> dict[str, Any]:
    """Popen's options for a worker. Ctrl-C is for the caller, who may want these kernels next."""
    if sys.platform == "win32":
        # Windows has no os.nice, and would open a console for the child of a windowed program.
        flags = subprocess.BELOW_NORMAL_PRIORITY_CLASS | subprocess.CREATE_NO_WINDOW
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | flags}
    return {"process_group": 0}


def _start_afresh() -> None:
    """A forked child has none of its parent's threads, and must not end its parent's workers."""
    global _workshop
    _workshop = CompilePool()


_workshop = CompilePool()
atexit.register(lambda: _workshop.close())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
