"""The tables of a workbook, sorted into groups that each describe one population.

A workbook does not say which of its sheets are linked. So a table joins the first group with which
it shares a factor or its largest figure, and whose figures agree with its own. Sheets of one layout
that disagree, as those of men, women and all do, are stacked under a factor "sheet".
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.agreement import disagreement
from nfold_apps.privacy.column_names import result_name
from nfold_apps.privacy.reading import ledger
from nfold_apps.privacy.reading.disclosures import copies
from nfold_apps.privacy.reading.options import ReleaseForm
from nfold_apps.privacy.reading.parts import Given, Reading, not_audited, read_linked
from nfold_apps.privacy.release import Factor
from nfold_apps.tables.source import source_of, with_source
from nfold_apps.tables.vocabulary import folded
from nfold_apps.tables.wording import listing, plain

TABLE = "table"
# Tables are not linked if all their factors together would make more cells than this.
_MOST_LINKED_CELLS = 2_000_000
_MOST_COPIES_NAMED = 5

# Some tables, and their reading.
_Group = tuple[list[Given], Reading]


def read_sheets(given: Sequence[Given], form: ReleaseForm) -> Reading:
    """One reading of all tables. Where there are several groups, a tag names each."""
    result = Reading([])
    groups: list[_Group] = []
    failures: list[tuple[Given, InputError]] = []
    for entry in sorted(_stacked(given, form), key=_is_hidden):
        try:
            alone = read_linked([entry], form)
        except InputError as error:
            failures.append((entry, error))
            continue
        related = [k for k, (_, reading) in enumerate(groups) if _are_related(reading, alone)]
        for k in related:
            members, reading = groups[k]
            if _joint_size(reading, alone) <= _MOST_LINKED_CELLS and (
                joint := _agreeing([*members, entry], form)
            ):
                groups[k] = [*members, entry], joint
                break
        else:
            if related:
                result.account.doubts.append(
                    f"{_title(entry)} is like {_title(groups[related[0]][0][0])}, but was audited "
                    "apart, as their figures do not agree or make too large a table."
                )
            groups.append(([entry], alone))

    hides_figures = any(ledger.has_hidden_figures(p) for _, r in groups for p in r.parts)
    for entry, failure in failures:
        has_marks = isinstance(entry.table, pd.DataFrame) and ledger.seems_to_hide(entry.table)
        if not groups or (has_marks and not hides_figures):
            raise failure
        _note_failure(result, entry, failure, is_serious=has_marks or _is_hidden(entry))
    for members, reading in groups:
        if hides_figures and all(map(_is_hidden, members)):
            result.account.objections.append(
                f"{_title(members[0])} is a hidden sheet, which a reader can open. Its figures "
                "could not be matched with those of the other sheets. Remove it from the file."
            )
        _add(result, members, reading, is_one_of_several=len(groups) > 1)
    # Headers that differ keep a copy from being linked as one.
    if hides_figures and not any(part.release.disclosed for part in result.parts):
        frames = {_title(e): e.table for e in given if isinstance(e.table, pd.DataFrame)}
        result.account.objections += islice(copies(frames), _MOST_COPIES_NAMED)
    return result


def _add(result: Reading, members: list[Given], reading: Reading, is_one_of_several: bool) -> None:
    name = listing(map(_title, members), len(members))
    if len(members) > 1:
        result.account.facts.append(f"{name} agree, and were audited as linked tables.")
    for part in reading.parts:
        tagged = replace(part, tags={TABLE: _sheet(members[0]), **part.tags}, is_further=True)
        result.parts.append(tagged if is_one_of_several else part)
    result.account.include(reading.account)
    result.cells += reading.cells
    result.alternatives |= reading.alternatives


def _note_failure(result: Reading, entry: Given, error: InputError, *, is_serious: bool) -> None:
    if isinstance(entry.table, pd.DataFrame):
        result.cells[ledger.NOT_AUDITED] += int(entry.table.count().sum())
    if _is_hidden(entry):
        text = f"{_title(entry)} is a hidden sheet, which a reader can open, and was not audited."
        result.account.objections.append(f"{text} {error}")
    elif is_serious:
        result.account.objections.append(not_audited(_title(entry), error))
    else:
        result.account.doubts.append(f"{_title(entry)} hides nothing, but was not used. {error}")


def _agreeing(members: list[Given], form: ReleaseForm) -> Reading | None:
    """The reading of some tables together, if there is one and no two of their figures conflict."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Each table was read alone before.
            reading = read_linked(members, form)
    except InputError:
        return None
    return None if any(disagreement(part.release) for part in reading.parts) else reading


def _stacked(given: Sequence[Given], form: ReleaseForm) -> list[Given]:
    """The tables, with each set of sheets that have one header and differ made into one."""
    by_layout: dict[object, list[Given]] = {}
    for k, entry in enumerate(given):
        source = source_of(entry.table)
        is_plain = source and source.part and not (source.is_hidden or source.concealed)
        layout = (entry.position, *getattr(entry.table, "columns", ())) if is_plain else k
        by_layout.setdefault(layout, []).append(entry)
    result = []
    for members in by_layout.values():
        if len(members) > 1 and not _agreeing(members, form):
            frames = [entry.table for entry in members if isinstance(entry.table, pd.DataFrame)]
            frame = pd.concat(frames)
            sheets = np.repeat(list(map(_sheet, members)), list(map(len, frames)))
            frame.insert(0, result_name("sheet", frame.columns), sheets)
            source = source_of(frames[0])
            assert source is not None
            with_source(frame, replace(source, part=f"{source.part} to {_sheet(members[-1])}"))
            if _agreeing(stack := [members[0]._replace(table=frame)], form):
                members = stack
        result += members
    return result


def _factors(reading: Reading) -> list[Factor]:
    return [f for part in reading.parts for f in part.release.factors if len(f.labels) > 1]


def _are_one(one: Factor, other: Factor) -> bool:
    """Whether two factors share most of the labels of the shorter."""
    labels, others = (set(map(folded, f.labels)) for f in (one, other))
    return 2 * len(labels & others) > min(len(labels), len(others))


def _are_related(one: Reading, other: Reading) -> bool:
    def largest(reading: Reading) -> set[float]:
        return {max(b.lower.max() for b in part.release.blocks) for part in reading.parts} - {0.0}

    pairs = ((a, b) for a in _factors(one) for b in _factors(other))
    return bool(largest(one) & largest(other)) or any(_are_one(a, b) for a, b in pairs)


def _joint_size(one: Reading, other: Reading) -> int:
    sizes = {plain(f.name): len(f.labels) for f in _factors(one)}
    known = _factors(one)
    new = {plain(f.name): f for f in _factors(other) if not any(_are_one(f, k) for k in known)}
    return math.prod(sizes.values()) * math.prod(len(f.labels) for f in new.values())


def _is_hidden(entry: Given) -> bool:
    return bool((source := source_of(entry.table)) and source.is_hidden)


def _title(entry: Given) -> str:
    return source.title if (source := source_of(entry.table)) else entry.name


def _sheet(entry: Given) -> str:
    return (source.part or source.name) if (source := source_of(entry.table)) else entry.name
