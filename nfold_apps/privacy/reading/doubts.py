"""Signs that a release tells a reader more than was audited."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from itertools import combinations, product

import numpy as np
import pandas as pd

from nfold_apps.privacy.reading import headers, marks, option_names
from nfold_apps.privacy.reading.columns import Roles, holds_numbers
from nfold_apps.privacy.reading.options import Options, mark_key
from nfold_apps.privacy.reading.stack import LACKING, Column, Stack
from nfold_apps.privacy.release import ABSENT, PRINTED, Release
from nfold_apps.spelling import option
from nfold_apps.tables.labels import lookalikes
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY, folded, total_likeness
from nfold_apps.tables.wording import names_of, pairs_listed, plain, shown

_FEW_LABELS = 1_000
_MOST_COMPARED = 100
_ALIKE = 0.8
_MOST_FLAGS = 8


def unused_options(stack: Stack, options: Options) -> Iterator[str]:
    """A label that matches no row is likely a slip, and leaves a total or a flag unread."""

    def occurs(label: object, columns: Sequence[Column]) -> bool:
        return any(np.isin(column.codes, column.codes_of(label)).any() for column in columns)

    for label in options.totals.anywhere or ():
        if not occurs(label, stack.columns):
            yield f"{option('total')} names the label {shown(label)}, which no row has."
    for argument, named in (("total", options.totals.by_column), ("flags", options.flags)):
        subject = option(argument)
        for name, labels in named.items():
            column = stack.named(name)
            if column is None:
                known = names_of([own.name for own in stack.columns])
                yield f"{subject} names the column {shown(name)}, but the columns are {known}."
                continue
            unmet = [label for label in labels if not occurs(label, [column])]
            # Some of a format's flags may well be unused.
            if unmet and (argument == "total" or len(unmet) == len(labels)):
                yield f"{subject} names {names_of(unmet)}, which no row has in {shown(name)}."


def telling_columns(stack: Stack, roles: Roles, has_flags: bool) -> Iterator[str]:
    """Columns that were left out, but that bear on the hidden figures."""
    is_hidden = (stack.given != PRINTED) & (stack.low < stack.high)
    figures = [c for c in roles.left_out if holds_numbers(stack, c, labels=False)]
    telling = []
    for column in figures:
        beside = np.unique(column.codes[is_hidden & (column.codes != LACKING)])
        texts = [
            str(label) for label in column.labels[beside[beside < column.missing][:_FEW_LABELS]]
        ]
        # Where a flag hides a figure, the other measures of its row are printed as 0.
        if any(
            marks.is_figure(text) and not (has_flags and not text.strip("0.")) for text in texts
        ):
            telling.append(column.name)
    if telling:
        yield (
            f"Figures in {names_of(telling)} are printed beside hidden counts, and were not "
            "audited. A percentage or a rate can give the count away: hide those too."
        )
    names = pd.Index([str(column.name) for column in figures])
    if len(figures) and total_likeness(names).max() == NAMES_TOTAL:
        yield (
            f"The columns {names_of(names)} were left out, though one reads like a total. If the "
            "table is a crosstab, do not name a count column."
        )
    is_zero = (stack.given == PRINTED) & (stack.low <= 0) & (stack.high >= 0)
    for column in [] if has_flags else [c for c in roles.left_out if c not in figures]:
        is_named = headers.reads_as(headers.FLAG, column.name)
        for code, label in enumerate(column.labels if column.missing <= _MOST_FLAGS else ()):
            hides = mark_key(label) in marks.HIDDEN or "suppress" in plain(label)
            rows = column.codes == code
            is_printed = (stack.given[rows] == PRINTED).any()
            if is_printed and (
                (is_zero[rows].all() and (is_named or hides)) or (is_named and hides)
            ):
                yield (
                    f"The figures with {shown(label)} in {shown(column.name)} were read as "
                    "published. If that flag hides them, pass "
                    f"{option_names.flag(column.name, shown(label))}."
                )
                break


def twin_factors(stack: Stack, roles: Roles) -> Iterator[str]:
    """One factor under two names would be read as two, and the sums between them lost."""
    for chains in combinations(roles.chains, 2):
        frames = [{k for layer in chain for c in layer for k in c.frames} for chain in chains]
        if frames[0] & frames[1]:
            continue
        for one, other in product(*([c for layer in chain for c in layer] for chain in chains)):
            if not (one.is_level.any() and other.is_level.any()) and _are_twins(one, other):
                yield (
                    f"The factors {shown(one.name)} and {shown(other.name)} may be one under two "
                    f"names, but were read as two. If they are one, pass "
                    f"{option_names.same_column(one.name, shown(other.name))}."
                )
                break


def stray_names(stack: Stack, roles: Roles) -> Iterator[str]:
    """A code with two names is read as two levels, or even as two factors."""
    layers = [layer for chain in roles.chains for layer in chain]
    for one, other in product([c for own in layers for c in own], stack.columns):
        if any(one in own and other in own for own in layers) or other.missing < 2:
            continue
        is_coded = [headers.reads_as(headers.CODE, column.name) for column in (one, other)]
        is_said = is_coded[0] and other not in roles.left_out
        if any(is_coded) and not is_said and headers.name_one_thing(one.name, other.name):
            yield (
                f"{shown(one.name)} and {shown(other.name)} seem to be a code and its name, but "
                "do not map one to one. Mend the labels, or keep just one with "
                f"{option('factors')}."
            )


def _are_twins(one: Column, other: Column) -> bool:
    labels, others = (
        set(map(folded, c.labels[c.ranks[: c.missing] == ORDINARY][:_FEW_LABELS]))
        for c in (one, other)
    )
    names = SequenceMatcher(None, folded(one.name), folded(other.name))
    if headers.name_one_thing(one.name, other.name) or (
        names.ratio() >= _ALIKE and len(labels) == len(others)
    ):
        return True
    # Any two factors may be numbered 1, 2, 3.
    is_numbered = all(label.isdigit() and int(label) <= len(labels) for label in labels)
    return not is_numbered and 2 * len(labels & others) > min(len(labels), len(others))


def spellings(stack: Stack, columns: Sequence[Column]) -> Iterator[str]:
    """Labels that are probably one, spelt in two ways."""
    for column in columns:
        if column.is_level.all():
            continue
        is_level = column.ranks[: column.missing] == ORDINARY
        seen = np.array(
            [
                np.bincount(column.codes[stack.rows_of(k)], minlength=column.missing + 1)[:-1] > 0
                for k in column.frames
            ]
        )
        seen = seen[(seen & is_level).any(axis=1)]
        # Among many labels, only those that some frame lacks are worth the comparison.
        suspects = is_level & (~seen.all(axis=0) | (column.missing < _FEW_LABELS))
        pairs = lookalikes(column.labels, np.flatnonzero(suspects))
        for one, other in combinations(seen & is_level, 2) if not pairs else ():
            pairs += _similar(
                column.labels[one & ~other], column.labels[other & ~one], (one & other).any()
            )
        if pairs:
            yield (
                f"These labels of {shown(column.name)} look alike but are kept apart: "
                f"{pairs_listed(list(dict.fromkeys(pairs)))}. If they are one, spell them alike."
            )


def _similar(ones: pd.Index, others: pd.Index, share_labels: bool) -> list[str]:
    """Pairs from the labels that only one of two frames has, and those that only the other has."""
    if not (0 < len(ones) <= _MOST_COMPARED and 0 < len(others) <= _MOST_COMPARED):
        return []

    def are_alike(a: str, b: str) -> bool:
        digits = ["".join(c if c.isdigit() else " " for c in text).split() for text in (a, b)]
        if any(digits):
            return [*map(int, digits[0])] == [*map(int, digits[1])]
        return a.startswith(b) or b.startswith(a) or SequenceMatcher(None, a, b).ratio() >= _ALIKE

    pairs = [(a, b) for a in ones for b in others if are_alike(folded(a), folded(b))]
    is_text = not all(folded(label).replace(" ", "").isdigit() for label in (*ones, *others))
    if not pairs and not share_labels and len(ones) == len(others) > 1 and is_text:
        pairs = [(ones[0], others[0])]
    return [f"{shown(a)} and {shown(b)}" for a, b in pairs]


def cells_in_no_sum(release: Release) -> int:
    """How many hidden cells no published sum holds. Nothing can expose those."""
    is_hidden, is_held = np.zeros((2, release.size), bool)
    inner = [block for block in release.blocks if block.pattern == release.inner]
    for block in inner:
        is_hidden |= (block.given != PRINTED) & (block.given != ABSENT)
    for block in inner:
        is_hidden &= ~release.published(block)
    if not is_hidden.any():
        return 0
    for block in release.blocks:
        if block.pattern != release.inner:
            is_held |= np.isfinite(block.upper)[release.sum_of_cell(block.pattern)]
    if release.relations is not None:
        is_held[release.relations[0].indices] = True
    return int((is_hidden & ~is_held).sum())
