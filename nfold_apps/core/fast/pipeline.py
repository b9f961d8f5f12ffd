"""The default method, stage by stage. What it leaves open goes on to the whole program."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays, milp
from nfold_apps.core.arrays import Array
from nfold_apps.core.bound import Prices, affordable, exact_prices, lower_bound, shows_infeasible
from nfold_apps.core.clock import Clock
from nfold_apps.core.fast.presolve import tightened
from nfold_apps.core.fast.relax import relax
from nfold_apps.core.fast.repair import Mover
from nfold_apps.core.program import Constraints, blocks_of
from nfold_apps.core.solution import Record

# How closely the relaxation is solved, as a share of the gap that proves optimality.
_ACCURACY = 0.04
_MOVES_EACH = (4, 16)
_CORE_MOVES_EACH = (2, 16, 128)
_CORE_NODES = 500
_SMALL_CORE = 3_000


def solve(record: Record, clock: Clock, nodes: int | None) -> None:
    """Improve the record. `nodes` limits the branching that would finish the proof."""
    with clock.stage("presolve"):
        box = tightened(record.constraints)
    if box is None:
        record.prove(math.inf, "one row cannot hold within the bounds")
        return
    # The same points fit, but the prices will be those of these bounds.
    record.constraints = box

    with clock.stage("relax"):
        finite = _finite(box)
        relaxed = relax(finite, record.costs, lambda value: _accuracy(record, value), clock)
    if relaxed.looks_infeasible or not np.isfinite(relaxed.x).all():
        if shows_infeasible(box, relaxed.prices):
            record.prove(math.inf, "the relaxation has no point (Farkas certificate)")
        return

    with clock.stage("round"):
        weight = 0.0 if record.costless else 1.0
        prices = exact_prices(box, weight * relaxed.prices)
        record.prices = prices.rows
        mover = Mover(finite, record.costs, prices, _negligible(record, relaxed.value))
        is_settled = relaxed.gap <= _closing_gap(record, relaxed.value)
        x, broken = mover.rounded(relaxed.x, by_cost=is_settled)

    with clock.stage("prove"):
        bound = 0 if record.costless else lower_bound(box, record.costs, prices, x)
        record.prove(bound, "the relaxation's bound (interior point, rounded and repaired)")

    with clock.stage("repair"):
        x = _mended(record, box, prices, x, broken, clock)
        _repair(record, mover, x, bound, clock)

    if not record.finished:
        with clock.stage("core"):
            milp.rule_out_by_lattice(record, x, clock)
            _search_cores(record, box, prices, mover, x, bound, nodes, clock)


def _closing_gap(record: Record, value: float) -> float:
    return 1.0 if record.costs.on_grid else max(record.tolerance(value), 1e-7)


def _accuracy(record: Record, value: float) -> float:
    return math.inf if record.costless else _ACCURACY * _closing_gap(record, value)


def _negligible(record: Record, value: float) -> float:
    return min(_ACCURACY / 4 * _closing_gap(record, value), 1.0)


def _finite(box: Constraints) -> Constraints:
    """Stand-ins for infinite bounds. They guide the search, and no proof uses them."""
    open_below, open_above = np.isinf(box.lower), np.isinf(box.upper)
    if not (open_below.any() or open_above.any()):
        return box
    known = (box.lower[~open_below], box.upper[~open_above], box.b_brick, box.b_link)
    far = min(10 * max(1.0, *map(arrays.largest, known)), 2.0**51)
    return box.within(np.where(open_below, -far, box.lower), np.where(open_above, far, box.upper))


def _mended(
    record: Record, box: Constraints, prices: Prices, x: Array, broken: Array, clock: Clock
) -> Array:
    """Solve alone, near where it stands, each brick that rounding could not keep whole."""
    n, _, _, t = box.sizes
    if not len(broken) or (len(broken) > n // 4 and not record.costless):
        return x
    x = x.copy()
    no_links = np.zeros((1, 0, t), np.int64), np.zeros(0, np.int64)
    for brick in broken:
        at = slice(brick, brick + 1)
        for reach in (1, math.inf):
            low = np.maximum(box.lower[at], x[at] - reach)
            high = np.minimum(box.upper[at], x[at] + reach)
            blocks = blocks_of(box.brick_blocks, at)
            alone = Constraints(no_links[0], blocks, no_links[1], box.b_brick[at], low, high)
            found = Record(alone, record.costs.of_bricks(at).less(prices.earned[at]), gap=0.1)
            milp.branch(found, alone, x[at], clock, nodes=_CORE_NODES)
            if found.x is not None:
                x[at] = found.x
                break
        else:
            break
    return x


def _repair(record: Record, mover: Mover, x: Array, bound: Fraction | float, clock: Clock) -> None:
    if record.constraints.brick_error(x).any():
        return
    record.offer(x)
    # The room between the bound and the next value that would close the gap.
    spare = float(record.bound - bound) if math.isfinite(bound) else 0.0
    allowance = min(spare + 0.5, 0.9) if record.costs.on_grid else record.tolerance(bound) / 2
    for each in _MOVES_EACH:
        if record.finished:
            return
        repaired = mover.repaired(x, mover.cheapest_moves(x, each), allowance, clock)
        if repaired is not None:
            record.offer(repaired)


def _search_cores(
    record: Record,
    box: Constraints,
    prices: Prices,
    mover: Mover,
    rounded: Array,
    bound: Fraction | float,
    nodes: int | None,
    clock: Clock,
) -> None:
    """Stage 4: fix what the prices rule out, and branch on ever more of what is left."""
    n = len(rounded)
    broken = np.flatnonzero(box.brick_error(rounded).any(axis=1))
    for each in (*_CORE_MOVES_EACH, None):
        if record.finished:
            return
        centre = rounded if record.x is None else record.x
        core = box if record.x is None else _core(record, box, prices, bound)
        is_free = core.lower < core.upper
        bricks = np.flatnonzero(is_free.any(axis=1))
        if record.x is not None and (each is None or is_free.sum() <= _SMALL_CORE):
            if milp.can_close(record):
                least = milp.branch(record, core, centre, clock, nodes)
                record.prove(least, f"reduced-cost fixing, then branching on {len(bricks)} bricks")
            return
        if each is not None:
            owners = mover.cheapest_moves(rounded, each).owners
            changed = np.flatnonzero((centre != rounded).any(axis=1))
            chosen = np.union1d(np.union1d(owners, changed), broken)
            if 0 < len(chosen) <= n // 3:
                lower, upper = centre.astype(np.float64), centre.astype(np.float64)
                lower[chosen], upper[chosen] = core.lower[chosen], core.upper[chosen]
                milp.branch(record, core.within(lower, upper), centre, clock, _CORE_NODES)


def _core(record: Record, box: Constraints, prices: Prices, bound: Fraction | float) -> Constraints:
    """Bounds that keep the best point so far, and every better one."""
    assert record.x is not None
    budget = record.value - bound - int(record.costs.on_grid)
    core = affordable(box, record.costs, prices, float(budget))
    lower, upper = np.minimum(core.lower, record.x), np.maximum(core.upper, record.x)
    return tightened(box.within(lower, upper)) or box
