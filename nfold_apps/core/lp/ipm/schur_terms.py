"""The Schur complement's terms that chunks leave for later, as one sparse matrix W.

Where bricks touch many different linking rows, adding their terms one brick at a time would miss
the cache at every step. So those chunks keep their couplings, and the complement gets -W W' (or
+W W', for the columns of A1) a few of its columns at a time.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.ipm import sparsity_patterns
from nfold_apps.core.lp.ipm.batches import (
    COUPLINGS_AT,
    IS_UNIFORM,
    SHAPE,
    SLOTS_AT,
    Chunks,
    numbers,
)
from nfold_apps.core.lp.ipm.intrinsics import pointer
from nfold_apps.core.lp.ipm.schur import Schur
from nfold_apps.core.lp.ipm.sparsity_patterns import LANES
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.threads import in_parallel

# What a column of W stands for. A brick's dense rows follow each other, and have one pattern.
LEADING_ROW, FIRST_DENSE_ROW, NEXT_DENSE_ROW, LINK_COLUMN = range(4)
_MOST_TASKS = 16
# So many entries of the complement stay in the cache.
_CACHED_ENTRIES = 50_000
# Up to this size, each task can have a complement of its own for its uniform chunks.
_SMALL_SCHUR = 200_000


class Couplings:
    """Marks the chunks that keep their couplings. Their slots must hold the Schur's places."""

    def __init__(self, groups: list[Chunks], schur: Schur) -> None:
        from scipy.sparse import csc_array

        self._schur, self.is_all = schur, schur.entries > _SMALL_SCHUR
        lengths = [self._make_room(group) for group in groups]
        self._store = numbers(sum(lengths), LANES).reshape(-1)
        self.buffers, parts, start = list[Array](), [], 0
        for group, length in zip(groups, lengths, strict=True):
            own = self._store[start : start + length * LANES]
            self.buffers.append(own.reshape(-1, LANES) if group.width > 1 else own)
            rows, sources, counts = np.empty((3, len(own)), np.uint32)
            kinds = np.empty(len(own), np.int8)
            entries, columns = _list(group, start, rows, sources, counts, kinds)
            parts.append((rows[:entries], sources[:entries], counts[:columns], kinds[:columns]))
            start += len(own)
        rows, sources, counts, self.kinds = map(np.concatenate, zip(*parts, strict=True))
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        pattern = csc_array((sources, rows.view(np.int32), starts), (schur.size, len(counts)))
        pattern.sort_indices()
        self._sources = pattern.data
        self.matrix = csc_array(
            (np.zeros(len(rows)), pattern.indices, pattern.indptr), pattern.shape
        )

    def _make_room(self, group: Chunks) -> int:
        """Return the room that the group needs, in full vectors."""
        sizes = group.sizes
        dense = sizes[:, sparsity_patterns.ROWS] - sizes[:, sparsity_patterns.LEADING]
        needs = (
            sizes[:, sparsity_patterns.COUPLINGS]
            + sizes[:, sparsity_patterns.SLOTS] * dense
            + sizes[:, sparsity_patterns.SHARED_ENTRIES]
        )
        keeps = (group.table[:, IS_UNIFORM] == 0) | self.is_all
        lengths = needs[group.table[:, SHAPE]] * keeps
        group.table[:, COUPLINGS_AT] = np.where(keeps, np.cumsum(lengths) - lengths, -1)
        return -(-int(lengths.sum()) * group.width // LANES)

    def refresh(self) -> None:
        """Take the values that the last pass left."""
        _take(self._store, self._sources, self.matrix.data)

    def link_diagonal(self) -> Array:
        """What the columns of A1 that W holds add to the diagonal."""
        links = self.matrix[:, self.kinds == LINK_COLUMN]
        return np.bincount(links.indices, links.data**2, self._schur.size)

    def add_times(self, x: Array, out: Array) -> Array:
        """Add W's terms times x to `out`, and return that."""
        matrix = self.matrix
        _add_times(matrix.indptr, matrix.indices, matrix.data, self.kinds, x, out)
        return out

    def add_to(self, values: Array) -> None:
        if self.matrix.nnz:
            visits, cuts = self._visits
            rows, height = self.matrix.indices.view(np.uint32), self._schur.height
            arguments = rows, self._bases, self.matrix.data, height, values
            in_parallel(lambda at: _add_products(visits[at], *arguments), cuts)

    @cached_property
    def _bases(self) -> Array:
        return np.asarray(self._schur.bases.astype(np.uint32)[self.matrix.indices])

    @cached_property
    def _visits(self) -> tuple[Array, list[slice]]:
        """W's entries, by the block of columns that they add to; and a slice for each task."""
        schur, matrix = self._schur, self.matrix
        blocks = max(schur.entries // _CACHED_ENTRIES, 4)
        block_of = np.arange(schur.size) * blocks // schur.size
        visits, firsts = _by_block(matrix.indptr, matrix.indices, self.kinds, block_of, blocks)
        ends = firsts[np.linspace(0, blocks, min(blocks, _MOST_TASKS) + 1).astype(int)]
        return visits, [slice(*pair) for pair in pairwise(ends)]


@kernel
def _take(store: Array, sources: Array, values: Array) -> None:
    for e in range(len(sources)):
        values[e] = store[sources[e]]


@kernel
def _add_times(
    starts: Array, rows: Array, values: Array, kinds: Array, x: Array, out: Array
) -> None:
    """Add to `out` the couplings' part of the Schur complement times x.

    The first three arrays are the couplings by columns, and `kinds` says what each column is.
    """
    given, result, column = pointer(x, 0), pointer(out, 0), 0
    while column < len(kinds):
        together, length = _together(kinds, column), starts[column + 1] - starts[column]
        own, places = pointer(values, starts[column]), pointer(rows, starts[column])
        a = b = c = d = 0.0
        if together == 1:
            for k in range(length):
                a += own[k] * given[places[k]]
            a = -a if kinds[column] == LINK_COLUMN else a
            for k in range(length):
                result[places[k]] -= a * own[k]
        else:
            second, third, fourth = _beside(own, length, together)
            for k in range(length):
                entry = given[places[k]]
                a, b = a + own[k] * entry, b + second[k] * entry
                c, d = c + third[k] * entry, d + fourth[k] * entry
            c, d = c * (together > 2), d * (together > 3)
            for k in range(length):
                result[places[k]] -= (a * own[k] + b * second[k]) + (c * third[k] + d * fourth[k])
        column += together


@inline_kernel
def _together(kinds: Array, column: int) -> int:
    """How many columns from this one on, up to four, have its pattern."""
    count = 1
    while count < 4 and column + count < len(kinds) and kinds[column + count] == NEXT_DENSE_ROW:
        count += 1
    return count


@inline_kernel
def _beside(own: Any, length: int, together: int) -> tuple[Any, Any, Any]:
    """Pointers to the same entry of the next three columns. A missing one repeats the first."""
    third, fourth = 2 * length * (together > 2), 3 * length * (together > 3)
    return pointer(own, length), pointer(own, third), pointer(own, fourth)


@kernel
def _by_block(
    starts: Array, rows: Array, kinds: Array, block_of: Array, blocks: int
) -> tuple[Array, Array]:
    """Visits, and each block's first one.

    A visit is (entry, the end of its column, that column's length, how many columns of that
    pattern go with it, or 0 for a column of A1).
    """
    firsts = np.zeros(blocks + 2, np.int64)
    visits = np.empty((0, 4), np.uint32)
    for filling in range(2):
        column = 0
        while column < len(kinds):
            together = _together(kinds, column)
            start, end = starts[column], starts[column + 1]
            for e in range(start, end):
                at = firsts[block_of[rows[e]] + 2 - filling]
                firsts[block_of[rows[e]] + 2 - filling] += 1
                if filling:
                    visits[at, 0], visits[at, 1], visits[at, 2] = e, end, end - start
                    visits[at, 3] = 0 if kinds[column] == LINK_COLUMN else together
            column += together
        if not filling:
            for block in range(blocks):
                firsts[block + 2] += firsts[block + 1]
            visits = np.empty((firsts[-1], 4), np.uint32)
    return visits, firsts


@kernel
def _add_products(
    visits: Array, rows: Array, bases: Array, values: Array, height: int, schur: Array
) -> None:
    """Add each visited entry's products with the rest of its column."""
    for visit in range(len(visits)):
        e = visits[visit, 0]
        end = visits[visit, 1]
        length = visits[visit, 2]
        together = visits[visit, 3]
        column = pointer(schur, rows[e] * height)
        own = pointer(values, e)
        places = pointer(bases, e)
        if together <= 1:
            # The diagonal of A1 D A1' is counted apart.
            times = -own[0] if together else own[0]
            for k in range(0 if together else 1, np.int64(end) - e):
                column[places[k]] += times * own[k]
            continue
        second, third, fourth = _beside(own, length, together)
        a, b, c, d = own[0], second[0], third[0] * (together > 2), fourth[0] * (together > 3)
        for k in range(np.int64(end) - e):
            column[places[k]] -= (a * own[k] + b * second[k]) + (c * third[k] + d * fourth[k])


@kernel
def _list(
    chunks: Chunks, start: int, rows: Array, sources: Array, counts: Array, kinds: Array
) -> tuple[int, int]:
    """List each entry of W's row and place in the store, and each column's length and kind."""
    width, code = len(chunks.members) // len(chunks.table), chunks.code
    entries = columns = 0
    for member in range(len(chunks.members)):
        at, lane = chunks.table[member // width], member % width
        if chunks.members[member] < 0 or at[COUPLINGS_AT] < 0:
            continue
        sizes, lists = chunks.sizes[at[SHAPE]], chunks.lists[at[SHAPE]]
        leading, q, listed = (
            sizes[sparsity_patterns.LEADING],
            sizes[sparsity_patterns.SLOTS],
            sizes[sparsity_patterns.COUPLINGS],
        )
        dense, places = sizes[sparsity_patterns.ROWS] - leading, at[SLOTS_AT] * width + lane
        store, shared = start + at[COUPLINGS_AT] * width + lane, listed + q * dense
        for column in range(leading + dense + sizes[sparsity_patterns.VARIABLES]):
            if column < leading:
                kind, starts = LEADING_ROW, lists[sparsity_patterns.COUPLING_STARTS] + column
                slots = lists[sparsity_patterns.COUPLING_SLOTS] + code[starts]
                count = code[starts + 1] - code[starts]
                first, stride = np.int64(code[starts]), 1
            elif column < leading + dense:
                kind = FIRST_DENSE_ROW if column == leading else NEXT_DENSE_ROW
                slots, count, first, stride = -1, q, listed + column - leading, dense
            else:
                kind, starts = (
                    LINK_COLUMN,
                    lists[sparsity_patterns.LINK_STARTS] + column - leading - dense,
                )
                slots = lists[sparsity_patterns.LINK_SLOTS] + code[starts]
                count = code[starts + 1] - code[starts]
                count, first, stride = count if count > 1 else 0, shared, 1
                shared += count
            for k in range(count):
                rows[entries] = chunks.slots[places + (k if slots < 0 else code[slots + k]) * width]
                sources[entries] = store + (first + k * stride) * width
                entries += 1
            if count:
                counts[columns], kinds[columns] = count, kind
                columns += 1
    return entries, columns
