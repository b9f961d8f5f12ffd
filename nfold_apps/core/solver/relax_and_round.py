"""The default method, stage by stage. What it leaves open goes on to the whole program."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import highs_mip
from nfold_apps.core.heuristics import partial_relaxation, sub_mip
from nfold_apps.core.heuristics.exchanges import Exchanges
from nfold_apps.core.heuristics.repair import Mover
from nfold_apps.core.lp.block_detection import Bricks, bricks_of
from nfold_apps.core.lp.ipm import predictor_corrector
from nfold_apps.core.lp.network_simplex import network_lp
from nfold_apps.core.lp.solution import LpSolution
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.numerics.dual_bounds import (
    Duals,
    exact_duals,
    is_farkas_certificate,
    lagrangian_bound,
)
from nfold_apps.core.numerics.presolve import tighten_bounds
from nfold_apps.core.runtime.clock import Clock, OutOfTime

# How closely the relaxation is solved, as a share of the gap that proves optimality.
_ACCURACY = 0.04
# Prices from a rougher relaxation than this would guide the repair badly, whatever the gap.
_ROUGHEST = 1e-7
# With more rows than this for each linking row, a network takes very many pivots.
_LOPSIDED = 300
# Off the grid, an optimum near zero is not sought more finely than this.
_FINEST_GAP = 1e-7


def solve(record: ProgramIncumbent, clock: Clock, nodes: int | None, *, at_vertex: bool) -> None:
    """Improve the record. `nodes` limits the branching that would finish the proof.

    With `at_vertex`, only a method is used whose prices are those of a vertex.
    """
    with clock.stage("presolve"):
        box = tighten_bounds(record.constraints)
        if box is None:
            record.update_dual_bound(math.inf, "one row cannot hold within the bounds")
            return
        # The same points fit, but the prices will be those of these bounds.
        record.constraints, finite = box, _finite(box.sparse())
    is_lopsided = box.row_count > _LOPSIDED * box.links and not at_vertex
    if not is_lopsided and (_as_network(record, finite, clock) or at_vertex):
        return
    search_on = _by_bricks(record, finite, nodes, clock)
    if (
        not (record.is_finished or (is_lopsided and _as_network(record, finite, clock)))
        and search_on
    ):
        with clock.stage("core"):
            search_on()


def _as_network(record: ProgramIncumbent, finite: SparseConstraints, clock: Clock) -> bool:
    """Return whether the program is a network."""
    with clock.stage("network simplex"):
        relaxed = network_lp.solve(finite, record.costs, clock)
    if relaxed is not None and _is_usable(record, relaxed):
        with clock.stage("prove"):
            record.submit(relaxed.x)
            _prove(record, _prices(record, relaxed), relaxed.x, "the potentials of a network flow")
    return relaxed is not None


def _by_bricks(
    record: ProgramIncumbent, finite: SparseConstraints, nodes: int | None, clock: Clock
) -> Callable[[], None] | None:
    """Relax, round, repair and prove. Return the search that would go on from there."""
    clock.check()
    with clock.stage("relax"):
        bricks, search_on = bricks_of(finite, record.costs), None
    accuracy, wants_plan = partial(_accuracy, record), record.x is None
    for relaxed in predictor_corrector.solve(
        finite, bricks, record.costs, accuracy, wants_plan, clock
    ):
        if not _is_usable(record, relaxed):
            return None
        search_on = partial(_round_and_repair(record, finite, bricks, relaxed, clock), nodes)
        if record.is_finished:
            break
    return search_on


def _round_and_repair(
    record: ProgramIncumbent,
    finite: SparseConstraints,
    bricks: Bricks,
    relaxed: LpSolution,
    clock: Clock,
) -> Callable[[int | None], None]:
    shape, closing = finite.lower.shape, _closing_gap(record, relaxed.value)
    prices = _prices(record, relaxed)
    proof = "the relaxation's bound (interior point, rounded and repaired)"
    if clock.seconds_left <= 0:
        _prove(record, prices, finite.nearest_point(relaxed.x), proof)
        raise OutOfTime
    if isinstance(record.constraints, SparseConstraints) and finite.largest_coefficient > 1:
        bound = _prove(record, prices, finite.nearest_point(relaxed.x), proof)
        with clock.stage("exchange"):
            _by_exchanges(
                record, Exchanges(finite, record.costs, bricks, prices), relaxed, bound, clock
            )
        if record.is_finished:
            return lambda _: None
    with clock.stage("round"):
        mover = Mover(finite, bricks, prices, min(_ACCURACY / 4 * closing, 1.0))
        is_settled = relaxed.gap <= max(
            closing, 0.1 * record.relative_gap_limit * abs(relaxed.value)
        )
        x, broken = mover.rounded(relaxed.x, clock, by_cost=is_settled)
    with clock.stage("prove"):
        bound = _prove(record, prices, x.reshape(shape), proof)
    is_settled &= math.isfinite(bound)
    with clock.stage("repair"):
        if is_whole := sub_mip.mend_bricks(record, mover, x, broken, clock):
            if is_settled and mover.repair_cheaply(x, record.reduced_cost_budget(bound), clock):
                record.submit(x.reshape(shape))
            elif mover.repair_at_any_cost(trial := x.copy(), clock, by_cost=is_settled):
                record.submit(trial.reshape(shape))

    def search_on(nodes: int | None) -> None:
        highs_mip.rule_out_by_lattice(record, x.reshape(shape), clock)
        if is_whole and is_settled and record.x is not None and not sub_mip.is_small(record):
            partial_relaxation.untie(record, mover, x, bound, closing, clock)
        sub_mip.search(record, mover, x.reshape(shape), nodes, clock)

    return search_on


def _by_exchanges(
    record: ProgramIncumbent,
    exchanges: Exchanges,
    relaxed: LpSolution,
    bound: Fraction | float,
    clock: Clock,
) -> None:
    if exchanges.applies and math.isfinite(bound):
        for x in exchanges.points(
            relaxed.x, record.reduced_cost_budget(bound), abs(relaxed.value), clock
        ):
            record.submit(x)
            if record.is_finished:
                return


def _is_usable(record: ProgramIncumbent, relaxed: LpSolution) -> bool:
    if not relaxed.looks_infeasible and np.isfinite(relaxed.x).all():
        return True
    if is_farkas_certificate(record.constraints, relaxed.duals):
        record.update_dual_bound(math.inf, "the relaxation has no point (Farkas certificate)")
    return False


def _prices(record: ProgramIncumbent, relaxed: LpSolution) -> Duals:
    box = record.constraints
    return exact_duals(box, np.zeros(box.row_count) if record.has_zero_cost else relaxed.duals)


def _prove(record: ProgramIncumbent, prices: Duals, near: Array, proof: str) -> Fraction | float:
    record.duals = prices.y
    bound = (
        0
        if record.has_zero_cost
        else lagrangian_bound(record.constraints, record.costs, prices, near)
    )
    record.update_dual_bound(bound, proof)
    return bound


def _closing_gap(record: ProgramIncumbent, value: float) -> float:
    return 1.0 if record.costs.is_integral else max(record.optimality_tolerance(value), _FINEST_GAP)


def _accuracy(record: ProgramIncumbent, value: float) -> float:
    if record.has_zero_cost:
        return math.inf
    return _ACCURACY * max(
        _closing_gap(record, value), min(record.relative_gap_limit, _ROUGHEST) * abs(value)
    )


def _finite(box: SparseConstraints) -> SparseConstraints:
    """Stand-ins for infinite bounds. They guide the search, and no proof uses them."""
    open_below, open_above = np.isinf(box.lower), np.isinf(box.upper)
    if not (open_below.any() or open_above.any()):
        return box
    known = (box.lower[~open_below], box.upper[~open_above], box.rhs)
    far = min(10 * max(1.0, *map(arrays.max_abs, known)), 2.0**51)
    return box.with_bounds(
        np.where(open_below, -far, box.lower), np.where(open_above, far, box.upper)
    )
