"""Moves for a dense table of counts, from the searches of `cell_bounds`.

In a pattern from Gaussian elimination the attacker's LPs spread over the whole table, and their
solutions are far from integer. Local search on the table itself then finds moves much sooner.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.cell_bounds.bounds_solver import BoundsSolver
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.settings import SETTINGS


def add_integer_moves(audit: IncrementalAudit, clock: Clock) -> None:
    """Give the audit moves for its open requirements of a sliding level, if those are many."""
    problem = audit.problem
    unmet = [
        k
        for k in audit.open_requirements()
        if audit.requirements[k].levels == (0, 0, 1)
        and len(audit.requirements[k].cells) == 1
        and audit.need_of(k)
    ]
    if len(unmet) <= SETTINGS.many_open_requirements:
        return
    sensitive = np.array([audit.requirements[k].cells[0] for k in unmet])
    free = np.union1d(np.flatnonzero(audit.is_hidden & problem.is_movable), sensitive)
    matrix, (fall, rise) = problem.block(free).tocsr(), problem.slacks[:, free]
    # The variables are changes, so the true table is the origin.
    system = System(matrix, np.zeros(matrix.shape[0]), -fall, rise, integer=True)
    solver = BoundsSolver(system, SolveOptions(), clock, np.zeros(len(free)))
    variables = np.searchsorted(free, sensitive)
    solver.close_bounds(variables, clock, np.array([[np.inf], [-np.inf], [1.0]]), briefly=True)
    for k, variable in zip(unmet, variables.tolist(), strict=True):
        furthest = max(solver.intervals.attained[:, variable], key=abs)
        if furthest and audit.need_of(k):
            changes = solver.witness(variable, furthest)
            moved = np.flatnonzero(changes)
            move = dict(zip(free[moved].tolist(), changes[moved].tolist(), strict=True))
            audit.need_of(k, [audit.add_move(move)])
