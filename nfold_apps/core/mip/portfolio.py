"""An algorithm portfolio: a special search, and HiGHS on the whole model beside it.

See Gomes and Selman, "Algorithm portfolios", 2001. Ours cooperate: both report to one incumbent,
and HiGHS is handed its points. The special search starts alone, and often ends so. If it goes on,
HiGHS joins it in another process. It takes a step whenever the special search has spent more. A
small model first gets a short run of HiGHS, which needs no kernels to be loaded.

Effort is counted, not timed, so with no time limit results repeat. With one, HiGHS never waits.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from nfold_apps.core import highs
from nfold_apps.core.model.incumbent import Incumbent, Value
from nfold_apps.core.runtime import compile_pool
from nfold_apps.core.runtime.clock import Clock, OutOfTime


@dataclass
class PortfolioSettings:
    """When HiGHS runs, and how effort is counted. A unit of `Clock.effort` takes about 5 ns."""

    # A model with up to so many variables first gets this much effort from HiGHS alone.
    small_variables: int = 3_000
    opening_effort: float = 5e7
    # HiGHS joins once the special search has spent this much, and this share of what the root LP
    # should take. A search that is about to end is so spared the building of the whole model.
    least_head_start: float = 5e7
    head_start: float = 0.1
    # Neither the opening nor the head start takes more than this share of a time limit.
    share_of_time: float = 0.05
    # A run that never waits is asked for its news so often.
    poll_seconds: float = 0.02
    # A special search checks the clock about once for each pass over the model. A pass takes a
    # fixed effort, and some for each variable.
    pass_effort: int = 60_000
    pass_effort_per_variable: int = 4
    # The model for HiGHS has about one row, and so many entries, for each variable.
    entries_per_variable: int = 4


SETTINGS = PortfolioSettings()


class ProvenBound(NamedTuple):
    bound: Value
    # The method, in the user's words.
    proof: str


PlainSearch = Callable[[highs.Background | None], Generator[ProvenBound]]


def search(
    special: Iterator[ProvenBound],
    plain: PlainSearch,
    while_compiling: Callable[[], None],
    incumbent: Incumbent,
    variables: int,
    clock: Clock,
) -> None:
    """Run both searches until the gap is closed, or both have ended.

    `while_compiling` is called once if the special search has to wait for its kernels. `variables`
    is the model's size.
    """
    if variables <= SETTINGS.small_variables:
        last_effort = clock.effort + SETTINGS.opening_effort
        with suppress(OutOfTime), clock.at_most(SETTINGS.share_of_time * clock.seconds_left):
            follow(takewhile(lambda _: clock.effort <= last_effort, plain(None)), incumbent)
    if incumbent.is_finished:
        return
    background = highs.Background(is_free=math.isfinite(clock.seconds_left))
    with closing(plain(background)) as by_highs:
        turns = _Turns(by_highs, background, while_compiling, incumbent, variables, clock)
        with suppress(OutOfTime, _Finished), clock.interleaving(turns.take):
            follow(special, incumbent)
        if not incumbent.is_finished:
            # If time is up, this still collects what HiGHS has found.
            background.is_alone = True
            follow(by_highs, incumbent)


def follow(bounds: Iterator[ProvenBound], incumbent: Incumbent) -> None:
    """Run one search until the gap is closed, or it ends."""
    for bound in bounds:
        incumbent.update_dual_bound(*bound)
        if incumbent.is_finished:
            return


class _Finished(BaseException):
    """Unwinds the special search, past all handlers of errors, once HiGHS has closed the gap."""


class _Turns:
    """Gives HiGHS its turns from within the special search, however long that one's steps are."""

    def __init__(
        self,
        by_highs: Iterator[ProvenBound],
        background: highs.Background,
        while_compiling: Callable[[], None],
        incumbent: Incumbent,
        variables: int,
        clock: Clock,
    ) -> None:
        self._by_highs = by_highs
        self._background = background
        self._while_compiling = while_compiling
        self._incumbent = incumbent
        self._clock = clock
        self._pass_effort = SETTINGS.pass_effort + SETTINGS.pass_effort_per_variable * variables
        root_effort = highs.root_effort(variables, SETTINGS.entries_per_variable * variables)
        # The next turn is due at this effort; or for a free run, at this time.
        self._due_effort = self._effort() + SETTINGS.least_head_start
        self._due_effort += SETTINGS.head_start * root_effort
        self._due_time = time.monotonic() + SETTINGS.share_of_time * clock.seconds_left
        self._has_joined = False

    def _effort(self) -> float:
        return self._clock.effort + self._clock.checks * self._pass_effort

    def take(self, is_counted: bool) -> None:
        """Let HiGHS catch up. `is_counted` says that this moment is the same in every run."""
        if not self._has_joined and compile_pool.is_busy():
            self._background.is_free, self._due_time = True, -math.inf
            self._while_compiling()
        if self._background.is_free:
            if time.monotonic() >= self._due_time or self._effort() >= self._due_effort:
                self._step()
                self._due_time = time.monotonic() + SETTINGS.poll_seconds
                self._due_effort = math.inf
            return
        while is_counted and (before := self._effort()) >= self._due_effort:
            self._step()
            # The special search may now spend as much as HiGHS does.
            spent = max(self._effort() - before, self._pass_effort)
            self._due_effort += 2 * spent

    def _step(self) -> None:
        self._has_joined = True
        if (bound := next(self._by_highs, None)) is None:
            self._due_effort = math.inf
            return
        self._incumbent.update_dual_bound(*bound)
        if self._incumbent.is_finished:
            raise _Finished
