"""The three passes of an interior point iteration, each fused over chunks of bricks.

A chunk holds LANES bricks side by side, and each number here stands for all of them. Each piece
of each variable is a *segment*: a variable between 0 and its width, with a linear cost.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.compiled import inline_kernel, kernel
from nfold_apps.core.fast.simd import (
    LANES,
    every,
    kept_if,
    lanes,
    larger,
    prefetch,
    smaller,
    sqrt,
    total,
)

# A segment's fields. WIDTH is 0 where a brick lacks the segment. BELOW and ABOVE are the
# distances to its ends, LOW and HIGH their duals. TRIAL and STEP are the predictor's and the
# corrector's steps.
WIDTH, COST, BELOW, ABOVE, LOW, HIGH, TRIAL, STEP = range(8)
FIELDS = 8
# What `factor` measures, lane by lane.
COMPLEMENTARITY, SLACK, VALUE, FARKAS, WORST_ERROR = range(5)

_PIVOT_NOISE = 1e-14
_TINY = 1e-150
# Costs are scaled to about 1. Capping the weights keeps the last iterations accurate.
_STIFFEST = 1e10

Rows = Any


class Pattern(NamedTuple):
    """What all bricks share. Entries are listed by column."""

    segment_starts: Array
    link_starts: Array
    link_rows: Array
    brick_starts: Array
    brick_rows: Array
    # Which entries can be non-zero: of L, of the rows L^-1 A2 D A1', and of each four of those.
    factor_fill: Array
    coupling_fill: Array
    tile_fill: Array


class Chunks(NamedTuple):
    """The bricks' data and iterates: chunk first, lane last."""

    link_values: Array
    brick_values: Array
    segments: Array
    sides: Array
    prices: Array
    price_steps: Array
    errors: Array
    factors: Array
    # The inverse of the longest primal and dual steps that each brick can take.
    blocks: Array


@kernel
def load(
    pattern: Pattern,
    chunks: Chunks,
    first: int,
    last: int,
    breaks: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    pieces: Array,
    cost_scale: float,
) -> float:
    """Start every segment at its middle, with feasible duals. Return the total width."""
    n, t, p = slopes.shape
    widths = 0.0
    for i in range(first * LANES, last * LANES):
        at, lane = chunks.segments[i // LANES], i % LANES
        for j in range(t):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                piece, width, cost = pieces[k], 0.0, 0.0
                if i < n:
                    left = max(lower[i, j], breaks[i, j, piece - 1] if piece else -np.inf)
                    right = min(upper[i, j], breaks[i, j, piece] if piece < p - 1 else np.inf)
                    if right > left:
                        width, cost = right - left, slopes[i, j, piece] / cost_scale
                widths += width
                at[k, WIDTH, lane], at[k, COST, lane] = width, cost
                at[k, BELOW, lane] = at[k, ABOVE, lane] = width / 2 if width > 0 else 1.0
                at[k, LOW, lane], at[k, HIGH, lane] = max(cost, 0.0) + 1, max(-cost, 0.0) + 1
    return widths


@kernel
def unload(pattern: Pattern, chunks: Chunks, first: int, last: int, x: Array) -> None:
    """Add each variable's segments to x."""
    for i in range(first * LANES, min(last * LANES, len(x))):
        at, lane = chunks.segments[i // LANES], i % LANES
        for j in range(x.shape[1]):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                x[i, j] += at[k, BELOW, lane] * (at[k, WIDTH, lane] > 0)


@kernel
def factor(
    pattern: Pattern,
    chunks: Chunks,
    first: int,
    last: int,
    scratch: tuple[Array, Array, Array, Array],
    link_prices: Array,
    target: float,
    primal_step: float,
    dual_step: float,
    keep_off: float,
    is_bold: bool,
    schur: Array,
    link_sums: Array,
    measures: Array,
) -> None:
    """Take the last step, factor each brick, and form the predictor's linking system.

    `link_sums` gets the Schur complement's diagonal before cancellation, its right side, and
    the use of the linking rows.
    """
    weight, own, coupling = lanes(scratch[0])[0], lanes(scratch[1])[0], lanes(scratch[3])
    sums, measured = lanes(link_sums), lanes(measures)
    for c in range(first, last):
        link, block = _values(chunks, c)
        segments, prices = lanes(chunks.segments)[c], lanes(chunks.prices)[c]
        errors, lower = lanes(chunks.errors)[c], lanes(chunks.factors)[c]
        primal = smaller(keep_off / (lanes(chunks.blocks)[0, c] + _TINY), primal_step)
        dual = smaller(keep_off / (lanes(chunks.blocks)[1, c] + _TINY), dual_step)
        products = slack = value = farkas = every(0.0)
        for row in range(len(prices)):
            prices[row] += dual * lanes(chunks.price_steps)[c, row]
            errors[row], own[row] = lanes(chunks.sides)[c, row], every(0.0)
            farkas += prices[row] * errors[row]
        for j in range(len(weight)):
            earned = _link_earning(pattern, link, link_prices, j) + _earning(
                pattern, block, prices, j
            )
            x = weights = pull = every(0.0)
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at = segments[k]
                prefetch(at, len(segments) * FIELDS, FIELDS)
                reduced = at[COST] - earned
                _advance(at, reduced * (1.0 if is_bold else 0.0), primal, dual, target)
                below, above = kept_if(at[BELOW], at[WIDTH]), kept_if(at[ABOVE], at[WIDTH])
                # Until the corrector's step is known, its field keeps the weight.
                at[STEP] = _weight(at)
                products += below * at[LOW] + above * at[HIGH]
                slack += larger(reduced * below, 0.0 - reduced * above)
                value += at[COST] * below
                farkas -= larger(earned, 0.0) * at[WIDTH]
                x, weights, pull = x + below, weights + at[STEP], pull + at[STEP] * reduced
            weight[j] = weights
            for e in range(pattern.brick_starts[j], pattern.brick_starts[j + 1]):
                errors[pattern.brick_rows[e]] -= block[e] * x
                own[pattern.brick_rows[e]] += block[e] * pull
            for e in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
                sums[0, pattern.link_rows[e]] += link[e] * link[e] * weights
                sums[1, pattern.link_rows[e]] += link[e] * pull
                sums[2, pattern.link_rows[e]] += link[e] * x
        for row in range(len(own)):
            own[row] += errors[row]
            measured[WORST_ERROR] = larger(measured[WORST_ERROR], errors[row] * errors[row])
        measured[COMPLEMENTARITY] += products
        measured[SLACK] += slack
        measured[VALUE] += value
        measured[FARKAS] += farkas

        _normal_equations(pattern, link, block, weight, lower, coupling, schur)
        _cholesky(pattern.factor_fill, lower)
        _forward(pattern.factor_fill, lower, own)
        _eliminate(pattern, lower, own, coupling, sums[1])
        _subtract_gram(pattern.tile_fill, coupling, schur)


@kernel
def predict(
    pattern: Pattern,
    chunks: Chunks,
    first: int,
    last: int,
    scratch: tuple[Array, Array, Array, Array],
    link_prices: Array,
    link_step: Array,
    link_sums: Array,
    measures: Array,
) -> None:
    """Find the predictor's step.

    `link_sums` gets the corrector's linking right side in two parts, the second to be multiplied
    by the target. `measures` gets the change in complementarity for a full primal step, a full
    dual step, and their product.
    """
    weight, earned, rows = lanes(scratch[0])[0], lanes(scratch[0])[1], lanes(scratch[1])
    sums, measured = lanes(link_sums), lanes(measures)
    for c in range(first, last):
        link, block = _values(chunks, c)
        segments, lower, own = lanes(chunks.segments)[c], lanes(chunks.factors)[c], rows[2]
        for row in range(len(own)):
            own[row], rows[0, row], rows[1, row] = (
                lanes(chunks.errors)[c, row],
                every(0.0),
                every(0.0),
            )
        for j in range(len(weight)):
            earned[j] = _earning(pattern, block, lanes(chunks.prices)[c], j)
            earned[j] += _link_earning(pattern, link, link_prices, j)
            earned[j] += _link_earning(pattern, link, link_step, j)
            weights = pull = every(0.0)
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                weights += segments[k, STEP]
                pull += segments[k, STEP] * (segments[k, COST] - earned[j])
            weight[j] = weights
            _scatter(pattern, block, j, pull, own)
        _solve(pattern.factor_fill, lower, own)

        primal = dual = by_primal = by_dual = by_both = every(0.0)
        for j in range(len(weight)):
            aimed = earned[j] + _earning(pattern, block, own, j)
            curved = centring = every(0.0)
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at = segments[k]
                prefetch(at, len(segments) * FIELDS, FIELDS)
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
            _scatter(pattern, block, j, curved, rows[0])
            _scatter(pattern, block, j, centring, rows[1])
            _gather(pattern, link, j, curved, sums[0])
            _gather(pattern, link, j, centring, sums[1])
        lanes(chunks.blocks)[0, c], lanes(chunks.blocks)[1, c] = primal, dual
        measured[0] += by_primal
        measured[1] += by_dual
        measured[2] += by_both

        for part in range(2):
            _solve(pattern.factor_fill, lower, rows[part])
            for j in range(len(weight)):
                absorbed = weight[j] * _earning(pattern, block, rows[part], j)
                _gather(pattern, link, j, 0.0 - absorbed, sums[part])


@kernel
def correct(
    pattern: Pattern,
    chunks: Chunks,
    first: int,
    last: int,
    scratch: tuple[Array, Array, Array, Array],
    link_prices: Array,
    link_step: Array,
    target: float,
) -> None:
    """Find the corrector's step, and how far each brick can go along it."""
    pulls = lanes(scratch[2])
    for c in range(first, last):
        link, block = _values(chunks, c)
        segments, own = lanes(chunks.segments)[c], lanes(chunks.price_steps)[c]
        for row in range(len(own)):
            own[row] = lanes(chunks.errors)[c, row]
        for j in range(len(pattern.segment_starts) - 1):
            earned = _earning(pattern, block, lanes(chunks.prices)[c], j)
            earned += _link_earning(pattern, link, link_prices, j)
            moved, pull = _link_earning(pattern, link, link_step, j), every(0.0)
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at = segments[k]
                low, high, _, _ = _aims(at, target)
                pulls[k] = at[STEP] * (at[COST] - earned - low + high - moved)
                pull += pulls[k]
            _scatter(pattern, block, j, pull, own)
        _solve(pattern.factor_fill, lanes(chunks.factors)[c], own)

        primal = dual = every(0.0)
        for j in range(len(pattern.segment_starts) - 1):
            moved = _earning(pattern, block, own, j)
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at = segments[k]
                prefetch(at, len(segments) * FIELDS, FIELDS)
                step = at[STEP] * moved - pulls[k]
                _, _, down, up = _aims(at, target)
                low, high = _price_steps(at, step, target)
                rises = smaller(low * at[HIGH], high * at[LOW]) / (at[LOW] * at[HIGH])
                primal = larger(primal, larger(0.0 - step * down, step * up))
                dual = larger(dual, kept_if(0.0 - rises, at[WIDTH]))
                at[STEP] = step
        lanes(chunks.blocks)[0, c], lanes(chunks.blocks)[1, c] = primal, dual


@kernel
def factor_links(schur: Array, gross: Array) -> None:
    """Cholesky in place, with inverse pivots. Dependent rows get a zero there."""
    for i in range(len(gross)):
        schur[i, i] += gross[i]
        for j in range(i + 1):
            rest = schur[i, j]
            for k in range(j):
                rest -= schur[i, k] * schur[j, k]
            if j < i:
                schur[i, j] = rest * schur[j, j]
            else:
                schur[i, i] = 1 / np.sqrt(rest) if rest > _PIVOT_NOISE * gross[i] else 0.0


@kernel
def solve_links(lower: Array, x: Array) -> None:
    for i in range(len(x)):
        for k in range(i):
            x[i] -= lower[i, k] * x[k]
        x[i] *= lower[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] *= lower[i, i]
        for k in range(i):
            x[k] -= lower[i, k] * x[i]


@inline_kernel
def _values(chunks: Chunks, c: int) -> tuple[Rows, Rows]:
    link, block = lanes(chunks.link_values), lanes(chunks.brick_values)
    return link[min(c, len(link) - 1)], block[min(c, len(block) - 1)]


@inline_kernel
def _weight(at: Rows) -> Any:
    """How far a segment moves for a unit of reduced cost."""
    weight = at[BELOW] * at[ABOVE] / (at[LOW] * at[ABOVE] + at[HIGH] * at[BELOW])
    return smaller(weight, at[WIDTH] * _STIFFEST)


@inline_kernel
def _aims(at: Rows, target: float) -> tuple[Any, Any, Any, Any]:
    """The duals that both ends aim at, with Mehrotra's second-order term; and 1 / distances.

    The barrier weighs a segment by its width, so large and small bricks converge alike. The
    second-order term is capped, as it would swamp the step of a segment that leaves a bound.
    """
    inverse = 1.0 / (at[BELOW] * at[ABOVE])
    down, up, trial, centre = (
        at[ABOVE] * inverse,
        at[BELOW] * inverse,
        at[TRIAL],
        target * at[WIDTH],
    )
    low = (centre + trial * at[LOW] * smaller(1.0 + trial * down, 2.0)) * down
    high = (centre - trial * at[HIGH] * smaller(1.0 - trial * up, 2.0)) * up
    return low, high, down, up


@inline_kernel
def _price_steps(at: Rows, step: Any, target: float) -> tuple[Any, Any]:
    low, high, down, up = _aims(at, target)
    return low - at[LOW] * (1.0 + step * down), high - at[HIGH] * (1.0 - step * up)


@inline_kernel
def _advance(at: Rows, reduced: Any, primal: Any, dual: Any, target: float) -> None:
    """Step, then lift the duals to cover `reduced`, which a shortened step may have left open."""
    low, high = _price_steps(at, at[STEP], target)
    at[LOW] += kept_if(larger(dual * low, reduced - at[LOW]), at[WIDTH])
    at[HIGH] += kept_if(larger(dual * high, 0.0 - reduced - at[HIGH]), at[WIDTH])
    at[BELOW] += primal * at[STEP]
    at[ABOVE] -= primal * at[STEP]


@inline_kernel
def _earning(pattern: Pattern, block: Rows, prices: Rows, j: int) -> Any:
    earned = every(0.0)
    for e in range(pattern.brick_starts[j], pattern.brick_starts[j + 1]):
        earned += prices[pattern.brick_rows[e]] * block[e]
    return earned


@inline_kernel
def _link_earning(pattern: Pattern, link: Rows, prices: Array, j: int) -> Any:
    earned = every(0.0)
    for e in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
        earned += prices[pattern.link_rows[e]] * link[e]
    return earned


@inline_kernel
def _scatter(pattern: Pattern, block: Rows, j: int, amount: Any, rows: Rows) -> None:
    for e in range(pattern.brick_starts[j], pattern.brick_starts[j + 1]):
        rows[pattern.brick_rows[e]] += block[e] * amount


@inline_kernel
def _gather(pattern: Pattern, link: Rows, j: int, amount: Any, rows: Rows) -> None:
    for e in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
        rows[pattern.link_rows[e]] += link[e] * amount


@inline_kernel
def _normal_equations(
    pattern: Pattern,
    link: Rows,
    block: Rows,
    weight: Rows,
    lower: Rows,
    coupling: Rows,
    schur: Array,
) -> None:
    """lower = A2 D A2', packed by rows; coupling = A1 D A2'; schur += A1 D A1' off the diagonal."""
    for place in range(len(lower)):
        lower[place] = every(0.0)
    for a in range(len(pattern.coupling_fill)):
        for row in range(coupling.shape[1]):
            if pattern.coupling_fill[a, row]:
                coupling[a, row] = every(0.0)
    for j in range(len(weight)):
        for e in range(pattern.brick_starts[j], pattern.brick_starts[j + 1]):
            row, scaled = pattern.brick_rows[e], weight[j] * block[e]
            for other in range(pattern.brick_starts[j], e + 1):
                lower[row * (row + 1) // 2 + pattern.brick_rows[other]] += scaled * block[other]
            for other in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
                coupling[pattern.link_rows[other], row] += scaled * link[other]
        for e in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
            for other in range(pattern.link_starts[j], e):
                both = total(weight[j] * link[e] * link[other])
                schur[pattern.link_rows[e], pattern.link_rows[other]] += both


@inline_kernel
def _cholesky(fill: Array, lower: Rows) -> None:
    """In place, with inverse pivots. A pivot lost in rounding gets a zero, dropping its row."""
    for i in range(len(fill)):
        row = i * (i + 1) // 2
        diagonal = pivot = lower[row + i]
        for j in range(i):
            if fill[i, j]:
                other, rest = j * (j + 1) // 2, lower[row + j]
                for k in range(j):
                    if fill[j, k]:
                        rest -= lower[row + k] * lower[other + k]
                rest = lower[row + j] = rest * lower[other + j]
                pivot -= rest * rest
        lower[row + i] = kept_if(1.0 / sqrt(pivot), pivot - _PIVOT_NOISE * diagonal)


@inline_kernel
def _forward(fill: Array, lower: Rows, x: Rows) -> None:
    for i in range(len(fill)):
        row, rest = i * (i + 1) // 2, x[i]
        for k in range(i):
            if fill[i, k]:
                rest -= lower[row + k] * x[k]
        x[i] = rest * lower[row + i]


@inline_kernel
def _solve(fill: Array, lower: Rows, x: Rows) -> None:
    _forward(fill, lower, x)
    for i in range(len(fill) - 1, -1, -1):
        row = i * (i + 1) // 2
        known = x[i] = x[i] * lower[row + i]
        for k in range(i):
            if fill[i, k]:
                x[k] -= lower[row + k] * known


@inline_kernel
def _eliminate(pattern: Pattern, lower: Rows, own: Rows, coupling: Rows, side: Rows) -> None:
    """Apply L^-1 to each linking row's coupling, and take the brick's share off its side."""
    for a in range(len(side)):
        share = every(0.0)
        for i in range(len(own)):
            if pattern.coupling_fill[a, i]:
                row, rest = i * (i + 1) // 2, coupling[a, i]
                for k in range(i):
                    if pattern.coupling_fill[a, k]:
                        rest -= lower[row + k] * coupling[a, k]
                rest = coupling[a, i] = rest * lower[row + i]
                share += rest * own[i]
        side[a] -= share


@inline_kernel
def _subtract_gram(fill: Array, rows: Rows, schur: Array) -> None:
    """The lower triangle of schur -= rows rows', in tiles of 4 by 2 that stay in registers."""
    for a in range(0, len(rows), 4):
        for b in range(0, a + 4, 2):
            s00 = s01 = s10 = s11 = s20 = s21 = s30 = s31 = every(0.0)
            for k in range(rows.shape[1]):
                if fill[a // 4, k] and fill[b // 4, k]:
                    left, right = rows[b, k], rows[b + 1, k]
                    s00, s01 = s00 + rows[a, k] * left, s01 + rows[a, k] * right
                    s10, s11 = s10 + rows[a + 1, k] * left, s11 + rows[a + 1, k] * right
                    s20, s21 = s20 + rows[a + 2, k] * left, s21 + rows[a + 2, k] * right
                    s30, s31 = s30 + rows[a + 3, k] * left, s31 + rows[a + 3, k] * right
            _subtract_pair(schur[a], b, s00, s01)
            _subtract_pair(schur[a + 1], b, s10, s11)
            _subtract_pair(schur[a + 2], b, s20, s21)
            _subtract_pair(schur[a + 3], b, s30, s31)


@inline_kernel
def _subtract_pair(row: Array, b: int, left: Any, right: Any) -> None:
    row[b] -= total(left)
    row[b + 1] -= total(right)
