"""The sentences of `audit.reading` that say how the columns and the notation were understood."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

from nfold_apps.privacy.reading.columns import ColumnRoles
from nfold_apps.privacy.reading.intervals import VALUE_COLUMNS
from nfold_apps.privacy.reading.nesting import ColumnChain
from nfold_apps.privacy.reading.stack import RowStack
from nfold_apps.privacy.release import ABSENT, Release
from nfold_apps.tables.wording import figure, interval, listing, names_of, shown

# A longer list of columns is cut short, to keep the sentence readable.
_MOST_COLUMNS_NAMED = 60
# Completes "Figures are rounded ... 5" for each rounding rule.
_ROUNDED = {
    "nearest": "to the nearest",
    "random": "at random to a multiple of",
    "up": "up to a multiple of",
    "down": "down to a multiple of",
}


def describe_columns(
    stack: RowStack, roles: ColumnRoles, breakdowns: ColumnChain | None
) -> Iterator[str]:
    """Which columns hold the count, which form a factor together, and which were left out."""
    for table in stack.tables:
        counts = [column for column in map(table.find, VALUE_COLUMNS) if column is not None]
        remarks = table.source.remarks if table.source else ()
        yield " ".join([f"{table.name}: the count is in {names_of(counts)}.", *remarks])
    for chain in roles.chains:
        layers = [[c.name for c in layer if c not in roles.dropped_aliases] for layer in chain]
        for layer in layers:
            if len(layer) > 1:
                yield f"{names_of(layer)} map one to one, and are one factor."
        for fine, coarse in pairwise(layers[:-1] if chain is breakdowns else layers):
            yield f"Each {shown(fine[0])} lies in one {shown(coarse[0])}, so they form a hierarchy."
    constant = [chain[0][0].name for chain in roles.chains if chain[0][0].label_count == 1]
    if constant and len(stack) > 1:
        yield f"With one label throughout, and so of no effect: {names_of(constant)}."
    if names := [shown(column.name) for column in roles.left_out]:
        yield f"Left out, as no factors: {listing(names, len(names), _MOST_COLUMNS_NAMED)}."


def describe_notation(stack: RowStack, release: Release) -> Iterator[str]:
    """How figures are rounded, what an absent row means, and whether figures can be negative."""
    for table, notation in zip(stack.tables, stack.notations, strict=True):
        where = f" in {table.name}" if len(stack.tables) > 1 else ""
        if notation.rounded_to is not None:
            rule = f"{_ROUNDED[notation.rounding]} {figure(notation.rounded_to)}"
            yield f"Figures{where} are rounded {rule}."
        blocks = [block for block in release.blocks if block.table is table]
        lower, upper = notation.absent
        absent = sum(int(((b.given == ABSENT) & (b.upper == upper)).sum()) for b in blocks)
        # The sums that a sparse release does not list have no row either.
        absent += sum(math.prod(release.shape_of(b.pattern)) - len(b.given) for b in blocks)
        meaning = "zero" if upper == 0 == lower else f"unknown, {interval(lower, upper)}"
        yield f"An absent row{where} is {meaning}. Absent rows: {absent:,}."
    if release.least_sum < 0:
        yield "Figures may lie below zero."
    if release.trusts_print:
        yield "Printed figures count as published, even if rounded."
