"""Read the table that is to be protected: long counts, records, or records with amounts."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_CELLS, require_at_most
from nfold_apps.privacy.protecting.confidential import RESULT_COLUMNS
from nfold_apps.privacy.reading.marginals import from_array, levels_of
from nfold_apps.privacy.reading.options import listed
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.labels import lookalikes
from nfold_apps.tables.vocabulary import ORDINARY, total_likeness
from nfold_apps.tables.wording import names_of, pairs_listed, plain, shown, warn

# So many sums that hold are no accident, whatever the level is called.
_TELLING_SUMS, _TELLING_SIZE = 5, 50
# A sum in floating point is off by less than this share.
_SUM_NOISE = 1e-12


@dataclass(frozen=True)
class Records:
    """Each row's cell in the complete table of the factors, and what the row adds to it."""

    source: Table
    levels: dict[Hashable, pd.Index]
    cells: Array
    weights: Array
    # For amounts: each row's contributor.
    contributors: Array | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))


def read_records(
    table: object,
    count: Hashable | None,
    factors: Any,
    value: Hashable | None,
    contributor: Hashable | None,
    renames: Renames,
) -> Records:
    if isinstance(table, np.ndarray):
        table = from_array(table)
    elif isinstance(table, dict) and any(map(pd.api.types.is_list_like, table.values())):
        table = pd.DataFrame(table)
    elif isinstance(table, dict):
        series = pd.Series(table, name=count)
        table = series.rename_axis(list(range(series.index.nlevels))).reset_index()
    frame = to_frame(table, "table", "count" if count is None else str(count))
    source = Table(without_row_numbers(frame), "table", renames)
    if not len(source):
        raise InputError(f"{source.name} has no rows")
    weights, contributors, used = _weights(source, count, value, contributor)
    require_at_most(
        int(weights.sum()), LARGEST_NUMBER, "The table's total", "Count in larger units."
    )
    others = [name for name in source.frame.columns if name not in used]
    names = (
        others if factors is None else [column(source, name, "factors") for name in listed(factors)]
    )
    _check_factors(source, names, used, is_stated=factors is not None)
    is_counts = count is not None and value is None
    if is_counts and (repeats := source.frame.duplicated(others).to_numpy()).any():
        second = int(repeats.argmax())
        same = (source.frame[others] == source.frame[others].iloc[second]).all(axis=1)
        source.fail_repeat(int(same.to_numpy().argmax()), second, others)
    coded = {name: levels_of(source, name, sort=not is_counts) for name in names}
    shape = [len(labels) for _, labels in coded.values()]
    what = f"Cells in the table of {names_of(names)}"
    require_at_most(math.prod(shape), MOST_CELLS, what, "Name the factors with factors=.")
    cells = np.ravel_multi_index([codes for codes, _ in coded.values()], shape)
    if is_counts and len(np.unique(cells)) < len(cells):
        warn(f"The counts were added up over {names_of([n for n in others if n not in names])}.")
    records = Records(
        source, {name: own[1] for name, own in coded.items()}, cells, weights, contributors
    )
    _refuse_totals(records)
    if factors is None and (
        idle := _idle({name: own[0] for name, own in coded.items()}, is_counts)
    ):
        warn(
            f"What follows from other columns will still be crossed with them: {names_of(idle)}. "
            "Name the factors with factors=, and give coarser groups in hierarchies=."
        )
    return records


def column(source: Table, name: Hashable, option: str) -> Hashable:
    found = source.find(plain(name)) if isinstance(name, Hashable) else None
    if found is None:
        raise InputError(
            f"{option}= names {shown(name)}, but the columns of {source.name} are "
            f"{names_of(source.frame.columns)}"
        )
    return found


def _weights(
    source: Table, count: Hashable | None, value: Hashable | None, contributor: Hashable | None
) -> tuple[Array, Array | None, list[Hashable]]:
    """What each row adds, whose it is, and the columns that say so."""
    counted = None if count is None else source.find(plain(count))
    if value is not None:
        if counted is not None and counted != column(source, value, "value"):
            raise InputError(
                f"value= needs one record a row, but {source.name} has a column {shown(counted)}. "
                "If each row is one record all the same, pass count=None and factors=."
            )
        used = [column(source, value, "value")]
        contributors = np.arange(len(source))
        if contributor is not None:
            used.append(column(source, contributor, "contributor"))
            coded = source.coded(used[-1])
            contributors = coded.codes
            # One firm under two spellings would not look dominant.
            _warn_of_lookalikes(used[-1], coded.labels)
        return source.numbers(used[0], whole=False), contributors, used
    if contributor is not None:
        raise InputError("contributor= goes with value=, the column of each record's amount")
    if count is None:
        return np.ones(len(source)), None, []
    if counted is None:
        raise InputError(
            f"{source.name} has no column {shown(count)}. Its columns are "
            f"{names_of(source.frame.columns)}. Name the counts with count=, or pass count=None if "
            "each row is one record."
        )
    why = "is not a whole number. For amounts, give the records, and name their column with value=."
    return source.whole(source.numbers(counted, whole=False), counted, why), None, [counted]


def _check_factors(
    source: Table, names: list[Hashable], used: list[Hashable], *, is_stated: bool
) -> None:
    if not names:
        raise InputError(f"{source.name} needs at least one factor")
    for name in names:
        if name in used or names.count(name) > 1:
            raise InputError(f"factors= names {shown(name)}, which is in use already")
        if plain(name) in RESULT_COLUMNS:
            raise InputError(
                f"A factor may not be named {shown(name)}: the results use that name. Rename it, "
                "or leave it out with factors=."
            )
        values = source.frame[name]
        if not is_stated and values.dtype.kind == "f" and (values.dropna() % 1 != 0).any():
            raise InputError(
                f"The column {shown(name)} holds fractions, so it hardly is a factor. Name the "
                "factors with factors=."
            )


def _refuse_totals(records: Records) -> None:
    """A total that is taken for a level is a sum that the reader has, and the audit lacks."""
    table = np.bincount(records.cells, records.weights, math.prod(records.shape)).reshape(
        records.shape
    )
    for axis, (name, labels) in enumerate(records.levels.items()):
        by_level = np.moveaxis(table, axis, 0).reshape(len(labels), -1)
        sums = by_level.sum(axis=0)
        is_sum = np.isclose(2 * by_level, sums, rtol=_SUM_NOISE, atol=0).all(axis=1) & sums.any()
        is_telling = (
            len(labels) > 2 and (sums > 0).sum() >= _TELLING_SUMS and sums.sum() >= _TELLING_SIZE
        )
        is_named = total_likeness(labels) != ORDINARY
        is_total = (is_sum & (is_named | is_telling)) | (
            labels.astype(str).str.strip().str.casefold() == "total"
        )
        if is_total.any():
            raise InputError(
                f"The level {shown(labels[int(is_total.argmax())])} of {shown(name)} is a total. "
                "Give the inner cells alone: the totals are added, and protected with them."
            )
        _warn_of_lookalikes(name, labels)


def _warn_of_lookalikes(name: Hashable, labels: pd.Index) -> None:
    if pairs := lookalikes(labels, np.arange(len(labels))):
        warn(
            f"These labels of {shown(name)} look alike but are kept apart: "
            f"{pairs_listed(pairs)}. If they are one, spell them alike."
        )


def _idle(codes: dict[Hashable, Array], is_counts: bool) -> list[Hashable]:
    """Columns such as a code, a region or a note, which were hardly meant as factors."""
    sizes, idle = {name: len(np.unique(own)) for name, own in codes.items()}, list[Hashable]()
    for name, own in reversed(codes.items()):
        others = [other for other in codes if other != name and other not in idle]
        follows = any(
            len(own) >= 2 * sizes[other]
            and len(np.unique(codes[other] * (own.max() + 1) + own)) == sizes[other]
            for other in others
        )
        is_complete = is_counts and math.prod(sizes[other] for other in others) == len(own)
        if sizes[name] > 1 and others and (follows or is_complete):
            idle.append(name)
    return idle
