"""Pack bricks of one shape side by side, LANES to a chunk. The odd ones get a chunk each.

Each piece of each variable is a *segment*: a variable between 0 and its width, with a linear cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.lp.ipm.sparsity_patterns import (
    COUPLINGS,
    LANES,
    LEADING,
    LINK_ENTRIES,
    LINK_SLOTS,
    OWN_ENTRIES,
    ROW_PLACES,
    ROWS,
    SEGMENT_STARTS,
    SEGMENTS,
    SLOTS,
    VARIABLES,
    Shapes,
    factor_sizes,
    work_of,
)
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# A segment's fields. WIDTH is 0 where a brick lacks the segment. BELOW and ABOVE are the
# distances to its ends, LOW and HIGH their duals. TRIAL and STEP are the predictor's and the
# corrector's steps.
WIDTH, COST, BELOW, ABOVE, LOW, HIGH, TRIAL, STEP = range(8)
FIELDS = 8
# The columns of `Chunks.table`: the chunk's shape, where it begins in each buffer, and whether
# all of its bricks touch the same linking rows. COUPLINGS_AT is -1 unless those are kept.
SHAPE, SEGMENTS_AT, ROWS_AT, FACTOR_AT, SLOTS_AT, VALUES_AT, IS_UNIFORM, COUPLINGS_AT = range(8)

# A chunk takes about as long as this many single bricks.
_FEWEST_IN_A_CHUNK = 3
# Empty lanes up to this share of the work cost less than compiling for single bricks.
_TOLERABLE_WASTE = 0.15


class Chunks(NamedTuple):
    """Buffers have the shape (rows, LANES), or (rows,) for single bricks."""

    sizes: Array
    lists: Array
    code: Array
    table: Array
    # Flat, lane by lane: each chunk's bricks (-1 for none), and each slot's linking row.
    members: Array
    slots: Array
    # The linking entries and then the own ones. Chunks with equal entries share them.
    values: Array
    segments: Array
    sides: Array
    prices: Array
    price_steps: Array
    errors: Array
    factors: Array
    # For each chunk, the inverse of the longest primal and dual steps that its bricks can take.
    blocks: Array

    @property
    def width(self) -> int:
        return len(self.members) // len(self.table)


def empty_chunks(shapes: Shapes, order: Array, firsts: Array) -> list[Chunks]:
    """Room for the bricks, which come in order of shape: the full chunks, and the single bricks."""
    counts, work = np.diff(firsts), work_of(shapes.sizes)
    odd = np.where(counts % LANES < _FEWEST_IN_A_CHUNK, counts % LANES, 0)
    if LANES * work[odd > 0].sum() <= _TOLERABLE_WASTE * (work @ counts):
        odd[:] = 0
    groups = []
    for width, starts, ends in (
        (LANES, firsts[:-1], firsts[1:] - odd),
        (1, firsts[1:] - odd, firsts[1:]),
    ):
        chunks = -((starts - ends) // width)
        if len(shape := np.repeat(np.arange(len(counts)), chunks)):
            first = starts[shape] + width * (
                np.arange(len(shape)) - (np.cumsum(chunks) - chunks)[shape]
            )
            places = first[:, None] + np.arange(width)
            members = np.where(places < ends[shape, None], order.take(places, mode="clip"), -1)
            groups.append(_allocated(shapes, shape, members))
    return groups


def _allocated(shapes: Shapes, shape: Array, members: Array) -> Chunks:
    """Chunk c has the shape ``shape[c]``, and the bricks ``members[c]``, one for each lane."""
    sizes, width = shapes.sizes, members.shape[1]
    entries = sizes[:, LINK_ENTRIES] + sizes[:, OWN_ENTRIES]
    needs = [
        FIELDS * sizes[:, SEGMENTS],
        sizes[:, ROWS],
        factor_sizes(sizes),
        sizes[:, SLOTS],
        entries,
    ]
    lengths = np.column_stack(needs)[shape]
    table = np.column_stack([shape, np.cumsum(lengths, axis=0) - lengths, 0 * shape, 0 * shape - 1])
    segments, rows, factors, slots, values = lengths.sum(axis=0).tolist()
    buffers = (values, segments, rows, rows, rows, rows, factors, 2 * len(shape))
    own = members.ravel(), np.zeros(slots * width, np.int32)
    return Chunks(*shapes, table, *own, *(numbers(length, width) for length in buffers))


def emptied(chunks: Chunks) -> Chunks:
    members = chunks.members.reshape(len(chunks.table), -1)
    return _allocated(Shapes(*chunks[:3]), chunks.table[:, SHAPE], members)


def numbers(count: int, width: int) -> Array:
    """Zeros, aligned as vectors need. Pages that are never written take no memory."""
    raw = np.zeros((count + 1) * width)
    skip = -raw.__array_interface__["data"][0] // 8 % width
    return raw[skip : skip + count * width].reshape((count, width) if width > 1 else count)


def scratch_for(chunks: Chunks) -> tuple[Array, Array, Array, Array]:
    """One thread's working rows: by variable, by own row, by slot, by segment or coupling."""
    sizes, width = chunks.sizes[np.unique(chunks.table[:, SHAPE])], chunks.width
    most = sizes.max(axis=0)
    couplings = sizes[:, COUPLINGS] + sizes[:, SLOTS] * (sizes[:, ROWS] - sizes[:, LEADING])
    return (
        numbers(2 * most[VARIABLES], width),
        numbers(3 * most[ROWS], width),
        numbers(4 * most[SLOTS], width),
        numbers(max(most[SEGMENTS], couplings.max()), width),
    )


def flat(chunks: Chunks) -> Chunks:
    """The same buffers, lane by lane."""
    return Chunks(*chunks[:6], *(buffer.reshape(-1) for buffer in chunks[6:]))


@kernel
def load(
    bricks: Bricks, sides: Array, cost_scale: float, chunks: Chunks, first: int, last: int
) -> float:
    """Fill flat chunks. Every segment starts at its middle, with feasible duals.

    `sides` count from the lower bounds. Returns the total width.
    """
    width, widths = len(chunks.members) // len(chunks.table), 0.0
    kept, free = -1, chunks.table[first, VALUES_AT] if first < last else 0
    for c in range(first, last):
        at = chunks.table[c]
        sizes, lists = chunks.sizes[at[SHAPE]], chunks.lists[at[SHAPE]]
        at[VALUES_AT], count = free, (sizes[LINK_ENTRIES] + sizes[OWN_ENTRIES]) * width
        for lane in range(width):
            i = chunks.members[c * width + lane]
            # An empty lane has the first brick's entries, and no segment.
            _load_entries(
                bricks, i if i >= 0 else chunks.members[c * width], chunks, c, lane, width
            )
            widths += _load_segments(bricks, i, cost_scale, chunks, c, lane, width)
            for row in range(sizes[ROWS] if i >= 0 else 0):
                place = at[ROWS_AT] + chunks.code[lists[ROW_PLACES] + row]
                chunks.sides[place * width + lane] = sides[
                    bricks.own_rows[bricks.first_rows[i] + row]
                ]
        differing = 0
        for slot in range(at[SLOTS_AT], at[SLOTS_AT] + sizes[SLOTS]):
            for lane in range(width):
                differing += chunks.slots[slot * width + lane] != chunks.slots[slot * width]
        at[IS_UNIFORM], differing = (
            differing == 0,
            kept < 0 or chunks.table[c - 1, SHAPE] != at[SHAPE],
        )
        for k in range(0 if differing else count):
            differing += chunks.values[free * width + k] != chunks.values[kept * width + k]
        if differing:
            kept, free = free, free + count // width
        at[VALUES_AT] = kept
    return widths


@inline_kernel
def _load_entries(bricks: Bricks, i: int, chunks: Chunks, c: int, lane: int, width: int) -> None:
    at = chunks.table[c]
    slots, values = chunks.lists[at[SHAPE], LINK_SLOTS], at[VALUES_AT]
    linking, own = 0, chunks.sizes[at[SHAPE], LINK_ENTRIES]
    for place in range(bricks.firsts[i], bricks.firsts[i + 1]):
        j = bricks.variables[place]
        for e in range(bricks.starts[j], bricks.starts[j + 1]):
            if bricks.rows[e] >= bricks.links:
                chunks.values[(values + own) * width + lane] = bricks.values[e]
                own += 1
            else:
                chunks.values[(values + linking) * width + lane] = bricks.values[e]
                chunks.slots[(at[SLOTS_AT] + chunks.code[slots + linking]) * width + lane] = (
                    bricks.rows[e]
                )
                linking += 1


@inline_kernel
def _load_segments(
    bricks: Bricks, i: int, cost_scale: float, chunks: Chunks, c: int, lane: int, width: int
) -> float:
    shape, out = chunks.table[c, SHAPE], chunks.segments
    starts, pieces, widths = chunks.lists[shape, SEGMENT_STARTS], bricks.slopes.shape[1], 0.0
    for v in range(chunks.sizes[shape, VARIABLES]):
        j = bricks.variables[bricks.firsts[max(i, 0)] + v] if i >= 0 else 0
        left, piece = bricks.lower[j], 0
        high = bricks.upper[j] if i >= 0 else left
        for k in range(chunks.code[starts + v], chunks.code[starts + v + 1]):
            while piece < pieces - 1 and bricks.breaks[j, piece] <= left:
                piece += 1
            right = high if piece == pieces - 1 else min(bricks.breaks[j, piece], high)
            length, left = right - left, right
            cost = bricks.slopes[j, piece] / cost_scale if length > 0 else 0.0
            at = (chunks.table[c, SEGMENTS_AT] + k * FIELDS) * width + lane
            out[at + WIDTH * width], out[at + COST * width] = length, cost
            out[at + BELOW * width] = out[at + ABOVE * width] = length / 2 if length > 0 else 1.0
            out[at + LOW * width], out[at + HIGH * width] = max(cost, 0.0) + 1, max(-cost, 0.0) + 1
            widths += length
    return widths


@kernel
def unload(bricks: Bricks, x: Array, prices: Array, chunks: Chunks, first: int, last: int) -> None:
    """From flat chunks, add each variable's segments to x, and write the own rows' prices."""
    width = len(chunks.members) // len(chunks.table)
    for member in range(first * width, last * width):
        i, at, lane = chunks.members[member], chunks.table[member // width], member % width
        sizes, lists = chunks.sizes[at[SHAPE]], chunks.lists[at[SHAPE]]
        for v in range(sizes[VARIABLES] if i >= 0 else 0):
            starts = lists[SEGMENT_STARTS] + v
            for k in range(chunks.code[starts], chunks.code[starts + 1]):
                place = (at[SEGMENTS_AT] + k * FIELDS) * width + lane
                if chunks.segments[place + WIDTH * width] > 0:
                    x[bricks.variables[bricks.firsts[i] + v]] += chunks.segments[
                        place + BELOW * width
                    ]
        for row in range(sizes[ROWS] if i >= 0 else 0):
            place = at[ROWS_AT] + chunks.code[lists[ROW_PLACES] + row]
            prices[bricks.own_rows[bricks.first_rows[i] + row]] = chunks.prices[
                place * width + lane
            ]
