"""The linear algebra of one chunk: products with its blocks, and its share of the normal equations.

Each number stands for all bricks of the chunk, and each list of them is a pointer (`simd.py`).
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

from nfold_apps.core.lp.ipm import sparsity_patterns
from nfold_apps.core.lp.ipm.batches import (
    FACTOR_AT,
    IS_UNIFORM,
    SHAPE,
    SLOTS_AT,
    VALUES_AT,
    Chunks,
)
from nfold_apps.core.lp.ipm.intrinsics import doubles, kept_if, pointer, sqrt, total, width, zero
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# A double or a vector of them; a pointer to such; and a pointer to whole numbers.
Number: TypeAlias = Any
Numbers: TypeAlias = Any
Indices: TypeAlias = Any

_PIVOT_NOISE = 1e-14


class Block(NamedTuple):
    """Entries by variable: in the brick's own rows, or in its slots."""

    starts: Indices
    rows: Indices
    values: Numbers


class Factor(NamedTuple):
    """The Cholesky factor of the own rows, with inverse pivots (`shapes.factor_sizes`)."""

    rows: int
    leading: int
    values: Numbers


class Slots(NamedTuple):
    """Lane by lane, the place of each slot's linking row."""

    number: int
    lanes: int
    places: Indices
    is_uniform: bool


class Target(NamedTuple):
    """The Schur complement (`schur.Schur`), for the chunks that add to it themselves."""

    values: Numbers
    bases: Indices
    height: int


@inline_kernel
def listed(chunks: Chunks, c: int, which: int) -> Indices:
    return pointer(chunks.code, chunks.lists[chunks.table[c, SHAPE], which])


@inline_kernel
def size(chunks: Chunks, c: int, which: int) -> int:
    return int(chunks.sizes[chunks.table[c, SHAPE], which])


@kernel
def opened(chunks: Chunks, c: int) -> tuple[Block, Block, Factor, Slots]:
    """(linking block, own block, factor, slots)"""
    values = pointer(chunks.values, chunks.table[c, VALUES_AT])
    own_values = pointer(values, size(chunks, c, sparsity_patterns.LINK_ENTRIES))
    factor = pointer(chunks.factors, chunks.table[c, FACTOR_AT])
    places = pointer(chunks.slots, chunks.table[c, SLOTS_AT] * width(values))
    return (
        Block(
            listed(chunks, c, sparsity_patterns.LINK_STARTS),
            listed(chunks, c, sparsity_patterns.LINK_SLOTS),
            values,
        ),
        Block(
            listed(chunks, c, sparsity_patterns.OWN_STARTS),
            listed(chunks, c, sparsity_patterns.OWN_ROWS),
            own_values,
        ),
        Factor(
            size(chunks, c, sparsity_patterns.ROWS),
            size(chunks, c, sparsity_patterns.LEADING),
            factor,
        ),
        Slots(
            size(chunks, c, sparsity_patterns.SLOTS),
            width(values),
            places,
            chunks.table[c, IS_UNIFORM] != 0,
        ),
    )


@inline_kernel
def earning(block: Block, prices: Numbers, j: int) -> Number:
    earned = zero(prices)
    for e in range(block.starts[j], block.starts[j + 1]):
        earned += prices[block.rows[e]] * block.values[e]
    return earned


@inline_kernel
def add_column(block: Block, j: int, amount: Number, rows: Numbers) -> None:
    for e in range(block.starts[j], block.starts[j + 1]):
        rows[block.rows[e]] += block.values[e] * amount


@inline_kernel
def clear(numbers: Numbers, count: int) -> None:
    for k in range(count):
        numbers[k] = zero(numbers)


@kernel
def gather(slots: Slots, by_place: Numbers, by_slot: Numbers) -> None:
    lanes = width(by_slot)
    if slots.is_uniform:
        for slot in range(slots.number):
            by_slot[slot] = zero(by_slot) + by_place[slots.places[slot * lanes]]
    else:
        for k in range(slots.number * lanes):
            doubles(by_slot)[k] = by_place[slots.places[k]]


@kernel
def scatter(slots: Slots, by_slot: Numbers, by_place: Numbers) -> None:
    lanes = width(by_slot)
    if slots.is_uniform:
        for slot in range(slots.number):
            by_place[slots.places[slot * lanes]] += total(by_slot[slot])
    else:
        for k in range(slots.number * lanes):
            by_place[slots.places[k]] += doubles(by_slot)[k]


@kernel
def forward(factor: Factor, x: Numbers) -> None:
    for i in range(factor.leading):
        x[i] *= factor.values[i]
    row = pointer(factor.values, factor.leading)
    for i in range(factor.leading, factor.rows):
        rest = x[i]
        for k in range(i):
            rest -= row[k] * x[k]
        x[i], row = rest * row[i], pointer(row, i + 1)


@kernel
def solve(factor: Factor, x: Numbers) -> None:
    forward(factor, x)
    for i in range(factor.rows - 1, factor.leading - 1, -1):
        row = _row(factor, i)
        known = x[i] = x[i] * row[i]
        for k in range(i):
            x[k] -= row[k] * known
    for i in range(factor.leading):
        x[i] *= factor.values[i]


@inline_kernel
def _row(factor: Factor, i: int) -> Numbers:
    leading = factor.leading
    return pointer(factor.values, leading + ((i * (i + 1) - leading * (leading + 1)) >> 1))


@kernel
def eliminate(
    chunks: Chunks,
    c: int,
    weights: Numbers,
    own_side: Numbers,
    link_side: Numbers,
    couplings: Numbers,
) -> None:
    """Factor the own rows for these weights D, and take them off the linking rows' side.

    The couplings get L^-1 A2 D A1': the leading rows' as listed, then the dense rows' by slot.
    """
    _, _, factor, slots = opened(chunks, c)
    leading, dense = factor.leading, factor.rows - factor.leading
    _normal_equations(chunks, c, weights, couplings)
    _cholesky(factor)
    forward(factor, own_side)
    starts = listed(chunks, c, sparsity_patterns.COUPLING_STARTS)
    slot_of = listed(chunks, c, sparsity_patterns.COUPLING_SLOTS)
    by_slot = pointer(couplings, starts[leading])
    for g in range(leading):
        for e in range(starts[g], starts[g + 1]):
            slot, scaled = slot_of[e], couplings[e] * factor.values[g]
            couplings[e] = scaled
            link_side[slot] -= scaled * own_side[g]
            own, row = pointer(by_slot, slot * dense), pointer(factor.values, leading + g)
            for i in range(dense):
                own[i] -= scaled * row[0]
                row = pointer(row, leading + i + 1)
    for i in range(dense):
        row = pointer(_row(factor, leading + i), leading)
        for slot in range(slots.number):
            own = pointer(by_slot, slot * dense)
            rest = own[i]
            for k in range(i):
                rest -= row[k] * own[k]
            rest = own[i] = rest * row[i]
            link_side[slot] -= rest * own_side[leading + i]


@kernel
def add_share(chunks: Chunks, c: int, weights: Numbers, couplings: Numbers, target: Target) -> None:
    """Add a uniform chunk's share to the Schur complement, all but the diagonal of A1 D A1'."""
    link, _, factor, slots = opened(chunks, c)
    leading, dense = factor.leading, factor.rows - factor.leading
    starts = listed(chunks, c, sparsity_patterns.COUPLING_STARTS)
    slot_of = listed(chunks, c, sparsity_patterns.COUPLING_SLOTS)
    for j in range(size(chunks, c, sparsity_patterns.VARIABLES)):
        for e in range(link.starts[j] + 1, link.starts[j + 1]):
            scaled = 0.0 - weights[j] * link.values[e]
            for other in range(link.starts[j], e):
                _subtract(
                    target, slots, link.rows[e], link.rows[other], scaled * link.values[other]
                )
    for g in range(leading):
        for e in range(starts[g], starts[g + 1]):
            for other in range(starts[g], e + 1):
                _subtract(
                    target, slots, slot_of[e], slot_of[other], couplings[e] * couplings[other]
                )
    by_slot, last = pointer(couplings, starts[leading]), slots.number - 1
    # Two slots by two, so that each number that is loaded serves twice.
    for a in range(0, slots.number if dense else 0, 2):
        upper, lower = pointer(by_slot, a * dense), pointer(by_slot, min(a + 1, last) * dense)
        for b in range(0, a + 1, 2):
            left, right = pointer(by_slot, b * dense), pointer(by_slot, min(b + 1, last) * dense)
            s00 = s01 = s10 = s11 = zero(weights)
            for k in range(dense):
                s00, s01 = s00 + upper[k] * left[k], s01 + upper[k] * right[k]
                s10, s11 = s10 + lower[k] * left[k], s11 + lower[k] * right[k]
            _subtract(target, slots, a, b, s00)
            if b < a:
                _subtract(target, slots, a, b + 1, s01)
            if a < last:
                _subtract(target, slots, a + 1, b, s10)
                _subtract(target, slots, a + 1, b + 1, s11)


@kernel
def keep_link_columns(chunks: Chunks, c: int, weights: Numbers, couplings: Numbers) -> None:
    """After the couplings, write the columns of A1 D^1/2 that have several entries."""
    link, _, factor, slots = opened(chunks, c)
    at = size(chunks, c, sparsity_patterns.COUPLINGS) + slots.number * (
        factor.rows - factor.leading
    )
    for j in range(size(chunks, c, sparsity_patterns.VARIABLES)):
        if link.starts[j + 1] - link.starts[j] > 1:
            for e in range(link.starts[j], link.starts[j + 1]):
                couplings[at] = sqrt(weights[j]) * link.values[e]
                at += 1


@inline_kernel
def _normal_equations(chunks: Chunks, c: int, weights: Numbers, couplings: Numbers) -> None:
    """The factor gets A2 D A2', and the couplings A1 D A2'."""
    link, own, factor, slots = opened(chunks, c)
    places, s, leading = (
        listed(chunks, c, sparsity_patterns.PRODUCT_PLACES),
        factor.rows,
        factor.leading,
    )
    clear(factor.values, leading + ((s * (s + 1) - leading * (leading + 1)) >> 1))
    clear(couplings, size(chunks, c, sparsity_patterns.COUPLINGS) + slots.number * (s - leading))
    at = 0
    for j in range(size(chunks, c, sparsity_patterns.VARIABLES)):
        for e in range(own.starts[j], own.starts[j + 1]):
            scaled = weights[j] * own.values[e]
            for other in range(own.starts[j], e + 1):
                factor.values[places[at]] += scaled * own.values[other]
                at += 1
            for other in range(link.starts[j], link.starts[j + 1]):
                couplings[places[at]] += scaled * link.values[other]
                at += 1


@inline_kernel
def _cholesky(factor: Factor) -> None:
    """In place. A pivot lost in rounding gets an inverse of zero, which drops its row."""
    for g in range(factor.leading):
        factor.values[g] = kept_if(1.0 / sqrt(factor.values[g]), factor.values[g])
    for i in range(factor.leading, factor.rows):
        row = _row(factor, i)
        diagonal = pivot = row[i]
        for j in range(factor.leading):
            rest = row[j] = row[j] * factor.values[j]
            pivot -= rest * rest
        for j in range(factor.leading, i):
            other, rest = _row(factor, j), row[j]
            for k in range(j):
                rest -= row[k] * other[k]
            rest = row[j] = rest * other[j]
            pivot -= rest * rest
        row[i] = kept_if(1.0 / sqrt(pivot), pivot - _PIVOT_NOISE * diagonal)


@inline_kernel
def _subtract(target: Target, slots: Slots, a: int, b: int, amount: Number) -> None:
    first, second = slots.places[a * slots.lanes], slots.places[b * slots.lanes]
    target.values[target.bases[max(first, second)] + min(first, second) * target.height] -= total(
        amount
    )
