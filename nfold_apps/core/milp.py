"""A program, or a part of one, as a single sparse model for HiGHS."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.bound import Prices, exact_prices, lower_bound
from nfold_apps.core.clock import Clock
from nfold_apps.core.lattice import integer_solution
from nfold_apps.core.objectives import Pieces
from nfold_apps.core.program import Constraints
from nfold_apps.core.solution import Record

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# On a grid, a bound within 1 of a value proves it. The rest is room for HiGHS's tolerances.
_GRID_GAP = 0.9
_BOUND_NOISE = 0.05
_SUM_NOISE = 2.0**-48
_ATTEMPTS = 3
# Past this, an error that HiGHS tolerates in a variable moves a row by a whole unit.
_LARGE_COEFFICIENT = 1e5


class Deviations:
    """One column for each piece of each free variable, counted from the point `centre`.

    Counting from a nearby point keeps the numbers that HiGHS sees small.
    """

    def __init__(self, constraints: Constraints, costs: Pieces, centre: Array) -> None:
        from scipy.sparse import vstack

        n, r, s, t = constraints.sizes
        ends = costs.ends(constraints.lower, constraints.upper)
        bricks, variables, pieces = np.nonzero(ends[..., 1:] > ends[..., :-1])
        left, right = ends[bricks, variables, pieces], ends[bricks, variables, pieces + 1]
        here = np.clip(centre[bricks, variables], left, right)
        link = _columns(constraints.link_entries, bricks, variables, r, 0)
        own = _columns(constraints.brick_entries, bricks, variables, n * s, s)
        errors = [constraints.link_error(centre), constraints.brick_error(centre).ravel()]
        sides = np.concatenate(errors).astype(np.float64)
        matrix = vstack([link, own], format="csc")
        rates = costs.slopes[bricks, variables, pieces]
        self.model = highs.Model(rates, left - here, right - here, matrix, sides, sides)
        self.is_exact = arrays.largest(sides) < EXACT_IN_DOUBLE
        self._centre, self._places = centre, bricks * t + variables

    def point(self, columns: Array) -> Array:
        moved = np.bincount(self._places, columns, self._centre.size)
        return np.asarray(self._centre + moved.reshape(self._centre.shape))


def _columns(
    entries: tuple[Array, Array, Array], bricks: Array, variables: Array, height: int, stride: int
) -> csc_array:
    from scipy.sparse import csc_array

    starts, rows, values = entries
    counts = np.diff(starts)[variables]
    pointers = np.concatenate([[0], np.cumsum(counts)])
    picked = np.arange(pointers[-1]) + np.repeat(starts[variables] - pointers[:-1], counts)
    owners = np.repeat(bricks, counts)
    data = (values[owners % len(values), picked], rows[picked] + owners * stride, pointers)
    matrix = csc_array(data, shape=(height, len(bricks)))
    matrix.eliminate_zeros()
    return matrix


def relax(
    constraints: Constraints, costs: Pieces, clock: Clock
) -> tuple[highs.Outcome, Prices | None]:
    """The linear relaxation by simplex: its point and value, and its prices."""
    centre = constraints.nearest(0.0)
    deviations = Deviations(constraints, costs, centre)
    simplex = highs.Simplex(deviations.model, clock)
    outcome = simplex.solve()
    if outcome.x is None:
        return outcome, None
    n, r, s, _ = constraints.sizes
    duals = simplex.duals()
    value = float(costs.value(centre)[0]) + outcome.bound
    prices = exact_prices(constraints, duals[:r], duals[r:].reshape(n, s))
    return replace(outcome, x=deviations.point(outcome.x), bound=value), prices


def solve_relaxation(record: Record, clock: Clock) -> Array:
    """Take what the relaxation proves. Return an integer point near its optimum."""
    constraints, costs = record.constraints, record.costs
    with clock.stage("simplex"):
        outcome, prices = relax(constraints, costs, clock)
    if outcome.x is None or prices is None or arrays.largest(outcome.x) >= EXACT_IN_DOUBLE:
        record.unbounded = outcome.verdict == "unbounded" and _has_ray(constraints, costs, clock)
        return constraints.nearest(0.0)
    near = constraints.nearest(outcome.x)
    record.offer(near)
    record.prices = prices.link
    record.prove(lower_bound(constraints, costs, prices, near), "the relaxation's bound (simplex)")
    return near


def _has_ray(constraints: Constraints, costs: Pieces, clock: Clock) -> bool:
    """Whether an integer direction that no bound stops lowers the cost, checked exactly."""
    for reach in (1.0, 2.0**6, 2.0**12, 2.0**24):
        cone = constraints.recession_cone(reach)
        rays = Record(cone, costs.at_infinity())
        branch(rays, cone, cone.nearest(0.0), clock, nodes=1000)
        if rays.value < -rays.tolerance(rays.value):
            return True
    return False


def rule_out_by_lattice(record: Record, near: Array, clock: Clock) -> None:
    """Branching can run without end on a parity conflict, so this comes first."""
    if record.x is None and integer_solution(record.constraints, near, clock) is None:
        record.prove(math.inf, "the equations have no integer solution (Hermite normal form)")


def branch(
    record: Record,
    box: Constraints,
    centre: Array,
    clock: Clock,
    *,
    bricks: Array | None = None,
    nodes: int | None = None,
) -> Fraction | float:
    """Search `box` by branch and bound, and return a lower bound on its points.

    `centre` lies within the box. If `bricks` is given, the others stay at `centre`.
    """
    part, costs, at = box, record.costs, np.s_[:] if bricks is None else bricks
    if bricks is not None:
        part, costs = box.of_bricks(bricks, centre), costs.of_bricks(bricks)
    least: Fraction | float = -math.inf
    for attempt in range(_ATTEMPTS):
        deviations = Deviations(part, costs, centre[at])
        model = deviations.model
        if not deviations.is_exact:
            break
        if record.unbounded:
            model = replace(model, cost=np.zeros_like(model.cost))
        offset, has_start = record.costs.value(centre)[0], record.offer(centre)
        # The optimum is at least this far from zero.
        size = max(record.bound, -record.value, 0)
        closing_gap = _GRID_GAP if costs.on_grid else record.tolerance(size) / 2
        outcome = highs.branch(
            model,
            clock,
            absolute_gap=closing_gap,
            relative_gap=(0.99 * record.gap, float(offset)),
            start=np.zeros_like(model.cost) if has_start else None,
            nodes=nodes,
            careful=attempt > 0 or arrays.largest(model.matrix.data) > _LARGE_COEFFICIENT,
        )
        if outcome.x is None:
            return math.inf if outcome.verdict == "infeasible" and not has_start else least
        x = centre.copy()
        x[at] = np.clip(deviations.point(outcome.x), -EXACT_IN_DOUBLE, EXACT_IN_DOUBLE)
        if not record.offer(x):
            continue
        if record.unbounded or not math.isfinite(outcome.bound):
            break
        # HiGHS's sums are rounded. If that hides the answer, count again from its point.
        noise = float(np.abs(model.cost) @ np.abs(outcome.x)) * _SUM_NOISE
        least = offset + Fraction(outcome.bound) - Fraction(noise + _BOUND_NOISE * costs.on_grid)
        value = record.costs.value(x)[0]
        enough = max(record.tolerance(value), 0.99 * costs.on_grid, record.gap * abs(float(value)))
        if outcome.verdict != "optimal" or value - least <= enough:
            break
        centre = x
    return least


def solve_whole(record: Record, near: Array, clock: Clock, nodes: int | None = None) -> None:
    centre = near if record.x is None else record.x
    with clock.stage("branch and bound"):
        bound = branch(record, record.constraints, centre, clock, nodes=nodes)
    record.prove(bound, "branch and bound on the whole program (HiGHS)")
