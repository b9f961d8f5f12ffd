"""privacy.audit and privacy.compare."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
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
from nfold_apps.privacy.auditing.ranges import Ranges
from nfold_apps.privacy.auditing.variables import ReleaseVariables
from nfold_apps.privacy.auditing.verdicts import VERDICTS, Verdicts
from nfold_apps.privacy.auditing.zeros import warn_of_hidden_zeros
from nfold_apps.privacy.reading.options import ReleaseForm
from nfold_apps.privacy.reading.protection import required_intervals, true_cells
from nfold_apps.privacy.reading.releases import read_release
from nfold_apps.privacy.release import Release
from nfold_apps.privacy.results.audit import Audit
from nfold_apps.spelling import option
from nfold_apps.tables.frames import check_renames
from nfold_apps.tables.scenarios import ScenarioRow, run_scenarios


def audit(
    margins: object,
    min_width: float = 1,
    *,
    table: object = None,
    protection: object = None,
    ignore_zeros: bool = False,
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
        row states the sum of the cells that carry its labels.
    min_width : number
        A cell is exposed if ``upper - lower`` is less than this.
    table : table, optional
        The true table, which must fit the release.
    protection : number, str, pair or table, optional
        With `table`: how far each range must reach below and above the true value, such as 3 or
        ``"10%"``. A table with a ``protection`` column names the sensitive cells.
    ignore_zeros : bool
        Leave cells that are pinned to 0 out of ``exposed``.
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
    suppressed : (least, most), optional
        What a reader knows of a suppressed count.
    marks : dict, optional
        From a mark to the number or the range that it tells a reader.
    flags : dict, optional
        From a column to the values in it that mark a row as suppressed.
    absent : {"zero", "unknown"} or (least, most), or a list with one for each frame
        What a row that is not there means.
    rounded_to : number, or a list with a number or None for each frame
    rounding : {"nearest", "random", "up", "down"}, or a list with one for each frame
    integer : bool
        False for a table of amounts.
    negative : bool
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
    if not (isinstance(min_width, Real) and 0 < min_width < math.inf):
        raise InputError(f"min_width must be a number above 0, not {min_width!r}")
    if not isinstance(sharp, bool | np.bool_):
        raise InputError(f"sharp must be True or False, not {sharp!r}")
    with Clock(time_limit, progress) as clock:
        with clock.stage("read"):
            release = _with_truth(read_release(margins, form), table, protection, form)

        def verdicts_on(release: Release, sharp: bool = False) -> Verdicts:
            ranges = Ranges(ReleaseVariables(release), settings, clock)
            verdicts = Verdicts(ranges, float(min_width), ignore_zeros)
            if sharp:
                verdicts.sharpen(clock)
            else:
                verdicts.decide(clock)
            return verdicts

        # A time limit should cost sharpness before it costs a verdict or a warning.
        verdicts = verdicts_on(release, sharp and time_limit is None)
        # A user who gives suppressed= has answered the question of hidden zeros.
        if form.get("suppressed") is None:
            warn_of_hidden_zeros(verdicts, verdicts_on)
        if sharp and time_limit is not None:
            verdicts.sharpen(clock)
    return Audit(verdicts)


def _with_truth(release: Release, table: object, protection: object, form: ReleaseForm) -> Release:
    if table is None and protection is None:
        return release
    if release.truth is not None:
        raise InputError("A JJ file has its own values and protection levels")
    if table is None:
        raise InputError(
            f"protection is a distance from the true values, so it needs {option('table')}"
        )
    renames = check_renames(form.get("columns"))
    truth, source = true_cells(release, table, renames)
    return replace(
        release,
        truth=truth,
        protection_levels=None
        if protection is None
        else required_intervals(release, truth, protection, renames),
        files=(*release.files, *([source.source.path] if source.source else [])),
    )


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
