"""Inner bounds by iterated local search, where moves are too long for an ejection chain.

A solution is perturbed, and local search repairs it (Lourenço, Martin and Stützle, "Iterated local
search", 2003). Ours has no objective: the perturbation sets variables to values that would close
their bounds, and every repaired solution is accepted.

Most of a search's work goes into its last few violated rows. So while many bounds are open, they
are all perturbed at once, and each solution can close thousands. The rest go one at a time.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.intervals import Intervals, target_value
from nfold_apps.core.cell_bounds.local_search import (
    CHANGES,
    TACTICS,
    VIOLATED,
    BreakoutState,
    LocalSearch,
    RangedRows,
    Tactic,
    repair,
    shift_variable,
    update_violation,
)
from nfold_apps.core.cell_bounds.settings import SETTINGS, PushEffort
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.cell_bounds.witnesses import (
    Witnesses,
    WitnessLog,
    flush_log,
    has_capacity,
    log_solution,
    new_log,
)
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.threads import in_parallel

# A kernel returns after this much work, so that the clock can be checked.
_WORK_PER_CALL = 20_000_000
# A perturbation goes at most this far beyond the attained values, since repairs are unit steps.
_MAX_PERTURBATION = 64
# Searches run side by side. Their number is fixed, so that results do not depend on the machine.
_STREAMS = 2
# Indices into `_Stream.progress`: the next of its variables, and the consecutive failures.
_NEXT = 0
_FAILURES = 1


class _Stream(NamedTuple):
    """Everything that one thread of `push` changes."""

    rows: RangedRows
    state: BreakoutState
    attained: Array
    log: WitnessLog
    variables: Array
    progress: Array


class IteratedLocalSearch:
    """Finds solutions of an integer system with extreme values, starting from `base`."""

    def __init__(self, system: System, base: Array) -> None:
        self._search = LocalSearch(system)
        self._base = base

    def perturb_together(self, intervals: Intervals, wanted: Array, clock: Clock) -> None:
        """Perturb many variables at once and repair, for as long as that closes enough bounds."""
        search = self._search
        count = len(wanted)
        entries = len(search.rows.values)
        budget = min(SETTINGS.perturbation_work_per_entry * entries, 5 * _WORK_PER_CALL)
        solutions = [self._base] * _STREAMS
        rng = np.random.default_rng(0)
        poor_rounds = 0
        batch_size = count
        while poor_rounds < 2 * len(TACTICS) and len(cells := wanted[~search.is_slack[wanted]]):
            clock.check(1 - len(wanted) / count)
            targets = self._targets(intervals, cells, rng)
            batches = np.array_split(rng.permutation(cells)[: _STREAMS * batch_size], _STREAMS)
            states = []
            for x, batch in zip(solutions, batches, strict=True):
                start = x.copy()
                start[batch] = targets[batch]
                state = search.new_state(start, int(rng.integers(2**30)))
                states.append(state._replace(targets=targets))
            tactic = TACTICS[poor_rounds % len(TACTICS)]
            work_left = in_parallel(partial(self._repair, tactic, budget), states)
            for k, state in enumerate(states):
                if not state.counts[VIOLATED] and (solution := search.solution(state)) is not None:
                    intervals.observe((solution, solution))
                    solutions[k] = solution
            open_before = len(wanted)
            wanted = intervals.still_open(wanted)
            work = _STREAMS * (budget + entries) - sum(work_left)
            if (open_before - len(wanted)) * SETTINGS.perturbation_work_per_closed < work:
                poor_rounds += 1
                batch_size = max(min(batch_size, open_before) // 4, 1)

    def _repair(self, tactic: Tactic, work: int, state: BreakoutState) -> int:
        return repair(self._search.rows, state, tactic, work)

    def _targets(self, intervals: Intervals, wanted: Array, rng: np.random.Generator) -> Array:
        """By variable: a value towards one of its open bounds if it is wanted, and else NaN."""
        is_open = intervals.is_open(wanted)
        rises = np.where(is_open.all(axis=0), rng.random(len(wanted)) < 0.5, is_open[1])
        low, high = intervals.attained[:, wanted]
        by_side = np.clip(
            intervals.target_values(wanted), low - _MAX_PERTURBATION, high + _MAX_PERTURBATION
        )
        targets = np.full(len(self._base), np.nan)
        targets[wanted] = np.where(rises, by_side[1], by_side[0])
        return targets

    def push(
        self,
        intervals: Intervals,
        wanted: Array,
        effort: PushEffort,
        witnesses: Witnesses,
        clock: Clock,
    ) -> None:
        """Perturb the base solution towards one open bound at a time, and repair it."""

        def advance(stream: _Stream) -> None:
            _push_all(
                stream.rows,
                stream.state,
                self._base,
                intervals.bounds,
                stream.attained,
                intervals.goal,
                stream.variables,
                TACTICS,
                effort.work,
                stream.progress,
                stream.log,
            )

        def is_running(stream: _Stream) -> bool:
            done, failures = stream.progress
            return bool(done < len(stream.variables) and failures < effort.patience)

        rows = self._search.rows
        order = np.random.default_rng(0).permutation(wanted)
        streams = [
            _Stream(
                rows=rows._replace(ranges=rows.ranges.copy(), bounds=rows.bounds.copy()),
                state=self._search.new_state(self._base, effort.work),
                attained=intervals.attained.copy(),
                log=new_log(len(self._base)),
                variables=order[k::_STREAMS].copy(),
                progress=np.zeros(2, int),
            )
            for k in range(_STREAMS)
        ]
        while running := [stream for stream in streams if is_running(stream)]:
            clock.check(sum(stream.progress[_NEXT] for stream in streams) / len(wanted))
            in_parallel(advance, running)
            for stream in streams:
                intervals.observe(stream.attained)
                flush_log(stream.log, witnesses)
            for stream in streams:
                stream.attained[:] = intervals.attained


@kernel
def _push_all(
    rows: RangedRows,
    state: BreakoutState,
    base: Array,
    bounds: Array,
    attained: Array,
    goal: Array,
    wanted: Array,
    tactics: tuple[Tactic, ...],
    work: int,
    progress: Array,
    log: WitnessLog,
) -> None:
    """Push the next wanted variables, until the work of a call is spent or the log is full."""
    work_left = _WORK_PER_CALL
    while progress[_NEXT] < len(wanted) and work_left > 0 and has_capacity(log):
        j = wanted[progress[_NEXT]]
        progress[_NEXT] += 1
        for side in (1, 0):
            for tactic in tactics:
                target = target_value(bounds, attained, goal, j, side)
                if (2 * side - 1) * (target - attained[side, j]) < 1:
                    break
                target = min(
                    max(target, attained[0, j] - _MAX_PERTURBATION),
                    attained[1, j] + _MAX_PERTURBATION,
                )
                work_left -= work - _fix_and_repair(rows, state, j, target, tactic, work)
                progress[_FAILURES] = progress[_FAILURES] + 1 if state.counts[VIOLATED] else 0
                if _log_and_undo(rows, state, base, attained, log):
                    break


@inline_kernel
def _fix_and_repair(
    rows: RangedRows, state: BreakoutState, j: int, value: float, tactic: Tactic, work: int
) -> int:
    """Fix variable j at a value, repair, and release it. Return the work that is left.

    A slack variable is fixed through the range of its row.
    """
    row = rows.rows_of_slacks[j]
    limits, at = (rows.bounds, j) if row < 0 else (rows.ranges, row)
    low, high = limits[0, at], limits[1, at]
    if row < 0:
        limits[0, at] = limits[1, at] = value
        shift_variable(rows, state, j, value - state.x[j], 0.0)
    else:
        limits[0, at] = limits[1, at] = rows.rhs[row] - rows.signs[row] * value
        update_violation(rows, state, row, 0.0)
    work_left = repair(rows, state, tactic, work)
    limits[0, at], limits[1, at] = low, high
    return work_left


@inline_kernel
def _log_and_undo(
    rows: RangedRows, state: BreakoutState, base: Array, attained: Array, log: WitnessLog
) -> bool:
    """Log the current point if it is a solution, and return to the base. Return whether it was."""
    is_solution = not state.counts[VIOLATED]
    x = state.x
    # List each changed variable once. A stamp of 1, which no step has, marks those listed.
    count = 0
    changed = state.trail[len(state.trail) - len(x) :]
    is_traced = state.counts[CHANGES] <= len(state.trail) - len(x)
    for k in range(state.counts[CHANGES] if is_traced else len(x)):
        j = state.trail[k] if is_traced else k
        if x[j] != base[j] and state.stamps[j] != 1:
            changed[count] = j
            state.stamps[j] = 1
            count += 1
    # A solution also needs the values of the slack variables in their rows.
    cells = count
    for j in changed[: cells if is_solution else 0]:
        for e in range(rows.column_starts[j], rows.column_starts[j + 1]):
            row = rows.column_rows[e]
            value = rows.signs[row] * (rows.rhs[row] - state.sums[row])
            if rows.slacks[row] >= 0 and x[rows.slacks[row]] != value:
                x[rows.slacks[row]] = value
                changed[count] = rows.slacks[row]
                count += 1
    if is_solution:
        log_solution(log, attained, x, changed[:count])
    for j in changed[:count]:
        # Keep the trail short, or it would grow into `changed`.
        state.counts[CHANGES] = 0
        state.stamps[j] = 0
        shift_variable(rows, state, j, base[j] - x[j], 0.0)
    for k in range(state.counts[VIOLATED]):
        state.places[state.violated[k]], state.weights[state.violated[k]] = -1, 1.0
    state.counts[VIOLATED] = state.counts[CHANGES] = 0
    return is_solution
