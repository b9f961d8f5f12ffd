"""An audit as one page. It holds only what a reader could work out, unless asked for more."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from nfold_apps.disk.text import PathLike
from nfold_apps.display.pages import Section, write_page
from nfold_apps.errors import InputError
from nfold_apps.privacy.auditing.groups import group_disclosures
from nfold_apps.privacy.auditing.verdicts import VERDICTS, Verdicts
from nfold_apps.privacy.release import Release
from nfold_apps.privacy.results.plots import draw
from nfold_apps.spelling import spelled
from nfold_apps.tables.wording import figure

_TONES = {"safe": "good", "exposed": "bad", "undecided": "open"}
# Explaining takes a pass over the whole release, so a report does it for small ones only.
_EXPLAIN_UP_TO = 20_000


def write_report(audit: Verdicts, path: PathLike, true_values: bool) -> None:
    if true_values and audit.truth is None:
        asked = spelled("true_values=True", "--true-values")
        raise InputError(f"{asked} needs an audit that was given the true table")
    summary, release = audit.summary(), audit.variables.release
    rule = f"its range is narrower than {figure(audit.min_width)}"
    if audit.min_width == 1 and audit.variables.integer:
        rule = "the release leaves it just one possible value"
    if audit.protection_levels is not None:
        rule += ", or its range misses its protection level"
    notes = [
        f"A cell is exposed if {rule}. Safe: {summary['safe']:,}. "
        f"Published outright: {summary['published']:,}.",
        _meaning_of_safe(audit),
        "Every bound is proven, and attained by a table that fits the release."
        if summary["sharp"]
        else "Every bound is proven, but a range that is not sharp may be narrower than shown.",
    ]
    if true_values:
        notes.append("This page shows confidential true values.")

    def shown(cells: pd.DataFrame) -> pd.DataFrame:
        if true_values and audit.truth is not None:
            cells = cells.assign(**{release.result_name("true value"): audit.truth[cells.index]})
        return cells.drop(columns=release.result_name("sharp")) if summary["sharp"] else cells

    sections = [Section("How the release was read", items=release.account.facts)]
    if len(exposed := audit.listed_exposed):
        sections.append(Section("Exposed cells", "Small counts come first.", shown(exposed)))
        if summary["sharp"] and summary["cells"] <= _EXPLAIN_UP_TO:
            rows = audit.explain(int(exposed.index[0]))
            rows = (
                rows
                if isinstance(rows.index, pd.RangeIndex)
                else rows.rename_axis("published in").reset_index()
            )
            text = "These published rows are enough. Withhold or coarsen one, then audit again."
            sections.append(Section("What exposes the first of them", text, rows))
    if len(groups := group_disclosures(release)):
        text = (
            "Every other level of the factor named on the right is zero here. So whoever is known "
            "to be in the group is known to have this level, however safe the cells are."
        )
        sections.append(Section("Levels that hold all of their group", text, groups))
    sections.append(Section("Ranges", picture=partial(draw, audit, "ranges")))
    sections.append(Section("Widths", picture=partial(draw, audit, "widths")))
    if len(audit.totals):
        sections.append(
            Section(
                "Hidden totals", "The narrowest come first.", narrowest_first(audit.totals, release)
            )
        )
    for verdict, title in (("undecided", "Undecided cells"), ("safe", "The narrowest safe cells")):
        if summary[verdict]:
            judged = np.flatnonzero(audit.codes[: release.size] == VERDICTS.index(verdict))
            sections.append(
                Section(title, table=shown(narrowest_first(audit.of_cells(judged), release)))
            )
    write_page(
        path,
        audit.variables.release.files,
        title="Disclosure audit",
        answer=audit.headline(),
        tone="open" if audit.status == "safe" and release.account.doubts else _TONES[audit.status],
        warnings=release.account.doubts,
        notes=notes,
        sections=sections,
    )


def _meaning_of_safe(audit: Verdicts) -> str:
    width = figure(audit.min_width)
    text = (
        f"Safe means only that two tables fit the release in which the cell differs by {width} or "
        f"more: a range of 0 to {width} counts as safe."
    )
    if audit.protection_levels is not None:
        return f"{text} Where a protection level is set, the range must reach that too."
    return f"{text} A larger minimum width, or protection levels, would ask for more."


def narrowest_first(rows: pd.DataFrame, release: Release) -> pd.DataFrame:
    lower, upper = map(release.result_name, ("lower", "upper"))
    return rows.iloc[(rows[upper] - rows[lower]).to_numpy().argsort(kind="stable")]
