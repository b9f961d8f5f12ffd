"""The hierarchy of one spanning variable, as a tree of its labels in a parent array.

The tree starts with what the nesting of the columns shows. A total is then still an ordinary node.
totals.py changes the tree as it finds totals and subtotals, and factors.py turns it into a Factor.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading.nesting import ColumnChain, ColumnLayer
from nfold_apps.privacy.reading.stack import NO_COLUMN, LabelColumn
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY
from nfold_apps.tables.wording import listing, shown

# The implicit root, which is the factor's total. As an index it is the last entry, so arrays that
# must serve it too have one entry appended.
ROOT = -1
# Longer lists of sums, and of the parts of one, are cut short to keep the sentence readable.
_SUMS_STATED = 5
_NODES_NAMED = 3


@dataclass(frozen=True)
class Equality:
    """A sum that the tree cannot hold: the nodes `parts` add up to the nodes `whole`.

    Unless `is_exact`, they add up to at most that.
    """

    whole: Array
    parts: Array
    is_exact: bool = True

    @classmethod
    def of(cls, head: int, parts: Array, *, is_exact: bool = True) -> Equality:
        return cls(np.array([head]), parts, is_exact)


@dataclass
class LabelTree:
    """A node for each label of each layer of one factor's columns.

    Attributes
    ----------
    layer : (nodes,)
        The index in `chain` of the node's layer. 0 is the finest.
    codes : (nodes,) for each column
        The node's code in that column; NO_COLUMN if it has none there.
    total_rank : (nodes,)
        How surely the node's label names a total; see `LabelColumn.ranks`.
    parent : (nodes,)
        A node, or ROOT.
    of_row : (rows of the stack,)
        The node that each row names, or ROOT.
    stands_for : (nodes,)
        The node itself; or its parent, if it was found to be the total of its siblings.
    is_apart : (nodes,)
        Marks the top nodes that are no parts of the total, as they count its members again.
    equalities
        The sums beside those of the tree. A factor that has any becomes a flat one.
    sums_found
        A phrase for each sum that was inferred.
    """

    chain: ColumnChain
    layer: Array
    codes: dict[LabelColumn, Array]
    total_rank: Array
    parent: Array
    of_row: Array
    stands_for: Array = field(init=False)
    is_apart: Array = field(init=False)
    equalities: list[Equality] = field(default_factory=list)
    sums_found: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.stands_for = np.arange(len(self.parent))
        self.is_apart = np.zeros(len(self.parent), bool)

    @property
    def sum_count(self) -> int:
        return len(self.sums_found)

    @property
    def column(self) -> LabelColumn:
        """The leading column of the finest layer, which names the factor."""
        return self.chain[0][0]

    @property
    def is_live(self) -> Array:
        """A mask of the nodes that stand for themselves, and not for their parent's total."""
        return np.asarray(self.stands_for == np.arange(len(self.stands_for)))

    def children(self, node: int) -> Array:
        """The live nodes that add up to this one, in printed order."""
        is_part = (self.parent == node) & self.is_live & ~self.is_apart
        return self.in_printed_order(np.flatnonzero(is_part))

    def child_counts(self) -> Array:
        """The number of live children of each node. The last entry serves ROOT."""
        parents = self.parent[self.is_live]
        return np.roll(np.bincount(parents + 1, minlength=len(self.parent) + 1), -1)

    def in_printed_order(self, nodes: Array) -> Array:
        return np.asarray(nodes[np.argsort(self._first_row[nodes], kind="stable")])

    @cached_property
    def _first_row(self) -> Array:
        """Where each node first appears, or one that the columns put below it."""
        first_row = np.full(len(self.parent) + 1, len(self.of_row))
        first_row[self.of_row[::-1]] = np.arange(len(self.of_row))[::-1]
        for _ in self.chain[1:]:
            np.minimum.at(first_row, self.parent, first_row[:-1].copy())
        return first_row

    def leaf_counts(self, nodes: Array) -> Array:
        """For each leaf, how often the sum of these nodes counts it. Other entries are 0."""
        weights = np.bincount(
            np.append(self.stands_for, ROOT)[nodes] + 1, None, len(self.parent) + 1
        )
        counts, ancestors = weights[1:].copy(), self.parent.copy()
        is_open = ~self.is_apart
        while is_open.any():
            counts += is_open * weights[ancestors + 1]
            is_open &= (ancestors != ROOT) & ~self.is_apart[ancestors]
            ancestors = self.parent[ancestors]
        is_leaf = self.is_live & ~np.isin(np.arange(len(counts)), self.parent[self.is_live])
        return np.asarray(counts * is_leaf)

    def nest(self, head: int, parts: Array, evidence: str) -> None:
        """Make a node the parent of its parts."""
        self.parent[parts] = head
        self.describe_sum(head, parts, evidence)

    def describe_sum(self, head: int, parts: Array, evidence: str) -> None:
        self.sums_found.append(f"{self.name(head)} = {self.names(parts)} ({evidence})")

    def sums_in_words(self) -> str:
        found = listing(self.sums_found, self.sum_count, _SUMS_STATED)
        return (
            f"{'Sums' if self.equalities else 'Subtotals'} of {shown(self.column.name)}: {found}."
        )

    def heights(self) -> Array:
        """0 for a leaf, and otherwise one more than for the highest child."""
        heights = np.zeros(len(self.parent), int)
        has_parent = self.is_live & (self.parent != ROOT)
        while True:
            before = heights.copy()
            np.maximum.at(heights, self.parent[has_parent], before[has_parent] + 1)
            if (heights == before).all():
                return heights

    def label(self, node: int | np.integer[Any]) -> object:
        """A node's label in the first column that has one; None for a blank."""
        for column in self.chain[self.layer[node]]:
            if 0 <= (code := self.codes[column][node]) < column.blank_code:
                return column.labels[code]
        return None

    def name(self, node: int) -> str:
        """A node's label as messages show it."""
        label = self.label(node)
        return "a blank" if label is None or not str(label).strip() else shown(label)

    def names(self, nodes: Array) -> str:
        return listing(map(self.name, nodes), len(nodes), _NODES_NAMED)


def build_label_tree(chain: ColumnChain) -> LabelTree:
    """Build the tree from the nested columns of a factor.

    Each row's node is its finest label that is not a total over the members of a coarser one.
    """
    layers = [_LayerNodes(layer) for layer in chain]
    # Nodes are numbered layer by layer, from the finest.
    starts = np.cumsum([0, *(len(layer.rank) for layer in layers)])
    node_count = starts[-1]
    rank = np.concatenate([layer.rank for layer in layers])
    parent = np.full(node_count, ROOT)
    of_row = np.full(len(layers[0].of_row), ROOT)
    # From the coarsest layer down, so that `of_row` holds the parent when a finer label is met.
    for layer, start in zip(layers[::-1], starts[:-1][::-1], strict=True):
        rows = np.flatnonzero(layer.of_row != NO_COLUMN)
        nodes = layer.of_row[rows] + start
        if layer is not layers[-1]:
            above = of_row[rows]
            has_parent = np.append(rank, NAMES_TOTAL)[above] < NAMES_TOTAL
            parent[nodes[has_parent]] = above[has_parent]
            # A label that recurs under several parents needs less likeness to be their total.
            is_shared = np.isin(nodes, nodes[has_parent & (parent[nodes] != above)])
            is_total = (rank[nodes] >= NAMES_TOTAL) | (is_shared & (rank[nodes] > ORDINARY))
            rows, nodes = rows[~is_total], nodes[~is_total]
        of_row[rows] = nodes

    # Keep the nodes that some row names, and their ancestors.
    is_used = np.zeros(node_count + 1, bool)
    is_used[of_row] = True
    for _ in layers[1:]:
        is_used[parent[is_used[:-1]]] = True
    kept = np.flatnonzero(is_used[:-1])
    renumbered = np.append(np.cumsum(is_used[:-1]) - 1, ROOT)
    codes = {}
    for layer, start in zip(layers, starts, strict=False):
        for column, layer_codes in layer.codes.items():
            node_codes = np.full(node_count, NO_COLUMN)
            node_codes[start : start + len(layer_codes)] = layer_codes
            codes[column] = node_codes[kept]
    return LabelTree(
        chain,
        np.searchsorted(starts, kept, side="right") - 1,
        codes,
        rank[kept],
        renumbered[parent[kept]],
        renumbered[of_row],
    )


class _LayerNodes:
    """One numbering of nodes for columns that map one to one, of which a frame may have only some.

    `of_row` has each row's node, or NO_COLUMN. `codes` and `rank` have an entry for each node.
    """

    def __init__(self, columns: ColumnLayer) -> None:
        first = columns[0]
        # The first column's codes number the nodes. Labels that only the others show are appended.
        self.of_row = first.codes.astype(np.int64)
        size = first.label_count + 1
        for column in columns[1:]:
            is_known = (self.of_row != NO_COLUMN) & (self.of_row != first.blank_code)
            has_label = (column.codes != NO_COLUMN) & (column.codes != column.blank_code)
            node_of_code = np.full(column.label_count + 2, NO_COLUMN)
            node_of_code[column.blank_code] = first.blank_code
            node_of_code[column.codes[is_known & has_label]] = self.of_row[is_known & has_label]
            unmatched = np.flatnonzero(node_of_code[: column.label_count] == NO_COLUMN)
            node_of_code[unmatched] = size + np.arange(len(unmatched))
            size += len(unmatched)
            is_new = ~is_known & (column.codes != NO_COLUMN)
            self.of_row[is_new] = node_of_code[column.codes[is_new]]
        self.codes: dict[LabelColumn, Array] = {}
        self.rank = np.full(size, ORDINARY, np.int8)
        for column in columns:
            codes = np.full(size, NO_COLUMN)
            has_column = column.codes != NO_COLUMN
            codes[self.of_row[has_column]] = column.codes[has_column]
            # A blank suggests a total only in the leading column: a name may just lack its code.
            is_informative = (codes != NO_COLUMN) & (
                (codes != column.blank_code) | (column is first)
            )
            self.rank[is_informative] = np.maximum(
                self.rank[is_informative], column.ranks[codes[is_informative]]
            )
            self.codes[column] = codes
        self.rank[first.blank_code] = max(column.ranks[column.blank_code] for column in columns)


def labels_in(
    tree: LabelTree, column: LabelColumn, nodes: Array, filler: object = None
) -> pd.Index:
    """The labels that a column shows for some nodes. For a finer node, that is its ancestor's.

    A node that the column cannot name keeps its label, or gets `filler` if it is a coarser one.
    """
    column_layer = next(k for k, layer in enumerate(tree.chain) if column in layer)
    ancestors = nodes.copy()
    while (
        rises := (tree.layer[ancestors] < column_layer) & (tree.parent[ancestors] != ROOT)
    ).any():
        ancestors[rises] = tree.parent[ancestors[rises]]
    codes = tree.codes[column][ancestors]
    is_named = (codes != NO_COLUMN) & (codes != column.blank_code)
    if is_named.all():
        labels = column.labels.take(codes)
        return labels if len(labels) == column.label_count else labels.infer_objects()
    texts = np.empty(len(nodes), object)
    texts[is_named] = column.labels.to_numpy(object)[codes[is_named]]
    for k in np.flatnonzero(~is_named):
        is_coarser = tree.layer[nodes[k]] > column_layer
        texts[k] = filler if is_coarser and filler is not None else tree.label(nodes[k])
    return pd.Index(texts, dtype=object, tupleize_cols=False)
