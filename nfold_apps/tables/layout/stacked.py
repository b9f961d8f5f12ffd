"""Several tables on one sheet, each below the last.

A new table starts at a header: a row of names over the figures of the next row, after an empty
line or a title. A header that is only repeated, as at the top of a page, starts none.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.grids import Grid
from nfold_apps.tables.layout.cell_kinds import (
    TextRow,
    is_entry,
    is_mark,
    is_year,
    lines_of,
    text_rows,
)
from nfold_apps.tables.layout.heading_rows import lone_texts
from nfold_apps.tables.layout.notes import LEGEND_TITLE
from nfold_apps.tables.layout.settings import SETTINGS


class _Block(NamedTuple):
    """The positions of the first title of a table, and of its header's first row."""

    titles: int
    header: int


def split_stacked(grid: Grid, header_row: int) -> list[Grid]:
    """A grid for each table. `header_row` is the position of the first header of full width."""
    cells = grid.cells
    if cells.shape[1] < 2:
        return [grid]
    header_row = _first_header(text_rows(cells.iloc[: header_row + 1]))
    is_lone = lone_texts(cells).notna().to_numpy()
    follows_gap = np.diff(cells.index, prepend=0) > 1
    is_repeat = _repeats_of(cells, header_row)
    may_start = (follows_gap | np.roll(is_lone, 1) | is_repeat) & ~is_lone
    may_start[: header_row + 2] = False
    if not may_start.any():
        return [grid]
    rows = cells.to_numpy(object, na_value="")
    blocks = [_Block(0, 0)]
    repeats = []
    header = header_row
    for k in map(int, np.flatnonzero(may_start)):
        is_same = rows[k, 1:].tolist() == rows[header, 1:].tolist()
        below = rows[k + 1 : k + 1 + SETTINGS.max_header_rows].tolist()
        is_expected = is_same or is_lone[k - 1]
        if not below or not (is_repeat[k] or _is_header(rows[k].tolist(), below, is_expected)):
            continue
        if _is_legend(rows[k - 1].tolist(), rows[k].tolist(), below):
            continue
        if not any(is_entry(text) for row in rows[header + 1 : k] for text in row[1:]):
            continue
        has_new_labels = below[0][0] != rows[header + 1, 0]
        if is_repeat[k] and is_same and has_new_labels and not is_lone[k - 1]:
            repeats.append(k)
            continue
        header = top = k
        # A lone text right of the stub is a spanner.
        if is_lone[k - 1] and not follows_gap[k] and not rows[k - 1, 0]:
            top -= 1
        start = top
        while is_lone[start - 1]:
            start -= 1
        # Lone texts that adjoin the table above are its notes or its blank rows.
        gaps = np.flatnonzero(follows_gap[start : top + 1])
        blocks.append(_Block(start + int(gaps[0]) if len(gaps) else max(start, top - 1), top))
    ends = [*(block.titles for block in blocks[1:]), len(cells)]
    return [_cut(grid, block, end, repeats) for block, end in zip(blocks, ends, strict=True)]


def _first_header(rows: list[TextRow]) -> int:
    """The header of a narrower table above the last of these rows, or else that row."""
    has_figures = [any(is_entry(text) and not is_year(text) for text in row[1:]) for row in rows]
    for k in range(len(rows) - 3):
        if all(has_figures[k + 1 : k + 3]) and _is_header(rows[k], rows[k + 1 : k + 2], True):
            return k
    return len(rows) - 1


def _repeats_of(cells: pd.DataFrame, row: int) -> Array:
    """A mask of the rows that equal this one."""
    is_equal = np.ones(len(cells), bool)
    for k, text in enumerate(cells.iloc[row]):
        column = cells.iloc[np.flatnonzero(is_equal), k]
        is_equal[is_equal] = column == text if isinstance(text, str) else column.isna()
        if is_equal.sum() == 1:
            break
    return is_equal


def _is_header(row: TextRow, below: list[TextRow], is_expected: bool) -> bool:
    """Whether a row names the columns of the next figures. One name alone must be expected."""
    figures = next((texts for texts in below if any(map(is_entry, texts[1:]))), None)
    if figures is None:
        return False
    names = [name for name, text in zip(row[1:], figures[1:], strict=True) if is_entry(text)]
    given = [name for name in names if name]
    if len(given) > 1 and all(map(is_year, given)):
        # Counts may look like years, but hardly like successive ones.
        return bool((np.abs(np.diff([int(year) for year in given])) == 1).all())
    # A spanner leaves blanks, but then another row of names comes before the figures.
    if not given or (len(given) < len(names) and figures is below[0]):
        return False
    words = {name for name in given if not is_entry(name)}
    if any(is_entry(name) and name not in ("n", "N") for name in given):
        return False
    return len(words) > 1 or (is_expected and bool(words))


def _is_legend(above: TextRow, row: TextRow, below: list[TextRow]) -> bool:
    """A legend looks like a table, since a meaning such as "confidential" is a mark too."""
    entries = [text for texts in below for text in texts[1:] if is_entry(text)]
    is_announced = LEGEND_TITLE.match(above[0]) or not row[0][:1].isalnum() or row[0][-1] == ":"
    return bool(row[0] and is_announced) and all(map(is_mark, entries))


def _cut(grid: Grid, block: _Block, end: int, repeats: list[int]) -> Grid:
    cells = grid.cells
    inner = [k for k in repeats if block.header <= k < end]
    others = cells.iloc[[*range(block.titles, block.header), *inner]]
    own = cells.iloc[block.header : end].drop(cells.index[inner]).dropna(how="all", axis=1)
    lines = set(cells.index[block.titles : end])
    source = replace(
        grid.source,
        passed_over=lines_of(others),
        concealed={key: why for key, why in grid.source.concealed.items() if key[0] in lines},
    )
    return replace(grid, cells=own, source=source)
