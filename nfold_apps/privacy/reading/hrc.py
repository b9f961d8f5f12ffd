"""The .hrc hierarchies of tau-Argus and sdcTable: a code a line, led by its depth."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from nfold_apps.disk.text import PathLike, read_text
from nfold_apps.errors import InputError
from nfold_apps.tables.source import Source, with_source

_USUAL_LEAD = "@"
_LONGEST_LEAD = 4
_LINES_TRIED = 200


def read_hrc(path: PathLike, labels: set[str]) -> pd.DataFrame:
    """A row for each leaf, from fine to coarse. A shallow leaf stands in for its missing depths.

    The file does not state its lead string, so `labels`, those of the release, decide it.
    """
    name = Path(path).name
    lines = {
        k: line.rstrip() for k, line in enumerate(read_text(path).split("\n"), 1) if line.strip()
    }
    if not lines:
        raise InputError(f"{name} is empty")
    lead = _lead(list(lines.values())[:_LINES_TRIED], labels)
    leaves: list[list[str]] = []
    trail: list[str] = []
    seen: set[str] = set()
    for number, line in lines.items():
        depth, code = _split(line, lead)
        if not code or depth > len(trail):
            raise InputError(f"{name}, line {number}: {line!r} has no code, or skips a depth")
        if code in seen:
            raise InputError(f"{name}, line {number}: the code {code!r} is listed twice")
        seen.add(code)
        if depth < len(trail):
            leaves.append(trail)
        trail = [*trail[:depth], code]
    leaves.append(trail)
    width = max(2, *map(len, leaves))
    rows = [[leaf[-1]] * (width - len(leaf)) + leaf[::-1] for leaf in leaves]
    frame = pd.DataFrame(rows, columns=range(width, 0, -1))
    return with_source(frame, Source(Path(path).resolve()))


def _split(line: str, lead: str) -> tuple[int, str]:
    """A line's depth, and its code without padding."""
    depth = 0
    while (line := line.lstrip() if lead.strip() else line).startswith(lead):
        depth, line = depth + 1, line[len(lead) :]
    return depth, line.strip()


def _lead(lines: list[str], labels: set[str]) -> str:
    """The lead string that gives a tree with the most known codes."""

    def merit(lead: str) -> tuple[bool, int, bool, bool, int]:
        depths, codes = zip(*(_split(line, lead) for line in lines), strict=True)
        is_tree = all(b <= a + 1 for a, b in zip((-1, *depths), depths, strict=False))
        is_plain = not any(letter.isalnum() for letter in lead)
        known = len(labels.intersection(codes))
        return (
            is_tree and all(codes),
            known,
            is_plain and max(depths) > 0,
            lead == _USUAL_LEAD,
            -len(lead),
        )

    starts = {line[:end] for line in lines[1:] for end in range(1, _LONGEST_LEAD + 1)}
    if any(line.lstrip().startswith(_USUAL_LEAD) for line in lines):
        starts = {start for start in starts if not start.strip(_USUAL_LEAD)}
    return max(sorted({_USUAL_LEAD, *starts}), key=merit)
