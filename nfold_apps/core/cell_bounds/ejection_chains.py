"""From inside: push a variable towards its bound by moves that keep every equation.

A move is grown as a chain. Changing the variable breaks its rows; the shortest broken row is
mended by the variable that mends most; and so on until none is broken. In a long table this
finds a Graver move in the cell's own brick and its opposite in a roomy one, but no basis is
listed, and hierarchies and intervals need nothing special.

Every push starts from the same solution and is then undone. So roomy partners stay roomy,
threads need no locks, and each solution is a short list of changes.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.intervals import Intervals, aim
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.cell_bounds.witnesses import Log, Witnesses, empty_log, has_room, new_log, note
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import MIXER, next_random
from nfold_apps.core.runtime.threads import in_parallel, slices


class Effort(NamedTuple):
    patience: int  # Failed chains in a row before a push is given up.
    length: int  # The most links in a chain.
    window: int  # Rows up to this long are searched whole.
    stamina: int = 0  # Failed pushes, beyond a few for each good one, before all are given up.
    by_ones: bool = False  # Whether a move must change the pushed variable by 1.


EFFORTS = (Effort(4, 40, 48, 2_000), Effort(40, 600, 400, 200))
_FAILURES_A_SUCCESS = 4
# In a longer row, this many variables with room are compared.
_SAMPLE = 2
_MOST_MOVES = 100_000
_WORK_PER_CALL = 20_000_000
_ROOM_CLASSES = 24


class Graph(NamedTuple):
    row_starts: Array
    # For a row that must rise (0) or fall (1): its variables, roomiest first, negated bitwise
    # where they must fall; and how many have any room.
    helpers: Array
    roomy: Array
    column_starts: Array
    column_rows: Array
    column_values: Array
    base: Array
    # The least room that counts: 1 for integers.
    grain: float


class State(NamedTuple):
    """One thread's solution and chain.

    `counts` has the sizes of the three lists, the work, and the stamina that was lost.
    """

    x: Array
    move: Array
    excess: Array
    chain: Array
    broken: Array
    changed: Array
    is_changed: Array
    counts: Array


class EjectionChainSearch:
    def __init__(self, system: System, base: Array) -> None:
        rows, columns = system.matrix, system.matrix.tocsc()
        helpers, roomy = (
            np.empty((2, rows.nnz), np.int32),
            np.empty((2, len(system.rhs)), np.int32),
        )
        grain = 1.0 if system.integer else 10 * system.tolerance
        entries = (rows.indptr, rows.indices, rows.data)
        _rank_helpers(*entries, system.upper - base, base - system.lower, grain, helpers, roomy)
        by_column = (columns.indptr, columns.indices, columns.data.astype(np.int32))
        self._graph = Graph(rows.indptr, helpers, roomy, *by_column, base, grain)
        self._deepest = int(np.diff(columns.indptr).max(initial=1))

    def _state(self) -> State:
        size, longest = len(self._graph.base), EFFORTS[-1].length + 1
        return State(
            self._graph.base.copy(),
            np.zeros(size, np.int32),
            np.zeros(self._graph.roomy.shape[1], np.int32),
            np.empty(longest, np.int32),
            np.empty(longest * self._deepest, np.int32),
            np.empty(size, np.int32),
            np.zeros(size, np.bool_),
            np.zeros(5, np.int64),
        )

    def close(
        self, span: Intervals, variables: Array, effort: Effort, found: Witnesses, clock: Clock
    ) -> None:
        """Push the open ends of these variables, and note every value met on the way."""
        stop, effort = (
            threading.Event(),
            effort._replace(stamina=min(effort.stamina, len(span.seen[0]) // 32 + 4)),
        )

        def push_all(part: Array) -> tuple[Array, Witnesses]:
            # A push skips an end that an earlier one met, so each part keeps its own record.
            state, seen, done = self._state(), span.seen.copy(), 0
            own, log = Witnesses(), new_log(len(seen[0]))
            try:
                while done < len(part) and clock.seconds_left > 0 and not stop.is_set():
                    ranges = span.bounds, seen, span.goal
                    done = _push_all(self._graph, state, *ranges, part, done, effort, log)
                    empty_log(log, own)
                    if threading.current_thread() is threading.main_thread():
                        clock.show(done / len(part))
            except KeyboardInterrupt:
                stop.set()
                raise
            return seen, own

        size = max(-(-len(variables) // 2), 200)
        for seen, own in in_parallel(
            push_all, [variables[part] for part in slices(len(variables), size)]
        ):
            span.observe(seen)
            found.take(own)
        clock.check()

    def reach(self, span: Intervals, variable: int, value: float, by_ones: bool) -> Array:
        """A solution with the variable as near to `value` as pushing gets it."""
        state, seen = self._state(), span.seen.copy()
        for effort in EFFORTS:
            _push(
                self._graph,
                state,
                span.bounds,
                seen,
                variable,
                value,
                effort._replace(by_ones=by_ones),
            )
        return state.x


@kernel
def _rank_helpers(
    starts: Array,
    columns: Array,
    values: Array,
    room_up: Array,
    room_down: Array,
    grain: float,
    helpers: Array,
    roomy: Array,
) -> None:
    """Order each row's variables by room: by insertion if it is short, else by counting."""
    longest = 0
    for row in range(len(starts) - 1):
        longest = max(longest, starts[row + 1] - starts[row])
    classes, places = np.empty(longest, np.int64), np.empty(_ROOM_CLASSES + 2, np.int64)
    for row in range(len(starts) - 1):
        first, size = starts[row], starts[row + 1] - starts[row]
        for way in range(2):
            roomy[way, row] = 0
            for k in range(size):
                rises = (values[first + k] > 0) == (way == 0)
                room = room_up[columns[first + k]] if rises else room_down[columns[first + k]]
                classes[k], step = 0, grain
                while room >= step and classes[k] < _ROOM_CLASSES:
                    classes[k], step = classes[k] + 1, step * (2 if grain == 1 else 4)
                roomy[way, row] += classes[k] > 0
            if size > 8:
                for c in range(len(places)):
                    places[c] = 0
                for k in range(size):
                    places[_ROOM_CLASSES - classes[k] + 1] += 1
                for c in range(1, len(places)):
                    places[c] += places[c - 1]
            for k in range(size):
                place = 0
                if size > 8:
                    place = places[_ROOM_CLASSES - classes[k]]
                    places[_ROOM_CLASSES - classes[k]] += 1
                else:
                    for other in range(size):
                        place += classes[other] + (other < k) > classes[k]
                rises = (values[first + k] > 0) == (way == 0)
                helpers[way, first + place] = columns[first + k] if rises else ~columns[first + k]


@kernel
def _push_all(
    graph: Graph,
    state: State,
    bounds: Array,
    seen: Array,
    goal: Array,
    variables: Array,
    done: int,
    effort: Effort,
    log: Log,
) -> int:
    """Work through the variables from `done` on for a short while; return how far it got."""
    state.counts[3] = 0
    while done < len(variables) and state.counts[3] < _WORK_PER_CALL and has_room(log):
        if state.counts[4] > effort.stamina:
            return len(variables)
        j = variables[done]
        for side in (1, 0):
            target = aim(bounds, seen, goal, j, side)
            if (2 * side - 1) * (target - seen[side, j]) >= graph.grain:
                _push(graph, state, bounds, seen, j, target, effort)
                is_short = abs(state.x[j] - target) >= graph.grain and abs(seen[side, j]) < np.inf
                state.counts[4] += 1 if is_short else -_FAILURES_A_SUCCESS
                note(log, seen, state.x, state.changed[: state.counts[2]])
                for k in range(state.counts[2]):
                    other = state.changed[k]
                    state.x[other], state.is_changed[other] = graph.base[other], False
                state.counts[2] = 0
        done += 1
    return done


@kernel
def _push(
    graph: Graph, state: State, bounds: Array, seen: Array, j: int, value: float, effort: Effort
) -> None:
    """Move variable j toward `value` by chains. `bounds` and `seen` have the shape (2, size)."""
    sign, setbacks, in_a_row = 1 if value > state.x[j] else -1, 0, 0
    last_work = state.counts[3] + _WORK_PER_CALL
    for attempt in range(_MOST_MOVES):
        if sign * (value - state.x[j]) < graph.grain or in_a_row > effort.patience:
            return
        if state.counts[3] > last_work:
            return
        step, seed = 0.0, j * 7919 + attempt + effort.length
        closes = _grow_chain(graph, state, bounds, j, sign, effort, setbacks, seed)
        if closes and not (effort.by_ones and state.move[j] != sign):
            step = (value - state.x[j]) / state.move[j]
            for k in range(state.counts[0]):
                other = state.chain[k]
                room = bounds[int(state.move[other] > 0), other] - state.x[other]
                step = min(step, room / state.move[other])
            step = np.floor(step) if graph.grain == 1 else step
        for k in range(state.counts[0]):
            other = state.chain[k]
            if step > 0:
                moved = state.x[other] + step * state.move[other]
                if step == np.inf:
                    seen[int(moved > 0), other] = moved
                else:
                    state.x[other] = moved
                    if not state.is_changed[other]:
                        state.is_changed[other], state.changed[state.counts[2]] = True, other
                        state.counts[2] += 1
            state.move[other] = 0
        for k in range(state.counts[1]):
            state.excess[state.broken[k]] = 0
        if step == np.inf:
            return
        setbacks, in_a_row = setbacks + (step <= 0), 0 if step > 0 else in_a_row + 1


@inline_kernel
def _grow_chain(
    graph: Graph,
    state: State,
    bounds: Array,
    j: int,
    sign: int,
    effort: Effort,
    setbacks: int,
    seed: int,
) -> bool:
    """Whether a chain from variable j closes. After setbacks, it chooses more at random."""
    state.counts[0] = state.counts[1] = 0
    seed *= MIXER
    for _ in range(effort.length):
        _link(graph, state, j, sign)
        row, size, kept = -1, 0, 0
        for k in range(state.counts[1]):
            other = state.broken[k]
            if state.excess[other] != 0:
                state.broken[kept] = other
                kept += 1
                length = graph.row_starts[other + 1] - graph.row_starts[other]
                if row < 0 or length < size:
                    row, size = other, length
        state.counts[1] = kept
        if row < 0:
            return True

        way, offset = int(state.excess[row] > 0), 0
        if setbacks:
            among = min(max(graph.roomy[way, row], 1), 1 << min(setbacks, 30))
            seed, offset = next_random(seed, among)
        wanted = size if size <= effort.window else _SAMPLE
        j, least = -1, 0
        for k in range(min(size, effort.window)):
            place = offset + k if offset + k < size else offset + k - size
            helper = graph.helpers[way, graph.row_starts[row] + place]
            other, toward = (helper, 1) if helper >= 0 else (~helper, -1)
            used = toward * state.move[other]
            room = toward * (bounds[int(toward > 0), other] - state.x[other])
            if used < 0 or room < graph.grain * (used + 1):
                continue
            change = 0
            for e in range(graph.column_starts[other], graph.column_starts[other + 1]):
                excess = state.excess[graph.column_rows[e]]
                change += abs(excess + toward * graph.column_values[e]) - abs(excess)
            state.counts[3] += 2 + graph.column_starts[other + 1] - graph.column_starts[other]
            if j < 0 or change < least:
                j, sign, least = other, toward, change
            wanted -= 1
            if wanted == 0:
                break
        state.counts[3] += kept + 4
        if j < 0:
            return False
    return False


@inline_kernel
def _link(graph: Graph, state: State, j: int, sign: int) -> None:
    if state.move[j] == 0:
        state.chain[state.counts[0]] = j
        state.counts[0] += 1
    state.move[j] += sign
    for e in range(graph.column_starts[j], graph.column_starts[j + 1]):
        row = graph.column_rows[e]
        if state.excess[row] == 0:
            state.broken[state.counts[1]] = row
            state.counts[1] += 1
        state.excess[row] += sign * graph.column_values[e]
