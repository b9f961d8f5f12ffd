"""The result of privacy.protect. Printed or shown, it gives away no more than its table."""

from __future__ import annotations

from decimal import ROUND_FLOOR, ROUND_HALF_EVEN, Context
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nfold_apps.core.runtime.clock import Clock
from nfold_apps.disk.atomic_writes import replacing
from nfold_apps.disk.text import PathLike
from nfold_apps.errors import InputError
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.protecting.confidential import MARK, Wishes
from nfold_apps.privacy.protecting.methods import Outcome
from nfold_apps.privacy.protecting.problems import Problem
from nfold_apps.privacy.results.audit import Audit
from nfold_apps.privacy.results.rows import row_results
from nfold_apps.tables.wording import figure
from nfold_apps.tables.writing import write_excel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Protected:
    """A release that the exact audit found safe.

    Attributes
    ----------
    table : DataFrame or None
        Fit to publish: the factors with "Total", and ``count``, with "x" for every hidden figure.
    status : {"optimal", "feasible", "unknown"}
        "unknown" if time ran out before any safe release. Then there is no table.
    cost : number or None
        Of the secondary figures; for a rounding, the total change. It is confidential.
    bound : number
        No safe release costs less.
    """

    def __init__(
        self,
        wishes: Wishes,
        outcome: Outcome,
        base: float | None,
        problem: Problem | None,
        has_rule: bool,
    ) -> None:
        self._whole, self._wishes, self._outcome = outcome.table, wishes, outcome
        self._base, self._problem, self._has_rule = base, problem, has_rule
        self.table = None if outcome.published is None else outcome.published.copy()
        self.status = (
            "unknown" if outcome.proof is None else "optimal" if outcome.is_optimal else "feasible"
        )
        self.cost = None if outcome.cost is None else _plain(outcome.cost)
        self.bound = (
            self.cost
            if self.cost is not None and outcome.is_optimal
            else _plain(outcome.bound, ROUND_FLOOR)
        )

    @cached_property
    def audit(self) -> Audit | None:
        """The audit of `table`, with the protection levels. It is confidential.

        Its effort is bounded, so a range in a large table may be proven but not sharp.
        """
        if self._outcome.proof is None:
            return None
        verdicts = self._outcome.proof.verdicts
        verdicts.settle(Clock())
        verdicts.sharpen(Clock(), briefly=True)
        return Audit(verdicts)

    @cached_property
    def cells(self) -> pd.DataFrame | None:
        """Confidential: the rows of `table`, with the true ``count``, ``status`` and range."""
        whole, outcome = self._whole, self._outcome
        if self.audit is None or outcome.is_hidden is None or outcome.published is None:
            return None
        values = whole.values[whole.variables]
        ranges = row_results(
            self.audit._verdicts, self.audit._verdicts.variables.release.blocks[0].table
        )
        status = np.select(
            [self._wishes.is_primary, outcome.is_hidden], ["primary", "secondary"], "published"
        )
        rounded = {} if self._base is None else {"rounded": outcome.published.iloc[:, -1]}
        return with_results(
            whole.labels,
            count=self.audit._verdicts.variables.amounts(values),
            **rounded,
            status=status[whole.variables],
            lower=ranges["lower"],
            upper=ranges["upper"],
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw which figures are primary and secondary. The picture is confidential."""
        from nfold_apps.privacy.results.patterns import draw

        return draw(self._whole, self._wishes, self._safe(), ax)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page for the statistician. It is confidential."""
        from nfold_apps.privacy.results.patterns import write_report

        self._safe()
        assert self.cells is not None
        write_report(
            self._whole,
            self._wishes,
            self._outcome,
            self.bound,
            self.cells,
            str(self),
            self._notes(),
            path,
        )

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook that is fit to publish: the table, and notes for its reader."""
        published = self._safe().published
        assert published is not None
        sheets = {"table": published, "notes": pd.DataFrame({"notes": self._notes()})}
        write_excel(sheets, path, self._whole.release.files)

    def to_jj(self, path: PathLike) -> None:
        """Write a JJ problem back, with its secondaries marked. It holds the true values."""
        is_hidden = self._safe().is_hidden
        if self._problem is None or self._base is not None or is_hidden is None:
            raise InputError(
                "Only a JJ problem that was protected by suppression can be written back"
            )
        with replacing(path, self._whole.release.files) as draft:
            draft.write_text(self._problem.with_pattern(is_hidden), encoding="utf-8")

    def _safe(self) -> Outcome:
        if self._outcome.proof is None:
            raise InputError(
                "Time ran out before any safe release was found, so there is none to show"
            )
        return self._outcome

    def _notes(self) -> list[str]:
        if self._base is not None:
            return [
                f"Figures are rounded up or down to multiples of {figure(self._base)}. Sums hold."
            ]
        return [f"{MARK} marks a figure that is hidden to protect confidentiality."]

    def _summary(self) -> dict[str, Any]:
        is_hidden = self._outcome.is_hidden
        hidden = None if is_hidden is None else int(is_hidden.sum())
        return {"status": self.status, "figures": len(self._whole.labels), "hidden": hidden}

    def __repr__(self) -> str:
        return f"Protected({', '.join(f'{k}={v!r}' for k, v in self._summary().items())})"

    def __str__(self) -> str:
        summary = self._summary()
        if self.status == "unknown":
            return "Time ran out before any safe release was found."
        done = f"{summary['hidden']:,} of {summary['figures']:,} figures are hidden."
        if self._base is not None:
            done = f"All {summary['figures']:,} figures are rounded, to base {figure(self._base)}."
        proof = "The exact audit finds every sensitive figure protected."
        best = (
            "No release does better." if self.status == "optimal" else "A better release may exist."
        )
        # Whether any figure is sensitive must not show.
        return " ".join([done, *[proof] * self._has_rule, best])

    def _repr_html_(self) -> str:
        from nfold_apps.display.pages import notebook_view

        return notebook_view(str(self), pd.DataFrame() if self.table is None else self.table)


def _plain(number: float, rounding: str = ROUND_HALF_EVEN) -> float:
    return (
        int(number)
        if number % 1 == 0
        else float(Context(14, rounding).create_decimal(repr(float(number))))
    )
