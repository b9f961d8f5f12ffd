"""The capacitated facility location problem, generalised to any program with sites.

A *site* is whatever has a fixed cost and owns variables: a depot, or a lane in a mesh of hubs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts

# The states of a site. CLOSED and OPEN equal False and True, so a mask converts to states.
CLOSED = 0
OPEN = 1
FREE = 2
# A sum of capacities may have been rounded down by this share.
_ROUNDING_TOLERANCE = 1e-12


class Cover(NamedTuple):
    """A total capacity constraint: the open sites' capacities add up to at least the demand."""

    capacities: Array
    demand: float

    def fewest_sites(self, states: Array) -> float:
        """The least number of free sites that must open as well; inf if all are too few."""
        largest_first = np.sort(self.capacities[states == FREE])[::-1]
        totals = np.cumsum(np.append(self.capacities[states == OPEN].sum(), largest_first))
        count = int(np.searchsorted(totals, self.demand * (1 - _ROUNDING_TOLERANCE)))
        return count if count < len(totals) else np.inf


@dataclass(frozen=True)
class FacilityLocation:
    """An LP relaxation with every site open. A site that closes loses its variables and rows."""

    constraints: SparseConstraints
    costs: PiecewiseCosts
    # The site of each variable, and of each row. -1 marks those that belong to none.
    site_of_column: Array
    site_of_row: Array
    # Whether each variable is a slack, which only says that its row is "at most".
    is_slack: Array
    # For each variable, the quantity of goods that one unit of it stands for; 0 if it is no flow.
    quantities: Array
    # For each site: its fixed cost in money; and OPEN, CLOSED or FREE.
    fixed_costs: Array
    states: Array
    # One for each echelon that all goods pass.
    covers: tuple[Cover, ...]
    max_open: int

    def may_be_feasible(self, states: Array) -> bool:
        """Whether the sites that are not closed have enough capacity, within `max_open`."""
        may_still_open = self.max_open - int(np.count_nonzero(states == OPEN))
        return may_still_open >= 0 and all(
            cover.fewest_sites(states) <= may_still_open for cover in self.covers
        )
