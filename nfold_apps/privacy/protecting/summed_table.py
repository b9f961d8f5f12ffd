"""Read a magnitude table that is summed already, with each cell's largest contributions.

tau-Argus calls these the top-n values. The largest contributions to a total are the largest of
those to its cells, provided that no contributor is in two cells, which such a table cannot show.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.protecting.confidential_source import ConfidentialSource
from nfold_apps.privacy.protecting.responses import Responses
from nfold_apps.spelling import option
from nfold_apps.tables.wording import names_of, shown

# A cell may differ from the sum of its contributions by this share, as a sum of doubles does.
_SUM_TOLERANCE = 1e-11


def summed_responses(
    source: ConfidentialSource, amounts: Array, named: dict[str, list[Hashable]], *, negative: bool
) -> Responses:
    """`amounts` has each row's amount, and `named` the columns of each argument of `protect`."""
    columns = named.get("top", [])
    # Shape (ranks, rows). A cell with fewer contributors may leave the last ranks blank.
    top = np.array([source.amounts(column, negative=negative, blank=0.0) for column in columns])
    top = top.reshape(len(columns), len(source))
    tolerance = _SUM_TOLERANCE * np.maximum(np.abs(amounts), np.abs(top).sum(axis=0))
    rest = amounts - top.sum(axis=0)
    rest[np.abs(rest) <= tolerance] = 0
    if columns:
        _check_top(source, named, top, rest, negative=negative)
    # No contribution to the rest is larger than this.
    ceiling = np.minimum(np.abs(rest), np.abs(top).min(axis=0, initial=np.inf))

    is_listed = top != 0
    unlisted = (rest != 0).astype(float)
    if "contributors" in named:
        counts = _contributor_counts(source, named, top, rest, tolerance)
        is_listed = np.arange(len(top))[:, None] < counts
        unlisted = counts - is_listed.sum(axis=0)
    has_waiver = np.zeros((len(top) + 1, len(source)), bool)
    for rank, column in enumerate(named.get("waivers", [])):
        has_waiver[rank] = source.flags(column, blank_where=top[rank] == 0)

    # The rest is one more rank. It is taken to be as concentrated as it can be, and to have no
    # waiver, since it may hold the largest contributor who needs protection.
    respondents = np.vstack([is_listed, unlisted])
    ranks, rows = np.nonzero(respondents)
    return Responses(
        places=rows,
        contributors=np.arange(len(rows)),
        amounts=np.vstack([top, rest])[ranks, rows],
        sizes=np.vstack([np.abs(top), ceiling])[ranks, rows],
        respondents=respondents[ranks, rows],
        has_waiver=has_waiver[ranks, rows],
    )


def _check_top(
    source: ConfidentialSource,
    named: dict[str, list[Hashable]],
    top: Array,
    rest: Array,
    *,
    negative: bool,
) -> None:
    columns, value = named["top"], named["value"][0]
    larger = "is larger in absolute value than" if negative else "is larger than"
    for rank in range(1, len(columns)):
        source.refuse(
            np.abs(top[rank]) > np.abs(top[rank - 1]),
            columns[rank],
            f"{larger} that in {shown(columns[rank - 1])}. The columns of {option('top')} go from "
            "the largest contribution down.",
        )
    if not negative:
        why = f"is less than its largest contributions together, in {names_of(columns)}"
        source.refuse(rest < 0, value, why)
    source.refuse(
        (rest != 0) & (top[-1] == 0),
        value,
        f"is not the sum of its contributions in {names_of(columns)}, although the last of those "
        "is 0 or blank, which leaves no other",
    )


def _contributor_counts(
    source: ConfidentialSource,
    named: dict[str, list[Hashable]],
    top: Array,
    rest: Array,
    tolerance: Array,
) -> Array:
    column, value = named["contributors"][0], named["value"][0]
    source.refuse(
        source.lenient_numbers(column, integer=True)[1],
        column,
        f"is not a number. To say whose each record is, pass {option('contributor')}.",
    )
    counts = source.numbers(column, integer=True)
    source.refuse(
        counts < np.count_nonzero(top, axis=0),
        column,
        f"is less than the number of contributions in {names_of(named.get('top', []))}",
    )
    unlisted = (counts - len(top)).clip(0)
    why = f"is too few contributors to make up the amount in {shown(value)}"
    if len(top):
        why += f", if the largest are those in {names_of(named['top'])}"
        source.refuse(np.abs(rest) > unlisted * np.abs(top[-1]) + tolerance, column, why)
    source.refuse((rest != 0) & (unlisted == 0), column, why)
    return counts
