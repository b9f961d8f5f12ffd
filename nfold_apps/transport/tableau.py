"""transport.from_tableau: read the transportation tableau of operations research textbooks.

That is one grid of rates with two *margins*, a supply column and a demand row. The margins are
found by their headings, in several languages, and failing that by their position.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.files import read_cells
from nfold_apps.tables.numbers import is_numeral
from nfold_apps.tables.source import Source, source_of, with_source
from nfold_apps.tables.vocabulary import folded
from nfold_apps.tables.wide_tables import as_printed, parse_body, unpivot
from nfold_apps.tables.wording import shown, warn
from nfold_apps.transport.reading.sheet import DASHES, Sheet

# Written without accents, as `folded` leaves them.
_SUPPLY = re.compile(
    r"\b(suppl(y|ies)|capacit(y|ies|e|es|a)|capacida(d|de)|kapazitat(en)?|outputs?|availab\w+"
    r"|stocks?|inventory|produ[ck]tion|angebot|vorrat|offres?|ofertas?|offerta|disponib\w+|aanbod"
    r"|podaz|запасы?)\b|供給|供应|产量|공급"
)
_DEMAND = re.compile(
    r"\b(demand[aes]?s?|require(d|ments?)|needs?|needed|orders?|allocation|bedarf|nachfrage"
    r"|besoins?|domanda|procura|vraag|popyt|потребност[ьи]|спрос)\b|需要|需求|销量|수요"
)
# Longer text that mentions supply or demand is a title or a note.
_MAX_HEADING_WORDS = 5
# So many headings of each margin are tried, in all pairs.
_MAX_CANDIDATES = 12


def from_tableau(table: object) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Split one grid of rates, with a supply column and a demand row, into the three tables.

    Parameters
    ----------
    table : path, DataFrame or array
        Suppliers down and consumers across, or the other way round. Titles and notes may
        surround it. A blank, a dash or ``inf`` closes a lane.

    Returns
    -------
    supply, demand, costs : DataFrame
        In long form, for `solve`.
    """
    grid = _TableauCells.of(table)
    if (layout := _layout_by_headings(grid)) is None:
        # Some sheets run from right to left.
        mirrored = _TableauCells(grid.cells[:, ::-1], grid.lines, grid.source)
        layout = _layout_by_headings(mirrored)
        if layout is None:
            layout = _layout_by_position(grid)
        else:
            grid = mirrored
    rows = layout.rows
    columns = layout.columns
    labels = [grid.cells[rows, layout.label_column], grid.cells[layout.header_row, columns]]
    _require_labels(grid, layout)
    # Each margin is read as what it holds, since only a supply may be infinite.
    down, across = ("demand", "supply") if layout.is_transposed else ("supply", "demand")
    margins = [
        grid.numbers(rows, np.array([layout.margin_column]), down).ravel(),
        grid.numbers(np.array([layout.margin_row]), columns, across).ravel(),
    ]
    rates = grid.numbers(rows, columns, "costs")
    if layout.is_transposed:
        labels = labels[::-1]
        margins = margins[::-1]
        rates = rates.T
    _warn_of_figures_beside(grid, layout)
    suppliers, consumers = (pd.Index(axis.tolist(), tupleize_cols=False) for axis in labels)
    supply, demand = (
        margin.astype(np.int64) if np.isfinite(margin).all() else margin for margin in margins
    )
    lanes = unpivot(rates, {"supplier": suppliers}, {"consumer": consumers}, np.isfinite(rates))
    return (
        pd.DataFrame({"supplier": suppliers, "quantity": supply}),
        pd.DataFrame({"consumer": consumers, "quantity": demand}),
        pd.DataFrame({**lanes.labels, "unit_cost": lanes.values}),
    )


class _TableauCells:
    """All cells, headers and labels included. `lines` has what messages call each row.

    The masks `is_blank`, `is_number` and `is_rate` have the shape of `cells`. A rate is a number,
    or a dash for a closed lane.
    """

    def __init__(self, cells: Array, lines: list[object], source: Source | None) -> None:
        self.cells = cells
        self.lines = lines
        self.source = source
        self.name = f"the tableau ({source.name})" if source else "the tableau"
        # Each distinct text is classified once. A missing value's code, -1, picks the last text.
        codes, distinct = pd.factorize(cells.ravel())
        self._codes = codes.reshape(cells.shape)
        self._texts = [*(str(cell).strip() for cell in distinct), ""]
        self.is_blank = np.array([not text for text in self._texts])[self._codes]
        self._is_number = np.array(list(map(is_numeral, self._texts)))
        self.is_number = self._is_number[self._codes]
        self.is_rate = self.is_number | np.isin(self._texts, DASHES)[self._codes]

    @classmethod
    def of(cls, table: object) -> _TableauCells:
        source = source_of(table)
        if isinstance(table, str | os.PathLike):
            table, source = read_cells(table)
        elif isinstance(table, np.ndarray | list | tuple):
            if (cells := np.asarray(table, object)).ndim != 2:
                raise InputError(
                    f"A tableau needs rows of equal length; its shape is {cells.shape}"
                )
            table = pd.DataFrame(cells)
        if not isinstance(table, pd.DataFrame):
            raise InputError(
                f"A tableau must be a DataFrame, an array or a path, not {type(table).__name__}"
            )
        first_column = pd.Series(table.iloc[:, :1].to_numpy(object).ravel()).dropna()
        starts_with_text = not all(is_numeral(str(cell)) for cell in first_column)
        cells, lines = as_printed(table, source, starts_with_text)
        return cls(cells, lines, source)

    def find_headings(self, words: re.Pattern[str]) -> list[tuple[int, int]]:
        """The (row, column) of the first short texts that hold one of the words."""
        texts = [
            "" if is_number else folded(text)
            for text, is_number in zip(self._texts, self._is_number, strict=True)
        ]
        fits = [
            len(text.split()) <= _MAX_HEADING_WORDS and bool(words.search(text)) for text in texts
        ]
        positions = np.argwhere(np.array(fits)[self._codes])[:_MAX_CANDIDATES]
        return [(row, column) for row, column in positions.tolist()]

    def numbers(self, rows: Array, columns: Array, title: str) -> Array:
        """A block of cells as the figures of supply, demand or costs."""
        block = self.cells[np.ix_(rows, columns)]

        def read(cells: Array, lines: list[object] | None, name: object) -> Array:
            frame = pd.DataFrame({name: cells}, lines).infer_objects()
            sheet = Sheet(with_source(frame, self.source), title, {})
            sheet.name = f"{title} in {self.name}"
            return sheet.rates(name, blank=np.inf) if title == "costs" else sheet.quantities(name)

        def read_column(k: int) -> Array:
            return read(block[:, k], [self.lines[row] for row in rows], int(columns[k]) + 1)

        return parse_body(block, lambda cells: read(cells, None, ""), read_column)

    def line(self, row: int) -> str:
        return f"{'line' if self.source else 'row'} {self.lines[row]}"


@dataclass(frozen=True)
class _TableauLayout:
    """The rates lie in these rows and columns. The margins hold the quantities."""

    rows: Array
    columns: Array
    header_row: int
    label_column: int
    margin_row: int
    margin_column: int
    is_transposed: bool


def _layout_by_headings(grid: _TableauCells) -> _TableauLayout | None:
    """The best layout whose margins are headed by a word for supply and a word for demand."""
    layouts = []
    for supply, demand in product(grid.find_headings(_SUPPLY), grid.find_headings(_DEMAND)):
        # `top` heads the margin column, and `left` labels the margin row.
        for top, left, is_transposed in ((supply, demand, False), (demand, supply, True)):
            top_row, margin_column = top
            margin_row, left_column = left
            if top_row >= margin_row or left_column >= margin_column:
                continue
            header_row, rows = _rate_rows(grid.is_number, grid.is_rate, grid.is_blank, top, left)
            label_column, columns = _rate_rows(
                grid.is_number.T, grid.is_rate.T, grid.is_blank.T, left[::-1], top[::-1]
            )
            if len(rows) and len(columns):
                layouts.append(
                    _TableauLayout(
                        rows,
                        columns,
                        header_row,
                        label_column,
                        margin_row,
                        margin_column,
                        is_transposed,
                    )
                )

    def rank(layout: _TableauLayout) -> tuple[int, int]:
        """The fewest gaps in the margins win, and then the topmost tableau."""
        gaps_down = (~grid.is_number[layout.rows, layout.margin_column]).sum()
        gaps_across = (~grid.is_number[layout.margin_row, layout.columns]).sum()
        return int(gaps_down + gaps_across), layout.margin_row

    return min(layouts, key=rank, default=None)


def _rate_rows(
    is_number: Array, is_rate: Array, is_blank: Array, top: tuple[int, int], left: tuple[int, int]
) -> tuple[int, Array]:
    """The header row and the rows of rates, under the margin whose heading is at `top`.

    `left` is the label of the other margin. On transposed masks this finds the columns.
    """
    header, margin_column = top
    margin_row, left_column = left
    body = slice(left_column + 1, None)
    # Under a heading that spans the columns comes the row that names each of them.
    while header + 1 < margin_row and not is_number[header + 1, margin_column]:
        row = header + 1
        has_rates = is_rate[row, body].any() and not is_blank[row, left_column]
        if has_rates and is_blank[header].sum() < 3:
            break
        is_dash = is_rate[row] & ~is_number[row]
        if (is_blank[row] | is_dash).all():
            break
        header = row
    rows = np.arange(header + 1, margin_row)
    if len(rows):
        has_label = ~is_blank[rows, : left_column + 1].all(axis=1)
        has_figures = is_number[rows, body].any(axis=1)
        return header, rows[has_figures | (has_label & is_rate[rows, body].any(axis=1))]
    # The other margin comes first, and the rates follow it.
    count = _leading_run(is_number[margin_row + 1 :, margin_column])
    return header, margin_row + 1 + np.arange(count)


def _leading_run(mask: Array) -> int:
    """How many entries at the start of a mask are true."""
    return int(np.append(mask, False).argmin())


def _layout_by_position(grid: _TableauCells) -> _TableauLayout:
    """Without headings, the margins are the last column and the last row that hold figures."""
    is_number = grid.is_number
    if is_number.sum() >= 3:
        row = int(np.flatnonzero(is_number.any(axis=1))[-1])
        column = int(np.flatnonzero(is_number.any(axis=0))[-1])
        rows = row - 1 - np.arange(_leading_run(is_number[:row, column][::-1]))
        columns = column - 1 - np.arange(_leading_run(is_number[row, :column][::-1]))
        # The first row and column are left for the labels, even if those are numbers.
        rows = rows[rows > 0][::-1]
        columns = columns[columns > 0][::-1]
        if len(rows) and len(columns) and _is_corner(grid, row, column, rows, columns):
            header = int(rows[0]) - 1
            label = int(columns[0]) - 1
            top = folded(grid.cells[header, column])
            left = folded(grid.cells[row, label])
            if is_number[row, label] and not grid.is_blank[header, label]:
                raise InputError(
                    f"The rows of {grid.name} have no names. Put them in a first column."
                )
            is_transposed = bool(_DEMAND.search(top) or _SUPPLY.search(left))
            if not (is_transposed or _SUPPLY.search(top) or _DEMAND.search(left)):
                warn(f"In {grid.name}, the last column was read as supply, the last row as demand.")
            return _TableauLayout(rows, columns, header, label, row, column, is_transposed)
    raise InputError(
        f"No supply column and demand row were found in {grid.name}. Head the one 'Supply' and "
        "the other 'Demand', with a figure for each supplier and consumer."
    )


def _is_corner(grid: _TableauCells, row: int, column: int, rows: Array, columns: Array) -> bool:
    """Whether two margins can meet at this cell: it holds no figure, zero, or the total of one."""
    if not grid.is_number[row, column]:
        return True
    at_row = np.array([row])
    at_column = np.array([column])
    margins = grid.numbers(rows, at_column, "costs"), grid.numbers(at_row, columns, "costs")
    return grid.numbers(at_row, at_column, "costs").item() in (
        0,
        *(margin.sum() for margin in margins),
    )


def _require_labels(grid: _TableauCells, layout: _TableauLayout) -> None:
    for row in layout.rows[grid.is_blank[layout.rows, layout.label_column]]:
        raise InputError(f"In {grid.name}, {grid.line(row)} has rates but no name")
    for column in layout.columns[grid.is_blank[layout.header_row, layout.columns]]:
        raise InputError(f"In {grid.name}, column {column + 1} has rates but no name")


def _warn_of_figures_beside(grid: _TableauCells, layout: _TableauLayout) -> None:
    rows = [layout.header_row, layout.margin_row, *layout.rows]
    columns = [layout.label_column, layout.margin_column, *layout.columns]
    is_left_out = grid.is_number.copy()
    is_left_out[np.ix_(rows, columns)] = False
    if count := int(is_left_out.sum()):
        row, column = np.argwhere(is_left_out)[0]
        warn(
            f"Figures outside {grid.name} were passed over: {count:,}, from "
            f"{shown(grid.cells[row, column])} in {grid.line(row)} on."
        )
