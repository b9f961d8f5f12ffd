"""Several breakdowns of one total, in a pair of columns such as (characteristic, group).

Each label of the first column, the *category*, splits the same total in another way. Read as a
hierarchy or as two crossed factors, the table would count everybody once for each category.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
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
from nfold_apps.privacy.reading.subtotals import propose_by_prefix
from nfold_apps.privacy.reading.totals import TotalFinder
from nfold_apps.privacy.reading.trees import ROOT, Equality, LabelTree, build_label_tree
from nfold_apps.privacy.release import Account
from nfold_apps.spelling import option
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY
from nfold_apps.tables.wording import names_of, shown

# A column with more labels than this is not tried as a category unasked.
_MOST_CATEGORIES = 60
# Groups belong to their categories if they occur with at most so many of them on average.
_MAX_CATEGORIES_PER_GROUP = 1.5
# Two columns that show more than this share of all pairs of their labels look crossed.
_MAX_DENSITY = 0.75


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
        self.groups = _groups_of(stack, category, [chain[0][0] for chain in candidates])
        groups = next(chain for chain in candidates if chain[0][0] is self.groups)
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
        figures = NodeFigures(self._stack, tree, others)
        # A lone group, such as women, is just a part.
        complete = [node for node in categories if len(tree.children(node)) > 1]
        for node in categories if totals else ():
            tree.equalities.append(Equality.of(ROOT, np.array([node]), is_exact=node in complete))
        lacks_total = ~figures.has_row[totals].any(axis=0)
        for pair in combinations(complete, 2):
            if (lacks_total & figures.has_row_below[list(pair)].all(axis=0)).any():
                tree.equalities.append(Equality.of(pair[0], np.array(pair[1:])))
        self._add_sums_among_groups(tree, others, account)
        whole = tree.name(totals[0]) if totals else "one total"
        account.facts.append(
            f"Each {shown(self.category.name)} is another breakdown of {whole}: "
            f"{tree.names(np.array(categories))}."
        )

    def _add_sums_among_groups(
        self, tree: LabelTree, others: list[LabelTree], account: Account
    ) -> None:
        """Groups may overlap, and those of one category may be subtotals of another's."""
        groups = build_label_tree(self.chain[:-1])
        by_code = {n for found in propose_by_prefix(groups, groups.children(ROOT)) for n in found}
        TotalFinder(self._stack, groups, others, False, Account()).run()
        # The same node in `tree`, found by a row. ROOT stays, as do the nodes that have no row.
        same = np.full(len(groups.parent) + 1, ROOT)
        same[groups.of_row] = tree.of_row
        parents = np.unique(groups.parent[groups.is_live & (groups.parent != ROOT)])
        nested = (Equality.of(node, groups.children(node)) for node in parents)
        figures = NodeFigures(self._stack, groups, others)
        for found in (*nested, *groups.equalities):
            head = int(found.whole[0])
            # That search takes names alone for evidence where they help the total to add up.
            is_weak = head != ROOT and found.is_exact and head not in by_code
            if is_weak and not figures.fit(head, found.parts).is_proven(1):
                continue
            whole, parts = same[found.whole], same[found.parts]
            has_rows = (parts != ROOT).all() and ((whole != ROOT) | (found.whole == ROOT)).all()
            if has_rows and (ROOT not in found.whole or (tree.stands_for == ROOT).any()):
                tree.equalities.append(Equality(whole, parts, found.is_exact))
                if head != ROOT and found.is_exact:
                    evidence = "by its label" if head in by_code else "by the figures"
                    tree.describe_sum(int(whole[0]), parts, evidence)
        if tree.sums_found:
            account.facts.append(tree.sums_in_words())

    def is_accepted(self, account: Account) -> bool:
        """Whether the figures show breakdowns. Where they just allow them, it is an alternative."""
        tree = build_label_tree(self.chain)
        others = [build_label_tree(c) for c in self.roles.chains if c is not self.chain]
        totals, categories = self._totals_and_categories(tree, others)
        if len(categories) < 2 or any(self._is_group(tree, node) for node in categories):
            return False
        figures = NodeFigures(self._stack, tree, others)
        if totals:
            total = max(totals, key=lambda node: figures.has_row[node].sum())
            fits = [figures.fit(total, tree.children(node)) for node in categories]
            all_together = figures.fit(total, np.array(categories))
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
        """The nodes that name the total, and all other top nodes. A total has one row a slice."""
        figures = NodeFigures(self._stack, tree, others)
        totals: list[int] = []
        categories = []
        for node in sorted(tree.children(ROOT).tolist(), key=lambda n: not self._is_group(tree, n)):
            members = tree.children(node).tolist()
            names = [node, *members]
            is_total = self._is_group(tree, node) or (
                len(members) < 2 and tree.total_rank[names].max() >= NAMES_TOTAL - len(members)
            )
            if is_total and not (figures.has_row_below[node] & figures.has_row[totals]).any():
                totals += names
            else:
                categories.append(node)
        return totals, categories

    @staticmethod
    def _is_group(tree: LabelTree, node: int) -> bool:
        """A group is at the top only if its category is a blank, or names a total."""
        return bool(tree.layer[node] < len(tree.chain) - 1)


def stated_breakdowns(stack: RowStack, roles: ColumnRoles, name: Hashable) -> Breakdowns:
    if (category := stack.named(name)) is None:
        raise InputError(
            f"{option('breakdowns')} names {shown(name)}, but the columns beside the count are "
            f"{names_of([column.name for column in stack.columns])}"
        )
    return Breakdowns(stack, roles, category)


def likely_breakdowns(stack: RowStack, roles: ColumnRoles) -> Iterator[Breakdowns]:
    """One for each column whose labels have groups of their own, or whose total has no groups."""
    finest = [chain[0][0] for chain in roles.chains if chain[0][0].level_count > 1]
    tops = [chain[-1][0] for chain in roles.chains]
    for column in (*tops, *roles.left_out):
        if not 1 < column.level_count <= _MOST_CATEGORIES or column.is_level.any():
            continue
        others = [other for other in finest if other is not column]
        if not column.may_have_total or not others or is_measure(stack, column):
            continue
        groups = _groups_of(stack, column, others)
        is_total = (column.ranks[column.codes] > ORDINARY) & (column.codes != NO_COLUMN)
        has_lone_total = len(np.unique(groups.codes[is_total])) == 1
        is_next = stack.columns.index(groups) == stack.columns.index(column) + 1
        is_sparse = _density(column, groups) * column.level_count <= _MAX_CATEGORIES_PER_GROUP
        if (is_sparse and groups.level_count > column.level_count) or (has_lone_total and is_next):
            yield Breakdowns(stack, roles, column)


def _groups_of(stack: RowStack, category: LabelColumn, columns: list[LabelColumn]) -> LabelColumn:
    """The next column, if its labels depend on the category; or else the one whose do most."""
    start = stack.columns.index(category)
    columns = sorted(columns, key=lambda c: (stack.columns.index(c) - start) % len(stack.columns))
    densities = [_density(category, column) for column in columns]
    return columns[0 if densities[0] <= _MAX_DENSITY else int(np.argmin(densities))]


def _density(category: LabelColumn, groups: LabelColumn) -> float:
    """The share of all pairs of their labels that occur."""
    rows = category.is_ordinary & groups.is_ordinary
    pairs = category.codes[rows].astype(np.int64) * groups.label_count + groups.codes[rows]
    return len(pd.unique(pairs)) / max(category.level_count * groups.level_count, 1) or 1.0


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
