"""Several breakdowns of one total, in a pair of columns such as (characteristic, group).

Each label of the first column, the *category*, splits the same total in another way. Read as a
hierarchy or as two crossed factors, the table would count everybody once for each category.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import headers, option_names
from nfold_apps.privacy.reading.columns import ColumnRoles, is_measure
from nfold_apps.privacy.reading.evidence import NodeFigures, pool_fits
from nfold_apps.privacy.reading.nesting import ColumnChain
from nfold_apps.privacy.reading.stack import NO_COLUMN, LabelColumn, RowStack
from nfold_apps.privacy.reading.sum_search import candidate_sums
from nfold_apps.privacy.reading.trees import ROOT, Equality, LabelTree, build_label_tree
from nfold_apps.privacy.release import Account
from nfold_apps.spelling import option
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY
from nfold_apps.tables.wording import names_of, plain, shown

# A column with more labels than this is not tried as a category unasked.
_MOST_CATEGORIES = 60
# Groups belong to their categories if they occur with at most so many of them on average.
_MAX_CATEGORIES_PER_GROUP = 1.5


class Breakdowns:
    """The reading of a category column, with its column of groups, as breakdowns.

    `roles` are the columns' roles under that reading, and `chain` is the factor of the two columns.
    """

    def __init__(self, stack: RowStack, roles: ColumnRoles, category: LabelColumn) -> None:
        self._stack = stack
        self.category = category
        layers = [layer for chain in roles.chains for layer in chain]
        top = next((layer for layer in layers if category in layer), [category])
        chains = [[layer for layer in chain if layer is not top] for chain in roles.chains]
        chains = [chain for chain in chains if chain]
        candidates = [chain for chain in chains if chain[0][0].label_count > 1]
        if not candidates:
            raise InputError(
                f"{option_names.breakdowns(category.name)} needs another column, with the groups "
                "of each breakdown"
            )
        groups = min(candidates, key=lambda chain: _remoteness(stack, category, chain[0][0]))
        self.groups = groups[0][0]
        self.chain: ColumnChain = [[_within(category, c) for c in layer] for layer in groups]
        self.chain.append(top)
        self.roles = replace(
            roles,
            chains=[self.chain if chain is groups else chain for chain in chains],
            left_out=[column for column in roles.left_out if column is not category],
        )

    def read(self, tree: LabelTree, others: list[LabelTree], account: Account) -> None:
        """Record the total and the breakdowns in the tree of `chain`."""
        totals, categories = self._totals_and_categories(tree, others)
        tree.stands_for[totals] = ROOT
        tree.parent[np.isin(tree.parent, totals)] = ROOT
        tree.is_apart[categories] = True
        tree.equalities += [Equality.of(ROOT, np.array([node])) for node in categories if totals]
        figures = NodeFigures(self._stack, tree, others)
        lacks_total = ~figures.has_row[totals].any(axis=0)
        for pair in combinations(categories, 2):
            if (lacks_total & figures.has_row_below[list(pair)].all(axis=0)).any():
                tree.equalities.append(Equality.of(pair[0], np.array(pair[1:])))
        for node in categories if totals else ():
            _add_overlaps(tree, figures, totals[-1], tree.children(node))
        whole = tree.name(totals[0]) if totals else "one total"
        account.facts.append(
            f"Each {shown(self.category.name)} is another breakdown of {whole}: "
            f"{tree.names(np.array(categories))}."
        )

    def is_accepted(self, account: Account) -> bool:
        """Whether the figures show breakdowns. Where they just allow them, it is an alternative."""
        tree = build_label_tree(self.chain)
        others = [build_label_tree(c) for c in self.roles.chains if c is not self.chain]
        totals, categories = self._totals_and_categories(tree, others)
        if len(categories) < 2:
            return False
        figures = NodeFigures(self._stack, tree, others)
        if totals:
            fits = [figures.fit(totals[-1], tree.children(node)) for node in categories]
            all_together = figures.fit(totals[-1], np.array(categories))
        else:
            figures.has_row[categories] = figures.has_row_below[categories]
            fits = [figures.fit(one, tree.children(other)) for one, other in _ring(categories)]
            all_together = pool_fits([])
        holding = [fit for fit in fits if fit.holds or fit.is_proven(1)]
        is_proven = sum(fit.is_proven(len(fits)) for fit in fits) > 1 - bool(totals)
        if all_together.matches > all_together.contradictions:
            return False
        if is_proven and (not all_together.holds or not totals):
            return True
        if len(holding) < len(fits):
            return False
        is_named = headers.reads_as(headers.CATEGORY, self.category.name)
        if not all_together.holds and (is_named or pool_fits(fits).matches):
            return True
        is_hierarchy = headers.suggest_nesting(self.category.name, self.groups.name)
        is_plausible = is_named or (pool_fits(fits).matches and not is_hierarchy)
        doubt = (
            f"Each {shown(self.category.name)} may be another breakdown of one total, but they "
            f"were read as its parts. If so, pass {option_names.breakdowns(self.category.name)}."
        )
        return bool(is_plausible) and account.adopts(doubt, warns=False)

    def _totals_and_categories(
        self, tree: LabelTree, others: list[LabelTree]
    ) -> tuple[list[int], list[int]]:
        """The nodes that name the total, from coarse to fine; and those of the categories."""
        totals, categories = [], []
        for node in tree.children(ROOT).tolist():
            members = tree.children(node).tolist()
            is_group = tree.layer[node] < len(tree.chain) - 1
            # A group is at the top only if its category is a blank or names a total.
            if is_group or (tree.total_rank[node] >= NAMES_TOTAL and not members):
                totals.append(node)
            elif len(members) == 1 and tree.total_rank[[node, *members]].max() > ORDINARY:
                totals += [node, *members]
            else:
                categories.append(node)
        figures = NodeFigures(self._stack, tree, others)
        if any(figures.share_a_slice(*pair) for pair in combinations(totals[:_MOST_CATEGORIES], 2)):
            return [], []
        return totals, categories


def _add_overlaps(tree: LabelTree, figures: NodeFigures, total: int, groups: Array) -> None:
    """Where a category's groups exceed the total, add the sums among them that are proven."""
    fit = figures.fit(total, groups)
    if fit.holds or fit.is_proven(1):
        return
    for head, parts in candidate_sums(figures, np.append(groups, total)):
        tries = len(groups) * math.comb(len(groups), len(parts))
        if len(parts) > 1 and figures.fit(head, parts).is_proven(min(tries, 10**300)):
            tree.equalities.append(Equality.of(head, parts))


def find_breakdowns(
    stack: RowStack,
    roles: ColumnRoles,
    stated: Hashable | None,
    declared: Collection[str],
    account: Account,
) -> Breakdowns | None:
    """The breakdowns that the user states, or else those that the figures show.

    The `declared` columns are in the user's hierarchies, and so are not tried.
    """
    if stated is not None:
        if (category := stack.named(stated)) is None:
            raise InputError(
                f"{option('breakdowns')} names {shown(stated)}, but the columns beside the count "
                f"are {names_of([column.name for column in stack.columns])}"
            )
        return Breakdowns(stack, roles, category)
    readings = (Breakdowns(stack, roles, column) for column in _likely_categories(stack, roles))
    for reading in readings:
        is_declared = any(plain(c.name) in declared for layer in reading.chain for c in layer)
        if not is_declared and reading.is_accepted(account):
            return reading
    return None


def _likely_categories(stack: RowStack, roles: ColumnRoles) -> Iterator[LabelColumn]:
    """Columns whose labels each have groups of their own, or whose total has no groups."""
    finest = [chain[0][0] for chain in roles.chains if chain[0][0].level_count > 1]
    tops = [chain[-1][0] for chain in roles.chains]
    for column in (*tops, *roles.left_out):
        if not 1 < column.level_count <= _MOST_CATEGORIES or column.is_level.any():
            continue
        others = [other for other in finest if other is not column]
        if not column.may_have_total or not others or is_measure(stack, column):
            continue
        groups = min(others, key=lambda other: _remoteness(stack, column, other))
        is_total = (column.ranks[column.codes] > ORDINARY) & (column.codes != NO_COLUMN)
        has_lone_total = len(np.unique(groups.codes[is_total])) == 1
        spread, distance = _remoteness(stack, column, groups)
        is_sparse = spread * column.level_count <= _MAX_CATEGORIES_PER_GROUP
        if (is_sparse and groups.level_count > column.level_count) or (
            has_lone_total and distance == 0
        ):
            yield column


def _remoteness(stack: RowStack, category: LabelColumn, groups: LabelColumn) -> tuple[float, int]:
    """The share of all pairs of their labels that occur, and how far apart the columns stand."""
    rows = category.is_ordinary & groups.is_ordinary
    pairs = category.codes[rows].astype(np.int64) * groups.label_count + groups.codes[rows]
    share = len(pd.unique(pairs)) / max(category.level_count * groups.level_count, 1)
    distance = stack.columns.index(groups) - stack.columns.index(category) - 1
    return share or 1.0, distance if distance >= 0 else len(stack.columns)


def _within(category: LabelColumn, column: LabelColumn) -> LabelColumn:
    """The column with a code for each pair, so that "Unknown" is another group in each category."""
    has_label = (column.codes != NO_COLUMN) & (column.codes != column.blank_code)
    keys = (category.codes.astype(np.int64) + 1) * column.label_count + column.codes
    pairs, distinct = pd.factorize(keys[has_label])
    codes = np.where(column.codes == NO_COLUMN, NO_COLUMN, len(distinct)).astype(np.int32)
    codes[has_label] = pairs
    old = distinct % column.label_count
    return replace(
        column, labels=column.labels.take(old), codes=codes, is_level=column.is_level[old]
    )


def _ring(nodes: list[int]) -> list[tuple[int, int]]:
    return list(zip(nodes, [*nodes[1:], nodes[0]], strict=True))
