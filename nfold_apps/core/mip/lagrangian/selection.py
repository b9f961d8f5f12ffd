"""Which configurations, and which changes of their flows, go into a core problem.

Each brick gets a limit on the regret, and all within it are taken. For a good plan, the limits
admit the cheapest ways to relieve or fill each tight row. For a bound, all bricks have one limit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.lagrangian.enumeration import Configurations
from nfold_apps.core.mip.lagrangian.problem import BrickProblem


class Selection(NamedTuple):
    """A part of some `Configurations`."""

    # For each configuration.
    is_chosen: Array
    # For each of their arcs.
    may_rise: Array
    may_fall: Array

    def least_regret_outside(self, listed: Configurations) -> float:
        regret, is_chosen = listed.regret[listed.owner], self.is_chosen[listed.owner]
        left_out = (
            listed.unlisted_regret,
            listed.regret[~self.is_chosen],
            (regret + listed.rise_cost)[is_chosen & ~self.may_rise],
            (regret + listed.fall_cost)[is_chosen & ~self.may_fall],
        )
        return float(np.concatenate(left_out).min(initial=np.inf))


def within(listed: Configurations, limits: Array, moved: float = 1.0) -> Selection:
    """All within each brick's limit. A change of flow counts as one of `moved` units."""
    room = (limits[listed.brick] - listed.regret) / moved
    room_of_arc = np.minimum(room[listed.owner], np.finfo(float).max)
    return Selection(room >= 0, listed.rise_cost <= room_of_arc, listed.fall_cost <= room_of_arc)


def limit_for_size(listed: Configurations, size: int) -> float:
    """The regret up to which there are about so many configurations and free arcs."""
    changes = listed.regret[listed.owner] + np.minimum(listed.rise_cost, listed.fall_cost)
    regrets = np.append(listed.regret, changes)
    return float(np.partition(regrets, size)[size]) if size < len(regrets) else np.inf


def limits_for_rows(
    problem: BrickProblem,
    listed: Configurations,
    key_units: Array,
    wanted: tuple[Array, Array],
    moved: float,
) -> Array:
    """Limits that admit the cheapest bricks to change each row, counted from `key_units`.

    `wanted` says for each row how many bricks should be able to relieve it, and how many to fill
    it. A brick that is not needed gets -1.
    """
    by_arc = problem.matrix.T.tocsr()
    points = listed.best_points(problem)
    key_usage = problem.patterns_of(key_units) @ by_arc
    changes = (points.units @ by_arc - key_usage[listed.brick]).tocoo()
    moves = [(changes.col, changes.data, changes.row, listed.regret[changes.row])]
    for sign, costs in ((1, listed.rise_cost), (-1, listed.fall_cost)):
        # Only a move away from the key counts. A cost of 0 may be that of going there and back.
        is_away = sign * (listed.units - key_units[listed.arc]) >= 0
        at = np.flatnonzero((costs > 0) & (costs < np.inf) & is_away)
        changes = by_arc[listed.arc[at]].tocoo()
        at = at[changes.row]
        regret = listed.regret[listed.owner[at]] + costs[at] * moved
        moves.append((changes.col, sign * changes.data, listed.owner[at], regret))
    row, amount, owner, regret = map(np.concatenate, zip(*moves, strict=True))
    brick = listed.brick[owner]
    group = row + len(problem.rhs) * (amount > 0).astype(np.int64)
    counts = np.concatenate(wanted)

    at = np.flatnonzero(counts[group])
    at = at[np.lexsort((regret[at], group[at]))]
    # Only a brick's cheapest move counts.
    _, firsts = np.unique(group[at] * problem.brick_count + brick[at], return_index=True)
    at = at[np.sort(firsts)]
    at = at[np.arange(len(at)) - np.searchsorted(group[at], group[at]) < counts[group[at]]]
    limits = np.full(problem.brick_count, -1.0)
    np.maximum.at(limits, brick[at], regret[at])
    return limits
