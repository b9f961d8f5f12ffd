"""Labels as integers, matched across tables."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.wording import pairs_listed, shown


@dataclass(frozen=True)
class Coded:
    """A label column as integers; -1 stands for a blank."""

    codes: Array
    labels: pd.Index
    from_file: bool


def shared_codes(columns: Sequence[Coded]) -> tuple[pd.Index, list[Array]]:
    """One numbering for the labels of several columns, in order of first appearance."""
    parts = [column.labels for column in columns]
    if any(column.from_file for column in columns):
        # A file cannot tell 1 from "1", so its text matches whichever the frames hold.
        typed = {str(label): label for c in columns if not c.from_file for label in c.labels}
        parts = [
            pd.Index([typed.get(text, text) for text in c.labels])
            if c.from_file and typed
            else part
            for c, part in zip(columns, parts, strict=True)
        ]
    filled = [part for part in parts if len(part)] or parts[:1]
    if any(part.dtype != filled[0].dtype for part in filled):
        together = np.concatenate([part.to_numpy(object) for part in filled])
        codes, labels = pd.factorize(together)
        labels = pd.Index(labels, dtype=object, tupleize_cols=False)
    else:
        codes, labels = pd.factorize(filled[0].append(filled[1:]))
    if len(labels) == len(filled[0]):
        labels = filled[0]
    pieces = np.split(codes, np.cumsum([len(part) for part in parts[:-1]]))
    return labels, [np.append(piece, -1)[c.codes] for piece, c in zip(pieces, columns, strict=True)]


def lookalikes(labels: pd.Index, suspects: Array) -> list[str]:
    """Pairs of labels that differ only by case, spaces or type, one of them among `suspects`."""
    if not len(suspects):
        return []
    values = labels.tolist()
    keys = ["".join(str(value).split()).casefold().removesuffix(".0") for value in values]
    wanted = {keys[suspect] for suspect in suspects}
    groups: dict[str, list[object]] = {}
    for key, value in zip(keys, values, strict=True):
        if key in wanted:
            groups.setdefault(key, []).append(value)
    return [" and ".join(map(shown, group)) for group in groups.values() if len(group) > 1]


def warn_of_lookalikes(pairs: Sequence[str]) -> None:
    if pairs:
        message = f"These labels look alike but are kept apart: {pairs_listed(pairs)}"
        warnings.warn(message, stacklevel=4)
