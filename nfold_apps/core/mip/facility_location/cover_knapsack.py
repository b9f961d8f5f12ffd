"""The cheapest set of sites with enough capacity: a 0-1 covering knapsack.

Keeping the total capacity constraint in the Lagrangian subproblem gives a bound above the LP's
(Cornuejols, Sridharan and Thizy, "A comparison of heuristics and relaxations for the capacitated
plant location problem", 1991). Ours rounds the capacities up, so that dynamic programming is quick
and still gives a lower bound.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.facility_location.problem import FREE, OPEN, Cover
from nfold_apps.core.runtime.jit import kernel

# The capacity still needed is cut into so many parts, and each site's is rounded up to them.
_CAPACITY_PARTS = 1_024
# Above the relative rounding error of a sum of capacities.
_ROUNDING_TOLERANCE = 1e-12


def cost_of_covering(cover: Cover, site_values: Array, states: Array) -> float:
    """A lower bound on what must be paid beyond the open sites and those of negative value."""
    is_taken = (states == OPEN) | ((states == FREE) & (site_values <= 0))
    shortfall = cover.demand * (1 - _ROUNDING_TOLERANCE) - cover.capacities[is_taken].sum()
    if shortfall <= 0:
        return 0.0
    others = (states == FREE) & ~is_taken
    parts = np.ceil(np.minimum(cover.capacities[others] / shortfall, 1) * _CAPACITY_PARTS)
    table = np.append(0.0, np.full(_CAPACITY_PARTS, np.inf))
    _fill_table(site_values[others], parts.astype(np.int64), table)
    return float(table[-1])


@kernel
def _fill_table(costs: Array, weights: Array, table: Array) -> None:
    """Make ``table[p]`` the least cost of a set that weighs at least p."""
    for item in range(len(costs)):
        for parts in range(len(table) - 1, 0, -1):
            table[parts] = min(table[parts], table[max(parts - weights[item], 0)] + costs[item])
