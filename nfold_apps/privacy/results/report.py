"""An audit as one page. It holds only what a reader could work out, unless asked for more."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from nfold_apps.disk.text import PathLike
from nfold_apps.display.pages import Section, write_page
from nfold_apps.errors import InputError
from nfold_apps.privacy.auditing.findings import Findings
from nfold_apps.privacy.auditing.groups import group_disclosures
from nfold_apps.privacy.auditing.verdicts import VERDICTS, Verdicts
from nfold_apps.privacy.release import Release
from nfold_apps.privacy.results.plots import draw
from nfold_apps.spelling import spelled
from nfold_apps.tables.wording import figure

_TONES = {"safe": "good", "exposed": "bad", "undecided": "open"}
# Explaining takes a pass over the whole release, so a report does it for small ones only.
_EXPLAIN_UP_TO = 20_000
# With more measures or tables than this, a report has no pictures.
_MOST_DRAWN = 3


def write_report(findings: Findings, path: PathLike, true_values: bool) -> None:
    audit = findings.verdicts[0]
    if true_values and audit.truth is None:
        asked = spelled("true_values=True", "--true-values")
        raise InputError(f"{asked} needs an audit that was given the true table")
    summary = findings.summary()
    rule = f"its range is narrower than {_least_width(audit)}"
    if summary["min_width"] == 1 and all(part.release.integer for part in findings.parts):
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
    sections = [Section("How the release was read", items=findings.account.facts)]
    for part, verdicts in zip(findings.parts, findings.verdicts, strict=True):
        for section in _sections(verdicts, true_values, len(findings.parts) <= _MOST_DRAWN):
            title = f"{part.title}: {section.title}" if part.title else section.title
            sections.append(replace(section, title=title))
    write_page(
        path,
        findings.files,
        title="Disclosure audit",
        answer=findings.headline(),
        tone="open" if findings.status == "safe" and findings.warnings else _TONES[findings.status],
        warnings=findings.warnings,
        notes=notes,
        sections=sections,
    )


def _sections(audit: Verdicts, true_values: bool, has_pictures: bool) -> list[Section]:
    summary, release = audit.summary(), audit.variables.release

    def shown(cells: pd.DataFrame) -> pd.DataFrame:
        if true_values and audit.truth is not None:
            cells = cells.assign(**{release.result_name("true value"): audit.truth[cells.index]})
        return cells.drop(columns=release.result_name("sharp")) if summary["sharp"] else cells

    sections = []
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
    if has_pictures:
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
    return sections


def _least_width(audit: Verdicts) -> str:
    if audit.is_relative:
        return f"{figure(100 * audit.min_width)}% of its middle"
    return figure(audit.min_width)


def _meaning_of_safe(audit: Verdicts) -> str:
    width = _least_width(audit)
    if audit.is_relative:
        return f"Safe means that two tables fit the release which show a range of {width}."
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
