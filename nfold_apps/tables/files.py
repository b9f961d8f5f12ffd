"""The one reader of tables in files. Cells stay text until a column's role is known."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pandas as pd

from nfold_apps.disk.text import PathLike
from nfold_apps.errors import InputError
from nfold_apps.tables.grids import Grid, Part, parts_of
from nfold_apps.tables.layout.cell_kinds import lines_of
from nfold_apps.tables.layout.detection import detect_table, detect_tables
from nfold_apps.tables.layout.prose import holds_table, lines_with_figures
from nfold_apps.tables.source import Lines, Source, source_of, with_source
from nfold_apps.tables.wording import listing, names_of


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a text file, workbook, archive or data file for `transport` or `privacy`.

    Both take paths too. Call this where a file is ambiguous and needs an option.

    Parameters
    ----------
    path : path
        ``book.xlsx#name`` picks a sheet, and ``files.zip#name`` a member.
    encoding : str, optional
        For text that has no byte-order mark and is not UTF-8.
    decimal : {".", ","}, optional
        The decimal mark.
    sheet : str, optional
        The sheet of a workbook, or the member of an archive, that has several.

    Returns
    -------
    DataFrame
        Cells as text, so that ``NA`` and ``007`` stay labels, indexed by line number.
    """
    return detect_table(_one_grid(path, encoding, decimal, sheet))


def read_tables(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[pd.DataFrame]:
    """Every table of a file, on hidden sheets too. Sheets of prose are in `Source.skipped`."""
    file, named_sheet = split_sheet(path)
    parts = parts_of(Path(file), encoding, decimal)
    wanted = named_sheet or sheet
    filled = [] if wanted else [part for part in parts if part.is_filled()]
    if len(filled) < 2:
        grid = filled[0].read() if filled else _chosen_grid(parts, file, wanted)
        return _told_apart(detect_tables(grid))
    tables: list[pd.DataFrame] = []
    skipped: list[tuple[str, Lines]] = []
    doubts: list[str] = []
    errors: list[InputError] = []
    for part in filled:
        title = f"{Path(file).name}#{part.name}"
        lines: Lines = ()
        try:
            grid = part.read()
            lines = lines_of(grid.cells)
            if grid.has_names or holds_table(lines):
                tables += detect_tables(grid)
                continue
            if found := lines_with_figures(lines):
                listed = listing(map(str, found), len(found))
                doubts.append(
                    f"{title} is no table, so its numbers were not audited: line {listed}."
                )
            doubts += grid.source.doubts
        except InputError as error:
            errors.append(error)
            doubts.append(f"{title} could not be read, and was not audited. {error}")
        skipped.append((str(part.name), lines))
    if not tables:
        if errors:
            raise errors[0]
        return detect_tables(_chosen_grid(parts, file, None))
    first = _source(tables[0])
    all_doubts = tuple(dict.fromkeys((*first.doubts, *doubts)))
    with_source(tables[0], replace(first, skipped=tuple(skipped), doubts=all_doubts))
    return _told_apart(tables)


def _told_apart(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Give each of several tables its `part`: the sheet, and its number if the sheet has more."""
    counts = Counter(_source(table).sheet for table in tables)
    seen = Counter[str | None]()
    for table in tables if len(tables) > 1 else ():
        source = _source(table)
        seen[source.sheet] += 1
        number = f"table {seen[source.sheet]}" if counts[source.sheet] > 1 else None
        with_source(table, replace(source, part=", ".join(filter(None, (source.sheet, number)))))
    return tables


def _source(table: pd.DataFrame) -> Source:
    source = source_of(table)
    assert source is not None
    return source


def read_cells(
    path: PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> tuple[pd.DataFrame, Source]:
    """A file's non-empty rows and columns as text, with no header picked.

    The index holds line numbers. Columns are numbered, unless the format names them.
    """
    grid = _one_grid(path, encoding, decimal, sheet)
    return grid.cells, grid.source


def split_sheet(path: PathLike) -> tuple[str, str | None]:
    """book.xlsx#name as the file and the sheet, unless a file has that very name."""
    text = os.fspath(path)
    if os.path.exists(text):
        return text, None
    splits = [
        (text[: found.end() - 1], text[found.end() :])
        for found in re.finditer(r"(?i)\.(xls[xmb]?|ods|zip|gz)#(?=.)", text)
    ]
    # A member of an archive may be a workbook, and a folder may be named like one.
    existing = [split for split in splits if os.path.isfile(split[0])]
    return (existing or splits)[0] if splits else (text, None)


def _one_grid(path: PathLike, encoding: str | None, decimal: str | None, sheet: str | None) -> Grid:
    file, named_sheet = split_sheet(path)
    return _chosen_grid(parts_of(Path(file), encoding, decimal), file, named_sheet or sheet)


def _chosen_grid(parts: list[Part], file: str, wanted: str | None) -> Grid:
    """The part named `wanted`, or else the only visible one that is not empty."""
    if parts and parts[0].name is None:
        return parts[0].read()
    name = Path(file).name
    visible = [part for part in parts if not part.is_hidden]
    named = visible
    if wanted is not None:
        named = [part for part in parts if part.name == wanted] or [
            part for part in visible if str(part.name).startswith(f"{wanted}#")
        ]
    filled = [part for part in named if part.is_filled()]
    if len(filled) != 1:
        word = "member" if name.lower().endswith(".zip") else "sheet"
        titles = f"the {word}s {', '.join(str(part.name) for part in filled or visible)}"
        missing = f"no filled {word} {wanted or ''}".strip()
        found = titles if filled else f"{missing} among {titles}"
        raise InputError(f"{name} has {found}. Name one as {name}#{word.upper()}.")
    grid = filled[0].read()
    hidden = [part for part in parts if part.is_hidden and part is not filled[0]]
    if unread := [part.name for part in hidden if _may_be_filled(part)]:
        doubt = (
            f"{name} has the hidden sheets {names_of(unread)}, which were not audited. Remove "
            "them, or audit the whole workbook."
        )
        return replace(grid, source=replace(grid.source, doubts=(*grid.source.doubts, doubt)))
    return grid


def _may_be_filled(part: Part) -> bool:
    """A damaged sheet that was not asked for must not keep another from being read."""
    try:
        return part.is_filled()
    except InputError:
        return True
