"""Warnings of likely mistakes in a table that is to be protected. None names a contributor."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array, distinct
from nfold_apps.privacy.reading import headers
from nfold_apps.spelling import option, spelled
from nfold_apps.tables.frames import Table
from nfold_apps.tables.labels import CodedLabels, lookalikes
from nfold_apps.tables.wording import names_of, pairs_listed, shown, warn

# The header of a column that identifies contributors.
_NAMES_CONTRIBUTORS = (
    r"^(?:(?:firm|company|enterprise|business|establishment|employer|respondent|person|patient"
    r"|customer|contributor)(?: (?:name|id|no|number))?|(?:full |first |last |sur)?name|id)$"
)
# Among fewer contributors, any factor may give most of them a label to themselves.
_FEW_CONTRIBUTORS = 5


def warn_of_lookalike_levels(name: Hashable, labels: pd.Index) -> None:
    if pairs := lookalikes(labels, np.arange(len(labels))):
        warn(
            f"These labels of {shown(name)} look alike but are kept apart: "
            f"{pairs_listed(pairs)}. If they are one, spell them alike."
        )


@dataclass(frozen=True, repr=False)
class _Unquoted:
    """A contributor's name, which is compared as text but quoted as the row where it first is."""

    name: object
    source: Table
    position: int

    def __str__(self) -> str:
        return str(self.name)

    def __repr__(self) -> str:
        return self.source.row(self.position)


def warn_of_lookalike_contributors(source: Table, column: Hashable, coded: CodedLabels) -> None:
    """One firm under two spellings would not look dominant."""
    everyone = np.arange(len(coded.labels))
    if lookalikes(coded.labels, everyone):
        first_rows = np.unique(coded.codes, return_index=True)[1].tolist()
        names = [
            _Unquoted(name, source, row) for name, row in zip(coded.labels, first_rows, strict=True)
        ]
        warn(
            f"In {shown(column)}, the contributors in these rows look alike but are kept apart: "
            f"{pairs_listed(lookalikes(pd.Index(names), everyone))}. If they are one, spell them "
            "alike."
        )


def names_contributors(header: Hashable) -> bool:
    return bool(headers.reads_as(_NAMES_CONTRIBUTORS, header))


def warn_of_identifiers(codes: dict[Hashable, Array], contributors: Array) -> None:
    """A column that identifies the contributors would be published, like any other factor.

    `codes` has each record's level of each factor, and `contributors` its contributor.
    """
    count = int(contributors.max()) + 1
    identifiers = []
    for name, levels in codes.items():
        # By level: how many contributors have it.
        frequencies = np.bincount(distinct(levels * count + contributors) // count)
        most_are_alone = count >= _FEW_CONTRIBUTORS and 2 * (frequencies == 1).sum() > count
        # A table's only column of labels can only be meant as its factor.
        if (most_are_alone and len(codes) > 1) or names_contributors(name):
            identifiers.append(name)
    if identifiers:
        warn(
            f"The labels in {names_of(identifiers)} seem to name single people or firms, and will "
            f"be published. Name the factors with {option('factors')}, and for amounts, say whose "
            f"they are with {option('contributor')}."
        )


def warn_of_dependent_columns(codes: dict[Hashable, Array], has_row_per_cell: bool) -> None:
    if dependent := _dependent_columns(codes, has_row_per_cell):
        warn(
            "What follows from other columns will still be crossed with them: "
            f"{names_of(dependent)}. Name the factors with {option('factors')}, and give coarser "
            f"groups in {spelled('hierarchies=', '--hierarchy')}."
        )


def _dependent_columns(codes: dict[Hashable, Array], has_row_per_cell: bool) -> list[Hashable]:
    """Columns that others determine, such as a code, a region or a note."""
    sizes = {name: len(distinct(levels)) for name, levels in codes.items()}
    dependent: list[Hashable] = []
    for name, levels in reversed(codes.items()):
        others = [other for other in codes if other != name and other not in dependent]
        # With under two rows for each level of the other column, that could be chance.
        follows_one = any(
            len(levels) >= 2 * sizes[other]
            and len(distinct(codes[other] * (levels.max() + 1) + levels)) == sizes[other]
            for other in others
        )
        others_fill_grid = has_row_per_cell and math.prod(sizes[o] for o in others) == len(levels)
        if sizes[name] > 1 and others and (follows_one or others_fill_grid):
            dependent.append(name)
    return dependent
