"""transport.from_tableau: the textbook's one grid, with a supply column and a demand row."""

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
_LONGEST_HEADER = 5
_MOST_CANDIDATES = 12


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
    grid = _Grid.of(table)
    if (layout := _by_headers(grid)) is None:
        # Some sheets run from right to left.
        mirrored = _Grid(grid.cells[:, ::-1], grid.lines, grid.source)
        layout = _by_headers(mirrored)
        grid, layout = (mirrored, layout) if layout else (grid, _by_position(grid))
    rows, columns = layout.rows, layout.columns
    labels = [grid.cells[rows, layout.label_column], grid.cells[layout.header_row, columns]]
    _require_labels(grid, layout)
    # Each margin is read as what it holds, since only a supply may be infinite.
    names = ("demand", "supply") if layout.is_transposed else ("supply", "demand")
    margins = [
        grid.numbers(rows, np.array([layout.margin_column]), names[0]).ravel(),
        grid.numbers(np.array([layout.margin_row]), columns, names[1]).ravel(),
    ]
    rates = grid.numbers(rows, columns, "costs")
    if layout.is_transposed:
        labels, margins, rates = labels[::-1], margins[::-1], rates.T
    _warn_of_figures_beside(grid, layout)
    suppliers, consumers = (pd.Index(own.tolist(), tupleize_cols=False) for own in labels)
    held, wanted = (own.astype(np.int64) if np.isfinite(own).all() else own for own in margins)
    i, j = np.nonzero(np.isfinite(rates))
    return (
        pd.DataFrame({"supplier": suppliers, "quantity": held}),
        pd.DataFrame({"consumer": consumers, "quantity": wanted}),
        pd.DataFrame(
            {"supplier": suppliers[i], "consumer": consumers[j], "unit_cost": rates[i, j]}
        ),
    )


class _Grid:
    """All cells, headers and labels too, with the number by which errors call each row."""

    def __init__(self, cells: Array, lines: list[object], source: Source | None) -> None:
        self.cells, self.lines, self.source = cells, lines, source
        self.name = f"the tableau ({source.name})" if source else "the tableau"
        codes, kinds = pd.factorize(cells.ravel())
        self._codes = codes.reshape(cells.shape)
        self._texts = [*(str(kind).strip() for kind in kinds), ""]
        self.is_blank = np.array([not text for text in self._texts])[self._codes]
        self._is_number = np.array(list(map(is_numeral, self._texts)))
        self.is_number = self._is_number[self._codes]
        self.is_rate = self.is_number | np.isin(self._texts, DASHES)[self._codes]

    @classmethod
    def of(cls, table: object) -> _Grid:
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
        cells, lines = table.to_numpy(object), table.index.tolist()
        is_bare = all(axis.dtype.kind == "i" for axis in table.axes)
        has_labels = not all(map(is_numeral, map(str, pd.Series(cells[:, :1].ravel()).dropna())))
        if is_bare and (has_labels or source):
            return cls(cells, lines, source)
        # pandas names a column that has no header "Unnamed: 3".
        header = [None if re.fullmatch(r"Unnamed: \d+", str(c)) else c for c in table.columns]
        cells, lines = np.vstack([np.array([header], object), cells]), ["of headers", *lines]
        if is_bare or table.index.dtype.kind != "i":
            cells = np.column_stack([np.array([None, *table.index], object), cells])
        return cls(cells, lines, source)

    def places_of(self, words: re.Pattern[str]) -> list[tuple[int, int]]:
        texts = ["" if n else folded(t) for t, n in zip(self._texts, self._is_number, strict=True)]
        fits = [len(text.split()) <= _LONGEST_HEADER and bool(words.search(text)) for text in texts]
        places = np.argwhere(np.array(fits)[self._codes])[:_MOST_CANDIDATES]
        return [(row, column) for row, column in places.tolist()]

    def numbers(self, rows: Array, columns: Array, title: str) -> Array:
        """A block of cells as the figures of supply, demand or costs."""
        block = self.cells[np.ix_(rows, columns)]

        def read(cells: Array, lines: list[object] | None, name: object) -> Array:
            frame = pd.DataFrame({name: cells}, lines).infer_objects()
            sheet = Sheet(with_source(frame, self.source), title, {})
            sheet.name = f"{title} in {self.name}"
            return sheet.rates(name, blank=np.inf) if title == "costs" else sheet.quantities(name)

        try:
            return read(block.ravel(), None, "").reshape(block.shape)
        except InputError:  # One column at a time is slow, but says where the fault is.
            lines = [self.lines[row] for row in rows]
            own = zip(block.T, columns.tolist(), strict=True)
            return np.column_stack([read(cells, lines, k + 1) for cells, k in own])

    def line(self, row: int) -> str:
        return f"{'line' if self.source else 'row'} {self.lines[row]}"


@dataclass(frozen=True)
class _Layout:
    """The rates lie in these rows and columns. The margins hold the quantities."""

    rows: Array
    columns: Array
    header_row: int
    label_column: int
    margin_row: int
    margin_column: int
    is_transposed: bool


def _by_headers(grid: _Grid) -> _Layout | None:
    """The first grid whose margins are headed by a word for supply and a word for demand."""
    layouts = []
    for supply, demand in product(grid.places_of(_SUPPLY), grid.places_of(_DEMAND)):
        for top, left, is_transposed in ((supply, demand, False), (demand, supply, True)):
            if top[0] < left[0] and left[1] < top[1]:
                down = _span(grid.is_number, grid.is_rate, grid.is_blank, top, left)
                views = (grid.is_number.T, grid.is_rate.T, grid.is_blank.T)
                across = _span(*views, left[::-1], top[::-1])
                if len(down[1]) and len(across[1]):
                    ends = down[0], across[0], left[0], top[1]
                    layouts.append(_Layout(down[1], across[1], *ends, is_transposed))

    def rank(layout: _Layout) -> tuple[int, int]:
        margins = (
            grid.is_number[layout.rows, layout.margin_column],
            grid.is_number[layout.margin_row, layout.columns],
        )
        return sum(int((~own).sum()) for own in margins), layout.margin_row

    return min(layouts, key=rank, default=None)


def _span(
    is_number: Array, is_rate: Array, is_blank: Array, top: tuple[int, int], left: tuple[int, int]
) -> tuple[int, Array]:
    """The row of headers and the rows of rates, under the margin whose header is at `top`.

    `left` is the label of the other margin. On transposed arrays this finds the columns.
    """
    header, margin, inner = top[0], top[1], slice(left[1] + 1, None)
    # Under a name that spans the columns comes the row of their own names.
    while header + 1 < left[0] and not is_number[header + 1, margin]:
        row = header + 1
        if is_rate[row, inner].any() and not is_blank[row, left[1]] and is_blank[header].sum() < 3:
            break
        if (is_blank[row] | (is_rate[row] & ~is_number[row])).all():
            break
        header = row
    rows = np.arange(header + 1, left[0])
    if len(rows):
        has_label = ~is_blank[rows, : left[1] + 1].all(axis=1)
        has_figures = is_number[rows, inner].any(axis=1)
        return header, rows[has_figures | (has_label & is_rate[rows, inner].any(axis=1))]
    # The other margin comes first, and the rates follow it.
    return header, left[0] + 1 + np.arange(np.append(is_number[left[0] + 1 :, margin], 0).argmin())


def _by_position(grid: _Grid) -> _Layout:
    """With no such words, the margins are the last column and row that are full of figures."""
    is_number = grid.is_number
    if is_number.sum() >= 3:
        row = int(np.flatnonzero(is_number.any(axis=1))[-1])
        column = int(np.flatnonzero(is_number.any(axis=0))[-1])
        rows = row - 1 - np.arange(np.append(is_number[:row, column][::-1], 0).argmin())
        columns = column - 1 - np.arange(np.append(is_number[row, :column][::-1], 0).argmin())
        rows, columns = rows[rows > 0][::-1], columns[columns > 0][::-1]
        if len(rows) and len(columns) and _is_corner(grid, row, column, rows, columns):
            header, label = int(rows[0]) - 1, int(columns[0]) - 1
            said = [folded(grid.cells[header, column]), folded(grid.cells[row, label])]
            if is_number[row, label] and not grid.is_blank[header, label]:
                raise InputError(
                    f"The rows of {grid.name} have no names. Put them in a first column."
                )
            is_transposed = bool(_DEMAND.search(said[0]) or _SUPPLY.search(said[1]))
            if not (is_transposed or _SUPPLY.search(said[0]) or _DEMAND.search(said[1])):
                warn(f"In {grid.name}, the last column was read as supply, the last row as demand.")
            return _Layout(rows, columns, header, label, row, column, is_transposed)
    raise InputError(
        f"No supply column and demand row were found in {grid.name}. Head the one 'Supply' and "
        "the other 'Demand', with a figure for each supplier and consumer."
    )


def _is_corner(grid: _Grid, row: int, column: int, rows: Array, columns: Array) -> bool:
    """Where two margins meet there is no figure, or their total."""
    if not grid.is_number[row, column]:
        return True
    at_row, at_column = np.array([row]), np.array([column])
    margins = grid.numbers(rows, at_column, "costs"), grid.numbers(at_row, columns, "costs")
    return grid.numbers(at_row, at_column, "costs").item() in (0, *(own.sum() for own in margins))


def _require_labels(grid: _Grid, layout: _Layout) -> None:
    for row in layout.rows[grid.is_blank[layout.rows, layout.label_column]]:
        raise InputError(f"In {grid.name}, {grid.line(row)} has rates but no name")
    for column in layout.columns[grid.is_blank[layout.header_row, layout.columns]]:
        raise InputError(f"In {grid.name}, column {column + 1} has rates but no name")


def _warn_of_figures_beside(grid: _Grid, layout: _Layout) -> None:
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
