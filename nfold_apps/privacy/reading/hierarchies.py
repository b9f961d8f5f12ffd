"""A hierarchical spanning variable whose levels and groups the user declares in lookup tables.

This is the counterpart of totals.py and factors.py, which infer a hierarchy. Here the labels of
each row are only looked up. A factor may have several lookups, whose groups need not nest.

An array called `places` has shape (2, n). For each of n nodes or rows, it holds the index of a
grouping, and below that the index of a group in it.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import option_names
from nfold_apps.privacy.reading.evidence import NodeFigures
from nfold_apps.privacy.reading.factors import PlacedFactor
from nfold_apps.privacy.reading.stack import RowStack, coded_in_order
from nfold_apps.privacy.reading.trees import LabelTree, labels_in
from nfold_apps.privacy.release import LEVELS, TOTAL, Account, Factor, Grouping, Naming
from nfold_apps.tables.frames import Table
from nfold_apps.tables.labels import CodedLabels, shared_codes
from nfold_apps.tables.vocabulary import ORDINARY
from nfold_apps.tables.wording import names_of, plain, shown

# In place of a grouping: the label has not been found in the lookups.
_UNKNOWN = -1


class DeclaredHierarchy:
    """Reads one factor.

    `trees` has a tree for each column of this factor that some frame has, by its plain name.
    `others` are the trees of the other factors.
    """

    def __init__(
        self,
        name: Hashable,
        lookups: Sequence[Table],
        trees: Mapping[str, LabelTree],
        others: list[LabelTree],
        stack: RowStack,
        account: Account,
    ) -> None:
        self._name = name
        self._lookups = lookups
        self._trees = trees
        self._others = others
        self._stack = stack
        self._account = account
        self._totals: list[object] = []

    def place_rows(self, unknown_codes: Sequence[str]) -> PlacedFactor:
        """Build the factor. `unknown_codes` are levels that may lie outside every group."""
        finest = self._trees.get(plain(self._name))
        node_labels = _node_labels(finest) if finest else pd.Index([])
        listed = [coded_in_order(lookup, lookup.frame.columns[0]) for lookup in self._lookups]
        from_file = bool(finest and finest.column.from_file)
        published = CodedLabels(np.arange(len(node_labels)), node_labels, from_file)
        # One numbering for the labels of the lookups and those of the release.
        labels, (*lookup_codes, node_codes) = shared_codes([*listed, published])
        is_level = np.zeros(len(labels), bool)
        is_level[np.concatenate(lookup_codes)] = True
        is_unlisted = np.zeros(len(labels), bool)
        if finest:
            may_be_unlisted = self._may_be_unlisted(finest, node_labels, unknown_codes)
            is_unlisted[node_codes] = may_be_unlisted & ~is_level[node_codes]
            is_level |= is_unlisted
        level_of = np.cumsum(is_level) - 1
        levels = labels if is_level.all() else labels[is_level].infer_objects()

        groupings = [
            Grouping(self._name, levels, np.arange(len(levels))),
            Grouping(self._name, pd.Index(["Total"]), np.zeros(len(levels), np.intp)),
        ]
        for lookup, codes in zip(self._lookups, lookup_codes, strict=True):
            groupings += _groupings(lookup, level_of[codes], levels, level_of[is_unlisted])
            self._account.facts.append(
                f"{lookup.name} puts {shown(self._name)} into {names_of(lookup.frame.columns[1:])}."
            )

        # A row whose frame has no column of this factor sums over it.
        places = np.array([np.full(len(self._stack), TOTAL), np.zeros(len(self._stack), int)])
        if finest:
            label_places = np.array([np.where(is_level, LEVELS, _UNKNOWN), level_of * is_level])
            places = self._place_by_finest(
                finest, groupings, node_labels, label_places[:, node_codes]
            )
        for g in range(TOTAL + 1, len(groupings)):
            if tree := self._trees.get(plain(groupings[g].name)):
                places = self._place_by_coarser(tree, groupings, g, places)
        if self._totals:
            groupings[TOTAL] = Grouping(
                self._name, pd.Index(self._totals[:1]), groupings[TOTAL].of_level
            )
        namings = [
            Naming(name, g, grouping.labels, np.arange(len(grouping.labels)))
            for g, grouping in enumerate(groupings)
            for name in dict.fromkeys([self._name, grouping.name])
        ]

        def uncovered(frame: int, g: int, _: Array) -> Array:
            """A group with the label of a finer one shares that one's row, so it is not absent."""
            grouping = groupings[g]
            column = self._stack.named(grouping.name)
            repeats_label = np.zeros(len(grouping.labels), bool)
            if g > TOTAL and (column is None or frame not in column.frames):
                for finer in groupings[:g]:
                    repeats_label |= _positions(finer.labels, grouping.labels) >= 0
            return repeats_label

        factor = Factor(self._name, tuple(groupings), tuple(namings), tuple(self._totals))
        row_groupings, row_groups = places
        return PlacedFactor(factor, row_groupings, row_groups, uncovered)

    def _may_be_unlisted(
        self, tree: LabelTree, labels: pd.Index, unknown_codes: Sequence[str]
    ) -> Array:
        """A mask of the nodes that count as levels even if no lookup lists them.

        These are the codes for "unknown", and ordinary labels whose rows are all zero. The label of
        a group never counts.
        """
        stack = self._stack
        # The last entry takes the rows whose node is ROOT.
        is_empty = np.append(tree.total_rank == ORDINARY, False)
        is_empty[tree.of_row[(stack.lower != 0) | (stack.upper != 0)]] = False
        is_allowed = is_empty[:-1] | (_positions(pd.Index(unknown_codes), labels) >= 0)
        for lookup in self._lookups:
            for column in lookup.frame.columns[1:]:
                is_allowed &= _positions(pd.Index(lookup.frame[column].unique()), labels) < 0
        return np.asarray(is_allowed)

    def _place_by_finest(
        self, tree: LabelTree, groupings: list[Grouping], labels: pd.Index, node_places: Array
    ) -> Array:
        """The rows' places by the finest column, which may hold the labels of groups too.

        `node_places` comes with the levels filled in, and is completed in place.
        """
        node_grouping, node_group = node_places
        is_ambiguous = np.zeros(len(labels) + 1, bool)
        for g in range(TOTAL + 1, len(groupings)):
            groups = _positions(groupings[g].labels, labels)
            # A label may name two groups only if they have the same members.
            for node in np.flatnonzero((groups >= 0) & (node_grouping != _UNKNOWN)):
                in_earlier = groupings[node_grouping[node]].of_level == node_group[node]
                is_ambiguous[node] |= (in_earlier != (groupings[g].of_level == groups[node])).any()
            is_new = (groups >= 0) & (node_grouping == _UNKNOWN)
            node_grouping[is_new] = g
            node_group[is_new] = groups[is_new]
        places = self._place_with_totals(tree, node_places, LEVELS)
        for frame in tree.column.frames:
            in_frame = np.zeros(len(self._stack), bool)
            in_frame[self._stack.rows_of(frame)] = True
            has_subtotals = (places[0, in_frame] > TOTAL).any()
            if has_subtotals:
                why = "names two groups in the hierarchies. Rename one, or use a column for each."
                self._stack.refuse(in_frame & is_ambiguous[tree.of_row], tree.column, why)
        return places

    def _place_with_totals(self, tree: LabelTree, node_places: Array, g: int) -> Array:
        """The rows' places, from those of the nodes. The column's labels belong to grouping `g`.

        A label that the lookups lack must be the total, by its name or by the figures.
        """
        parts = np.flatnonzero(node_places[0] == g)
        for node in np.flatnonzero(node_places[0] == _UNKNOWN).tolist():
            evidence = "its name says so"
            if tree.total_rank[node] == ORDINARY:
                fit = NodeFigures(self._stack, tree, self._others).fit(node, parts)
                if not (fit.is_proven(1) and tree.column.may_have_total):
                    stated = option_names.total(tree.column.name, tree.name(node))
                    why = f"is not in the hierarchy. Add it, or if it is the total, pass {stated}."
                    self._stack.refuse(tree.of_row == node, tree.column, why)
                evidence = fit.in_words
            node_places[:, node] = TOTAL, 0
            self._totals += filter(None, [tree.label(node)])
            self._account.facts.append(
                f"The total of {shown(tree.column.name)} is {tree.name(node)}: {evidence}."
            )
        return np.asarray(np.column_stack([node_places, (TOTAL, 0)])[:, tree.of_row])

    def _place_by_coarser(
        self, tree: LabelTree, groupings: list[Grouping], g: int, earlier_places: Array
    ) -> Array:
        """Combine the column of grouping `g` with the places that other columns gave the rows.

        Of the two groups that a row names, one must lie within the other, and the finer one counts.
        """
        grouping = groupings[g]
        node_groups = _positions(grouping.labels, _node_labels(tree))
        node_places = np.array([np.where(node_groups < 0, _UNKNOWN, g), node_groups])
        places = self._place_with_totals(tree, node_places, g)
        is_total = places[0] == TOTAL
        groups = places[1].copy()
        earlier_groupings, earlier_groups = earlier_places
        for other in np.unique(earlier_groupings[earlier_groupings != TOTAL]):
            earlier = groupings[other]
            rows = earlier_groupings == other
            named = np.where(rows, earlier_groups, 0)
            was_finer = rows & (is_total | (earlier.parents(grouping)[named] == groups))
            was_coarser = grouping.parents(earlier)[groups] == named
            why = f"does not fit this row's {shown(earlier.name)} in the hierarchy"
            self._stack.refuse(rows & ~was_finer & ~was_coarser, tree.column, why)
            places[:, was_finer] = earlier_places[:, was_finer]
        return places


def _node_labels(tree: LabelTree) -> pd.Index:
    return labels_in(tree, tree.column, np.arange(len(tree.parent)))


def _groupings(lookup: Table, listed: Array, levels: pd.Index, unlisted: Array) -> list[Grouping]:
    """A grouping for each coarser column of a lookup.

    `listed` is the level in each row of the lookup. Each `unlisted` level forms a group by itself.
    """
    columns = list(lookup.frame.columns)
    omitted = np.setdiff1d(np.arange(len(levels)), np.append(listed, unlisted))
    if len(omitted):
        raise InputError(f"{lookup.name} lacks {shown(columns[0])} {shown(levels[omitted[0]])}")
    groupings = []
    finer = listed
    for below, column in pairwise(columns):
        coded = lookup.coded(column, blanks=True)
        why = "Where a branch has no such level, repeat the finer label there."
        lookup.refuse(coded.codes < 0, column, why)
        parent = np.zeros(finer.max() + 1, np.intp)
        # Written in reverse, so that the first row wins and the error points to a later one.
        parent[finer[::-1]] = coded.codes[::-1]
        lookup.refuse(parent[finer] != coded.codes, below, f"lies in more than one {shown(column)}")
        of_level = np.zeros(len(levels), np.intp)
        of_level[listed] = coded.codes
        of_level[unlisted] = len(coded.labels) + np.arange(len(unlisted))
        labels = coded.labels.append(levels[unlisted]) if len(unlisted) else coded.labels
        groupings.append(Grouping(column, labels, of_level))
        finer = coded.codes
    return groupings


def _positions(known: pd.Index, labels: pd.Index) -> Array:
    """Where labels stand among the known ones, compared as text; -1 if nowhere."""

    def text(label: object) -> str:
        return str(label).strip().removesuffix(".0")

    position = {text(label): k for k, label in enumerate(known)}
    return np.array([position.get(text(label), -1) for label in labels], np.intp)
