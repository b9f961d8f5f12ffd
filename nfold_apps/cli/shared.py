"""What several commands take from their flags, and how they show a table."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

_ROWS_SHOWN = 12


def solving_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("method", "degree", "time_limit", "progress")}


def renames_of(options: Namespace) -> dict[str, list[str] | None]:
    pairs = options.column or []
    return {
        ours: [name for role, name in pairs if role == ours and name] or None for ours, _ in pairs
    }


def preview(title: str, frame: pd.DataFrame) -> str:
    if frame.empty:
        return ""
    more = f"\n... and {len(frame) - _ROWS_SHOWN:,} more rows; --out writes them all."
    rows = frame.head(_ROWS_SHOWN).to_string(index=False)
    return f"\n\n{title}:\n{rows}{more * (len(frame) > _ROWS_SHOWN)}"
