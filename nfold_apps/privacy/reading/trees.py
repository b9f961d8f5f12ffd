"""One factor's labels as a tree, as far as its columns show it. Totals are still nodes here."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading.columns import Chain, Layer
from nfold_apps.privacy.reading.stack import LACKING, Column
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY
from nfold_apps.tables.wording import shown

# As a parent: none. As a row's node, or what a node stands for: the total of the whole factor.
TOP = -1


@dataclass
class Tree:
    """Arrays have an entry for each node, but `of_row` has one for each row of the stack."""

    chain: Chain
    layer: Array
    # Each column's code for a node; LACKING where it has none.
    codes: dict[Column, Array]
    rank: Array
    parent: Array
    of_row: Array
    # The node that each one stands for: itself, its parent if it is that one's total, or TOP.
    meaning: Array = field(init=False)

    def __post_init__(self) -> None:
        self.meaning = np.arange(len(self.parent))

    @property
    def column(self) -> Column:
        return self.chain[0][0]

    @property
    def is_live(self) -> Array:
        return np.asarray(self.meaning == np.arange(len(self.meaning)))

    def children(self, node: int) -> Array:
        """In the order in which they are printed."""
        own = np.flatnonzero((self.parent == node) & self.is_live)
        first = np.full(len(self.parent) + 1, len(self.of_row))
        first[self.of_row[::-1]] = np.arange(len(self.of_row))[::-1]
        for _ in self.chain[1:]:
            np.minimum.at(first, self.parent, first[:-1].copy())
        return np.asarray(own[np.argsort(first[own], kind="stable")])

    def heights(self) -> Array:
        """0 for a leaf, and otherwise one more than for the highest child."""
        heights, inner = np.zeros(len(self.parent), int), self.is_live & (self.parent != TOP)
        while True:
            before = heights.copy()
            np.maximum.at(heights, self.parent[inner], before[inner] + 1)
            if (heights == before).all():
                return heights

    def label(self, node: int | np.integer[Any]) -> object:
        """A node's own label; None for a missing value."""
        for column in self.chain[self.layer[node]]:
            if 0 <= (code := self.codes[column][node]) < column.missing:
                return column.labels[code]
        return None

    def name(self, node: int) -> str:
        label = self.label(node)
        return "a blank" if label is None or not str(label).strip() else shown(label)


def grow(chain: Chain) -> Tree:
    """Each row's node is its finest label that does not sum over a coarser one's members."""
    layers = [_Layer(layer) for layer in chain]
    starts = np.cumsum([0, *(len(layer.rank) for layer in layers)])
    rank, parent = np.concatenate([layer.rank for layer in layers]), np.full(starts[-1], TOP)
    of_row, is_used = np.full(len(layers[0].ids), TOP), np.zeros(starts[-1] + 1, bool)
    for layer, start in zip(layers[::-1], starts[-2::-1], strict=True):
        rows = np.flatnonzero(layer.ids != LACKING)
        nodes, above = layer.ids[rows] + start, of_row[rows]
        if layer is not layers[-1]:
            above_rank = np.append(rank, NAMES_TOTAL)[above]
            has_parent = above_rank < NAMES_TOTAL
            parent[nodes[has_parent]] = above[has_parent]
            is_shared = np.isin(nodes, nodes[has_parent & (parent[nodes] != above)])
            sums_up = (rank[nodes] >= NAMES_TOTAL) | (is_shared & (rank[nodes] > ORDINARY))
            rows, nodes = rows[~sums_up], nodes[~sums_up]
        of_row[rows] = nodes
    is_used[of_row] = True
    for _ in layers[1:]:
        is_used[parent[is_used[:-1]]] = True
    kept = np.flatnonzero(is_used[:-1])
    renumbered = np.append(np.cumsum(is_used[:-1]) - 1, TOP)
    codes = {}
    for layer, start in zip(layers, starts, strict=False):
        for column, own in layer.codes.items():
            codes[column] = np.full(starts[-1], LACKING)
            codes[column][start : start + len(own)] = own
    return Tree(
        chain,
        np.searchsorted(starts, kept, side="right") - 1,
        {column: own[kept] for column, own in codes.items()},
        rank[kept],
        renumbered[parent[kept]],
        renumbered[of_row],
    )


class _Layer:
    """One numbering for columns that map one to one, though a frame may have only some of them."""

    def __init__(self, columns: Layer) -> None:
        first = columns[0]
        self.ids, size = first.codes.astype(np.int64), first.missing + 1
        for column in columns[1:]:
            is_known = (self.ids != LACKING) & (self.ids != first.missing)
            has_label = (column.codes != LACKING) & (column.codes != column.missing)
            partner = np.full(column.missing + 2, LACKING)
            partner[column.missing] = first.missing
            partner[column.codes[is_known & has_label]] = self.ids[is_known & has_label]
            strangers = np.flatnonzero(partner[: column.missing] == LACKING)
            partner[strangers], size = size + np.arange(len(strangers)), size + len(strangers)
            takes = ~is_known & (column.codes != LACKING)
            self.ids[takes] = partner[column.codes[takes]]
        self.codes: dict[Column, Array] = {}
        self.rank = np.full(size, ORDINARY, np.int8)
        for column in columns:
            own, has_column = np.full(size, LACKING), column.codes != LACKING
            own[self.ids[has_column]] = column.codes[has_column]
            # A missing code beside a name says nothing, but a missing name beside a code does.
            counts = (own != LACKING) & ((own != column.missing) | (column is first))
            self.rank[counts] = np.maximum(self.rank[counts], column.ranks[own[counts]])
            self.codes[column] = own
        self.rank[first.missing] = max(column.ranks[column.missing] for column in columns)


def labels_in(tree: Tree, column: Column, nodes: Array, filler: object = None) -> pd.Index:
    """What a column shows for some nodes: for a finer node, the label of the one that holds it.

    A node that the column cannot name shows `filler`, or else its own label.
    """
    depth = next(k for k, layer in enumerate(tree.chain) if column in layer)
    holders = nodes.copy()
    while (rises := (tree.layer[holders] < depth) & (tree.parent[holders] != TOP)).any():
        holders[rises] = tree.parent[holders[rises]]
    codes = tree.codes[column][holders]
    is_named = (codes != LACKING) & (codes != column.missing)
    if is_named.all():
        labels = column.labels.take(codes)
        return labels if len(labels) == column.missing else labels.infer_objects()
    texts = np.empty(len(nodes), object)
    texts[is_named] = column.labels.to_numpy(object)[codes[is_named]]
    for k in np.flatnonzero(~is_named):
        is_coarser = tree.layer[nodes[k]] > depth
        texts[k] = filler if is_coarser and filler is not None else tree.label(nodes[k])
    return pd.Index(texts, dtype=object, tupleize_cols=False)
