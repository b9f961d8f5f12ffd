"""The ledger: every cell of the input is counted as one kind, and no mark may go unaudited.

A reading that finds nothing looks safe. So a mark that did not become a hidden figure, or a ratio
that is hidden with one, is an objection to the verdict "safe".
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from nfold_apps.privacy.reading import headers, marks
from nfold_apps.privacy.reading.column_figures import has_symbols, hiding_marks
from nfold_apps.privacy.reading.frames import Part
from nfold_apps.privacy.reading.options import ReadingOptions
from nfold_apps.privacy.reading.shapes import holds_figures
from nfold_apps.privacy.release import PRINTED, Account
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Table
from nfold_apps.tables.source import Lines, Source
from nfold_apps.tables.wording import listing, plain, shown

LABELS = "labels"
PRINTED_FIGURES = "printed figures"
HIDDEN_FIGURES = "hidden figures"
RATIOS = "ratios"
OTHER_FIGURES = "other figures"
NOTES = "notes"
NOT_AUDITED = "not audited"
_KINDS = (LABELS, PRINTED_FIGURES, HIDDEN_FIGURES, RATIOS, OTHER_FIGURES, NOTES, NOT_AUDITED)

# The number of cells of each kind.
Ledger = Counter[str]


def in_words(ledger: Ledger) -> str:
    shown_kinds = (k for k in _KINDS if ledger[k] or k in (PRINTED_FIGURES, HIDDEN_FIGURES))
    counts = ", ".join(f"{kind} {ledger[kind]:,}" for kind in shown_kinds)
    return f"All {ledger.total():,} cells of the input are accounted for: {counts}."


def count_figures(parts: Sequence[Part]) -> Ledger:
    ledger = Ledger()
    for block in (block for part in parts for block in part.release.blocks):
        is_printed = (block.given == PRINTED) | (block.lower == block.upper)
        ledger[PRINTED_FIGURES] += int((is_printed & (block.rows >= 0)).sum())
        ledger[HIDDEN_FIGURES] += int((~is_printed & (block.rows >= 0)).sum())
    return ledger


def count_columns(
    table: Table,
    audited: Collection[Hashable],
    failed: Collection[Hashable],
    parts: Sequence[Part],
    options: ReadingOptions,
    account: Account,
) -> Ledger:
    """Count the cells of a table's other columns, and object to the marks among them.

    `failed` are the columns whose reading failed, to which there is an objection already.
    """
    ledger = Ledger()
    left_out = {*options.flags, *(name for part in parts for name in part.left_out)}
    ratios = {name for part in parts for name in part.ratios}
    source = table.source
    for column, cells in table.frame.items():
        if column in audited:
            continue
        is_label = plain(column) not in map(plain, left_out)
        if column in failed:
            kind = NOT_AUDITED
        elif is_label:
            kind = LABELS
        elif not holds_figures(cells) or headers.reads_as(headers.FLAG, column):
            kind = NOTES
        else:
            is_ratio = column in ratios or headers.reads_as(headers.DERIVED, column)
            kind = RATIOS if is_ratio else OTHER_FIGURES
        ledger[kind] += int(cells.count())
        is_declared = plain(column) in options.labels or headers.reads_as(
            headers.NUMBERED_LABEL if is_label else headers.NOTE, column
        )
        is_suspect = kind in (NOTES, LABELS) and not is_declared and has_symbols(cells)
        if is_suspect and (kind == NOTES or holds_figures(cells)):
            account.objections.append(
                f"{table.name}: the column {shown(column)} has numbers and marks, but was read as "
                f"{kind}, so its marks were not audited. If it holds figures, remove the other "
                f"text from it. If it holds labels, name it in {option('factors')}."
            )
        is_concealed = source is not None and any(name == column for _, name in source.concealed)
        if is_concealed and kind == OTHER_FIGURES and any(map(has_hidden_figures, parts)):
            account.objections.append(
                f"{table.name}: the column {shown(column)} holds figures that the page does not "
                "show, and they were not audited. Remove them from the file."
            )
    return ledger


def has_hidden_figures(part: Part) -> bool:
    return any(((b.lower < b.upper) & (b.rows >= 0)).any() for b in part.release.blocks)


def seems_to_hide(frame: pd.DataFrame) -> bool:
    """Whether a table that could not be read seems to hide a figure."""
    columns = (cells for _, cells in frame.items())
    return any(has_symbols(c) or (holds_figures(c) and hiding_marks(c).any()) for c in columns)


def count_surroundings(source: Source, account: Account) -> Ledger:
    """Count what a file holds around a table, and object to marks that stand there as figures."""
    ledger = Ledger({LABELS: source.header_cells})
    account.doubts += source.doubts
    skipped = [(f"{source.name}#{name}", lines) for name, lines in source.skipped]
    for name, lines in ((source.title, source.passed_over), *skipped):
        ledger[NOTES] += sum(len(cells) for _, cells in lines)
        if numbers := list(_lines_with_marks(lines)):
            account.objections.append(
                f"{name}: line {listing(map(str, numbers), len(numbers))} lies outside the table, "
                "but has a mark in the place of a figure, which was not audited. Move it into the "
                "table, or give it as a table of its own."
            )
    return ledger


def _lines_with_marks(lines: Lines) -> Iterator[int]:
    """The lines that have labels, and then only figures and marks of suppression."""
    for number, cells in lines:
        is_mark = np.array([marks.is_suppression_symbol(cell) for cell in cells])
        is_figure = is_mark | np.array([marks.is_figure(cell) for cell in cells])
        if is_mark[1:].any() and not is_mark[0] and is_figure[np.argmax(is_mark) :].all():
            yield number
