"""The linking rows' system: what is left of the normal equations once the bricks are eliminated.

Two rows meet only if some brick touches both. With the rows in a good order, each panel of rows is
stored from its first such column on, and its Cholesky factor needs no more room than that.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import fast_kernel

PANEL_ROWS = 96
# A pivot below this share of its row's size before cancellation is rounding noise.
_PIVOT_NOISE = 1e-14
# In place of such a pivot, this takes the row out of the system.
_HUGE = 1e100
# A row that this many times the usual number of bricks touch may be one that meets all others.
_CROWDED = 4
_SMOOTHINGS = 12


class Schur:
    """Entry (a, b), for places a >= b, lies at ``bases[a] + b * height`` of a flat array.

    `owners` and `rows` list which brick touches which of the `size` linking rows.
    """

    def __init__(self, size: int, owners: Array, rows: Array) -> None:
        self.size, self.height = size, max(min(size, PANEL_ROWS), 1)
        self._panels = max(-(-size // self.height), 1)
        self.places, self._firsts = np.arange(size), np.zeros(self._panels, np.int64)
        if self._panels > 2:
            options = [
                (places, self._first_panels(places, owners, rows))
                for places in _orders(size, owners, rows)
            ]
            self.places, self._firsts = min(options, key=lambda option: _work(option[1]))
        self.work = _work(self._firsts) * self.height**3
        widths = np.arange(1, self._panels + 1) - self._firsts
        self._offsets = np.append(0, np.cumsum(widths)) * self.height**2
        starts = self._offsets[:-1] - self._firsts * self.height**2
        self.bases = (starts[:, None] + np.arange(self.height)).ravel()
        self.entries = int(self._offsets[-1])

    def _first_panels(self, places: Array, owners: Array, rows: Array) -> Array:
        """For each panel, the first one that it meets, with the rows at these places."""
        panel, firsts = places[rows] // self.height, np.arange(self._panels)
        lowest = np.full(owners.max(initial=0) + 1, self._panels)
        np.minimum.at(lowest, owners, panel)
        np.minimum.at(firsts, panel, lowest[owners])
        return firsts

    def factor(self, values: Array, diagonal: Array, clock: Clock) -> None:
        """Factor in place, after adding a `diagonal` that is given by place."""
        from scipy.linalg import blas

        h, self._values = self.height, values
        gross = np.append(diagonal, np.zeros(len(self.bases) - self.size))
        values[self.bases + h * np.arange(len(gross))] += gross

        def columns(panel: int, first: int, last: int) -> Array:
            start = self._offsets[panel] + (first - self._firsts[panel]) * h * h
            return values[start : start + (last - first) * h * h].reshape(-1, h).T

        for i, first in enumerate(self._firsts.tolist()):
            if i:
                clock.check()
            for j in range(first, i):
                tile, shared = columns(i, j, j + 1), max(first, self._firsts[j])
                if shared < j:
                    left, right = columns(i, shared, j), columns(j, shared, j)
                    blas.dgemm(-1.0, left, right, 1.0, tile, trans_b=1, overwrite_c=1)
                blas.dtrsm(
                    1.0, columns(j, j, j + 1), tile, side=1, lower=1, trans_a=1, overwrite_b=1
                )
            tile = columns(i, i, i + 1)
            if first < i:
                blas.dsyrk(-1.0, columns(i, first, i), 1.0, tile, lower=1, overwrite_c=1)
            _cholesky(tile.T, gross[i * h : (i + 1) * h])

    def solve(self, side: Array) -> Array:
        x = np.append(side, np.zeros(len(self.bases) - self.size))
        _substitute(self._values, self.bases, self._firsts, self.height, x)
        return x[: self.size]


def _work(firsts: Array) -> float:
    """The products of two tiles that a factorisation takes, roughly."""
    return float(((np.arange(len(firsts)) - firsts + 1.0) ** 2).sum() / 2)


def _orders(size: int, owners: Array, rows: Array) -> list[Array]:
    """Some ways to give each row a place near those that it meets."""
    from scipy.sparse import block_array, csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    counts, orders = np.bincount(rows, minlength=size), [np.arange(size)]
    is_crowded = counts > _CROWDED * np.median(counts)
    for is_last in (np.zeros(size, bool), is_crowded)[: 1 + is_crowded.any()]:
        kept = ~is_last[rows]
        graph = csr_array(
            (np.ones(kept.sum()), (rows[kept], owners[kept])), (size, owners.max(initial=0) + 1)
        )
        order = reverse_cuthill_mckee(
            block_array([[None, graph], [graph.T, None]], format="csr"), True
        )
        position = np.argsort(order[order < size]).astype(float)
        # Averaging with the neighbours draws together the rows that lie in the same cliques.
        by_row, by_brick = np.maximum(graph.sum(axis=1), 1), np.maximum(graph.sum(axis=0), 1)
        for smoothing in range(_SMOOTHINGS + 1):
            if smoothing in (0, _SMOOTHINGS // 4, _SMOOTHINGS):
                orders.append(np.argsort(np.lexsort((position, is_last))))
            position = graph @ (graph.T @ position / by_brick) / by_row
    return orders


@fast_kernel
def _cholesky(columns: Array, gross: Array) -> None:
    """In place. ``columns[j, i]`` is the entry of row i >= j."""
    for j in range(len(gross)):
        own = columns[j, j:]
        for k in range(j):
            earlier, times = columns[k, j:], columns[k, j]
            for i in range(len(own)):
                own[i] -= times * earlier[i]
        is_lost = not own[0] > _PIVOT_NOISE * gross[j]
        scale = 0.0 if is_lost else 1 / np.sqrt(own[0])
        for i in range(len(own)):
            own[i] *= scale
        if is_lost:
            own[0] = _HUGE


@fast_kernel
def _substitute(values: Array, bases: Array, firsts: Array, h: int, x: Array) -> None:
    """Solve with the factor and then its transpose, in place.

    Panel k has `h` rows, and starts at the columns of panel ``firsts[k]``.
    """
    for panel in range(len(firsts)):
        top = panel * h
        for b in range(firsts[panel] * h, top + h):
            skip, at = max(b + 1 - top, 0), bases[top] + b * h
            if skip:
                x[b] /= values[at + skip - 1]
            column, own, known = values[at + skip : at + h], x[top + skip : top + h], x[b]
            for i in range(len(own)):
                own[i] -= known * column[i]
    for panel in range(len(firsts) - 1, -1, -1):
        top = panel * h
        for b in range(top + h - 1, firsts[panel] * h - 1, -1):
            skip, at = max(b + 1 - top, 0), bases[top] + b * h
            column, own, rest = values[at + skip : at + h], x[top + skip : top + h], x[b]
            for i in range(len(own)):
                rest -= own[i] * column[i]
            x[b] = rest / values[at + skip - 1] if skip else rest
