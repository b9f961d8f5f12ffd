"""Lists that are keyed by whole numbers: numbering, looking up and adding up."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array

# A table with a slot for every possible key beats sorting, while it is not this much larger.
_SLOTS_A_KEY = 4


def numbered(keys: Array, size: int) -> tuple[Array, Array]:
    """The distinct keys in rising order, and each key's place among them. Keys lie below `size`."""
    if (keys[1:] > keys[:-1]).all():
        return keys, np.arange(len(keys))
    if size > _SLOTS_A_KEY * len(keys):
        order = np.argsort(keys, kind="stable")
        rising, places = keys[order], np.empty_like(order)
        is_new = np.append(True, rising[1:] != rising[:-1])
        places[order] = np.cumsum(is_new) - 1
        return rising[is_new], places
    is_used = np.zeros(size, bool)
    is_used[keys] = True
    distinct = np.flatnonzero(is_used)
    return distinct, keys if len(distinct) == size else (np.cumsum(is_used) - 1)[keys]


def found(rising: Array, wanted: Array) -> Array:
    """The place of each wanted key among distinct rising ones, or -1. No key is negative."""
    size = int(max(rising.max(initial=0), wanted.max(initial=0))) + 1
    if size <= _SLOTS_A_KEY * (len(rising) + len(wanted)):
        slots = np.full(size, -1)
        slots[rising] = np.arange(len(rising))
        return np.asarray(slots[wanted])
    places = np.searchsorted(rising, wanted)
    return np.where(np.append(rising, -1)[places] == wanted, places, -1)


def pairs(owners: Array, rising: Array, size: int) -> tuple[Array, Array]:
    """Every (i, j) with ``owners[i] == rising[j]``, in order. Both hold numbers below `size`."""
    ends = np.searchsorted(rising, np.arange(size + 1))
    counts = np.diff(ends)[owners]
    left = np.repeat(np.arange(len(owners)), counts)
    return left, np.arange(len(left)) + np.repeat(ends[owners] + counts - np.cumsum(counts), counts)


def sums(owners: Array, values: Array, size: int) -> Array:
    """Each owner's total. Whole numbers stay exact, since no table's total is past 1e15."""
    totals = np.bincount(owners, values, size)
    return totals.astype(np.int64 if values.dtype.kind in "ib" else np.float64, copy=False)


def marked(owners: Array, size: int) -> Array:
    """Which of `size` things are among the owners."""
    is_marked = np.zeros(size, bool)
    is_marked[owners] = True
    return is_marked


def stable_order(codes: Array) -> Array:
    """A stable argsort. numpy sorts 16-bit numbers in linear time."""
    is_short = codes.max(initial=0) < 2**15
    return np.argsort(codes.astype(np.int16) if is_short else codes, kind="stable")
