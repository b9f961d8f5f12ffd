"""From the rules and the statistician's frames, to what each figure needs and costs."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.column_names import result_name
from nfold_apps.privacy.protecting.confidential import MARK, RESULT_COLUMNS, Confidential, Wishes
from nfold_apps.privacy.reading.protection import distance_pair, distances_in
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.labels import Coded, shared_codes
from nfold_apps.tables.wording import listing, names_of, plain, shown, warn

# An amount that went through a file may be off by this share.
_TYPED_NOISE = 1e-12


def wishes_for(
    table: Confidential,
    is_primary: Array,
    levels: Array,
    min_width: float,
    given: dict[str, Any],
    renames: Renames,
) -> Wishes:
    """`is_primary` and `levels`, down and up, are the rules'. `given` has the other options."""
    size = len(table.values)

    def marked(option: str) -> Array:
        if given[option] is None:
            return np.zeros(size, bool)
        source, named = _named(table, given[option], option, renames)
        # In an earlier release, what was hidden is not out.
        if option == "publish" and (count := _column(table, source, "count")) is not None:
            _warn_of_other_figures(table, source, count, named)
            named = named[(source.frame[count] != MARK).to_numpy()]
        return np.bincount(named, minlength=size) > 0

    is_primary, levels = (is_primary | marked("sensitive")) & table.is_figure, levels.copy()
    if (pair := distance_pair(given["protection"])) is not None:
        levels = np.maximum(levels, [own[0] + own[1] * np.abs(table.values) / 100 for own in pair])
    elif given["protection"] is not None:
        source, named = _named(table, given["protection"], "protection", renames, "protection")
        absolute, shares = distances_in(
            source, _column(table, source, "protection") or source.require("protection")
        )
        levels[:, named] = np.maximum(
            levels[:, named], absolute + shares * np.abs(table.values[named]) / 100
        )
        is_primary[named] = True
    needs = np.vstack([levels, np.full(size, min_width)]) * is_primary
    must_publish, must_hide = marked("publish"), marked("hide")
    refuse(table, must_publish & must_hide, InputError, "Both publish= and hide= name {}.")
    return Wishes(is_primary, needs, must_publish, must_hide, _costs(table, given["cost"], renames))


def _column(table: Confidential, source: Table, role: str) -> Hashable | None:
    """The column that plays a role, which has a trailing underscore if a factor has its name."""
    column = source.find(role)
    if column is not None and plain(column) in map(plain, table.labels):
        return source.find(result_name(role, table.labels))
    return column


def _warn_of_other_figures(
    table: Confidential, source: Table, count: Hashable, named: Array
) -> None:
    """The proof takes what is out already for a part of this table."""
    earlier = source.lenient_numbers(count, whole=table.release.integer)[0]
    noise = _TYPED_NOISE * np.abs(earlier) * (not table.release.integer)
    if (differs := np.abs(earlier - table.values[named]) > noise).any():
        warn(
            f"{source.name} has other figures than this table, first in "
            f"{source.row(int(differs.argmax()))}. A reader of both learns the differences, and "
            "those are not protected. If it only names the figures to print, leave out its "
            f"column {shown(count)}."
        )


def refuse(table: Confidential, is_wrong: Array, error: type[Exception], message: str) -> None:
    """The message has a {} for the names of the figures."""
    if len(wrong := table.variables[is_wrong[table.variables]]):
        raise error(
            message.format(listing((f"({table.describe(own)})" for own in wrong), len(wrong), 12))
        )


def _costs(table: Confidential, cost: object, renames: Renames) -> Array:
    if cost is None or (isinstance(cost, str) and cost in ("cells", "value")):
        return np.abs(table.values) if cost == "value" else np.ones(len(table.values))
    if isinstance(cost, str) and "." not in cost:
        raise InputError(
            f'cost must be "cells", "value" or a table with a cost column, not {cost!r}'
        )
    source, named = _named(table, cost, "cost", renames, "cost")
    costs = np.ones(len(table.values))
    costs[named] = source.numbers(
        _column(table, source, "cost") or source.require("cost"), whole=False
    )
    return costs


def _named(
    table: Confidential, given: object, option: str, renames: Renames, values: str | None = None
) -> tuple[Table, Array]:
    """A frame, and each row's variable. A factor that the frame lacks stands for its total."""
    if (
        isinstance(given, dict)
        and given
        and not any(map(pd.api.types.is_list_like, [*given, *given.values()]))
        and values is None
    ):
        given = pd.DataFrame([given])
    source = Table(
        without_row_numbers(to_frame(given, option, result_name(values or "count", table.labels))),
        option,
        renames,
    )
    factors: list[Hashable] = list(table.labels.columns)
    columns = [
        next(iter(source.columns_named(name)), None)
        if plain(name) in RESULT_COLUMNS
        else source.find(plain(name))
        for name in factors
    ]
    harmless = {_column(table, source, name) for name in (*RESULT_COLUMNS, values or "count")}
    strays = [name for name in source.frame.columns if name not in columns and name not in harmless]
    if all(own is None for own in columns) or (strays and None in columns):
        raise InputError(
            f"{source.name} has the columns {names_of(source.frame.columns)}, but the factors are "
            f"{names_of(factors)}"
        )
    ours, theirs = np.zeros(len(table.labels), np.int64), np.zeros(len(source), np.int64)
    for name, column in zip(factors, columns, strict=True):
        own = replace(Table(table.labels, "", {}).coded(name), from_file=bool(table.release.files))
        other = (
            Coded(np.zeros(len(source), int), pd.Index(["Total"]), False)
            if column is None
            else source.coded(column)
        )
        labels, (known, codes) = shared_codes([own, other])
        if column is not None:
            source.refuse(codes >= len(own.labels), column, f"is no label of {shown(name)}")
        ours, theirs = ours * len(labels) + known, theirs * len(labels) + codes
    rows, present = (
        pd.Index(ours).get_indexer(pd.Index(theirs)),
        [c for c in columns if c is not None],
    )
    if (rows < 0).any():
        at = int(np.argmax(rows < 0))
        raise InputError(
            f"{source.name}, {source.row(at)}: no table has the figure for "
            f"{source.describe(at, present)}"
        )
    if values is not None:
        source.refuse_repeats(rows, present)
    return source, table.variables[rows]
