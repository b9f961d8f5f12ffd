"""Ends of ranges in a real system, right to the last digit however the magnitudes are mixed.

Points are Python's integers on a very fine grid. After each LP, what the point still misses is
measured exactly, magnified, and handed back to the simplex method, which goes on from its basis.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.cell_bounds.system import SCALE, Conflict
from nfold_apps.core.runtime.clock import Clock

# The grid has so many digits below the input's last one, and so many of those are noise.
GUARD_DIGITS, _NOISE_DIGITS = 15, 4
_TOLERANCE = 10 ** (_NOISE_DIGITS - 2)
_FAR = 1e3 * SCALE
_MOST_PASSES = 20


class Polisher:
    """matrix @ x == sides within bounds, where each side may be off by its `noise`.

    The sides are mended by as little as will do, or else Conflict is raised.
    """

    def __init__(
        self, matrix: Matrix, sides: Array, noise: Array, bounds: Array, clock: Clock
    ) -> None:
        from scipy.sparse import eye_array, hstack

        rows, size = matrix.shape
        slack = np.array([np.zeros(2 * rows, object), np.tile(noise, 2)])
        loose = hstack([matrix, eye_array(rows), -eye_array(rows)], format="csr")
        # The largest figures are the likeliest to have lost digits.
        lengths = np.array([own.bit_length() for own in noise], float)
        costs = np.append(np.zeros(size), np.tile(1 + lengths.max(initial=0) - lengths, 2))
        start = np.clip(np.zeros(size + 2 * rows, object), *np.hstack([bounds, slack]))
        found = _Refined(loose, sides, np.hstack([bounds, slack]), costs, clock).solve(start)
        if found is None:
            raise ArithmeticError("The amounts could not be fitted")
        self.base: Array = found[:size]
        self._system = matrix, arrays.exact_product(matrix, self.base), bounds

    def ends(self, clock: Clock) -> Extremes:
        return Extremes(_Refined(*self._system, np.zeros(len(self.base)), clock), self.base)


class Extremes:
    def __init__(self, program: _Refined, base: Array) -> None:
        self._program, self._base = program, base

    def point(self, variable: int, side: int) -> Array | None:
        """A point with the variable at its low (0) or high (1) end; None if none was reached."""
        self._program.simplex.set_cost(variable, 1 - 2 * side)
        try:
            return self._program.solve(self._base)
        except Conflict:
            return None
        finally:
            self._program.simplex.set_cost(variable, 0.0)


def without_noise(x: Any) -> Any:
    step = 10**_NOISE_DIGITS
    return (x + step // 2) // step * step


class _Refined:
    def __init__(
        self, matrix: Matrix, sides: Array, bounds: Array, costs: Array, clock: Clock
    ) -> None:
        self._matrix, self._sides, self._bounds = matrix, sides, bounds
        zeros = np.zeros(len(sides))
        self.simplex = highs.Simplex(
            highs.Model(costs, 0 * costs, 0 * costs, matrix.tocsc(), zeros, zeros), clock
        )

    def solve(self, x: Array) -> Array | None:
        """Refine the exact point x by linear programs on its error, each at a finer scale."""
        for done in range(_MOST_PASSES):
            error = (self._sides - arrays.exact_product(self._matrix, x)).astype(np.float64)
            low, high = (self._bounds - x).astype(np.float64)
            miss = max(arrays.max_abs(error), low.max(), -high.min())
            if done and miss <= _TOLERANCE:
                return np.asarray(np.clip(x, *self._bounds))
            if not done:
                distances = np.append(low, high)
                miss = max(miss, arrays.max_abs(distances[np.isfinite(distances)]), 1.0)
            unit = 2.0 ** np.frexp(miss)[1] / SCALE
            low, high = (
                np.where(abs(d) > _FAR * unit, np.copysign(np.inf, d), d / unit)
                for d in (low, high)
            )
            self.simplex.move(low, high, error / unit)
            outcome = self.simplex.solve()
            if outcome.verdict == "infeasible":
                raise Conflict
            if outcome.x is None:
                return None
            # A variable that sits on a bound does so exactly.
            x = x + arrays.python_ints(np.rint(outcome.x * unit))
            x = np.where(outcome.x == high, self._bounds[1], x)
            x = np.where(outcome.x == low, self._bounds[0], x)
        return None
