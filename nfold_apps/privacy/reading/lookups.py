"""The hierarchies that a user gives, as tables whose columns run from fine to coarse."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading.hrc import read_hrc
from nfold_apps.privacy.reading.options import mark_key
from nfold_apps.privacy.reading.stack import Stack
from nfold_apps.privacy.release import Account
from nfold_apps.spelling import spelled
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.source import source_of
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY, total_likeness
from nfold_apps.tables.wording import plain, shown

# A hierarchy's factor, if it is named, and its table or path.
Entry = tuple[Hashable | None, object]


def entries_of(given: Any) -> list[Entry]:
    if isinstance(given, pd.DataFrame | str | os.PathLike):
        given = [given]
    if isinstance(given, Mapping):
        return list(given.items())
    return [entry if isinstance(entry, tuple) else (None, entry) for entry in given or ()]


def read_lookups(
    entries: list[Entry], stack: Stack, renames: Renames, account: Account
) -> list[Table]:
    lookups = []
    for k, (factor, source) in enumerate(entries):
        name = f"hierarchies[{k}]"
        if isinstance(source, str | os.PathLike) and str(source).lower().endswith(".hrc"):
            frame, factor = _from_hrc(source, factor, stack)
            frame.columns = [factor, *(f"{factor} level {n} ({k})" for n in frame.columns[1:])]
        else:
            frame = without_row_numbers(to_frame(source, name, "group"))
            if source_of(frame):
                # Files often run from coarse to fine. A finer column never has fewer labels.
                frame = frame.iloc[:, np.argsort(-frame.nunique().to_numpy(), kind="stable")]
            frame = frame if factor is None else frame.rename(columns={frame.columns[0]: factor})
        if frame.empty:
            raise InputError(f"{name} is empty")
        if frame.shape[1] < 2:
            raise InputError(f"{name} needs at least two columns, from fine to coarse")
        lookups.append(_without_sums(Table(frame, name, renames), stack, account))
    return lookups


def _from_hrc(path: Any, factor: Hashable | None, stack: Stack) -> tuple[pd.DataFrame, Hashable]:
    """An .hrc file does not name its factor: take the one whose labels it lists."""
    columns = [c for c in stack.columns if factor is None or plain(c.name) == plain(factor)]
    labels = {c.name: {str(label).strip() for label in c.labels} for c in columns}
    frame = read_hrc(path, set().union(*labels.values()))
    if factor is not None:
        return frame, factor
    codes = set(frame.to_numpy(object).ravel())
    # A column of figures may hold the codes too, but much else beside.
    scores = {name: len(own & codes) ** 2 / len(own | codes) for name, own in labels.items()}
    best = [name for name, score in scores.items() if 0 < score == max(scores.values())]
    if len(best) != 1:
        flag = "--hierarchy FACTOR=FILE"
        example = spelled(flag + " or hierarchies={factor: file}", flag)
        raise InputError(
            f"Cannot tell which factor {os.path.basename(path)} belongs to. Name it, as in "
            f"{example}."
        )
    return frame, best[0]


def _without_sums(lookup: Table, stack: Stack, account: Account) -> Table:
    """A lookup may list the total, or a group's own row, as though it were a level."""
    frame = lookup.frame
    finest, groups = frame.iloc[:, 0], frame.iloc[:, 1]
    column = stack.named(frame.columns[0])
    if column is None or not column.may_have_total:
        return lookup
    likeness, above = (
        total_likeness(pd.Index(labels.to_numpy(object, na_value="")))
        for labels in (finest, groups)
    )
    texts, group_texts = (own.astype(str).to_numpy() for own in (finest, groups))
    is_alone = ~groups.duplicated(keep=False).to_numpy()
    is_stated = np.isin(
        list(map(mark_key, finest)), list(map(mark_key, column.stated_totals or ()))
    )
    is_apart = (above > ORDINARY) | (is_alone & (texts == group_texts))
    is_total = is_stated | (
        is_apart & (likeness > ORDINARY) & (is_alone | (likeness == NAMES_TOTAL))
    )
    # Only if no frame has the group's column can a group's name in the finest one be the group.
    is_group = (texts == group_texts) & ~is_alone & (stack.named(frame.columns[1]) is None)
    is_group &= is_group.sum() == groups[~is_alone].nunique()
    if is_total.any() or is_group.any():
        account.facts.append(
            f"{lookup.name} lists sums among its levels; those rows are passed over."
        )
    return lookup.with_frame(frame[~(is_total | is_group)])


def finest_columns(lookups: list[Table]) -> dict[str, Hashable]:
    """For the plain name of each column of a hierarchy, the factor that it groups."""
    finest: dict[str, Hashable] = {}
    for lookup in lookups:
        factor = lookup.frame.columns[0]
        for column in lookup.frame.columns:
            if plain(finest.setdefault(plain(column), factor)) != plain(factor):
                raise InputError(
                    f"The column {shown(column)} belongs to hierarchies with different first "
                    "columns. Start each hierarchy of a factor with its finest column."
                )
    return finest
