"""From a tree of labels to a Factor, with the place of each published row in it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import option_names
from nfold_apps.privacy.reading.stack import Column, Stack
from nfold_apps.privacy.reading.trees import TOP, Tree, labels_in
from nfold_apps.privacy.release import LEVELS, TOTAL, Factor, Grouping, Naming
from nfold_apps.spelling import option
from nfold_apps.tables.wording import shown


@dataclass(frozen=True)
class Placed:
    """A factor, and for each row of the stack the grouping that it uses and its group there."""

    factor: Factor
    groupings: Array
    groups: Array
    # (frame, grouping, its rows there) -> the groups of which the lack of a row says nothing.
    unspoken: Callable[[int, int, Array], Array]


def refuse_missing_levels(stack: Stack, tree: Tree) -> None:
    """A missing label is a total, or else an error."""
    for node in np.flatnonzero(
        tree.is_live & (tree.codes[tree.chain[-1][0]] == tree.chain[-1][0].missing)
    ):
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


def from_tree(stack: Stack, tree: Tree, silent: Collection[Column]) -> Placed:
    """Nodes of one height make a grouping, in which lower nodes fill the gaps."""
    heights, name = tree.heights(), tree.column.name
    leaves = np.flatnonzero(tree.is_live & (heights == 0))
    if not len(leaves):
        raise InputError(f"The factor {shown(name)} has no levels in the release")
    columns = [column for layer in tree.chain for column in layer if column not in silent]
    totals = [label for n in np.flatnonzero(tree.meaning == TOP) if (label := tree.label(n))]
    total = (*totals, "Total")[0]

    def grouping(nodes: Array, of_level: Array, filler: object) -> Grouping:
        beside = {column.name: labels_in(tree, column, nodes, filler) for column in columns}
        own = tree.chain[int(np.bincount(tree.layer[nodes]).argmax())][0]
        return Grouping(own.name, labels_in(tree, own, nodes), of_level, beside)

    levels = grouping(leaves, np.arange(len(leaves)), None)
    whole = pd.Index([total])
    groupings = [
        Grouping(name, levels.beside[name], levels.of_level, levels.beside),
        Grouping(name, whole, np.zeros(len(leaves), np.intp), dict.fromkeys(levels.beside, whole)),
    ]
    members, holders = [leaves, np.array([TOP])], leaves
    for height in range(1, heights.max() + 1):
        above = tree.parent[holders]
        holders = np.where((above != TOP) & (heights[above] <= height), above, holders)
        of_level, nodes = pd.factorize(holders)
        groupings.append(grouping(nodes, of_level, total))
        members.append(nodes)

    # The last entries serve TOP.
    in_grouping = np.append(np.where(heights > 0, heights + TOTAL, LEVELS), TOTAL)
    in_group = np.zeros(len(in_grouping), np.intp)
    for g, nodes in enumerate(members):
        is_own = in_grouping[nodes] == g
        in_group[nodes[is_own]] = np.flatnonzero(is_own)
    meaning = np.append(tree.meaning, TOP)
    namings = []
    for column in columns:
        codes = tree.codes[column]
        named = np.flatnonzero((codes >= 0) & (codes < column.missing))
        for g in np.unique(in_grouping[meaning[named]]):
            own = named[in_grouping[meaning[named]] == g]
            labels = column.labels.take(codes[own])
            namings.append(Naming(column.name, int(g), labels, in_group[meaning[own]]))
    of_row, depths = meaning[tree.of_row], _depths(tree)

    def unspoken(frame: int, g: int, rows: Array) -> Array:
        """A frame speaks of the levels down to its own depth, and of groups only at that depth."""
        own = depths[members[g]]
        if g == LEVELS:
            return np.asarray(own > depths[of_row[rows]].max(initial=0))
        deepest = depths[of_row[stack.rows_of(frame)]].max(initial=0)
        return np.asarray((in_grouping[members[g]] != g) | (own != deepest))

    factor = Factor(name, tuple(groupings), tuple(namings), tuple(totals))
    return Placed(factor, in_grouping[of_row], in_group[of_row], unspoken)


def _depths(tree: Tree) -> Array:
    """The number of nodes above each one. The last entry serves TOP."""
    depths, above = np.zeros(len(tree.parent) + 1, int), np.append(tree.parent, TOP)
    holders = above
    while (holders != TOP).any():
        depths += holders != TOP
        holders = above[holders]
    return depths
