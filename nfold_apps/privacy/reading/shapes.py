"""Which columns of a frame hold labels and which figures, and whether it is a crosstab."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading import headers, marks
from nfold_apps.tables.source import source_of
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY, folded, total_likeness
from nfold_apps.tables.wording import plain

_SAMPLE = 300
# A few cells of a column of figures may hold a mark that we do not know.
_MOST_STRANGE_SHARE = 0.34
# Rounding keeps a total column this near to the sum of the others.
_NEAR_TOTAL = 0.1
_LEVEL_HEADER = re.compile(
    r"(aged? |under |over |q|fy ?|y)?\d.*|(fe)?males?|(wo)?men|boys|girls|[mf]|yes|no|unknown|other"
)


@dataclass(frozen=True)
class Shape:
    """Positions of columns: labels, figures that could be counts, and rates and the like."""

    labels: list[int]
    figures: list[int]
    derived: list[int]


def holds_figures(cells: pd.Series) -> bool:
    """Whether a column's cells are numbers and marks, bar a few."""
    if cells.dtype.kind in "iuf":
        return True
    if cells.dtype.kind != "O" or isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    texts = [str(cell) for cell in cells.iloc[:: len(cells) // _SAMPLE + 1].dropna()]
    numbers = sum(map(marks.is_figure, texts))
    strange = [t for t in texts if not (marks.is_figure(t) or marks.stands_for_figure(t))]
    if not numbers:  # A column that is hidden throughout, unlike one of labels such as F and D.
        return len(set(texts)) <= 1 and all(map(marks.is_mark, texts))
    # One unknown mark may stand in most cells.
    share = min(len(strange) / len(texts), len(set(strange)) / len(set(texts)))
    return share <= _MOST_STRANGE_SHARE or not re.search(r"\w", "".join(strange))


def shape_of(frame: pd.DataFrame, known_labels: Collection[str]) -> Shape:
    """`known_labels` are the plain names of columns that the user has said hold no figures."""
    names = list(frame.columns)
    columns = [frame.iloc[:, k] for k in range(len(names))]
    numeric = [k for k, cells in enumerate(columns) if holds_figures(cells)]
    # An empty column among the labels is a label that these rows do not use.
    last_text = max(set(range(len(names))) - set(numeric), default=-1)
    numeric = [k for k in numeric if k > last_text or columns[k].notna().any()]
    labels = [k for k in range(len(names)) if k not in numeric or plain(names[k]) in known_labels]
    for k in [k for k in numeric if k not in labels]:
        # Headers such as "Year 7" and "Age 0-4" are levels of a crosstab.
        is_named = not re.search(r"\s\d", str(names[k])) and headers.reads_as(
            headers.NUMBERED_LABEL, names[k]
        )
        is_leading = all(before in labels for before in range(k))
        is_flag = headers.reads_as(headers.NOTE, names[k])
        if is_flag or (k < numeric[-1] and _is_label(frame, labels, k, is_named, is_leading)):
            labels.append(k)
    rest = [k for k in numeric if k not in labels]
    derived = [k for k in rest if _is_derived(frame, k)]
    derived = derived if len(derived) < len(rest) else []
    return Shape(sorted(labels), [k for k in rest if k not in derived], derived)


def _is_label(frame: pd.DataFrame, labels: list[int], k: int, is_named: bool, leads: bool) -> bool:
    """Whether a column of numbers labels the rows: by its name, or as the rows need it."""
    if headers.reads_as(headers.COUNT, frame.columns[k]):
        return False
    if not labels:
        return True
    is_among = any(
        other > k and not headers.reads_as(headers.NOTE, frame.columns[other]) for other in labels
    )
    if is_named and (is_among or headers.reads_as(headers.CODE, frame.columns[k])):
        return True
    repeats = frame.iloc[:, k].nunique() <= len(frame) / 2
    if is_named and frame.iloc[:, k].nunique() == 1 < len(frame):
        return True
    return (is_named or (leads and repeats)) and bool(frame.iloc[:, labels].duplicated().any())


def _is_derived(frame: pd.DataFrame, k: int) -> bool:
    name, cells = frame.columns[k], frame.iloc[:_SAMPLE, k].dropna().astype(str)
    is_level = re.match(r"[<>≤≥]?\s*\d+%?\s*([-\u2013+]|to|or|$)", str(name))  # Such as 10-20%.
    is_named = headers.reads_as(headers.DERIVED, name) and not is_level
    return bool(is_named or cells.str.endswith("%").any())


def crosstab_evidence(frame: pd.DataFrame, figures: list[int], labels: set[str]) -> str | None:
    """Why several columns of figures are levels of one factor. `labels` are other frames'."""
    names, source = frame.columns[figures], source_of(frame)
    likeness = total_likeness(pd.Index(list(map(str, names))))
    if (source and (source.headings or source.spanner)) or any(frame.columns.names):
        return "its header names a factor"
    if not str(frame.columns[0]).strip() or re.search(r"\\|\s/\s", str(frame.columns[0])):
        return "its corner says so"
    if likeness.max() == NAMES_TOTAL or _has_total_column(frame, figures, likeness):
        return "one column is the total of the others"
    own = [folded(name) for name, like in zip(names, likeness, strict=True) if like == ORDINARY]
    if all(name in labels for name in own) or all(map(_LEVEL_HEADER.fullmatch, own)):
        return "its headers are labels"
    return None


def _has_total_column(frame: pd.DataFrame, figures: list[int], likeness: Array) -> bool:
    cells = frame.iloc[:_SAMPLE, figures].astype(str).replace(r"[,\s]|\(.*", "", regex=True)
    values = cells.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    is_full, sums = ~np.isnan(values).any(axis=1), np.nansum(values, axis=1)
    for k in range(len(figures)) if len(figures) > 2 else ():
        own = values[:, k]
        excess = (2 * own - sums) / np.maximum(np.abs(own), 1)
        is_named = likeness[k] > ORDINARY
        if is_full.any() and (is_named or is_full.sum() > 1):
            if np.median(np.abs(excess[is_full])) <= _NEAR_TOTAL * is_named and own[is_full].any():
                return True
        elif is_named and not (excess < -_NEAR_TOTAL).any():
            return True
    return False


def filled_down(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[object]]:
    """Repeat outer labels that are printed once for a run of rows. Also name those columns."""
    stub = 0
    while stub < frame.shape[1] and not holds_figures(frame.iloc[:, stub].dropna()[-_SAMPLE:]):
        stub += 1
    stub = max(stub, min(2, frame.shape[1] - 1))
    filled, names = frame, []
    for k in reversed(range(stub - 1)):
        cells = frame.iloc[:, k]
        is_blank = cells.isna().to_numpy()
        if not is_blank.any() or is_blank[0] or headers.reads_as(headers.NOTE, frame.columns[k]):
            continue
        starts = ~is_blank & (total_likeness(pd.Index(cells.fillna("-"))) == ORDINARY)
        runs = int((starts[:-1] & is_blank[1:]).sum())
        is_repeated = (cells.to_numpy()[1:] == cells.to_numpy()[:-1])[~is_blank[1:]].any()
        # A row with no label further in is a total, whatever stands above it.
        has_inner = frame.iloc[:, k + 1 : stub].notna().any(axis=1).to_numpy()
        is_ditto = is_blank & has_inner
        if (
            is_ditto.any()
            and not is_repeated
            and (runs == starts.sum() or 1 < runs >= starts.sum() / 2)
        ):
            filled = filled.copy() if filled is frame else filled
            filled.isetitem(k, cells.ffill().where(~is_blank | has_inner))
            names.append(frame.columns[k])
    if names and filled.iloc[:, :stub].duplicated().sum() > frame.iloc[:, :stub].duplicated().sum():
        return frame, []
    return filled, names[::-1]
