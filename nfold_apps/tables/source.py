"""Provenance: the file that a frame was read from.

It is kept in `DataFrame.attrs`, so that it follows the frame through filters and copies.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import pandas as pd

from nfold_apps.tables.rda import ArgusMetadata

_ATTRS_KEY = "nfold_apps source"

# Lines of a file, each as its number and its non-empty cells.
Lines = tuple[tuple[int, tuple[str, ...]], ...]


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
    metadata: ArgusMetadata | None = None
    # The workbook's sheet or the archive's member, and whether the workbook hides that sheet.
    sheet: str | None = None
    is_hidden: bool = False
    # What tells this table from the file's others. It is None if the file gave no others.
    part: str | None = None
    # By line and column, why the page does not show the stored value that the frame holds.
    concealed: Mapping[tuple[int, Hashable], str] = field(default_factory=dict)
    # Columns that are stored as fractions, and shown as percentages.
    percent_columns: frozenset[Hashable] = frozenset()
    # What else the file may give away, in sentences.
    doubts: tuple[str, ...] = ()
    # The lines that were read as titles, units, headings, legends or notes.
    passed_over: Lines = ()
    # The number of non-empty cells in the header.
    header_cells: int = 0
    # On a file's first table: the name and lines of each sheet or member that is no table.
    skipped: tuple[tuple[str, Lines], ...] = ()
    # For each column of the frame, its column in the file, from 0.
    positions: tuple[int, ...] = ()
    # The encoding that the user named.
    encoding: str | None = None

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def title(self) -> str:
        """The file's name, or a name such as book.xlsx#raw if the file gave several tables."""
        return self.name if self.part is None else f"{self.name}#{self.part}"


class _SourceAttribute(str):
    """A Source in a frame's attrs, which pandas must be able to write as JSON to save the frame.

    What is saved is the file's name alone, and `source_of` ignores that when it is read back.
    """

    source: Source

    def __eq__(self, other: object) -> bool:
        """pandas keeps the attrs of frames that it joins only if they are equal."""
        return isinstance(other, _SourceAttribute) and self.source == other.source

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def __deepcopy__(self, _: object) -> Self:
        """pandas copies a frame's attrs at every step, and this never changes."""
        return self


def source_of(frame: object) -> Source | None:
    attribute = getattr(frame, "attrs", {}).get(_ATTRS_KEY)
    return attribute.source if isinstance(attribute, _SourceAttribute) else None


def with_source(frame: pd.DataFrame, source: Source | None) -> pd.DataFrame:
    """Attach `source` to the frame, in place, and return the frame."""
    if source is not None:
        attribute = _SourceAttribute(source.name)
        attribute.source = source
        frame.attrs[_ATTRS_KEY] = attribute
    return frame
