"""Turn a factor's tree of labels into a hierarchical spanning variable: a Factor and its groupings.

The tree may be unbalanced, while a grouping must partition all levels. So the nodes of one height
make a grouping, and lower nodes stand in where a branch has no node of that height.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import option_names
from nfold_apps.privacy.reading.stack import LabelColumn, RowStack
from nfold_apps.privacy.reading.trees import ROOT, Equality, LabelTree, labels_in
from nfold_apps.privacy.release import LEVELS, TOTAL, Factor, Grouping, Naming
from nfold_apps.spelling import option
from nfold_apps.tables.wording import shown


@dataclass(frozen=True)
class PlacedFactor:
    """A factor, and the place of every row of the stack in it."""

    factor: Factor
    # For each row: the index of the grouping that it uses, and its group in that grouping.
    groupings: Array
    groups: Array
    # Takes a frame, a grouping and the frame's rows that use it. Returns a mask of the groups that
    # the frame does not cover, so that the lack of a row says nothing about them.
    uncovered: Callable[[int, int, Array], Array]
    # The sums among the levels of a flat factor.
    equalities: tuple[Equality, ...] = ()


def refuse_missing_levels(stack: RowStack, tree: LabelTree) -> None:
    """Refuse a blank label that was not recognised as a total."""
    coarsest = tree.chain[-1][0]
    for node in np.flatnonzero(tree.is_live & (tree.codes[coarsest] == coarsest.blank_code)):
        if tree.label(node) is None:
            column = tree.chain[tree.layer[node]][0]
            stack.refuse(
                tree.of_row == node,
                column,
                "If a blank is a level, such as unknown, give it a name. As a total, it does not "
                "add up. If some labels are subtotals, list their parts in "
                f"{option_names.hierarchies()}. If the figures are rounded, pass "
                f"{option('rounded_to')}, with a frame for each base. "
                f"{option_names.total(column.name, shown(''))} shows the rows that conflict.",
            )


def factor_from_tree(
    stack: RowStack, tree: LabelTree, dropped_aliases: Collection[LabelColumn]
) -> PlacedFactor:
    """The factor whose levels are the leaves of the tree. Its totals must have been found."""
    name = tree.column.name
    heights = tree.heights()
    if not (tree.is_live & (heights == 0)).any():
        raise InputError(f"The factor {shown(name)} has no levels in the release")
    columns = [column for layer in tree.chain for column in layer if column not in dropped_aliases]
    totals = [label for n in np.flatnonzero(tree.stands_for == ROOT) if (label := tree.label(n))]
    groupings, members = _groupings(tree, heights, columns, totals[0] if totals else "Total")

    # For each node: the grouping of its height, and its group there. The last entries serve ROOT.
    grouping_of_node = np.append(np.where(heights > 0, heights + TOTAL, LEVELS), TOTAL)
    group_of_node = np.zeros(len(grouping_of_node), np.intp)
    for g, nodes in enumerate(members):
        has_this_height = grouping_of_node[nodes] == g
        group_of_node[nodes[has_this_height]] = np.flatnonzero(has_this_height)

    stands_for = np.append(tree.stands_for, ROOT)
    namings = []
    for column in columns:
        codes = tree.codes[column]
        named = np.flatnonzero((codes >= 0) & (codes < column.blank_code))
        for g in np.unique(grouping_of_node[stands_for[named]]):
            nodes = named[grouping_of_node[stands_for[named]] == g]
            labels = column.labels.take(codes[nodes])
            namings.append(Naming(column.name, int(g), labels, group_of_node[stands_for[nodes]]))
    node_of_row = stands_for[tree.of_row]
    depths = _depths(tree)

    def uncovered(frame: int, g: int, rows: Array) -> Array:
        """A frame covers the levels down to its greatest depth, and groups only at that depth."""
        member_depths = depths[members[g]]
        if g == LEVELS:
            return np.asarray(member_depths > depths[node_of_row[rows]].max(initial=0))
        deepest = depths[node_of_row[stack.rows_of(frame)]].max(initial=0)
        return np.asarray((grouping_of_node[members[g]] != g) | (member_depths != deepest))

    factor = Factor(name, tuple(groupings), tuple(namings), tuple(totals))
    return PlacedFactor(
        factor, grouping_of_node[node_of_row], group_of_node[node_of_row], uncovered
    )


def _groupings(
    tree: LabelTree, heights: Array, columns: list[LabelColumn], total_label: object
) -> tuple[list[Grouping], list[Array]]:
    """The groupings (the levels, the total, then one for each height), and the nodes of each."""
    name = tree.column.name
    leaves = np.flatnonzero(tree.is_live & (heights == 0))

    def grouping(nodes: Array, of_level: Array, filler: object) -> Grouping:
        beside = {column.name: labels_in(tree, column, nodes, filler) for column in columns}
        # It takes its name from the column that holds most of its nodes.
        leading = tree.chain[int(np.bincount(tree.layer[nodes]).argmax())][0]
        return Grouping(leading.name, labels_in(tree, leading, nodes), of_level, beside)

    levels = grouping(leaves, np.arange(len(leaves)), None)
    total = pd.Index([total_label])
    groupings = [
        Grouping(name, levels.beside[name], levels.of_level, levels.beside),
        Grouping(name, total, np.zeros(len(leaves), np.intp), dict.fromkeys(levels.beside, total)),
    ]
    members = [leaves, np.array([ROOT])]
    # For each leaf, its highest ancestor of at most the current height.
    ancestors = leaves
    for height in range(1, heights.max() + 1):
        above = tree.parent[ancestors]
        ancestors = np.where((above != ROOT) & (heights[above] <= height), above, ancestors)
        of_level, nodes = pd.factorize(ancestors)
        groupings.append(grouping(nodes, of_level, total_label))
        members.append(nodes)
    return groupings, members


def _depths(tree: LabelTree) -> Array:
    """The number of ancestors of each node. The last entry serves ROOT."""
    parent = np.append(tree.parent, ROOT)
    depths = np.zeros(len(parent), int)
    ancestors = parent
    while (ancestors != ROOT).any():
        depths += ancestors != ROOT
        ancestors = parent[ancestors]
    return depths
