"""One run of HiGHS on a program of which only some variables must be whole."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.mip.problem import MipProblem
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.runtime.clock import Clock

# Wider quantities and larger entries are scaled down to so many bits, and costs to so many.
_ENTRY_BITS, _COST_BITS = 13, 21
# Costs that are a rate times a quantity often lie this near to whole cents.
_NEARLY_ON_GRID, _MOST_DECIMALS = 1e-10, 2

# Some variables' places, and values that they may not all have.
NoGoodCut = tuple[Array, Array]


@dataclass(frozen=True)
class MipResult:
    x: Array | None
    # -inf where HiGHS's word cannot be taken.
    bound: Value


class ScaledMip:
    """A column for each piece of each free variable, counted from its lower bound.

    Fixed variables may hold fractions, and then no bound is claimed.
    """

    def __init__(self, program: MipProblem, is_whole: Array) -> None:
        self._program, region, costs = program, program.constraints, program.costs
        free = np.flatnonzero(region.lower < region.upper)
        own = costs.of_variables(free)
        ends = own.piece_bounds(region.lower[free], region.upper[free])
        owners, pieces = np.nonzero(ends[:, 1:] > ends[:, :-1])
        self._places, self._starts = free[owners], ends[owners, pieces]
        widths, self._is_whole = ends[owners, pieces + 1] - self._starts, is_whole[self._places]
        self._scales = np.where(self._is_whole, 1.0, _scale_to(widths, _ENTRY_BITS))
        self._widths = widths / self._scales
        self._set_costs(own.slopes[owners, pieces] * self._scales)
        self._set_rows()
        self._offset = costs.value(np.rint(region.lower).astype(np.int64))[0] * costs.unit

    def _set_costs(self, rates: Array) -> None:
        """Also `_unit`, their unit of money, and `noise`, by which a bound may be off."""
        costs, self._step, self._shade = self._program.costs, Fraction(0), 0.0
        self._unit = costs.unit
        if not costs.is_integral and rates.min(initial=0) >= 0 and self._is_whole[rates != 0].all():
            for decimals in range(_MOST_DECIMALS + 1):
                cents = rates * float(costs.unit * 10**decimals)
                if (np.abs(cents - np.rint(cents)) <= _NEARLY_ON_GRID * cents).all():
                    rates, self._shade = np.rint(cents), 2 * _NEARLY_ON_GRID
                    self._unit = self._step = Fraction(1, 10**decimals)
                    break
        top = arrays.max_abs(rates)
        self.bound_tolerance = tolerances.continuous_bound_tolerance(top) * float(self._unit)
        scale = float(_scale_to(np.array(top), _COST_BITS))
        self._rates, self._unit = rates / scale, self._unit * int(scale)

    def _set_rows(self) -> None:
        region = self._program.constraints
        matrix, sides = region.columns(self._places), region.rhs - region.matrix @ region.lower
        self._is_exact = bool((region.lower == np.rint(region.lower)).all())
        self._is_exact &= (
            arrays.max_abs(abs(region.matrix) @ np.abs(region.lower)) < arrays.EXACT_IN_DOUBLE
        )
        matrix.data *= np.repeat(self._scales, np.diff(matrix.indptr))
        tops = np.zeros(region.row_count)
        np.maximum.at(tops, matrix.indices, np.abs(matrix.data))
        is_kept = (tops > 0) | ((sides != 0) & self._is_exact)
        scales = _scale_to(tops, _ENTRY_BITS)
        # Quantities that were scaled down alike keep entries of 1.
        least = np.full(region.row_count, np.inf)
        np.minimum.at(least, matrix.indices, np.repeat(self._scales, np.diff(matrix.indptr)))
        scales = np.maximum(scales, np.where(tops > 0, least, 1.0))
        matrix.data /= scales[matrix.indices]
        self._matrix, self._sides = matrix[np.flatnonzero(is_kept)], (sides / scales)[is_kept]
        self._is_scaled = bool((scales > 1).any())

    @cached_property
    def is_trusted(self) -> bool:
        widths = self._widths[self._is_whole]
        return self._is_exact and tolerances.is_well_scaled(self._matrix, self._sides, widths)

    def solve(
        self,
        incumbent: IncumbentView,
        clock: Clock,
        *,
        start: Array | None = None,
        cuts: Sequence[NoGoodCut] = (),
    ) -> MipResult:
        """Go on until HiGHS's own best point, or the incumbent's, is settled."""
        unit, offset = float(self._unit), float(self._offset)
        paid = float(incumbent.offset) + offset
        grid = float(self._step) or incumbent.gap_tolerance(-incumbent.offset)

        def watch(value: float, bound: float) -> bool:
            if not cuts:
                incumbent.report_progress(value * unit + offset, bound * unit + offset)
            return incumbent.is_closed_by(self._proven(bound))

        outcome = highs.branch_mixed(
            *self._model(cuts),
            clock,
            absolute_gap=max(0.95 * grid - self.bound_tolerance, 0.0) / unit,
            relative_gap=(0.99 * incumbent.relative_gap_limit, paid / unit),
            start=None if start is None or cuts else self._columns(start),
            tight_feasibility=self._is_scaled,
            should_stop=watch,
        )
        return self._result(outcome)

    def find_point(self, allowance: float, nodes: int, clock: Clock) -> Array | None:
        """A short search, which is content to be so much money off."""
        gap = allowance / float(self._unit)
        outcome = highs.branch_mixed(
            *self._model(()), clock, absolute_gap=gap, node_limit=nodes, as_heuristic=True
        )
        return self._point(outcome.x)

    def solve_fully(self, clock: Clock) -> MipResult:
        """For a tiny model."""
        outcome = highs.branch_mixed(*self._model(()), clock, absolute_gap=0.0)
        return self._result(outcome)

    def _result(self, outcome: highs.RunOutcome) -> MipResult:
        bound = math.inf if outcome.verdict == "infeasible" else outcome.bound
        return MipResult(self._point(outcome.x), self._proven(bound))

    def _proven(self, bound: float) -> Value:
        if not self.is_trusted:
            return -math.inf
        if not math.isfinite(bound):
            return bound
        proven = Fraction(bound) * self._unit - Fraction(
            self.bound_tolerance + tolerances.SUM_TOLERANCE * abs(bound * self._unit)
        )
        if self._step:
            proven = math.ceil(proven / self._step) * self._step * (1 - Fraction(self._shade))
        return self._offset + proven

    def _columns(self, x: Array) -> Array:
        return np.asarray(np.clip((x[self._places] - self._starts) / self._scales, 0, self._widths))

    def _point(self, columns: Array | None) -> Array | None:
        if columns is None:
            return None
        lower, moved = self._program.constraints.lower, columns[: len(self._places)] * self._scales
        return np.asarray(lower + np.bincount(self._places, moved, len(lower)))

    def _model(self, cuts: Sequence[NoGoodCut]) -> tuple[highs.Model, Array]:
        """The model, and which of its columns are whole."""
        from scipy.sparse import vstack

        matrix, low, high = self._matrix.copy(), self._sides, self._sides
        for places, values in cuts:
            rows, least = self._differing(places, values, matrix.shape[1])
            matrix.resize(matrix.shape[0], rows.shape[1])
            matrix = vstack([matrix, rows], format="csc")
            low, high = np.append(low, least), np.append(high, least + np.inf)
        flags = np.ones(matrix.shape[1] - len(self._places))
        upper = np.append(self._widths, flags)
        model = highs.Model(np.append(self._rates, 0 * flags), 0 * upper, upper, matrix, low, high)
        return model, np.append(self._is_whole, flags > 0)

    def _differing(self, places: Array, values: Array, width: int) -> tuple[Matrix, Array]:
        """Rows, and their least values, by which some of these variables must differ.

        One that is not at a bound needs two new flags, for lying above and for lying below.
        """
        from scipy.sparse import lil_array

        region = self._program.constraints
        lower, upper = region.lower[places], region.upper[places]
        if ((values < lower) | (values > upper)).any():
            return lil_array((0, width)), np.zeros(0)
        at = np.flatnonzero(lower < upper)
        columns = np.searchsorted(self._places, places[at])
        here, most = (values - lower)[at], (upper - lower)[at]
        inner = np.flatnonzero((here > 0) & (here < most))
        rows = lil_array((1 + 2 * len(inner), width + 2 * len(inner)))
        rows[0, columns], rows[0, width:] = 1.0 * (here == 0) - (here == most), 1
        least = [1 - most[here == most].sum()]
        for count, k in enumerate(inner):
            above, below = 2 * count, 2 * count + 1
            rows[1 + above, [columns[k], width + above]] = 1, -(here[k] + 1)
            rows[1 + below, [columns[k], width + below]] = -1, -(most[k] - here[k] + 1)
            least += [0, -most[k]]
        return rows, np.array(least)


def _scale_to(values: Array, bits: int) -> Array:
    """Powers of two, from 1 up, that bring the values down to so many bits."""
    return np.asarray(2.0 ** np.maximum(np.frexp(values)[1] - bits, 0))
