"""The rows of the release as it was given, each with its range and its verdict."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nfold_apps.privacy.auditing.verdicts import PUBLISHED, VERDICTS, Verdicts
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import plain


def published_rows(audit: Verdicts) -> pd.DataFrame:
    """In their order. Where there are several frames, a first column names each row's."""
    tables = list({id(b.table): b.table for b in audit.variables.release.blocks}.values())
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
