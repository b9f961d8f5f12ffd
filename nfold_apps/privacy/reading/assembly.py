"""From rows whose columns are understood to a Release: its factors, blocks and further sums.

1. Find each factor's totals and hierarchy (totals.py), or take them as given (hierarchies.py).
2. Split the rows into marginals (blocks.py). List only the support of a sparse table (support.py).
3. Add the sums that form no tree (flat_factors.py).

The steps are repeated if a total that was taken on its name alone makes the tables disagree.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nfold_apps.errors import InputError
from nfold_apps.limits import (
    LARGEST_NUMBER,
    MOST_CELL_MENTIONS,
    MOST_CELLS,
    MOST_SPARSE_CELLS,
    require_at_most,
)
from nfold_apps.privacy.agreement import disagreement
from nfold_apps.privacy.reading.argus_tables import metadata_of
from nfold_apps.privacy.reading.blocks import split_by_pattern
from nfold_apps.privacy.reading.breakdowns import Breakdowns
from nfold_apps.privacy.reading.columns import ColumnRoles
from nfold_apps.privacy.reading.factors import PlacedFactor, factor_from_tree, refuse_missing_levels
from nfold_apps.privacy.reading.flat_factors import flat_factor, sum_relations
from nfold_apps.privacy.reading.hierarchies import DeclaredHierarchy
from nfold_apps.privacy.reading.lookups import (
    finest_columns,
)
from nfold_apps.privacy.reading.marginals import MADE_BY_MARGINS
from nfold_apps.privacy.reading.options import ReadingOptions
from nfold_apps.privacy.reading.stack import RowStack
from nfold_apps.privacy.reading.support import sparse_listing
from nfold_apps.privacy.reading.tables import label_columns
from nfold_apps.privacy.reading.totals import TotalFinder
from nfold_apps.privacy.reading.trees import LabelTree, build_label_tree
from nfold_apps.privacy.release import TOTAL, Account, Release
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Table
from nfold_apps.tables.labels import lookalikes
from nfold_apps.tables.wording import pairs_listed, plain, shown

# Keeps a table within the 32 axes that NumPy 1 allows an array.
_MOST_FACTORS = 30


def _size_advice() -> str:
    return (
        f"Name the factors with {option('factors')}, merge levels, or audit fewer tables together."
    )


@dataclass(frozen=True)
class ClassifiedRows:
    """A release whose figures and columns are understood, but not yet its totals."""

    stack: RowStack
    roles: ColumnRoles
    breakdowns: Breakdowns | None
    lookups: list[Table]
    options: ReadingOptions
    account: Account


def assemble(parts: ClassifiedRows) -> Release:
    """The release, with totals taken on their names only if no figure in any frame objects.

    If the tables disagree, names are distrusted in one factor at a time, and then in all. If that
    does not help, the first reading is kept, and the audit reports its conflict.
    """
    release, relying_on_names = _build_release(parts, ())
    if relying_on_names and disagreement(release):
        attempts = [[name] for name in relying_on_names]
        if len(relying_on_names) > 1:
            attempts.append(relying_on_names)
        for distrusted in attempts:
            alternative, _ = _build_release(parts, distrusted)
            if not disagreement(alternative):
                return alternative
    return release


def _build_release(
    parts: ClassifiedRows, distrusted: Collection[Hashable]
) -> tuple[Release, list[Hashable]]:
    """The release, and the factors in which some sum was accepted on its name alone.

    In the `distrusted` factors, a label that merely resembles a total is not taken for one.
    """
    stack = parts.stack
    account = deepcopy(parts.account)
    placed, relying_on_names = _place_factors(parts, distrusted, account)
    if not placed:
        raise InputError("The release has no factor: no frame has a column beside its count")
    require_at_most(len(placed), _MOST_FACTORS, "Factors", _size_advice())
    placed, columns, is_ordered = _order_factors(parts, placed)
    factors = tuple(placed_factor.factor for placed_factor in placed)
    release = Release(
        factors,
        (),
        stack.notations[0].integer,
        tuple(columns),
        is_ordered,
        tuple(table.source.path for table in (*stack.tables, *parts.lookups) if table.source),
        account,
        a_priori_lower=min(notation.floor for notation in stack.notations),
        trusts_print=parts.options.trusts_print,
    )
    release = _with_blocks(release, stack, placed)
    relations = [
        relation
        for axis, placed_factor in enumerate(placed)
        if placed_factor.equalities
        for relation in sum_relations(release, axis, placed_factor.equalities)
    ]
    return replace(release, relations=tuple(relations)), relying_on_names


def _with_blocks(release: Release, stack: RowStack, placed: list[PlacedFactor]) -> Release:
    """Add a block for each marginal of each frame, and refuse a table that is too large."""
    cells = math.prod(release.shape)
    facts = release.account.facts
    advice = _size_advice()
    sizes = " x ".join(f"{len(factor.labels):,} {factor.name}" for factor in release.factors)
    require_at_most(cells, MOST_SPARSE_CELLS, f"Cells in the table of {sizes}", advice)
    facts.insert(0, f"Factors: {sizes}, which make {cells:,} cells.")
    names = [column.name for column in stack.columns]
    marginals = [
        rows
        for frame in range(len(stack.tables))
        for rows in split_by_pattern(stack, frame, placed, names)
    ]
    release = replace(release, listed=sparse_listing(release, marginals))
    require_at_most(release.size, MOST_CELLS, f"Cells in the table of {sizes}", advice)
    mentions = release.size * len({rows.pattern for rows in marginals})
    require_at_most(mentions, MOST_CELL_MENTIONS, "Cells times kinds of sums", advice)
    if release.unlisted:
        ending = ", and results list only the others." if cells > MOST_CELLS else "."
        facts.insert(1, f"{release.unlisted:,} of them lie in a sum that is absent or zero{ending}")
    blocks = tuple(rows.to_block(release) for rows in marginals)
    for block in blocks:
        total = int(np.abs(block.lower[np.isfinite(block.lower)]).sum())
        what = f"The total of {block.table.name}"
        require_at_most(total, LARGEST_NUMBER, what, "Count in larger units.")
    return replace(release, blocks=blocks)


def _place_factors(
    parts: ClassifiedRows, distrusted: Collection[Hashable], account: Account
) -> tuple[list[PlacedFactor], list[Hashable]]:
    """The factors, and the names of those in which some sum was accepted on its name alone."""
    stack = parts.stack
    finest = finest_columns(parts.lookups)
    trees = [build_label_tree(chain) for chain in parts.roles.chains]
    placed = []
    relying_on_names = []
    declared_done = set()
    for tree in trees:
        declared_name = finest.get(plain(tree.column.name))
        others = [other for other in trees if other is not tree]
        if parts.breakdowns and tree.chain is parts.breakdowns.chain:
            parts.breakdowns.read(tree, others, account)
            placed.append(flat_factor(tree, parts.roles.dropped_aliases))
        elif declared_name is None:
            finder = TotalFinder(stack, tree, others, tree.column.name not in distrusted, account)
            finder.run()
            if finder.relies_on_names:
                relying_on_names.append(tree.column.name)
            refuse_missing_levels(stack, tree)
            if tree.equalities or tree.is_apart.any():
                placed.append(flat_factor(tree, parts.roles.dropped_aliases))
            else:
                placed.append(factor_from_tree(stack, tree, parts.roles.dropped_aliases))
        elif plain(declared_name) not in declared_done:
            declared_done.add(plain(declared_name))
            placed.append(_declared_factor(parts, declared_name, trees, account))
    return placed, relying_on_names


def _declared_factor(
    parts: ClassifiedRows, name: Hashable, trees: list[LabelTree], account: Account
) -> PlacedFactor:
    """The factor that the user's hierarchies describe. Each of its columns has a separate tree."""
    finest = finest_columns(parts.lookups)
    factor_trees = {
        plain(tree.column.name): tree
        for tree in trees
        if plain(finest.get(plain(tree.column.name))) == plain(name)
    }
    others = [tree for tree in trees if plain(tree.column.name) not in factor_trees]
    lookups = [table for table in parts.lookups if plain(table.frame.columns[0]) == plain(name)]
    unknown_codes = [
        code
        for metadata in metadata_of(list(parts.stack.tables))
        for variable in metadata.factors
        if plain(variable.name) == plain(name)
        for code in variable.unknown_codes
    ]
    hierarchy = DeclaredHierarchy(name, lookups, factor_trees, others, parts.stack, account)
    placed = hierarchy.place_rows(unknown_codes)
    for grouping in placed.factor.groupings[TOTAL + 1 :]:
        if pairs := lookalikes(grouping.labels, np.arange(len(grouping.labels))):
            account.doubts.append(
                f"These labels of {shown(grouping.name)} look alike but are kept apart: "
                f"{pairs_listed(pairs)}. If they are the same, spell them alike."
            )
    return placed


def _order_factors(
    parts: ClassifiedRows, placed: list[PlacedFactor]
) -> tuple[list[PlacedFactor], list[Hashable], bool]:
    """The factors and their columns in order, and whether that order is the only one that fits.

    This is a topological sort of the orders in which the frames show their columns. If it is not
    unique, the factors come as they first appear.
    """
    tables = parts.stack.tables
    finest = finest_columns(parts.lookups)
    columns_of = [dict.fromkeys([p.factor.name, *p.factor.groupings[0].beside]) for p in placed]
    factor_of = {plain(name): k for k, names in enumerate(columns_of) for name in names}
    orders = [[plain(finest.get(plain(c), c)) for c in label_columns(table)] for table in tables]
    # Frames from `privacy.margins` record the order of the table that they were summed from.
    stated = {
        tuple(t.frame.attrs[MADE_BY_MARGINS]) for t in tables if MADE_BY_MARGINS in t.frame.attrs
    }
    if len(stated) == 1:
        stated_order = list(map(plain, stated.pop()))
        if set(factor_of) <= set(stated_order):
            orders = [stated_order]

    factor_orders = [
        list(dict.fromkeys(factor_of[name] for name in order if name in factor_of))
        for order in orders
    ]
    precedes = {pair for order in factor_orders for pair in pairwise(order)}
    by_appearance = list(dict.fromkeys(k for order in factor_orders for k in order))
    waiting = list(by_appearance)
    ordered = []
    while len(ready := [b for b in waiting if not any((a, b) in precedes for a in waiting)]) == 1:
        ordered.append(ready[0])
        waiting.remove(ready[0])
    is_unique = not waiting
    if not is_unique:
        ordered = by_appearance

    seen = [name for order in orders for name in order]
    columns = [
        name for k in ordered for name in sorted(columns_of[k], key=lambda n: seen.index(plain(n)))
    ]
    return [placed[k] for k in ordered], columns, is_unique
