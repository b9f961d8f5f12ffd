"""The three passes of an interior point iteration, each fused over chunks of bricks.

A chunk holds LANES bricks side by side and fits the cache. Every innermost loop runs over its
lanes, which the compiler turns into vector instructions. Each piece of each variable is a
*segment*: a variable between 0 and its width, with a linear cost.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.compiled import vector_kernel

LANES = 64

# One record keeps a segment's fields at fixed offsets, so the compiler sees no aliasing.
SEGMENT = np.dtype(
    [
        (name, np.float64, (LANES,))
        for name in (
            "width",  # 0 where this brick lacks the segment
            "cost",
            "below",  # the distances to both ends
            "above",
            "low_price",  # the duals of both ends
            "high_price",
            "trial",  # the predictor's step
            "step",  # the corrector's step
        )
    ]
)
_PIVOT_NOISE = 1e-14
_TINY = 1e-150

# What `factor` adds up.
COMPLEMENTARITY, SLACK, COST, FARKAS, WORST_ERROR = range(5)


class Pattern(NamedTuple):
    """What all bricks share. Entries are listed by column."""

    segment_starts: Array
    link_starts: Array
    link_rows: Array
    brick_starts: Array
    brick_rows: Array
    # Which entries of L, and of the rows L^-1 A2 D A1', can be non-zero.
    factor_fill: Array
    coupling_fill: Array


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
    primal_blocks: Array
    dual_blocks: Array


@vector_kernel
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
    margin: float,
) -> float:
    """Start every segment at its middle, with feasible duals. Return the total width."""
    n, t, p = slopes.shape
    total = 0.0
    for c in range(first, last):
        for j in range(t):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at, piece = chunks.segments[c, k], pieces[k]
                for lane in range(LANES):
                    i, width, cost = c * LANES + lane, 0.0, 0.0
                    if i < n:
                        left, right = lower[i, j], upper[i, j]
                        if piece > 0:
                            left = max(left, breaks[i, j, piece - 1])
                        if piece < p - 1:
                            right = min(right, breaks[i, j, piece])
                        if right > left:
                            width, cost = right - left, slopes[i, j, piece]
                    total += width
                    at["width"][lane], at["cost"][lane] = width, cost
                    at["below"][lane] = at["above"][lane] = width / 2 if width > 0 else 1.0
                    at["low_price"][lane] = max(cost, 0.0) + margin
                    at["high_price"][lane] = max(-cost, 0.0) + margin
                    at["trial"][lane] = at["step"][lane] = 0.0
    return total


@vector_kernel
def unload(pattern: Pattern, chunks: Chunks, first: int, last: int, x: Array) -> None:
    """Add each variable's segments to x."""
    for c in range(first, last):
        for j in range(x.shape[1]):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at = chunks.segments[c, k]
                for lane in range(min(LANES, len(x) - c * LANES)):
                    if at["width"][lane] > 0:
                        x[c * LANES + lane, j] += at["below"][lane]


@vector_kernel
def factor(
    pattern: Pattern,
    chunks: Chunks,
    first: int,
    last: int,
    link_prices: Array,
    target: float,
    primal_step: float,
    dual_step: float,
    keep_off: float,
) -> tuple[Array, Array, Array, Array, Array]:
    """Take the last step, factor each brick, and form the predictor's linking system.

    Returns the Schur complement, its diagonal before cancellation, its right side, the use of
    the linking rows, and the totals.
    """
    r, s, t = len(link_prices), chunks.sides.shape[1], len(pattern.segment_starts) - 1
    padded = (r + 3) // 4 * 4
    schur, gross, totals = np.zeros((padded, padded)), np.zeros(r), np.zeros(5)
    side, used = np.zeros(r), np.zeros(r)
    earned, x, weight, pull = _lanes(t), _lanes(t), _lanes(t), _lanes(t)
    own, steps, scratch = _lanes(s), _lanes(2), _lanes(1)
    coupling = np.zeros((padded, s, LANES))
    for c in range(first, last):
        link = chunks.link_values[c % len(chunks.link_values)]
        block = chunks.brick_values[c % len(chunks.brick_values)]
        prices, errors, lower = chunks.prices[c], chunks.errors[c], chunks.factors[c]
        for lane in range(LANES):
            steps[0, lane] = min(primal_step, keep_off / (chunks.primal_blocks[c, lane] + _TINY))
            steps[1, lane] = min(dual_step, keep_off / (chunks.dual_blocks[c, lane] + _TINY))
        for row in range(s):
            for lane in range(LANES):
                prices[row, lane] += dual_step * chunks.price_steps[c, row, lane]
                errors[row, lane] = chunks.sides[c, row, lane]
                totals[FARKAS] += prices[row, lane] * errors[row, lane]
        _earn(pattern, link, block, link_prices, prices, earned)
        x[:], weight[:], pull[:], own[:], lower[:] = 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(t):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                _advance(chunks.segments[c, k], steps, target, dual_step, keep_off)
                _weigh(chunks.segments[c, k], j, earned, x, weight, pull, totals)
        _scatter(pattern, block, x, -1.0, errors)
        _scatter(pattern, block, pull, 1.0, own)
        _gather(pattern, link, x, used)
        _gather(pattern, link, pull, side)
        for row in range(s):
            for lane in range(LANES):
                own[row, lane] += errors[row, lane]
                totals[WORST_ERROR] = max(totals[WORST_ERROR], abs(errors[row, lane]))

        coupling[:] = 0.0
        _normal_equations(pattern, link, block, weight, lower, coupling, schur, gross, scratch)
        _cholesky(pattern.factor_fill, lower, scratch)
        _forward(pattern.factor_fill, lower, own)
        for a in range(r):
            column = coupling[a]
            for row in range(s):
                if pattern.coupling_fill[a, row]:
                    base = row * (row + 1) // 2
                    for k in range(row):
                        if pattern.factor_fill[row, k] and pattern.coupling_fill[a, k]:
                            for lane in range(LANES):
                                column[row, lane] -= lower[base + k, lane] * column[k, lane]
                    total = 0.0
                    for lane in range(LANES):
                        column[row, lane] *= lower[base + row, lane]
                        total += column[row, lane] * own[row, lane]
                    side[a] -= total
        _subtract_gram(coupling.reshape(padded, s * LANES), schur)
    return schur[:r, :r].copy(), gross, side, used, totals


@vector_kernel
def predict(
    pattern: Pattern, chunks: Chunks, first: int, last: int, link_prices: Array, link_step: Array
) -> tuple[Array, Array]:
    """Find the predictor's step.

    Returns the corrector's linking right side in two parts, the second to be multiplied by the
    target, and the coefficients of the complementarity as a function of the step lengths.
    """
    r, s, t = len(link_prices), chunks.sides.shape[1], len(pattern.segment_starts) - 1
    sides, changes = np.zeros((2, r)), np.zeros(3)
    earned, weight, pull, moved, own = _lanes(t), _lanes(t), _lanes(t), _lanes(t), _lanes(s)
    pulls, blocks, none = np.zeros((2, t, LANES)), _lanes(2), np.zeros(r)
    for c in range(first, last):
        link = chunks.link_values[c % len(chunks.link_values)]
        block = chunks.brick_values[c % len(chunks.brick_values)]
        _earn(pattern, link, block, link_prices, chunks.prices[c], earned)
        weight[:], pull[:], pulls[:], blocks[:] = 0.0, 0.0, 0.0, 0.0
        for j in range(t):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at = chunks.segments[c, k]
                for lane in range(LANES):
                    at["step"][lane] = _weight(at, lane)
                    weight[j, lane] += at["step"][lane]
                    pull[j, lane] += at["step"][lane] * (at["cost"][lane] - earned[j, lane])
        _brick_step(pattern, chunks, c, link_step, weight, pull, own, moved)
        for j in range(t):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                _try(chunks.segments[c, k], j, earned, moved, blocks, pulls[0], pulls[1], changes)
        chunks.primal_blocks[c], chunks.dual_blocks[c] = blocks[0], blocks[1]
        for part in range(2):
            own[:] = 0.0
            _scatter(pattern, block, pulls[part], 1.0, own)
            _solve(pattern.factor_fill, chunks.factors[c], own)
            _earn(pattern, link, block, none, own, moved)
            for j in range(t):
                for lane in range(LANES):
                    moved[j, lane] = pulls[part, j, lane] - weight[j, lane] * moved[j, lane]
            _gather(pattern, link, moved, sides[part])
    return sides, changes


@vector_kernel
def correct(
    pattern: Pattern,
    chunks: Chunks,
    first: int,
    last: int,
    link_prices: Array,
    link_step: Array,
    target: float,
) -> None:
    """Find the corrector's step, and how far each brick can go along it."""
    s, t = chunks.sides.shape[1], len(pattern.segment_starts) - 1
    earned, weight, pull, moved, own = _lanes(t), _lanes(t), _lanes(t), _lanes(t), _lanes(s)
    weights, blocks = _lanes(chunks.segments.shape[1]), _lanes(2)
    for c in range(first, last):
        link = chunks.link_values[c % len(chunks.link_values)]
        block = chunks.brick_values[c % len(chunks.brick_values)]
        _earn(pattern, link, block, link_prices, chunks.prices[c], earned)
        weight[:], pull[:], blocks[:] = 0.0, 0.0, 0.0
        for j in range(t):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at = chunks.segments[c, k]
                for lane in range(LANES):
                    low, high = _aims(at, lane, target)
                    weights[k, lane] = at["step"][lane]
                    at["step"][lane] *= at["cost"][lane] - earned[j, lane] - low + high
                for lane in range(LANES):
                    weight[j, lane] += weights[k, lane]
                    pull[j, lane] += at["step"][lane]
        _brick_step(pattern, chunks, c, link_step, weight, pull, own, moved)
        chunks.price_steps[c] = own
        for j in range(t):
            for k in range(pattern.segment_starts[j], pattern.segment_starts[j + 1]):
                at = chunks.segments[c, k]
                for lane in range(LANES):
                    at["step"][lane] = weights[k, lane] * moved[j, lane] - at["step"][lane]
                for lane in range(LANES):
                    low, high = _price_steps(at, lane, target)
                    step = at["step"][lane]
                    primal = max(-step / at["below"][lane], step / at["above"][lane])
                    dual = max(-low / at["low_price"][lane], -high / at["high_price"][lane])
                    blocks[0, lane] = max(blocks[0, lane], primal)
                    blocks[1, lane] = max(blocks[1, lane], dual if at["width"][lane] > 0 else 0.0)
        chunks.primal_blocks[c], chunks.dual_blocks[c] = blocks[0], blocks[1]


@vector_kernel
def factor_links(schur: Array, gross: Array) -> None:
    """Cholesky in place, with inverse pivots. Dependent rows get a zero there."""
    for i in range(len(schur)):
        for j in range(i + 1):
            rest = schur[i, j]
            for k in range(j):
                rest -= schur[i, k] * schur[j, k]
            if j < i:
                schur[i, j] = rest * schur[j, j]
            else:
                schur[i, i] = 1 / np.sqrt(rest) if rest > _PIVOT_NOISE * gross[i] else 0.0


@vector_kernel
def solve_links(lower: Array, side: Array) -> Array:
    x = side.copy()
    for i in range(len(x)):
        for k in range(i):
            x[i] -= lower[i, k] * x[k]
        x[i] *= lower[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] *= lower[i, i]
        for k in range(i):
            x[k] -= lower[i, k] * x[i]
    return x


@vector_kernel
def _lanes(rows: int) -> Array:
    return np.zeros((rows, LANES))


@vector_kernel
def _weight(at: Any, lane: int) -> Any:
    """How far a segment moves for a unit of reduced cost."""
    below, above = at["below"][lane], at["above"][lane]
    weight = below * above / (at["low_price"][lane] * above + at["high_price"][lane] * below)
    return weight if at["width"][lane] > 0 else 0.0


@vector_kernel
def _aims(at: Any, lane: int, target: float) -> tuple[Any, Any]:
    """The duals that both ends aim at, with Mehrotra's second-order term.

    The barrier weighs a segment by its width, so large and small bricks converge alike.
    """
    down, up, trial = 1 / at["below"][lane], 1 / at["above"][lane], at["trial"][lane]
    centre = target * at["width"][lane]
    low = (centre + trial * at["low_price"][lane] * (1 + trial * down)) * down
    high = (centre - trial * at["high_price"][lane] * (1 - trial * up)) * up
    return low, high


@vector_kernel
def _price_steps(at: Any, lane: int, target: float) -> tuple[Any, Any]:
    low, high = _aims(at, lane, target)
    step = at["step"][lane]
    low -= at["low_price"][lane] * (1 + step / at["below"][lane])
    high -= at["high_price"][lane] * (1 - step / at["above"][lane])
    return low, high


@vector_kernel
def _advance(at: Any, steps: Array, target: float, dual_step: float, keep_off: float) -> None:
    for lane in range(LANES):
        low, high = _price_steps(at, lane, target)
        dual = steps[1, lane] if at["width"][lane] > 0 else 0.0
        at["low_price"][lane] += dual * low
        at["high_price"][lane] += dual * high
        at["below"][lane] += steps[0, lane] * at["step"][lane]
        at["above"][lane] -= steps[0, lane] * at["step"][lane]


@vector_kernel
def _weigh(
    at: Any, j: int, earned: Array, x: Array, weight: Array, pull: Array, totals: Array
) -> None:
    products, slack, cost, farkas = 0.0, 0.0, 0.0, 0.0
    for lane in range(LANES):
        present = 1.0 if at["width"][lane] > 0 else 0.0
        below, above = at["below"][lane] * present, at["above"][lane] * present
        reduced, own = at["cost"][lane] - earned[j, lane], _weight(at, lane)
        products += below * at["low_price"][lane] + above * at["high_price"][lane]
        slack += max(reduced * below, -reduced * above)
        cost += at["cost"][lane] * below
        farkas += max(earned[j, lane], 0.0) * at["width"][lane]
        x[j, lane] += below
        weight[j, lane] += own
        pull[j, lane] += own * reduced
    totals[COMPLEMENTARITY] += products
    totals[SLACK] += slack
    totals[COST] += cost
    totals[FARKAS] -= farkas


@vector_kernel
def _try(
    at: Any,
    j: int,
    earned: Array,
    moved: Array,
    blocks: Array,
    curved: Array,
    centring: Array,
    changes: Array,
) -> None:
    """The predictor's step of one segment. Its `step` field holds its weight meanwhile."""
    by_primal, by_dual, by_both = 0.0, 0.0, 0.0
    for lane in range(LANES):
        at["trial"][lane] = at["step"][lane] * (moved[j, lane] + earned[j, lane] - at["cost"][lane])
    for lane in range(LANES):
        present = 1.0 if at["width"][lane] > 0 else 0.0
        trial, below, above = at["trial"][lane], at["below"][lane], at["above"][lane]
        down, up = trial / below, trial / above
        low = -at["low_price"][lane] * (1 + down) * present
        high = -at["high_price"][lane] * (1 - up) * present
        by_primal += trial * (at["low_price"][lane] - at["high_price"][lane])
        by_dual += below * low + above * high
        by_both += trial * (low - high)
        blocks[0, lane] = max(blocks[0, lane], max(-down, up))
        blocks[1, lane] = max(blocks[1, lane], max(1 + down, 1 - up) * present)
        curved[j, lane] += at["step"][lane] * (down * low + up * high)
    for lane in range(LANES):
        below, above = at["below"][lane], at["above"][lane]
        centring[j, lane] += (
            at["step"][lane] * at["width"][lane] * (below - above) / (below * above)
        )
    changes[0] += by_primal
    changes[1] += by_dual
    changes[2] += by_both


@vector_kernel
def _brick_step(
    pattern: Pattern,
    chunks: Chunks,
    c: int,
    link_step: Array,
    weight: Array,
    pull: Array,
    own: Array,
    moved: Array,
) -> None:
    """Given the linking prices' step, find the bricks' (`own`) and the earnings' (`moved`)."""
    link = chunks.link_values[c % len(chunks.link_values)]
    block = chunks.brick_values[c % len(chunks.brick_values)]
    own[:] = 0.0
    _earn(pattern, link, block, link_step, own, moved)
    for j in range(len(pull)):
        for lane in range(LANES):
            pull[j, lane] -= weight[j, lane] * moved[j, lane]
    for row in range(len(own)):
        for lane in range(LANES):
            own[row, lane] = chunks.errors[c, row, lane]
    _scatter(pattern, block, pull, 1.0, own)
    _solve(pattern.factor_fill, chunks.factors[c], own)
    _earn(pattern, link, block, link_step, own, moved)


@vector_kernel
def _earn(
    pattern: Pattern, link: Array, block: Array, link_prices: Array, prices: Array, earned: Array
) -> None:
    """earned = A1' link_prices + A2' prices"""
    earned[:] = 0.0
    for j in range(len(earned)):
        for e in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
            price = link_prices[pattern.link_rows[e]]
            for lane in range(LANES):
                earned[j, lane] += price * link[e, lane]
        for e in range(pattern.brick_starts[j], pattern.brick_starts[j + 1]):
            row = pattern.brick_rows[e]
            for lane in range(LANES):
                earned[j, lane] += prices[row, lane] * block[e, lane]


@vector_kernel
def _scatter(pattern: Pattern, block: Array, x: Array, sign: float, rows: Array) -> None:
    """rows += sign * A2 x"""
    for j in range(len(x)):
        for e in range(pattern.brick_starts[j], pattern.brick_starts[j + 1]):
            row = pattern.brick_rows[e]
            for lane in range(LANES):
                rows[row, lane] += sign * block[e, lane] * x[j, lane]


@vector_kernel
def _gather(pattern: Pattern, link: Array, x: Array, rows: Array) -> None:
    """rows += A1 x, summed over the lanes"""
    for j in range(len(x)):
        for e in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
            total = 0.0
            for lane in range(LANES):
                total += link[e, lane] * x[j, lane]
            rows[pattern.link_rows[e]] += total


@vector_kernel
def _normal_equations(
    pattern: Pattern,
    link: Array,
    block: Array,
    weight: Array,
    lower: Array,
    coupling: Array,
    schur: Array,
    gross: Array,
    scaled: Array,
) -> None:
    """Add A2 D A2' to `lower` (packed by rows), A1 D A2' to `coupling`, A1 D A1' to `schur`."""
    for j in range(len(weight)):
        for e in range(pattern.brick_starts[j], pattern.brick_starts[j + 1]):
            row = pattern.brick_rows[e]
            for lane in range(LANES):
                scaled[0, lane] = weight[j, lane] * block[e, lane]
            for other in range(pattern.brick_starts[j], e + 1):
                place = row * (row + 1) // 2 + pattern.brick_rows[other]
                for lane in range(LANES):
                    lower[place, lane] += scaled[0, lane] * block[other, lane]
            for other in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
                a = pattern.link_rows[other]
                for lane in range(LANES):
                    coupling[a, row, lane] += scaled[0, lane] * link[other, lane]
        for e in range(pattern.link_starts[j], pattern.link_starts[j + 1]):
            for other in range(pattern.link_starts[j], e + 1):
                total = 0.0
                for lane in range(LANES):
                    total += weight[j, lane] * link[e, lane] * link[other, lane]
                schur[pattern.link_rows[e], pattern.link_rows[other]] += total
                if other == e:
                    gross[pattern.link_rows[e]] += total


@vector_kernel
def _cholesky(fill: Array, lower: Array, diagonal: Array) -> None:
    """In place, with inverse pivots. A pivot lost in rounding gets a zero, dropping its row."""
    for i in range(len(fill)):
        row = i * (i + 1) // 2
        for lane in range(LANES):
            diagonal[0, lane] = lower[row + i, lane]
        for j in range(i + 1):
            if not fill[i, j]:
                continue
            other = j * (j + 1) // 2
            for k in range(j):
                if fill[i, k] and fill[j, k]:
                    for lane in range(LANES):
                        lower[row + j, lane] -= lower[row + k, lane] * lower[other + k, lane]
            if j < i:
                for lane in range(LANES):
                    lower[row + j, lane] *= lower[other + j, lane]
        for lane in range(LANES):
            pivot = lower[row + i, lane]
            inverse = 1 / np.sqrt(max(pivot, _TINY))
            lower[row + i, lane] = inverse if pivot > _PIVOT_NOISE * diagonal[0, lane] else 0.0


@vector_kernel
def _forward(fill: Array, lower: Array, x: Array) -> None:
    for i in range(len(fill)):
        row = i * (i + 1) // 2
        for k in range(i):
            if fill[i, k]:
                for lane in range(LANES):
                    x[i, lane] -= lower[row + k, lane] * x[k, lane]
        for lane in range(LANES):
            x[i, lane] *= lower[row + i, lane]


@vector_kernel
def _solve(fill: Array, lower: Array, x: Array) -> None:
    _forward(fill, lower, x)
    for i in range(len(fill) - 1, -1, -1):
        row = i * (i + 1) // 2
        for lane in range(LANES):
            x[i, lane] *= lower[row + i, lane]
        for k in range(i):
            if fill[i, k]:
                for lane in range(LANES):
                    x[k, lane] -= lower[row + k, lane] * x[i, lane]


@vector_kernel
def _subtract_gram(rows: Array, schur: Array) -> None:
    """The lower triangle of schur -= rows rows', in tiles of 4 by 2 that stay in registers."""
    for a in range(0, len(rows), 4):
        for b in range(0, a + 4, 2):
            s00 = s01 = s10 = s11 = s20 = s21 = s30 = s31 = 0.0
            for k in range(rows.shape[1]):
                left, right = rows[b, k], rows[b + 1, k]
                s00 += rows[a, k] * left
                s01 += rows[a, k] * right
                s10 += rows[a + 1, k] * left
                s11 += rows[a + 1, k] * right
                s20 += rows[a + 2, k] * left
                s21 += rows[a + 2, k] * right
                s30 += rows[a + 3, k] * left
                s31 += rows[a + 3, k] * right
            for i, (one, two) in enumerate(((s00, s01), (s10, s11), (s20, s21), (s30, s31))):
                schur[a + i, b] -= one
                schur[a + i, b + 1] -= two
