"""An n-fold integer program, checked once."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.model.constraints import Constraints, SparseConstraints
from nfold_apps.core.model.objectives import Convex, Piecewise, PiecewiseCosts
from nfold_apps.core.model.program_json import from_json, to_json
from nfold_apps.core.runtime.jit import light_kernel
from nfold_apps.disk.atomic_writes import replacing
from nfold_apps.disk.text import read_text
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_COST_PIECES, require_at_most

# A stack of blocks by column: (each column's start, the entries' rows, each block's values).
_Entries = tuple[Array, Array, Array]


@dataclass(frozen=True)
class NFoldConstraints(Constraints):
    """A region as the paper has it. Blocks are stacked: one for all bricks, or one for each."""

    link_blocks: Array
    brick_blocks: Array
    b_link: Array
    b_brick: Array
    lower: Array
    upper: Array

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """(n, r, s, t)"""
        n, t = self.lower.shape
        return n, len(self.b_link), self.b_brick.shape[1], t

    @property
    def links(self) -> int:
        return len(self.b_link)

    @property
    def row_count(self) -> int:
        return self.b_link.size + self.b_brick.size

    @property
    def largest_coefficient(self) -> float:
        return max(map(arrays.max_abs, (self.link_blocks, self.brick_blocks)))

    @cached_property
    def link_entries(self) -> _Entries:
        return _entries(self.link_blocks)

    @cached_property
    def brick_entries(self) -> _Entries:
        return _entries(self.brick_blocks)

    def homogeneous(self) -> Self:
        return replace(self, b_link=np.zeros_like(self.b_link), b_brick=np.zeros_like(self.b_brick))

    def sparse(self) -> SparseConstraints:
        matrix = self.columns(np.arange(self.lower.size))
        sides = np.append(self.b_link, self.b_brick)
        return SparseConstraints(matrix, sides, self.links, self.lower, self.upper)

    def link_error(self, x: Array) -> Array:
        if len(self.link_blocks) == 1:
            used = arrays.products(self.link_blocks, arrays.column_sums(x)[None])[0]
        else:
            used = arrays.column_sums(arrays.products(self.link_blocks, x))
        return np.asarray(self.b_link - used)

    def brick_error(self, x: Array) -> Array:
        return np.asarray(self.b_brick - arrays.products(self.brick_blocks, x))

    def residual(self, x: Array) -> Array:
        return np.append(self.link_error(x), self.brick_error(x))

    def violation(self, x: Array) -> str | None:
        """The first constraint that the integer point x breaks, found exactly."""
        outside = (x < self.lower) | (x > self.upper)
        if outside.any():
            brick, variable = np.argwhere(outside)[0]
            return f"variable {variable} of brick {brick} is outside its bounds"
        if (wrong := self.link_error(x) != 0).any():
            return f"linking row {np.argmax(wrong)} does not hold"
        if (wrong := self.brick_error(x) != 0).any():
            brick, row = np.argwhere(wrong)[0]
            return f"row {row} of brick {brick} does not hold"
        return None

    def feasible_point(self, x: ArrayLike, name: str) -> Array:
        point = np.ascontiguousarray(arrays.integers(x, name))
        if point.shape != self.lower.shape:
            raise InputError(f"{name} must have shape {self.lower.shape}, not {point.shape}")
        if why := self.violation(point):
            raise InputError(f"{name} is not feasible: {why}")
        return point

    def columns(self, places: Array) -> Matrix:
        from scipy.sparse import csc_array

        _, r, s, t = self.sizes
        lengths = (np.diff(self.link_entries[0]) + np.diff(self.brick_entries[0]))[places % t]
        starts = np.append(0, np.cumsum(lengths))
        rows, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        write = _write_columns.sized(len(rows))
        write(places, r, s, self.link_entries, self.brick_entries, rows, values)
        matrix = csc_array((values, rows, starts.astype(np.int32)), (self.row_count, len(places)))
        matrix.eliminate_zeros()
        return matrix

    def largest_dual_sum(self, prices: Array) -> float:
        parts = np.split(prices, [len(self.b_link)])
        return sum(
            arrays.max_abs(own) * float(np.abs(blocks.astype(float)).sum(axis=1).max(initial=0))
            for own, blocks in zip(parts, (self.link_blocks, self.brick_blocks), strict=True)
        )

    def transposed_product(self, prices: Array) -> Array:
        link, brick = np.split(prices, [len(self.b_link)])
        earned, by_brick = np.zeros(self.lower.shape), brick.reshape(self.b_brick.shape)
        add = _add_earnings.sized(earned.size)
        add(link, *self.link_entries, by_brick, *self.brick_entries, earned)
        return earned


def blocks_of(blocks: Array, bricks: Array | slice) -> Array:
    return blocks if len(blocks) == 1 else blocks[bricks]


def _entries(blocks: Array) -> _Entries:
    columns, rows = np.nonzero(blocks.any(axis=0).T)
    starts = np.searchsorted(columns, np.arange(blocks.shape[2] + 1))
    values = np.ascontiguousarray(blocks[:, rows, columns], dtype=np.float64)
    return starts, np.ascontiguousarray(rows), values


@light_kernel
def _write_columns(
    places: Array, r: int, s: int, link: _Entries, own: _Entries, rows: Array, values: Array
) -> None:
    """Write the entries of the variables at `places`, one column after the other."""
    t, at = len(link[0]) - 1, 0
    for place in places:
        i, j = place // t, place % t
        for e in range(link[0][j], link[0][j + 1]):
            rows[at], values[at] = link[1][e], link[2][i if len(link[2]) > 1 else 0, e]
            at += 1
        for e in range(own[0][j], own[0][j + 1]):
            rows[at], values[at] = r + i * s + own[1][e], own[2][i if len(own[2]) > 1 else 0, e]
            at += 1


@light_kernel
def _add_earnings(
    link: Array,
    link_starts: Array,
    link_rows: Array,
    link_values: Array,
    brick: Array,
    brick_starts: Array,
    brick_rows: Array,
    brick_values: Array,
    earned: Array,
) -> None:
    """Add to `earned`, of shape (n, t), what the prices `link` (r,) and `brick` (n, s) pay.

    Each is followed by its blocks' pattern by columns, and their values with a row for each block.
    """
    for i in range(len(earned)):
        link_block, brick_block = i % len(link_values), i % len(brick_values)
        for j in range(earned.shape[1]):
            for e in range(link_starts[j], link_starts[j + 1]):
                earned[i, j] += link[link_rows[e]] * link_values[link_block, e]
            for e in range(brick_starts[j], brick_starts[j + 1]):
                earned[i, j] += brick[i, brick_rows[e]] * brick_values[brick_block, e]


class Program:
    """Minimise a separable convex cost over the integer points of an n-fold system.

    The constraints are ``sum(A1 @ x[i]) == b_link``, ``A2 @ x[i] == b_brick[i]`` and
    ``lower <= x <= upper``.

    Parameters
    ----------
    A1, A2 : array_like
        Shapes (r, t) and (s, t); or (n, r, t) and (n, s, t) where blocks differ by brick.
    b_link, b_brick : array_like
        Shapes (r,) and (n, s).
    lower, upper : array_like
        Broadcast to (n, t). They may be infinite.
    objective : array_like, Piecewise or Convex
        An array gives linear costs, and is broadcast to (n, t).
    """

    def __init__(
        self,
        A1: ArrayLike,
        A2: ArrayLike,
        b_link: ArrayLike,
        b_brick: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        objective: ArrayLike | Piecewise | Convex,
    ) -> None:
        self.b_link = arrays.integers(b_link, "b_link")
        self.b_brick = np.ascontiguousarray(arrays.integers(b_brick, "b_brick"))
        if self.b_link.ndim != 1 or self.b_brick.ndim != 2 or len(self.b_brick) == 0:
            raise InputError(
                f"b_link and b_brick must have shapes (r,) and (n, s) with n > 0, not "
                f"{self.b_link.shape} and {self.b_brick.shape}"
            )
        n, s = self.b_brick.shape
        A1, A2 = arrays.integers(A1, "A1"), arrays.integers(A2, "A2")
        lower = arrays.whole(lower, "lower", infinite=True)
        upper = arrays.whole(upper, "upper", infinite=True)
        t = _width(A1, A2, lower)
        pieces = objective.slopes.shape[-1] if isinstance(objective, Piecewise) else 1
        what = "Bricks x variables in a brick x pieces of a cost"
        require_at_most(n * t * pieces, MOST_COST_PIECES, what, "Split the program.")
        self.A1 = _shaped(A1, n, len(self.b_link), t, "A1", "b_link")
        self.A2 = _shaped(A2, n, s, t, "A2", "b_brick")
        self.lower = arrays.spread(lower.copy(), (n, t), "lower")
        self.upper = arrays.spread(upper.copy(), (n, t), "upper")
        arrays.refuse(self.lower == np.inf, self.lower, "lower", "cannot be met")
        arrays.refuse(self.upper == -np.inf, self.upper, "upper", "cannot be met")
        self.objective: Array | Piecewise | Convex
        if isinstance(objective, Piecewise | Convex):
            self.objective = objective
        else:
            costs = arrays.reals(objective, "objective").copy()
            self.objective = arrays.spread(costs, (n, t), "objective")
        parts(self)

    def __repr__(self) -> str:
        n, s = self.b_brick.shape
        return f"Program(n={n}, r={len(self.b_link)}, s={s}, t={self.lower.shape[1]})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the program as JSON. A Convex objective cannot be saved."""
        text = to_json(vars(self))
        with replacing(path) as draft:
            draft.write_text(text, encoding="utf-8")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Program:
        """Read a program from JSON, whose keys are the arguments of Program."""
        return from_json(read_text(path), os.path.basename(path), Program)


def parts(program: Any) -> tuple[NFoldConstraints, PiecewiseCosts | Convex]:
    """A user's program in the form that the engine works on."""
    if not isinstance(program, Program):
        raise InputError(f"Expected a core.Program, not {type(program).__name__}")
    constraints = NFoldConstraints(
        _stacked(program.A1),
        _stacked(program.A2),
        program.b_link,
        program.b_brick,
        program.lower,
        program.upper,
    )
    objective, shape = program.objective, program.lower.shape
    if isinstance(objective, Piecewise):
        pieces = objective.slopes.shape[-1]
        breaks = arrays.spread(objective.breaks, (*shape, pieces - 1), "breaks")
        slopes = arrays.spread(objective.slopes, (*shape, pieces), "slopes")
        return constraints, PiecewiseCosts.scaled(breaks, slopes)
    return constraints, objective if isinstance(objective, Convex) else PiecewiseCosts.linear(
        objective
    )


def _width(A1: Array, A2: Array, lower: Array) -> int:
    """t. An empty block written as [] does not tell it."""
    for array, least_axes in ((A1, 2), (A2, 2), (lower, 1)):
        if array.ndim >= least_axes and array.shape[-1] > 0:
            return int(array.shape[-1])
    raise InputError("A1 and A2 must be matrices with at least one column")


def _shaped(block: Array, n: int, rows: int, t: int, name: str, side: str) -> Array:
    if rows == 0 and block.size == 0:
        return np.zeros((0, t), np.int64)
    if block.shape not in ((rows, t), (n, rows, t)):
        raise InputError(
            f"{name} has shape {block.shape}, but {side} and the other arguments call for "
            f"{(rows, t)} or {(n, rows, t)}"
        )
    return block


def _stacked(block: Array) -> Array:
    if block.ndim == 2:
        return block[None]
    return block[:1] if (block == block[0]).all() else block
