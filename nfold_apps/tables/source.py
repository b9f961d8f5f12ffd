"""Where a frame was read from. The note travels with the frame, through filters too."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

_SOURCE = "nfold_apps source"


@dataclass(frozen=True)
class Source:
    """Where a frame was read from, and what that says about its numbers."""

    path: Path
    # Empty for a format that stores numbers as numbers.
    separator: str
    decimal: str | None
    marks: frozenset[str]

    @property
    def name(self) -> str:
        return self.path.name


def source_of(frame: object) -> Source | None:
    source = getattr(frame, "attrs", {}).get(_SOURCE)
    return source if isinstance(source, Source) else None


def mark_source(
    frame: pd.DataFrame,
    path: Path,
    separator: str = ",",
    decimal: str | None = None,
    marks: frozenset[str] = frozenset(),
) -> pd.DataFrame:
    frame.attrs[_SOURCE] = Source(path.resolve(), separator, decimal, marks)
    return frame
