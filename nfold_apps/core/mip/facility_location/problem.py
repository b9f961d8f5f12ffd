"""The capacitated facility location problem, generalised to any convex program with sites."""

from __future__ import annotations

from dataclasses import dataclass

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts


@dataclass(frozen=True)
class FacilityLocation:
    """A convex program with every site open. A site that closes loses its variables and rows."""

    constraints: SparseConstraints
    costs: PiecewiseCosts
    # The site of each variable, and of each row. -1 marks those that belong to none.
    site_of_column: Array
    site_of_row: Array
    # For each variable, the quantity of goods that one unit of it stands for.
    quantities: Array
    # For each site: its fixed cost in money; OPEN, CLOSED or FREE; and its capacity.
    fixed_costs: Array
    states: Array
    capacities: Array
    # The open sites' capacities must add up to at least this.
    required_capacity: float
    max_open: int
