"""Kernels that numba compiles on first use, and the threads that run them.

numba's cache watches only a kernel's own file. After an edit to a kernel that other files call,
delete the __pycache__ folders.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from itertools import pairwise
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

# Interpreting this many array entries takes less time than importing numba.
_INTERPRET_UP_TO = 6_000
_MOST_THREADS = 8
# A light pass over this many variables is worth handing to a thread.
SLICE_VARIABLES = 200_000
_lock = threading.RLock()


class Kernel(Generic[P, R]):
    """A function on arrays that is compiled when first called."""

    def __init__(self, function: Callable[P, R], options: dict[str, Any]) -> None:
        self._function = cast(FunctionType, function)
        self._options = {"nogil": True, "error_model": "numpy", **options}
        self._dispatcher: Callable[P, R] | None = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return (self._dispatcher or self._compiled())(*args, **kwargs)

    def sized(self, entries: int) -> Callable[P, R]:
        """The kernel, left uncompiled for small inputs so that they never wait."""
        loaded = getattr(self._dispatcher, "signatures", None)
        return self if loaded or entries > _INTERPRET_UP_TO else self._interpreted

    @cached_property
    def _interpreted(self) -> Callable[P, R]:
        return self._bound(lambda callee: callee._interpreted)

    @cached_property
    def _helper(self) -> Any:
        """The form that other kernels call. It allocates nothing, so it counts no references."""
        lean = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
        function = self._bound(lambda callee: callee._helper)
        return _numba().njit(**lean, **self._options)(function)

    def _compiled(self) -> Callable[P, R]:
        with _lock:
            if self._dispatcher is None:
                function, options = self._bound(lambda callee: callee._helper), self._options
                try:
                    self._dispatcher = _numba().njit(cache=True, **options)(function)
                except RuntimeError:  # No folder is writable: compile in each process.
                    self._dispatcher = _numba().njit(**options)(function)
            return self._dispatcher

    def _bound(self, form: Callable[[Kernel[Any, Any]], object]) -> Callable[P, R]:
        """A copy of the function that sees the kernels it calls in the given form."""
        code, names = self._function.__code__, dict(self._function.__globals__)
        for name in code.co_names:
            if isinstance(names.get(name), Kernel):
                names[name] = form(names[name])
        return FunctionType(code, names, self._function.__name__)


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    return Kernel(function, {})


def inline_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A kernel that is copied into each caller, for the hottest loops."""
    return Kernel(function, {"forceinline": True})


def fast_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A kernel whose sums may be reordered, so that they use vector instructions."""
    return Kernel(function, {"fastmath": {"reassoc", "contract", "nsz"}})


@cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Notice(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, compiling: Any) -> None:
            module = compiling.data["dispatcher"].py_func.__module__ or ""
            if not self.said and module.startswith("nfold_apps"):
                self.said = True
                print("nfold_apps: compiling kernels, once for this install.", file=sys.stderr)

        def on_end(self, compiling: Any) -> None:
            """The start says all there is to say."""

    event.register("numba:compile", Notice())
    return numba


def slices(count: int, size: int) -> list[slice]:
    """Cut range(count) evenly. The cut ignores the machine, so sums come out the same."""
    parts = -(-count // max(size, 1))
    parts += parts % 2 if parts > 1 else 0
    ends = [count * part // max(parts, 1) for part in range(parts + 1)]
    return [slice(a, b) for a, b in pairwise(ends) if a < b]


def in_parallel(task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over the items on all cores. The caller works too, and so notices Ctrl-C."""
    results: dict[int, R] = {}
    waiting = list(enumerate(items))[::-1]

    def work() -> None:
        while True:
            try:
                place, item = waiting.pop()
            except IndexError:
                return
            results[place] = task(item)

    helpers = [_pool().submit(work) for _ in range(min(cores(), len(items)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[place] for place in range(len(items))]


@cache
def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores() - 1, thread_name_prefix="nfold_apps")


def _forget_threads() -> None:
    global _lock
    _lock = threading.RLock()
    _pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
