"""Graver bases (Definition 2.1), by Hemmecke's project-and-lift.

The minimal lattice vectors on the first few coordinates are lifted one coordinate at a time.
Each new minimal vector is the sum of two known ones that agree in sign on the old coordinates
and differ on the new one. Sums are made in order of their norm on the old coordinates, so a
sum that no known vector reduces is final.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.numerics.lattice import Lattice, dense, kernel_basis
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import kernel
from nfold_apps.errors import LimitError
from nfold_apps.spelling import option, spelled

_LARGEST_ENTRY = 2**40
# Steps of work between looks at the clock, and in all for each vector that the limit allows.
_BURST = 30_000_000
_WORK_PER_VECTOR = 200_000
_USUAL_WIDTH = 100
_ALL = np.uint64(2**64 - 1)
_ONE = np.uint64(1)


def limit_text(limit: int) -> str:
    return spelled(f"limit={limit:,}", f"{limit:,}")


def way_out() -> str:
    """The advice for a basis or a state space that passes its limit."""
    limit = spelled("limit= in core", "--limit of the solve command")
    return (
        f"Solve with a low {option('degree')} or with {option('method', 'auto')}, or raise {limit}."
    )


def graver(matrix: Array, limit: int, clock: Clock) -> Array:
    """One vector of each +/- pair, shortest first. The result is cached and read-only."""
    known = _known(matrix.shape, matrix.astype(np.int64).tobytes())
    if "basis" not in known:
        if known.get("refused at", -1) >= limit:
            raise _too_large(limit)
        try:
            known["basis"] = _computed(matrix, limit, clock)
        except LimitError:
            known["refused at"] = limit
            raise
    if len(known["basis"]) > limit:
        raise _too_large(limit)
    return np.asarray(known["basis"])


@lru_cache(maxsize=256)
def _known(*key: object) -> dict[str, Any]:
    return {}


def _too_large(limit: int) -> LimitError:
    return LimitError(
        f"A Graver basis needs more than {limit_text(limit)} vectors, or more work or memory than "
        f"that many are allowed. {way_out()}"
    )


def _most_pairs(limit: int, width: int) -> int:
    """Long vectors count for more, so that the limit bounds memory too."""
    return limit * _USUAL_WIDTH // max(width, _USUAL_WIDTH)


def _computed(matrix: Array, limit: int, clock: Clock) -> Array:
    """By project and lift: the basis on some columns, extended one column at a time."""
    t = matrix.shape[1]
    if t - len(matrix) > _most_pairs(limit, t):
        raise _too_large(limit)
    echelon = Lattice(reversed(kernel_basis(matrix, clock)), clock).basis
    generators = {lead: dense(vector, t) for lead, vector in sorted(echelon.items())}
    _require_small(np.array(list(generators.values())))
    vectors, done = np.zeros((0, t), np.int64), list[int]()
    waiting = [j for j in range(t) if j not in generators]
    budget = np.array([limit * _WORK_PER_VECTOR])
    with clock.stage("Graver basis"):
        for column, generator in generators.items():
            period = generator.astype(np.int64)
            vectors = _lift(_residues(vectors, period, column), done, column, limit, budget, clock)
            done.append(column)
        while waiting:
            # The column that the fewest vectors use makes the fewest pairs.
            column = waiting.pop(int(np.argmin(np.count_nonzero(vectors[:, waiting], axis=0))))
            vectors = _lift(vectors, done, column, limit, budget, clock)
            done.append(column)
    if len(vectors):
        vectors = vectors[vectors[np.arange(len(vectors)), (vectors != 0).argmax(axis=1)] > 0]
        vectors = vectors[np.lexsort([*-vectors.T[::-1], np.abs(vectors).sum(axis=1)])]
    vectors.setflags(write=False)
    return vectors


def _require_small(vectors: Array) -> None:
    if vectors.size and np.abs(vectors).max() > _LARGEST_ENTRY:
        raise LimitError(
            f"A Graver basis has entries past {_LARGEST_ENTRY:.0e}. Use {option('method', 'auto')}."
        )


def _residues(vectors: Array, period: Array, column: int) -> Array:
    """Bring in a generator that is zero on the old coordinates, and reduce the rest by it."""
    times = vectors[:, column] // period[column]
    _require_small(np.array([arrays.max_abs(times) * arrays.max_abs(period)]))
    above = vectors - times[:, None] * period
    return np.vstack([above, above[above[:, column] > 0] - period, period, -period])


def _lift(
    old: Array, done: list[int], column: int, limit: int, budget: Array, clock: Clock
) -> Array:
    """The minimal vectors on `done` and `column`, from those on `done`. Both signs are kept."""
    _require_small(old)
    most = 2 * _most_pairs(limit, old.shape[1])
    if len(old) > most:
        raise _too_large(limit)
    if not old[:, column].any():
        return old
    order = [*done, column, *(j for j in range(old.shape[1]) if j != column and j not in done)]
    old = old[:, order]
    old_norms = np.abs(old[:, : len(done)]).sum(axis=1)
    by_norm = np.argsort(old_norms, kind="stable")
    old, old_norms = np.ascontiguousarray(old[by_norm]), old_norms[by_norm]
    store = _Store(len(old), old.shape[1], len(done))
    level, taken = 0, 0
    while True:
        upto = int(np.searchsorted(old_norms, level, "right"))
        store.reserve(upto - taken)
        store.count = _append_all(*store.arrays(), old[taken:upto], level)
        taken, first = upto, 0
        while first >= 0:
            clock.check(len(done) / old.shape[1])
            store.reserve(256)
            store.count, first, work = _add_sums(*store.arrays(), level, first)
            budget -= work + 20_000
            if store.count + len(old) - taken > most or budget < 0:
                raise _too_large(limit)
        later = [*store.next_sum(level), *old_norms[taken : taken + 1]]
        if not later:
            return np.asarray(store.vectors[: store.count, np.argsort(order)])
        level = int(min(later))


class _Store:
    """Vectors in order of norm, with a bit set for each coordinate and sign (see `_append`)."""

    def __init__(self, size: int, width: int, old_columns: int) -> None:
        words = size // 32 + 8
        self.count = 0
        self.vectors = np.zeros((64 * words, width), np.int64)
        self.norms = np.zeros(64 * words, np.int64)
        self.marks = np.zeros((words, 4 * (old_columns + 1)), np.uint64)

    def arrays(self) -> tuple[Array, Array, Array, int]:
        return self.vectors, self.norms, self.marks, self.count

    def reserve(self, more: int) -> None:
        while self.count + more > len(self.norms):
            self.vectors, self.norms, self.marks = (
                np.concatenate([array, np.zeros_like(array)]) for array in self.arrays()[:3]
            )

    def next_sum(self, level: int) -> list[int]:
        """The least norm above `level` that a pair to be summed can have, if there is one."""
        column = self.marks.shape[1] // 4 - 1
        norms = np.unique(self.norms[: self.count][self.vectors[: self.count, column] > 0])
        norms = norms[norms > 0]
        partners = np.searchsorted(norms, level - norms, "right")
        exists = partners < len(norms)
        return [int((norms[exists] + norms[partners[exists]]).min())] if exists.any() else []


@kernel
def _append(
    vectors: Array, norms: Array, marks: Array, count: int, vector: Array, sign: int, norm: int
) -> None:
    """Columns 4j to 4j + 3 of `marks` say whether entry j is > 0, < 0, > 1 and < -1."""
    bit = _ONE << np.uint64(count % 64)
    norms[count] = norm
    for j in range(len(vector)):
        entry = vectors[count, j] = sign * vector[j]
        if entry != 0 and 4 * j < marks.shape[1]:
            marks[count // 64, 4 * j + (entry < 0)] |= bit
            if abs(entry) > 1:
                marks[count // 64, 4 * j + 2 + (entry < 0)] |= bit


@kernel
def _append_all(
    vectors: Array, norms: Array, marks: Array, count: int, more: Array, norm: int
) -> int:
    """Put the rows of `more`, which have this norm, after the first `count`. Return the count."""
    for k in range(len(more)):
        _append(vectors, norms, marks, count + k, more[k], 1, norm)
    return count + len(more)


@kernel
def _add_sums(
    vectors: Array, norms: Array, marks: Array, count: int, level: int, first: int
) -> tuple[int, int, int]:
    """Add the irreducible sums of norm `level`, starting from the summand `first`.

    Returns the new count, where to go on (-1 when done), and the work spent.
    """
    new = marks.shape[1] // 4 - 1
    total = np.empty(vectors.shape[1], np.int64)
    opposed, barred = np.empty(new, np.int64), np.empty(2 * new + 3, np.int64)
    work = 0
    for f in range(first, count):
        if 2 * norms[f] > level:
            break
        if vectors[f, new] <= 0 or norms[f] == 0:
            continue
        if work > _BURST:
            return count, f, work
        size = 0
        for j in range(new):
            if vectors[f, j] != 0:
                opposed[size] = 4 * j + (vectors[f, j] > 0)
                size += 1
        start = np.searchsorted(norms[:count], level - norms[f])
        stop = np.searchsorted(norms[:count], level - norms[f] + 1)
        work += 50
        for word in range(start // 64, (stop + 63) // 64):
            partners = marks[word, 4 * new + 1]
            for k in range(size):
                partners &= ~marks[word, opposed[k]]
            work += size
            while partners:
                g = 64 * word + _lowest_bit(partners)
                partners &= partners - _ONE
                if not start <= g < stop:
                    continue
                for j in range(len(total)):
                    total[j] = vectors[f, j] + vectors[g, j]
                reducible, spent = _is_reducible(vectors, marks, count, total, barred)
                work += spent
                if not reducible:
                    if count + 2 > len(norms):
                        return count, f, work
                    _append(vectors, norms, marks, count, total, 1, level)
                    _append(vectors, norms, marks, count + 1, total, -1, level)
                    count += 2
    return count, -1, work


@kernel
def _is_reducible(
    vectors: Array, marks: Array, count: int, total: Array, barred: Array
) -> tuple[bool, int]:
    """Whether a stored vector lies conformally below `total`, testing 64 at a time."""
    columns, size = marks.shape[1] // 4, 0
    for j in range(columns - 1, -1, -1):
        entry = total[j]
        barred[size] = 4 * j + (2 if entry == 1 else 0)
        size += entry <= 1
        barred[size] = 4 * j + (3 if entry == -1 else 1)
        size += entry >= -1
    work = 4 * columns
    for word in range((count + 63) // 64):
        out = _ALL << np.uint64(count % 64) if word == count // 64 else np.uint64(0)
        k = 0
        while k + 4 <= size and out != _ALL:
            out |= marks[word, barred[k]] | marks[word, barred[k + 1]]
            out |= marks[word, barred[k + 2]] | marks[word, barred[k + 3]]
            k += 4
        work += k + 1
        if out == _ALL:
            continue
        for rest in range(k, size):
            out |= marks[word, barred[rest]]
        left = ~out
        while left:
            g = 64 * word + _lowest_bit(left)
            left &= left - _ONE
            j = 0
            while j < columns and abs(vectors[g, j]) <= abs(total[j]):
                j += 1
            work += j + 4
            if j == columns:
                return True, work
    return False, work


@kernel
def _lowest_bit(word: np.uint64) -> int:
    place = 0
    for width in (32, 16, 8, 4, 2, 1):
        shift = width * ((word & ((_ONE << np.uint64(width)) - _ONE)) == 0)
        word >>= np.uint64(shift)
        place += shift
    return place
