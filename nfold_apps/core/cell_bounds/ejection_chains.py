"""Inner bounds by ejection chains (Glover, 1996): moves that keep every equation.

Changing a variable violates its rows. The shortest violated row is repaired by the variable that
lowers the total violation most, and so on until no row is violated. In a long table this finds a
Graver move in the cell's brick and its opposite in a brick with slack. But no Graver basis is
listed, and hierarchies and intervals need no special treatment. A failure proves nothing.

A *push* applies such moves to take one variable towards its bound. Every push starts from the base
solution and is then undone. So partners keep their slack, threads need no locks, and each solution
is a short list of changes.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.intervals import Intervals, target_value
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
from nfold_apps.core.runtime.rng import MIXER, next_random
from nfold_apps.core.runtime.threads import in_parallel, slices


class ChainEffort(NamedTuple):
    """The limits on one pass over the variables."""

    # The number of consecutive failed chains after which a push is given up.
    patience: int
    # The most links in a chain.
    length: int
    # At most this many variables of a row are examined.
    window: int
    # The number of failed pushes, beyond a few for each success, after which the pass ends.
    max_failures: int = 0
    # Whether a move must change the pushed variable by exactly 1.
    unit_steps: bool = False


# A quick pass for all open bounds, and a thorough one for those that it leaves.
SHORT_CHAINS = ChainEffort(patience=4, length=40, window=48, max_failures=2_000)
LONG_CHAINS = ChainEffort(patience=40, length=600, window=400, max_failures=200)
# Each successful push makes up for this many failed ones.
_FAILURES_PER_SUCCESS = 4
# In a row that is longer than the window, this many variables with slack are compared.
_SAMPLE = 2
# Unit steps within a chain's length could not make up for a larger coefficient.
_MAX_COEFFICIENT = 600
# The most chains in one push, which could otherwise creep towards a distant bound.
_MAX_MOVES = 100_000
# A kernel returns after this much work, so that the clock can be checked.
_WORK_PER_CALL = 20_000_000
# Slacks are sorted only roughly, into this many classes on a logarithmic scale.
_SLACK_CLASSES = 24
# Indices into `ChainState.counts`: the lengths of its three lists, the work, and net failures.
_CHAIN = 0
_VIOLATED = 1
_CHANGED = 2
_WORK = 3
_FAILURES = 4


class ChainMatrix(NamedTuple):
    """The matrix by rows and by columns, which all threads share."""

    row_starts: Array
    # Shape (2, nonzeros). For a row whose sum must rise (0) or fall (1): its variables in order of
    # decreasing slack, negated bitwise where they must fall.
    candidates: Array
    # Shape (2, rows): how many of those have any slack in the base solution.
    with_slack: Array
    column_starts: Array
    column_rows: Array
    column_values: Array
    base: Array
    # The smallest slack that counts. It is 1 exactly if the system is integer.
    min_step: float


class ChainState(NamedTuple):
    """One thread's solution and chain."""

    x: Array
    # The move so far, by variable, and the matrix times that move, by row.
    move: Array
    residual: Array
    # Three lists: the move's variables, the rows that it may violate, and the variables in which x
    # may differ from the base.
    chain: Array
    violated: Array
    changed: Array
    is_changed: Array
    counts: Array


class EjectionChainSearch:
    """Finds solutions with extreme values, starting from the solution `base`."""

    def __init__(self, system: System, base: Array) -> None:
        rows, columns = system.matrix, system.matrix.tocsc()
        candidates = np.empty((2, rows.nnz), np.int32)
        with_slack = np.empty((2, len(system.rhs)), np.int32)
        min_step = 1.0 if system.integer else 10 * system.tolerance
        entries = (rows.indptr, rows.indices, rows.data)
        _rank_candidates(
            *entries, system.upper - base, base - system.lower, min_step, candidates, with_slack
        )
        # Residuals are small integers, so a variable with any other coefficient is held fixed.
        is_small = (np.abs(columns.data) <= _MAX_COEFFICIENT) & (columns.data % 1 == 0)
        self._held = np.searchsorted(columns.indptr, np.flatnonzero(~is_small), "right") - 1
        by_column = (columns.indptr, columns.indices, (columns.data * is_small).astype(np.int32))
        self._matrix = ChainMatrix(rows.indptr, candidates, with_slack, *by_column, base, min_step)
        self._longest_column = int(np.diff(columns.indptr).max(initial=1))

    def _movable_bounds(self, intervals: Intervals) -> Array:
        if not len(self._held):
            return intervals.bounds
        bounds = intervals.bounds.copy()
        bounds[:, self._held] = self._matrix.base[self._held]
        return bounds

    def _new_state(self) -> ChainState:
        size = len(self._matrix.base)
        longest_chain = LONG_CHAINS.length + 1
        return ChainState(
            x=self._matrix.base.copy(),
            move=np.zeros(size, np.int32),
            residual=np.zeros(self._matrix.with_slack.shape[1], np.int32),
            chain=np.empty(longest_chain, np.int32),
            violated=np.empty(longest_chain * self._longest_column, np.int32),
            changed=np.empty(size, np.int32),
            is_changed=np.zeros(size, np.bool_),
            counts=np.zeros(5, np.int64),
        )

    def push_bounds(
        self,
        intervals: Intervals,
        variables: Array,
        effort: ChainEffort,
        witnesses: Witnesses,
        clock: Clock,
    ) -> None:
        """Push the open bounds of these variables, and record every value attained on the way."""
        stop, bounds = threading.Event(), self._movable_bounds(intervals)
        max_failures = min(effort.max_failures, len(intervals.attained[0]) // 32 + 4)
        effort = effort._replace(max_failures=max_failures)

        def push_all(part: Array) -> tuple[Array, Witnesses]:
            # A push skips a bound that an earlier one attained. Each part has a separate copy of
            # the extremes, so that results do not depend on the timing of threads.
            state = self._new_state()
            attained = intervals.attained.copy()
            part_witnesses = Witnesses()
            log = new_log(len(attained[0]))
            done = 0
            try:
                while done < len(part) and clock.seconds_left > 0 and not stop.is_set():
                    ranges = bounds, attained, intervals.goal
                    done = _push_all(self._matrix, state, *ranges, part, done, effort, log)
                    flush_log(log, part_witnesses)
                    if threading.current_thread() is threading.main_thread():
                        clock.show(done / len(part))
            except KeyboardInterrupt:
                stop.set()
                raise
            return attained, part_witnesses

        size = max(-(-len(variables) // 2), 200)
        for attained, part_witnesses in in_parallel(
            push_all, [variables[part] for part in slices(len(variables), size)]
        ):
            intervals.observe(attained)
            witnesses.extend(part_witnesses)
        clock.check()

    def solution_towards(
        self, intervals: Intervals, variable: int, value: float, unit_steps: bool
    ) -> Array:
        """A solution with the variable as near to `value` as pushing gets it."""
        state, attained = self._new_state(), intervals.attained.copy()
        for effort in (SHORT_CHAINS, LONG_CHAINS):
            _push(
                self._matrix,
                state,
                self._movable_bounds(intervals),
                attained,
                variable,
                value,
                effort._replace(unit_steps=unit_steps),
            )
        return state.x


@kernel
def _rank_candidates(
    starts: Array,
    columns: Array,
    values: Array,
    slack_up: Array,
    slack_down: Array,
    min_step: float,
    candidates: Array,
    with_slack: Array,
) -> None:
    """Fill `candidates` and `with_slack` of a `ChainMatrix` from a CSR matrix.

    Each row's variables are ordered by their class of slack: by pairwise comparison if the row is
    short, and else by a counting sort.
    """
    longest = 0
    for row in range(len(starts) - 1):
        longest = max(longest, starts[row + 1] - starts[row])
    classes, places = np.empty(longest, np.int64), np.empty(_SLACK_CLASSES + 2, np.int64)
    for row in range(len(starts) - 1):
        first, size = starts[row], starts[row + 1] - starts[row]
        for direction in range(2):
            with_slack[direction, row] = 0
            for k in range(size):
                rises = (values[first + k] > 0) == (direction == 0)
                slack = slack_up[columns[first + k]] if rises else slack_down[columns[first + k]]
                classes[k], step = 0, min_step
                while slack >= step and classes[k] < _SLACK_CLASSES:
                    classes[k], step = classes[k] + 1, step * (2 if min_step == 1 else 4)
                with_slack[direction, row] += classes[k] > 0
            if size > 8:
                for c in range(len(places)):
                    places[c] = 0
                for k in range(size):
                    places[_SLACK_CLASSES - classes[k] + 1] += 1
                for c in range(1, len(places)):
                    places[c] += places[c - 1]
            for k in range(size):
                place = 0
                if size > 8:
                    place = places[_SLACK_CLASSES - classes[k]]
                    places[_SLACK_CLASSES - classes[k]] += 1
                else:
                    for other in range(size):
                        place += classes[other] + (other < k) > classes[k]
                rises = (values[first + k] > 0) == (direction == 0)
                candidates[direction, first + place] = (
                    columns[first + k] if rises else ~columns[first + k]
                )


@kernel
def _push_all(
    matrix: ChainMatrix,
    state: ChainState,
    bounds: Array,
    attained: Array,
    goal: Array,
    variables: Array,
    done: int,
    effort: ChainEffort,
    log: WitnessLog,
) -> int:
    """Push ``variables[done:]`` until the work is spent or the log is full. Return `done`."""
    state.counts[_WORK] = 0
    while done < len(variables) and state.counts[_WORK] < _WORK_PER_CALL and has_capacity(log):
        if state.counts[_FAILURES] > effort.max_failures:
            return len(variables)
        j = variables[done]
        for side in (1, 0):
            target = target_value(bounds, attained, goal, j, side)
            if (2 * side - 1) * (target - attained[side, j]) >= matrix.min_step:
                _push(matrix, state, bounds, attained, j, target, effort)
                is_short = (
                    abs(state.x[j] - target) >= matrix.min_step and abs(attained[side, j]) < np.inf
                )
                state.counts[_FAILURES] += 1 if is_short else -_FAILURES_PER_SUCCESS
                log_solution(log, attained, state.x, state.changed[: state.counts[_CHANGED]])
                # Return to the base solution.
                for k in range(state.counts[_CHANGED]):
                    other = state.changed[k]
                    state.x[other], state.is_changed[other] = matrix.base[other], False
                state.counts[_CHANGED] = 0
        done += 1
    return done


@kernel
def _push(
    matrix: ChainMatrix,
    state: ChainState,
    bounds: Array,
    attained: Array,
    j: int,
    value: float,
    effort: ChainEffort,
) -> None:
    """Move variable j towards `value`. `bounds` and `attained` have the shape (2, size)."""
    sign = 1 if value > state.x[j] else -1
    failures = 0
    consecutive_failures = 0
    last_work = state.counts[_WORK] + _WORK_PER_CALL
    for attempt in range(_MAX_MOVES):
        if sign * (value - state.x[j]) < matrix.min_step or consecutive_failures > effort.patience:
            return
        if state.counts[_WORK] > last_work:
            return
        step = 0.0
        seed = j * 7919 + attempt + effort.length
        closes = _grow_chain(matrix, state, bounds, j, sign, effort, failures, seed)
        if closes and not (effort.unit_steps and state.move[j] != sign):
            # The ratio test: take the move as often as all bounds allow.
            step = (value - state.x[j]) / state.move[j]
            for k in range(state.counts[_CHAIN]):
                other = state.chain[k]
                slack = bounds[int(state.move[other] > 0), other] - state.x[other]
                step = min(step, slack / state.move[other])
            step = np.floor(step) if matrix.min_step == 1 else step
        for k in range(state.counts[_CHAIN]):
            other = state.chain[k]
            if step > 0:
                moved = state.x[other] + step * state.move[other]
                if step == np.inf:
                    attained[int(moved > 0), other] = moved
                else:
                    state.x[other] = moved
                    if not state.is_changed[other]:
                        state.is_changed[other], state.changed[state.counts[_CHANGED]] = True, other
                        state.counts[_CHANGED] += 1
            state.move[other] = 0
        for k in range(state.counts[_VIOLATED]):
            state.residual[state.violated[k]] = 0
        if step == np.inf:
            return
        failures += step <= 0
        consecutive_failures = 0 if step > 0 else consecutive_failures + 1


@inline_kernel
def _grow_chain(
    matrix: ChainMatrix,
    state: ChainState,
    bounds: Array,
    j: int,
    sign: int,
    effort: ChainEffort,
    failures: int,
    seed: int,
) -> bool:
    """Grow a move from variable j, and return whether it ends with no row violated.

    The more chains have failed, the further down each row the random choice of candidates starts.
    """
    state.counts[_CHAIN] = state.counts[_VIOLATED] = 0
    seed *= MIXER
    for _ in range(effort.length):
        _link(matrix, state, j, sign)
        # Drop the repaired rows from the list, and pick the shortest of the others.
        row, size, kept = -1, 0, 0
        for k in range(state.counts[_VIOLATED]):
            other = state.violated[k]
            if state.residual[other] != 0:
                state.violated[kept] = other
                kept += 1
                length = matrix.row_starts[other + 1] - matrix.row_starts[other]
                if row < 0 or length < size:
                    row, size = other, length
        state.counts[_VIOLATED] = kept
        if row < 0:
            return True

        # Find the variable of that row whose unit step lowers the total violation most.
        direction, offset = int(state.residual[row] > 0), 0
        if failures:
            among = min(max(matrix.with_slack[direction, row], 1), 1 << min(failures, 30))
            seed, offset = next_random(seed, among)
        samples_left = size if size <= effort.window else _SAMPLE
        j, best_change = -1, 0
        for k in range(min(size, effort.window)):
            place = offset + k if offset + k < size else offset + k - size
            candidate = matrix.candidates[direction, matrix.row_starts[row] + place]
            other, toward = (candidate, 1) if candidate >= 0 else (~candidate, -1)
            used = toward * state.move[other]
            slack = toward * (bounds[int(toward > 0), other] - state.x[other])
            if used < 0 or slack < matrix.min_step * (used + 1):
                continue
            change = 0
            for e in range(matrix.column_starts[other], matrix.column_starts[other + 1]):
                residual = state.residual[matrix.column_rows[e]]
                change += abs(residual + toward * matrix.column_values[e]) - abs(residual)
            state.counts[_WORK] += 2 + matrix.column_starts[other + 1] - matrix.column_starts[other]
            if j < 0 or change < best_change:
                j, sign, best_change = other, toward, change
            samples_left -= 1
            if samples_left == 0:
                break
        state.counts[_WORK] += kept + 4
        if j < 0:
            return False
    return False


@inline_kernel
def _link(matrix: ChainMatrix, state: ChainState, j: int, sign: int) -> None:
    """Add a unit step of variable j to the move."""
    if state.move[j] == 0:
        state.chain[state.counts[_CHAIN]] = j
        state.counts[_CHAIN] += 1
    state.move[j] += sign
    for e in range(matrix.column_starts[j], matrix.column_starts[j + 1]):
        row = matrix.column_rows[e]
        if state.residual[row] == 0:
            state.violated[state.counts[_VIOLATED]] = row
            state.counts[_VIOLATED] += 1
        state.residual[row] += sign * matrix.column_values[e]
