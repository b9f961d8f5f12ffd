"""Small systems with large coefficients, by the branch and bound of `branch_and_bound/exact.py`.

The least counts that give several percentages are a problem of simultaneous Diophantine
approximation. Its solutions lie far apart in a thin cone, where only branching along a reduced
lattice basis finds them, and only exact arithmetic can prove that there is none nearer.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import exact
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock


def needs_exact_search(system: System) -> bool:
    return system.is_hard_for_highs and len(system.lower) <= exact.SETTINGS.max_columns


def minimise_exactly(
    system: System, costs: Array, start: Array | None, clock: Clock
) -> ProgramIncumbent:
    """The best point and the dual bound that a limited effort gives. Points have shape (1, n)."""
    matrix, rhs = system.matrix.tocsc(), system.rhs.astype(np.int64)
    constraints = SparseConstraints(matrix, rhs, 0, system.lower[None], system.upper[None])
    incumbent = ProgramIncumbent(constraints, PiecewiseCosts.linear(costs[None]), 0.0)
    if start is not None:
        incumbent.submit(start[None].astype(np.int64))
    exact.solve(incumbent, clock)
    return incumbent
