"""When no table fits: the options that may be the cause.

Several options make any conflict go away, by saying less than a reader knows. So each is named
only where the rows in conflict point to it, and with the case in which it is right.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.release import (
    ABSENT,
    BELOW,
    PRINTED,
    RANGE,
    SUPPRESSED,
    TOTAL,
    MarginalBlock,
    Release,
)
from nfold_apps.spelling import option, spelled
from nfold_apps.tables.vocabulary import folded
from nfold_apps.tables.wording import figure, interval, names_of

# Some blocks, each with the places of some of its sums.
BlockPlaces = list[tuple[MarginalBlock, Array]]

_USUAL_BASES = (1000, 100, 50, 10, 5, 3)
# Figures look rounded if the chance that all are multiples of a base by accident is below this.
_RARE = 0.05
# A sum that overshoots its total by this share likely counts some levels twice.
_COUNTED_TWICE = 0.2


def hints(release: Release, rows: BlockPlaces, difference: float) -> Iterator[str]:
    """`difference` is by how much the rows miss each other."""
    account = release.account
    is_misread = any(
        option("factors") in doubt or "look alike" in doubt for doubt in account.doubts
    )
    if not is_misread and _any(rows, ABSENT, lambda block: block.upper == 0):
        yield (
            "Absent rows were read as zero. If small ones were left out, pass their range, as in "
            f"{spelled('absent=(0, 9)', '--absent 0-9')}. Pass {option('absent', 'unknown')} only "
            "if a row of any size may be missing."
        )
    yield from _on_totals(release, rows, difference)
    yield from _on_suppression(rows)
    yield from _on_rounding(release, rows, difference)
    doubts = dict.fromkeys([*account.doubts, *account.alternatives])
    yield from (doubt for doubt in doubts if "no published sum" not in doubt)


def _any(rows: BlockPlaces, given: int, test: Callable[[MarginalBlock], Array]) -> bool:
    return any(((block.given == given) & test(block))[at].any() for block, at in rows)


def _on_totals(release: Release, rows: BlockPlaces, difference: float) -> Iterator[str]:
    size = max(
        (float(np.abs(b.lower[at][np.isfinite(b.lower[at])]).sum()) for b, at in rows), default=0
    )
    for axis, factor in enumerate(release.factors):
        kinds = {block.pattern[axis] == TOTAL for block, _ in rows}
        if not factor.totals or kinds != {True, False}:
            continue
        if not any("total" in folded(label) for label in factor.totals):
            advice = spelled(f"total={{{factor.name!r}: None}}", f"--no-total-in {factor.name!r}")
            yield (
                f"The label {names_of(factor.totals)} was read as a total. If it is an ordinary "
                f"level, pass {advice}."
            )
        totals = sum(b.lower[at].sum() for b, at in rows if b.pattern[axis] == TOTAL)
        parts = sum(b.lower[at].sum() for b, at in rows if b.pattern[axis] != TOTAL)
        if parts > totals and difference > _COUNTED_TWICE * size:
            yield (
                f"The levels of {factor.name!r} add up to far more than their total. If some are "
                f"subtotals, list their parts in {spelled('hierarchies=', '--hierarchy')}. If they "
                f"are breakdowns, name the column that says which in {option('breakdowns')}."
            )
        elif totals > parts:
            yield (
                f"If the total of {factor.name!r} takes in a level that is not shown, such as "
                "unknown, add a row for that level with a blank count."
            )


def _on_suppression(rows: BlockPlaces) -> Iterator[str]:
    hidden = next(
        (
            (block.lower[place], block.upper[place])
            for block, places in rows
            for place in places[block.given[places] == SUPPRESSED]
        ),
        None,
    )
    marks = spelled("marks=", "--mark")
    if hidden is not None and np.isfinite(hidden[1]):
        low, high = hidden
        open_ended = spelled(f"suppressed=({figure(low)}, None)", f"--suppressed {figure(low)}+")
        yield (
            f"Every hidden figure was read as {interval(low, high)}. One that is hidden only to "
            f"protect others can be larger: pass {open_ended}, or give each mark its range with "
            f"{marks}."
        )
    if any(
        _any(rows, given, lambda b: (b.lower > 0) & (b.lower < b.upper))
        for given in (SUPPRESSED, BELOW, RANGE)
    ):
        yield (
            "Hidden figures were read as above 0. If one can be 0, start its range there, in "
            f"{option('suppressed')} or {marks}. If the totals leave the hidden cells out, they "
            "say nothing of them: audit the rows without those totals."
        )


def _on_rounding(release: Release, rows: BlockPlaces, difference: float) -> Iterator[str]:
    printed = [
        np.concatenate(
            [
                b.lower[(b.given == PRINTED) & (b.lower == b.upper)]
                for b in release.blocks
                if b.table is table
            ]
        )
        for table in release.tables
    ]
    bases = [
        next((b for b in _USUAL_BASES if _looks_rounded(values, b)), None) for values in printed
    ]
    terms = sum(len(at) for _, at in rows)
    are_all_printed = all((block.given[at] == PRINTED).all() for block, at in rows)
    if any(bases):
        base = bases[0] if len(set(bases)) == 1 else bases
        flag = "--rounded-to " + str(base).strip("[]").replace(" ", "").lower()
        yield f"The figures look rounded. If they are, pass {spelled(f'rounded_to={base}', flag)}."
    elif _any(rows, PRINTED, lambda b: b.lower < b.upper):
        random = option("rounding", "random")
        yield f'If rounding was not to the nearest, pass {random}, or "up" or "down".'
    elif not release.integer or (difference <= terms / 2 and are_all_printed):
        yield (
            "If the figures are amounts that were rounded for print, pass "
            f"{spelled('integer=False', '--amounts')} and their last place as "
            f"{option('rounded_to')}."
        )


def _looks_rounded(values: Array, base: int) -> bool:
    distinct = np.unique(values[values != 0])
    return bool(float(base) ** -len(distinct) < _RARE and not (distinct % base).any())
