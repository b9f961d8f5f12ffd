"""Heuristic checks for signs that a release tells a reader more than was audited.

Each gives a warning, and some an alternative reading too. They look for options that matched
nothing, for measures printed beside suppressed cells, and for one factor or level under two names,
which would lose the additivity relations that link the tables.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.privacy.reading import headers, marks, option_names
from nfold_apps.privacy.reading.columns import ColumnRoles, is_measure
from nfold_apps.privacy.reading.options import ReadingOptions, mark_key
from nfold_apps.privacy.reading.stack import NO_COLUMN, LabelColumn, RowStack
from nfold_apps.privacy.release import ABSENT, PRINTED, Release
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Renames
from nfold_apps.tables.labels import lookalikes
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY, folded, total_likeness
from nfold_apps.tables.wording import names_of, pairs_listed, plain, shown

# Two texts are alike from this similarity ratio of difflib up. A lower one warns of more
# misspellings, and of more labels that really differ.
_SIMILARITY_THRESHOLD = 0.8
# The statuses by which rtauargus marks a cell as hidden: three kinds of primary, and a secondary.
_ARGUS_HIDDEN = "abcd"

# A warning, and the options of the reading that it suggests.
Alternative = tuple[str, dict[str, Any]]


@dataclass
class DoubtSettings:
    """Limits on the checks. Higher ones find more in long code lists, and take longer."""

    # The labels of a column that a check looks at.
    max_labels: int = 1_000
    # The unmatched labels of each of two frames that are compared pair by pair.
    max_labels_compared: int = 100
    # A column with more labels than this is not examined as a column of flags.
    max_flag_labels: int = 8


SETTINGS = DoubtSettings()


def unused_options(stack: RowStack, options: ReadingOptions) -> Iterator[str]:
    """Labels and columns in `total=` or `flags=` that match nothing: likely typing errors."""

    def occurs(label: object, columns: Sequence[LabelColumn]) -> bool:
        return any(np.isin(column.codes, column.codes_of(label)).any() for column in columns)

    for label in options.totals.anywhere or ():
        if not occurs(label, stack.columns):
            yield f"{option('total')} names the label {shown(label)}, which no row has."
    for argument, named in (("total", options.totals.by_column), ("flags", options.flags)):
        subject = option(argument)
        for name, labels in named.items():
            column = stack.named(name)
            if column is None:
                known = names_of([other.name for other in stack.columns])
                yield f"{subject} names the column {shown(name)}, but the columns are {known}."
                continue
            unmatched = [label for label in labels if not occurs(label, [column])]
            # A table need not use every flag of its format, so one match is enough.
            if unmatched and (argument == "total" or len(unmatched) == len(labels)):
                yield f"{subject} names {names_of(unmatched)}, which no row has in {shown(name)}."


def disclosive_columns(
    stack: RowStack, roles: ColumnRoles, explained: Collection[Hashable], has_flags: bool
) -> Iterator[str]:
    """Columns that were left out, but that bear on the hidden figures.

    Those that are `explained` were audited, or read as ratios or their bases.
    """
    measures = [c for c in roles.left_out if c.name not in explained and is_measure(stack, c)]
    yield from _measures_beside_hidden(stack, measures, has_flags)
    names = pd.Index([str(column.name) for column in measures])
    if len(measures) > 1 and total_likeness(names).max() == NAMES_TOTAL:
        yield (
            f"The columns {names_of(names)} were left out, though one reads like a total. If the "
            "table is a crosstab, do not name a count column."
        )


def _measures_beside_hidden(
    stack: RowStack, measures: list[LabelColumn], has_flags: bool
) -> Iterator[str]:
    is_hidden = (stack.given != PRINTED) & (stack.lower < stack.upper)
    disclosive = []
    for column in measures:
        codes = np.unique(column.codes[is_hidden & (column.codes != NO_COLUMN)])
        codes = codes[codes < column.blank_code][: SETTINGS.max_labels]
        texts = [str(label) for label in column.labels[codes]]
        if has_flags:
            # Where a flag hides a figure, the other measures of its row are printed as 0.
            texts = [text for text in texts if text.strip("0.")]
        if any(map(marks.is_figure, texts)):
            disclosive.append(column.name)
    if disclosive:
        yield (
            f"Figures in {names_of(disclosive)} are printed beside hidden counts, and were not "
            "audited. A percentage or a rate can give the count away: hide those too, or say what "
            f"they are with {option('ratios')}."
        )


def counts_in_other_columns(
    stack: RowStack, roles: ColumnRoles, explained: Collection[Hashable]
) -> Iterator[str]:
    """Objections to columns that tell the count: running totals, and text such as "3/41"."""
    is_hidden = (stack.given != PRINTED) & (stack.lower < stack.upper)
    hidden = np.flatnonzero(is_hidden)[: SETTINGS.max_labels]
    printed = np.flatnonzero((stack.lower == stack.upper) & (stack.lower > 9))
    printed = printed[: SETTINGS.max_labels_compared]
    for column in stack.columns if len(hidden) else ():
        if column.name in explained or column in [chain[0][0] for chain in roles.chains]:
            continue
        labels = np.append(column.labels.to_numpy(object), ["", ""])
        counts = {
            count: f"{count:.0f}" in re.findall(r"\d+", str(label).replace(",", ""))
            for count, label in zip(
                stack.lower[printed], labels[column.codes[printed]], strict=True
            )
        }
        has_counts = sum(counts.values()) > max(1, 0.7 * len(counts))
        is_running = headers.reads_as(headers.CUMULATIVE, column.name) and column in roles.left_out
        texts = map(str, labels[column.codes[hidden]])
        if (has_counts or is_running) and any(re.match(r"[^<]*[1-9]", text) for text in texts):
            kind = "a running total" if is_running else "the count"
            yield (
                f"{shown(column.name)} seems to print {kind}, also where the count is hidden, and "
                f"was not audited. Hide it there, or pass {option_names.ratio(column.name, None)}."
            )


def unstated_flags(stack: RowStack, roles: ColumnRoles) -> Iterator[Alternative]:
    """Labels that seem to flag a printed figure as suppressed. Any two of three signs suffice."""
    is_zero = (stack.given == PRINTED) & (stack.lower <= 0) & (stack.upper >= 0)
    for column in roles.left_out:
        if column.label_count > SETTINGS.max_flag_labels or is_measure(stack, column):
            continue
        has_flag_header = headers.reads_as(headers.FLAG, column.name)
        labels = []
        for code, label in enumerate(column.labels):
            rows = column.codes == code
            is_suppression_mark = mark_key(label) in marks.HIDDEN or "suppress" in plain(label)
            signs = (has_flag_header, is_suppression_mark, bool(is_zero[rows].all()))
            if sum(signs) >= 2 and (stack.given[rows] == PRINTED).any():
                labels.append(label)
        labels = [label for label in labels if mark_key(label) in marks.HIDDEN] or labels
        statuses = set(map(plain, column.labels))
        if has_flag_header and "v" in statuses and statuses <= {*_ARGUS_HIDDEN, "v", "z"}:
            labels = sorted(label for label in column.labels if plain(label) in _ARGUS_HIDDEN)
        if labels:
            yield (
                f"The figures with {names_of(labels)} in {shown(column.name)} were read as "
                f"published. If {'that flag hides' if len(labels) == 1 else 'those flags hide'} "
                f"them, pass {option_names.flags(column.name, labels)}.",
                {"flags": {column.name: labels}},
            )


def twin_factors(roles: ColumnRoles, renames: Renames) -> Iterator[Alternative]:
    """Factors of different frames that may be one. Read as two, they leave the tables unlinked."""
    for chains in combinations(roles.chains, 2):
        frames = [{k for layer in chain for c in layer for k in c.frames} for chain in chains]
        if frames[0] & frames[1]:
            continue
        for one, other in product(*([c for layer in chain for c in layer] for chain in chains)):
            if not (one.is_level.any() and other.is_level.any()) and _are_twins(one, other):
                yield (
                    f"The factors {shown(one.name)} and {shown(other.name)} may be one under two "
                    f"names, but were read as two. If they are one, pass "
                    f"{option_names.same_column(one.name, shown(other.name))}.",
                    {"columns": {**renames, one.name: other.name}},
                )
                break


def mismatched_codes(stack: RowStack, roles: ColumnRoles) -> Iterator[str]:
    """A code and its name that do not map one to one, and so are read as two levels or factors."""
    layers = [layer for chain in roles.chains for layer in chain]
    for one, other in product([column for layer in layers for column in layer], stack.columns):
        if any(one in layer and other in layer for layer in layers) or other.label_count < 2:
            continue
        one_is_code = headers.reads_as(headers.CODE, one.name)
        other_is_code = headers.reads_as(headers.CODE, other.name)
        # A pair of factor columns comes up in both orders, and is reported with the code second.
        is_reported_in_reverse = one_is_code and other not in roles.left_out
        if is_reported_in_reverse or not (one_is_code or other_is_code):
            continue
        if headers.name_one_thing(one.name, other.name):
            yield (
                f"{shown(one.name)} and {shown(other.name)} seem to be a code and its name, but "
                "do not map one to one. Mend the labels, or keep just one with "
                f"{option('factors')}."
            )


def _are_twins(one: LabelColumn, other: LabelColumn) -> bool:
    """Whether two columns have like headers, or share most of their labels."""
    labels, others = (
        set(map(folded, c.labels[c.ranks[: c.label_count] == ORDINARY][: SETTINGS.max_labels]))
        for c in (one, other)
    )
    names = SequenceMatcher(None, folded(one.name), folded(other.name))
    if headers.name_one_thing(one.name, other.name) or (
        names.ratio() >= _SIMILARITY_THRESHOLD and len(labels) == len(others)
    ):
        return True
    # Shared labels are no evidence if they are 1, 2, 3 and so on, as those of any factor may be.
    is_numbered = all(label.isdigit() and int(label) <= len(labels) for label in labels)
    return not is_numbered and 2 * len(labels & others) > min(len(labels), len(others))


def spellings(stack: RowStack, columns: Sequence[LabelColumn]) -> Iterator[str]:
    """Labels of one column that are probably one label, spelt in two ways."""
    for column in columns:
        if column.is_level.all():
            continue
        is_level = column.ranks[: column.label_count] == ORDINARY
        # Of shape (frames, labels). Frames that hold only totals are then dropped.
        occurs_in_frame = np.array(
            [
                np.bincount(column.codes[stack.rows_of(k)], minlength=column.label_count + 1)[:-1]
                > 0
                for k in column.frames
            ]
        )
        occurs_in_frame = occurs_in_frame[(occurs_in_frame & is_level).any(axis=1)]
        # Among many labels, only those that some frame lacks are worth the comparison.
        suspects = is_level & (
            ~occurs_in_frame.all(axis=0) | (column.label_count < SETTINGS.max_labels)
        )
        pairs = lookalikes(column.labels, np.flatnonzero(suspects))
        if not pairs:
            for one, other in combinations(occurs_in_frame & is_level, 2):
                pairs += _similar_pairs(
                    column.labels[one & ~other], column.labels[other & ~one], (one & other).any()
                )
        if pairs:
            yield (
                f"These labels of {shown(column.name)} look alike but are kept apart: "
                f"{pairs_listed(list(dict.fromkeys(pairs)))}. If they are one, spell them alike."
            )


def _similar_pairs(ones: pd.Index, others: pd.Index, share_labels: bool) -> list[str]:
    """Like pairs among the labels that only one of two frames has, and only the other has.

    Frames with equally many labels and none in common may use two languages, so their first labels
    are given as an example.
    """
    if not (
        0 < len(ones) <= SETTINGS.max_labels_compared
        and 0 < len(others) <= SETTINGS.max_labels_compared
    ):
        return []

    def are_alike(a: str, b: str) -> bool:
        digits = ["".join(c if c.isdigit() else " " for c in text).split() for text in (a, b)]
        if any(digits):
            return [*map(int, digits[0])] == [*map(int, digits[1])]
        return (
            a.startswith(b)
            or b.startswith(a)
            or SequenceMatcher(None, a, b).ratio() >= _SIMILARITY_THRESHOLD
        )

    pairs = [(a, b) for a in ones for b in others if are_alike(folded(a), folded(b))]
    is_text = not all(folded(label).replace(" ", "").isdigit() for label in (*ones, *others))
    if not pairs and not share_labels and len(ones) == len(others) > 1 and is_text:
        pairs = [(ones[0], others[0])]
    return [f"{shown(a)} and {shown(b)}" for a, b in pairs]


def cells_in_no_sum(release: Release) -> int:
    """The number of suppressed cells that are in no additivity relation, which is suspect."""
    is_hidden = np.zeros(release.size, bool)
    is_in_sum = np.zeros(release.size, bool)
    inner = [block for block in release.blocks if block.pattern == release.inner]
    for block in inner:
        is_hidden |= (block.given != PRINTED) & (block.given != ABSENT)
    for block in inner:
        is_hidden &= ~release.published(block)
    if not is_hidden.any():
        return 0
    for block in release.blocks:
        if block.pattern != release.inner:
            is_in_sum |= np.isfinite(block.upper)[release.sum_of_cell(block.pattern)]
    for relations in release.relations:
        for pattern, matrix in relations.terms.items():
            is_in_sum |= np.isin(release.sum_of_cell(pattern), matrix.indices)
    return int((is_hidden & ~is_in_sum).sum())
