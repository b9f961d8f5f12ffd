"""Integer solutions by the breakout method, a local search with constraint weights.

One violated row at a time is repaired by a unit step of its best variable, and rows that stay
violated gain weight (Morris, "The breakout method for escaping from local minima", 1993). Ours adds
a short tabu tenure, lets weights decay, and starts from a randomly rounded point of iterative
proportional fitting. A total is treated as the slack of its row, which gives that row a range.

This serves tables on which branching is slow. A failure proves nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.runtime import compile_pool
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import MIXER, next_random

# A step compares at most this many variables of the violated row.
_CANDIDATES = 200
# A step may not be reversed within this many steps.
_TABU_TENURE = 3
# The reward for a unit towards a variable's target. A unit of violation weighs 1 or more.
_TARGET_WEIGHT = 0.6
# This many changes are listed for undoing. After more, all variables are compared with the base.
_TRAIL = 100_000
# A solver's value counts as an integer within this.
_INTEGRALITY_TOLERANCE = 1e-6
# Keeps a row with no slack from dividing by zero.
_TINY = 1e-12
# Indices into `BreakoutState.counts`: the numbers of violated rows, of steps and of changes.
VIOLATED = 0
STEPS = 1
CHANGES = 2


class Tactic(NamedTuple):
    # Whether a step is taken even if it raises the weighted violation.
    accepts_worse: bool
    # The share of its added weight that a repaired row keeps.
    weight_retention: float


# Neither is best on all tables, so searches alternate between them.
TACTICS = (Tactic(False, 0.99), Tactic(True, 0.9))
# A search for a whole solution is long enough for weights that decay slowly to pay.
_LONG_TACTICS = (*TACTICS, Tactic(True, 0.99))


class RangedRows(NamedTuple):
    """The matrix in CSR and in CSC form, with the columns of slack variables left empty."""

    starts: Array
    columns: Array
    values: Array
    column_starts: Array
    column_rows: Array
    column_values: Array
    # The limits of each row's sum, shape (2, rows), and of each variable, shape (2, variables).
    ranges: Array
    bounds: Array
    # By row, its slack variable or -1. That variable equals ``signs * (rhs - sum)``.
    slacks: Array
    signs: Array
    rhs: Array
    # By variable, the row whose slack it is, or -1.
    rows_of_slacks: Array


class BreakoutState(NamedTuple):
    """One search's point. The entries of slack variables in x are not kept up to date."""

    x: Array
    # By row: its sum at x, and its weight.
    sums: Array
    weights: Array
    # By variable: the step at which it last changed, negated if it fell; and its target, or NaN.
    stamps: Array
    targets: Array
    # The list of violated rows; and by row, its place in that list, or -1.
    violated: Array
    places: Array
    # The changed variables in order, as far as they fit. The last len(x) entries also serve as
    # workspace for undoing the changes.
    trail: Array
    counts: Array


class LocalSearch:
    def __init__(self, system: System) -> None:
        from scipy.sparse import diags_array

        self._system = system
        plain = system.plain()
        columns = plain.matrix.tocsc()
        # A column with a single entry of 1 or -1 can be its row's slack. The first such one is.
        singletons = np.flatnonzero(np.diff(columns.indptr) == 1)
        singletons = singletons[np.abs(columns.data[columns.indptr[singletons]]) == 1]
        slacks, signs = np.full(len(plain.rhs), -1), np.zeros(len(plain.rhs))
        slacks[columns.indices[columns.indptr[singletons[::-1]]]] = singletons[::-1]
        self._has_slack = has_slack = slacks >= 0
        signs[has_slack] = columns.data[columns.indptr[slacks[has_slack]]]
        rows_of_slacks = np.full(len(plain.lower), -1)
        rows_of_slacks[slacks[has_slack]] = np.flatnonzero(has_slack)
        self.is_slack = rows_of_slacks >= 0
        if has_slack.any():
            columns = (columns @ diags_array(1.0 - self.is_slack)).tocsc()
            columns.eliminate_zeros()
        self.matrix = rows = columns.tocsr() if has_slack.any() else plain.matrix
        entries = []
        for matrix in (rows, columns):
            entries.append(np.asarray(matrix.indptr, np.int32))
            entries.append(np.asarray(matrix.indices, np.int32))
            entries.append(np.asarray(matrix.data, float))
        bounds = np.array([plain.lower, plain.upper])
        ranges = np.tile(plain.rhs, (2, 1))
        ranges[:, has_slack] -= np.sort(signs[has_slack] * bounds[:, slacks[has_slack]], 0)[::-1]
        self.rows = RangedRows._make(
            [*entries, ranges, bounds, slacks, signs, plain.rhs, rows_of_slacks]
        )

    def new_state(self, x: Array, steps: int = 0) -> BreakoutState:
        """A new search at x, with unit weights. The number of steps seeds its random choices."""
        sums = self.matrix @ x
        low, high = self.rows.ranges
        violated = np.flatnonzero((sums < low) | (sums > high))
        places = np.full(len(sums), -1)
        places[violated] = np.arange(len(violated))
        return BreakoutState(
            x=x.copy(),
            sums=sums,
            weights=np.ones(len(sums)),
            stamps=np.zeros(len(x), np.int64),
            targets=np.full(len(x), np.nan),
            violated=np.resize(violated, len(sums)),
            places=places,
            trail=np.empty(_TRAIL + len(x), np.int64),
            counts=np.array([len(violated), steps + _TABU_TENURE + 1, 0]),
        )

    def with_slacks(self, x: Array) -> Array:
        """The point x, with the slack variables set so that their rows hold."""
        x = x.copy()
        rows, has_slack = self.rows, self._has_slack
        x[rows.slacks[has_slack]] = (rows.signs * (rows.rhs - self.matrix @ x))[has_slack]
        return np.asarray(x)

    def solution(self, state: BreakoutState) -> Array | None:
        return x if self._system.is_feasible(x := self.with_slacks(state.x)) else None

    def centre(self, clock: Clock) -> Array:
        """A fractional point away from the bounds, by iterative proportional fitting."""
        lower, upper = self.rows.bounds
        x = lower + np.minimum((upper - lower) / 2, 1.0)
        for sweep in range(SETTINGS.fitting_sweeps):
            clock.check()
            inset = max(1 - sweep / SETTINGS.centring_sweeps, 0.0) * self._has_slack.any()
            if _fitting_sweep(self.rows, x, inset) < 0.01 and not inset:
                break
        return np.asarray(x)


def is_highly_fractional(x: Array) -> bool:
    """Whether a vertex has so many fractions that a search is worth loading its kernels."""
    return int((np.abs(x - np.rint(x)) > _INTEGRALITY_TOLERANCE).sum()) > SETTINGS.few_fractions


def find_by_local_search(system: System, clock: Clock, near: Array | None = None) -> Array | None:
    """A verified solution, or None. `near` is a fractional solution to start from."""
    if compile_pool.is_in_fallback():
        return None
    if near is None and not np.isfinite(system.lower).all():
        return None
    search = LocalSearch(system)
    x = search.centre(clock) if near is None else near
    x = np.floor(x + np.random.default_rng(0).random(len(x))).clip(system.lower, system.upper)
    state = search.new_state(x)
    work = min(SETTINGS.max_burst_work, SETTINGS.burst_work_per_entry * len(search.rows.values))
    fewest, previous, stalled, turn = np.inf, np.inf, 0, 0
    while stalled < SETTINGS.max_stalled_bursts:
        clock.check()
        repair(search.rows, state, _LONG_TACTICS[turn % len(_LONG_TACTICS)], work)
        if not (violated := state.counts[VIOLATED]):
            return search.solution(state)
        stalled = 0 if violated < fewest else stalled + 1
        fewest = min(fewest, violated)
        is_gaining, previous = violated < previous, violated
        if not is_gaining:
            # Change the tactic and reset the weights, and every fourth time the point too.
            previous, turn = np.inf, turn + 1
            state = search.new_state(x if turn % 4 == 0 else state.x, state.counts[STEPS])
    return None


@kernel
def _fitting_sweep(rows: RangedRows, x: Array, inset: float) -> float:
    """One sweep of proportional fitting on x. Return the largest residual that it met.

    Each row's residual is shared among its variables in proportion to their distance from a bound.
    Sums are held up to `inset` within their ranges.
    """
    worst = 0.0
    lower, upper = (rows.bounds[0], rows.bounds[1])
    for row in range(len(rows.rhs)):
        total, slack = 0.0, 0.0
        for e in range(rows.starts[row], rows.starts[row + 1]):
            j = rows.columns[e]
            total += rows.values[e] * x[j]
            slack += abs(rows.values[e]) * min(x[j] - lower[j], upper[j] - x[j])
        margin = inset * min((rows.ranges[1, row] - rows.ranges[0, row]) / 4, 1.0)
        residual = (
            min(max(total, rows.ranges[0, row] + margin), rows.ranges[1, row] - margin) - total
        )
        share = min(max(residual / (slack + _TINY), -0.9), 0.9)
        for e in range(rows.starts[row], rows.starts[row + 1] if residual else 0):
            j = rows.columns[e]
            x[j] += np.sign(rows.values[e]) * share * min(x[j] - lower[j], upper[j] - x[j])
        worst = max(worst, abs(residual))
    return worst


@kernel
def repair(rows: RangedRows, state: BreakoutState, tactic: Tactic, work: int) -> int:
    """Take steps until no row is violated, or the work is spent. Return the work that is left."""
    counts, x, stamps = state.counts, state.x, state.stamps
    seed = counts[STEPS] * MIXER
    while counts[VIOLATED] and work > 0:
        counts[STEPS] += 1
        row, size = -1, 0
        # Of three random violated rows, take the shortest, which leaves the fewest choices.
        for _ in range(3):
            seed, at = next_random(seed, counts[VIOLATED])
            other = state.violated[at]
            if row < 0 or rows.starts[other + 1] - rows.starts[other] < size:
                row, size = other, rows.starts[other + 1] - rows.starts[other]
        seed, offset = next_random(seed, size)
        rises = state.sums[row] < rows.ranges[0, row]
        samples_left = _CANDIDATES
        best, best_direction, best_change = -1, 0.0, np.inf
        for k in range(offset, offset + size):
            e = np.uint32(rows.starts[row] + (k if k < size else k - size))
            j, direction = rows.columns[e], 1.0 if (rows.values[e] > 0) == rises else -1.0
            work -= 1
            if not rows.bounds[0, j] <= x[j] + direction <= rows.bounds[1, j]:
                continue
            if stamps[j] * direction < 0 and counts[STEPS] - abs(stamps[j]) <= _TABU_TENURE:
                continue
            change = _violation_change(rows, state, j, direction)
            work -= rows.column_starts[j + 1] - rows.column_starts[j]
            if change < best_change or (
                change == best_change and abs(stamps[j]) < abs(stamps[best])
            ):
                best, best_direction, best_change = j, direction, change
            samples_left -= 1
            if not samples_left:
                break
        work -= 10
        # The breakout: a row that no step improves gains weight.
        state.weights[row] += best_change >= 0
        if best >= 0 and (best_change <= 0 or tactic.accepts_worse):
            stamps[best] = counts[STEPS] * int(best_direction)
            shift_variable(rows, state, best, best_direction, tactic.weight_retention)
    return work


@inline_kernel
def _violation_change(rows: RangedRows, state: BreakoutState, j: int, direction: float) -> float:
    """By how much a unit step of variable j would raise the weighted violation."""
    change, target = 0.0, state.targets[j]
    for e in range(np.uint32(rows.column_starts[j]), np.uint32(rows.column_starts[j + 1])):
        row = np.uint32(rows.column_rows[e])
        low, high, old = rows.ranges[0, row], rows.ranges[1, row], state.sums[row]
        new = old + direction * rows.column_values[e]
        growth = max(low - new, new - high, 0.0) - max(low - old, old - high, 0.0)
        change += state.weights[row] * growth
    if not np.isnan(target):
        change += _TARGET_WEIGHT * (abs(state.x[j] + direction - target) - abs(state.x[j] - target))
    return change


@kernel
def shift_variable(
    rows: RangedRows, state: BreakoutState, j: int, amount: float, weight_retention: float
) -> None:
    """Add an amount to variable j, and update the trail and its rows."""
    state.x[j] += amount
    if state.counts[CHANGES] < len(state.trail):
        state.trail[state.counts[CHANGES]] = j
    state.counts[CHANGES] += 1
    for e in range(rows.column_starts[j], rows.column_starts[j + 1]):
        state.sums[rows.column_rows[e]] += amount * rows.column_values[e]
        update_violation(rows, state, rows.column_rows[e], weight_retention)


@inline_kernel
def update_violation(
    rows: RangedRows, state: BreakoutState, row: int, weight_retention: float
) -> None:
    """Add the row to the list of violated rows, or remove it and let its weight decay."""
    place, counts = state.places[row], state.counts
    if not rows.ranges[0, row] <= state.sums[row] <= rows.ranges[1, row]:
        if place < 0:
            state.places[row], state.violated[counts[VIOLATED]] = counts[VIOLATED], row
            counts[VIOLATED] += 1
    elif place >= 0:
        counts[VIOLATED] -= 1
        state.violated[place] = state.violated[counts[VIOLATED]]
        state.places[state.violated[place]] = place
        state.places[row] = -1
        state.weights[row] = 1 + weight_retention * (state.weights[row] - 1)
