"""From frames, as statisticians write them, to a checked Release."""

from __future__ import annotations

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_CELL_MENTIONS, MOST_CELLS, require_at_most
from nfold_apps.privacy.reading.factors import (
    MADE_BY_MARGINS,
    Placed,
    column_named,
    read_factor,
    repeated_groups,
)
from nfold_apps.privacy.reading.hierarchies import finest_columns, read_hierarchies
from nfold_apps.privacy.reading.intervals import VALUE_COLUMNS, Notation, factor_columns, intervals
from nfold_apps.privacy.reading.marginals import from_arrays
from nfold_apps.privacy.release import TOTAL, Block, Factor, Release
from nfold_apps.tables.frames import Renames, Table, check_renames, to_frame, without_row_numbers
from nfold_apps.tables.labels import warn_of_lookalikes
from nfold_apps.tables.wording import names_of, plain, shown

Absent = Literal["zero", "unknown"]
_USUAL_TOTALS = ("Total", "All")
_MOST_FACTORS = 30


class Form(TypedDict, total=False):
    """How a release is written. See `audit`."""

    suppressed: tuple[float, float | None] | None
    rounded_to: float | None
    rounding: str
    total: Any
    absent: Absent | Sequence[Absent]
    hierarchies: Any
    integer: bool
    columns: Renames | None


def read_release(margins: object, form: Form) -> Release:
    if unknown := sorted(set(form) - set(Form.__annotations__)):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    notation = Notation.checked(
        form.get("suppressed"),
        form.get("rounded_to"),
        form.get("rounding", "nearest"),
        form.get("integer", True),
    )
    renames = check_renames(form.get("columns"))
    tables = _tables(margins, renames)
    hierarchies = read_hierarchies(form.get("hierarchies"), tables, renames)
    names, is_ordered = _factor_names(tables, hierarchies)
    is_total = _total_test(form.get("total", _USUAL_TOTALS))
    readings = [
        read_factor(
            name,
            tables,
            [h for h in hierarchies if plain(h.frame.columns[0]) == plain(name)],
            is_total,
        )
        for name in names
    ]
    factors = tuple(reading.factor for reading in readings)
    cells = math.prod(len(factor.labels) for factor in factors)
    way_out = "Check for a column that is no factor, merge levels, or audit fewer tables together."
    sizes = " x ".join(f"{len(factor.labels):,} {factor.name}" for factor in factors)
    require_at_most(cells, MOST_CELLS, f"Cells in the table of {sizes}", way_out)

    blocks: list[Block] = []
    absent = _absent(form.get("absent", "zero"), len(tables))
    for k, table in enumerate(tables):
        placed = [reading.placed[k] for reading in readings]
        for block in _blocks(table, factors, placed, intervals(table, notation), absent[k]):
            blocks.append(block)
            what = f"The total of {table.name}"
            require_at_most(int(block.lower.sum()), LARGEST_NUMBER, what, "Count in larger units.")
            mentions = cells * len({block.pattern for block in blocks})
            require_at_most(mentions, MOST_CELL_MENTIONS, "Cells times kinds of sums", way_out)
    alike = tuple(pair for reading in readings for pair in reading.lookalikes)
    if not all(MADE_BY_MARGINS in table.frame.attrs for table in tables):
        warn_of_lookalikes(alike)
        _warn_of_notes(tables, hierarchies)
    return Release(
        factors,
        tuple(blocks),
        notation.integer,
        is_ordered,
        tuple(dict.fromkeys(label for reading in readings for label in reading.totals_met)),
        alike,
        tuple(table.source.path for table in (*tables, *hierarchies) if table.source),
    )


def _warn_of_notes(tables: list[Table], hierarchies: list[Table]) -> None:
    """Every column is a factor, also one that was meant as a remark."""
    uses = Counter(plain(c) for table in (*tables, *hierarchies) for c in table.frame.columns)
    for table in tables:
        columns = factor_columns(table)
        for column in columns if len(columns) > 1 and len(table) > 2 else ():
            others = [other for other in columns if other != column]
            if uses[plain(column)] == 1 and not table.frame.duplicated(others).any():
                warnings.warn(
                    f"{table.name}: the column {shown(column)} is read as a factor, though the "
                    "rows differ without it. If it holds notes, remove it.",
                    stacklevel=2,
                )


def as_table(given: object, name: str, renames: Renames) -> Table:
    frame = without_row_numbers(to_frame(given, name, "count"))
    # Beside a named index, a lone column is the count, whatever its name.
    own = list(given.columns) if isinstance(given, pd.DataFrame) else []
    if len(own) == 1 < frame.shape[1] and plain(own[0]) not in VALUE_COLUMNS:
        frame = frame.rename(columns={own[0]: "count"})
    if (
        isinstance(given, pd.Series)
        and frame.shape[1] == 1
        and not isinstance(given.index, pd.RangeIndex)
    ):
        raise InputError(f"{name} is a Series whose index has no name. Name it after its factor.")
    table = Table(frame, name, renames)
    ours = {
        column: role
        for role in renames
        if (column := table.find(role)) is not None and role not in VALUE_COLUMNS
    }
    return Table(frame.rename(columns=ours), name, renames) if ours else table


def _tables(margins: object, renames: Renames) -> list[Table]:
    if isinstance(margins, pd.DataFrame | pd.Series | str | os.PathLike):
        margins = [margins]
    if not isinstance(margins, list | tuple) or not margins:
        raise InputError("margins must be a list of frames, Series, paths or arrays, and not empty")
    if all(isinstance(margin, np.ndarray | np.generic | list) for margin in margins):
        margins = from_arrays(margins)
    tables = [as_table(margin, f"margins[{k}]", renames) for k, margin in enumerate(margins)]
    for table in tables:
        if table.find("lower") is None and table.find("upper") is None:
            table.require("count")
        if (table.find("lower") is None) != (table.find("upper") is None):
            table.refuse_misspelt({"lower": (), "upper": ()}, VALUE_COLUMNS)
    return tables


def _factor_names(tables: list[Table], hierarchies: list[Table]) -> tuple[list[Hashable], bool]:
    """The factors in order, and whether that order is the only one that fits."""
    finest = finest_columns(hierarchies)
    names: dict[str, Hashable] = {}
    orders = []
    for table in tables:
        own = [finest.get(plain(column), column) for column in factor_columns(table)]
        for column in factor_columns(table):
            column_named(table, column)  # Refuses two columns of one name.
        orders.append(
            list(dict.fromkeys(plain(names.setdefault(plain(name), name)) for name in own))
        )
    if not names:
        raise InputError("The release has no factor: no frame has a column beside its count")
    require_at_most(len(names), _MOST_FACTORS, "Factors", "Drop the columns that are not factors.")
    if taken := [name for key, name in names.items() if key in ("sharp", "verdict")]:
        raise InputError(f"A factor may not be named {names_of(taken)}: the results use that name")

    stated = {
        tuple(map(plain, t.frame.attrs[MADE_BY_MARGINS]))
        for t in tables
        if MADE_BY_MARGINS in t.frame.attrs
    }
    if len(stated) == 1 and set(names) <= set(order := stated.pop()):
        return [names[key] for key in order if key in names], True
    before = {(a, b) for own_order in orders for a, b in pairwise(own_order)}
    waiting, ordered = list(names), []
    while waiting:
        firsts = [b for b in waiting if not any((a, b) in before for a in waiting)]
        if len(firsts) != 1:
            return list(names.values()), False
        ordered.append(names[firsts[0]])
        waiting.remove(firsts[0])
    return ordered, True


def _total_test(total: object) -> Callable[[pd.Index], Array]:
    marks = [] if total is None else list(total) if isinstance(total, tuple | list) else [total]
    texts = [plain(mark) for mark in marks]

    def is_total(labels: pd.Index) -> Array:
        if labels.dtype.kind in "iufbM" or not marks:
            return np.asarray(labels.isin(marks))
        return np.asarray(labels.astype(str).str.strip().str.lower().isin(texts))

    return is_total


def _absent(given: object, count: int) -> list[Absent]:
    each: Any = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(each) != count or any(word not in ("zero", "unknown") for word in each):
        raise InputError(
            f'absent must be "zero" or "unknown", or one of them for each frame, not {given!r}'
        )
    return list(each)


def _blocks(
    table: Table,
    factors: tuple[Factor, ...],
    placed: list[Placed | None],
    ends: tuple[Array, Array],
    absent: Absent,
) -> Iterator[Block]:
    kinds = np.zeros(len(table), np.int64)
    for factor, here in zip(factors, placed, strict=True):
        if here is not None and here.groupings.any():
            kinds = pd.factorize(kinds * len(factor.groupings) + here.groupings)[0]
    for kind in range(kinds.max(initial=0) + 1):
        rows = np.flatnonzero(kinds == kind)
        pattern = tuple(
            TOTAL if here is None else int(here.groupings[rows[:1]].sum()) for here in placed
        )
        shape = [
            len(factor.groupings[g].labels) for factor, g in zip(factors, pattern, strict=True)
        ]
        places = np.zeros(len(rows), np.int64)
        for size, here in zip(shape, placed, strict=True):
            places = places if here is None else places * size + here.groups[rows]
        position = np.full(math.prod(shape), -1)
        position[places] = rows
        if (twice := position[places] != rows).any():
            first = int(np.argmax(twice))
            table.fail_repeat(rows[first], position[places[first]], factor_columns(table))
        lower, upper = np.zeros(shape), np.full(shape, 0.0 if absent == "zero" else np.inf)
        for axis, (factor, g) in enumerate(zip(factors, pattern, strict=True)):
            # Such a group's row is the finer one's, so it is not absent.
            if g > TOTAL and column_named(table, factor.groupings[g].name) is None:
                np.moveaxis(upper, axis, 0)[repeated_groups(factor, g)] = np.inf
        lower, upper = lower.ravel(), upper.ravel()
        lower[places], upper[places] = ends[0][rows], ends[1][rows]
        yield Block(pattern, lower, upper, table, position)
