"""privacy.audit and privacy.compare."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from functools import partial
from numbers import Real
from typing import Any, Unpack

import pandas as pd

from nfold_apps.core.clock import Clock
from nfold_apps.core.engine import Settings
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing import protection as protecting
from nfold_apps.privacy.auditing.ranges import Findings
from nfold_apps.privacy.auditing.variables import Frames, Jj, subject_of
from nfold_apps.privacy.auditing.verdicts import VERDICTS, Verdicts
from nfold_apps.privacy.reading.frames import Form
from nfold_apps.privacy.results.audit import Audit
from nfold_apps.tables.frames import check_renames
from nfold_apps.tables.scenarios import Row, run_all


def audit(
    margins: object,
    min_width: float = 1,
    *,
    table: object = None,
    protection: object = None,
    ignore_zeros: bool = False,
    method: str = "auto",
    degree: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    **form: Unpack[Form],
) -> Audit:
    """Work out what a reader of the release can tell about every cell.

    Parameters
    ----------
    margins : list of tables
        Frames, Series, paths or arrays; or the path of one JJ file. Each row states the sum of
        the cells that carry its labels.
    min_width : number
        A cell is exposed if ``upper - lower`` is less than this.
    table : table, optional
        The true table, which must fit the release.
    protection : number, str, pair or table, optional
        With `table`: how far each range must reach below and above the true value, such as 3 or
        ``"10%"``. A table with a ``protection`` column names the sensitive cells.
    ignore_zeros : bool
        Leave cells that are pinned to 0 out of ``exposed``.
    method, degree, time_limit, progress
        As in `core.solve`.
    suppressed : (least, most), optional
        What a reader knows of a suppressed count.
    rounded_to : number, optional
    rounding : {"nearest", "random"}
    total : label or None
        The label of a sum over its factor; by default ``Total`` or ``All``.
    absent : {"zero", "unknown"}, or a list with one for each frame
        What a row that is not there means.
    hierarchies : list of tables, optional
        Each has columns from fine to coarse, or is the path of an ``.hrc`` file.
    integer : bool
        False for a table of amounts.
    columns : dict, optional
        From our names, or a factor's, to yours, such as ``{"count": "n"}``.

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
    settings = Settings(method, degree)
    if not (isinstance(min_width, Real) and 0 < min_width < math.inf):
        raise InputError(f"min_width must be a number above 0, not {min_width!r}")
    with Clock(time_limit, progress) as clock:
        with clock.stage("read"):
            subject = subject_of(margins, form)
        truth, needs, start = None, None, None
        if isinstance(subject, Jj):
            if table is not None or protection is not None:
                raise InputError("A JJ file has its own values and protection levels")
            truth, needs, start = (
                subject.values * subject.unit,
                protecting.of_jj(subject),
                subject.values,
            )
        elif table is not None:
            assert isinstance(subject, Frames)
            renames = check_renames(form.get("columns"))
            truth, source = protecting.true_cells(subject, table, renames)
            subject.files += (source.source.path,) if source.source else ()
            start = subject.equations.with_sums(truth)
            if protection is not None:
                needs = protecting.needs(subject.release, truth, protection, renames)
        elif protection is not None:
            raise InputError("protection is a distance from the true values, so it needs table=")
        findings = Findings(subject, settings, clock, start)
    return Audit(Verdicts(findings, float(min_width), needs, truth, ignore_zeros))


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
        ``audit``. A release that no table fits has the status ``"infeasible"``.
    """
    return run_all(partial(_candidate, options), releases, executor, "release")


def _candidate(options: dict[str, Any], release: object) -> Row:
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
    return {**{name: summary[name] for name in ("status", *counts)}, "reason": "", "audit": result}
