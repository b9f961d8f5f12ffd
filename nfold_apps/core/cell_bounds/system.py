"""Sparse equations with bounds, and their view as an n-fold program."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.model.program import NFoldConstraints
from nfold_apps.core.numerics.propagation import SETTLED, propagate
from nfold_apps.core.runtime.clock import Clock

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_SWEEPS = 60
# These few give useful bounds, so even a spent time limit allows them.
_FIRST_SWEEPS = 3
_MOST_BLOCK_ENTRIES = 60_000_000
# The squeeze takes real systems in units that bring their largest number near SCALE.
SCALE = 2.0**20
REAL_TOLERANCE = 3e-7


class Conflict(Exception):
    """It is proven that the system has no solution."""

    def __init__(self, row: int | None = None) -> None:
        super().__init__(row)
        self.row = row


@dataclass(frozen=True)
class BrickLayout:
    """Each variable's brick and column, and each row's brick (-1 for a linking row) and place."""

    # Whether the linking rows treat all bricks alike. The bricks' own rows always do.
    is_uniform: bool
    variable_bricks: Array
    variable_columns: Array
    row_bricks: Array
    row_places: Array

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        own = self.row_places[self.row_bricks >= 0]
        n, t = int(self.variable_bricks.max()) + 1, int(self.variable_columns.max()) + 1
        return n, len(self.row_places) - len(own), int(own.max(initial=-1)) + 1, t


@dataclass(frozen=True)
class System:
    """matrix @ x == sides and lower <= x <= upper, in doubles that hold integers exactly."""

    matrix: csr_array
    rhs: Array
    lower: Array
    upper: Array
    integer: bool
    layout: BrickLayout | None = None
    # The rows that the others imply. They help to propagate, and burden all else.
    is_implied: Array | None = None
    # Gives rows and sides with the same solutions, in which each total stands in one row alone.
    plain_rows: Callable[[], tuple[csr_array, Array]] | None = None

    @property
    def tolerance(self) -> float:
        return 0.0 if self.integer else REAL_TOLERANCE

    def within(self, lower: Array, upper: Array) -> System:
        return replace(self, lower=lower, upper=upper)

    def tightened(self, clock: Clock) -> System:
        """The shuttle. Raises Conflict if it finds that a row cannot hold."""
        if (self.lower > self.upper + self.tolerance).any():
            raise Conflict
        lower, upper, matrix = self.lower.copy(), np.maximum(self.upper, self.lower), self.matrix
        rows = (matrix.indptr, matrix.indices, matrix.data[None], self.rhs[None])
        sweep = propagate.sized(3 * matrix.nnz)
        for done in range(_MOST_SWEEPS):
            if done >= _FIRST_SWEEPS and clock.seconds_left <= 0:
                break
            outcome = sweep(*rows, lower[None], upper[None], 1, self.tolerance)
            if outcome >= 0:
                raise Conflict(outcome)
            if outcome == SETTLED:
                break
        return self.within(lower, upper)

    def fits(self, x: Array) -> bool:
        slack = 10 * self.tolerance
        if (x < self.lower - slack).any() or (x > self.upper + slack).any():
            return False
        if not self.integer:
            return arrays.max_abs(self.matrix @ x - self.rhs) <= slack
        if not arrays.max_abs(x) < EXACT_IN_DOUBLE or (x != np.rint(x)).any():
            return False
        if arrays.max_abs(self.matrix.data) * np.abs(x).sum() < EXACT_IN_DOUBLE:
            return bool((self.matrix @ x == self.rhs).all())
        entries, sums = self.matrix.tocoo(), -self.rhs.astype(np.int64).astype(object)
        terms = entries.data.astype(np.int64).astype(object) * x.astype(np.int64)[entries.col]
        np.add.at(sums, entries.row, terms)
        return not sums.any()

    def part(self, variables: Array, x: Array) -> tuple[System, Array]:
        """The system left for some variables when the others stay at x, and its rows."""
        columns = self.matrix[:, variables]
        rows = np.flatnonzero(np.diff(columns.indptr))
        others = x.copy()
        others[variables] = 0
        sides = (self.rhs - self.matrix @ others)[rows]
        bounds = self.lower[variables], self.upper[variables]
        is_implied = None if self.is_implied is None else self.is_implied[rows]
        lazy = partial(self._plain_part, variables, others) if self.plain_rows else None
        return System(columns[rows], sides, *bounds, self.integer, None, is_implied, lazy), rows

    def _plain_part(self, variables: Array, x: Array) -> tuple[csr_array, Array]:
        """The plain rows and their sides on some variables, with the others as in x."""
        part = self.plain().part(variables, x)[0]
        return part.matrix, part.rhs

    def plain(self) -> System:
        if self.plain_rows is None:
            return self
        return System(*self.plain_rows(), self.lower, self.upper, self.integer)

    def without_implied_rows(self) -> System:
        if self.is_implied is None:
            return self
        rows = np.flatnonzero(~self.is_implied)
        return System(self.matrix[rows], self.rhs[rows], self.lower, self.upper, self.integer)

    def model(self, centre: Array) -> highs.Model:
        """For HiGHS, with no cost yet, counted from `centre`."""
        sides = self.rhs - self.matrix @ centre
        bounds = self.lower - centre, self.upper - centre
        return highs.Model(np.zeros(len(centre)), *bounds, self.matrix.tocsc(), sides, sides)

    def as_program(self) -> NFoldConstraints | None:
        """The n-fold form, if there is one whose dense blocks fit in memory."""
        layout = self.layout
        if layout is None:
            return None
        n, r, s, t = layout.sizes
        copies = 1 if layout.is_uniform else n
        if (copies * r + s) * t > _MOST_BLOCK_ENTRIES:
            return None
        bricks, columns, places = layout.variable_bricks, layout.variable_columns, layout.row_places
        link, own = np.zeros((copies, r, t), np.int64), np.zeros((1, s, t), np.int64)
        is_link = layout.row_bricks < 0
        for blocks, rows in ((link, is_link), (own, layout.row_bricks == 0)):
            entries = self.matrix[np.flatnonzero(rows)].tocoo()
            kept = bricks[entries.col] < len(blocks)
            row, variable = entries.row[kept], entries.col[kept]
            blocks[bricks[variable], places[rows][row], columns[variable]] = entries.data[kept]
        b_link, b_brick = np.zeros(r, np.int64), np.zeros((n, s), np.int64)
        b_link[places[is_link]] = self.rhs[is_link]
        b_brick[layout.row_bricks[~is_link], places[~is_link]] = self.rhs[~is_link]
        return NFoldConstraints(
            link, own, b_link, b_brick, *map(self.by_brick, (self.lower, self.upper))
        )

    def by_brick(self, x: Array) -> Array:
        assert self.layout is not None
        bricks, columns = self.layout.variable_bricks, self.layout.variable_columns
        grid = np.zeros((bricks.max() + 1, columns.max() + 1), x.dtype)
        grid[bricks, columns] = x
        return grid

    def from_bricks(self, grid: Array) -> Array:
        assert self.layout is not None
        return np.asarray(grid[self.layout.variable_bricks, self.layout.variable_columns], float)
