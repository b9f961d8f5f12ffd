"""Local search for one pattern of each brick, so that the linking rows hold at little regret.

This is a multiple-choice multidimensional knapsack problem, on which branch and bound finds good
points slowly. We anneal over ejection chains with adaptive penalties, after Yagiura, Ibaraki and
Glover, "An ejection chain approach for the generalized assignment problem", 2004. A point's *loss*
is its cost above the Lagrangian bound: its patterns' regrets, and each row's slack at its dual.
`heuristics/exchanges.py` moves single units, whereas a move here changes a whole brick.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.pricing import DualPoint, priced_costs
from nfold_apps.core.mip.lagrangian.problem import BrickProblem, Patterns
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import next_random

_LONGEST_CHAIN = 4
# The resolution of the random number behind a threshold.
_DRAWS = 1 << 20


@dataclass
class PatternSearchSettings:
    """Temperatures are multiples of the median regret, and penalties of that for a mean move."""

    stages: int = 40
    first_temperature: float = 0.2
    last_temperature: float = 0.02
    first_penalty: float = 0.5
    # The factors on a row's penalty after each stage: if it is violated, if only others are, and if
    # none is. Without the second, a violation can wander from row to row.
    penalty_growth: float = 1.5
    general_growth: float = 1.1
    penalty_decay: float = 0.9
    # The clock is checked after so many chains.
    chains_per_call: int = 20_000


SETTINGS = PatternSearchSettings()


class _Options(NamedTuple):
    """The patterns, by brick."""

    brick: Array
    regret: Array
    # Their entries in the rows.
    first_entries: Array
    row: Array
    amount: Array
    # For each row: all patterns of the bricks that can change it, in order, and their entries.
    first_members: Array
    member: Array
    member_amount: Array
    # The patterns of the bricks that have several.
    movable: Array


class _State(NamedTuple):
    # For each brick: its pattern now, and at the best feasible point.
    choice: Array
    best_choice: Array
    # For each row. A unit of slack costs the dual, and a unit of violation the penalty.
    slack: Array
    dual: Array
    penalty: Array
    # The total regret now, and the least loss of a feasible point.
    totals: Array
    # The patterns that the chain in hand has replaced.
    chain: Array


def improve(
    problem: BrickProblem,
    point: DualPoint,
    options: Patterns,
    chains_per_option: int,
    enough: float,
    clock: Clock,
) -> Patterns | None:
    """The best point that is found, or the first whose loss is at most `enough`.

    The search starts from the first options, which are one for each brick. It ignores equations.
    """
    order = np.argsort(options.brick, kind="stable")
    options = options.take(order)
    rows = np.flatnonzero(~problem.is_equation)
    usage = (options.units @ problem.matrix[rows].T).tocsr()
    regret = priced_costs(options, point.prices) - point.brick_bounds[options.brick]
    firsts = np.searchsorted(options.brick, np.arange(problem.brick_count + 1))
    choice = firsts[:-1].copy()
    changes = (usage - usage[choice[options.brick]]).tocoo()
    pairs = changes.col.astype(np.int64) * problem.brick_count + options.brick[changes.row]
    row, brick = np.divmod(arrays.distinct(pairs), problem.brick_count)
    counts = np.diff(firsts)
    member = arrays.concatenated_ranges(firsts[brick], counts[brick])
    row = np.repeat(row, counts[brick])
    if not len(member):
        return None
    listed = _Options(
        brick=options.brick,
        regret=regret,
        first_entries=usage.indptr.astype(np.int64),
        row=usage.indices.astype(np.int64),
        amount=usage.data,
        first_members=np.searchsorted(row, np.arange(len(rows) + 1)),
        member=member,
        member_amount=usage[member, row],
        movable=np.flatnonzero(counts[options.brick] > 1),
    )
    # The cheapest pattern of each brick has no regret, so the median is that of the others.
    regrets = np.sort(regret[listed.movable])[np.count_nonzero(counts > 1) :]
    scale = max(float(np.median(regrets)), enough / len(rows)) or 1.0
    penalty = SETTINGS.first_penalty * scale / np.abs(changes.data).mean()
    state = _State(
        choice=choice,
        best_choice=choice.copy(),
        slack=problem.rhs[rows] - usage[choice].sum(axis=0),
        dual=point.duals[rows],
        penalty=penalty + point.duals[rows],
        totals=np.array([regret[choice].sum(), np.inf]),
        chain=np.zeros(_LONGEST_CHAIN, np.int64),
    )
    chains = chains_per_option * len(regrets) // SETTINGS.stages + 1
    calls = -(-chains // SETTINGS.chains_per_call)
    temperatures = SETTINGS.first_temperature, SETTINGS.last_temperature
    seed = chains
    # If the stages end with no feasible point, as many again may follow at the last temperature.
    cooling = np.geomspace(*temperatures, SETTINGS.stages)
    for stage, temperature in enumerate(np.pad(cooling, (0, SETTINGS.stages), "edge")):
        if state.totals[1] <= enough or (stage >= SETTINGS.stages and state.totals[1] < np.inf):
            break
        for _ in range(calls):
            clock.check()
            seed = _anneal(listed, state, float(scale * temperature), chains // calls, seed)
        is_violated = state.slack < 0
        others = SETTINGS.general_growth if is_violated.any() else SETTINGS.penalty_decay
        state.penalty[:] *= np.where(is_violated, SETTINGS.penalty_growth, others)
    return options.take(state.best_choice) if state.totals[1] < np.inf else None


@inline_kernel
def _row_loss(state: _State, row: int, slack: float) -> float:
    return float(slack * state.dual[row] if slack >= 0 else -slack * state.penalty[row])


@inline_kernel
def _add(options: _Options, state: _State, option: int, sign: float) -> float:
    """Put a pattern into the rows, or with a sign of -1 take it out. Return the change in loss."""
    change: float = sign * options.regret[option]
    for entry in range(options.first_entries[option], options.first_entries[option + 1]):
        row = options.row[entry]
        before = state.slack[row]
        state.slack[row] = before - sign * options.amount[entry]
        change += _row_loss(state, row, state.slack[row]) - _row_loss(state, row, before)
    return change


@kernel
def _switch(options: _Options, state: _State, option: int) -> float:
    """Give a brick this pattern, and return the change in loss."""
    old = state.choice[options.brick[option]]
    state.choice[options.brick[option]] = option
    return _add(options, state, old, -1.0) + _add(options, state, option, 1.0)


@inline_kernel
def _worst_row(options: _Options, state: _State, length: int) -> int:
    """The row of the largest loss among those that the chain has touched, or -1."""
    worst, largest = -1, 0.0
    for link in range(2 * length):
        option = state.chain[link >> 1]
        if link & 1:
            option = state.choice[options.brick[option]]
        for entry in range(options.first_entries[option], options.first_entries[option + 1]):
            loss = _row_loss(state, options.row[entry], state.slack[options.row[entry]])
            if loss > largest:
                worst, largest = options.row[entry], loss
    return worst


@kernel
def _best_repair(options: _Options, state: _State, row: int, length: int) -> int:
    """The best move that gains in this row, by a brick that is not in the chain; or -1."""
    best, least = -1, np.inf
    slack = state.slack[row]
    loss = _row_loss(state, row, slack)
    for at in range(options.first_members[row], options.first_members[row + 1]):
        option = options.member[at]
        old = state.choice[options.brick[option]]
        freed = options.member_amount[at + old - option] - options.member_amount[at]
        gain = loss - _row_loss(state, row, slack + freed)
        if gain <= 0 or gain <= options.regret[option] - options.regret[old]:
            continue
        is_new = True
        for link in range(length):
            is_new &= options.brick[state.chain[link]] != options.brick[option]
        if is_new:
            change = _switch(options, state, option)
            _switch(options, state, old)
            if change < least:
                best, least = option, change
    return best


@kernel
def _anneal(options: _Options, state: _State, temperature: float, chains: int, seed: int) -> int:
    """Try chains that start with a random move. Return the next seed."""
    for _ in range(chains):
        seed, at = next_random(seed, len(options.movable))
        seed, draw = next_random(seed, _DRAWS)
        threshold = -temperature * np.log((draw + 1) / _DRAWS)
        option, length, change = options.movable[at], 0, 0.0
        if option == state.choice[options.brick[option]]:
            continue
        while option >= 0:
            state.chain[length] = state.choice[options.brick[option]]
            length += 1
            change += _switch(options, state, option)
            if change <= threshold or length == _LONGEST_CHAIN:
                break
            row = _worst_row(options, state, length)
            option = _best_repair(options, state, row, length) if row >= 0 else -1
        for link in range(length):
            old = state.chain[link]
            if change > threshold:
                _switch(options, state, old)
            else:
                now = state.choice[options.brick[old]]
                state.totals[0] += options.regret[now] - options.regret[old]
        if change <= threshold:
            _keep_if_best(state)
    return seed


@inline_kernel
def _keep_if_best(state: _State) -> None:
    loss = state.totals[0]
    for row in range(len(state.slack)):
        loss += state.slack[row] * state.dual[row] if state.slack[row] >= 0 else np.inf
        if loss >= state.totals[1]:
            break
    if loss < state.totals[1]:
        state.totals[1] = loss
        for brick in range(len(state.choice)):
            state.best_choice[brick] = state.choice[brick]
