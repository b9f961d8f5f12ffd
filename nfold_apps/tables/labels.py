"""Labels as integers, matched across tables."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.wording import pairs_listed, shown, warn

_DIGITS = re.compile(r"\d+(\.\d+)?", re.ASCII)
# As a spreadsheet or pandas saves a number.
_STORED = re.compile(r"(0|[1-9]\d*)(\.\d*[1-9]|\.0)?", re.ASCII)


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
        # A file cannot tell 1 from "1", and is trimmed, so its text matches what the frames hold.
        held = [label for c in columns if not c.from_file for label in c.labels]
        typed = {str(own).strip(): own for own in held} | {str(own): own for own in held}
        parts = [
            pd.Index([typed.get(text, text) for text in c.labels], tupleize_cols=False)
            if c.from_file and typed
            else part
            for c, part in zip(columns, parts, strict=True)
        ]
    labels, pieces = _numbered(parts)
    if len(labels) > max(map(len, parts)) and (twins := _number_twins(labels, pieces, columns)):
        merged = np.arange(len(labels))
        merged[list(twins)] = list(twins.values())
        kept, renumbered = np.unique(merged, return_inverse=True)
        labels, pieces = labels[kept], [renumbered[piece] for piece in pieces]
    return labels, [np.append(piece, -1)[c.codes] for piece, c in zip(pieces, columns, strict=True)]


@dataclass(frozen=True)
class Known:
    """Labels that are numbered already, and whether any came from a file."""

    labels: pd.Index
    from_file: bool

    def places(self, column: Coded) -> Array:
        """Each row's place among these labels; -1 for a blank, or for one that they lack."""
        own = Coded(np.arange(len(self.labels)), self.labels, self.from_file)
        labels, (numbers, codes) = shared_codes([own, column])
        places = np.full(len(labels) + 1, -1)
        places[numbers] = own.codes
        return np.asarray(places[codes])

    def hint(self, unknown: object) -> str:
        """The end of a sentence, if one of these labels was likely meant."""
        labels = self.labels.astype(object).append(pd.Index([unknown], tupleize_cols=False))
        pairs = lookalikes(labels, np.array([len(self.labels)]))
        return f" ({pairs[0]} differ in case, spaces or type)" if pairs else ""


def _numbered(parts: list[pd.Index]) -> tuple[pd.Index, list[Array]]:
    filled = [part for part in parts if len(part)] or parts[:1]
    if any(part.dtype != filled[0].dtype for part in filled):
        together = np.concatenate([part.to_numpy(object) for part in filled])
        codes, labels = pd.factorize(together)
        labels = pd.Index(labels, dtype=object, tupleize_cols=False)
    else:
        codes, labels = pd.factorize(filled[0].append(filled[1:]))
    if len(labels) == len(filled[0]):
        labels = filled[0]
    return labels, np.split(codes, np.cumsum([len(part) for part in parts[:-1]]))


def _number_twins(
    labels: pd.Index, pieces: list[Array], columns: Sequence[Coded]
) -> dict[int, int]:
    """Codes such as 0701.50 that a spreadsheet has turned into numbers in some table.

    Returns each later label's earlier twin. Two labels that share a column are never twins.
    """
    has = np.zeros((len(pieces), len(labels)), bool)
    for own, piece in zip(has, pieces, strict=True):
        own[piece] = True
    partial = np.flatnonzero(~has[[len(piece) > 0 for piece in pieces]].all(axis=0))
    from_file = np.asarray(has[[column.from_file for column in columns]].any(axis=0))
    by_value: dict[Decimal, list[tuple[int, bool]]] = {}
    for k, label in zip(partial, labels[partial], strict=True):
        text = unicodedata.normalize("NFKC", str(label)).strip()
        if _DIGITS.fullmatch(text):
            is_number = not isinstance(label, str) or (from_file[k] and _STORED.fullmatch(label))
            by_value.setdefault(Decimal(text), []).append((int(k), bool(is_number)))
    return {
        later: group[0][0]
        for group in by_value.values()
        if any(is_number for _, is_number in group)
        and has[:, [k for k, _ in group]].sum(axis=1).max() == 1
        for later, _ in group[1:]
    }


def lookalikes(labels: pd.Index, suspects: Array) -> list[str]:
    """Pairs of labels that differ only in their writing or type, one of them among `suspects`."""
    if not len(suspects):
        return []
    values = labels.tolist()
    texts = (unicodedata.normalize("NFKC", str(value)) for value in values)
    keys = ["".join(text.split()).casefold().removesuffix(".0").rstrip(".") for text in texts]
    wanted = {keys[suspect] for suspect in suspects}
    groups: dict[str, list[object]] = {}
    for key, value in zip(keys, values, strict=True):
        if key in wanted:
            groups.setdefault(key, []).append(value)
    return [" and ".join(map(shown, group)) for group in groups.values() if len(group) > 1]


def warn_of_lookalikes(pairs: Sequence[str]) -> None:
    if pairs:
        message = f"These labels look alike but are kept apart: {pairs_listed(pairs)}"
        warn(message)
