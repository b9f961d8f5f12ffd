"""Heading rows: lone labels in a table's body, each of which names the rows below it.

A row of blank figures may just as well be a suppressed one. So such rows are headings only if they
divide the body from its top on, and something else in the table speaks for that.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.layout.cell_kinds import holds_entries, is_entry, is_mark, where
from nfold_apps.tables.layout.settings import SETTINGS

_GRAND_TOTAL = re.compile(r"(?i)(grand )?total|all|overall|insgesamt|ensemble|totaa?l[et]?")


def headings_of(body: pd.DataFrame) -> pd.DataFrame | None:
    """For each row of data, the headings above it from the outermost in. None if there are none."""
    texts = lone_texts(body)
    is_heading = texts.notna().to_numpy().copy()
    if not is_heading[:2].any() or is_heading.all():
        return None
    # What follows the last row of data heads nothing.
    is_heading[np.flatnonzero(~is_heading)[-1] :] = False
    data = body[~is_heading]
    sample = data.iloc[: SETTINGS.sample_rows]
    has_figures = np.array([holds_entries(column) for _, column in sample.items()])
    has_figures[0] = False
    runs = np.flatnonzero(np.diff(is_heading, prepend=False, append=False)).reshape(-1, 2)
    depth = int(np.diff(runs).max(initial=0))
    if len(runs) < 2 or depth > SETTINGS.max_heading_depth or not has_figures.any():
        return None
    sections = np.searchsorted(runs[:, 1], np.flatnonzero(~is_heading), side="right")
    stub = data.loc[:, ~has_figures]
    # A total before the first heading, or a single one at the end, is under none of them.
    labels = stub.ffill(axis=1).iloc[:, -1]
    if _GRAND_TOTAL.fullmatch(str(labels.iloc[-1])) and (labels == labels.iloc[-1]).sum() == 1:
        sections[-1] = 0
    if not (
        texts[is_heading].str.endswith(":").all()
        or _tell_rows_apart(stub, sections)
        or _are_no_data(data.loc[:, has_figures], sections)
    ):
        return None
    # A run of fewer headings replaces the innermost ones.
    paths: list[list[str | None]] = [[None] * depth]
    for start, stop in runs:
        paths.append([*paths[-1][: depth - (stop - start)], *texts.iloc[start:stop]])
    headings = np.array(paths, object)[sections]
    headings[sections == 0] = labels.to_numpy(object)[sections == 0, None]
    names = ["heading", *(f"heading {k}" for k in range(2, depth + 1))]
    return pd.DataFrame(headings, data.index, names)


def lone_texts(cells: pd.DataFrame) -> pd.Series:
    """The text of each row that has just one, in the stub or merged over the figures."""
    is_filled = cells.notna().to_numpy()
    is_candidate = is_filled.sum(axis=1) == 1
    if cells.shape[1] > 2:
        is_candidate |= (cells.iloc[:, -1] == cells.iloc[:, -2]).to_numpy(bool, na_value=False)
    rows = cells[is_candidate].to_numpy(object, na_value="")
    firsts = rows[np.arange(len(rows)), is_filled[is_candidate].argmax(axis=1)]
    is_lone = ((rows == firsts[:, None]) | (rows == "")).all(axis=1)
    is_label = (rows[:, 0] != "") & (rows[:, 1:] == "").all(axis=1)
    is_lone &= is_label | ~where(pd.Series(firsts), is_entry)
    texts = np.full(len(cells), None, object)
    texts[np.flatnonzero(is_candidate)[is_lone]] = firsts[is_lone]
    return pd.Series(texts, cells.index, object)


def _tell_rows_apart(stub: pd.DataFrame, sections: Array) -> bool:
    """Whether labels repeat, but never within a section."""
    keys = stub.ffill().assign(section=sections)
    return bool(keys.iloc[:, :-1].duplicated().any() and not keys.duplicated().any())


def _are_no_data(figures: pd.DataFrame, sections: Array) -> bool:
    """Whether the table hides figures by marks and not by blanks, or its sections have one sum."""
    if figures.isna().any(axis=None) or np.bincount(sections)[1:].min() < 2:
        return False
    # A dash or a dot often stands for zero.
    if any(where(column, _is_plain_mark).any() for _, column in figures.items()):
        return True
    sums = figures.apply(pd.to_numeric, errors="coerce").groupby(sections).sum().to_numpy()
    return bool((sums == sums[0]).all() and sums.any())


def _is_plain_mark(text: str) -> bool:
    return is_mark(text) and bool(text.strip("-\u2013\u2014\u2212."))
