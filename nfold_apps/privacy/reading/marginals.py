"""Build the marginal tables of a release: by summing a table or microdata, or from arrays.

The frames record in their `attrs` that they were made here. The reader then takes their labels as
levels, and does not search them for totals.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_CELLS, MOST_SPARSE_CELLS, require_at_most
from nfold_apps.privacy.column_names import result_name
from nfold_apps.spelling import option, spelled
from nfold_apps.tables.frames import Table, to_frame, without_row_numbers
from nfold_apps.tables.wording import names_of, plain, shown

# The key of DataFrame.attrs under which `margins` records the table's factors, in order.
MADE_BY_MARGINS = "nfold_apps factors"
# The key for the number of levels of each factor. pandas passes attrs on to derived frames, so
# this number is what shows that a user has since added rows of totals.
LEVELS_MADE = "nfold_apps levels"


def margins(
    table: object,
    keep: Sequence[Sequence[Hashable]] | None = None,
    count: Hashable | None = "count",
) -> list[pd.DataFrame]:
    """Sum a confidential table into the margins to be published.

    Parameters
    ----------
    table : DataFrame, Series, ndarray or path
        In long form: a column for each factor, and the count.
    keep : list of lists of factors, optional
        The factors of each margin. By default, every margin that collapses one factor.
    count : column name or None
        None means that each row is one person.

    Returns
    -------
    list of DataFrame
        Each has its factors and ``count``, with a row for every combination of levels. Past
        50 million of those, only the ones that occur in `table` get a row.
    """
    if isinstance(table, np.ndarray):
        table, count = from_array(table), "count"
    frame = to_frame(table, "table", "count" if count is None else str(count))
    source = Table(without_row_numbers(frame), "table", {})
    counts = np.ones(len(source))
    column = None
    if count is not None:
        if (column := source.find(plain(count))) is None:
            raise InputError(
                f"{source.name} has no column {shown(count)}. Its columns are "
                f"{names_of(source.frame.columns)}. Name the counts with {option('count')}, or "
                f"pass {spelled('count=None', '--records')} if each row is one person."
            )
        counts = source.numbers(column, integer=False)
    require_at_most(
        int(counts.sum()), LARGEST_NUMBER, "The table's total", "Count in larger units."
    )
    names = [name for name in source.frame.columns if name != column]
    kept = _kept_columns(source, names, keep)
    used = names
    if count is None:  # Microdata may have further columns, which need not be valid factors.
        used = [name for name in names if any(name in margin for margin in kept)]
    levels = {name: levels_of(source, name, sort=count is None) for name in used}
    if count is not None:
        keys = np.zeros(len(source), np.int64)
        for codes, labels in levels.values():
            keys = keys * len(labels) + codes
            if keys.max(initial=0) > 2**31:  # Renumber, so that the next product cannot overflow.
                keys = pd.factorize(keys)[0]
        source.refuse_repeats(keys, names)
    if (counts == np.rint(counts)).all():
        counts = counts.astype(np.int64)
    return [margin_of({name: levels[name] for name in margin}, counts, names) for margin in kept]


def require_lists_of_factors(keep: Any) -> None:
    if (
        not pd.api.types.is_list_like(keep)
        or not len(keep)
        or not all(pd.api.types.is_list_like(margin) for margin in keep)
    ):
        raise InputError(
            f'keep must be a list of lists of factors, such as [["age", "sex"]], not {keep!r}'
        )


def _kept_columns(source: Table, names: list[Hashable], keep: Any) -> list[list[Hashable]]:
    """The columns of each margin in `keep`. By default, every margin collapses one factor."""
    if not names or not len(source):
        raise InputError(f"{source.name} needs at least one factor and one row")
    if keep is None:
        keep = list(combinations(names, len(names) - 1))[::-1]
    require_lists_of_factors(keep)
    kept = []
    for margin in keep:
        found = [source.find(plain(name)) for name in margin]
        for name, column in zip(margin, found, strict=True):
            if column not in names or found.count(column) > 1:
                fault = (
                    "twice in one margin"
                    if column in names
                    else f"but the factors are {names_of(names)}"
                )
                raise InputError(f"keep names {shown(name)}, {fault}")
        kept.append(found)
    return kept


def levels_of(source: Table, name: Hashable, *, sort: bool) -> tuple[Array, pd.Index]:
    """Each row's code, and the labels. A categorical column keeps its unused categories."""
    coded = source.coded(name)
    column = source.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = pd.CategoricalIndex(column.cat.categories, dtype=column.dtype)
        return column.cat.codes.to_numpy(np.int64), categories
    if sort:
        # Labels of mixed types cannot be sorted, and keep their order.
        with contextlib.suppress(TypeError):
            order = coded.labels.argsort()
            return np.argsort(order)[coded.codes], coded.labels[order]
    return coded.codes, coded.labels


def margin_of(
    levels: dict[Hashable, tuple[Array, pd.Index]], counts: Array, order: list[Hashable]
) -> pd.DataFrame:
    """Sum `counts` into one marginal table.

    `levels` has, for each factor that is kept, the code of each count and the labels. `order` lists
    all factors of the full table.
    """
    shape = [len(labels) for _, labels in levels.values()]
    size = math.prod(shape)
    what = f"Rows in the margin of {names_of(list(levels))}"
    require_at_most(size, MOST_SPARSE_CELLS, what, "Keep fewer factors, or merge levels.")
    keys = np.zeros(len(counts), np.int64)
    for codes, labels in levels.values():
        keys = keys * len(labels) + codes
    if size <= MOST_CELLS:
        row_keys = np.arange(size)
    else:  # Only the combinations that occur get a row.
        row_keys, keys = np.unique(keys, return_inverse=True)
    sums = np.bincount(keys, counts, len(row_keys)).astype(counts.dtype)
    places = np.unravel_index(row_keys, shape) if shape else ()
    columns = {
        name: labels.take(at)
        for (name, (_, labels)), at in zip(levels.items(), places, strict=True)
    }
    frame = pd.DataFrame({**columns, result_name("count", columns): sums})
    frame.attrs[LEVELS_MADE] = dict(zip(map(plain, levels), shape, strict=True))
    frame.attrs[MADE_BY_MARGINS] = tuple(order)
    return frame


def from_array(table: Array) -> pd.DataFrame:
    """A full table in long form. Factors and levels are numbered from 0."""
    return _long_frame(table, range(table.ndim), range(table.ndim))


def from_arrays(arrays: Sequence[Any]) -> list[pd.DataFrame]:
    """Marginals in long form, where the j-th array collapses axis j. All is numbered from 0."""
    axes = range(len(arrays))
    sizes: dict[int, int] = {}
    frames = []
    for j, given in enumerate(arrays):
        kept_axes = [axis for axis in axes if axis != j]
        try:
            array = np.asarray(given)
        except ValueError as error:
            raise InputError(f"margins[{j}] is not an array: {error}") from None
        if array.ndim != len(kept_axes):
            raise InputError(
                f"margins[{j}] has {array.ndim} axes; {len(arrays)} margins need {len(kept_axes)}"
            )
        for axis, size in zip(kept_axes, array.shape, strict=True):
            if sizes.setdefault(axis, size) != size:
                raise InputError(
                    f"margins[{j}] gives axis {axis} {size} levels; another gave it {sizes[axis]}"
                )
        frames.append(_long_frame(array, kept_axes, axes))
    return frames


def _long_frame(array: Array, names: Sequence[int], order: Sequence[int]) -> pd.DataFrame:
    places = np.indices(array.shape).reshape(array.ndim, array.size)
    frame = pd.DataFrame(dict(zip([*names, "count"], [*places, array.ravel()], strict=True)))
    frame.attrs[LEVELS_MADE] = dict(zip(map(plain, names), array.shape, strict=True))
    frame.attrs[MADE_BY_MARGINS] = tuple(order)
    return frame
