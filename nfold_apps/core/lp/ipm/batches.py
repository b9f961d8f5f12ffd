"""The interleaved memory layout: bricks of one pattern lie side by side, LANES to a *batch*.

This is the "array of structures of arrays" of batched linear algebra. Bricks that are left over
form batches of one lane. The package's docstring defines the segments and the symbols.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.lp.ipm.settings import SETTINGS
from nfold_apps.core.lp.ipm.sparsity_patterns import (
    COUPLINGS,
    LANES,
    LEADING,
    LINK_ENTRIES,
    LINK_SLOTS,
    LOCAL_ENTRIES,
    ROW_PLACES,
    ROWS,
    SEGMENT_STARTS,
    SEGMENTS,
    SLOTS,
    VARIABLES,
    Patterns,
    factor_sizes,
    work_of,
)
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# The fields of a segment.
WIDTH = 0  # u, which is 0 where a brick lacks the segment
COST = 1  # c
X = 2
S = 3  # u - x, stored apart so that it stays accurate near the upper bound
Z_LOWER = 4
Z_UPPER = 5
DX_AFFINE = 6
# One field holds theta from `newton.step_and_factor` on, until `newton.corrector` writes dx to it.
THETA = DX = 7
FIELDS = 8

# The columns of `Batches.table`. Those in _AT say at which row of a buffer the batch begins.
PATTERN = 0
SEGMENTS_AT = 1
ROWS_AT = 2  # in rhs, y, dy and residual
FACTOR_AT = 3
SLOTS_AT = 4
VALUES_AT = 5
IS_UNIFORM = 6  # 1 if all of the batch's bricks touch the same linking rows
COUPLINGS_AT = 7  # in `Scratch.store`, or -1 if the batch adds to S directly

# A batch's two rows of `Batches.ratios`.
PRIMAL = 0
DUAL = 1


class Batches(NamedTuple):
    """A group of batches with the same number of lanes, which is LANES or 1.

    The fields from `values` on are *buffers*, of shape (rows, LANES) or (rows,). Their comments
    say how many rows each batch takes, in the sizes of its pattern.
    """

    # As in `Patterns`.
    sizes: Array
    list_starts: Array
    indices: Array
    # (batches, 8), with the columns above.
    table: Array
    # (batches * lanes,): each lane's brick, or -1 for an empty lane.
    members: Array
    # (all SLOTS * lanes,): each slot's linking row. `BatchedLp` renumbers them in the order of S.
    slots: Array
    # LINK_ENTRIES + LOCAL_ENTRIES: A1 and then A2. Consecutive batches share them if equal.
    values: Array
    # SEGMENTS * FIELDS.
    segments: Array
    # ROWS each, in the order of elimination: b2, y2, dy2 and b2 - A2 x.
    rhs: Array
    y: Array
    dy: Array
    residual: Array
    # `factor_sizes`: L.
    factors: Array
    # 2: the inverse of the longest PRIMAL and DUAL step that keeps each brick within its bounds.
    ratios: Array

    @property
    def lanes(self) -> int:
        return len(self.members) // len(self.table)


class Scratch(NamedTuple):
    """One task's working buffers for one group, each with room for its largest pattern."""

    by_variable: Array  # 2 * VARIABLES
    by_row: Array  # 3 * ROWS
    by_slot: Array  # 4 * SLOTS
    # A number for each segment, or else one batch's W.
    temporary: Array
    # The group's part of the store of `schur_terms.CouplingMatrix`. All tasks share it.
    store: Array


def allocate(patterns: Patterns, order: Array, firsts: Array) -> list[Batches]:
    """Empty groups for the result of `patterns_of`: the vector batches, and the single bricks."""
    counts = np.diff(firsts)
    work = work_of(patterns.sizes)
    singles = np.where(counts % LANES < SETTINGS.min_bricks_in_batch, counts % LANES, 0)
    if LANES * work[singles > 0].sum() <= SETTINGS.max_empty_lane_share * (work @ counts):
        singles[:] = 0
    first_singles = firsts[1:] - singles
    groups = []
    for lanes, starts, ends in (
        (LANES, firsts[:-1], first_singles),
        (1, first_singles, firsts[1:]),
    ):
        batch_counts = -((starts - ends) // lanes)  # rounded up
        pattern_of = np.repeat(np.arange(len(counts)), batch_counts)
        if not len(pattern_of):
            continue
        first_batches = np.cumsum(batch_counts) - batch_counts
        rank_in_pattern = np.arange(len(pattern_of)) - first_batches[pattern_of]
        places = (starts[pattern_of] + lanes * rank_in_pattern)[:, None] + np.arange(lanes)
        members = np.where(places < ends[pattern_of, None], order.take(places, mode="clip"), -1)
        groups.append(_allocate_group(patterns, pattern_of, members))
    return groups


def _allocate_group(patterns: Patterns, pattern_of: Array, members: Array) -> Batches:
    """`pattern_of` has the shape (batches,), and `members` (batches, lanes)."""
    sizes = patterns.sizes
    batch_count, lanes = members.shape
    # The rows that each batch takes, in the order of the columns SEGMENTS_AT to VALUES_AT.
    lengths = np.column_stack(
        [
            FIELDS * sizes[:, SEGMENTS],
            sizes[:, ROWS],
            factor_sizes(sizes),
            sizes[:, SLOTS],
            sizes[:, LINK_ENTRIES] + sizes[:, LOCAL_ENTRIES],
        ]
    )[pattern_of]
    starts = np.cumsum(lengths, axis=0) - lengths
    is_uniform = np.zeros_like(pattern_of)
    couplings_at = np.full_like(pattern_of, -1)
    segments, rows, factors, slots, values = lengths.sum(axis=0).tolist()
    return Batches(
        sizes=sizes,
        list_starts=patterns.list_starts,
        indices=patterns.indices,
        table=np.column_stack([pattern_of, starts, is_uniform, couplings_at]),
        members=members.ravel(),
        slots=np.zeros(slots * lanes, np.int32),
        values=aligned_zeros(values, lanes),
        segments=aligned_zeros(segments, lanes),
        rhs=aligned_zeros(rows, lanes),
        y=aligned_zeros(rows, lanes),
        dy=aligned_zeros(rows, lanes),
        residual=aligned_zeros(rows, lanes),
        factors=aligned_zeros(factors, lanes),
        ratios=aligned_zeros(2 * batch_count, lanes),
    )


def empty_like(batches: Batches) -> Batches:
    patterns = Patterns(batches.sizes, batches.list_starts, batches.indices)
    members = batches.members.reshape(len(batches.table), -1)
    return _allocate_group(patterns, batches.table[:, PATTERN], members)


def aligned_zeros(rows: int, lanes: int) -> Array:
    """A buffer, aligned as vectors need. Pages that are never written take no memory."""
    raw = np.zeros((rows + 1) * lanes)
    address = raw.__array_interface__["data"][0]
    skip = -address // raw.itemsize % lanes
    return raw[skip : skip + rows * lanes].reshape((rows, lanes) if lanes > 1 else rows)


def scratch_for(batches: Batches, store: Array) -> Scratch:
    sizes = batches.sizes[np.unique(batches.table[:, PATTERN])]
    largest = sizes.max(axis=0)
    couplings = sizes[:, COUPLINGS] + sizes[:, SLOTS] * (sizes[:, ROWS] - sizes[:, LEADING])
    return Scratch(
        by_variable=aligned_zeros(2 * largest[VARIABLES], batches.lanes),
        by_row=aligned_zeros(3 * largest[ROWS], batches.lanes),
        by_slot=aligned_zeros(4 * largest[SLOTS], batches.lanes),
        temporary=aligned_zeros(max(largest[SEGMENTS], couplings.max()), batches.lanes),
        store=store,
    )


def flat(batches: Batches) -> Batches:
    """A view whose buffers have one dimension, and are indexed by ``row * lanes + lane``.

    Kernels that take this view are compiled once for both numbers of lanes.
    """
    buffers = Batches._fields[Batches._fields.index("values") :]
    return batches._replace(**{name: getattr(batches, name).reshape(-1) for name in buffers})


@kernel
def load(
    bricks: Bricks, rhs: Array, cost_scale: float, batches: Batches, first: int, end: int
) -> float:
    """Fill a range of flat batches with the LP and its starting point, and return their sum(u).

    `rhs` is b for all rows, with the variables counted from their lower bounds.
    """
    lanes = len(batches.members) // len(batches.table)
    total_width = 0.0
    # The rows of `values` where the previous batch's begin, and where the unused ones begin.
    previous_values = -1
    free_values = batches.table[first, VALUES_AT] if first < end else 0
    for batch in range(first, end):
        header = batches.table[batch]
        sizes = batches.sizes[header[PATTERN]]
        row_places = batches.list_starts[header[PATTERN], ROW_PLACES]
        header[VALUES_AT] = free_values
        for lane in range(lanes):
            brick = batches.members[batch * lanes + lane]
            # An empty lane has the first lane's entries, and segments of width 0.
            template = brick if brick >= 0 else batches.members[batch * lanes]
            _load_entries(bricks, template, batches, batch, lane, lanes)
            total_width += _load_segments(bricks, brick, cost_scale, batches, batch, lane, lanes)
            for row in range(sizes[ROWS] if brick >= 0 else 0):
                place = header[ROWS_AT] + batches.indices[row_places + row]
                global_row = bricks.local_rows[bricks.first_rows[brick] + row]
                batches.rhs[place * lanes + lane] = rhs[global_row]

        differing_slots = 0
        for slot in range(header[SLOTS_AT], header[SLOTS_AT] + sizes[SLOTS]):
            for lane in range(lanes):
                differing_slots += batches.slots[slot * lanes + lane] != batches.slots[slot * lanes]
        header[IS_UNIFORM] = differing_slots == 0

        # Share the previous batch's values if they are equal, which saves memory traffic.
        entries = sizes[LINK_ENTRIES] + sizes[LOCAL_ENTRIES]
        is_new_pattern = previous_values < 0 or batches.table[batch - 1, PATTERN] != header[PATTERN]
        differing_values = 0
        for k in range(0 if is_new_pattern else entries * lanes):
            value = batches.values[free_values * lanes + k]
            differing_values += value != batches.values[previous_values * lanes + k]
        if is_new_pattern or differing_values:
            previous_values = free_values
            free_values += entries
        header[VALUES_AT] = previous_values
    return total_width


@inline_kernel
def _load_entries(
    bricks: Bricks, brick: int, batches: Batches, batch: int, lane: int, lanes: int
) -> None:
    """Copy a brick's entries of A1 and A2, and its slots' linking rows, into one lane."""
    header = batches.table[batch]
    link_slots = batches.list_starts[header[PATTERN], LINK_SLOTS]
    values_at = header[VALUES_AT]
    link_entry = 0
    local_entry = batches.sizes[header[PATTERN], LINK_ENTRIES]
    for place in range(bricks.firsts[brick], bricks.firsts[brick + 1]):
        j = bricks.variables[place]
        for e in range(bricks.starts[j], bricks.starts[j + 1]):
            if bricks.rows[e] >= bricks.links:
                batches.values[(values_at + local_entry) * lanes + lane] = bricks.values[e]
                local_entry += 1
            else:
                batches.values[(values_at + link_entry) * lanes + lane] = bricks.values[e]
                slot = header[SLOTS_AT] + batches.indices[link_slots + link_entry]
                batches.slots[slot * lanes + lane] = bricks.rows[e]
                link_entry += 1


@inline_kernel
def _load_segments(
    bricks: Bricks,
    brick: int,
    cost_scale: float,
    batches: Batches,
    batch: int,
    lane: int,
    lanes: int,
) -> float:
    """Write a brick's segments into one lane, and return their sum(u). A brick of -1 has none.

    Each starts at its middle, with z_lower - z_upper = c, and both at least 1.
    """
    pattern = batches.table[batch, PATTERN]
    starts = batches.list_starts[pattern, SEGMENT_STARTS]
    segments = batches.segments
    pieces = bricks.slopes.shape[1]
    total_width = 0.0
    for v in range(batches.sizes[pattern, VARIABLES]):
        j = bricks.variables[bricks.firsts[max(brick, 0)] + v] if brick >= 0 else 0
        left = bricks.lower[j]
        upper = bricks.upper[j] if brick >= 0 else left
        piece = 0
        for k in range(batches.indices[starts + v], batches.indices[starts + v + 1]):
            while piece < pieces - 1 and bricks.breaks[j, piece] <= left:
                piece += 1
            right = upper if piece == pieces - 1 else min(bricks.breaks[j, piece], upper)
            width = right - left
            cost = bricks.slopes[j, piece] / cost_scale if width > 0 else 0.0
            at = (batches.table[batch, SEGMENTS_AT] + k * FIELDS) * lanes + lane
            segments[at + WIDTH * lanes] = width
            segments[at + COST * lanes] = cost
            # A missing segment gets x = s = 1, so that dividing by them is safe.
            segments[at + X * lanes] = segments[at + S * lanes] = width / 2 if width > 0 else 1.0
            segments[at + Z_LOWER * lanes] = max(cost, 0.0) + 1
            segments[at + Z_UPPER * lanes] = max(-cost, 0.0) + 1
            total_width += width
            left = right
    return total_width


@kernel
def unload(bricks: Bricks, x: Array, y: Array, batches: Batches, first: int, end: int) -> None:
    """From flat batches, add the segments to x (by variable), and write y2 to y (by row)."""
    lanes = len(batches.members) // len(batches.table)
    for member in range(first * lanes, end * lanes):
        brick = batches.members[member]
        if brick < 0:
            continue
        header = batches.table[member // lanes]
        lane = member % lanes
        sizes = batches.sizes[header[PATTERN]]
        list_starts = batches.list_starts[header[PATTERN]]
        for v in range(sizes[VARIABLES]):
            j = bricks.variables[bricks.firsts[brick] + v]
            starts = list_starts[SEGMENT_STARTS] + v
            for k in range(batches.indices[starts], batches.indices[starts + 1]):
                at = (header[SEGMENTS_AT] + k * FIELDS) * lanes + lane
                if batches.segments[at + WIDTH * lanes] > 0:
                    x[j] += batches.segments[at + X * lanes]
        for row in range(sizes[ROWS]):
            place = header[ROWS_AT] + batches.indices[list_starts[ROW_PLACES] + row]
            global_row = bricks.local_rows[bricks.first_rows[brick] + row]
            y[global_row] = batches.y[place * lanes + lane]
