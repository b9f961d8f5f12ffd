"""Lay out every figure of the tables to be published: the cells, the subtotals and the totals."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_CELL_MENTIONS, require_at_most
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.protecting.confidential import Axis, Confidential, OrderSource
from nfold_apps.privacy.protecting.records import Records
from nfold_apps.privacy.reading.marginals import margin_of, require_lists_of_factors
from nfold_apps.privacy.reading.options import Form
from nfold_apps.privacy.reading.releases import read_release
from nfold_apps.privacy.reading.stack import joint_codes
from nfold_apps.privacy.release import (
    LEVELS,
    SUPPRESSED,
    TOTAL,
    Account,
    Block,
    Factor,
    Pattern,
    Release,
)
from nfold_apps.tables.frames import Table
from nfold_apps.tables.source import with_source
from nfold_apps.tables.wording import names_of, plain, shown

_MOST_DECIMALS = 9
_NOT_THE_USERS = r"(?<='), (row|line) \d+(?=:)|, or if it is the total.*(?=\.)"


def laid_out(
    records: Records, keep: Any, hierarchies: object, *, hides_zeros: bool
) -> tuple[Confidential, Array]:
    """The table, and each record's cell in it."""
    release, cells = _with_factors(records, hierarchies)
    patterns = _patterns(release, keep)
    require_at_most(
        release.size * len(patterns),
        MOST_CELL_MENTIONS,
        "Cells times kinds of sums",
        "Keep fewer tables.",
    )
    sources = [_order_source(records, release, cells, axis) for axis in range(len(release.factors))]
    axes, rows, every_row = _rows(release, patterns, sources)
    labels = pd.DataFrame(
        {
            factor.name: axis.labels[axis.of_row]
            for factor, axis in zip(release.factors, axes, strict=True)
        },
        dtype=object,
    )
    table = Table(labels, "table", {})
    blocks = tuple(
        Block(
            pattern,
            np.zeros(len(own)),
            np.full(len(own), np.inf),
            np.full(len(own), SUPPRESSED),
            table,
            own,
        )
        for pattern, own in rows.items()
    )
    is_counts = records.contributors is None
    release = replace(release, blocks=blocks, integer=is_counts)
    equations, variables = Equations(release), np.zeros(len(labels), int)
    for pattern, own in rows.items():
        variables[own[own >= 0]] = equations.first[pattern] + np.flatnonzero(own >= 0)
    shown_as = np.arange(equations.width)
    for pattern, sums in every_row.items():
        shown_as[equations.first[pattern] + np.arange(len(sums))] = variables[sums]
    values = _as_typed(
        equations.with_sums(np.bincount(cells, records.weights, release.size)), records.weights
    )
    heads = (
        values
        if is_counts
        else equations.with_sums(np.bincount(cells, minlength=release.size) * 1.0)
    )
    known = np.array([np.zeros(len(values)), np.full(len(values), np.inf)])
    known[0, variables] = is_counts and not hides_zeros
    if is_counts and records.lists_only_occupied:
        known[0, variables[_occupied_margins(axes, values[variables])]] = 1
    release = replace(release, truth=values[: release.size])
    is_empty = heads == 0
    return Confidential(
        release, equations, labels, variables, values, known, is_empty, shown_as, axes
    ), cells


def _occupied_margins(axes: tuple[Axis, ...], counts: Array) -> Array:
    """The rows with the totals of labels that are listed only because someone has them.

    A factor with an empty level has its labels from elsewhere.
    """
    is_total = np.array([axis.of_row == axis.places[TOTAL][0] for axis in axes])
    margins = [np.delete(is_total, k, axis=0).all(axis=0) for k in range(len(axes))]
    return np.asarray(np.any([rows & counts[rows].all() for rows in margins], axis=0))


def _order_source(records: Records, release: Release, cells: Array, axis: int) -> OrderSource:
    factor = release.factors[axis]
    if len(factor.groupings) == TOTAL + 1:
        return records.order_sources[factor.name]
    places = list(np.unravel_index(cells, release.shape))
    levels = places.pop(axis)
    # A hierarchy that lists the levels as the rows first do may have been cut from them.
    if (np.diff(pd.unique(levels)) < 0).any():
        return OrderSource.DECLARED
    lines = joint_codes(places, slice(0, len(cells)))
    steps_back = (pd.Series(levels).groupby(lines).diff() < 0).any()
    return OrderSource.FIRST_SEEN if steps_back else OrderSource.ROWS


def _as_typed(sums: Array, terms: Array) -> Array:
    """Sums of decimals, without the noise of adding them up in doubles."""
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.round(terms, decimals) == terms).all():
            return np.asarray(np.round(sums, decimals))
    return sums


def _with_factors(records: Records, hierarchies: object) -> tuple[Release, Array]:
    """Hierarchies are read as an audit reads them, beside the complete table of the factors."""
    names, size = list(records.levels), math.prod(records.shape)
    places = np.unravel_index(np.arange(size), records.shape)
    levels = {name: (at, records.levels[name]) for name, at in zip(names, places, strict=True)}
    frame = with_source(margin_of(levels, np.ones(size, np.int64), names), records.source.source)
    form: Form = {
        "total": None,
        "factors": names,
        **({} if hierarchies is None else {"hierarchies": hierarchies}),
    }
    try:
        release = read_release([frame], form, "table")
    except InputError as error:
        # The rows of the complete table are not the user's, and protect takes no totals.
        raise type(error)(re.sub(_NOT_THE_USERS, "", str(error))) from None
    if len(release.factors) < len(names) or [b.pattern for b in release.blocks] != [release.inner]:
        raise InputError(
            "The table holds subtotals, or a column of a hierarchy's coarser groups. Give the "
            "finest levels alone, and name the factors with factors=: the subtotals are added."
        )
    rows, cell_of_row = release.blocks[0].rows, np.zeros(size, int)
    cell_of_row[rows[rows >= 0]] = release.keys(release.inner)[rows >= 0]
    # Only the first fact, on the factors, holds for the user's table too.
    account = Account(release.account.facts[:1])
    return replace(release, listed=None, account=account), cell_of_row[records.cells]


def _patterns(release: Release, keep: Any) -> list[Pattern]:
    """Each kept table, with every coarser grouping of each of its factors."""
    if keep is None:
        return list(product(*(range(len(factor.groupings)) for factor in release.factors)))
    require_lists_of_factors(keep)
    patterns: dict[Pattern, None] = {}
    for names in keep:
        choices = [[TOTAL] for _ in release.factors]
        for name in names:
            axis, finest = _grouping_named(release, name)
            if choices[axis] != [TOTAL]:
                raise InputError(
                    f"keep names {shown(name)} twice in one table, or beside its hierarchy"
                )
            own = release.factors[axis].groupings
            choices[axis] = [
                g
                for g, wider in enumerate(own)
                if own[finest].parents(wider).min() >= 0 and (g or not finest)
            ]
        patterns |= dict.fromkeys(product(*choices))
    return list(patterns)


def _grouping_named(release: Release, name: Hashable) -> tuple[int, int]:
    known: dict[Hashable, tuple[int, int]] = {}
    for axis, factor in enumerate(release.factors):
        for g, grouping in enumerate(factor.groupings):
            if g != TOTAL:
                known.setdefault(factor.name if g == LEVELS else grouping.name, (axis, g))
    for own, place in known.items():
        if plain(own) == plain(name):
            return place
    raise InputError(f"keep names {shown(name)}, but the factors are {names_of(list(known))}")


def _rows(
    release: Release, patterns: list[Pattern], sources: list[OrderSource]
) -> tuple[tuple[Axis, ...], dict[Pattern, Array], dict[Pattern, Array]]:
    """The figures' labels, with each factor's totals last; and by pattern, each sum's row.

    That comes twice: first with -1 for a sum that repeats an earlier one, and then in full.
    """
    lists = [
        _labels(factor, {pattern[axis] for pattern in patterns})
        for axis, factor in enumerate(release.factors)
    ]
    parts = [
        np.array(
            [
                numbers[g][at]
                for (_, numbers), g, at in zip(
                    lists, pattern, release.groups_of(pattern), strict=True
                )
            ]
        )
        for pattern in patterns
    ]
    codes = np.hstack(parts)
    keys = np.ravel_multi_index(codes, [len(labels) for labels, _ in lists])
    _, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    axes = tuple(
        Axis(labels, places, of_row, source)
        for (labels, places), of_row, source in zip(lists, codes[:, firsts], sources, strict=True)
    )
    ends = np.cumsum([part.shape[1] for part in parts])[:-1]
    once = np.where(firsts[rows] == np.arange(len(rows)), rows, -1)
    return (
        axes,
        dict(zip(patterns, np.split(once, ends), strict=True)),
        dict(zip(patterns, np.split(rows, ends), strict=True)),
    )


def _labels(factor: Factor, used: set[int]) -> tuple[Array, dict[int, Array]]:
    """A factor's labels in one column, and each grouping's places among them.

    In a ragged hierarchy a group stands in several groupings, and is still one figure.
    """
    places: dict[object, tuple[int, int, int]] = {}
    numbers = {}
    for g in sorted(used, key=lambda own: (own == TOTAL, own)):
        grouping = factor.groupings[g]
        labels = ["Total"] if g == TOTAL else grouping.labels.tolist()
        for group, label in enumerate(labels):
            _, other, twin = places.setdefault(label, (len(places), g, group))
            if (
                other != g
                and (
                    (factor.groupings[other].of_level == twin) != (grouping.of_level == group)
                ).any()
            ):
                raise InputError(
                    f"The label {shown(label)} stands for two groups of {shown(factor.name)}. "
                    "They share a column in the release, so give each a label of its own."
                )
        numbers[g] = np.array([places[label][0] for label in labels])
    return np.fromiter(places, object, len(places)), numbers
