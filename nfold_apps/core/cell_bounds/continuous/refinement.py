"""LP iterative refinement: bounds that are right to the last digit at any mix of magnitudes.

After each LP, the residual is computed exactly, scaled up, and handed back to the simplex method,
which continues from its basis (Gleixner, Steffy and Wolter, "Iterative refinement for linear
programming", 2016). Ours refines the primal point only, and holds it in fixed point as Python's
integers rather than as fractions.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.cell_bounds.scaling import equilibrate
from nfold_apps.core.cell_bounds.system import SCALE, Conflict
from nfold_apps.core.runtime.clock import Clock

# The fixed-point numbers have this many digits below the input's last one.
GUARD_DIGITS = 15
# The last of those digits carry rounding errors, and are rounded away in results.
_INEXACT_DIGITS = 4
# The violation at which refinement stops, well within the inexact digits.
_TOLERANCE = 10 ** (_INEXACT_DIGITS - 2)
# A scaled bound beyond this is left out of the LP, which it would make ill-conditioned.
_FAR = 1e3 * SCALE
# Each pass gains many digits, so one that needs more than this is not converging.
_MAX_PASSES = 20


class RefinedComponent:
    """Solves ``matrix @ x == rhs`` within bounds, where each row may be off by its `rhs_error`.

    The right-hand side is corrected by as little as makes it feasible, or else Conflict is raised.
    `base` is the solution. All vectors are in fixed point, and `bounds` has the shape (2,
    variables).
    """

    def __init__(
        self, matrix: Matrix, rhs: Array, rhs_error: Array, bounds: Array, clock: Clock
    ) -> None:
        from scipy.sparse import eye_array, hstack

        rows, size = matrix.shape
        slack = np.array([np.zeros(2 * rows, object), np.tile(rhs_error, 2)])
        elastic = hstack([matrix, eye_array(rows), -eye_array(rows)], format="csr")
        # The largest numbers are the likeliest to have lost digits.
        lengths = np.array([row_error.bit_length() for row_error in rhs_error], float)
        costs = np.append(np.zeros(size), np.tile(1 + lengths.max(initial=0) - lengths, 2))
        start = np.clip(np.zeros(size + 2 * rows, object), *np.hstack([bounds, slack]))
        found = _RefinedLp(elastic, rhs, np.hstack([bounds, slack]), costs, clock).solve(start)
        if found is None:
            raise ArithmeticError("The amounts could not be fitted")
        self.base: Array = found[:size]
        self._system = matrix, arrays.exact_product(matrix, self.base), bounds

    def extremes(self, clock: Clock) -> RefinedExtremes:
        return RefinedExtremes(
            _RefinedLp(*self._system, np.zeros(len(self.base)), clock), self.base
        )


class RefinedExtremes:
    """Minimises or maximises one variable at a time, with a warm start."""

    def __init__(self, program: _RefinedLp, base: Array) -> None:
        self._program, self._base = program, base

    def point(self, variable: int, side: int) -> Array | None:
        """A point with the variable at its minimum (side 0) or maximum (1); None on failure."""
        self._program.simplex.set_cost(variable, 1 - 2 * side)
        try:
            return self._program.solve(self._base)
        except Conflict:
            return None
        finally:
            self._program.simplex.set_cost(variable, 0.0)


def round_inexact_digits(x: Any) -> Any:
    """Round a fixed-point number, or an array of them, to its exact digits."""
    step = 10**_INEXACT_DIGITS
    return (x + step // 2) // step * step


class _RefinedLp:
    """An LP with fixed-point data. Its costs are for the equilibrated columns."""

    def __init__(
        self, matrix: Matrix, rhs: Array, bounds: Array, costs: Array, clock: Clock
    ) -> None:
        self._matrix, self._rhs, self._bounds = matrix, rhs, bounds
        zeros = np.zeros(len(rhs))
        scaled, self._row_units, self._column_units = equilibrate(matrix)
        self.simplex = highs.Simplex(
            highs.Model(costs, 0 * costs, 0 * costs, scaled.tocsc(), zeros, zeros), clock
        )

    def solve(self, x: Array) -> Array | None:
        """Refine the fixed-point vector x by LPs on its residual, each at a finer scale."""
        for done in range(_MAX_PASSES):
            residual = (self._rhs - arrays.exact_product(self._matrix, x)).astype(np.float64)
            residual /= self._row_units
            low, high = (self._bounds - x).astype(np.float64) / self._column_units
            violation = max(arrays.max_abs(residual), low.max(), -high.min())
            if done and violation <= _TOLERANCE:
                return np.asarray(np.clip(x, *self._bounds))
            if not done:
                distances = np.append(low, high)
                violation = max(violation, arrays.max_abs(distances[np.isfinite(distances)]), 1.0)
            unit = 2.0 ** np.frexp(violation)[1] / SCALE
            low, high = (
                np.where(abs(d) > _FAR * unit, np.copysign(np.inf, d), d / unit)
                for d in (low, high)
            )
            self.simplex.set_bounds_and_rhs(low, high, residual / unit)
            outcome = self.simplex.solve()
            if outcome.status == "infeasible":
                raise Conflict
            if outcome.x is None:
                return None
            # A variable that sits on a bound does so exactly.
            x = x + arrays.python_ints(np.rint(outcome.x * unit * self._column_units))
            x = np.where(outcome.x == high, self._bounds[1], x)
            x = np.where(outcome.x == low, self._bounds[0], x)
        return None
