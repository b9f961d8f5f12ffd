"""The entry point of reading: frames, files, arrays or a JJ problem become checked releases."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import ledger, option_names
from nfold_apps.privacy.reading.doubts import cells_in_no_sum
from nfold_apps.privacy.reading.frames import Part
from nfold_apps.privacy.reading.jj import is_jj, read_jj
from nfold_apps.privacy.reading.marginals import from_arrays
from nfold_apps.privacy.reading.notations import Notations
from nfold_apps.privacy.reading.options import ReadingOptions, ReleaseForm
from nfold_apps.privacy.reading.parts import Given, Reading, read_linked
from nfold_apps.privacy.reading.sheets import read_sheets
from nfold_apps.privacy.release import Account, Release
from nfold_apps.spelling import option
from nfold_apps.tables.files import read_tables
from nfold_apps.tables.frames import Table
from nfold_apps.tables.source import source_of
from nfold_apps.tables.wording import names_of, plain, shown, warn


@dataclass(frozen=True)
class FileTables:
    """The tables of one file that was read already. It counts as one part of a release."""

    frames: list[pd.DataFrame]


def read_all(margins: object, form: ReleaseForm, name: str = "margins[{}]") -> Reading:
    """Read a release, and warn of each doubt. The reading's account then covers all its parts.

    `name` is the template by which messages call a frame, given its position.
    """
    inputs = _inputs_of(margins)
    reading = (
        _read_jj(inputs, form) if any(map(is_jj, inputs)) else _read_tables(inputs, form, name)
    )
    for part in reading.parts:
        _note_cells_in_no_sum(part.release)
    reading.account = _joint_account(reading)
    for doubt in (*reading.account.doubts, *reading.account.objections):
        warn(doubt)
    return reading


def read_release(margins: object, form: ReleaseForm, name: str = "margins[{}]") -> Release:
    """Read a release that must have just one measure of one population."""
    reading = read_all(margins, form, name)
    if len(reading.parts) > 1:
        raise InputError(
            f"There are several tables or measures, {names_of([p.title for p in reading.parts])}. "
            f"Pick one, with book.xlsx#sheet or {option_names.count_column('...')}."
        )
    release = reading.parts[0].release
    release.account.facts[:], release.account.doubts[:] = (
        reading.account.facts,
        reading.account.doubts,
    )
    release.account.objections[:] = reading.account.objections
    return release


def _read_jj(inputs: list[object], form: ReleaseForm) -> Reading:
    if len(inputs) > 1 or set(form) - {"integer", "suppressed"}:
        raise InputError(
            "A JJ file states its own cells and relations. Give it alone, with no options on form "
            f"but {option('suppressed')} and {option_names.amounts()}."
        )
    release = read_jj(str(inputs[0]), bool(form.get("integer", True)), form.get("suppressed"))
    return Reading([Part(release)])


def _read_tables(inputs: list[object], form: ReleaseForm, name: str) -> Reading:
    options = ReadingOptions.from_form(form)
    given = [
        Given(name.format(k), table, k, len(inputs))
        for k, entry in enumerate(inputs)
        for table in _tables_in(entry)
    ]
    frames = [Table(e.table, e.name, {}) for e in given if isinstance(e.table, pd.DataFrame)]
    if len(frames) == len(given):
        Notations(form, len(inputs)).require_known_measures(frames)
    known = {plain(column) for table in frames for column in table.frame.columns}
    for column in options.ratio_columns:
        if plain(column) not in known:
            raise InputError(
                f"{option('ratios')} names the column {shown(column)}, which no frame has"
            )
    reading = read_sheets(given, form) if len(given) > len(inputs) else read_linked(given, form)
    # Frames that were cut from one table share its source.
    sources = {id(source): source for entry in given if (source := source_of(entry.table))}
    for source in sources.values():
        reading.cells += ledger.count_surroundings(source, reading.account)
    return reading


def _tables_in(entry: object) -> Iterator[object]:
    if isinstance(entry, str | os.PathLike):
        entry = FileTables(read_tables(entry))
    yield from entry.frames if isinstance(entry, FileTables) else [entry]


def _note_cells_in_no_sum(release: Release) -> None:
    unconstrained = cells_in_no_sum(release)
    release.account.facts.append(f"Hidden cells that lie in no published sum: {unconstrained:,}.")
    if unconstrained:
        cells_lie = "cell lies" if unconstrained == 1 else "cells lie"
        release.account.doubts.append(
            f"{unconstrained:,} hidden {cells_lie} in no published sum, "
            "so nothing here can expose them. If a label is a total that was not recognised, name "
            f"it with {option('total')}. If totals are published elsewhere, add those tables."
        )


def _joint_account(reading: Reading) -> Account:
    """All sentences, once each. One that holds for only some of the parts names its part."""
    joint = Account()
    accounts = [part.release.account for part in reading.parts]
    for kind in ("facts", "doubts", "objections"):
        shared = set.intersection(*(set(getattr(account, kind)) for account in accounts))
        sentences = [
            sentence if sentence in shared or not part.title else f"{part.title}: {sentence}"
            for part, account in zip(reading.parts, accounts, strict=True)
            for sentence in getattr(account, kind)
        ]
        getattr(joint, kind).extend(dict.fromkeys([*sentences, *getattr(reading.account, kind)]))
    if reading.cells:
        joint.facts.append(ledger.in_words(reading.cells))
    return joint


def _inputs_of(margins: object) -> list[object]:
    """The frames or paths that make up a release. Arrays are turned into frames."""
    if isinstance(margins, pd.DataFrame | pd.Series | str | os.PathLike):
        return [margins]
    if not isinstance(margins, list | tuple) or not margins:
        raise InputError("margins must be a list of frames, Series, paths or arrays, and not empty")
    if all(isinstance(margin, np.ndarray | np.generic | list) for margin in margins):
        return list(from_arrays(margins))
    return list(margins)
