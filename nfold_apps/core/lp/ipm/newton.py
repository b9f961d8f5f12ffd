"""The three passes of an interior point iteration, each fused over a range of chunks.

Each number here stands for all bricks of a chunk (`simd.py`). Vectors over the linking rows are
in the order of their places in the Schur complement. A pass adds to the arrays that it fills.
"""

from __future__ import annotations

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.ipm.batches import (
    ABOVE,
    BELOW,
    COST,
    COUPLINGS_AT,
    FIELDS,
    HIGH,
    LOW,
    ROWS_AT,
    SEGMENTS_AT,
    STEP,
    TRIAL,
    WIDTH,
    Chunks,
)
from nfold_apps.core.lp.ipm.block_factors import (
    Number,
    Numbers,
    Target,
    add_column,
    add_share,
    clear,
    earning,
    eliminate,
    gather,
    keep_link_columns,
    listed,
    opened,
    scatter,
    size,
    solve,
)
from nfold_apps.core.lp.ipm.intrinsics import (
    kept_if,
    larger,
    pointer,
    prefetch,
    smaller,
    total,
    zero,
)
from nfold_apps.core.lp.ipm.sparsity_patterns import SEGMENT_STARTS, VARIABLES
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# What `factor` measures.
COMPLEMENTARITY, SLACK, VALUE, FARKAS, WORST_ERROR = range(5)

_TINY = 1e-150
# Costs are scaled to about 1. Capping the weights keeps the last iterations accurate.
_STIFFEST = 1e10
# Segments are fetched from memory this many ahead of their use.
_AHEAD = 24 * FIELDS

# `chunks.scratch_for` makes the first four. The last holds the couplings that are kept.
Scratch = tuple[Array, Array, Array, Array, Array]


@kernel
def factor(
    chunks: Chunks,
    first: int,
    last: int,
    scratch: Scratch,
    link_prices: Array,
    step: tuple[float, float, float, float, float],
    bases: Array,
    height: int,
    schur: Array,
    link_sums: Array,
    measures: Array,
) -> None:
    """Take the last step, factor each brick, and form the predictor's linking system.

    `step` is its target, its primal and dual lengths, the share of the way to a bound that a brick
    may go, and 1 if some bricks take a shorter step. `link_sums` gets, one after the other, the
    Schur complement's diagonal before cancellation, its right side, and the linking rows' use.
    """
    target, primal_step, dual_step, keep_off, boldness = step
    weight = pointer(scratch[0], 0)
    own_side = pointer(scratch[1], 0)
    by_slot = pointer(scratch[2], 0)
    goal = Target(pointer(schur, 0), pointer(bases, 0), height)
    products = slack = value = farkas = worst = nothing = zero(weight)
    for c in range(first, last):
        link, own, cholesky, slots = opened(chunks, c)
        starts, segments, rows = _segments(chunks, c)
        prices = pointer(chunks.prices, rows)
        errors = pointer(chunks.errors, rows)
        blocks = pointer(chunks.blocks, 2 * c)
        q = slots.number
        gross = pointer(by_slot, q)
        link_side = pointer(by_slot, 2 * q)
        used = pointer(by_slot, 3 * q)
        gather(slots, pointer(link_prices, 0), by_slot)
        clear(gross, 3 * q)
        primal = smaller(keep_off / (blocks[0] + _TINY), primal_step)
        dual = smaller(keep_off / (blocks[1] + _TINY), dual_step)
        for row in range(cholesky.rows):
            prices[row] += dual * pointer(chunks.price_steps, rows)[row]
            errors[row], own_side[row] = pointer(chunks.sides, rows)[row], nothing
            farkas += prices[row] * errors[row]
        for j in range(size(chunks, c, VARIABLES)):
            earned = earning(link, by_slot, j) + earning(own, prices, j)
            x = weights = pull = nothing
            for k in range(starts[j], starts[j + 1]):
                at = pointer(segments, k * FIELDS)
                prefetch(pointer(at, _AHEAD), FIELDS)
                reduced = at[COST] - earned
                _advance(at, reduced * boldness, primal, dual, target)
                below, above = kept_if(at[BELOW], at[WIDTH]), kept_if(at[ABOVE], at[WIDTH])
                # Until the corrector's step is known, its field keeps the weight.
                at[STEP] = _weight(at)
                products += below * at[LOW] + above * at[HIGH]
                slack += larger(reduced * below, 0.0 - reduced * above)
                value += at[COST] * below
                farkas -= larger(earned, 0.0) * at[WIDTH]
                x, weights, pull = x + below, weights + at[STEP], pull + at[STEP] * reduced
            weight[j] = weights
            for e in range(own.starts[j], own.starts[j + 1]):
                errors[own.rows[e]] -= own.values[e] * x
                own_side[own.rows[e]] += own.values[e] * pull
            for e in range(link.starts[j], link.starts[j + 1]):
                gross[link.rows[e]] += link.values[e] * link.values[e] * weights
                link_side[link.rows[e]] += link.values[e] * pull
                used[link.rows[e]] += link.values[e] * x
        for row in range(cholesky.rows):
            own_side[row] += errors[row]
            worst = larger(worst, errors[row] * errors[row])
        kept_at = chunks.table[c, COUPLINGS_AT]
        couplings = pointer(scratch[3], 0) if kept_at < 0 else pointer(scratch[4], kept_at)
        eliminate(chunks, c, weight, own_side, link_side, couplings)
        if kept_at < 0:
            add_share(chunks, c, weight, couplings, goal)
        else:
            keep_link_columns(chunks, c, weight, couplings)
        for part in range(3):
            scatter(slots, pointer(gross, part * q), pointer(link_sums, part * len(link_prices)))
    for k, measured in enumerate((products, slack, value, farkas, worst)):
        measures[k] += total(measured)


@kernel
def predict(
    chunks: Chunks,
    first: int,
    last: int,
    scratch: Scratch,
    aimed_prices: Array,
    link_sums: Array,
    measures: Array,
) -> None:
    """Find the predictor's step, given the linking rows' prices at its end.

    `link_sums` gets the corrector's linking right side in two parts, the second to be multiplied
    by the target. `measures` gets the change in complementarity for a full primal step, a full
    dual step, and their product.
    """
    weight = pointer(scratch[0], 0)
    own_step = pointer(scratch[1], 0)
    by_slot = pointer(scratch[2], 0)
    by_primal = by_dual = by_both = nothing = zero(weight)
    for c in range(first, last):
        link, own, cholesky, slots = opened(chunks, c)
        starts, segments, rows = _segments(chunks, c)
        t, s, q = size(chunks, c, VARIABLES), cholesky.rows, slots.number
        earned = pointer(weight, t)
        own_sides = pointer(own_step, s)
        link_sides = pointer(by_slot, q)
        gather(slots, pointer(aimed_prices, 0), by_slot)
        clear(own_sides, 2 * s)
        clear(link_sides, 2 * q)
        for row in range(s):
            own_step[row] = pointer(chunks.errors, rows)[row]
        for j in range(t):
            earned[j] = earning(own, pointer(chunks.prices, rows), j) + earning(link, by_slot, j)
            weights = pull = nothing
            for k in range(starts[j], starts[j + 1]):
                at = pointer(segments, k * FIELDS)
                weights += at[STEP]
                pull += at[STEP] * (at[COST] - earned[j])
            weight[j] = weights
            add_column(own, j, pull, own_step)
        solve(cholesky, own_step)

        primal = dual = nothing
        for j in range(t):
            aimed = earned[j] + earning(own, own_step, j)
            curved = centring = nothing
            for k in range(starts[j], starts[j + 1]):
                at = pointer(segments, k * FIELDS)
                prefetch(pointer(at, starts[t] * FIELDS), FIELDS)
                trial = at[TRIAL] = at[STEP] * (aimed - at[COST])
                inverse = 1.0 / (at[BELOW] * at[ABOVE])
                down, up = trial * at[ABOVE] * inverse, trial * at[BELOW] * inverse
                low_falls, high_falls = kept_if(1.0 + down, at[WIDTH]), kept_if(1.0 - up, at[WIDTH])
                low, high = at[LOW] * low_falls, at[HIGH] * high_falls
                by_primal += trial * (at[LOW] - at[HIGH])
                by_dual -= at[BELOW] * low + at[ABOVE] * high
                by_both += trial * (high - low)
                primal = larger(primal, larger(0.0 - down, up))
                dual = larger(dual, larger(low_falls, high_falls))
                low, high = smaller(low, 2.0 * at[LOW]), smaller(high, 2.0 * at[HIGH])
                curved -= at[STEP] * (down * low + up * high)
                centring += at[STEP] * at[WIDTH] * (at[BELOW] - at[ABOVE]) * inverse
            for e in range(own.starts[j], own.starts[j + 1]):
                own_sides[own.rows[e]] += own.values[e] * curved
                own_sides[s + own.rows[e]] += own.values[e] * centring
            for e in range(link.starts[j], link.starts[j + 1]):
                link_sides[link.rows[e]] += link.values[e] * curved
                link_sides[q + link.rows[e]] += link.values[e] * centring
        blocks = pointer(chunks.blocks, 2 * c)
        blocks[0], blocks[1] = primal, dual

        for part in range(2):
            own_side, link_side = pointer(own_sides, part * s), pointer(link_sides, part * q)
            solve(cholesky, own_side)
            for j in range(t):
                add_column(link, j, 0.0 - weight[j] * earning(own, own_side, j), link_side)
            scatter(slots, link_side, pointer(link_sums, part * len(aimed_prices)))
    for k, measured in enumerate((by_primal, by_dual, by_both)):
        measures[k] += total(measured)


@kernel
def correct(
    chunks: Chunks, first: int, last: int, scratch: Scratch, aimed_prices: Array, target: float
) -> None:
    """Find the corrector's step, and how far each brick can go along it."""
    by_slot, pulls = pointer(scratch[2], 0), pointer(scratch[3], 0)
    for c in range(first, last):
        link, own, cholesky, slots = opened(chunks, c)
        starts, segments, rows = _segments(chunks, c)
        own_step, t = pointer(chunks.price_steps, rows), size(chunks, c, VARIABLES)
        gather(slots, pointer(aimed_prices, 0), by_slot)
        for row in range(cholesky.rows):
            own_step[row] = pointer(chunks.errors, rows)[row]
        for j in range(t):
            earned = earning(own, pointer(chunks.prices, rows), j) + earning(link, by_slot, j)
            pull = zero(pulls)
            for k in range(starts[j], starts[j + 1]):
                at = pointer(segments, k * FIELDS)
                low, high, _, _ = _aims(at, target)
                pulls[k] = at[STEP] * (at[COST] - earned - low + high)
                pull += pulls[k]
            add_column(own, j, pull, own_step)
        solve(cholesky, own_step)

        primal = dual = zero(pulls)
        for j in range(t):
            moved = earning(own, own_step, j)
            for k in range(starts[j], starts[j + 1]):
                at = pointer(segments, k * FIELDS)
                prefetch(pointer(at, starts[t] * FIELDS), FIELDS)
                step = at[STEP] * moved - pulls[k]
                _, _, down, up = _aims(at, target)
                low, high = _price_steps(at, step, target)
                rises = smaller(low * at[HIGH], high * at[LOW]) / (at[LOW] * at[HIGH])
                primal = larger(primal, larger(0.0 - step * down, step * up))
                dual = larger(dual, kept_if(0.0 - rises, at[WIDTH]))
                at[STEP] = step
        blocks = pointer(chunks.blocks, 2 * c)
        blocks[0], blocks[1] = primal, dual


@inline_kernel
def _segments(chunks: Chunks, c: int) -> tuple[Numbers, Numbers, int]:
    """(where each variable's segments start, the segments, where the chunk's rows start)"""
    segments = pointer(chunks.segments, chunks.table[c, SEGMENTS_AT])
    return listed(chunks, c, SEGMENT_STARTS), segments, chunks.table[c, ROWS_AT]


@inline_kernel
def _weight(at: Numbers) -> Number:
    """How far a segment moves for a unit of reduced cost."""
    weight = at[BELOW] * at[ABOVE] / (at[LOW] * at[ABOVE] + at[HIGH] * at[BELOW])
    return smaller(weight, at[WIDTH] * _STIFFEST)


@inline_kernel
def _aims(at: Numbers, target: float) -> tuple[Number, Number, Number, Number]:
    """The duals that both ends aim at, with Mehrotra's second-order term; and 1 / distances.

    The barrier weighs a segment by its width, so large and small bricks converge alike. The
    second-order term is capped, as it would swamp the step of a segment that leaves a bound.
    """
    inverse = 1.0 / (at[BELOW] * at[ABOVE])
    down = at[ABOVE] * inverse
    up = at[BELOW] * inverse
    trial = at[TRIAL]
    centre = target * at[WIDTH]
    low = (centre + trial * at[LOW] * smaller(1.0 + trial * down, 2.0)) * down
    high = (centre - trial * at[HIGH] * smaller(1.0 - trial * up, 2.0)) * up
    return low, high, down, up


@inline_kernel
def _price_steps(at: Numbers, step: Number, target: float) -> tuple[Number, Number]:
    low, high, down, up = _aims(at, target)
    return low - at[LOW] * (1.0 + step * down), high - at[HIGH] * (1.0 - step * up)


@inline_kernel
def _advance(at: Numbers, reduced: Number, primal: Number, dual: Number, target: float) -> None:
    """Step, then lift the duals to cover `reduced`, which a shortened step may have left open."""
    low, high = _price_steps(at, at[STEP], target)
    at[LOW] += kept_if(larger(dual * low, reduced - at[LOW]), at[WIDTH])
    at[HIGH] += kept_if(larger(dual * high, 0.0 - reduced - at[HIGH]), at[WIDTH])
    at[BELOW] += primal * at[STEP]
    at[ABOVE] -= primal * at[STEP]
