"""A program, or a part of one, as a single sparse model for HiGHS."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.model.constraints import Region
from nfold_apps.core.model.objectives import Pieces
from nfold_apps.core.model.solution import Record
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.numerics.dual_bounds import (
    affordable,
    exact_prices,
    lower_bound,
    within_budget,
)
from nfold_apps.core.numerics.lattice import has_integer_solution
from nfold_apps.core.runtime.clock import Clock

# On a grid, a bound within 1 of a value proves it. The rest is room for HiGHS's tolerances.
_GRID_GAP = 0.95
_ATTEMPTS, _TIGHT_NODES = 4, 200


class Deviations:
    """One column for each piece of each free variable, counted from the point `centre`.

    Counting from a nearby point keeps the numbers that HiGHS sees small. Rows that hold already,
    and have no free variable, are left out.
    """

    def __init__(self, constraints: Region, costs: Pieces, centre: Array) -> None:
        from scipy.sparse import csc_array

        free = np.flatnonzero(constraints.lower < constraints.upper)
        own = costs.of_variables(free)
        ends = own.ends(constraints.lower.ravel()[free], constraints.upper.ravel()[free])
        owners, pieces = np.nonzero(ends[:, 1:] > ends[:, :-1])
        left, right = ends[owners, pieces], ends[owners, pieces + 1]
        self._centre, self._places = centre, free[owners]
        here = np.clip(centre.ravel()[self._places], left, right)
        self._left, self._right, self._here = left, right, here
        columns, errors = constraints.columns(self._places), constraints.error(centre)
        self.is_kept = errors != 0
        self.is_kept[columns.indices] = True
        self.sides = errors[self.is_kept]
        rows = (np.cumsum(self.is_kept) - 1).astype(np.int32)[columns.indices]
        entries = columns.data, rows, columns.indptr.astype(np.int32)
        matrix = csc_array(entries, shape=(len(self.sides), len(owners)))
        sides, rates = self.sides.astype(np.float64), own.slopes[owners, pieces]
        self.model = highs.Model(rates, left - here, right - here, matrix, sides, sides)
        self.is_exact = arrays.largest(sides) < EXACT_IN_DOUBLE

    def columns_of(self, variables: Sequence[int]) -> list[int]:
        firsts = np.searchsorted(self._places, variables, "left")
        ends = np.searchsorted(self._places, variables, "right")
        return [column for span in map(range, firsts, ends) for column in span]

    def bounds_within(self, box: Region, columns: int | slice = slice(None)) -> tuple[Array, Array]:
        """The lower and upper bounds that keep some columns' variables within a smaller box."""
        variables, left, right = self._places[columns], self._left[columns], self._right[columns]
        lower = np.clip(box.lower.ravel()[variables], left, right)
        upper = np.clip(box.upper.ravel()[variables], left, right)
        return lower - self._here[columns], upper - self._here[columns]

    def point(self, columns: Array) -> Array:
        moved = np.bincount(self._places, columns, self._centre.size)
        return np.asarray(self._centre + moved.reshape(self._centre.shape))


def relax(
    constraints: Region, costs: Pieces, centre: Array, clock: Clock
) -> tuple[highs.Outcome, Array | None]:
    """The linear relaxation by simplex: its point and change in cost, and the rows' prices."""
    deviations = Deviations(constraints, costs, centre)
    simplex = highs.Simplex(deviations.model, clock)
    outcome = simplex.solve()
    if outcome.x is None:
        return outcome if deviations.is_exact else highs.Outcome("stopped"), None
    prices = np.zeros(constraints.height)
    prices[deviations.is_kept] = simplex.duals()
    return replace(outcome, x=deviations.point(outcome.x)), prices


def solve_relaxation(record: Record, clock: Clock) -> Array:
    """Take what the relaxation proves. Return an integer point near its optimum."""
    constraints, costs = record.constraints, record.costs
    near = constraints.nearest(0.0) if record.x is None else record.x
    for _ in range(_ATTEMPTS):
        with clock.stage("simplex"):
            outcome, duals = relax(constraints, costs, near, clock)
        if outcome.verdict == "infeasible" and record.x is None:
            record.prove(math.inf, "the relaxation has no point (simplex)")
        if outcome.x is None or duals is None or arrays.largest(outcome.x) >= EXACT_IN_DOUBLE:
            record.unbounded = outcome.verdict == "unbounded" and has_ray(record, clock)
            break
        near, moved = constraints.nearest(outcome.x), arrays.largest(outcome.x - near)
        record.offer(near)
        record.prices = duals
        # A price that is off in its last place can cost the bound much, over a wide range.
        for rows in (duals, np.rint(duals)):
            bound = lower_bound(constraints, costs, exact_prices(constraints, rows), near)
            record.prove(bound, "the relaxation's bound (simplex)")
        if record.finished or moved <= tolerances.LARGEST_TERM:
            break
    return near


def has_ray(record: Record, clock: Clock) -> bool:
    """Whether an integer direction that no bound stops lowers the cost, checked exactly."""
    for reach in (1.0, 2.0**6, 2.0**12, 2.0**24):
        cone = record.constraints.recession_cone(reach)
        rays = Record(cone, record.costs.at_infinity())
        branch(rays, cone, cone.nearest(0.0), clock, nodes=1000)
        if rays.value < -rays.tolerance(rays.value):
            return True
    return False


def rule_out_by_lattice(record: Record, near: Array, clock: Clock) -> None:
    """Branching can run without end on a parity conflict, so this comes first."""
    if record.x is None and not has_integer_solution(record.constraints, near, clock):
        record.prove(math.inf, "the equations have no integer solution (Hermite normal form)")


def can_close(record: Record) -> bool:
    """Whether a bound from branching on these very costs could finish the record."""
    noise = tolerances.bound_noise(record.costs.slopes)
    return record.costs.on_grid and noise < max(float(record.allowance), 0.5)


def branch(
    record: Record, box: Region, centre: Array, clock: Clock, nodes: int | None = None
) -> Fraction | float:
    """Search `box` by branch and bound from a point in it. Return a lower bound on its points."""
    costs = record.costs
    least: Fraction | float = -math.inf
    for attempt in range(_ATTEMPTS):
        deviations = Deviations(box, costs, centre)
        model = deviations.model
        if not deviations.is_exact:
            break
        if record.unbounded:
            model = replace(model, cost=np.zeros_like(model.cost))
        offset, has_start = costs.value(centre)[0], record.offer(centre)
        outcome = highs.branch(
            model,
            clock,
            absolute_gap=max(_GRID_GAP * costs.on_grid, 0.99 * float(record.allowance)),
            relative_gap=(0.99 * record.gap, float(offset)),
            start=np.zeros_like(model.cost) if has_start else None,
            nodes=nodes,
            careful=attempt > 1,
        )
        if outcome.x is None:
            return math.inf if outcome.verdict == "infeasible" and not has_start else least
        x = np.clip(deviations.point(outcome.x), -EXACT_IN_DOUBLE, EXACT_IN_DOUBLE).astype(np.int64)
        is_feasible = record.offer(x)
        if is_feasible and (record.unbounded or not costs.on_grid):
            break
        if is_feasible and math.isfinite(outcome.bound):
            least = max(least, offset + Fraction(outcome.bound))
            value = costs.value(x)[0]
            enough = max(0.99, record.gap * abs(float(value)), record.slack)
            if outcome.verdict != "optimal" or value - least <= enough:
                break
        if is_feasible and np.array_equal(x, centre):
            break
        # Large numbers may have hidden the answer, so count again from HiGHS's point.
        centre = box.nearest(x)
    return least


def solve_whole(record: Record, near: Array, clock: Clock, nodes: int | None = None) -> None:
    is_near = (
        record.x is not None and arrays.largest(record.x - near) <= tolerances.LARGEST_COEFFICIENT
    )
    with clock.stage("branch and bound"):
        centre = record.x if record.x is not None and is_near else near
        bound = branch(record, record.constraints, centre, clock, nodes)
    if bound <= record.value:
        record.prove(bound, "branch and bound on the whole program (HiGHS)")


def solve_by_prices(record: Record, near: Array, clock: Clock) -> None:
    """Branch only on what the relaxation's prices leave free: for no gap, and then for the gap."""
    box, costs = record.constraints, record.costs
    if record.prices is None:
        return
    prices = exact_prices(box, record.prices)
    tight = affordable(
        box, costs, prices, max(record.spare(lower_bound(box, costs, prices, near)), 1)
    )
    with clock.stage("branch and bound"):
        branch(record, tight, tight.nearest(near), clock, _TIGHT_NODES)
        if not record.finished and can_close(record):
            core, proof = within_budget(record), "reduced-cost fixing, then branching (HiGHS)"
            record.prove(branch(record, core, near if record.x is None else record.x, clock), proof)
