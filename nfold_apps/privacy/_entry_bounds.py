"""privacy.entry_bounds and privacy.entry_values: on one cell, or one sum of cells."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Unpack

import numpy as np
import pandas as pd

from nfold_apps.core.cell_bounds.bounds_solver import BoundsSolver
from nfold_apps.core.cell_bounds.continuous.bounds_solver import ContinuousBoundsSolver
from nfold_apps.core.cell_bounds.value_set import all_values
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_VALUES, require_at_most
from nfold_apps.privacy.auditing.indexing import part_of
from nfold_apps.privacy.auditing.variables import ReleaseVariables
from nfold_apps.privacy.reading.options import ReleaseForm
from nfold_apps.privacy.reading.releases import read_all
from nfold_apps.tables.wording import warn


class Bounds:
    """The least and the most that a cell can be. It unpacks as ``lower, upper``.

    Attributes
    ----------
    lower, upper : number
        Always proven. `upper` is infinite if the release sets no limit.
    sharp : bool
        Whether tables were found that attain both.
    """

    def __init__(
        self,
        variables: ReleaseVariables,
        solver: BoundsSolver | ContinuousBoundsSolver,
        variable: int,
    ) -> None:
        self._variables = variables
        self._solver = solver
        self._variable = variable
        lower, upper = solver.intervals.bounds[:, variable, None]
        self.lower: float = variables.amounts(lower).item()
        self.upper: float = variables.amounts(upper).item()
        self.sharp = not solver.intervals.is_open(variable).any()

    @property
    def _is_published(self) -> bool:
        return bool(self._variables.published()[self._variable])

    def witness(self, side: str) -> pd.DataFrame:
        """A table that fits the release and attains the "lower" or the "upper" bound.

        If the bound is not sharp, the table comes as near to it as any that was found.
        """
        return self._variables.witness(self._solver, self._variable, side)

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def __repr__(self) -> str:
        return f"Bounds(lower={self.lower!r}, upper={self.upper!r}, sharp={self.sharp!r})"


def entry_bounds(
    margins: object,
    index: object,
    *,
    method: str = "auto",
    degree: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    **form: Unpack[ReleaseForm],
) -> Bounds:
    """The least and the most that one cell can be, in any table that fits the release.

    Parameters
    ----------
    margins : list of tables
        The release, as in `audit`.
    index : dict or tuple
        ``{factor: label}``, or labels in the factors' order. A dict that leaves factors out asks
        about the sum over them.
    method, degree, time_limit, progress
        As in `core.solve`.
    **form
        How the release is written, as in `audit`.

    Returns
    -------
    Bounds
    """
    with Clock(time_limit, progress) as clock:
        return Bounds(*_solve_for(margins, index, SolveOptions(method, degree), clock, form))


def entry_values(
    margins: object,
    index: object,
    *,
    method: str = "auto",
    degree: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    **form: Unpack[ReleaseForm],
) -> list[int]:
    """Every value that one cell can take, sorted. The arguments are those of `entry_bounds`.

    Raises
    ------
    TimeoutError
        If a limit comes before the list is complete, since a partial list would mislead.
    """
    settings = SolveOptions(method, degree)
    with Clock(time_limit, progress) as clock:
        _, solver, variable = _solve_for(margins, index, settings, clock, form)
        lower, upper = solver.intervals.bounds[:, variable]
        if isinstance(solver, ContinuousBoundsSolver):
            raise InputError("An amount takes every value between its bounds. Use entry_bounds.")
        if solver.intervals.is_open(variable).any():
            raise OutOfTime
        if np.isinf(upper - lower):
            raise InputError("The release sets no bound here, so the values cannot be listed")
        require_at_most(int(upper - lower + 1), MOST_VALUES, "Values to list", "Use entry_bounds.")
        with clock.stage("values"):
            return list(map(int, all_values(solver, variable, settings, clock)))


def _solve_for(
    margins: object, index: object, settings: SolveOptions, clock: Clock, form: ReleaseForm
) -> tuple[ReleaseVariables, BoundsSolver | ContinuousBoundsSolver, int]:
    with clock.stage("read"):
        reading = read_all(margins, form)
        for doubt in reading.alternatives:
            if not any(doubt in said for said in (*reading.account.doubts, *reading.account.facts)):
                warn(doubt)
        k, index = part_of(reading.parts, index)
        variables = ReleaseVariables(reading.parts[k].release, index)
        variable = variables.named(index)
    solver = variables.bounds_solver(settings, clock)
    with variables.naming_conflicts(clock):
        solver.close_bounds(np.array([variable]), clock)
    return variables, solver, variable
