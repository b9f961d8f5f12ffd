"""Depth-first branch and bound for the many tiny components of a long table's master problem.

It branches on the violated row with the fewest open variables, and tries those in order of cost.
The bound comes from a greedy packing of rows that share no variable, as is usual in set covering.
No LP is solved.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array, Compressed
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.suppression.settings import SETTINGS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A row that falls short by no more than this is satisfied.
_TOLERANCE = 1e-9
# A solution must be cheaper by more than a rounding error, or all ties would be searched.
_LAST_PLACE = 1e-15
# The rows of `states`. A mark says at which node the variable was last in a packed row.
_STATUS = 0
_MARK = 1
# The status of a variable. A positive status d means that it is fixed to 0 from depth d on.
_OPEN = 0
_TAKEN = -1


class SmallComponentSolver:
    """Solves components of ``matrix @ x >= rhs``. The kernel is worth loading only for many."""

    def __init__(self, matrix: csr_array, rhs: Array, costs: Array, *, is_many: bool) -> None:
        columns = matrix.tocsc()
        self._is_many = is_many
        self._by_row = matrix.indptr, matrix.indices, matrix.data
        self._by_column = columns.indptr, columns.indices, columns.data
        self._deficits, self._costs = rhs.copy(), costs
        self._states = np.zeros((2, len(costs)), np.int64)

    def try_to_solve(self, rows: Array, variables: Array, x: Array) -> bool:
        """Set x for one component's variables. Return whether that is proven to be the cheapest."""
        arrays = self._by_row, self._by_column, self._deficits, self._costs
        return self._is_many and _branch_and_bound(
            *arrays, rows, variables, self._states, x, SETTINGS.kernel_nodes
        )


@kernel
def _branch_and_bound(
    by_row: Compressed,
    by_column: Compressed,
    deficits: Array,
    costs: Array,
    rows: Array,
    variables: Array,
    states: Array,
    incumbent: Array,
    nodes: int,
) -> bool:
    """Write the cheapest solution into `incumbent`. Return whether it was proven within `nodes`.

    `deficits` is by how much each row falls short. It and the statuses are restored on return.
    """
    starts, columns, weights = by_row
    # By depth: the row that is branched on, and the variable that is set to 1 for it, or -1.
    branched, taken = np.empty(len(variables) + 1, np.int64), np.empty(len(variables) + 1, np.int64)
    depth = 0
    cost = 0.0
    incumbent_cost = np.inf
    is_new = True
    while depth >= 0:
        if is_new:
            nodes -= 1
            row, cost_to_come = _branching_row_and_bound(
                by_row, deficits, costs, rows, states, nodes
            )
            may_improve = nodes > 0 and cost + cost_to_come < incumbent_cost * (1 - _LAST_PLACE)
            if may_improve and row < 0:
                incumbent_cost = cost
                for j in variables:
                    incumbent[j] = states[_STATUS, j] == _TAKEN
            branched[depth], taken[depth] = row if may_improve else -1, -1
        # Back from a child: fix its variable to 0 for the remaining children.
        if taken[depth] >= 0:
            cost -= costs[taken[depth]]
            _update_deficits(by_column, deficits, taken[depth], -1.0)
            states[_STATUS, taken[depth]] = depth + 1
        choice, row = -1, branched[depth]
        for e in range(starts[max(row, 0)], starts[row + 1] if nodes > 0 and row >= 0 else 0):
            j = columns[e]
            if (
                weights[e] > 0
                and states[_STATUS, j] == _OPEN
                and (choice < 0 or costs[j] < costs[choice])
            ):
                choice = j
        taken[depth], is_new = choice, choice >= 0
        if is_new:
            cost += costs[choice]
            states[_STATUS, choice] = _TAKEN
            depth += 1
            _update_deficits(by_column, deficits, choice, 1.0)
        else:
            # No child is left: release the variables that this node fixed.
            for e in range(starts[max(row, 0)], starts[row + 1] if row >= 0 else 0):
                if states[_STATUS, columns[e]] == depth + 1:
                    states[_STATUS, columns[e]] = _OPEN
            depth -= 1
    return nodes > 0 and incumbent_cost < np.inf


@inline_kernel
def _update_deficits(by_column: Compressed, deficits: Array, j: int, direction: float) -> None:
    starts, rows, weights = by_column
    for e in range(starts[j], starts[j + 1]):
        deficits[rows[e]] -= direction * weights[e]


@inline_kernel
def _branching_row_and_bound(
    by_row: Compressed, deficits: Array, costs: Array, rows: Array, states: Array, mark: int
) -> tuple[int, float]:
    """The violated row with the fewest open variables, or -1; and a bound on the cost to come."""
    starts, columns, weights = by_row
    best, fewest = -1, 0
    cost_to_come = 0.0
    for row in rows:
        if deficits[row] <= _TOLERANCE:
            continue
        count, cheapest, is_disjoint = 0, np.inf, True
        for e in range(starts[row], starts[row + 1]):
            if weights[e] > 0 and states[_STATUS, columns[e]] == _OPEN:
                count, cheapest = count + 1, min(cheapest, costs[columns[e]])
                is_disjoint &= states[_MARK, columns[e]] != mark
        if best < 0 or count < fewest:
            best, fewest = row, count
        # Rows that share no variable each need a separate one.
        for e in range(starts[row], starts[row + 1] if is_disjoint else 0):
            if weights[e] > 0:
                states[_MARK, columns[e]] = mark
        cost_to_come += cheapest if is_disjoint else 0.0
    return best, cost_to_come
