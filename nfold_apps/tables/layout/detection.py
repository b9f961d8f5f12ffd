"""Table detection: find the header and the body among a file's titles and footnotes.

The rules are heuristics for the layouts that statistical agencies and spreadsheets use. What they
pass over is recorded in the frame's `Source`, so that each cell of the file is accounted for.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from nfold_apps.tables.grids import Grid
from nfold_apps.tables.layout import conventions, headers
from nfold_apps.tables.layout.cell_kinds import lines_of, text_rows, where
from nfold_apps.tables.layout.heading_rows import headings_of
from nfold_apps.tables.layout.notes import notes_start
from nfold_apps.tables.layout.settings import SETTINGS
from nfold_apps.tables.layout.stacked import split_stacked
from nfold_apps.tables.numbers import is_numeral
from nfold_apps.tables.source import with_source
from nfold_apps.tables.wording import listing, names_of


@dataclass
class _Layout:
    """A table as found so far. The columns of `body` are labelled by their place in the file."""

    body: pd.DataFrame
    names: list[str]
    header: pd.DataFrame
    headings: dict[str, tuple[str, ...]]
    spanner: str | None
    remarks: list[str] = field(default_factory=list)


def detect_tables(grid: Grid) -> list[pd.DataFrame]:
    """The tables of a release in a grid, where they may be stacked and have heading rows."""
    blocks = [grid] if grid.has_names else split_stacked(grid, _main_header_row(grid.cells))
    return [detect_table(block, is_release=True) for block in blocks]


def detect_table(grid: Grid, *, is_release: bool = False) -> pd.DataFrame:
    """The one table in a grid.

    Unless it is a release, no rule applies that could misread a plain table. In one of costs, for
    example, a row with nothing but a label is a site with no lanes.
    """
    if grid.has_names:
        width = grid.cells.shape[1]
        named = 0 if grid.source.metadata else width
        source = replace(grid.source, positions=tuple(range(width)), header_cells=named)
        return with_source(grid.cells, source)
    cells, has_flags = _with_flags_joined(grid.cells, is_release)
    layout = _find_layout(cells, grid.source.name)
    if has_flags:
        layout.remarks.append("Flags in columns with no header were joined to their figures.")
    if keys := conventions.split_keys(layout.names[0], layout.body.iloc[:, 0]):
        factors, layout.spanner = keys
        layout.remarks.append(f"The first column was read as {names_of(list(factors))}.")
        _prepend(layout, factors, replacing=1)
    if is_release and (headings := headings_of(layout.body)) is not None:
        lines = layout.body.index.difference(headings.index)
        listed = listing(map(str, lines), len(lines))
        layout.remarks.append(f"Lines {listed} were read as headings of the rows below them.")
        while set(headings) & set(layout.names):
            headings = headings.add_prefix("row ")
        _prepend(layout, headings, replacing=0)
    return _as_frame(layout, replace(grid, cells=cells))


def _main_header_row(cells: pd.DataFrame) -> int:
    head = cells.iloc[: SETTINGS.sample_rows]
    rows = text_rows(head)
    for k, (row, below) in enumerate(pairwise(rows)):
        if conventions.names_the_stub(below) and row.count("") < below.count(""):
            return k
    return headers.main_header_row(head.notna().to_numpy(), rows)


def _with_flags_joined(cells: pd.DataFrame, is_release: bool) -> tuple[pd.DataFrame, bool]:
    if cells.shape[1] < 3:
        return cells, False
    top = _main_header_row(cells)
    # Blanks over the flags make the header so short that a row of data may be taken for it.
    while top and cells.index[top - 1] == cells.index[top] - 1 and cells.iloc[top - 1].count() > 1:
        top -= 1
    flags = conventions.flag_columns(cells.iloc[top:])
    # A plain table may have an unnamed column, but neither as its last nor under a merged header.
    is_plain = all(k < cells.shape[1] - 1 and pd.isna(cells.iat[top, k]) for k in flags)
    if not flags or (is_plain and not is_release):
        return cells, False
    return conventions.with_flags_joined(cells, top, flags), True


def _find_layout(cells: pd.DataFrame, name: str) -> _Layout:
    is_filled = cells.notna().to_numpy()
    head = text_rows(cells.iloc[: SETTINGS.sample_rows + SETTINGS.max_header_rows])
    main = _main_header_row(cells)
    first, last = headers.header_extent(head, main, is_filled[: SETTINGS.sample_rows].sum(axis=1))
    body = cells.iloc[last + 1 :]
    remarks = []
    if first:
        remarks.append(f"The text above line {cells.index[first]} was read as titles.")
    if is_filled[main].sum() > 1 and (start := notes_start(body, name)) < len(body):
        remarks.append(f"Line {body.index[start]} and what follows were read as notes.")
        body = body.iloc[:start]
    if len(body) > 1 and conventions.is_row_of_units(head[last + 1], body.iloc[1:]):
        remarks.append(f"Line {body.index[0]} was read as units.")
        body = body.iloc[1:]
    elif len(body) > 1 and conventions.names_the_stub(head[last + 1]):
        remarks.append(f"Line {body.index[0]} was read as the name of the rows' labels.")
        body = body.iloc[1:]
    is_used = is_filled[first : last + 1].any(axis=0) | body.notna().any().to_numpy()
    body = body.loc[:, is_used]
    header = cells.iloc[first : last + 1].loc[:, is_used]
    names, headings, spanner = headers.column_names(text_rows(header))
    names = headers.name_blank_headers(names, body, name)
    return _Layout(body, names, header, headings, spanner, remarks)


def _prepend(layout: _Layout, labels: pd.DataFrame, *, replacing: int) -> None:
    """Put columns of labels in place of so many first ones, and keep only the labels' rows."""
    body = layout.body.loc[labels.index]
    layout.names[:replacing] = list(labels)
    labels = labels.astype(body.dtypes.iloc[0]).set_axis(
        [body.columns[0]] * labels.shape[1], axis=1
    )
    layout.body = pd.concat([labels, body.iloc[:, replacing:]], axis=1)


def _as_frame(layout: _Layout, grid: Grid) -> pd.DataFrame:
    """The body under its names, with a `Source` that accounts for the rest of the grid."""
    cells, source, body = grid.cells, grid.source, layout.body
    others = cells[~cells.index.isin(body.index) & ~cells.index.isin(layout.header.index)]
    passed_over = tuple(sorted((*source.passed_over, *lines_of(others))))
    name_at: dict[Hashable, str] = dict(zip(body.columns, layout.names, strict=True))
    lines = set(body.index) if source.concealed else set()
    percent_columns, mixed = _percent_columns(layout, grid)
    doubts = list(source.doubts)
    if mixed:
        doubts.append(
            f"{source.name} has percentages among the other numbers of {names_of(mixed)}. They "
            "were read as the fractions that the file stores."
        )
    unseen = {line for line, _ in source.concealed} - lines
    unread = (*passed_over, *lines_of(layout.header)) if unseen else ()
    if found := [str(k) for k, texts in unread if k in unseen and any(map(is_numeral, texts))]:
        doubts.append(
            f"{source.name} has numbers outside the table's body, in lines that the page does not "
            f"show in full: {listing(found, len(found))}. They were not audited."
        )
    source = replace(
        source,
        headings=layout.headings,
        spanner=layout.spanner,
        remarks=tuple(layout.remarks),
        passed_over=passed_over,
        header_cells=int(layout.header.notna().to_numpy().sum()),
        positions=tuple(map(int, body.columns)),
        concealed={
            (line, name_at[k]): why
            for (line, k), why in source.concealed.items()
            if line in lines and k in name_at
        },
        percent_columns=frozenset(percent_columns),
        doubts=tuple(doubts),
    )
    return with_source(body.set_axis(layout.names, axis=1), source)


def _percent_columns(layout: _Layout, grid: Grid) -> tuple[list[str], list[str]]:
    """The columns whose numbers are all shown as percentages, and those where only some are."""
    whole: list[str] = []
    mixed: list[str] = []
    places = {k for _, k in grid.percentages}
    for name, (k, column) in zip(layout.names, layout.body.items(), strict=True):
        if k in places:
            # Zero is the same in either form.
            lines = column.index[where(column, lambda text: is_numeral(text) and text != "0")]
            shown = np.array([(line, k) in grid.percentages for line in lines], bool)
            if shown.any():
                (whole if shown.all() else mixed).append(name)
    return whole, mixed
