"""A sparse linear system with bounds, its bound propagation, and its n-fold form.

The propagation is known in disclosure control as the shuttle algorithm (Buzzigoli and Giusti, 1999;
generalised by Dobra and Fienberg). Ours runs on any sparse equations, for a limited number of
sweeps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core import arrays, highs
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.numerics.propagation import FIXED_POINT, propagate
from nfold_apps.core.numerics.tolerances import EASY_COEFFICIENT
from nfold_apps.core.runtime.clock import Clock

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Propagation can converge very slowly, and its bounds are valid after any sweep.
_MAX_SWEEPS = 60
# These few give useful bounds, so even a spent time limit allows them.
_FIRST_SWEEPS = 3
# Searches by unit steps manage coefficients up to this.
_SMALL_COEFFICIENT = 10
# The n-fold form has dense blocks, so this limits its memory.
_MAX_BLOCK_ENTRIES = 60_000_000
# A continuous system must come in units that bring its largest number near this.
SCALE = 2.0**20
# The absolute tolerance of a continuous system, in those units.
REAL_TOLERANCE = 3e-7


class Conflict(Exception):
    """It is proven that the system has no solution."""

    def __init__(self, row: int | None = None) -> None:
        super().__init__(row)
        self.row = row


@dataclass(frozen=True)
class BrickLayout:
    """Each variable's brick and column, and each row's brick (-1 for a linking row) and place."""

    # Whether the linking rows treat all bricks alike. The bricks' local rows always do.
    is_uniform: bool
    variable_bricks: Array
    variable_columns: Array
    row_bricks: Array
    row_places: Array

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """(n, r, s, t): the bricks, the linking rows, and one brick's rows and columns."""
        local_places = self.row_places[self.row_bricks >= 0]
        n = int(self.variable_bricks.max()) + 1
        r = len(self.row_places) - len(local_places)
        s = int(local_places.max(initial=-1)) + 1
        t = int(self.variable_columns.max()) + 1
        return n, r, s, t


@dataclass(frozen=True)
class System:
    """matrix @ x == rhs and lower <= x <= upper, in doubles that hold integers exactly.

    The coefficients are integers, also where the variables are not. An inequality is a row with a
    slack: a variable that occurs nowhere else, with a coefficient of 1 or -1.
    """

    matrix: csr_array
    rhs: Array
    lower: Array
    upper: Array
    integer: bool
    layout: BrickLayout | None = None
    # Marks the redundant rows. They strengthen propagation, and slow down every other method.
    is_implied: Array | None = None
    # Builds an equivalent (matrix, rhs) in which each total occurs in one row only.
    plain_rows: Callable[[], tuple[csr_array, Array]] | None = None

    @property
    def tolerance(self) -> float:
        return 0.0 if self.integer else REAL_TOLERANCE

    @property
    def is_weighted(self) -> bool:
        """Whether some coefficient is not a small integer, as in the rows of a percentage."""
        values = self.matrix.data
        return bool(
            arrays.max_abs(values) > _SMALL_COEFFICIENT or (values != np.rint(values)).any()
        )

    @property
    def is_hard_for_highs(self) -> bool:
        """Whether an integer system has coefficients beside which a step nears the tolerances."""
        return self.integer and arrays.max_abs(self.matrix.data) > EASY_COEFFICIENT

    def with_bounds(self, lower: Array, upper: Array) -> System:
        return replace(self, lower=lower, upper=upper)

    def tightened(self, clock: Clock) -> System:
        """Propagate bounds by the shuttle algorithm. Raises Conflict if a row cannot hold."""
        if (self.lower > self.upper + self.tolerance).any():
            raise Conflict
        lower = self.lower.copy()
        upper = np.maximum(self.upper, self.lower)
        matrix = self.matrix
        # The kernel works on a stack of bricks, so this system goes in as a stack of one.
        rows = (matrix.indptr, matrix.indices, matrix.data[None], self.rhs[None])
        sweep = propagate.sized(3 * matrix.nnz)
        for done in range(_MAX_SWEEPS):
            if done >= _FIRST_SWEEPS and clock.seconds_left <= 0:
                break
            outcome = sweep(*rows, lower[None], upper[None], 1, self.tolerance)
            if outcome >= 0:
                raise Conflict(outcome)
            # Ratios that contradict each other drive lower bounds up without end.
            if self.integer and lower.max(initial=0) > EXACT_IN_DOUBLE and self.is_weighted:
                raise Conflict
            if outcome == FIXED_POINT:
                break
        return self.with_bounds(lower, upper)

    def is_feasible(self, x: Array) -> bool:
        """Whether x is a solution: exactly if the system is integer, else within tolerance."""
        tolerance = 10 * self.tolerance
        if (x < self.lower - tolerance).any() or (x > self.upper + tolerance).any():
            return False
        if not self.integer:
            return arrays.max_abs(self.matrix @ x - self.rhs) <= tolerance
        if not arrays.max_abs(x) < EXACT_IN_DOUBLE or (x != np.rint(x)).any():
            return False
        if (
            arrays.max_abs(self.matrix.data) * np.abs(x).sum() < EXACT_IN_DOUBLE
            or arrays.max_abs(abs(self.matrix) @ np.abs(x)) < EXACT_IN_DOUBLE
        ):
            return bool((self.matrix @ x == self.rhs).all())
        # Doubles could round these sums, so use Python's integers.
        entries = self.matrix.tocoo()
        residual = -self.rhs.astype(np.int64).astype(object)
        terms = entries.data.astype(np.int64).astype(object) * x.astype(np.int64)[entries.col]
        np.add.at(residual, entries.row, terms)
        return not residual.any()

    def subsystem(self, variables: Array, x: Array) -> tuple[System, Array]:
        """The system in some variables, with the others fixed at x, and the rows that it keeps."""
        columns = self.matrix[:, variables]
        rows = np.flatnonzero(np.diff(columns.indptr))
        others = x.copy()
        others[variables] = 0
        rhs = (self.rhs - self.matrix @ others)[rows]
        bounds = self.lower[variables], self.upper[variables]
        is_implied = None if self.is_implied is None else self.is_implied[rows]
        plain_rows = partial(self._plain_part, variables, others) if self.plain_rows else None
        return System(columns[rows], rhs, *bounds, self.integer, None, is_implied, plain_rows), rows

    def _plain_part(self, variables: Array, x: Array) -> tuple[csr_array, Array]:
        """The plain (matrix, rhs) in some variables, with the others fixed at x."""
        subsystem = self.plain().subsystem(variables, x)[0]
        return subsystem.matrix, subsystem.rhs

    def plain(self) -> System:
        """The equivalent system in which each total occurs in one row only."""
        if self.plain_rows is None:
            return self
        return System(*self.plain_rows(), self.lower, self.upper, self.integer)

    def without_implied_rows(self) -> System:
        if self.is_implied is None:
            return self
        rows = np.flatnonzero(~self.is_implied)
        return System(self.matrix[rows], self.rhs[rows], self.lower, self.upper, self.integer)

    def model(self, centre: Array) -> highs.Model:
        """A model for HiGHS with zero costs, whose variables are the deviations from `centre`."""
        rhs = self.rhs - self.matrix @ centre
        bounds = self.lower - centre, self.upper - centre
        return highs.Model(np.zeros(len(centre)), *bounds, self.matrix.tocsc(), rhs, rhs)

    def as_program(self) -> NFoldConstraints | None:
        """The n-fold form, if there is one whose dense blocks fit in memory."""
        layout = self.layout
        if layout is None:
            return None
        n, r, s, t = layout.sizes
        copies = 1 if layout.is_uniform else n
        if (copies * r + s) * t > _MAX_BLOCK_ENTRIES:
            return None
        bricks, columns, places = layout.variable_bricks, layout.variable_columns, layout.row_places
        link, local = np.zeros((copies, r, t), np.int64), np.zeros((1, s, t), np.int64)
        is_link = layout.row_bricks < 0
        for blocks, rows in ((link, is_link), (local, layout.row_bricks == 0)):
            entries = self.matrix[np.flatnonzero(rows)].tocoo()
            kept = bricks[entries.col] < len(blocks)
            row, variable = entries.row[kept], entries.col[kept]
            blocks[bricks[variable], places[rows][row], columns[variable]] = entries.data[kept]
        b_link, b_brick = np.zeros(r, np.int64), np.zeros((n, s), np.int64)
        b_link[places[is_link]] = self.rhs[is_link]
        b_brick[layout.row_bricks[~is_link], places[~is_link]] = self.rhs[~is_link]
        return NFoldConstraints(
            link, local, b_link, b_brick, *map(self.to_bricks, (self.lower, self.upper))
        )

    def to_bricks(self, x: Array) -> Array:
        """Rearrange a vector over the variables to the shape (n, t), padded with zeros."""
        assert self.layout is not None
        bricks, columns = self.layout.variable_bricks, self.layout.variable_columns
        by_brick = np.zeros((bricks.max() + 1, columns.max() + 1), x.dtype)
        by_brick[bricks, columns] = x
        return by_brick

    def from_bricks(self, by_brick: Array) -> Array:
        """The inverse of `to_bricks`."""
        assert self.layout is not None
        return np.asarray(
            by_brick[self.layout.variable_bricks, self.layout.variable_columns], float
        )
