"""Sort bricks by the pattern of their entries, and plan each pattern's elimination once.

A brick calls the linking rows that it touches its *slots*, so bricks that touch different ones can
still have one shape. Its *leading* rows share no variable, and are eliminated first, as a
diagonal. The other rows, the *dense* ones, are few: a consumer's lanes, or else its order lines.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.runtime.jit import inline_kernel, kernel
from nfold_apps.core.runtime.rng import MIXER

# So many bricks of one shape are worked on as one vector.
LANES = 8
# The columns of `Shapes.sizes`. COUPLINGS counts the pairs of a leading row and a slot that meet,
# and SHARED_ENTRIES the linking entries of variables that have several.
VARIABLES, ROWS, LEADING, SLOTS, SEGMENTS = range(5)
LINK_ENTRIES, OWN_ENTRIES, COUPLINGS, SHARED_ENTRIES = range(5, 9)
# The columns of `Shapes.lists`, which say where in `code` each of a shape's lists begins:
# - by variable, the starts of its segments, of its linking entries and of its own entries;
# - those entries' slots and rows;
# - for each product of two entries in turn, its place in the factor or among the couplings;
# - by leading row, the starts of its couplings, and their slots;
# - for each row as the brick numbers it, its place in the order of elimination.
SEGMENT_STARTS, LINK_STARTS, OWN_STARTS, LINK_SLOTS, OWN_ROWS = range(5)
PRODUCT_PLACES, COUPLING_STARTS, COUPLING_SLOTS, ROW_PLACES = range(5, 9)


class Shapes(NamedTuple):
    sizes: Array
    lists: Array
    code: Array


def shapes_of(bricks: Bricks) -> tuple[Shapes, Array, Array]:
    """(the shapes, the bricks in order of shape, where each shape's bricks start)

    Within a shape, bricks that touch the same linking rows come together.
    """
    count = len(bricks.firsts) - 1
    patterns, touched, lengths = np.empty((3, count), np.int64)
    _fingerprints(bricks, patterns, touched, lengths)
    kinds, shape = np.unique(patterns, return_inverse=True)
    order = np.argsort(shape << 32 | touched >> 32 & 0xFFFFFFFF, kind="stable")
    firsts = np.append(0, np.cumsum(np.bincount(shape)))
    sizes, lists = np.zeros((len(kinds), 9), np.int64), np.zeros((len(kinds), 9), np.int64)
    shapes = Shapes(sizes, lists, np.zeros(lengths[order[firsts[:-1]]].sum(), np.int32))
    _plan(bricks, order, firsts, shapes)
    return shapes, order, firsts


def factor_sizes(sizes: Array) -> Array:
    """A factor holds the leading rows' pivots, and then each dense row up to its diagonal."""
    rows, leading = sizes[:, ROWS], sizes[:, LEADING]
    return np.asarray(leading + (rows * (rows + 1) - leading * (leading + 1)) // 2)


def work_of(sizes: Array) -> Array:
    """Roughly the operations for one brick of each shape in one iteration."""
    rows, slots = sizes[:, ROWS].astype(float), sizes[:, SLOTS].astype(float)
    dense = rows - sizes[:, LEADING]
    products = dense**2 * (rows + slots) / 2 + slots**2 * (dense + 4 * (dense > 0)) / 2
    return np.asarray(150 * sizes[:, SEGMENTS] + 8 * factor_sizes(sizes) + products + 200)


@kernel
def _fingerprints(bricks: Bricks, patterns: Array, touched: Array, lengths: Array) -> None:
    """Hash each brick's pattern and its linking rows, and bound the length of its shape's code."""
    seen_by, slot_of = np.full(bricks.links, -1), np.empty(bricks.links, np.int64)
    for i in range(len(patterns)):
        pattern, rows, slots = 1, 1, 0
        length = 2 * (bricks.first_rows[i + 1] - bricks.first_rows[i]) + 4
        for place in range(bricks.firsts[i], bricks.firsts[i + 1]):
            j, own = bricks.variables[place], 0
            for e in range(bricks.starts[j], bricks.starts[j + 1]):
                row = bricks.rows[e]
                if row >= bricks.links:
                    own += 1
                    pattern = _mixed(pattern, 2 * bricks.place_of_row[row] + 2)
                    continue
                if seen_by[row] != i:
                    seen_by[row], slot_of[row], slots = i, slots, slots + 1
                    rows = _mixed(rows, row)
                pattern = _mixed(pattern, 2 * slot_of[row] + 3)
            pattern = _mixed(pattern, 1)
            length += 3 + (2 + own) * (bricks.starts[j + 1] - bricks.starts[j])
        patterns[i], touched[i], lengths[i] = pattern, rows, length


@inline_kernel
def _mixed(state: int, value: int) -> int:
    state = (state ^ value) * MIXER
    return int(state ^ (state >> 29 & 0x7FFFFFFFF))


@kernel
def _plan(bricks: Bricks, order: Array, firsts: Array, shapes: Shapes) -> None:
    """Fill `shapes`. The bricks of shape k are ``order[firsts[k] : firsts[k + 1]]``."""
    slot_of, end = np.full(bricks.links, -1), 0
    for shape in range(len(firsts) - 1):
        i, sizes, lists = order[firsts[shape]], shapes.sizes[shape], shapes.lists[shape]
        variables = bricks.variables[bricks.firsts[i] : bricks.firsts[i + 1]]
        t, s = len(variables), bricks.first_rows[i + 1] - bricks.first_rows[i]
        sizes[VARIABLES], sizes[ROWS] = t, s
        products = 0
        for j in variables:
            own = 0
            for e in range(bricks.starts[j], bricks.starts[j + 1]):
                own += bricks.rows[e] >= bricks.links
            linking = bricks.starts[j + 1] - bricks.starts[j] - own
            sizes[OWN_ENTRIES] += own
            sizes[LINK_ENTRIES] += linking
            sizes[SHARED_ENTRIES] += linking if linking > 1 else 0
            products += own * (own + 1) // 2 + own * linking
        linking, own = sizes[LINK_ENTRIES], sizes[OWN_ENTRIES]
        for k, length in enumerate(
            (t + 1, t + 1, t + 1, linking, own, products, s + 1, linking, s)
        ):
            lists[k], end = end, end + length
        _list_segments(bricks, order[firsts[shape] : firsts[shape + 1]], sizes, lists, shapes.code)
        _list_entries(bricks, variables, slot_of, sizes, lists, shapes.code)
        # For each row, its entries: (its first one, each entry's next one, each entry's variable).
        by_row = np.empty(s, np.int64), np.empty(own, np.int64), np.empty(own, np.int64)
        _order_rows(by_row, np.zeros(s, np.int64), np.zeros(t, np.bool_), sizes, lists, shapes.code)
        couplings = np.empty(linking, np.int64), np.full(sizes[SLOTS], -1)
        _list_couplings(by_row, *couplings, sizes, lists, shapes.code)
        _list_products(couplings[0], sizes, lists, shapes.code)


@kernel
def _list_segments(bricks: Bricks, members: Array, sizes: Array, lists: Array, code: Array) -> None:
    """A variable gets as many segments as it has pieces within its bounds in any of the bricks."""
    at, pieces = lists[SEGMENT_STARTS] + 1, bricks.slopes.shape[1]
    for i in members:
        for v in range(sizes[VARIABLES]):
            j, count = bricks.variables[bricks.firsts[i] + v], 1
            left = bricks.lower[j]
            for k in range(pieces - 1):
                if left < bricks.breaks[j, k] < bricks.upper[j]:
                    left, count = bricks.breaks[j, k], count + 1
            code[at + v] = max(code[at + v], count)
    for v in range(sizes[VARIABLES]):
        code[at + v] += code[at + v - 1]
    sizes[SEGMENTS] = code[at + sizes[VARIABLES] - 1]


@kernel
def _list_entries(
    bricks: Bricks, variables: Array, slot_of: Array, sizes: Array, lists: Array, code: Array
) -> None:
    """`slot_of` is -1 for every linking row, before and after."""
    linking = own = 0
    for v, j in enumerate(variables):
        for e in range(bricks.starts[j], bricks.starts[j + 1]):
            row = bricks.rows[e]
            if row >= bricks.links:
                code[lists[OWN_ROWS] + own], own = bricks.place_of_row[row], own + 1
                continue
            if slot_of[row] < 0:
                slot_of[row] = sizes[SLOTS]
                sizes[SLOTS] += 1
            code[lists[LINK_SLOTS] + linking], linking = slot_of[row], linking + 1
        code[lists[LINK_STARTS] + v + 1], code[lists[OWN_STARTS] + v + 1] = linking, own
    for j in variables:
        for e in range(bricks.starts[j], bricks.starts[j + 1]):
            if bricks.rows[e] < bricks.links:
                slot_of[bricks.rows[e]] = -1


@kernel
def _order_rows(
    by_row: tuple[Array, Array, Array],
    lengths: Array,
    is_taken: Array,
    sizes: Array,
    lists: Array,
    code: Array,
) -> None:
    """Choose the leading rows, the shortest first, and renumber the entries to match."""
    (first, following, owner), s, places = by_row, sizes[ROWS], lists[ROW_PLACES]
    for row in range(s):
        first[row] = code[places + row] = -1
    for v in range(sizes[VARIABLES]):
        for e in range(code[lists[OWN_STARTS] + v], code[lists[OWN_STARTS] + v + 1]):
            row = code[lists[OWN_ROWS] + e]
            following[e], owner[e], first[row] = first[row], v, e
            lengths[row] += 1
    count, length = 0, 1
    while length <= sizes[VARIABLES]:
        longer = sizes[VARIABLES] + 1
        for row in range(s):
            longer = min(longer, lengths[row]) if lengths[row] > length else longer
            e = first[row]
            while lengths[row] == length and e >= 0 and not is_taken[owner[e]]:
                e = following[e]
            if e < 0:
                code[places + row], count, e = count, count + 1, first[row]
                while e >= 0:
                    is_taken[owner[e]], e = True, following[e]
        length = longer
    sizes[LEADING] = count
    for row in range(s):
        if code[places + row] < 0:
            code[places + row], count = count, count + 1
        lengths[code[places + row]] = first[row]
    for row in range(s):
        first[row] = lengths[row]
    for e in range(lists[OWN_ROWS], lists[OWN_ROWS] + sizes[OWN_ENTRIES]):
        code[e] = code[places + code[e]]


@kernel
def _list_couplings(
    by_row: tuple[Array, Array, Array],
    of_entry: Array,
    of_slot: Array,
    sizes: Array,
    lists: Array,
    code: Array,
) -> None:
    """List the slots that each leading row meets. `of_entry` gets each linking entry's coupling."""
    (first, following, owner), count = by_row, 0
    for row in range(sizes[LEADING]):
        own, start = first[row], count
        while own >= 0:
            at = lists[LINK_STARTS] + owner[own]
            for e in range(code[at], code[at + 1]):
                slot = code[lists[LINK_SLOTS] + e]
                if of_slot[slot] < start:
                    of_slot[slot], code[lists[COUPLING_SLOTS] + count] = count, slot
                    count += 1
                of_entry[e] = of_slot[slot]
            own = following[own]
        code[lists[COUPLING_STARTS] + row + 1] = count
    sizes[COUPLINGS] = count


@kernel
def _list_products(of_entry: Array, sizes: Array, lists: Array, code: Array) -> None:
    """After the leading rows' couplings come the dense rows', slot by slot."""
    at, leading, dense = lists[PRODUCT_PLACES], sizes[LEADING], sizes[ROWS] - sizes[LEADING]
    for v in range(sizes[VARIABLES]):
        start = code[lists[OWN_STARTS] + v]
        for e in range(start, code[lists[OWN_STARTS] + v + 1]):
            row = code[lists[OWN_ROWS] + e]
            for other in range(start, e + 1):
                high = max(row, code[lists[OWN_ROWS] + other])
                low = min(row, code[lists[OWN_ROWS] + other])
                first = leading + (high * (high + 1) - leading * (leading + 1)) // 2
                code[at], at = high if high < leading else first + low, at + 1
            for other in range(code[lists[LINK_STARTS] + v], code[lists[LINK_STARTS] + v + 1]):
                place = sizes[COUPLINGS] + code[lists[LINK_SLOTS] + other] * dense + row - leading
                code[at], at = of_entry[other] if row < leading else place, at + 1
