"""A thread pool for kernels, which release the GIL.

It takes the place of numba's ``parallel=True``, which is not safe under fork or concurrent callers.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from typing import TypeVar

R = TypeVar("R")
T = TypeVar("T")

_MOST_THREADS = 8
# A light pass over this many variables is worth handing to a thread.
SLICE_VARIABLES = 200_000


def slices(count: int, size: int) -> list[slice]:
    """Cut range(count) evenly. The cut ignores the machine, so sums come out the same."""
    parts = -(-count // max(size, 1))
    if parts > 1:
        parts += parts % 2  # An even number keeps two cores equally busy.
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

    helpers = [
        _pool().submit(copy_context().run, work) for _ in range(min(cores(), len(items)) - 1)
    ]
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


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
