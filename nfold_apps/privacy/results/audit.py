"""The result of privacy.audit."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.disk.text import PathLike
from nfold_apps.errors import InputError
from nfold_apps.privacy.auditing.conflicts import interval
from nfold_apps.privacy.auditing.protection import Needs
from nfold_apps.privacy.auditing.ranges import Findings
from nfold_apps.tables.writing import write_excel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VERDICTS = ("published", "safe", "exposed", "undecided")
PUBLISHED, SAFE, EXPOSED, UNDECIDED = range(4)


class Audit:
    """What a reader of a release can tell about each cell.

    Attributes
    ----------
    status : {"safe", "exposed", "undecided"}
        The worst verdict on any cell or hidden total.
    """

    def __init__(
        self,
        findings: Findings,
        min_width: float,
        needs: Needs | None,
        truth: Array | None,
        ignore_zeros: bool,
    ) -> None:
        self._findings, self._subject, self._span = findings, findings.subject, findings.span
        self._min_width, self._needs, self._truth = min_width, needs, truth
        self._ignore_zeros = ignore_zeros
        everything = np.arange(self._span.bounds.shape[1])
        verdicts = np.full(len(everything), UNDECIDED, np.int8)
        # Only tables that were found make a cell safe, and only proven bounds expose it.
        verdicts[self._is_wide(everything, *self._span.seen)] = SAFE
        verdicts[~self._is_wide(everything, *self._span.bounds)] = EXPOSED
        verdicts[self._subject.published()] = PUBLISHED
        self._verdicts = verdicts
        self._is_listed = (verdicts == EXPOSED) & ~(ignore_zeros & (self._span.bounds[1] == 0))
        audited = np.append(everything[: self._subject.size], findings.totals)
        self.status = "undecided" if (verdicts[audited] == UNDECIDED).any() else "safe"
        if self._is_listed[audited].any():
            self.status = "exposed"

    def _is_wide(self, variables: Array, lower: Array, upper: Array) -> Array:
        lower, upper = (self._subject.amounts(end) for end in (lower, upper))
        noise = 0.0 if self._subject.integer else self._span.tolerance * self._subject.unit / 100
        is_wide = upper - lower >= self._min_width - min(noise, self._min_width / 2)
        if (needs := self._needs) is not None:
            is_cell = variables < self._subject.size
            cells, lower, upper = variables[is_cell], lower[is_cell], upper[is_cell]
            width = np.broadcast_to(needs.width, needs.below.shape)[cells]
            reaches = (lower <= needs.below[cells] + noise) & (upper >= needs.above[cells] - noise)
            is_wide[is_cell] &= reaches & (upper - lower >= width - noise)
        return np.asarray(is_wide)

    def _rows(self, labels: pd.DataFrame, variables: Array) -> pd.DataFrame:
        lower, upper = (self._subject.amounts(end) for end in self._span.bounds[:, variables])
        sharp = ~self._span.is_open(variables).any(axis=0)
        verdicts = pd.Index(VERDICTS).take(self._verdicts[variables])
        return labels.assign(lower=lower, upper=upper, sharp=sharp, verdict=verdicts)

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Every cell: the factors, ``lower``, ``upper``, ``sharp`` and ``verdict``."""
        return self._rows(self._subject.labels(), np.arange(self._subject.size))

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The totals that are suppressed, rounded or given as intervals, like `cells`."""
        return self._rows(self._findings.total_labels, self._findings.totals)

    @cached_property
    def exposed(self) -> pd.DataFrame:
        """The exposed rows of `cells`, small non-zero counts first."""
        cells = np.flatnonzero(self._is_listed[: self._subject.size])
        lower, upper = self._span.bounds[:, cells]
        cells = cells[np.lexsort((-lower, upper, upper == 0))]
        return self._rows(self._subject.labels(cells), cells).set_axis(cells)

    def witness(self, index: object, side: str) -> pd.DataFrame:
        """A table that fits the release, and attains the cell's "lower" or "upper" bound.

        If the bound is not sharp, the table comes as near to it as any that was found.
        """
        return self._findings.witness(self._subject.variable(index), side)

    def explain(self, index: object) -> pd.DataFrame:
        """A small set of published rows that already expose a cell or a hidden total.

        Returns
        -------
        DataFrame
            The rows' factors, ``lower`` and ``upper``, indexed by where each was published.
            Other sets may expose the cell too, so audit again after withholding one.
        """
        return self._explain(self._subject.variable(index))

    def _explain(self, variable: int) -> pd.DataFrame:
        if self._verdicts[variable] in (SAFE, UNDECIDED):
            ends = self._subject.amounts(self._span.bounds[:, variable])
            verdict = VERDICTS[self._verdicts[variable]]
            raise InputError(
                f"Nothing to explain: that cell is {verdict}, with the range {interval(*ends)}"
            )
        rows = self._subject.reasons(
            variable,
            lambda *ends: not self._is_wide(np.array([variable]), *np.array(ends)[:, None])[0],
        )
        is_whole = self._subject.integer and np.isfinite(rows["upper"].astype(float)).all()
        return rows.astype({"lower": np.int64, "upper": np.int64}) if is_whole else rows

    def plot(self, kind: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the audit.

        Parameters
        ----------
        kind : {"ranges", "widths"}, optional
            Ranges along the long factor, or a heat map of widths with exposed cells marked. By
            default both, or the heat map if `ax` is given.
        ax : matplotlib Axes, optional
        """
        from nfold_apps.privacy.results.plots import draw

        return draw(self, kind, ax)

    def report(self, path: PathLike, *, true_values: bool = False) -> None:
        """Write one self-contained HTML page. It shows true values only if `true_values`."""
        from nfold_apps.privacy.results.report import write_report

        write_report(self, path, true_values)

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook: cells, exposed, totals and a summary."""
        sheets = {name: getattr(self, name) for name in ("cells", "exposed", "totals")}
        write_excel(
            {**sheets, "summary": pd.DataFrame([self._summary()])}, path, self._subject.files
        )

    def _summary(self) -> dict[str, Any]:
        size, totals = self._subject.size, self._findings.totals
        counts = dict(
            zip(VERDICTS, np.bincount(self._verdicts[:size], minlength=4).tolist(), strict=True)
        )
        counts["exposed"] = int(self._is_listed[:size].sum())
        return {
            "status": self.status,
            "cells": size,
            **counts,
            "exposed_totals": int(self._is_listed[totals].sum()),
            "sharp": not self._span.is_open(np.append(np.arange(size), totals)).any(),
            "min_width": self._min_width,
        }

    def _headline(self) -> str:
        summary, size = self._summary(), self._subject.size
        exposed, totals = summary["exposed"], summary["exposed_totals"]
        pinned_to_zero = int(
            ((self._verdicts == EXPOSED) & (self._span.bounds[1] == 0))[:size].sum()
        )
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
            undecided := int((self._verdicts[self._findings.totals] == UNDECIDED).sum())
            + summary["undecided"]
        ):
            text += f" A limit left {undecided:,} undecided: do not take them for safe."
        return text

    def __repr__(self) -> str:
        exposed = self._summary()["exposed"]
        return f"Audit(status={self.status!r}, cells={self._subject.size}, exposed={exposed})"

    def __str__(self) -> str:
        return self._headline()

    def _repr_html_(self) -> str:
        from nfold_apps.display.pages import notebook_view

        return notebook_view(self._headline(), self.exposed)
