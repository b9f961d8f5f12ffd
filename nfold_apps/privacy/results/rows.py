"""The rows of the release as it was given, each with its range and its verdict."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nfold_apps.privacy.auditing.verdicts import PUBLISHED, VERDICTS, Verdicts
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import interval, plain

# The column of `figures_as_text` beside the factors.
FIGURE = "nfold_apps figure"


def figures_as_text(audit: Verdicts) -> pd.DataFrame:
    """The factors and the text of each published row, in their order; then of any other cells."""
    release, frames = audit.variables.release, []
    for table in release.tables:
        blocks = [block for block in release.blocks if block.table is table]
        labels = [release.labelled(b.pattern, np.flatnonzero(b.rows >= 0)) for b in blocks]
        order = np.argsort(np.concatenate([block.rows[block.rows >= 0] for block in blocks]))
        frame = pd.concat([part.astype(object) for part in labels]).iloc[order]
        results = row_results(audit, table)
        frame[FIGURE] = _texts(results["lower"], results["upper"], results["verdict"])
        if release.trusts_print and (count := table.find("count")) is not None:
            is_printed = (results["verdict"] == "published") & (results["lower"] < results["upper"])
            frame[FIGURE] = np.where(is_printed, table.frame[count].astype(str), frame[FIGURE])
        frames.append(frame)
    if all(block.pattern != release.inner for block in release.blocks):
        cells = audit.cells
        frames.insert(0, cells[list(release.columns)].astype(object))
        frames[0][FIGURE] = _texts(
            *(cells[release.result_name(n)] for n in ("lower", "upper", "verdict"))
        )
    return pd.concat(frames, ignore_index=True)


def _texts(lower: pd.Series, upper: pd.Series, verdicts: pd.Series) -> list[str]:
    return [
        interval(low, high) + (f" ({verdict})" if verdict in ("exposed", "undecided") else "")
        for low, high, verdict in zip(lower, upper, verdicts, strict=True)
    ]


def published_rows(audit: Verdicts) -> pd.DataFrame:
    """In their order. Where there are several frames, a first column names each row's."""
    tables = audit.variables.release.tables
    frames = [table.frame for table in tables]
    rows = pd.concat([frame.astype(object) for frame in frames] if len(frames) > 1 else frames)
    taken = set(map(plain, rows.columns))

    def unused_name(name: str) -> str:
        return unused_name(f"audit {name}") if name in taken else name

    results = pd.concat([row_results(audit, table) for table in tables], ignore_index=True)
    parts = [rows.reset_index(drop=True), results.rename(columns=unused_name)]
    if len(tables) > 1:
        names = np.repeat([table.name for table in tables], list(map(len, tables)))
        parts.insert(0, pd.DataFrame({unused_name("table"): names}))
    return pd.concat(parts, axis=1)


def row_results(audit: Verdicts, table: Table) -> pd.DataFrame:
    """The range and the verdict of each row of one frame."""
    variables, bounds = audit.variables, np.zeros((2, len(table)))
    is_sharp, codes = np.ones(len(table), bool), np.full(len(table), PUBLISHED)
    for block in (block for block in variables.release.blocks if block.table is table):
        places = np.flatnonzero(block.rows >= 0)
        rows, first = block.rows[places], variables.equations.first.get(block.pattern)
        if first is None:
            bounds[:, rows] = block.lower[places]
        else:
            bounds[:, rows] = audit.intervals.bounds[:, first + places]
            is_sharp[rows] = ~audit.intervals.is_open(first + places).any(axis=0)
            codes[rows] = audit.codes[first + places]
    lower, upper = map(variables.amounts, bounds)
    verdicts = pd.Index(VERDICTS).take(codes)
    return pd.DataFrame({"lower": lower, "upper": upper, "sharp": is_sharp, "verdict": verdicts})
