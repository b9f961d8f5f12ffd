"""From inside, where moves are too long for a chain: knock variables over, and search locally.

Most of a search's work goes into its last few broken rows. So while many ends are open, all are
knocked over at once, and each table that results shows thousands. The rest go one at a time.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.intervals import Intervals, aim
from nfold_apps.core.cell_bounds.local_search import (
    TACTICS,
    LocalSearch,
    Rows,
    State,
    Tactic,
    check,
    repair,
    shift,
)
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.cell_bounds.witnesses import Log, Witnesses, empty_log, has_room, new_log, note
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.threads import in_parallel

_WORK_PER_CALL = 20_000_000
# The work that stirring may take for each entry of the matrix, and for each end that it closes.
_WORK_PER_ENTRY, _WORK_PER_END = 100, 300_000
# No variable is knocked further than this beyond what was seen.
_LONGEST_KNOCK = 64
# Searches run side by side. Their number is fixed, so that results do not depend on the machine.
_STREAMS = 2


class IteratedLocalSearch:
    def __init__(self, system: System, base: Array) -> None:
        self._search, self._base = LocalSearch(system), base

    def stir(self, span: Intervals, wanted: Array, clock: Clock) -> None:
        """Go from table to table, for as long as that pays."""
        search, count = self._search, len(wanted)
        budget = min(_WORK_PER_ENTRY * len(search.rows.values), 5 * _WORK_PER_CALL)
        tables, rng, setbacks, most = [self._base] * _STREAMS, np.random.default_rng(0), 0, count
        while setbacks < 2 * len(TACTICS) and len(own := wanted[~search.is_slack[wanted]]):
            clock.check(1 - len(wanted) / count)
            lures = self._lures(span, own, rng)
            knocked = np.array_split(rng.permutation(own)[: _STREAMS * most], _STREAMS)
            states = []
            for x, chosen in zip(tables, knocked, strict=True):
                start = x.copy()
                start[chosen] = lures[chosen]
                states.append(search.state(start, int(rng.integers(2**30)))._replace(lures=lures))
            tactic = TACTICS[setbacks % len(TACTICS)]
            left = in_parallel(lambda own, t=tactic: repair(search.rows, own, t, budget), states)  # type: ignore[misc]
            for k, state in enumerate(states):
                if not state.counts[0] and (table := search.solution(state)) is not None:
                    span.observe((table, table))
                    tables[k] = table
            before, wanted = len(wanted), span.still_open(wanted)
            work = _STREAMS * (budget + len(search.rows.values)) - sum(left)
            if (before - len(wanted)) * _WORK_PER_END < work:
                setbacks, most = setbacks + 1, max(min(most, before) // 4, 1)

    def _lures(self, span: Intervals, wanted: Array, rng: np.random.Generator) -> Array:
        """For each wanted variable, a value that would settle one of its open ends."""
        is_open, lures = span.is_open(wanted), np.full(len(self._base), np.nan)
        rises = np.where(is_open.all(axis=0), rng.random(len(wanted)) < 0.5, is_open[1])
        low, high = span.seen[:, wanted]
        aims = np.clip(span.aims(wanted), low - _LONGEST_KNOCK, high + _LONGEST_KNOCK)
        lures[wanted] = np.where(rises, aims[1], aims[0])
        return lures

    def push(
        self,
        span: Intervals,
        wanted: Array,
        work: int,
        patience: int,
        found: Witnesses,
        clock: Clock,
    ) -> None:
        """Knock each end over alone, from the base. Stop after `patience` failures in a row."""

        def push_some(stream: int) -> None:
            rows, state, seen, log, own, progress = streams[stream]
            ranges = span.bounds, seen, span.goal
            _push_all(rows, state, self._base, *ranges, own, TACTICS, work, progress, log)

        size, rows, streams = len(self._base), self._search.rows, []
        order = np.random.default_rng(0).permutation(wanted)
        for k in range(_STREAMS):
            copy = rows._replace(ranges=rows.ranges.copy(), bounds=rows.bounds.copy())
            state, own = self._search.state(self._base, work), order[k::_STREAMS].copy()
            streams.append((copy, state, span.seen.copy(), new_log(size), own, np.zeros(2, int)))
        while going := [
            k for k, (*_, own, at) in enumerate(streams) if at[0] < len(own) and at[1] < patience
        ]:
            clock.check(sum(at[0] for *_, at in streams) / len(wanted))
            in_parallel(push_some, going)
            for _, _, seen, log, _, _ in streams:
                span.observe(seen)
                empty_log(log, found)
            for _, _, seen, _, _, _ in streams:
                seen[:] = span.seen


@kernel
def _push_all(
    rows: Rows,
    state: State,
    base: Array,
    bounds: Array,
    seen: Array,
    goal: Array,
    wanted: Array,
    tactics: tuple[Tactic, ...],
    work: int,
    progress: Array,
    log: Log,
) -> None:
    """Work for a short while. `progress` has the next of `wanted`, and the failures in a row."""
    left = _WORK_PER_CALL
    while progress[0] < len(wanted) and left > 0 and has_room(log):
        j = wanted[progress[0]]
        progress[0] += 1
        for side in (1, 0):
            for tactic in tactics:
                target = aim(bounds, seen, goal, j, side)
                if (2 * side - 1) * (target - seen[side, j]) < 1:
                    break
                target = min(max(target, seen[0, j] - _LONGEST_KNOCK), seen[1, j] + _LONGEST_KNOCK)
                left -= work - _knock(rows, state, j, target, tactic, work)
                progress[1] = progress[1] + 1 if state.counts[0] else 0
                if _take_back(rows, state, base, seen, log):
                    break


@inline_kernel
def _knock(rows: Rows, state: State, j: int, value: float, tactic: Tactic, work: int) -> int:
    """Hold variable j at a value, and mend. Return the work that is left."""
    row = rows.rows_of_slacks[j]
    ends, at = (rows.bounds, j) if row < 0 else (rows.ranges, row)
    low, high = ends[0, at], ends[1, at]
    if row < 0:
        ends[0, at] = ends[1, at] = value
        shift(rows, state, j, value - state.x[j], 0.0)
    else:
        ends[0, at] = ends[1, at] = rows.sides[row] - rows.signs[row] * value
        check(rows, state, row, 0.0)
    left = repair(rows, state, tactic, work)
    ends[0, at], ends[1, at] = low, high
    return left


@inline_kernel
def _take_back(rows: Rows, state: State, base: Array, seen: Array, log: Log) -> bool:
    """Go back to the base. Return whether a solution was left, which is noted."""
    is_solution, x, count = not state.counts[0], state.x, 0
    changed = state.trail[len(state.trail) - len(x) :]
    is_traced = state.counts[2] <= len(state.trail) - len(x)
    for k in range(state.counts[2] if is_traced else len(x)):
        j = state.trail[k] if is_traced else k
        if x[j] != base[j] and state.stamps[j] != 1:
            changed[count], state.stamps[j], count = j, 1, count + 1
    cells = count
    for j in changed[: cells if is_solution else 0]:
        for e in range(rows.column_starts[j], rows.column_starts[j + 1]):
            row = rows.column_rows[e]
            value = rows.signs[row] * (rows.sides[row] - state.sums[row])
            if rows.slacks[row] >= 0 and x[rows.slacks[row]] != value:
                x[rows.slacks[row]], changed[count], count = value, rows.slacks[row], count + 1
    if is_solution:
        note(log, seen, x, changed[:count])
    for j in changed[:count]:
        state.counts[2], state.stamps[j] = 0, 0
        shift(rows, state, j, base[j] - x[j], 0.0)
    for k in range(state.counts[0]):
        state.places[state.broken[k]], state.weights[state.broken[k]] = -1, 1.0
    state.counts[0] = state.counts[2] = 0
    return is_solution
