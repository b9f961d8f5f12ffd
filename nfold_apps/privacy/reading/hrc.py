"""A reader for the hierarchy files (.hrc) of tau-Argus and sdcTable.

Each line holds one code, after a *lead string* that is repeated once for each step of depth.
tau-Argus takes the lead string from its metadata. We infer it, so the file can be used alone.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from nfold_apps.disk.text import PathLike, read_text
from nfold_apps.errors import InputError
from nfold_apps.tables.source import Source, with_source

# The lead string that wins a tie.
_USUAL_LEAD = "@"
# Prefixes of up to this many characters are tried as the lead string.
_LONGEST_LEAD = 4
# Each candidate is judged on this many lines, which bounds the work on a long code list.
_LINES_TRIED = 200


def read_hrc(path: PathLike, labels: set[str]) -> pd.DataFrame:
    """A row for each leaf, from fine to coarse. A shallow leaf is repeated to fill its row.

    `labels` are those of the release, and serve to infer the lead string.
    """
    name = Path(path).name
    lines = {
        k: line.rstrip() for k, line in enumerate(read_text(path).split("\n"), 1) if line.strip()
    }
    if not lines:
        raise InputError(f"{name} is empty")
    lead = _infer_lead(list(lines.values())[:_LINES_TRIED], labels)
    leaves: list[list[str]] = []
    # The codes from the top down to the line last read.
    branch: list[str] = []
    seen: set[str] = set()
    for number, line in lines.items():
        depth, code = _split(line, lead)
        if not code or depth > len(branch):
            raise InputError(f"{name}, line {number}: {line!r} has no code, or skips a depth")
        if code in seen:
            raise InputError(f"{name}, line {number}: the code {code!r} is listed twice")
        seen.add(code)
        if depth < len(branch):
            leaves.append(branch)
        branch = [*branch[:depth], code]
    leaves.append(branch)
    width = max(2, *map(len, leaves))
    rows = [[leaf[-1]] * (width - len(leaf)) + leaf[::-1] for leaf in leaves]
    frame = pd.DataFrame(rows, columns=range(width, 0, -1))
    return with_source(frame, Source(Path(path).resolve()))


def _split(line: str, lead: str) -> tuple[int, str]:
    """A line's depth, and its code without padding."""
    depth = 0
    while True:
        if lead.strip():  # Spaces are padding, unless the lead string consists of them.
            line = line.lstrip()
        if not line.startswith(lead):
            return depth, line.strip()
        depth += 1
        line = line[len(lead) :]


def _infer_lead(lines: list[str], labels: set[str]) -> str:
    """The lead string that gives a tree with the most known codes."""

    def score(lead: str) -> tuple[bool, int, bool, bool, int]:
        depths, codes = zip(*(_split(line, lead) for line in lines), strict=True)
        is_tree = all(b <= a + 1 for a, b in zip((-1, *depths), depths, strict=False))
        is_punctuation = not any(letter.isalnum() for letter in lead)
        known = len(labels.intersection(codes))
        return (
            is_tree and all(codes),
            known,
            is_punctuation and max(depths) > 0,
            lead == _USUAL_LEAD,
            -len(lead),
        )

    candidates = {line[:length] for line in lines[1:] for length in range(1, _LONGEST_LEAD + 1)}
    if any(line.lstrip().startswith(_USUAL_LEAD) for line in lines):
        candidates = {prefix for prefix in candidates if not prefix.strip(_USUAL_LEAD)}
    return max(sorted({_USUAL_LEAD, *candidates}), key=score)
