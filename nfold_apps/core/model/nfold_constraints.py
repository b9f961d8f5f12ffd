"""Constraints in n-fold form, stored as blocks.

This is the form of Hemmecke, Onn and Romanchuk, "N-fold integer programming in cubic time", 2013:
n bricks of t variables, r linking rows over all bricks, and s rows within each. Here the blocks may
also differ by brick.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.model.constraints import Constraints, SparseConstraints
from nfold_apps.core.runtime.jit import light_kernel
from nfold_apps.errors import InputError


class _Entries(NamedTuple):
    """A stack of blocks in CSC form. All blocks share one sparsity pattern."""

    starts: Array
    rows: Array
    # (1 or n, entries)
    values: Array


@dataclass(frozen=True)
class NFoldConstraints(Constraints):
    """Blocks are stacked along a first axis: one for all bricks, or one for each."""

    # (1 or n, r, t) and (1 or n, s, t)
    link_blocks: Array
    brick_blocks: Array
    # (r,) and (n, s)
    b_link: Array
    b_brick: Array
    # (n, t), like every point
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
        rhs = np.append(self.b_link, self.b_brick)
        return SparseConstraints(matrix, rhs, self.links, self.lower, self.upper)

    def link_residual(self, x: Array) -> Array:
        if len(self.link_blocks) == 1:
            activity = arrays.block_products(self.link_blocks, arrays.column_sums(x)[None])[0]
        else:
            activity = arrays.column_sums(arrays.block_products(self.link_blocks, x))
        return np.asarray(self.b_link - activity)

    def brick_residual(self, x: Array) -> Array:
        return np.asarray(self.b_brick - arrays.block_products(self.brick_blocks, x))

    def residual(self, x: Array) -> Array:
        return np.append(self.link_residual(x), self.brick_residual(x))

    def violation(self, x: Array) -> str | None:
        """The first constraint that the integer point x violates, found exactly."""
        outside = (x < self.lower) | (x > self.upper)
        if outside.any():
            brick, variable = np.argwhere(outside)[0]
            return f"variable {variable} of brick {brick} is outside its bounds"
        if (is_violated := self.link_residual(x) != 0).any():
            return f"linking row {np.argmax(is_violated)} does not hold"
        if (is_violated := self.brick_residual(x) != 0).any():
            brick, row = np.argwhere(is_violated)[0]
            return f"row {row} of brick {brick} does not hold"
        return None

    def feasible_point(self, x: ArrayLike, name: str) -> Array:
        point = np.ascontiguousarray(arrays.integers(x, name))
        if point.shape != self.lower.shape:
            raise InputError(f"{name} must have shape {self.lower.shape}, not {point.shape}")
        if why := self.violation(point):
            raise InputError(f"{name} is not feasible: {why}")
        return point

    def columns(self, variables: Array) -> Matrix:
        from scipy.sparse import csc_array

        _, r, s, t = self.sizes
        lengths = (np.diff(self.link_entries.starts) + np.diff(self.brick_entries.starts))[
            variables % t
        ]
        starts = np.append(0, np.cumsum(lengths))
        rows, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        write = _write_columns.sized(len(rows))
        write(variables, r, s, self.link_entries, self.brick_entries, rows, values)
        matrix = csc_array(
            (values, rows, starts.astype(np.int32)), (self.row_count, len(variables))
        )
        matrix.eliminate_zeros()
        return matrix

    def largest_dual_sum(self, duals: Array) -> float:
        def largest_sum(blocks: Array, their_duals: Array) -> float:
            column_sums = np.abs(blocks.astype(float)).sum(axis=1)
            return arrays.max_abs(their_duals) * float(column_sums.max(initial=0))

        link_duals, brick_duals = np.split(duals, [self.links])
        return largest_sum(self.link_blocks, link_duals) + largest_sum(
            self.brick_blocks, brick_duals
        )

    def transposed_product(self, duals: Array) -> Array:
        link_duals, brick_duals = np.split(duals, [self.links])
        brick_duals = brick_duals.reshape(self.b_brick.shape)
        ATy = np.zeros(self.lower.shape)
        add = _add_transposed_product.sized(ATy.size)
        add(link_duals, self.link_entries, brick_duals, self.brick_entries, ATy)
        return ATy


def blocks_of(blocks: Array, bricks: Array | slice) -> Array:
    """The part of a stack of blocks that some bricks use."""
    return blocks if len(blocks) == 1 else blocks[bricks]


def _entries(blocks: Array) -> _Entries:
    columns, rows = np.nonzero(blocks.any(axis=0).T)
    starts = np.searchsorted(columns, np.arange(blocks.shape[2] + 1))
    values = np.ascontiguousarray(blocks[:, rows, columns], dtype=np.float64)
    return _Entries(starts, np.ascontiguousarray(rows), values)


@light_kernel
def _write_columns(
    variables: Array, r: int, s: int, link: _Entries, brick: _Entries, rows: Array, values: Array
) -> None:
    """Fill `rows` and `values` with the entries of some variables, one column after the other."""
    t = len(link.starts) - 1
    at = 0
    for variable in variables:
        i, j = variable // t, variable % t
        link_block = i if len(link.values) > 1 else 0
        brick_block = i if len(brick.values) > 1 else 0
        for e in range(link.starts[j], link.starts[j + 1]):
            rows[at], values[at] = link.rows[e], link.values[link_block, e]
            at += 1
        for e in range(brick.starts[j], brick.starts[j + 1]):
            rows[at], values[at] = r + i * s + brick.rows[e], brick.values[brick_block, e]
            at += 1


@light_kernel
def _add_transposed_product(
    link_duals: Array, link: _Entries, brick_duals: Array, brick: _Entries, ATy: Array
) -> None:
    """Add to `ATy` (n, t) the product with `link_duals` (r,) and `brick_duals` (n, s)."""
    for i in range(len(ATy)):
        link_block, brick_block = i % len(link.values), i % len(brick.values)
        for j in range(ATy.shape[1]):
            for e in range(link.starts[j], link.starts[j + 1]):
                ATy[i, j] += link_duals[link.rows[e]] * link.values[link_block, e]
            for e in range(brick.starts[j], brick.starts[j + 1]):
                ATy[i, j] += brick_duals[i, brick.rows[e]] * brick.values[brick_block, e]
