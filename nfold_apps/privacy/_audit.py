"""privacy.audit and privacy.compare."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing.alternatives import weigh_alternatives
from nfold_apps.privacy.auditing.findings import Findings
from nfold_apps.privacy.auditing.near_misses import closely_known
from nfold_apps.privacy.auditing.ranges import Ranges
from nfold_apps.privacy.auditing.variables import ReleaseVariables
from nfold_apps.privacy.auditing.verdicts import VERDICTS, Verdicts
from nfold_apps.privacy.auditing.zeros import hidden_zeros
from nfold_apps.privacy.reading.disclosures import small_counts_left_out, with_threshold
from nfold_apps.privacy.reading.frames import Part
from nfold_apps.privacy.reading.measures import MEASURE
from nfold_apps.privacy.reading.options import ReleaseForm
from nfold_apps.privacy.reading.parts import Reading, not_audited
from nfold_apps.privacy.reading.protection import required_intervals, true_cells
from nfold_apps.privacy.reading.releases import read_all
from nfold_apps.privacy.release import Release
from nfold_apps.privacy.results.audit import Audit
from nfold_apps.spelling import option
from nfold_apps.tables.frames import check_renames
from nfold_apps.tables.scenarios import ScenarioRow, run_scenarios
from nfold_apps.tables.wording import shown, warn


def audit(
    margins: object,
    min_width: float | str = 1,
    *,
    table: object = None,
    protection: object = None,
    threshold: float | None = None,
    ignore_zeros: bool = False,
    strict: bool = False,
    sharp: bool = True,
    method: str = "auto",
    degree: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    **form: Unpack[ReleaseForm],
) -> Audit:
    """Work out what a reader of the release can tell about every cell.

    Parameters
    ----------
    margins : list of tables
        Frames, Series, paths or arrays, long or as crosstabs; or the path of one JJ file. Each
        row states the sum of the cells that carry its labels. A workbook gives all its tables.
    min_width : number or str
        A cell is exposed if ``upper - lower`` is less than this. ``"10%"`` is a share of the
        middle of the range.
    table : table, optional
        The true table, which must fit the release.
    protection : number, str, pair or table, optional
        With `table`: how far each range must reach below and above the true value, such as 3 or
        ``"10%"``. A table with a ``protection`` column names the sensitive cells.
    threshold : number, optional
        A printed count above 0 and below this is exposed too.
    ignore_zeros : bool
        Leave cells that are pinned to 0 out of ``exposed``.
    strict : bool
        With any warning on the reading, a release that would be safe is undecided.
    sharp : bool
        False stops once every verdict is settled, which can be far quicker. The bounds are proven
        all the same, and the column ``sharp`` says which are attained.
    method, degree, time_limit, progress
        As in `core.solve`.
    columns : dict, optional
        From our names, or a factor's, to yours, such as ``{"count": "n"}``.
    factors : list, optional
        Only these columns are factors.
    total : label, dict or None
        Labels of totals beside those that are found, for any factor or by factor. ``""`` is a
        blank, and None says that there is no total.
    hierarchies : list of tables, optional
        Each has columns from fine to coarse, or is the path of an ``.hrc`` file.
    breakdowns : column name, optional
        Each label in this column is another breakdown of the same total.
    ratios : dict, optional
        From a column to a factor, if it is the count as a percentage of its total over that; to
        ``(numerator, denominator, scale)``; or to None, if it is no ratio.
    suppressed : (least, most), optional
        What a reader knows of a suppressed count.
    marks : dict, optional
        From a mark to the number or the range that it tells a reader.
    flags : dict, optional
        From a column to the values in it that mark a row as suppressed.
    absent : {"zero", "unknown"} or (least, most), or a list with one for each frame
        What a row that is not there means.
    rounded_to : number, a list with a number or None for each frame, or a dict by measure
    rounding : {"nearest", "random", "up", "down"}, or a list with one for each frame
    integer : bool, or a dict by measure
        False for a table of amounts.
    negative : bool, or a dict by measure
        Whether figures may lie below zero.
    judge : {"all", "hidden"}
        With "hidden", a figure that is printed counts as published, even if rounded.

    Returns
    -------
    Audit

    Raises
    ------
    InputError
        If a frame cannot be used as it stands.
    InfeasibleError
        If no table fits the release. It names the rows in conflict.
    """
    settings = SolveOptions(method, degree)
    width, is_relative = _checked_width(min_width)
    for name, flag in (("sharp", sharp), ("strict", strict)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {flag!r}")
    if threshold is not None and not (isinstance(threshold, Real) and 0 < threshold < math.inf):
        raise InputError(f"threshold must be a number above 0, not {threshold!r}")
    with Clock(time_limit, progress) as clock:
        with clock.stage("read"):
            reading = _with_truth(read_all(margins, form), table, protection, form)

        def verdicts_on(release: Release, sharp: bool = False) -> Verdicts:
            if threshold is not None:
                release = with_threshold(release, threshold)
            ranges = Ranges(ReleaseVariables(release), settings, clock)
            verdicts = Verdicts(ranges, width, ignore_zeros, is_relative=is_relative)
            if sharp:
                verdicts.sharpen(clock)
            else:
                verdicts.decide(clock)
            return verdicts

        # A time limit should cost sharpness before it costs a verdict or a warning.
        account = reading.account
        known = {*account.doubts, *account.objections}
        parts, found = _audited(reading, partial(verdicts_on, sharp=sharp and time_limit is None))
        if threshold is not None:
            measures = {part.tags.get(MEASURE) for part in parts}
            for part in parts:
                others = [column for column in part.left_out if column not in measures]
                account.objections += small_counts_left_out(part.release, others, threshold)
        account.objections += weigh_alternatives(reading, found, verdicts_on)
        for verdicts in found:
            # A user who gives suppressed= has answered the question of hidden zeros.
            if form.get("suppressed") is None:
                account.doubts += hidden_zeros(verdicts, verdicts_on)
        for verdicts in found:
            if sharp and time_limit is not None:
                verdicts.sharpen(clock)
            account.doubts += closely_known(verdicts)
    for sentence in (*account.objections, *account.doubts):
        if sentence not in known:
            warn(sentence)
    return Audit(Findings(parts, found, account, bool(strict)))


def _checked_width(given: object) -> tuple[float, bool]:
    """The least width, and whether it is a share."""
    if isinstance(given, Real) and 0 < float(given) < math.inf:
        return float(given), False
    match = re.fullmatch(r"\s*(\d*\.?\d+)\s*%\s*", given) if isinstance(given, str) else None
    # No range of figures from 0 up is wider than twice its middle.
    if match and 0 < float(match[1]) <= 200:
        return float(match[1]) / 100, True
    raise InputError(f'min_width must be a number above 0, or a share such as "10%", not {given!r}')


def _audited(
    reading: Reading, audit: Callable[[Release], Verdicts]
) -> tuple[list[Part], list[Verdicts]]:
    """The parts that some table fits, and their verdicts. Any other part leaves an objection."""
    parts, found, errors = [], [], []
    for part in reading.parts:
        try:
            found.append(audit(part.release))
            parts.append(part)
        except InfeasibleError as error:
            if not part.is_further:
                raise
            errors.append(error)
            if not part.may_be_ratio:
                reading.account.objections.append(not_audited(shown(part.title), error))
    if not parts:
        raise errors[0]
    return parts, found


def _with_truth(reading: Reading, table: object, protection: object, form: ReleaseForm) -> Reading:
    if table is None and protection is None:
        return reading
    (part, *others), renames = reading.parts, check_renames(form.get("columns"))
    release = part.release
    if release.truth is not None:
        raise InputError("A JJ file has its own values and protection levels")
    if table is None:
        raise InputError(
            f"protection is a distance from the true values, so it needs {option('table')}"
        )
    truth, source = true_cells(release, table, renames)
    release = replace(
        release,
        truth=truth,
        protection_levels=None
        if protection is None
        else required_intervals(release, truth, protection, renames),
        files=(*release.files, *([source.source.path] if source.source else [])),
    )
    if others:
        reading.account.facts.append(f"The true table is that of {shown(part.title)}.")
    return replace(reading, parts=[replace(part, release=release), *others])


def compare(
    releases: Mapping[Hashable, object], executor: Executor | None = None, **options: Any
) -> pd.DataFrame:
    """Audit several candidate releases.

    Parameters
    ----------
    releases : dict
        From a name to a release, or to a dict of arguments for `audit`.
    executor : concurrent.futures.Executor, optional
        Where to run them. By default they run here, one after the other.
    **options
        Passed to `audit`.

    Returns
    -------
    DataFrame
        Indexed by name: ``status``, the number of ``cells`` and of each verdict, ``reason`` and
        ``audit``. A release that no table fits has the status ``"infeasible"``. The
        reason says why, or else repeats any warnings on how the release was read.
    """
    return run_scenarios(partial(_candidate, options), releases, executor, "release")


def _candidate(options: dict[str, Any], release: object) -> ScenarioRow:
    arguments = {**options, **(release if isinstance(release, Mapping) else {"margins": release})}
    counts = ("cells", *VERDICTS)
    try:
        result = audit(**arguments)
    except InfeasibleError as error:
        return {
            "status": "infeasible",
            **dict.fromkeys(counts, math.nan),
            "reason": str(error),
            "audit": None,
        }
    summary = result._summary()
    row = {name: summary[name] for name in ("status", *counts)}
    # A warning that is raised in another process would be lost.
    return {**row, "reason": " ".join(result._doubts), "audit": result}
