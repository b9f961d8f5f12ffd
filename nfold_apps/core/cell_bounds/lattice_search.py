"""Lattice reformulation: all integer solutions, as one of them plus a reduced kernel basis.

The source is Aardal, Hurkens and Lenstra, "Solving a system of linear Diophantine equations with
lower and upper bounds on the variables", 2000. Ours weights each variable by its distance from its
bounds, and runs local search on the reformulation as well as branching.

With dense margins over many short factors, a step in one cell violates dozens of rows, and both
local search and branching stall. A step along the basis violates none, so only the bounds are left
to meet.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.local_search import LocalSearch, find_by_local_search
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.numerics.lattice import reduced_solutions
from nfold_apps.core.runtime.clock import Clock

# A variable with little slack gets a large weight, so that basis vectors avoid it. Slacks are
# clipped to this range, which limits the ratio of the weights.
_MIN_SLACK = 0.05
_MAX_SLACK = 16.0
# A smaller diagonal entry of a QR factorisation counts as zero.
_RANK_TOLERANCE = 1e-8


def without_dependent_rows(system: System) -> System:
    """Drop linearly dependent rows, by dense QR. A rounding error can only relax the system."""
    from scipy.linalg import qr

    if not system.matrix.nnz:
        return system
    triangle, order = qr(system.matrix.toarray().T, mode="r", pivoting=True)
    rows = np.sort(order[: (np.abs(np.diag(triangle)) > _RANK_TOLERANCE).sum()])
    return System(system.matrix[rows], system.rhs[rows], system.lower, system.upper, system.integer)


class LatticeSearch:
    """The reformulation of a small system.

    Raises Conflict if its equations have no integer solution.
    """

    def __init__(self, system: System, clock: Clock) -> None:
        self._system = system
        self.centre = LocalSearch(system).centre(clock)
        slack = np.minimum(self.centre - system.lower, system.upper - self.centre)
        near = np.rint(self.centre)
        self._weights = np.rint(8 / np.sqrt(np.clip(slack, _MIN_SLACK, _MAX_SLACK)))
        free = np.flatnonzero(system.lower < system.upper)
        reduced = without_dependent_rows(system.subsystem(free, near)[0])
        rhs = (reduced.rhs - reduced.matrix @ near[free]).astype(np.int64).astype(object)
        weights = self._weights[free].astype(np.int64).astype(object)
        if (found := reduced_solutions(reduced.matrix, rhs, weights, clock)) is None:
            raise Conflict
        offset, basis = found
        # The solutions of the equations are origin + basis @ multipliers, for integer multipliers.
        self._origin = near
        self._origin[free] += offset.astype(float)
        self._basis = np.zeros((len(near), basis.shape[1]))
        self._basis[free] = basis
        self._q, self._r = np.linalg.qr(self._basis * self._weights[:, None])

    @staticmethod
    def is_applicable(system: System) -> bool:
        is_small = (
            len(system.lower) <= SETTINGS.max_lattice_variables and np.isfinite(system.lower).all()
        )
        return bool(is_small and system.integer and len(system.rhs))

    def reformulation(self, lower: Array, upper: Array) -> System:
        """A system in the original variables, with these bounds, and then the free multipliers."""
        from scipy.sparse import csr_array, eye_array, hstack

        matrix = hstack([eye_array(len(lower)), csr_array(-self._basis)], format="csr")
        infinite = np.full(self._basis.shape[1], np.inf)
        bounds = np.append(lower, -infinite), np.append(upper, infinite)
        return System(matrix, self._origin, *bounds, integer=True)

    def nearest(self, x: Array) -> Array:
        """A lattice point near x and then its multipliers, by Babai's nearest plane method."""
        projection = self._q.T @ ((x - self._origin) * self._weights)
        multipliers = np.zeros(len(self._r))
        for k in reversed(range(len(multipliers))):
            multipliers[k] = np.rint((projection[k] - self._r[k] @ multipliers) / self._r[k, k])
        return np.append(self._origin + self._basis @ multipliers, multipliers)

    def find_solution(self, lower: Array, upper: Array, near: Array, clock: Clock) -> Array | None:
        """A verified solution within these bounds, by local search from a fractional point."""
        x = find_by_local_search(self.reformulation(lower, upper), clock, self.nearest(near))
        return (
            x[: len(near)] if x is not None and self._system.is_feasible(x[: len(near)]) else None
        )
