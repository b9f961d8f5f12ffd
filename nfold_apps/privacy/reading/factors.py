"""A factor's levels and hierarchies, and where each published row stands among them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.release import LEVELS, TOTAL, Factor, Grouping
from nfold_apps.tables.frames import Table
from nfold_apps.tables.labels import Coded, lookalikes, shared_codes
from nfold_apps.tables.wording import plain, shown

_FEW_LABELS = 1_000
# The key of DataFrame.attrs under which `margins` notes the table's factors.
MADE_BY_MARGINS = "nfold_apps factors"


@dataclass(frozen=True)
class Placed:
    """For each row of a frame: the grouping that it uses, and its group there."""

    groupings: Array
    groups: Array


@dataclass(frozen=True)
class Reading:
    factor: Factor
    # None for a frame that sums over the factor.
    placed: list[Placed | None]
    totals_met: list[object]
    lookalikes: list[str]


def column_named(table: Table, name: Hashable) -> Hashable | None:
    return table.find(plain(name))


def read_factor(
    name: Hashable,
    tables: Sequence[Table],
    hierarchies: Sequence[Table],
    total: Callable[[pd.Index], Array],
) -> Reading:
    """`total` tells which of some labels stand for the sum over the factor."""
    columns = [column_named(table, name) for table in tables]
    users = [k for k, column in enumerate(columns) if column is not None]
    finest = [_in_order(hierarchy, hierarchy.frame.columns[0]) for hierarchy in hierarchies]
    labels, codes = shared_codes([*finest, *(_in_order(tables[k], columns[k]) for k in users)])
    own_codes = dict(zip(users, codes[len(finest) :], strict=True))

    # A label that a hierarchy or `margins` lists is a level, whatever it looks like.
    is_level = np.zeros(len(labels), bool)
    for listed in (
        *codes[: len(finest)],
        *(own_codes[k] for k in users if MADE_BY_MARGINS in tables[k].frame.attrs),
    ):
        is_level[listed] = True
    is_total = total(labels) & ~is_level
    is_level = is_level if hierarchies else ~is_total
    if not is_level.any():
        raise InputError(f"The factor {shown(name)} has no levels in the release")
    level_of = np.cumsum(is_level) - 1
    totals_met = labels[is_total].tolist()
    levels = labels if is_level.all() else labels[is_level].infer_objects()
    groupings = [
        Grouping(name, levels, np.arange(len(levels))),
        Grouping(name, pd.Index(totals_met[:1] or ["Total"]), np.zeros(len(levels), np.intp)),
    ]
    for hierarchy, listed in zip(hierarchies, codes, strict=False):
        groupings += _groupings(hierarchy, level_of[listed], levels)
    factor = Factor(name, tuple(groupings))

    meaning = Placed(np.where(is_level, LEVELS, np.where(is_total, TOTAL, -1)), level_of * is_level)
    ambiguous = _match_coarser(factor, labels, meaning)
    placed: list[Placed | None] = []
    for k, table in enumerate(tables):
        here = None
        if k in own_codes:
            here = Placed(meaning.groupings[own_codes[k]], meaning.groups[own_codes[k]])
            table.refuse(here.groupings < 0, columns[k], "is not in the hierarchy")
            if (here.groupings > TOTAL).any():
                why = "names two groups in the hierarchies. Rename one, or use a column for each."
                table.refuse(ambiguous[own_codes[k]], columns[k], why)
        for g in range(TOTAL + 1, len(groupings)):
            if (column := column_named(table, groupings[g].name)) is not None:
                here = _with_coarser(factor, g, here, table, column, total)
        placed.append(here)
    seen = sum(np.bincount(own, minlength=len(labels)) > 0 for own in own_codes.values())
    # Among many labels, only those that some frame lacks are worth the comparison.
    suspects = np.flatnonzero(is_level & ((seen < len(users)) | (len(labels) < _FEW_LABELS)))
    alike = lookalikes(labels, suspects)
    for grouping in groupings[TOTAL + 1 :]:
        alike += lookalikes(grouping.labels, np.arange(len(grouping.labels)))
    return Reading(factor, placed, totals_met, alike)


def _in_order(table: Table, column: Hashable) -> Coded:
    """Categories keep their order; other labels come as they first appear."""
    coded = table.coded(column)
    if not isinstance(coded.labels, pd.CategoricalIndex):
        return coded
    order = np.argsort(coded.labels.codes)
    return Coded(np.argsort(order)[coded.codes], coded.labels[order], coded.from_file)


def _groupings(hierarchy: Table, levels_listed: Array, levels: pd.Index) -> list[Grouping]:
    columns = list(hierarchy.frame.columns)
    if len(columns) < 2:
        raise InputError(f"{hierarchy.name} needs at least two columns, from fine to coarse")
    missing = np.setdiff1d(np.arange(len(levels)), levels_listed)
    if len(missing):
        raise InputError(f"{hierarchy.name} lacks {shown(columns[0])} {shown(levels[missing[0]])}")
    groupings, finer = [], levels_listed
    for below, column in pairwise(columns):
        coded = hierarchy.coded(column)
        parent = np.zeros(finer.max() + 1, np.intp)
        parent[finer[::-1]] = coded.codes[::-1]
        hierarchy.refuse(
            parent[finer] != coded.codes, below, f"lies in more than one {shown(column)}"
        )
        of_level = np.zeros(len(levels), np.intp)
        of_level[levels_listed] = finer = coded.codes
        groupings.append(Grouping(column, coded.labels, of_level))
    return groupings


def _places(known: pd.Index, labels: pd.Index) -> Array:
    """Where labels stand among the known ones, by their text; -1 if nowhere."""
    place = {str(label): k for k, label in enumerate(known)}
    return np.array([place.get(str(label), -1) for label in labels], np.intp)


def _match_coarser(factor: Factor, labels: pd.Index, meaning: Placed) -> Array:
    """Give the labels of coarser groups their meaning. Return which labels have two."""
    ambiguous = np.zeros(len(labels), bool)
    for g in range(TOTAL + 1, len(factor.groupings)):
        grouping = factor.groupings[g]
        places = _places(grouping.labels, labels)
        for k in np.flatnonzero((places >= 0) & (meaning.groupings >= 0)):
            earlier = factor.groupings[meaning.groupings[k]].of_level == meaning.groups[k]
            ambiguous[k] |= (earlier != (grouping.of_level == places[k])).any()
        new = (places >= 0) & (meaning.groupings < 0)
        meaning.groupings[new], meaning.groups[new] = g, places[new]
    return ambiguous


def parents(finer: Grouping, coarser: Grouping) -> Array:
    """For each finer group, the coarser one that holds it; -1 if it spans several."""
    parent = np.zeros(len(finer.labels), np.intp)
    parent[finer.of_level] = coarser.of_level
    parent[finer.of_level[parent[finer.of_level] != coarser.of_level]] = -1
    return parent


def _with_coarser(
    factor: Factor,
    g: int,
    here: Placed | None,
    table: Table,
    column: Hashable,
    total: Callable[[pd.Index], Array],
) -> Placed:
    """Join a coarser column to what other columns said: the finer of the two counts."""
    coded, grouping = table.coded(column), factor.groupings[g]
    places = _places(grouping.labels, coded.labels)
    table.refuse(
        ((places < 0) & ~total(coded.labels))[coded.codes], column, "is not in the hierarchy"
    )
    groups = places[coded.codes]
    result = Placed(np.where(groups < 0, TOTAL, g), np.maximum(groups, 0))
    if here is None:
        return result
    for other in np.unique(here.groupings[here.groupings != TOTAL]):
        rows, earlier = here.groupings == other, factor.groupings[other]
        said = np.where(rows, here.groups, 0)
        is_finer = rows & ((groups < 0) | (parents(earlier, grouping)[said] == groups))
        is_coarser = parents(grouping, earlier)[np.maximum(groups, 0)] == said
        why = f"does not fit this row's {shown(earlier.name)} in the hierarchy"
        table.refuse(rows & ~is_finer & ~is_coarser, column, why)
        result.groupings[is_finer], result.groups[is_finer] = other, here.groups[is_finer]
    return result


def repeated_groups(factor: Factor, g: int) -> Array:
    """The groups that repeat a finer one under the same label, as in a ragged hierarchy."""
    grouping, repeats = factor.groupings[g], np.zeros(len(factor.groupings[g].labels), bool)
    for finer in factor.groupings[:g] if g > TOTAL else ():
        repeats |= _places(finer.labels, grouping.labels) >= 0
    return repeats
