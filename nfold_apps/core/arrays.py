"""Checked conversion to arrays, and integer arithmetic that cannot overflow."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nfold_apps.errors import InputError, LimitError
from nfold_apps.limits import LARGEST_NUMBER

Array = NDArray[Any]
# One of scipy's sparse arrays, which are imported only when needed.
Matrix: TypeAlias = Any
# The same as kernels take it: where each row or column starts, its entries' places, their values.
Compressed = tuple[Array, Array, Array]

EXACT_IN_DOUBLE = 2.0**53
_SAFE_IN_INT64 = 2.0**62


def reals(values: ArrayLike, name: str, *, infinite: bool = False) -> Array:
    """Return `values` as doubles, or say which entry is not a usable number."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO":
            raise TypeError("it holds text" if given.dtype.kind in "US" else f"it is {given.dtype}")
        array = given.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not max_abs(array) <= LARGEST_NUMBER:
        refuse(np.isnan(array), array, name, "is not a number")
        if not infinite:
            refuse(np.isinf(array), array, name, "must be finite")
        beyond = np.isfinite(array) & (np.abs(array) > LARGEST_NUMBER)
        hint = " (write inf for no limit)" if infinite else ""
        refuse(beyond, array, name, f"is past the limit of {LARGEST_NUMBER:.0e}{hint}", LimitError)
    return array


def integer_valued(values: ArrayLike, name: str, *, infinite: bool = False) -> Array:
    """Return integers as doubles, which hold them exactly and can be infinite."""
    array = reals(values, name, infinite=infinite)
    refuse(array != np.rint(array), array, name, "must be a whole number")
    return array


def integers(values: ArrayLike, name: str) -> Array:
    return integer_valued(values, name).astype(np.int64)


def matrix(values: ArrayLike, name: str) -> Array:
    array = integers(values, name)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must be a matrix, but has shape {array.shape}")
    return np.atleast_2d(array)


def refuse(
    wrong: Array, values: Array, name: str, why: str, error: type[InputError] = InputError
) -> None:
    """Raise for the first of the `values` that `wrong` marks, naming its place."""
    if wrong.any():
        at = np.unravel_index(int(np.argmax(wrong)), wrong.shape)
        place = f"[{', '.join(map(str, at))}]" if at else ""
        raise error(f"{name}{place} = {values[at]} {why}")


def broadcast_contiguous(array: Array, shape: tuple[int, ...], name: str) -> Array:
    """Broadcast to `shape`, in the one memory layout for which kernels are compiled."""
    try:
        full = array if array.shape == shape else np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not fit {shape}") from None
    return np.require(full, requirements=["C", "W"])


def max_abs(array: Array) -> float:
    """The largest magnitude; NaN if there is a NaN."""
    return max(float(array.max(initial=0)), -float(array.min(initial=0)))


def block_products(blocks: Array, x: Array) -> Array:
    """Each brick's block times its x (n, t), exactly. `blocks` has the shape (1 or n, rows, t)."""
    magnitude = max_abs(blocks) * max_abs(x) * x.shape[1]
    if magnitude >= _SAFE_IN_INT64:
        blocks, x = blocks.astype(object), x.astype(object)
    result: Array = x @ blocks[0].T if len(blocks) == 1 else (blocks @ x[:, :, None])[:, :, 0]
    return result


def column_sums(values: Array) -> Array:
    if values.dtype != object and max_abs(values) * len(values) >= _SAFE_IN_INT64:
        values = values.astype(object)
    return np.asarray(values.sum(axis=0))


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the index of one row of each kind, and each row's kind."""
    if rows.shape[1] == 0:
        return np.zeros(min(len(rows), 1), np.intp), np.zeros(len(rows), np.intp)
    packed = np.ascontiguousarray(rows)
    keys = packed.view(f"V{packed.itemsize * packed.shape[1]}").ravel()
    _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
    return first, kind


def python_ints(values: Array) -> Array:
    """Finite integers of any dtype as Python's integers, which cannot overflow."""
    if max_abs(values) < _SAFE_IN_INT64:
        return values.astype(np.int64).astype(object)
    return np.asarray(np.frompyfunc(int, 1, 1)(values))


def as_fractions(values: Array) -> tuple[Array, int]:
    """Finite doubles exactly, as Python's integers over one power of two."""
    if (values == np.rint(values)).all():
        return python_ints(values), 1
    mantissas, exponents = np.frexp(values)
    least = int(exponents.min())
    return python_ints(mantissas * 2.0**53) << (exponents - least).astype(object), 2 ** (53 - least)


def exact_product(rows: Matrix, x: Array) -> Array:
    """The product of a CSR matrix of integers with a vector of Python's integers."""
    sums = np.cumsum(np.append(np.zeros(1, object), python_ints(rows.data) * x[rows.indices]))
    return np.asarray(sums[rows.indptr[1:]] - sums[rows.indptr[:-1]])


def by_group(groups: Array, among: list[int] | None = None) -> dict[int, Array]:
    """The positions of each value, in rising order."""
    places = np.arange(len(groups)) if among is None else np.flatnonzero(np.isin(groups, among))
    order = places[np.argsort(groups[places], kind="stable")]
    values, starts = np.unique(groups[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))


def concatenated_ranges(firsts: Array, lengths: Array) -> Array:
    """The concatenation of ``range(first, first + length)`` for each pair."""
    offsets = np.repeat(firsts - np.cumsum(lengths) + lengths, lengths)
    return np.asarray(np.arange(len(offsets)) + offsets)


def entries_of(starts: Array, lines: Array) -> Array:
    """The positions of all entries in some rows or columns of a compressed matrix."""
    return concatenated_ranges(starts[lines], starts[lines + 1] - starts[lines])


def connected_components_of(matrix: Matrix) -> list[Array]:
    """The component of each row, and of each column, in the bipartite graph of the entries."""
    from scipy.sparse import block_array
    from scipy.sparse.csgraph import connected_components

    graph = block_array([[None, matrix], [matrix.T, None]])
    return np.split(connected_components(graph, directed=False)[1], [matrix.shape[0]])


def distinct(values: Array) -> Array:
    """As np.unique, whose hashing is slow for short arrays of integers."""
    values = np.sort(values, axis=None)
    return np.asarray(values[np.append(True, values[1:] != values[:-1])[: len(values)]])
