"""Where another reading of a release stays plausible, that one is audited too.

If it exposes a figure that ours does not, the figure is undecided, and so is the release. A reading
that no table fits is not plausible.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import islice

import numpy as np

from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing.verdicts import UNDECIDED, Verdicts
from nfold_apps.privacy.reading.crosstabs import figure_columns
from nfold_apps.privacy.reading.parts import Reading
from nfold_apps.privacy.release import Release

# Each costs a reading and an audit. Past so many, the release is undecided.
_MOST_ALTERNATIVES = 60

# A figure, in terms that all readings share: its table, its row there, and its column.
_Figure = tuple[str, int, Hashable]


def weigh_alternatives(
    reading: Reading, ours: Sequence[Verdicts], audit: Callable[[Release], Verdicts]
) -> list[str]:
    """Put in doubt the verdicts that another reading overturns, and return the objections."""
    if not reading.alternatives:
        return []
    hidden = [dict(_figures(verdicts)) for verdicts in ours]
    exposed = {
        f
        for v, figures in zip(ours, hidden, strict=True)
        for f, j in figures.items()
        if v.is_listed[j]
    }
    is_exposed = any(verdicts.status == "exposed" for verdicts in ours)
    objections = []
    for doubt, read in islice(reading.alternatives.items(), _MOST_ALTERNATIVES):
        others, failures = _audited(read, audit)
        lost = {f for v in others for f, j in _figures(v) if v.is_listed[j]} - exposed
        for verdicts, figures in zip(ours, hidden, strict=True):
            verdicts.put_in_doubt(np.array([figures[f] for f in lost if f in figures], int))
        if lost:
            count = "1 figure is" if len(lost) == 1 else f"{len(lost):,} figures are"
            objections.append(f"{doubt} On that reading, {count} exposed.")
        elif not is_exposed and any(verdicts.status == "exposed" for verdicts in others):
            objections.append(f"{doubt} On that reading, some cells are exposed.")
        elif any(
            (verdicts.codes[verdicts.ranges.audited] == UNDECIDED).any() for verdicts in others
        ):
            objections.append(f"{doubt} A limit left that reading undecided.")
        objections += [text for text in failures if text not in reading.account.objections]
    if len(reading.alternatives) > _MOST_ALTERNATIVES:
        objections.append("There are too many plausible readings to audit them all.")
    return objections


def _audited(
    read: Callable[[], Reading], audit: Callable[[Release], Verdicts]
) -> tuple[list[Verdicts], list[str]]:
    """The verdicts on the parts that another reading changes, and its objections."""
    try:
        with warnings.catch_warnings(action="ignore"):
            other = read()
    except InputError:
        return [], []
    changed = [part for part in other.parts if part.release.account.has_adopted]
    found = []
    for part in changed or other.parts:
        try:
            found.append(audit(part.release))
        except InfeasibleError:
            continue
    return found, other.account.objections


def _figures(verdicts: Verdicts) -> Iterator[tuple[_Figure, int]]:
    """Each figure that has a row and is not published, with its variable."""
    variables = verdicts.variables
    is_published = variables.published()
    for block in variables.release.blocks:
        if (first := variables.equations.first.get(block.pattern)) is None:
            continue
        table = block.table
        columns = figure_columns(table)
        is_open = (block.rows >= 0) & ~is_published[first : first + len(block.rows)]
        for place in np.flatnonzero(is_open).tolist():
            row, column = divmod(int(block.rows[place]), len(columns))
            yield (table.name, row, columns[column]), first + place
