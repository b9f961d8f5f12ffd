"""Whole solutions by local search, for tables on which branching is slow. It proves nothing.

A broken row at a time is mended by its best variable, and rows that stay broken weigh ever more
(Morris's breakout method, 1993). Totals are no variables here: each gives its row a range.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.runtime import compile_pool
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import MIXER, next_random

_FITTING_SWEEPS, _CENTRING_SWEEPS = 120, 30
_BURST, _WORK_PER_ENTRY = 30_000_000, 500
# Give up after this many bursts without a new low in the number of broken rows.
_PATIENCE = 12
_FEW_FRACTIONS = 20
# A step compares so many variables, and is not taken back within so many steps.
_CANDIDATES, _TABU = 200, 3
# What a unit towards a variable's lure is worth, where a unit of a row's error weighs 1 or more.
_LURE = 0.6
_TRAIL = 100_000
# A solver's value counts as whole, or as zero, within this.
_NEARLY_WHOLE = 1e-6
# Keeps a row with no room from dividing by zero.
_TINY = 1e-12


class Tactic(NamedTuple):
    # Whether a step is taken even if it breaks more than it mends.
    is_bold: bool
    # The share of its added weight that a mended row keeps.
    memory: float


# Neither is best on all tables.
TACTICS = (Tactic(False, 0.99), Tactic(True, 0.9))


class Rows(NamedTuple):
    """Row r's sum must lie in ``ranges[:, r]``. A slack's column is empty."""

    starts: Array
    columns: Array
    values: Array
    column_starts: Array
    column_rows: Array
    column_values: Array
    ranges: Array
    bounds: Array
    # By row, its slack or -1; that equals ``signs * (sides - sum)``.
    slacks: Array
    signs: Array
    sides: Array
    # By variable, the row whose slack it is, or -1.
    rows_of_slacks: Array


class State(NamedTuple):
    x: Array
    sums: Array
    weights: Array
    # By variable: the step at which it last changed, negated if it fell; and its lure, or NaN.
    stamps: Array
    lures: Array
    broken: Array
    # By row, its place in `broken`, or -1.
    places: Array
    # The variables that were changed, as far as there is room; then room to list each once.
    trail: Array
    # The numbers of broken rows, of steps and of changes.
    counts: Array


class LocalSearch:
    def __init__(self, system: System) -> None:
        from scipy.sparse import diags_array

        self._system, plain = system, system.plain()
        columns = plain.matrix.tocsc()
        lone = np.flatnonzero(np.diff(columns.indptr) == 1)
        lone = lone[np.abs(columns.data[columns.indptr[lone]]) == 1]
        slacks, signs = np.full(len(plain.rhs), -1), np.zeros(len(plain.rhs))
        slacks[columns.indices[columns.indptr[lone[::-1]]]] = lone[::-1]
        self._has_slack = has_slack = slacks >= 0
        signs[has_slack] = columns.data[columns.indptr[slacks[has_slack]]]
        owners = np.full(len(plain.lower), -1)
        owners[slacks[has_slack]] = np.flatnonzero(has_slack)
        self.is_slack = owners >= 0
        if has_slack.any():
            columns = (columns @ diags_array(1.0 - self.is_slack)).tocsc()
            columns.eliminate_zeros()
        self._matrix = rows = columns.tocsr() if has_slack.any() else plain.matrix
        entries = [
            np.asarray(own, kind)
            for matrix in (rows, columns)
            for own, kind in (
                (matrix.indptr, np.int32),
                (matrix.indices, np.int32),
                (matrix.data, float),
            )
        ]
        bounds, ranges = np.array([plain.lower, plain.upper]), np.tile(plain.rhs, (2, 1))
        ranges[:, has_slack] -= np.sort(signs[has_slack] * bounds[:, slacks[has_slack]], 0)[::-1]
        self.rows = Rows._make([*entries, ranges, bounds, slacks, signs, plain.rhs, owners])

    def state(self, x: Array, steps: int = 0) -> State:
        """The number of steps seeds the random choices."""
        sums, (low, high) = self._matrix @ x, self.rows.ranges
        wrong = np.flatnonzero((sums < low) | (sums > high))
        broken, places = np.resize(wrong, len(sums)), np.full(len(sums), -1)
        places[wrong] = np.arange(len(wrong))
        by_variable = np.zeros(len(x), np.int64), np.full(len(x), np.nan)
        counts = np.array([len(wrong), steps + _TABU + 1, 0])
        trail = np.empty(_TRAIL + len(x), np.int64)
        return State(
            x.copy(), sums, np.ones(len(sums)), *by_variable, broken, places, trail, counts
        )

    def with_slacks(self, state: State) -> Array:
        x, rows, own = state.x.copy(), self.rows, self._has_slack
        x[rows.slacks[own]] = (rows.signs * (rows.sides - state.sums))[own]
        return np.asarray(x)

    def solution(self, state: State) -> Array | None:
        return x if self._system.fits(x := self.with_slacks(state)) else None

    def centre(self, clock: Clock) -> Array:
        """A real point by proportional fitting, which keeps away from the bounds."""
        lower, upper = self.rows.bounds
        x = lower + np.minimum((upper - lower) / 2, 1.0)
        for sweep in range(_FITTING_SWEEPS):
            clock.check()
            inset = max(1 - sweep / _CENTRING_SWEEPS, 0.0) * self._has_slack.any()
            if _fit(self.rows, x, inset) < 0.01 and not inset:
                break
        return np.asarray(x)


def is_tangled(x: Array) -> bool:
    """Whether a vertex has so many fractions that a search is worth loading its kernels."""
    return int((np.abs(x - np.rint(x)) > _NEARLY_WHOLE).sum()) > _FEW_FRACTIONS


def searched(system: System, clock: Clock, near: Array | None = None) -> Array | None:
    """A verified solution, or None. `near` is a real solution to start from."""
    if compile_pool.is_in_fallback():
        return None
    if near is None and not np.isfinite(system.lower).all():
        return None
    search = LocalSearch(system)
    x = search.centre(clock) if near is None else near
    x = np.floor(x + np.random.default_rng(0).random(len(x))).clip(system.lower, system.upper)
    state, work = search.state(x), min(_BURST, _WORK_PER_ENTRY * len(search.rows.values))
    fewest, stalled = len(state.sums) + 1, 0
    while stalled < _PATIENCE:
        clock.check()
        repair(search.rows, state, TACTICS[stalled % 2], work)
        if not (broken := state.counts[0]):
            return search.solution(state)
        fewest, stalled = min(fewest, broken), 0 if broken < fewest else stalled + 1
        if stalled:
            state = search.state(x if stalled % 4 == 0 else state.x, state.counts[1])
    return None


@kernel
def _fit(rows: Rows, x: Array, inset: float) -> float:
    """Share each row's error among its variables by their room. Return the worst error.

    Sums are held up to `inset` within their ranges.
    """
    worst, (lower, upper) = 0.0, (rows.bounds[0], rows.bounds[1])
    for row in range(len(rows.sides)):
        total, room = 0.0, 0.0
        for e in range(rows.starts[row], rows.starts[row + 1]):
            j = rows.columns[e]
            total += rows.values[e] * x[j]
            room += abs(rows.values[e]) * min(x[j] - lower[j], upper[j] - x[j])
        margin = inset * min((rows.ranges[1, row] - rows.ranges[0, row]) / 4, 1.0)
        error = min(max(total, rows.ranges[0, row] + margin), rows.ranges[1, row] - margin) - total
        share = min(max(error / (room + _TINY), -0.9), 0.9)
        for e in range(rows.starts[row], rows.starts[row + 1] if error else 0):
            j = rows.columns[e]
            x[j] += np.sign(rows.values[e]) * share * min(x[j] - lower[j], upper[j] - x[j])
        worst = max(worst, abs(error))
    return worst


@kernel
def repair(rows: Rows, state: State, tactic: Tactic, work: int) -> int:
    """Step until no row is broken, or the work is spent. Return the work that is left."""
    counts, x, stamps = state.counts, state.x, state.stamps
    seed = counts[1] * MIXER
    while counts[0] and work > 0:
        counts[1] += 1
        row, size = -1, 0
        # Of a few broken rows, the shortest leaves least to guess.
        for _ in range(3):
            seed, at = next_random(seed, counts[0])
            other = state.broken[at]
            if row < 0 or rows.starts[other + 1] - rows.starts[other] < size:
                row, size = other, rows.starts[other + 1] - rows.starts[other]
        seed, offset = next_random(seed, size)
        rises, wanted = state.sums[row] < rows.ranges[0, row], _CANDIDATES
        best, best_way, least = -1, 0.0, np.inf
        for k in range(offset, offset + size):
            e = np.uint32(rows.starts[row] + (k if k < size else k - size))
            j, way = rows.columns[e], 1.0 if (rows.values[e] > 0) == rises else -1.0
            work -= 1
            if not rows.bounds[0, j] <= x[j] + way <= rows.bounds[1, j]:
                continue
            if stamps[j] * way < 0 and counts[1] - abs(stamps[j]) <= _TABU:
                continue
            change = _change(rows, state, j, way)
            work -= rows.column_starts[j + 1] - rows.column_starts[j]
            if change < least or (change == least and abs(stamps[j]) < abs(stamps[best])):
                best, best_way, least = j, way, change
            wanted -= 1
            if not wanted:
                break
        work -= 10
        state.weights[row] += least >= 0
        if best >= 0 and (least <= 0 or tactic.is_bold):
            stamps[best] = counts[1] * int(best_way)
            shift(rows, state, best, best_way, tactic.memory)
    return work


@inline_kernel
def _change(rows: Rows, state: State, j: int, way: float) -> float:
    """By how much a step would raise the weighted error."""
    change, lure = 0.0, state.lures[j]
    for e in range(np.uint32(rows.column_starts[j]), np.uint32(rows.column_starts[j + 1])):
        row = np.uint32(rows.column_rows[e])
        low, high, old = rows.ranges[0, row], rows.ranges[1, row], state.sums[row]
        new = old + way * rows.column_values[e]
        growth = max(low - new, new - high, 0.0) - max(low - old, old - high, 0.0)
        change += state.weights[row] * growth
    if not np.isnan(lure):
        change += _LURE * (abs(state.x[j] + way - lure) - abs(state.x[j] - lure))
    return change


@kernel
def shift(rows: Rows, state: State, j: int, amount: float, memory: float) -> None:
    state.x[j] += amount
    if state.counts[2] < len(state.trail):
        state.trail[state.counts[2]] = j
    state.counts[2] += 1
    for e in range(rows.column_starts[j], rows.column_starts[j + 1]):
        state.sums[rows.column_rows[e]] += amount * rows.column_values[e]
        check(rows, state, rows.column_rows[e], memory)


@inline_kernel
def check(rows: Rows, state: State, row: int, memory: float) -> None:
    """List the row as broken, or strike it off."""
    place, counts = state.places[row], state.counts
    if not rows.ranges[0, row] <= state.sums[row] <= rows.ranges[1, row]:
        if place < 0:
            state.places[row], state.broken[counts[0]] = counts[0], row
            counts[0] += 1
    elif place >= 0:
        counts[0] -= 1
        state.broken[place] = state.broken[counts[0]]
        state.places[state.broken[place]] = place
        state.places[row] = -1
        state.weights[row] = 1 + memory * (state.weights[row] - 1)
