"""What several commands take from their flags, and how they show a table."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import pandas as pd

# For a flag that takes a number, or else the name of a column or a file.
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_ROWS_SHOWN = 12


def solving_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("method", "degree", "time_limit", "progress")}


def renames_of(options: Namespace) -> dict[str, list[str] | None]:
    """The argument `columns`, from each --column. An empty name declines the role."""
    pairs = options.column or []
    return {
        ours: [name for role, name in pairs if role == ours and name] or None for ours, _ in pairs
    }


def preview(title: str, frame: pd.DataFrame) -> str:
    """A paragraph with the first rows of a frame, or nothing if it is empty."""
    if frame.empty:
        return ""
    text = f"\n\n{title}:\n{frame.head(_ROWS_SHOWN).to_string(index=False)}"
    if len(frame) > _ROWS_SHOWN:
        text += f"\n... and {len(frame) - _ROWS_SHOWN:,} more rows; --out writes them all."
    return text
