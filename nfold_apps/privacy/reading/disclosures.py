"""Figures that a release prints, though it does not mean a reader to know them.

They are exposed, and not published: a figure that one table hides and another prints, one that a
workbook holds but does not show, and a count below the user's threshold.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading import headers, option_names
from nfold_apps.privacy.reading.column_figures import figures_in, parse_figures
from nfold_apps.privacy.reading.crosstabs import melted_columns
from nfold_apps.privacy.reading.shapes import holds_figures
from nfold_apps.privacy.reading.stack import RowStack
from nfold_apps.privacy.release import PRINTED, MarginalBlock, Release
from nfold_apps.tables.frames import Table
from nfold_apps.tables.vocabulary import folded
from nfold_apps.tables.wording import figure, listing, shown

# Two columns are copies if chance would make them agree less than once in ten to this power.
_COPY_LOG_ODDS = 2.5

# A block, and a mask of some of its sums.
_Masks = Iterable[tuple[MarginalBlock, Array]]


def with_leaks(release: Release, stack: RowStack) -> Release:
    return _with_disclosed(release, [*_printed_elsewhere(release, stack), *_concealed(release)])


def with_threshold(release: Release, threshold: float) -> Release:
    """The release in which a printed count above 0 and below `threshold` is disclosed."""
    masks = [
        (b, release.published(b) & (b.rows >= 0) & (b.lower > 0) & (b.upper < threshold))
        for b in release.blocks
    ]
    return _with_disclosed(release, masks)


def small_counts_left_out(
    release: Release, columns: Collection[Hashable], threshold: float
) -> Iterator[str]:
    """An objection to each of these columns, which were not audited, that has such a count."""
    for table in dict.fromkeys(block.table for block in release.blocks):
        for column in (c for c in columns if c in table.frame.columns):
            if any(
                headers.reads_as(p, column)
                for p in (headers.DERIVED, headers.NOTE, headers.NUMBERED_LABEL)
            ):
                continue
            printed = figures_in(table, column)
            if not printed.most_decimals and ((printed.low > 0) & (printed.high < threshold)).any():
                yield (
                    f"{table.name}: {shown(column)} prints numbers below {figure(threshold)}. If "
                    f"they are counts, audit them with {option_names.count_column(shown(column))}."
                )


def copies(frames: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """An objection to each column that prints what a column of another table hides.

    Columns are compared by their figures alone, row by row under the labels that both tables have.
    """
    columns = {name: list(_figure_columns(frame)) for name, frame in frames.items()}
    for one, other in permutations(columns, 2):
        marked = (column for column in columns[one] if column.isna().any())
        for hiding, printing in product(marked, columns[other]):
            common = hiding.index.intersection(printing.index)
            ours, theirs = hiding[common].to_numpy(), printing[common].to_numpy()
            are_printed = ~np.isnan(ours + theirs)
            # Each figure of this size agrees by chance about once in that size.
            odds = np.log10(np.maximum(np.unique(ours[are_printed]), 1)).sum()
            is_copy = (ours == theirs)[are_printed].all() and odds >= _COPY_LOG_ODDS
            if is_copy and (np.isnan(ours) & ~np.isnan(theirs)).any():
                yield (
                    f"{shown(printing.name)} in {other} has the figures of {shown(hiding.name)} in "
                    f"{one}, and prints some that are hidden there."
                )


def _figure_columns(frame: pd.DataFrame) -> Iterator[pd.Series]:
    """Each column's numbers, indexed by the rows' labels. A mark is NaN, and a blank left out."""
    table = Table(frame, "", {})
    is_figures = np.array([holds_figures(cells) for _, cells in frame.items()])
    is_figures[0] = False
    labels = frame.loc[:, ~is_figures].astype(object).fillna("").astype(str)
    keys = pd.Index(list(map(folded, map(" ".join, labels.to_numpy()))))
    for name, cells in frame.loc[:, is_figures].items():
        is_kept = cells.notna().to_numpy() & ~keys.duplicated(keep=False)
        yield pd.Series(parse_figures(cells, table).numbers, keys, name=name)[is_kept]


def _with_disclosed(release: Release, masks: _Masks) -> Release:
    disclosed = dict(release.disclosed)
    for block, mask in masks:
        if len(places := np.flatnonzero(mask)):
            disclosed[block.pattern] = np.union1d(disclosed.get(block.pattern, places), places)
    return replace(release, disclosed=disclosed)


def _printed_elsewhere(release: Release, stack: RowStack) -> Iterator[tuple[MarginalBlock, Array]]:
    # A frame whose absent rows are unknown states what some reader knows, and is no publication.
    frames = zip(stack.tables, stack.notations, strict=True)
    published = [table for table, notation in frames if np.isfinite(notation.absent[1])]
    for block in release.blocks if len(stack.tables) > 1 else ():
        if block.table.find("upper") is not None:
            continue
        is_marked = (block.rows >= 0) & (block.given != PRINTED) & (block.lower < block.upper)
        for other in release.blocks:
            if other.pattern == block.pattern and other.table in published:
                is_leaked = is_marked & (other.given == PRINTED) & (other.lower == other.upper)
                if is_leaked.any():
                    release.account.facts.append(
                        f"Figures that {block.table.name} hides and {other.table.name} prints: "
                        f"{int(is_leaked.sum()):,}."
                    )
                    yield block, is_leaked


def _concealed(release: Release) -> Iterator[tuple[MarginalBlock, Array]]:
    for table in dict.fromkeys(block.table for block in release.blocks):
        if table.source is None or not table.source.concealed:
            continue
        reasons = _reasons(table)
        blocks = [block for block in release.blocks if block.table is table]
        masks = [pd.notna(reasons[b.rows]) & (b.rows >= 0) & (b.given == PRINTED) for b in blocks]
        found = np.concatenate([reasons[b.rows[m]] for b, m in zip(blocks, masks, strict=True)])
        if len(found):
            release.account.facts.append(
                f"Figures that {table.name} holds but does not show: {len(found):,} "
                f"({listing(pd.unique(found))})."
            )
            yield from zip(blocks, masks, strict=True)


def _reasons(table: Table) -> Array:
    """For each row, why the page does not show its figure; None if it does."""
    assert table.source is not None
    columns = melted_columns(table.frame) or (table.find("count"),)
    cells = zip(table.frame.index, columns * (len(table) // len(columns)), strict=True)
    return np.array(list(map(table.source.concealed.get, cells)), object)
