"""The hierarchies that a user gives, as tables whose columns run from fine to coarse."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading.argus import read_hrc
from nfold_apps.privacy.reading.intervals import factor_columns
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.source import source_of
from nfold_apps.tables.wording import plain, shown


def read_hierarchies(given: Any, tables: list[Table], renames: Renames) -> list[Table]:
    if isinstance(given, pd.DataFrame | str | os.PathLike):
        given = [given]
    entries = (
        given.items()
        if isinstance(given, Mapping)
        else (entry if isinstance(entry, tuple) else (None, entry) for entry in given or ())
    )
    hierarchies = []
    for k, (factor, source) in enumerate(entries):
        name = f"hierarchies[{k}]"
        if isinstance(source, str | os.PathLike) and str(source).lower().endswith(".hrc"):
            frame = read_hrc(source)
            factor = _factor_of_codes(frame, tables, str(source)) if factor is None else factor
            frame.columns = [
                factor,
                *(f"{factor} level {depth} ({k})" for depth in frame.columns[1:]),
            ]
        else:
            frame = without_row_numbers(to_frame(source, name, "group"))
            if source_of(frame):
                # Files often run from coarse to fine. A finer column never has fewer labels.
                frame = frame.iloc[:, np.argsort(-frame.nunique().to_numpy(), kind="stable")]
            frame = frame if factor is None else frame.rename(columns={frame.columns[0]: factor})
        if frame.empty:
            raise InputError(f"{name} is empty")
        hierarchies.append(Table(frame, name, renames))
    return hierarchies


def _factor_of_codes(hierarchy: pd.DataFrame, tables: list[Table], path: str) -> Hashable:
    """An .hrc file does not name its factor: take the one whose labels it lists."""
    codes = set(hierarchy.to_numpy(object).ravel())
    labels: dict[Hashable, set[str]] = {}
    for table in tables:
        for column in factor_columns(table):
            labels.setdefault(column, set()).update(map(str, table.frame[column].unique()))
    shares = {column: len(own & codes) for column, own in labels.items()}
    best = [column for column, share in shares.items() if 0 < share == max(shares.values())]
    if len({plain(column) for column in best}) != 1:
        raise InputError(
            f"Cannot tell which factor {os.path.basename(path)} belongs to. Name it, as in "
            f"--hierarchy FACTOR=FILE or hierarchies={{factor: file}}."
        )
    return best[0]


def finest_columns(hierarchies: list[Table]) -> dict[str, Hashable]:
    """For each column of a hierarchy, the factor that it groups."""
    finest: dict[str, Hashable] = {}
    for hierarchy in hierarchies:
        factor = hierarchy.frame.columns[0]
        for column in hierarchy.frame.columns:
            if plain(finest.setdefault(plain(column), factor)) != plain(factor):
                raise InputError(
                    f"The column {shown(column)} belongs to hierarchies with different first "
                    "columns. Start each hierarchy of a factor with its finest column."
                )
    return finest
