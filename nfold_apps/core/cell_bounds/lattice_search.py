"""A small system's whole solutions, as one of them plus short moves from a reduced basis.

With dense margins over many short factors, a step in one cell breaks dozens of rows, and search
and branching both get lost. A step along the basis breaks none, so only the bounds are left to
meet (Aardal, Hurkens and Lenstra, 2000).
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.local_search import LocalSearch, searched
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.numerics.lattice import reduced_solutions
from nfold_apps.core.runtime.clock import Clock

# The reduction takes about a second for 250 variables, and cannot be interrupted.
_MOST_VARIABLES = 400
# Moves keep away from variables with little room, which count as between these two.
_LEAST_ROOM, _MOST_ROOM = 0.05, 16.0
_RANK_NOISE = 1e-8


def independent(system: System) -> System:
    """A small system with no row that others imply. Rounding can only let more solutions in."""
    from scipy.linalg import qr

    if not system.matrix.nnz:
        return system
    triangle, order = qr(system.matrix.toarray().T, mode="r", pivoting=True)
    rows = np.sort(order[: (np.abs(np.diag(triangle)) > _RANK_NOISE).sum()])
    return System(system.matrix[rows], system.rhs[rows], system.lower, system.upper, system.integer)


class LatticeSearch:
    """Raises Conflict if the equations have no whole solution."""

    def __init__(self, system: System, clock: Clock) -> None:
        self._system, self.centre = system, LocalSearch(system).centre(clock)
        room, near = (
            np.minimum(self.centre - system.lower, system.upper - self.centre),
            np.rint(self.centre),
        )
        self._weights = np.rint(8 / np.sqrt(np.clip(room, _LEAST_ROOM, _MOST_ROOM)))
        free = np.flatnonzero(system.lower < system.upper)
        loose = independent(system.part(free, near)[0])
        sides, weights = (
            own.astype(np.int64).astype(object)
            for own in (loose.rhs - loose.matrix @ near[free], self._weights[free])
        )
        if (found := reduced_solutions(loose.matrix, sides, weights, clock)) is None:
            raise Conflict
        self._origin, self._basis = near, np.zeros((len(near), found[1].shape[1]))
        self._origin[free] += found[0].astype(float)
        self._basis[free] = found[1]
        self._axes, self._triangle = np.linalg.qr(self._basis * self._weights[:, None])

    @staticmethod
    def suits(system: System) -> bool:
        is_small = len(system.lower) <= _MOST_VARIABLES and np.isfinite(system.lower).all()
        return bool(is_small and system.integer and len(system.rhs))

    def within(self, lower: Array, upper: Array) -> System:
        """The system's variables, and then how often each move is taken."""
        from scipy.sparse import csr_array, eye_array, hstack

        matrix = hstack([eye_array(len(lower)), csr_array(-self._basis)], format="csr")
        endless = np.full(self._basis.shape[1], np.inf)
        bounds = np.append(lower, -endless), np.append(upper, endless)
        return System(matrix, self._origin, *bounds, integer=True)

    def nearest(self, x: Array) -> Array:
        """A point of `within`'s equations near x, by Babai's nearest planes."""
        rest, times = (
            self._axes.T @ ((x - self._origin) * self._weights),
            np.zeros(len(self._triangle)),
        )
        for k in reversed(range(len(times))):
            times[k] = np.rint((rest[k] - self._triangle[k] @ times) / self._triangle[k, k])
        return np.append(self._origin + self._basis @ times, times)

    def searched(self, lower: Array, upper: Array, near: Array, clock: Clock) -> Array | None:
        """A verified solution within these bounds, by local search from a real point."""
        x = searched(self.within(lower, upper), clock, self.nearest(near))
        return x[: len(near)] if x is not None and self._system.fits(x[: len(near)]) else None
