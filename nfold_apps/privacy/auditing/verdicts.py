"""From ranges to verdicts: which cells are published, safe, exposed or undecided."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.errors import InputError
from nfold_apps.privacy.auditing.ranges import Ranges
from nfold_apps.tables.wording import interval

VERDICTS = ("published", "safe", "exposed", "undecided")
PUBLISHED, SAFE, EXPOSED, UNDECIDED = range(4)
# A protection level is worked out in doubles, and so is off in its last places.
_LEVEL_NOISE = 2.0**-50


class Verdicts:
    def __init__(
        self,
        ranges: Ranges,
        min_width: float,
        ignore_zeros: bool,
        clock: Clock,
    ) -> None:
        self.ranges, self.variables, self.span = ranges, ranges.variables, ranges.span
        release = self.variables.release
        self.min_width, self.needs, self.truth = min_width, release.needs, release.truth
        self._ignore_zeros = ignore_zeros
        everything = np.arange(self.span.bounds.shape[1])
        verdicts = self._judged(everything)
        if len(open_ := ranges.audited[verdicts[ranges.audited] == UNDECIDED]):
            ranges.polish(open_, clock)
            verdicts[open_] = self._judged(open_)
        verdicts[self.variables.published()] = PUBLISHED
        self.codes = verdicts
        self.is_listed = (verdicts == EXPOSED) & ~(ignore_zeros & (self.span.bounds[1] == 0))
        audited = ranges.audited
        self.status = "undecided" if (verdicts[audited] == UNDECIDED).any() else "safe"
        if self.is_listed[audited].any():
            self.status = "exposed"

    def _judged(self, which: Array) -> Array:
        verdicts = np.full(len(which), UNDECIDED, np.int8)
        # Only tables that were found make a cell safe, and only proven bounds expose it.
        verdicts[self._is_wide(which, *self.span.narrowest(which))] = SAFE
        verdicts[~self._is_wide(which, *self.span.widest(which))] = EXPOSED
        return verdicts

    def _is_wide(self, which: Array, lower: Array, upper: Array, width: Array) -> Array:
        is_wide = width >= self.min_width
        if (needs := self.needs) is not None:
            is_cell = which < self.variables.size
            cells, lower, upper = which[is_cell], lower[is_cell], upper[is_cell]
            below, above = needs.below[cells], needs.above[cells]
            noise = _LEVEL_NOISE * np.abs(above) * (not self.variables.integer)
            is_wide[is_cell] &= (lower <= below + noise) & (upper >= above - noise)
            is_wide[is_cell] &= (
                width[is_cell] >= np.broadcast_to(needs.width, len(needs.below))[cells]
            )
        return np.asarray(is_wide)

    def _rows(self, labels: pd.DataFrame, which: Array) -> pd.DataFrame:
        lower, upper = (self.variables.amounts(end) for end in self.span.bounds[:, which])
        sharp = ~self.span.is_open(which).any(axis=0)
        verdicts = pd.Index(VERDICTS).take(self.codes[which])
        return labels.assign(lower=lower, upper=upper, sharp=sharp, verdict=verdicts)

    @cached_property
    def cells(self) -> pd.DataFrame:
        return self._rows(self.variables.labels(), np.arange(self.variables.size))

    @cached_property
    def totals(self) -> pd.DataFrame:
        return self._rows(self.ranges.total_labels, self.ranges.totals)

    @cached_property
    def exposed(self) -> pd.DataFrame:
        cells = np.flatnonzero(self.is_listed[: self.variables.size])
        lower, upper = self.span.bounds[:, cells]
        cells = cells[np.lexsort((-lower, upper, upper == 0))]
        return self._rows(self.variables.labels(cells), cells).set_axis(cells)

    def explain(self, variable: int) -> pd.DataFrame:
        if self.codes[variable] in (SAFE, UNDECIDED):
            ends = self.variables.amounts(self.span.bounds[:, variable])
            verdict = VERDICTS[self.codes[variable]]
            raise InputError(
                f"Nothing to explain: that cell is {verdict}, with the range {interval(*ends)}"
            )
        rows = self.variables.reasons(
            variable,
            lambda span: not self._is_wide(np.array([variable]), *span.widest(np.array([-1])))[0],
        )
        is_whole = self.variables.integer and np.isfinite(rows["upper"].astype(float)).all()
        return rows.astype({"lower": np.int64, "upper": np.int64}) if is_whole else rows

    def summary(self) -> dict[str, Any]:
        size, totals = self.variables.size, self.ranges.totals
        counts = dict(
            zip(VERDICTS, np.bincount(self.codes[:size], minlength=4).tolist(), strict=True)
        )
        counts["exposed"] = int(self.is_listed[:size].sum())
        return {
            "status": self.status,
            "cells": size,
            **counts,
            "exposed_totals": int(self.is_listed[totals].sum()),
            "sharp": not self.span.is_open(self.ranges.audited).any(),
            "min_width": self.min_width,
        }

    def headline(self) -> str:
        summary, size = self.summary(), self.variables.size
        exposed, totals = summary["exposed"], summary["exposed_totals"]
        pinned_to_zero = int(((self.codes == EXPOSED) & (self.span.bounds[1] == 0))[:size].sum())
        text = (
            f"None of the {size:,} cells is {'shown to be ' * (self.status == 'undecided')}exposed"
        )
        if exposed:
            text = f"{exposed:,} of {size:,} cells {'is' if exposed == 1 else 'are'} exposed"
        if pinned_to_zero:
            treated = "leaving out" if self._ignore_zeros else "counting"
            text += f", {treated} {pinned_to_zero:,} pinned to 0"
        text += "."
        if totals:
            text += f" {totals:,} hidden {'total is' if totals == 1 else 'totals are'} exposed."
        if (
            undecided := int((self.codes[self.ranges.totals] == UNDECIDED).sum())
            + summary["undecided"]
        ):
            text += f" A limit left {undecided:,} undecided: do not take them for safe."
        if self.variables.release.account.doubts and self.status == "safe":
            text += " That holds only if the release was read rightly: see the warnings."
        return text
