"""An algorithm portfolio: a special search, and HiGHS on the whole model beside it.

See Gomes and Selman, "Algorithm portfolios", 2001. Ours cooperate: both report to one incumbent,
and HiGHS is handed its points. The special search starts alone, and often ends so. If it goes on,
HiGHS joins it on another thread. The next step is always taken from the one that has spent less.

Effort is counted, not timed, so with no time limit results repeat. With one, HiGHS never waits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from nfold_apps.core import highs
from nfold_apps.core.model.incumbent import Value
from nfold_apps.core.runtime.clock import Clock, OutOfTime


@dataclass
class PortfolioSettings:
    """When HiGHS joins, and how effort is counted, in the unit of `Clock.effort`."""

    # HiGHS joins once the special search has spent this share of what its root LP should take.
    # That LP cannot be interrupted, so it is not begun for a search that is about to end.
    head_start: float = 0.1
    # It also joins once this share of a time limit has passed.
    head_start_of_time: float = 0.2
    # A special search checks the clock about once for each pass over the model. A pass takes a
    # fixed effort, and some for each variable.
    pass_effort: int = 25_000
    pass_effort_per_variable: int = 4
    # The model for HiGHS has about one row, and so many entries, for each variable.
    entries_per_variable: int = 4


SETTINGS = PortfolioSettings()


class ProvenBound(NamedTuple):
    bound: Value
    # The method, in the user's words.
    proof: str


def dual_bounds(
    special: Callable[[], Iterator[ProvenBound]],
    plain: Callable[[highs.Background], Iterator[ProvenBound]],
    variables: int,
    clock: Clock,
) -> Iterator[ProvenBound]:
    """Yield the bounds of both searches, until both have ended. `variables` is the model's size."""
    time_limit = clock.seconds_left
    background = highs.Background(is_free=math.isfinite(time_limit))
    pass_effort = SETTINGS.pass_effort + SETTINGS.pass_effort_per_variable * variables
    root_effort = highs.root_effort(variables, SETTINGS.entries_per_variable * variables)

    def effort() -> int:
        return clock.effort + clock.checks * pass_effort

    by_special, by_highs = special(), plain(background)
    has_joined = False
    # How much more HiGHS has spent than the special search.
    lead = SETTINGS.head_start * root_effort
    while clock.seconds_left > 0:
        if background.is_solved.is_set():
            # The special search was cut short. It starts again if HiGHS's result is not enough.
            background.is_solved.clear()
            by_special, lead = special(), -1
        if not has_joined and clock.seconds_left < (1 - SETTINGS.head_start_of_time) * time_limit:
            lead = -1
        before = effort()
        if lead < 0:
            if (step := next(by_highs, None)) is None:
                yield from by_special
                return
            lead = (lead if has_joined else 0) + max(effort() - before, pass_effort)
            has_joined = True
            yield step
            continue
        step = None
        with suppress(OutOfTime), clock.ending_when(background.is_solved):
            step = next(by_special, None)
        lead -= max(effort() - before, pass_effort)
        if step is not None:
            yield step
        elif not background.is_solved.is_set():
            break
    # If time is up, this still collects what HiGHS has found.
    background.is_alone = True
    yield from by_highs
