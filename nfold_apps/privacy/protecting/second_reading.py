"""A written file as `audit` reads it, with no knowledge of how it was made.

page_proof.py proves the file safe under the sums that `protect` knew of. This looks for others,
which a reader may see in the file all the same: two breakdowns of one total, for example.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing.ranges import Ranges
from nfold_apps.privacy.auditing.variables import ReleaseVariables
from nfold_apps.privacy.auditing.verdicts import EXPOSED, Verdicts
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.requirements import LOWER
from nfold_apps.privacy.reading.options import ReleaseForm
from nfold_apps.privacy.reading.releases import read_all
from nfold_apps.privacy.release import Release
from nfold_apps.spelling import option


@dataclass
class SecondReadingSettings:
    # Exposed figures are found early. The rest of the time would go on proving safety again.
    seconds: float = 20.0


SETTINGS = SecondReadingSettings()


def check_second_reading(
    path: Path, variables: Array, table: ConfidentialTable, is_primary: Array, min_width: float
) -> None:
    """Raise if a reading of the file exposes a primary, and the true figures bear that reading out.

    `variables` are those of the file's figures, in reading order.
    """
    least = float(table.a_priori_bounds[LOWER, variables].min())
    form: ReleaseForm = {"integer": table.release.integer, "negative": least < 0}
    if least > 0:
        form["suppressed"] = (least, None)
    clock = Clock(SETTINGS.seconds)
    is_exposed = np.zeros(len(is_primary), bool)
    with warnings.catch_warnings(action="ignore"):
        for release in _readings(path, form, len(variables)):
            with suppress(InfeasibleError):
                _require_fit(release, table.values[variables], clock)
                rows = _exposed_rows(release, is_primary[variables], min_width, clock)
                is_exposed[variables[rows]] = True
    table.refuse(
        is_exposed,
        InputError,
        "An audit of the file finds sums in it that the table was not protected for, and they give "
        "away {}. If it has several breakdowns of one total, give the joint table, and name each "
        f"in {option('keep')}. If it has subtotals, give their parts in {option('hierarchies')}.",
    )


def _readings(path: Path, form: ReleaseForm, size: int) -> Iterator[Release]:
    """The audit's reading and its alternatives, where they find just the `size` figures."""
    readings = []
    # A file that an audit can read only with options says nothing against the proof.
    with suppress(InputError):
        readings.append(read_all(path, form))
        for read in readings[0].alternatives.values():
            with suppress(InputError):
                readings.append(read())
    for first, *others in (reading.parts for reading in readings):
        if not others and all(len(block.table) == size for block in first.release.blocks):
            yield first.release


def _require_fit(release: Release, values: Array, clock: Clock) -> None:
    """Raise InfeasibleError unless the rows' true `values` satisfy the release's sums."""
    blocks = []
    for block in release.blocks:
        bounds = np.where(block.rows >= 0, values[block.rows], [block.lower, block.upper])
        blocks.append(replace(block, lower=bounds[0], upper=bounds[1]))
    Ranges(ReleaseVariables(replace(release, blocks=tuple(blocks))), SolveOptions(), clock)


def _exposed_rows(release: Release, is_asked: Array, min_width: float, clock: Clock) -> Array:
    variables = ReleaseVariables(release)
    variable_of_row = np.full(len(is_asked), -1)
    for block in release.blocks:
        if (first := variables.equations.first.get(block.pattern)) is not None:
            places = np.flatnonzero(block.rows >= 0)
            variable_of_row[block.rows[places]] = first + places
    rows = np.flatnonzero(is_asked & (variable_of_row >= 0))
    verdicts = Verdicts(Ranges(variables, SolveOptions(), clock), min_width, ignore_zeros=False)
    verdicts.decide(clock, variable_of_row[rows])
    return np.asarray(rows[verdicts.codes[variable_of_row[rows]] == EXPOSED])
