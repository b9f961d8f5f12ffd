"""A tiled envelope Cholesky factorisation of the Schur complement S.

Source: George and Liu, "Computer Solution of Large Sparse Positive Definite Systems", 1981, for
envelope methods and the reverse Cuthill-McKee order. Ours stores square tiles, so that BLAS does
the work, and smooths that order.

Two linking rows meet in S only if some brick touches both. With the rows in a good order, each
*panel* of rows is stored from its first such tile on, and its factor needs no more space than that.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.ipm.settings import SETTINGS
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import fast_kernel

# A pivot below this share of its row's diagonal entry in A1 theta A1' is rounding error.
_PIVOT_TOLERANCE = 1e-14
# In place of such a pivot, this takes the dependent row out of the system.
_HUGE_PIVOT = 1e100


class SchurComplement:
    """The layout of the lower triangle of S in a flat array, and its factorisation.

    Brick ``bricks[k]`` touches linking row ``rows[k]``. There are `size` linking rows.

    Attributes
    ----------
    places : (size,)
        Each linking row's place in the order of S.
    bases : (panels * panel_rows,)
        Entry (a, b), for places a >= b, lies at ``bases[a] + b * panel_rows``. So each panel is in
        Fortran order. The last one is padded with rows of zeros.
    entries, work
        The length of the flat array, and a rough count of a factorisation's multiplications.
    """

    def __init__(self, size: int, bricks: Array, rows: Array) -> None:
        self.size = size
        self.panel_rows = max(min(size, SETTINGS.panel_rows), 1)
        self._panels = max(-(-size // self.panel_rows), 1)
        self.places = np.arange(size)
        # (panels,): the first tile that each panel stores. Its last is the one on the diagonal.
        self._first_tiles = np.zeros(self._panels, np.int64)
        if self._panels > 2:
            options = [
                (places, self._envelope(places, bricks, rows))
                for places in _candidate_orders(size, bricks, rows)
            ]
            self.places, self._first_tiles = min(options, key=lambda pair: _tile_products(pair[1]))
        self.work = _tile_products(self._first_tiles) * self.panel_rows**3
        tile_counts = np.arange(1, self._panels + 1) - self._first_tiles
        self._panel_starts = np.append(0, np.cumsum(tile_counts)) * self.panel_rows**2
        # Where each panel would start if it were stored from column 0 on.
        origins = self._panel_starts[:-1] - self._first_tiles * self.panel_rows**2
        self.bases = (origins[:, None] + np.arange(self.panel_rows)).ravel()
        self.entries = int(self._panel_starts[-1])

    def _envelope(self, places: Array, bricks: Array, rows: Array) -> Array:
        """Each panel's first tile, with the rows at these places."""
        panel_of = places[rows] // self.panel_rows
        first_panel_of_brick = np.full(bricks.max(initial=0) + 1, self._panels)
        np.minimum.at(first_panel_of_brick, bricks, panel_of)
        first_tiles = np.arange(self._panels)
        np.minimum.at(first_tiles, panel_of, first_panel_of_brick[bricks])
        return first_tiles

    def factor(self, values: Array, link_diagonal: Array, clock: Clock) -> None:
        """Add the diagonal of A1 theta A1' to the flat array `values`, and factor that in place."""
        from scipy.linalg import blas

        self._values = values
        side = self.panel_rows
        diagonal = self._padded(link_diagonal)
        values[self.bases + side * np.arange(len(diagonal))] += diagonal

        def tiles(panel: int, first: int, end: int) -> Array:
            """A view of shape (side, (end - first) * side), in Fortran order."""
            start = self._panel_starts[panel] + (first - self._first_tiles[panel]) * side * side
            return values[start : start + (end - first) * side * side].reshape(-1, side).T

        for i, first in enumerate(self._first_tiles.tolist()):
            if i:
                clock.check()
            # L[i, j] = (S[i, j] - L[i, :j] L[j, :j]') L[j, j]'^-1
            for j in range(first, i):
                tile = tiles(i, j, j + 1)
                first_common = max(first, self._first_tiles[j])
                if first_common < j:
                    left, right = tiles(i, first_common, j), tiles(j, first_common, j)
                    blas.dgemm(-1.0, left, right, 1.0, tile, trans_b=1, overwrite_c=1)
                blas.dtrsm(1.0, tiles(j, j, j + 1), tile, side=1, lower=1, trans_a=1, overwrite_b=1)
            # L[i, i] L[i, i]' = S[i, i] - L[i, :i] L[i, :i]'
            tile = tiles(i, i, i + 1)
            if first < i:
                blas.dsyrk(-1.0, tiles(i, first, i), 1.0, tile, lower=1, overwrite_c=1)
            _factor_tile(tile.T, diagonal[i * side : (i + 1) * side])

    def solve(self, rhs: Array) -> Array:
        x = self._padded(rhs)
        _substitute(self._values, self.bases, self._first_tiles, self.panel_rows, x)
        return x[: self.size]

    def _padded(self, vector: Array) -> Array:
        return np.append(vector, np.zeros(len(self.bases) - self.size))


def _tile_products(first_tiles: Array) -> float:
    """Roughly how many products of two tiles a factorisation takes."""
    return float(((np.arange(len(first_tiles)) - first_tiles + 1.0) ** 2).sum() / 2)


def _candidate_orders(size: int, bricks: Array, rows: Array) -> list[Array]:
    """Some ways to give each row a place near the rows that it meets.

    They are the given order, and reverse Cuthill-McKee on the graph of rows and bricks after more
    or less smoothing. Crowded rows may meet all others, so they are also tried at the end.
    """
    from scipy.sparse import block_array, csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    orders = [np.arange(size)]
    brick_counts = np.bincount(rows, minlength=size)
    is_crowded = brick_counts > SETTINGS.crowded_row_factor * np.median(brick_counts)
    choices_of_last_rows = [np.zeros(size, bool)]
    if is_crowded.any():
        choices_of_last_rows.append(is_crowded)
    rounds = SETTINGS.smoothing_rounds
    for is_last in choices_of_last_rows:
        kept = ~is_last[rows]
        incidence = csr_array(
            (np.ones(kept.sum()), (rows[kept], bricks[kept])), (size, bricks.max(initial=0) + 1)
        )
        graph = block_array([[None, incidence], [incidence.T, None]], format="csr")
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        position = np.argsort(order[order < size]).astype(float)
        row_degrees = np.maximum(incidence.sum(axis=1), 1)
        brick_degrees = np.maximum(incidence.sum(axis=0), 1)
        for rounds_done in range(rounds + 1):
            if rounds_done in (0, rounds // 4, rounds):
                orders.append(np.argsort(np.lexsort((position, is_last))))
            # Moving to the neighbours' barycentre draws together the rows of the same cliques.
            position = incidence @ (incidence.T @ position / brick_degrees) / row_degrees
    return orders


@fast_kernel
def _factor_tile(columns: Array, link_diagonal: Array) -> None:
    """Factor a diagonal tile in place. ``columns[j, i]`` is the entry of row i >= j.

    `link_diagonal` has the magnitude of each of its pivots before cancellation.
    """
    for j in range(len(link_diagonal)):
        column = columns[j, j:]
        for k in range(j):
            earlier = columns[k, j:]
            multiplier = columns[k, j]
            for i in range(len(column)):
                column[i] -= multiplier * earlier[i]
        is_dependent = not column[0] > _PIVOT_TOLERANCE * link_diagonal[j]
        scale = 0.0 if is_dependent else 1 / np.sqrt(column[0])
        for i in range(len(column)):
            column[i] *= scale
        if is_dependent:
            column[0] = _HUGE_PIVOT


@fast_kernel
def _substitute(values: Array, bases: Array, first_tiles: Array, side: int, x: Array) -> None:
    """Forward and back substitution on the padded vector x, in place.

    Panels have `side` rows. Within the diagonal tile, `skip` passes over column j's entries down
    to and including its pivot. Elsewhere it is 0.
    """
    for panel in range(len(first_tiles)):
        top = panel * side
        for j in range(first_tiles[panel] * side, top + side):
            skip = max(j + 1 - top, 0)
            at = bases[top] + j * side
            if skip:
                x[j] /= values[at + skip - 1]
            column = values[at + skip : at + side]
            x_below = x[top + skip : top + side]
            x_j = x[j]
            for i in range(len(x_below)):
                x_below[i] -= x_j * column[i]
    for panel in range(len(first_tiles) - 1, -1, -1):
        top = panel * side
        for j in range(top + side - 1, first_tiles[panel] * side - 1, -1):
            skip = max(j + 1 - top, 0)
            at = bases[top] + j * side
            column = values[at + skip : at + side]
            x_below = x[top + skip : top + side]
            remainder = x[j]
            for i in range(len(x_below)):
                remainder -= x_below[i] * column[i]
            x[j] = remainder / values[at + skip - 1] if skip else remainder
