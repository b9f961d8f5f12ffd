"""Find totals and subtotals among the levels of the table that is to be protected.

A total that is taken for a level is an equation that the reader has and the final audit lacks. The
search for them is that of privacy/reading/totals.py, run on the true cells, with some more
proposals. Strong evidence raises an error, and weak evidence gives a warning.
"""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.column_names import result_name
from nfold_apps.privacy.reading.evidence import NodeFigures, pool_fits
from nfold_apps.privacy.reading.intervals import RowIntervals
from nfold_apps.privacy.reading.options import ReadingOptions, checked_notations
from nfold_apps.privacy.reading.stack import RowStack
from nfold_apps.privacy.reading.subtotals import Families, propose_by_runs
from nfold_apps.privacy.reading.tables import with_factors_reserved
from nfold_apps.privacy.reading.totals import TotalFinder
from nfold_apps.privacy.reading.trees import ROOT, LabelTree, build_label_tree
from nfold_apps.privacy.release import PRINTED, Account
from nfold_apps.spelling import spelled
from nfold_apps.tables.frames import Table
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY
from nfold_apps.tables.wording import plain, shown, warn

# A sum gets a warning if chance would give it less often than this, for all that were tried. A
# higher limit finds smaller subtotals, and warns of more tables that have none.
_CHANCE_OF_ONE = 0.05
# The same for several sums that hold all levels between them, as real subtotals do.
_CHANCE_OF_SEVERAL = 0.1
# Two neighbours are equal more easily than one is the sum of several, so that counts as more tries.
_TRIES_PER_LEVEL_FOR_COPY = 5
# One level is most easily the sum of all others where there are three. More levels add no tries.
_TRIES_FOR_GRAND_TOTAL = 3
_OF_WHICH = re.compile(r"\W*(?:of which|of whom|thereof|davon|darunter|waarvan|di cui)\b")
_NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?")
_OPEN_BELOW = re.compile(r"[<≤]|\b(?:under|below|less|fewer|younger|up to)\b")
_OPEN_ABOVE = re.compile(r"[>≥+]|\b(?:over|above|more|older|plus)\b")


class TotalAmongLevels(InputError):
    """The table is not one of inner cells alone."""


def refuse_label_total(levels: Mapping[Hashable, pd.Index]) -> None:
    """The release needs this label for the total that it adds."""
    for name, labels in levels.items():
        for label in labels:
            if plain(label) == "total":
                raise _error(name, label, "total")


def refuse_totals(
    cells: pd.DataFrame, values: Array, *, integer: bool, only: list[Hashable] | None = None
) -> None:
    """`cells` has the labels of each value, in the user's order. Weak evidence gets a warning.

    All factors are searched, or `only` some.
    """
    frame = cells.assign(**{result_name("count", cells): values})
    table = with_factors_reserved(Table(frame, "table", {}), cells)
    exact = RowIntervals(values, values, np.full(len(values), PRINTED, np.int8))
    stack = RowStack(
        [table],
        [exact],
        checked_notations({"integer": integer}, 1),
        ReadingOptions.from_form({}).totals,
    )
    for column in stack.columns:
        if only is not None and column.name not in only:
            continue
        this_one_first = sorted(stack.columns, key=lambda other: other is not column)
        tree, *others = (build_label_tree([[each]]) for each in this_one_first)
        # Both are taken before the search, which nests the tree's levels under the sums it finds.
        figures = NodeFigures(stack, tree, others)
        levels = tree.children(ROOT)
        TotalFinder(stack, tree, others, True, Account()).run()
        _refuse_found_sums(column.name, tree, figures, levels)
        is_suspect = _weigh_proposals(column.name, tree, figures, levels)
        if len(levels) > 1:
            named_totals = levels[tree.total_rank[levels] >= NAMES_TOTAL]
            is_suspect |= any(_is_mostly_largest(figures, node, levels) for node in named_totals)
        if is_suspect:
            # A table follows, so naming the sum could disclose a part of it that is suppressed.
            warn(
                f"Some levels of {shown(column.name)} may be sums of others, but were protected as "
                f"ordinary levels. If they are sums, the release is not safe. {_advice()}"
            )


def _refuse_found_sums(
    factor: Hashable, tree: LabelTree, figures: NodeFigures, levels: Array
) -> None:
    """Raise for a sum that the search or the labels point to, if the figures confirm it."""
    for node, parts in _sums_in(tree).items():
        fit = figures.fit(node, parts)
        is_total = tree.stands_for[node] == ROOT
        is_named_total = is_total and tree.total_rank[node] > ORDINARY
        is_confirmed = fit.holds and fit.matches and (len(parts) > 1 or is_named_total)
        if is_confirmed or fit.is_proven(len(levels)):
            raise _error(factor, tree.label(node), "total" if is_total else "subtotal")
    for node in _subtotals_by_label(tree, figures, levels):
        raise _error(factor, tree.label(node), "subtotal")


def _weigh_proposals(
    factor: Hashable, tree: LabelTree, figures: NodeFigures, levels: Array
) -> bool:
    """Whether the figures alone suggest sums. Raises if they prove several."""
    is_suspect = False
    for families, tries in _proposals(figures, levels):
        fits = {node: figures.fit(node, parts) for node, parts in families.items()}
        fit = pool_fits(fits.values())
        if fit.holds and fit.is_proven(tries) and len(fits) > 1 and fit.matches > len(fits):
            raise _error(factor, tree.label(next(iter(fits))), "subtotal")
        limit = _CHANCE_OF_SEVERAL if len(fits) > 1 else _CHANCE_OF_ONE
        is_suspect |= fit.holds and fit.p_value * tries < limit
    return is_suspect


def _advice() -> str:
    return (
        f"Give the inner cells alone, and the groups in {spelled('hierarchies=', '--hierarchy')}: "
        "totals and subtotals are added, and protected with them."
    )


def _error(factor: Hashable, label: object, kind: str) -> InputError:
    return TotalAmongLevels(f"The level {shown(label)} of {shown(factor)} is a {kind}. {_advice()}")


def _sums_in(tree: LabelTree) -> Families:
    """Each total and subtotal that the search has put into the tree, with its parts."""
    sums = {int(node): tree.children(ROOT) for node in np.flatnonzero(tree.stands_for == ROOT)}
    for node in np.unique(tree.parent[tree.parent != ROOT]).tolist():
        sums[node] = np.flatnonzero(tree.parent == node)
    return {node: parts for node, parts in sums.items() if len(parts)}


def _is_mostly_largest(figures: NodeFigures, node: int, levels: Array) -> bool:
    """A total is at least as large as each of its parts, whatever its name."""
    is_largest = (figures.lower[node] >= figures.lower[levels]).all(axis=0)[figures.has_row[node]]
    return bool(2 * is_largest.sum() >= len(is_largest))


def _subtotals_by_label(tree: LabelTree, figures: NodeFigures, levels: Array) -> Iterator[int]:
    """Levels that hold others by the wording of the labels, where the figures agree."""
    texts = [plain(tree.label(node)) for node in levels]
    # The parts under "of which" need not be all, so they only have to be no larger.
    is_part = [bool(_OF_WHICH.match(text)) for text in texts]
    sizes = figures.magnitude(levels)
    for k in range(len(levels) - 1):
        if is_part[k + 1] and not is_part[k] and sizes[k + 1] <= sizes[k]:
            yield int(levels[k])
    low, high = np.array([_band(text) for text in texts]).reshape(-1, 2).T
    for k in np.flatnonzero(np.isinf(low) | np.isinf(high)).tolist():
        is_within = (low >= low[k]) & (high <= high[k]) & (levels != levels[k])
        # The single age 16 lies in "16 and under", but not in "under 16".
        for is_member in (is_within, is_within & (low < high[k]) & (high > low[k])):
            if is_member.sum() > 1:
                fit = figures.fit(levels[k], levels[is_member])
                if fit.holds and fit.matches:
                    yield int(levels[k])


def _band(text: str) -> tuple[float, float]:
    """The bounds of a label such as "5-15", "under 16" or "65+"; NaN if it is no band."""
    numbers = [float(number.replace(",", "")) for number in _NUMBER.findall(text)]
    if len(numbers) == 1 and _OPEN_BELOW.search(text):
        return -math.inf, numbers[0]
    if len(numbers) == 1 and _OPEN_ABOVE.search(text):
        return numbers[0], math.inf
    return (numbers[0], numbers[-1]) if len(numbers) in (1, 2) else (math.nan, math.nan)


def _proposals(figures: NodeFigures, levels: Array) -> Iterator[tuple[Families, int]]:
    """Sums that are weighed together, with the number of such sets that chance could have met."""
    if len(levels) > 2:
        largest = int(levels[figures.magnitude(levels).argmax()])
        yield {largest: levels[levels != largest]}, _TRIES_FOR_GRAND_TOTAL
    for runs in propose_by_runs(figures, levels):
        families = {node: run for node, run in runs.items() if figures.fit(node, run).holds}
        for node, run in families.items():
            # In either direction, all levels but two have a run of two or more beside them.
            is_sum = len(run) > 1
            tries = 2 * (len(levels) - 2) if is_sum else _TRIES_PER_LEVEL_FOR_COPY * len(levels)
            yield {node: run}, tries
        covered = {int(level) for node, run in families.items() for level in (node, *run)}
        # A last level, such as "Unknown", may stand alone.
        if len(families) > 1 and len(covered) >= len(levels) - 1:
            yield families, 2 * len(families)
    for order in (levels, levels[::-1]):
        if families := _closing_block(figures, order):
            yield families, 2 * len(families)


def _closing_block(figures: NodeFigures, order: Array) -> Families:
    """Subtotals that stand together after all of their parts, as when two frames were joined."""
    running = np.cumsum(np.rint(figures.magnitude(order) / figures.step))
    # The parts, and then their subtotals, each make up half of the column's sum.
    part_count = int(np.searchsorted(running, running[-1] / 2, side="right"))
    subtotals = order[part_count:]
    if not 2 <= len(subtotals) < part_count or 2 * running[part_count - 1] != running[-1]:
        return {}
    running_subtotals = running[part_count:] - running[part_count - 1]
    stops = np.searchsorted(running[:part_count], running_subtotals, side="right")
    runs = np.split(order[:part_count], stops[:-1])
    return {int(node): run for node, run in zip(subtotals, runs, strict=True) if len(run)}
