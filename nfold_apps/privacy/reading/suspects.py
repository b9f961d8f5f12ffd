"""Labels that may be a total or a subtotal, on evidence that is too weak to act on."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading import subtotals
from nfold_apps.privacy.reading.evidence import NodeFigures, pool_fits
from nfold_apps.privacy.reading.settings import SETTINGS
from nfold_apps.privacy.reading.subtotals import Families
from nfold_apps.privacy.reading.trees import LabelTree
from nfold_apps.tables.vocabulary import NAMES_TOTAL

# Weak evidence gives a warning below this p-value. The level is lax, as a needless warning costs
# less than a missed sum.
WARNING_LEVEL = 0.2
# The stricter level for a sum that holds only roughly.
_ROUGH_LEVEL = WARNING_LEVEL / 4


def total_candidates(figures: NodeFigures, nodes: Array) -> Array:
    """The nodes to try as the sum of their siblings: all, or the first, last and largest."""
    if len(nodes) <= SETTINGS.max_total_candidates:
        return nodes
    return np.unique([nodes[0], nodes[-1], nodes[np.argmax(figures.magnitude(nodes))]])


def total_by_name(
    tree: LabelTree, figures: NodeFigures, roots: Array, named: list[int]
) -> tuple[int, str] | None:
    """Of the `named` labels, which resemble a total, the likeliest; and the reason to give."""
    for node in named:
        is_small = figures.magnitude(roots).max() > 2 * figures.magnitude(np.array([node]))[0] > 0
        if tree.label(node) is not None and (tree.total_rank[node] >= NAMES_TOTAL or not is_small):
            return node, "reads like a total, but the figures do not bear that out"
    return None


def total_by_figures(
    tree: LabelTree, figures: NodeFigures, roots: Array, has_hidden: bool
) -> tuple[int, str] | None:
    """A label whose figures weakly suggest a total, and the reason to give."""
    if len(roots) <= 2:
        return None
    for node in total_candidates(figures, roots):
        parts = roots[roots != node]
        if not _goes_with(figures, node, parts):
            continue
        exact = figures.fit(node, parts)
        rough = figures.fit(node, parts, roughly=True)
        # Totals usually come first or last, so those two places are tested as a pair.
        is_outer = node in (roots[0], roots[-1])
        tries = 2 if is_outer else len(roots)
        # Among numbered labels, only codes such as 0 and 99 are used for a total.
        is_numbered = all(str(tree.label(n)).isdecimal() for n in (node, *parts[:2])) and bool(
            str(tree.label(node)).strip("09")
        )
        is_positive = (figures.lower[node] > 0)[figures.has_row[node]].any()
        if exact.holds and exact.matches and exact.p_value * tries < WARNING_LEVEL:
            return node, f"may be a total: {exact.in_words}"
        if rough.matches > rough.contradictions and rough.p_value * tries < _ROUGH_LEVEL:
            return node, "is mostly near the sum of the other labels"
        if exact.holds and is_outer and has_hidden and is_positive and not is_numbered:
            return node, "is large enough to be the total in every group"
        if has_hidden and (times := figures.multiple(node, parts)):
            return node, f"may be a total: the others add up to {times} times it"
    return None


def subtotals_by_figures(figures: NodeFigures, roots: Array) -> Families:
    """Labels that, taken together, seem to be sums of adjacent rows; the likeliest first."""
    for families in subtotals.propose_by_runs(figures, roots):
        runs = {n: r for n, r in families.items() if len(r) > 1 and _goes_with(figures, n, r)}
        fits = {n: figures.fit(n, run) for n, run in runs.items()}
        likely = {n: fit for n, fit in fits.items() if fit.holds and fit.matches}
        tries = len(roots) ** len(likely)
        if likely and pool_fits(likely.values()).p_value * tries < WARNING_LEVEL:
            return {n: families[n] for n in sorted(likely, key=lambda n: likely[n].p_value)}
    return {}


def _goes_with(figures: NodeFigures, node: int, parts: Array) -> bool:
    """Whether a label has a row in most slices where its supposed parts have, as a sum would."""
    slices = figures.has_row_below[parts].any(axis=0)
    return bool(2 * figures.has_row[node, slices].sum() >= slices.sum())
