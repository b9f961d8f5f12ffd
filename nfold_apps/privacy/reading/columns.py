"""Classify the label columns: spanning variables (factors), or measures, notes and row keys.

The method is a backward elimination to a key of the rows. A column is left out if its header or
contents suggest that it is no factor, and the other columns still tell the rows apart.
nesting.py groups those that remain into factors. A misread column loses additivity relations or
invents them, so a case that is not clear ends in a doubt.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import headers
from nfold_apps.privacy.reading.column_figures import parse_figures
from nfold_apps.privacy.reading.intervals import VALUE_COLUMNS, RowIntervals
from nfold_apps.privacy.reading.nesting import (
    SIGNIFICANCE_LEVEL,
    ColumnChain,
    are_aliases,
    determines,
    group_aliases,
    nest_layers,
    no_collision_probability,
)
from nfold_apps.privacy.reading.options import ReadingOptions, as_tuple
from nfold_apps.privacy.reading.settings import SETTINGS
from nfold_apps.privacy.reading.shapes import are_nested_codes, holds_figures
from nfold_apps.privacy.reading.stack import LabelColumn, RowStack
from nfold_apps.privacy.release import PRINTED, SUPPRESSED, Account
from nfold_apps.spelling import option
from nfold_apps.tables.vocabulary import NAMES_TOTAL
from nfold_apps.tables.wording import names_of, plain, shown

# The format of a numeric column is judged from this many labels, which bounds the work.
_LABELS_SAMPLED = 1_000


@dataclass(frozen=True)
class ColumnRoles:
    """A chain of columns for each factor, and the columns that are no factors."""

    chains: list[ColumnChain]
    left_out: list[LabelColumn]
    # Aliases of a factor that `factors=` leaves out. They stay in its chain, as their labels can
    # still identify a total, but results do not show them.
    dropped_aliases: list[LabelColumn]

    @property
    def leading_columns(self) -> list[LabelColumn]:
        return [layer[0] for chain in self.chains for layer in chain]


def assign_roles(
    stack: RowStack, options: ReadingOptions, in_hierarchies: Collection[str], account: Account
) -> ColumnRoles:
    """Decide which columns make up which factor.

    `in_hierarchies` are the plain names of the columns that the user's hierarchies describe.
    """
    chosen = options.factors and (*options.factors, *as_tuple(options.breakdowns))
    unflagged = [c for c in stack.columns if plain(c.name) not in map(plain, options.flags)]
    figures = {*options.measures, *(name for name, ratio in options.ratios.items() if ratio)}
    columns = [c for c in unflagged if plain(c.name) not in figures]
    # A hierarchy or `privacy.margins` declares these to be factors, so nothing is inferred of them.
    declared = {c for c in columns if plain(c.name) in in_hierarchies or c.is_level.any()}
    dropped_aliases: list[LabelColumn] = []
    if chosen is not None:
        kept = _chosen_columns(stack, columns, chosen, in_hierarchies)
        unchosen = [c for c in columns if c not in kept and not is_measure(stack, c)]
        dropped_aliases = [c for c in unchosen if any(are_aliases(stack, c, k) for k in kept)]
    elif len(declared) == len(columns):
        return ColumnRoles(
            [[[column]] for column in columns], [c for c in unflagged if c not in columns], []
        )
    else:
        auxiliary = [c for c in columns if c not in declared and _is_auxiliary(stack, c)]
        kept = _without_row_keys(stack, _without_auxiliary(stack, columns, auxiliary), declared)
    layers = group_aliases(stack, [*kept, *dropped_aliases], declared, dropped_aliases)
    chains = nest_layers(stack, layers, declared, chosen is not None, account)
    if chosen is None:
        chains = _without_redundant_chains(stack, chains, declared, account)
    used = set(_columns_in(chains)) - set(dropped_aliases)
    return ColumnRoles(chains, [c for c in unflagged if c not in used], dropped_aliases)


def _columns_in(chains: list[ColumnChain]) -> list[LabelColumn]:
    return [column for chain in chains for layer in chain for column in layer]


def _chosen_columns(
    stack: RowStack,
    columns: list[LabelColumn],
    chosen: Collection[Hashable],
    in_hierarchies: Collection[str],
) -> list[LabelColumn]:
    """The columns that `factors=` names. They must tell the rows apart as well as all do."""
    for name in chosen:
        if stack.named(name) is None and plain(name) not in in_hierarchies:
            raise InputError(
                f"{option('factors')} names {shown(name)}, but the columns beside the count are "
                f"{names_of([column.name for column in stack.columns])}"
            )
    kept = [column for column in columns if plain(column.name) in map(plain, chosen)]
    for k, table in enumerate(stack.tables):
        if stack.collisions(kept, k) > (fewest := stack.collisions(columns, k)):
            others = [c for c in columns if c not in kept and k in c.frames]
            others.sort(key=lambda c: (_is_auxiliary(stack, c), stack.collisions([*kept, c], k)))
            sufficient = (c for c in others if stack.collisions([*kept, c], k) == fewest)
            suggested = next((c for c in sufficient if not _is_auxiliary(stack, c)), others[0])
            raise InputError(
                f"{table.name}: some rows agree in {names_of(list(chosen))}, and the column "
                f"{shown(suggested.name)} tells them apart. Add it to {option('factors')}, or keep "
                "only the rows with one of its labels."
            )
    return kept


def is_measure(stack: RowStack, column: LabelColumn) -> bool:
    """Whether a column holds quantities, as opposed to text or numeric codes."""
    if not column.label_count or not holds_figures(pd.Series(column.labels)):
        return False
    if headers.reads_as(headers.MEASURE, column.name):
        return True
    if headers.reads_as(headers.NUMBERED_LABEL, column.name):
        return False
    if are_nested_codes(pd.Series(column.labels)) and not _follows_count(stack, column):
        return False
    texts = column.labels[:_LABELS_SAMPLED].astype(str).str.removesuffix(".0")
    if texts.str.contains(r"[.,%]\d*$").any() or _follows_count(stack, column):
        return True
    # Codes are nearly consecutive, or of one length, or padded with zeros.
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce")
    is_dense = numbers.max() - numbers.min() < 2 * len(texts)
    return not (is_dense or texts.str.len().nunique() == 1 or texts.str.match(r"0\d").any())


def other_measures(stack: RowStack, roles: ColumnRoles) -> list[RowStack]:
    """The stack with the figures of each column that was left out, and that may add up too."""
    found: list[RowStack] = []
    is_worthwhile = len(stack) <= SETTINGS.max_rows_for_other_measures
    for column in roles.left_out if is_worthwhile and (stack.lower < stack.upper).any() else ():
        if headers.reads_as(headers.DERIVED, column.name) or not is_measure(stack, column):
            continue
        frame = min(column.frames)
        printed = parse_figures(pd.Series([*column.labels, None, None]), stack.tables[frame])
        error = max(stack.notations[frame].rounding_error)
        if printed.most_decimals:
            error = max(error, 10.0**-printed.most_decimals / 2)
        lower, upper = (bounds[column.codes] for bounds in printed.bounds(error))
        # A copy of another column is no further evidence.
        is_copy = any((other.lower == lower).mean() > 0.8 for other in (stack, *found))
        if not is_copy and len(found) < SETTINGS.max_other_measures:
            given = np.where(np.isfinite(upper), PRINTED, SUPPRESSED)
            found.append(stack.with_figures(RowIntervals(lower, upper, given)))
    # Zeros that stand for hidden figures spoil a measure, so those with the fewest come first.
    return sorted(found, key=lambda measure: int((measure.lower == 0).sum()))


def _follows_count(stack: RowStack, column: LabelColumn) -> bool:
    """Whether the column stands after the count in every frame, where labels rarely do."""

    def follows(frame: int, name: Hashable) -> bool:
        table = stack.tables[frame]
        order = list(table.frame.columns)
        count_at = min(order.index(c) for c in map(table.find, VALUE_COLUMNS) if c is not None)
        # If the count comes first, the order says nothing.
        return 0 < count_at < order.index(name)

    return all(follows(frame, name) for frame, name in column.frames.items())


def _is_auxiliary(stack: RowStack, column: LabelColumn) -> bool:
    """Whether a column looks like another measure or a note, or has no ordinary label."""
    if column.level_count == 0:
        return True
    is_constant = column.blank_code == 1 and not (column.codes == column.blank_code).any()
    return not is_constant and (
        headers.reads_as(headers.NOTE, column.name) or is_measure(stack, column)
    )


def _without_auxiliary(
    stack: RowStack, columns: list[LabelColumn], auxiliary: list[LabelColumn]
) -> list[LabelColumn]:
    """Leave out the auxiliary columns that the rows can do without: measures first, last first."""
    if stack.are_redundant(auxiliary, columns):
        return [column for column in columns if column not in auxiliary]
    for column in sorted(auxiliary, key=lambda c: headers.reads_as(headers.MEASURE, c.name))[::-1]:
        if stack.are_redundant([column], columns):
            columns = [other for other in columns if other is not column]
    return columns


def _without_row_keys(
    stack: RowStack, columns: list[LabelColumn], declared: set[LabelColumn]
) -> list[LabelColumn]:
    """Leave out serial numbers and joint labels.

    Such a column determines two crossed factors, so it cannot be the finest layer of either.
    """
    for column in sorted(columns, key=lambda c: -c.label_count):
        if column not in declared and column.level_count > 1:
            coarser = [c for c in columns if c.level_count > 1 and determines(column, c)]
            coarser = [c for c in coarser if c.level_count < column.level_count]
            determines_crossed = any(
                not (determines(a, b) or determines(b, a)) for a, b in combinations(coarser, 2)
            )
            if determines_crossed and stack.are_redundant([column], columns):
                columns = [other for other in columns if other is not column]
    return columns


def _without_redundant_chains(
    stack: RowStack, chains: list[ColumnChain], declared: set[LabelColumn], account: Account
) -> list[ColumnChain]:
    """Leave out remarks that passed for factors. Those with the fewest levels are tried first."""
    for chain in sorted(chains, key=lambda layers: -layers[0][0].level_count)[::-1]:
        column = chain[0][0]
        rest = [other for other in chains if other is not chain]
        has_blanks = (column.codes == column.blank_code).any()
        if column in declared or (column.label_count == 1 and not has_blanks):
            continue
        if not stack.are_redundant(_columns_in([chain]), _columns_in(chains)):
            continue
        if has_blanks or _follows_count(stack, column) or _is_remark(stack, column, rest):
            chains = rest
        elif len(column.frames) == 1 and len(stack.tables[min(column.frames)]) > 2:
            account.doubts.append(
                f"The column {shown(column.name)} is read as a factor, though the rows differ "
                f"without it. If it is none, name the factors with {option('factors')}."
            )
    return chains


def _is_remark(stack: RowStack, column: LabelColumn, others: list[ColumnChain]) -> bool:
    """Whether a redundant column is a remark, rather than a factor of a sparse table."""
    for frame in column.frames:
        factors = [chain[0][0] for chain in others if frame in chain[0][0].frames]
        rows = stack.rows_of(frame)
        is_inner = np.all([c.ranks[c.codes[rows]] < NAMES_TOTAL for c in factors], axis=0)
        if not is_inner.any():
            continue
        inner_rows = int(is_inner.sum())
        inner_cells = float(np.prod([float(c.level_count) for c in factors]))
        # On the row of a total, a factor would show a total too.
        labels_totals = column.is_ordinary[rows][~is_inner].any()
        is_complete = inner_rows >= inner_cells and (len(column.frames) == 1 or labels_totals)
        # Totals or hidden figures show that the frame is a published table, and not microdata.
        is_printed = stack.given[rows] == PRINTED
        is_published = not is_inner.all() or (is_printed.any() and not is_printed.all())
        is_sparse = np.median(stack.lower[rows]) < 2 and not is_published
        label_count = len(np.unique(column.codes[rows]))
        p_value = no_collision_probability(inner_rows, inner_cells, label_count)
        is_significant = p_value < SIGNIFICANCE_LEVEL and not is_sparse
        if not (labels_totals or (is_complete and is_published) or is_significant):
            return False
    return True
