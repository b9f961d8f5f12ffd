"""Branch and bound on the many tiny 0-1 programs into which a long table's cuts fall."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array, Compressed
from nfold_apps.core.runtime.jit import inline_kernel, kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NOISE, _NODES = 1e-9, 20_000
_OPEN, _TAKEN = 0, -1
# A cover must be cheaper by more than a last place, or ties would all be searched.
_LAST_PLACE = 1e-15


class SmallCovers:
    """The parts of ``matrix @ x >= least``. The kernel is worth loading only for many."""

    def __init__(self, matrix: csr_array, least: Array, costs: Array, *, is_many: bool) -> None:
        columns, self._is_many = matrix.tocsc(), is_many
        self._by_row = matrix.indptr, matrix.indices, matrix.data
        self._by_column = columns.indptr, columns.indices, columns.data
        self._missing, self._costs = least.copy(), costs
        self._states = np.zeros((2, len(costs)), np.int64)

    def solves(self, rows: Array, variables: Array, x: Array) -> bool:
        """Set x for one part's variables. Return whether that is proven to be the cheapest."""
        problem = self._by_row, self._by_column, self._missing, self._costs
        return self._is_many and _cheapest(*problem, rows, variables, self._states, x, _NODES)


@kernel
def _cheapest(
    by_row: Compressed,
    by_column: Compressed,
    missing: Array,
    costs: Array,
    rows: Array,
    variables: Array,
    states: Array,
    best: Array,
    nodes: int,
) -> bool:
    """`missing` is by how much each row falls short. Row 0 of `states` says whether a variable is
    open, taken, or barred from some depth on; row 1 is room for marks.
    """
    starts, columns, weights = by_row
    branched, taken = np.empty(len(variables) + 1, np.int64), np.empty(len(variables) + 1, np.int64)
    depth, cost, least, is_new = 0, 0.0, np.inf, True
    while depth >= 0:
        if is_new:
            nodes -= 1
            row, more = _tightest(by_row, missing, costs, rows, states, nodes)
            is_hopeful = nodes > 0 and cost + more < least * (1 - _LAST_PLACE)
            if is_hopeful and row < 0:
                least = cost
                for j in variables:
                    best[j] = states[0, j] == _TAKEN
            branched[depth], taken[depth] = row if is_hopeful else -1, -1
        if taken[depth] >= 0:
            cost -= costs[taken[depth]]
            _take(by_column, missing, taken[depth], -1.0)
            states[0, taken[depth]] = depth + 1
        choice, row = -1, branched[depth]
        for e in range(starts[max(row, 0)], starts[row + 1] if nodes > 0 and row >= 0 else 0):
            j = columns[e]
            if (
                weights[e] > 0
                and states[0, j] == _OPEN
                and (choice < 0 or costs[j] < costs[choice])
            ):
                choice = j
        taken[depth], is_new = choice, choice >= 0
        if is_new:
            cost, states[0, choice], depth = cost + costs[choice], _TAKEN, depth + 1
            _take(by_column, missing, choice, 1.0)
        else:
            for e in range(starts[max(row, 0)], starts[row + 1] if row >= 0 else 0):
                if states[0, columns[e]] == depth + 1:
                    states[0, columns[e]] = _OPEN
            depth -= 1
    return nodes > 0 and least < np.inf


@inline_kernel
def _take(by_column: Compressed, missing: Array, j: int, way: float) -> None:
    starts, rows, weights = by_column
    for e in range(starts[j], starts[j + 1]):
        missing[rows[e]] -= way * weights[e]


@inline_kernel
def _tightest(
    by_row: Compressed, missing: Array, costs: Array, rows: Array, states: Array, mark: int
) -> tuple[int, float]:
    """The short row with fewest open variables, or -1; and the least that mending all will cost."""
    (starts, columns, weights), best, fewest, more = by_row, -1, 0, 0.0
    for row in rows:
        if missing[row] <= _NOISE:
            continue
        count, cheapest, is_apart = 0, np.inf, True
        for e in range(starts[row], starts[row + 1]):
            if weights[e] > 0 and states[0, columns[e]] == _OPEN:
                count, cheapest = count + 1, min(cheapest, costs[columns[e]])
                is_apart &= states[1, columns[e]] != mark
        if best < 0 or count < fewest:
            best, fewest = row, count
        # Rows that share no variable each need one of their own.
        for e in range(starts[row], starts[row + 1] if is_apart else 0):
            if weights[e] > 0:
                states[1, columns[e]] = mark
        more += cheapest if is_apart else 0.0
    return best, more
