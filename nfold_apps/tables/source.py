"""Where a frame was read from. The note travels with the frame, through filters too."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import pandas as pd

from nfold_apps.tables.rda import Metadata

_SOURCE = "nfold_apps source"


@dataclass(frozen=True)
class Source:
    """A frame's file, and what the file said beyond its cells."""

    path: Path
    # Empty for a format that stores numbers as numbers.
    separator: str = ","
    # The decimal mark that the user named, and those that the file's own numbers show.
    decimal: str | None = None
    marks: frozenset[str] = frozenset()
    # Under a header of several rows: each column's name, row by row.
    headings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # A name that stands over all the columns of figures, as in a crosstab.
    spanner: str | None = None
    # What the reader passed over, in sentences.
    remarks: tuple[str, ...] = ()
    metadata: Metadata | None = None

    @property
    def name(self) -> str:
        return self.path.name

    def __deepcopy__(self, _: object) -> Self:
        """pandas copies a frame's attrs at every step, and this never changes."""
        return self


def source_of(frame: object) -> Source | None:
    source = getattr(frame, "attrs", {}).get(_SOURCE)
    return source if isinstance(source, Source) else None


def with_source(frame: pd.DataFrame, source: Source | None) -> pd.DataFrame:
    if source is not None:
        frame.attrs[_SOURCE] = source
    return frame
