"""The linear relaxation, by a primal-dual interior point method on the bricks."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.lp.ipm.iterate import KEEP_OFF, Iterate
from nfold_apps.core.lp.solution import LpSolution
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock, OutOfTime

_log = logging.getLogger("nfold_apps")

_MOST_ITERATIONS = 300
# Iterations without a new best, for the bold and for the plain method.
_BOLD_PATIENCE, _PLAIN_PATIENCE = 10, 25
# Rounding and repair take about as long as so many first passes.
_PASSES_TO_FINISH = 25
# A stall within this factor of the goal is rounding noise, and a fresh start would not help.
_NEAR_ENOUGH, _WORTH_KEEPING = 10, 1e4
# With no more error than this, the bricks round to their own rows.
_ROUNDABLE = 0.4
# With time for so many more iterations, the end is sure to be reached.
_AMPLE_ITERATIONS = 150
# Among very many bricks, some always block a long step. So this share of them is passed over and
# takes a shorter step of its own, which keeps the iteration count nearly independent of n. The
# share halves at each setback. If that stalls, Mehrotra's plain method starts afresh.
_BOLDNESS = 0.04


def solve(
    region: SparseConstraints,
    bricks: Bricks,
    costs: PiecewiseCosts,
    close_enough: Callable[[float], float],
    wants_plan: bool,
    clock: Clock,
) -> Iterator[LpSolution]:
    """Yield a point whose duality gap is below `close_enough(value)`. Bounds must be finite.

    When time is up, that is the point so far. If it may run out, or the method stalls, and the
    caller `wants_plan`, a rough point comes first. Nothing comes if the bricks are too large.
    """
    if not len(bricks.variables):
        return
    with clock.stage("relax"):
        point, best = Iterate(region, bricks, costs, _BOLDNESS, clock), _Best()
    if not point.is_affordable:
        return
    for boldness, patience in ((_BOLDNESS, _BOLD_PATIENCE), (0.0, _PLAIN_PATIENCE)):
        if not boldness:
            if wants_plan and best.result is not None:
                yield best.result
            point.start(boldness)
        for seconds in _iterations(point, best, close_enough, patience, clock):
            if (
                wants_plan
                and point.error < _ROUNDABLE
                and clock.seconds_left < _AMPLE_ITERATIONS * seconds
            ):
                wants_plan = False
                yield point.result()
        if min(point.distance, best.distance) <= _NEAR_ENOUGH or point.is_final:
            break
    is_latest_better = point.distance < best.distance or point.looks_infeasible
    result = point.result() if best.result is None or is_latest_better else best.result
    del point  # Its memory is free for the rounding.
    yield result


@dataclass
class _Best:
    """The last iterations can lose what was won, so a point near the goal is kept."""

    distance: float = _WORTH_KEEPING
    result: LpSolution | None = None


def _iterations(
    point: Iterate,
    best: _Best,
    close_enough: Callable[[float], float],
    patience: int,
    clock: Clock,
) -> Iterator[float]:
    """Step until the goal is reached or progress ends. Yield the seconds that a step takes."""
    least, least_at, first, seconds, passed = math.inf, 0, None, 0.0, math.inf
    for iteration in range(_MOST_ITERATIONS):
        began = time.perf_counter()
        with clock.stage("relax"):
            point.measure()
        passed, goal = min(passed, time.perf_counter() - began), close_enough(point.value)
        distance = point.distance = max(point.gap / goal, point.error / point.error_allowed)
        # The gap can start low by luck, so progress is judged by the complementarity too.
        if (progress := max(distance, point.complementarity / goal)) < 0.9 * least:
            least, least_at = progress, iteration
        is_stuck = iteration > least_at + (patience if best.distance > _NEAR_ENOUGH else 1)
        # Near the time limit, a rough plan and bound are worth more than another iteration.
        is_late = (
            point.error < _ROUNDABLE and clock.seconds_left < seconds + _PASSES_TO_FINISH * passed
        )
        point.is_final = is_late or point.looks_infeasible
        if not distance > 1 or point.is_final or is_stuck:
            break
        yield seconds + passed
        # A long step from close by is sure to end well, and saves a copy.
        if distance < best.distance and min(point.steps) < KEEP_OFF[0]:
            best.distance, best.result = distance, point.result()
        first, began = first or distance, time.perf_counter()
        try:
            with clock.stage("relax"):
                share = point.gap / max(abs(point.value), point.gap, 1.0)
                clock.check(1 - math.log(distance) / math.log(first), share)
                point.correct(point.predict())
        except OutOfTime:
            point.is_final = True
            break
        seconds = time.perf_counter() - began
    _log.debug("interior point iterations: %d", iteration + 1)
