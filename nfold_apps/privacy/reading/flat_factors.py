"""A factor whose sums form no tree, as a plain list of cells with linear relations among them.

This is the form of a JJ problem. Every label is a level, be it a total, a subtotal or a part, and
each sum is a relation in each slice of the other factors.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.agreement import SUM_TOLERANCE
from nfold_apps.privacy.reading.factors import PlacedFactor
from nfold_apps.privacy.reading.stack import NO_COLUMN, LabelColumn
from nfold_apps.privacy.reading.trees import ROOT, Equality, LabelTree, labels_in
from nfold_apps.privacy.release import LEVELS, Factor, Grouping, Naming, Pattern, Relations, Release
from nfold_apps.tables.wording import shown


def flat_factor(tree: LabelTree, dropped_aliases: Collection[LabelColumn]) -> PlacedFactor:
    """The factor with a level for each node that has a row, and last one for the total."""
    name = tree.column.name
    node_of_row = np.append(tree.stands_for, ROOT)[tree.of_row]
    nodes = pd.unique(node_of_row[node_of_row != ROOT])
    has_total = bool((node_of_row == ROOT).any())
    level_count = len(nodes) + has_total
    # The last entry serves ROOT.
    level_of_node = np.full(len(tree.parent) + 1, -1)
    level_of_node[np.append(nodes, ROOT)[:level_count]] = np.arange(level_count)
    total_nodes = np.flatnonzero(tree.stands_for == ROOT)
    totals = [label for node in total_nodes if (label := tree.label(node))]
    total = pd.Index([totals[0] if totals else "Total"])

    level_of_row = level_of_node[node_of_row]
    first_rows = np.unique(level_of_row, return_index=True)[1]

    def labels(column: LabelColumn) -> pd.Index:
        """As each level's first row prints them. For a blank, the tree gives one."""
        codes = column.codes[first_rows]
        is_named = (codes != NO_COLUMN) & (codes != column.blank_code)
        if is_named.all():
            return column.labels.take(codes)
        texts = np.append(labels_in(tree, column, nodes, total[0]).to_numpy(object), total)
        texts[np.flatnonzero(is_named)] = column.labels.to_numpy(object)[codes[is_named]]
        return pd.Index(texts[:level_count], dtype=object, tupleize_cols=False)

    columns = [column for layer in tree.chain for column in layer if column not in dropped_aliases]
    beside = {column.name: labels(column) for column in columns}
    levels = np.arange(level_count)
    groupings = (
        Grouping(name, beside[name], levels, beside),
        Grouping(name, total, np.zeros_like(levels), dict.fromkeys(beside, total)),
    )
    namings = tuple(
        Naming(column, LEVELS, of_levels, levels) for column, of_levels in beside.items()
    )
    total_level = len(nodes) if has_total else None
    factor = Factor(name, groupings, namings, tuple(totals), is_flat=True, total_level=total_level)

    def uncovered(frame: int, grouping: int, rows: Array) -> Array:
        """Rows of one kind say nothing of the labels that none of them has."""
        return ~np.isin(levels, level_of_row[rows])

    def as_levels(some: Array) -> Array:
        """A group that has no row stands for its members."""
        some = np.append(tree.stands_for, ROOT)[some]
        below = [as_levels(tree.children(node)) for node in some[level_of_node[some] < 0]]
        return np.concatenate([level_of_node[some][level_of_node[some] >= 0], *below])

    parents = np.unique(tree.parent[tree.is_live])
    in_tree = [Equality.of(n, tree.children(n)) for n in parents if level_of_node[n] >= 0]
    equalities = [
        replace(equality, whole=as_levels(equality.whole), parts=as_levels(equality.parts))
        for equality in (*in_tree, *tree.equalities)
        if len(equality.parts)
    ]
    groups = np.full(len(level_of_row), LEVELS)
    return PlacedFactor(factor, groups, level_of_row, uncovered, tuple(equalities))


def sum_relations(
    release: Release, axis: int, equalities: Sequence[Equality]
) -> Iterator[Relations]:
    """The sums among the levels of one flat factor, in each slice that has something hidden.

    A slice that lacks one side altogether does not publish that sum. One whose figures fall short
    of it keeps it as an upper bound, as the parts may leave out a remainder.
    """
    from scipy.sparse import csr_array

    sizes = [len(equality.whole) + len(equality.parts) for equality in equalities]
    signs = [np.repeat([-1.0, 1.0], [len(e.whole), len(e.parts)]) for e in equalities]
    levels = np.concatenate([np.append(e.whole, e.parts) for e in equalities])
    entries = np.concatenate(signs), (levels, np.repeat(np.arange(len(equalities)), sizes))
    by_level = csr_array(entries, shape=(release.shape[axis], len(equalities)))
    is_exact = np.array([equality.is_exact for equality in equalities])
    failures = 0
    for pattern in dict.fromkeys([release.inner, *(block.pattern for block in release.blocks)]):
        lower, upper, is_given = _stated(release, pattern)
        keys, level = release.keys(pattern), release.groups_of(pattern)[axis]
        slices = keys - level * math.prod(release.shape_of(pattern)[axis + 1 :])
        given = np.flatnonzero(is_given)
        terms = by_level[level[given]].tocoo()
        rows, row_keys = pd.factorize(slices[given[terms.row]] * len(equalities) + terms.col)
        places = rows.astype(np.int32), given[terms.row].astype(np.int32)
        matrix = csr_array((terms.data, places), shape=(len(row_keys), len(keys)))
        parts, wholes = (matrix > 0).astype(float), (matrix < 0).astype(float)
        magnitudes = abs(matrix) @ np.abs(np.nan_to_num(lower, neginf=0.0))
        tolerance = 0.0 if release.integer else SUM_TOLERANCE * magnitudes
        is_published = (np.diff(parts.indptr) > 0) & (np.diff(wholes.indptr) > 0)
        exceeds = parts @ lower > wholes @ upper + tolerance
        falls_short = parts @ upper < wholes @ lower - tolerance
        of_row = row_keys % len(equalities)
        fails = is_published & is_exact[of_row] & (exceeds | falls_short)
        failures += int(fails.sum())
        # A sum that fails more often than it matches is not trusted where figures are hidden.
        is_match = is_published & ~fails & (abs(matrix) @ np.isinf(upper - lower) == 0)
        score = np.bincount(of_row, 1.0 * is_match - fails, len(equalities))
        is_equation = is_exact[of_row] & ~falls_short & (score >= 0)[of_row]
        # With negative figures, a part can exceed its whole.
        is_used = is_published & ~exceeds & (is_equation | (release.least_sum >= 0))
        kept = np.flatnonzero(is_used & (abs(matrix) @ (lower < upper) > 0))
        if len(kept):
            least = np.where(is_equation[kept], 0.0, -np.inf)
            yield Relations({pattern: matrix[kept]}, least, np.zeros(len(kept)))
    if failures:
        release.account.doubts.append(
            f"In {shown(release.factors[axis].name)}, the figures contradict a sum in {failures:,} "
            "of its groups. There it was not used, or only as an upper bound on its parts."
        )


def _stated(release: Release, pattern: Pattern) -> tuple[Array, Array, Array]:
    """The bounds on a pattern's sums, and a mask of all but the zeros that have no row."""
    count = release.count_of(pattern)
    lower, upper = np.full(count, release.least_sum), np.full(count, np.inf)
    has_row = np.zeros(count, bool)
    for block in release.blocks:
        if block.pattern == pattern:
            lower, upper = np.maximum(lower, block.lower), np.minimum(upper, block.upper)
            has_row |= block.rows >= 0
    return lower, upper, has_row | (lower != 0) | (upper != 0)
