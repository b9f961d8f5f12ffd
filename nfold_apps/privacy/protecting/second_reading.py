"""A written file as `audit` reads it, with no knowledge of how it was made.

page_proof.py proves the file safe under the sums that `protect` knew of. This looks for others,
which a reader may see in the file all the same: two breakdowns of one total, for example.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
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
from nfold_apps.privacy.reading.parts import Reading
from nfold_apps.privacy.reading.releases import read_all
from nfold_apps.spelling import option


@dataclass
class SecondReadingSettings:
    # Exposed figures are found early. The rest of the time would go on proving safety again.
    seconds: float = 20.0


SETTINGS = SecondReadingSettings()


def check_second_reading(
    path: Path, variables: Array, table: ConfidentialTable, is_primary: Array, min_width: float
) -> list[str]:
    """Raise if the file's reading exposes a primary. Returns the other plausible readings that do.

    `variables` are those of the file's figures, in reading order.
    """
    least = float(table.a_priori_bounds[LOWER, variables].min())
    form: ReleaseForm = {"integer": table.release.integer, "negative": least < 0}
    if least > 0:
        form["suppressed"] = (least, None)
    clock = Clock(SETTINGS.seconds)
    alternatives: dict[str, Callable[[], Reading]] = {}

    def first_reading() -> Reading:
        reading = read_all(path, form)
        alternatives.update(reading.alternatives)
        return reading

    def exposed(read: Callable[[], Reading]) -> Array:
        is_exposed = np.zeros(len(is_primary), bool)
        # A reading that needs options, or that contradicts itself, says nothing against the proof.
        with warnings.catch_warnings(action="ignore"), suppress(InputError, InfeasibleError):
            is_exposed[variables] = _exposed_rows(read(), is_primary[variables], min_width, clock)
        return is_exposed

    table.refuse(
        exposed(first_reading),
        InputError,
        "An audit of the file finds sums in it that the table was not protected for, and they give "
        "away {}. If it has several breakdowns of one total, give the joint table, and name each "
        f"in {option('keep')}. If it has subtotals, give their parts in {option('hierarchies')}.",
    )
    return [
        f"On this reading of the file, a sensitive figure is exposed: {text}"
        for text, read in alternatives.items()
        if exposed(read).any()
    ]


def _exposed_rows(reading: Reading, is_asked: Array, min_width: float, clock: Clock) -> Array:
    """By figure of the file. None is, if the reading did not find just those figures."""
    is_exposed = np.zeros(len(is_asked), bool)
    release = reading.parts[0].release
    if len(reading.parts) > 1 or any(len(b.table) != len(is_asked) for b in release.blocks):
        return is_exposed
    variables = ReleaseVariables(release)
    variable_of_row = np.full(len(is_asked), -1)
    for block in release.blocks:
        if (first := variables.equations.first.get(block.pattern)) is not None:
            places = np.flatnonzero(block.rows >= 0)
            variable_of_row[block.rows[places]] = first + places
    rows = np.flatnonzero(is_asked & (variable_of_row >= 0))
    verdicts = Verdicts(Ranges(variables, SolveOptions(), clock), min_width, ignore_zeros=False)
    verdicts.decide(clock, variable_of_row[rows])
    is_exposed[rows] = verdicts.codes[variable_of_row[rows]] == EXPOSED
    return is_exposed
