"""A factor whose levels and groups the user's lookups list, with the place of each row in it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import option_names
from nfold_apps.privacy.reading.evidence import Figures
from nfold_apps.privacy.reading.factors import Placed
from nfold_apps.privacy.reading.stack import Stack, in_order
from nfold_apps.privacy.reading.trees import Tree, labels_in
from nfold_apps.privacy.release import LEVELS, TOTAL, Account, Factor, Grouping, Naming
from nfold_apps.tables.frames import Table
from nfold_apps.tables.labels import Coded, shared_codes
from nfold_apps.tables.vocabulary import ORDINARY
from nfold_apps.tables.wording import names_of, plain, shown

_UNKNOWN = -1


class Described:
    """Reads one factor. `trees` has, by plain name, each of its columns that some frame has."""

    def __init__(
        self,
        name: Hashable,
        lookups: Sequence[Table],
        trees: Mapping[str, Tree],
        others: list[Tree],
        stack: Stack,
        account: Account,
    ) -> None:
        self._name, self._lookups, self._trees = name, lookups, trees
        self._others, self._stack, self._account = others, stack, account
        self._totals: list[object] = []

    def placed(self, unknown_codes: Sequence[str]) -> Placed:
        """`unknown_codes` are levels that may lie outside every group."""
        finest = self._trees.get(plain(self._name))
        own = _labels(finest) if finest else pd.Index([])
        listed = [in_order(lookup, lookup.frame.columns[0]) for lookup in self._lookups]
        is_filed = bool(finest and finest.column.from_file)
        labels, codes = shared_codes([*listed, Coded(np.arange(len(own)), own, is_filed)])
        is_level = np.zeros(len(labels), bool)
        is_level[np.concatenate(codes[:-1])] = True
        strays = np.zeros(len(labels), bool)
        if finest:
            strays[codes[-1]] = self._strays(finest, own, unknown_codes) & ~is_level[codes[-1]]
            is_level |= strays
        level_of = np.cumsum(is_level) - 1
        levels = labels if is_level.all() else labels[is_level].infer_objects()
        groupings = [
            Grouping(self._name, levels, np.arange(len(levels))),
            Grouping(self._name, pd.Index(["Total"]), np.zeros(len(levels), np.intp)),
        ]
        for lookup, members in zip(self._lookups, codes, strict=False):
            groupings += _groupings(lookup, level_of[members], levels, level_of[strays])
            self._account.facts.append(
                f"{lookup.name} puts {shown(self._name)} into {names_of(lookup.frame.columns[1:])}."
            )

        place = np.array([np.full(len(self._stack), TOTAL), np.zeros(len(self._stack), int)])
        if finest:
            meaning = np.array([np.where(is_level, LEVELS, _UNKNOWN), level_of * is_level])
            place = self._by_finest(finest, groupings, own, meaning[:, codes[-1]])
        for g in range(TOTAL + 1, len(groupings)):
            if tree := self._trees.get(plain(groupings[g].name)):
                place = self._by_coarser(tree, groupings, g, place)
        if self._totals:
            groupings[TOTAL] = Grouping(
                self._name, pd.Index(self._totals[:1]), groupings[TOTAL].of_level
            )
        namings = [
            Naming(name, g, grouping.labels, np.arange(len(grouping.labels)))
            for g, grouping in enumerate(groupings)
            for name in dict.fromkeys([self._name, grouping.name])
        ]

        def unspoken(frame: int, g: int, _: Array) -> Array:
            """A group that repeats a finer one's label has that one's row, so it is not absent."""
            grouping, column = groupings[g], self._stack.named(groupings[g].name)
            repeats = np.zeros(len(grouping.labels), bool)
            if g > TOTAL and (column is None or frame not in column.frames):
                for finer in groupings[:g]:
                    repeats |= _places(finer.labels, grouping.labels) >= 0
            return repeats

        factor = Factor(self._name, tuple(groupings), tuple(namings), tuple(self._totals))
        return Placed(factor, place[0], place[1], unspoken)

    def _strays(self, tree: Tree, labels: pd.Index, unknown_codes: Sequence[str]) -> Array:
        """The nodes that are levels without being listed: codes for unknown, and empty ones."""
        stack, is_stray = self._stack, np.zeros(len(labels) + 1, bool)
        is_stray[:-1] = tree.rank == ORDINARY
        is_stray[tree.of_row[(stack.low != 0) | (stack.high != 0)]] = False
        is_stray[:-1] |= _places(pd.Index(unknown_codes), labels) >= 0
        for lookup in self._lookups:
            for column in lookup.frame.columns[1:]:
                is_stray[:-1] &= _places(pd.Index(lookup.frame[column].unique()), labels) < 0
        return is_stray[:-1]

    def _by_finest(
        self, tree: Tree, groupings: list[Grouping], labels: pd.Index, meaning: Array
    ) -> Array:
        """Each row's (grouping, group). `meaning` has those of the nodes that are levels."""
        is_ambiguous = np.zeros(len(labels) + 1, bool)
        for g in range(TOTAL + 1, len(groupings)):
            places = _places(groupings[g].labels, labels)
            for k in np.flatnonzero((places >= 0) & (meaning[0] != _UNKNOWN)):
                earlier = groupings[meaning[0, k]].of_level == meaning[1, k]
                is_ambiguous[k] |= (earlier != (groupings[g].of_level == places[k])).any()
            is_new = (places >= 0) & (meaning[0] == _UNKNOWN)
            meaning[0, is_new], meaning[1, is_new] = g, places[is_new]
        place = self._with_totals(tree, meaning, LEVELS)
        for frame in tree.column.frames:
            is_own = np.zeros(len(self._stack), bool)
            is_own[self._stack.rows_of(frame)] = True
            if (place[0, is_own] > TOTAL).any():
                why = "names two groups in the hierarchies. Rename one, or use a column for each."
                self._stack.refuse(is_own & is_ambiguous[tree.of_row], tree.column, why)
        return place

    def _with_totals(self, tree: Tree, meaning: Array, g: int) -> Array:
        """Each row's place. A label that the lookups lack is the total, or an error."""
        parts = np.flatnonzero(meaning[0] == g)
        for node in np.flatnonzero(meaning[0] == _UNKNOWN).tolist():
            evidence = "its name says so"
            if tree.rank[node] == ORDINARY:
                fit = Figures(self._stack, tree, self._others).fit(node, parts)
                if not (fit.is_proven(1) and tree.column.may_have_total):
                    stated = option_names.total(tree.column.name, tree.name(node))
                    why = f"is not in the hierarchy. Add it, or if it is the total, pass {stated}."
                    self._stack.refuse(tree.of_row == node, tree.column, why)
                evidence = fit.in_words
            meaning[:, node] = TOTAL, 0
            self._totals += filter(None, [tree.label(node)])
            self._account.facts.append(
                f"The total of {shown(tree.column.name)} is {tree.name(node)}: {evidence}."
            )
        return np.asarray(np.column_stack([meaning, (TOTAL, 0)])[:, tree.of_row])

    def _by_coarser(self, tree: Tree, groupings: list[Grouping], g: int, before: Array) -> Array:
        """Join a coarser column to what other columns said: the finer of the two counts."""
        grouping = groupings[g]
        places = _places(grouping.labels, _labels(tree))
        meaning = np.array([np.where(places < 0, _UNKNOWN, g), places])
        place = self._with_totals(tree, meaning, g)
        is_total, groups = place[0] == TOTAL, place[1].copy()
        for other in np.unique(before[0, before[0] != TOTAL]):
            rows, earlier = before[0] == other, groupings[other]
            said = np.where(rows, before[1], 0)
            is_finer = rows & (is_total | (earlier.parents(grouping)[said] == groups))
            is_coarser = grouping.parents(earlier)[groups] == said
            why = f"does not fit this row's {shown(earlier.name)} in the hierarchy"
            self._stack.refuse(rows & ~is_finer & ~is_coarser, tree.column, why)
            place[:, is_finer] = before[:, is_finer]
        return place


def _labels(tree: Tree) -> pd.Index:
    return labels_in(tree, tree.column, np.arange(len(tree.parent)))


def _groupings(lookup: Table, listed: Array, levels: pd.Index, strays: Array) -> list[Grouping]:
    """One for each coarser column. `listed` is each row's level; a stray is a group of its own."""
    columns = list(lookup.frame.columns)
    missing = np.setdiff1d(np.arange(len(levels)), np.append(listed, strays))
    if len(missing):
        raise InputError(f"{lookup.name} lacks {shown(columns[0])} {shown(levels[missing[0]])}")
    groupings, finer = [], listed
    for below, column in pairwise(columns):
        coded = lookup.coded(column)
        parent = np.zeros(finer.max() + 1, np.intp)
        parent[finer[::-1]] = coded.codes[::-1]
        lookup.refuse(parent[finer] != coded.codes, below, f"lies in more than one {shown(column)}")
        of_level = np.zeros(len(levels), np.intp)
        of_level[listed] = finer = coded.codes
        of_level[strays] = len(coded.labels) + np.arange(len(strays))
        labels = coded.labels.append(levels[strays]) if len(strays) else coded.labels
        groupings.append(Grouping(column, labels, of_level))
    return groupings


def _places(known: pd.Index, labels: pd.Index) -> Array:
    """Where labels stand among the known ones, by their text; -1 if nowhere."""
    place = {str(label).strip().removesuffix(".0"): k for k, label in enumerate(known)}
    return np.array([place.get(str(own).strip().removesuffix(".0"), -1) for own in labels], np.intp)
