"""The contributions to each figure, and what the sensitivity rules say of it.

The treatment of holdings, sampling weights and waivers is that of section 4.2 of Hundepool and
others, Handbook on Statistical Disclosure Control. A contributor's records in one figure are added
up before any rule is applied. A record of weight w stands for w units of its size. The Handbook
does not combine the two; here a contributor stands for as many units as its mean weight, taken over
its amounts. Negative contributions are judged by their absolute values.

A *singleton* is a figure with one contributor.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, entries_of
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.responses import Responses
from nfold_apps.privacy.protecting.sensitivity_rules import SUM_TOLERANCE, SensitivityRules

# In place of a contributor's number.
NOBODY = -1
# Units are counted in so many parts, as integers, so that a running sum of them is exact.
_PARTS_OF_UNIT = 2**32


class _Findings(NamedTuple):
    """Arrays run over some figures."""

    # By the rule's argument: whether a figure fails it.
    failures: dict[str, Array]
    protection_levels: Array
    singleton_contributor: Array
    full_contributor: Array


class Contributions:
    """Attributes run over the table's variables. The places of `responses` are cells."""

    def __init__(
        self, table: ConfidentialTable, responses: Responses, rules: SensitivityRules
    ) -> None:
        self._table = table
        self._rules = rules
        responses = _condensed(responses[responses.respondents > 0], rules.top_count)
        self._responses = responses
        self._has_holdings = bool(np.bincount(responses.contributors).max(initial=0) > 1)
        self._sums: dict[tuple[int, ...], tuple[bool, float]] = {}
        release = table.release
        # One marginal table at a time, so that only one copy of the responses is held.
        findings = [
            self._judge(
                replace(responses, places=release.sum_of_cell(pattern)[responses.places]),
                release.count_of(pattern),
            )
            for pattern in table.equations.first
        ]
        # By the rule's argument: whether a figure fails it.
        self.failures = {
            rule: np.concatenate([found.failures[rule] for found in findings])
            for rule in findings[0].failures
        }
        # The protection level from the concentration rules; 0 where they find nothing sensitive.
        self.protection_levels = np.concatenate([found.protection_levels for found in findings])
        # The contributor of each singleton, and NOBODY for other figures.
        alone = np.concatenate([found.singleton_contributor for found in findings])
        if table.is_frequency_table:
            # A person cannot tell that they are alone in a cell that no table shows.
            alone[~np.isin(alone, alone[table.is_figure])] = NOBODY
        self.singleton_contributor = alone
        # The contributor of the figure's full amount, from whom it needs no protection.
        self.full_contributor = np.concatenate([found.full_contributor for found in findings])

    def sensitivity_of_sum(self, figures: tuple[int, ...]) -> tuple[bool, float]:
        """Whether the sum of some disjoint figures is sensitive, and its upper protection level."""
        if figures not in self._sums:
            starts, members = self._responses_by_variable
            responses = self._responses[members[entries_of(starts, np.array(figures))]]
            found = self._judge(replace(responses, places=np.zeros(len(responses), int)), 1)
            is_sensitive = any(fails[0] for fails in found.failures.values())
            level = float(found.protection_levels[0])
            if is_sensitive and self._table.is_frequency_table:
                # A reader must not learn that so few are counted.
                least_safe = math.ceil(self._rules.threshold or 0)
                level = max(least_safe - float(responses.amounts.sum()), 0.0)
            self._sums[figures] = is_sensitive, level
        return self._sums[figures]

    @cached_property
    def _responses_by_variable(self) -> tuple[Array, Array]:
        """Each variable's responses, as the starts and the indices of a compressed matrix."""
        release = self._table.release
        counts, members = [np.zeros(1, int)], []
        for pattern in self._table.equations.first:
            sums = release.sum_of_cell(pattern)[self._responses.places]
            counts.append(np.bincount(sums, minlength=release.count_of(pattern)))
            members.append(np.argsort(sums, kind="stable").astype(np.int32))
        return np.cumsum(np.concatenate(counts)), np.concatenate(members)

    def _judge(self, responses: Responses, size: int) -> _Findings:
        """Apply the rules to `size` figures, which are the places of the responses."""
        rules = self._rules
        if self._has_holdings:
            responses = _by_contributor(responses)
        figures = responses.places
        is_nonzero = responses.amounts != 0
        needs_protection = ~responses.has_waiver

        def total(values: Array) -> Array:
            return np.bincount(figures, values, size)

        frequencies = total(responses.respondents)
        nonzero_frequencies = total(responses.respondents * is_nonzero)
        has_protected = total(needs_protection) > 0
        # Contributors of zero do not protect those who report an amount, so both counts matter.
        has_few = rules.fails_threshold(frequencies) & has_protected
        has_few |= rules.fails_threshold(nonzero_frequencies) & (
            total(needs_protection & is_nonzero) > 0
        )
        failures, levels = {"threshold": has_few}, np.zeros(size)
        if rules.top_count:
            leading = _leading_sums(responses, size, rules.top_count) * has_protected[:, None]
            by_rule = rules.protection_levels(total(np.abs(responses.amounts)), leading)
            failures |= {rule: level > 0 for rule, level in by_rule.items()}
            levels = np.max(list(by_rule.values()), axis=0)

        singleton_contributor = np.full(size, NOBODY)
        is_alone = frequencies[figures] == 1
        singleton_contributor[figures[is_alone]] = responses.contributors[is_alone]
        full_contributor = singleton_contributor.copy()
        is_full = is_nonzero & (nonzero_frequencies[figures] == 1)
        full_contributor[figures[is_full]] = responses.contributors[is_full]
        return _Findings(failures, levels, singleton_contributor, full_contributor)


def _condensed(responses: Responses, top_count: int) -> Responses:
    """Fewer responses that the rules judge alike, in any sum of cells.

    One that is not among the largest of its cell is not among those of a total either, unless its
    contributor has others. All such are pooled: by cell, waiver, and whether they are zero.
    """
    is_shared = np.bincount(responses.contributors)[responses.contributors] > 1
    # Those with a waiver are ranked apart, so that the largest without one is kept too.
    kinds = 4 * responses.places.astype(np.int64) + 2 * responses.has_waiver
    kinds += responses.amounts != 0
    is_kept = is_shared.copy()
    if top_count:
        single = np.flatnonzero(~is_shared)
        order, units_before, _ = _ranked(replace(responses, places=kinds)[single], top_count)
        is_kept[single[order[units_before < top_count]]] = True
    small = responses[~is_kept]
    _, first, pools = np.unique(kinds[~is_kept], return_index=True, return_inverse=True)
    pooled = replace(
        small[first],
        amounts=np.bincount(pools, np.abs(small.amounts)),
        sizes=np.zeros(len(first)),
        respondents=np.bincount(pools, small.respondents),
    )
    return Responses.joined([responses[is_kept], pooled])


def _by_contributor(responses: Responses) -> Responses:
    """One response for each contributor in each place."""
    keys = responses.places.astype(np.int64) * (int(responses.contributors.max(initial=0)) + 1)
    keys += responses.contributors
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    amounts = np.bincount(merged, responses.amounts, len(first)).astype(float)
    gross = np.bincount(merged, np.abs(responses.amounts), len(first))
    amounts[np.abs(amounts) <= SUM_TOLERANCE * gross] = 0
    # Where gains and losses cancel, the size shrinks as the amount does.
    share_left = np.abs(amounts) / np.where(gross > 0, gross, 1)
    sizes = np.bincount(merged, responses.sizes, len(first)) * share_left
    return replace(responses[first], amounts=amounts, sizes=sizes)


def _ranked(responses: Responses, top_count: int) -> tuple[Array, Array, Array]:
    """Line up the units of each place, the largest first.

    Returns the order of the responses, and in that order where each one's units start and stop.
    Positions are exact up to `top_count`.
    """
    order = np.lexsort((-responses.sizes, responses.places))
    sizes, places = responses.sizes[order], responses.places[order]
    units = np.abs(responses.amounts[order]) / np.where(sizes > 0, sizes, np.inf)
    parts = np.rint(np.minimum(units, top_count) * _PARTS_OF_UNIT).astype(np.int64)
    starts = np.cumsum(parts) - parts
    starts -= starts[np.searchsorted(places, places)]
    return order, starts / _PARTS_OF_UNIT, (starts + parts) / _PARTS_OF_UNIT


def _largest_sums(responses: Responses, size: int, top_count: int) -> Array:
    """Shape (size, top_count + 1): the sum of each place's n largest units, for n from 0.

    A fraction of a unit is filled up from the next largest.
    """
    order, starts, stops = _ranked(responses, top_count)
    is_top = starts < top_count
    order, starts, stops = order[is_top], starts[is_top], stops[is_top]
    places, sizes = responses.places[order], responses.sizes[order]
    sums = np.zeros((size, top_count + 1))
    for n in range(1, top_count + 1):
        sums[:, n] = np.bincount(places, sizes * (np.minimum(stops, n) - starts).clip(0), size)
    return sums


def _leading_sums(responses: Responses, size: int, top_count: int) -> Array:
    """Shape (size, top_count): the largest unit without a waiver, plus the n largest others."""
    largest = _largest_sums(responses, size, top_count)
    if not responses.has_waiver.any():
        return largest[:, 1:]
    protected = _largest_sums(responses[~responses.has_waiver], size, 1)[:, 1:]
    # It is either among the n + 1 largest of all, or takes the place of the last of them.
    return np.asarray(np.minimum(largest[:, 1:], largest[:, :-1] + protected))
