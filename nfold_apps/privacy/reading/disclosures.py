"""Figures that a release prints, though it does not mean a reader to know them.

They are exposed, and not published: a figure that one table hides and another prints, one that a
workbook holds but does not show, and a count below the user's threshold.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading import headers, option_names
from nfold_apps.privacy.reading.column_figures import figures_in, parse_figures
from nfold_apps.privacy.reading.crosstabs import figure_columns
from nfold_apps.privacy.reading.shapes import holds_figures
from nfold_apps.privacy.reading.stack import RowStack
from nfold_apps.privacy.release import PRINTED, MarginalBlock, Release
from nfold_apps.tables.frames import Table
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
    for table in release.tables:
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
    figures = {name: _figures_by_label(frame) for name, frame in frames.items()}
    for one, other in permutations(figures, 2):
        (numbers, is_mark), (other_numbers, _) = figures[one], figures[other]
        common = numbers.index.intersection(other_numbers.index)
        rows, theirs = numbers.index.get_indexer(common), other_numbers.loc[common].to_numpy(float)
        for k in np.flatnonzero(is_mark[rows].any(axis=0)):
            ours = numbers.iloc[rows, k].to_numpy(float)[:, None]
            are_printed = ~np.isnan(ours + theirs)
            agrees = ((ours == theirs) | ~are_printed).all(axis=0)
            for j in np.flatnonzero(agrees & (~np.isnan(theirs[is_mark[rows, k]])).any(axis=0)):
                # A figure agrees by chance about once in as many times as it is large.
                matches = np.unique(ours[are_printed[:, j]])
                if np.log10(np.maximum(matches, 1)).sum() >= _COPY_LOG_ODDS:
                    yield (
                        f"{shown(other_numbers.columns[j])} in {other} has the figures of "
                        f"{shown(numbers.columns[k])} in {one}, and prints some that are hidden "
                        "there."
                    )


def _figures_by_label(frame: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """The columns of numbers, in the rows that their labels tell apart; and a mask of the marks."""
    is_figures = np.array([holds_figures(cells) for _, cells in frame.items()])
    is_figures[0] = False
    labels = frame.loc[:, ~is_figures].astype(object).fillna("").astype(str)
    keys = pd.Index([" ".join(row).casefold() for row in labels.to_numpy()])
    is_distinct = ~keys.duplicated(keep=False)
    cells = frame.loc[is_distinct, is_figures]
    flat = pd.Series(cells.to_numpy(object).ravel(), dtype=object)
    numbers = parse_figures(flat, Table(frame, "", {})).numbers.reshape(cells.shape)
    is_mark = cells.notna().to_numpy() & np.isnan(numbers)
    return pd.DataFrame(numbers, keys[is_distinct], cells.columns), is_mark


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
    for table in release.tables:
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
    columns = figure_columns(table)
    cells = zip(table.frame.index, columns * (len(table) // len(columns)), strict=True)
    return np.array(list(map(table.source.concealed.get, cells)), object)
