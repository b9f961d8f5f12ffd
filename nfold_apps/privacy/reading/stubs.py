"""Complete a table's stub, so that each row has labels of its own and each total has a row."""

from __future__ import annotations

import re
from itertools import takewhile

import numpy as np
import pandas as pd

from nfold_apps.privacy.reading.column_figures import hiding_marks
from nfold_apps.privacy.reading.shapes import holds_figures
from nfold_apps.privacy.release import Account
from nfold_apps.tables.frames import Table
from nfold_apps.tables.vocabulary import ORDINARY, is_of_which, total_likeness
from nfold_apps.tables.wording import shown

# The marks that stand for a suppressed label, and are no ordinary one.
_HIDDEN_LABELS = ("[c]", "[x]", "(D)", "*", "Suppressed", "[REDACTED]")
# A column's total in its header, as in "Cases (N=200)".
_TOTAL_IN_HEADER = re.compile(r"\b[nN]\s*=\s*(\d+(?:,\d{3})*)")
# A column with more labels than this is not searched for "of which" rows.
_MOST_LABELS = 300


def completed_stub(table: Table, account: Account) -> Table:
    frame = table.frame
    width = len(list(takewhile(lambda pair: not holds_figures(pair[1]), frame.items())))
    if not 0 < width < frame.shape[1]:
        return table
    for k in range(width):
        frame = _with_repeats_told_apart(frame, k, width, table.source is not None, account)
    return table.with_frame(_with_totals_of_header(frame, width, account))


def _with_repeats_told_apart(
    frame: pd.DataFrame, k: int, width: int, has_lines: bool, account: Account
) -> pd.DataFrame:
    """A suppressed label that repeats gets its line, and an "of which" row the label above."""
    cells = frame.iloc[:, k]
    labels = pd.Index(cells.dropna().unique()) if cells.dtype.kind == "O" else pd.Index([])
    hidden = list(labels[labels.isin(_HIDDEN_LABELS)]) if has_lines else []
    parts = list(filter(is_of_which, labels)) if len(labels) <= _MOST_LABELS else []
    if not (hidden or parts):
        return frame
    is_repeated = frame.iloc[:, :width].duplicated(keep=False)
    is_hidden, is_part = cells.isin(hidden) & is_repeated, cells.isin(parts)
    if not (is_hidden | (is_part & is_repeated)).any():
        return frame
    texts = cells.astype(object)
    above = cells.mask(is_part).ffill().astype(str)
    texts = texts.mask(is_hidden, cells.astype(str) + " line " + frame.index.astype(str))
    frame = frame.copy()
    frame.isetitem(k, texts.mask(is_part, cells.astype(str) + " (" + above + ")"))
    account.facts.append(
        f"Rows that repeat their {shown(frame.columns[k])} are named by their place."
    )
    return frame


def _with_totals_of_header(frame: pd.DataFrame, width: int, account: Account) -> pd.DataFrame:
    """A first row for the totals that the header gives, if the table hides figures and has none."""
    found = [_TOTAL_IN_HEADER.search(str(name)) for name in frame.columns[width:]]
    if not any(found) or not any(hiding_marks(c).any() for _, c in frame.iloc[:, width:].items()):
        return frame
    if (total_likeness(pd.Index(frame.iloc[:, width - 1].dropna().unique())) > ORDINARY).any():
        return frame
    row = [*["Total"] * width, *(match[1].replace(",", "") if match else None for match in found)]
    line = frame.index[0] - 1 if frame.index.dtype.kind == "i" else "of headers"
    result = pd.concat([pd.DataFrame(np.array([row], object), [line], frame.columns), frame])
    result.attrs = frame.attrs
    account.facts.append("The N in each header is that column's total.")
    return result
