"""The verdicts on all parts of a release together, and its one status."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from nfold_apps.privacy.auditing.indexing import part_of
from nfold_apps.privacy.auditing.verdicts import VERDICTS, Verdicts
from nfold_apps.privacy.column_names import result_name
from nfold_apps.privacy.reading.frames import Part
from nfold_apps.privacy.release import Account


@dataclass
class Findings:
    """`verdicts` has an entry for each of `parts`. With `is_strict`, any doubt denies "safe"."""

    parts: Sequence[Part]
    verdicts: Sequence[Verdicts]
    account: Account
    is_strict: bool = False

    @classmethod
    def of(cls, verdicts: Verdicts) -> Findings:
        release = verdicts.variables.release
        return cls([Part(release)], [verdicts], release.account)

    @property
    def warnings(self) -> list[str]:
        objections = self.account.objections
        # An objection repeats the doubt that led to it.
        doubts = [d for d in self.account.doubts if not any(d in other for other in objections)]
        return [*objections, *doubts]

    @property
    def _is_in_doubt(self) -> bool:
        return bool(self.account.objections or (self.is_strict and self.account.doubts))

    @property
    def status(self) -> str:
        statuses = {verdicts.status for verdicts in self.verdicts}
        if "exposed" in statuses:
            return "exposed"
        return "undecided" if self._is_in_doubt or "undecided" in statuses else "safe"

    @property
    def files(self) -> list[Path]:
        return [path for verdicts in self.verdicts for path in verdicts.variables.release.files]

    @cached_property
    def label_columns(self) -> list[Any]:
        """The columns that name a cell: the parts' tags, and then all their factors."""
        factors = dict.fromkeys(name for part in self.parts for name in part.release.columns)
        tags = dict.fromkeys(name for part in self.parts for name in part.tag_columns)
        return list(tags | factors)

    def joined(self, frame_of: Callable[[Verdicts], pd.DataFrame]) -> pd.DataFrame:
        """One frame from each part's. A factor that a part lacks is empty in its rows."""
        frames = list(map(frame_of, self.verdicts))
        if len(frames) == 1:
            return frames[0]
        tagged = [
            frame.assign(**{k: v for k, v in part.tag_columns.items() if k not in frame})
            for part, frame in zip(self.parts, frames, strict=True)
        ]
        columns = dict.fromkeys(name for frame in tagged for name in frame)
        order = [*(name for name in self.label_columns if name in columns), *columns]
        result = pd.concat([f for f in tagged if len(f)] or tagged[:1], ignore_index=True)
        return result.reindex(columns=list(dict.fromkeys(order)))

    @cached_property
    def cells(self) -> pd.DataFrame:
        return self.joined(lambda verdicts: verdicts.cells)

    @cached_property
    def totals(self) -> pd.DataFrame:
        return self.joined(lambda verdicts: verdicts.totals)

    @cached_property
    def exposed(self) -> pd.DataFrame:
        return self._small_first(self.joined(lambda verdicts: verdicts.exposed))

    @cached_property
    def listed_exposed(self) -> pd.DataFrame:
        return self._small_first(self.joined(lambda verdicts: verdicts.listed_exposed))

    def _small_first(self, rows: pd.DataFrame) -> pd.DataFrame:
        if len(self.parts) == 1:
            return rows
        upper = rows[result_name("upper", self.label_columns)].astype(float)
        order = upper.where(upper != 0).sort_values(kind="stable").index
        return rows.loc[order].reset_index(drop=True)

    def locate(self, index: object) -> tuple[Verdicts, object]:
        """The verdicts of the part that an index names, and the index within that part."""
        k, within = part_of(self.parts, index)
        return self.verdicts[k], within

    def summary(self) -> dict[str, Any]:
        summaries = [verdicts.summary() for verdicts in self.verdicts]
        counted = ("cells", *VERDICTS, "exposed_totals")
        return {
            **summaries[0],
            **{name: sum(summary[name] for summary in summaries) for name in counted},
            "status": self.status,
            "sharp": all(summary["sharp"] for summary in summaries),
        }

    def headline(self) -> str:
        summary = self.summary()
        size, exposed, totals = summary["cells"], summary["exposed"], summary["exposed_totals"]
        shown_to_be = "shown to be " if self.status == "undecided" else ""
        text = f"None of the {size:,} cells is {shown_to_be}exposed"
        if exposed:
            text = f"{exposed:,} of {size:,} cells {'is' if exposed == 1 else 'are'} exposed"
        if pinned_to_zero := sum(verdicts.pinned_to_zero for verdicts in self.verdicts):
            treated = "leaving out" if self.verdicts[0].ignore_zeros else "counting"
            text += f", {treated} {pinned_to_zero:,} pinned to 0"
        text += "."
        if totals:
            text += f" {totals:,} hidden {'total is' if totals == 1 else 'totals are'} exposed."
        if left_open := sum(verdicts.left_open for verdicts in self.verdicts):
            text += f" A limit left {left_open:,} undecided: do not take them for safe."
        if not all(verdicts.variables.lists_all for verdicts in self.verdicts):
            listed = sum(verdicts.variables.size for verdicts in self.verdicts)
            text += f" Only the {listed:,} cells that can be non-zero are listed."
        if self._is_in_doubt:
            text += " The reading is in doubt, so do not take the rest for safe: see the warnings."
        elif self.account.doubts and self.status == "safe":
            text += " That holds only if the release was read rightly: see the warnings."
        return text
